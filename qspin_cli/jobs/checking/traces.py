"""The ODE check of a trace or an ensemble."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check import steady as regression
from qspin_cli.check.integrator import Solution, chained, integrate, pick, unreported
from qspin_cli.check.maxima import Claim, Point, search_for, verify_points
from qspin_cli.check.repeats import integrate_repeats
from qspin_cli.check.states import density, initial_mixture, probability
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.traces import Difference, Verdict, held_to, verify_partly, verify_whole, worst
from qspin_cli.check.windows import WindowPlan, thinned
from qspin_cli.engine.sweep import Progress
from qspin_cli.jobs.checking import work
from qspin_cli.jobs.checking.work import (
    PARTLY,
    clock,
    coefficients,
    engine_maps,
    if_worth,
    share,
    takes_powers,
)
from qspin_cli.jobs.job import Spread, serially
from qspin_cli.maths.arrays import Numbers, Reals, largest
from qspin_cli.observe.results import Trace, TraceCheck

# The ODE check of a trace's steady state, g² and emission spectrum.

# The values of a curve that are checked, beside its highest, unless everything is asked for.
_SAMPLE_VALUES = 33


def steady_findings(
    case: Case, result: Trace, full: bool
) -> Iterator[tuple[str, Difference | None, str]]:
    """Checks the steady state and its spectra.

    Each gives its name, the difference, and the words for what was covered. The difference is None
    where the check could say nothing.
    """
    budget = math.inf if full else work.BUDGET / 3
    if steady := result.steady:
        claim = Claim(
            steady.max_P,
            steady.max_P * abs(case.S1 - case.S0),
            steady.error_estimate,
            steady_P=steady.P,
            steady_bloch=steady.state.tolist(),
        )
        quiet = case.at(noise=None)
        point = Point(quiet, claim, partial(engine_maps, quiet, None))
        (verdict,) = verify_points([search_for(point, budget)])
        known = not (verdict.partly and verdict.difference.agrees)
        yield "the steady state", verdict.difference if known else None, "the steady state"
    curves = list[tuple[str, Callable[..., regression.Values | None], Reals, Reals, float]]()
    if g2 := result.g2:
        curves.append(("g2", regression.g2, g2.tau, g2.value, g2.error_estimate))
    if light := result.emission:
        curves.append(
            ("emission", regression.emission, light.frequency, light.spectrum, light.error_estimate)
        )
    for name, method, x, y, error in curves:
        index = np.arange(len(x))
        if not full:
            index = np.union1d(thinned(index, _SAMPLE_VALUES), y.argmax())
        ours = method(CheckedSystem(case), x[index], budget)
        difference = ours and held_to(np.abs(ours.value - y[index]), ours.error + error)
        yield name, difference or None, f"{len(index):,} of {len(x):,} values of {name}"


# Unless everything is asked for: the most output times, and the part of the budget for a sample of
# an ensemble's realizations. The first of them may take all of it.
_MOST_TIMES, _SAMPLE_SHARE = 200_000, 0.1

# At once: realizations, values of U or Z among them, and parts of a span.
_MEMBERS_AT_ONCE, _VALUES_AT_ONCE, _MOST_ITEMS = 32, 200_000, 100_000


def _integrate_part(plan: WindowPlan, ends: tuple[float, float]) -> Solution:
    return integrate([plan.between(*ends)], unreported)[0]


def _integrate(plan: WindowPlan, progress: Progress, spread: Spread) -> Solution:
    """The integrator's solution. A long span is integrated in parts."""
    amount = plan.work * plan.system.members
    if (count := int(min(amount / work.ITEM, _MOST_ITEMS))) < 2:
        return integrate([plan], progress)[0]
    inner = np.interp(np.arange(1, count) / count * plan.work, plan.work_until, plan.cuts)
    ends = list(pairwise(np.union1d(inner, plan.times[[0, -1]]).tolist()))

    def parts() -> Iterator[Solution]:
        for done, part in enumerate(if_worth(spread, amount)(partial(_integrate_part, plan), ends)):
            progress((done + 1) / len(ends))
            yield part

    return chained(parts())


class _Maps:
    """Verifies the maps of a trace. One without noise is one realization."""

    def __init__(self, case: Case, result: Trace, full: bool) -> None:
        distinct, rows = np.unique(result.t, return_index=True)
        self._case, self._error = case, result.error_estimate
        self._times = distinct if full else thinned(distinct, _MOST_TIMES)
        self._rows = rows[np.searchsorted(distinct, self._times)]

    def plan(self, Z: Reals | None) -> WindowPlan:
        return WindowPlan(CheckedSystem(self._case, Z), np.union1d(self._case.start, self._times))

    def stored(self, Z: Reals | None, kept: Numbers) -> Solution:
        """The result's maps (realization, t, row, column), or new ones if none were kept."""
        if not len(kept):
            return engine_maps(self._case, Z, self._times, self._case.start)
        maps = kept[:, self._rows].transpose(2, 3, 1, 0)
        return Solution(self._times, maps, np.full(len(self._times), self._error))

    def verify(
        self,
        item: tuple[range, Numbers],
        progress: Progress = unreported,
        spread: Spread = serially,
    ) -> Verdict:
        """The verdict on some realizations, given with those of their maps that were kept."""
        Z = coefficients(self._case, item[0])
        return verify_whole(_integrate(self.plan(Z), progress, spread), self.stored(Z, item[1]))


def _trace_verdicts(
    case: Case, result: Trace, full: bool, progress: Progress, spread: Spread
) -> Iterator[tuple[range, Verdict]]:
    """The verdicts on a trace's maps, for one group of realizations after another."""
    maps, Z = _Maps(case, result, full), coefficients(case, range(1))
    found = result.channel if case.is_mixed else result.U
    kept = np.empty(0) if found is None else found.reshape(-1, *found.shape[-3:])
    if takes_powers(case):
        stored = maps.stored(Z, kept)
        ours = integrate_repeats(case, stored.t, math.inf if full else work.BUDGET)
        verdict = verify_whole(ours, pick(stored, ours.t))
        whole = len(ours.t) == len(stored.t)
        yield range(1), replace(verdict, stretches=None if whole else 0, by_powers=True)
        return
    plan, count = maps.plan(Z), result.realizations or 1
    if not full:
        if plan.work > work.BUDGET:
            stored, engine = maps.stored(Z, kept[:1]), partial(engine_maps, case, Z)
            yield range(1), verify_partly(plan, stored, engine, work.BUDGET, progress)
            return
        count = min(count, max(1, int(_SAMPLE_SHARE * work.BUDGET / max(plan.work, 100))))
    if count == 1:
        yield range(1), verify_whole(_integrate(plan, progress, spread), maps.stored(Z, kept[:1]))
        return
    values = len(plan.times) + (0 if Z is None else Z.size)
    size, split = max(1, min(_MEMBERS_AT_ONCE, _VALUES_AT_ONCE // values)), min(len(kept), count)
    parts = range(split), range(split, count)
    groups = [part[first : first + size] for part in parts for first in range(0, len(part), size)]
    items = [(group, kept[group.start : group.stop]) for group in groups]
    verdicts: Iterator[Verdict] = (
        maps.verify(item, share(progress, item[0].start, len(item[0]), count), spread)
        for item in items
    )
    if plan.work * size <= work.WORTH_SPREADING:  # or else each group is spread on its own
        verdicts = if_worth(spread, plan.work * count)(maps.verify, items)
    for group, verdict in zip(groups, verdicts, strict=True):
        progress(group.stop / count)
        yield group, verdict


def _trace_coverage(verdict: Verdict, covered: int, times: int) -> str:
    text = f"all {times} times" if covered == times else f"{covered} of {times} times"
    if verdict.by_powers and not verdict.stretches:
        return f"{text}, through powers of one repeat"
    if verdict.stretches is None:
        return text if covered == times else f"the whole span, at {text}"
    stretches = f"{verdict.stretches} stretch" + "es" * (verdict.stretches != 1)
    powers = " through powers of one period" * verdict.by_powers
    return f"{100 * verdict.fraction:.2g} % of the span in {stretches}, and {text}{powers}"


def _failure(what: str, difference: Difference) -> str:
    return (
        f"the ODE check disagrees: {what} differs by {difference.found:.1e}, where the two error"
        f" estimates allow {difference.allowed:.1e}; do not trust this result"
    )


def check_trace(
    case: Case, result: Trace, full: bool, progress: Progress, spread: Spread = serially
) -> Trace:
    """The trace with its check. With noise, that covers the first realizations, or all."""
    began, exact = clock(), np.atleast_2d(result.P)
    rho = np.empty(0) if result.rho is None else result.rho.reshape(-1, len(result.t), 2, 2)
    of_maps, of_P, of_rho, curves = [], [], [], []
    for group, verdict in _trace_verdicts(case, result, full, progress, spread):
        ours, rows = verdict.solution, slice(group.start, group.stop)
        of_maps.append(verdict.difference)
        if group.start == 0:
            chosen = np.flatnonzero(np.isin(result.t, ours.t))
            place = np.searchsorted(ours.t, result.t[chosen])
        # An entry of ρ is a sum of up to three products of two entries of U, or of a channel's.
        allowed = 3 * (ours.error[place] + result.error_estimate)
        if count := len(exact[rows]):
            curves.append(probability(ours.U[..., :count])[place].T)
            of_P.append(held_to(np.abs(curves[-1] - exact[rows, chosen]).max(axis=0), allowed))
        if count := len(rho[rows]):
            own = density(ours.U[:, :, place, :count], initial_mixture(case)).transpose(3, 2, 0, 1)
            of_rho.append(held_to(np.abs(own - rho[rows, chosen]).max(axis=(0, 2, 3)), allowed))
    P, difference = np.concatenate(curves), worst(of_maps)
    findings = {"the channel" if case.is_mixed else "U": difference}
    findings |= {"P": worst(of_P), "rho": worst(of_rho)}
    covered = [_trace_coverage(verdict, len(chosen), len(result.t))] if case.time else []
    if result.realizations:
        covered.append(f"{group.stop:,} of {result.realizations:,} realizations")
    missed = []
    for name, found, words in steady_findings(case, result, full):
        if found:
            findings[name] = found
            covered.append(words)
        else:
            missed.append(name)
    if missed:
        covered.append("but not " * bool(covered) or "neither " * (len(missed) > 1) or "not ")
        covered[-1] += (" or " if len(covered) > 1 else " nor ").join(missed)
    partly = verdict.stretches is not None or bool(missed)
    failures = [_failure(name, found) for name, found in findings.items() if not found.agrees]
    if not case.time or (failures and difference.agrees):  # the maps then say nothing of it
        difference = worst(list(findings.values()))
    check = TraceCheck(
        t=result.t[chosen],
        P=P if result.realizations else P[0],
        agrees=not failures,
        partly=partly,
        max_difference=largest(np.append(P - exact[: len(P), chosen], 0)),
        max_difference_U=difference.found,
        allowed_difference=difference.allowed,
        coverage=", ".join(covered) + PARTLY * partly,
        seconds=time.perf_counter() - began,
    )
    return replace(result, ode=check, warnings=(*result.warnings, *failures[:1]))
