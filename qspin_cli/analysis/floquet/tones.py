"""The Hamiltonians whose maximum over all time can be found, and what is found out about them."""

from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.angles import phasor
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Numbers, Reals, largest
from qspin_cli.maths.ratios import low_ratios
from qspin_cli.model.hamiltonian import Hamiltonian, Term
from qspin_cli.model.periodicity import MOST_CYCLES
from qspin_cli.model.wave import Wave


def _is_cosine(term: Term) -> bool:
    return isinstance(term, Wave) and term.is_tone and not (term.rotating or largest(term.phase))


def missing_structure(hamiltonian: Hamiltonian) -> str | None:
    """Why the Hamiltonian is not of the form of `Tones`, if it is not."""
    if largest(hamiltonian.decay):
        return "decay"
    for term in hamiltonian.terms:
        if not isinstance(term, Wave):
            return "noise"
        if not term.is_tone:
            return "a pulse, sweep or table"
        if not _is_cosine(term):
            return "a rotating carrier or a phase"
    oscillating = [t for t in hamiltonian.level if isinstance(t, Wave) and largest(t.frequency)]
    if len(oscillating) > 1 or len(hamiltonian.coupling) > 1:
        return "several tones on the level or on the coupling"
    return None


@dataclass(frozen=True)
class Tones:
    """H11 − H22 = splitting + e0·cos(omega0·t) and H12 = g·cos(omega·t), with one entry a point.

    g is real and not negative. Its phase is a change of basis, which `gauge` keeps.
    """

    splitting: Reals
    e0: Reals
    omega0: Reals
    g: Reals
    omega: Reals
    gauge: Complexes

    @classmethod
    def of(cls, hamiltonian: Hamiltonian) -> "Tones":
        """For a Hamiltonian that has no `missing_structure`."""
        splitting, level, coupling = hamiltonian.S0 - hamiltonian.S1, Wave(0.0), Wave(0.0)
        for term in hamiltonian.level:
            assert isinstance(term, Wave)
            if largest(term.frequency):
                level = term
            else:
                splitting = splitting + term.amplitude.real
        for drive in hamiltonian.coupling:
            assert isinstance(drive, Wave)
            coupling = drive
        g, ones = coupling.amplitude, np.ones(hamiltonian.members)
        # A scan may take the level's frequency through 0, where the tone is a constant.
        moving = np.not_equal(level.frequency, 0)
        return cls(
            splitting + level.amplitude.real * ~moving * ones,
            level.amplitude.real * moving * ones,
            np.abs(level.frequency) * ones,
            np.abs(g) * ones,
            np.abs(coupling.frequency) * ones,
            phasor(np.angle(g) * ones),
        )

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

    def cycles(self) -> tuple[Integers, Integers]:
        """The cycles of omega0 and of omega in one period of H; both −1 where it has none."""
        q = (self.omega > 0) & ((self.g > 0) | (self.omega0 == 0))
        p = (self.omega0 > 0) & ((self.e0 != 0) | ~q)
        cycles, both = np.array([p, q], np.int64), p & q
        if both.any():
            ratios = np.array(low_ratios(self.omega0[both] / self.omega[both], MOST_CYCLES))
            cycles[:, both] = np.where(ratios > 0, ratios, -1)
        return cycles[0], cycles[1]

    def hamiltonian(
        self, unit: Reals | float, omega0: Numbers | float, omega: Numbers | float
    ) -> Hamiltonian:
        """H, with S0 = −S1, with energies in the given unit and with new frequencies."""
        half = self.splitting / (2 * unit)
        level = (Wave(self.e0 / unit, omega0),) if np.any(omega0) else ()
        return Hamiltonian(half, -half, level, (Wave(self.g / unit, omega),))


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
