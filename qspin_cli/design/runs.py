"""A case at many points, such as robust values or rows of data, in batches for the `Observer`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.noise import AUTO, sources_of
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.variables import can_be_batched
from qspin_cli.evolution import Walk
from qspin_cli.floquet.steady import Periodic, why_no_steady_state
from qspin_cli.jobs.motions import walked
from qspin_cli.jobs.observer import Observer
from qspin_cli.maths.arrays import Numbers, Reals, highest
from qspin_cli.noise.realizations import Realizations, with_seed_and_modes
from qspin_cli.observe.observables import State

_MOST_MEMBERS, _MOST_REALIZATIONS = 256, 512

# In nodes: what any solve costs before its first, and what derivatives cost for each time that the
# state decays by 1/e (empirical).
_NODES_TO_BEGIN, _NODES_PER_DECAY = 50, 2000


class Batch(NamedTuple):
    """Some points without noise, or one point whose members will be its realizations."""

    rows: slice  # of the points
    point: Mapping[str, complex | Numbers]  # for `Case.at`

    @property
    def size(self) -> int:
        return int(self.rows.stop - self.rows.start)


def batches(
    case: Case, points: Mapping[str, Numbers], most: int = _MOST_MEMBERS
) -> Iterator[Batch]:
    """`points` has an array for each key, or is empty for the case itself."""
    count = len(next(iter(points.values()), [0]))
    if count > 1 and not case.noise and all(can_be_batched(case, name) for name in points):
        for first in range(0, count, most):
            rows = slice(first, min(first + most, count))
            yield Batch(rows, {name: x[rows] for name, x in points.items()})
    else:
        for row in range(count):
            yield Batch(slice(row, row + 1), {name: x[row].item() for name, x in points.items()})


def settled(case: Case) -> Case:
    """The case with a seed and its modes, as a search needs the same realizations throughout."""
    if case.noise and case.noise.realizations == AUTO:
        message = "cannot be auto in a search, which uses the same ones throughout; give a number"
        raise InputError(Problem(message, ("noise", "realizations")))
    return with_seed_and_modes(case)


class Draws:
    """The coefficients Z of a search's noise, which are drawn once for all its steps and points."""

    def __init__(self) -> None:
        self._drawn_for: object = None
        self._Z: Reals = np.empty((0, 0))

    def of(self, case: Case, at_once: int = _MOST_REALIZATIONS) -> list[Reals | None]:
        """Z in groups, each (realization, mode). Without noise, a lone None."""
        if not case.noise:
            return [None]
        total, sources = case.noise.count, sources_of(case.noise).values()
        modes = [(own.modes, own.process.fixed_modes(case.noise_duration)) for own in sources]
        if (key := (case.noise.first, total, modes)) != self._drawn_for:
            self._Z, self._drawn_for = Realizations(case).coefficients(range(total)), key
        size = min(at_once, _MOST_REALIZATIONS)
        return [self._Z[first : first + size] for first in range(0, total, size)]


def readout_of(observer: Observer, state: State) -> Numbers:
    """What a fit's case observes of a state, or else ρ11."""
    if not observer.case.observe:
        return state.upper
    (readout,) = observer.observed(observer.read(state)).values()
    return readout


def nodes_of(case: Case, corners: Sequence[Mapping[str, float]], slopes: bool = False) -> float:
    """The mean work of one realization at one of these points, perhaps with its `slopes`.

    Without an end time it is that of a steady state, which goes through the period twice.
    """
    total = 0.0
    for corner in corners:
        own = case.at(**corner)
        if own.stop is not None:
            walk = Walk(walked(own), own.start, own.stop, own.tolerance)
        elif why_no_steady_state(generator := own.generator()):
            continue
        else:
            walk = Periodic(generator, own.tolerance)
        total += walk.work * (1 + (own.stop is None)) + walk.system.cost * _NODES_TO_BEGIN
        if slopes:
            rate = walk.system.fastest_rate_during(walk.start, walk.stop)
            total += _NODES_PER_DECAY * highest(rate * (walk.stop - walk.start))
    return max(total / len(corners), _NODES_TO_BEGIN)
