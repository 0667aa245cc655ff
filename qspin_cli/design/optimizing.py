"""`optimize`: a search and its restarts, and then fresh solves of the case with the best values."""

import math
import pickle
import time
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qspin_cli.analysis.designs import Optimum
from qspin_cli.analysis.results import OdeCheck, Trace, values_of
from qspin_cli.design.batches import settled
from qspin_cli.design.descent import Descent, Outcome
from qspin_cli.design.objective import Objective
from qspin_cli.design.unknowns import Unknowns, validated
from qspin_cli.jobs.prepare import prepare
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import Reals
from qspin_cli.running.gathering import Reporter, run_alone
from qspin_cli.running.pools import Pool
from qspin_cli.running.runner import WORTH_A_POOL, Runner
from qspin_cli.running.signals import Stopped, raise_if_stopped, signals_held
from qspin_cli.spec import links
from qspin_cli.spec.case import Case
from qspin_cli.spec.design import Optimize
from qspin_cli.spec.paths import with_value
from qspin_cli.spec.problems import InputError, Problem, Problems
from qspin_cli.spec.states import amplitudes_of
from qspin_cli.spec.targets import Target
from qspin_cli.spec.times import TimeRange
from qspin_cli.spec.variables import is_samples

# A restart draws so many values along a table, and joins them by lines. More would average out.
_DRAWN_SAMPLES = 6

# What a solve at one of the robust values can do without.
_EXTRAS = {
    **dict.fromkeys(("series", "filter_function", "emission", "g2", "optimize")),
    **dict.fromkeys(("derivatives", "approximations"), ()),
}


class Optimizer:
    """Raises InputError if the case cannot be optimised."""

    def __init__(self, case: Case) -> None:
        self._began, request = time.perf_counter(), _checked(case)
        self.case, self._request, problems = settled(case), request, Problems()
        with problems.under("optimize", "vary"):
            unknowns = Unknowns(self.case, request.vary, request.complex, request.pin_ends)
        for name, values in request.robust:
            with problems.under("optimize", "robust", name):
                _check_robust(self.case, name, values)
        problems.raise_any()
        self._objective = Objective(self.case, unknowns)
        with problems.under("optimize", "vary"):
            first = self._objective.at(unknowns.guess)
            if not math.isfinite(first.value + first.gradient.sum()):
                raise InputError("has a key whose derivative is not finite; start from elsewhere")
        problems.raise_any()
        self._steps = unknowns.steps(first.scales)
        self._descent = Descent(self._objective, unknowns.guess, first, self._steps)
        self._outcomes, self._futures = list[Outcome](), dict[int, Future[Any]]()

    def run(self, compare: str, pool: Pool | None = None, reporter: Reporter | None = None) -> Optimum:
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

        def report(start: int, descent: Descent) -> None:
            raise_if_stopped()
            spent = time.perf_counter() - began
            if pool and not self._futures and spent * (request.restarts - start) > WORTH_A_POOL * (start + 1):
                function = pickle.dumps(partial(_restarted, self._objective, self._steps))
                with signals_held():
                    later = range(start + 1, request.restarts + 1)
                    self._futures = {index: pool.submit(function, index) for index in later}
            if reporter:
                history = descent.outcome.history
                best = min([*self._outcomes, descent.outcome], key=lambda found: found.value)
                label = f"{self.case.name}: {request.maximize or 'infidelity'} {best.history[-1]:.3g}"
                label += f", start {start + 1} of {request.restarts + 1}" * bool(request.restarts)
                done = (start + len(history) / (request.iterations + 2)) / (request.restarts + 1)
                reporter(f"{label}, iteration {len(history) - 1}", done)

        try:
            for start in range(request.restarts + 1):
                found: Outcome | None = None
                if start in self._futures:
                    found = _awaited(self._futures[start], partial(report, start, self._descent))
                elif descent := _restart(self._objective, self._steps, start) if start else self._descent:
                    self._descent = descent
                    found = descent.run([request.seed, start, 1], partial(report, start))
                self._outcomes += [found] if found else []
                if found and found.reached:
                    break
        finally:
            with signals_held():
                for future in self._futures.values():
                    future.cancel()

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

        others = [dict(zip(points, row, strict=True)) for row in zip(*(x.tolist() for x in points.values()), strict=True)]
        report(0)
        traces = [_solved(case, compare)]
        if others:
            function = partial(_solved_at, case, compare)
            traces += Runner([], pool).spread(function, others, None, report)
        counted = traces[1:] or traces

        def finals(name: str) -> Reals:
            return np.array([_final(trace, name) for trace in counted])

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
            converged=best.converged and not stop and (best.reached or request.goal is None),
            history=np.array(best.history),
            starts=np.array([found.history[-1] for found in outcomes]),
            robust=dict(points),
            each=each if others else None,
            trace=traces[0],
            ode=worst_check(checks, f"the case and {len(others):,} robust values; " * bool(others)),
            case=case,
            error_estimate=max(trace.error_estimate for trace in traces),
            warnings=(*_doubts(request, best, stop), *list(warnings)[:5]),
            notes=(*_remarks(self.case, unknowns, best), *traces[0].notes),
            seconds=time.perf_counter() - self._began,
            seed=traces[0].seed,
            realizations=traces[0].realizations,
        )


def _checked(case: Case) -> Optimize:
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
    return request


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


def _solved(case: Case, compare: str) -> Trace:
    trace = run_alone(prepare(case), compare)
    assert isinstance(trace, Trace)
    return trace


def _solved_at(nominal: Case, compare: str, point: dict[str, float]) -> Trace:
    """At some robust values, with the target moved into the lab frame by the nominal levels."""
    case = nominal.at(**point)
    for name, nothing in _EXTRAS.items():
        case = with_value(case, name, nothing)
    if isinstance(case.time, TimeRange):
        case = with_value(case, "time.points", 2)
    if (target := case.target) and target.frame != "lab":
        elapsed = np.array((case.stop or 0.0) - case.start)
        free = np.exp([0, 1j * reduced_product(nominal.S0 - nominal.S1, elapsed)])
        if target.state is None:
            target = Target(gate=(free[:, None] * target.matrix()).tolist(), frame="lab")
        else:
            target = Target(state=(free * amplitudes_of(target.state)).tolist(), frame="lab")
        case = with_value(case, "target", target)
    return _solved(validated(case, {}), compare)


def _final(trace: Trace, name: str) -> float:
    energy = trace.delta_E if trace.delta_E_mean is None else trace.delta_E_mean
    curves = {"infidelity": trace.infidelity, "energy": energy, **values_of(trace.battery)}
    return float(curves[name][trace.t.argmax()])


def worst_check(checks: list[Any], prefix: str) -> OdeCheck | None:
    if not checks:
        return None
    worst = max(checks, key=lambda check: (not check.agrees, check.max_difference_U))
    return OdeCheck(
        agrees=worst.agrees,
        max_difference=worst.max_difference_U,
        allowed_difference=worst.allowed_difference,
        coverage=prefix + checks[0].coverage,
        seconds=sum(check.seconds for check in checks),
        partly=any(check.partly for check in checks),
    )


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
            yield f"{f'{count} values of {name} end' if is_samples(name) else f'{name} ends'} on a bound"
    if case.noise:
        yield (
            "the pulse is fitted to these realizations; solve the optimised case with another"
            " noise.seed for a fair figure"
        )
