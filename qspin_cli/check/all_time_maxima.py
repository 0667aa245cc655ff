"""Checks a point of a scan over all time, by following the motion for long enough."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qspin_cli.check.claims import MaximumSearch, PointVerdict
from qspin_cli.check.integrator import Solution, unreported, walk
from qspin_cli.check.products import powers
from qspin_cli.check.states import initial_mixture
from qspin_cli.check.system import CommonPeriod
from qspin_cli.check.windows import WindowPlan
from qspin_cli.maths.arrays import Numbers, Reals

# Three phases have to line up on a torus, which two beats do only to within this fraction.
_TORUS_SHORTFALL = 0.6
# Two beats can also be nearly in step, and then line up only late. That happened in one of 1,000
# random scans. So a run that falls short is followed up to this many times as far, for a second.
_PATIENCE = 128
# Stepping through periods by matrix products stops where its error would reach this.
_STROBOSCOPIC_ERROR = 1e-4
# Periods × windows that are looked at, and the fewest and most periods (empirical).
_MOST_LOOKS, _FEWEST_PERIODS, _MOST_PERIODS = 2e6, 8, 1024
# The maximum must be met if no wider arc of the modes' relative phase goes unvisited (empirical).
_WIDEST_HOLE = 0.5


@dataclass(frozen=True)
class EndlessSearch(MaximumSearch):
    """Integrates a long run of a drive that has no period within the budget.

    It must not exceed the maxima over all time, and must come near them given time.
    """

    is_torus: bool  # whether the tones have no common period at all

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        met, last = self._follow(legs)
        start, stop = self.plan.times.tolist()
        beats = (stop - start) * (self.point.claim.beat_frequency or 0.0) / math.tau
        shortfall = _TORUS_SHORTFALL if self.is_torus and beats > 2 else None
        error = float(last.error[-1])
        verdict = self._judge(met, stop, error, shortfall)
        if verdict.difference.agrees or not self._judge(met, stop, error, None).difference.agrees:
            return verdict
        longer = WindowPlan(self.plan.system, np.array([start, start + _PATIENCE * (stop - start)]))
        for _, leg in walk([longer], unreported):
            met = np.maximum(met, self._follow([leg])[0])
            reached = max(stop, float(leg.t[-1]))
            verdict = self._judge(met, reached, max(error, float(leg.error[-1])), shortfall)
            if verdict.difference.agrees:
                break
        return verdict


@dataclass(frozen=True)
class PeriodicSearch(MaximumSearch):
    """Integrates one period, and reaches later ones by powers of its propagator."""

    period: CommonPeriod

    def verdict(self, legs: Iterator[Solution]) -> PointVerdict:
        case, rows = self.point.case, []
        for leg in legs:
            rows.append(_overlap_coordinates(leg.U[1, :, :, 0].conj()))
        monodromy, error = leg.U[:, :, -1, 0], float(leg.error[-1]) + self.period.error(case.start)
        count = int(np.clip(_MOST_LOOKS / self.plan.windows, _FEWEST_PERIODS, _MOST_PERIODS))
        first, second = np.linalg.eigvals(monodromy)
        beat = max(abs(float(np.angle(first * second.conj()))), 1e-30)  # in one period
        # The periods that are looked at span one beat, if the error allows that many.
        stride = max(
            1, int(min(1.1 * math.tau / beat + count, _STROBOSCOPIC_ERROR / error) / count)
        )
        periods = stride * np.arange(count, dtype=float)
        later = powers(monodromy, periods)
        mixture = initial_mixture(case)

        def highest(states: Reals) -> float:
            return max(float((row.T @ states).max()) for row in rows)

        P = excited = highest(_overlap_coordinates(later[:, 0]))
        if mixture[:, 1].any():
            excited = highest(
                _overlap_coordinates(np.tensordot(later, mixture, (1, 1))).sum(axis=-1)
            )
        hole = float(np.diff(np.sort(beat * periods % math.tau), append=math.tau).max())
        return self._judge(
            np.array([P, excited * abs(case.S1 - case.S0)]),
            case.start + stride * count * self.period.length,
            stride * count * error,
            hole**2 / 8 + self._hidden if hole < _WIDEST_HOLE else None,
        )


def _overlap_coordinates(states: Numbers) -> Reals:
    """Four real numbers for each state (2, ...), such that |⟨a|b⟩|² is their dot product."""
    coherence = math.sqrt(2) * states[0] * states[1].conj()
    return np.array([*np.abs(states) ** 2, coherence.real, coherence.imag])
