"""Adaptive integrals of functions that may have kinks and jumps, for a whole batch at once.

Each interval takes Clenshaw and Curtis's rule, whose last Chebyshev coefficients show its error.
In each round every member cuts up its own worst intervals, so the arrays stay rectangular.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qspin_cli.maths.arrays import Reals

# The points of an interval, and the pieces into which it is cut. The given ones are cut at once.
_POINTS, _PIECES = 17, 4
# A kink takes about 7 rounds to come down to 1e-10, and a jump 16. No round may have more intervals
# than so many times the first.
_MOST_ROUNDS, _MOST_GROWTH = 20, 4
# Times times members in one call of the function, to bound its memory.
_VALUES_AT_ONCE = 2**18


class Samples(NamedTuple):
    """Some functions at some times. The arrays are (function, time, member)."""

    values: Reals
    switches: Reals  # smooth functions at whose zeros the others may have a kink or a jump


class Integral(NamedTuple):
    values: Reals  # (function, member)
    error: Reals  # (member,): the largest, relative to the span times the function's size


@cache
def _rule() -> tuple[Reals, Reals, Reals]:
    """The points in [0, 1], the weights, and the rows that give the last four coefficients."""
    x = chebyshev.chebpts2(_POINTS)
    coefficients = np.linalg.inv(chebyshev.chebvander(x, _POINTS - 1))
    weights = 1 / (1 - np.arange(0.0, _POINTS, 2) ** 2) @ coefficients[::2]
    return (x + 1) / 2, weights, np.asarray(coefficients[-4:], float)


def _hidden_zeros(switches: Reals, points: Reals) -> Reals:
    """The area, in a unit interval, that a switch may have beyond 0 between two of its points.

    A pair of kinks there would not show in the values. The shape is (·, interval, point, member).
    """
    before, here, after = switches[:, :, :-2], switches[:, :, 1:-1], switches[:, :, 2:]
    share = ((points[1:-1] - points[:-2]) / (points[2:] - points[:-2]))[:, None]
    bend = np.abs(here - before - share * (after - before))
    nearest = np.minimum(np.abs(here), np.minimum(np.abs(before), np.abs(after)))
    return np.asarray((bend * (nearest < bend)).sum(axis=2) / _POINTS)


def _sampled(function: Callable[[Reals], Samples], left: Reals, right: Reals) -> Samples:
    """On the points of ascending intervals, with the shape (function, interval, point, member)."""
    times = left[:, None] + (right - left)[:, None] * _rule()[0][:, None]
    flat = np.minimum(times, right[:, None]).reshape(-1, left.shape[1])
    return Samples(*(x.reshape(len(x), *times.shape) for x in function(flat)))


def _size(seen: Reals, typical: Reals) -> Reals:
    """The scale of each function, (function, 1, member), from its moduli on each interval."""
    usual = np.abs(np.where(np.isfinite(typical), typical, 0)).max(axis=1, keepdims=True)
    return np.asarray(np.maximum(seen.max(axis=1, keepdims=True), usual + 1e-300))


def integrated(
    function: Callable[[Reals], Samples], edges: Reals, goal: float, typical: Samples
) -> Integral:
    """The integrals between the first and the last of the `edges` (edge, member).

    `function` takes ascending times (time, member). Between two edges it should turn by no more
    than ten radians or so. Values that are not finite make the integral NaN. The `goal` is relative
    to a function's largest value, or to any larger one among the `typical` ones.
    """
    points, weights, tail = _rule()
    span, members = edges[-1] - edges[0], edges.shape[1]
    step, most = max(1, _VALUES_AT_ONCE // (_POINTS * members)), _MOST_GROWTH * _PIECES * len(edges)
    left, right = edges[:-1], edges[1:]
    total: Reals | float = 0.0
    settled, sizes = np.zeros(members), list[Reals]()
    for remaining in reversed(range(_MOST_ROUNDS)):
        cuts = left[:, None] + (right - left)[:, None] * np.linspace(0, 1, _PIECES + 1)[:, None]
        cuts = np.minimum(cuts, right[:, None])
        left, right = cuts[:, :-1].reshape(-1, members), cuts[:, 1:].reshape(-1, members)
        parts = []
        for first in range(0, len(left), step):
            values, switches = _sampled(function, left[first:][:step], right[first:][:step])
            parts.append(
                (
                    weights @ values,
                    np.abs(tail @ values).sum(axis=2),
                    _hidden_zeros(switches, points),
                    *(np.abs(x).max(axis=2) for x in (values, switches)),
                )
            )
        means, tails, hidden, *largest = (np.concatenate(x, 1) for x in zip(*parts, strict=True))
        sizes = sizes or [_size(seen, usual) for seen, usual in zip(largest, typical, strict=True)]
        relative = np.concatenate([tails / sizes[0], hidden / sizes[1]])
        errors = np.nan_to_num(relative).max(axis=0) * (right - left) / span

        # The worst intervals go into the next round, in their order, and the others are done.
        count = int((errors > goal / most).sum(axis=0).max())
        if count > most or not remaining or (settled + errors.sum(axis=0) <= goal).all():
            count = 0
        worst = np.sort(np.argsort(-errors, axis=0, kind="stable")[:count], axis=0)
        done = np.ones(errors.shape, bool)
        np.put_along_axis(done, worst, False, axis=0)
        total = total + (means * (right - left) * done).sum(axis=1)
        settled += (errors * done).sum(axis=0)
        if not count:
            break
        left, right = (np.take_along_axis(x, worst, axis=0) for x in (left, right))
    return Integral(np.asarray(total), settled)
