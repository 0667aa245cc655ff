"""SciPy's DOP853 on thousands of windows side by side, and U as the product of their maps.

SciPy's own control of the steps is switched off. It holds only the mean square of the errors, in
which one bad window can hide, and its estimate can vanish when H is a polynomial. Instead every
window is crossed in one step and again in two. The difference gives each its own error, and those
that err too much are halved. Every time of interest is an edge, so nothing is interpolated.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from qspin_cli.check.equations import Lindblad, Schroedinger
from qspin_cli.check.states import accumulate, product
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import WindowPlan, Windows
from qspin_cli.maths.arrays import ROUNDOFF, Numbers, Reals

# Called now and then with the fraction of the work that is done.
Progress = Callable[[float], None]

# Windows × members in one system. Fewer pay for Python, and more leave the processor's cache.
_AT_ONCE = 2048

# A window that errs by more is halved, but only so often. What remains shows in the error.
_TOLERANCE, _MOST_HALVINGS = 3e-13, 5

# The rounding of a window's steps and of its place in the product.
_ROUNDING = 16 * ROUNDOFF


@dataclass(frozen=True)
class Solution:
    """U from some start, or the channel of a system that has a dissipator."""

    t: Reals
    U: Numbers  # (row, column, t, member)
    error: Reals  # (t,): a bound on the error of every entry, for every member


def unreported(fraction: float) -> None:
    """The progress of work that is too short to matter."""


def beginning(plan: WindowPlan) -> Solution:
    """The solution at a plan's first time, which is the identity."""
    identity = np.eye(2, dtype=complex) if plan.system.dissipator is None else np.eye(4)
    maps = identity[:, :, None, None].repeat(plan.system.members, axis=3)
    return Solution(plan.times[:1], maps, np.full(1, _ROUNDING))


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


def _solve_together(blocks: Sequence[Windows]) -> Iterator[tuple[Numbers, Reals]]:
    """For each block, the maps of its windows and the errors of their steps."""
    stages = _stages()
    kind = Schroedinger if blocks[0].system.dissipator is None else Lindblad
    equation = kind(blocks, np.array(list(stages)))
    initial = equation.initial()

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
    final, errors = fine + correction, kind.ERROR_FACTOR * np.linalg.norm(correction, axis=0)
    first = 0
    for block in blocks:
        part, first = slice(first, first + block.size), first + block.size
        shape = len(block.left), block.system.members
        maps = equation.maps(block, final[:, part].reshape(-1, *shape))
        yield maps, errors[part].reshape(shape).max(axis=1)


def _packs(blocks: Iterable[Windows]) -> Iterator[list[Windows]]:
    """The blocks in groups that are solved as one system: of one equation, and not too large."""
    pack, size = list[Windows](), 0
    for block in blocks:
        if pack and (
            size + block.size > _AT_ONCE
            or (block.system.dissipator is None) != (pack[0].system.dissipator is None)
        ):
            yield pack
            pack, size = [], 0
        pack.append(block)
        size += block.size
    if pack:
        yield pack


def _solve(
    blocks: Iterable[Windows], halvings: int = _MOST_HALVINGS
) -> Iterator[tuple[Windows, Numbers, Reals]]:
    """Each block with the maps of its windows and their errors."""
    for pack in _packs(blocks):
        found, halves = [], list[Windows]()
        with np.errstate(all="ignore"):  # what overflows is not finite, and agrees with nothing
            for block, (maps, error) in zip(pack, _solve_together(pack), strict=True):
                rounding = _ROUNDING + block.rounding * (block.right - block.left)
                failed = (error > _TOLERANCE + rounding) & (halvings > 0)
                groups = np.flatnonzero(failed)
                most = max(1, _AT_ONCE // (2 * block.system.members))
                chosen = [groups[k : k + most] for k in range(0, len(groups), most)]
                found.append((block, maps, error + rounding, chosen))
                halves += map(block.halves, chosen)
        again = _solve(halves, halvings - 1)
        for block, maps, error, chosen in found:
            for group in chosen:
                _, finer, errors = next(again)
                maps[:, :, group] = product(finer[:, :, 1::2], finer[:, :, ::2])
                error[group] = errors[1::2] + errors[::2]
            yield block, maps, error


def walk(plans: Sequence[WindowPlan], progress: Progress) -> Iterator[tuple[int, Solution]]:
    """U·exp(i·S0·(t − start)) at every edge, in legs that come with the index of their plan."""
    solved = _solve(
        block for plan in plans for block in plan.blocks(max(1, _AT_ONCE // plan.system.members))
    )
    total, done = sum(plan.windows for plan in plans), 0
    for index, plan in enumerate(plans):
        leg, remaining = beginning(plan), plan.windows
        yield index, leg
        while remaining:
            block, maps, errors = next(solved)
            maps[:, :, :1] = product(maps[:, :, :1], leg.U[:, :, -1:])
            # No map stretches a state, so the errors at most add up.
            leg = Solution(block.right, accumulate(maps), leg.error[-1] + np.cumsum(errors))
            yield index, leg
            remaining, done = remaining - len(errors), done + len(errors)
            progress(done / total)


def pick(leg: Solution, times: Reals) -> Solution:
    """The solution at those of some ascending times that are edges of a leg."""
    times = times[np.searchsorted(times, leg.t[0]) : np.searchsorted(times, leg.t[-1], "right")]
    edge = np.searchsorted(leg.t, times)
    return Solution(times, leg.U[:, :, edge], leg.error[edge])


def joined(legs: Sequence[Solution]) -> Solution:
    """Consecutive legs of one solution, as one."""
    return Solution(
        np.concatenate([leg.t for leg in legs]),
        np.concatenate([leg.U for leg in legs], axis=2),
        np.concatenate([leg.error for leg in legs]),
    )


def chained(parts: Iterable[Solution]) -> Solution:
    """One solution from those of adjoining spans, each of which starts from the identity."""
    legs = list[Solution]()
    for part in parts:
        if legs:
            U, error = legs[-1].U[:, :, -1:], legs[-1].error[-1]
            part = Solution(part.t[1:], product(part.U[:, :, 1:], U), error + part.error[1:])
        legs.append(part)
    return joined(legs)


def integrate(plans: Sequence[WindowPlan], progress: Progress) -> list[Solution]:
    """U at each plan's times."""
    legs: list[list[Solution]] = [[] for _ in plans]
    for index, leg in walk(plans, progress):
        plan = plans[index]
        if len((at := pick(leg, plan.times)).t):
            phase = plan.system.common_phase(plan.times[0], at.t)[:, None]
            legs[index].append(Solution(at.t, at.U * phase, at.error))
    return [pick(joined(parts), plan.times) for parts, plan in zip(legs, plans, strict=True)]


def along_rows(system: CheckedSystem, edges: Reals) -> tuple[Numbers, Reals]:
    """The maps from the first of each row of edges to the later ones, and each row's error.

    The edges ascend row after row, and neighbours are the ends of a window. The system has one
    member. The maps have shape (row, column, later edge, row of edges).
    """
    left, right = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    pace = system.pace(left, right)
    parts = (slice(first, first + _AT_ONCE) for first in range(0, len(left), _AT_ONCE))
    _, found, errors = zip(
        *_solve(
            Windows(system, left[part], right[part], pace.coupling[part] > 0, pace.rounding[part])
            for part in parts
        ),
        strict=True,
    )
    maps = np.concatenate(found, axis=2)
    maps = maps.reshape(*maps.shape[:2], len(edges), -1).swapaxes(2, 3)
    return accumulate(maps), np.concatenate(errors).reshape(len(edges), -1).sum(axis=1)
