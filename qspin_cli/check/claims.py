"""What a scan claims about one point, and how a search for its maxima is judged."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qspin_cli.check.integrator import Solution
from qspin_cli.check.states import initial_mixture, populations, probability
from qspin_cli.check.traces import Difference, Engine, held_to
from qspin_cli.check.windows import WindowPlan
from qspin_cli.maths.arrays import Reals
from qspin_cli.spec.case import Case

# The work of a point besides its windows, in the units of `WindowPlan.work`.
_WORK_PER_POINT = 1000
# The engine takes peaks for equal within a tenth of this fraction.
_TIE = 1e-9


@dataclass(frozen=True)
class Claim:
    """What a scan reports for one point."""

    max_P: float
    max_delta_E: float
    error: float
    # over all time
    beat_frequency: float | None = None
    # over a finite time
    t_at_max: float | None = None
    final_P: float | None = None
    final_bloch: Sequence[float] | None = None
    # in the steady state
    steady_P: float | None = None
    steady_bloch: Sequence[float] | None = None


@dataclass(frozen=True)
class Point:
    """One point of a scan: its case, what the scan reports, and a way to run the engine again."""

    case: Case
    claim: Claim
    engine: Engine
    Z: Reals | None = None  # the noise's coefficients, (realization, mode)
    by_powers: bool = False  # whether its sequence has too many repeats to be integrated


@dataclass(frozen=True)
class PointVerdict:
    """What the check found at one point."""

    max_P: float  # the largest that the integrator met
    reached: float  # the time up to which it looked
    within_reach: bool  # whether it went far enough to be expected to meet the maximum
    difference: Difference  # in units of P: any excess, and if within reach any shortfall too
    partly: bool = False  # whether a finite time was too long to be covered


@dataclass(frozen=True)
class MaximumSearch(ABC):
    """A search for the largest P and ΔE at one point, on the edges of a plan's windows."""

    point: Point
    plan: WindowPlan

    @abstractmethod
    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        """Judges the claim, given the integrator's solution of the plan in consecutive legs."""

    @property
    def work(self) -> float:
        return self.plan.work + _WORK_PER_POINT

    @property
    def _hidden(self) -> float:
        """The fraction of a maximum that may hide between two edges."""
        return (2 * self.plan.angle) ** 2

    def _follow(self, legs: Iterable[Solution]) -> tuple[Reals, Solution]:
        """The largest P and ΔE, and the last leg."""
        case, met = self.point.case, np.zeros(2)
        mixture = initial_mixture(case)
        for leg in legs:
            U = leg.U[:, :, ~self.plan.system.steps.within_an_instant(leg.t)]
            p0, p1 = populations(U, mixture)
            # ΔE = |S0·p0 + S1·p1 − S0|, which without decay need lose no digits to a large S0.
            energy = case.S0 * (p0 - 1) + case.S1 * p1 if case.decay else (case.S1 - case.S0) * p1
            met = np.maximum(met, [probability(U).max(initial=0), np.abs(energy).max(initial=0)])
        return met, leg

    def _judge(
        self, met: Reals, reached: float, error: float, shortfall: float | Reals | None
    ) -> PointVerdict:
        """Holds the largest P and ΔE that were `met` against the claim.

        They must not exceed it. Unless `shortfall` is None, they must also come within that
        fraction of it. `error` is the integrator's.
        """
        case, claim = self.point.case, self.point.claim
        energy = abs(case.S1) + abs(case.S0) if case.decay else abs(case.S1 - case.S0)
        units = np.array([1.0, energy or 1.0])
        claimed = np.array([claim.max_P, claim.max_delta_E]) / units
        excess = met / units - claimed
        found, allowed = np.maximum(excess, 0), claim.error + 3 * error + _TIE * claimed
        if shortfall is not None:
            found, allowed = np.abs(excess), allowed + shortfall * claimed * (excess < 0)
        return PointVerdict(float(met[0]), reached, shortfall is not None, held_to(found, allowed))


def bloch_difference(ours: Reals, theirs: Sequence[float] | Reals, allowed: float) -> Difference:
    """The difference of two Bloch vectors in units of P, which is half of z."""
    return Difference(float(np.abs(ours - theirs).max()) / 2, allowed)
