"""Holds the maxima that a scan reports against what the integrator meets."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from qspin_cli.check.integrator import Progress, Solution, beginning, unreported, walk
from qspin_cli.check.products import powers
from qspin_cli.check.system import Period, System
from qspin_cli.check.traces import Difference, Engine, held_to, verify_partly, worst
from qspin_cli.check.windows import ANGLE, Plan
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.spec.case import Case

# The edges of the windows are where a maximum is looked for. They lie this many radians apart, or
# as near to it as this much work allows.
_FINEST_ANGLE, _SAMPLING_WORK = 0.02, 20_000

# A run that has no end is followed through so many windows of so many radians.
_ENDLESS_WINDOWS, _ENDLESS_ANGLE = 8000, 0.1

# Three phases have to line up on a torus, which two beats do only to within this fraction.
_TORUS_SHORTFALL = 0.6

# Stepping through periods by matrix products stops where its error would reach this.
_STROBOSCOPIC_ERROR = 1e-4

# The engine takes peaks for equal within a tenth of this fraction.
_TIE = 1e-9


@dataclass(frozen=True)
class Claim:
    """What a scan reports for one point: the beat over all time, or else the last two."""

    max_P: float
    max_delta_E: float
    error: float
    beat_frequency: float | None = None
    t_at_max: float | None = None
    final_P: float | None = None


@dataclass(frozen=True)
class Point:
    case: Case
    claim: Claim
    engine: Engine
    Z: Reals | None = None


@dataclass(frozen=True)
class PointVerdict:
    max_P: float  # the largest that the integrator met
    reached: float
    within_reach: bool  # whether it went far enough to be expected to meet the maximum
    difference: Difference  # in units of P: any excess, and if within reach any shortfall too
    partly: bool = False  # whether a finite time was too long to be covered


def verify_points(
    points: Sequence[Point], budget: float, progress: Progress
) -> Iterator[PointVerdict]:
    """The points are integrated side by side, each within the budget."""
    searches = [_search(point, budget) for point in points]
    legs = walk([search.plan for search in searches], progress)
    for index, own in groupby(legs, key=lambda pair: pair[0]):
        yield searches[index].verdict(leg for _, leg in own)


def _search(point: Point, budget: float) -> "_Search":
    case, system = point.case, System(point.case, point.Z)
    start, peak = case.start, point.claim.t_at_max
    if peak is not None:
        stop = case.stop or 0.0
        plan = Plan(system, np.unique([start, peak if start < peak < stop else start, stop]))
        if plan.work <= budget:
            return _Finite(point, _sampled(plan))
        head = Plan(system, np.unique([start, plan.time_after(budget / 2)]))
        return _TooLong(point, head, plan, budget)
    period = system.period()
    if period and (plan := Plan(system, np.array([start, start + period.length]))).work <= budget:
        return _Periodic(point, _sampled(plan), period)
    length = 2 * _ENDLESS_WINDOWS * _ENDLESS_ANGLE / system.steady_rate()
    plan = Plan(system, np.array([start, start + length]), _ENDLESS_ANGLE)
    return _Endless(point, plan, is_torus=period is None)


def _sampled(plan: Plan) -> Plan:
    angle = float(np.clip(ANGLE * plan.work / _SAMPLING_WORK, _FINEST_ANGLE, ANGLE))
    return Plan(plan.system, plan.times, angle)


@dataclass(frozen=True)
class _Search(ABC):
    """For the largest P and ΔE at one point."""

    point: Point
    plan: Plan

    @abstractmethod
    def verdict(self, legs: Iterator[Solution]) -> PointVerdict: ...

    @property
    def _hidden(self) -> float:
        """The fraction of a maximum that may hide between two edges."""
        return (2 * self.plan.angle) ** 2

    def _follow(self, legs: Iterator[Solution]) -> tuple[Reals, Solution]:
        """The largest P and ΔE, and the last leg."""
        case, met = self.point.case, np.zeros(2)
        for leg in legs:
            p0, p1 = np.abs(np.tensordot(case.state, leg.U, (0, 1))) ** 2
            # ΔE = |S0·p0 + S1·p1 − S0|, which without decay need lose no digits to a large S0.
            energy = case.S0 * (p0 - 1) + case.S1 * p1 if case.decay else (case.S1 - case.S0) * p1
            met = np.maximum(met, [np.abs(leg.U[1, 0]).max() ** 2, np.abs(energy).max()])
        return met, leg

    def _judge(
        self, met: Reals, reached: float, error: float, shortfall: float | Reals | None
    ) -> PointVerdict:
        """`shortfall` is the fraction by which the largest P and ΔE that were met may miss."""
        case, claim = self.point.case, self.point.claim
        energy = abs(case.S1) + abs(case.S0) if case.decay else abs(case.S1 - case.S0)
        units = np.array([1.0, energy or 1.0])
        claimed = np.array([claim.max_P, claim.max_delta_E]) / units
        excess = met / units - claimed
        found, allowed = np.maximum(excess, 0), claim.error + 3 * error + _TIE * claimed
        if shortfall is not None:
            found, allowed = np.abs(excess), allowed + shortfall * claimed * (excess < 0)
        return PointVerdict(float(met[0]), reached, shortfall is not None, held_to(found, allowed))


class _Finite(_Search):
    """It must meet the largest ΔE at the reported time, exceed it nowhere, and end at final_P."""

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        case, claim = self.point.case, self.point.claim
        assert claim.final_P is not None
        met, last = self._follow(legs)
        error = float(last.error[-1])
        # Where ΔE is not a multiple of P, the two peak at different times, and P's is not known.
        apart = case.state[1] or (case.decay and case.S0)
        shortfall = np.array([max(self._hidden, 0.01) if apart else 0.0, 0.0])
        verdict = self._judge(met, float(last.t[-1]), error, shortfall)
        final = float(abs(last.U[1, 0, -1, 0]) ** 2)
        at_end = Difference(abs(final - claim.final_P), claim.error + 2 * error)
        return replace(verdict, difference=worst([verdict.difference, at_end]))


@dataclass(frozen=True)
class _TooLong(_Search):
    """The beginning must not exceed the maxima, and the engine must be right on later stretches."""

    whole: Plan
    budget: float

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        met, last = self._follow(legs)
        verdict = self._judge(met, float(last.t[-1]), float(last.error[-1]), None)
        stored = beginning(self.whole)  # a scan keeps no later U
        later = verify_partly(self.whole, stored, self.point.engine, self.budget, unreported)
        difference = worst([verdict.difference, later.difference])
        return replace(verdict, difference=difference, partly=True)


@dataclass(frozen=True)
class _Endless(_Search):
    """Brute force must not exceed the maxima over all time, and must come near them given time."""

    is_torus: bool

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        met, last = self._follow(legs)
        start, stop = self.plan.times.tolist()
        beats = (stop - start) * (self.point.claim.beat_frequency or 0.0) / math.tau
        shortfall = _TORUS_SHORTFALL if self.is_torus and beats > 2 else None
        return self._judge(met, stop, float(last.error[-1]), shortfall)


@dataclass(frozen=True)
class _Periodic(_Search):
    """Later periods follow by multiplying with the integrator's own propagator of the first."""

    period: Period

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        case, rows = self.point.case, []
        for leg in legs:
            rows.append(_density(leg.U[1, :, :, 0].conj()))
        monodromy, error = leg.U[:, :, -1, 0], float(leg.error[-1]) + self.period.error(case.start)
        count = int(np.clip(2e6 / self.plan.windows, 8, 1024))
        first, second = np.linalg.eigvals(monodromy)
        beat = max(abs(float(np.angle(first * second.conj()))), 1e-30)  # in one period
        stride = max(
            1, int(min(1.1 * math.tau / beat + count, _STROBOSCOPIC_ERROR / error) / count)
        )
        periods = stride * np.arange(count, dtype=float)
        later = powers(monodromy, periods)
        P, excited = (
            max(float((row.T @ states).max()) for row in rows)
            for states in map(_density, (later[:, 0], np.tensordot(case.state, later, (0, 1))))
        )
        hole = float(np.diff(np.sort(beat * periods % math.tau), append=math.tau).max())
        return self._judge(
            np.array([P, excited * abs(case.S1 - case.S0)]),
            case.start + stride * count * self.period.length,
            stride * count * error,
            hole**2 / 8 + self._hidden if hole < 0.5 else None,
        )


def _density(states: Complexes) -> Reals:
    """Four real numbers for each state (2, ...), such that |⟨a|b⟩|² is their dot product."""
    coherence = math.sqrt(2) * states[0] * states[1].conj()
    return np.array([*np.abs(states) ** 2, coherence.real, coherence.imag])
