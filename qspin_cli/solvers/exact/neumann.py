"""Sums the ⋆-Neumann series on a block of panels.

On one panel, a column (a, b) of the propagator in the frame of the diagonal obeys

    a = a(0) + Θ⋆(−i·h·b),    b = b(0) + Θ⋆(−i·h̄·a).

Putting each into the other adds one ⋆-power: this is the paper's series in Horner's form. Θ⋆ is
the rule's integration matrix, so an order costs one pointwise product and one BLAS call.
"""

import math
from collections.abc import Sequence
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
    remainder: float  # a bound on the orders that were left out, summed over the panels


def sum_series(
    segment: Segment, rule: chebyshev.Rule, edges: Reals, members: int, limit: float
) -> PanelSums:
    """Adds orders until what is left out is below `limit` for the average panel."""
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
    actions = chebyshev.transform(rule.quadrature[None], np.abs(upper))[0, 0].max(axis=1)
    if hamiltonian.decay:
        damping = np.exp(-hamiltonian.decay * rule.nodes[:, None] * widths)[:, None, :, None]
        upper, lower = upper * damping, lower / damping

    orders, remainder = _orders_needed(actions, limit)
    # The second column's first order is in a, so it runs one step behind the first column.
    steps = orders + columns - 1
    # The integrand's extra last row holds the initial values, which the rule's extra column adds.
    # Each step needs only the one before, so all but the last share a buffer and stay in cache.
    slope = np.empty((size + 1, *shape[1:]), complex)
    integrand, flat = slope[:size], chebyshev.as_real_matrix(slope)
    latest, last = np.empty((2, *shape), complex)
    initial = np.eye(2)[::-1, :columns, None, None]
    tail = np.zeros(shape[2:]) + kernel.drift_tail
    integrand[:, :1], integrand[:, 1:] = lower, 0
    for step in range(steps):
        if step:
            np.multiply(upper if step % 2 else lower, latest, out=integrand)
        slope[size] = initial[step % 2]
        target = last if step == steps - 1 else latest
        np.matmul(rule.primitive, flat, out=chebyshev.as_real_matrix(target))
        if step >= steps - 2:
            weight = damping[-1, 0] if hamiltonian.decay and step % 2 == 0 else 1
            tail += rule.tail(integrand).max(axis=0) * weight
    a, b = (latest, last) if steps % 2 else (last, latest)
    return PanelSums(a, b, kernel.drift, tail, remainder)


def joined_sums(parts: Sequence[PanelSums]) -> PanelSums:
    """Those of blocks that follow each other, as one."""
    if len(parts) == 1:
        return parts[0]
    drifts = [part.drift for part in parts if part.drift is not None]
    return PanelSums(
        np.concatenate([part.a for part in parts], axis=2),
        np.concatenate([part.b for part in parts], axis=2),
        np.concatenate(drifts, axis=1) if drifts else None,
        np.concatenate([part.tail for part in parts]),
        sum(part.remainder for part in parts),
    )


def _orders_needed(actions: Reals, limit: float) -> tuple[int, float]:
    """The orders to sum, and a bound on the rest for all the panels together.

    Order k of the series is at most action^k/k!, where a panel's action is ∫|h|.
    """
    action = largest(actions)
    orders, term = 2, action**3 / 6
    while True:
        worst = term * math.exp(action / (orders + 1))
        if worst <= limit * min(len(actions), 16):
            remainder = worst * float(((actions / (action or 1)) ** (orders + 1)).sum())
            if remainder <= limit * len(actions):
                return orders, remainder
        orders += 1
        term *= action / (orders + 1)
