"""The extremes of |f|² for real double Fourier series f(x, y) = Σ c[j, k]·exp(i(jx + ky))."""

import math

import numpy as np

from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.maths.matrices import squared_modulus

_MOST_CANDIDATES = 24
_MOST_STEPS = 40

# A candidate stops climbing when its next step promises less than this share of the largest |f|².
_SETTLED = 1e-10


def _waves(angles: Reals, count: int) -> Complexes:
    return np.exp(1j * angles[..., None] * (np.arange(count) - count // 2))


def highest(coefficients: Reals, sign: float = 1.0) -> Reals:
    """The maximum of sign·|f|² for each series of coefficients (series, j, k)."""
    count, rows, columns = coefficients.shape
    # |f|² is even in (x, y), so x need only cover [0, π], and one point beyond on either side.
    cell_x, cell_y = math.pi / (rows + 2), math.pi / (columns + 2)
    x, y = cell_x * np.arange(-1, rows + 4), cell_y * np.arange(-1, 2 * columns + 5)
    padded = sign * squared_modulus(_waves(x, rows) @ coefficients @ _waves(y, columns).T)
    grid = padded[:, 1:-1, 1:-1]
    best = grid.max(axis=(1, 2))
    beside = (padded[:, :-2, 1:-1], padded[:, 2:, 1:-1], padded[:, 1:-1, :-2], padded[:, 1:-1, 2:])
    ceilings = grid + (4 * grid - sum(beside)) / 2
    ceilings[np.maximum.reduce(beside) > grid] = -np.inf
    ceilings = ceilings.reshape(count, -1)
    ranked = np.argpartition(-ceilings, _MOST_CANDIDATES, axis=1)[:, :_MOST_CANDIDATES]
    series, rank = np.nonzero(np.take_along_axis(ceilings, ranked, 1) > best[:, None])
    row, column = np.divmod(ranked[series, rank], grid.shape[2])

    # Newton's method, in units of cells. It starts off the grid, where a saddle cannot hold it.
    u, v = row + 0.25, column + 0.125
    orders = np.arange(3)[:, None]
    along_x = (1j * cell_x * (np.arange(rows) - rows // 2)) ** orders
    along_y = (1j * cell_y * (np.arange(columns) - columns // 2)) ** orders
    chosen, size = coefficients[series].astype(complex), np.abs(grid).max(axis=(1, 2))
    for _ in range(_MOST_STEPS):
        left = _waves(u * cell_x, rows)[:, None] * along_x
        right = _waves(v * cell_y, columns)[:, None] * along_y
        d = (left @ chosen @ right.swapaxes(1, 2)).transpose(1, 2, 0)  # derivatives of f
        np.maximum.at(best, series, sign * squared_modulus(d[0, 0]))
        real = sign * (d[0, 0].conj() * d).real
        uu = real[2, 0] + sign * squared_modulus(d[1, 0])
        vv = real[0, 2] + sign * squared_modulus(d[0, 1])
        uv = real[1, 1] + sign * (d[1, 0].conj() * d[0, 1]).real
        # Step uphill along each principal direction, by at most a cell.
        turn, promise = np.arctan2(2 * uv, uu - vv) / 2, np.zeros(len(series))
        for cos, sin in ((np.cos(turn), np.sin(turn)), (-np.sin(turn), np.cos(turn))):
            slope = cos * real[1, 0] + sin * real[0, 1]
            curvature = cos * cos * uu + 2 * cos * sin * uv + sin * sin * vv
            step = slope / np.maximum(np.maximum(-curvature, np.abs(slope)), 1e-300)
            u, v, promise = u + cos * step, v + sin * step, promise + slope * step
        climbing = promise > _SETTLED * size[series]
        if not climbing.any():
            break
        series, chosen, u, v = series[climbing], chosen[climbing], u[climbing], v[climbing]
    return np.asarray(best)
