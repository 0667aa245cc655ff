"""A run of joined panels, from which U can be read at any time within it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qspin_cli.maths import chebyshev, matrices
from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import Complexes, Integers, Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.exact.neumann import PanelSums

# From this many values on each panel, a BLAS call for the panel beats gathering its nodes.
_WORTH_A_CALL = 48


def frame(hamiltonian: Hamiltonian, times: Reals) -> Complexes:
    """The diagonal of exp(−i∫diag H) from time 0, without the decay. Shape (2, t, member)."""
    instants = Instants.at(times)
    angles = np.empty((2, len(times), hamiltonian.members))
    angles[0] = instants.angle(-hamiltonian.S0) - hamiltonian.level_phase(instants)
    angles[1] = instants.angle(-hamiltonian.S1)
    return phasor(angles)


def local_matrices(a: Complexes, b: Complexes, decay: float, elapsed: Reals) -> Complexes:
    """The 2 × 2 matrices for values of `PanelSums`, shape (column, point, member)."""
    if decay:
        return np.array([a, b * np.exp(-decay * elapsed)[:, None]])
    return matrices.special_unitary(a[0], b[0])


@dataclass(frozen=True)
class Stretch:
    hamiltonian: Hamiltonian
    rule: chebyshev.Rule
    edges: Reals  # (panel + 1,)
    sums: PanelSums
    joined: Complexes  # (2, 2, panel + 1, member): U at the edges, in the frame of the diagonal
    error: Reals  # (member,): the estimate for every time up to the last edge

    @property
    def widths(self) -> Reals:
        return self.edges[1:] - self.edges[:-1]

    def at(self, times: Reals) -> Complexes:
        """The lab-frame U at ascending times within the stretch, shape (2, 2, t, member)."""
        panel = np.searchsorted(self.edges[1:-1], times)
        elapsed = times - self.edges[panel]
        weights = self.rule.interpolation(elapsed / self.widths[panel])
        a, b = (_interpolate(values, panel, weights) for values in (self.sums.a, self.sums.b))
        local = local_matrices(a, b, self.hamiltonian.decay, elapsed)
        U = matrices.multiply(local, self.joined[:, :, panel])
        U *= frame(self.hamiltonian, times)[:, None]
        return U

    def amplitudes(self, state: Complexes) -> tuple[Complexes, Complexes]:
        """The two components of U·state at the nodes, each of shape (node, panel, member).

        They are in the frame of the diagonal, which changes their phases but not their moduli.
        `state` has shape (2, member) or (2, 1).
        """
        top, bottom = self.joined[:, 0, :-1] * state[0] + self.joined[:, 1, :-1] * state[1]
        a, b = self.sums.a, self.sums.b
        if not self.hamiltonian.decay:
            a, b = a[:, 0], b[:, 0]
            return a * top - b.conj() * bottom, b * top + a.conj() * bottom
        elapsed = self.rule.nodes[:, None, None] * self.widths[:, None]
        damping = np.exp(-self.hamiltonian.decay * elapsed)
        return a[:, 0] * top + a[:, 1] * bottom, (b[:, 0] * top + b[:, 1] * bottom) * damping


def _interpolate(values: Complexes, panel: Integers, weights: Reals) -> Complexes:
    """Values (node, column, panel, member) at points, shape (column, point, member)."""
    _, columns, _, members = values.shape
    firsts = np.flatnonzero(np.diff(panel, prepend=-1))
    if len(panel) * columns * members < _WORTH_A_CALL * len(firsts):
        gathered = np.take(values, panel, axis=2)
        gathered *= weights[:, None, :, None]
        return np.asarray(gathered.sum(axis=0))
    result = np.empty((columns, len(panel), members), complex)
    for first, last in pairwise([*firsts.tolist(), len(panel)]):
        part = chebyshev.transform(weights[:, first:last].T, values[:, :, panel[first]])
        result[:, first:last] = part.swapaxes(0, 1)
    return result
