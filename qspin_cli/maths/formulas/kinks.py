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
from qspin_cli.maths.formulas.pieces import MOST_PIECES, sliver_width, smooth_pieces
from qspin_cli.maths.formulas.faults import Fault, shown
from qspin_cli.maths.formulas.steps import FIXED, Intervals, Values, of_rows, steps_of, values_at

_NODES = 25
_MARGIN = 1.01  # for what the polynomial through the nodes leaves out
_NOISE = 64 * ROUNDOFF  # of the sum of the coefficients, for each unit of the switch's size


@lru_cache(maxsize=1024)
def switches(tree: Tree) -> tuple[Tree, ...]:
    """Each comes after those inside it."""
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


def between_kinks(tree: Tree, values: Values, spans: Intervals, parts: Intervals) -> Intervals:
    """Some of the spans, `parts`, cut at each kink and jump."""
    for switch in switches(tree):
        row, times = _roots(switch, values, spans, parts)
        inside = (spans.left[row] < times) & (times < spans.right[row])
        row, times = np.append(parts.row, row[inside]), np.append(parts.left, times[inside])
        order = np.lexsort((times, row))
        row, times = row[order], times[order]
        last = np.append(row[1:] != row[:-1], True)
        parts = Intervals(row, times, np.where(last, spans.right[row], np.roll(times, -1)))
        parts = parts.chosen(last | (parts.left < parts.right))
    return parts


@np.errstate(all="ignore")
def _roots(
    switch: Tree, values: Values, spans: Intervals, parts: Intervals
) -> tuple[Integers, Reals]:
    """Their rows and times. A pole, where the sign may change too, counts as a root."""
    pieces = smooth_pieces(switch, values, spans, parts, for_roots=True)
    rule, degrees = chebyshev.rule(_NODES), np.arange(_NODES)[:, None]
    slivers = 2 * pieces.intervals.half <= sliver_width(spans, pieces.intervals)
    rows, times = [pieces.intervals.row[slivers]], [pieces.intervals.middle[slivers]]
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
        joined = Intervals(*map(np.concatenate, zip(*brackets, strict=True)))  # type: ignore[arg-type]
        row, time = _located(switch, values, joined)
        rows, times = [*rows, row], [*times, time]
    return np.concatenate(rows), np.concatenate(times)


def _located(switch: Tree, values: Values, brackets: Intervals) -> tuple[Integers, Reals]:
    """The root in each bracket across which the sign changes, by the Illinois method.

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
    row = brackets.row[crossed]
    own, a, b, fa, fb = of_rows(values, row), a[crossed], b[crossed], fa[crossed], fb[crossed]
    for _ in range(100):
        moving = (fb != 0) & (abs(b - a) > np.spacing(abs(b)))
        guess = np.where(moving, b - (b - a) * (fb / (fb - fa)), b)
        if not (guess != b).any():
            break
        value = values_at(switch, own, guess).real
        flipped = np.sign(value) != np.sign(fb)
        a, fa, b, fb = np.where(flipped, b, a), np.where(flipped, fb, fa / 2), guess, value
    return (
        np.concatenate([row, brackets.row[at_left], brackets.row[at_right]]),
        np.concatenate([b, brackets.left[at_left], brackets.right[at_right]]),
    )
