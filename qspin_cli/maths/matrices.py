"""The squared modulus of complex arrays."""

from qspin_cli.maths.arrays import Complexes, Reals


def squared_modulus(values: Complexes) -> Reals:
    real, imaginary = values.real, values.imag
    return real * real + imaginary * imaginary
