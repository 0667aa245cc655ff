"""Hands a result and the engine to the ODE check, and writes its verdict into the result."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module

import numpy as np

from qspin_cli.analysis.finite import over_finite_time
from qspin_cli.analysis.results import Points, Scan, ScanCheck, Status, Trace, TraceCheck, arrays_of
from qspin_cli.check.integrator import Solution
from qspin_cli.check.maxima import Claim, Point, PointVerdict, verify_points
from qspin_cli.check.system import System
from qspin_cli.check.traces import Verdict, verify_partly, verify_whole, worst
from qspin_cli.check.windows import BUDGET, Plan, thinned
from qspin_cli.engine.propagate import propagate
from qspin_cli.engine.sweep import Progress
from qspin_cli.jobs.noise import Realizations
from qspin_cli.maths.arrays import Reals, largest
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.spec.case import Case

# Unless everything is asked for: the most output times, the points of a scan, and the work for a
# sample of an ensemble's realizations, of which the first may take the whole budget.
_MOST_TIMES, _SAMPLE_POINTS, _SAMPLE_WORK = 200_000, 6, BUDGET / 10

# At once: realizations, values of U or Z among them, and points of a scan.
_MEMBERS_AT_ONCE, _VALUES_AT_ONCE, _POINTS_AT_ONCE = 32, 200_000, 16

_PARTLY = ", so the run is only partly checked"


def _clock() -> float:
    """The time at which a check begins, which leaves out the slow import of its integrator."""
    import_module("scipy.integrate")
    return time.perf_counter()


def _share(progress: Progress, first: int, count: int, total: int) -> Progress:
    return lambda fraction: progress((first + fraction * count) / total)


def _coefficients(case: Case, realizations: range) -> Reals | None:
    return Realizations(case).coefficients(realizations) if case.noise else None


def _hamiltonian(case: Case, Z: Reals | None) -> Hamiltonian:
    return case.hamiltonian() if Z is None else Realizations(case).hamiltonian(Z)


def _engine(case: Case, Z: Reals | None, times: Reals, start: float | None = None) -> Solution:
    """The engine's U, by default from the first of the times."""
    start = float(times[0]) if start is None else start
    found = propagate(_hamiltonian(case, Z), start, times, case.tolerance)
    return Solution(times, found.U, np.full(len(times), found.error.max()))


def _as_stored(again: Solution, P: Reals) -> Solution:
    """Where P (realization, t) is stored without U, it gives U21 its modulus, and so is checked."""
    entry = again.U[1, 0, :, : len(P)]
    entry[:] = np.sqrt(P.T) * np.exp(1j * np.angle(entry))
    return replace(again, error=2 * again.error)


def _trace_verdicts(
    case: Case, result: Trace, full: bool, progress: Progress
) -> Iterator[tuple[range, Verdict]]:
    """For one group of realizations after another. A trace without noise is one realization."""
    distinct, rows = np.unique(result.t, return_index=True)
    times = distinct if full else thinned(distinct, _MOST_TIMES)
    rows, edges = rows[np.searchsorted(distinct, times)], np.union1d(case.start, times)
    kept = np.empty(0, complex) if result.U is None else result.U
    kept = kept.reshape(-1, len(result.t), 2, 2)

    def stored(group: range, Z: Reals | None) -> Solution:
        if group.stop > len(kept):
            again = _engine(case, Z, times, case.start)
            return _as_stored(again, np.atleast_2d(result.P)[group.start : group.stop, rows])
        U = kept[group.start : group.stop, rows].transpose(2, 3, 1, 0)
        return Solution(times, U, np.full(len(times), result.error_estimate))

    Z = _coefficients(case, range(1))
    plan, count = Plan(System(case, Z), edges), result.realizations or 1
    if not full:
        if plan.work > BUDGET:
            engine = partial(_engine, case, Z)
            yield range(1), verify_partly(plan, stored(range(1), Z), engine, BUDGET, progress)
            return
        count = min(count, max(1, int(_SAMPLE_WORK / max(plan.work, 100))))
    values = len(times) + (0 if Z is None else Z.size)
    size = max(1, min(_MEMBERS_AT_ONCE, _VALUES_AT_ONCE // values))
    split = min(len(kept), count)
    for part in (range(split), range(split, count)):
        for group in (part[first : first + size] for first in range(0, len(part), size)):
            if count > 1:
                Z = _coefficients(case, group)
                plan = Plan(System(case, Z), edges)
            report = _share(progress, group.start, len(group), count)
            yield group, verify_whole(plan, stored(group, Z), report)


def _trace_coverage(verdict: Verdict, covered: int, times: int) -> str:
    text = f"all {times} times" if covered == times else f"{covered} of {times} times"
    if verdict.stretches is None:
        return text if covered == times else f"the whole span, at {text}"
    stretches = f"{verdict.stretches} stretch" + "es" * (verdict.stretches != 1)
    powers = " through powers of one period" * verdict.by_powers
    return f"{100 * verdict.fraction:.2g} % of the span in {stretches}, and {text}{powers}"


def check_trace(case: Case, result: Trace, full: bool, progress: Progress) -> Trace:
    """With noise, it checks the first realizations, or all of them."""
    began, exact = _clock(), np.atleast_2d(result.P)
    differences, curves = [], []
    for group, verdict in _trace_verdicts(case, result, full, progress):
        differences.append(verdict.difference)
        if group.start < len(exact):
            curves.append(np.abs(verdict.solution.U[1, 0].T) ** 2)
    chosen = np.flatnonzero(np.isin(result.t, verdict.solution.t))
    P = np.concatenate(curves)[: len(exact), np.searchsorted(verdict.solution.t, result.t[chosen])]
    coverage = _trace_coverage(verdict, len(chosen), len(result.t))
    if result.realizations:
        coverage += f", {group.stop:,} of {result.realizations:,} realizations"
    partly, difference = verdict.stretches is not None, worst(differences)
    check = TraceCheck(
        t=result.t[chosen],
        P=P if result.realizations else P[0],
        agrees=difference.agrees,
        partly=partly,
        max_difference=largest(np.append(P - exact[: len(P), chosen], 0)),
        max_difference_U=difference.found,
        allowed_difference=difference.allowed,
        coverage=coverage + _PARTLY * partly,
        seconds=time.perf_counter() - began,
    )
    failure = (
        f"the ODE check disagrees: U differs by {difference.found:.1e}, where the two error"
        f" estimates allow {difference.allowed:.1e}; do not trust this result"
    )
    return replace(
        result, ode=check, warnings=result.warnings + (() if check.agrees else (failure,))
    )


def _point(case: Case, result: Scan, flat: int) -> Point:
    """With noise, the engine is asked anew about the first realization alone."""
    index = np.unravel_index(flat, result.max_P.shape)
    axes = zip(result.axes.items(), index, strict=True)
    case = case.at(**{name: float(values[i]) for (name, values), i in axes})
    points: Points = result
    if (Z := _coefficients(case, range(1))) is not None:
        span, flat = (case.start, case.stop or 0.0), 0
        points = over_finite_time(_hamiltonian(case, Z), case.state, *span, case.tolerance)
    claimed = {
        name: float(values.flat[flat])
        for name, values in arrays_of(points).items()
        if name in Claim.__annotations__
    }
    return Point(case, Claim(**claimed), partial(_engine, case, Z), Z)


def check_scan(case: Case, result: Scan, full: bool, progress: Progress) -> Scan:
    """Checks the highest point and some spread over the grid, or all of them."""
    began, chosen = _clock(), np.flatnonzero(result.status != Status.LOWER_BOUND)
    if not len(chosen):
        return result
    if not full:
        golden = np.arange(1, _SAMPLE_POINTS) * (math.sqrt(5) - 1) / 2 % 1
        highest = chosen[result.max_P.ravel()[chosen].argmax()]
        chosen = np.union1d(chosen[(golden * len(chosen)).astype(int)], highest)
    verdicts, budget = list[PointVerdict](), math.inf if full else BUDGET / len(chosen)
    for first in range(0, len(chosen), _POINTS_AT_ONCE):
        points = [_point(case, result, flat) for flat in chosen[first : first + _POINTS_AT_ONCE]]
        verdicts += verify_points(points, budget, _share(progress, first, len(points), len(chosen)))

    differences = [verdict.difference for verdict in verdicts]
    difference, partly = worst(differences), any(verdict.partly for verdict in verdicts)
    near = sum(verdict.within_reach for verdict in verdicts)
    coverage = (
        f"{len(chosen)} of {result.max_P.size:,} points, {near} long enough to meet the maximum"
    )
    check = ScanCheck(
        index=chosen,
        max_P=np.array([verdict.max_P for verdict in verdicts]),
        t_stop=np.array([verdict.reached for verdict in verdicts]),
        agrees=difference.agrees,
        partly=partly,
        max_difference=difference.found,
        allowed_difference=difference.allowed,
        coverage=coverage + (", on the first realization" if case.noise else "") + _PARTLY * partly,
        seconds=time.perf_counter() - began,
    )
    failure = (
        f"the ODE check disagrees at {sum(not each.agrees for each in differences)} points, by up"
        f" to {difference.found:.1e} where {difference.allowed:.1e} is allowed; do not trust this"
        " result"
    )
    return replace(
        result, ode=check, warnings=result.warnings + (() if check.agrees else (failure,))
    )
