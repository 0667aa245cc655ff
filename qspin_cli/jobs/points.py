"""The values of a scan at any of its points, which are solved in batches."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.rules import require_formulas
from qspin_cli.case.step_waves import WORTH_WALKING
from qspin_cli.case.timeline import count_steps
from qspin_cli.evolution.mean_peak import MOST_CURVE_NODES
from qspin_cli.floquet.steady import steady_points
from qspin_cli.floquet.supremum import over_all_time
from qspin_cli.jobs import finite
from qspin_cli.jobs.noisy_points import noisy_points
from qspin_cli.jobs.parts import packed, unpacked
from qspin_cli.jobs.point_costs import PointCosts
from qspin_cli.jobs.scan_kinds import Kind, KindOfScan, require_steady_states
from qspin_cli.jobs.target_arrays import final_infidelity
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.observe.results import Points

# A batch has a column of each term's numbers and knots for each point. This limits their memory.
_MOST_ENTRIES = 2**21
_ENTRIES_PER_TERM = 40  # an allowance for its numbers, beside its knots


def _joined(pieces: Sequence[Points]) -> Points:
    parts = [packed(points) for points in pieces]
    return unpacked({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _widened(points: Points, count: int) -> Points:
    """So many points. A key that has no effect leaves all those of a batch as one."""
    return unpacked({n: x.repeat(count // len(x), axis=0) for n, x in packed(points).items()})


class PointSolver:
    """Solves a scan's case at any points, on its grid or between them.

    Raises InputError if the case does not say which maximum it wants.
    """

    def __init__(self, case: Case) -> None:
        assert case.scan is not None
        self._case, self.names, self._corners = case, case.scan.names, case.corners()
        generators = [corner.generator() for corner in self._corners]
        self._varied = case.varied()
        self._in_blocks = any(generator.blocks for generator in generators)
        choice = KindOfScan(case, generators)
        self.kind, self.obstacle = choice.kind, choice.obstacle
        self._costs = PointCosts(case, self._corners, generators)
        if case.noise and max(self._costs.nodes) > MOST_CURVE_NODES:
            raise InputError(
                Problem(
                    "is too long for the continuous maximum of a mean; shorten it, or take fewer"
                    " modes",
                    ("time",),
                )
            )
        surveyed = (
            h.during(corner.start, corner.stop or corner.start)
            for h, corner in zip(generators, self._corners, strict=True)
        )
        entries = max(
            sum(_ENTRIES_PER_TERM + len(term.knots) for term in h.terms) for h in surveyed
        )
        entries = _ENTRIES_PER_TERM * WORTH_WALKING if self._in_blocks else entries
        self._at_once = max(1, _MOST_ENTRIES // (1 + entries))
        self.shared_axis = None if case.noise or self._in_blocks else self._shared_axis()

    @property
    def all_time(self) -> bool:
        return self.kind is Kind.ALL_TIME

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
    def seconds_each(self) -> float:
        """The forecast for one point."""
        return self._costs.seconds_each(self.kind, self.shared_axis)

    def at(self, values: Sequence[Reals]) -> Points:
        """The scan's values at points given by one array for each axis."""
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
            parts.append(_widened(_joined(list(found)), count))
        return parts[0] if len(parts) == 1 else _joined(parts)

    def _long_ones_apart(self, named: dict[str, Reals]) -> Points:
        """A sequence that comes in blocks is solved by itself, and the short ones in a batch."""
        count = len(named[self.names[0]])
        points = [{name: float(x[k]) for name, x in named.items()} for k in range(count)]
        short = np.array(
            [count_steps(self._case.at(**p).sequence) <= WORTH_WALKING for p in points]
        )
        parts = [self._solve(points[k]) for k in np.flatnonzero(~short)]
        if short.any():
            batch = self._solve({name: x[short] for name, x in named.items()})
            parts.append(_widened(batch, short.sum()))
        places = np.argsort(np.argsort(short, kind="stable"))
        return unpacked({name: x[places] for name, x in packed(_joined(parts)).items()})

    def _solve(self, named: Mapping[str, Any]) -> Points:
        """The values of one batch without noise."""
        case = self._case.at(**named)
        generator, stop = case.generator(), 0.0 if case.stop is None else case.stop
        if self.all_time:
            return over_all_time(generator, case.state, case.start, case.tolerance)
        if self.kind is Kind.STEADY:
            require_steady_states(generator)
            return steady_points(generator, case.tolerance)
        measure = final_infidelity(case, self._case)
        if self.shared_axis is None:
            return finite.over_finite_time(
                generator, case.state, case.start, stop, case.tolerance, measure
            )
        until = np.clip(named[self.shared_axis], case.start, stop)
        runs = {self.shared_axis: float(named[self.shared_axis].max())}
        run = np.zeros(len(until), np.int64)
        for name in named.keys() - {self.shared_axis}:
            runs[name], run = np.unique(named[name], return_inverse=True)  # type: ignore[assignment]
        longest = self._case.at(**runs)
        shared = finite.SharedRuns(longest.generator(), longest.start, run, until)
        return finite.along_shared_runs(
            shared, generator, case.state, stop, case.tolerance, measure
        )
