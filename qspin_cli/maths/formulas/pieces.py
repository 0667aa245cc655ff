"""Cuts a span into pieces on each of which a formula is provably smooth, or negligible.

`between_kinks` cuts it where abs, sign, min, max and mod change their branch. `smooth_pieces` then
halves the parts until the bounds of `discs` are good enough.

A piece is smooth if the formula is analytic, and at most `_GROWTH` times its size, on the disc of
twice the piece's length. That disc holds the Bernstein ellipse ρ = 3.7, so the polynomial through
24 nodes misses nothing above 1e-10 of that size, and their quadrature nothing above rounding.
"""

from functools import cache, lru_cache
from math import pi
from typing import NamedTuple

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import ROUNDOFF, Flags, Integers, Reals
from qspin_cli.maths.expressions import Call, Tree
from qspin_cli.maths.formulas import faults
from qspin_cli.maths.formulas.discs import enclosure, rounding_error
from qspin_cli.maths.formulas.faults import Fault, shown
from qspin_cli.maths.formulas.operations import (
    FIXED,
    LINE,
    Intervals,
    Values,
    of_rows,
    steps_of,
    tangent,
    values_at,
)

# The Gauss nodes that integrate a smooth piece to rounding, as the bound above shows.
NODES = 24

# The rest are empirical. The most pieces of one row, and the most of pieces × steps of the formula.
# Either takes a second or two.
MOST_PIECES, _MOST_WORK = 500_000, 10_000_000

# With this, a piece of a sine is about as long as a panel that the engine would choose for it.
_GROWTH = 500.0

# A piece is negligible if it holds less than this share of ∫|f|.
_NEGLIGIBLE = 2.0**-60

# Halving stops at this many steps of a double, or near t = 0 at this share of the span.
_SLIVER_STEPS, _SLIVER_SHARE = 8, 2.0**-62

# Too many pieces that are shorter than this share of the span are a matter of one place in it.
_BRIEF = 1e-10

# NumPy's overhead for a call is that of some hundred numbers, so a few intervals are halved several
# times in one go. Many are taken in blocks that stay in the cache.
_AT_ONCE, _BLOCK = 512, 8192


class Pieces(NamedTuple):
    """Intervals on each of which a formula is smooth, in order of row and time."""

    intervals: Intervals
    size: Reals  # as in `Disc`; 0 if the piece is negligible
    turn: Reals  # about the radians by which the formula varies; 0 if it needs no closer look


def sliver_width(spans: Intervals, intervals: Intervals) -> Reals:
    """The width at which halving stops. An interval as short as that is called a sliver."""
    steps = _SLIVER_STEPS * np.spacing(np.maximum(abs(intervals.left), abs(intervals.right)))
    return np.asarray(np.maximum(steps, _SLIVER_SHARE * (spans.right - spans.left)[intervals.row]))


@cache
def _family(depth: int) -> tuple[Reals, Reals, Integers]:
    """[0, 1], its halves, their halves and so on: the ends, and the places of the ancestors.

    Where there are fewer than `depth` of those, the rest are −1.
    """
    number = np.arange(1, 2 ** (depth + 1))
    width = 0.5 ** np.floor(np.log2(number))
    left = number * width - 1
    return left[:, None], (left + width)[:, None], (number >> np.arange(1, depth + 1)[:, None]) - 1


def _descendants(intervals: Intervals, depth: int) -> Intervals:
    if not depth:
        return intervals
    (row, left, right), (first, last, _) = intervals, _family(depth)
    rights = np.where(last == 1, right, left + (right - left) * last)
    return Intervals(
        np.tile(row, len(last)), (left + (right - left) * first).ravel(), rights.ravel()
    )


@np.errstate(all="ignore")
def smooth_pieces(
    tree: Tree, values: Values, spans: Intervals, parts: Intervals, for_roots: bool = False
) -> Pieces:
    """Halves the parts until the formula is smooth on each, or raises Fault.

    `parts` are the spans, cut at the formula's kinks.

    Of pieces `for_roots` none is negligible, and one that has no root needs no closer look.
    """
    area, counts = np.zeros(len(spans.row)), np.zeros(len(spans.row))  # a lower bound on ∫|f|/2
    waiting, found, slivers = [parts], [], []
    most = min(MOST_PIECES, _MOST_WORK // len(steps_of(tree)))
    while waiting:
        parents = waiting.pop()
        if len(parents.row) > _BLOCK:
            waiting.append(parents.chosen(slice(_BLOCK, None)))
            parents = parents.chosen(slice(_BLOCK))
        depth = max((_AT_ONCE // len(parents.row)).bit_length() - 2, 0)
        tried = _descendants(parents, depth)
        row, half, shortest = tried.row, tried.half, sliver_width(spans, tried)
        disc = enclosure(tree, of_rows(values, row), tried.left + half, 2 * half)
        finite = np.isfinite(disc.value)
        if not (for_roots or finite.all()):
            suspects = tried.chosen(~finite & (half > 64 * shortest))
            faults.refuse_undefined(tree, values, spans, suspects)
        bounded = disc.analytic & finite & (disc.radius < np.inf)
        done = bounded & (disc.radius <= _GROWTH * disc.size)
        turn = np.fmin(np.log1p(disc.radius / (disc.size + 1e-300)), np.log(_GROWTH))
        if for_roots:
            clear = disc.analytic & (disc.least > 0)
            if not finite.all():
                clear = clear | (~finite & _undefined(tree, values, tried))
            done, size, turn = done | clear, disc.size, np.where(clear, 0.0, turn)
        else:
            np.fmax.at(area, row, np.where(bounded, disc.least * half, 0.0))
            share = disc.most * half / (area[row] + 1e-300)
            negligible = bounded & (share <= _NEGLIGIBLE)
            # The tail of a pulse need only be moderate beside the whole. Where it has died away,
            # halving goes on, to show that it is negligible.
            felt = share * abs(disc.value) > _NEGLIGIBLE * disc.most
            tail = bounded & ~done & felt & (share <= _GROWTH)
            done |= negligible | tail
            size, turn = np.where(negligible, 0.0, disc.most), np.where(tail, 1.0, turn)
        ended = done | (2 * half <= shortest)
        open_ = ~ended
        if depth:  # drop the descendants of those that ended, and go on only from the youngest
            grid = np.append(ended, np.zeros(len(parents.row), bool)).reshape(-1, len(parents.row))
            reached = ~grid.take(_family(depth)[2], axis=0).any(axis=0).ravel()
            ended, open_ = ended & reached, open_ & reached
            open_[: (2**depth - 1) * len(parents.row)] = False
        found.append((*tried.chosen(ended), size[ended], np.where(done, turn, 0.0)[ended]))
        if not for_roots and (ended & ~done).any():
            slivers.append(tried.chosen(ended & ~done))
        counts += np.bincount(row[ended], minlength=len(counts))
        if counts.max() > most:
            raise _too_many(spans, tried.chosen(ended), int(counts.argmax()), most)
        if open_.any():
            waiting.append(tried.chosen(open_).divided(2))
    if slivers:
        joined = Intervals(*map(np.concatenate, zip(*slivers, strict=True)))
        faults.refuse_unbounded(tree, values, spans, joined)
    row, left, right, size, turn = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((right, left, row))
    if not for_roots:  # the area was not yet known when the first were found
        size = np.where(size * (right - left) <= 2 * _NEGLIGIBLE * area[row], 0.0, size)
    return Pieces(Intervals(row, left, right).chosen(order), size[order], turn[order])


def _undefined(tree: Tree, values: Values, intervals: Intervals) -> Flags:
    """Whether there is no value at either end. The whole formula is then refused in its turn."""
    ends = intervals.sampled(tree, values, np.array([-1.0, 1.0]))
    return np.asarray(np.isnan(ends).all(axis=0))


def _too_many(spans: Intervals, latest: Intervals, row: int, most: int) -> faults.Fault:
    own = latest.chosen(latest.row == row)
    where = faults.shown(own.middle[own.half.argmin()], float(2 * spans.half[row]))
    if own.half.min() < _BRIEF * spans.half[row]:
        return faults.Fault(
            f"cannot be resolved near {where}, where it oscillates ever faster, cancels down to"
            " rounding or runs along a branch cut; write it in another way",
            row,
        )
    return faults.Fault(
        f"needs more than {most:,} smooth pieces; shorten the"
        " time, give its 'period', or give a fast carrier as the term's 'frequency'",
        row,
    )


# A function changes its branch at the roots of a switch, which is a formula too. From the inside
# out, a switch is cut into smooth pieces, where Chebyshev coefficients show whether it has no root
# or only one.

# Empirical: the Chebyshev nodes on which a switch is sampled, and two allowances.
_NODES = 25
_MARGIN = 1.01  # for what the polynomial through the nodes leaves out
_NOISE = 64 * ROUNDOFF  # of the sum of the coefficients, for each unit of the switch's size


@lru_cache(maxsize=1024)
def switches(tree: Tree) -> tuple[Tree, ...]:
    """The formulas at whose roots the tree changes branch, each after those inside it."""
    found: list[Tree] = []
    for part, kind, _ in steps_of(tree):
        if kind == FIXED or not isinstance(part, Call):
            continue
        if part.operation in ("abs", "sign"):
            found.append(part.arguments[0])
        elif part.operation in ("min", "max"):
            found.append(Call("-", part.arguments))
        elif part.operation == "mod":
            found.append(Call("sin", (Call("*", (pi, Call("/", part.arguments))),)))
    return tuple(dict.fromkeys(found))


def between_kinks(
    tree: Tree, values: Values, spans: Intervals, parts: Intervals
) -> tuple[Intervals, Reals]:
    """Cuts `parts` of the spans at each kink and jump. Also gives the error in each start."""
    doubts = np.zeros(len(parts.row))
    for switch in switches(tree):
        row, times, more = _roots(switch, values, spans, parts)
        inside = (spans.left[row] < times) & (times < spans.right[row])
        row, times = np.append(parts.row, row[inside]), np.append(parts.left, times[inside])
        doubts = np.append(doubts, more[inside])
        order = np.lexsort((doubts, times, row))
        row, times = row[order], times[order]
        last = np.append(row[1:] != row[:-1], True)
        parts = Intervals(row, times, np.where(last, spans.right[row], np.append(times[1:], 0)))
        lasting = parts.left < parts.right
        parts, doubts = parts.chosen(lasting), doubts[order][lasting]
    return parts, doubts


@np.errstate(all="ignore")
def _roots(
    switch: Tree, values: Values, spans: Intervals, parts: Intervals
) -> tuple[Integers, Reals, Reals]:
    """A switch's roots: their rows, times and errors. A pole counts too, as the sign may flip."""
    if steps_of(switch)[-1].kind == LINE and not switches(switch):
        own = of_rows(values, spans.row)
        value, slope = tangent(switch, own, np.zeros(len(spans.row)))
        if not np.iscomplexobj(value + slope):
            roots = -value / slope
            error = abs(tangent(switch, own, roots).base) + rounding_error(switch, own, roots)
            return spans.row, roots, error / abs(slope)
    pieces = smooth_pieces(switch, values, spans, parts, for_roots=True)
    rule, degrees = chebyshev.rule(_NODES), np.arange(_NODES)[:, None]
    slivers = 2 * pieces.intervals.half <= sliver_width(spans, pieces.intervals)
    poles = pieces.intervals.chosen(slivers)
    found = [(poles.row, poles.middle, poles.half)]
    doubtful = (pieces.turn > 0) & ~slivers
    tried, size, brackets = pieces.intervals.chosen(doubtful), pieces.size[doubtful], []
    while len(tried.row):
        if np.bincount(tried.row).max() > 4 * MOST_PIECES:
            row = int(np.bincount(tried.row).argmax())
            where = shown(tried.left[tried.row == row][0], 0.0)
            raise Fault(f"has too many kinks or jumps from {where}; shorten the time", row)
        samples = tried.sampled(switch, values, 2 * rule.nodes - 1).real
        series = abs(rule.analysis @ samples)
        varying = series[1:].sum(axis=0)
        clear = series[0] > _MARGIN * varying
        monotonic = series[1] > _MARGIN * (degrees[2:] ** 2 * series[2:]).sum(axis=0)
        # Rounding hides whatever the switch does here, or nothing more can be resolved.
        ended = ~(varying > _NOISE * size) | (2 * tried.half <= sliver_width(spans, tried))
        brackets.append(tried.chosen(~clear & (monotonic | ended)))
        again = ~(clear | monotonic | ended)
        tried, size = tried.chosen(again).divided(4), size[again].repeat(4)
    if brackets:
        joined = Intervals(*map(np.concatenate, zip(*brackets, strict=True)))
        which, times = _located(switch, values, joined)
        found.append(
            (joined.row[which], times, _doubts(switch, values, joined.chosen(which), times))
        )
    rows, times, doubts = map(np.concatenate, zip(*found, strict=True))
    return rows, times, doubts


def _doubts(switch: Tree, values: Values, brackets: Intervals, roots: Reals) -> Reals:
    """How far the roots may be from the true ones: the switch's error there, over its slope."""
    own = of_rows(values, brackets.row)
    step = np.copysign(1e-6 * brackets.half, brackets.middle - roots)  # into the bracket
    at, near, far = values_at(switch, own, roots, step * np.arange(3.0)[:, None]).real
    # Where the switch itself jumps at the root, the values beside it tell what it heads for.
    left = np.fmin(abs(at), abs(2 * near - far)) + rounding_error(switch, own, roots)
    return np.asarray(np.fmin(left * abs(step / (far - near)), 1e-7 * brackets.half))


def _located(switch: Tree, values: Values, brackets: Intervals) -> tuple[Integers, Reals]:
    """Which brackets hold a root, and where, by the Illinois method.

    An end of a bracket may be a jump of the switch, so the signs are taken just inside it. An end
    that the switch heads for, and gets within rounding of, is taken for a root.
    """
    own = of_rows(values, brackets.row)
    step = np.minimum(4 * np.spacing(abs(brackets.middle) + brackets.half), brackets.half / 2)
    a, b = brackets.left + step, brackets.right - step
    fa, fb = values_at(switch, own, np.array([a, b])).real
    crossed = np.sign(fa) * np.sign(fb) < 0
    reach = 4 * step * abs(fb - fa) / (b - a)
    at_left, at_right = (~crossed & (abs(f) <= reach) & (fa != fb) for f in (fa, fb))
    own = of_rows(values, brackets.row[crossed])
    a, b, fa, fb = a[crossed], b[crossed], fa[crossed], fb[crossed]
    for _ in range(100):
        moving = (fb != 0) & (abs(b - a) > np.spacing(abs(b)))
        guess = np.where(moving, b - (b - a) * (fb / (fb - fa)), b)
        if not (guess != b).any():
            break
        value = values_at(switch, own, guess).real
        flipped = np.sign(value) != np.sign(fb)
        a, fa, b, fb = np.where(flipped, b, a), np.where(flipped, fb, fa / 2), guess, value
    return (
        np.concatenate([np.flatnonzero(chosen) for chosen in (crossed, at_left, at_right)]),
        np.concatenate([b, brackets.left[at_left], brackets.right[at_right]]),
    )
