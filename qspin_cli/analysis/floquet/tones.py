"""`Tones`, a drive of one tone on the level and one on the coupling, and any drive's `Modes`."""

from dataclasses import dataclass

import numpy as np

from qspin_cli.analysis.floquet.reduction import Reduction, reduced
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Reals, largest
from qspin_cli.maths.ratios import low_ratios
from qspin_cli.model.hamiltonian import Hamiltonian, HamiltonianTerm
from qspin_cli.model.periodicity import MOST_CYCLES
from qspin_cli.model.wave import Wave


def _is_cosine(term: HamiltonianTerm) -> bool:
    return isinstance(term, Wave) and term.is_tone and not (term.rotating or largest(term.phase))


def missing_structure(hamiltonian: Hamiltonian) -> str | None:
    """What the Hamiltonian has beyond a plain cosine on the level and one on the coupling."""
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


def reduction_of(hamiltonian: Hamiltonian) -> Reduction:
    """The Hamiltonian in the form of `Tones`, at the points where it has it.

    Plain cosines are read off, which is quicker than adding up their exponentials.
    """
    if missing_structure(hamiltonian):
        return reduced(hamiltonian)
    columns = np.zeros((9, hamiltonian.members))
    splitting, e0, omega0, g, omega, _, _, gauge, carrier = columns
    splitting += hamiltonian.S0 - hamiltonian.S1
    for term in hamiltonian.level:
        assert isinstance(term, Wave)
        # A scan may take the level's frequency through 0, where the tone is a constant.
        splitting += term.amplitude.real * (term.frequency == 0)
        e0 += term.amplitude.real * (term.frequency != 0)
        omega0 += np.abs(term.frequency)
    for term in hamiltonian.coupling:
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
    def of(cls, hamiltonian: Hamiltonian) -> "Tones":
        """The tones of a Hamiltonian, in the frame of its rotating carrier if it has one.

        The splitting is NaN where H has no such form.
        """
        return cls(*reduction_of(hamiltonian).columns)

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

    def hamiltonian(self, unit: Reals, p: float, q: float) -> Hamiltonian:
        """H, with S0 = −S1, with energies in the given unit and with the frequencies p and q."""
        half = self.splitting / (2 * unit)
        phase0, phase = (self.phase0, self.phase) if self.has_phases else (0.0, 0.0)
        level = (Wave(self.e0 / unit, p, phase=phase0),) if p else ()
        return Hamiltonian(half, -half, level, (Wave(self.g / unit, q, phase=phase),))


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
