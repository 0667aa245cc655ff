"""The envelopes that have a formula."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Parameter, Reals
from qspin_cli.model.terms import ALWAYS, NO_KNOTS, Bounds


class _Smooth:
    @property
    def knots(self) -> Reals:
        return NO_KNOTS


@dataclass(frozen=True)
class Flat(_Smooth):
    """1 within the support: a constant, or a square pulse."""

    support: tuple[float, float] = ALWAYS

    @property
    def area(self) -> float:
        return self.support[1] - self.support[0]

    def bounds(self, start: float, stop: float) -> Bounds:
        return Bounds(1.0)

    def sample(self, instants: Instants) -> Reals:
        return np.ones(1)

    def function(self, after: float) -> Callable[[float], float]:
        return lambda t: 1.0


CONSTANT = Flat()


@dataclass(frozen=True)
class Ramp(_Smooth):
    """t − center."""

    center: float
    support: tuple[float, float] = ALWAYS

    def bounds(self, start: float, stop: float) -> Bounds:
        reach = max(abs(start - self.center), abs(stop - self.center))
        return Bounds(reach, 1 / reach, lambda y: 1 + y / reach)

    def sample(self, instants: Instants) -> Reals:
        return instants.since(self.center)

    def function(self, after: float) -> Callable[[float], float]:
        return lambda t: t - self.center


@dataclass(frozen=True)
class Gaussian(_Smooth):
    """exp(−(t − center)²/2·width²)."""

    center: float
    width: float

    @property
    def area(self) -> float:
        return self.width * math.sqrt(2 * math.pi)

    @property
    def support(self) -> tuple[float, float]:
        # Less than 3e-19 of the area lies outside.
        return self.center - 9 * self.width, self.center + 9 * self.width

    def bounds(self, start: float, stop: float) -> Bounds:
        return Bounds(1.0, 1 / self.width, lambda y: np.exp(0.5 * (y / self.width) ** 2))

    def sample(self, instants: Instants) -> Reals:
        return np.exp(-0.5 * (instants.since(self.center) / self.width) ** 2)

    def function(self, after: float) -> Callable[[float], float]:
        center, width = self.center, self.width
        return lambda t: math.exp(-0.5 * ((t - center) / width) ** 2)

    def relative_slope(self, since_center: Parameter) -> Parameter:
        return -since_center / self.width / self.width


@dataclass(frozen=True)
class Sech(_Smooth):
    """1/cosh((t − center)/width)."""

    center: float
    width: float

    @property
    def area(self) -> float:
        return math.pi * self.width

    @property
    def support(self) -> tuple[float, float]:
        # Less than 3e-19 of the area lies outside.
        return self.center - 43 * self.width, self.center + 43 * self.width

    def bounds(self, start: float, stop: float) -> Bounds:
        def growth(y: Reals) -> Reals:
            """There is a pole at y = π·width/2."""
            return np.where(y < 1.55 * self.width, 1 / np.abs(np.cos(y / self.width)), np.inf)

        return Bounds(1.0, 1 / self.width, growth)

    def sample(self, instants: Instants) -> Reals:
        return np.asarray(1 / np.cosh(instants.since(self.center) / self.width))

    def function(self, after: float) -> Callable[[float], float]:
        center, width = self.center, self.width
        return lambda t: 1 / math.cosh((t - center) / width)

    def relative_slope(self, since_center: Parameter) -> Parameter:
        return -np.tanh(since_center / self.width) / self.width
