"""An envelope given by a formula in t.

Where it kinks, and how large it is, can only be said of a finite span. `Formula.during` surveys
one, and gives the shape that the engine plans with.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from qspin_cli.maths import gauss
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Integers,
    Numbers,
    Parameter,
    Reals,
    ceil,
    count_members,
    exp,
    highest,
    larger,
    largest,
    lowest,
    modulus,
    smaller,
)
from qspin_cli.maths.dual import Dual, NoDerivative, frozen, holds_dual, slope_of, value_of
from qspin_cli.maths.expressions import OPERATIONS, Call, Tree, evaluate
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.maths.formulas.operations import FIXED, steps_of, values_at
from qspin_cli.maths.formulas.period import check_period, period_excess
from qspin_cli.maths.formulas.pieces import NODES
from qspin_cli.maths.formulas.survey import Survey, survey
from qspin_cli.model.envelopes import NO_KNOTS, Bounds, Support

# The most knots of a periodic formula in a span. Beyond it, only powers of a period cover the span.
MOST_KNOTS = 1_000_000

# With more cuts than this, a periodic formula is planned for its peak throughout (empirical).
_MOST_CUTS = 20_000

# Members with different spans share one survey, and its error, unless that is above this share
# of the formula's area (empirical).
_SHARED = 1e-9


@dataclass(frozen=True, eq=False)
class Formula:
    """An envelope: the tree's value at t − delay from start to stop, and 0 outside.

    Any of the numbers may be an array, with an entry for each member of a batch.
    """

    tree: Tree
    values: dict[str, Any]  # of its names but t
    start: Parameter = -math.inf
    stop: Parameter = math.inf
    delay: Parameter = 0.0
    period: Parameter | None = None  # it is checked whenever it is used

    @property
    def members(self) -> int:
        return count_members(self.start, self.stop, self.delay, self.period, *self.values.values())

    @property
    def support(self) -> Support:
        return self.start, self.stop

    @property
    def knots(self) -> Reals:
        """No knots: they are known only once `during` has surveyed a span."""
        return NO_KNOTS

    @property
    def repeats_for_ever(self) -> bool:
        endless = highest(self.start) == -math.inf and lowest(self.stop) == math.inf
        return endless and self.period is not None

    @cached_property
    def excess(self) -> Reals:
        """The true period less the stated one, and its spread, as in `period_excess`."""
        assert self.period is not None
        check_period(self.tree, self.values, self.period)
        return period_excess(self.tree, self.values, self.period)

    @property
    def is_complex(self) -> bool:
        """Whether it is worked out in complex numbers. Its values may still be real."""
        return np.iscomplexobj(values_at(self.tree, self.values, np.zeros(1)))

    @property
    def area(self) -> Parameter:
        """The integral of the modulus, from start to stop."""
        modulus = replace(self, tree=Call("abs", (self.tree,)))
        area: Parameter = modulus.integral(self.start, self.stop)
        return area

    def integral(self, start: Parameter, stop: Parameter) -> Any:
        """The signed integral between two finite times. Raises Fault."""
        found, which = self._survey(start, stop, exactly=True)
        return found.integral.item() if which is None else found.integral[which]

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        if self.period is None and count_members(start, stop) == self.members == 1:
            return _bounds(*self._survey(start, stop)[0].overall)
        return self.during(start, stop).bounds(start, stop)

    def sample(self, instants: Instants) -> Numbers:
        """The values, with 0 where there is none: at single times, and outside a member's span."""
        found = values_at(self.tree, self.values, *self._own_time(instants))
        finite = np.isfinite(found)
        return found if finite.all() else np.where(finite, found, 0)

    def _own_time(self, instants: Instants) -> tuple[Reals, Reals]:
        """The times less the delay and whole periods, as base and offset to keep their digits."""
        base, offset = instants.base - self.delay, instants.offset
        if self.period is not None and (abs(base) > self.period).any():
            (count, rest), (skipped, delay) = (
                np.divmod(t, self.period) for t in (instants.base, self.delay)
            )
            excess, spread = self.excess
            # Phases that drift apart have no true period, and are taken as they are.
            return np.where(spread, base, (rest - delay) - (count - skipped) * excess), offset
        if largest(self.delay) and (lost := (instants.base - base) - self.delay).any():
            offset = offset + lost
        return base, offset

    def _survey(
        self, start: Parameter, stop: Parameter, exactly: bool = False
    ) -> tuple[Survey, Integers | None]:
        """Surveys a span in the formula's own time. Also gives each member's row of the survey.

        Unless it must be `exactly` this span, members with like spans share a row.
        """
        first, last = larger(start, self.start) - self.delay, smaller(stop, self.stop) - self.delay
        if not exactly and largest(self.delay):
            # Each delay rounds the ends in its own way. No feature fits in what is dropped here.
            reach = modulus(self.delay) + larger(modulus(first), modulus(last))
            grain = 4 * (np.spacing(reach) if isinstance(reach, ndarray) else math.ulp(reach))
            first, last = ceil(first / grain) * grain, -ceil(-last / grain) * grain
        alike = not exactly and count_members(*self.values.values()) == 1
        if alike and highest(first) <= lowest(last):
            first, last = lowest(first), highest(last)
        return survey(self.tree, self.values, first, larger(first, last))

    def during(self, start: Parameter, stop: Parameter) -> "Surveyed":
        """The formula with its knots and bounds between these times.

        Raises Fault if it has no value somewhere between them.
        """
        if self.period is not None:
            return self._repeated(larger(start, self.start), smaller(stop, self.stop))
        found, which = self._survey(start, stop)
        if which is None and count_members(start, stop) > 1 and found.bias > _SHARED * found.mass:
            found, which = self._survey(start, stop, exactly=True)
        own = slice(None) if which is None else which
        bias = found.bias[own]
        if found.jumps.any():  # adding the delay rounds their times
            reach = modulus(self.delay) + abs(found.edges[[0, -1]]).max(axis=0)[own]
            shift = np.minimum(ROUNDOFF * reach, modulus(self.delay))
            bias = bias + found.jumps[own] * shift
        # Members that share their pieces can share their panels, and none is padded.
        common = None if which is None or np.ndim(self.delay) else found.in_common()
        layout, columns = (common, slice(None)) if common else (found, own)
        return Surveyed(
            self,
            layout.edges[:, columns] + self.delay,
            layout.peaks[:, columns],
            layout.turns[:, columns],
            layout.cuts[:, columns] + self.delay,
            found.rounding[own],
            bias,
            found.complex_at[own] + self.delay,
        )

    def _periods(self, start: Parameter, stop: Parameter) -> tuple[Any, int]:
        """The index of the first period that these times meet, and how many they meet at most."""
        assert self.period is not None
        first = np.floor((start - self.delay) / self.period)
        return first, max(int(np.max(np.ceil((stop - self.delay) / self.period) - first)), 1)

    def _repeated(self, start: Parameter, stop: Parameter) -> "Surveyed":
        """`during` for a periodic formula: surveys one period, and lays its copies end to end."""
        assert self.period is not None
        check_period(self.tree, self.values, self.period)
        found, which = survey(self.tree, self.values, 0.0, self.period)
        own = slice(None) if which is None else which
        first, count = self._periods(start, stop)
        horizon = larger(modulus(start), modulus(stop)) + modulus(self.delay)
        # A period's own errors recur, and those from rounding its start add up at random.
        jumps = found.jumps[own] + found.closing[own]
        shift = 2 * ROUNDOFF * horizon * min(count, 3 * math.sqrt(count))
        excess, spread = self.excess if np.any(horizon > self.period) else np.zeros((2, 1))
        late = horizon / self.period
        rounding = found.rounding[own] * np.where(spread, 1 + 2 * late, 1)
        bias = count * found.bias[own] + jumps * (shift + count * late * spread)
        complex_at = found.complex_at[own] + self.delay
        peaks, turns, cuts = found.peaks[:, own], found.turns[:, own], found.cuts[:, own]
        if count * len(peaks) > MOST_KNOTS:
            ends = np.array(np.broadcast_arrays(start, stop, rounding)[:2])
            turn = count * (turns + 8).sum(axis=0, keepdims=True)  # each piece takes a panel
            top = peaks.max(axis=0, keepdims=True)
            return Surveyed(self, ends, top, turn, ends[:0], rounding, bias, complex_at)

        numbers = first + np.arange(count + 1.0)[:, None, None]
        origins, moved = numbers * self.period, self.delay + numbers * excess

        def tiled(times: Reals) -> Reals:
            every = np.minimum(origins[:-1] + (moved[:-1] + times), (origins + moved)[1:])
            return np.asarray(every.reshape(-1, every.shape[2]))

        edges = found.edges[:, own]
        if count > 1 and jumps.any():  # a jump at 7k + 0.1 is rounded alike in every period
            within = moved[:-1] + edges[:-1]
            lost = ((origins[:-1] + within) - origins[:-1]) - within
            bias = bias + jumps * abs(lost.cumsum(axis=0)).max(axis=(0, 1))
        edges = np.concatenate([tiled(edges[:-1]), tiled(edges[-1:])[-1:]])
        peaks, turns = np.tile(peaks, (count, 1)), np.tile(turns, (count, 1))
        cuts = tiled(cuts) if 0 < count * len(cuts) <= _MOST_CUTS else edges[:0]
        return Surveyed(self, edges, peaks, turns, cuts, rounding, bias, complex_at)

    def require_knots(self, start: Parameter, stop: Parameter) -> None:
        """Raises Fault if a periodic formula has too many knots between these times."""
        if self.period is None:
            return
        pieces = len(survey(self.tree, self.values, 0.0, self.period)[0].peaks)
        if (
            self._periods(larger(start, self.start), smaller(stop, self.stop))[1] * pieces
            > MOST_KNOTS
        ):
            raise Fault(
                f"has more than {MOST_KNOTS:,} smooth pieces in the time span, which is too many"
                " unless the case is a trace without noise or filter function, and all its terms"
                " repeat together; shorten the time"
            )


@dataclass(frozen=True, eq=False)
class Surveyed:
    """A formula during some span. The arrays have a last axis over the members, or of length 1."""

    formula: Formula
    edges: Reals  # (piece + 1, ·): of pieces on each of which it is smooth
    peaks: Reals  # (piece, ·): 0 where it is negligible
    turns: Reals  # (piece, ·): about the radians by which it varies
    cuts: Reals  # (cut, ·): where its size changes so much that the plan should change too
    rounding: Reals  # as `Bounds.rounded_angle`
    mistiming: Reals  # the error in its integral, from the times of its jumps and cancellation
    complex_at: Reals  # a time at which it is not real, or NaN

    @property
    def members(self) -> int:
        return self.formula.members

    @property
    def support(self) -> Support:
        return self.formula.support

    @property
    def knots(self) -> Reals:
        return self.edges[1:-1, 0] if self.edges.shape[1] == 1 else self.edges[1:-1]

    def sample(self, instants: Instants) -> Numbers:
        return self.formula.sample(instants)

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        edges, peaks, turns = self.edges, self.peaks, self.turns
        if edges.shape[1] == 1:
            first = int(edges[1:-1, 0].searchsorted(lowest(start), "right"))
            last = max(int(edges[1:-1, 0].searchsorted(highest(stop))), first) + 1
            edges, peaks, turns = edges[first : last + 1], peaks[first:last], turns[first:last]
        peak: Any
        bandwidth: Any
        rounding: Any = self.rounding
        if edges.shape[1] == 1 and not (isinstance(start, ndarray) or isinstance(stop, ndarray)):
            peak, rounding = float(peaks.max()), float(rounding.max())
            bandwidth = float(turns.sum() / (edges[-1, 0] - edges[0, 0] + 1e-300))
        else:
            met = (edges[1:] > start) & (edges[:-1] < stop) & (peaks > 0)
            peak = (peaks * met).max(axis=0)
            length = (np.diff(edges, axis=0) * met).sum(axis=0)
            bandwidth = (turns * met).sum(axis=0) / (length + 1e-300)
            peak, bandwidth, rounding = (
                x.item() if x.size == 1 else x for x in (peak, bandwidth, rounding)
            )
        return _bounds(peak, bandwidth, rounding)


def _bounds(peak: Parameter, bandwidth: Parameter, rounding: Parameter) -> Bounds:
    """A formula's bounds. Its growth is only a forecast, as the knots see that it is resolved."""
    return Bounds(peak, bandwidth, lambda y: exp(bandwidth * y), rounding)


# A formula whose numbers may be `Dual`s: its values, its jumps and its integral.
#
# Adding `0 * times` gives a number the shape of the times. `np.broadcast_to` cannot take a `Dual`.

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
        if not holds_dual((self, start, stop)):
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
    return (
        Dual(value, np.where(np.isnan(found.slope), 0, found.slope)) if holds_dual(found) else value
    )


def edges_of(formula: Formula, start: Any, stop: Any) -> Reals:
    """Times between which its slope is smooth, shape (·, member or 1), in no order."""
    edges = frozen(formula).during(start, stop).edges
    fixed = (step.tree for step in steps_of(formula.tree) if step.kind == FIXED)
    parts = (evaluate(tree, formula.values) for tree in fixed)
    if any(holds_dual(part) and np.any(part == 0) for part in parts):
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
    rows = (inside if switches and holds_dual(formula) else inside & seen).any(axis=1)
    if not rows.any():
        return
    times, heights, inside = np.broadcast_arrays(times[rows], heights[rows], inside[rows])
    if not holds_dual(formula.values):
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
