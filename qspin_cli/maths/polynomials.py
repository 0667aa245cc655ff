"""Many short polynomials on 0 ≤ x ≤ 1: their values, and integrals of their modulus and sign.

The coefficients have the shape (power, piece), with the highest power first, and may be complex.
"""

import numpy as np

from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Numbers, Reals

# Bisection works on so many pieces at a time, which bounds its memory (empirical).
_PIECES_AT_ONCE = 4096

# The tanh-sinh rule on [0, 1]. It crowds the ends, where the table may pass close to 0.
_STEP = 1 / 12
_ARGUMENTS = np.arange(-38, 39) * _STEP
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_ARGUMENTS)))
_WEIGHTS = _STEP * np.pi * np.cosh(_ARGUMENTS) * _NODES * _NODES[::-1]


def horner(coefficients: Numbers, x: Reals) -> Numbers:
    """The polynomials' values at x, by Horner's rule."""
    values: Numbers = coefficients[0]
    for coefficient in coefficients[1:]:
        values = values * x + coefficient
    return values


def mean_modulus(coefficients: Numbers) -> Reals:
    """The mean of |polynomial| over each piece."""
    size = float(np.abs(coefficients).max())
    if len(coefficients) == 1 or size < np.finfo(float).tiny:
        return np.asarray(np.abs(coefficients[-1]))
    if len(coefficients) == 2:
        return size * _mean_along_lines(*coefficients / size)
    blocks = np.array_split(
        coefficients / size, 1 + coefficients.shape[1] // _PIECES_AT_ONCE, axis=1
    )
    return size * np.concatenate([_mean_by_bisection(block) for block in blocks])


def _mean_along_lines(slope: Numbers, start: Numbers) -> Reals:
    """The mean of |start + slope·x|, in a form that does not cancel when the line is short.

    It is that of √(s² + h²), for a line that passes 0 at the distance h.
    """
    tiny = 1e-150  # keeps 0/0 away, and its square is still a double
    length = np.maximum(np.abs(slope), tiny)
    ends = np.maximum(np.abs(start) + np.abs(start + slope), tiny)
    middle = (start + slope / 2) * np.conj(slope / length + (np.abs(slope) < tiny))  # s + ih
    logarithm = np.arctanh(np.minimum(length / ends, 1 - 2 * ROUNDOFF))
    return np.asarray(ends / 4 + middle.real**2 / ends + middle.imag**2 * logarithm / length)


def _mean_by_bisection(coefficients: Numbers) -> Reals:
    """The mean modulus by Lobatto's rule, on intervals that are halved until it settles.

    That rule samples the ends, so no kink hides beside them.
    """
    inner = np.polynomial.Legendre.basis(6)
    nodes = np.concatenate(([-1.0], inner.deriv().roots(), [1.0]))
    weights, nodes = 1 / (42 * inner(nodes) ** 2), (nodes[:, None] + 1) / 2

    def rule(piece: Numbers, left: Reals, width: float) -> Reals:
        values = horner(coefficients[:, piece], left + width * nodes)
        return np.asarray(width * (weights @ np.abs(values)))

    count = coefficients.shape[1]
    piece, left, width, total = np.arange(count), np.zeros(count), 1.0, np.zeros(count)
    whole, tolerance = rule(piece, left, width), 1e-14 * np.abs(coefficients).sum(axis=0) + 1e-300
    while len(piece):
        width /= 2
        halves = np.array([rule(piece, left, width), rule(piece, left + width, width)])
        rough = np.abs(halves.sum(axis=0) - whole) > tolerance[piece]
        np.add.at(total, piece[~rough], halves.sum(axis=0)[~rough])
        piece, whole = np.tile(piece[rough], 2), halves[:, rough].ravel()
        left = np.concatenate((left[rough], left[rough] + width))
    return total


def sign_moments(coefficients: Numbers) -> Complexes:
    """∫ x^power·E/|E| dx over each piece E, shape (power, piece).

    A piece that is zero throughout gets the value for a growing real part.
    """
    degree, pieces = len(coefficients) - 1, coefficients.shape[1]
    if not degree:
        return _sign(coefficients)
    cuts = np.zeros((pieces, degree + 2))
    cuts[:, -1] = 1
    for piece, polynomial in enumerate(coefficients.T):
        roots = np.roots(polynomial).real
        cuts[piece, 1 : 1 + len(roots)] = np.clip(roots, 0, 1)
    cuts.sort(axis=1)
    widths = np.diff(cuts)[..., None]
    x = cuts[:, :-1, None] + widths * _NODES
    signs = _sign(np.polyval(coefficients[..., None, None], x)) * widths * _WEIGHTS
    return np.array([(signs * x**power).sum(axis=(1, 2)) for power in range(degree, -1, -1)])


def _sign(values: Numbers) -> Complexes:
    return np.asarray(np.sign(np.where(values == 0, 1, values).astype(complex)))
