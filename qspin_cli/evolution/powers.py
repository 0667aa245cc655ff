"""Powers of a period's map, by repeated squaring."""

from collections.abc import Iterator

import numpy as np

from qspin_cli.engine.maps import channel_of, composed
from qspin_cli.engine.system import BLOCH, UNITARY, System
from qspin_cli.maths.arrays import Complexes, Reals, largest


def _squares(system: System, monodromy: Complexes) -> Iterator[Complexes]:
    """M, M², M⁴, ..., mended so that rounding cannot make them run away."""
    while True:
        if system.mode == BLOCH:
            monodromy = np.clip(monodromy.real, -2, 2) + 1j * np.clip(monodromy.imag, -2, 2)
        if system.mode == BLOCH and not largest(system.generator.decay):
            # The trace is kept. The small entries that move the populations have the most digits.
            top = monodromy[0]
            top.real[0], top.imag[1], top.real[2:] = 1 - top.imag[0], 1 - top.real[1], -top.imag[2:]
        yield monodromy
        monodromy = composed(monodromy, monodromy)
        if system.mode == UNITARY:  # a Newton–Schulz step
            gram = composed(monodromy.conj().swapaxes(0, 1), monodromy)
            monodromy = 1.5 * monodromy - 0.5 * composed(monodromy, gram)
        elif system.mode != BLOCH:
            monodromy /= np.maximum(1.0, np.linalg.norm(monodromy, 2, axis=(0, 1)))


def powered(system: System, monodromy: Complexes, entry: Complexes, counts: Reals) -> Complexes:
    """monodromy^count·entry, for maps (2, column, 1, member) and each of the counts."""
    maps, squares = np.repeat(entry, len(counts), axis=2), _squares(system, monodromy)
    while counts.any():
        counts, odd = np.divmod(counts, 2)
        maps = np.where(odd[:, None] == 1, composed(next(squares), maps), maps)
    return maps


def periods_remembered(system: System, monodromy: Complexes, count: float) -> float:
    """How many times the error of a single period's map enters its power.

    Relaxation forgets old errors: they enter as Σ‖M^k‖, with the norm on Bloch vectors.
    """
    if system.mode != BLOCH or largest(system.generator.decay):
        return count
    total, squares = 1.0, _squares(system, monodromy)
    for _ in range(int(max(count, 0)).bit_length()):
        norm = float(np.linalg.norm(channel_of(next(squares)[:, :, 0, 0])[1:, 1:], 2))
        total *= 1 + min(norm, 1)
        if norm < 1e-3:
            break
    return min(count, 1.01 * total)
