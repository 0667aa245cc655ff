"""The maximum under two incommensurate tones when the levels coincide.

Half a cycle of the level's tone then exchanges the levels, and turns one mode into the other. So
the two have one quasi-energy, their relative phase never drifts, and the state is itself a function
of the two tones' angles. Its maximum over those lies below the bound that a drifting phase attains.
"""

import math

import numpy as np

from qspin_cli.analysis.floquet.torus import TorusModes
from qspin_cli.maths import torus_extrema
from qspin_cli.maths.arrays import Complexes, Reals


def highest_excitation(modes: TorusModes, depth: Reals, angles: Reals, state: Complexes) -> Reals:
    """The largest ρ11 over all time, at each point.

    The motion starts from a `state` (2, point) at the tones' `angles` (2, point). `depth` is
    e0/omega0.
    """
    first = _traceless(modes.coefficients, depth)
    n, m = (np.arange(count) for count in first.shape[1:])
    second = first * (-1.0) ** n[:, None]  # here the even columns are of state 1
    turns = np.exp(1j * (angles[0, :, None, None] * n[:, None] + angles[1, :, None, None] * m))

    def share(mode: Reals, of_even: Complexes, of_odd: Complexes) -> Complexes:
        conjugate = (mode * turns).sum(axis=1).conj()
        overlap = conjugate[:, ::2].sum(axis=1) * of_even + conjugate[:, 1::2].sum(axis=1) * of_odd
        return np.asarray(overlap[:, None, None])

    excited = np.where(m % 2, share(first, *state) * first, share(second, *state[::-1]) * second)
    return np.minimum(torus_extrema.highest(excited, 1.0, modes.error), 1)


def _traceless(coefficients: Reals, depth: Reals) -> Reals:
    """A mode with the modulation shared between the levels: times exp(−i·depth/2·sin θ0)."""
    half = float(np.abs(depth).max()) / 2
    reach = math.ceil(half + 8 * half ** (1 / 3) + 3)  # beyond which J_n(half) is below 1e-10
    padded = np.pad(coefficients, ((0, 0), (reach, reach), (0, 0)))
    sines = np.sin(np.linspace(0, math.tau, padded.shape[1], endpoint=False))
    values = np.fft.ifft(padded, axis=1) * np.exp(-0.5j * np.outer(depth, sines))[:, :, None]
    return np.asarray(np.fft.fft(values, axis=1).real)
