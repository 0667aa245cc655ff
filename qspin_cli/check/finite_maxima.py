"""Checks a point of a scan over a finite time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qspin_cli.check.claims import MaximumSearch, PointVerdict, bloch_difference
from qspin_cli.check.integrator import Solution, beginning, unreported
from qspin_cli.check.repeats import integrate_repeats
from qspin_cli.check.states import coordinates, density, initial_mixture, probability
from qspin_cli.check.traces import Difference, verify_partly, worst
from qspin_cli.check.windows import WindowPlan
from qspin_cli.maths.arrays import Reals

# A long sequence is looked at at so many evenly spaced times (empirical).
_SAMPLED_TIMES = 257


class FiniteSearch(MaximumSearch):
    """Integrates the whole run.

    It must meet the largest ΔE at the reported time, exceed it nowhere, and end at final_P.
    """

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        case = self.point.case
        met, last = self._follow(legs)
        # Where ΔE is not a multiple of P, the two peak at different times, and P's is not known.
        apart = initial_mixture(case)[:, 1].any() or (case.decay and case.S0)
        shortfall = np.array([max(self._hidden, 0.01) if apart else 0.0, 0.0])
        return self._with_the_end(met, last, shortfall)

    def _with_the_end(self, met: Reals, last: Solution, shortfall: Reals | None) -> PointVerdict:
        """The verdict on the maxima and on the final state together."""
        claim, error, end = self.point.claim, float(last.error[-1]), last.U[:, :, -1, 0]
        assert claim.final_P is not None
        verdict = self._judge(met, float(last.t[-1]), error, shortfall)
        differences = [
            verdict.difference,
            Difference(abs(float(probability(end)) - claim.final_P), claim.error + 2 * error),
        ]
        if claim.final_bloch is not None:
            bloch = coordinates(density(end, initial_mixture(self.point.case)))[1:].real
            differences.append(bloch_difference(bloch, claim.final_bloch, claim.error + 2 * error))
        return replace(verdict, difference=worst(differences))


@dataclass(frozen=True)
class RepeatedSearch(FiniteSearch):
    """Follows a long sequence by powers of one repeat.

    It must end at final_P, and not exceed the maxima at a sample of times.
    """

    budget: float

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        case = self.point.case
        times = np.linspace(case.start, case.stop or 0.0, _SAMPLED_TIMES)
        met, last = self._follow(iter([integrate_repeats(case, times, self.budget)]))
        if last.t[-1] == times[-1]:
            return self._with_the_end(met, last, None)
        return replace(self._judge(met, float(last.t[-1]), last.error[-1], None), partly=True)


@dataclass(frozen=True)
class TooLongSearch(MaximumSearch):
    """Checks parts of a run that is beyond the budget.

    The beginning must not exceed the maxima, and the engine must be right on later stretches.
    """

    whole: WindowPlan
    budget: float

    @property
    def work(self) -> float:
        return super().work + self.budget / 2

    def _stretches(self) -> Difference:
        stored = beginning(self.whole)  # a scan keeps no later U
        found = verify_partly(self.whole, stored, self.point.engine, self.budget, unreported)
        return found.difference

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        met, last = self._follow(legs)
        verdict = self._judge(met, float(last.t[-1]), float(last.error[-1]), None)
        difference = worst([verdict.difference, self._stretches()])
        return replace(verdict, difference=difference, partly=True)
