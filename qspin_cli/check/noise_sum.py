"""Noise as the check reads it: ξ(t) = Re Σ Z_k·w_k·exp(iω_k·t), for given coefficients Z.

A spectrum is a function in `SPECTRA` that gives the frequencies ω and the weights w of its modes on
[0, 𝒯]. A weight is imaginary for a sine. The modes of a user's spectrum depend on the solver's
choices, so `jobs/checking` adds those to the table, and `verify_modes` holds them against S(ω).
"""

import math
from collections.abc import Callable

import numpy as np

from qspin_cli.case.noise import AMPLITUDE, LEVEL, PHASE, Noise, Source, Sources, sources_of
from qspin_cli.check.envelopes import Envelope, Size, TableEnvelope
from qspin_cli.check.formulas import in_omega
from qspin_cli.check.verdicts import Difference, held_to
from qspin_cli.maths.arrays import Complexes, Reals

# Summing the modes at every time would take too long, so they are summed into Taylor series about
# the points of a grid. The fastest mode turns by at most 2 radians from a point to a window's
# middle, and by 0.5 more to its ends, and 2.5²⁷/27! is below 1e-17.
_REACH, _TAYLOR_TERMS = 2.0, 27

_MODES_AT_ONCE = 128

# The modes must give the covariance at these shares of 𝒯, to within this share of the variance.
_LAGS, _COVARIANCE = (0.0, 0.003, 0.02, 0.11, 0.37, 0.71, 1.0), 1e-4


def _white(source: Source, duration: float) -> tuple[Reals, Complexes]:
    """γ·√(2/𝒯)·cos((k + ½)·πt/𝒯)."""
    assert source.strength is not None
    k = np.arange(int(source.modes))
    weight = source.strength * math.sqrt(2 / duration)
    return (k + 0.5) * math.pi / duration, np.full(len(k), weight, complex)


def _ornstein_uhlenbeck(source: Source, duration: float) -> tuple[Reals, Complexes]:
    """The Fourier series of σ²·exp(−|t|/τ) on [−𝒯, 𝒯]: a constant, then cosines and sines."""
    assert source.sigma is not None and source.tau is not None
    k = np.arange(int(source.modes))
    n, x = (k + 1) // 2, duration / source.tau
    ends = np.where(n % 2, 1 + math.exp(-x), -math.expm1(-x))
    variances = np.where(n, 2, 1) * ends * x / (x * x + (math.pi * n) ** 2)
    kinds = np.where((k % 2 == 0) & (k > 0), -1j, 1)
    return n * math.pi / duration, source.sigma * np.sqrt(variances) * kinds


def _one_over_f(source: Source, duration: float) -> tuple[Reals, Complexes]:
    """Six Gauss–Legendre nodes of dω/ω in each band: octaves at first, and then widths of 8/𝒯."""
    low, high, sigma = source.low, source.high, source.sigma
    assert low is not None and high is not None and sigma is not None
    knee = min(max(8 / duration, low), high)
    edges = np.append(
        np.geomspace(low, knee, math.ceil(math.log2(knee / low)) + 1),
        np.linspace(knee, high, math.ceil((high - knee) * duration / 8) + 1)[1:],
    )
    nodes, weights = np.polynomial.legendre.leggauss(6)
    widths = np.diff(edges)[:, None]
    frequencies = edges[:-1, None] + widths * (nodes + 1) / 2
    shares = (widths * weights / frequencies).ravel()
    return frequencies.repeat(2), np.kron(sigma * np.sqrt(shares / shares.sum()), [1, -1j])


SPECTRA: dict[str, Callable[[Source, float], tuple[Reals, Complexes]]] = {
    "white": _white,
    "ornstein-uhlenbeck": _ornstein_uhlenbeck,
    "1/f": _one_over_f,
    "quasi-static": lambda source, _: (np.zeros(1), np.array([source.sigma], complex)),
}


def verify_modes(source: Source, duration: float) -> Difference:
    """How far the modes' covariance is from (1/π)·∫S·cos ωt dω, as a share of the variance."""
    low, high = source.low or 0.0, source.high or 0.0
    density: Envelope
    if source.expression:
        density = in_omega(source.expression, low, high)
    else:
        assert source.samples is not None
        omega, S = source.samples.array.T
        density = TableEnvelope(
            omega, S * (1.0 if source.scale is None else source.scale), "linear"
        )
    cuts, lags = np.unique(np.clip(density.cuts, low, high)), duration * np.array(_LAGS)
    wanted = np.array([density.integral(cuts, lag).real / math.pi for lag in lags])
    frequencies, weights = SPECTRA[source.spectrum](source, duration)

    def modes_at(t: Reals) -> Reals:
        return np.asarray((weights * np.exp(1j * np.outer(t, frequencies))).real)

    # The two times lie about the middle, so that the sines count too.
    found = (modes_at((duration - lags) / 2) * modes_at((duration + lags) / 2)).sum(axis=1)
    return held_to(np.abs(found - wanted) / (wanted[0] or 1.0), _COVARIANCE)


class NoiseSum:
    """ξ(t) of one source, for each row of Z."""

    def __init__(self, frequencies: Reals, weights: Complexes, duration: float, Z: Reals) -> None:
        self.members, self.modes = Z.shape
        self._frequencies = frequencies
        self._amplitudes = (Z * weights).T  # (mode, member)
        fastest = float(self._frequencies.max())
        self._radius = _REACH / max(fastest, 1 / duration)
        # Two standard deviations will do for a peak: windows that meet more are halved.
        power = float((np.abs(self._amplitudes) ** 2).sum(axis=0).max())
        self.size = Size(math.sqrt(2 * power), fastest, fastest * duration)

    def values(self, left: Reals, offset: Reals) -> Reals:
        """ξ at the times left + offset (stage, window), with a last axis over the members."""
        nearest = np.rint((left + offset.max(axis=0) / 2) / (2 * self._radius))
        points, point_of = np.unique(nearest * (2 * self._radius), return_inverse=True)
        x = ((left - points[point_of]) + offset).T / self._radius
        powers = np.vander(x.ravel(), _TAYLOR_TERMS, increasing=True).reshape(*x.shape, -1)
        return np.asarray((powers @ self._taylor(points)[point_of]).swapaxes(0, 1))

    def _taylor(self, points: Reals) -> Reals:
        """The coefficients in (t − point)/radius, shape (point, power, member)."""
        total = np.zeros((len(points), _TAYLOR_TERMS * self.members))
        for first in range(0, self.modes, _MODES_AT_ONCE):
            part = slice(first, first + _MODES_AT_ONCE)
            frequencies = self._frequencies[part]
            factors = np.ones((len(frequencies), _TAYLOR_TERMS), complex)
            factors[:, 1:] = 1j * self._radius * frequencies[:, None] / np.arange(1, _TAYLOR_TERMS)
            series = factors.cumprod(axis=1)[:, :, None] * self._amplitudes[part, None]
            phasors = np.exp(1j * np.outer(points, frequencies))
            total += (phasors @ series.reshape(len(frequencies), -1)).real
        return total.reshape(len(points), _TAYLOR_TERMS, self.members)


class Noises:
    """All sources, by what they act on. A row of Z has their modes side by side."""

    def __init__(self, noise: Noise | Sources, duration: float, Z: Reals) -> None:
        self.members, first = len(Z), 0
        self._on: dict[str, list[NoiseSum]] = {LEVEL: [], AMPLITUDE: [], PHASE: []}
        for source in sources_of(noise).values():
            if source.spectrum not in SPECTRA:
                raise NotImplementedError(f"the ODE check does not know {source.spectrum} noise")
            frequencies, weights = SPECTRA[source.spectrum](source, duration)
            own, first = Z[:, first : first + len(weights)], first + len(weights)
            self._on[source.acts_on].append(NoiseSum(frequencies, weights, duration, own))
        assert first == Z.shape[1]
        self.all = [total for sums in self._on.values() for total in sums]
        self.on_phase = bool(self._on[PHASE])

    def added(self, target: str, left: Reals, offset: Reals) -> Reals:
        """What is added to the level or the phase. Shapes are those of `NoiseSum.values`."""
        zero = np.zeros((*offset.shape, self.members))
        return sum((total.values(left, offset) for total in self._on[target]), zero)

    def scaled(self, coupling: Complexes, left: Reals, offset: Reals) -> Complexes:
        """The coupling under the noise on its amplitude."""
        for total in self._on[AMPLITUDE]:
            coupling = coupling * (1 + total.values(left, offset))
        return coupling

    @property
    def level_size(self) -> Size:
        """The size of the noise on the level. Its last entry is peak × rounded angle."""
        sizes = np.array([(0, 0, 0), *(total.size for total in self._on[LEVEL])])
        peaks, bandwidths, angles = sizes.T
        return Size(peaks.sum(), bandwidths.max(), peaks @ angles)

    @property
    def factor_size(self) -> Size:
        """The size of the factor by which noise multiplies the coupling."""
        peak, bandwidth, rounded = 1.0, 0.0, 0.0
        for target in (AMPLITUDE, PHASE):
            for size in (total.size for total in self._on[target]):
                height, fastest, angle = map(float, size)
                peak *= 1 + height * (target == AMPLITUDE)
                bandwidth = max(bandwidth, fastest * (1 + min(height, 1.0) * (target == PHASE)))
                rounded += height * (1 + angle)
        return Size(peak, bandwidth, rounded)

    @property
    def slope(self) -> float:
        """A bound on how fast that factor changes."""
        sizes = (total.size for total in (*self._on[AMPLITUDE], *self._on[PHASE]))
        return float(sum(size.peak * size.bandwidth for size in sizes))
