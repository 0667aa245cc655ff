"""Halves intervals until a formula is provably smooth, or negligible, on each.

A piece is smooth if the formula is analytic, and at most `_GROWTH` times its size, on the disc of
twice the piece's length. That disc holds the Bernstein ellipse ρ = 3.7, so the polynomial through
24 nodes misses nothing above 1e-10 of that size, and their quadrature nothing above rounding.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from qspin_cli.maths.arrays import Flags, Integers, Reals
from qspin_cli.maths.expressions import Tree
from qspin_cli.maths.formulas import faults
from qspin_cli.maths.formulas.discs import enclosure
from qspin_cli.maths.formulas.operations import Intervals, Values, of_rows, steps_of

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
