"""The envelopes that the kernel has a formula for."""

import math
from dataclasses import dataclass

from qspin_cli.maths.arrays import Parameter, Reals
from qspin_cli.maths.parameters import cos, exp, larger, modulus
from qspin_cli.model.terms import ALWAYS, NO_KNOTS, Bounds, Support

_FLAT = Bounds(1.0)


class _Smooth:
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
class Constant(_Smooth):
    """1 at all times."""


CONSTANT = Constant()


@dataclass(frozen=True)
class Square(_Smooth):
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
class Ramp(_Smooth):
    """t − center."""

    center: Parameter

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        peak = larger(larger(modulus(start - self.center), modulus(stop - self.center)), 1e-150)
        return Bounds(peak, 1 / peak, lambda y: 1 + y / peak)


@dataclass(frozen=True)
class Gaussian(_Smooth):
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
class Sech(_Smooth):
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
