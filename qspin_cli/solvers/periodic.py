"""The exact solver for a periodic H: any time at the cost of two periods.

With T the period and M = U(T, 0), U(kT + r, 0) = U(r, 0)·M^k. The error of M enters k times.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths import matrices
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.periodicity import Period, find_period
from qspin_cli.solvers.exact.accuracy import WORST
from qspin_cli.solvers.exact.stretch import Stretch
from qspin_cli.solvers.exact.sweep import count_nodes, propagate
from qspin_cli.solvers.propagator import Propagator

# Below this many nodes, walking through all of the time takes too little to be worth avoiding.
_WORTH_AVOIDING = 150_000

# The panels of one period are kept in memory, so there is a limit to them.
_MOST_NODES = 2_000_000


@dataclass(frozen=True)
class Repeating:
    """One period of a Hamiltonian, and the lead-in from the start to the first whole period."""

    hamiltonian: Hamiltonian
    period: Period
    start: float

    @classmethod
    def if_faster(
        cls, hamiltonian: Hamiltonian, start: float, stop: float, tolerance: float
    ) -> "Repeating | None":
        if stop == start or (period := find_period(hamiltonian)) is None:
            return None
        nodes = count_nodes(hamiltonian, start, stop, tolerance)
        if nodes < _WORTH_AVOIDING:
            return None
        if period.length == math.inf:
            (segment,) = hamiltonian.segments(start, stop)
            period = Period(math.tau / segment.rate)
        periods = (stop - start) / period.length
        return cls(hamiltonian, period, start) if periods > max(8, nodes / _MOST_NODES) else None

    def split(self, times: Reals) -> tuple[Reals, Reals]:
        """Each time as whole periods since the lead-in (which is period −1), and the rest."""
        whole, rest = np.divmod(times, self.period.length)
        return whole - (self.start // self.period.length + 1), rest

    def propagate(
        self,
        times: Reals,
        lead_in_watchers: Sequence[Callable[[Stretch], None]] = (),
        period_watchers: Sequence[Callable[[Stretch], None]] = (),
    ) -> tuple[Propagator, Complexes, Complexes]:
        """U at the times, and with it U over the lead-in and over one period, each (2, 2, 1, 1)."""
        length = self.period.length
        counts, rests = self.split(times)
        early = counts < 0
        # Both are worked to the last bit, because every error of the period is multiplied.
        lead_in = propagate(
            self.hamiltonian,
            self.start % length,
            np.append(rests[early], length),
            ROUNDOFF,
            watchers=lead_in_watchers,
        )
        cycle = propagate(
            self.hamiltonian,
            0.0,
            np.append(rests[~early], length),
            ROUNDOFF,
            watchers=period_watchers,
        )
        entry, monodromy = lead_in.U[:, :, -1:], cycle.U[:, :, -1:]
        U = np.empty((2, 2, len(times), 1), complex)
        U[:, :, early] = lead_in.U[:, :, :-1]
        U[:, :, ~early] = matrices.multiply(
            cycle.U[:, :, :-1], self.advance(entry, monodromy, counts[~early])
        )
        error = (
            lead_in.error
            + (counts.max() + 1) * cycle.error
            + self._timing_error(float(times.max()))
        )
        return Propagator(U, np.fmin(error, WORST)), entry, monodromy

    def advance(self, entry: Complexes, monodromy: Complexes, counts: Reals) -> Complexes:
        """monodromy^count·entry for each of the counts, by repeated squaring."""
        U = np.repeat(entry, len(counts), axis=2)
        while counts.any():
            counts, odd = np.divmod(counts, 2)
            U = np.where(odd[:, None] == 1, matrices.multiply(monodromy, U), U)
            monodromy = matrices.multiply(monodromy, monodromy)
            # Rounding must not let the norm run away. A Newton–Schulz step restores unitarity.
            if self.hamiltonian.decay:
                monodromy /= max(1.0, float(np.linalg.norm(monodromy[:, :, 0, 0], 2)))
            else:
                gram = matrices.multiply(monodromy.conj().swapaxes(0, 1), monodromy)
                monodromy = 1.5 * monodromy - 0.5 * matrices.multiply(monodromy, gram)
        return U

    def _timing_error(self, stop: float) -> float:
        """From the rounding of the period, and from tones that slip out of their exact ratio."""
        (segment,) = self.hamiltonian.segments(self.start, stop)
        rounding = 2 * ROUNDOFF * segment.rate * (segment.length + abs(self.start))
        if self.start < 0:  # its remainder modulo the period is then rounded
            rounding += ROUNDOFF * abs(float(self.hamiltonian.S0)) * self.period.length
        # A tone that is out of phase by slip·t changes H by as much times its amplitude.
        amplitudes = sum(bounds.peak for bounds in segment.bounds)
        return rounding + self.period.slip * segment.horizon * amplitudes * segment.length
