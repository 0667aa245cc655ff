"""A run of too many fast periods to be integrated: products of the maps of a few of them.

The map of one period is a smooth function of its number where the rest of H is slow, and of the
other tone's phase under two tones. A few periods are integrated, and the others interpolated. Three
periods in a row make a longer one, and so on, until so few are left that all can be multiplied.
Each interpolation must show by its last coefficients that it is as good as the integrator.

The solver's strides rest on the same smoothness. They have other periods, nodes and radix, and
share no code with these.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from qspin_cli.check.drives import Drive, turn
from qspin_cli.check.integrator import Solution, along_rows, beginning, integrate, joined
from qspin_cli.check.states import accumulate, product
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import ANGLE, WindowPlan
from qspin_cli.maths.arrays import ROUNDOFF, Numbers, Reals

# Every error of a period is multiplied, so its windows are short enough to leave only rounding.
_PERIOD_ANGLE = 0.25
# A slow stretch has so many sampled periods, among at least so many. A period has up to so many
# cycles, and the carriers slip against it by at most so many radians in a stretch.
_NODES, _FEWEST_PERIODS, _MOST_CYCLES, _MOST_SLIP = 32, 128, 24, 10.0
# The phases of the other tone that are tried.
_PHASES = (64, 128, 256, 512, 1024, 2048)
# At most so many of the longest periods are multiplied one by one.
_MULTIPLIED = 2000
# With a larger error than the first, agreement would mean little, and than the second nothing.
_VAGUE, _USELESS = 1e-4, 1e-2


class _OutOfBudget(Exception):
    """Ends the work on a run, of which the part so far is kept."""


class _Periods(ABC):
    """The periods of a stretch of time. Each is known by a coordinate x, in which maps are smooth.

    Maps have the shape (row, column, x).
    """

    def __init__(self, system: CheckedSystem, start: float, stop: float, period: float) -> None:
        self.system, self.start, self.period = system, start, period
        self.count = (stop - start) // period
        ends = np.array([start, stop])
        self.radians = max(float(system.pace(ends[:1], ends[1:]).rate[0]) * period, ANGLE)
        first = WindowPlan(system, np.array([start, start + period]))
        self.work = first.work / first.windows * self.radians / ANGLE  # of one, in plain windows

    @abstractmethod
    def x_of(self, n: Reals) -> Reals:
        """The coordinate of period number n, which is also what n periods add to any x."""

    @abstractmethod
    def nodes(self, length: float) -> Reals:
        """Where the map of so many periods is sampled."""

    @abstractmethod
    def series(self, maps: Numbers, length: float) -> tuple[Numbers, float]:
        """The coefficients from the maps at those nodes, and the size of the last ones."""

    @abstractmethod
    def basis(self, x: Reals, length: float) -> Reals:
        """What multiplies the coefficients, shape (coefficient, x)."""

    @abstractmethod
    def rows(self, x: Reals) -> tuple[CheckedSystem, Reals]:
        """A system, and the ascending times at which it begins these periods."""

    def integrated(self, x: Reals, durations: Reals, angle: float) -> tuple[Numbers, Reals]:
        """The maps from the starts of some periods, and their errors."""
        system, starts = self.rows(x)
        shares = np.linspace(0, 1, 1 + math.ceil(self.radians / angle))
        edges = starts[:, None] + durations[:, None] * shares
        maps, errors = along_rows(system, edges)
        mistimed = np.abs(edges[:, -1] - starts - durations) * self.radians / self.period
        return maps[:, :, -1], errors + 2 * mistimed

    def whole(self, n: Reals) -> tuple[Numbers, Reals] | None:
        """The maps of the first n periods with their errors, unless they are not smooth."""
        x = self.nodes(1)
        maps, errors = self.integrated(x, np.full(len(x), self.period), _PERIOD_ANGLE)
        levels, length, error = dict[float, Numbers](), 1.0, float(errors.max())

        def at(x: Reals) -> Numbers:
            return levels[length] @ self.basis(x, length)

        while True:
            levels[length], tail = self.series(maps, length)
            if not tail <= error:
                return None
            error += tail
            if self.count // length <= _MULTIPLIED:
                break
            x = self.nodes(3 * length)
            first, second, third = (
                at(x + shift) for shift in self.x_of(length * np.arange(3, dtype=float))
            )
            maps, length, error = product(third, product(second, first)), 3 * length, 3 * error
        longest, errors = (
            at(self.x_of(length * np.arange(self.count // length, dtype=float))),
            n / length * error,
        )
        one = np.eye(len(maps))[..., None]
        found = accumulate(np.concatenate([one, longest], axis=2))[:, :, (n // length).astype(int)]
        done = n - n % length
        while (length := length // 3) > 0:
            for _ in range(2):
                more = n - done >= length
                found[:, :, more] = product(at(self.x_of(done[more])), found[:, :, more])
                done[more] += length
        return found, errors

    def solution(self, times: Reals) -> Solution | None:
        """The maps from the start to some ascending times."""
        n, rests = np.divmod(times - self.start, self.period)
        if not (whole := self.whole(n)):
            return None
        within, errors = self.integrated(self.x_of(n), rests, ANGLE)
        U = product(within, whole[0]) * self.system.common_phase(self.start, times)
        rounded = 2 * ROUNDOFF * self.radians * (n + 1)  # the period, and the time since the start
        return Solution(times, U[..., None], whole[1] + errors + rounded)


class _Slow(_Periods):
    """Where H changes little from one period to the next. x is the period's number."""

    def x_of(self, n: Reals) -> Reals:
        return n

    def nodes(self, length: float) -> Reals:
        shares = (1 - np.cos(np.linspace(0, math.pi, _NODES))) / 2
        return np.unique(np.round(shares * (self.count - length)))

    def series(self, maps: Numbers, length: float) -> tuple[Numbers, float]:
        first = maps[..., :1]  # without it, a map that hardly changes keeps all its digits
        series = (maps - first) @ np.linalg.inv(self.basis(self.nodes(length), length))
        series[..., :1] += first
        return series, float(np.abs(series[..., -4:]).sum(axis=2).max())

    def basis(self, x: Reals, length: float) -> Reals:
        places = 2 * x / (self.count - length) - 1
        return np.asarray(chebvander(places, len(self.nodes(length)) - 1).T, float)

    def rows(self, x: Reals) -> tuple[CheckedSystem, Reals]:
        return self.system, self.start + x * self.period


@dataclass(frozen=True)
class _Restarted(Drive):
    """A tone whose clock is set anew in each `slot` of time, to the next of some `times`."""

    slot: float = 1.0
    times: tuple[float, ...] = ()

    def values(self, left: Reals, offset: Reals) -> Numbers | complex:
        number, since = np.divmod(left, self.slot)
        return super().values(since + np.take(self.times, number.astype(int)), offset)


class _TwoTones(_Periods):
    """The periods of the `own` tone. x is the angle by which the other has got ahead."""

    def __init__(
        self, system: CheckedSystem, start: float, stop: float, own: float, other: float
    ) -> None:
        super().__init__(system, start, stop, math.tau / own)
        self._own, self._other, self.phases = own, other, _PHASES[0]

    def x_of(self, n: Reals) -> Reals:
        return np.asarray(np.angle(turn(self._other * self.period, n)))

    def nodes(self, length: float) -> Reals:
        return np.linspace(0, math.tau, self.phases, endpoint=False)

    def series(self, maps: Numbers, length: float) -> tuple[Numbers, float]:
        """The upper half of the harmonics is left out, and must be faint."""
        waves, kept = np.fft.fft(maps - maps[..., :1], norm="forward"), self.phases // 4
        up, down = waves[..., 1:kept], waves[..., :-kept:-1]
        series = np.concatenate([waves[..., :1] + maps[..., :1], up + down, 1j * (up - down)], 2)
        left_out = np.fft.ifft(waves[..., kept : 1 - kept], 2 * self.phases, norm="forward")
        return series if np.iscomplexobj(maps) else series.real, float(np.abs(left_out).max())

    def basis(self, x: Reals, length: float) -> Reals:
        waves = np.exp(1j * x)[None].repeat(self.phases // 4 - 1, axis=0).cumprod(axis=0)
        return np.vstack([np.ones(len(x)), waves.real, waves.imag])

    def rows(self, x: Reals) -> tuple[CheckedSystem, Reals]:
        slot = 2.0 ** math.ceil(math.log2(1.01 * self.period))

        def restarted(drive: Drive) -> Drive:
            tone, ahead = (self._own, 0 * x) if _is_harmonic(drive, self._own) else (self._other, x)
            times = (np.angle(turn(tone, self.start)) + ahead) / tone
            keys = {name: getattr(drive, name) for name in Drive.__dataclass_fields__}
            return _Restarted(**keys, slot=slot, times=tuple(times))

        return self.system.with_drives(restarted), slot * np.arange(len(x), dtype=float)


def _is_harmonic(drive: Drive, tone: float) -> bool:
    return abs(math.remainder(drive.frequency, tone)) <= 4 * ROUNDOFF * abs(drive.frequency)


def two_tones(system: CheckedSystem, start: float, stop: float) -> _TwoTones | None:
    """The periods of the tone that leaves the least work, if H has two and nothing else."""
    drives, tones = system.drives, system.tones()
    if system.noise or system.flows or any(len(drive.frequencies or ()) != 1 for drive in drives):
        return None
    others = [drive for drive in drives if tones and not _is_harmonic(drive, tones[0])]
    other = min((abs(drive.frequency) for drive in others), default=0.0)
    if not others or not all(_is_harmonic(drive, other) for drive in others):
        return None

    def work(own: float, other: float) -> float:
        """It grows with the period, and with the depth to which the other tone modulates."""
        heights = (abs(x.height) for x in drives if x.frequency and not _is_harmonic(x, own))
        return (1 + sum(heights) / other) / own

    pair = min((tones[0], other), (other, tones[0]), key=lambda pair: work(*pair))
    return _TwoTones(system, start, stop, *pair)


def _slow(system: CheckedSystem, start: float, stop: float) -> tuple[_Slow, float]:
    """The periods between two cuts, and the radians by which the carriers slip against them.

    They lie on a grid of times on which sums are exact, so they may begin just after the start.
    """
    middle, grain = start + (stop - start) / 2, 2 * math.ulp(max(abs(start), abs(stop)))
    acting = (drive for drive in system.drives if drive.cuts[0] < middle < drive.cuts[-1])
    carriers = np.abs([0, *(x.frequency + x.chirp * (middle - x.center) for x in acting)])
    rate = float(system.pace(np.array([start]), np.array([stop])).rate[0]) + 1 / (stop - start)
    cycles = np.arange(1, _MOST_CYCLES + 1) / (carriers.max() or rate)
    periods = (np.round(math.tau * np.append(cycles, 0.5 / rate) / grain)).clip(1) * grain
    angles = np.outer(carriers, periods)
    slips = np.abs(angles - math.tau * np.round(angles / math.tau)).max(axis=0) / periods
    work = (slips * (stop - start) + _MOST_SLIP) * periods
    best = int(np.argmin(np.where(_FEWEST_PERIODS * periods < stop - start, work, np.inf)))
    found = _Slow(system, math.ceil(start / grain) * grain, stop, float(periods[best]))
    return found, float(slips[best] * (stop - start))


class _Follower:
    """Follows a run until the budget is spent. A leg has the maps from its own start to its end."""

    def __init__(self, plan: WindowPlan, budget: float) -> None:
        self._plan, self._budget = plan, budget

    def _spend(self, work: float) -> None:
        self._budget -= work
        if self._budget < 0:
            raise _OutOfBudget

    def _integrated(self, start: float, stop: float) -> Iterator[Solution]:
        if start < stop:
            self._spend((plan := self._plan.between(start, stop)).work)
            yield integrate(plan)[1:]

    def _strided(self, periods: _Periods, stop: float) -> Solution | None:
        """The leg from the start of some periods, unless their maps are not smooth."""
        times = self._plan.times
        times = np.append(times[(periods.start < times) & (times < stop)], stop)
        self._spend(len(periods.nodes(1)) * periods.work * ANGLE / _PERIOD_ANGLE)
        if len(times) > (most := max(2, int(self._budget / periods.work))):
            times = times[:: -(len(times) // most + 1)][::-1]
        if found := periods.solution(times):
            self._budget -= len(times) * periods.work
        return found

    def _between_cuts(self, start: float, stop: float) -> Iterator[Solution]:
        """By halving the time until its maps are smooth, or it is short."""
        periods, slip = _slow(self._plan.system, start, stop)
        if periods.count < _FEWEST_PERIODS:
            yield from self._integrated(start, stop)
        elif min(slip / _MOST_SLIP * _NODES, periods.count) * periods.work > self._budget:
            raise _OutOfBudget
        elif slip <= _MOST_SLIP and (leg := self._strided(periods, stop)):
            yield from self._integrated(start, periods.start)
            yield leg
        else:
            middle = periods.start + periods.count // 2 * periods.period
            yield from self._between_cuts(start, middle)
            yield from self._between_cuts(middle, stop)

    def legs(self) -> Iterator[Solution]:
        plan, (start, stop) = self._plan, self._plan.times[[0, -1]].tolist()
        torus = two_tones(plan.system, start, stop)
        if torus and _slow(plan.system, start, stop)[1] > 8 * _MOST_SLIP:
            for phases in _PHASES if torus.count >= _FEWEST_PERIODS else ():
                torus.phases = phases
                if leg := self._strided(torus, stop):
                    yield leg
                    break
            return
        cuts, done = np.union1d([start, stop], plan.system.cuts(start, stop)), start
        # What lies between the long intervals is integrated in one go.
        long = np.diff(np.interp(cuts, plan.cuts, plan.work_until)) > 8 * _FEWEST_PERIODS
        for (left, right), is_long in zip(pairwise(cuts.tolist()), long, strict=True):
            if is_long:
                yield from self._integrated(done, left)
                yield from self._between_cuts(left, done := right)
        yield from self._integrated(done, stop)


def by_strides(plan: WindowPlan, budget: float) -> Solution:
    """The maps of one member, at those of a plan's times that the budget and the rounding allow."""
    legs = [beginning(plan.system, plan.times[0])]
    with suppress(_OutOfBudget):
        for leg in () if plan.system.baths else _Follower(plan, budget).legs():
            legs.append(leg.after(legs[-1]))
    whole = joined(legs)
    return whole[np.isin(whole.t, plan.times) & (whole.error < _USELESS)]


def is_settled(found: Solution, plan: WindowPlan) -> bool:
    """Whether strides have reached all of a plan's times, and closely enough."""
    return len(found.t) == len(plan.times) and found.error.max() < _VAGUE
