"""Long Fourier series at arbitrary points, in a time that does not grow with their length."""

import math

import numpy as np

from qspin_cli.maths.arrays import Complexes, Reals

# An FFT gives the series on a grid this much finer than its highest harmonic needs, and Lagrange
# interpolation through this many grid points is then exact to (π/2·OVERSAMPLING)^STENCIL ≈ 1e-15.
_OVERSAMPLING = 6
_STENCIL = 24
_OFFSETS = np.arange(_STENCIL) - (_STENCIL // 2 - 1)
_BARYCENTRIC = np.array([(-1.0) ** j * math.comb(_STENCIL - 1, j) for j in range(_STENCIL)])


class QuarterPeriod:
    """A Fourier series that can be evaluated anywhere in the first quarter of its period.

    f(x) = Re Σ_n c_n·exp(iπnx/2), for 0 ≤ x ≤ 1 and for many sets of coefficients at once.
    """

    def __init__(self, coefficients: Complexes) -> None:
        """The coefficients have shape (member, n), with n counting from 0."""
        from scipy import fft  # slow to import

        self._cells = int(fft.next_fast_len(_OVERSAMPLING * coefficients.shape[1] // 2 + _STENCIL))
        rows = np.arange(_OFFSETS[0], self._cells + _OFFSETS[-1] + 1)
        self._grid = np.empty((len(rows), len(coefficients)))
        for member, series in enumerate(coefficients):
            period = fft.irfft(series / 2, 4 * self._cells, norm="forward")
            self._grid[:, member] = period[rows] + series[0].real / 2

    def __call__(self, x: Reals, members: slice = slice(None)) -> Reals:
        """The values at the points x, shape (point, member)."""
        from scipy.sparse import csr_array

        position = x * self._cells
        cell = np.clip(position.astype(np.int64), 0, self._cells)
        # The shift is lost in rounding except on a grid point, whose weight then swamps the others.
        weights = _BARYCENTRIC / ((position - cell)[:, None] - _OFFSETS + 2.0**-900)
        weights /= weights.sum(axis=1, keepdims=True)
        columns = cell[:, None] + np.arange(_STENCIL)
        starts = np.arange(len(x) + 1) * _STENCIL
        matrix = csr_array((weights.ravel(), columns.ravel(), starts), (len(x), len(self._grid)))
        return np.asarray(matrix @ self._grid[:, members])
