"""The kinds of scan: over all time, over a finite time, and in the steady state.

Each is a `ScanKind`, which solves the case at any points, on its grid or between them. `kind_of`
chooses one. What a kind finds is a `Points`, whose fields the file and the presenters follow.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.numbers import grid_values
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.rules import require_formulas
from qspin_cli.case.states import depends_on_H
from qspin_cli.case.step_waves import WORTH_WALKING
from qspin_cli.case.timeline import count_steps
from qspin_cli.evolution import Evolution, Strides, Walk, evolve
from qspin_cli.evolution.strides.plans import is_worth_a_torus
from qspin_cli.evolution.strides.torus_maps import Torus
from qspin_cli.floquet.steady import one_period, why_no_steady_state
from qspin_cli.floquet.supremum import over_all_time, why_no_modes, work_of_point
from qspin_cli.floquet.tones import missing_structure, without_relaxation
from qspin_cli.floquet.two_tones import TwoTones, has_two_tones
from qspin_cli.jobs import finite, noisy_points
from qspin_cli.jobs.job import SECONDS_PER_NODE, SECONDS_PER_POINT, SECONDS_PER_SEGMENT
from qspin_cli.jobs.observer import Observer
from qspin_cli.jobs.spreads import Ladders
from qspin_cli.jobs.steady_points import (
    SAY_WHERE_TO_STOP,
    require_steady_states,
    steady_points,
    takes_two_tones,
    two_tone_points,
)
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.model.bath_range import bath_range
from qspin_cli.model.generator import Generator
from qspin_cli.model.periodicity import periods
from qspin_cli.noise.realizations import Realizations
from qspin_cli.observe.records import flattened, unflattened
from qspin_cli.observe.results import Points, Status

# A batch has a column of each term's numbers and knots for each point. This limits their memory.
_MOST_ENTRIES = 2**21
_ENTRIES_PER_TERM = 40  # an allowance for its numbers, beside its knots
# So many points of a grid are asked beforehand whether they have Floquet modes.
_POINTS_ASKED = 4096
# On one core, roughly: for the Floquet modes of two tones at one point.
_SECONDS_PER_TORUS = 3e-4
# To read a point off a run that it shares with others costs about as much as one panel.
_NODES_PER_READING = 16
# A run of so many nodes may go by strides, which is tried on a batch of so many points.
_WORTH_STRIDES, _FEW_POINTS = 250_000, 8
# The peak under two tones takes about as long as so many nodes, which makes each point a chunk.
_NODES_OF_TWO_TONES = 6e6


def _joined(pieces: Iterable[Points], count: int) -> Points:
    """So many points, from runs of them. A key that has no effect leaves a batch as one point."""
    parts = [flattened(points) for points in pieces]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return unflattened(Points, {n: x.repeat(count // len(x), axis=0) for n, x in arrays.items()})


class ScanKind(ABC):
    """How the points of one scan are solved. Raises InputError if the case asks for too much."""

    # In the words of `Scan.maximum`.
    maximum: str
    # The keys that it cannot serve, with the reason.
    REFUSES: ClassVar[Mapping[str, str]] = {}
    t_max = math.inf
    # The axis along which each point's run is the beginning of the next one's, if any.
    shared_axis: str | None = None
    notes: tuple[str, ...] = ()

    def __init__(self, case: Case, generators: list[Generator], obstacle: str | None) -> None:
        """`generators` are those at the grid's corners, and `obstacle` rules Floquet modes out."""
        assert case.scan is not None
        self.case, self.names, self.obstacle = case, case.scan.names, obstacle
        self._corners = list(zip(case.corners(), generators, strict=True))
        for key, reason in self.REFUSES.items():
            if getattr(case, key):
                message = f"{reason}; leave it out, or give the scan a 't_max' (--t-max)"
                raise InputError(Problem(message, (key,)))

    @abstractmethod
    def _solve(self, named: Mapping[str, Reals]) -> Iterable[Points]:
        """The values at a batch of points, in one run of points or several."""

    @abstractmethod
    def _seconds(self, corner: Case, generator: Generator) -> float:
        """The forecast for one point."""

    @cached_property
    def seconds_each(self) -> float:
        """The forecast for one point: the mean over the grid's corners."""
        members = Ladders(self.case, {}).typical_work if self.case.average else 1
        return members * sum(self._seconds(*each) for each in self._corners) / len(self._corners)

    @cached_property
    def _at_once(self) -> int:
        entries = 0
        for corner, generator in self._corners:
            terms = generator.during(corner.start, corner.stop or corner.start).terms
            own = sum(_ENTRIES_PER_TERM + len(term.knots) for term in terms)
            entries = max(entries, _ENTRIES_PER_TERM * WORTH_WALKING if generator.blocks else own)
        return max(1, _MOST_ENTRIES // (1 + entries))

    def _judged(self, points: Points, named: Mapping[str, Reals]) -> Points:
        """The points, flagged where a bath is outside its range, or `initial` means nothing."""
        if self._corners[0][1].switches:
            batches: Sequence[Mapping[str, object]] = [named]
            if any(generator.blocks for _, generator in self._corners):  # those are no batch
                batches = [finite.point_of(named, k) for k in range(len(points.status))]
            cases = [self.case.at(**batch) for batch in batches]
            outside = np.hstack([bath_range(x.generator(), x.start, x.stop).outside for x in cases])
            points.status[outside & (points.status == Status.GOOD)] = Status.OUT_OF_RANGE
        if isinstance(self.case.initial, str) and not isinstance(self, InTheSteadyState):
            gapless = np.isnan(self.case.at(**named).bloch()[2]) & np.ones(len(points.status), bool)
            points.status[gapless], points.max_delta_E[gapless] = Status.NOT_UNIQUE, np.nan
        return points

    def at(self, values: Sequence[Reals]) -> Points:
        """The scan's values at points given by one array for each axis."""
        parts = []
        for first in range(0, len(values[0]), self._at_once):
            some = [x[first : first + self._at_once] for x in values]
            named = dict(zip(self.names, some, strict=True))
            try:
                parts.append(self._judged(_joined(self._solve(named), len(some[0])), named))
            except Fault:
                require_formulas(self.case.at(**named))  # which names the key and the point
                raise
        return parts[0] if len(parts) == 1 else _joined(parts, len(values[0]))


class OverAllTime(ScanKind):
    """The supremum over all time, from the Floquet modes."""

    maximum = "over all time"
    REFUSES = dict.fromkeys(
        ("observe", "derivatives"), "needs an end, and this scan is of the maximum over all time"
    )

    def _solve(self, named: Mapping[str, Reals]) -> Iterable[Points]:
        case = self.case.at(**named)
        yield over_all_time(case.generator(), case.state, case.start, case.tolerance)

    def _seconds(self, corner: Case, generator: Generator) -> float:
        tori, radians = work_of_point(generator)
        return SECONDS_PER_POINT + _SECONDS_PER_TORUS * tori + 2 * SECONDS_PER_NODE * radians


class InTheSteadyState(ScanKind):
    """The periodic steady state: its maximum, and its means over the drive's phases."""

    maximum = "in the steady state"
    REFUSES = {"derivatives": "needs an end, and this scan is of the steady state"}

    def _solve(self, named: Mapping[str, Reals]) -> Iterable[Points]:
        observer, count = Observer(self.case, named), len(named[self.names[0]])
        if not takes_two_tones(self.case, observer.generator):
            return [steady_points(observer)]
        periodic = np.broadcast_to(~np.isnan(periods(observer.generator)), count)
        parts = (
            _joined([solve(Observer(self.case, {n: x[own] for n, x in named.items()}))], own.sum())
            for own, solve in ((~periodic, two_tone_points), (periodic, steady_points))
            if own.any()
        )
        places, found = np.argsort(np.argsort(periodic, kind="stable")), _joined(parts, count)
        return [unflattened(Points, {name: x[places] for name, x in flattened(found).items()})]

    def _seconds(self, corner: Case, generator: Generator) -> float:
        """One period for its map, a finer one for its mean and peak, and many times to observe."""
        passes = 12 if corner.observe else 3
        if has_two_tones(generator):
            return passes / 3 * SECONDS_PER_NODE * TwoTones(generator, corner.tolerance).work
        return (
            SECONDS_PER_POINT
            + passes * SECONDS_PER_NODE * one_period(generator, corner.tolerance).work
        )


class OverFiniteTime(ScanKind):
    """The continuous maximum up to an end time, and the values there. Under noise, the mean's."""

    def __init__(self, case: Case, generators: list[Generator], obstacle: str | None) -> None:
        super().__init__(case, generators, obstacle)
        self._in_blocks = any(generator.blocks for generator in generators)
        apart = bool(case.noise or case.average or case.baths or self._in_blocks)
        apart = apart or depends_on_H(case.initial) or bool(Observer(case).ledger.flows)
        self.shared_axis = None if apart else self._shared_axis()
        self.t_max = max(corner.stop or 0.0 for corner, _ in self._corners)
        ends = ", ".join(map(self._in_words, ("start", "stop")))
        self.maximum = f"{'of the mean, ' if case.noise else ''}continuous on [{ends}]"
        planned = {id(own): _planned(corner, own, not apart) for corner, own in self._corners}
        self._nodes = {key: _nodes(evolution) for key, evolution in planned.items()}
        # Strides under two tones take one point at a time.
        alone = not (apart or self.shared_axis)
        self._singly = alone and any(_has_long_tones(*each) for each in self._corners)
        self._by_strides = any(isinstance(each, Strides) for each in planned.values())
        for corner, own in self._corners:
            if self._singly:  # only its maps can tell whether they converge
                span = corner.start, corner.stop or 0.0, case.tolerance
                work = evolve(own, *span, outputs=1, sure_peaks=True).work
                self._nodes[id(own)] = _NODES_OF_TWO_TONES + work
            typical = planned[id(own)]
            if not (case.noise and type(typical) is Walk):
                continue
            if shared := noisy_points.shared_strides(Observer(corner), typical):
                self._nodes[id(own)], self._by_strides = shared.work, True
        if self._by_strides:
            self.notes = ("H changes slowly against its fast period, so long runs go by strides",)
        if self._singly:
            self.notes = ("H has two tones, so long runs go by strides or by powers of a period",)

    def _in_words(self, end: str) -> str:
        """The start or the stop: its value, or its key if it varies."""
        value, key = getattr(self.case, end), f"time.{end}"
        varies = any(getattr(corner, end) != value for corner, _ in self._corners)
        return key if varies or key in self.names else f"{value:g}"

    def _shared_axis(self) -> str | None:
        if "time.stop" in self.names:
            return "time.stop"
        if self.case.varied() != self.names or "time.start" in self.names:  # other keys follow
            return None
        for name in self.names:
            found = re.fullmatch(r"((?:level|coupling)\.\d+)\.stop", name)
            term = self._corners[0][0].terms()[found[1]] if found else None
            # With an area the pulse's height would depend on its end, and if smoothed its shape.
            if term and term.area is None and getattr(term, "smooth", None) is None:
                return name
        return None

    def _solve(self, named: Mapping[str, Reals]) -> Iterable[Points]:
        if self.case.noise:
            return noisy_points.under_noise(self.case, named, self._by_strides)
        if self.shared_axis:
            return [finite.along_shared_runs(self.case, named, self.shared_axis, self._by_strides)]
        if self._singly:
            count = len(named[self.names[0]])
            return [self._batch(finite.point_of(named, k)) for k in range(count)]
        return [self._long_ones_apart(named) if self._in_blocks else self._batch(named)]

    def _batch(self, named: Mapping[str, Reals | float]) -> Points:
        observer = Observer(self.case, named)
        return finite.over_finite_time(observer, observer.generator)

    def _long_ones_apart(self, named: Mapping[str, Reals]) -> Points:
        """A sequence that comes in blocks is solved by itself, and the short ones in a batch."""
        points = [finite.point_of(named, k) for k in range(len(named[self.names[0]]))]
        short = np.array([count_steps(self.case.at(**p).sequence) <= WORTH_WALKING for p in points])
        parts = [self._batch(points[k]) for k in np.flatnonzero(~short)]
        if short.any():
            parts.append(
                _joined([self._batch({n: x[short] for n, x in named.items()})], short.sum())
            )
        places, found = np.argsort(np.argsort(short, kind="stable")), _joined(parts, len(points))
        return unflattened(Points, {name: x[places] for name, x in flattened(found).items()})

    def _seconds(self, corner: Case, generator: Generator) -> float:
        nodes = self._nodes[id(generator)]
        if self.shared_axis and not self._by_strides:  # or each point has a gap of its own
            assert corner.scan is not None
            sharing = len(dict(corner.scan.axes)[self.shared_axis])
            nodes = _NODES_PER_READING + max(self._nodes.values()) / sharing
        seconds = SECONDS_PER_POINT + 1.5 * SECONDS_PER_NODE * nodes
        if corner.noise:
            seconds = (seconds + self._noise.seconds(nodes)) * corner.noise.count
        return seconds

    @cached_property
    def _noise(self) -> Realizations:
        return Realizations(self._corners[0][0])


def _planned(case: Case, quiet: Generator, in_batches: bool) -> Evolution:
    """One finite run. Strides may pay only for several points at once, so a few are planned."""
    generator, stop = Realizations(case).typical if case.noise else quiet, case.stop or 0.0
    walk = evolve(generator, case.start, stop, case.tolerance, Walk)
    if not (in_batches and type(walk) is Walk and walk.work > _WORTH_STRIDES):
        return walk
    few = np.full(_FEW_POINTS, float(case.start))
    return Strides.if_faster(Walk(generator, few, stop, case.tolerance), 1, True) or walk


def _has_long_tones(case: Case, generator: Generator) -> bool:
    if not ((torus := Torus.of(generator)) and torus.other[0]):
        return False
    return is_worth_a_torus(Walk(generator, case.start, case.stop or 0.0, case.tolerance))


def _nodes(evolution: Evolution) -> float:
    """The work of one finite run."""
    generator = evolution.generator
    planning = evolution.segments * SECONDS_PER_SEGMENT / SECONDS_PER_NODE
    return evolution.work + (planning if generator.blocks else 0.0)  # a batch shares its planning


def kind_of(case: Case) -> ScanKind:
    """The kind of a case's scan. Raises InputError if it does not say which maximum it wants."""
    assert case.scan is not None
    generators = [corner.generator() for corner in case.corners()]
    obstacle = _why_no_floquet_modes(case, generators)
    if case.relaxes and case.stop is None:
        if case.noise or not takes_two_tones(case, _all_over(case)):
            require_steady_states("noise" if case.noise else why_no_steady_state(_all_over(case)))
        return InTheSteadyState(case, generators, obstacle)
    if not obstacle and case.scan.t_max is None and "time.stop" not in case.varied():
        return OverAllTime(case, generators, obstacle)
    if case.stop is not None:
        return OverFiniteTime(case, generators, obstacle)
    message = f"with {obstacle} there is no maximum over all time; {SAY_WHERE_TO_STOP}"
    raise InputError(Problem(message, ("scan",)))


def _why_no_floquet_modes(case: Case, corners: list[Generator]) -> str | None:
    """What in the case rules them out, in words for a message."""
    if case.noise:
        return "noise"
    if case.sequence:
        return "a sequence"
    if case.average:
        return "an average"
    if case.relaxes and case.stop is not None:
        return f"{'relaxation' if case.relaxation else 'a bath'} and an end time"
    if case.target:
        return "a target"
    corners = [without_relaxation(corner) for corner in corners] if case.relaxes else corners
    missing = next(filter(None, map(missing_structure, corners)), None)
    # Only plain cosines are followed beyond the case's `time`.
    if missing is None or case.stop is not None:
        return missing
    at_corners = next(filter(None, map(why_no_modes, corners)), None)
    return at_corners or why_no_modes(without_relaxation(_all_over(case)))


def _all_over(case: Case) -> Generator:
    """A batch of points from all over the grid."""
    assert case.scan is not None
    count = math.prod(case.scan.shape)
    flat = np.linspace(0, count - 1, min(count, _POINTS_ASKED)).round().astype(np.int64)
    indices = zip(case.scan.axes, np.unravel_index(flat, case.scan.shape), strict=True)
    return case.at(
        **{name: grid_values(grid)[index] for (name, grid), index in indices}
    ).generator()
