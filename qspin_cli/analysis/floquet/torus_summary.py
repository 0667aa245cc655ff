"""From the Fourier coefficients of a two-tone mode to what the maximum over all time needs."""

import numpy as np

from qspin_cli.analysis.floquet.tones import Modes
from qspin_cli.analysis.floquet.torus import TorusModes
from qspin_cli.maths import torus_extrema
from qspin_cli.maths.arrays import (
    Numbers,
    Reals,
)

# A harmonic takes part in a beat if it has this share of the largest one (empirical).
_SIGNIFICANT = 0.03


def summarised(modes: TorusModes, angles: Reals, need_lowest: bool) -> Modes:
    """Each mode's value at the start, and the range and the mean of its |b|².

    Of each pair of modes, the one nearer to state 0 is taken. `angles` are those of the two tones
    at the start, shape (2, point).
    """
    coefficients, swapped = modes.coefficients, modes.polarisation < 0
    at_start: Numbers = coefficients
    if angles.any():  # where the harmonics are counted from only changes the mode's own phase
        n, m = (np.arange(count) for count in coefficients.shape[1:])
        at_start = coefficients * np.exp(1j * angles[0, :, None] * n)[:, :, None]
        at_start = at_start * np.exp(1j * angles[1, :, None] * m)[:, None]
    a, b = (at_start.reshape(len(swapped), -1)[:, level::2].sum(axis=1) + 0j for level in (0, 1))
    a, b = np.where(swapped, -b.conj(), a), np.where(swapped, a.conj(), b)
    norm = np.maximum(np.hypot(np.abs(a), np.abs(b)), 1e-100)
    # The harmonics of b, which is the lesser of the two amplitudes on average.
    lesser, frequencies = (
        np.where(swapped[:, None, None], values[:, :, ::2], values[:, :, 1::2])
        for values in (coefficients, modes.frequencies)
    )
    lowest, wanted = np.zeros(len(norm)), need_lowest | (np.abs(b) > np.abs(a))
    if wanted.any():
        lowest[wanted] = -torus_extrema.highest(lesser[wanted], -1.0, modes.error[wanted])
    return Modes(
        start=np.array([a, b]) / norm,
        lowest=lowest,
        highest=torus_extrema.highest(lesser, 1.0, modes.error),
        mean=(lesser**2).sum(axis=(1, 2)),
        error=modes.error + np.abs(norm - 1),
        quasi_energy=np.abs(modes.dressed_splitting) / 2,
        beat_frequency=_slowest_beats(lesser, frequencies, modes.partner_frequency),
    )


def _slowest_beats(lesser: Reals, frequencies: Reals, partner: Reals) -> Reals:
    """The least difference between the frequencies that make up the motion, for each mode."""
    sizes = np.abs(lesser).reshape(len(partner), -1)
    significant = sizes >= _SIGNIFICANT * sizes.max(axis=1, keepdims=True)
    present = np.where(significant, frequencies.reshape(sizes.shape), np.nan)
    present = np.sort(np.column_stack([present, partner]), axis=1)
    return np.asarray(np.fmin.reduce(np.diff(present, axis=1), axis=1))
