"""`optimize`: a search and its restarts, and then fresh solves of the case with the best values."""

import math
import pickle
import time
from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from qspin_cli.analysis.designs import Optimum
from qspin_cli.design.batches import settled
from qspin_cli.design.descent import Descent, Outcome
from qspin_cli.design.objective import Objective
from qspin_cli.design.unknowns import Unknowns, validated
from qspin_cli.design.verifying import final, solved, solved_at, worst_check
from qspin_cli.maths.arrays import Reals
from qspin_cli.running.gathering import Reporter
from qspin_cli.running.pools import Pool
from qspin_cli.running.runner import WORTH_A_POOL, Runner
from qspin_cli.running.signals import Stopped, raise_if_stopped, signals_held
from qspin_cli.spec import links
from qspin_cli.spec.case import Case
from qspin_cli.spec.design import Optimize
from qspin_cli.spec.paths import with_value
from qspin_cli.spec.problems import InputError, Problem, Problems
from qspin_cli.spec.variables import is_samples

# A restart draws so many values along a table, and joins them by lines. More would average out.
_DRAWN_SAMPLES = 6

# Without loss, noise or penalty, a table can mostly reach its target. An infidelity above this is
# then more likely a trap than the best there is, and is given so many restarts unasked.
_TRAPPED, _RESTARTS_UNASKED = 1e-6, 4


class Optimizer:
    """Raises InputError if the case cannot be optimised."""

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
        self._steps = unknowns.steps(first.scales)
        self._idle = [
            name
            for (name, place), scale in zip(unknowns.places.items(), first.scales, strict=True)
            if not (scale or first.gradient[place].any())
        ]
        self._descent = Descent(self._objective, unknowns.guess, first, self._steps)
        self._outcomes, self._futures = list[Outcome](), dict[int, Future[Any]]()

    def run(
        self, compare: str, pool: Pool | None = None, reporter: Reporter | None = None
    ) -> Optimum:
        """If it is stopped, it gives the best so far, and leaves the ODE check out."""
        try:
            self._search(pool, reporter)
            return self._concluded(compare, pool, reporter, None)
        except (Stopped, KeyboardInterrupt) as stop:
            with signals_held():
                self._outcomes.append(self._descent.outcome)
                done = (f for f in self._futures.values() if f.done() and not f.cancelled())
                self._outcomes += filter(None, (f.result() for f in done if not f.exception()))
                return self._concluded("none", None, None, str(stop) or "SIGINT")

    def _search(self, pool: Pool | None, reporter: Reporter | None) -> None:
        """The starts count in their order, so that the result does not depend on the workers."""
        request, began = self._request, time.perf_counter()
        unasked = request.restarts is None and _may_be_exact(self.case)
        restarts = _RESTARTS_UNASKED if unasked else request.restarts or 0

        def report(start: int, descent: Descent) -> None:
            raise_if_stopped()
            spent = time.perf_counter() - began
            if (
                pool
                and not (self._futures or unasked)
                and spent * (restarts - start) > WORTH_A_POOL * (start + 1)
            ):
                function = pickle.dumps(partial(_restarted, self._objective, self._steps))
                with signals_held():
                    later = range(start + 1, restarts + 1)
                    self._futures = {index: pool.submit(function, index) for index in later}
            if reporter:
                history = descent.outcome.history
                best = min([*self._outcomes, descent.outcome], key=lambda found: found.value)
                label = (
                    f"{self.case.name}: {request.maximize or 'infidelity'} {best.history[-1]:.3g}"
                )
                label += f", start {start + 1} of {restarts + 1}" * bool(start)
                done = (start + len(history) / (request.iterations + 2)) / (restarts + 1)
                reporter(
                    f"{label}, iteration {len(history) - 1} of at most {request.iterations:,}", done
                )

        try:
            for start in range(restarts + 1):
                found: Outcome | None = None
                if start in self._futures:
                    found = _awaited(self._futures[start], partial(report, start, self._descent))
                elif (
                    descent := _restart(self._objective, self._steps, start)
                    if start
                    else self._descent
                ):
                    self._descent = descent
                    found = descent.run([request.seed, start, 1], partial(report, start))
                self._outcomes += [found] if found else []
                if found and (found.reached or (unasked and found.value < _TRAPPED)):
                    break
        finally:
            with signals_held():
                for future in self._futures.values():
                    future.cancel()

    def _has_no_effect(self, name: str, x: Reals) -> bool:
        """At the end too. The phase of a pulse has none while its amplitude is 0."""
        found, unknowns = self._objective.at(x), self._objective.unknowns
        scale = found.scales[unknowns.names.index(name)]
        return not (scale or found.gradient[unknowns.places[name]].any())

    def _concluded(
        self, compare: str, pool: Pool | None, reporter: Reporter | None, stop: str | None
    ) -> Optimum:
        request, unknowns, points = self._request, self._objective.unknowns, self._objective.points
        outcomes = list({id(found.history): found for found in self._outcomes}.values())
        best = min(outcomes, key=lambda found: found.value)
        values = unknowns.values(best.x)
        case = _optimized(self.case, values)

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
        idle = [
            f"{name} has no effect; check that it is the key that was meant"
            for name in self._idle
            if self._has_no_effect(name, best.x)
        ]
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
            converged=best.converged and not stop and (best.reached or request.goal is None),
            history=np.array(best.history),
            starts=np.array([found.history[-1] for found in outcomes]),
            robust=dict(points),
            each=each if others else None,
            trace=traces[0],
            ode=worst_check(checks, f"the case and {len(others):,} robust values; " * bool(others)),
            case=case,
            error_estimate=max(trace.error_estimate for trace in traces),
            warnings=(*_doubts(request, best, stop), *idle, *list(warnings)[:5]),
            notes=(*_remarks(self.case, unknowns, best), *traces[0].notes),
            seconds=time.perf_counter() - self._began,
            seed=traces[0].seed,
            realizations=traces[0].realizations,
        )


def checked_unknowns(case: Case) -> Unknowns:
    """Raises InputError if the case cannot be optimised. Nothing is solved."""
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
    with problems.under("optimize", "vary"):
        unknowns = Unknowns(case, request.vary, request.complex, request.pin_ends)
    for name, values in request.robust:
        with problems.under("optimize", "robust", name):
            _check_robust(case, name, values)
    problems.raise_any()
    return unknowns


def _may_be_exact(case: Case) -> bool:
    request = case.optimize
    assert request is not None
    if case.is_mixed or case.decay or case.noise or request.maximize or request.penalty:
        return False
    return any(is_samples(name) for name, _ in request.vary)


def _check_robust(case: Case, name: str, values: tuple[float, ...]) -> None:
    counts = name.endswith(".repeat") or any(value != round(value) for value in values)
    for value in set(values) if counts and len(values) < 50 else {min(values), max(values)}:
        try:
            validated(with_value(case, "optimize", None), {name: value})
        except InputError as error:
            raise InputError(f"at {value:g}, {error}") from None


def _optimized(case: Case, values: dict[str, Any]) -> Case:
    try:
        return validated(case, values)
    except InputError as error:
        shown = links.where({n: x for n, x in values.items() if not is_samples(n)})
        message = f"ended at {shown}, where the case is not valid ({error}); narrow the bounds"
        raise InputError(Problem(message, ("optimize", "vary"))) from None


def _restart(objective: Objective, steps: Reals, start: int) -> Descent | None:
    """From anywhere within the bounds, or without any from some turns around the first guess."""
    unknowns, random = objective.unknowns, np.random.default_rng([objective.request.seed, start])
    shares, reach = np.empty(len(steps)), np.empty(len(steps))
    for _ in range(20):
        for (_, imaginary), place in zip(unknowns.variables, unknowns.places.values(), strict=True):
            count = (place.stop - place.start) // (1 + imaginary)
            drawn = random.random((1 + imaginary, min(count, _DRAWN_SAMPLES)))
            along = np.linspace(0, drawn.shape[1] - 1, count)
            shares[place] = np.ravel([np.interp(along, np.arange(len(y)), y) for y in drawn])
            reach[place] = math.tau * steps[place] / math.sqrt(count)
        low = np.where(np.isfinite(unknowns.low), unknowns.low, unknowns.guess - reach)
        high = np.where(np.isfinite(unknowns.high), unknowns.high, unknowns.guess + reach)
        if first := objective.tried(x := low + (high - low) * shares):
            return Descent(objective, x, first, steps)
    return None


def _restarted(objective: Objective, steps: Reals, start: int) -> Outcome | None:
    descent = _restart(objective, steps, start)
    return descent.run([objective.request.seed, start, 1]) if descent else None


def _awaited(future: Future[Any], report: Any) -> Any:
    while True:
        with signals_held():  # a stop must not land inside the future's lock
            try:
                return future.result(timeout=0.1)
            except TimeoutError:
                pass
        report()


def _doubts(request: Optimize, best: Outcome, stop: str | None) -> Iterator[str]:
    if stop:
        yield f"the search was stopped by {stop}; this is its best so far, without the ODE check"
    elif not best.converged:
        yield (
            f"the search did not converge in {request.iterations:,} iterations, and this is its"
            " best; raise optimize.iterations, or go on from the optimised case"
        )
    elif request.goal is not None and not best.reached:
        yield (
            f"the search did not converge to its goal of {request.goal:g}, but ended in a local"
            " optimum; try optimize.restarts, wider bounds or more time"
        )


def _remarks(case: Case, unknowns: Unknowns, best: Outcome) -> Iterator[str]:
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
