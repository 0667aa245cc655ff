"""Gaussian noise on [0, 𝒯] as a sum of harmonics with independent standard normal coefficients."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from qspin_cli.maths.arrays import Flags, Reals
from qspin_cli.model.errors import StreamChanged

# Realizations are drawn in tiles of this many. Changing it changes what every seed means.
_TILE = 64

# Of the first tile of seed 1 with 1,024 modes, from NumPy 2.4: the least Z, the largest, and the
# mean of each times its place in the stream. Fourteen of them come from the sampler's tails.
_FINGERPRINT = (-4.103890207205193, 4.201822396236292, -467.53701749861546)

# 1/f noise has so many frequencies in each band, and ω·𝒯 grows by at most so many radians over one.
# Together they give the accuracy that `one_over_f` states. Changing them changes what a seed means.
_NODES_PER_BAND, _RADIANS_PER_BAND = 6, 8


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A noise on [0, duration], as the frequencies and weights of its harmonics.

    ξ(t) = Σ weights_k·Z_k·cos(frequencies_k·t), with a sine in place of the cosine if odd.
    """

    duration: float
    frequencies: Reals
    weights: Reals
    odd: Flags
    harmonic: bool  # whether every frequency is a multiple of π/2𝒯

    @property
    def modes(self) -> int:
        return len(self.frequencies)

    @property
    def is_white(self) -> bool:
        return self.harmonic and bool(self.frequencies[0])

    @property
    def highest_frequency(self) -> float:
        return float(self.frequencies[-1])


def white(gamma: float, duration: float, modes: int) -> Spectrum:
    """White noise γ·dW/dt, from the Karhunen–Loève series of the Brownian motion W.

    The paper gives the series just before Eq. (H12H21Case3).
    """
    frequencies = (np.arange(modes) + 0.5) * (math.pi / duration)
    weights = np.ones(modes) * (gamma * np.sqrt(2 / duration))
    return Spectrum(duration, frequencies, weights, np.zeros(modes, bool), harmonic=True)


def quasi_static(sigma: float, duration: float) -> Spectrum:
    """One constant for each realization."""
    return Spectrum(duration, np.zeros(1), np.ones(1) * sigma, np.zeros(1, bool), harmonic=False)


def ornstein_uhlenbeck(sigma: float, tau: float, duration: float, modes: int) -> Spectrum:
    """The covariance σ²·exp(−|t|/τ), through its Fourier series on [−𝒯, 𝒯].

    The coefficients are positive, so they can serve as variances, and the series is exact for
    every lag that occurs. Mode 0 is the constant; then cosines and sines alternate.
    """
    index = np.arange(modes)
    k, ratio = (index + 1) // 2, duration / tau
    ends = np.where(k % 2, 1 + np.exp(-ratio), -np.expm1(-ratio))
    variances = np.where(k, 2, 1) * ratio * ends / (ratio**2 + (math.pi * k) ** 2)
    odd = (index % 2 == 0) & (index > 0)
    frequencies = k.astype(float) * (math.pi / duration)
    return Spectrum(duration, frequencies, sigma * np.sqrt(variances), odd, harmonic=True)


def _one_over_f_bands(low: float, high: float, duration: float) -> tuple[int, float, int]:
    """The number of octaves up to a knee, that knee, and the number of equal bands above it."""
    knee = min(max(_RADIANS_PER_BAND / duration, low), high)
    octaves = math.ceil(math.log2(knee / low))
    return octaves, knee, math.ceil((high - knee) * duration / _RADIANS_PER_BAND)


def one_over_f_modes(low: float, high: float, duration: float) -> int:
    """How many modes `one_over_f` gives."""
    octaves, _, bands = _one_over_f_bands(low, high, duration)
    return 2 * _NODES_PER_BAND * (octaves + bands)


def one_over_f(
    sigma: float, low: float, high: float, duration: float, per_band: int = _NODES_PER_BAND
) -> Spectrum:
    """Power ∝ 1/ω between two angular frequencies, with variance σ².

    The frequencies are Gauss–Legendre nodes of the covariance ∫cos(ωt)·dω/ω, which they reproduce
    to 1e-5·σ² for every lag up to 𝒯. Each carries a cosine and a sine.
    """
    octaves, knee, bands = _one_over_f_bands(low, high, duration)
    edges = np.append(np.geomspace(low, knee, octaves + 1), np.linspace(knee, high, bands + 1)[1:])
    nodes, weights = np.polynomial.legendre.leggauss(per_band)
    half = np.diff(edges)[:, None] / 2
    frequencies = edges[:-1, None] + half * (1 + nodes)
    variances = half * weights / frequencies
    amplitudes = np.repeat(np.sqrt(variances / variances.sum()), 2)
    odd = np.arange(len(amplitudes)) % 2 == 1
    return Spectrum(duration, np.repeat(frequencies, 2), sigma * amplitudes, odd, harmonic=False)


def _tile(seed: int, tile: int, modes: int, source: int = 0) -> Reals:
    """The normal numbers of one tile of realizations, shape (mode, realization)."""
    key = (tile, source) if source else (tile,)
    stream = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))
    return np.random.Generator(stream).standard_normal((modes, _TILE))


@cache
def _check_stream() -> None:
    """Raises StreamChanged if this NumPy draws other numbers from a seed.

    NumPy promises to keep PCG64's integers, but not how it makes normal numbers from them.
    """
    Z = _tile(1, 0, 1024).ravel()
    found = Z.min(), Z.max(), np.mean(Z * np.arange(Z.size))
    if not np.allclose(found, _FINGERPRINT, rtol=1e-12, atol=0):
        raise StreamChanged(
            f"noise.seed: NumPy {np.__version__} draws other normal numbers than those that qspin's"
            " seeds stand for; upgrade qspin, install 'numpy<2.5', or give noise.Z"
        )


def draw_coefficients(seed: int, realizations: range, modes: int, source: int = 0) -> Reals:
    """Standard normal Z, shape (realization, mode).

    Z[i, k] depends on the seed, the source's place in its list, i and k alone. Each tile has a
    stream of its own, which is read mode by mode, so that more modes only read further.
    """
    _check_stream()
    parts = []
    for tile in range(realizations.start // _TILE, (realizations.stop - 1) // _TILE + 1):
        wanted = slice(max(realizations.start - tile * _TILE, 0), realizations.stop - tile * _TILE)
        parts.append(_tile(seed, tile, modes, source)[:, wanted])
    return np.hstack(parts).T
