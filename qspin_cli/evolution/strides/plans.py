"""Lays a walk's segments out as strides, where those converge and are cheaper.

No stride crosses the edge of a term or a knot of an envelope, or is longer than a few widths of a
pulse. One whose series do not converge is halved, and if that does not help its leg is walked.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.sampling import terms_of
from qspin_cli.engine.system import compile_system
from qspin_cli.evolution.strides.doubling import (
    SlowMaps,
    Stretches,
    Unknotted,
    members_of,
    plan_of_periods,
)
from qspin_cli.evolution.strides.legs import (
    FEWEST_LEVELS,
    PER_LEG,
    PER_MAP,
    PER_PERIOD,
    PERIODS_WALKED,
    Leg,
)
from qspin_cli.evolution.strides.noise import noises_of
from qspin_cli.evolution.strides.torus_maps import Level, Torus, TorusMaps, torus_levels
from qspin_cli.evolution.walk import Walk
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Integers,
    Parameter,
    Reals,
    highest,
)
from qspin_cli.model.envelopes import Bounds, Constant, Square
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave

# Below so many nodes, a segment or a run under two tones takes too little to be worth avoiding.
WORTH_AVOIDING, _WORTH_A_TORUS = 2_000_000, 7_000_000
# The sizes of Chebyshev series: in general, and where nothing but rounding changes.
_SIZE, _SIZE_IF_CONSTANT = 24, 4
_HARMONICS = (16, 32, 64, 128, 256, 512, 1024)
# A stride spans at most so many radians of all that is slow, which for a Gaussian are widths.
# An envelope has harmonics beyond its bandwidth, which therefore counts so many times.
_SLOW_RADIANS, _FOR_AN_ENVELOPE = 6.0, 1.25
# A period has more cycles where its own rounding, of about this size, would add up to much of the
# goal. But it has at most so many nodes.
_ROUNDING_OF_A_PERIOD, _MOST_NODES = 64 * ROUNDOFF, 768
# It grows by this share for each cycle since t = 0, from the reduction of late angles.
_LATE_ROUNDING = 7e-8
# At late times, so many numbers of cycles are tried for a period that rounds little.
_MORE_CYCLES = 256
# The goal, where the tolerance is below what any long run can reach.
_HARMLESS = 1e-9
# What a mode of a noise adds to the work of a node. Of more than so many, an FFT takes care.
_PER_MODE, _MOST_MODES = 0.03, 400
# For the sake of memory, and of an error estimate that still means something.
_MOST_STRIDES, _MOST_PERIODS = 4096, 2.0**44


def ends_of(walk: Walk, first: int, last: int) -> tuple[Parameter, Parameter]:
    """Two knots of a walk's plan, as numbers unless its members differ."""
    knots = walk.plan.knots
    return (
        (knots[first], knots[last]) if knots.shape[1] > 1 else (knots.item(first), knots.item(last))
    )


def _is_cheaper(work: float, cost: float, outputs: float, walked: float) -> bool:
    """Whether strides take under half of the walk's work, with output times at a period's cost."""
    return work + outputs * (cost + PER_PERIOD + 10 * PER_MAP) < walked / 2


def is_worth_a_torus(walk: Walk) -> bool:
    """Whether it is long enough for strides under two tones, whose peak is dearer under loss."""
    return walk.work >= _WORTH_A_TORUS * (3 if walk.generator.columns == 4 else 1)


def torus_leg(walk: Walk, outputs: int, thrifty: bool) -> Leg | None:
    """The whole walk of a single generator as one stride under two tones, if that converges."""
    start, stop = walk.plan.knots[[0, -1], 0]
    torus = Torus.of(walk.generator) if not thrifty or is_worth_a_torus(walk) else None
    if not (torus and torus.other[0]):
        return None
    cycles = (stop - start) / torus.period[0]
    if not 2**FEWEST_LEVELS < cycles < _MOST_PERIODS:
        return None

    def from_the_start(wave: Wave) -> Wave:
        turn = float(np.squeeze(reduced_product(wave.frequency, np.array(start)))) if start else 0.0
        return replace(wave, phase=wave.phase + turn)

    torus = torus.with_cycles(_cycles_in_a_period(walk, torus.period, walk.work / cycles, 0.0))
    torus, period = (
        torus._replace(generator=walk.generator.with_waves(from_the_start)),
        torus.period,
    )
    count = int((stop - start) // period[0])
    first, last = np.array([[start], [stop]])
    stretch = Stretches(np.zeros(1, int), first, last, last, period, np.array([count.bit_length()]))
    cost = walk.work / count
    for harmonics in _HARMONICS:
        work = 8 * harmonics * (cost + PER_PERIOD + count.bit_length() * PER_MAP)
        if thrifty and not _is_cheaper(work, cost + 5 * harmonics, outputs, walk.work):
            break
        levels: list[Level] = []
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


def goal_of(tolerance: float) -> float:
    """The error past which a run is said to miss its tolerance."""
    return tolerance if tolerance > 1e-12 else _HARMLESS


def _cycles_in_a_period(walk: Walk, cycle: Reals, work: Parameter, latest: float) -> Reals:
    """For cycles of this length, which each take so much work and are walked up to some time."""
    cycles = np.max(walk.stop - walk.start) / cycle
    late = 1 + _LATE_ROUNDING * latest / cycle
    wanted = 8 * _ROUNDING_OF_A_PERIOD * late * cycles / goal_of(walk.tolerance)
    most = _MOST_NODES * np.minimum(late, 16) * walk.system.cost / work
    return np.asarray(np.floor(np.minimum(wanted, most)).clip(1))


class Layout(NamedTuple):
    """A segment of a walk as strides, before their series have been tested."""

    whole: Walk  # through the segment
    terms: list[int]  # the places of those that act in it
    generator: Generator  # for walks through single periods
    strides: Stretches
    rest: Stretches  # what lies between the strides, and is walked
    spans: Stretches  # the intervals that the strides fill
    slow: Reals  # (span,): the bandwidth of all that changes from one period to the next
    size: int  # of the series
    cost: float  # of one period
    walked: float  # the work of the whole walk

    def work(self, strides: int) -> float:
        """Of so many strides with a peak, and of the rest."""
        periods = 2 * float(((self.rest.stop - self.rest.start) / self.rest.period).sum())
        each = (self.size + PERIODS_WALKED - _SIZE) * (self.cost + 2 * PER_PERIOD)
        return periods * self.cost + strides * each


def layout_of(walk: Walk, first: int, last: int, least_work: float) -> Layout | None:
    """The segment between two knots of a walk's plan, if it has room for strides.

    This is plain arithmetic on the bounds of the terms, so it is the same on every kernel.
    """
    plan, members = walk.plan, walk.members
    nodes = work_of_a_node(walk) * plan.rule.size * plan.counts[first:last]
    walked = float(nodes.max(axis=1).sum()) * members
    if plan.counts[first:last].max() < 2**FEWEST_LEVELS / 8 or walked < least_work:
        return None
    terms, tolerance = (
        terms_of(plan, plan.segment_of[first]),
        plan.tolerance / (len(plan.offsets) - 1),
    )
    whole = Walk(only(walk.generator, terms), *ends_of(walk, first, last), tolerance)
    knots = np.broadcast_to(plan.knots[first : last + 1], (last - first + 1, members))
    interval, member = np.nonzero(knots[1:] > knots[:-1])
    density = np.broadcast_to(nodes, (last - first, members))[interval, member]
    left, right = knots[interval, member], knots[interval + 1, member]
    intervals = _Intervals(member, left, right, density / (right - left))
    return _planned(walk, whole, terms, intervals, walked)


def work_of_a_node(walk: Walk) -> float:
    """Against one without loss and noise."""
    modes = (min(noise.spectrum.modes, _MOST_MODES) for noise in noises_of(walk.generator))
    return walk.system.cost + sum(modes) * _PER_MODE


def slow_leg(walk: Walk, first: int, last: int, outputs: int, thrifty: bool) -> Leg | None:
    """The segment between two knots of a walk's plan in strides, if they converge and pay."""
    if not (layout := layout_of(walk, first, last, WORTH_AVOIDING * thrifty)):
        return None
    whole, _, generator, strides, rest, _, _, size, cost, walked = layout
    plan, members = walk.plan, walk.members
    span = np.max(walk.stop - walk.start)
    maps: SlowMaps | None = None
    count = 0
    failed = np.zeros(0, bool)
    while True:
        count += len(strides.start)
        work = PER_LEG + layout.work(count)
        if count > _MOST_STRIDES or (
            thrifty and not _is_cheaper(work, cost, outputs * members, walked)
        ):
            return None
        panels = maps.plan if maps else plan_of_periods(generator, strides)
        more = SlowMaps(generator, strides, panels, size)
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
        if own.levels[failed].min() == FEWEST_LEVELS:
            return None
        strides = _halved(own.part(failed))


def only(generator: Generator, places: list[int]) -> Generator:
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


def _waves_of(generator: Generator) -> list[Wave]:
    return [term for term in generator.terms if isinstance(term, Wave)]


def tables_and_formulas(walk: Walk) -> list[int]:
    """Their places among the terms. Under noise on the coupling, the engine samples others too."""
    if walk.generator.coupling_noise:
        return compile_system(replace(walk.generator, coupling_noise=None)).sampled
    return walk.system.sampled


def smoothed(walk: Walk) -> tuple[Generator, Parameter]:
    """A segment's generator for walks through single periods, and the bandwidth of what is slow.

    That is its envelopes and its noise. Tables and formulas add nothing, since their knots see that
    they are resolved.
    """
    slow: Parameter = 0.0
    on_coupling, sampled = walk.generator.coupling_noise, tables_and_formulas(walk)
    smooth = {}
    for index, wave in enumerate(walk.generator.terms):
        if not isinstance(wave, Wave):
            slow = np.maximum(slow, wave.spectrum.highest_frequency)
            continue
        bounds = wave.during(walk.start, walk.stop).envelope.bounds(walk.start, walk.stop)
        if index in sampled:
            limits = Bounds(
                highest(bounds.peak),
                highest(bounds.bandwidth),
                rounded_angle=highest(bounds.rounded_angle),
            )
            smooth[id(wave)] = replace(wave, envelope=Unknotted(wave.envelope, limits))
        else:
            slow = np.maximum(slow, _FOR_AN_ENVELOPE * bounds.bandwidth)
    generator = walk.generator.with_waves(lambda wave: smooth.get(id(wave), wave))
    slow = slow + (on_coupling.widened(Bounds(1.0)).bandwidth if on_coupling else 0.0)
    return replace(generator, mistiming=None), slow


class _Intervals(NamedTuple):
    """Times between which H is smooth, each of one member of a batch. All are (interval,)."""

    member: Integers
    left: Reals
    right: Reals
    density: Reals  # the walk's work for each unit of time

    def of_each(self, numbers: Sequence[Parameter]) -> Reals:
        """A row of zeros and then some numbers of the batch, shape (1 + number, interval)."""
        return np.array([members_of(x, self.member) + 0.0 * self.left for x in (0.0, *numbers)])

    def cut(self, parts: Reals) -> "_Intervals":
        """Each in so many equal parts."""
        own, part = numbered(parts)
        left, width = self.left[own], ((self.right - self.left) / parts)[own]
        right = np.where(part + 1 < parts[own], left + (part + 1) * width, self.right[own])
        return _Intervals(self.member[own], left + part * width, right, self.density[own])


def numbered(counts: Reals) -> tuple[Integers, Integers]:
    """For so many parts of each item: the item of each part, and its number in that."""
    own = np.arange(len(counts)).repeat(counts.astype(int))
    return own, np.arange(len(own)) - own.searchsorted(own)


def _fast_cycle(
    generator: Generator, slow: Parameter, intervals: _Intervals
) -> tuple[Reals, Reals, Reals]:
    """The cycle with the least work, the longest stride that it allows, and the carriers' slip.

    It has up to 8 cycles of the fastest carrier, or if all is slow one of the splitting. The slip,
    a frequency, is how far any carrier is from a multiple of it. That counts as slow.
    """
    waves, (_, left, right, density) = _waves_of(generator), intervals
    frequency, chirp, center = (
        intervals.of_each([getattr(wave, name) for wave in waves])
        for name in ("frequency", "chirp", "center")
    )
    carriers = np.abs(frequency + chirp * ((left + right) / 2 - center))
    _, splitting, slow = np.abs(intervals.of_each([generator.S0 - generator.S1, slow]))
    fractions = carriers.max(axis=0) / np.arange(1.0, 9.0)[:, None]
    bases = np.vstack([fractions, np.maximum(splitting, density / 16)])
    bases = np.where(bases > 0, bases, bases[-1])
    slips = np.abs(carriers[:, None] - np.round(carriers[:, None] / bases) * bases).max(axis=0)
    cycles, longest = math.tau / bases, _SLOW_RADIANS / (slips + slow + 1e-300)
    longest = np.minimum(longest, right - left)
    work = (density * cycles + PER_PERIOD) / longest
    work[-1] *= 2  # under a carrier, its own period leaves the least to change
    work[longest < 2**FEWEST_LEVELS * cycles] = np.inf
    best = work.argmin(axis=0), np.arange(len(left))
    return cycles[best], longest[best], slips[best]


def _on_the_grid(cycle: Reals, cycles: Reals, grain: Reals, longest: Reals) -> Reals:
    """A multiple of the grain that holds so many cycles, or more if a carrier then slips less.

    It has the least work, for strides that are shortened from the `longest` by that slip.
    """
    slips_far = (grain * longest > cycles * cycle**2).any()
    exact = cycle * (cycles + np.arange(_MORE_CYCLES if slips_far else 1)[:, None])
    periods = np.maximum(np.round(exact / grain), 1) * grain
    work = periods + np.abs(periods - exact) * math.tau / cycle * longest / _SLOW_RADIANS
    return np.asarray(periods[work.argmin(axis=0), np.arange(len(cycle))])


def _planned(
    walk: Walk, whole: Walk, terms: list[int], intervals: _Intervals, walked: float
) -> Layout | None:
    """The strides in the intervals of a segment."""
    generator, slow = smoothed(whole)
    waves = _waves_of(generator)
    chirp = np.abs(intervals.of_each([wave.chirp for wave in waves])).max(axis=0)
    parts = np.ceil((intervals.right - intervals.left) * np.sqrt(chirp) / _SLOW_RADIANS).clip(1)
    if parts.sum() > _MOST_STRIDES:
        return None
    member, left, right, density = intervals = intervals.cut(parts)  # a chirp needs new periods
    cycle, longest, slip = _fast_cycle(generator, slow, intervals)
    room = np.floor(longest / cycle / 2 ** (FEWEST_LEVELS + 3)).clip(1)  # for halving the strides
    latest = np.abs(walk.plan.knots).max()
    cycles = np.minimum(_cycles_in_a_period(walk, cycle, density * cycle, latest), room)

    # On this grid of times, sums are exact. What a period loses by that is one more slip.
    grain = 2 * np.spacing(np.maximum(np.abs(left), np.abs(right)))
    period, start = _on_the_grid(cycle, cycles, grain, longest), np.ceil(left / grain) * grain
    slipped = (slip + 8 * math.tau / cycle * grain / period) * (right - left)
    flat = all(isinstance(wave.envelope, (Constant, Square)) for wave in waves)
    constant = flat and not (chirp.any() or highest(slow)) and slipped.max() < 5e-6

    count = (right - start) // period
    levels = np.floor(np.log2(np.minimum(count, longest / period).clip(1))).astype(int)
    long = levels >= FEWEST_LEVELS
    each = np.ceil(count / 2.0**levels) * long
    if not long.any() or each.sum() > _MOST_STRIDES or count.max() > _MOST_PERIODS:
        return None
    until, smooth_until = np.where(long, start, right), np.where(long, np.inf, left)
    rest = Stretches(member, left, until, smooth_until, period, 0 * levels)

    # The first stride of an interval is cut short, so that the last one ends with it.
    own, number = numbered(each)
    to_come = each[own] - number
    begins, ends = (
        start[own] + np.maximum(count[own] - k * 2.0 ** levels[own], 0) * period[own]
        for k in (to_come, to_come - 1)
    )
    ends = np.where(to_come > 1, ends, right[own])
    strides = Stretches(member[own], begins, ends, right[own], period[own], levels[own])
    spans = Stretches(member, start, right, right, period, 0 * levels + 62).part(long)
    size, cost = _SIZE_IF_CONSTANT if constant else _SIZE, float((density * period)[long].max())
    rest, slow = rest.part(until > left), _SLOW_RADIANS / longest[long]
    return Layout(whole, terms, generator, strides, rest, spans, slow, size, cost, walked)


def _halved(strides: Stretches) -> Stretches:
    """Each stride as two, or as one if it is cut short before its middle."""
    halves = strides._replace(levels=strides.levels - 1)
    middle = halves.start + halves.period * 2.0**halves.levels
    first, second = (
        halves._replace(stop=np.minimum(middle, halves.stop)),
        halves._replace(start=middle),
    )
    return Stretches.joined([first, second.part(middle < halves.stop)])
