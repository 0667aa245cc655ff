"""The spectra of noise, each as a sum of harmonics with independent standard normal coefficients.

`SPECTRA` is the table. Its entries are `Process`es, whose fields are the keys of a case. A new
spectrum is a class here, a line in that table, and any new key in `case/noise.py`. One whose
density S(ω) ends, or falls off quickly, is a `Band` and need only describe that density.

S is two-sided throughout, so that the variance is (1/π)·∫S dω over ω > 0.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from qspin_cli.maths.arrays import Flags, Parameter, Reals
from qspin_cli.maths.dual import Dual, NoDerivative, slope_of, value_of
from qspin_cli.maths.expressions import Call, Tree, names_in
from qspin_cli.model import StreamChanged
from qspin_cli.model.baths import Density
from qspin_cli.model.own_spectra import gauss_rules, smooth_parts
from qspin_cli.version import HOW_TO_UPGRADE

# Realizations are drawn in tiles of this many. Changing it changes what every seed means.
_TILE = 64

# Of the first tile of seed 1 with 1,024 modes, from NumPy 2.4: the least Z, the largest, and the
# mean of each times its place in the stream. Fourteen of them come from the sampler's tails.
_FINGERPRINT = (-4.103890207205193, 4.201822396236292, -467.53701749861546)

# A `Band` has so many frequencies in each of its parts, and ω·𝒯 grows by at most so many radians
# over one. Together they give the accuracy that it states. Changing them changes what a seed means.
_NODES_PER_PART, _RADIANS_PER_PART = 6, 8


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


class Lines(NamedTuple):
    """A spectrum as sharp lines: the covariance is Σ variances·cos(frequencies·t)."""

    frequencies: Reals
    variances: Reals


class Lorentzian(NamedTuple):
    """The density S(ω) = γ²/(1 + ω²τ²), which is white if τ is 0.

    It has no end, so its modes stop somewhere, and `noise/modes.py` judges what they leave out.
    """

    gamma: float
    tau: float = 0.0

    @property
    def corner(self) -> float:
        """The frequency at which S has fallen to a half."""
        return 1 / self.tau if self.tau else math.inf

    def variance_above(self, cutoff: float) -> float:
        """∫S dω/π from the cut-off on, which is infinite for white noise."""
        tau = self.tau
        return self.gamma**2 * math.atan2(1, cutoff * tau) / (math.pi * tau) if tau else math.inf

    def blur_above(self, cutoff: float) -> float:
        """∫S/ω² dω/π from the cut-off on: the variance of the phase that this noise causes."""
        x = cutoff * self.tau
        share = 1 - x * math.atan2(1, x) if x < 1e4 else 1 / (3 * x * x)
        return self.gamma**2 / (math.pi * cutoff) * share


@dataclass(frozen=True)
class Process(ABC):
    """A stationary Gaussian process of mean 0. Its fields are the keys that a case must give.

    For derivatives a field may be a `Dual`, on which the weights of the `expansion` then depend.
    """

    OTHER_NAMES: ClassVar[tuple[str, ...]] = ()  # by which a case may ask for it
    MODES_PER_FREQUENCY: ClassVar[int] = 2  # a cosine and a sine

    @abstractmethod
    def expansion(self, duration: float, modes: int) -> Spectrum:
        """The noise on [0, duration]. A process with `fixed_modes` ignores `modes`."""

    @abstractmethod
    def power(self, span: float) -> Lines | Lorentzian:
        """The true spectrum, in a form that gives the covariance for lags up to `span`."""

    def fixed_modes(self, duration: float) -> int | None:
        """The modes that cover all its frequencies. None if its `power` is a `Lorentzian`."""
        return None

    @property
    def frequency_keys(self) -> list[Parameter]:
        """The values that move its frequencies. Points of a scan share modes if these agree."""
        return []


@dataclass(frozen=True)
class White(Process):
    """White noise γ·dW/dt, from the Karhunen–Loève series of the Brownian motion W.

    The paper gives the series just before Eq. (H12H21Case3).
    """

    MODES_PER_FREQUENCY = 1

    gamma: float

    def expansion(self, duration: float, modes: int) -> Spectrum:
        frequencies = (np.arange(modes) + 0.5) * (math.pi / duration)
        weights = np.ones(modes) * (self.gamma * np.sqrt(2 / duration))
        return Spectrum(duration, frequencies, weights, np.zeros(modes, bool), harmonic=True)

    def power(self, span: float) -> Lorentzian:
        return Lorentzian(self.gamma)


@dataclass(frozen=True)
class OrnsteinUhlenbeck(Process):
    """The covariance σ²·exp(−|t|/τ), through its Fourier series on [−𝒯, 𝒯].

    The coefficients are positive, so they can serve as variances, and the series is exact for
    every lag that occurs. Mode 0 is the constant; then cosines and sines alternate.
    """

    OTHER_NAMES = ("ou",)

    sigma: float
    tau: float

    def expansion(self, duration: float, modes: int) -> Spectrum:
        index = np.arange(modes)
        k, ratio = (index + 1) // 2, duration / self.tau
        ends = np.where(k % 2, 1 + np.exp(-ratio), -np.expm1(-ratio))
        variances = np.where(k, 2, 1) * ratio * ends / (ratio**2 + (math.pi * k) ** 2)
        odd = (index % 2 == 0) & (index > 0)
        frequencies = k.astype(float) * (math.pi / duration)
        return Spectrum(duration, frequencies, self.sigma * np.sqrt(variances), odd, harmonic=True)

    def power(self, span: float) -> Lorentzian:
        return Lorentzian(self.sigma * math.sqrt(2 * self.tau), self.tau)


@dataclass(frozen=True)
class QuasiStatic(Process):
    """One constant for each realization, with the variance σ²."""

    OTHER_NAMES = ("static", "quasistatic")

    sigma: float

    def expansion(self, duration: float, modes: int) -> Spectrum:
        weights = np.ones(1) * self.sigma
        return Spectrum(duration, np.zeros(1), weights, np.zeros(1, bool), harmonic=False)

    def power(self, span: float) -> Lines:
        return Lines(np.zeros(1), np.full(1, self.sigma**2))

    def fixed_modes(self, duration: float) -> int:
        return 1


class Band(Process):
    """Any density between two frequencies, as the nodes of Gauss rules for ∫S·cos(ωt) dω/π.

    Each node carries a cosine and a sine. They give the covariance to about 1e-5 of the variance
    for every lag up to 𝒯.
    """

    @abstractmethod
    def breaks(self, widest: float) -> Reals:
        """Ascending frequencies from the band's start to its end, between which its rule holds.

        A part that is wider than `widest` is then cut evenly, so S need be smooth only on that
        scale.
        """

    @abstractmethod
    def rule(self, edges: Reals, size: int) -> tuple[Reals, Reals]:
        """So many frequencies between each two edges, and the deviation of what each stands for."""

    def _parts(self, duration: float) -> tuple[Reals, list[int]]:
        """The breaks, and into how many parts the interval after each is cut."""
        breaks = self.breaks(_RADIANS_PER_PART / duration)
        return breaks, [math.ceil(x * duration / _RADIANS_PER_PART) for x in np.diff(breaks)]

    def _nodes(self, duration: float, per_part: int) -> tuple[Reals, Reals]:
        """The frequencies and their amplitudes."""
        breaks, counts = self._parts(duration)
        edges = np.interp(np.arange(sum(counts) + 1), np.cumsum([0, *counts]), breaks)
        return self.rule(edges, per_part)

    def expansion(self, duration: float, modes: int) -> Spectrum:
        frequencies, amplitudes = self._nodes(duration, _NODES_PER_PART)
        node, odd = np.divmod(np.arange(2 * len(frequencies)), 2)
        return Spectrum(duration, frequencies[node], amplitudes[node], odd == 1, harmonic=False)

    def power(self, span: float) -> Lines:
        """Twice the expansion's nodes, which integrate a filter function to rounding."""
        frequencies, amplitudes = self._nodes(span, 2 * _NODES_PER_PART)
        return Lines(frequencies, amplitudes**2)

    def fixed_modes(self, duration: float) -> int:
        return 2 * _NODES_PER_PART * sum(self._parts(duration)[1])

    @property
    def frequency_keys(self) -> list[Parameter]:
        return [value for name, value in vars(self).items() if name != "sigma"]


def _legendre(edges: Reals, size: int) -> tuple[Reals, Reals]:
    """The Gauss–Legendre nodes between the edges, and their weights."""
    (nodes, weights), half = np.polynomial.legendre.leggauss(size), np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


@dataclass(frozen=True)
class OneOverF(Band):
    """Power ∝ 1/ω between two angular frequencies, with the variance σ²."""

    OTHER_NAMES = ("pink",)

    sigma: float
    low: float
    high: float

    def breaks(self, widest: float) -> Reals:
        """Octaves, up to the frequency at which they would be too wide."""
        knee = min(max(widest, self.low), self.high)
        octaves = math.ceil(math.log2(knee / self.low))
        return np.unique(np.append(np.geomspace(self.low, knee, octaves + 1), self.high))

    def rule(self, edges: Reals, size: int) -> tuple[Reals, Reals]:
        frequencies, widths = _legendre(edges, size)
        variances = widths / frequencies
        return frequencies, self.sigma * np.sqrt(variances / variances.sum())


@dataclass(frozen=True)
class OfFormula(Band):
    """S(ω) from a formula. Its `parts` raise Fault unless it is real, finite and not negative."""

    expression: Density
    low: float
    high: float

    @cached_property
    def parts(self) -> Reals:
        values = {name: value_of(x) for name, x in self.expression.values.items()}
        still = replace(self.expression, values=values)
        return smooth_parts(still, float(self.low), float(self.high), _NODES_PER_PART)

    def breaks(self, widest: float) -> Reals:
        return self.parts

    def rule(self, edges: Reals, size: int) -> tuple[Reals, Reals]:
        frequencies, widths = _legendre(edges, size)
        moving = {name for name, x in self.expression.values.items() if isinstance(x, Dual)}
        if _has_jump(self.expression.tree, moving):
            raise NoDerivative(what="a jump of the noise's spectrum")
        return frequencies, _root(self.expression(frequencies).real * widths / math.pi)

    @property
    def frequency_keys(self) -> list[Parameter]:
        return [self.low, self.high, *(value_of(x) for x in self.expression.values.values())]


def _has_jump(tree: Tree, names: set[str]) -> bool:
    """Whether one of these names moves a jump of the formula."""
    if not isinstance(tree, Call):
        return False
    if tree.operation in ("sign", "mod"):
        return not names.isdisjoint(names_in(tree))
    return any(_has_jump(argument, names) for argument in tree.arguments)


def _root(variances: Reals) -> Reals:
    """Their deviations. Where there is no noise, a key must not make any."""
    absent = value_of(variances) <= 0
    if np.any(slope_of(variances) * absent):
        raise NoDerivative(what="a spectrum that is 0, whose root has no slope")
    return np.where(absent, 0.0, np.sqrt(np.where(absent, 1.0, variances)))


@dataclass(frozen=True)
class OfTable(Band):
    """S(ω) as `scale` times a table, which is linear between its rows of ω and S."""

    samples: Reals
    low: float
    high: float
    scale: float

    def breaks(self, widest: float) -> Reals:
        return np.array([float(self.low), float(self.high)])

    def rule(self, edges: Reals, size: int) -> tuple[Reals, Reals]:
        frequencies, weights = gauss_rules(self.samples, edges, size)
        return frequencies, _root(self.scale * weights / math.pi)

    @property
    def frequency_keys(self) -> list[Parameter]:
        return [self.low, self.high]


SPECTRA: dict[str, type[Process]] = {
    "white": White,
    "ornstein-uhlenbeck": OrnsteinUhlenbeck,
    "1/f": OneOverF,
    "quasi-static": QuasiStatic,
    "formula": OfFormula,
    "table": OfTable,
}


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
            f" seeds stand for; install 'numpy<2.5', give noise.Z, or {HOW_TO_UPGRADE}"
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
