"""Stacks of 2 × 2 matrices, held as (2, 2, ...) so that every operation runs along the stack."""

import numpy as np

from qspin_cli.maths.arrays import Complexes, Reals


def multiply(left: Complexes, right: Complexes) -> Complexes:
    product: Complexes = left[:, 0, None] * right[0]
    product += left[:, 1, None] * right[1]
    return product


def running_products(factors: Complexes) -> Complexes:
    """Along axis 2, replaces each M_k by M_k ⋯ M_1·M_0, in log₂ of the length steps."""
    step = 1
    while step < factors.shape[2]:
        factors[:, :, step:] = multiply(factors[:, :, step:], factors[:, :, :-step])
        step *= 2
    return factors


def special_unitary(top: Complexes, bottom: Complexes) -> Complexes:
    """The matrices of SU(2) with this first column."""
    return np.array([[top, -bottom.conj()], [bottom, top.conj()]])


def squared_modulus(values: Complexes) -> Reals:
    modulus = np.abs(values)
    modulus *= modulus
    return modulus
