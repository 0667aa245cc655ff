"""The maxima of smooth functions between their samples.

`maxima` is for polynomials that are given on the Chebyshev nodes of a panel, and `highest` for
|f|² on a torus, with f(x, y) = Σ c[j, k]·exp(i(jx + ky)). Both take the humps among the samples
that could rise highest, and climb them by Newton's method.
"""

import math
from functools import cache, lru_cache
from itertools import pairwise

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import Complexes, Integers, Numbers, Reals, squared_modulus
from qspin_cli.maths.gauss import POWERS

# Between a node's two neighbours the function is refitted with powers of v in [−1, 1], and first
# tried at so many values of v (empirical).
_ORDERS = np.arange(POWERS)[:, None]
_TRIALS = np.linspace(-1, 1, 17)
_TRIAL_ROWS = np.vander(_TRIALS, POWERS, increasing=True)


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
    v = 2 * chebyshev.rule(POWERS).nodes - 1
    points = np.clip(middle[:, None] + half[:, None] * v, 0, 1)
    values = rule.interpolation(points.ravel()).T.reshape(size, POWERS, size)
    return np.linalg.solve(np.vander(v, increasing=True), values).astype(float), middle, half


def _horner(powers: Reals, v: Reals) -> Reals:
    """Σ powers[k]·v^k."""
    total = powers[-1] * v
    for row in powers[-2:0:-1]:
        total += row
        total *= v
    return np.asarray(total + powers[0])


def _polish(powers: Reals) -> tuple[Reals, Reals]:
    """The maximum on [−1, 1] of polynomials (candidate, power) with one hump, and its place."""
    trials = powers @ _TRIAL_ROWS.T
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
    powers = np.empty((len(node), POWERS))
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


# On the torus, so many of a grid's local maxima climb, for so many steps. These settings and the
# next three are empirical.
_MOST_CANDIDATES = 24
_MOST_STEPS = 40

# A candidate stops climbing when its next step promises less than this share of the largest |f|²,
# or of its error.
_SETTLED = 1e-10
_SHARE_OF_ERROR = 1e-3

# Outer harmonics that add up to less than this share of the largest are left out of the grid.
_FAINT = 1e-7


def highest(coefficients: Numbers, sign: float = 1.0, error: Reals | float = 0.0) -> Reals:
    """The maximum of sign·|f|² for each series of coefficients (series, j, k).

    The search stops well below the relative `error` that the series has already.
    """
    _, rows, columns = coefficients.shape
    grid, cell_x, cell_y = _grid(_without_faint_edges(coefficients), sign)
    size = np.maximum(grid.max(axis=(0, 1)), -grid.min(axis=(0, 1)))
    settled = size * np.maximum(_SETTLED, _SHARE_OF_ERROR * error)
    series, u, v = _candidates(grid)

    # Newton's method, in units of cells.
    orders = np.arange(3)[:, None]
    rates_x, rates_y = (
        1j * cell * (np.arange(count) - count // 2)
        for cell, count in ((cell_x, rows), (cell_y, columns))
    )
    along_x, along_y = rates_x**orders, (rates_y**orders).T.copy()
    best, chosen = np.full(len(size), -np.inf), coefficients[series]
    for _ in range(_MOST_STEPS):
        right = np.exp(v[:, None] * rates_y)[:, :, None] * along_y
        inner = (chosen @ right.view(chosen.dtype)).view(complex)
        inner *= np.exp(u[:, None] * rates_x)[..., None]
        d = np.tensordot(along_x, inner, (1, 1)).swapaxes(1, 2)  # derivatives of f
        real = sign * (d[0, 0].conj() * d).real
        np.maximum.at(best, series, real[0, 0])
        uu = real[2, 0] + sign * squared_modulus(d[1, 0])
        vv = real[0, 2] + sign * squared_modulus(d[0, 1])
        uv = real[1, 1] + sign * (d[1, 0].conj() * d[0, 1]).real
        # Step uphill along each principal direction, by at most a cell, and off any saddle.
        turn = np.arctan2(2 * uv, uu - vv) / 2 + [[0], [math.pi / 2]]
        cos, sin = np.cos(turn), np.sin(turn)
        slope = cos * real[1, 0] + sin * real[0, 1]
        curvature = cos * cos * uu + 2 * cos * sin * uv + sin * sin * vv
        step = slope / np.maximum(np.maximum(-curvature, np.abs(slope)), 1e-300)
        step = np.where(curvature > np.abs(slope), np.copysign(0.4, slope), step)
        promise = (slope * step + np.maximum(curvature, 0) * step**2).sum(axis=0)
        climbing = promise > settled[series]
        if not climbing.any():
            break
        u, v = u + (cos * step).sum(axis=0), v + (sin * step).sum(axis=0)
        series, chosen, u, v = series[climbing], chosen[climbing], u[climbing], v[climbing]
    return best


def _without_faint_edges(coefficients: Numbers) -> Numbers:
    """As (j, k, series). A shift of the harmonics does not change |f|."""
    ordered = np.ascontiguousarray(coefficients.transpose(1, 2, 0))
    sizes, kept = np.abs(ordered), []
    for profile in (sizes.sum(axis=1), sizes.sum(axis=0)):
        present = np.flatnonzero((profile >= _FAINT * profile.max(axis=0)).any(axis=1))
        kept.append(slice(present[0], present[-1] + 1))
    return ordered[kept[0], kept[1]]


@lru_cache(maxsize=64)
def _waves(count: int, half_turns: int) -> Complexes:
    """Takes `count` harmonics to a grid over some multiple of π, and one cell beyond each end."""
    cells = np.arange(-1, half_turns * (count + 2) + 2)
    return np.asarray(np.exp(1j * math.pi / (count + 2) * np.outer(cells, np.arange(count))))


def _grid(coefficients: Numbers, sign: float) -> tuple[Reals, float, float]:
    """sign·|f|² as (x, y, series), and the sides of a cell. y stops at π if c is real."""
    rows, columns, _ = coefficients.shape
    along_y = _waves(columns, 2 if np.iscomplexobj(coefficients) else 1) @ coefficients
    values = (_waves(rows, 2) @ along_y.reshape(rows, -1)).reshape(-1, *along_y.shape[1:])
    return sign * squared_modulus(values), math.pi / (rows + 2), math.pi / (columns + 2)


def _candidates(grid: Reals) -> tuple[Integers, Reals, Reals]:
    """The series, x and y of the grid's local maxima that might rise above its highest point."""
    middle = grid[1:-2, 1:-1]
    beside = (grid[:-3, 1:-1], grid[2:-1, 1:-1], grid[1:-2, :-2], grid[1:-2, 2:])
    around = np.maximum(np.maximum(beside[0], beside[1]), np.maximum(beside[2], beside[3]))
    best = middle.max(axis=(0, 1))
    x, y, series = at = np.nonzero((middle >= around) | (middle == best))
    ceiling = np.maximum(3 * middle[at] - sum(side[at] for side in beside) / 2, middle[at])
    order = np.flatnonzero(ceiling >= best[series])
    order = order[np.lexsort((-ceiling[order], series[order]))]
    rank = np.arange(len(order)) - np.searchsorted(series[order], series[order])
    order = order[rank < _MOST_CANDIDATES]
    return series[order], x[order].astype(float), y[order].astype(float)
