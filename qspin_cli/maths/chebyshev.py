"""Interpolation on the Chebyshev–Lobatto nodes of the panel [0, 1]."""

from functools import cache
from typing import NamedTuple

import numpy as np

from qspin_cli.maths.arrays import Numbers, Reals


class ChebyshevRule(NamedTuple):
    """The matrices that analyse and interpolate a function, given its values at the nodes."""

    nodes: Reals  # (node,), ascending from 0 to 1
    analysis: Reals  # (degree, node): to Chebyshev coefficients
    barycentric: Reals  # (node,): the leading coefficients of the Lagrange polynomials

    def interpolation(self, x: Reals) -> Reals:
        """The map from the nodes to the places x, shape (node, place)."""
        return lagrange(self.nodes, self.barycentric, x)


def lagrange(points: Numbers, barycentric: Numbers, x: Numbers) -> Numbers:
    """The Lagrange polynomials of any points at the places x, shape (point, place)."""
    distance = x - points[:, None]
    # The shift is lost in rounding except on a point, whose weight then swamps the others.
    distance += 2.0**-900
    weights: Numbers = np.divide(barycentric[:, None], distance, out=distance)
    weights /= weights.sum(axis=0)
    return weights


@cache
def rule(size: int) -> ChebyshevRule:
    """The rule with `size` nodes.

    Any error in it is repeated on every panel, so it is built in the widest floats that the
    platform has.
    """
    degree, index = size - 1, np.arange(size)
    pi = 4 * np.arctan(np.longdouble(1))
    weights = np.where(index % degree, 1.0, 0.5)
    # polynomials[k, j] = T_k(x_j), with x_j = −cos(πj/degree).
    polynomials = np.cos(pi * (np.outer(index, degree - index) % (2 * degree)) / degree)
    analysis = 2 * weights[:, None] * polynomials * weights / degree
    nodes = np.sin(pi * index / (2 * degree)) ** 2
    return ChebyshevRule(nodes.astype(float), analysis.astype(float), weights * (-1) ** index)


def transform(matrix: Reals, values: Numbers) -> Numbers:
    """A real matrix applied to the first axis of a real or complex array, in one BLAS call."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1).view(np.float64)
    return (matrix @ flat).view(values.dtype).reshape(len(matrix), *values.shape[1:])
