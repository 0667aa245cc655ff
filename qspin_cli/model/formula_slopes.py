"""A formula whose numbers may be `Dual`s: its values, its jumps and its integral.

Adding `0 * times` gives a number the shape of the times. `np.broadcast_to` cannot take a `Dual`.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qspin_cli.maths import gauss
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.maths.dual import Dual, NoDerivative, frozen, moves, slope_of, value_of
from qspin_cli.maths.expressions import OPERATIONS, Call, evaluate
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.maths.formulas.operations import FIXED, steps_of
from qspin_cli.maths.formulas.pieces import NODES
from qspin_cli.model.formula import Formula

# A jump is looked at from so many steps of double precision away. It is located to half that.
GRAIN = 8

# A change across an edge is a jump if it exceeds this share of the formula's peak (empirical).
_JUMP = 1e-7

# A factor that is 0 only at the present value of a key is surveyed this far from it (empirical).
_NUDGE = 1e-9


@dataclass(frozen=True, eq=False)
class MovingFormula(Formula):
    """A formula of which some number is a `Dual`, and so carries a derivative."""

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(formula_values(self, np.zeros(1)))

    def integral(self, start: Any, stop: Any) -> Any:
        """The integral and its slope, by Leibniz's rule: from inside, the jumps and the ends."""
        still, first, last = Formula(**vars(frozen(self))), value_of(start), value_of(stop)
        value = still.integral(first, last)
        if not moves((self, start, stop)):
            return value
        edges = np.sort(np.clip(edges_of(self, first, last), first, last), 0)
        rule = gauss.rule(NODES)
        half = np.diff(edges, axis=0) / 2
        times = edges[:-1] + half * (1 + rule.nodes[:, None, None])
        inside = np.where(half > 0, slope_of(formula_values(self, times)), 0.0) + 0 * times
        slope = (np.tensordot(rule.weights, inside, 1) * half).sum(axis=0)
        for _, speeds, heights in jumps_of(self, first, last):
            slope = slope - (speeds * heights).sum(axis=0)
        grain = GRAIN * np.spacing(np.maximum(abs(first), abs(last)))
        for end, sign in ((start, -1), (stop, 1)):
            near = np.atleast_1d(value_of(end) - sign * grain)
            slope = slope + sign * slope_of(end) * formula_values(still, near)
        return Dual(value, slope if np.ndim(value) else slope.item())


def formula_values(formula: Formula, times: Reals) -> Any:
    """The formula's values at these times, as a `Dual` if it moves.

    They are 0 where it has none, as is a slope that overflows on its way to 0.
    """
    with np.errstate(all="ignore"):
        found = evaluate(formula.tree, formula.values | {"t": times - formula.delay}) + 0 * times
    value = np.where(np.isfinite(value_of(found)), value_of(found), 0)
    return Dual(value, np.where(np.isnan(found.slope), 0, found.slope)) if moves(found) else value


def edges_of(formula: Formula, start: Any, stop: Any) -> Reals:
    """Times between which its slope is smooth, shape (·, member or 1), in no order."""
    edges = frozen(formula).during(start, stop).edges
    fixed = (step.tree for step in steps_of(formula.tree) if step.kind == FIXED)
    parts = (evaluate(tree, formula.values) for tree in fixed)
    if any(moves(part) and np.any(part == 0) for part in parts):
        # A factor that is zero hides whatever it multiplies.
        nudged = {name: value_of(x) + _NUDGE * slope_of(x) for name, x in formula.values.items()}
        with suppress(Fault):
            more = replace(frozen(formula), values=nudged).during(start, stop).edges
            width = max(edges.shape[1], more.shape[1])
            return np.vstack([np.broadcast_to(x, (len(x), width)) for x in (edges, more)])
    return np.asarray(edges)


def jumps_of(formula: Formula, start: Any, stop: Any) -> Iterator[tuple[Reals, Reals, Numbers]]:
    """Yields the jumps between two times: their times, how fast those move, and their heights."""
    still = frozen(formula)
    surveyed = still.during(start, stop)
    times, peak = surveyed.edges, surveyed.peaks.max(axis=0)
    grain = GRAIN * np.spacing(np.maximum(np.maximum(abs(start), abs(stop)), abs(still.delay)))
    inside = (start + grain < times) & (times < stop - grain)
    heights = formula_values(still, times + grain) - formula_values(still, times - grain)
    # Slivers put several edges around one jump.
    gaps, seen = np.diff(times, axis=0), abs(heights) > _JUMP * peak
    inside = inside & np.ones(seen.shape, bool)
    inside[1:] &= (gaps > 2 * grain) | ((gaps > 0) & ~seen[:-1])
    heights = heights * inside
    steps = steps_of(formula.tree)
    switches = [
        index
        for index, (tree, kind, _) in enumerate(steps)
        if kind != FIXED and isinstance(tree, Call) and tree.operation in ("sign", "mod")
    ]
    # Two jumps that cancel may yet move apart.
    rows = (inside if switches and moves(formula) else inside & seen).any(axis=1)
    if not rows.any():
        return
    times, heights, inside = np.broadcast_arrays(times[rows], heights[rows], inside[rows])
    if not moves(formula.values):
        yield times, slope_of(formula.delay) + 0 * times, heights
        return
    own = times - still.delay
    with np.errstate(all="ignore"):
        before = dict.fromkeys(switches, -grain)
        level, rates = _on_sides(steps, still.values, Dual(own, 1.0), before)
        moved = _on_sides(steps, formula.values, times - formula.delay, before, rates)[1]
        speeds = np.array([-moved[k] / rates[k] + 0 * own for k in switches]).reshape(
            len(switches), *own.shape
        )
        speeds = np.where(np.isfinite(speeds), speeds, 0.0)
        # Switches that act at one time do so in the order into which a growing key pulls them.
        ranks, unexplained = speeds.argsort(axis=0).argsort(axis=0), heights
        for rank, speed in enumerate(np.sort(speeds, axis=0)):
            sides = {k: np.where(ranks[i] <= rank, grain, -grain) for i, k in enumerate(switches)}
            later = _on_sides(steps, still.values, own, sides, rates)[0]
            step = np.where(inside & np.isfinite(later - level), later - level, 0)
            if (felt := step.any(axis=1)).any():
                yield times[felt], speed[felt], step[felt]
            level, unexplained = later, unexplained - step
    if (abs(unexplained) > _JUMP * peak).any():
        raise NoDerivative(what="a formula with a jump that is not written with sign or mod")


def _on_sides(
    steps: Any, values: Any, t: Any, sides: dict[int, Any], rates: dict[int, Any] | None = None
) -> tuple[Any, dict[int, Any]]:
    """The value if each sign and mod takes the branch that it has a little way off in time.

    Also gives the slopes of their switches. `rates` are those in time; without them t is a `Dual`.
    """
    found, slopes = list[Any](), {}
    for index, (tree, _, inputs) in enumerate(steps):
        if not isinstance(tree, Call):
            found.append(t if tree == "t" else values[tree] if isinstance(tree, str) else tree)
            continue
        arguments = [found[k] for k in inputs]
        if index not in sides:
            found.append(OPERATIONS[tree.operation](*arguments))
            continue
        switch = np.real(arguments[0] if tree.operation == "sign" else np.divide(*arguments))
        slopes[index] = slope_of(switch)
        off = value_of(switch) + sides[index] * (rates or slopes)[index]
        found.append(
            np.sign(off)
            if tree.operation == "sign"
            else arguments[0] - arguments[1] * np.floor(off)
        )
    return value_of(found[-1]), slopes
