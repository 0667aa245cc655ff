"""Chooses the panels and their number of nodes, from the system alone.

A function that stays below M on the Bernstein ellipse ρ of a panel has Legendre coefficients of
about M·ρ^(−k). By Grönwall's inequality, U grows by at most exp(∫|H(t + is)|ds) at a distance y
from the real axis, and each term says how its own size grows there. The best y gives the widest
panel that n nodes resolve. That is a forecast: the kernel checks the coefficients that turn up.

Panels are planned so that their *inside* meets the tolerance. On Gauss nodes their ends are then
right to twice as many digits, and next to nothing is handed on from one panel to the next.
"""

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.engine.system import COUPLING, ELSEWHERE, GENERAL, LEVEL, System, phase_size
from qspin_cli.maths import gauss
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Integers,
    Parameter,
    Reals,
    ceil,
    exp,
    highest,
    larger,
    log,
    modulus,
    smaller,
)
from qspin_cli.model.envelopes import NO_KNOTS
from qspin_cli.model.generator import Segment
from qspin_cli.model.noise import NoiseRealizations
from qspin_cli.model.wave import IdealPulse, StepWave, Wave

# The node counts, and the compiled kernel's time for a panel of each, as measured on AVX2.
_COSTS = {24: 5.0, 16: 3.0, 8: 1.5}
_DEGREE = max(_COSTS) - 2  # of the first coefficient that the kernel looks at

# Bernstein's bound may be this many times the error that is allowed inside a panel. It was set so
# that about one in a hundred of the tests' random cases has a panel to split.
_BOUND_SLACK = 100.0

# With a coarser resolution than this, a maximum could hide between the nodes.
_COARSEST = 1e-6

# With a looser tolerance than this, the estimate's first-order reasoning would fail.
_LOOSEST = 1e-4

# The terms of the series add up to exp(∫|h|) in size before they cancel, and loss makes the two
# pairs differ by exp(rate·width). These limits on the exponents keep both within a digit.
_MOST_ACTION = 2.0
_MOST_LOSS = 2.5

# Eight nodes follow exp(−rate·t) to 1e-13 over this exponent.
_MOST_IDLE_LOSS = 0.6

# A panel spans about so many radians of the fastest motion.
_RADIANS_PER_PANEL = 6

# The search for the best y shrinks it by this factor, so often at most, while that gains 2 %.
_SHRINKING, _MOST_TRIALS, _WORTHWHILE = 0.75, 12, 1.02

_TINY = 1e-290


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
    timing_error: Parameter  # because the edges of steps and a formula's jumps are doubles

    @property
    def panels(self) -> int:
        return int(self.firsts[-1])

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


class _Integrand(NamedTuple):
    """Bounds on what the nodes of a segment must resolve. A frame takes out the rest."""

    peak: Parameter  # of the whole
    constant: Parameter
    terms: dict[int, Parameter]
    in_lab: bool  # whether that is all of ρ's motion in the lab frame


class _PanelDensity(NamedTuple):
    """What a segment asks of its panels."""

    distance: Parameter  # y, for the most nodes
    growth: Parameter  # log M there
    digits: Parameter  # −log of the resolution
    least: Parameter  # panels for each unit of time, however many nodes they have

    def of(self, size: int) -> Parameter:
        """Panels for each unit of time. log M is convex in y, so fewer nodes can scale y down."""
        rho = exp(self.growth / _DEGREE + self.digits / (size - 2))
        return larger((rho - 1 / rho) / self.distance * (_DEGREE / 4 / (size - 2)), self.least)


def plan(
    system: System,
    start: Parameter,
    stop: Parameter,
    tolerance: float,
    cuts: Reals = NO_KNOTS,
    inside: float = 0.0,
    coherences: bool = False,
) -> Plan:
    """The panels from start to stop.

    Each of the ascending `cuts` is the end of one. `inside` is a looser tolerance for all times but
    the ends of panels. With `coherences`, the panels resolve all of ρ in the lab frame, even where
    nothing couples.
    """
    if system.sampled:
        system = system._replace(generator=system.generator.during(start, stop))
    generator, constant_loss = system.generator, system.losses.constant.rate
    segments = list(generator.segments(start, stop))
    if generator.losses:
        segments = [_weighted(system, segment) for segment in segments]
    integrands = [_integrand(system, segment, coherences) for segment in segments]
    peaks = [integrand.peak for integrand in integrands]
    action = sum(peak * segment.length for peak, segment in zip(peaks, segments, strict=True))
    most_action = highest(action)
    # Past the floor that rounding sets, narrower panels would gain nothing.
    floor = ROUNDOFF * highest(modulus(system.splitting) * (stop - start) + 4 * action + 1)
    tolerance = min(max(tolerance, floor), _LOOSEST)
    # Under a weak drive the error is relative to it, which keeps the digits of a small P.
    allowed = max(tolerance, inside) / 2 * smaller(action, 1.0)
    # Each panel hands on about the square of its resolution, and those must add up to little.
    coarsest = min(_COARSEST, math.sqrt(tolerance / (40 * most_action + _TINY)))

    rounded: Parameter = 0.0
    rate: Parameter = 0.0
    idle = system.losses.idle_rate / _MOST_IDLE_LOSS
    densities, resolution, sizes = list[_PanelDensity | None](), 0.0, list(_COSTS)
    angles = phase_size(system, max(highest(modulus(start)), highest(modulus(stop))))
    for peak, integrand, segment in zip(peaks, integrands, segments, strict=True):
        pace = modulus(system.splitting) + constant_loss + _TINY
        for bounds in segment.acting.values():
            pace = pace + bounds.peak + bounds.bandwidth
            rounded = larger(rounded, bounds.rounded_angle)
        instant = generator.mistiming and any(
            isinstance(generator.terms[index], IdealPulse) for index in segment.acting
        )
        if instant:
            sizes = sizes[:1]  # such a pulse is too short to be cut into many panels
        rate = larger(rate, generator.rate(segment) + constant_loss if instant else pace)
        if not highest(peak):
            densities.append(_PanelDensity(1.0, 0.0, 0.0, idle) if highest(idle) else None)
            continue
        on_panel = peak * smaller(_RADIANS_PER_PANEL / pace, segment.length) + _TINY
        wanted = smaller(_BOUND_SLACK * allowed / on_panel, coarsest)
        # The values on the nodes are only as good as their angles.
        wanted = larger(wanted, ROUNDOFF * (24 + 4 * (angles + rounded)))
        resolution = max(resolution, highest(wanted))
        densities.append(
            _panel_density(system, segment, integrand, pace, -log(smaller(wanted, _COARSEST)))
        )

    knots = [_knots(system, segment, cuts) for segment in segments]
    size, counts = _cheapest(densities, segments, knots, sizes, system.mode == GENERAL)
    all_knots, all_counts, segment_of = _joined(segments, knots, counts)
    if (system.sampled or system.noises) and all_knots.shape[1] == 1:
        all_counts = all_counts.max(axis=1, keepdims=True)  # then their values can be shared
    firsts = np.zeros(len(all_knots))
    (all_counts.max(axis=1) if all_counts.shape[1] > 1 else all_counts[:, 0]).cumsum(out=firsts[1:])
    return Plan(
        rule=gauss.rule(size),
        knots=all_knots,
        counts=all_counts,
        firsts=firsts,
        segment_of=segment_of,
        offsets=np.array([0, *accumulate(len(segment.acting) for segment in segments)], np.int64),
        acting=np.array([index for segment in segments for index in segment.acting], np.int64),
        tolerance=tolerance,
        series_limit=max(tolerance / (4 * max(most_action, 1.0)), ROUNDOFF / 4),
        tail_limit=highest(allowed) + _TINY,
        tail_floor=ROUNDOFF * (2 + highest(angles + rounded) / 2),
        resolution=resolution,
        rounded_angle=rounded,
        rate=rate,
        coherences=coherences,
        timing_error=_timing_error(system, segments),
    )


def _weighted(system: System, segment: Segment) -> Segment:
    """Each rate's peak is times the strength of its dissipator. Constant rates are left out."""
    strengths, first_rate = (
        system.losses.strengths,
        len(system.roles) - len(system.generator.losses),
    )
    acting = {index: bounds for index, bounds in segment.acting.items() if index < first_rate}
    for index, bounds in segment.acting.items():
        if index in strengths:
            acting[index] = bounds._replace(peak=bounds.peak * strengths[index].rate)
    return segment._replace(acting=acting)


def _integrand(system: System, segment: Segment, coherences: bool) -> _Integrand:
    constant: Parameter = system.losses.constant.rate if coherences or system.mode == GENERAL else 0
    if coherences:
        constant = constant + modulus(system.splitting)
    terms = {k: b.peak for k, b in segment.acting.items() if coherences or system.roles[k] >= LEVEL}
    return _Integrand(sum(terms.values(), constant), constant, terms, coherences)


def _timing_error(system: System, segments: list[Segment]) -> Parameter:
    mistiming, terms = system.generator.mistiming, system.generator.terms
    error: Parameter = 0.0
    for index in system.sampled:
        unit = system.losses.strengths.get(index)
        error = error + cast(Wave, terms[index]).timing_error * (unit.rate if unit else 1.0)
    if mistiming is None:
        return error
    drives: Parameter = 0.0
    for segment in segments:
        others = (b.peak for k, b in segment.acting.items() if not isinstance(terms[k], StepWave))
        drives = larger(drives, sum(others))
    rate = modulus(system.splitting) + system.losses.constant.rate
    return error + mistiming.own + mistiming.per_rate * rate + mistiming.per_drive * drives


def _panel_density(
    system: System, segment: Segment, resolved: _Integrand, pace: Parameter, digits: Parameter
) -> _PanelDensity:
    """How narrow a segment's panels must be, from the distance y that allows the widest.

    It walks towards the real axis from the farthest y that could be best, while that helps.
    """
    roles, terms, peak = system.roles, system.generator.terms, resolved.peak
    # ρ is made of two amplitudes, so the coupling moves it twice as fast.
    twice = 2.0 if resolved.in_lab else system.columns / 2
    strength: Parameter = 0.0
    loss, mixing = system.losses.constant
    for index, unit in system.losses.strengths.items():
        if index in segment.acting:
            loss = loss + segment.acting[index].peak
            mixing = mixing + segment.acting[index].peak * unit.mixing / (unit.rate + _TINY)
    splitting = modulus(system.splitting)
    on_nodes = resolved.in_lab or system.mode == GENERAL or bool(system.losses.strengths)
    if on_nodes and not (
        resolved.in_lab or highest(mixing) or COUPLING in (roles[k] for k in segment.acting)
    ):
        # Nothing links the two pairs, so the frame's rotation never shows.
        splitting = 0.0
        pace = sum((b.peak + b.bandwidth for b in segment.acting.values()), loss + _TINY)
    y = _DEGREE / pace
    drives = []
    for index, bounds in segment.acting.items():
        if roles[index] == ELSEWHERE and not isinstance(terms[index], NoiseRealizations):
            continue
        size = bounds.peak * twice if roles[index] == COUPLING else bounds.peak
        strength = strength + size if roles[index] == COUPLING else strength
        drives.append((size, bounds.growth, resolved.terms.get(index, 0.0) / (peak + _TINY)))
        y = smaller(y, bounds.reach)
        if highest(bounds.bandwidth):
            speed = bounds.bandwidth + _TINY
            y = smaller(y, log(3 + _DEGREE * speed / (size + 1e-12 * speed)) / speed)

    constant = splitting + system.losses.constant.rate
    least_integrand = 1e-3 + resolved.constant / (peak + _TINY)
    best: Parameter = 0.0
    for step in range(_MOST_TRIALS):
        exponent, integrand = constant, least_integrand
        for size, growth, share in drives:
            factor = growth(y)
            # The mean of the size along the imaginary axis, if it grows exponentially.
            exponent = exponent + size * (factor - (1 - 1e-9)) / (log(factor) + 1e-9)
            integrand = integrand + share * factor
        growth_here = exponent * y + log(integrand)
        if system.columns == 4:
            # A coherence also turns twice as fast as the frame, weakened by the coupling's share.
            turning = exponent - loss if system.mode == GENERAL else exponent
            share_of_pace = smaller(strength / pace + mixing / (peak + _TINY), 1.0) + _TINY
            growth_here = growth_here + larger(turning * y + log(share_of_pace), 0.0)
        rho = exp((growth_here + digits) / _DEGREE)
        width = y / (rho - 1 / rho + _TINY)
        if step == 0:
            found = y, growth_here
        elif isinstance(better := width > _WORTHWHILE * best, np.ndarray) and better.any():
            found = np.where(better, y, found[0]), np.where(better, growth_here, found[1])
        elif better is True:
            found = y, growth_here
        elif highest(rho) < 1e4:
            break
        best, y = larger(best, width), _SHRINKING * y
    # The series runs from the middle of a panel.
    least = larger(strength / (2 * _MOST_ACTION), system.losses.idle_rate / _MOST_IDLE_LOSS)
    if on_nodes:
        least = larger(least, loss / _MOST_LOSS)
    elif highest(strength):
        least = larger(least, loss / _MOST_LOSS * strength / (strength + _TINY))
    # A member in which nothing acts may have panels of any width.
    distance = smaller(found[0], 1e200) / ((peak > 0) + 1e-100)
    return _PanelDensity(distance, found[1], digits, least)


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
    densities: list[_PanelDensity | None],
    segments: list[Segment],
    knots: list[Reals | None],
    sizes: list[int],
    damped: bool,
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
            larger(ceil(length * density.of(size) if density else 0.0 * length), 1.0)
            for density, length in zip(densities, lengths, strict=True)
        ]
        panels = sum(count if isinstance(count, float) else count.sum() for count in counts)
        if panels * cost >= best[0]:
            break
        best = panels * cost, size, counts
        # Fewer nodes only pay where knots, or the loss in the series, keep the panels narrow.
        if not damped and panels > 3 * sum(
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
