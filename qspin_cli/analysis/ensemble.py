"""Statistics over realizations, gathered batch by batch."""

from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.maths.matrices import squared_modulus


@dataclass(frozen=True)
class Moments:
    """The mean, and the sum of the squared deviations from it, which merge without cancellation."""

    count: int
    mean: Reals
    spread: Reals

    @classmethod
    def of(cls, values: Reals) -> "Moments":
        """Over the last axis."""
        mean = values.mean(axis=-1)
        deviations = values - mean[..., None]
        return cls(values.shape[-1], mean, np.einsum("...i,...i->...", deviations, deviations))

    def merged(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update."""
        count, step = self.count + other.count, other.mean - self.mean
        spread = self.spread + other.spread + step**2 * (self.count * other.count / count)
        return Moments(count, self.mean + step * (other.count / count), spread)

    @property
    def deviation(self) -> Reals:
        """The sample standard deviation. One realization has none, and gets 0."""
        return np.sqrt(self.spread / max(self.count - 1, 1))

    @property
    def standard_error(self) -> Reals:
        return self.deviation / float(np.sqrt(self.count))


def summed_density(states: Complexes) -> Complexes:
    """Σ|φ⟩⟨φ| over the last axis of states (2, t, member), shape (2, 2, t)."""
    return np.asarray(np.vecdot(states[None], states[:, None]))


def summed_fidelity(U: Complexes, ideal: Complexes, unitary: bool) -> Reals:
    """Σ over members of the gate fidelity averaged over states: (|Tr M|² + Tr M†M)/6, M = ideal†·U.

    U has shape (2, 2, t, member), and `ideal` (2, 2, t).
    """
    overlap = squared_modulus(np.einsum("ijt,ijtm->tm", ideal.conj(), U)).sum(axis=1)
    if unitary:
        return np.asarray((overlap + 2 * U.shape[3]) / 6)
    norm = squared_modulus(np.einsum("kit,kjtm->ijtm", ideal.conj(), U)).sum(axis=(0, 1, 3))
    return np.asarray((overlap + norm) / 6)
