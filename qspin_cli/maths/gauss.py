"""Integration and interpolation on the Gauss–Legendre nodes of the panel [−1, 1]."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import Numbers, Reals

# Between a point's two neighbours, a function is refitted with this many powers (empirical).
POWERS = 12


class Rule(NamedTuple):
    """The matrices that integrate and interpolate a function, given its values at the nodes.

    The *points* are the nodes and the panel's two ends.
    """

    weights: Reals  # (node,)
    points: Reals  # (point,)
    barycentric: Reals  # (point,): the leading coefficients of the Lagrange polynomials
    integration: Reals  # (point, node): to the integral from 0 to each point
    tail: Reals  # (2, node): to the last two Legendre terms, by their share of that integral
    finer: Reals  # (2·node, point): to Chebyshev points, enough for the square of a function
    zoom: Reals  # (point, point, power): to powers of v in [−1, 1], between a point's neighbours

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def nodes(self) -> Reals:
        return self.points[1:-1]

    def interpolation(self, x: Reals) -> Reals:
        """The map from the points to the places x, shape (point, place)."""
        return chebyshev.lagrange(self.points, self.barycentric, x)


@cache
def rule(size: int) -> Rule:
    """The rule with an even number of nodes.

    Any error in these matrices is repeated on every panel, so they are built in the widest floats
    that the platform has.
    """
    nodes: Numbers = legendre.leggauss(size)[0].astype(np.longdouble)
    before, last = legendre.legvander(nodes, size).T[-2:]
    nodes = nodes - last * (1 - nodes**2) / (size * before)  # one step of Newton's method
    points = np.concatenate(([-1], nodes, [1]))
    values = legendre.legvander(np.append(points, 0), size)
    degrees = np.arange(size)
    weights = 1 / (values[1:-2, :size] ** 2 @ (degrees + 0.5))
    analysis = (degrees[:, None] + 0.5) * values[1:-2, :size].T * weights
    # ∫P_k = (P_(k+1) − P_(k−1))/(2k + 1), up to a constant.
    integrals = (values[:, 1:] - values[:, np.maximum(degrees - 1, 0)] * (degrees > 0)) / (
        2 * degrees + 1
    )
    barycentric = 1 / (points[:, None] - points + np.eye(size + 2)).prod(axis=1)

    padded = np.concatenate(([-1], points, [1]))
    v = 2 * chebyshev.rule(POWERS).nodes - 1
    windows = (padded[:-2, None] * (1 - v) + padded[2:, None] * (1 + v)) / 2
    on_windows = chebyshev.lagrange(points, barycentric, windows.ravel()).astype(float)
    zoom = np.linalg.solve(
        np.vander(v, increasing=True), on_windows.T.reshape(-1, POWERS, size + 2)
    )
    arrays = (
        weights,
        points,
        barycentric,
        (integrals[:-1] - integrals[-1]) @ analysis,
        analysis[-2:] * 2 / size**1.5,  # the integral of P_n stays below n^(−3/2)
        chebyshev.lagrange(points, barycentric, 2 * chebyshev.rule(2 * size).nodes - 1).T,
        zoom.swapaxes(1, 2),
    )
    # Where a long double is a double, as on Windows, only a view gives it the type of one.
    return Rule(*(np.ascontiguousarray(array, float).view(np.float64) for array in arrays))


@cache
def tanh_sinh(count: int, step: float) -> tuple[Reals, Reals]:
    """The 2·count + 1 nodes and weights of the tanh-sinh rule on [0, 1], which crowds the ends."""
    u = step * np.arange(-count, count + 1)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    return nodes, step * np.pi * np.cosh(u) * nodes * nodes[::-1]
