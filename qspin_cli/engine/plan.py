"""Chooses the panels and their number of nodes, from the system alone.

Time is cut into segments wherever a term comes or goes, and those into intervals at every jump or
kink. `forecast` says how many equal panels each interval needs.

Panels are planned so that their *inside* meets the tolerance. On Gauss nodes their ends are then
right to twice as many digits, and next to nothing is handed on from one panel to the next.
"""

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.engine.forecast import TINY, Density, Motion, density, idle_density, motion_in
from qspin_cli.engine.system import GENERAL, System, phase_size
from qspin_cli.maths import gauss
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Integers,
    Parameter,
    Reals,
    ceil,
    highest,
    larger,
    largest,
    log,
    modulus,
    smaller,
)
from qspin_cli.model.envelopes import NO_KNOTS
from qspin_cli.model.generator import Segment
from qspin_cli.model.wave import IdealPulse, StepWave, Wave

# The node counts, and the compiled kernel's time for a panel of each, as measured on AVX2.
_COSTS = {24: 5.0, 16: 3.0, 8: 1.5}

# Bernstein's bound may be this many times the error that is allowed inside a panel. It was set so
# that about one in a hundred of the tests' random cases has a panel to split.
_BOUND_SLACK = 100.0

# With a coarser resolution than this, a maximum could hide between the nodes.
_COARSEST = 1e-6

# With a looser tolerance than this, the estimate's first-order reasoning would fail.
_LOOSEST = 1e-4

# A panel spans about so many radians of the fastest motion.
_RADIANS_PER_PANEL = 6

# Up to this ∫|H|, a little more than a π pulse has, U turns within one panel at any tolerance.
_HALF_TURN = 1.6


class Panels(NamedTuple):
    """Some panels that follow each other. In a batch, those of zero width pad a member's list."""

    edges: Reals  # (panel + 1, member or 1)
    segment: Integers  # (panel,)

    def part(self, first: int, last: int) -> "Panels":
        return Panels(self.edges[first : last + 1], self.segment[first:last])


class Plan(NamedTuple):
    """The panels of a run. Between each two knots, they have equal widths."""

    rule: gauss.Rule
    knots: Reals  # (interval + 1, member or 1)
    counts: Reals  # (interval, member or 1): of panels
    firsts: Reals  # (interval + 1,): the number of each interval's first panel
    segment_of: Integers  # (interval,)
    offsets: Integers  # (segment + 1,): where each segment's terms start in `acting`
    acting: Integers

    tolerance: float
    series_limit: float  # on what the series leaves out, for each unit of ∫|H12|
    tail_limit: float  # on the error inside a panel ...
    tail_floor: float  # ... plus this for each unit of its ∫|H12|, which is rounding
    resolution: float  # the coarsest that was aimed for, relative to the drive
    rounded_angle: Parameter  # the largest in any term
    rate: Parameter  # of the fastest motion, ideal pulses apart
    coherences: bool  # whether the panels also resolve ρ01 in the lab frame
    flows: bool  # and whether the flows of energy
    only_turns: bool  # whether nothing depends on the frame's angle but ideal pulses
    timing_error: Parameter  # because the edges of steps and a formula's jumps are doubles

    @property
    def panels(self) -> int:
        return int(self.firsts.item(-1))

    @property
    def nodes(self) -> int:
        """For the member that has the most. The work is in proportion."""
        return self.panels * self.rule.size

    def edges(self) -> Reals:
        """Of all panels, shape (panel + 1, member or 1)."""
        return next(self.blocks(self.panels)).edges

    def blocks(self, most: int) -> Iterator[Panels]:
        """All panels, at most `most` at a time."""
        total, knots = self.panels, self.knots
        count = -(-total // most)
        for block in range(count):
            index = np.arange(block * total // count, (block + 1) * total // count + 1, dtype=float)
            interval = self.firsts[1:-1].searchsorted(index, "right")
            if knots.shape[1] == self.counts.shape[1] == 1:
                edges = np.interp(index, self.firsts, knots[:, 0])[:, None]
            else:
                share = (index - self.firsts[interval])[:, None] / self.counts[interval]
                left, right = knots[interval], knots[interval + 1]
                edges = np.where(share < 1, left + (right - left) * share, right)
            yield Panels(edges, self.segment_of[interval[:-1]])


def plan(
    system: System,
    start: Parameter,
    stop: Parameter,
    tolerance: float,
    cuts: Reals = NO_KNOTS,
    inside: float = 0.0,
    coherences: bool = False,
    flows: bool = False,
) -> Plan:
    """The panels from start to stop.

    Each of the ascending `cuts` is the end of one. `inside` is a looser tolerance for all times but
    the ends of panels. With `coherences`, the panels resolve all of ρ in the lab frame, even where
    nothing couples. With `flows`, they resolve the products of ρ with the terms of H.
    """
    system = system.during(start, stop)
    generator = system.generator
    segments = list(generator.segments(start, stop))
    motions = [motion_in(system, segment, coherences, flows) for segment in segments]

    action = sum(motion.peak * motion.segment.length for motion in motions)
    most_action = highest(action)
    # Past the floor that rounding sets, narrower panels would gain nothing.
    floor = ROUNDOFF * highest(modulus(system.splitting) * (stop - start) + 4 * action + 1)
    tolerance = min(max(tolerance, floor), _LOOSEST)
    # Under a weak drive the error is relative to it, which keeps the digits of a small P.
    allowed = max(tolerance, inside) / 2 * smaller(action, 1.0)
    # Each panel hands on about the square of its resolution, and those must add up to little.
    coarsest = min(_COARSEST, math.sqrt(tolerance / (40 * most_action + TINY)))

    rounded: Parameter = 0.0
    rate: Parameter = 0.0
    densities: list[Density | None] = []
    resolution, sizes = 0.0, list(_COSTS)
    idle, turns_in_one = idle_density(system), system.columns == 2 and not (coherences or flows)
    angles = phase_size(system, max(largest(start), largest(stop)))
    for motion in motions:
        segment, peak, pace = motion.segment, motion.peak, motion.pace
        for bounds in segment.acting.values():
            rounded = larger(rounded, bounds.rounded_angle)
        if at_once := generator.mistiming and _in_ideal_pulse(system, segment):
            sizes = sizes[:1]  # such a pulse is too short to be cut into many panels
            rate = larger(rate, generator.rate(segment) + system.losses.constant.rate)
        else:
            rate = larger(rate, pace)
        if not highest(peak):
            densities.append(idle)
            continue
        on_panel = peak * smaller(_RADIANS_PER_PANEL / pace, segment.length) + TINY
        wanted = smaller(_BOUND_SLACK * allowed / on_panel, coarsest)
        # The values on the nodes are only as good as their angles.
        wanted = larger(wanted, ROUNDOFF * (24 + 4 * (angles + rounded)))
        resolution = max(resolution, highest(wanted))
        if at_once and turns_in_one and highest(pace * segment.length) < _HALF_TURN:
            densities.append(None)
        else:
            densities.append(density(system, motion, -log(smaller(wanted, _COARSEST))))

    knots = [_knots(system, segment, cuts) for segment in segments]
    size, counts = _cheapest(densities, segments, knots, sizes, system.mode == GENERAL)
    all_knots, all_counts, segment_of = _joined(segments, knots, counts)
    if (system.sampled or system.noises) and all_knots.shape[1] == 1:
        all_counts = all_counts.max(axis=1, keepdims=True)  # then their values can be shared
    firsts = np.zeros(len(all_knots))
    most = all_counts.max(axis=1) if all_counts.shape[1] > 1 else all_counts[:, 0]
    firsts[1:] = np.add.accumulate(most) if len(most) > 1 else most
    # Where the loss is summed, the bound on the series is looser, and its orders cost more.
    least_series = ROUNDOFF * (2.0 if system.mode == GENERAL else 0.25)
    return Plan(
        rule=gauss.rule(size),
        knots=all_knots,
        counts=all_counts,
        firsts=firsts,
        segment_of=segment_of,
        offsets=np.array([0, *accumulate(len(segment.acting) for segment in segments)], np.int64),
        acting=np.array([index for segment in segments for index in segment.acting], np.int64),
        tolerance=tolerance,
        series_limit=max(tolerance / (4 * max(most_action, 1.0)), least_series),
        tail_limit=highest(allowed) + TINY,
        tail_floor=ROUNDOFF * (2 + highest(angles + rounded) / 2),
        resolution=resolution,
        rounded_angle=rounded,
        rate=rate,
        coherences=coherences,
        flows=flows,
        only_turns=bool(generator.mistiming) and not (coherences or _needs_the_angle(system)),
        timing_error=_timing_error(system, motions),
    )


def _in_ideal_pulse(system: System, segment: Segment) -> bool:
    return any(isinstance(system.generator.terms[index], IdealPulse) for index in segment.acting)


def _needs_the_angle(system: System) -> bool:
    """Whether anything but an ideal pulse links the populations to the coherence."""
    coupling = system.generator.coupling
    return system.mode == GENERAL or not all(isinstance(wave, IdealPulse) for wave in coupling)


def _timing_error(system: System, motions: list[Motion]) -> Parameter:
    """The error because the edges of steps, and the jumps of formulas, are doubles."""
    mistiming, terms = system.generator.mistiming, system.generator.terms
    error: Parameter = 0.0
    for index in system.sampled:
        unit = system.losses.strengths.get(index)
        error = error + cast(Wave, terms[index]).timing_error * (unit.rate if unit else 1.0)
    if mistiming is None:
        return error
    drives: Parameter = 0.0
    for motion in motions:
        acting = motion.segment.acting.items()
        drives = larger(
            drives, sum(b.peak for k, b in acting if not isinstance(terms[k], StepWave))
        )
    rate = modulus(system.splitting) + system.losses.constant.rate
    return error + mistiming.own + mistiming.per_rate * rate + mistiming.per_drive * drives


def _knots(system: System, segment: Segment, cuts: Reals) -> Reals | None:
    """The segment's ends with the jumps, kinks and cuts between them, or None if there are none."""
    if not (system.sampled or len(cuts)):
        return None
    terms, (start, stop, acting) = system.generator.terms, segment
    low, high = np.min(start), np.max(stop)
    inner = []
    for knots in (cuts, *(terms[index].knots for index in acting)):
        knots = knots if knots.ndim == 2 else knots[:, None]
        if knots.shape[1] == 1:
            knots = knots[knots[:, 0].searchsorted(low, "right") : knots[:, 0].searchsorted(high)]
        else:
            knots = knots[((knots > start) & (knots < stop)).any(axis=1)]
        if len(knots):
            inner.append(np.clip(knots, start, stop))
    if not inner:
        return None
    parts = [np.reshape(start, (1, -1)), *inner, np.reshape(stop, (1, -1))]
    width = max(part.shape[1] for part in parts)
    merged = np.concatenate([np.broadcast_to(part, (len(part), width)) for part in parts])
    if len(inner) == 1:
        return merged
    return np.unique(merged)[:, None] if width == 1 else np.sort(merged, axis=0)


def _cheapest(
    densities: list[Density | None],
    segments: list[Segment],
    knots: list[Reals | None],
    sizes: list[int],
    sums_loss: bool,
) -> tuple[int, list[Parameter]]:
    """The number of nodes, and the panels between each segment's knots."""
    lengths = [
        segment.length if inner is None else np.diff(inner, axis=0)
        for segment, inner in zip(segments, knots, strict=True)
    ]
    best: tuple[float, int, list[Parameter]] = (math.inf, 0, [])
    for size in sizes:
        cost = _COSTS[size]
        counts = [
            larger(ceil(length * asked.of(size) if asked else 0.0 * length), 1.0)
            for asked, length in zip(densities, lengths, strict=True)
        ]
        panels = sum(count if isinstance(count, float) else count.sum() for count in counts)
        if panels * cost >= best[0]:
            break
        best = panels * cost, size, counts
        # Fewer nodes only pay where knots, or the loss in the series, keep the panels narrow.
        if not sums_loss and panels > 3 * sum(
            1 if isinstance(count, float) else count.size for count in counts
        ):
            break
    return best[1:]


def _joined(
    segments: list[Segment], knots: list[Reals | None], counts: list[Parameter]
) -> tuple[Reals, Reals, Integers]:
    """The knots, the counts and the segment of each interval, over the whole run."""
    ends = [segments[0].start, *(segment.stop for segment in segments)]
    if not any(isinstance(item, np.ndarray) for item in (*ends, *counts)):
        return np.array(ends, float)[:, None], np.array(counts)[:, None], np.arange(len(counts))

    def stacked(parts: list[Parameter]) -> Reals:
        rows = [np.atleast_2d(part) for part in parts]
        width = max(row.shape[1] for row in rows)
        return np.concatenate(
            [np.broadcast_to(row, (len(row), width)) for row in rows], dtype=float
        )

    later = [
        end if inner is None else inner[1:] for end, inner in zip(ends[1:], knots, strict=True)
    ]
    intervals = [1 if inner is None else len(inner) - 1 for inner in knots]
    return stacked([ends[0], *later]), stacked(counts), np.arange(len(counts)).repeat(intervals)
