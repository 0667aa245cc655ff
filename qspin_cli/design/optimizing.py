"""`optimize`: a search and its restarts, and then fresh solves of the case with the best values."""

import math
import time
from collections.abc import Iterator
from functools import partial

import numpy as np

from qspin_cli.analysis.designs import Optimum
from qspin_cli.design.batches import settled
from qspin_cli.design.descent import DescentOutcome
from qspin_cli.design.objective import Evaluation, Objective
from qspin_cli.design.starts import Starts
from qspin_cli.design.unknowns import Unknowns, validated
from qspin_cli.design.validity import check_not_following
from qspin_cli.design.verifying import final, solved, solved_at, worst_check
from qspin_cli.maths.arrays import Flags, Reals
from qspin_cli.running.gathering import Reporter
from qspin_cli.running.pools import Pool
from qspin_cli.running.runner import Runner
from qspin_cli.running.signals import Stopped, signals_held
from qspin_cli.spec.case import Case
from qspin_cli.spec.design import Optimize
from qspin_cli.spec.paths import with_value
from qspin_cli.spec.problems import InputError, Problem, Problems
from qspin_cli.spec.variables import is_samples


class Optimizer:
    """The whole optimisation of one case. Raises InputError if it cannot be optimised."""

    def __init__(self, case: Case) -> None:
        self._began, unknowns, problems = time.perf_counter(), checked_unknowns(case), Problems()
        assert case.optimize is not None
        self.case, self._request = settled(case), case.optimize
        self._objective = Objective(self.case, unknowns)
        with problems.under("optimize", "vary"):
            first = self._objective.at(unknowns.guess)
            if not math.isfinite(first.value + first.gradient.sum()):
                raise InputError("has a key whose derivative is not finite; start from elsewhere")
        problems.raise_any()
        self._idle = self._idle_keys(first)
        if self._idle.any():  # perhaps on an edge, and then its other side sets the size of a step
            lower = self._shrunk(unknowns.guess, self._idle)
            first = first._replace(scales=np.where(self._idle, lower.scales, first.scales))
        self._first, self._starts = first, Starts(self._objective, first)

    def run(
        self, compare: str, pool: Pool | None = None, reporter: Reporter | None = None
    ) -> Optimum:
        """The optimum. If it is stopped, the best so far, without the ODE check."""
        try:
            self._starts.run(pool, reporter)
            if not self._objective.is_valid(self._ranked()[0].x):
                self._objective.is_strict = True  # it has broken a rule that the quick checks miss
                self._starts = Starts(self._objective, self._first)
                self._starts.run(pool, reporter)
            return self._concluded(compare, pool, reporter, None)
        except (Stopped, KeyboardInterrupt) as stop:
            with signals_held():
                return self._concluded("none", None, None, str(stop) or "SIGINT")

    def _ranked(self) -> list[DescentOutcome]:
        return sorted(self._starts.outcomes, key=lambda found: found.value)

    def _best_valid(self) -> DescentOutcome:
        """The best outcome. A search that was stopped may have none but its first guess."""
        for found in self._ranked():
            if self._objective.is_valid(found.x):
                return found
        return Starts(self._objective, self._first).outcomes[0]

    def _idle_keys(self, found: Evaluation) -> Flags:
        """For each key, whether nothing changes as it grows."""
        places = self._objective.unknowns.places.values()
        pairs = zip(places, found.scales, strict=True)
        return np.array([not (scale or found.gradient[place].any()) for place, scale in pairs])

    def _shrunk(self, x: Reals, keys: Flags) -> Evaluation:
        unknowns = self._objective.unknowns
        lower = unknowns.lowered(x, unknowns.spread_out(keys))
        return self._objective.tried(lower) or self._objective.at(x)

    def _without_effect(self, best: DescentOutcome) -> Iterator[str]:
        """Warnings for keys that are idle at the end too. A phase is, while its amplitude is 0."""
        if not self._idle.any():
            return
        growing = self._idle & self._idle_keys(self._objective.at(best.x))
        shrinking = self._idle_keys(self._shrunk(best.x, growing)) if growing.any() else growing
        for k in np.flatnonzero(growing):
            name = self._objective.unknowns.names[k]
            if shrinking[k]:
                yield f"{name} has no effect; check that it is the key that was meant"
            elif not best.reached:
                yield (
                    f"{name} ends on an edge, beyond which it changes nothing; to lengthen the"
                    " pulse, vary a parameter that sets both its end and time.stop"
                )

    def _concluded(
        self, compare: str, pool: Pool | None, reporter: Reporter | None, stop: str | None
    ) -> Optimum:
        request, unknowns, points = self._request, self._objective.unknowns, self._objective.points
        outcomes, best = self._starts.outcomes, self._best_valid()
        values = unknowns.values(best.x)
        case = validated(self.case, values)

        def report(done: int) -> None:
            if reporter:
                reporter(f"{case.name}: solving the result, {done + 1} of {len(others) + 1}", 1.0)

        others = [
            dict(zip(points, row, strict=True))
            for row in zip(*(x.tolist() for x in points.values()), strict=True)
        ]
        report(0)
        traces = [solved(case, compare)]
        if others:
            function = partial(solved_at, case, compare)
            traces += Runner([], pool).spread(function, others, None, report)
        counted = traces[1:] or traces

        def finals(name: str) -> Reals:
            return np.array([final(trace, name) for trace in counted])

        each = finals(request.maximize or "infidelity")
        checks = [trace.ode for trace in traces if trace.ode]
        warnings = dict.fromkeys(text for trace in traces for text in trace.warnings)
        return Optimum(
            values=values,
            guess=unknowns.values(unknowns.guess),
            infidelity=float(finals("infidelity").mean()) if case.target else None,
            maximized=request.maximize,
            maximum=float(each.mean()) if request.maximize else None,
            penalty=best.penalty,
            iterations=len(best.history) - 1,
            converged=best.converged
            and not (stop or best.blocked)
            and (best.reached or request.goal is None),
            history=np.array(best.history),
            starts=np.array([found.history[-1] for found in outcomes]),
            robust=dict(points),
            each=each if others else None,
            trace=traces[0],
            ode=worst_check(checks, f"the case and {len(others):,} robust values; " * bool(others)),
            case=case,
            error_estimate=max(trace.error_estimate for trace in traces),
            warnings=(
                *_doubts(request, best, stop),
                *self._without_effect(best),
                *list(warnings)[:5],
            ),
            notes=(*_remarks(self.case, unknowns, best), *traces[0].notes),
            seconds=time.perf_counter() - self._began,
            seed=traces[0].seed,
            realizations=traces[0].realizations,
        )


def checked_unknowns(case: Case) -> Unknowns:
    """The varied keys. Raises InputError if the case cannot be optimised. Nothing is solved."""
    problems, request = Problems(), case.optimize
    if request is None:
        raise InputError(Problem(f"is missing; add 'optimize: {Optimize.EXAMPLE}'", ("optimize",)))
    if case.scan:
        problems.add("scan", "cannot be optimised; list its values under 'optimize.robust'")
    elif case.stop is None or case.stop <= case.start:
        problems.add("time", "is missing; say when the pulse must be done, as in 'time: {stop: 5}'")
    if not (case.target or request.maximize):
        problems.add(
            "target", "is missing; give one, as in 'target: {gate: X}', or 'optimize.maximize'"
        )
    if request.maximize and case.S0 == case.S1:
        problems.add("optimize.maximize", "needs levels that can store energy; set S0 and S1 apart")
    problems.raise_any()
    robust = {name: np.array(values) for name, values in request.robust}
    with problems.under("optimize", "vary"):
        unknowns = Unknowns(case, request.vary, request.complex, request.pin_ends, robust)
    for block, keys in (("vary", request.vary), ("robust", request.robust)):
        for name, _ in keys if robust else ():
            with problems.under("optimize", block, name):
                check_not_following(case, name, robust, "which has robust values")
    for name, values in request.robust:
        with problems.under("optimize", "robust", name):
            check_not_following(case, name, dict(request.vary), "which is varied")
            _check_robust(case, name, values)
    problems.raise_any()
    return unknowns


def _check_robust(case: Case, name: str, values: tuple[float, ...]) -> None:
    if name in case.unused_parameters():
        raise InputError(
            "changes nothing, as no key follows it; under 'slots', list values of the term's"
            " amplitude, which is 1"
        )
    counts = name.endswith(".repeat") or any(value != round(value) for value in values)
    for value in set(values) if counts and len(values) < 50 else {min(values), max(values)}:
        try:
            validated(with_value(case, "optimize", None), {name: value})
        except InputError as error:
            raise InputError(f"at {value:g}, {error}") from None


def _doubts(request: Optimize, best: DescentOutcome, stop: str | None) -> Iterator[str]:
    if stop:
        yield f"the search was stopped by {stop}; this is its best so far, without the ODE check"
    elif best.blocked:
        yield (
            "the search did not converge, but ended where the case stops being valid or an ideal"
            " pulse leaves the run, and this is its best; narrow the bounds, or vary keys whose"
            " limits do not depend on each other"
        )
    elif not best.converged:
        yield (
            f"the search did not converge in {request.iterations:,} iterations, and this is its"
            " best; raise optimize.iterations, set an optimize.goal that is enough, or go on from"
            " the optimised case"
        )
    elif request.goal is not None and not best.reached:
        yield (
            f"the search did not converge to its goal of {request.goal:g}, but ended in a local"
            " optimum; try optimize.restarts, wider bounds or more time"
        )


def _remarks(case: Case, unknowns: Unknowns, best: DescentOutcome) -> Iterator[str]:
    held = ((best.x <= unknowns.low) | (best.x >= unknowns.high)) & (unknowns.low < unknowns.high)
    for name, place in unknowns.places.items() if not best.reached else ():
        if count := int(held[place].sum()):
            which = f"{count} values of {name} end" if is_samples(name) else f"{name} ends"
            yield f"{which} on a bound"
    if case.noise:
        yield (
            "the pulse is fitted to these realizations; solve the optimised case with another"
            " noise.seed for a fair figure"
        )
