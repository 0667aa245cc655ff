"""i·dU/dt = H·U in the lab frame, on many windows as one system.

On each window, s runs from 0 to 1 and U starts as the identity. Energies count from S0. The mean of
the two levels only turns the phase of U, so it is taken out, which halves the pace, and its part
∫ε is integrated beside U. Without decay what is left is in SU(2), and one column says all.
"""

from collections.abc import Sequence

import numpy as np

from qspin_cli.check.phases import free_phase
from qspin_cli.check.windows import Windows
from qspin_cli.maths.arrays import Complexes, Reals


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
