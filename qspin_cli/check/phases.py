"""Phase factors that lose no digits to a late time or a large frequency."""

import numpy as np

from qspin_cli.maths.arrays import Complexes, Parameter


def _halves(x: Parameter) -> tuple[Parameter, Parameter]:
    """Veltkamp's split into two numbers of 26 bits, whose products are exact."""
    scaled = x * (2.0**27 + 1)
    head = scaled - (scaled - x)
    return head, x - head


def turn(frequency: float, t: Parameter) -> Complexes:
    """exp(i·frequency·t), with what the product loses to rounding put back by Dekker's method."""
    (a, b), (c, d), product = _halves(frequency), _halves(t), frequency * t
    lost = ((a * c - product) + a * d + b * c) + b * d
    return np.asarray(np.exp(1j * product) * np.exp(1j * lost))


def free_phase(energy: float, start: Parameter, stop: Parameter) -> Complexes:
    """exp(−i·energy·(stop − start))."""
    return turn(energy, start) * turn(-energy, stop)
