"""One search of `optimize`, from one start.

A target that can be reached is a set of equations, far fewer than the unknowns. Gauss–Newton steps
of least norm solve those in a few iterations. Whatever is left, such as the least loss under
relaxation, is for SciPy's L-BFGS-B. Its word is not taken for convergence: the slope at its end is
followed once more.

The constants are empirical, from the problems of benchmarks/design.py and of the tests.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from qspin_cli.design.landscape import Evaluation
from qspin_cli.design.objective import Objective
from qspin_cli.design.watch import Ending, Leg
from qspin_cli.maths.arrays import Reals

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# A search has converged if so many iterations gain less than this share of the value, or rounding.
_PATIENCE, _LEAST_GAIN, _ROUNDING = 20, 1e-4, 1e-15

# Gauss–Newton hands over once so many of its tries gain less than this share.
_NEWTON_PATIENCE, _NEWTON_GAIN = 12, 0.05

# A symmetric guess can end on a saddle. It is pushed off by this many radians, up to so many times.
_PUSH, _MOST_PUSHES = 0.3, 3

# A slope is followed for so many radians. A search is blocked if the case is not valid there, or
# the value has risen this many times more than its slopes can explain.
_AHEAD, _JUMP = (1e-5, 1e-2), 10
_SOLVED_TO = 1e-6  # a smaller jump may be the solver's error at a loose tolerance


class _Finished(Exception):
    """The goal is reached, or the iterations are used up."""


class Descent:
    """A search from one start, which tells `report` of its best so far at each iteration.

    `history` is that of the same search before it was stopped.
    """

    def __init__(
        self,
        objective: Objective,
        first: Evaluation,
        report: Callable[[Leg], None],
        history: list[float] | None = None,
    ) -> None:
        self._objective, self._unknowns, self._report = objective, objective.unknowns, report
        self._start, self._best, self._history = first.x, first, history or [first.figure]

    def run(self, seed: list[int]) -> Leg:
        """Goes down, and again after a push while that gains much. `seed` is for the pushes."""
        found, ending, before = self._best, Ending.EXHAUSTED, math.inf
        try:
            self._check()
            for push in range(1 + _MOST_PUSHES):
                ending = self._go_down(found)
                if not self._is_well_below(before):
                    break
                before = self._best.value
                if not (pushed := self._pushed(np.random.default_rng([*seed, push]))):
                    break
                found = pushed
        except _Finished:  # perhaps on its way down from a saddle
            ending = Ending.EXHAUSTED if self._is_well_below(before) else ending
        self._history[-1] = self._best.figure if self._history[1:] else self._history[0]
        return self._leg(Ending.REACHED if self._objective.reaches(self._best) else ending)

    def _leg(self, ending: Ending = Ending.NOT_YET) -> Leg:
        return Leg(self._best.x, self._best.value, self._history, ending)

    def _count(self) -> None:
        """Records an iteration."""
        self._history.append(self._best.figure)
        self._check()

    def _check(self) -> None:
        self._report(self._leg())
        is_last = len(self._history) > self._objective.request.iterations
        if is_last or self._objective.reaches(self._best):
            raise _Finished

    def _is_well_below(self, value: float, share: float = 100 * _LEAST_GAIN) -> bool:
        return value - self._best.value > max(share * abs(self._best.value), _ROUNDING)

    def _tried(self, x: Reals, origin: Reals | None = None) -> Evaluation | None:
        found = self._objective.tried(x, origin)
        if found and found.value < self._best.value:
            self._best = found
        return found

    def _pushed(self, random: np.random.Generator) -> Evaluation | None:
        """A point near the best, in a random direction."""
        x, push = self._best.x, random.normal(size=len(self._start))
        push *= _PUSH / np.linalg.norm(push) * self._objective.steps(self._best)
        tries = (self._tried(x + push / (-3) ** k, x) for k in range(12))
        return next(filter(None, tries), None)

    def _go_down(self, found: Evaluation) -> Ending:
        """Searches until the best point is a minimum, or nothing leads on from it."""
        while True:
            has_settled = self._quasi_newton(self._gauss_newton(found))
            ending = None if self._leaves_an_edge() else self._follow_the_slope(has_settled)
            if ending:
                return ending
            self._count()
            found = self._best

    def _leaves_an_edge(self) -> bool:
        """Whether the best point has moved, as it was better to shrink a key that sat on an edge.

        Derivatives there are for a growing key. Only a first guess or a bound sits exactly on one.
        """
        unknowns, x, value = self._unknowns, self._best.x, self._best.value
        steps = self._objective.steps(self._best)
        sitting = ((x == self._start) | (x == unknowns.high)) & (x > unknowns.low)
        for k in np.flatnonzero(sitting & unknowns.is_number):
            found = self._objective.tried(unknowns.lowered(x, np.arange(len(x)) == k, steps))
            if (
                found
                and found.value < value
                and found.gradient[k] * steps[k] > _LEAST_GAIN * abs(value)
            ):
                self._best = found
                return True
        return False

    def _follow_the_slope(self, has_settled: bool) -> Ending | None:
        """How the search has ended, or None if a step straight downhill has led on.

        Where a step of a radian changes the slope by 1 at most, a slope s is worth s²/2.
        """
        unknowns, best, steps = self._unknowns, self._best, self._objective.steps(self._best)
        slopes = best.gradient * steps
        slopes = slopes * np.where(slopes > 0, best.x > unknowns.low, best.x < unknowns.high)
        size, little = float(np.linalg.norm(slopes)), _LEAST_GAIN * abs(best.value)
        is_steep = not has_settled and size**2 > 2 * little + self._objective.noise_floor
        if size <= little or (unknowns.are_free and not is_steep):
            return Ending.CONVERGED
        for distance in _AHEAD:
            ahead = self._tried(best.x - distance * steps * slopes / size)
            if is_steep and self._is_well_below(best.value, _LEAST_GAIN):
                return None
            if ahead is None:
                return Ending.BLOCKED
            steepest = max(size, float(np.linalg.norm(ahead.gradient * steps)))
            if ahead.value - best.value > _JUMP * steepest * distance + _SOLVED_TO:
                return Ending.BLOCKED
        return Ending.STALLED if is_steep else Ending.CONVERGED

    def _gauss_newton(self, found: Evaluation) -> Evaluation:
        if found.residuals is None:
            return found
        values, steps = [found.value], self._objective.gauss_newton(found)
        for found, _ in steps:
            self._best = min(self._best, found, key=lambda own: own.value)
            self._count()
            values.append(found.value)
            assert found.residuals is not None
            # Where relaxation makes up the value, the residuals no longer tell of it.
            if found.residuals @ found.residuals < 0.5 * found.value:
                break
            if len(values) > _NEWTON_PATIENCE and (
                values[-1] > (1 - _NEWTON_GAIN) * values[-1 - _NEWTON_PATIENCE]
            ):
                break
        return found

    def _quasi_newton(self, found: Evaluation) -> bool:
        """L-BFGS-B. Says whether it has settled over many iterations, and not just given up."""
        x, steps = found.x, self._objective.steps(found)
        if not np.abs(found.gradient * steps).max() > _ROUNDING:
            return False
        from scipy.optimize import Bounds, minimize  # slow to import

        # L-BFGS-B's first step has the length 1, or that of the gradient if all are bounded.
        unit = max(abs(found.value), 1e-300)
        steps = steps * min(1.0, math.sqrt(unit))
        values, worst = [found.value], found.value + abs(found.value) + 1e-12

        def function(u: Reals) -> tuple[float, Reals]:
            trial = self._tried(x + u * steps, self._best.x) if u.any() else found
            if trial is None:
                return worst / unit, np.zeros(len(u))
            return trial.value / unit, trial.gradient * steps / unit

        def has_settled() -> bool:
            return len(values) > _PATIENCE and (
                values[-1 - _PATIENCE] - values[-1] < _LEAST_GAIN * abs(values[-1])
            )

        def after_iteration(intermediate_result: "OptimizeResult") -> None:
            self._count()
            values.append(unit * intermediate_result.fun)
            rounding = _ROUNDING * min(1.0, math.sqrt(abs(values[-1])))
            if has_settled() or values[-2] - values[-1] < rounding:
                raise StopIteration

        minimize(
            function,
            np.zeros(len(x)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((self._unknowns.low - x) / steps, (self._unknowns.high - x) / steps),
            callback=after_iteration,
            options={"ftol": 1e-13, "gtol": 1e-10, "maxiter": 10**8, "maxfun": 10**9, "maxcor": 30},
        )
        return has_settled()
