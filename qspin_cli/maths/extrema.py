"""The continuous maximum of a polynomial that is given on the Chebyshev nodes of a panel."""

from functools import cache
from itertools import pairwise

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import Reals

# Between a node's two neighbours the function is refitted with this many powers of v in [−1, 1],
# and first tried at so many values of v. Both are empirical.
_POWERS = 12
_ORDERS = np.arange(_POWERS)[:, None]
_TRIALS = np.linspace(-1, 1, 17)
_TRIAL_POWERS = np.vander(_TRIALS, _POWERS, increasing=True)


def _ceilings(samples: Reals) -> Reals:
    """What each node's neighbourhood can reach, judged by the second difference.

    The nodes are evenly spaced in an angle, about whose two ends the samples are symmetric. For a
    sinusoid with three nodes to a period the rise is 0.3 of the second difference.
    """
    ceilings = np.empty_like(samples)
    np.add(samples[2:], samples[:-2], out=ceilings[1:-1])
    ceilings[0], ceilings[-1] = 2 * samples[1], 2 * samples[-2]
    ceilings *= -0.5
    ceilings += samples
    np.abs(ceilings, out=ceilings)
    ceilings += samples
    return ceilings


@cache
def _windows(size: int) -> tuple[Reals, Reals, Reals]:
    """For each node: the map from samples to powers of v, and its window's middle and radius."""
    rule = chebyshev.rule(size)
    padded = np.concatenate(([0.0], rule.nodes, [1.0]))
    middle, half = (padded[2:] + padded[:-2]) / 2, (padded[2:] - padded[:-2]) / 2
    v = 2 * chebyshev.rule(_POWERS).nodes - 1
    points = np.clip(middle[:, None] + half[:, None] * v, 0, 1)
    values = rule.interpolation(points.ravel()).T.reshape(size, _POWERS, size)
    return np.linalg.solve(np.vander(v, increasing=True), values).astype(float), middle, half


def _horner(powers: Reals, v: Reals) -> Reals:
    total = powers[-1] * v
    for row in powers[-2:0:-1]:
        total += row
        total *= v
    return np.asarray(total + powers[0])


def _polish(powers: Reals) -> tuple[Reals, Reals]:
    """The maximum on [−1, 1] of polynomials (candidate, power) with one hump, and its place."""
    trials = powers @ _TRIAL_POWERS.T
    index = trials.argmax(axis=1)
    start, best = _TRIALS[index], trials[np.arange(len(index)), index]
    # Newton's method on the slope, from within 1/16 of its zero. The curvature is kept.
    rows = np.ascontiguousarray(powers.T)
    slopes = rows[1:] * _ORDERS[1:]
    curvature, v = _horner(slopes[1:] * _ORDERS[1:-1], start), start
    for _ in range(3):
        slope = _horner(slopes, v)
        v = v - np.divide(
            slope, curvature, out=np.zeros_like(v), where=8 * np.abs(slope) < -curvature
        )
    v = np.clip(v, -1, 1)
    polished = _horner(rows, v)
    return np.maximum(polished, best), np.where(polished >= best, v, start)


def maxima(
    samples: Reals, tie: float = 0.0, to_beat: Reals | float = -np.inf
) -> tuple[Reals, Reals]:
    """The maximum of each column of samples (node, column), and its place in [0, 1].

    Of several humps within the relative `tie` of the highest, the place is that of the first. A
    column that cannot reach `to_beat` gets only its highest sample.
    """
    nodes = chebyshev.rule(len(samples)).nodes
    top = samples.argmax(axis=0)
    best, places = samples[top, np.arange(len(top))], nodes[top]
    bar = np.maximum(best, to_beat)
    promising = _ceilings(samples) > bar - tie * np.abs(bar)
    promising[1:] &= samples[1:] >= samples[:-1]
    promising[:-1] &= samples[:-1] > samples[1:]
    node, column = np.divmod(np.flatnonzero(promising), len(top))
    if not len(node):
        return best, places

    maps, middle, half = _windows(len(nodes))
    heights = samples[node, column]
    centered = samples.T[column] - heights[:, None]
    powers = np.empty((len(node), _POWERS))
    firsts = np.searchsorted(node, np.arange(len(nodes) + 1)).tolist()
    for index, (first, last) in enumerate(pairwise(firsts)):
        if first < last:
            np.dot(centered[first:last], maps[index].T, out=powers[first:last])
    rise, v = _polish(powers)
    heights += np.maximum(rise, 0)
    np.maximum.at(best, column, heights)
    winners = heights >= (best - tie * np.abs(best))[column]
    places[column[winners]] = 1.0
    np.minimum.at(places, column[winners], (middle[node] + half[node] * v)[winners])
    return best, np.maximum(places, 0)


def maxima_of_modulus(samples: Reals, tie: float, to_beat: Reals) -> tuple[Reals, Reals]:
    """`maxima` of |samples|. No polynomial follows its kinks, so each sign is searched apart."""
    if not (samples < 0).any():
        return maxima(samples, tie, to_beat)
    by_sign = np.array([maxima(x, tie, to_beat) for x in (samples, -samples)])
    heights, places = by_sign.swapaxes(0, 1)
    best = heights.max(axis=0)
    return best, places.min(axis=0, where=heights >= best * (1 - tie), initial=1.0)
