"""Holds what a scan reports for one point against the motion that the integrator finds there.

The largest P and ΔE that the integrator meets, on the edges of its windows, must never exceed the
scan's. Where it has looked long and closely enough, they must not fall short of them either.
"""

import math
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check.averages import typical_members
from qspin_cli.check.floquet import system_of
from qspin_cli.check.integrator import Solution, beginning, walk
from qspin_cli.check.observables import OBSERVABLES, Reading
from qspin_cli.check.repeats import integrate_repeats
from qspin_cli.check.runs import Run
from qspin_cli.check.states import channel_of, evolved, initial_state, powers, probability
from qspin_cli.check.strides import by_strides, is_settled
from qspin_cli.check.system import CheckedSystem, CommonPeriod
from qspin_cli.check.traces import Engine, verify_partly
from qspin_cli.check.verdicts import Difference, Values, held_to, worst
from qspin_cli.check.windows import ANGLE, WindowPlan
from qspin_cli.maths.arrays import Numbers, Reals

_GROUND = np.array([1.0, 0, 0, 1])  # the coordinates of state 0

# The work of a point besides its windows.
WORK_PER_POINT = 1000

# The engine takes peaks for equal within a tenth of this fraction.
_TIE = 1e-9

# The edges of the windows lie this many radians apart, or as near to it as this much work allows.
_FINEST_ANGLE, SAMPLING_WORK = 0.02, 20_000

# A long sequence is looked at at so many evenly spaced times (empirical).
_SAMPLED_TIMES = 257
# And an average, which takes many solutions.
_TIMES_OF_A_MEAN = 33

# Stepping through periods by matrix products stops where its error would reach this.
_STROBOSCOPIC_ERROR = 1e-4
# Periods × windows that are looked at, and the fewest and most periods (empirical).
_MOST_LOOKS, _FEWEST_PERIODS, _MOST_PERIODS = 2e6, 8, 1024
# The maximum must be met if no wider arc of the modes' relative phase goes unvisited (empirical).
_WIDEST_HOLE = 0.5

# A run that has no end and no period is followed through so many windows of so many radians.
_ENDLESS_WINDOWS, _ENDLESS_ANGLE = 8000, 0.1
# Three phases have to line up on a torus, which two beats do only to within this fraction.
_TORUS_SHORTFALL = 0.6
# Two beats can also be nearly in step, and then line up only late. That happened in one of 1,000
# random scans. So a run that falls short is followed up to this many times as far, for a second.
_PATIENCE = 128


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
    partly: bool = False  # whether a finite time or a period was too long to be covered
    observed: Mapping[str, Values] | None = None  # the check's own means, in the steady state
    by_strides: bool = False  # whether it saw only the maximum, the end and some other times

    def including(self, *differences: Difference) -> "PointVerdict":
        """The verdict with some further comparisons."""
        return replace(self, difference=worst([self.difference, *differences]))


@dataclass(frozen=True)
class Met:
    """What the integrator met on its way."""

    maxima: Reals  # of P and of ΔE
    reached: float  # the last time
    error: float


def verify_maxima(point: Point, budget: float) -> PointVerdict:
    """The most thorough check that fits the budget, which is in units of `WindowPlan.work`."""
    if point.case.average:
        return _on_average(point, budget)
    if point.by_powers:
        return _through_repeats(point, budget)
    if point.claim.t_at_max is not None:
        return _over_a_finite_time(point, point.claim.t_at_max, budget)
    system, start = CheckedSystem(point.case, as_U=True), point.case.start  # nothing relaxes
    if period := system.period():
        plan = WindowPlan(system, np.array([start, start + period.length]))
        if plan.work <= budget:
            return _over_all_periods(point, _sampled(plan), period)
    return _over_a_long_run(point, system, is_torus=period is None)


def expected_work(point: Point) -> float:
    """About what a point's check takes with no limit, in the units of `WindowPlan.work`."""
    case = point.case
    if point.by_powers or point.claim.t_at_max is None or case.average:
        return SAMPLING_WORK / 2 * math.sqrt(typical_members(case))
    plan = WindowPlan(system_of(case, point.Z), np.unique([case.start, case.stop or 0.0]))
    return _sampled(plan).work + WORK_PER_POINT


def _sampled(plan: WindowPlan) -> WindowPlan:
    """The same plan with shorter windows, so that less of a maximum can hide between them."""
    angle = float(np.clip(ANGLE * plan.work / SAMPLING_WORK, _FINEST_ANGLE, ANGLE))
    return WindowPlan(plan.system, plan.times, angle)


def _hidden(plan: WindowPlan) -> float:
    """The fraction of a maximum that may hide between two edges."""
    return (2 * plan.angle) ** 2


def _maxima(case: Case, maps: Numbers) -> Reals:
    """The largest P and ΔE after some maps."""
    energy = OBSERVABLES["delta_E"](Reading(case, evolved(maps, initial_state(case))))
    return np.array([probability(maps).max(initial=0), energy.max(initial=0)])


def _follow(case: Case, plan: WindowPlan) -> Iterable[tuple[Met, Solution]]:
    """Each leg of the plan's solution, with what has been met up to its end."""
    maxima = np.zeros(2)
    for leg in walk(plan):
        outside = leg[~plan.system.steps.within_an_instant(leg.t)]
        maxima = np.maximum(maxima, _maxima(case, outside.U))
        yield Met(maxima, float(leg.t[-1]), float(leg.error[-1])), leg


def _follow_to_the_end(case: Case, plan: WindowPlan) -> tuple[Met, Solution]:
    return deque(_follow(case, plan), maxlen=1)[0]


def judge(point: Point, met: Met, shortfall: float | Reals | None = None) -> PointVerdict:
    """Holds the largest P and ΔE that were met against the claim.

    They must not exceed it. Unless `shortfall` is None, they must also come within that fraction.
    """
    case, claim = point.case, point.claim
    energy = abs(case.S1) + abs(case.S0) if case.decay else abs(case.S1 - case.S0)
    units = np.array([1.0, energy or 1.0])
    claimed = np.array([claim.max_P, claim.max_delta_E]) / units
    excess = met.maxima / units - claimed
    found, allowed = np.maximum(excess, 0), claim.error + 3 * met.error + _TIE * claimed
    if shortfall is not None:
        found, allowed = np.abs(excess), allowed + shortfall * claimed * (excess < 0)
    within_reach, difference = shortfall is not None, held_to(found, allowed)
    return PointVerdict(float(met.maxima[0]), met.reached, within_reach, difference)


def of_bloch_vectors(state: Reals, theirs: Sequence[float], allowed: float) -> Difference:
    """How far a Bloch vector is from a state (Tr ρ, x, y, z), in units of P, which is half of z."""
    return held_to(np.abs(state[1:] - theirs) / 2, allowed)


def _of_the_end(point: Point, solution: Solution) -> Difference:
    """How far the claimed final P and state are from the end of a solution."""
    claim, end = point.claim, solution.U[:, :, -1, 0]
    assert claim.final_P is not None
    allowed = claim.error + 2 * float(solution.error[-1])
    of_P = held_to(np.abs(probability(end) - claim.final_P), allowed)
    if claim.final_bloch is None:
        return of_P
    state = evolved(end, initial_state(point.case))
    return worst([of_P, of_bloch_vectors(state, claim.final_bloch, allowed)])


def _of_stretches(point: Point, whole: WindowPlan, budget: float) -> Difference:
    """How far the engine is from the integrator on stretches of a run that is too long."""
    stored = beginning(whole.system, whole.times[0])  # a scan keeps no later map
    return verify_partly(whole, stored, point.engine, budget).difference


def _apart(case: Case) -> bool:
    """Whether ΔE is no multiple of P. The time of P's own peak is then not known."""
    return bool((initial_state(case) != _GROUND).any() or (case.decay and case.S0))


def unreached(point: Point, span: Reals, budget: float) -> PointVerdict:
    """The verdict on a point whose own values are out of reach, from stretches of a span."""
    difference = Difference(0.0, 0.0)
    if not point.by_powers and len(span) > 1:
        whole = WindowPlan(system_of(point.case), span)
        difference = _of_stretches(point, whole, min(budget, max(whole.work, SAMPLING_WORK)))
    return PointVerdict(math.nan, 0.0, False, difference, partly=True)


def _over_a_finite_time(point: Point, peak: float, budget: float) -> PointVerdict:
    """The run must meet the largest ΔE at the reported time, and end in the reported state.

    Beyond the budget, strides reach those two times and some others. Failing that, only its
    beginning is held against the maxima.
    """
    case, start, stop = point.case, point.case.start, point.case.stop or 0.0
    system = system_of(case, point.Z)
    plan = WindowPlan(system, np.unique([start, peak if start < peak < stop else start, stop]))
    if plan.work > budget:
        some = WindowPlan(system, np.union1d(plan.times, np.linspace(start, stop, _SAMPLED_TIMES)))
        if is_settled(found := by_strides(some, budget / 2), some):
            maxima = _maxima(case, found[~system.steps.within_an_instant(found.t)].U)
            met = Met(maxima, stop, float(found.error.max()))
            verdict = judge(point, met, np.array([float(_apart(case)), 0.0]))
            return replace(verdict.including(_of_the_end(point, found)), by_strides=True)
        head = WindowPlan(system, np.unique([start, plan.time_after(budget / 2)]))
        verdict = judge(point, _follow_to_the_end(case, head)[0])
        return replace(verdict.including(_of_stretches(point, plan, budget)), partly=True)
    plan = _sampled(plan)
    met, last = _follow_to_the_end(case, plan)
    shortfall = np.array([max(_hidden(plan), 0.01) if _apart(case) else 0.0, 0.0])
    return judge(point, met, shortfall).including(_of_the_end(point, last))


def _through_repeats(point: Point, budget: float) -> PointVerdict:
    """A long sequence must end in the reported state, and not exceed the maxima at some times."""
    case = point.case
    times = np.linspace(case.start, case.stop or 0.0, _SAMPLED_TIMES)
    found = integrate_repeats(case, times, budget)
    met = Met(_maxima(case, found.U), float(found.t[-1]), float(found.error[-1]))
    if met.reached < times[-1]:
        return replace(judge(point, met), partly=True)
    return judge(point, met).including(_of_the_end(point, found))


def _on_average(point: Point, budget: float) -> PointVerdict:
    """The mean must meet the largest ΔE at the reported time, and end in the reported state.

    If the mean is out of reach, only the run at the keys' own values is held against the engine.
    """
    case, stop = point.case, point.case.stop or 0.0
    peak = np.clip(point.claim.t_at_max or 0.0, case.start, stop)
    times = np.union1d(np.linspace(case.start, stop, _TIMES_OF_A_MEAN), peak)
    run = Run(case, 0.0, None, lambda _: None, 1, point.by_powers, times, with_flows=False)
    if not (mean := run.solve(budget)):
        return unreached(point, np.unique([case.start, stop]), budget)
    met = Met(_maxima(case, mean.U), stop, float(mean.error.max()))
    shortfall = np.array([_apart(case), 0.0])
    return judge(point, met, shortfall).including(_of_the_end(point, mean))


def _over_all_periods(point: Point, plan: WindowPlan, period: CommonPeriod) -> PointVerdict:
    """Integrates one period, and reaches later ones by powers of its propagator."""
    case, rows = point.case, []
    for leg in walk(plan):
        channel = channel_of(leg.U[..., 0])
        rows.append(
            (channel[0] - channel[3]) / 2
        )  # ρ11, from the coordinates at the period's start
    monodromy, error = leg.U[:, :, -1, 0], float(leg.error[-1]) + period.error(case.start)
    count = int(np.clip(_MOST_LOOKS / plan.windows, _FEWEST_PERIODS, _MOST_PERIODS))
    first, second = np.linalg.eigvals(monodromy)
    beat = max(abs(float(np.angle(first * second.conj()))), 1e-30)  # in one period
    # The periods that are looked at span one beat, if the error allows that many.
    stride = max(1, int(min(1.1 * math.tau / beat + count, _STROBOSCOPIC_ERROR / error) / count))
    periods = stride * np.arange(count, dtype=float)
    later = powers(monodromy, periods)

    def highest(initial: Reals) -> float:
        states = evolved(later, initial)
        return max(float((row.T @ states).max()) for row in rows)

    P = excited = highest(_GROUND)
    if (initial_state(case) != _GROUND).any():
        excited = highest(initial_state(case))
    maxima, covered = np.array([P, excited * abs(case.S1 - case.S0)]), stride * count
    met = Met(maxima, case.start + covered * period.length, covered * error)
    hole = float(np.diff(np.sort(beat * periods % math.tau), append=math.tau).max())
    return judge(point, met, hole**2 / 8 + _hidden(plan) if hole < _WIDEST_HOLE else None)


def _over_a_long_run(point: Point, system: CheckedSystem, is_torus: bool) -> PointVerdict:
    """Follows tones that have no common period within the budget, or on a torus none at all."""
    case, length = point.case, 2 * _ENDLESS_WINDOWS * _ENDLESS_ANGLE / system.steady_rate()
    beats = length * (point.claim.beat_frequency or 0.0) / math.tau
    shortfall = _TORUS_SHORTFALL if is_torus and beats > 2 else None
    plan = WindowPlan(system, case.start + np.array([0, length]), _ENDLESS_ANGLE)
    first = _follow_to_the_end(case, plan)[0]
    verdict = judge(point, first, shortfall)
    if verdict.difference.agrees or not judge(point, first).difference.agrees:
        return verdict
    longer = WindowPlan(system, case.start + np.array([0, _PATIENCE * length]))
    for met, _ in _follow(case, longer):
        maxima, error = np.maximum(met.maxima, first.maxima), max(met.error, first.error)
        both = Met(maxima, max(met.reached, first.reached), error)
        if (verdict := judge(point, both, shortfall)).difference.agrees:
            break
    return verdict
