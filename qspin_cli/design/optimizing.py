"""`optimize`: a search and its restarts, and then fresh solves of the case with the best values."""

import math
import pickle
import time
from collections.abc import Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.design import Optimize
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import InputError, Problem, Problems
from qspin_cli.case.variables import is_samples
from qspin_cli.design.batches import settled
from qspin_cli.design.descent import Descent, DescentOutcome
from qspin_cli.design.objective import Evaluation, Objective
from qspin_cli.design.unknowns import Unknowns, check_not_following, validated
from qspin_cli.design.verifying import final, solved, solved_at, worst_check
from qspin_cli.maths.arrays import Flags, Reals
from qspin_cli.observe.searches import Optimum
from qspin_cli.running.pools import Pool
from qspin_cli.running.runner import WORTH_A_POOL, Reporter, Runner
from qspin_cli.running.signals import Stopped, raise_if_stopped, signals_held

# The search from the first guess, and its restarts. Those that take long go to the workers.

# A restart draws so many values along a table, and joins them by lines. More would average out.
_DRAWN_SAMPLES = 6

# A restart is left out if the case is not valid at so many random points (empirical).
_MOST_DRAWS = 20

# Without loss, noise or penalty, a table can mostly reach its target. An infidelity above this is
# then more likely a trap than the best there is, and is given so many restarts unasked.
_TRAPPED, _RESTARTS_UNASKED = 1e-6, 4


class Starts:
    """All the searches of a case. They count in their order, whichever worker ends first."""

    def __init__(self, objective: Objective, first: Evaluation) -> None:
        self._objective, self._request = objective, objective.request
        self._steps = objective.unknowns.steps(first.scales)
        self._unasked = self._request.restarts is None and _may_be_exact(objective.case)
        self._last = _RESTARTS_UNASKED if self._unasked else self._request.restarts or 0
        self._descent = Descent(objective, objective.unknowns.guess, first, self._steps)
        self._finished, self._futures = dict[int, DescentOutcome](), dict[int, Future[Any]]()
        self._running = 0  # the start that `_descent` is from

    @property
    def outcomes(self) -> list[DescentOutcome]:
        """The outcomes so far, with that of the search that is under way."""
        found = {self._running: self._descent.outcome} | self._finished
        return [found[start] for start in sorted(found)]

    def run(self, pool: Pool | None, reporter: Reporter | None) -> None:
        """Searches until one reaches the goal. After a stop, the workers' finished ones count."""
        began = time.perf_counter()

        def attend(start: int, *_: object) -> None:
            raise_if_stopped()
            if pool and not (self._futures or self._unasked):
                self._share_if_long(pool, start, time.perf_counter() - began)
            if reporter:
                reporter(*self._progress(start))

        try:
            for start in range(self._last + 1):
                if found := self._outcome_of(start, partial(attend, start)):
                    self._finished[start] = found
                    if found.reached or (self._unasked and found.value < _TRAPPED):
                        break
        except BaseException:
            with signals_held():
                for start, future in self._futures.items():
                    if future.done() and not future.exception() and future.result():
                        self._finished[start] = future.result()
            raise
        finally:
            with signals_held():
                for future in self._futures.values():
                    future.cancel()

    def _outcome_of(self, start: int, attend: Any) -> DescentOutcome | None:
        if start in self._futures:
            found: DescentOutcome | None = _awaited(self._futures[start], attend)
            return found
        if start:
            if not (descent := _restart(self._objective, self._steps, start)):
                return None
            self._descent, self._running = descent, start
        return self._descent.run([self._request.seed, start, 1], attend)

    def _share_if_long(self, pool: Pool, start: int, spent: float) -> None:
        if spent / (start + 1) * (self._last - start) > WORTH_A_POOL:
            function = pickle.dumps(partial(_restarted, self._objective, self._steps))
            with signals_held():
                later = range(start + 1, self._last + 1)
                self._futures = {index: pool.submit(function, index) for index in later}

    def _progress(self, start: int) -> tuple[str, float]:
        request, best = self._request, min(self.outcomes, key=lambda found: found.value)
        quantity = request.maximize or "infidelity"
        label = f"{self._objective.case.name}: {quantity} {best.history[-1]:.3g}"
        if start:
            label += f", start {start + 1} of {self._last + 1}"
        done = 0
        if start == self._running:
            done = len(self._descent.outcome.history) - 1
            label += f", iteration {done} of at most {request.iterations:,}"
        return label, (start + done / (request.iterations + 1)) / (self._last + 1)


def _may_be_exact(case: Case) -> bool:
    request = case.optimize
    assert request is not None
    if case.is_mixed or case.decay or case.noise or request.maximize or request.penalty:
        return False
    return any(is_samples(name) for name, _ in request.vary)


def _restart(objective: Objective, steps: Reals, start: int) -> Descent | None:
    """A search from a random point within the bounds, or without any near the first guess."""
    unknowns, random = objective.unknowns, np.random.default_rng([objective.request.seed, start])
    shares, reach = np.empty(len(steps)), np.empty(len(steps))
    for _ in range(_MOST_DRAWS):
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


def _restarted(objective: Objective, steps: Reals, start: int) -> DescentOutcome | None:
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
