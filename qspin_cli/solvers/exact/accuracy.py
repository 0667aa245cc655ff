"""The exact solver's error estimate.

U is unitary or contracts, so the errors of the panels add up at worst. Under a constant or
periodic H they really do, so they are summed and not left to cancel.
"""

import math

import numpy as np

from qspin_cli.maths.angles import PRODUCT_ERROR
from qspin_cli.maths.arrays import ROUNDOFF, Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.exact.layout import Layout, end_weight
from qspin_cli.solvers.exact.neumann import PanelSums

# Rounding errors, in units of ROUNDOFF: for joining a panel, for each unit of ∫|H12|, and for
# reading U off at the end.
_PER_PANEL = 2.0
_PER_ACTION = 6.0
_READOUT = 32.0

# No entry of a propagator exceeds 1, so a larger error says nothing more.
WORST = 2.0


class ErrorAccount:
    """Adds up the errors as the sweep goes, for each member of the batch."""

    def __init__(self, hamiltonian: Hamiltonian, start: float) -> None:
        self._hamiltonian = hamiltonian
        self._start = start
        self._handed_on = np.zeros(hamiltonian.members)
        self._within_panel = np.zeros(hamiltonian.members)
        self._squared_actions = self._rate = self._angle = 0.0

    def add(self, layout: Layout, edges: Reals, sums: PanelSums) -> Reals:
        """Books a block of panels, and returns the estimate up to its end."""
        segment, size, panels = layout.segment, layout.rule.size, len(edges) - 1
        action = segment.sampled_peak * float(edges[-1] - edges[0])
        self._handed_on += end_weight(size) * sums.tail.sum(axis=0) + 2 * sums.remainder
        self._handed_on += ROUNDOFF * (_PER_PANEL * panels + _PER_ACTION * action)
        np.maximum(self._within_panel, sums.tail.max(axis=0) * (2 / size), out=self._within_panel)
        self._squared_actions += action**2 / panels
        self._rate = max(self._rate, segment.rate)
        self._angle = max([self._angle, *(bounds.rounded_angle for bounds in segment.bounds)])
        total = self._handed_on + self._within_panel + self._phase_error(float(edges[-1]))
        return np.asarray(np.fmin(total, WORST))

    def _phase_error(self, now: float) -> Reals:
        hamiltonian, horizon = self._hamiltonian, max(abs(self._start), abs(now))
        # Angles are rounded afresh at every node, so their errors add up as a random walk.
        walk = math.sqrt(self._squared_actions)
        angles = (
            hamiltonian.level_primitive_size(horizon) * (12 + 4 * walk) + 2 * self._angle * walk
        )
        # The last bit of the splitting moves the phase by this much, so no result is better.
        splitting = np.abs(hamiltonian.S0 - hamiltonian.S1) * (now - self._start)
        fastest = np.abs(hamiltonian.S0) + np.abs(hamiltonian.S1) + self._rate
        reduction = PRODUCT_ERROR * fastest * horizon * (1 + walk)
        return np.asarray(ROUNDOFF * (_READOUT + angles + splitting) + reduction)
