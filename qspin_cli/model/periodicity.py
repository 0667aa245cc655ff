"""Whether a Hamiltonian repeats, and how soon."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from qspin_cli.maths.ratios import low_ratios
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.wave import Wave

# Two tones count as commensurate if their common period holds at most this many cycles of each.
MOST_CYCLES = 512


@dataclass(frozen=True)
class Period:
    length: float  # inf if H is constant
    slip: float = 0.0  # how far the tones, as doubles, are from their exact ratio (a frequency)


def find_period(hamiltonian: Hamiltonian) -> Period | None:
    """The period of a single Hamiltonian, if it has one."""
    tones = [term for term in hamiltonian.terms if isinstance(term, Wave) and term.is_tone]
    if len(tones) < len(hamiltonian.terms):
        return None
    frequencies = sorted({abs(float(t.frequency)) for t in tones if t.amplitude and t.frequency})
    if not frequencies:
        return Period(math.inf)
    lowest = frequencies[0]
    p, q = low_ratios(np.array(frequencies) / lowest, MOST_CYCLES)
    cycles = math.lcm(*q.tolist())
    if not 0 < cycles <= MOST_CYCLES:
        return None
    slip = sum(
        abs(Fraction(frequency) - Fraction(lowest) * Fraction(a, b))
        for frequency, a, b in zip(frequencies, p.tolist(), q.tolist(), strict=True)
    )
    return Period(math.tau * cycles / lowest, float(slip))
