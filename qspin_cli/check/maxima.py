"""Holds the maxima that a scan reports against what the integrator meets.

This module chooses a search for each point, and runs the searches. `claims` has what they share,
and `finite_maxima`, `all_time_maxima` and `steady_maxima` have one kind of scan each.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check.integrator import Progress, Solution, beginning, pick, unreported, walk
from qspin_cli.check.repeats import integrate_repeats
from qspin_cli.check.states import (
    coordinates,
    density,
    initial_mixture,
    populations,
    powers,
    probability,
)
from qspin_cli.check.steady import fixed_point, periodic_mean, periodic_peak
from qspin_cli.check.system import CheckedSystem, CommonPeriod
from qspin_cli.check.traces import Difference, Engine, held_to, verify_partly, worst
from qspin_cli.check.windows import ANGLE, Panels, WindowPlan, polynomial_peak
from qspin_cli.maths.arrays import Numbers, Reals

# What a scan claims about one point, and how a search for its maxima is judged.

# The work of a point besides its windows, in the units of `WindowPlan.work`.
_WORK_PER_POINT = 1000
# The engine takes peaks for equal within a tenth of this fraction.
_TIE = 1e-9


@dataclass(frozen=True)
class Claim:
    """What a scan reports for one point."""

    max_P: float
    max_delta_E: float
    error: float
    # over all time
    beat_frequency: float | None = None
    # over a finite time
    t_at_max: float | None = None
    final_P: float | None = None
    final_bloch: Sequence[float] | None = None
    # in the steady state
    steady_P: float | None = None
    steady_bloch: Sequence[float] | None = None


@dataclass(frozen=True)
class Point:
    """One point of a scan: its case, what the scan reports, and a way to run the engine again."""

    case: Case
    claim: Claim
    engine: Engine
    Z: Reals | None = None  # the noise's coefficients, (realization, mode)
    by_powers: bool = False  # whether its sequence has too many repeats to be integrated


@dataclass(frozen=True)
class PointVerdict:
    """What the check found at one point."""

    max_P: float  # the largest that the integrator met
    reached: float  # the time up to which it looked
    within_reach: bool  # whether it went far enough to be expected to meet the maximum
    difference: Difference  # in units of P: any excess, and if within reach any shortfall too
    partly: bool = False  # whether a finite time was too long to be covered


@dataclass(frozen=True)
class MaximumSearch(ABC):
    """A search for the largest P and ΔE at one point, on the edges of a plan's windows."""

    point: Point
    plan: WindowPlan

    @abstractmethod
    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        """Judges the claim, given the integrator's solution of the plan in consecutive legs."""

    @property
    def work(self) -> float:
        return self.plan.work + _WORK_PER_POINT

    @property
    def _hidden(self) -> float:
        """The fraction of a maximum that may hide between two edges."""
        return (2 * self.plan.angle) ** 2

    def _follow(self, legs: Iterable[Solution]) -> tuple[Reals, Solution]:
        """The largest P and ΔE, and the last leg."""
        case, met = self.point.case, np.zeros(2)
        mixture = initial_mixture(case)
        for leg in legs:
            U = leg.U[:, :, ~self.plan.system.steps.within_an_instant(leg.t)]
            p0, p1 = populations(U, mixture)
            # ΔE = |S0·p0 + S1·p1 − S0|, which without decay need lose no digits to a large S0.
            energy = case.S0 * (p0 - 1) + case.S1 * p1 if case.decay else (case.S1 - case.S0) * p1
            met = np.maximum(met, [probability(U).max(initial=0), np.abs(energy).max(initial=0)])
        return met, leg

    def _judge(
        self, met: Reals, reached: float, error: float, shortfall: float | Reals | None
    ) -> PointVerdict:
        """Holds the largest P and ΔE that were `met` against the claim.

        They must not exceed it. Unless `shortfall` is None, they must also come within that
        fraction of it. `error` is the integrator's.
        """
        case, claim = self.point.case, self.point.claim
        energy = abs(case.S1) + abs(case.S0) if case.decay else abs(case.S1 - case.S0)
        units = np.array([1.0, energy or 1.0])
        claimed = np.array([claim.max_P, claim.max_delta_E]) / units
        excess = met / units - claimed
        found, allowed = np.maximum(excess, 0), claim.error + 3 * error + _TIE * claimed
        if shortfall is not None:
            found, allowed = np.abs(excess), allowed + shortfall * claimed * (excess < 0)
        return PointVerdict(float(met[0]), reached, shortfall is not None, held_to(found, allowed))


def bloch_difference(ours: Reals, theirs: Sequence[float] | Reals, allowed: float) -> Difference:
    """The difference of two Bloch vectors in units of P, which is half of z."""
    return Difference(float(np.abs(ours - theirs).max()) / 2, allowed)


# Checks a point of a scan over all time, by following the motion for long enough.

# Three phases have to line up on a torus, which two beats do only to within this fraction.
_TORUS_SHORTFALL = 0.6
# Two beats can also be nearly in step, and then line up only late. That happened in one of 1,000
# random scans. So a run that falls short is followed up to this many times as far, for a second.
_PATIENCE = 128
# Stepping through periods by matrix products stops where its error would reach this.
_STROBOSCOPIC_ERROR = 1e-4
# Periods × windows that are looked at, and the fewest and most periods (empirical).
_MOST_LOOKS, _FEWEST_PERIODS, _MOST_PERIODS = 2e6, 8, 1024
# The maximum must be met if no wider arc of the modes' relative phase goes unvisited (empirical).
_WIDEST_HOLE = 0.5


@dataclass(frozen=True)
class EndlessSearch(MaximumSearch):
    """Integrates a long run of a drive that has no period within the budget.

    It must not exceed the maxima over all time, and must come near them given time.
    """

    is_torus: bool  # whether the tones have no common period at all

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        met, last = self._follow(legs)
        start, stop = self.plan.times.tolist()
        beats = (stop - start) * (self.point.claim.beat_frequency or 0.0) / math.tau
        shortfall = _TORUS_SHORTFALL if self.is_torus and beats > 2 else None
        error = float(last.error[-1])
        verdict = self._judge(met, stop, error, shortfall)
        if verdict.difference.agrees or not self._judge(met, stop, error, None).difference.agrees:
            return verdict
        longer = WindowPlan(self.plan.system, np.array([start, start + _PATIENCE * (stop - start)]))
        for _, leg in walk([longer], unreported):
            met = np.maximum(met, self._follow([leg])[0])
            reached = max(stop, float(leg.t[-1]))
            verdict = self._judge(met, reached, max(error, float(leg.error[-1])), shortfall)
            if verdict.difference.agrees:
                break
        return verdict


@dataclass(frozen=True)
class PeriodicSearch(MaximumSearch):
    """Integrates one period, and reaches later ones by powers of its propagator."""

    period: CommonPeriod

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        case, rows = self.point.case, []
        for leg in legs:
            rows.append(_overlap_coordinates(leg.U[1, :, :, 0].conj()))
        monodromy, error = leg.U[:, :, -1, 0], float(leg.error[-1]) + self.period.error(case.start)
        count = int(np.clip(_MOST_LOOKS / self.plan.windows, _FEWEST_PERIODS, _MOST_PERIODS))
        first, second = np.linalg.eigvals(monodromy)
        beat = max(abs(float(np.angle(first * second.conj()))), 1e-30)  # in one period
        # The periods that are looked at span one beat, if the error allows that many.
        stride = max(
            1, int(min(1.1 * math.tau / beat + count, _STROBOSCOPIC_ERROR / error) / count)
        )
        periods = stride * np.arange(count, dtype=float)
        later = powers(monodromy, periods)
        mixture = initial_mixture(case)

        def highest(states: Reals) -> float:
            return max(float((row.T @ states).max()) for row in rows)

        P = excited = highest(_overlap_coordinates(later[:, 0]))
        if mixture[:, 1].any():
            excited = highest(
                _overlap_coordinates(np.tensordot(later, mixture, (1, 1))).sum(axis=-1)
            )
        hole = float(np.diff(np.sort(beat * periods % math.tau), append=math.tau).max())
        return self._judge(
            np.array([P, excited * abs(case.S1 - case.S0)]),
            case.start + stride * count * self.period.length,
            stride * count * error,
            hole**2 / 8 + self._hidden if hole < _WIDEST_HOLE else None,
        )


def _overlap_coordinates(states: Numbers) -> Reals:
    """Four real numbers for each state (2, ...), such that |⟨a|b⟩|² is their dot product."""
    coherence = math.sqrt(2) * states[0] * states[1].conj()
    return np.array([*np.abs(states) ** 2, coherence.real, coherence.imag])


# Checks a point of a scan over a finite time.

# A long sequence is looked at at so many evenly spaced times (empirical).
_SAMPLED_TIMES = 257


class FiniteSearch(MaximumSearch):
    """Integrates the whole run.

    It must meet the largest ΔE at the reported time, exceed it nowhere, and end at final_P.
    """

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        case = self.point.case
        met, last = self._follow(legs)
        # Where ΔE is not a multiple of P, the two peak at different times, and P's is not known.
        apart = initial_mixture(case)[:, 1].any() or (case.decay and case.S0)
        shortfall = np.array([max(self._hidden, 0.01) if apart else 0.0, 0.0])
        return self._with_the_end(met, last, shortfall)

    def _with_the_end(self, met: Reals, last: Solution, shortfall: Reals | None) -> PointVerdict:
        """The verdict on the maxima and on the final state together."""
        claim, error, end = self.point.claim, float(last.error[-1]), last.U[:, :, -1, 0]
        assert claim.final_P is not None
        verdict = self._judge(met, float(last.t[-1]), error, shortfall)
        differences = [
            verdict.difference,
            Difference(abs(float(probability(end)) - claim.final_P), claim.error + 2 * error),
        ]
        if claim.final_bloch is not None:
            bloch = coordinates(density(end, initial_mixture(self.point.case)))[1:].real
            differences.append(bloch_difference(bloch, claim.final_bloch, claim.error + 2 * error))
        return replace(verdict, difference=worst(differences))


@dataclass(frozen=True)
class RepeatedSearch(FiniteSearch):
    """Follows a long sequence by powers of one repeat.

    It must end at final_P, and not exceed the maxima at a sample of times.
    """

    budget: float

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        case = self.point.case
        times = np.linspace(case.start, case.stop or 0.0, _SAMPLED_TIMES)
        met, last = self._follow(iter([integrate_repeats(case, times, self.budget)]))
        if last.t[-1] == times[-1]:
            return self._with_the_end(met, last, None)
        return replace(self._judge(met, float(last.t[-1]), last.error[-1], None), partly=True)


@dataclass(frozen=True)
class TooLongSearch(MaximumSearch):
    """Checks parts of a run that is beyond the budget.

    The beginning must not exceed the maxima, and the engine must be right on later stretches.
    """

    whole: WindowPlan
    budget: float

    @property
    def work(self) -> float:
        return super().work + self.budget / 2

    def _stretches(self) -> Difference:
        stored = beginning(self.whole)  # a scan keeps no later U
        found = verify_partly(self.whole, stored, self.point.engine, self.budget, unreported)
        return found.difference

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        met, last = self._follow(legs)
        verdict = self._judge(met, float(last.t[-1]), float(last.error[-1]), None)
        difference = worst([verdict.difference, self._stretches()])
        return replace(verdict, difference=difference, partly=True)


# Checks a point of a scan of the steady state.

# The mean of a steady state comes from between so many evenly spaced phases.
FEWEST_PHASES, MOST_PHASES = 64, 2**16


@dataclass(frozen=True)
class SteadySearch(MaximumSearch):
    """Integrates one period from the claimed steady state.

    The state must come back after a period, and have the mean and the maximum on its way.

    Slow relaxation brings back any state nearly, so it is also held against the fixed point.
    """

    period: CommonPeriod
    panels: Panels | None = None  # whose nodes are the plan's times, which are otherwise even

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        case, claim = self.point.case, self.point.claim
        assert claim.steady_P is not None and claim.steady_bloch is not None
        state, highest, samples = np.append(1, claim.steady_bloch), np.zeros(()), []

        def excited(solution: Solution) -> Reals:
            return np.asarray(state @ (solution.U[0, ..., 0] - solution.U[3, ..., 0]).real / 2)

        for leg in legs:
            highest = np.maximum(highest, excited(leg).max())
            samples.append(excited(pick(leg, self.plan.times)))
        channel, own = leg.U[:, :, -1, 0].real, float(leg.error[-1]) + self.period.error(0.0)
        error = own + math.sqrt(3) * claim.error  # of P on the way, from the claimed state
        P, top, unsure, hidden = np.concatenate(samples), float(highest), 0.0, self._hidden
        if self.panels:
            P = P[self.plan.times.searchsorted(self.panels.times)]
            (mean, coarse), (top, unsure), hidden = self.panels.mean(P), polynomial_peak(P), 0.0
        else:
            mean, coarse = map(float, periodic_mean(P[:-1]))
            if len(P) <= MOST_PHASES:  # they then follow every motion
                (top, unsure), hidden = periodic_peak(P[:-1]), 0.0
        met = top * np.array([1, abs(case.S1 - case.S0)])
        verdict = self._judge(met, self.period.length, error + unsure, hidden)
        differences = [
            verdict.difference,
            bloch_difference((channel @ state)[1:], claim.steady_bloch, claim.error + error),
            Difference(abs(mean - claim.steady_P), claim.error + error + coarse),
        ]
        if fixed := fixed_point(channel, own):
            differences.append(
                bloch_difference(fixed[0][1:], claim.steady_bloch, claim.error + fixed[1])
            )
        return replace(verdict, difference=worst(differences))


class SteadyTooLongSearch(TooLongSearch):
    """Checks the engine on stretches of a period that is beyond the budget."""

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        return PointVerdict(math.nan, 0.0, False, self._stretches(), partly=True)


__all__ = ["Claim", "MaximumSearch", "Point", "PointVerdict", "search_for", "verify_points"]

# The edges of the windows are where a maximum is looked for. They lie this many radians apart, or
# as near to it as this much work allows.
_FINEST_ANGLE, _SAMPLING_WORK = 0.02, 20_000

# A run that has no end is followed through so many windows of so many radians.
_ENDLESS_WINDOWS, _ENDLESS_ANGLE = 8000, 0.1


def verify_points(
    searches: Sequence[MaximumSearch], progress: Progress = unreported
) -> list[PointVerdict]:
    """The verdict of each search. All are integrated side by side."""
    legs = walk([search.plan for search in searches], progress)
    return [
        searches[index].verdict(leg for _, leg in own)
        for index, own in groupby(legs, key=lambda pair: pair[0])
    ]


def search_for(point: Point, budget: float) -> MaximumSearch:
    """The most thorough search that fits the budget, which is in units of `WindowPlan.work`."""
    if point.claim.steady_P is not None:
        return _steady_search(point, budget)
    case, start, peak = point.case, point.case.start, point.claim.t_at_max
    if point.by_powers:
        return RepeatedSearch(
            point, WindowPlan(CheckedSystem(case, steps=((), 0.0)), np.array([start])), budget
        )
    system = CheckedSystem(case, point.Z, as_U=peak is None)  # over all time, nothing relaxes
    if peak is not None:  # only a scan over a finite time reports the time of its peak
        stop = case.stop or 0.0
        plan = WindowPlan(system, np.unique([start, peak if start < peak < stop else start, stop]))
        if plan.work <= budget:
            return FiniteSearch(point, _sampled(plan))
        head = WindowPlan(system, np.unique([start, plan.time_after(budget / 2)]))
        return TooLongSearch(point, head, plan, budget)
    period = system.period()
    if (
        period
        and (plan := WindowPlan(system, np.array([start, start + period.length]))).work <= budget
    ):
        return PeriodicSearch(point, _sampled(plan), period)
    length = 2 * _ENDLESS_WINDOWS * _ENDLESS_ANGLE / system.steady_rate()
    plan = WindowPlan(system, np.array([start, start + length]), _ENDLESS_ANGLE)
    return EndlessSearch(point, plan, is_torus=period is None)


def _steady_search(point: Point, budget: float) -> MaximumSearch:
    system = CheckedSystem(point.case)
    period = system.period()
    whole = WindowPlan(
        system, np.array([0, period.length if period else math.tau / system.steady_rate()])
    )
    # Even samples converge fast only if H is smooth throughout.
    panels = Panels(system, period) if period and len(system.cuts(0, period.length)) else None
    if period is None or (panels or whole).work > budget:
        budget = min(budget, max(whole.work, _SAMPLING_WORK))
        return SteadyTooLongSearch(point, WindowPlan(system, whole.times[:1]), whole, budget)
    if panels:
        return SteadySearch(point, WindowPlan(system, np.unique(panels.times)), period, panels)
    fine = _sampled(whole)
    phases = 2 * int(np.clip(fine.windows + 2, FEWEST_PHASES, MOST_PHASES) / 2)
    return SteadySearch(
        point, WindowPlan(system, np.linspace(0, period.length, phases + 1), fine.angle), period
    )


def _sampled(plan: WindowPlan) -> WindowPlan:
    """The same plan with shorter windows, so that less of a maximum can hide between them."""
    angle = float(np.clip(ANGLE * plan.work / _SAMPLING_WORK, _FINEST_ANGLE, ANGLE))
    return WindowPlan(plan.system, plan.times, angle)
