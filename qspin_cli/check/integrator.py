"""DOP853 on thousands of windows side by side, and U as the product of their maps.

The method's usual control of the steps holds only the mean square of the errors, in which one bad
window can hide, and its estimate can vanish when H is a polynomial. Instead every window is crossed
in one step and again in two. The difference gives each its own error, and those that err too much
are halved. Every time of interest is an edge, so nothing is interpolated.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qspin_cli.check.equations import Lindblad, Schroedinger
from qspin_cli.check.states import accumulate, product
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import WindowPlan, Windows
from qspin_cli.maths.arrays import ROUNDOFF, Flags, Integers, Numbers, Reals

# Called now and then with the fraction of the work that is done.
Progress = Callable[[float], None]

# Windows × members in one system. Fewer pay for Python, and more leave the processor's cache.
_AT_ONCE = 768

# A window that errs by more is halved, but only so often. What remains shows in the error.
_TOLERANCE, _MOST_HALVINGS = 3e-13, 5

# A bath's rates may turn sharply or kink at times that no cut marks. A few windows are then halved
# up to so often. From the second time on, steps may be of low order and err by their difference.
_MOST_HALVINGS_OF_FEW, _FEW, _SMOOTH_HALVINGS = 40, 16, 1

# The rounding of a window's steps and of its place in the product.
_ROUNDING = 16 * ROUNDOFF


@dataclass
class Solution:
    """U from some start, or the channel of a system that has a dissipator."""

    t: Reals
    U: Numbers  # (row, column, t, member)
    error: Reals  # (t,): a bound on the error of every entry, for every member

    def __getitem__(self, index: slice | Integers | Flags) -> "Solution":
        return Solution(self.t[index], self.U[:, :, index], self.error[index])

    def at(self, times: Reals) -> "Solution":
        """At those of some ascending times that lie in its span. It must hold each of them."""
        if len(times) == len(self.t) and (times == self.t).all():
            return self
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


def _stepped(windows: Windows) -> tuple[Numbers, Reals, Flags | bool]:
    """The windows' maps (row, column, window, member), their steps' errors, and `unresolved`."""
    equation = (Schroedinger if windows.system.dissipator is None else Lindblad)(windows)
    (whole, first, second), (area, *halves) = equation.steps()
    fine, fine_area = equation.joined(second, first), halves[0] + halves[1]
    # At order 8, two steps err by 1/255 of their difference from one. That is corrected, and
    # still given as the error.
    correction, of_area = (fine - whole) / 255, (fine_area - area) / 255
    squares = (np.abs(correction / equation.units) ** 2).sum(axis=(0, 1)) + of_area**2
    errors = equation.ERROR_FACTOR * np.sqrt(squares.max(axis=1))
    return equation.maps(fine + correction, fine_area + of_area), errors, equation.unresolved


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
