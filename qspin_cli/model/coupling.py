"""Coupling terms: an amplitude, an envelope and a cosine carrier."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.angles import Instants, cosine
from qspin_cli.maths.arrays import ComplexParameter, Numbers, Parameter, Reals, largest

# Beyond this many σ from its center lies less than 3e-19 of a Gaussian's area.
_GAUSSIAN_REACH = 9.0


@dataclass(frozen=True)
class Gaussian:
    """The envelope exp(−(t − center)²/2σ²)."""

    center: float
    sigma: float

    @property
    def area(self) -> float:
        return self.sigma * math.sqrt(2 * math.pi)

    @property
    def bandwidth(self) -> float:
        return 1 / self.sigma

    @property
    def support(self) -> tuple[float, float]:
        reach = _GAUSSIAN_REACH * self.sigma
        return self.center - reach, self.center + reach

    def growth(self, y: Reals) -> Reals:
        return np.exp(0.5 * (y / self.sigma) ** 2)

    def function(self) -> Callable[[float], float]:
        center, sigma = self.center, self.sigma
        return lambda t: math.exp(-0.5 * ((t - center) / sigma) ** 2)

    def sample(self, instants: Instants) -> Reals:
        return np.exp(-0.5 * (instants.since(self.center) / self.sigma) ** 2)


@dataclass(frozen=True)
class Drive:
    """H12(t) = amplitude·envelope(t)·cos(frequency·t). No envelope means 1 at all times."""

    amplitude: ComplexParameter
    frequency: Parameter = 0.0
    envelope: Gaussian | None = None

    @property
    def members(self) -> int:
        return max(np.size(self.amplitude), np.size(self.frequency))

    @property
    def bandwidth(self) -> float:
        return largest(self.frequency) + (self.envelope.bandwidth if self.envelope else 0.0)

    @property
    def peak(self) -> float:
        return largest(self.amplitude)

    @property
    def support(self) -> tuple[float, float]:
        return self.envelope.support if self.envelope else (-math.inf, math.inf)

    def growth(self, y: Reals) -> Reals:
        carrier = np.cosh(largest(self.frequency) * y)
        return carrier * self.envelope.growth(y) if self.envelope else carrier

    def function(self) -> Callable[[float], complex]:
        amplitude, frequency = complex(self.amplitude), float(self.frequency)
        if self.envelope is None:
            return lambda t: amplitude * math.cos(frequency * t)
        envelope = self.envelope.function()
        return lambda t: amplitude * (envelope(t) * math.cos(frequency * t))

    def sample(self, instants: Instants) -> Numbers:
        values: Numbers = np.asarray(self.amplitude)
        if largest(self.frequency):
            values = values * cosine(instants.angle(self.frequency))
        if self.envelope:
            values = values * self.envelope.sample(instants)
        return values
