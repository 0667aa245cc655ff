"""The searches of `optimize`: from the first guess, and from random points. Each is one leg.

They count in their order, whichever worker ends first, so the result does not depend on workers.
"""

import math
import pickle
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial

import numpy as np

from qspin_cli.case.design import INFIDELITY
from qspin_cli.design.descent import Descent
from qspin_cli.design.landscape import Evaluation
from qspin_cli.design.objective import Objective
from qspin_cli.design.watch import Ending, Leg, Saving, Watch
from qspin_cli.running.pools import Answer, Pool
from qspin_cli.running.runner import WORTH_A_POOL
from qspin_cli.running.signals import signals_held

# A restart draws so many values along a table, and joins them by lines. More would average out.
_DRAWN_SAMPLES = 6

# A restart is left out if the case is not valid at so many random points (empirical).
_MOST_DRAWS = 20

# Without loss, noise or penalty, a table can mostly reach its target. An infidelity above this is
# then more likely a trap than the best there is, and is given so many restarts unasked.
_TRAPPED, _RESTARTS_UNASKED = 1e-6, 4

# The progress assumes that a search has so many iterations to go. Few take all that they may.
_MORE_ITERATIONS = 50


class Starts:
    """All the searches of a case, which leave their legs with the `watch`."""

    def __init__(self, objective: Objective, watch: Watch, pool: Pool | None) -> None:
        self._objective, self._watch, self._pool = objective, watch, pool
        self._unasked = objective.request.restarts is None and _may_be_exact(objective)
        self._last = _RESTARTS_UNASKED if self._unasked else objective.request.restarts or 0
        self._futures: dict[int, Future[Answer]] = {}
        self._returned = deque[int]()  # the starts that workers have finished
        self._began, self._best = time.perf_counter(), Leg(objective.first.x, math.inf, [])

    def run(self) -> list[Leg]:
        """Searches until one reaches the goal, and returns the legs up to that."""
        legs = []
        try:
            for start in range(self._last + 1):
                if leg := self._leg(start):
                    legs.append(leg)
                    if leg.ending == Ending.REACHED or (self._unasked and leg.value < _TRAPPED):
                        break
        finally:
            with signals_held():
                for future in self._futures.values():
                    future.cancel()
                self._collect()
        return legs

    def take_in_the_workers(self) -> None:
        """After a stop, adds what the workers have saved of the legs that they were on."""
        if self._futures:
            self._watch.look_at_the_disk()
            for start, future in self._futures.items():
                if not future.cancelled():
                    self._watch.recall(start)

    def _leg(self, start: int) -> Leg | None:
        if not (future := self._futures.get(start)):
            saved = self._watch.recall(start)
            leg = _searched(self._objective, start, saved, partial(self._attend, start))
        else:
            while True:
                with signals_held():  # a stop must not land inside the future's lock
                    if wait([future], timeout=0.1).done:
                        leg = _leg_in(future)
                        break
                self._attend(start)
        if leg:
            self._attend(start, leg)
        return leg

    def _collect(self) -> None:
        while self._returned:
            future = self._futures[start := self._returned.popleft()]
            if not (future.cancelled() or future.exception()) and (leg := _leg_in(future)):
                self._watch.keep(start, leg)

    def _attend(self, start: int, leg: Leg | None = None) -> None:
        """Keeps the progress, shows it, and hands long restarts to the workers."""
        request, done = self._objective.request, len(leg.history) - 1 if leg else 0
        with signals_held():
            if leg:
                self._watch.keep(start, leg)
                self._best = min(leg, self._best, key=lambda own: own.value)
            self._collect()
            spent = time.perf_counter() - self._began
            is_long = spent / (start + 1) * (self._last - start) > WORTH_A_POOL
            if self._pool and is_long and not (self._futures or self._unasked):
                self._share(self._pool, range(start + 1, self._last + 1))
        label = f"{self._objective.case.name}: {request.quantity} {self._best.history[-1]:.3g}"
        label += f", start {start + 1} of {self._last + 1}" if start else ""
        label += f", iteration {done} of at most {request.iterations:,}" if leg else ""
        share = done / min(request.iterations + 1, done + _MORE_ITERATIONS)
        self._watch.tick(label, (start + share) / (self._last + 1))

    def _share(self, pool: Pool, starts: range) -> None:
        watch = self._watch
        function = pickle.dumps(partial(_on_a_worker, self._objective, watch.saving, watch.job))
        for start in starts:
            self._futures[start] = future = pool.submit(function, (start, watch.recall(start)))
            future.add_done_callback(partial(_note, self._returned, start))


def _leg_in(future: Future[Answer]) -> Leg | None:
    leg = future.result().value
    return leg if isinstance(leg, Leg) else None


def _note(returned: deque[int], start: int, _: object) -> None:
    returned.append(start)


def _may_be_exact(objective: Objective) -> bool:
    case, request = objective.case, objective.request
    is_ideal = not (case.is_mixed or case.decay or case.noise or request.penalty)
    aims = request.quantity == INFIDELITY and not request.maximize
    return is_ideal and aims and not objective.unknowns.is_number.all()


def _searched(
    objective: Objective, start: int, saved: Leg | None, report: Callable[[Leg], None]
) -> Leg | None:
    """One search to its end, from wherever it had got to. None if it finds no valid start."""
    if saved and saved.ending:
        return saved
    first = objective.tried(saved.x) if saved else _drawn(objective, start)
    if not first:
        return None
    descent = Descent(objective, first, report, saved.history if saved else None)
    return descent.run([objective.request.seed, start, 1])


def _on_a_worker(
    objective: Objective, saving: Saving | None, job: int, item: tuple[int, Leg | None]
) -> Leg | None:
    (start, saved), watch = item, Watch(None, saving and saving._replace(resume=False), job)

    def report(leg: Leg) -> None:
        watch.keep(start, leg)
        watch.tick("", 0.0)

    return _searched(objective, start, saved, report)


def _drawn(objective: Objective, start: int) -> Evaluation | None:
    """The first guess, or for a restart a random point: within the bounds, or else near it."""
    if not start:
        return objective.first
    unknowns, random = objective.unknowns, np.random.default_rng([objective.request.seed, start])
    steps, shares = objective.steps(), np.empty(len(unknowns.guess))
    counts = unknowns.counts // [1 + imaginary for _, imaginary in unknowns.variables]
    reach = math.tau * steps / unknowns.spread_out(np.sqrt(counts))
    around = unknowns.guess + np.outer([-1, 1], reach)
    is_bounded = np.isfinite(unknowns.given) | bool(objective.request.modulus) & ~unknowns.is_number
    low, high = unknowns.within_bounds(np.where(is_bounded, unknowns.given, around))
    for _ in range(_MOST_DRAWS):
        for place, count in zip(unknowns.places.values(), counts, strict=True):
            drawn = random.random(((place.stop - place.start) // count, min(count, _DRAWN_SAMPLES)))
            along = np.linspace(0, drawn.shape[1] - 1, count)
            shares[place] = np.ravel([np.interp(along, np.arange(len(y)), y) for y in drawn])
        if first := objective.tried(low + (high - low) * shares):
            return first
    return None
