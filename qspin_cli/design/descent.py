"""One search for a minimum, from one start.

A target that can be reached is a set of equations, far fewer than the unknowns. Damped Gauss–Newton
steps of least norm (Levenberg–Marquardt) solve those in a few iterations. Whatever is left, such as
the least loss under relaxation, is for SciPy's L-BFGS-B.

The constants are empirical, from the problems of benchmarks/design.py and of the tests.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qspin_cli.design.objective import Evaluation, Objective
from qspin_cli.maths.arrays import Reals

# The infidelity at which a search ends unless it has a `goal`. U itself is then right to 1e-6.
DEFAULT_GOAL = 1e-12

# A search has converged if so many iterations gain less than this share of the value, or rounding.
_PATIENCE, _LEAST_GAIN, _ROUNDING = 20, 1e-4, 1e-15

# Gauss–Newton hands over once so many of its tries gain less than this share.
_NEWTON_PATIENCE, _NEWTON_GAIN = 12, 0.05

# The damping is a factor times the value (Yamashita and Fukushima), which keeps the convergence
# quadratic. The factor starts here, and falls and rises by these after a good and a bad step.
_DAMPING, _EASING, _STIFFENING = 0.02, 3.0, 6.0

# Below this value, and while each step leaves less than this share of it, one Jacobian will do.
_CLOSE, _CLOSING = 0.02, 0.05

# A symmetric guess can end on a saddle. It is pushed off by this many radians, up to so many times.
_PUSH, _MOST_PUSHES = 0.3, 3

# Keys that multiply, such as a height and a duration, turn the state further than a linear step
# foresees. A step is halved while it turns by more than so many radians and this many times what
# was foreseen. A quarter turn of U takes the state from pole to pole.
_LEAP, _UNFORESEEN = math.pi / 2, 1.3

# A search is blocked if, so many radians further downhill, the case is not valid, or the value has
# risen this many times more than its slopes can explain.
_AHEAD, _JUMP = (1e-5, 1e-2), 10
_SOLVED_TO = 1e-6  # a smaller jump may be the solver's error at a loose tolerance


class DescentOutcome(NamedTuple):
    """Where a search has got to."""

    x: Reals
    value: float
    penalty: float
    history: list[float]  # the best figure at the start, and after each iteration
    converged: bool
    reached: bool  # the goal
    blocked: bool  # on its way downhill, by a jump or by values at which the case is not valid


class _Finished(Exception):
    """The goal is reached, or the iterations are used up."""


class Descent:
    """A search from one start. `outcome` is its best so far at any moment."""

    def __init__(self, objective: Objective, x: Reals, first: Evaluation, steps: Reals) -> None:
        self._objective, self._steps, request = objective, steps, objective.request
        self._low, self._high = objective.unknowns.low, objective.unknowns.high
        self._x, self._best, self._history, self._converged = x, first, [first.figure], False
        self._start, self._met_invalid, self._blocked = x, False, False
        self.goal = request.goal
        if self.goal is None:
            self.goal = math.inf if request.maximize else DEFAULT_GOAL
        self._report: Callable[[Descent], None] = lambda descent: None

    @property
    def outcome(self) -> DescentOutcome:
        best, ending = self._best, (self._converged, self._reached, self._blocked)
        return DescentOutcome(self._x, best.value, best.penalty, self._history, *ending)

    @property
    def _reached(self) -> bool:
        assert self.goal is not None
        return self._objective.reaches(self._best, self.goal)

    def run(
        self, seed: list[int], report: Callable[["Descent"], None] | None = None
    ) -> DescentOutcome:
        """Searches, and tells `report` of each iteration."""
        self._report, random = report or self._report, None
        x, found, before = self._x, self._best, math.inf
        try:
            for _ in range(1 + _MOST_PUSHES):
                if self._reached:
                    break
                self._quasi_newton(*self._gauss_newton(x, found))
                while self._leaves_an_edge():
                    self._count()
                    self._quasi_newton(*self._gauss_newton(self._x, self._best))
                self._converged = True
                if not self._is_well_below(before):
                    break
                random, before = random or np.random.default_rng(seed), self._best.value
                push = random.normal(size=len(x))
                x = self._within(self._x + _PUSH * self._steps * push / np.linalg.norm(push))
                if (pushed := self._objective.tried(x)) is None:
                    break
                found = pushed
        except _Finished:  # perhaps on its way down from a saddle
            self._converged &= not self._is_well_below(before)
        self._converged |= self._reached
        may_be_blocked = self._met_invalid or not self._objective.only_samples
        self._blocked = may_be_blocked and not self._reached and self._is_blocked()
        return self.outcome

    def _leaves_an_edge(self) -> bool:
        """Whether the best point has moved, as it was better to shrink a key that sat on an edge.

        Derivatives there are for a growing key. Only a first guess or a bound sits exactly on one.
        """
        x, value, unknowns = self._x, self._best.value, self._objective.unknowns
        sitting = ((x == self._start) | (x == self._high)) & (x > self._low) & unknowns.is_number
        for k in np.flatnonzero(sitting):
            lower = unknowns.lowered(x, np.arange(len(x)) == k)
            found = self._objective.tried(lower)
            if found is None or found.value >= value:
                continue
            if found.gradient[k] * self._steps[k] > _LEAST_GAIN * abs(value):
                self._x, self._best = lower, found
                return True
        return False

    def _is_blocked(self) -> bool:
        x, slopes = self._x, self._best.gradient * self._steps
        slopes = slopes * np.where(slopes > 0, x > self._low, x < self._high)
        if (size := float(np.linalg.norm(slopes))) <= _LEAST_GAIN * abs(self._best.value):
            return False
        for distance in _AHEAD:
            ahead = self._objective.tried(self._within(x - distance * self._steps * slopes / size))
            if ahead is None:
                return True
            steepest = max(size, float(np.linalg.norm(ahead.gradient * self._steps)))
            if ahead.value - self._best.value > _JUMP * steepest * distance + _SOLVED_TO:
                return True
        return False

    def _is_well_below(self, value: float) -> bool:
        gain = value - self._best.value
        return gain > max(100 * _LEAST_GAIN * abs(self._best.value), _ROUNDING)

    def _within(self, x: Reals) -> Reals:
        return np.asarray(np.minimum(np.maximum(x, self._low), self._high))

    def _tried(self, x: Reals, nearby: Evaluation | None = None) -> Evaluation | None:
        found = self._objective.glanced(x, nearby) if nearby else self._objective.tried(x)
        if found and found.value < self._best.value:
            self._x, self._best = x, found
        self._met_invalid |= found is None
        return found

    def _leaps(self, change: Reals, before: Evaluation, after: Evaluation | None) -> bool:
        """Whether a step may have passed over the nearest minimum."""
        if after is None or self._objective.only_samples:
            return False
        foreseen, turn = (self._objective.unknowns.turn(change, x.scales) for x in (before, after))
        return turn > max(_LEAP, _UNFORESEEN * foreseen)

    def _count(self) -> None:
        """Records an iteration, and ends the search if it was the last."""
        self._history.append(self._best.figure)
        self._report(self)
        if self._reached or len(self._history) > self._objective.request.iterations:
            raise _Finished

    def _gauss_newton(self, x: Reals, found: Evaluation) -> tuple[Reals, Evaluation]:
        damping, values = _DAMPING, [found.value]
        while found.residuals is not None:
            moved = self._newton_step(x, found, damping * max(found.value, 0.0))
            if np.abs((moved - x) / self._steps).max() < 1e-12:
                break
            last = values[max(len(values) - 2, 0)]
            closing = found.value < min(_CLOSE, _CLOSING * last)
            trial = self._tried(moved, found if closing else None)
            while self._leaps(moved - x, found, trial):
                trial = self._tried(moved := (x + moved) / 2)
            if trial and trial.value < found.value:
                x, found, damping = moved, trial, damping / _EASING
            else:
                damping *= _STIFFENING
            self._count()
            values.append(found.value)
            if not found.exact and found.value > _CLOSING * values[-2]:
                found = self._objective.at(x)
            assert found.residuals is not None
            # Where relaxation makes up the value, the residuals no longer tell of it.
            if found.residuals @ found.residuals < 0.5 * found.value:
                break
            if (
                len(values) > _NEWTON_PATIENCE
                and values[-1] > (1 - _NEWTON_GAIN) * values[-1 - _NEWTON_PATIENCE]
            ):
                break
        return x, found if found.exact else self._objective.at(x)

    def _newton_step(self, x: Reals, found: Evaluation, damping: float) -> Reals:
        """The next point. Unknowns that would cross a bound stay on it, and others make up."""
        assert found.jacobian is not None and found.residuals is not None
        jacobian, step = found.jacobian * self._steps[:, None], np.zeros(len(x))
        least, most = (self._low - x) / self._steps, (self._high - x) / self._steps
        free = ((least < 0) | (found.gradient < 0)) & ((most > 0) | (found.gradient > 0))
        free &= least < most
        while free.any():
            own, left = jacobian[free], found.residuals + (step * ~free) @ jacobian
            gram = own.T @ own if own.shape[1] < len(own) else own @ own.T
            gram.flat[:: len(gram) + 1] += damping + 1e-13 * gram.trace() + 1e-300
            if own.shape[1] < len(own):
                step[free] = -own @ np.linalg.solve(gram, left)
            else:
                step[free] = -np.linalg.solve(gram, own @ left)
            if not (crossing := (step < least) | (step > most)).any():
                break
            step, free = np.clip(step, least, most), free & ~crossing
        return self._within(x + step * self._steps)

    def _quasi_newton(self, x: Reals, found: Evaluation) -> None:
        if not np.abs(found.gradient * self._steps).max() > _ROUNDING:
            return
        from scipy.optimize import Bounds, minimize  # slow to import

        # L-BFGS-B's first step has the length 1, or that of the gradient if all are bounded.
        unit = max(abs(found.value), 1e-300)
        steps = self._steps * min(1.0, math.sqrt(unit))
        values, worst = [found.value], found.value + abs(found.value) + 1e-12

        def function(u: Reals) -> tuple[float, Reals]:
            trial = self._tried(self._within(x + u * steps)) if u.any() else found
            if trial is None:
                return worst / unit, np.zeros(len(u))
            return trial.value / unit, trial.gradient * steps / unit

        def after_iteration(intermediate_result: object) -> None:
            self._count()
            values.append(unit * intermediate_result.fun)  # type: ignore[attr-defined]
            gain = values[max(0, len(values) - 1 - _PATIENCE)] - values[-1]
            settled = len(values) > _PATIENCE and gain < _LEAST_GAIN * abs(values[-1])
            if settled or values[-2] - values[-1] < _ROUNDING * min(
                1.0, math.sqrt(abs(values[-1]))
            ):
                raise StopIteration

        minimize(
            function,
            np.zeros(len(x)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((self._low - x) / steps, (self._high - x) / steps),
            callback=after_iteration,
            options={"ftol": 1e-13, "gtol": 1e-10, "maxiter": 10**8, "maxfun": 10**9, "maxcor": 30},
        )
