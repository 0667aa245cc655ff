"""An envelope given by a formula in t.

Where it kinks, and how large it is, can only be said of a finite span. `Formula.during` surveys
one, and gives the `Surveyed` envelope that the engine plans with. A formula jumps where the
*switch* of a sign or a mod crosses a threshold, and a key that moves the switch moves the jump.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy import ndarray

from qspin_cli.maths import gauss
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    ComplexParameter,
    Flags,
    Integers,
    Numbers,
    Parameter,
    Reals,
    ceil,
    count_members,
    exp,
    highest,
    joined,
    larger,
    largest,
    lowest,
    modulus,
    smaller,
)
from qspin_cli.maths.dual import (
    Dual,
    NoDerivative,
    NumberOrDual,
    frozen,
    holds_dual,
    slope_of,
    value_of,
)
from qspin_cli.maths.expressions import OPERATIONS, Call, Tree, evaluate, fold
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.maths.formulas.operations import FIXED, Values, steps_of, values_at
from qspin_cli.maths.formulas.period import check_period, period_excess
from qspin_cli.maths.formulas.pieces import NODES
from qspin_cli.maths.formulas.survey import Survey, survey
from qspin_cli.model.envelopes import Bounds, Envelope, Jumps, Span, Support

# The most knots of a periodic formula in a span. Beyond it, only powers of a period cover the span.
MOST_KNOTS = 1_000_000

# With more cuts than this, a periodic formula is planned for its peak throughout (empirical).
_MOST_CUTS = 20_000

# Members with different spans share one survey, and its error, unless that is above this share
# of the formula's area (empirical).
_SHARED = 1e-9

# A change across an edge is a jump if it exceeds this share of the formula's peak (empirical).
_JUMP = 1e-7

# A factor that is 0 only at the present value of a key is surveyed this far from it (empirical).
_NUDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Formula(Envelope):
    """An envelope: the tree's value at t − delay from start to stop, and 0 outside.

    Any of the numbers may be an array, with an entry for each member of a batch, or a `Dual`.
    """

    tree: Tree
    values: Values  # of its names but t
    start: Parameter = -math.inf
    stop: Parameter = math.inf
    delay: Parameter = 0.0
    period: Parameter | None = None  # it is checked whenever it is used

    needs_a_survey = True

    @property
    def members(self) -> int:
        return count_members(self.start, self.stop, self.delay, self.period, *self.values.values())

    @property
    def support(self) -> Support:
        return self.start, self.stop

    @cached_property
    def _moves(self) -> bool:
        return holds_dual(self)

    @property
    def repeating_frequencies(self) -> tuple[Parameter] | None:
        endless = highest(self.start) == -math.inf and lowest(self.stop) == math.inf
        return (math.tau / self.period,) if endless and self.period is not None else None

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
        return modulus.integral_between(self.start, self.stop).real

    def integral_between(self, start: Parameter, stop: Parameter) -> ComplexParameter:
        """The signed integral between two finite times. Raises Fault."""
        still = frozen(self) if self._moves else self
        found, which = still._survey(value_of(start), value_of(stop), exactly=True)
        value: ComplexParameter = found.integral.item() if which is None else found.integral[which]
        if not (self._moves or holds_dual((start, stop))):
            return value
        slope = self._slope_of_integral(start, stop)
        return cast(ComplexParameter, Dual(value, slope if np.ndim(value) else slope.item()))

    def _slope_of_integral(self, start: Parameter, stop: Parameter) -> Numbers:
        """Leibniz's rule: the sum of what comes from inside, from the jumps and from the ends."""
        span, rule = Span(value_of(start), value_of(stop)), gauss.rule(NODES)
        edges = np.sort(np.clip(joined([*self.edges(span)]), *span), axis=0)
        half = np.diff(edges, axis=0) / 2
        nodes = Instants(edges[:-1], half * (1 + rule.nodes[:, None, None]))
        inside = np.where(half > 0, slope_of(self.sample(nodes)), np.zeros(nodes.offset.shape))
        slope: Numbers = (np.tensordot(rule.weights, inside, 1) * half).sum(axis=0)
        for _, speeds, heights in self.jumps(span):
            slope = slope - (speeds * heights).sum(axis=0)
        for end, sign in ((start, -1), (stop, 1)):
            near = Instants.of(np.atleast_1d(value_of(end) - sign * span.grain))
            slope = slope + sign * slope_of(end) * frozen(self).sample(near)
        return slope

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        if self.period is None and count_members(start, stop) == self.members == 1:
            return _bounds(*self._survey(start, stop)[0].overall)
        return self.during(start, stop).bounds(start, stop)

    def sample(self, instants: Instants) -> Numbers:
        """The values, with 0 where there is none: at single times, and outside a member's span."""
        found = values_at(self.tree, self.values, *self._own_time(instants))
        if isinstance(found, Dual):  # a slope may overflow on its way to 0
            found = Dual(found.value, np.where(np.isnan(found.slope), 0, found.slope))
        finite = np.isfinite(found)
        return found if finite.all() else np.where(finite, found, 0)

    def edges(self, span: Span, hidden: bool = True) -> Iterator[Reals]:
        still = frozen(self)
        yield still.during(*span).edges_of_pieces
        fixed = (step.tree for step in steps_of(self.tree) if step.kind == FIXED)
        factors = (evaluate(tree, self.values) for tree in fixed)
        if any(isinstance(factor, Dual) and np.any(factor == 0) for factor in factors):
            # A factor that is zero hides whatever it multiplies.
            nudged = {name: value_of(x) + _NUDGE * slope_of(x) for name, x in self.values.items()}
            with suppress(Fault):
                yield replace(still, values=nudged).during(*span).edges_of_pieces

    def jumps(self, span: Span) -> Iterator[Jumps]:
        still, (start, stop) = frozen(self), span
        surveyed = still.during(start, stop)
        times, least = surveyed.edges_of_pieces, _JUMP * surveyed.peaks.max(axis=0)
        grain = larger(span.grain, Span(0.0, still.delay).grain)
        before, after = (still.sample(Instants.of(times + side)) for side in (-grain, grain))
        gaps, seen = np.diff(times, axis=0), abs(after - before) > least
        inside = (start + grain < times) & (times < stop - grain) & np.ones(seen.shape, bool)
        # Slivers put several edges around one jump.
        inside[1:] &= (gaps > 2 * grain) | ((gaps > 0) & ~seen[:-1])
        # Two jumps that cancel may yet move apart.
        rows = (inside if self._switches and self._moves else inside & seen).any(axis=1)
        if not rows.any():
            return
        heights = (after - before) * inside
        times, heights, inside = np.broadcast_arrays(times[rows], heights[rows], inside[rows])
        if not holds_dual(self.values):
            yield Jumps(times, np.broadcast_to(slope_of(self.delay), times.shape), heights)
            return
        with np.errstate(all="ignore"):
            found = list(self._jumps_by_switch(times, inside, grain))
        if (abs(heights - sum(jumps.heights for jumps in found)) > least).any():
            raise NoDerivative(what="a formula with a jump that is not written with sign or mod")
        for jumps in found:
            if (felt := jumps.heights.any(axis=1)).any():
                yield Jumps(*(array[felt] for array in jumps))

    @property
    def may_jump(self) -> bool:
        return bool(self._switches)

    @property
    def _switches(self) -> list[Call]:
        """The calls of sign and mod that can make it jump."""
        parts = (step.tree for step in steps_of(self.tree) if step.kind != FIXED)
        return [x for x in parts if isinstance(x, Call) and x.operation in ("sign", "mod")]

    def _jumps_by_switch(self, times: Reals, inside: Flags, grain: Parameter) -> Iterator[Jumps]:
        """Splits the jumps at these times among the switches, each of which has its own speed.

        Switches that act at one time do so in the order into which a growing key pulls them.
        """
        tree, switches, own = self.tree, self._switches, times - value_of(self.delay)
        still, moving = frozen(self.values) | {"t": own}, {**self.values, "t": times - self.delay}
        sides = {call: np.full(own.shape, -grain) for call in switches}
        level, rates = _at_switches(tree, still | {"t": Dual(own)}, sides, None)
        moved = _at_switches(tree, moving, sides, rates)[1]
        speeds = np.zeros((len(switches), *own.shape))
        for row, call in zip(speeds, switches, strict=True):
            row[:] = np.nan_to_num(-np.divide(moved[call], rates[call]), posinf=0, neginf=0)
        ranks = dict(zip(switches, speeds.argsort(axis=0).argsort(axis=0), strict=True))
        for rank, speed in enumerate(np.sort(speeds, axis=0)):
            sides = {call: np.where(ranks[call] <= rank, grain, -grain) for call in switches}
            later = _at_switches(tree, still, sides, rates)[0]
            step = later - level
            yield Jumps(times, speed, np.where(inside & np.isfinite(step), step, 0))
            level = later

    def _own_time(self, instants: Instants) -> tuple[Reals, Reals]:
        """The times less the delay and whole periods, as base and offset to keep their digits."""
        base, offset = instants.base - self.delay, instants.offset
        if self._moves:  # its slope need not repeat
            return base, offset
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

    def _periods(self, start: Parameter, stop: Parameter) -> tuple[Parameter, int]:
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
class Surveyed(Envelope):
    """A formula during some span. The arrays have a last axis over the members, or of length 1."""

    formula: Formula
    edges_of_pieces: Reals  # (piece + 1, ·): on each of which it is smooth
    peaks: Reals  # (piece, ·): 0 where it is negligible
    turns: Reals  # (piece, ·): about the radians by which it varies
    cut_rows: Reals  # (cut, ·): where its size changes so much that the plan should change too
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
        inner = self.edges_of_pieces[1:-1]
        return inner[:, 0] if inner.shape[1] == 1 else inner

    @property
    def cuts(self) -> list[Parameter]:
        return list(self.cut_rows) if self.cut_rows.shape[1] > 1 else self.cut_rows[:, 0].tolist()

    @property
    def timing_error(self) -> Parameter:
        return self.mistiming if len(self.mistiming) > 1 else float(self.mistiming[0])

    def sample(self, instants: Instants) -> Numbers:
        return self.formula.sample(instants)

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        pieces = self.edges_of_pieces, self.peaks, self.turns
        return bounds_of_pieces(*pieces, self.rounding, start, stop)


def bounds_of_pieces(
    edges: Reals, peaks: Reals, turns: Reals, rounding: Reals, start: Parameter, stop: Parameter
) -> Bounds:
    """The bounds between two times, from arrays such as those of `Surveyed`."""
    if edges.shape[1] == 1:
        first = int(edges[1:-1, 0].searchsorted(lowest(start), "right"))
        last = max(int(edges[1:-1, 0].searchsorted(highest(stop))), first) + 1
        edges, peaks, turns = edges[first : last + 1], peaks[first:last], turns[first:last]
    if edges.shape[1] == 1 and not (isinstance(start, ndarray) or isinstance(stop, ndarray)):
        rate = turns.sum() / (edges[-1, 0] - edges[0, 0] + 1e-300)
        return _bounds(float(peaks.max()), float(rate), float(rounding.max()))
    met = (edges[1:] > start) & (edges[:-1] < stop) & (peaks > 0)
    length = (np.diff(edges, axis=0) * met).sum(axis=0)
    bandwidth = (turns * met).sum(axis=0) / (length + 1e-300)
    found = (peaks * met).max(axis=0), bandwidth, rounding
    return _bounds(*(x.item() if x.size == 1 else x for x in found))


def _bounds(peak: Parameter, bandwidth: Parameter, rounding: Parameter) -> Bounds:
    """A formula's bounds. Its growth is only a forecast, as the knots see that it is resolved."""
    return Bounds(peak, bandwidth, lambda y: exp(bandwidth * y), rounding)


def _at_switches(
    tree: Tree, values: Values, sides: Mapping[Call, Reals], rates: Mapping[Call, Reals] | None
) -> tuple[Numbers, dict[Call, Reals]]:
    """A formula's value if each sign and mod takes the branch that it has a little way off.

    `values` include t, and `sides` say how far off in time, for each of those calls. Also gives the
    slopes of their switches. `rates` are the slopes in time; without them t must be a `Dual`.
    """
    slopes: dict[Call, Reals] = {}

    def branch(call: Call, arguments: list[NumberOrDual]) -> NumberOrDual:
        if call not in sides:
            return cast(NumberOrDual, OPERATIONS[call.operation](*arguments))
        x, divisor = (*arguments, 1.0)[:2]
        switch = np.real(np.divide(x, divisor))
        slopes[call] = slope_of(switch)
        off = value_of(switch) + sides[call] * (rates or slopes)[call]
        side = np.sign(off) if call.operation == "sign" else x - divisor * np.floor(off)
        return cast(NumberOrDual, side)

    value = fold(tree, lambda leaf: values[leaf] if isinstance(leaf, str) else leaf, branch)
    return value_of(value), slopes
