"""The noiseless H(t) as a matrix, whole or by its terms, for its eigenstates and its energy.

An ideal pulse is no part of it. Matrices have the shape (2, 2, ...).
"""

from collections.abc import Mapping

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check.drives import Drive, DriveSum, read_coupling, read_level
from qspin_cli.check.sequences import NO_STEPS, Steps
from qspin_cli.maths.arrays import Complexes, Reals

SEQUENCE = "sequence"

# A time counts as after a jump that is up to so many steps of a double later.
_EARLY = 3


class Hamiltonian:
    """H = [[S0 + ε, H12], [conj H12, S1 + a step's detuning]]. A part is named as in `work.g`."""

    def __init__(
        self,
        case: Case,
        level: Mapping[str, Drive],
        coupling: Mapping[str, Drive],
        steps: Steps = NO_STEPS,
    ) -> None:
        self._levels, self._start, self.steps = np.diag([case.S0, case.S1]), case.start, steps
        self._level, self._coupling = level, coupling
        self.level, self.coupling = DriveSum([*level.values()]), DriveSum([*coupling.values()])
        self.detunings, self.pulses = DriveSum(steps.level), DriveSum(steps.pulses)
        self.drives = [*self.level.drives, *self.coupling.drives, *self.pulses.drives]

    @classmethod
    def of(cls, case: Case, steps: Steps = NO_STEPS) -> "Hamiltonian":
        return cls(case, read_level(case), read_coupling(case), steps)

    def values(self, left: Reals, offset: Reals, part: str | None = None) -> Complexes:
        """At the times left + offset (stage, window), each on the piece that holds its `left`."""
        H = np.zeros((2, 2, *offset.shape), complex)
        level, coupling = self.level, self.coupling
        if part is None:
            H += self._levels[..., None, None]
        else:
            level, coupling = (
                DriveSum([terms[part]] if part in terms else [])
                for terms in (self._level, self._coupling)
            )
        H[0, 0] += level.values(left, offset).real
        H[0, 1] = coupling.values(left, offset)
        if part in (None, SEQUENCE):
            H[1, 1] -= self.detunings.values(left, offset).real
            H[0, 1] += self.pulses.values(left, offset)
        H[1, 0] = H[0, 1].conj()
        return H

    def at(self, times: Reals, part: str | None = None) -> Complexes:
        """At any times. At a jump it has the value after, but at the start no step has begun."""
        order = np.argsort(times)
        t = times[order]
        later = t + _EARLY * np.spacing(np.abs(t))
        offset = np.array([t - later, later - t])  # a formula takes the branch of their middle
        H = self.values(later, offset, part)
        if part in (None, SEQUENCE):
            H -= self.values(later, offset, SEQUENCE) * (t <= self._start)
        return H[:, :, 0, np.argsort(order)]

    def gaps(self, left: Reals, right: Reals) -> tuple[Reals, Reals]:
        """A lower and an upper bound on the gap, on some ascending intervals."""
        level, coupling, detuning, pulse = (
            each.size(left, right)[0]
            for each in (self.level, self.coupling, self.detunings, self.pulses)
        )
        splitting, shift = abs(self._levels[1, 1] - self._levels[0, 0]), level + detuning
        return np.maximum(splitting - shift, 0), np.hypot(splitting + shift, 2 * (coupling + pulse))


def gap(H: Complexes) -> Reals:
    """The difference of the eigenvalues."""
    return np.asarray(np.hypot((H[0, 0] - H[1, 1]).real, 2 * np.abs(H[0, 1])))


def eigenvectors(H: Complexes) -> Complexes:
    """Those of Hermitian matrices, with the shape (lower or upper, level, ...)."""
    half = np.arctan2(2 * np.abs(H[0, 1]), (H[0, 0] - H[1, 1]).real) / 2
    cos, sin = np.cos(half), np.sin(half) * np.exp(1j * np.angle(H[1, 0]))
    return np.array([[-sin.conj(), cos], [cos, sin]])
