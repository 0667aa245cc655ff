"""All that is known of a formula over a span: its smooth pieces, their peaks, and its rounding."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import cast

import numpy as np

from qspin_cli.maths import gauss
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    ComplexParameter,
    Flags,
    Integers,
    Numbers,
    Parameter,
    Reals,
)
from qspin_cli.maths.expressions import Call, Tree
from qspin_cli.maths.formulas.discs import rounding_error
from qspin_cli.maths.formulas.faults import OFF_CENTER, Fault
from qspin_cli.maths.formulas.operations import CURVE, Intervals, Values, of_rows, steps_of
from qspin_cli.maths.formulas.pieces import NODES, between_kinks, sliver_width, smooth_pieces

# The constants here are empirical.

# Where a smooth piece is looked at for its peak: just clear of the jumps at its ends. The peak
# between these is at most a little higher.
_LOOKS, _OVERSHOOT = (1 - 1e-6) * -np.cos(np.linspace(0, math.pi, 9)), 1.1

# Errors that add up at random stay below this many times the root of their squares' sum.
_AT_RANDOM = 3

# A double's last bits, after so many, are too many to be the same by chance.
_LEADING_BITS = 32

# A stretch is planned apart if it is lower than the peak by a power of the first number, and if
# that saves the second times the work which the formula needs in any case.
_STEP_DOWN, _WORTH_A_CUT = 16.0, 8.0

# Rounding is ordinary up to what so many roundings of the peak, and of the time, would do.
_ORDINARY = 16

# A piece below this share of the span may hold a 0/0, whose limit is like the values around it.
_BRIEF = 1e-3

# Rows share their pieces if that makes at most this many times as many.
_MOST_IN_COMMON = 3

# Surveys of up to this many rows are remembered.
_MOST_REMEMBERED = 64


@dataclass(frozen=True, eq=False)
class Survey:
    """A formula's smooth pieces over a span, with their peaks and errors.

    A row stands for the members of a batch that are alike. Each array has a last axis over the
    rows, and empty pieces pad those that have fewer.
    """

    tree: Tree
    values: Values
    pieces: Intervals
    place: Integers  # of each of those in its row
    edges: Reals  # (piece + 1, row)
    peaks: Reals  # (piece, row); 0 where the formula is negligible
    turns: Reals  # (piece, row): about the radians by which it varies
    mass: Reals  # roughly ∫|f|
    rounding: Reals  # the error of its values, relative to them and in units of ROUNDOFF
    jumps: Reals  # the sum of their heights
    bias: Reals  # the error in ∫f from that in their times, and from cancellation
    complex_at: Reals  # the time of the largest imaginary part, or NaN if the formula is real

    @cached_property
    def integral(self) -> Numbers:
        """The signed integral over the span, for each row."""
        rule = gauss.rule(NODES)
        samples = self.pieces.sampled(self.tree, self.values, rule.nodes)
        parts = np.zeros(self.peaks.shape, samples.dtype)
        sums = rule.weights @ np.where(np.isfinite(samples), samples, 0)
        parts[self.place, self.pieces.row] = sums * self.pieces.half
        return np.asarray(parts.sum(axis=0))

    @cached_property
    def overall(self) -> tuple[float, float, float]:
        """The peak, the mean rate of turning and the rounding, of a survey that has one row."""
        rate = self.turns.sum() / (np.diff(self.edges, axis=0).sum(where=self.peaks > 0) + 1e-300)
        return float(self.peaks.max()), float(rate), float(self.rounding[0])

    @cached_property
    def closing(self) -> Reals:
        """The jump from its end to its start, were it repeated."""
        spans = Intervals(np.arange(self.edges.shape[1]), self.edges[0], self.edges[-1])
        first, last = spans.sampled(self.tree, self.values, np.array([-1 + 1e-12, 1 - 1e-12]))
        return np.asarray(np.nan_to_num(abs(last - first), posinf=0.0))

    @cached_property
    def cuts(self) -> Reals:
        """The ends of long stretches where the formula is low or negligible, shape (cut, row)."""
        peaks, edges = self.peaks, self.edges
        top, span = peaks.max(axis=0), edges[-1] - edges[0]
        marked = _ends_of_runs(peaks == 0, edges, self.mass / (top + 1e-300))
        live = np.diff(edges, axis=0).sum(axis=0, where=peaks > 0)
        while (live * top > _WORTH_A_CUT * self.mass).any():
            shortest = _WORTH_A_CUT * self.mass / (top + 1e-300)
            top = top / _STEP_DOWN
            marked |= _ends_of_runs((peaks <= top) & (peaks > 0), edges, shortest)
        marked &= (edges > edges[0]) & (edges < edges[-1]) & (span > 0)
        times = np.sort(np.where(marked, edges, edges[-1]), axis=0)
        return times[: marked.sum(axis=0).max()]

    def in_common(self) -> "Survey | None":
        """A survey with one row of pieces for all, or None if that takes many more of them."""
        _, left, right = self.pieces
        edges = np.union1d(left, self.edges[-1])
        if not 1 < len(edges) <= _MOST_IN_COMMON * len(self.edges):
            return None
        first = edges.searchsorted(left)
        counts = edges.searchsorted(right) - first
        parts = np.arange(counts.sum()) + (first + counts - counts.cumsum()).repeat(counts)
        own, (peaks, rates) = (self.place, self.pieces.row), np.zeros((2, len(edges) - 1))
        np.maximum.at(peaks, parts, self.peaks[own].repeat(counts))
        np.maximum.at(rates, parts, (self.turns[own] / (right - left + 1e-300)).repeat(counts))
        widths = np.diff(edges)
        return replace(
            self,
            edges=edges[:, None],
            peaks=peaks[:, None],
            turns=(rates * widths)[:, None],
            mass=np.array([peaks @ widths + 1e-300]),
        )


def _ends_of_runs(low: Flags, edges: Reals, shortest: Reals) -> Flags:
    """Marks the edges at which a run of low pieces begins or ends, if it is long enough."""
    marked = np.zeros(edges.shape, bool)
    if low.any():
        padded = np.zeros((low.shape[1], len(low) + 2), bool)
        padded[:, 1:-1] = low.T
        row, place = np.nonzero(padded[:, 1:] != padded[:, :-1])
        times = edges[place, row]
        long = (times[1::2] - times[::2] > shortest[row[::2]]).repeat(2)
        marked[place[long], row[long]] = True
    return marked


def survey(
    tree: Tree, values: Values, start: Parameter, stop: Parameter
) -> tuple[Survey, Integers | None]:
    """Surveys a formula between two times. Also gives each member's row, if there are several.

    Members that are alike share a row.

    Raises Fault, whose row is then that of a member.
    """
    numbers: list[ComplexParameter] = [start, stop, *values.values()]
    if not any(isinstance(x, np.ndarray) for x in numbers):
        return _remembered(tree, tuple(values), cast(tuple[complex, ...], tuple(numbers))), None
    varying = [x for x in numbers if isinstance(x, np.ndarray)]
    which, first = np.zeros(max(map(np.size, varying)), np.int64), np.zeros(1, np.int64)
    for x in varying:
        if (x != x.flat[0]).any():
            code = which * len(x) + np.unique(x, return_inverse=True)[1]
            _, first, which = np.unique(code, return_index=True, return_inverse=True)
    rows = [
        x if not isinstance(x, np.ndarray) else x[first] if (x != x.flat[0]).any() else x.item(0)
        for x in numbers
    ]
    try:
        if len(first) > _MOST_REMEMBERED:
            return _survey(tree, tuple(values), rows), which
        frozen = tuple(tuple(x.tolist()) if isinstance(x, np.ndarray) else x for x in rows)
        return _remembered(tree, tuple(values), frozen), which if len(first) > 1 else None
    except Fault as fault:
        raise Fault(fault.text, int(first[fault.row])) from None


@lru_cache(maxsize=128)
def _remembered(
    tree: Tree, names: tuple[str, ...], numbers: tuple[complex | tuple[complex, ...], ...]
) -> Survey:
    return _survey(tree, names, [np.array(x) if isinstance(x, tuple) else x for x in numbers])


def forget() -> None:
    """Drops the remembered surveys, so that one can be timed."""
    _remembered.cache_clear()


def _idle_ones_joined(
    pieces: Intervals, live: Flags, turn: Reals
) -> tuple[Intervals, Flags, Reals]:
    """Joins neighbouring pieces on which the formula is negligible, that is, not `live`."""
    if live.all():
        return pieces, live, turn
    row, left, right = pieces
    apart = live[1:] | live[:-1] | (row[1:] != row[:-1])
    first, last = np.append(True, apart), np.append(apart, True)
    return Intervals(row[first], left[first], right[last]), live[first], turn[first]


def _rounded_alike(after: Intervals, shifts: Numbers, count: int) -> Reals:
    """For each row, the sum of those errors of jumps that do not add up at random.

    Times that end in the same bits, as 7k + 0.1 do, were rounded in the same way.
    """
    mantissa, exponent = np.frexp(after.left)
    # One number for each row, exponent and last bits, so that they can be grouped in one go.
    keys = (after.row * 4096.0 + exponent) + 1j * np.mod(mantissa * 2.0**_LEADING_BITS, 1)
    _, first, group, sizes = np.unique(
        keys, return_index=True, return_inverse=True, return_counts=True
    )
    sums = np.hypot(np.bincount(group, shifts.real), np.bincount(group, shifts.imag))
    return _by_row(after.row[first], sums * (sizes > 1), count)


@lru_cache(maxsize=1024)
def _has_sign_of_curve(tree: Tree) -> bool:
    """Whether the formula takes the sign of something that is not linear in t.

    Its argument may sink into rounding anywhere in a piece, with nothing to show for it.
    """
    steps = steps_of(tree)
    return any(
        isinstance(part, Call) and part.operation == "sign" and steps[inputs[0]].kind == CURVE
        for part, _, inputs in steps
    )


def _cancelled(
    tree: Tree,
    values: Values,
    spans: Intervals,
    pieces: Intervals,
    errors: Reals,
    highest: Reals,
    variation: Reals,
) -> Reals | float:
    """For each row, the integral of the rounding that is more than ordinary.

    Most rounding differs from node to node, and adds up at random. What cancellation leaves does
    not: 1 − tanh(t)² is 0 for all t above 19, and its root is then too low throughout.

    `errors` are from one look at each piece, and `highest` is each row's peak. `variation` is about
    how far the formula moves on a piece, and 0 on the long ones where it is constant or negligible.
    """
    row, width = pieces.row, pieces.right - pieces.left
    signed = _has_sign_of_curve(tree)  # a sign may flip the whole peak
    top, horizon = highest[row], np.maximum(-spans.left, spans.right)[row]
    ordinary = _ORDINARY * ROUNDOFF * (top * width + horizon * (variation + signed * top))
    beyond = errors * width > ordinary
    if not (signed or beyond.any()):
        return 0.0
    most = np.where(width < _BRIEF * (spans.right - spans.left)[row], 2 * top, np.inf)

    def capped(found: Reals, chosen: slice | Integers) -> Reals:
        bounded = np.minimum(found, most[chosen])
        return np.asarray(np.where(found < np.inf, bounded, 2 * top[chosen]))

    errors = capped(errors, slice(None))
    nodes, weights = gauss.tanh_sinh(12, 0.25)  # trouble sets in at the ends
    closer = np.flatnonzero(signed | ((variation == 0) & np.isin(row, row[beyond])))
    for part in np.array_split(closer, 1 + len(closer) // 1000):
        times = pieces.left[part] + width[part] * nodes[:, None]
        found = rounding_error(tree, of_rows(values, row[part]), times)
        errors[part] = weights @ capped(found, part)
    return _by_row(row, np.maximum(errors * width - ordinary, 0), len(highest))


def _survey(tree: Tree, names: tuple[str, ...], numbers: Sequence[ComplexParameter]) -> Survey:
    """Surveys the rows that `numbers` give: the start, the stop, and the value of each name."""
    count = max(map(np.size, numbers))
    spans = Intervals(np.arange(count), *(x.real + np.zeros(count) for x in numbers[:2]))
    values = dict(zip(names, numbers[2:], strict=True))
    lasting = spans.chosen(spans.left < spans.right)
    if not len(lasting.row):
        none, zero = np.zeros((1, count)), np.zeros(count)
        edges, place = np.array([spans.right, spans.right]), lasting.row
        return Survey(
            tree, values, lasting, place, edges, none, none, zero, zero, zero, zero, zero + math.nan
        )
    parts, doubts = between_kinks(tree, values, spans, lasting)
    pieces, size, turn = smooth_pieces(tree, values, spans, parts)
    pieces, live, turn = _idle_ones_joined(pieces, size != 0, turn)
    row, width = pieces.row, pieces.right - pieces.left

    # How large the formula is.
    samples = pieces.sampled(tree, values, _LOOKS)
    samples = np.where(np.isfinite(samples), samples, 0)
    mass = _by_row(row, abs(samples).mean(axis=0) * width, count) + 1e-300
    tops, highest = abs(samples).max(axis=0), np.zeros(count)
    np.maximum.at(highest, row, tops)

    # What rounding does to its values, and to the times of its jumps.
    errors = rounding_error(tree, of_rows(values, row), pieces.left + OFF_CENTER * width)
    lost = _cancelled(tree, values, spans, pieces, errors, highest, tops * turn * live)
    errors = np.minimum(errors, 2 * highest[row])  # where 0/0 has no digit left
    rounding = _by_row(row, errors * width * live, count) / ROUNDOFF / mass
    jumps, mistiming = _jumps(spans, pieces, samples, parts, doubts)
    complex_at = _where_complex(pieces, samples, 1e-14 * highest[row] + 4 * errors, count)

    # The pieces of each row as a column, padded with empty ones.
    place = np.arange(len(row)) - np.searchsorted(row, spans.row)[row]
    edges = np.tile(spans.right, (place.max(initial=0) + 2, 1))
    peaks, turns = np.zeros((2, len(edges) - 1, count))
    edges[place, row], turns[place, row] = pieces.left, turn * live
    peaks[place, row] = _OVERSHOOT * tops * live
    bias = mistiming + lost
    return Survey(
        tree, values, pieces, place, edges, peaks, turns, mass, rounding, jumps, bias, complex_at
    )


def _by_row(row: Integers, each: Reals, count: int) -> Reals:
    """The sum over the pieces of each row."""
    return np.bincount(row, each, count).astype(float, copy=False)


def _jumps(
    spans: Intervals, pieces: Intervals, samples: Numbers, parts: Intervals, doubts: Reals
) -> tuple[Reals, Reals]:
    """For each row: the sum of the heights of its jumps, and the error in ∫f from their times.

    `parts` are the spans cut at the switches, and `doubts` the errors in the starts of those.
    """
    row, width, count = pieces.row, pieces.right - pieces.left, len(spans.row)
    # A jump that no switch marks lies somewhere within a sliver.
    heights = abs(samples[-1] - samples[0]) * (width <= sliver_width(spans, pieces))
    shifts, alike = heights * width, np.zeros(count)
    if (switched := parts.left > spans.left[parts.row]).any():
        # Complex numbers are sorted by their real parts first.
        starts = np.searchsorted(row + 1j * pieces.left, parts.row + 1j * parts.left)
        starts = np.minimum(starts, len(row) - 1)
        inner = switched & (parts.left == pieces.left[starts])
        starts = starts[inner]
        across = samples[0, starts] - samples[-1, starts - 1]
        heights[starts] += abs(across)
        shifts[starts] += abs(across) * doubts[inner]
        if len(starts) > 2 * count:
            alike = _rounded_alike(pieces.chosen(starts), across * doubts[inner], count)
    at_random = _AT_RANDOM * _by_row(row, shifts**2, count) ** 0.5
    return _by_row(row, heights, count), np.minimum(_by_row(row, shifts, count), at_random) + alike


def _where_complex(pieces: Intervals, samples: Numbers, noise: Reals, count: int) -> Reals:
    """For each row, the time of its largest imaginary part above the noise, or else NaN."""
    found = np.full(count, math.nan)
    if np.iscomplexobj(samples):
        imaginary = abs(samples.imag)
        largest = imaginary.max(axis=0)
        felt = np.flatnonzero(largest > noise)
        felt = felt[np.argsort(largest[felt])]
        times = pieces.middle + pieces.half * _LOOKS[imaginary.argmax(axis=0)]
        found[pieces.row[felt]] = times[felt]
    return found
