"""Integration and interpolation on the Chebyshev–Lobatto nodes of the panel [0, 1]."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from qspin_cli.maths.arrays import Numbers, Reals


@dataclass(frozen=True)
class ChebyshevRule:
    """The matrices that integrate and analyse a function, given its values at the nodes."""

    nodes: Reals  # (n,), ascending from 0 to 1
    analysis: Reals  # (n, n): to Chebyshev coefficients
    integration: Reals  # (n, n): to the integral from 0 to each node

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def quadrature(self) -> Reals:
        """The Clenshaw–Curtis weights, which sum to 1."""
        return np.asarray(self.integration[-1])

    @cached_property
    def primitive(self) -> Reals:
        """`integration` with a last column of ones, which adds a constant of integration."""
        return np.hstack([self.integration, np.ones((self.size, 1))])

    def tail(self, values: Numbers) -> Reals:
        """The size of the last Chebyshev coefficients, which says how well a function is resolved.

        The larger of the last two coefficients, since a symmetric function lacks one of them.
        """
        return np.asarray(np.abs(transform(self.analysis[-2:], values)).max(axis=0))

    def interpolation(self, x: Reals) -> Reals:
        """The barycentric map to the values at the points x, shape (n, points)."""
        signs = np.ones(self.size)
        signs[1::2] = -1
        signs[[0, -1]] *= 0.5
        distance = x - self.nodes[:, None]
        # The shift is lost in rounding except on a node, whose weight then swamps the others.
        distance += 2.0**-900
        weights = np.divide(signs[:, None], distance, out=distance)
        weights /= weights.sum(axis=0)
        return weights


@cache
def rule(size: int) -> ChebyshevRule:
    """The rule with `size` nodes.

    Any error in these matrices is repeated on every panel, so they are built in the widest
    floats that the platform has.
    """
    degree = size - 1
    index = np.arange(size + 1)
    pi = 4 * np.arctan(np.longdouble(1))
    # polynomials[j, k] = T_k(x_j), with x_j = −cos(πj/degree) and k up to degree + 1.
    turns = np.outer(degree - index[:size], index) % (2 * degree)
    polynomials = np.cos(pi * np.arange(2 * degree) / degree)[turns]
    analysis = 2 * polynomials[:, :size].T / degree
    analysis[:, [0, -1]] /= 2
    analysis[[0, -1]] /= 2
    # ∫T_k = T_(k+1)/2(k+1) − T_(k−1)/2(k−1) up to a constant, and twice the first term for k = 0.
    integrals = polynomials[:, 1:] / (2 * index[1:])
    integrals[:, 0] *= 2
    integrals[:, 2:] -= polynomials[:, 1:degree] / (2 * index[1:degree])
    integration = (integrals - integrals[0]) @ analysis / 2
    nodes = np.sin(pi * index[:size] / (2 * degree)) ** 2
    return ChebyshevRule(nodes.astype(float), analysis.astype(float), integration.astype(float))


def transform(matrix: Reals, values: Numbers) -> Numbers:
    """A real matrix applied to the first axis of a real or complex array, in one BLAS call."""
    flat = np.ascontiguousarray(values).reshape(len(values), -1).view(np.float64)
    return (matrix @ flat).view(values.dtype).reshape(len(matrix), *values.shape[1:])
