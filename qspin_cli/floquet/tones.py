"""`Tones`, a drive of one tone on the level and one on the coupling, and any drive's `Modes`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qspin_cli.maths.angles import RATIO_TOLERANCE, low_ratios, reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Reals, largest
from qspin_cli.model.generator import Generator, GeneratorTerm
from qspin_cli.model.periodicity import MOST_CYCLES
from qspin_cli.model.wave import Wave

# Recognises one tone on the level and one on the coupling, however they are written.
#
# Every term is a sum of exponentials, and those of one frequency are added up. A carrier that is
# left with one sense of rotation is a constant in the frame that turns with it.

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


def reduced(generator: Generator) -> Reduction:
    """Brings a Hamiltonian without loss to the form of `Tones`, at the points where it has it."""
    count = generator.members
    if not all(isinstance(term, Wave) and term.is_tone for term in generator.terms):
        envelopes = (term.envelope for term in generator.terms if isinstance(term, Wave))
        count = max(count, *(getattr(envelope, "members", 1) for envelope in envelopes), 1)
        columns = np.zeros((7, count))
        columns[0] = math.nan
        return Reduction(columns, np.zeros(count), np.zeros(count))
    level = _side(generator.level, count, real=True)
    omega, constant, forward, backward, complete = _side(generator.coupling, count, real=False)
    ahead, behind = np.abs(forward), np.abs(backward)
    steady = (constant != 0) & (ahead + behind == 0)
    cosine = (constant == 0) & (np.abs(ahead - behind) <= _CANCELLED * (ahead + behind))
    rotating = (constant == 0) & ((ahead == 0) != (behind == 0))
    fits = level.complete & complete & (steady | cosine | rotating)

    carrier = np.where(rotating, np.sign(ahead - behind) * omega, 0.0)
    phase = np.where(cosine, (np.angle(forward) - np.angle(backward)) / 2, 0.0)
    splitting = generator.S0 - generator.S1 + level.constant.real + carrier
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


def _side(terms: Sequence[GeneratorTerm], count: int, real: bool) -> _Side:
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


def _is_cosine(term: GeneratorTerm) -> bool:
    return isinstance(term, Wave) and term.is_tone and not (term.rotating or largest(term.phase))


def missing_structure(generator: Generator) -> str | None:
    """What the Hamiltonian has beyond a plain cosine on the level and one on the coupling."""
    if largest(generator.decay):
        return "decay"
    for term in generator.terms:
        if not isinstance(term, Wave):
            return "noise"
        if not term.is_tone:
            return "a pulse, sweep or table"
        if not _is_cosine(term):
            return "a rotating carrier or a phase"
    oscillating = [t for t in generator.level if isinstance(t, Wave) and largest(t.frequency)]
    if len(oscillating) > 1 or len(generator.coupling) > 1:
        return "several tones on the level or on the coupling"
    return None


def reduction_of(generator: Generator) -> Reduction:
    """The Hamiltonian in the form of `Tones`, at the points where it has it.

    Plain cosines are read off, which is quicker than adding up their exponentials.
    """
    if missing_structure(generator):
        return reduced(generator)
    columns = np.zeros((9, generator.members))
    splitting, e0, omega0, g, omega, _, _, gauge, carrier = columns
    splitting += generator.S0 - generator.S1
    for term in generator.level:
        assert isinstance(term, Wave)
        # A scan may take the level's frequency through 0, where the tone is a constant.
        splitting += term.amplitude.real * (term.frequency == 0)
        e0 += term.amplitude.real * (term.frequency != 0)
        omega0 += np.abs(term.frequency)
    for term in generator.coupling:
        g[:], gauge[:] = np.abs(term.amplitude), np.angle(term.amplitude)
        omega[:] = np.abs(term.frequency)
    return Reduction(columns[:7], gauge, carrier)


@dataclass(frozen=True)
class Tones:
    """H11 − H22 = splitting + e0·cos(omega0·t + phase0) and H12 = g·cos(omega·t + phase).

    There is one entry a point. g is real and not negative: its phase is a change of basis.
    """

    splitting: Reals
    e0: Reals
    omega0: Reals
    g: Reals
    omega: Reals
    phase0: Reals
    phase: Reals

    @classmethod
    def of(cls, generator: Generator) -> "Tones":
        """The tones of a Hamiltonian, in the frame of its rotating carrier if it has one.

        The splitting is NaN where H has no such form.
        """
        return cls(*reduction_of(generator).columns)

    @property
    def has_phases(self) -> bool:
        return bool(np.count_nonzero(self.phase0) or np.count_nonzero(self.phase))

    def __len__(self) -> int:
        return len(self.g)

    def __getitem__(self, points: Integers | Flags | slice) -> "Tones":
        return Tones(*[column[points] for column in vars(self).values()])

    @property
    def scale(self) -> Reals:
        """A bound on the difference of the two instantaneous energies."""
        return np.asarray(np.abs(self.splitting) + np.abs(self.e0) + 2 * self.g)

    @property
    def unsplit(self) -> Flags:
        """Whether the levels coincide, to the rounding of their energies."""
        return np.abs(self.splitting) <= 4 * ROUNDOFF * self.scale

    def angles(self, time: Reals) -> Reals:
        """The phases of the two tones at a time, shape (2, point)."""
        turned = reduced_product(self.omega0, time), reduced_product(self.omega, time)
        return np.array([turned[0] + self.phase0, turned[1] + self.phase])

    def cycles(self) -> tuple[Integers, Integers]:
        """The cycles of omega0 and of omega in one period of H; both −1 where it has none."""
        # A tone counts if it acts, or if the other one gives no period.
        q = (self.omega > 0) & ((self.g > 0) | (self.omega0 == 0))
        p = (self.omega0 > 0) & ((self.e0 != 0) | ~q)
        cycles, both = np.array([p, q], np.int64), p & q
        if both.any():
            ratios = np.array(low_ratios(self.omega0[both] / self.omega[both], MOST_CYCLES))
            cycles[:, both] = np.where(ratios > 0, ratios, -1)
        return cycles[0], cycles[1]

    def generator(self, unit: Reals, p: float, q: float) -> Generator:
        """H, with S0 = −S1, with energies in the given unit and with the frequencies p and q."""
        half = self.splitting / (2 * unit)
        phase0, phase = (self.phase0, self.phase) if self.has_phases else (0.0, 0.0)
        level = (Wave(self.e0 / unit, p, phase=phase0),) if p else ()
        return Generator(half, -half, level, (Wave(self.g / unit, q, phase=phase),))


@dataclass(frozen=True)
class Modes:
    """One Floquet mode (a, b) for each point."""

    start: Complexes  # (2, point): the mode at the start time
    lowest: Reals  # of |b|², over all phases of the drive; may be 0 where it is not needed
    highest: Reals
    mean: Reals
    error: Reals  # of the mode's direction; 1 where it could not be found
    quasi_energy: Reals
    beat_frequency: Reals
    # Whether the motion repeats after one or two periods, as far as double precision can tell.
    repeats: Flags | bool = False
