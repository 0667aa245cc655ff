"""The continuous maximum of a polynomial that is given on the Chebyshev nodes of a panel."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import Complexes, Parameter, Reals
from qspin_cli.maths.matrices import squared_modulus

# Between a node's two neighbours the function is refitted with this many powers of v in [−1, 1].
_POWERS = 12
_TRIALS = np.linspace(-1, 1, 17)
_TRIAL_POWERS = np.vander(_TRIALS, _POWERS, increasing=True)


def _ceilings(samples: Reals) -> Reals:
    """What each node's neighbourhood can reach, judged by the second difference.

    The nodes are evenly spaced in an angle, about whose two ends the samples are symmetric. For a
    sinusoid with three nodes to a period the rise is 0.3 of the second difference.
    """
    ceilings = np.empty_like(samples)
    np.add(samples[2:], samples[:-2], out=ceilings[1:-1])
    ceilings[0], ceilings[-1] = 2 * samples[1], 2 * samples[-2]
    ceilings *= -0.5
    ceilings += samples
    np.abs(ceilings, out=ceilings)
    ceilings += samples
    return ceilings


@cache
def _windows(size: int) -> tuple[Reals, Reals, Reals]:
    """For each node: the map from samples to powers of v, and its window's middle and radius."""
    rule = chebyshev.rule(size)
    padded = np.concatenate(([0.0], rule.nodes, [1.0]))
    middle, half = (padded[2:] + padded[:-2]) / 2, (padded[2:] - padded[:-2]) / 2
    v = 2 * chebyshev.rule(_POWERS).nodes - 1
    points = np.clip(middle[:, None] + half[:, None] * v, 0, 1)
    values = rule.interpolation(points.ravel()).T.reshape(size, _POWERS, size)
    return np.linalg.solve(np.vander(v, increasing=True), values).astype(float), middle, half


def _polish(powers: Reals) -> tuple[Reals, Reals]:
    """The maximum on [−1, 1] of polynomials (power, candidate) with one hump, and its place."""
    trials = _TRIAL_POWERS @ powers
    start = v = _TRIALS[trials.argmax(axis=0)]
    orders = np.arange(_POWERS)[:, None]
    slopes = powers[1:] * orders[1:]
    curvatures = slopes[1:] * orders[1:-1]
    for _ in range(2):
        monomials = np.vander(v, _POWERS - 1, increasing=True).T
        slope, curvature = (
            (slopes * monomials).sum(axis=0),
            (curvatures * monomials[:-1]).sum(axis=0),
        )
        step = np.divide(
            slope, -curvature, out=np.zeros_like(v), where=8 * np.abs(slope) < -curvature
        )
        v = np.clip(v + step, -1, 1)
    polished, best = (
        (powers * np.vander(v, _POWERS, increasing=True).T).sum(axis=0),
        trials.max(axis=0),
    )
    return np.maximum(polished, best), np.where(polished >= best, v, start)


def maxima(samples: Reals, tie: float = 0.0) -> tuple[Reals, Reals]:
    """The maximum of each column of samples (node, column), and its place in [0, 1].

    Of several humps within the relative `tie` of the highest, the place is that of the first.
    """
    size, columns = samples.shape
    best = samples.max(axis=0)
    promising = _ceilings(samples) > best - tie * np.abs(best)
    promising[1:] &= samples[1:] >= samples[:-1]
    promising[:-1] &= samples[:-1] > samples[1:]
    node, column = np.nonzero(promising)

    maps, middle, half = _windows(size)
    centered = samples[:, column] - samples[node, column]
    powers = np.empty((_POWERS, len(node)))
    firsts = np.searchsorted(node, np.arange(size + 1))
    for index in np.flatnonzero(np.diff(firsts)):
        part = slice(firsts[index], firsts[index + 1])
        powers[:, part] = maps[index] @ centered[:, part]
    rise, v = _polish(powers)

    values, shifts = samples.copy(), np.zeros_like(samples)
    nodes = chebyshev.rule(size).nodes
    values[node, column] += np.maximum(rise, 0)
    shifts[node, column] = middle[node] + half[node] * v - nodes[node]
    best = values.max(axis=0)
    first = (values >= best - tie * np.abs(best)).argmax(axis=0)
    return best, np.clip(nodes[first] + shifts[first, np.arange(columns)], 0, 1)


@cache
def _doubling(size: int) -> Reals:
    return np.ascontiguousarray(
        chebyshev.rule(size).interpolation(chebyshev.rule(2 * size - 1).nodes).T
    )


def squared_on_doubled_nodes(amplitude: Complexes) -> Reals:
    """|amplitude|², whose degree is twice the amplitude's, on the 2n − 1 nodes that it needs."""
    return squared_modulus(chebyshev.transform(_doubling(len(amplitude)), amplitude))


def maxima_of_squares(
    terms: Sequence[tuple[Parameter, Complexes]], to_beat: Reals, tie: float = 0.0
) -> tuple[Reals, Reals]:
    """The maxima of Σ weight·|amplitude|² for amplitudes (node, panel, member), and their places.

    Both have shape (panel, member). A panel that cannot beat its member's other panels, or the
    value given for the member, is not looked at closely and gets −inf.
    """
    coarse = np.asarray(sum(weight * squared_modulus(amplitude) for weight, amplitude in terms))
    bar = np.maximum(to_beat, coarse.max(axis=(0, 1)))
    panel, member = np.nonzero(_ceilings(coarse).max(axis=0) >= bar - tie * np.abs(bar))
    values, places = np.full(coarse.shape[1:], -np.inf), np.zeros(coarse.shape[1:])
    if len(panel):
        fine = sum(
            np.broadcast_to(weight, bar.shape)[member]
            * squared_on_doubled_nodes(amplitude[:, panel, member])
            for weight, amplitude in terms
        )
        values[panel, member], places[panel, member] = maxima(np.asarray(fine), tie)
    return values, places
