"""The ODE check of a trace or an ensemble. A trace without noise counts as one realization."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check.floquet import system_of
from qspin_cli.check.integrator import Progress, Solution, beginning, integrate, joined, unreported
from qspin_cli.check.maxima import Claim, Point
from qspin_cli.check.observables import evaluate
from qspin_cli.check.repeats import integrate_repeats
from qspin_cli.check.runs import Run
from qspin_cli.check.states import coordinates, evolved, initial_state, operator, probability
from qspin_cli.check.steady_points import verify_steady_state
from qspin_cli.check.traces import Verdict, verify_partly, verify_whole
from qspin_cli.check.verdicts import Difference, held_to, worst
from qspin_cli.check.windows import WindowPlan, thinned
from qspin_cli.jobs.checking import work
from qspin_cli.jobs.checking.findings import (
    Finding,
    coverage,
    derivative_findings,
    disagreements,
    is_partial,
    noise_findings,
    observed_findings,
    periodic_findings,
)
from qspin_cli.jobs.checking.work import coefficients, engine_maps
from qspin_cli.jobs.job import Spread, serially
from qspin_cli.maths.arrays import Flags, Integers, Numbers, Reals, largest
from qspin_cli.observe.records import flattened, unflattened
from qspin_cli.observe.results import Derivative, Steady, Trace, TraceCheck

# Unless everything is asked for: the most output times, and the part of the budget for a sample of
# an ensemble's realizations. The first of them may take all of it.
_MOST_TIMES, _SAMPLE_SHARE = 200_000, 0.1

# And the times at which a derivative or a mean over all realizations is checked.
_SAMPLE_TIMES = 65

# Agreement within more than this says little, as where the Floquet modes are degenerate.
_VAGUE = 0.1

# At once: realizations, values of U or Z among them, and parts of a span.
_MEMBERS_AT_ONCE, _VALUES_AT_ONCE, _MOST_ITEMS = 32, 200_000, 100_000


class _Group(NamedTuple):
    """Realizations that are integrated side by side."""

    members: range
    kept: Numbers  # the result's maps (realization, t, row, column); empty if it has none of them


def _integrate_part(plan: WindowPlan, ends: tuple[float, float]) -> Solution:
    return integrate(plan.between(*ends))


def _integrate(plan: WindowPlan, progress: Progress, spread: Spread) -> Solution:
    """The integrator's solution. A long span is integrated in parts, which workers can share."""
    amount = plan.work * plan.system.members
    if (count := int(min(amount / work.ITEM, _MOST_ITEMS))) < 2:
        return integrate(plan, progress)
    inner = np.interp(np.arange(1, count) / count * plan.work, plan.work_until, plan.cuts)
    ends = list(pairwise(np.union1d(inner, plan.times[[0, -1]]).tolist()))
    legs = list[Solution]()
    for part in work.if_worth(spread, amount)(partial(_integrate_part, plan), ends):
        legs.append(part[1:].after(legs[-1]) if legs else part)
        progress(len(legs) / len(ends))
    return joined(legs)


class _Maps:
    """Verifies a trace's maps, at its distinct times or at a sample of them."""

    def __init__(self, case: Case, result: Trace, full: bool) -> None:
        distinct, rows = np.unique(result.t, return_index=True)
        self._case, self._error = case, result.error_estimate
        self._times = distinct if full else thinned(distinct, _MOST_TIMES)
        self._rows = rows[np.searchsorted(distinct, self._times)]

    def plan(self, Z: Reals | None) -> WindowPlan:
        return WindowPlan(system_of(self._case, Z), np.union1d(self._case.start, self._times))

    def stored(self, Z: Reals | None, kept: Numbers) -> Solution:
        """The result's maps, or the engine's anew if it kept none."""
        if not len(kept):
            return engine_maps(self._case, Z, self._times, self._case.start, None)
        maps = kept[:, self._rows].transpose(2, 3, 1, 0)
        return Solution(self._times, maps, np.full(len(self._times), self._error))

    def verify(
        self,
        group: _Group,
        progress: Progress = unreported,
        spread: Spread = serially,
        plan: WindowPlan | None = None,
    ) -> Verdict:
        """The verdict on the whole span. `plan` is the group's, if that is at hand."""
        Z = coefficients(self._case, group.members)
        ours = _integrate(plan or self.plan(Z), progress, spread)
        return verify_whole(ours, self.stored(Z, group.kept))


def _on_average(case: Case, result: Trace, stored: Solution, budget: float) -> Verdict:
    """The verdict on the mean channel. Out of reach, it is on the run at the keys' own values."""
    run = _run(case, result, _sample_of_times(result, budget))
    if mean := replace(run, fixed_times=np.unique(run.times)).solve(budget):
        channel = Solution(mean.t, mean.U[:4, :4], mean.error)
        return replace(verify_whole(channel, stored.at(mean.t)), solution=mean)
    if run.by_powers:
        return Verdict(Difference(0.0, 0.0), stored[:0], 0, 0.0)
    plan = WindowPlan(system_of(case), np.union1d(case.start, run.times))
    start, engine = beginning(plan.system, case.start), partial(engine_maps, case, None)
    verdict = verify_partly(plan, start, engine, min(budget, 4 * plan.work + 1000))
    return replace(verdict, solution=stored[:0])


def _verdicts(
    case: Case, result: Trace, full: bool, progress: Progress, spread: Spread
) -> Iterator[tuple[range, Verdict]]:
    """The verdicts on a trace's maps, for one group of realizations after another."""
    maps, Z = _Maps(case, result, full), coefficients(case, range(1))
    found = result.channel if case.is_mixed else result.U
    kept = np.empty(0) if found is None else found.reshape(-1, *found.shape[-3:])
    budget = work.budget_for(1, full)
    if case.average:
        yield range(1), _on_average(case, result, maps.stored(Z, kept), budget)
        return
    if work.takes_powers(case):
        stored = maps.stored(Z, kept)
        ours = integrate_repeats(case, stored.t, budget)
        verdict, whole = verify_whole(ours, stored.at(ours.t)), len(ours.t) == len(stored.t)
        yield (
            range(1),
            replace(verdict, stretches=None if whole else 0, through="powers of one repeat"),
        )
        return
    if (plan := maps.plan(Z)).work > budget:
        engine = partial(engine_maps, case, Z)
        yield range(1), verify_partly(plan, maps.stored(Z, kept[:1]), engine, budget, progress)
        return
    if not case.noise:
        yield range(1), maps.verify(_Group(range(1), kept), progress, spread, plan)
        return
    count = int(np.clip(_SAMPLE_SHARE * budget / max(plan.work, 100), 1, result.realizations or 1))
    values = len(plan.times) + (0 if Z is None else Z.size)
    size, split = max(1, min(_MEMBERS_AT_ONCE, _VALUES_AT_ONCE // values)), min(len(kept), count)
    firsts = [*range(0, split, size), *range(split, count, size), count]
    groups = [_Group(range(first, last), kept[first:last]) for first, last in pairwise(firsts)]

    def one_by_one(group: _Group) -> Verdict:
        first, members = group.members.start, len(group.members)
        return maps.verify(group, lambda done: progress((first + done * members) / count), spread)

    verdicts: Iterator[Verdict] = map(one_by_one, groups)  # each is then spread on its own
    if count > 1 and plan.work * size <= work.WORTH_SPREADING:
        verdicts = work.if_worth(spread, plan.work * count)(maps.verify, groups)
    for group, verdict in zip(groups, verdicts, strict=True):
        progress(group.members.stop / count)
        yield group.members, verdict


def _in_words(verdict: Verdict, covered: int, times: int) -> str:
    """What a verdict covered of the span and of the output times."""
    text = f"all {times:,} times" if covered == times else f"{covered:,} of {times:,} times"
    text += f" through {verdict.through}" * bool(verdict.through and verdict.stretches)
    if verdict.through and not verdict.stretches:
        return f"{text}, through {verdict.through}"
    if verdict.stretches is None:
        return text if covered == times else f"the whole span, at {text}"
    stretches = f"{verdict.stretches} {'stretch' if verdict.stretches == 1 else 'stretches'}"
    return f"{100 * verdict.fraction:.2g} % of the span in {stretches}, and {text}"


def _steady_finding(case: Case, steady: Steady, budget: float) -> Finding:
    """Checks a trace's steady state, as a point of a steady scan is checked."""
    P, error, bloch = steady.max_P, steady.error_estimate, steady.state.tolist()
    claim = Claim(P, P * abs(case.S1 - case.S0), error, steady_P=steady.P, steady_bloch=bloch)
    quiet = case.at(noise=None)
    verdict = verify_steady_state(Point(quiet, claim, partial(engine_maps, quiet, None)), budget)
    known = not (verdict.partly and verdict.difference.agrees)
    return Finding("the steady state", verdict.difference if known else None, "the steady state")


def _run(case: Case, result: Trace, rows: Integers) -> Run:
    noise, count = partial(coefficients, case), result.realizations or 1
    return Run(case, case.S1 - case.S0, rows, noise, count, work.takes_powers(case))


def _observed_findings(
    case: Case, result: Trace, ours: Solution, chosen: Flags, budget: float
) -> list[Finding]:
    """Checks `observed`. `ours` is the check's solution, at the `chosen` of the result's times.

    A mean over noise and any heat or work take a further solution. Beyond the budget, the
    observables of a mean are checked as functions of the mean state that the result holds.
    """
    if not result.observed:
        return []
    trees, error = case.observed(), result.error_estimate
    run, found = _run(case, result, np.flatnonzero(chosen)), ours if len(ours.t) else None
    if result.rho_mean is not None or (run.flows and not case.average):
        sample = _run(case, result, _sample_of_times(result, budget))
        if (anew := sample.solve(budget)) or case.noise:
            run, found = sample, anew
    if found:
        theirs = {name: values[run.rows] for name, values in result.observed.items()}
        return observed_findings(run.observed(found, trees, error), theirs)
    if (rho := result.rho if case.average else result.rho_mean) is None:
        return observed_findings(None, result.observed)
    own = evaluate(trees, run.reading(coordinates(rho.transpose(1, 2, 0)).real, result.t), error)
    return observed_findings(own, result.observed, " given the stored mean state")


def _sample_of_times(result: Trace, budget: float) -> Integers:
    rows = np.argsort(result.t, kind="stable")
    return rows if budget == math.inf else thinned(rows, _SAMPLE_TIMES)


def _derivative_findings(case: Case, result: Trace, full: bool) -> Iterable[Finding]:
    if not result.derivatives:
        return []
    budget = work.budget_for(1, full)
    rows, stored = _sample_of_times(result, budget), {}
    for key, derivative in result.derivatives.items():
        arrays = {path: x[rows] if x.ndim else x for path, x in flattened(derivative).items()}
        stored[key] = unflattened(Derivative, arrays)
    return derivative_findings(_run(case, result, rows), case, stored, budget)


def check_trace(
    case: Case, result: Trace, full: bool, progress: Progress, spread: Spread = serially
) -> Trace:
    """The trace with its check. With noise, that covers the first realizations, or all."""
    if note := work.why_unchecked(case, full):
        return replace(result, notes=(*result.notes, note))
    began, exact = time.perf_counter(), np.atleast_2d(result.P)
    rho = np.empty(0) if result.rho is None else result.rho.reshape(-1, len(result.t), 2, 2)
    of_maps, of_P, of_rho, curves = [], [], [], []
    for members, verdict in _verdicts(case, result, full, progress, spread):
        rows, places = slice(members.start, members.stop), verdict.solution.t.searchsorted(result.t)
        chosen = verdict.solution.t.searchsorted(result.t, "right") > places
        ours = verdict.solution[places[chosen]]
        of_maps.append(verdict.difference)
        # An entry of ρ is a sum of up to three products of two entries of U, or of a channel's.
        allowed = 3 * (ours.error + result.error_estimate)
        if count := len(exact[rows]):
            curves.append(probability(ours.U[..., :count]).T)
            of_P.append(held_to(np.abs(curves[-1] - exact[rows, chosen]), allowed))
        if count := len(rho[rows]):
            own = operator(evolved(ours.U[..., :count], initial_state(case))).transpose(3, 2, 0, 1)
            of_rho.append(held_to(np.abs(own - rho[rows, chosen]).max(axis=(2, 3)), allowed))
    P, difference, budget = np.concatenate(curves), worst(of_maps), work.budget_for(3, full)
    span = _in_words(verdict, len(ours.t), len(result.t)) if case.time else ""
    if case.average:
        span = f"the mean at {len(ours.t):,} of {len(result.t):,} times"
        span = span if len(ours.t) else "the run at the keys' own values, but not the mean"
    vague = difference.allowed > _VAGUE
    span += " within a wide margin" * vague
    sample = f"{members.stop:,} of {result.realizations:,} realizations" if case.noise else ""
    findings = [
        Finding(
            "the channel" if case.is_mixed else "U",
            difference,
            span,
            vague or verdict.stretches is not None,
        ),
        Finding("P", worst(of_P), sample),
        Finding("rho", worst(of_rho)),
        *([_steady_finding(case, result.steady, budget)] if result.steady else []),
        *noise_findings(case),
        *periodic_findings(case, result, budget),
        *_observed_findings(case, result, ours, chosen, budget),
        *_derivative_findings(case, result, full),
    ]
    failures = disagreements(findings)
    if not case.time or (failures and difference.agrees):  # the maps then say nothing of it
        difference = worst(each.difference for each in findings if each.difference)
    check = TraceCheck(
        t=result.t[chosen],
        P=P if result.realizations else P[0],
        agrees=not failures,
        partly=is_partial(findings),
        max_difference=largest(np.append(P - exact[: len(P), chosen], 0)),
        max_difference_U=difference.found,
        allowed_difference=difference.allowed,
        coverage=coverage(findings),
        seconds=time.perf_counter() - began,
    )
    return replace(result, ode=check, warnings=(*result.warnings, *failures))
