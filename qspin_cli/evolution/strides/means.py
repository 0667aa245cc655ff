"""Realizations of a noise by strides: their statistics, and the continuous peak of their mean.

A walk adds the realizations up on panels that they share. Strides have none, but the sum at a given
phase of period number n is smooth in n. So the run is cut into *pieces* over which no state turns
far, and the sum is kept on the periods at a piece's Chebyshev points. Between the pieces it is
walked. All this is laid out from a typical realization, so the sums of any batches can be added.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.call import NO_PEAK
from qspin_cli.engine.flows import NO_FLOWS
from qspin_cli.engine.maps import applied, coherence_of, populations_of
from qspin_cli.engine.plan import Plan
from qspin_cli.engine.sampling import runs_of
from qspin_cli.engine.sweep import NO_TIMES, TIE, Probe, Progress, Swept, Wanted, unreported
from qspin_cli.engine.system import COUPLING, LEVEL, TONE
from qspin_cli.evolution.peaks import MOST_CURVE_NODES, Peaks, curve_peaks
from qspin_cli.evolution.strides import Strides
from qspin_cli.evolution.strides.doubling import (
    Stretches,
    chebyshev_basis,
    members_of,
    plan_of_periods,
    sampled_periods,
    short_walk,
)
from qspin_cli.evolution.strides.legs import PER_LEG, PER_MAP, PER_PERIOD
from qspin_cli.evolution.strides.peaks import ceilings
from qspin_cli.evolution.strides.plans import (
    WORTH_AVOIDING,
    Layout,
    layout_of,
    numbered,
    only,
    smoothed,
    work_of_a_node,
)
from qspin_cli.evolution.walk import Maps, Walk
from qspin_cli.maths.arrays import Complexes, Reals, squared_modulus
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave

# A piece has so many sampled periods, among at least so many. It spans at most so many radians of
# the state's turning and of all that is slow, which its series then resolves to about 1e-12.
_SIZE, _FEWEST_PERIODS, _RADIANS = 24, 48, 10.0
# The search for the peak cuts a run of periods into so many.
_CUTS = 32
# So many periods of all members are walked at once, to bound the memory.
_AT_ONCE = 2**15
# In nodes without loss: the work of the calls for a walk between two pieces.
_PER_GAP = 40_000


def _turning(walk: Walk, period: Reals) -> Reals:
    """About the fastest that a state turns in a segment, if it is looked at once in each period."""
    (segment,), system = walk.generator.segments(walk.start, walk.stop), walk.system
    level, coupling = (
        np.abs((system.splitting * period + math.pi) % math.tau - math.pi) / period,
        0.0,
    )
    for index, bounds in segment.acting.items():
        if not isinstance(term := walk.generator.terms[index], Wave):
            level = level + 2 * bounds.peak  # some realizations are far stronger than the typical
        elif system.roles[index] == COUPLING:  # only half of a real carrier is resonant
            coupling += float(bounds.peak) * (1 if term.frequency and not term.rotating else 2)
        elif system.roles[index] in (TONE, LEVEL):
            level = level + bounds.peak
    return np.asarray(np.hypot(level, coupling) + system.losses.during(segment).rate)


class _Pieces(NamedTuple):
    """The pieces of one segment."""

    layout: Layout
    pieces: Stretches
    plan: Plan  # of every sampled period

    @classmethod
    def of(cls, layout: Layout) -> "_Pieces | None":
        """None if the state turns too much in a period."""
        spans, pace = layout.spans, _turning(layout.whole, layout.spans.period) + 1.5 * layout.slow
        each = np.ceil(spans.count * spans.period * pace / _RADIANS)
        if (spans.count < _FEWEST_PERIODS * each).any() or each.sum() * _SIZE > MOST_CURVE_NODES:
            return None
        own, number = numbered(each)
        spans, each = spans.part(own), each[own]
        start, stop = (
            spans.start + spans.count * k // each * spans.period for k in (number, number + 1)
        )
        pieces, plan = (
            spans._replace(start=start, stop=stop),
            plan_of_periods(layout.generator, layout.spans),
        )
        most = plan.counts.max(keepdims=True)
        return cls(layout, pieces, plan._replace(counts=most, firsts=np.append(0.0, most)))

    @property
    def starts(self) -> Reals:
        """Of the sampled periods."""
        n = np.array([sampled_periods(count, _SIZE)[0] for count in self.pieces.count.tolist()])
        return np.ravel(self.pieces.start[:, None] + n * self.pieces.period[:, None])

    def walk(self, generator: Generator) -> Walk:
        """Through the sampled periods, with all members of each side by side."""
        whole, members = self.layout.whole, generator.members
        own, _ = smoothed(
            Walk(only(generator, self.layout.terms), whole.start, whole.stop, whole.tolerance)
        )
        knots = self.starts + np.outer([0, 1], self.pieces.period.repeat(_SIZE))
        member = np.tile(np.arange(members), knots.shape[1])
        return short_walk(own, member, knots.repeat(members, axis=1), self.plan, whole.tolerance)

    def peaks(self, curves: Reals) -> tuple[Peaks, float]:
        """Enough periods' peaks to hold the highest, and what the series leave out.

        The `curves` are (sampled period, panel, point). It is a search by branch and bound.
        """
        count, period = self.pieces.count, self.pieces.period
        values = curves.reshape(len(count), _SIZE, -1)
        series = np.array([sampled_periods(k, _SIZE)[1] for k in count.tolist()]) @ values
        edges, best = np.linspace(0, 1, curves.shape[1] + 1)[:, None], 0.0
        piece, first, last, found = np.arange(len(count)), 0 * count, count - 1, []
        while len(piece):
            n = first[:, None] + np.outer(last - first, np.arange(_CUTS + 1)) // _CUTS
            between = chebyshev_basis(2 * n / (count[piece, None] - 1) - 1, _SIZE) @ series[piece]
            heights, places, _ = curve_peaks(edges, between.reshape(-1, *curves.shape[1:]))
            heights, n_and_part = heights.reshape(n.shape), n + places.reshape(n.shape)
            times = self.pieces.start[piece, None] + n_and_part * period[piece, None]
            found.append(Peaks(heights.reshape(-1, 1), times.reshape(-1, 1)))
            best, (ceiling, bend) = max(best, heights.max()), ceilings(heights)
            may_hold = (ceiling >= best * (1 - TIE)) & (bend > TIE / 4 * best) & (np.diff(n) > 1)
            which, cut = np.nonzero(may_hold)
            piece, first, last = piece[which], n[which, cut], n[which, cut + 1]
        return Peaks.stacked(found), float(np.abs(series[:, -2:]).sum(axis=1).max())


class SharedStrides:
    """In the place of a `Walk` whose panels many realizations share, where strides are faster.

    `work` is a forecast for one realization. `nodes` are those on which a curve is summed.
    """

    def __init__(self, typical: Walk, sampled: list[_Pieces], curves: bool) -> None:
        self._typical, self._stretches = typical, list[_Pieces | Walk](sampled)
        pieces = Stretches.joined([each.pieces for each in sampled]) if sampled else None
        ends = np.column_stack([pieces.start, pieces.stop]).ravel().tolist() if pieces else []
        gaps = np.reshape([typical.start, *ends, typical.stop], (-1, 2)).tolist()
        self._stretches += [
            typical.between(start, stop, typical.tolerance)
            for start, stop in gaps
            if curves and start < stop
        ]
        self._starts = [
            np.full(1, each.start) if isinstance(each, Walk) else each.starts
            for each in self._stretches
        ]
        self.work, self._periods = 0.0, 0
        self.nodes = sum(
            len(t) * x.plan.nodes for t, x in zip(self._starts, self._stretches, strict=True)
        )

    @classmethod
    def if_faster(
        cls, typical: Walk, members: int, outputs: int, curves: bool = True
    ) -> "SharedStrides | None":
        """For batches of so many `members`, with so many output times, and perhaps no `curves`."""
        walked = typical.plan.nodes * work_of_a_node(typical)
        # Where a walk is too long for a curve, strides are worth even more than it costs.
        needed = curves and typical.plan.nodes > MOST_CURVE_NODES
        least = WORTH_AVOIDING / max(members, 64 * needed)
        if walked < least or typical.generator.baths:
            return None
        sampled, work, strides, each_time = list[_Pieces](), walked * (1 + curves), 0, 0.0
        for segment in runs_of(typical.plan.segment_of):
            layout = layout_of(typical, *segment, least)
            own = _Pieces.of(layout) if layout and curves else None
            if layout and (own or not curves):
                count, per_time = len(layout.strides.start), layout.cost + PER_PERIOD + 10 * PER_MAP
                work += layout.work(count) - layout.walked * (1 + curves)
                work += (PER_LEG + _PER_GAP * len(layout.slow)) / members
                work += len(own.pieces.start) * _SIZE * per_time if own else 0.0
                sampled += [own] if own else []
                strides, each_time = strides + count * layout.size, max(each_time, per_time)
        if not strides or (work := work + outputs * each_time) > walked * (4 if needed else 0.5):
            return None
        shared = cls(typical, sampled, curves)
        shared.work, shared._periods = work, strides + sum(map(len, shared._starts))
        return shared

    def follow(
        self,
        generator: Generator,
        times: Reals | None,
        probes: Sequence[Probe],
        wanted: Wanted,
        progress: Progress = unreported,
    ) -> Swept:
        """As `Walk.follow` for these realizations, at times (time, 1), and without flows.

        The maps and values are those of all members, and the curves are for `peak`.
        """
        asked = np.full(1, self._typical.stop) if times is None else times[:, 0]
        batches = math.ceil(generator.members * (self._periods + len(asked)) / _AT_ONCE)
        groups, found, curves = np.arange(generator.members), list[Maps](), np.zeros(1)
        for some in np.array_split(groups, min(batches, len(groups))):
            maps, own = self._of_some(members_of(generator, some), asked, probes)
            found, curves = [*found, maps], curves + own
            progress((some[-1] + 1) / len(groups))
        values, error, heights, when = (
            np.concatenate(parts, axis=-1)
            for parts in zip(*((x.values, x.error, *x.peaks[:2]) for x in found), strict=True)
        )
        swept = Swept._make([NO_TIMES] * len(Swept._fields))
        swept = swept._replace(
            maps=values, error=error, peaks=heights, peak_times=when, flows=NO_FLOWS
        )
        swept = _with_statistics(swept, probes, wanted) if wanted.statistics else swept
        return swept._replace(curves=curves)

    def _of_some(
        self, generator: Generator, times: Reals, probes: Sequence[Probe]
    ) -> tuple[Maps, Reals]:
        """The maps and peaks of some realizations, and their curves (probe, value)."""
        walk, searched = self._typical.of(generator), [x for x in probes if x.search != NO_PEAK]
        evolution = Strides.if_faster(walk, len(times), sure_peaks=True) or walk
        maps = evolution.at(np.concatenate([times, *self._starts]), searched)
        heights, when = np.zeros((2, len(probes), generator.members))
        if places := [k for k, probe in enumerate(probes) if probe.search != NO_PEAK]:
            heights[places], when[places], _ = maps.peaks
        places = [k for k, probe in enumerate(probes) if probe.curve]
        curves, parts = np.zeros((len(probes), 2 * self.nodes)), [np.empty((len(places), 0))]
        rows = pairwise(np.cumsum([len(times), *map(len, self._starts)]))
        for stretch, (first, last) in zip(self._stretches, rows, strict=True):
            before = maps.values[:, :, first:last].reshape(2, generator.columns, -1)
            entering = [
                probes[k]._replace(
                    state=applied(before, np.asarray(probes[k].state)), search=NO_PEAK
                )
                for k in places
            ]
            own = stretch.of(generator) if isinstance(stretch, Walk) else stretch.walk(generator)
            summed = own.follow(NO_TIMES, entering, Wanted(groups=last - first)).curves
            parts.append(summed.reshape(len(places), -1))
        curves[places] = np.hstack(parts)
        values = maps.values[:, :, : len(times)].copy()
        return maps._replace(values=values, peaks=Peaks(heights, when)), curves

    def peak(self, curve: Reals, error: float) -> Peaks:
        """That of the modulus of a mean curve, whose values have this `error`.

        If the sampled periods do not resolve it as well, it is `sampled`, and a lower bound.
        """
        found, left_out, done = list[Peaks](), 0.0, 0
        for stretch, starts in zip(self._stretches, self._starts, strict=True):
            shape = len(starts), stretch.plan.panels, 2 * stretch.plan.rule.size
            own = curve[done : (done := done + math.prod(shape))].reshape(shape)
            if isinstance(stretch, Walk):
                found.append(curve_peaks(stretch.plan.edges(), own))
            else:
                peaks, tail = stretch.peaks(own)
                found, left_out = [*found, peaks], max(left_out, tail)
        height, time, _ = Peaks.stacked(found).first_highest()
        unresolved = left_out > max(error, TIE * height.item())
        return Peaks((height - 4 * left_out * unresolved).clip(0), time, unresolved)


def _with_statistics(swept: Swept, probes: Sequence[Probe], wanted: Wanted) -> Swept:
    """Adds the values, moments and sums that a kernel would have found of these maps."""
    maps, columns, values = swept.maps, swept.maps.shape[1], []
    for probe in probes:
        states = applied(maps, np.asarray(probe.state))
        lower, upper = populations_of(states, columns)
        values.append(np.abs(probe.weights[0] * lower + probe.weights[1] * upper + probe.offset))
    each = np.array(values)
    mean = each.mean(axis=2)
    spread = ((each - mean[..., None]) ** 2).sum(axis=2)
    assert wanted.ideal is not None
    overlap: Complexes = np.einsum("trc,rctm->tm", wanted.ideal.conj(), maps)
    # The gate fidelity is (|Tr M|² + Tr M†M)/6, with M = ideal†·U.
    of_U = (squared_modulus(overlap) + squared_modulus(maps).sum(axis=(0, 1))) / 6
    coherence, fidelity = coherence_of(states, columns), of_U if columns == 2 else overlap.real
    return swept._replace(
        values=each[..., : wanted.values].swapaxes(1, 2),
        moments=np.array([0 * mean + each.shape[2], mean, spread]).T,
        sums=np.array([lower, upper, coherence.real, coherence.imag, fidelity]).sum(axis=2).T,
    )
