"""SciPy's DOP853 on thousands of windows side by side, and U as the product of their maps.

SciPy's own control of the steps is switched off. It holds only the mean square of the errors, in
which one bad window can hide, and its estimate can vanish when H is a polynomial. Instead every
window is crossed in one step and again in two. The difference gives each its own error, and those
that err too much are halved. Every time of interest is an edge, so nothing is interpolated.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from qspin_cli.check.equations import Lindblad, Schroedinger
from qspin_cli.check.states import accumulate, product
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import WindowPlan, Windows
from qspin_cli.maths.arrays import ROUNDOFF, Flags, Integers, Numbers, Reals

# Called now and then with the fraction of the work that is done.
Progress = Callable[[float], None]

# Windows × members in one system. Fewer pay for Python, and more leave the processor's cache.
_AT_ONCE = 2048

# A window that errs by more is halved, but only so often. What remains shows in the error.
_TOLERANCE, _MOST_HALVINGS = 3e-13, 5

# A bath's rates may turn sharply or kink at times that no cut marks. A few windows are then halved
# up to so often. From the second time on, steps may be of low order and err by their difference.
_MOST_HALVINGS_OF_FEW, _FEW, _SMOOTH_HALVINGS = 40, 16, 1

# The rounding of a window's steps and of its place in the product.
_ROUNDING = 16 * ROUNDOFF


@dataclass(frozen=True)
class Solution:
    """U from some start, or the channel of a system that has a dissipator."""

    t: Reals
    U: Numbers  # (row, column, t, member)
    error: Reals  # (t,): a bound on the error of every entry, for every member

    def __getitem__(self, index: slice | Integers | Flags) -> "Solution":
        return Solution(self.t[index], self.U[:, :, index], self.error[index])

    def at(self, times: Reals) -> "Solution":
        """At those of some ascending times that lie in its span. It must hold each of them."""
        within = times[times.searchsorted(self.t[0]) : times.searchsorted(self.t[-1], "right")]
        return self[self.t.searchsorted(within)]

    def after(self, earlier: "Solution") -> "Solution":
        """Going on from the last map of another. No map stretches a state, so the errors add."""
        U = product(self.U, earlier.U[:, :, -1:])
        return Solution(self.t, U, self.error + earlier.error[-1])


def joined(legs: Sequence[Solution]) -> Solution:
    """Consecutive legs of one solution, as one."""
    return Solution(
        np.concatenate([leg.t for leg in legs]),
        np.concatenate([leg.U for leg in legs], axis=2),
        np.concatenate([leg.error for leg in legs]),
    )


def unreported(fraction: float) -> None:
    """The progress of work that is too short to matter."""


def beginning(system: CheckedSystem, start: float) -> Solution:
    """The solution at its start, which is the identity."""
    identity = (
        np.eye(2, dtype=complex) if system.dissipator is None else np.eye(4 + len(system.flows))
    )
    maps = identity[:, :, None, None].repeat(system.members, axis=3)
    return Solution(np.array([start]), maps, np.full(1, _ROUNDING))


def _cross(slope: Callable[[float, Reals], Reals], state: Reals, steps: int) -> Reals:
    """The state at s = 1, from that at s = 0, by so many equal steps of DOP853."""
    from scipy.integrate import DOP853  # slow to import, and many runs never need it

    step = 1 / steps
    solver = DOP853(slope, 0.0, state, 1.0, first_step=step, max_step=step, atol=math.inf)
    for _ in range(steps):
        solver.step()
    final = np.asarray(solver.y) if solver.t == 1 else state * math.nan
    vars(solver).clear()  # it refers to itself, and would keep its arrays until they are collected
    return final


@cache
def _stages() -> dict[float, int]:
    """Numbers the values of s at which SciPy asks for the slope, so that H is found in one go."""
    asked: dict[float, int] = {}

    def note(s: float, state: Reals) -> Reals:
        asked.setdefault(s, len(asked))
        return state

    for steps in (1, 2):
        _cross(note, np.zeros(1), steps)
    return asked


def _stepped(windows: Windows) -> tuple[Numbers, Reals, Flags | bool]:
    """The windows' maps (row, column, window, member), their steps' errors, and `unresolved`."""
    stages, system = _stages(), windows.system
    kind = Schroedinger if system.dissipator is None else Lindblad
    equation = kind(windows, np.array(list(stages)))
    initial = np.multiply.outer(
        equation.start, np.ones((len(windows.left), system.members), complex)
    )

    def slope(s: float, flat: Reals) -> Reals:
        state = flat.view(complex).reshape(initial.shape)
        return equation.slope(stages[s], state).view(float).ravel()

    coarse, fine = (
        _cross(slope, initial.view(float).ravel(), steps).view(complex).reshape(initial.shape)
        for steps in (1, 2)
    )
    # At order 8, two steps err by 1/255 of their difference from one. That is corrected, and
    # still given as the error.
    correction = (fine - coarse) / 255
    errors = kind.ERROR_FACTOR * np.linalg.norm(correction / equation.units, axis=0).max(axis=1)
    return equation.maps(fine + correction), errors, equation.unresolved


def _solved(windows: Windows, halved: int = 0) -> tuple[Numbers, Reals]:
    """The windows' maps and their errors, after halving those that need it."""
    with np.errstate(all="ignore"):  # what overflows is not finite, and agrees with nothing
        maps, errors, unresolved = _stepped(windows)
    rounding = _ROUNDING + windows.rounding * windows.widths
    failed, has_baths = (
        np.flatnonzero((errors > _TOLERANCE + rounding) | unresolved),
        bool(windows.system.baths),
    )
    few = has_baths and len(failed) < _FEW + 0.75 * len(errors)
    if halved >= (_MOST_HALVINGS_OF_FEW if few else _MOST_HALVINGS):
        failed = failed[:0]
    if has_baths and halved > _SMOOTH_HALVINGS:
        errors = 255 * errors
    errors, most = errors + rounding, max(1, _AT_ONCE // (2 * windows.system.members))
    for first in range(0, len(failed), most):
        group = failed[first : first + most]
        finer, finer_errors = _solved(windows.halves(group), halved + 1)
        maps[:, :, group] = product(finer[:, :, 1::2], finer[:, :, ::2])
        errors[group] = finer_errors[1::2] + finer_errors[::2]
    return maps, errors


def walk(plan: WindowPlan, progress: Progress = unreported) -> Iterator[Solution]:
    """The maps at every edge, in consecutive legs. They lack the system's `common_phase`."""
    yield (leg := beginning(plan.system, plan.times[0]))
    done = 0
    for windows in plan.blocks(max(1, _AT_ONCE // plan.system.members)):
        maps, errors = _solved(windows)
        maps[:, :, :1] = product(maps[:, :, :1], leg.U[:, :, -1:])
        yield (leg := Solution(windows.right, accumulate(maps), leg.error[-1] + np.cumsum(errors)))
        done += len(errors)
        progress(done / plan.windows)


def integrate(plan: WindowPlan, progress: Progress = unreported) -> Solution:
    """The maps at a plan's times."""
    found = joined([leg.at(plan.times) for leg in walk(plan, progress)]).at(plan.times)
    phase = plan.system.common_phase(plan.times[0], found.t)
    return Solution(found.t, found.U * phase[:, None], found.error)


def along_rows(system: CheckedSystem, edges: Reals) -> tuple[Numbers, Reals]:
    """The maps from the first of each row of edges to the later ones, and each row's error.

    The edges ascend row after row, and neighbours are the ends of a window. The system has one
    member. The maps have shape (row, column, later edge, row of edges).
    """
    left, right = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    pace = system.pace(left, right)
    found = [
        _solved(Windows(system, left[part], right[part], pace.moving[part], pace.rounding[part]))
        for part in np.array_split(np.arange(len(left)), 1 + len(left) // _AT_ONCE)
    ]
    maps = np.concatenate([maps for maps, _ in found], axis=2)
    maps = maps.reshape(*maps.shape[:2], len(edges), -1).swapaxes(2, 3)
    errors = np.concatenate([errors for _, errors in found]).reshape(len(edges), -1)
    return accumulate(maps), errors.sum(axis=1)
