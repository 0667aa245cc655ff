"""A in Y′ = A·Y as a sum of eight fixed matrices, and the algebra of stacks of small matrices.

Y is U, or the channel on (Tr ρ, x, y, z). A stack has the shape (row, column, ...), so that NumPy
runs along its long axes.
"""

from functools import cache
from typing import Any

import numpy as np

from qspin_cli.engine.maps import channel_of
from qspin_cli.engine.system import BLOCH, UNITARY, System
from qspin_cli.maths.arrays import PAULI as PAULI
from qspin_cli.maths.arrays import Complexes, Numbers, Reals, largest
from qspin_cli.model.generator import Generator, Rates

# Their coefficients are H11, H22, the two parts of H12, `decay`, and the rates of relaxation.
LOWER, UPPER, REAL, IMAGINARY, DECAY, DOWN, UP, DEPHASING, GENERATORS = range(9)


@cache
def matrices(size: int) -> Numbers:
    """Shape (generator, size, size). U has the size 2, and knows no relaxation."""
    one, x, y, z = PAULI
    H = np.array([(one + z) / 2, (one - z) / 2, x, -y, -0.5j * (one - z)])
    if size == 2:
        return np.concatenate([-1j * H, np.zeros((3, 2, 2))])
    images = [-1j * (h @ PAULI - PAULI @ h.conj().T) for h in H]
    for jump in ((x + 1j * y) / 2, (x - 1j * y) / 2, z / 2**0.5):
        loss = jump.conj().T @ jump
        images.append(jump @ PAULI @ jump.conj().T - (loss @ PAULI + PAULI @ loss) / 2)
    return np.asarray(np.einsum("aij,gbji->gab", PAULI, images).real.round(12) / 2)


def constants(generator: Generator) -> dict[int, Any]:
    """The coefficients that no term is behind."""
    down, up, dephasing = generator.relaxation or Rates()
    return {
        LOWER: generator.S0,
        UPPER: generator.S1,
        DECAY: generator.decay,
        DOWN: down,
        UP: up,
        DEPHASING: dephasing,
    }


def combined(coefficients: Reals, size: int) -> Numbers:
    """The stack of A, from coefficients of the shape (generator, ...)."""
    return np.tensordot(matrices(size), coefficients, (0, 0))


def product(a: Numbers, b: Numbers) -> Numbers:
    """Of two stacks with the same number of axes."""
    total: Numbers = a[:, 0, None] * b[0]
    for k in range(1, len(b)):
        total += a[:, k, None] * b[k]
    return total


@cache
def entries(slot: int, size: int) -> list[tuple[int, int, Any]]:
    """The row, the column and the value of those that are not 0."""
    matrix = matrices(size)[slot]
    return [(row, column, matrix[row, column]) for row, column in np.argwhere(matrix).tolist()]


def inverted(maps: Numbers, system: System) -> Numbers:
    if system.mode == UNITARY:
        return maps.swapaxes(0, 1).conj()
    if system.mode != BLOCH:
        (a, b), (c, d) = maps
        return np.asarray(np.array([[d, -b], [-c, a]]) / (a * d - b * c))
    if largest(system.generator.decay):
        return np.ascontiguousarray(np.linalg.inv(maps.T).T)
    # The trace is kept, so the first row is (1, 0, 0, 0). The rest is Cramer's rule.
    inverse = np.zeros_like(maps)
    for i, j in np.ndindex(3, 3):
        a, b, c, d = (i + 1) % 3 + 1, (i + 2) % 3 + 1, (j + 1) % 3 + 1, (j + 2) % 3 + 1
        np.subtract(maps[a, c] * maps[b, d], maps[a, d] * maps[b, c], out=inverse[j + 1, i + 1])
    inverse[1:, 1:] /= (inverse[1:, 1] * maps[1, 1:]).sum(axis=0)
    inverse[1:, 0] = -(inverse[1:, 1:] * maps[1:, 0]).sum(axis=1)
    inverse[0, 0] = 1
    return inverse


def stack_of(maps: Complexes) -> Numbers:
    """A sweep's maps as a stack, shape (row, column, time, member)."""
    if maps.shape[3] == 2:
        return maps.transpose(2, 3, 1, 0)
    channels = _to_channel() @ maps.view(float).reshape(-1, 16).T
    return np.reshape(channels, (4, 4, *maps.shape[:2])).swapaxes(2, 3)


@cache
def _to_channel() -> Reals:
    units = np.eye(16).view(complex).reshape(16, 2, 4)
    return np.ascontiguousarray(channel_of(units.transpose(1, 2, 0)).reshape(16, 16).T)
