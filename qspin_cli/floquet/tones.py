"""`Tones`: a drive of one tone on the level and one on the coupling, however it is written.

Every term is a sum of exponentials, and those of one frequency are added up. A carrier that is
left with one sense of rotation is a constant in the frame that turns with it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from qspin_cli.evolution.modes import without_relaxation as without_relaxation
from qspin_cli.maths.angles import RATIO_TOLERANCE, low_ratios, reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Reals, largest
from qspin_cli.model.generator import Generator, GeneratorTerm
from qspin_cli.model.periodicity import MOST_CYCLES
from qspin_cli.model.wave import Wave

# A part that is this share of the terms it was added up from is their rounding.
_CANCELLED = 16 * ROUNDOFF


def loss_in(generator: Generator) -> str | None:
    """The loss that rules out unitary Floquet modes. `Rates` of 0 only mark a mixed state."""
    if generator.decays:
        return "decay"
    if generator.losses or any(map(largest, generator.relaxation or ())):
        return "relaxation"
    return "a bath" if generator.baths else None


def missing_structure(generator: Generator) -> str | None:
    """What the generator has beyond a plain cosine on the level and one on the coupling."""
    if loss := loss_in(generator):
        return loss
    for term in generator.terms:
        if not isinstance(term, Wave):
            return "noise"
        if not term.is_tone:
            return "a pulse, sweep or table"
        if term.rotating or largest(term.phase):
            return "a rotating carrier or a phase"
    oscillating = [wave for wave in waves_of(generator.level) if largest(wave.frequency)]
    if len(oscillating) > 1 or len(generator.coupling) > 1:
        return "several tones on the level or on the coupling"
    return None


def waves_of(terms: Sequence[GeneratorTerm]) -> list[Wave]:
    """The terms of a generator that is known to have no noise."""
    waves = [term for term in terms if isinstance(term, Wave)]
    assert len(waves) == len(terms)
    return waves


@dataclass(frozen=True)
class Tones:
    """H11 − H22 = splitting + e0·cos(omega0·t + phase0) and H12 = g·cos(omega·t + phase).

    Each field has one entry a point. This is H in a frame in which state 0 has lost the phase
    carrier·t + gauge, so that g is real and not negative.
    """

    splitting: Reals  # NaN where H has no such form
    e0: Reals
    omega0: Reals
    g: Reals
    omega: Reals
    phase0: Reals
    phase: Reals
    gauge: Reals
    carrier: Reals

    @classmethod
    def zeros(cls, count: int) -> "Tones":
        """So many points with H = 0, whose fields can be filled in."""
        return cls(*np.zeros((len(fields(cls)), count)))

    @classmethod
    def of(cls, generator: Generator) -> "Tones":
        """The tones of a Hamiltonian without loss, in the frame of any rotating carrier."""
        assert not generator.losses
        tones = cls.zeros(generator.members)
        if not all(isinstance(term, Wave) and term.is_tone for term in generator.terms):
            return replace(tones, splitting=tones.splitting + math.nan)
        if missing_structure(generator):
            return _added_up(generator)
        # Plain cosines are read off, which is quicker than adding up their exponentials.
        tones.splitting[:] = generator.S0 - generator.S1
        for wave in waves_of(generator.level):
            # A scan may take the level's frequency through 0, where the tone is a constant.
            tones.splitting[:] += wave.amplitude.real * (wave.frequency == 0)
            tones.e0[:] += wave.amplitude.real * (wave.frequency != 0)
            tones.omega0[:] += np.abs(wave.frequency)
        for wave in generator.coupling:
            tones.g[:], tones.gauge[:] = np.abs(wave.amplitude), np.angle(wave.amplitude)
            tones.omega[:] = np.abs(wave.frequency)
        return tones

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

    def fundamental(self, p: int, q: int) -> Reals:
        """The frequency of the period that holds p cycles of omega0 and q of omega."""
        if p or q:
            return self.omega / q if q else self.omega0 / p
        # A constant H has every period. This one turns the Bloch sphere by π.
        gap = np.hypot(self.splitting, 2 * self.g)
        return np.where(gap > 0, 2 * gap, 1.0)

    def radians(self, p: int, q: int) -> Reals:
        """The angle that the fastest motion covers in that period, which is what a point costs."""
        return math.tau * (self.scale / self.fundamental(p, q) + p + q)


class _Side(NamedTuple):
    """constant + forward·exp(iωt) + backward·exp(−iωt), with one entry a point."""

    frequency: Reals
    constant: Complexes
    forward: Complexes
    backward: Complexes
    complete: Flags  # whether there is no more to it


def _added_up(generator: Generator) -> Tones:
    """The `Tones` of any number of tones, at the points where they add up to that form."""
    count = generator.members
    level = _side(waves_of(generator.level), count, real=True)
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
    return Tones(
        splitting=np.where(fits, splitting, math.nan),
        e0=e0,
        omega0=np.where(rotating & (e0 == 0), 0.0, level.frequency),
        g=np.abs(constant) + ahead + behind,
        omega=omega * cosine,
        phase0=np.angle(level.forward),
        phase=phase,
        gauge=np.where(cosine, np.angle(backward) + phase, np.angle(constant + forward + backward)),
        carrier=carrier,
    )


def _side(terms: Sequence[Wave], count: int, real: bool) -> _Side:
    """Adds up the terms of the level, which is `real`, or of the coupling.

    The frequency is that of the strongest term that oscillates.
    """
    frequencies = np.zeros((2 * len(terms) + 1, count))
    amplitudes = np.zeros(frequencies.shape, complex)
    for row, term in zip(range(0, 2 * len(terms), 2), terms, strict=True):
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
