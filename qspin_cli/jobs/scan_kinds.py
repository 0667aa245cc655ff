"""Which maximum a scan is of: over all time, over a finite time, or in the steady state."""

import math
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.numbers import grid_values
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.floquet.supremum import why_no_modes
from qspin_cli.floquet.tones import missing_structure
from qspin_cli.jobs.steady_outputs import why_no_steady_state
from qspin_cli.model.generator import Generator

# So many points of a grid are asked beforehand whether they have Floquet modes.
_POINTS_ASKED = 4096

_SAY_WHERE_TO_STOP = "say where to stop, with 'time: {stop: ...}', 'scan.t_max' or --t-max"


class Kind(Enum):
    """Which maximum a scan is of."""

    ALL_TIME = auto()
    FINITE = auto()
    STEADY = auto()  # over the phases of the periodic steady state


class KindOfScan:
    """Chooses the `kind`, from the case and the Hamiltonians at its grid's corners.

    Raises InputError if the case does not say which maximum it wants.
    """

    def __init__(self, case: Case, corners: list[Generator]) -> None:
        self._case = case
        self.obstacle = self._obstacle(corners)  # why there are no Floquet modes to use
        self.kind = self._choose_kind()

    def _obstacle(self, corners: list[Generator]) -> str | None:
        """What in the case rules out Floquet modes, in words for a message."""
        case = self._case
        if case.noise:
            return "noise"
        if case.sequence:
            return "a sequence"
        if case.relaxation and case.stop is not None:
            return "relaxation and an end time"
        if case.target:
            return "a target"
        corners = [without_relaxation(corner) for corner in corners] if case.relaxation else corners
        missing = next(filter(None, map(missing_structure, corners)), None)
        # Only plain cosines are followed beyond the case's `time`.
        if missing is None or case.stop is not None:
            return missing
        return next(filter(None, map(why_no_modes, corners)), None) or why_no_modes(
            without_relaxation(self._sample)
        )

    @cached_property
    def _sample(self) -> Generator:
        """A batch of points from all over the grid."""
        scan = self._case.scan
        assert scan is not None
        count = math.prod(scan.shape)
        flat = np.linspace(0, count - 1, min(count, _POINTS_ASKED)).round().astype(np.int64)
        indices = np.unravel_index(flat, scan.shape)
        named = {
            name: grid_values(grid)[index]
            for (name, grid), index in zip(scan.axes, indices, strict=True)
        }
        return self._case.at(**named).generator()

    def _choose_kind(self) -> Kind:
        case = self._case
        assert case.scan is not None
        if case.relaxation and case.stop is None:
            require_steady_states(None if case.noise else self._sample)
            return Kind.STEADY
        if not self.obstacle and case.scan.t_max is None and "time.stop" not in case.varied():
            return Kind.ALL_TIME
        if case.stop is not None:
            return Kind.FINITE
        message = f"with {self.obstacle} there is no maximum over all time; {_SAY_WHERE_TO_STOP}"
        raise InputError(Problem(message, ("scan",)))


def require_steady_states(generator: Generator | None) -> None:
    """Raises InputError unless each member has a steady state. None stands for noise."""
    if obstacle := why_no_steady_state(generator) if generator else "noise":
        message = f"with {obstacle} there is no steady state; {_SAY_WHERE_TO_STOP}"
        raise InputError(Problem(message, ("scan",)))


def without_relaxation(generator: Generator) -> Generator:
    """The closed system, whose Floquet modes say where the lines are."""
    return replace(generator, relaxation=None)
