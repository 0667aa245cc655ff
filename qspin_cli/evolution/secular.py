"""The evolution under baths in the Floquet basis, in closed form at any time.

Between the Floquet modes the secular master equation has constant rates. The modes' inversion
w = ρ00 − ρ11 and their coherence q = ρ10 follow

    w′ = (down − up)·Tr ρ − (down + up)·w        q′ = −(i·(ε1 − ε0) + (down + up)/2 + dephasing)·q

and the Bloch vector in the lab is w·⟨φ0|σ|φ0⟩ + 2·Re q·⟨φ0|σ|φ1⟩.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.flows import Flow
from qspin_cli.engine.maps import bloch_of, from_bloch, identity
from qspin_cli.engine.sweep import TIE, WORST, Probe, Progress, unreported
from qspin_cli.evolution.harmonics import Exchange, elements, exchange, first_counts
from qspin_cli.evolution.modes import NODES, SAMPLES_AT_ONCE, Modes, in_groups
from qspin_cli.evolution.peaks import Peaks, curve_peaks
from qspin_cli.evolution.walk import Evolution, Maps
from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    Flags,
    Integers,
    Parameter,
    Reals,
    largest,
    squared_modulus,
)
from qspin_cli.model.baths import FLOQUET
from qspin_cli.model.generator import Generator
from qspin_cli.observe.results import Steady

# The secular approximation is taken to hold while the rates stay below this share of the gap.
SMALL = 0.1

# The search for a peak keeps so many ranges of periods open, for each member and at least.
_RANGES_EACH, _RANGES = 256, 2**14

# A harmonic takes as long as so many nodes of a walk, and a peak as so many periods (empirical).
_NODES_PER_HARMONIC, _PERIODS_SEARCHED = 10, 100


_AXES = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
_TRACES = bloch_of(identity(4))[0, :, None, None]  # of the four columns of a map


def in_floquet_basis(generator: Generator) -> bool:
    """Whether it has such baths. It then has no other loss."""
    return any(bath.basis == FLOQUET for bath in generator.baths)


def _remembered(rate: Reals, time: Reals) -> Reals:
    """∫exp(−rate·t) dt from 0 to the time."""
    return np.where(rate * time > 0, -np.expm1(-rate * time) / np.where(rate > 0, rate, 1), time)


class Secular(Evolution):
    """The evolution of a periodic generator whose only loss is to baths in the Floquet basis."""

    def __init__(
        self, generator: Generator, start: Parameter, stop: Parameter, tolerance: float
    ) -> None:
        self.generator, self.start, self.stop, self.tolerance = generator, start, stop, tolerance

    @cached_property
    def modes(self) -> Modes:
        return Modes(self.generator, self.tolerance)

    @cached_property
    def exchange(self) -> Exchange:
        return exchange(self.modes, self.generator.baths, self.tolerance)

    @property
    def mixing(self) -> Reals:
        """The rate at which the inversion relaxes."""
        return np.asarray(self.exchange.rates[0] + self.exchange.rates[1])

    @property
    def damping(self) -> Reals:
        """The rate at which the coherence decays."""
        return np.asarray(self.mixing / 2 + self.exchange.rates[2])

    @property
    def inversion(self) -> Reals:
        """w in the steady state, or 0 if there is none."""
        down, up, _ = self.exchange.rates
        return np.asarray((down - up) / np.where(self.mixing > 0, self.mixing, 1))

    @property
    def out_of_range(self) -> Flags:
        """For each member, whether a rate is not small against the gap of the quasi-energies."""
        fastest = np.maximum(self.mixing, self.damping)
        return np.asarray((fastest > SMALL * self.modes.gap) | (self.modes.error == 1))

    @property
    def work(self) -> float:
        periods = np.clip((self.stop - self.start) / self.modes.period, 0, _PERIODS_SEARCHED)
        rates = (
            _NODES_PER_HARMONIC
            * first_counts(self.modes, self.tolerance).max()
            * len(self.generator.baths)
        )
        return float(3 * self.modes.walk.work + rates + periods.max() * self.modes.nodes.max())

    @property
    def segments(self) -> float:
        return 4 * self.modes.walk.segments

    @property
    def notes(self) -> list[str]:
        if self.modes.constant.all():
            return []
        return [f"the baths' rates are sums over {self.exchange.harmonics.max():,} harmonics"]

    def _elements(self, times: Reals) -> tuple[Reals, Complexes, Reals]:
        """⟨φ0|σ|φ0⟩ and ⟨φ0|σ|φ1⟩ at any times (time, member or 1), and their error."""
        phases = times % self.modes.period
        order = np.argsort(phases, axis=0)
        states, error = self.modes.at(np.take_along_axis(phases, order, axis=0))
        back = np.argsort(order, axis=0)[None, None]
        states = np.take_along_axis(states, back, axis=2)
        axis, across = zip(*(elements(states, unit) for unit in _AXES), strict=True)
        return np.array(axis), np.array(across), 2 * error

    def _entering(self, states: Complexes) -> tuple[Reals, Complexes]:
        """w and q at the start, for states (2, any, member or 1)."""
        axis, across, _ = self._elements(np.array(self.start, float, ndmin=2))
        vector = bloch_of(states)[1:]
        return (axis * vector).sum(axis=0), (across.conj() * vector).sum(axis=0) / 2

    @property
    def _turning(self) -> Complexes:
        """The complex rate of q."""
        return np.asarray(self.damping + 1j * self.modes.splitting)

    def at(
        self,
        times: Reals | None = None,
        probes: Sequence[Probe] = (),
        progress: Progress = unreported,
        steady: Steady | None = None,
        flows: Sequence[Flow] = (),
    ) -> Maps:
        if times is None:
            times = np.array(self.stop, float, ndmin=2)
        times = times if times.ndim == 2 else times[:, None]
        (axis, across, error), elapsed = self._elements(times), times - self.start
        w, q = (x[:, None] for x in self._entering(identity(4)[..., None]))
        settled = self.inversion * _TRACES
        w = w + (w - settled) * np.expm1(-self.mixing * elapsed)
        q = q * np.exp(-self._turning * elapsed)
        vector = w * axis[:, None] + 2 * (q * across[:, None]).real
        values = from_bloch(np.array(np.broadcast_arrays(_TRACES, *vector)))
        error = np.fmin(2 * error + self._drift() + np.zeros(values.shape[-1]), WORST)
        maps = Maps(values, error, error, Peaks.stacked([self._peak(probe) for probe in probes]))
        return self._with_heat(maps, elapsed, flows) if flows else maps

    def _drift(self) -> Reals:
        """The error of a map from those of the rates and the quasi-energies, and of late times."""
        modes, span = self.modes, np.asarray(self.stop - self.start)
        down, up, dephasing = self.exchange.rate_errors
        of_w = 2 * (down + up) * _remembered(self.mixing, span)
        of_q = (down + up + dephasing + 2 * modes.exponent_error) * _remembered(self.damping, span)
        latest = (np.abs(self.start) + np.abs(self.stop)) * ~modes.constant
        return np.asarray(of_w + of_q + 2 * ROUNDOFF * modes.rate * latest)

    def _with_heat(self, maps: Maps, elapsed: Reals, flows: Sequence[Flow]) -> Maps:
        """Adds the flows, each of which is the energy of the quanta that some baths have given."""
        assert not any(flow.turns for flow in flows)
        baths, exchange = self.generator.baths, self.exchange
        chosen = np.array(
            [[flow.goes_through(bath.name) for bath in baths] for flow in flows], float
        )
        in_0, in_1 = np.einsum("fb,bam->afm", chosen, exchange.heat)[:, :, None, None]
        w = self._entering(identity(4)[..., None])[0][:, None]
        settled = self.inversion * _TRACES
        integral = settled * elapsed + (w - settled) * _remembered(self.mixing, elapsed)  # of w
        heat = ((in_0 + in_1) * _TRACES * elapsed + (in_0 - in_1) * integral) / 2
        span = np.asarray(self.stop - self.start)
        of_w = 2 * self.modes.error + 2 * exchange.rate_errors[:2].sum(axis=0) * _remembered(
            self.mixing, span
        )
        error = (chosen @ exchange.heat_errors + abs(in_0 - in_1)[:, 0, 0] * of_w) * span
        shape = len(flows), 4, *maps.values.shape[2:]
        return maps._replace(
            flows=np.broadcast_to(heat, shape), flow_error=error + np.zeros(shape[-1])
        )

    def _peak(self, probe: Probe) -> Peaks:
        assert not (probe.coherent or largest(probe.weights[0]) or largest(probe.offset))
        state = np.array(np.broadcast_arrays(*probe.state), complex).reshape(2, 1, -1)
        (w,), (q,) = self._entering(state)
        numbers = self.start, self.stop, self.inversion, w - self.inversion, q, self.mixing
        motion = _Motion(*np.broadcast_arrays(*numbers, self._turning))
        heights, times = np.empty((2, 1, len(motion.start)))
        sampled = False
        for index in in_groups(np.broadcast_to(self.modes.nodes, len(motion.start))):
            search = _PeakSearch(self.modes[index], motion.of(index))
            sampled |= search.run()
            heights[:, index], times[:, index] = search.best, search.when
        heights = heights * probe.weights[1]
        return Peaks(heights, np.where(heights > 0, times, self.start), sampled)


class _Motion(NamedTuple):
    """w = settled + excess·exp(−mixing·τ) and q = coherence·exp(−turning·τ), τ after the start."""

    start: Reals
    stop: Reals
    settled: Reals
    excess: Reals
    coherence: Complexes
    mixing: Reals
    turning: Complexes

    def of(self, members: Integers) -> "_Motion":
        return _Motion._make(x[members] for x in self)


class _Stretch(NamedTuple):
    """A part of the period, on the Chebyshev nodes of its panels."""

    edges: Reals  # (member, panel + 1)
    shapes: Reals  # (member, 4, panel, node): z for a unit of settled, excess, Re q and Im q
    across: Reals  # (member, panel, node): |⟨φ0|σz|φ1⟩|²


class _PeakSearch:
    """The continuous maximum of ρ11 over any number of periods, by branch and bound.

    Ranges of whole periods are halved, and dropped once a bound shows that they cannot hold the
    peak. The first and the last period, which may be cut short, are searched by themselves.
    """

    def __init__(self, modes: Modes, motion: _Motion) -> None:
        self._modes, self._motion = modes, motion
        self._period = modes.period + 0 * motion.start
        self._lead_in = motion.start % self._period
        self.best, self.when = np.zeros(len(self._period)), np.full(len(self._period), math.inf)
        self._found = np.empty((3, 0))  # the members, heights and times of peaks that may tie

    def run(self) -> bool:
        """Finds `best` and `when`. Returns whether too many periods were left to be sure."""
        period, lead_in, everyone = self._period, self._lead_in, np.arange(len(self._period))
        last, rest = np.divmod(self._motion.stop - self._motion.start + lead_in, period)
        self._heights(self._stretch(lead_in, np.where(last > 0, period, rest)), everyone, 0 * last)
        if not (later := everyone[last > 0]).size:
            return False
        self._heights(self._stretch(0 * rest, rest), later, last[later])
        if not (member := everyone[last > 1]).size:
            return False

        whole, sampled = self._stretch(0 * period, period), False
        ends = np.array([np.ones(len(member)), last[member] - 1])
        heights = np.array([self._heights(whole, member, end) for end in ends])
        curves = (1 + whole.shapes[:, 0]) / 2, (1 - whole.shapes[:, 0]) / 2, whole.across
        extremes = np.concatenate([curve_peaks(whole.edges.T, x).height for x in curves])
        while True:
            ceilings = self._ceilings(member, ends, heights, extremes[:, member])
            best, begins = self.best[member], self._time(member, ends[0] + 1, 0.0)
            earlier = (ceilings >= best * (1 - TIE)) & (begins < self.when[member])
            middle = np.floor(ends.mean(axis=0))
            hopeful = (ceilings > best * (1 + TIE / 100) + 8 * ROUNDOFF) | earlier
            kept = np.flatnonzero(hopeful & (ends[0] < middle) & (middle < ends[1]))
            if len(kept) > (most := max(_RANGES, _RANGES_EACH * len(period))):
                kept, sampled = kept[np.argsort((best - ceilings)[kept])[: most // 2]], True
            if not len(kept):
                return sampled
            inner = self._heights(whole, member[kept], middle[kept])
            ends, heights = (
                np.hstack([[outer[0, kept], new], [new, outer[1, kept]]])
                for outer, new in ((ends, middle[kept]), (heights, inner))
            )
            member = np.tile(member[kept], 2)

    def _time(self, member: Integers, periods: Reals, within: Parameter) -> Reals:
        elapsed = periods * self._period[member] + (within - self._lead_in[member])
        return np.asarray(self._motion.start[member] + elapsed)

    def _stretch(self, first: Reals, last: Reals) -> _Stretch:
        motion = self._motion
        edges = np.clip(self._modes.edges(motion.mixing + motion.turning.real), first, last)
        shares = chebyshev.rule(NODES).nodes[:, None]
        times = edges[:-1, None] + np.diff(edges, axis=0)[:, None] * shares
        times = np.minimum(times, edges[1:, None])  # (panel, node, member)
        states = self._modes.at(times.reshape(-1, len(first)))[0]
        axis, across = elements(states.reshape(2, 2, *times.shape), _AXES[2])
        turned = 2 * across * np.exp(-motion.turning * (times - first))
        shapes = axis, axis * np.exp(-motion.mixing * (times - first)), turned.real, -turned.imag
        by_member = (
            np.moveaxis(x, -1, 0).copy() for x in (np.array(shapes), squared_modulus(across))
        )
        return _Stretch(edges.T, *by_member)

    def _state(self, member: Integers, time: Reals) -> tuple[Reals, Complexes]:
        """The excess of w, and q."""
        motion = self._motion.of(member)
        elapsed = np.maximum(time - motion.start, 0)
        return (
            motion.excess * np.exp(-motion.mixing * elapsed),
            motion.coherence * np.exp(-motion.turning * elapsed),
        )

    def _heights(self, stretch: _Stretch, member: Integers, periods: Reals) -> Reals:
        """The peaks in this stretch of some periods, which are counted from that of the start."""
        excess, q = self._state(member, self._time(member, periods, stretch.edges[member, 0]))
        factors = np.array([self._motion.settled[member], excess, q.real, q.imag]).T
        heights, places = np.empty((2, len(member)))
        size = max(1, 4 * SAMPLES_AT_ONCE // stretch.across[0].size)
        for first in range(0, len(member), size):
            own = member[some := slice(first, first + size)]
            z = np.einsum("mf,mfpn->mpn", factors[some], stretch.shapes[own])
            heights[some], places[some], _ = curve_peaks(stretch.edges[own].T, (1 - z) / 2)
        np.maximum.at(self.best, member, heights)
        times = np.minimum(self._time(member, periods, places), self._motion.stop[member])
        found = np.hstack([self._found, [member, heights, times]])
        self._found = found[:, found[1] >= self.best[found[0].astype(int)] * (1 - TIE)]
        self.when[:] = math.inf
        np.minimum.at(self.when, self._found[0].astype(int), self._found[2])
        return np.asarray(heights)

    def _ceilings(self, member: Integers, ends: Reals, heights: Reals, extremes: Reals) -> Reals:
        """The lesser of two bounds on ρ11, between the periods at the `ends` of each range.

        `extremes` are the largest of mode 0's two populations, and of `_Stretch.across`.
        """
        motion, period = self._motion.of(member), self._period[member]
        (excess, q), (later, _) = (self._state(member, self._time(member, x, 0.0)) for x in ends)
        # Whatever the phase of q is. With m = ⟨φ0|σz|φ0⟩, the other element has the size √(1 − m²).
        w, swing = motion.settled + np.array([excess, later]), 2 * abs(q)
        m = np.clip(-w / (np.hypot(w, swing) + 1e-300), 1 - 2 * extremes[1], 2 * extremes[0] - 1)
        across = np.sqrt(np.minimum(abs(1 - m * m), extremes[2]))
        envelope = (1 - w * m + swing * across).max(axis=0) / 2
        # At one phase of the drive, ρ11 is smooth in the number of the period.
        step = (motion.turning.imag * period + math.pi) % math.tau - math.pi
        bend = swing * np.sqrt(extremes[2]) * (step**2 + (motion.turning.real * period) ** 2)
        bend += abs(excess) * (motion.mixing * period) ** 2
        smooth = heights.max(axis=0) + bend * (ends[1] - ends[0]) ** 2 / 16
        return np.asarray(np.minimum(envelope, smooth))
