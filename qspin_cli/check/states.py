"""States and maps in the check: its own reading of `initial`, and products of maps.

A map is U, or else the channel, which acts on the coordinates (Tr ρ, x, y, z). Maps are held as
(row, column, ...), so that their products run along the stack. A channel may have further rows
and columns, for the flows of `flows.py`.
"""

import math

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.states import BlochState, Initial, ThermalState, depends_on_H
from qspin_cli.check.matrices import Hamiltonian, eigenvectors, gap
from qspin_cli.maths.arrays import Complexes, Numbers, Reals

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_TO_CHANNEL = np.einsum("aki,bjl->abijkl", PAULI, PAULI) / 2  # from U_ij·conj(U_kl)
_FEW_ENTRIES = 512  # of a stack of maps, whose product takes less time than the call of it


def coordinates(operator: Numbers) -> Complexes:
    """Tr(σ·operator), shape (4, ...), for operators (2, 2, ...)."""
    return np.tensordot(PAULI, operator, ((2, 1), (0, 1)))


def operator(coordinates: Numbers) -> Complexes:
    """The inverse of `coordinates`."""
    return np.tensordot(PAULI / 2, coordinates, (0, 0))


def state_under(H: Complexes, written: object) -> Reals:
    """The coordinates (4, ...) of `ground`, `excited` or a thermal state, for H (2, 2, ...)."""
    upper = float(written == "excited") + 0 * gap(H)
    if isinstance(written, ThermalState):
        with np.errstate(all="ignore"):
            upper = np.where(gap(H) > 0, 1 / (1 + np.exp(gap(H) / written.temperature)), 0.5)
    states, shares = eigenvectors(H), np.array([1 - upper, upper])
    return coordinates(np.einsum("a...,ai...,aj...->ij...", shares, states, states.conj())).real


def state_of(written: Initial, may_be_mixed: bool = False) -> Reals:
    """The coordinates of a state that is written as two amplitudes or as a Bloch vector."""
    if isinstance(written, tuple):
        amplitudes = np.array(written, complex) / math.hypot(*map(abs, written))
        return coordinates(np.outer(amplitudes, amplitudes.conj())).real
    assert isinstance(written, BlochState), "see `state_under`"
    bloch = np.array(written.bloch)
    return np.append(1, bloch if may_be_mixed else bloch / np.linalg.norm(bloch))


def initial_state(case: Case) -> Reals:
    """The coordinates at the start."""
    if depends_on_H(case.initial):
        return state_under(Hamiltonian.of(case).at(np.array([case.start])), case.initial)[:, 0]
    return state_of(case.initial, case.is_mixed)


def channel_of(maps: Numbers) -> Reals:
    """The maps as channels, ½·Tr(σ_i·U·σ_j·U†), whether they were that or U."""
    if len(maps) >= 4:
        return maps.real
    return np.tensordot(_TO_CHANNEL, maps[:, :, None, None] * maps.conj(), 4).real


def evolved(maps: Numbers, state: Reals) -> Reals:
    """The coordinates, shape (4, ...), that a state has after the maps."""
    if len(maps) >= 4:
        return np.tensordot(state, maps[:4, :4].real, (0, 1))
    carried = np.tensordot(operator(state), maps, (0, 1)).swapaxes(0, 1)  # U·ρ
    return coordinates(product(carried, maps.conj().swapaxes(0, 1))).real


def probability(maps: Numbers) -> Reals:
    """P, which is ρ11 from state 0."""
    if len(maps) >= 4:
        return np.asarray((maps[0, 0] - maps[3, 0] + maps[0, 3] - maps[3, 3]).real / 2)
    return np.asarray(np.abs(maps[1, 0]) ** 2)


def product(later: Numbers, earlier: Numbers) -> Numbers:
    """later·earlier, for each pair along the stack."""
    total: Numbers = later[:, 0, None] * earlier[0]
    for inner in range(1, len(earlier)):
        total += later[:, inner, None] * earlier[inner]
    return total


def accumulate(maps: Numbers) -> Numbers:
    """M_k ⋯ M_1·M_0 for every k along axis 2, by joining neighbours.

    Few maps are joined at doubling distances, which takes more products but half the calls.
    """
    result, count = maps.copy(), maps.shape[2]
    if maps.size > _FEW_ENTRIES and count > 1:
        result[:, :, 1::2] = accumulate(product(maps[:, :, 1::2], maps[:, :, :-1:2]))
        result[:, :, 2::2] = product(maps[:, :, 2::2], result[:, :, 1:-1:2])
    else:
        for far in (2**power for power in range((count - 1).bit_length())):
            result[:, :, far:] = product(result[:, :, far:], result[:, :, :-far])
    return result


def powers(matrix: Numbers, exponents: Reals) -> Numbers:
    """One matrix to each of some whole exponents, along axis 2."""
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    result: Numbers = identity[:, :, None].repeat(len(exponents), axis=2)
    while exponents.any():
        exponents, odd = np.divmod(exponents, 2)
        result = np.where(odd, product(matrix[:, :, None], result), result)
        matrix = matrix @ matrix
    return result
