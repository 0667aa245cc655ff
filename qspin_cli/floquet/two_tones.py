"""The steady state under two tones that have no common period.

After each period of one tone, the other one's phase θ is ahead by α. The steady state is the
periodic function with ρ(θ + α) = M(θ)·ρ(θ). With few harmonics that is a small linear system.
Otherwise the map M is doubled, as for strides, until it has forgotten its start. A mean over time
is one over both phases.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import applied, channel_of
from qspin_cli.engine.sweep import Probe, Wanted
from qspin_cli.evolution import Walk
from qspin_cli.evolution.strides.doubling import members_of
from qspin_cli.evolution.strides.torus_maps import Torus, angles_of, first_maps, torus_levels
from qspin_cli.floquet.steady import GOAL, Damping, SteadyStates, why_no_steady_state
from qspin_cli.maths.angles import phasor, reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Reals
from qspin_cli.model.generator import Generator
from qspin_cli.model.periodicity import why_never_periodic

# A series starts with so many harmonics, and a batch has at most so many harmonics times members.
_FEWEST_HARMONICS, _AT_ONCE = 16, 2**12
# After 2^44 periods, rounding has left no digit.
_MOST_LEVELS, _FORGOTTEN = 44, 1e-14
# Where γT is below this, a period gets more cycles, up to so many, to dilute its rounding.
_WEAK_DAMPING, _MOST_CYCLES = 3e-4, 32
# The peak is refined on so many humps in θ, with parabolas whose width falls by 16 so often.
_HUMPS, _REFINEMENTS = 3, 2
_AROUND = np.array([-1, 0, 1])[:, None, None]
# The periods that a typical point walks through, with the doublings counted in.
_TYPICAL_PERIODS = 1000


def has_two_tones(generator: Generator) -> bool:
    """Whether some member has no period, but all have at most two tones, and their multiples."""
    plain = not (generator.decays or generator.baths or why_never_periodic(generator))
    return bool(plain and why_no_steady_state(generator) and Torus.of(generator))


class _Settled(NamedTuple):
    """The steady states of a batch, as the period begins."""

    series: Complexes  # (harmonic, member, 4): of ρ00, ρ11, Re ρ01 and Im ρ01 in θ
    error: Reals  # (member,): NaN where the state is not unique
    converged: Flags  # (member,): whether more harmonics would gain nothing

    def at(self, member: Integers, angles: Reals) -> Complexes:
        """The states (2, k, member) at angles (k, member or 1)."""
        waves = phasor(angles.T[:, :, None] * np.arange(len(self.series)))
        numbers = (waves @ self.series[:, member].swapaxes(0, 1)).real
        return np.ascontiguousarray(numbers).view(complex).T


def _solved(torus: Torus, harmonics: int, goal: float) -> _Settled:
    """As a linear system for the Bloch vectors at a few angles, which is faster for so few."""
    maps, rounding = first_maps(torus, angles_of(harmonics))
    channel, count = channel_of(maps)[:, :, 1:].swapaxes(0, 1), 2 * harmonics
    step = reduced_product(torus.other, torus.period)
    ahead = phasor(np.outer(step, np.arange(harmonics + 1)))
    # The highest harmonic of the angles cannot be shifted. It is left out, and forgotten.
    shift = np.fft.irfft(np.where(np.arange(harmonics + 1) < harmonics, ahead, 4))
    each = np.arange(count)
    matrix = np.zeros((len(step), count, 3, count, 3))
    for k in range(3):
        matrix[:, :, k, :, k] = (1 + ROUNDOFF * 4) * shift[:, each[:, None] - each]
    matrix[:, each, :, each] -= channel[:, ::2, :, 1:].swapaxes(0, 1)
    inverse = np.linalg.inv(matrix.reshape(len(step), 3 * count, -1))
    bloch = (inverse @ channel[:, ::2, :, 0].reshape(len(step), -1, 1)).reshape(-1, count, 3)
    series = np.fft.rfft(bloch, axis=1, norm="forward")[:, :harmonics]
    now, later = np.fft.irfft([series, series * ahead[:, :-1, None]], 2 * count, 2, "forward")
    residual = np.abs(later - channel[..., 0] - np.vecdot(channel[..., 1:], now[:, :, None]))
    left_out = residual.max(axis=(1, 2))
    error = 2 * (2 * rounding + left_out) * np.abs(inverse).sum(axis=2).max(axis=1)
    series[:, 1:] *= 2
    x, y, z = series.T / 2
    half = np.eye(harmonics, 1) / 2
    converged = (left_out <= np.maximum(rounding, goal)) & (error < GOAL / 10)
    return _Settled(np.stack([half + z, half - z, x, -y], axis=2), error, converged)


@np.errstate(all="ignore")  # a member with too few harmonics may run away, and spoils no other
def _settled(torus: Torus, harmonics: int, goal: float) -> _Settled:
    """By doubling, for any number of harmonics."""
    for count, level in enumerate(islice(torus_levels(torus, harmonics), _MOST_LEVELS)):  # noqa: B007
        converged = level.left_out <= np.maximum(level.rounding, goal)
        if np.all((level.memory < _FORGOTTEN) | ~(level.left_out < 0.1)):
            break
    # The image of the completely mixed state belongs to the phase at the end of all those periods.
    series = level.series.reshape(harmonics, -1, 2, 4, 2)[:, :, :, :2].mean(axis=3)
    ahead = reduced_product(reduced_product(torus.other, torus.period), np.full(1, 2.0**count))
    series = (
        series.reshape(harmonics, -1, 4) * phasor(-np.outer(range(harmonics), ahead))[..., None]
    )
    error = 4 * (level.rounding + level.left_out) + 2 * level.memory
    hopeless = ~(error < 1)
    series[:, hopeless], series[0, hopeless, :2] = 0, 0.5
    # A map that is well resolved and still remembers its start has no one steady state.
    return _Settled(series, np.where(hopeless, np.where(converged, math.nan, 1), error), converged)


def _vertex(three: Reals) -> tuple[Reals, Reals]:
    """The place in [−1, 1] and the height of the top of parabolas through three even samples."""
    before, at, after = three
    slope, bend = (after - before) / 2, np.maximum(2 * at - before - after, ROUNDOFF)
    place = np.clip(slope / bend, -1, 1)
    return place, at + place * (slope - place * bend / 2)


class TwoTones:
    """The steady states of a generator that `has_two_tones`, or of each member of such a batch.

    Making one only plans the work. A state that needs over `most` harmonics gets a large error.
    """

    constant = np.zeros(1, bool)

    def __init__(self, generator: Generator, tolerance: float, most: int = 1024) -> None:
        torus = Torus.of(generator)
        assert torus is not None
        self._damping = Damping.of(generator, torus.period)
        cycles = np.floor(_WEAK_DAMPING / (self._damping.fastest * torus.period + 1e-300))
        self._torus = torus.with_cycles(cycles.clip(1, _MOST_CYCLES))
        self._tolerance, self._most = max(tolerance, GOAL / 1000), most
        period = self._torus.period
        stop = period if len(period) > 1 else float(period[0])  # which is planned faster
        self._period = Walk(generator, 0.0, stop, self._tolerance)
        self.work = _TYPICAL_PERIODS * self._period.work
        self.nodes = self._period.plan.nodes
        self._parts: list[tuple[Integers, _Settled]] = []

    def steady_state(self) -> SteadyStates:
        """Their `state` is that at t = 0, and their `period` is NaN."""
        members, harmonics = len(self._torus.period), _FEWEST_HARMONICS
        left, self._parts = np.arange(members), []
        while len(left):
            failed = []
            for some in np.array_split(left, -(-len(left) * harmonics // _AT_ONCE)):
                torus = members_of(self._torus, some) if members > 1 else self._torus
                method = _solved if harmonics == _FEWEST_HARMONICS else _settled
                found = method(torus, harmonics, self._tolerance)
                done = found.converged | (harmonics >= self._most)
                if done.any():
                    own = _Settled(found.series[:, done], found.error[done], done[done])
                    self._parts.append((some[done], own))
                failed.append(some[~done])
            left, harmonics = np.concatenate(failed), 2 * harmonics

        state, (mean, peak, error) = np.empty((2, members), complex), np.empty((3, members))
        for some, settled in self._parts:
            state[:, some] = settled.at(np.arange(len(some)), np.zeros((1, 1)))[:, 0]
            mean[some], peak[some], within = self._mean_and_peak(some, settled)
            error[some] = settled.error + within
        defined = np.where(np.isnan(error), math.nan, 1.0)
        return SteadyStates(state * defined, mean * defined, peak * defined, error, error, math.nan)

    def _mean_and_peak(self, some: Integers, settled: _Settled) -> tuple[Reals, Reals, Reals]:
        """Of P over both phases, and the error that they add."""
        period, own = self._torus.period[some], np.arange(len(some))
        planned, is_alone = dict[int, Walk](), len(self._torus.period) == 1

        def through_a_period(angles: Reals) -> Reals:
            """The mean, the peak and the error, each (k, member), from angles (k, member)."""
            turned = self._torus.turned(np.tile(some, len(angles)), angles.ravel())
            # The phases do not matter to the panels.
            if not is_alone and len(angles) not in planned:
                stop = np.tile(period, len(angles)) if len(some) > 1 else float(period[0])
                planned[len(angles)] = Walk(turned, 0.0, stop, self._tolerance)
            walk = planned.get(len(angles), self._period).of(turned)
            probe = Probe(settled.at(own, angles).reshape(2, -1))
            swept = walk.follow(None, [probe], Wanted(integrals=True))
            found = np.array([swept.integrals[0] / walk.stop, swept.peaks[0], swept.error])
            return found.reshape(3, *angles.shape)

        step = math.pi / len(settled.series)
        grid: Reals = np.outer(np.arange(2.0 * len(settled.series)), np.full(len(some), step))
        means, heights, errors = through_a_period(grid)
        is_hump = (heights >= np.roll(heights, 1, axis=0)) & (
            heights >= np.roll(heights, -1, axis=0)
        )
        humps = np.argsort(np.where(is_hump, -heights, 1), axis=0, kind="stable")[:_HUMPS]
        tops: Reals = grid[humps, own]
        peak, three = heights.max(axis=0), heights[(humps + _AROUND) % len(grid), own]
        for _ in range(_REFINEMENTS):
            tops, step = tops + step * _vertex(three)[0], step / 16
            around = np.concatenate([tops - step, tops, tops + step])
            three = through_a_period(around)[1].reshape(3, *tops.shape)
            peak = np.maximum(peak, three.max(axis=(0, 1)))
        peak = np.maximum(peak, _vertex(three)[1].max(axis=0))
        return means.mean(axis=0), peak, 2 * errors.max(axis=0)

    def edges(self) -> Reals:
        """The shares of the period (edge, member or 1) between which the states are smooth."""
        return np.asarray(self._period.plan.edges() / self._torus.period)

    def along(self, shares: Reals, offset: float) -> Complexes:
        """The states (2, angle, share, member) at ascending shares of the period (·, member or 1).

        The angles θ are even, and begin at `offset` steps. `steady_state` must have been called.
        """
        period, count = self._torus.period, max(len(part.series) for _, part in self._parts)
        angles = (np.arange(count) + offset)[:, None] * (math.tau / count)
        entering = np.empty((2, count, len(period)), complex)
        for some, settled in self._parts:
            entering[:, :, some] = settled.at(np.arange(len(some)), angles)
        member = np.tile(np.arange(len(period)), count)
        turned = self._torus.turned(member, angles.repeat(len(period)))
        times = np.tile(np.minimum(shares, 1) * period, count)
        maps = Walk(turned, 0.0, period[member], self._tolerance).at(times).values
        states = applied(maps, entering.reshape(2, 1, -1))
        return states.reshape(2, len(shares), count, -1).swapaxes(1, 2)
