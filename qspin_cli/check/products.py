"""Products of square matrices, held as (row, column, ...) so that they run along the stack."""

import numpy as np

from qspin_cli.maths.arrays import Numbers, Reals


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
    result: Numbers = np.eye(len(matrix), dtype=matrix.dtype)[:, :, None].repeat(
        len(exponents), axis=2
    )
    while exponents.any():
        exponents, odd = np.divmod(exponents, 2)
        result = np.where(odd, product(matrix[:, :, None], result), result)
        matrix = matrix @ matrix
    return result
