"""`average` by the check's own quadrature: Gauss's rules of rising order, one solution a node.

The solver takes equal steps. Here a Gaussian gets Hermite's nodes, a uniform spread Legendre's, and
a Lorentzian Legendre's in atan(offset/width), which settle only if the result does in the tails.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from qspin_cli.case.average import REACH, Spread
from qspin_cli.case.case import Case
from qspin_cli.case.variables import offset_values
from qspin_cli.check.integrator import Solution
from qspin_cli.check.states import channel_of
from qspin_cli.maths.arrays import Reals

_ORDERS = (3, 5, 8, 12, 18, 27, 40, 60, 90, 135, 200)

# The order rises until the mean changes by less than the first. Above the second it is of no use.
_SETTLED, _USELESS = 1e-9, 1e-4

# About how many solutions a key with a width takes (empirical).
_TYPICAL = 28

# The weight beyond the reach within which a Gaussian's offsets are valid.
_CUT_OFF = 2e-10

# The maps of a case at its keys' own values, and their work. None if that exceeds the given budget.
Solver = Callable[[Case, float], tuple[Solution, float] | None]


def _rule(spread: Spread, order: int) -> list[tuple[float, float]]:
    """Offsets, each with its weight."""
    x: Reals
    if spread.offsets is not None:
        x, weights = np.array(spread.offsets), np.array(spread.weights, float)
    elif spread.gaussian is not None:
        x, weights = np.polynomial.hermite_e.hermegauss(order)
        x = spread.gaussian * np.clip(x, -REACH["gaussian"], REACH["gaussian"])
    else:
        x, weights = np.polynomial.legendre.leggauss(order)
        x = (spread.uniform or 0.0) * x + (spread.lorentzian or 0.0) * np.tan(math.pi / 2 * x)
    offsets, places = np.unique(x, return_inverse=True)
    shares = np.bincount(places, weights / weights.sum())
    return [(float(x), float(share)) for x, share in zip(offsets, shares, strict=True) if share]


def _members(case: Case, order: int) -> Iterator[tuple[dict[str, float], float]]:
    spreads = dict(case.average or ())
    for node in product(*(_rule(spread, order) for spread in spreads.values())):
        offsets, weights = zip(*node, strict=True)
        yield dict(zip(spreads, offsets, strict=True)), math.prod(weights)


def typical_members(case: Case) -> int:
    """About how many solutions a mean takes."""
    spreads = (case.average or {}).values()
    return math.prod(len(spread.offsets or range(_TYPICAL)) for spread in spreads)


def mean_maps(case: Case, solve: Solver, budget: float) -> Solution | None:
    """The mean channel, with any flows. None if the rules do not settle within the budget."""
    spreads = (case.average or {}).values()
    best, earlier, each = None, None, 0.0
    for order in _ORDERS:
        if each * math.prod(len(_rule(spread, order)) for spread in spreads) > budget:
            break
        total, error = np.zeros(1), np.zeros(1)
        for offsets, weight in _members(case, order):
            if not (solved := solve(case.at(**offset_values(case, offsets)), budget)):
                return best
            maps, each = solved
            budget -= each
            total, error = total + weight * channel_of(maps.U), error + weight * maps.error
        if all(spread.offsets is not None for spread in spreads):
            return Solution(maps.t, total, error)
        if earlier is not None:
            scale = np.maximum(np.abs(total).max(axis=(1, 2, 3), keepdims=True), 1)  # of each row
            change = float((np.abs(total - earlier) / scale).max())
            if change < _USELESS:
                best = Solution(maps.t, total, error + change + _CUT_OFF)
            if change < _SETTLED:
                break
        earlier = total
    return best
