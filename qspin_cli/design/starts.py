"""The search from the first guess, and its restarts. Those that take long go to the workers."""

import math
import pickle
import time
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from qspin_cli.design.descent import Descent, DescentOutcome
from qspin_cli.design.objective import Evaluation, Objective
from qspin_cli.maths.arrays import Reals
from qspin_cli.running.gathering import Reporter
from qspin_cli.running.pools import Pool
from qspin_cli.running.runner import WORTH_A_POOL
from qspin_cli.running.signals import raise_if_stopped, signals_held
from qspin_cli.spec.case import Case
from qspin_cli.spec.variables import is_samples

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
