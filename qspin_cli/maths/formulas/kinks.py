"""Locates the times at which abs, sign, min, max and mod change their branch.

Each does so at the roots of a switch, which is a formula too. From the inside out, a switch is cut
into smooth pieces, where Chebyshev coefficients show whether it has no root or only one.
"""

from functools import lru_cache
from math import pi

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import ROUNDOFF, Integers, Reals
from qspin_cli.maths.expressions import Call, Tree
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
from qspin_cli.maths.formulas.pieces import MOST_PIECES, sliver_width, smooth_pieces
from qspin_cli.maths.formulas.rounding import rounding_error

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
