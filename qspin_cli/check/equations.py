"""Schrödinger's and Lindblad's equations in the lab frame, on many windows side by side.

Each window is crossed in three steps: the whole of it, its first half and its second half. The
equations are linear, so all three start afresh, and are taken at once. On a step s runs from 0 to
1, so every entry of H and every rate is multiplied by the step's length.

A state has the shape (row, beginning, step, window, member), and a final one lacks the step. On a
window that is not `moving` only ∫ε is needed, and the map then follows in closed form.
"""

from abc import ABC, abstractmethod

import numpy as np

from qspin_cli.check import runge_kutta
from qspin_cli.check.drives import free_phase
from qspin_cli.check.flows import read_flows
from qspin_cli.check.states import coordinates, product
from qspin_cli.check.windows import Windows
from qspin_cli.maths.arrays import Complexes, Flags, Numbers, Reals

# The steps' lengths, and the places of their stages in the order (stage, step), in window widths.
_LENGTHS = np.array([1, 0.5, 0.5])[:, None, None]
_PLACES = (np.outer(runge_kutta.NODES, _LENGTHS) + np.array([0, 0, 0.5])).ravel()


def _by_stage(values: Numbers) -> Numbers:
    """Values at the places (place, window, member), as (stage, step, window, member)."""
    return values.reshape(-1, len(_LENGTHS), *values.shape[1:])


class Equation(ABC):
    """An equation of motion on some windows."""

    ERROR_FACTOR: float  # from the error of a final state to that of any entry of its map
    start: Numbers  # (row, beginning): the state at s = 0
    units: Reals | float = 1.0  # of each row, in which its error counts
    unresolved: Flags | bool = False  # the windows that must be halved whatever their errors

    def __init__(self, windows: Windows) -> None:
        self._system, self._width = windows.system, windows.widths[:, None]
        self._idle = ~windows.moving
        self._idle_ends = windows.left[self._idle, None], windows.right[self._idle, None]
        self._offset, lengths = _PLACES[:, None] * self._width.T, _LENGTHS * self._width
        self._stepped = lengths * windows.moving[:, None]
        level, coupling = map(_by_stage, self._system.values(windows.left, self._offset))
        self._losses = self._system.losses(windows.left, self._offset)
        self._areas = np.einsum("s,s...->...", runge_kutta.WEIGHTS[-1], level) * lengths
        # H11 − H00 and −i·H01, shape (stage, step, window, member)
        self._splitting = ((self._system.S1 - self._system.S0) - level) * self._stepped
        self._upper = coupling * (-1j * lengths)

    def steps(self) -> tuple[Complexes, Reals]:
        """The final states and ∫ε, each with the step as a first axis."""
        initial = np.empty((*self.start.shape, *self._areas.shape), complex)
        initial[:] = self.start[..., None, None, None]
        return runge_kutta.step(self._slope, initial).transpose(2, 0, 1, 3, 4), self._areas

    @abstractmethod
    def _slope(self, stage: int, state: Complexes, out: Complexes) -> None:
        """Puts in `out` the state's derivative by s, at this stage of each step."""

    @abstractmethod
    def joined(self, later: Complexes, earlier: Complexes) -> Complexes:
        """The final state of two steps in a row, from that of each."""

    @abstractmethod
    def maps(self, state: Complexes, area: Reals) -> Numbers:
        """The windows' maps, shape (row, column, window, member), from the final state and ∫ε."""


class Schroedinger(Equation):
    """i·dU/dt = H·U. A state's rows are those of U, and its beginnings the columns.

    Energies count from S0, so a map is U·exp(i·S0·width). The mean of the two levels only turns the
    phase of U, and taking it out halves the pace. Without decay what is left is in SU(2), and one
    column says all.
    """

    ERROR_FACTOR = 1.0

    def __init__(self, windows: Windows) -> None:
        super().__init__(windows)
        decays = bool(self._system.decay or self._losses)  # U has no other loss
        self.start = np.eye(2, 2 if decays else 1)
        self._first = self._splitting * 0.5j
        self._second = -self._first
        if decays:
            decay = self._system.decay + sum(_by_stage(rate) for rate, _ in self._losses)
            self._second -= decay * self._stepped

    def _slope(self, stage: int, state: Complexes, out: Complexes) -> None:
        top, bottom, upper = state[0], state[1], self._upper[stage, None]
        np.add(self._first[stage, None] * top, upper * bottom, out=out[0])
        np.subtract(self._second[stage, None] * bottom, upper.conj() * top, out=out[1])

    @staticmethod
    def _whole(state: Complexes) -> Complexes:
        """Both columns."""
        if state.shape[1] == 2:
            return state
        top, bottom = state[:, 0]
        return np.array([[top, -bottom.conj()], [bottom, top.conj()]])

    def joined(self, later: Complexes, earlier: Complexes) -> Complexes:
        return product(self._whole(later), earlier)

    def maps(self, state: Complexes, area: Reals) -> Complexes:
        system, idle, ends = self._system, self._idle, self._idle_ends
        factor = np.exp(-0.5j * (area + (system.S1 - system.S0) * self._width))
        if state.shape[1] == 1:
            # The steps lose a little of the norm, always with one sign, and that would add up.
            factor /= np.linalg.norm(state[:, 0], axis=0)
        U: Complexes = self._whole(state) * factor
        if idle.any():
            free = free_phase(system.S1, *ends) * free_phase(-system.S0, *ends)
            U[0, 0, idle] = np.exp(-1j * area[idle])
            U[1, 1, idle] = free * np.exp(-system.decay * self._width[idle])
        return U


class Lindblad(Equation):
    """dρ/dt = −i[H, ρ] + the dissipator. Its maps are channels.

    The equation is linear and keeps ρ Hermitian, so two beginnings say all: |0⟩⟨0| + i·|1⟩⟨1|, and
    |0⟩⟨1|. A state's rows are ρ00, ρ01, ρ10 and ρ11, and then any flows.
    """

    # The error of a final state, times this, bounds that of any density matrix in the trace norm.
    # No later map stretches that norm, and it bounds every entry of the channel.
    ERROR_FACTOR = 2.0

    def __init__(self, windows: Windows) -> None:
        super().__init__(windows)
        system = self._system
        assert system.dissipator is not None
        self._constant, steady = system.dissipator, np.ones((len(_PLACES), 1, 1), complex)
        losses = [(steady, self._constant), *self._losses]
        # The entries of the dissipator that are not 0 throughout, by row and column.
        damping = {
            (i, j): np.asarray(sum(rate * action[i, j] for rate, action in losses))
            for i, j in np.argwhere(sum(np.abs(action) for _, action in losses)).tolist()
        }
        baths = {
            name: bath.jumps(windows.left, self._offset) for name, bath in system.baths.items()
        }
        self._flows = read_flows(windows, _PLACES, damping, baths)
        for jumps in baths.values():
            action, self.unresolved = jumps.action()[..., None], self.unresolved | jumps.unresolved
            damping = {entry: damping.get(entry, 0) + action[entry] for entry in np.ndindex(4, 4)}
        rates = {entry: _by_stage(rate) * self._stepped for entry, rate in damping.items()}
        self._turning = 1j * self._splitting + rates.pop((1, 1), 0)  # ρ01 turns and decays
        rates.pop((2, 2), None)  # ρ10 does the conjugate
        self._damping = list(rates.items())
        self.start = np.array([[1, 0], [0, 1], [0, 0], [1j, 0], *[[0, 0]] * len(self._flows)])
        if self._flows:
            rows = np.arange(len(self.start))[:, None, None, None]
            self.units = np.where(rows < 4, 1, system.energy)

    def _slope(self, stage: int, state: Complexes, out: Complexes) -> None:
        turning, upper = self._turning[stage], self._upper[stage]
        inversion, lower = state[3] - state[0], upper.conj()
        np.add(upper * state[2], lower * state[1], out=out[0])
        np.add(upper * inversion, turning * state[1], out=out[1])
        np.add(lower * inversion, turning.conj() * state[2], out=out[2])
        np.negative(out[0], out=out[3])
        for (row, column), rate in self._damping:
            out[row] += rate[stage] * state[column]
        for row, flow in enumerate(self._flows, 4):
            out[row] = _applied(flow.rate[:, 3 * stage : 3 * stage + 3], state) * _LENGTHS

    def joined(self, later: Complexes, earlier: Complexes) -> Complexes:
        adjoint = later[[0, 2, 1, *range(3, len(later))]].conj()
        zero, one = (later[:, 0] + adjoint[:, 0]) / 2, (later[:, 0] - adjoint[:, 0]) / 2j
        state = product(np.stack([zero, later[:, 1], adjoint[:, 1], one], 1), earlier[:4])
        state[4:] += earlier[4:]
        return state

    def maps(self, state: Complexes, area: Reals) -> Reals:
        system, idle, ends = self._system, self._idle, self._idle_ends
        rho, flowed = state[:4], state[4:]
        for total, flow in zip(flowed, self._flows, strict=True):
            first = self.start[..., None, None]
            total -= _applied(flow.ends[:, 1], rho) - _applied(flow.ends[:, 0], first)
        if idle.any():
            width = self._width[idle]
            flows = _exponential(self._constant[::3, ::3], width)
            rho[::3, 0, idle] = flows[:, 0] + 1j * flows[:, 1]
            free = free_phase(system.S0, *ends) * free_phase(-system.S1, *ends)
            rho[1, 1, idle] = free * np.exp(self._constant[1, 1] * width - 1j * area[idle])
        rows = np.concatenate([coordinates(rho.reshape(2, 2, *rho.shape[1:])), flowed])
        zero, one, coherence = rows[:, 0].real, rows[:, 0].imag, rows[:, 1]
        kept = np.multiply.outer(np.eye(len(rows))[4:], np.ones(area.shape))  # a flow adds up
        columns = [(zero + one) / 2, coherence.real, coherence.imag, (zero - one) / 2, *kept]
        return np.stack(columns, 1)


def _applied(row: Complexes, rho: Complexes) -> Complexes:
    """A row (4, ..., window) on the first four of some rows (row, beginning, ..., member)."""
    return np.asarray((row[:, None, ..., None] * rho[:4]).sum(axis=0))


def _exponential(rates: Reals, t: Reals) -> Reals:
    """exp(rates·t), shape (2, 2, ...), for the populations. It is exact however late t is."""
    (a, b), (c, d) = rates.tolist()
    gap = float(np.hypot(a - d, 2 * np.sqrt(b) * np.sqrt(c)))
    fast = (a + d - gap) / 2
    # The determinant, from what the two columns lose, which is exactly 0 for the first.
    slow = a * (b + d) / fast if fast else 0.0
    settled = -np.expm1(-gap * t) / gap if gap else t
    one = np.eye(2)
    moved = one[..., None, None] + np.multiply.outer(rates - slow * one, settled)
    return np.asarray(np.exp(slow * t) * moved)
