"""Adds up the chunks of an ensemble."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.jobs.parts import EnsemblePart, Sums, Trajectories
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.storage.checkpoints import Part


@dataclass(frozen=True)
class Moments:
    """The count, mean and spread of a sample.

    The spread is the sum of the squared deviations from the mean, which merges without
    cancellation.
    """

    count: int
    mean: Reals
    spread: Reals

    @classmethod
    def of(cls, sample: Reals) -> "Moments":
        """Those along the last axis."""
        mean = sample.mean(axis=-1)
        return cls(sample.shape[-1], mean, ((sample - mean[..., None]) ** 2).sum(axis=-1))

    @classmethod
    def merged(cls, samples: Sequence["Moments"]) -> "Moments":
        """Those of several samples together, by Chan, Golub and LeVeque's update."""
        total = samples[0]
        for other in samples[1:]:
            count, step = total.count + other.count, other.mean - total.mean
            spread = total.spread + other.spread + step**2 * (total.count * other.count / count)
            total = cls(count, total.mean + step * (other.count / count), spread)
        return total

    @property
    def deviation(self) -> Reals:
        """The sample standard deviation. One realization has none, and gets 0."""
        return np.sqrt(self.spread / max(self.count - 1, 1))

    @property
    def standard_error(self) -> Reals:
        return self.deviation / float(np.sqrt(self.count))


# A standard error from fewer realizations than this is not trusted.
ENOUGH_FOR_STATISTICS = 100


def realizations_needed(deviation: float, target_sem: float) -> float:
    """How many bring the standard error to its target, if P has this standard deviation."""
    ratio = deviation / target_sem
    return max(ratio * ratio, ENOUGH_FOR_STATISTICS)


class Tally(NamedTuple):
    """All the realizations of an ensemble together."""

    moments: Moments  # of (P, ΔE), shape (2, t)
    error: float
    means: Sums  # each divided by the number of realizations
    trajectories: Trajectories

    @classmethod
    def of(
        cls,
        parts: Iterable[EnsemblePart],
        target_sem: float | None,
        expect: Callable[[float], None],
    ) -> "Tally":
        """Reads the parts, and stops once the standard error of P has reached any target.

        On the way to a target, `expect` is told how many realizations it seems to take.
        """
        total, error = None, 0.0
        sums, stored = dict[str, Numbers](), dict[str, list[Numbers]]()
        for part in parts:
            moments = Moments(int(part["count"]), part["mean"], part["spread"])
            # A sum needs every part. Those of two releases may hold ΔE's curve in different ways.
            names = sums.keys() if total else Sums.__annotations__.keys()
            total = Moments.merged([total, moments]) if total else moments
            error = max(error, float(part["error"]))
            arrays = cast("Part", part)
            sums = {n: sums.get(n, 0) + x for n, x in arrays.items() if n in names}
            for name in Trajectories.__annotations__.keys() & arrays.keys():
                stored.setdefault(name, []).append(arrays[name])
            if target_sem and total.count > 1:
                expect(realizations_needed(float(total.deviation[0].max()), target_sem))
                trusted = total.count >= ENOUGH_FOR_STATISTICS
                if trusted and total.standard_error[0].max() <= target_sem:
                    break
        assert total is not None
        means = {name: values / total.count for name, values in sums.items()}
        joined = {name: np.concatenate(a) if a[1:] else a[0] for name, a in stored.items()}
        return cls(total, error, cast("Sums", means), cast("Trajectories", joined))
