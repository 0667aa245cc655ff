"""Where the dissipators of instantaneous baths are sharp, and how large they are.

They are smooth functions of H(t), except where the gap nearly closes, so that the axis of H swings
round, and where the gap meets a peak or a kink of a density. Time is cut into pieces that resolve H
itself. A piece is then halved until

- the gaps on neighbouring nodes are alike, so that no crossing hides between them,
- the gap stays within two of the pieces on which the density is provably smooth, and
- the Chebyshev series of the axis and of the rates have converged.

The ends of the pieces are knots of the plan. They close in on each sharp feature geometrically.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Flags,
    Numbers,
    Parameter,
    Reals,
    count_members,
    greatest,
    highest,
    joined,
    located,
    modulus,
    rows_of,
    smaller,
)
from qspin_cli.model.baths import Bath, Density, DressedRates
from qspin_cli.model.envelopes import NO_KNOTS, Bounds, Envelope, Span, Support
from qspin_cli.model.formula import MOST_KNOTS, bounds_of_pieces
from qspin_cli.model.generator import Generator, Segment
from qspin_cli.model.periodicity import periods
from qspin_cli.model.wave import Wave

# The constants here are empirical.

# A first piece spans so many radians of the fastest term, and every piece has so many nodes.
_RADIANS, NODES = 4.0, 24

# A series has converged if its last terms are below this share of its size.
_TAIL = 1e-9

# The most by which the gaps on neighbouring nodes may differ.
_GAP_RATIO = 2.0

# The rounding of the gap is taken as this share of the size of H's terms.
_NOISE = 64 * ROUNDOFF

# Between the nodes, a rate may be so much higher than on them.
_OVERSHOOT = 1.1

# A stretch is planned apart if its rate exceeds the mean by a power of this.
_STEP_UP = 16.0

# A density is surveyed from this share of the largest gap, as it may be singular at 0.
LOWEST = 1e-9

# Nodes times members at a time. Their arrays then stay in the processor's cache.
_VALUES_AT_ONCE = 2**15


class Pieces(NamedTuple):
    """Intervals of time, shape (piece, member or 1). One without width pads a member's list."""

    middles: Reals
    halves: Reals

    def nodes(self) -> Instants:
        """Shape (node, piece, member or 1). The outer ones are just clear of a jump at an end."""
        inside = np.maximum(self.halves - 32 * np.spacing(abs(self.middles) + self.halves), 0.0)
        x = 2 * chebyshev.rule(NODES).nodes - 1
        return Instants(self.middles[None], x[:, None, None] * inside)

    def chosen(self, flags: Flags) -> "Pieces":
        """The flagged ones, moved to the front of each member's list."""
        order = np.argsort(~flags, axis=0, kind="stable")[: flags.sum(axis=0).max()]
        middles, halves = np.broadcast_arrays(self.middles, self.halves * flags)
        return Pieces(*(np.take_along_axis(x, order, axis=0) for x in (middles, halves)))

    def halved(self) -> "Pieces":
        halves = self.halves / 2
        middles = np.stack([self.middles - halves, self.middles + halves], axis=1)
        return Pieces(middles.reshape(-1, middles.shape[2]), halves.repeat(2, axis=0))


class Resolved(NamedTuple):
    """Some pieces that need no more halving, and the rates of each bath on their nodes."""

    pieces: Pieces
    rates: list[DressedRates]
    halvings: int


def seen_by_baths(generator: Generator) -> Generator:
    """The noiseless H and the instantaneous baths, and nothing else."""
    H, baths = generator.noiseless, tuple(generator.instantaneous_baths)
    return Generator(H.S0, H.S1, tuple(H.level), tuple(H.coupling), baths=baths)


def largest_gap(generator: Generator, segments: list[Segment]) -> Parameter:
    """A bound on the gap in these segments of a generator from `seen_by_baths`."""
    level, drives = len(generator.level), len(generator.level) + len(generator.coupling)
    sums = (
        sum(b.peak * (1 + (k >= level)) for k, b in segment.acting.items() if k < drives)
        for segment in segments
    )
    return modulus(generator.S1 - generator.S0) + greatest(sums)


def resolved(generator: Generator, start: Parameter, stop: Parameter) -> Iterator[Resolved]:
    """Covers the span with pieces, in no order, for a generator from `seen_by_baths`.

    Raises Fault if a density has no value at a gap that may occur.
    """
    generator = generator.during(start, stop)
    segments = list(generator.segments(start, stop))
    top = largest_gap(generator, segments)
    noise = _NOISE * (top + smaller(modulus(generator.S0), modulus(generator.S1))) + 1e-300
    features = [_features(bath.density, top) for bath in generator.baths if bath.density.is_custom]
    first = _first_pieces(generator, segments)
    narrowest = 8 * Span(start, stop).grain
    most = max(_VALUES_AT_ONCE // (NODES * max(generator.members, first.halves.shape[1])), 2)
    waiting = [(first, 0)]
    while waiting:
        pieces, halvings = waiting.pop()
        if len(pieces.halves) > most:
            waiting.append((Pieces(*(x[most:] for x in pieces)), halvings))
            pieces = Pieces(*(x[:most] for x in pieces))
        H = generator.noiseless.on(pieces.nodes())
        gap, rates = H.gap, [bath.rates(H) for bath in generator.baths]
        rough = _is_rough(gap, rates, noise)
        for edges in features:
            rough = rough | _meets_a_feature(gap, edges, noise)
        rough &= (pieces.halves > narrowest) & (gap.max(axis=0) > 16 * noise)
        if gap.shape[2] == 1:  # members with one H share their pieces
            rough = np.asarray(rough.any(axis=1, keepdims=True))
        yield Resolved(Pieces(pieces.middles, pieces.halves * ~rough), rates, halvings)
        if rough.any():
            waiting.append((pieces.chosen(rough).halved(), halvings + 1))


def _first_pieces(generator: Generator, segments: list[Segment]) -> Pieces:
    """Pieces that end at every edge and knot of the terms, and resolve them."""
    ends = rows_of([segments[0].start, *(segment.stop for segment in segments)])
    knots = [x.reshape(len(x), -1) for x in (term.knots for term in generator.terms) if len(x)]
    edges = np.sort(joined([ends, *(np.clip(x, ends[0], ends[-1]) for x in knots)]), axis=0)
    lengths = np.diff(edges, axis=0)
    bandwidths = rows_of(
        [
            greatest(np.where(b.peak > 0, b.bandwidth, 0.0) for b in s.acting.values())
            for s in segments
        ]
    )
    segment = located(ends[1:-1], edges[:-1], "right") if len(segments) > 1 else 0 * lengths
    turns = lengths * bandwidths[segment.astype(int), np.arange(bandwidths.shape[1])]
    counts = np.maximum(np.ceil(turns.max(axis=1) / _RADIANS), 1).astype(int)
    parent = np.arange(len(counts)).repeat(counts)
    place = np.arange(len(parent)) - (counts.cumsum() - counts)[parent]
    halves = lengths[parent] / (2 * counts[parent, None])
    return Pieces(edges[parent] + (2 * place[:, None] + 1) * halves, halves)


def _is_rough(gap: Reals, baths: list[DressedRates], noise: Parameter) -> Flags:
    """Whether a piece may hide a crossing, or its series have not converged."""
    rough = (np.maximum(gap[1:], gap[:-1]) > _GAP_RATIO * np.minimum(gap[1:], gap[:-1])).any(axis=0)
    allowed = _TAIL + noise / (gap.min(axis=0) + noise)
    last = chebyshev.rule(NODES).analysis[-2:]

    def tail(values: Reals) -> Reals:
        return np.asarray(abs(np.tensordot(last, values, 1)).sum(axis=0))

    for rates in baths:
        size = rates.fastest.max(axis=0) + 1e-300
        for values in rates.axis:
            rough = rough | (tail(values) > allowed)
        for values in (rates.down, rates.up):
            # On the flank of a narrow line, the rounding of the gap shows in the rates.
            blurred = np.ptp(values, axis=0) * noise / (np.ptp(gap, axis=0) + noise)
            rough = rough | (tail(values) > allowed * size + blurred + 1e-290)
    return np.asarray(rough)


def _features(density: Density, top: Parameter) -> Reals:
    """The frequencies, (·, member or 1), between which a density is smooth."""
    top = top + 1e-100 if density.envelope.members > 1 else highest(top) + 1e-100
    return density.envelope.during(LOWEST * top, top).edges_of_pieces[1:-1]


def _meets_a_feature(gap: Reals, edges: Reals, noise: Parameter) -> Flags:
    """Whether the gap passes two of the edges, or may pass one between its nodes."""
    if not len(edges):
        return np.zeros(gap.shape[1:], bool)
    low, high = gap.min(axis=0), gap.max(axis=0)
    # At an extreme between the nodes it goes further, by less than its second difference.
    bend = abs(np.diff(gap, 2, axis=0))
    lower, higher = (x * (gap[1:-1] == y) for x, y in ((bend, low), (bend, high)))
    seen = located(edges, high) - located(edges, low)
    near = located(edges, high + higher.max(axis=0)) - located(edges, low - lower.max(axis=0))
    return np.asarray(((seen > 1) | (near > seen)) & (high - low > noise))


@dataclass(frozen=True, eq=False)
class Dressed(Envelope):
    """The envelope of a bath's switch, with the bounds and the knots of its whole dissipator."""

    own: Envelope
    ends: Reals  # (piece + 1, member or 1)
    peaks: Reals  # (piece, member or 1): of the bath's fastest rate
    turns: Reals  # (piece, member or 1): about the radians by which the dissipator varies

    @property
    def members(self) -> int:
        return self.own.members

    @property
    def support(self) -> Support:
        return self.own.support

    @property
    def knots(self) -> Reals:
        both = [x.reshape(len(x), -1) for x in (self.own.knots, self.ends[1:-1]) if len(x)]
        knots = np.sort(joined(both), axis=0) if both else NO_KNOTS[:, None]
        return knots[:, 0] if knots.shape[1] == 1 else knots

    @property
    def cuts(self) -> list[Parameter]:
        """Those of the switch, and around any brief rate that is far above the mean."""
        widths = np.diff(self.ends, axis=0)
        mean = (self.peaks * widths + 1).sum(axis=0) / (widths.sum(axis=0) + 1e-100)
        heights = np.floor(np.log(np.maximum(self.peaks / mean, 1.0)) / math.log(_STEP_UP))
        changes = np.diff(heights, axis=0) != 0
        if self.ends.shape[1] == 1:
            times = self.ends[1:-1, 0][changes.any(axis=1)].tolist()
        else:
            times = np.sort(np.where(changes, self.ends[1:-1], self.ends[-1]), axis=0)
            times = list(times[: changes.sum(axis=0).max()])
        return [*self.own.cuts, *times]

    @property
    def timing_error(self) -> Parameter:
        return self.own.timing_error * float(self.peaks.max())

    def sample(self, instants: Instants) -> Numbers:
        return self.own.sample(instants)

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        own = self.own.bounds(start, stop)
        bath = bounds_of_pieces(self.ends, self.peaks, self.turns, np.zeros(1), start, stop)
        return own._replace(
            peak=own.peak * bath.peak,
            bandwidth=own.bandwidth + bath.bandwidth,
            growth=lambda y: own.growth(y) * bath.growth(y),
        )


def dressed(generator: Generator, start: Parameter, stop: Parameter) -> Generator:
    """`generator.during`, and with `Dressed` envelopes on the switches of its baths."""
    generator = generator.during(start, stop)
    if all(isinstance(b.switch[0].envelope, Dressed) for b in generator.instantaneous_baths):
        return generator
    edges, peaks, turns = _surveyed(generator, start, stop)

    def with_knots(bath: Bath, own: Reals) -> Bath:
        waves = (replace(w, envelope=Dressed(w.envelope, edges, own, turns)) for w in bath.switch)
        return replace(bath, switch=tuple(waves))

    return replace(generator, baths=tuple(map(with_knots, generator.baths, peaks)))


def fastest_rate(generator: Generator, start: Parameter, stop: Parameter) -> Parameter:
    """A bound on the rates of all its instantaneous baths together, between two times."""
    baths = dressed(seen_by_baths(generator), start, stop)
    sums = (
        sum(bounds.peak for index, bounds in segment.acting.items() if index in baths.switches)
        for segment in baths.segments(start, stop)
    )
    return greatest(sums)


def within_a_period(generator: Generator, start: Parameter, stop: Parameter) -> Parameter:
    """The stop, or the end of the first period if that comes sooner."""
    period = periods(generator)
    end = np.fmin(start + np.where(period == math.inf, 1.0, period), stop)
    return end if count_members(end) > 1 else float(end[0])


def _surveyed(
    generator: Generator, start: Parameter, stop: Parameter
) -> tuple[Reals, Reals, Reals]:
    """The `ends`, `peaks` and `turns` of `Dressed`. The peaks are (bath, piece, member)."""
    seen = seen_by_baths(generator)
    seen = replace(seen, baths=tuple(replace(bath, switch=(Wave(1.0),)) for bath in seen.baths))
    end = within_a_period(seen, start, stop)
    end = end if np.any(stop - start > 2 * (end - start)) else stop
    lefts, peaks, turns, halved = [], [], [], False
    for (middles, halves), rates, halvings in resolved(seen, start, end):
        lefts.append(np.where(halves > 0, middles - halves, end))
        tops = np.broadcast_arrays(*(own.fastest.max(axis=0) for own in rates), halves)[:-1]
        peaks.append(_OVERSHOOT * np.array(tops) * (halves > 0))
        turns.append(_turns(rates, halves > 0))
        halved |= halvings > 0
    starts = joined(lefts)
    order = np.argsort(starts, axis=0)[: max((starts < end).sum(axis=0).max(), 1)]
    edges = joined([np.take_along_axis(starts, order, 0), np.reshape(end, (1, -1))])
    peak = np.take_along_axis(joined(peaks), order[None], 1)
    turn = np.take_along_axis(joined(turns), order, 0)
    span, length = rows_of([start, stop]), np.maximum(end - start, 1e-300)
    count = max(math.ceil(highest((stop - start) / length)), 1)
    if halved and (count == 1 or count * len(turn) <= MOST_KNOTS):
        every = edges[:-1] + np.arange(count)[:, None, None] * length
        edges = np.minimum(joined([every.reshape(-1, every.shape[2]), span[1:]]), stop)
        return edges, np.tile(peak, (1, count, 1)), np.tile(turn, (count, 1))
    # Without knots, all panels must be as narrow as the narrowest piece, within reason.
    widths = np.maximum(np.diff(edges, axis=0), 1e-4 * length)
    fastest = (turn / widths).max(axis=0, keepdims=True)
    return span, peak.max(axis=1, keepdims=True), fastest * (stop - start)


def _turns(baths: list[DressedRates], present: Flags) -> Reals:
    """The radians of a cosine whose series on a piece falls off as that of the dissipators does.

    Term k of cos(θ·x/2) is about 2·(θ/4)^k/k!.
    """
    degree = NODES // 2
    rows = chebyshev.rule(NODES).analysis[degree : degree + 2]
    sizes = [1e-13 * present]
    for rates in baths:
        scale = rates.fastest.max(axis=0) + 1e-300
        for values in (*rates.axis, rates.down / scale, rates.up / scale):
            sizes.append(abs(np.tensordot(rows, values, 1)).sum(axis=0) * present)
    size = reduce(np.maximum, sizes)
    size = size.max(axis=1, keepdims=True) if present.shape[1] == 1 else size
    turns = 4 * (math.factorial(degree) * size / 2) ** (1 / degree)
    return np.where(size > 1e-13, turns, 0.0)
