"""What the engine asks of a term of the Hamiltonian, and of its envelope.

Any number of a term may be an array, with one entry for each member of a batch: the points of a
scan or the realizations of the noise. That goes for times too. Bounds are then arrays as well.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Numbers, Parameter, Reals, cos, exp, larger, modulus

Support: TypeAlias = tuple[Parameter, Parameter]

ALWAYS: Support = (-math.inf, math.inf)
NO_KNOTS: Reals = np.empty(0)


def _no_growth(distance: Parameter) -> Parameter:
    return 1.0


class Bounds(NamedTuple):
    """How large and how smooth a function of time is, during some interval."""

    peak: Parameter
    bandwidth: Parameter = 0.0  # the angular frequency at which it varies
    growth: Callable[[Parameter], Parameter] = _no_growth  # of the peak, at the times t + iy
    rounded_angle: Parameter = 0.0  # the largest angle in it that suffers plain rounding
    reach: Parameter = math.inf  # `growth` holds for y up to here, short of any pole


class Shape(Protocol):
    """A function of time that is smooth within its support, except at its knots."""

    @property
    def support(self) -> Support:
        """Outside these times the function is negligible, and is taken as 0."""

    @property
    def knots(self) -> Reals:
        """Ascending times of jumps and kinks, shape (knot,) or (knot, member)."""

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        """Its bounds between two times, which must be finite even outside its support."""


@runtime_checkable
class SampledShape(Shape, Protocol):
    """A shape that the kernel has no formula for. It reaches the kernel as values on the nodes."""

    def sample(self, instants: Instants) -> Numbers:
        """Values that broadcast against the instants, each on the piece that holds its base."""


# The envelopes that the kernel has a formula for.

_FLAT = Bounds(1.0)


class Envelope:
    """The defaults of an envelope: no knots, no end, and a peak of 1."""

    @property
    def knots(self) -> Reals:
        return NO_KNOTS

    @property
    def support(self) -> Support:
        return ALWAYS

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        return _FLAT


@dataclass(frozen=True)
class Constant(Envelope):
    """1 at all times."""


CONSTANT = Constant()


@dataclass(frozen=True)
class Square(Envelope):
    """1 from start to stop."""

    start: Parameter
    stop: Parameter

    @property
    def area(self) -> Parameter:
        return self.stop - self.start

    @property
    def support(self) -> Support:
        return self.start, self.stop


@dataclass(frozen=True)
class Ramp(Envelope):
    """t − center."""

    center: Parameter

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        peak = larger(larger(modulus(start - self.center), modulus(stop - self.center)), 1e-150)
        return Bounds(peak, 1 / peak, lambda y: 1 + y / peak)


@dataclass(frozen=True)
class Gaussian(Envelope):
    """exp(−(t − center)²/(2·width²))."""

    center: Parameter
    width: Parameter

    @property
    def area(self) -> Parameter:
        return self.width * math.sqrt(2 * math.pi)

    @property
    def support(self) -> Support:
        # Less than 3e-19 of the area lies outside.
        return self.center - 9 * self.width, self.center + 9 * self.width

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        """Its bounds. It has no pole, so their reach of five widths is empirical."""
        width = self.width
        return Bounds(1.0, 1 / width, lambda y: exp(0.5 * (y / width) ** 2), reach=5 * width)


@dataclass(frozen=True)
class Sech(Envelope):
    """1/cosh((t − center)/width)."""

    center: Parameter
    width: Parameter

    @property
    def area(self) -> Parameter:
        return math.pi * self.width

    @property
    def support(self) -> Support:
        # Less than 3e-19 of the area lies outside.
        return self.center - 43 * self.width, self.center + 43 * self.width

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        """Its bounds, which hold short of the pole at t = center + iπ·width/2."""
        width = self.width
        return Bounds(1.0, 1 / width, lambda y: 1 / cos(y / width), reach=1.5 * width)
