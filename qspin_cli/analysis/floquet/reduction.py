"""Recognises one tone on the level and one on the coupling, however they are written.

Every term is a sum of exponentials, and those of one frequency are added up. A carrier that is left
with one sense of rotation is a constant in the frame that turns with it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Reals
from qspin_cli.maths.ratios import RATIO_TOLERANCE
from qspin_cli.model.hamiltonian import Hamiltonian, HamiltonianTerm
from qspin_cli.model.wave import Wave

# A part that is this share of the terms it was added up from is their rounding.
_CANCELLED = 16 * ROUNDOFF


class Reduction(NamedTuple):
    """H as `Tones` in a frame, in which state 0 has lost the phase carrier·t + gauge."""

    columns: Reals  # (field of `Tones`, point); the splitting is NaN where H has no such form
    gauge: Reals
    carrier: Reals


class _Side(NamedTuple):
    """constant + forward·exp(iωt) + backward·exp(−iωt), with one entry a point."""

    frequency: Reals
    constant: Complexes
    forward: Complexes
    backward: Complexes
    complete: Flags  # whether there is no more to it


def reduced(hamiltonian: Hamiltonian) -> Reduction:
    """Brings a Hamiltonian without loss to the form of `Tones`, at the points where it has it."""
    count = hamiltonian.members
    if not all(isinstance(term, Wave) and term.is_tone for term in hamiltonian.terms):
        envelopes = (term.envelope for term in hamiltonian.terms if isinstance(term, Wave))
        count = max(count, *(getattr(envelope, "members", 1) for envelope in envelopes), 1)
        columns = np.zeros((7, count))
        columns[0] = math.nan
        return Reduction(columns, np.zeros(count), np.zeros(count))
    level = _side(hamiltonian.level, count, real=True)
    omega, constant, forward, backward, complete = _side(hamiltonian.coupling, count, real=False)
    ahead, behind = np.abs(forward), np.abs(backward)
    steady = (constant != 0) & (ahead + behind == 0)
    cosine = (constant == 0) & (np.abs(ahead - behind) <= _CANCELLED * (ahead + behind))
    rotating = (constant == 0) & ((ahead == 0) != (behind == 0))
    fits = level.complete & complete & (steady | cosine | rotating)

    carrier = np.where(rotating, np.sign(ahead - behind) * omega, 0.0)
    phase = np.where(cosine, (np.angle(forward) - np.angle(backward)) / 2, 0.0)
    splitting = hamiltonian.S0 - hamiltonian.S1 + level.constant.real + carrier
    # A carrier that was meant to be resonant may miss by the rounding of its frequency.
    splitting[np.abs(splitting) <= 4 * ROUNDOFF * np.abs(carrier)] = 0
    e0 = 2 * np.abs(level.forward)
    columns = np.array(
        [
            np.where(fits, splitting, math.nan),
            e0,
            np.where(rotating & (e0 == 0), 0.0, level.frequency),
            np.abs(constant) + ahead + behind,
            omega * cosine,
            np.angle(level.forward),
            phase,
        ]
    )
    gauge = np.where(cosine, np.angle(backward) + phase, np.angle(constant + forward + backward))
    return Reduction(columns, gauge, carrier)


def _side(terms: Sequence[HamiltonianTerm], count: int, real: bool) -> _Side:
    """Adds up the terms of the level, which is `real`, or of the coupling.

    The frequency is that of the strongest term that oscillates.
    """
    frequencies = np.zeros((2 * len(terms) + 1, count))
    amplitudes = np.zeros(frequencies.shape, complex)
    for row, term in zip(range(0, 2 * len(terms), 2), terms, strict=True):
        assert isinstance(term, Wave)
        turn = np.exp(1j * term.phase)
        ahead = term.amplitude * turn
        frequencies[row], frequencies[row + 1] = term.frequency, -term.frequency
        if term.mixer or (real and term.rotating):
            amplitudes[row], amplitudes[row + 1] = ahead / 2, np.conj(ahead) / 2
        elif term.rotating:
            amplitudes[row] = ahead
        else:
            half = (term.amplitude.real if real else term.amplitude) / 2
            amplitudes[row], amplitudes[row + 1] = half * turn, half * np.conj(turn)
    sizes = np.abs(amplitudes)
    strongest = np.where(frequencies != 0, sizes, -1.0).argmax(axis=0)
    omega = np.abs(frequencies[strongest, np.arange(count)])
    tone = np.abs(np.abs(frequencies) - omega) <= RATIO_TOLERANCE * omega
    chosen = np.array([frequencies == 0, tone & (frequencies > 0), tone & (frequencies < 0)])
    parts = (chosen * amplitudes).sum(axis=1)
    parts[np.abs(parts) <= _CANCELLED * (chosen * sizes).sum(axis=1)] = 0
    complete = (chosen.any(axis=0) | (sizes == 0)).all(axis=0)
    return _Side(omega, parts[0], parts[1], parts[2], complete)
