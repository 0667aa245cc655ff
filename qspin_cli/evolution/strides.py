"""Strides: evolutions whose cost follows the physics, and not the number of fast cycles.

A run is cut into legs. A leg in which H has one fast period, and is otherwise slow or has just one
more tone, goes through its periods by the maps of `doubling`. The other legs are walked. An output
time takes one more partial period, and `stride_peaks` finds the period that holds a peak.

No stride crosses the edge of a term or a knot of an envelope, or is longer than a few widths of a
pulse. One whose series do not converge is halved, and if that does not help its leg is walked.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.engine.flows import Flow
from qspin_cli.engine.maps import applied
from qspin_cli.engine.sampling import runs_of, terms_of
from qspin_cli.engine.sweep import WORST, Probe, Progress, unreported
from qspin_cli.evolution import stride_peaks
from qspin_cli.evolution.doubling import (
    Doubled,
    SlowMaps,
    Stretches,
    Torus,
    TorusMaps,
    Unknotted,
    chained,
    members_of,
    mended,
    torus_levels,
    unchanged,
)
from qspin_cli.evolution.peaks import Peaks
from qspin_cli.evolution.stride_peaks import Found
from qspin_cli.evolution.walk import Evolution, Maps, Walk, in_order
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    Flags,
    Integers,
    Parameter,
    Reals,
    highest,
    located,
)
from qspin_cli.model.envelopes import Bounds, Constant, Square
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Detuning, Wave, common_phase
from qspin_cli.observe.results import Steady

# All work is counted in nodes without loss. Below so many, a leg or a run under two tones takes too
# little to be worth avoiding. Up to the third number, a walk is preferred to a sampled peak, or
# to a missed tolerance.
_WORTH_AVOIDING, _WORTH_A_TORUS, _AFFORDABLE = 2_000_000, 20_000_000, 50_000_000
# The work of planning one period of a batch, of one map from a series, and of a leg's calls.
_PER_PERIOD, _PER_MAP, _PER_LEG = 100, 30, 600_000
# The sizes of Chebyshev series: in general, and where nothing but rounding changes.
_SIZE, _SIZE_IF_CONSTANT = 24, 4
# A stride has at least 2^8 periods, so that its nodes are distinct. It spans at most so many
# radians of all that is slow, which for a Gaussian are widths.
_FEWEST_LEVELS, _SLOW_RADIANS = 8, 6.0
# A period has more cycles where its own rounding, of about this size, would add up to much of the
# goal. But it has at most so many nodes.
_ROUNDING_OF_A_PERIOD, _MOST_NODES = 64 * ROUNDOFF, 768
# It grows by this share for each cycle since t = 0, from the reduction of late angles.
_LATE_ROUNDING = 7e-8
# The goal, where the tolerance is below what any long run can reach.
_HARMLESS = 1e-9
# For the sake of memory, and of an error estimate that still means something.
_MOST_STRIDES, _MOST_SAMPLES, _MOST_PERIODS = 4096, 2**18, 2.0**44
_HARMONICS = (16, 32, 64, 128, 256, 512, 1024)


class Leg(NamedTuple):
    """A part of a run that goes by strides."""

    whole: Walk  # through all of it
    maps: Doubled
    rest: Stretches  # what lies between the strides, and is walked
    cost: float  # of one period
    note: str

    @property
    def work(self) -> float:
        periods = (self.rest.stop - self.rest.start) / self.rest.period
        strides = len(self.maps.error) * 4 * _SIZE * (self.cost + _PER_PERIOD)
        return strides + self.cost * float(periods.sum())

    @property
    def _pace(self) -> Parameter:
        """A bound on how fast a population changes, for each member."""
        whole, pace = self.whole, np.zeros(1)
        first = len(whole.generator.level)
        for segment in whole.generator.segments(whole.start, whole.stop):
            drive = (
                b.peak
                for k, b in segment.acting.items()
                if 0 <= k - first < len(whole.generator.coupling)
            )
            pace = np.maximum(pace, sum(drive, 2 * whole.system.losses.during(segment).rate))
        return pace

    @property
    def _tolerance(self) -> float:
        """Of a walk that is not repeated."""
        return self.whole.tolerance / (1 + len(self.rest.start) + len(self.maps.error))

    def at(self, times: Reals, probes: Sequence[Probe], may_sample: bool) -> Maps:
        """The maps at times (time, member) within the leg, of which the last is its stop."""
        strides, columns = len(self.maps.error), self.maps.generator.columns
        members, width = times.shape[1], self.maps.width
        both = Stretches.joined([self.maps.stretches, self.rest])
        # Each member's stretches in their order, (place, member), with −1 after the last.
        order = np.lexsort((both.start, both.member))
        place = np.arange(len(order)) - both.member[order].searchsorted(both.member[order])
        table = np.full((place.max() + 1, members), -1)
        table[place, both.member[order]] = order
        own = located(np.where(table < 0, np.inf, both.start[table]), times, "right") - 1
        rows = np.take_along_axis(table, np.maximum(own, 0), axis=0).ravel()

        asked = np.append(np.arange(len(order)), rows[rows >= 0])
        pieces, errors = self._from_start(
            both, asked, np.append(both.stop, times.ravel()[rows >= 0])
        )
        entering, so_far = (unchanged(columns, width, count) for count in (len(order), members))
        for row in table:
            entering[:, :, row[row >= 0]] = before = so_far[:, :, row >= 0]
            so_far[:, :, row >= 0] = chained(pieces[:, :, row[row >= 0]], before, columns)
        values, before = unchanged(columns, width, len(rows)), entering[:, :, rows[rows >= 0]]
        values[:, :, rows >= 0] = chained(pieces[:, :, len(order) :], before, columns)
        values = mended(self.maps.generator, values).reshape(2, width, *times.shape)
        detunings = [term for term in self.maps.generator.level if isinstance(term, Detuning)]
        if detunings and columns == 2:  # the short walks leave this out, as it would round
            values = values * np.exp(-1j * common_phase(detunings, self.whole.start, times))

        errors[:strides] += self.maps.error
        error, partial = np.bincount(both.member, errors[: len(order)], members), np.zeros(members)
        np.maximum.at(partial, both.member[asked[len(order) :]], errors[len(order) :])
        entering = mended(self.maps.generator, entering)
        peaks = [self._peak(probe, both, entering, members, may_sample) for probe in probes]
        return Maps(values, error + partial, error, Peaks.stacked(peaks))

    def _from_start(self, both: Stretches, rows: Integers, times: Reals) -> tuple[Complexes, Reals]:
        """The maps from the starts of stretches to times in them, and the errors of their walks."""
        own, columns = both.part(rows), self.maps.generator.columns
        found, errors = np.empty((2, self.maps.width, len(rows)), complex), np.empty(len(rows))
        if (strided := rows < len(self.maps.error)).any():
            n, rest = np.divmod((times - own.start)[strided], own.period[strided])
            walk = self.maps.walk(rows[strided], n.astype(int), rest, self._tolerance)
            partial = self.maps.read(walk, own.member[strided])
            whole = self.maps.after(rows[strided], n.astype(int))
            found[:, :, strided] = chained(partial.values[:, :, 0], whole, columns)
            errors[strided] = partial.error
        for some, walk in self._walks(own._replace(stop=times), ~strided):
            partial = self.maps.read(walk, own.member[some])
            found[:, :, some], errors[some] = partial.values[:, :, 0], partial.error
        return found, errors

    def _walks(self, stretches: Stretches, chosen: Flags) -> list[tuple[Flags, Walk]]:
        """Through stretches that are no strides: the slivers before strides, and the others."""
        walks, sliver = [], stretches.end > stretches.start + 2**_FEWEST_LEVELS * stretches.period
        for some, generator in (
            (chosen & sliver, self.maps.generator),
            (chosen & ~sliver, replace(self.whole.generator, mistiming=None)),
        ):
            if some.any():
                member, start, stop, *_ = stretches.part(some)
                walks.append(
                    (some, Walk(members_of(generator, member), start, stop, self._tolerance))
                )
        return walks

    def _peak(
        self, probe: Probe, both: Stretches, entering: Complexes, members: int, may_sample: bool
    ) -> Peaks:
        """The peak of a probe whose state (2, member) enters the leg."""
        strides, stretches = len(self.maps.error), self.maps.stretches
        state = np.broadcast_to(np.asarray(probe.state), (2, members))
        states, found = applied(entering, state[:, both.member]), list[Found]()

        def go_through(walk: Walk, member: Integers, entered: Complexes) -> None:
            own = members_of(probe._replace(state=()), member)._replace(state=entered)
            (height,), (time,), _ = walk.peak(own)
            found.append(Found(member, height, time))

        # Members whose state changes too fast from period to period are walked, or sampled.
        spacing = stride_peaks.spacing_of_samples(self.maps)
        if isinstance(self.maps, TorusMaps):
            spacing[:] = -1
        samples = np.bincount(stretches.member, stretches.count / 2.0**spacing, members)
        periods = np.bincount(stretches.member, stretches.count, members)
        fast = samples * (self.cost + 2 * _PER_PERIOD) > np.maximum(
            periods * self.cost, _PER_LEG / members
        )
        fast |= (samples > _MOST_SAMPLES / members) | (np.bincount(both.member, None, members) == 0)
        fast[stretches.member[spacing < 0]] = True
        sampled = bool(may_sample and fast[0])
        if sampled:
            found += stride_peaks.sample(self.maps, probe, states[:, :strides])
        elif len(index := np.flatnonzero(fast)):
            whole = self.whole
            walk = Walk(
                *members_of((whole.generator, whole.start, whole.stop), index), whole.tolerance
            )
            go_through(walk, index, state[:, index])
        for some, walk in self._walks(both, np.arange(len(both.start)) >= strides):
            go_through(walk, both.member[some], states[:, some])
        if len(rows := np.flatnonzero(~fast[stretches.member])):
            best = _first_highest(found, members).height[0].clip(0)
            found += stride_peaks.narrow_down(
                self.maps, probe, rows, states[:, rows], spacing, best, self._pace + 0 * best
            )
        return _first_highest(found, members)._replace(sampled=sampled)


def _first_highest(found: list[Found], members: int) -> Peaks:
    """Each member's highest, with the earliest time at which it is tied. It is −inf without any."""
    height, time = np.full(members, -np.inf), np.full(members, np.inf)
    for each in found:
        np.maximum.at(height, each.member, each.height)
    for each in found:
        tied = each.height >= height[each.member] * (1 - stride_peaks.TIE)
        np.minimum.at(time, each.member[tied], each.time[tied])
    return Peaks(height[None], time[None])


class Strides(Evolution):
    """The evolution through legs that follow each other, by strides wherever those converge.

    Making one already finds the maps of its strides, since only they can tell.
    """

    _sure_peaks = False

    def __init__(
        self, generator: Generator, start: Parameter, stop: Parameter, tolerance: float
    ) -> None:
        self._lay_out(Walk(generator, start, stop, tolerance), 0, thrifty=False)

    @classmethod
    def if_faster(cls, walk: Walk, outputs: int, sure_peaks: bool) -> "Strides | None":
        """The evolution by strides, unless it is as well to walk, for so many output times."""
        if walk.work * max(walk.system.members, walk.plan.knots.shape[1]) < _WORTH_AVOIDING:
            return None
        strides = object.__new__(cls)
        strides._sure_peaks = sure_peaks
        strides._lay_out(walk, outputs, thrifty=True)
        legs = [leg.maps for leg in strides.legs if isinstance(leg, Leg)]
        # Strides round a little more. That must not be why a run misses its tolerance.
        error = sum(np.bincount(maps.stretches.member, maps.error).max() for maps in legs)
        radians = highest(np.abs(walk.system.splitting) * (walk.stop - walk.start))
        walks_error = ROUNDOFF * (radians + 1.5 * walk.plan.panels * walk.system.columns)
        misses = walks_error < _goal(walk.tolerance) < 1.05 * error and walk.work < _AFFORDABLE
        return strides if legs and not misses else None

    def _lay_out(self, walk: Walk, outputs: int, thrifty: bool) -> None:
        """Unless it is `thrifty`, it takes strides even where they cost more than the walk."""
        self.generator, self.tolerance, self._whole = walk.generator, walk.tolerance, walk
        self.start, self.stop = walk.start, walk.stop
        self.members = max(walk.system.members, walk.plan.knots.shape[1])
        self.legs: list[Leg | Walk] = [walk]
        generator, plan = walk.generator, walk.plan
        if generator.baths or generator.coupling_noise or walk.system.noises:
            return
        segments = runs_of(plan.segment_of)
        legs = [_slow_leg(walk, *segment, outputs, thrifty) for segment in segments]
        if not any(legs) and self.members == 1 and not self._sure_peaks:
            self.legs = [_torus_leg(walk, outputs, thrifty) or walk]
        elif any(legs):
            self.legs = []
            for walked, run in groupby(zip(legs, segments, strict=True), lambda pair: not pair[0]):
                own, spans = zip(*run, strict=True)
                ends = _ends(walk, spans[0][0], spans[-1][1])
                self.legs += [walk.between(*ends, plan.tolerance / len(legs))] if walked else own

    @property
    def work(self) -> float:
        return sum(
            leg.work if isinstance(leg, Walk) else leg.work / self.members for leg in self.legs
        )

    @property
    def segments(self) -> float:
        return self._whole.segments + 60 * len(self.notes) * len(self.legs)

    @property
    def notes(self) -> list[str]:
        return [leg.note for leg in self.legs if isinstance(leg, Leg)][:1]

    def at(
        self,
        times: Reals | None = None,
        probes: Sequence[Probe] = (),
        progress: Progress = unreported,
        steady: Steady | None = None,
        flows: Sequence[Flow] = (),
    ) -> Maps:
        members, knots = self.members, self._whole.plan.knots
        ascending, as_asked = in_order(knots[-1:] if times is None else times)
        states = [np.asarray(probe.state, complex).reshape(2, -1) for probe in probes]
        widths = [np.size(x) for probe in probes for x in (*probe.weights, probe.offset)]
        wider = max([ascending.shape[1], *widths, *(x.shape[1] for x in states)]) > members
        if flows or wider or any(probe.coherent for probe in probes):
            return self._whole.at(times, probes, progress, steady, flows)
        may_sample = members == 1 and self._whole.work > _AFFORDABLE and not self._sure_peaks

        def through(leg: Leg | Walk, until: Reals, so_far: Complexes) -> Maps:
            entering = [
                probe._replace(state=applied(so_far, state))
                for probe, state in zip(probes, states, strict=True)
            ]
            if isinstance(leg, Walk):
                return leg.at(until, entering)
            return leg.at(until, entering, may_sample)

        maps = self.joined(ascending, through, self.generator.columns, progress)
        return maps._replace(values=maps.values[:, :, as_asked])

    def joined(
        self,
        ascending: Reals,
        through: Callable[[Leg | Walk, Reals, Complexes], Maps],
        width: int,
        progress: Progress,
    ) -> Maps:
        """The maps of the whole run, from those `through` each leg.

        That gets the times in the leg, with its stop as the last, and the maps up to its start.
        """
        members, columns = self.members, self.generator.columns
        so_far = unchanged(columns, width, members)
        values = so_far[:, :, None].repeat(len(ascending), axis=2)
        (handed_on, within), peaks = np.zeros((2, members)), list[Peaks]()
        for done, leg in enumerate(self.legs, 1):
            walk = leg if isinstance(leg, Walk) else leg.whole
            begun = ascending > walk.start
            own = (begun & (ascending <= walk.stop)).any(axis=1)
            until = np.vstack([ascending[own] + np.zeros(members), walk.stop + np.zeros(members)])
            maps = through(leg, np.clip(until, walk.start, walk.stop), so_far)
            timing = leg.plan.timing_error if isinstance(leg, Walk) else 0.0  # it counts once
            reached = chained(maps.values, so_far[:, :, None], columns)
            values[:, :, own] = np.where(begun[own], reached[:, :, :-1], values[:, :, own])
            so_far, handed_on = reached[:, :, -1], handed_on + maps.end_error - timing
            within = np.maximum(within, maps.error - maps.end_error)
            peaks += [maps.peaks] if len(maps.peaks.height) else []
            progress(done / len(self.legs))
        handed_on += self._whole.plan.timing_error
        error, end_error = np.fmin([handed_on + within, handed_on], WORST)
        if not peaks:
            return Maps(values, error, end_error, Peaks.stacked([]))
        heights, when, sampled = zip(*peaks, strict=True)
        (height,), (time,), _ = Peaks(np.array(heights), np.array(when)).first_highest()
        return Maps(values, error, end_error, Peaks(height, time, any(sampled)))


def _ends(walk: Walk, first: int, last: int) -> tuple[Parameter, Parameter]:
    """Two knots of a walk's plan, as numbers unless its members differ."""
    knots = walk.plan.knots
    return (
        (knots[first], knots[last]) if knots.shape[1] > 1 else (knots.item(first), knots.item(last))
    )


def _is_cheaper(work: float, cost: float, outputs: float, walked: float) -> bool:
    """Whether strides take under half of the walk's work, with output times at a period's cost."""
    return work + outputs * (cost + _PER_PERIOD + 10 * _PER_MAP) < walked / 2


def _torus_leg(walk: Walk, outputs: int, thrifty: bool) -> Leg | None:
    """The whole walk of a single generator as one stride under two tones, if that converges."""
    start, stop = walk.plan.knots[[0, -1], 0]
    if (thrifty and walk.work < _WORTH_A_TORUS) or not (torus := Torus.of(walk.generator)):
        return None
    cycles = (stop - start) / torus.period[0]
    if not 2**_FEWEST_LEVELS < cycles < _MOST_PERIODS:
        return None

    def from_the_start(wave: Wave) -> Wave:
        turn = float(np.squeeze(reduced_product(wave.frequency, np.array(start)))) if start else 0.0
        return replace(wave, phase=wave.phase + turn)

    torus = torus.with_cycles(_cycles_in_a_period(walk, torus.period, walk.work / cycles))
    torus, period = (
        torus._replace(generator=walk.generator.with_waves(from_the_start)),
        torus.period,
    )
    count = int((stop - start) // period[0])
    ends = np.array([[start], [stop], [stop]])
    stretch = Stretches(np.zeros(1, int), *ends, period, np.array([count.bit_length()]))
    cost = walk.work / count
    for harmonics in _HARMONICS:
        work = 8 * harmonics * (cost + _PER_PERIOD + count.bit_length() * _PER_MAP)
        if thrifty and not _is_cheaper(work, cost + 5 * harmonics, outputs, walk.work):
            break
        levels = []
        for level in islice(torus_levels(torus, harmonics), count.bit_length()):
            share = 2 ** len(levels) / count
            if not level.left_out[0] <= max(level.rounding[0], share * walk.plan.tolerance / 8):
                break
            levels.append(level)
        else:
            maps = TorusMaps(torus, stretch, levels, highest(walk.plan.rate))
            note = (
                "H has two tones with no common period, and late times come from strides over"
                f" periods of {period[0]:.6g}"
            )
            return Leg(walk, maps, stretch.part(np.zeros(1, bool)), cost, note)
    return None


def _goal(tolerance: float) -> float:
    return tolerance if tolerance > 1e-12 else _HARMLESS


def _cycles_in_a_period(walk: Walk, cycle: Reals, work: Parameter) -> Reals:
    """For cycles of this length, each of which takes so much work."""
    cycles = np.max(walk.stop - walk.start) / cycle
    late = 1 + _LATE_ROUNDING * np.abs(walk.plan.knots).max() / cycle
    wanted = 8 * _ROUNDING_OF_A_PERIOD * late * cycles / _goal(walk.tolerance)
    most = _MOST_NODES * np.minimum(late, 16) * walk.system.cost / work
    return np.asarray(np.floor(np.minimum(wanted, most)).clip(1))


def _slow_leg(walk: Walk, first: int, last: int, outputs: int, thrifty: bool) -> Leg | None:
    """The segment between two knots of a walk's plan in strides, if they converge and pay."""
    plan, members = walk.plan, max(walk.system.members, walk.plan.knots.shape[1])
    nodes = walk.system.cost * plan.rule.size * plan.counts[first:last]
    walked = float(nodes.max(axis=1).sum()) * members
    if plan.counts[first:last].max() < 2**_FEWEST_LEVELS / 8 or (
        thrifty and walked < _WORTH_AVOIDING
    ):
        return None
    whole = Walk(
        _only(walk.generator, terms_of(plan, plan.segment_of[first])),
        *_ends(walk, first, last),
        plan.tolerance / (len(plan.offsets) - 1),
    )
    knots = np.broadcast_to(plan.knots[first : last + 1], (last - first + 1, members))
    interval, member = np.nonzero(knots[1:] > knots[:-1])
    density = np.broadcast_to(nodes, (last - first, members))[interval, member]
    left, right = knots[interval, member], knots[interval + 1, member]
    generator, slow = _smoothed(whole)
    planned = _planned(walk, generator, slow, member, left, right, density / (right - left))
    if planned is None:
        return None
    strides, rest, cost, constant = planned
    size = _SIZE_IF_CONSTANT if constant else _SIZE
    span = np.max(walk.stop - walk.start)
    unstrided = walked * ((rest.stop - rest.start).sum() / (right - left).sum())

    maps, count = None, 0
    failed = np.zeros(0, bool)
    while True:
        count += len(strides.start)
        work = _PER_LEG + 2 * unstrided + count * (size + 2 * _SIZE) * (cost + 2 * _PER_PERIOD)
        if count > _MOST_STRIDES or (
            thrifty and not _is_cheaper(work, cost, outputs * members, walked)
        ):
            return None
        more = SlowMaps(generator, strides, size)
        if maps:
            maps.replace(failed, more)
        maps = maps or more
        own = maps.stretches
        allowed = plan.tolerance / 4 * own.period * 2.0**own.levels / span
        failed = ~(maps.left_out <= np.maximum(maps.rounding / 2, allowed))
        if not failed.any():
            period = float(np.median(own.period))
            note = (
                f"H changes slowly from one period of {period:.6g} to the next, and late times come"
                " from strides over many of them"
            )
            return Leg(whole, maps, rest, cost, note)
        if own.levels[failed].min() == _FEWEST_LEVELS:
            return None
        strides = _halved(own.part(failed))


def _only(generator: Generator, places: list[int]) -> Generator:
    """The generator with only these of its `terms`."""
    level, coupling = len(generator.level), len(generator.coupling)
    return replace(
        generator,
        level=tuple(generator.level[k] for k in places if k < level),
        coupling=tuple(generator.coupling[k - level] for k in places if 0 <= k - level < coupling),
        losses=tuple(
            generator.losses[k - level - coupling] for k in places if k >= level + coupling
        ),
    )


def _smoothed(walk: Walk) -> tuple[Generator, Parameter]:
    """A segment's generator for walks through single periods, and the bandwidth of its envelopes.

    Tables and formulas add nothing to that, since their knots see that they are resolved.
    """
    slow: Parameter = 0.0
    waves = cast("Sequence[Wave]", walk.generator.terms)
    smooth = {}
    for index, wave in enumerate(waves):
        bounds = wave.during(walk.start, walk.stop).envelope.bounds(walk.start, walk.stop)
        if index in walk.system.sampled:
            limits = Bounds(
                highest(bounds.peak),
                highest(bounds.bandwidth),
                rounded_angle=highest(bounds.rounded_angle),
            )
            smooth[id(wave)] = replace(wave, envelope=Unknotted(wave.envelope, limits))
        else:
            slow = np.maximum(slow, bounds.bandwidth)
    generator = walk.generator.with_waves(lambda wave: smooth.get(id(wave), wave))
    return replace(generator, mistiming=None), slow


def _planned(
    walk: Walk,
    generator: Generator,
    slow: Parameter,
    member: Integers,
    left: Reals,
    right: Reals,
    density: Reals,
) -> tuple[Stretches, Stretches, float, bool] | None:
    """The strides in some intervals, the rest, a period's work, and whether H simply repeats.

    The `density` is the walk's work for each unit of time.
    """
    waves = cast("Sequence[Wave]", generator.terms)

    def of_each(numbers: Sequence[Parameter]) -> Reals:
        return np.array([members_of(x, member) + 0.0 * member for x in (0.0, *numbers)])

    # A chirp needs a new period now and then.
    chirp = np.abs(of_each([wave.chirp for wave in waves])).max(axis=0)
    parts = np.ceil((right - left) * np.sqrt(chirp) / _SLOW_RADIANS).clip(1)
    if parts.sum() > _MOST_STRIDES:
        return None
    own = np.arange(len(left)).repeat(parts.astype(int))
    part, width = np.arange(len(own)) - own.searchsorted(own), (right - left)[own] / parts[own]
    right = np.where(part + 1 < parts[own], left[own] + (part + 1) * width, right[own])
    member, left, density = member[own], left[own] + part * width, density[own]
    since = (left + right) / 2 - of_each([wave.center for wave in waves])
    carriers = np.abs(
        of_each([w.frequency for w in waves]) + of_each([w.chirp for w in waves]) * since
    )

    # The period has a few cycles of the fastest carrier, or if all is slow one of the splitting.
    # It is that with the least work. How far the other carriers slip counts as slow.
    _, splitting, slow = np.abs(of_each([generator.S0 - generator.S1, slow]))
    bases = np.vstack(
        [carriers.max(axis=0) / np.arange(1.0, 9.0)[:, None], np.maximum(splitting, density / 16)]
    )
    bases = np.where(bases > 0, bases, bases[-1])
    slips = np.abs(carriers[:, None] - np.round(carriers[:, None] / bases) * bases).max(axis=0)
    longest = np.minimum(width, _SLOW_RADIANS / (slips + slow + 1e-300))
    cycles = longest * bases / math.tau
    work = np.where(
        cycles >= 2**_FEWEST_LEVELS, (density * math.tau / bases + _PER_PERIOD) / longest, np.inf
    )
    work[-1] *= 2  # under a carrier, its own period leaves the least to change
    base, slip, cycles = (
        np.take_along_axis(x, work.argmin(axis=0)[None], 0)[0] for x in (bases, slips, cycles)
    )
    cycle = math.tau / base
    room = np.floor(cycles / 2 ** (_FEWEST_LEVELS + 3)).clip(1)  # for halving the strides
    period = cycle * np.minimum(_cycles_in_a_period(walk, cycle, density * cycle), room)

    # On this grid of times, sums are exact. What a period loses by that is one more slip.
    grain = 2 * np.spacing(np.maximum(np.abs(left), np.abs(right)))
    period, start = np.maximum(np.round(period / grain), 1) * grain, np.ceil(left / grain) * grain
    count = (right - start) // period
    slip = (slip + carriers.max(axis=0) * grain / period) * width
    most = np.minimum(count, cycles * cycle / period)
    levels = np.floor(np.log2(np.maximum(most, 1))).astype(int)
    long = levels >= _FEWEST_LEVELS
    each = np.ceil(count / 2.0**levels) * long
    if not long.any() or each.sum() > _MOST_STRIDES or count.max() > _MOST_PERIODS:
        return None
    rest = Stretches(
        member, left, np.where(long, start, right), np.where(long, np.inf, left), period, 0 * levels
    )

    # The first stride of an interval is cut short, so that the last one ends with it.
    own = np.arange(len(left)).repeat(each.astype(int))
    to_come = each[own] - (np.arange(len(own)) - own.searchsorted(own))
    begins, ends = (
        start[own] + np.maximum(count[own] - k * 2.0 ** levels[own], 0) * period[own]
        for k in (to_come, to_come - 1)
    )
    ends = np.where(to_come > 1, ends, right[own])
    strides = Stretches(member[own], begins, ends, right[own], period[own], levels[own])
    constant = (
        all(isinstance(w.envelope, (Constant, Square)) for w in waves)
        and not chirp.any()
        and slip.max() < 1e-6
    )
    return (
        strides,
        rest.part(rest.stop > rest.start),
        float((density * period)[long].max()),
        constant,
    )


def _halved(strides: Stretches) -> Stretches:
    """Each stride as two, or as one if it is cut short before its middle."""
    halves = strides._replace(levels=strides.levels - 1)
    middle = halves.start + halves.period * 2.0**halves.levels
    first, second = (
        halves._replace(stop=np.minimum(middle, halves.stop)),
        halves._replace(start=middle),
    )
    return Stretches.joined([first, second.part(middle < halves.stop)])
