"""White noise as a truncated Karhunen–Loève series, and its seeded coefficients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qspin_cli.maths.angles import Instants, sine
from qspin_cli.maths.arrays import Reals

# Realizations are drawn in tiles of this many. Changing it changes what every seed means.
_TILE = 64

# The most entries of the (times × modes) matrix of sines that exist at once.
_SINES_AT_ONCE = 2**18


def draw_coefficients(seed: int, realizations: range, modes: int) -> Reals:
    """Standard normal Z, shape (realization, mode).

    Z[i, k] depends on the seed, i and k alone. Each tile has a stream of its own, which is read
    mode by mode, so that asking for more modes only reads further.
    """
    tiles = range(realizations.start // _TILE, (realizations.stop - 1) // _TILE + 1)
    streams = (np.random.SeedSequence(seed, spawn_key=(tile,)) for tile in tiles)
    drawn = [np.random.Generator(np.random.PCG64(s)).standard_normal((modes, _TILE)) for s in streams]
    first = realizations.start % _TILE
    return np.hstack(drawn)[:, first : first + len(realizations)].T


def highest_frequency(modes: int, duration: float) -> float:
    """The truncated noise has no power above this."""
    return (modes - 0.5) * math.pi / duration


@dataclass(frozen=True)
class WhiteNoise:
    """ε(t) = γ·√(2/𝒯)·Σ Z_k·cos((k + ½)πt/𝒯), the derivative of γ·W on [0, 𝒯].

    Its bounds are those of a typical realization, three standard deviations out, and grow with Z
    where Z is larger than is typical. They only guide the choice of panels.
    """

    gamma: float
    duration: float
    Z: Reals  # (realization, mode)

    @cached_property
    def _frequencies(self) -> Reals:
        return (np.arange(self.Z.shape[1]) + 0.5) * (math.pi / self.duration)

    @cached_property
    def _amplitudes(self) -> Reals:
        return self.gamma * math.sqrt(2 / self.duration) * self.Z

    @cached_property
    def _phase_amplitudes(self) -> Reals:
        """Shape (mode, realization)."""
        return np.ascontiguousarray((self._amplitudes / self._frequencies).T)

    @property
    def members(self) -> int:
        return len(self.Z)

    @property
    def bandwidth(self) -> float:
        return highest_frequency(self.Z.shape[1], self.duration)

    @cached_property
    def peak(self) -> float:
        return 3 * math.sqrt(float((self._amplitudes**2).sum(axis=1).max()) / 2)

    def growth(self, y: Reals) -> Reals:
        # The root mean square of cosh(ωy) over a flat spectrum.
        x = 2 * self.bandwidth * y
        return np.sqrt(0.5 + 0.5 * np.sinh(x) / x)

    def function(self) -> Callable[[float], float]:
        (amplitudes,), frequencies = self._amplitudes, self._frequencies
        return lambda t: float(amplitudes @ np.cos(frequencies * t))

    def phase(self, instants: Instants) -> Reals:
        times = instants.since(0.0)
        flat = times.reshape(-1, 1)
        result = np.empty((len(flat), self.members))
        rows = max(1, _SINES_AT_ONCE // len(self._frequencies))
        for first in range(0, len(flat), rows):
            part = slice(first, first + rows)
            np.matmul(sine(flat[part] * self._frequencies), self._phase_amplitudes, out=result[part])
        return result.reshape(*times.shape[:-1], self.members)

    def phase_size(self, horizon: float) -> float:
        # Mode k rounds its angle ω_k·t, which its amplitude a_k/ω_k turns into about a_k·t.
        return self.peak * self.duration / 3
