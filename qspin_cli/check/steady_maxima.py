"""Checks a point of a scan of the steady state."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qspin_cli.check.claims import MaximumSearch, PointVerdict, bloch_difference
from qspin_cli.check.finite_maxima import TooLongSearch
from qspin_cli.check.fixed_point import fixed_point, periodic_mean, periodic_peak
from qspin_cli.check.integrator import Solution, pick
from qspin_cli.check.panels import Panels, polynomial_peak
from qspin_cli.check.system import CommonPeriod
from qspin_cli.check.traces import Difference, worst
from qspin_cli.maths.arrays import Reals

# The mean of a steady state comes from between so many evenly spaced phases.
FEWEST_PHASES, MOST_PHASES = 64, 2**16


@dataclass(frozen=True)
class SteadySearch(MaximumSearch):
    """Integrates one period from the claimed steady state.

    The state must come back after a period, and have the mean and the maximum on its way.

    Slow relaxation brings back any state nearly, so it is also held against the fixed point.
    """

    period: CommonPeriod
    panels: Panels | None = None  # whose nodes are the plan's times, which are otherwise even

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        case, claim = self.point.case, self.point.claim
        assert claim.steady_P is not None and claim.steady_bloch is not None
        state, highest, samples = np.append(1, claim.steady_bloch), np.zeros(()), []

        def excited(solution: Solution) -> Reals:
            return np.asarray(state @ (solution.U[0, ..., 0] - solution.U[3, ..., 0]).real / 2)

        for leg in legs:
            highest = np.maximum(highest, excited(leg).max())
            samples.append(excited(pick(leg, self.plan.times)))
        channel, own = leg.U[:, :, -1, 0].real, float(leg.error[-1]) + self.period.error(0.0)
        error = own + math.sqrt(3) * claim.error  # of P on the way, from the claimed state
        P, top, unsure, hidden = np.concatenate(samples), float(highest), 0.0, self._hidden
        if self.panels:
            P = P[self.plan.times.searchsorted(self.panels.times)]
            (mean, coarse), (top, unsure), hidden = self.panels.mean(P), polynomial_peak(P), 0.0
        else:
            mean, coarse = map(float, periodic_mean(P[:-1]))
            if len(P) <= MOST_PHASES:  # they then follow every motion
                (top, unsure), hidden = periodic_peak(P[:-1]), 0.0
        met = top * np.array([1, abs(case.S1 - case.S0)])
        verdict = self._judge(met, self.period.length, error + unsure, hidden)
        differences = [
            verdict.difference,
            bloch_difference((channel @ state)[1:], claim.steady_bloch, claim.error + error),
            Difference(abs(mean - claim.steady_P), claim.error + error + coarse),
        ]
        if fixed := fixed_point(channel, own):
            differences.append(
                bloch_difference(fixed[0][1:], claim.steady_bloch, claim.error + fixed[1])
            )
        return replace(verdict, difference=worst(differences))


class SteadyTooLongSearch(TooLongSearch):
    """Checks the engine on stretches of a period that is beyond the budget."""

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        return PointVerdict(math.nan, 0.0, False, self._stretches(), partly=True)
