"""The extremes of |f|² for double Fourier series f(x, y) = Σ c[j, k]·exp(i(jx + ky))."""

import math
from functools import lru_cache

import numpy as np

from qspin_cli.maths.arrays import Complexes, Integers, Numbers, Reals
from qspin_cli.maths.matrices import squared_modulus

# The constants here are empirical. So many of a grid's local maxima climb, for so many steps.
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
