"""The engine for a periodic H: any time at the cost of two periods.

With T the period and M = U(T, 0), U(kT + r, 0) = U(r, 0)·M^k. The error of M enters k times.
"""

import math
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import composed
from qspin_cli.engine.plan import Plan
from qspin_cli.engine.propagate import Propagator, propagate_system
from qspin_cli.engine.sweep import WORST
from qspin_cli.engine.system import UNITARY, System
from qspin_cli.evolution.powers import periods_remembered, powered
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals, highest
from qspin_cli.model.periodicity import Period, find_period

# Below this many nodes, walking through all of the time takes too little to be worth avoiding.
_WORTH_AVOIDING = 500_000

# Tones that are in a ratio only to rounding cost digits. Below this many nodes, which take half a
# second, the walk is preferred to that.
_WORTH_DIGITS = 50_000_000

# The search for the peak goes through the period some hundred times. Under loss it takes each
# period once at most, and stops when the transients have died.
_FEWEST_PERIODS, _FEWEST_UNDER_LOSS = 256, 8


class PeriodicRun(NamedTuple):
    """A run as a lead-in from the start to the first whole period, whole periods, and a rest."""

    system: System
    period: Period
    start: float
    rate: float  # of the fastest motion that does not die away

    @classmethod
    def if_faster(cls, system: System, walk: Plan) -> "PeriodicRun | None":
        """The run by periods, or None if H has none or it is as well to walk through the time.

        `walk` is the plan for going through all of the time.
        """
        cheap = system.cost * walk.nodes < _WORTH_AVOIDING
        if cheap or (period := find_period(system.generator)) is None:
            return None
        start, stop = walk.knots[[0, -1], 0].tolist()
        if period.length == math.inf:
            period = Period(math.tau / highest(walk.rate))
        fewest = _FEWEST_PERIODS if system.mode == UNITARY else _FEWEST_UNDER_LOSS
        if stop - start <= fewest * period.length:
            return None
        run = cls(system, period, start, highest(walk.rate - system.fastest_rate))
        slips = period.slip and run._slip_error(stop, stop - start) > 100 * walk.tolerance
        return None if slips and system.cost * walk.nodes < _WORTH_DIGITS else run

    def split(self, times: Reals) -> tuple[Reals, Reals]:
        """Each time as whole periods since the lead-in (which is period −1), and the rest."""
        whole, rest = np.divmod(times, self.period.length)
        return whole - (self.start // self.period.length + 1), rest

    def propagate(self, times: Reals) -> tuple[Propagator, Complexes, Complexes]:
        """The maps at the times, and those over the lead-in and a period, (2, column, 1, 1)."""
        length, (counts, rests) = self.period.length, self.split(times)
        early = counts < 0
        # Both are worked to the last bit, because every error of the period is multiplied.
        lead_in, _ = propagate_system(
            self.system, self.start % length, np.append(rests[early], length), ROUNDOFF
        )
        cycle, each = propagate_system(self.system, 0.0, np.append(rests[~early], length), ROUNDOFF)
        entry, monodromy = lead_in.U[:, :, -1:], cycle.U[:, :, -1:]
        U = np.empty((*entry.shape[:2], len(times), 1), complex)
        U[:, :, early] = lead_in.U[:, :, :-1]
        U[:, :, ~early] = composed(
            cycle.U[:, :, :-1], powered(self.system, monodromy, entry, counts[~early])
        )
        remembered = periods_remembered(self.system, monodromy, counts.max())
        error = lead_in.error + cycle.error + remembered * each
        stop = float(times.max())
        error += self._timing_error(stop)
        error += self._slip_error(stop, min(stop - self.start, (remembered + 2) * length))
        return Propagator(U, np.fmin(error, WORST)), entry, monodromy

    def _timing_error(self, stop: float) -> float:
        """The error of U from the rounding of the period."""
        generator, span = self.system.generator, stop - self.start
        rounding = 2 * ROUNDOFF * self.rate * (span + abs(self.start))
        if self.start < 0:  # its remainder modulo the period is then rounded
            rounding += ROUNDOFF * abs(float(generator.S0)) * self.period.length
        return rounding

    def _slip_error(self, stop: float, duration: float) -> float:
        """The error of U because the tones are in a ratio only to rounding.

        A tone that is out of phase by slip·t changes H by as much times its amplitude.
        """
        terms = self.system.generator.terms
        amplitudes = sum(highest(term.bounds(self.start, stop).peak) for term in terms)
        return self.period.slip * max(abs(self.start), abs(stop)) * amplitudes * duration
