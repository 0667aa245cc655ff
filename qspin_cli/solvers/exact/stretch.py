"""A run of joined panels, from which U can be read at any time within it."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qspin_cli.maths import chebyshev, matrices
from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import Complexes, Integers, Numbers, Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.exact.neumann import PanelSums

# From this many values on each panel, a BLAS call for the panel beats gathering its nodes.
_WORTH_A_CALL = 48

_ALL = slice(None)


def frame(hamiltonian: Hamiltonian, times: Reals) -> Complexes:
    """The diagonal of exp(−i∫diag H), without the decay and the drift. Shape (2, t, member)."""
    instants = Instants.at(times)
    angles = np.empty((2, len(times), hamiltonian.members))
    angles[0] = instants.angle(-hamiltonian.S0) - hamiltonian.level_primitive(instants)
    angles[1] = instants.angle(-hamiltonian.S1)
    return phasor(angles)


def local_matrices(
    a: Complexes, b: Complexes, drift: Reals | None, decay: float, elapsed: Reals
) -> Complexes:
    """The matrices (2, 2, point, member) that values of `PanelSums` at some points stand for."""
    if decay:
        local = np.array([a, b * np.exp(-decay * elapsed)[:, None]])
    else:
        local = matrices.special_unitary(a[0], b[0])
    if drift is not None:
        local[0] *= phasor(-drift)
    return local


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

    def locate(self, times: Reals) -> tuple[Integers, Reals]:
        """The panel of each time, and its place there, from 0 to 1."""
        panel = np.searchsorted(self.edges[1:-1], times)
        return panel, (times - self.edges[panel]) / self.widths[panel]

    def at_end(self) -> Complexes:
        """The lab-frame U at the last edge, shape (2, 2, member)."""
        return np.asarray(self.joined[:, :, -1] * frame(self.hamiltonian, self.edges[-1:]))

    def at(self, times: Reals) -> Complexes:
        """The lab-frame U at ascending times within the stretch, shape (2, 2, t, member)."""
        panel, places = self.locate(times)
        weights = self.rule.interpolation(places)
        a, b = (_interpolate(values, panel, weights) for values in (self.sums.a, self.sums.b))
        drift = self.sums.drift
        if drift is not None:
            drift = _interpolate(drift[:, None], panel, weights)[0]
        local = local_matrices(a, b, drift, self.hamiltonian.decay, times - self.edges[panel])
        U = matrices.multiply(local, self.joined[:, :, panel])
        U *= frame(self.hamiltonian, times)[:, None]
        return U

    def _at_starts(self, state: Numbers, panels: Integers | slice = _ALL) -> Complexes:
        joined = self.joined[:, :, :-1][:, :, panels]
        return np.asarray(joined[:, 0] * state[0] + joined[:, 1] * state[1])

    def excitation_range(self, state: Numbers) -> tuple[Reals, Reals]:
        """|φ1| at each panel's start, and a cheap bound on it within the panel. Without decay."""
        top, bottom = np.abs(self._at_starts(state))
        # |b| can be higher between the nodes than on them, but not by half.
        return bottom, bottom + 1.5 * np.abs(self.sums.b[:, 0]).max(axis=0) * top

    def amplitude(self, level: int, state: Numbers, panels: Integers | slice = _ALL) -> Complexes:
        """One component of U·state at the nodes, shape (node, panel, member).

        It is in the frame of the diagonal, which changes its phase but not its modulus.
        `state` has shape (2,) or (2, member). A single Hamiltonian may be given many states.
        """
        top, bottom = self._at_starts(state, panels)
        a, b = self.sums.a[:, :, panels], self.sums.b[:, :, panels]
        row, other = (b, a) if level else (a, b)
        if self.hamiltonian.decay:
            values = row[:, 1] * bottom
        else:
            values = other[:, 0].conj() * (bottom if level else -bottom)
        values += row[:, 0] * top
        if level and self.hamiltonian.decay:
            elapsed = self.rule.nodes[:, None, None] * self.widths[panels, None]
            values *= np.exp(-self.hamiltonian.decay * elapsed)
        return np.asarray(values)


def _interpolate(values: Numbers, panel: Integers, weights: Reals) -> Numbers:
    """Values (node, column, panel, member) at points, shape (column, point, member)."""
    _, columns, _, members = values.shape
    firsts = np.flatnonzero(np.diff(panel, prepend=-1))
    if len(panel) * columns * members < _WORTH_A_CALL * len(firsts):
        gathered = np.take(values, panel, axis=2)
        gathered *= weights[:, None, :, None]
        return np.asarray(gathered.sum(axis=0))
    result = np.empty((columns, len(panel), members), values.dtype)
    for first, last in pairwise([*firsts.tolist(), len(panel)]):
        part = chebyshev.transform(weights[:, first:last].T, values[:, :, panel[first]])
        result[:, first:last] = part.swapaxes(0, 1)
    return result
