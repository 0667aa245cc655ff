"""Schrödinger's and Lindblad's equations in the lab frame, on many windows side by side.

On each window s runs from 0 to 1, so every entry of H and every rate is multiplied by the window's
width. A state has the shape (row, window, member). Its first row is ∫ε. On a window that is not
`moving` that is all that takes steps, and the map then follows in closed form.
"""

from abc import ABC, abstractmethod

import numpy as np

from qspin_cli.check.drives import free_phase
from qspin_cli.check.flows import read_flows
from qspin_cli.check.states import coordinates
from qspin_cli.check.windows import Windows
from qspin_cli.maths.arrays import Complexes, Flags, Numbers, Reals


class Equation(ABC):
    """An equation of motion. `stages` are the values of s at which its slope will be asked for."""

    ERROR_FACTOR: float  # from the error of a final state to that of any entry of its map
    start: list[complex]  # the rows of the state at s = 0
    units: Reals | float = 1.0  # of each row, in which its error counts
    unresolved: Flags | bool = False  # the windows that must be halved whatever their errors

    def __init__(self, windows: Windows, stages: Reals) -> None:
        self._system, self._width = windows.system, windows.widths[:, None]
        self._idle = ~windows.moving
        self._idle_ends = windows.left[self._idle, None], windows.right[self._idle, None]
        self._stepped = self._width * windows.moving[:, None]
        offset = np.outer(stages, self._width)
        level, coupling = self._system.values(windows.left, offset)
        self._losses = self._system.losses(windows.left, offset)
        # ε, −i·(H00 − H11) and −i·H01, shape (stage, window, member)
        self._level = level * self._width
        self._turning = ((self._system.S1 - self._system.S0) - level) * (1j * self._stepped)
        self._upper = coupling * (-1j * self._width)

    @abstractmethod
    def slope(self, stage: int, state: Complexes) -> Complexes:
        """The state's derivative by s, at the value of s that has this place among the stages."""

    @abstractmethod
    def maps(self, state: Complexes) -> Numbers:
        """The windows' maps, shape (row, column, window, member), from the state at s = 1."""


class Schroedinger(Equation):
    """i·dU/dt = H·U. After ∫ε, a state's rows are the top row of U and its bottom row.

    Energies count from S0, so a map is U·exp(i·S0·width). The mean of the two levels only turns the
    phase of U, and taking it out halves the pace. Without decay what is left is in SU(2), and one
    column says all.
    """

    ERROR_FACTOR = 1.0

    def __init__(self, windows: Windows, stages: Reals) -> None:
        super().__init__(windows, stages)
        self._columns = 2 if self._system.decay or self._losses else 1
        self.start = [0, 1, 0] if self._columns == 1 else [0, 1, 0, 0, 1]
        self._first = self._turning / 2
        decay = self._system.decay + sum(rate for rate, _ in self._losses)  # U has no other loss
        self._second = -self._first - decay * self._stepped

    def slope(self, stage: int, state: Complexes) -> Complexes:
        upper, split, slope = self._upper[stage], 1 + self._columns, np.empty_like(state)
        top, bottom, slope[0] = state[1:split], state[split:], self._level[stage]
        np.add(self._first[stage] * top, upper * bottom, out=slope[1:split])
        np.subtract(self._second[stage] * bottom, upper.conj() * top, out=slope[split:])
        return slope

    def maps(self, state: Complexes) -> Complexes:
        system, area, idle, ends = self._system, state[0].real, self._idle, self._idle_ends
        if self._columns == 1:
            # The steps lose a little of the norm, always with one sign, and that would add up.
            top, bottom = state[1:] / np.linalg.norm(state[1:], axis=0)
            U = np.array([[top, -bottom.conj()], [bottom, top.conj()]])
        else:
            U = state[1:].reshape(2, 2, *area.shape).copy()
        U *= np.exp(-0.5j * (area + (system.S1 - system.S0) * self._width))
        if idle.any():
            free = free_phase(system.S1, *ends) * free_phase(-system.S0, *ends)
            U[0, 0, idle] = np.exp(-1j * area[idle])
            U[1, 1, idle] = free * np.exp(-system.decay * self._width[idle])
        return U


class Lindblad(Equation):
    """dρ/dt = −i[H, ρ] + the dissipator. Its maps are channels.

    The equation is linear and keeps ρ Hermitian, so two beginnings say all: |0⟩⟨0| + i·|1⟩⟨1|, and
    |0⟩⟨1|. After ∫ε, a state's rows are ρ00, ρ01, ρ10 and ρ11, and then any flows, each for the two
    beginnings.
    """

    # The error of a final state, times this, bounds that of any density matrix in the trace norm.
    # No later map stretches that norm, and it bounds every entry of the channel.
    ERROR_FACTOR = 2.0

    def __init__(self, windows: Windows, stages: Reals) -> None:
        super().__init__(windows, stages)
        system, offset = self._system, np.outer(stages, windows.widths)
        assert system.dissipator is not None
        self._constant, steady = system.dissipator, np.ones((len(stages), 1, 1), complex)
        losses = [(steady, self._constant), *self._losses]
        # The entries of the dissipator that are not 0 throughout, by row and column.
        damping = {
            (i, j): np.asarray(sum(rate * action[i, j] for rate, action in losses))
            for i, j in np.argwhere(sum(np.abs(action) for _, action in losses)).tolist()
        }
        baths = {name: bath.jumps(windows.left, offset) for name, bath in system.baths.items()}
        self._flows = read_flows(windows, stages, damping, baths)
        for jumps in baths.values():
            action, self.unresolved = jumps.action()[..., None], self.unresolved | jumps.unresolved
            damping = {entry: damping.get(entry, 0) + action[entry] for entry in np.ndindex(4, 4)}
        self._damping = [(i, j, rate * self._stepped) for (i, j), rate in damping.items()]
        self.start = [0, 1, 0, 0, 1, 0, 0, 1j, 0] + [0, 0] * len(self._flows)
        if self._flows:
            self.units = np.where(np.arange(len(self.start)) < 9, 1, system.energy)[:, None, None]

    def slope(self, stage: int, state: Complexes) -> Complexes:
        turning, upper, slope = self._turning[stage], self._upper[stage], np.empty_like(state)
        rho, change = (each[1:].reshape(-1, 2, *upper.shape) for each in (state, slope))
        slope[0], inversion, lower = self._level[stage], rho[3] - rho[0], upper.conj()
        np.add(upper * rho[2], lower * rho[1], out=change[0])
        np.add(upper * inversion, turning * rho[1], out=change[1])
        np.subtract(lower * inversion, turning * rho[2], out=change[2])
        np.negative(change[0], out=change[3])
        for row, column, rate in self._damping:
            change[row] += rate[stage] * rho[column]
        for row, flow in enumerate(self._flows, 4):
            change[row] = _applied(flow.rate[:, stage], rho)
        return slope

    def maps(self, state: Complexes) -> Reals:
        system, area, idle, ends = self._system, state[0].real, self._idle, self._idle_ends
        rho, flowed = np.split(state[1:].reshape(-1, 2, *area.shape).copy(), [4])
        for total, flow in zip(flowed, self._flows, strict=True):
            first = np.reshape(self.start[1:9], (4, 2, 1, 1))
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
    """A row (4, window) on the first four of some rows (row, beginning, window, member)."""
    return np.asarray((row[:, None, :, None] * rho[:4]).sum(axis=0))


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
