"""Eigenvectors of many real symmetric matrices that link neighbours on a rectangle of sites.

The matrices of a batch are laid end to end as one banded matrix, so that LAPACK is called once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.arrays import ROUNDOFF, Flags, Reals

Solver = Callable[[Reals], Reals]

# With a shift from perturbation theory, two steps settle most matrices, and cost as much as a new
# factorisation.
_LANCZOS_STEPS = 2


@dataclass(frozen=True)
class Lattices:
    """A batch of matrices whose entries are of order 1 at most. Arrays are (matrix, row, column).

    The columns are even in number, and all links between them are alike. Only the odd ones are
    linked from row to row.
    """

    diagonal: Reals
    down: Reals  # to the next row; 0 in the last
    right: Reals  # to the next column; 0 in the last

    def __getitem__(self, chosen: Flags) -> "Lattices":
        return Lattices(self.diagonal[chosen], self.down[chosen], self.right[chosen])


def nearest_eigenvectors(matrices: Lattices, start: Reals) -> tuple[Reals, Reals, Reals]:
    """For each matrix, a unit vector near the eigenvector whose eigenvalue is nearest to 0.

    Also returns the eigenvalues and the norms of the residuals. `start` is (matrix, site). Lanczos
    steps with the inverse separate two eigenvalues that are equally near, where powers would stall.
    """
    solve, vector = _inverse(matrices), start
    for _ in range(_LANCZOS_STEPS):
        image = solve(vector)
        first = np.vecdot(vector, image)
        other = image - first[:, None] * vector
        other -= np.vecdot(vector, other)[:, None] * vector
        link = _normalise(other)
        other_image = solve(other)
        second = np.vecdot(other, other_image)
        sign = np.where(first + second < 0, -1, 1)
        angle = np.arctan2(2 * sign * link, sign * (first - second))[:, None] / 2
        cos, sin = np.cos(angle), np.sin(angle)
        source, vector = cos * vector + sin * other, cos * image + sin * other_image
        growth = _normalise(vector)
        overlap = np.vecdot(source, vector)
        residual = _normalise(source - overlap[:, None] * vector) / growth
        if residual.max() < ROUNDOFF / 4:
            break
    return vector, overlap / growth, residual


def _normalise(vectors: Reals) -> Reals:
    """Scales the rows to unit length in place, and returns the lengths they had."""
    lengths = np.sqrt(np.vecdot(vectors, vectors))
    vectors *= 1 / np.maximum(lengths, 1e-150)[:, None]
    return np.asarray(lengths)


def _inverse(matrices: Lattices) -> Solver:
    """A solver for the matrices, which eliminates the even columns first wherever that is safe.

    It is safe if it makes no entry larger than 1.
    """
    pivots = np.abs(matrices.diagonal.ravel()[::2]).reshape(len(matrices.diagonal), -1)
    safe = pivots.min(axis=1) > matrices.right[:, 0, 0] ** 2
    if safe.all():
        return _by_elimination(matrices)
    if not safe.any():
        return _by_factorisation(matrices)
    quick, careful = _by_elimination(matrices[safe]), _by_factorisation(matrices[~safe])

    def solve(values: Reals) -> Reals:
        solution = np.empty_like(values)
        solution[safe], solution[~safe] = quick(values[safe]), careful(values[~safe])
        return solution

    return solve


def _by_elimination(matrices: Lattices) -> Solver:
    """A solver that eliminates the even columns, which halves the size and the bandwidth."""
    diagonal, right = matrices.diagonal.ravel(), matrices.right.ravel()
    inverse, inward, outward = 1 / diagonal[::2], right[::2], right[1:-1:2]
    before, after = inward * inverse, outward * inverse[1:]
    reduced, link = diagonal[1::2] - inward * before, np.zeros(len(inverse))
    reduced[:-1] -= outward * after
    link[:-1] = -after * inward[1:]
    down = matrices.down[:, :, 1::2]
    solve_odd = _by_factorisation(
        Lattices(reduced.reshape(down.shape), down, link.reshape(down.shape))
    )

    def solve(values: Reals) -> Reals:
        even, odd = values.ravel()[::2], values.ravel()[1::2]
        odd = odd - before * even
        odd[:-1] -= after * even[1:]
        odd = solve_odd(odd)
        even = inverse * even - before * odd
        even[1:] -= after * odd[:-1]
        solution = np.empty(values.size)
        solution[::2], solution[1::2] = even, odd
        return solution.reshape(values.shape)

    return solve


def _by_factorisation(matrices: Lattices) -> Solver:
    """A solver that uses LAPACK's banded LU factorisation, with pivoting."""
    from scipy.linalg.lapack import dgbtrf, dgbtrs  # slow to import

    shape = count, rows, width = matrices.diagonal.shape
    if rows < width:  # the shorter index runs fastest, which keeps the band narrow
        swapped = (a.swapaxes(1, 2) for a in (matrices.diagonal, matrices.right, matrices.down))
        solve = _by_factorisation(Lattices(*swapped))
        return lambda values: (
            solve(values.reshape(shape).swapaxes(1, 2)).swapaxes(1, 2).reshape(values.shape)
        )
    down, right = matrices.down.ravel(), matrices.right.ravel()
    band = np.zeros((3 * width + 1, count * rows * width), order="F")  # with LAPACK's workspace
    band[width, width:], band[3 * width] = down[:-width], down
    band[2 * width - 1, 1:], band[2 * width + 1] = right[:-1], right
    band[2 * width] = matrices.diagonal.ravel()
    factors, order, singular = dgbtrf(band, width, width, overwrite_ab=True)
    if singular:
        factors[2 * width, factors[2 * width] == 0] = ROUNDOFF**2
    return lambda values: dgbtrs(factors, width, width, values.ravel(), order)[0].reshape(
        values.shape
    )
