"""One period in panels, on each of which the state is as good as a polynomial.

Even samples would do for tones, but not where H jumps or kinks. No panel straddles such a time.
Every other node of a panel makes a coarser rule, whose difference from the fine one is the error.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebint, chebval, chebvander

from qspin_cli.check.system import CheckedSystem, CommonPeriod
from qspin_cli.check.windows import ANGLE, WindowPlan
from qspin_cli.maths.arrays import Reals

# A panel is two windows wide, and holds at most so many radians of a spectrum's frequency. The
# coarse rule then errs by 1e-10 or less.
_PANEL_ANGLE, _SPECTRUM_ANGLE = 2 * ANGLE, 1.5

# Newton's method needs few steps from the highest of so many looks at a panel.
_LOOKS, _NEWTON_STEPS = 65, 4


class Rule:
    """Chebyshev's nodes from −1 to 1. Its matrices act on the values there."""

    def __init__(self, degree: int, stride: int) -> None:
        self.degree, self.chosen = degree, slice(None, None, stride)  # of the fine rule's nodes
        self.nodes: Reals = -np.cos(np.linspace(0, math.pi, degree + 1))
        self.series = np.linalg.inv(chebvander(self.nodes, degree))
        # From the start of a panel of width 1 to each node.
        self.integrals = chebvander(self.nodes, degree + 1) @ chebint(self.series, lbnd=-1) / 2
        self.weights = self.integrals[-1]

    def at(self, x: Reals) -> Reals:
        """The weights, along a new last axis, that interpolate to x."""
        return np.asarray(chebvander(x, self.degree) @ self.series)


FINE, COARSE = Rule(16, 1), Rule(8, 2)


class Panels:
    """The panels of one period. `frequency` is the highest at which a spectrum is wanted."""

    def __init__(self, system: CheckedSystem, period: CommonPeriod, frequency: float = 0.0) -> None:
        assert system.dissipator is not None
        self.system, self.period = system, period
        plan = WindowPlan(system, np.array([0, period.length]))
        # The state also turns and relaxes where there is no coupling, which windows leave out.
        turning = system.splitting((plan.cuts[:-1] + plan.cuts[1:]) / 2).max()
        rate = max(period.rate, turning + np.abs(system.dissipator).max())
        density = max(rate / _PANEL_ANGLE, frequency / _SPECTRUM_ANGLE)
        self._even = int(density * period.length) + 1
        count = max(self._even, plan.windows / 2) + len(plan.cuts) - 2
        self.work = float(count * FINE.degree * plan.work / plan.windows)  # to reach every node

    @cached_property
    def edges(self) -> Reals:
        plan = WindowPlan(
            self.system, np.linspace(0, self.period.length, self._even + 1), _PANEL_ANGLE
        )
        return np.unique(np.append(0.0, next(plan.blocks(int(plan.windows))).right))

    @property
    def widths(self) -> Reals:
        return np.diff(self.edges)

    @cached_property
    def times(self) -> Reals:
        """The times of the nodes, shape (panel, node)."""
        times: Reals = self.edges[:-1, None] + np.outer(self.widths, (1 + FINE.nodes) / 2)
        times[:, -1] = self.edges[1:]
        return np.minimum(times, self.edges[1:, None])

    def mean(self, values: Reals) -> tuple[float, float]:
        """The mean over the period of the values at the `times`, and its error."""
        fine, coarse = (values[:, rule.chosen] @ rule.weights for rule in (FINE, COARSE))
        shares = self.widths / self.period.length
        return float(shares @ fine), float(shares @ np.abs(fine - coarse))


def polynomial_peak(values: Reals) -> tuple[float, float]:
    """The maximum of the polynomials through values of shape (panel, node), and its error."""
    fine, coarse = (_highest(rule.series @ values[:, rule.chosen].T) for rule in (FINE, COARSE))
    return fine, abs(fine - coarse)


def _highest(series: Reals) -> float:
    looks = np.linspace(-1, 1, _LOOKS)
    seen = chebvander(looks, len(series) - 1) @ series
    x, derivatives = looks[seen.argmax(axis=0)], (chebder(series), chebder(series, 2))
    for _ in range(_NEWTON_STEPS):
        slope, bend = (chebval(x, each, tensor=False) for each in derivatives)
        x = np.clip(x - slope / np.where(bend < 0, bend, -np.inf), -1, 1)
    return float(np.maximum(chebval(x, series, tensor=False).max(), seen.max()))
