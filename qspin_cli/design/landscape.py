"""A function of the unknowns that is to be minimised, and Gauss–Newton steps down it.

`optimize` and `fit` each define one. Both measure a step in radians, by how far it can turn the
state, so that neither depends on the units of a key or of time.

The steps are those of Levenberg and Marquardt. SciPy's `least_squares` is not used for them: it
takes an SVD of the whole Jacobian at each step, where a pulse needs a 9 × 9 solve, and it knows no
limit that two keys share. The constants are empirical, from benchmarks/design.py and the tests.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qspin_cli.case.problems import InputError
from qspin_cli.design.unknowns import Unknowns
from qspin_cli.maths.arrays import Flags, Reals
from qspin_cli.maths.formulas.faults import Fault

# The damping is a factor times the value (Yamashita and Fukushima), which keeps the convergence
# quadratic. The factor starts here, and falls and rises by these after a good and a bad step.
_DAMPING, _EASING, _STIFFENING = 0.02, 3.0, 6.0

# Keys that multiply, such as a height and a duration, turn the state further than a linear step
# foresees. A step is halved while it turns by more than so many radians and this many times what
# was foreseen. A quarter turn of U takes the state from pole to pole.
_LEAP, _UNFORESEEN, _MOST_HALVINGS = math.pi / 2, 1.3, 60

# One step may make a solve so many times dearer, unless it stays below so many nodes. A linear
# step towards a shorter T2, say, would otherwise land where a solve takes a million times longer.
_MOST_GROWTH, _FEW_NODES = 4.0, 1e5

# In radians: the smallest step, the step of the margins' differences, how far inside a shared limit
# a step ends, and how far the keys are moved to wake those that have no effect at the first guess.
_LEAST_STEP, _DIFFERENCE, _INSIDE, _WAKING = 1e-12, 1e-6, 1e-9, 0.3

# A key that is 0, has no bounds and still has no effect is tried at these sizes, until it turns the
# state by so many radians.
_SIZES, _FELT = np.logspace(-30, 30, 21), 1e-6

NOT_FINITE = "has a key whose derivative is not finite; start it from another value"


class Evaluation(NamedTuple):
    """The function and its derivatives at one vector of unknowns."""

    x: Reals
    value: float  # what is minimised: a pure number, of the order of 1 far from the minimum
    figure: float  # what the user is told: an infidelity, an observable or χ²
    gradient: Reals
    residuals: Reals | None  # a step that brings these to 0 reaches the target, or the data
    jacobian: Reals | None  # (unknown, residual)
    scales: Reals  # (key,): ∫‖∂A‖, the radians by which a unit of it can turn the state


class Landscape(ABC):
    """What a search goes down. A subclass defines `at`, and then calls `begin`."""

    # The share of the way to a bound that one step may go.
    reach = 1.0
    # A step that gains less than this share of what was foreseen has overshot, and eases nothing.
    overshot = 0.0

    unknowns: Unknowns

    @abstractmethod
    def at(self, x: Reals) -> Evaluation:
        """May assume that the case is valid here. Raises InputError or Fault if it has no value."""

    def tried(self, x: Reals, origin: Reals | None = None) -> Evaluation | None:
        """The evaluation within the bounds. None if not valid, or far dearer than at `origin`."""
        x = self.unknowns.within_bounds(x)
        try:
            if not self.unknowns.is_valid(x) or (origin is not None and self.is_dear(x, origin)):
                return None
            found = self.at(x)
        except (InputError, Fault):
            return None
        return found if math.isfinite(found.value + found.gradient.sum()) else None

    def is_dear(self, x: Reals, origin: Reals) -> bool:
        """Whether an evaluation takes long, and far longer than one at the origin."""
        unknowns = self.unknowns
        if unknowns.are_free or (np.abs(x - origin) <= np.abs(origin) / 2).all():
            return False
        here = unknowns.nodes(x)
        return here > _FEW_NODES and here > _MOST_GROWTH * unknowns.nodes(origin)

    def begin(self) -> None:
        """Evaluates the first guess, as `first`, and finds the size of a step for each key.

        A key may have no effect there: the end of a pulse that ends with the run, or the phase of
        one whose height is 0. Its step is then taken from a point nearby where it has one.
        """
        unknowns, x = self.unknowns, self.unknowns.guess
        self.first = self.at(x)
        if not math.isfinite(self.first.value + self.first.gradient.sum()):
            raise InputError(NOT_FINITE)
        self.scales = self.first.scales
        self.on_an_edge = self._wake(unknowns.lowered(x, self._idle))
        steps = np.nan_to_num(unknowns.steps(self.scales), posinf=0.0)
        steps *= _WAKING / math.sqrt(len(x)) * ~self._idle
        x = unknowns.within_bounds(x + np.where(x + steps <= unknowns.high, steps, -steps))
        self._wake(x)
        for size in _SIZES:
            if not (blank := np.isinf(unknowns.steps(self.scales)) & (x == 0)).any():
                break
            inward = np.where(size <= unknowns.high, size, -size)
            self._wake(np.where(blank, inward, x), size)
        steps = unknowns.steps(self.scales)
        self._first_steps = np.where(np.isinf(steps), np.abs(unknowns.guess) + _SIZES[0], steps)

    @property
    def _idle(self) -> Flags:
        """For each unknown, whether its key has shown no effect so far."""
        return self.unknowns.spread_out(self.scales == 0)

    def _wake(self, x: Reals, size: float | None = None) -> Flags:
        """Gives idle keys the scales that they have at x, and says which unknowns have got one."""
        idle, guess = self._idle, self.unknowns.guess
        if idle.any() and (x != guess).any() and (found := self.tried(x, guess)):
            scales = found.scales
            if size:  # idle at 0, they turn the state as their square does, or by less
                scales = np.sqrt(scales / size) * (scales * size > _FELT)
            self.scales = np.where(self.scales == 0, scales, self.scales)
        return idle & ~self._idle

    def steps(self, found: Evaluation | None = None) -> Reals:
        """For each unknown, about a radian: at the first guess, or at another point.

        A step grows no faster than its key, as a key's effect may vanish for a moment.
        """
        if found is None or self.unknowns.are_free:
            return self._first_steps
        guess = self.unknowns.guess
        growth = np.maximum(np.abs(found.x / np.where(guess, guess, np.inf)), 1.0)
        return np.asarray(np.minimum(self.unknowns.steps(found.scales), self._first_steps * growth))

    def gauss_newton(self, found: Evaluation) -> Iterator[tuple[Evaluation, Evaluation | None]]:
        """Steps down from a point that has residuals, until a step is lost in rounding.

        After each try it yields the best point so far, and the point that it tried.
        """
        damping = _DAMPING
        while True:
            assert found.residuals is not None and found.jacobian is not None
            x, steps = found.x, self.steps(found)
            change = self._newton_step(found, steps, damping)
            if np.abs(change / steps).max() < _LEAST_STEP:
                return
            trial, halvings = self.tried(x + change, x), 0
            beyond = self.unknowns.within_bounds(x + change)
            if trial is None and not self.unknowns.allows(beyond):
                change = self._newton_step(found, steps, damping, beyond)
                trial = self.tried(x + change, x)
            while halvings < _MOST_HALVINGS and self._is_too_far(found, change, trial):
                change, halvings = change / 2, halvings + 1
                trial = self.tried(x + change, x)
            if trial is None or trial.value >= found.value:
                damping *= _STIFFENING
            else:
                left = found.residuals + change @ found.jacobian
                foreseen = min(found.value, float(found.residuals @ found.residuals - left @ left))
                overshot = halvings > 1 or found.value - trial.value < self.overshot * foreseen
                found, damping = trial, damping * (_EASING if overshot else 1 / _EASING)
            yield found, trial

    def _is_too_far(self, found: Evaluation, change: Reals, trial: Evaluation | None) -> bool:
        """Whether a step is too dear, or may have passed over the nearest minimum."""
        if trial is None:
            x = self.unknowns.within_bounds(found.x + change)
            return self.unknowns.is_valid(x) and self.is_dear(x, found.x)
        if not self.unknowns.is_number.any():
            return False
        change = change * ~self.unknowns.is_loss  # they make no fringes to pass over
        foreseen, turn = (self.unknowns.turn(change, at.scales) for at in (found, trial))
        return turn > max(_LEAP, _UNFORESEEN * foreseen)

    def _newton_step(
        self, found: Evaluation, steps: Reals, damping: float, beyond: Reals | None = None
    ) -> Reals:
        """The change of the vector. It slides along the limits that are broken at `beyond`."""
        assert found.jacobian is not None and found.residuals is not None
        unknowns, x, onto = self.unknowns, found.x, np.zeros(len(steps))
        jacobian, residuals, gradient = (
            found.jacobian * steps[:, None],
            found.residuals,
            found.gradient,
        )
        if beyond is not None:
            margins, normals = self._limits(x, beyond, steps)
            inverse = np.linalg.pinv(normals)
            onto = (_INSIDE * np.linalg.norm(normals, axis=0) - margins) @ inverse
            residuals, jacobian = (
                residuals + onto @ jacobian,
                jacobian - normals @ inverse @ jacobian,
            )
            gradient = jacobian @ residuals
        room = self.reach * (np.array([unknowns.low, unknowns.high]) - x) / steps - onto
        step = _bounded_step(jacobian, residuals, gradient, room, damping * max(found.value, 0.0))
        # A step onto a bound must not fall short of it by rounding.
        return np.asarray(
            (onto + step) * steps * np.where((step == room).any(axis=0), 1 + 1e-14, 1)
        )

    def _limits(self, x: Reals, beyond: Reals, steps: Reals) -> tuple[Reals, Reals]:
        """At x, the margins that are negative at `beyond`, and their slopes (unknown, margin)."""
        points = (x, beyond, *(x + np.diag(_DIFFERENCE * steps)))
        each = (self.unknowns.margins(self.unknowns.values(own)) for own in points)
        here, there, *nearby = np.broadcast_arrays(*each)
        with np.errstate(invalid="ignore"):
            normals = (np.array(nearby) - here) / _DIFFERENCE
        counts = (there < 0) & np.isfinite(normals).all(axis=0)
        return here[counts], normals[:, counts]


def _bounded_step(
    jacobian: Reals, residuals: Reals, gradient: Reals, room: Reals, damping: float
) -> Reals:
    """The step s that minimises |residuals + s·jacobian|² + damping·|s|².

    `room` is (least or most, unknown). Unknowns that would go further stop there, and the others
    make up for them.
    """
    (least, most), step = room, np.zeros(len(gradient))
    free = ((least < 0) | (gradient < 0)) & ((most > 0) | (gradient > 0)) & (least < most)
    while free.any():
        own, left = jacobian[free], residuals + (step * ~free) @ jacobian
        is_wide = own.shape[1] < len(own)  # more unknowns than equations
        gram = own.T @ own if is_wide else own @ own.T
        gram.flat[:: len(gram) + 1] += damping + 1e-13 * gram.trace() + 1e-300
        if is_wide:
            step[free] = -own @ np.linalg.solve(gram, left)
        else:
            step[free] = -np.linalg.solve(gram, own @ left)
        if not (crossing := (step < least) | (step > most)).any():
            break
        step, free = np.clip(step, least, most), free & ~crossing
    return step
