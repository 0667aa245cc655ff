"""dρ/dt = −i[H, ρ] + the dissipator, in the lab frame, on many windows as one system.

On each window s runs from 0 to 1. The equation is linear and keeps ρ Hermitian, so two matrices say
all: ρ starts as |0⟩⟨0| + i|1⟩⟨1|, and as |0⟩⟨1|. Only the result is turned into Pauli coordinates.
"""

from collections.abc import Sequence

import numpy as np

from qspin_cli.check.drives import free_phase
from qspin_cli.check.states import coordinates
from qspin_cli.check.windows import Windows
from qspin_cli.maths.arrays import Complexes, Reals


class Lindblad:
    """The equation on some blocks of windows, in the form that `integrator` asks for.

    A state's rows are ∫ε, and then ρ00, ρ01, ρ10 and ρ11, each for the two beginnings.
    """

    # The error of a final state, times this, bounds that of any density matrix in the trace norm.
    # No later map stretches that norm, and it bounds every entry of the channel.
    ERROR_FACTOR = 2.0

    def __init__(self, blocks: Sequence[Windows], stages: Reals) -> None:
        """The slope will be asked for at these values of s."""
        size = sum(block.size for block in blocks)
        # −i·(H00 − H11), −i·H01, ε and the dissipator, each times the width.
        self._turning, self._upper = np.zeros((2, len(stages), size), complex)
        self._level, dissipator = np.empty((len(stages), size)), np.empty((4, 4, size), complex)
        first = 0
        for block in blocks:
            system, width = block.system, (block.right - block.left)[:, None]
            assert system.dissipator is not None
            part, first = slice(first, first + block.size), first + block.size
            level, coupling = system.values(block.left, np.outer(stages, width))
            moving, flat = width * block.coupled[:, None], (len(stages), -1)
            self._turning.imag[:, part] = (((system.S1 - system.S0) - level) * moving).reshape(flat)
            self._upper[:, part] = (coupling * (-1j * width)).reshape(flat)
            self._level[:, part] = (level * width).reshape(flat)
            dissipator[..., part] = system.dissipator[..., None] * moving.repeat(system.members)
        self._damping = [(i, j, dissipator[i, j]) for i, j in np.argwhere(dissipator.any(axis=2))]

    def initial(self) -> Complexes:
        """The state at s = 0."""
        rows = np.array([0, 1, 0, 0, 1, 0, 0, 1j, 0])
        return rows[:, None].repeat(self._level.shape[1], axis=1)

    def slope(self, stage: int, state: Complexes) -> Complexes:
        """The state's derivative by s, at the value of s that has this place among the stages."""
        turning, upper, slope = self._turning[stage], self._upper[stage], np.empty_like(state)
        rho, change, lower = state[1:].reshape(4, 2, -1), slope[1:].reshape(4, 2, -1), upper.conj()
        slope[0], inversion = self._level[stage], rho[3] - rho[0]
        np.add(upper * rho[2], lower * rho[1], out=change[0])
        np.add(upper * inversion, turning * rho[1], out=change[1])
        np.subtract(lower * inversion, turning * rho[2], out=change[2])
        np.negative(change[0], out=change[3])
        for row, column, rate in self._damping:
            change[row] += rate * rho[column]
        return slope

    def maps(self, block: Windows, state: Complexes) -> Reals:
        """The channel, shape (4, 4, window, member), from the final state (row, ...)."""
        area, rho = state[0].real, state[1:].reshape(4, 2, *state.shape[1:]).copy()
        if (idle := ~block.coupled).any():
            system, ends = block.system, (block.left[idle, None], block.right[idle, None])
            assert system.dissipator is not None
            width = ends[1] - ends[0]
            flows = _exponential(system.dissipator[::3, ::3], width)
            rho[::3, 0, idle] = flows[:, 0] + 1j * flows[:, 1]
            rho[1, 1, idle] = (
                free_phase(system.S0, *ends)
                * free_phase(-system.S1, *ends)
                * np.exp(system.dissipator[1, 1] * width - 1j * area[idle])
            )
        levels, coherence = coordinates(rho.reshape(2, 2, *rho.shape[1:])).swapaxes(0, 1)
        zero, one = levels.real, levels.imag
        return np.stack(
            [(zero + one) / 2, coherence.real, coherence.imag, (zero - one) / 2], axis=1
        )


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


# i·dU/dt = H·U in the lab frame, on many windows as one system.
#
# On each window, s runs from 0 to 1 and U starts as the identity. Energies count from S0. The mean
# of the two levels only turns the phase of U, so it is taken out, which halves the pace, and its
# part ∫ε is integrated beside U. Without decay what is left is in SU(2), and one column says all.


class Schroedinger:
    """The equation on some blocks of windows, in the form that `integrator` asks for.

    A state's rows are ∫ε, the top row of U and its bottom row. Its columns are the windows.
    """

    ERROR_FACTOR = 1.0  # from the error of a final state to that of its map

    def __init__(self, blocks: Sequence[Windows], stages: Reals) -> None:
        """The slope will be asked for at these values of s."""
        self._columns = 2 if any(block.system.decay for block in blocks) else 1
        size = sum(block.size for block in blocks)
        # Entries of −i·H times the width, and ε times the width.
        self._diagonal, self._upper = np.zeros((2, len(stages), size), complex)
        self._level, self._loss = np.empty((len(stages), size)), np.empty(size)
        first = 0
        for block in blocks:
            system, width = block.system, (block.right - block.left)[:, None]
            part, first = slice(first, first + block.size), first + block.size
            level, coupling = system.values(block.left, np.outer(stages, width))
            moving, flat = width * block.coupled[:, None], (len(stages), -1)
            detuning = (system.S1 - system.S0) - level
            self._diagonal.imag[:, part] = (detuning * (moving / 2)).reshape(flat)
            self._upper[:, part] = (coupling * (-1j * width)).reshape(flat)
            self._level[:, part] = (level * width).reshape(flat)
            self._loss[part] = (system.decay * moving).repeat(system.members)

    def initial(self) -> Complexes:
        """The state at s = 0."""
        rows = [0, 1, 0] if self._columns == 1 else [0, 1, 0, 0, 1]
        return np.array(rows, complex)[:, None].repeat(len(self._loss), axis=1)

    def slope(self, stage: int, state: Complexes) -> Complexes:
        """The state's derivative by s, at the value of s that has this place among the stages."""
        diagonal, upper, split = self._diagonal[stage], self._upper[stage], 1 + self._columns
        top, bottom, slope = state[1:split], state[split:], np.empty_like(state)
        slope[0] = self._level[stage]
        np.add(diagonal * top, upper * bottom, out=slope[1:split])
        lower = diagonal.conj() if self._columns == 1 else diagonal.conj() - self._loss
        np.subtract(lower * bottom, upper.conj() * top, out=slope[split:])
        return slope

    def maps(self, block: Windows, state: Complexes) -> Complexes:
        """U·exp(i·S0·width), shape (2, 2, window, member), from the final state (row, ...)."""
        system, area, width = block.system, state[0].real, (block.right - block.left)[:, None]
        if self._columns == 1:
            # The steps lose a little of the norm, always with one sign, and that would add up.
            top, bottom = state[1:] / np.linalg.norm(state[1:], axis=0)
            U = np.array([[top, -bottom.conj()], [bottom, top.conj()]])
        else:
            U = state[1:].reshape(2, 2, *area.shape).copy()
        U *= np.exp(-0.5j * (area + (system.S1 - system.S0) * width))
        if (idle := ~block.coupled).any():
            ends = block.left[idle, None], block.right[idle, None]
            U[0, 0, idle] = np.exp(-1j * area[idle])
            U[1, 1, idle] = (
                free_phase(system.S1, *ends)
                * free_phase(-system.S0, *ends)
                * np.exp(-system.decay * width[idle])
            )
        return U
