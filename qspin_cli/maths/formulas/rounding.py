"""What rounding does to a formula's values, as the radius of a disc that grows at each step.

Most of it differs from node to node, and adds up at random. What cancellation leaves does not:
1 − tanh(t)² is 0 for all t above 19, and its root is then too low throughout.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from qspin_cli.maths.arrays import ROUNDOFF, Reals
from qspin_cli.maths.expressions import Call, Tree
from qspin_cli.maths.formulas.discs import RULES, Disc, as_disc
from qspin_cli.maths.formulas.operations import (
    CURVE,
    Intervals,
    Line,
    Values,
    of_rows,
    run,
    steps_of,
)

# These operations do not round.
_EXACT = ("negative", "abs", "sign", "min", "max")

# Rounding is ordinary up to what so many roundings of the peak, and of the time, would do.
# This and the next are empirical.
_ORDINARY = 16

# A piece below this share of the span may hold a 0/0, whose limit is like the values around it.
_BRIEF = 1e-3

# The tanh-sinh rule on [0, 1], whose nodes crowd towards the ends, where trouble sets in.
_STEP = 0.25
_U = _STEP * np.arange(-12.0, 13.0)
_NODES = 1 / (1 + np.exp(-math.pi * np.sinh(_U)))
_WEIGHTS = _STEP * math.pi * np.cosh(_U) * _NODES * (1 - _NODES)


def _sign(x: Disc) -> Disc:
    return RULES["sign"](x)._replace(radius=2.0 * (x.radius > abs(x.value)))


def _extreme(name: str) -> Callable[[Any, Any], Disc]:
    def rule(a: Any, b: Any) -> Disc:
        found = RULES[name](a, b)
        reaches = (x.radius - abs(x.value - found.value) for x in map(as_disc, (a, b)))
        return found._replace(radius=np.fmax(*reaches))

    return rule


def _inverse(name: str) -> Callable[[Disc], Disc]:
    """The rule for asin or acos, which are steepest at ±1, where they move as a root does."""

    def rule(x: Disc) -> Disc:
        found = RULES[name](x)
        return found._replace(radius=np.fmin(found.radius, math.pi * np.sqrt(x.radius / 2)))

    return rule


_RULES: dict[str, Callable[..., Disc]] = {
    **RULES,
    "sign": _sign,
    **{name: _extreme(name) for name in ("min", "max")},
    **{name: _inverse(name) for name in ("asin", "acos")},
}


def _of_line(line: Line) -> Disc:
    """A line's rounding, as a disc. Adding its offset to its base rounds even t itself."""
    modulus = abs(line.base)
    radius = np.maximum(abs(line.offset), ROUNDOFF * modulus)
    return Disc(line.base, radius, np.fmax(modulus - radius, 0), 0.0, np.True_)


def _rounded(operation: str, x: Any, arguments: list[Any]) -> Any:
    """Adds an operation's own rounding to its result.

    A disc gets the size 0, so that no rule takes its radius for too small to matter.
    """
    if isinstance(x, Line):
        lines = [x] if operation in ("*", "/") else [y for y in arguments if isinstance(y, Line)]
        return Line(x.base, sum(abs(y.offset) for y in lines) + ROUNDOFF * abs(x.base))
    radius = x.radius if operation in _EXACT else x.radius + ROUNDOFF * abs(x.value)
    if not math.isfinite(np.sum(radius)):  # what overflows can only be a denominator
        radius = np.where(np.isfinite(x.value), np.where(np.isnan(radius), np.inf, radius), 0.0)
    return Disc(x.value, radius, x.least, 0.0, np.True_)


def rounding_error(tree: Tree, values: Values, times: Reals) -> Reals:
    """A bound on a formula's rounding at each time: inf if no digit is left, 0 if undefined."""
    with np.errstate(all="ignore"):
        found = as_disc(run(steps_of(tree), values, Line(times, 0.0), _RULES, _of_line, _rounded))
    return np.asarray(found.radius + np.zeros(times.shape))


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


def cancelled(
    tree: Tree,
    values: Values,
    spans: Intervals,
    pieces: Intervals,
    errors: Reals,
    highest: Reals,
    variation: Reals,
) -> Reals | float:
    """For each row, the integral of the rounding that is more than ordinary.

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

    def capped(found: Reals, chosen: Any) -> Reals:
        bounded = np.minimum(found, most[chosen])
        return np.asarray(np.where(found < np.inf, bounded, 2 * top[chosen]))

    errors = capped(errors, slice(None))
    closer = np.flatnonzero(signed | ((variation == 0) & np.isin(row, row[beyond])))
    for part in np.array_split(closer, 1 + len(closer) // 1000):
        times = pieces.left[part] + width[part] * _NODES[:, None]
        found = rounding_error(tree, of_rows(values, row[part]), times)
        errors[part] = _WEIGHTS @ capped(found, part)
    return np.bincount(row, np.maximum(errors * width - ordinary, 0), len(highest)).astype(float)
