"""Statistics over realizations, gathered batch by batch."""

from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.arrays import Reals


@dataclass(frozen=True)
class Moments:
    """The count, mean and spread of a sample.

    The spread is the sum of the squared deviations from the mean, which merges without
    cancellation.
    """

    count: int
    mean: Reals
    spread: Reals

    def merged(self, other: "Moments") -> "Moments":
        """The moments of both samples together, by Chan, Golub and LeVeque's update."""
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
