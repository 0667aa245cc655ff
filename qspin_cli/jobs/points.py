"""The values of a scan at any of its points, which are solved in batches."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from qspin_cli.analysis import finite
from qspin_cli.analysis.floquet.supremum import over_all_time, why_no_modes, work_of_point
from qspin_cli.analysis.floquet.tones import missing_structure
from qspin_cli.analysis.long_peak import work_in_blocks
from qspin_cli.analysis.mean_peak import MOST_CURVE_NODES
from qspin_cli.analysis.results import Points, arrays_of
from qspin_cli.analysis.steady import plan_period, steady_points, working_period
from qspin_cli.engine.propagate import count_nodes
from qspin_cli.engine.system import compile_system
from qspin_cli.jobs.job import SECONDS_PER_NODE, SECONDS_PER_POINT, SECONDS_PER_SEGMENT
from qspin_cli.jobs.noisy_points import noisy_points
from qspin_cli.jobs.realizations import Realizations
from qspin_cli.jobs.steady_outputs import why_no_steady_state
from qspin_cli.jobs.target_arrays import final_infidelity
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.spec.blocks import WORTH_WALKING
from qspin_cli.spec.case import Case
from qspin_cli.spec.formulas import require_formulas
from qspin_cli.spec.numbers import grid_values
from qspin_cli.spec.problems import InputError, Problem
from qspin_cli.spec.timeline import count_steps
from qspin_cli.storage.chunks import Part

_SECONDS_PER_TORUS = 3e-4

# A batch has a column of each term's numbers and knots for each point. This limits their memory.
_MOST_ENTRIES = 2**21

# So many points of a grid are asked beforehand whether they have Floquet modes.
_POINTS_ASKED = 4096

_SAY_WHERE_TO_STOP = "say where to stop, with 'time: {stop: ...}', 'scan.t_max' or --t-max"


class Kind(Enum):
    """Which maximum a scan is of."""

    ALL_TIME = auto()
    FINITE = auto()
    STEADY = auto()  # over the phases of the periodic steady state


def joined(parts: Sequence[Part]) -> Part:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class PointSolver:
    """Raises InputError if the case does not say which maximum it wants."""

    def __init__(self, case: Case) -> None:
        assert case.scan is not None
        self._case, self.names, self._corners = case, case.scan.names, case.corners()
        hamiltonians = [corner.hamiltonian() for corner in self._corners]
        self._varied = case.varied()
        self._in_blocks = any(hamiltonian.blocks for hamiltonian in hamiltonians)
        self._hamiltonians = hamiltonians
        self.obstacle = self._obstacle(hamiltonians)  # why there are no Floquet modes to use
        self.kind = self._choose_kind()
        if case.noise and max(self._nodes) > MOST_CURVE_NODES:
            raise InputError(
                Problem(
                    "is too long for the continuous maximum of a mean; shorten it, or take fewer"
                    " modes",
                    ("time",),
                )
            )
        surveyed = (
            h.during(corner.start, corner.stop or corner.start)
            for h, corner in zip(hamiltonians, self._corners, strict=True)
        )
        entries = max(sum(40 + len(term.knots) for term in h.terms) for h in surveyed)
        entries = 40 * WORTH_WALKING if self._in_blocks else entries
        self._at_once = max(1, _MOST_ENTRIES // (1 + entries))
        self.shared_axis = None if case.noise or self._in_blocks else self._shared_axis()

    @property
    def all_time(self) -> bool:
        return self.kind is Kind.ALL_TIME

    def _obstacle(self, corners: list[Hamiltonian]) -> str | None:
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
    def _sample(self) -> Hamiltonian:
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
        return self._case.at(**named).hamiltonian()

    def _choose_kind(self) -> Kind:
        case = self._case
        assert case.scan is not None
        if case.relaxation and case.stop is None:
            _require_steady_states(None if case.noise else self._sample)
            return Kind.STEADY
        if not self.obstacle and case.scan.t_max is None and "time.stop" not in self._varied:
            return Kind.ALL_TIME
        if case.stop is not None:
            return Kind.FINITE
        message = f"with {self.obstacle} there is no maximum over all time; {_SAY_WHERE_TO_STOP}"
        raise InputError(Problem(message, ("scan",)))

    def _shared_axis(self) -> str | None:
        """The axis along which each point's run is the beginning of the next one's, if any."""
        if "time.stop" in self.names:
            return "time.stop"
        if self._varied != self.names:  # other keys follow the axes
            return None
        for name in self.names:
            found = re.fullmatch(r"(level|coupling)\.(\d+)\.stop", name)
            if found and self.kind is Kind.FINITE:
                term = getattr(self._corners[0], found[1])[int(found[2])]
                # With an area, the pulse's height would depend on its end.
                if term.area is None and "time.start" not in self.names:
                    return name
        return None

    @cached_property
    def _nodes(self) -> list[float]:
        """Of a finite run at each corner."""
        found = []
        for case, quiet in zip(self._corners, self._hamiltonians, strict=True):
            stop, hamiltonian = (
                case.stop or 0.0,
                Realizations(case).typical if case.noise else quiet,
            )
            if hamiltonian.blocks:
                nodes, segments = work_in_blocks(hamiltonian.blocks, stop, case.tolerance)
                found.append(nodes + segments * SECONDS_PER_SEGMENT / SECONDS_PER_NODE)
            else:
                found.append(count_nodes(hamiltonian, case.start, stop, case.tolerance))
        return found

    @cached_property
    def seconds_each(self) -> float:
        """A forecast for one point: the mean over the grid's corners."""
        case, count = self._case, len(self._corners)
        if self.all_time:
            return sum(map(_seconds_over_all_time, self._corners)) / count
        if self.kind is Kind.STEADY:
            return sum(map(_seconds_of_steady_state, self._corners)) / count
        nodes = sum(self._nodes) / count
        if self.shared_axis:
            assert case.scan is not None
            nodes = 16 + max(self._nodes) / len(dict(case.scan.axes)[self.shared_axis])
        seconds = SECONDS_PER_POINT + 1.5 * SECONDS_PER_NODE * nodes
        if case.noise:
            seconds = (seconds + Realizations(self._corners[0]).seconds(nodes)) * case.noise.count
        return seconds

    def at(self, values: Sequence[Reals]) -> Part:
        """The fields of `Points`, at points given by one array for each axis."""
        parts = []
        for first in range(0, len(values[0]), self._at_once):
            named = {
                name: x[first : first + self._at_once]
                for name, x in zip(self.names, values, strict=True)
            }
            count = len(named[self.names[0]])
            if self._in_blocks:
                parts.append(self._long_ones_apart(named))
                continue
            try:
                noisy = self._case.noise
                found = noisy_points(self._case, named) if noisy else [self._solve(named)]
            except Fault:
                require_formulas(self._case.at(**named))  # which names the key and the point
                raise
            # A key that has no effect leaves all the points of a batch as one.
            part = joined([arrays_of(points) for points in found])
            parts.append({name: x.repeat(count // len(x), axis=0) for name, x in part.items()})
        return parts[0] if len(parts) == 1 else joined(parts)

    def _long_ones_apart(self, named: dict[str, Reals]) -> Part:
        """A sequence that comes in blocks is solved by itself, and the short ones in a batch."""
        count = len(named[self.names[0]])
        points = [{name: float(x[k]) for name, x in named.items()} for k in range(count)]
        short = np.array(
            [count_steps(self._case.at(**p).sequence) <= WORTH_WALKING for p in points]
        )
        parts = [arrays_of(self._solve(points[k])) for k in np.flatnonzero(~short)]
        if short.any():
            batch = arrays_of(self._solve({name: x[short] for name, x in named.items()}))
            parts.append({n: x.repeat(short.sum() // len(x), axis=0) for n, x in batch.items()})
        places = np.argsort(np.argsort(short, kind="stable"))
        return {name: values[places] for name, values in joined(parts).items()}

    def _solve(self, named: Mapping[str, Any]) -> Points:
        case = self._case.at(**named)
        hamiltonian, stop = case.hamiltonian(), 0.0 if case.stop is None else case.stop
        if self.all_time:
            return over_all_time(hamiltonian, case.state, case.start, case.tolerance)
        if self.kind is Kind.STEADY:
            _require_steady_states(hamiltonian)
            return steady_points(hamiltonian, case.tolerance)
        measure = final_infidelity(case, self._case)
        if self.shared_axis is None:
            return finite.over_finite_time(
                hamiltonian, case.state, case.start, stop, case.tolerance, measure
            )
        until = np.clip(named[self.shared_axis], case.start, stop)
        runs = {self.shared_axis: float(named[self.shared_axis].max())}
        run = np.zeros(len(until), np.int64)
        for name in named.keys() - {self.shared_axis}:
            runs[name], run = np.unique(named[name], return_inverse=True)  # type: ignore[assignment]
        longest = self._case.at(**runs)
        shared = finite.SharedRuns(longest.hamiltonian(), longest.start, run, until)
        return finite.along_shared_runs(
            shared, hamiltonian, case.state, stop, case.tolerance, measure
        )


def _seconds_over_all_time(case: Case) -> float:
    tori, radians = work_of_point(case.hamiltonian())
    return SECONDS_PER_POINT + _SECONDS_PER_TORUS * tori + 2 * SECONDS_PER_NODE * radians


def _seconds_of_steady_state(case: Case) -> float:
    """One period for its map, and a finer one for the state's mean and peak."""
    system = compile_system(case.hamiltonian())
    nodes = plan_period(system, working_period(system), case.tolerance).nodes
    return SECONDS_PER_POINT + 3 * system.cost * SECONDS_PER_NODE * nodes


def _require_steady_states(hamiltonian: Hamiltonian | None) -> None:
    """None stands for one with noise."""
    if obstacle := why_no_steady_state(hamiltonian) if hamiltonian else "noise":
        message = f"with {obstacle} there is no steady state; {_SAY_WHERE_TO_STOP}"
        raise InputError(Problem(message, ("scan",)))


def without_relaxation(hamiltonian: Hamiltonian) -> Hamiltonian:
    return replace(hamiltonian, relaxation=None)
