"""States and maps in the check: its own reading of `initial`, and products of maps.

A map is U, or else the channel, which acts on the coordinates (Tr ρ, x, y, z). Maps are held as
(row, column, ...), so that their products run along the stack.
"""

import math

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.maths.arrays import Complexes, Numbers, Reals

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def coordinates(operator: Numbers) -> Complexes:
    """Tr(σ·operator), shape (4, ...), for operators (2, 2, ...)."""
    return np.tensordot(PAULI, operator, ((2, 1), (0, 1)))


def operator(coordinates: Numbers) -> Complexes:
    """The inverse of `coordinates`."""
    return np.tensordot(PAULI / 2, coordinates, (0, 0))


def initial_mixture(case: Case) -> Complexes:
    """One or two rows ψ, such that ρ = Σ |ψ⟩⟨ψ|."""
    if isinstance(case.initial, tuple):
        return np.asarray(np.array([case.initial], complex) / math.hypot(*map(abs, case.initial)))
    bloch = np.array(case.initial.bloch)
    bloch = bloch if case.is_mixed else bloch / np.linalg.norm(bloch)
    weights, states = np.linalg.eigh(operator(np.append(1, bloch)))
    return np.asarray((states * np.sqrt(np.maximum(weights, 0))).T)


def density(maps: Numbers, mixture: Complexes) -> Complexes:
    """ρ, shape (2, 2, ...), after maps (row, column, ...)."""
    if len(maps) == 4:
        return operator(np.tensordot(coordinates(mixture.T @ mixture.conj()).real, maps, (0, 1)))
    states = np.tensordot(mixture, maps, (1, 1))
    return np.asarray((states[:, :, None] * states[:, None].conj()).sum(axis=0))


def populations(maps: Numbers, mixture: Complexes) -> Reals:
    """The diagonal of `density`."""
    if len(maps) == 4:
        return np.asarray(density(maps, mixture)[[0, 1], [0, 1]].real)
    return np.asarray((np.abs(np.tensordot(mixture, maps, (1, 1))) ** 2).sum(axis=0))


def probability(maps: Numbers) -> Reals:
    """P, which is ρ11 from state 0."""
    if len(maps) == 4:
        return np.asarray((maps[0, 0] - maps[3, 0] + maps[0, 3] - maps[3, 3]).real / 2)
    return np.asarray(np.abs(maps[1, 0]) ** 2)


def product(later: Numbers, earlier: Numbers) -> Numbers:
    """later·earlier, for each pair along the stack."""
    total: Numbers = later[:, 0, None] * earlier[0]
    for inner in range(1, len(earlier)):
        total += later[:, inner, None] * earlier[inner]
    return total


def accumulate(maps: Numbers) -> Numbers:
    """M_k ⋯ M_1·M_0 for every k along axis 2, by joining neighbours."""
    result = maps.copy()
    if maps.shape[2] > 1:
        result[:, :, 1::2] = accumulate(product(maps[:, :, 1::2], maps[:, :, :-1:2]))
        result[:, :, 2::2] = product(maps[:, :, 2::2], result[:, :, 1:-1:2])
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
