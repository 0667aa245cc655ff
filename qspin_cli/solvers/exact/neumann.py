"""Sums the ⋆-Neumann series on a block of panels.

On one panel, a column (a, b) of the propagator in the frame of the diagonal obeys

    a = a(0) + Θ⋆(−i·h·b),    b = b(0) + Θ⋆(−i·h̄·a).

Putting each into the other adds one ⋆-power: this is the paper's series in Horner's form. Θ⋆ is
the rule's integration matrix, so an order costs one pointwise product and one BLAS call.
"""

import math
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import Complexes, Reals, largest
from qspin_cli.model.hamiltonian import Segment
from qspin_cli.solvers.exact.kernel import sample_kernel


@dataclass(frozen=True)
class PanelSums:
    """The propagator from the start of each panel to its nodes.

    Without decay it is in SU(2), and only the first column is kept. Two factors are still to be
    applied: exp(−i·drift) to a, and exp(−decay·(time since the panel's start)) to b.
    """

    a: Complexes  # (node, column, panel, member)
    b: Complexes  # (node, column, panel, member)
    drift: Reals | None  # (node, panel, member)
    tail: Reals  # (panel, member): the integrands' last Chebyshev coefficients, times the width
    remainder: float  # a bound on the orders that were left out


def sum_series(
    segment: Segment, rule: chebyshev.Rule, edges: Reals, members: int, limit: float
) -> PanelSums:
    """Adds orders until what is left out is below `limit` on every panel."""
    hamiltonian, size, widths = segment.hamiltonian, rule.size, edges[1:] - edges[:-1]
    columns = 2 if hamiltonian.decay else 1
    shape = (size, columns, len(widths), members)
    if not segment.sampled:
        a, b = np.zeros(shape, complex), np.zeros(shape, complex)
        a[:, 0] = b[:, 1:] = 1
        return PanelSums(a, b, None, np.zeros(shape[2:]), 0.0)

    kernel = sample_kernel(segment, rule, edges, members)
    upper = kernel.values[:, None]
    lower = upper.conj()
    np.negative(lower.view(np.float64), out=lower.view(np.float64))
    action = largest(chebyshev.transform(rule.quadrature[None], np.abs(upper)))
    if hamiltonian.decay:
        damping = np.exp(-hamiltonian.decay * rule.nodes[:, None] * widths)[:, None, :, None]
        upper, lower = upper * damping, lower / damping

    # An integrand's extra last row holds the initial values, which the extra column adds.
    theta = rule.primitive
    slope_a, slope_b = np.empty((2, size + 1, *shape[1:]), complex)
    slope_a[size, 0], slope_a[size, 1:], slope_b[size, 0], slope_b[size, 1:] = 1, 0, 0, 1
    a, b = np.empty((2, *shape), complex)
    flat_a, flat_b = chebyshev.as_real_matrix(a), chebyshev.as_real_matrix(b)
    flat_slope_a, flat_slope_b = (
        chebyshev.as_real_matrix(slope_a),
        chebyshev.as_real_matrix(slope_b),
    )
    nodal_a, nodal_b = slope_a[:size], slope_b[:size]

    orders, remainder = _orders_needed(action, limit)
    # The second column's first order is in a, so it runs one step behind the first column.
    steps = orders + columns - 1
    nodal_b[:, :1], nodal_b[:, 1:] = lower, 0
    np.matmul(theta, flat_slope_b, out=flat_b)
    for step in range(1, steps):
        if step % 2:
            np.multiply(upper, b, out=nodal_a)
            np.matmul(theta, flat_slope_a, out=flat_a)
        else:
            np.multiply(lower, a, out=nodal_b)
            np.matmul(theta, flat_slope_b, out=flat_b)

    tail = rule.tail(nodal_a).max(axis=0) + kernel.drift_tail
    tail += rule.tail(nodal_b).max(axis=0) * (damping[-1, 0] if hamiltonian.decay else 1)
    return PanelSums(a, b, kernel.drift, tail, remainder)


def _orders_needed(action: float, limit: float) -> tuple[int, float]:
    """Order k of the series is at most action^k/k!, where the action is ∫|h|."""
    orders, term = 2, action**3 / 6
    while (remainder := term * math.exp(action / (orders + 1))) > limit:
        orders += 1
        term *= action / (orders + 1)
    return orders, remainder
