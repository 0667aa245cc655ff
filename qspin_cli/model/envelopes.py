"""Envelopes: the slow factor E(t) of a wave, and the few that have a closed form.

Any number here may be an array, with an entry for each member of a batch: the points of a scan or
the realizations of the noise. That goes for times too, and results are then arrays as well. Any
number may also be a `Dual`, and values, integrals and supports then carry its slope. Bounds and
knots, which only serve to plan the panels, are asked of the `frozen` envelope.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    ComplexParameter,
    Numbers,
    Parameter,
    Reals,
    cos,
    exp,
    larger,
    modulus,
)
from qspin_cli.maths.dual import Dual
from qspin_cli.maths.expressions import FUNCTIONS

Support: TypeAlias = tuple[Parameter, Parameter]

ALWAYS: Support = (-math.inf, math.inf)
NO_KNOTS: Reals = np.empty(0)

# A jump is looked at from so many steps of double precision away. It is located to half that.
GRAIN = 8


def _no_growth(distance: Parameter) -> Parameter:
    return 1.0


class Bounds(NamedTuple):
    """How large and how smooth a function of time is, during some interval."""

    peak: Parameter
    bandwidth: Parameter = 0.0  # the angular frequency at which it varies
    growth: Callable[[Parameter], Parameter] = _no_growth  # of the peak, at the times t + iy
    rounded_angle: Parameter = 0.0  # the largest angle in it that suffers plain rounding
    reach: Parameter = math.inf  # `growth` holds for y up to here, short of any pole


_FLAT = Bounds(1.0)


class Span(NamedTuple):
    """The times from the start to the stop of a run."""

    start: Parameter
    stop: Parameter

    @property
    def grain(self) -> Parameter:
        """Times that are closer than this are meant to be the same."""
        horizon = larger(modulus(self.start), modulus(self.stop))
        return GRAIN * np.spacing(larger(horizon, 1e-200))


class Jumps(NamedTuple):
    """Some jumps of a function of time. Each array has the shape (jump, member or 1)."""

    times: Reals
    speeds: Reals  # the slopes of the times, as a key moves them
    heights: Numbers  # the value after, less the value before


class Envelope:
    """A function of time that is smooth within its support, except at its knots.

    The default values are those of E(t) = 1.
    """

    # Whether it dies away by the ends of its support, and so does not jump there.
    fades = False

    # Whether its knots are known only once `during` has looked at a span.
    needs_a_survey = False

    @property
    def members(self) -> int:
        """The size of a batch that does not show in the support, or 1."""
        return 1

    @property
    def support(self) -> Support:
        """Outside these times the function is negligible, and is taken as 0."""
        return ALWAYS

    @property
    def knots(self) -> Reals:
        """Ascending times of jumps and kinks, shape (knot,) or (knot, member)."""
        return NO_KNOTS

    @property
    def cuts(self) -> list[Parameter]:
        """Times within the support at which a new segment should begin."""
        return []

    @property
    def timing_error(self) -> Parameter:
        """The error in its integral because the times of its jumps are not known exactly."""
        return 0.0

    @property
    def repeating_frequencies(self) -> tuple[Parameter, ...] | None:
        """The frequencies at which it repeats for ever, or None if it does not."""
        return None

    def during(self, start: Parameter, stop: Parameter) -> "Envelope":
        """The same, with `knots` and `cuts` that are complete between these times."""
        return self

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        """Its bounds between two times, which must be finite even outside its support."""
        return _FLAT

    def sample(self, instants: Instants) -> Numbers:
        """Values that broadcast against the instants, each on the piece that holds its base.

        Outside the support they mean nothing.
        """
        return np.ones(np.shape(instants.offset))

    def relative_slope(self, instants: Instants) -> Reals:
        """E′/E, for the envelopes that may have DRAG."""
        raise NotImplementedError

    def integral_between(self, start: Parameter, stop: Parameter) -> ComplexParameter:
        """∫E dt. A square envelope must cover that whole interval."""
        return stop - start

    def edges(self, span: Span, hidden: bool = True) -> Iterator[Reals]:
        """Times, (·, member or 1), that cut the span into pieces on which its slope is smooth.

        Knots that the engine plans with may be left out. It passes over a term that is `hidden` by
        an amplitude of 0.
        """
        yield from ()

    def jumps(self, span: Span) -> Iterator[Jumps]:
        """Its jumps within the span, but for those at the ends of its support."""
        yield from ()


@dataclass(frozen=True)
class Constant(Envelope):
    """1 at all times."""

    repeating_frequencies = ()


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

    def sample(self, instants: Instants) -> Reals:
        return instants.since(self.center)

    def integral_between(self, start: Parameter, stop: Parameter) -> Parameter:
        return (stop - start) * ((start - self.center) + (stop - self.center)) / 2


_plain_erf = np.vectorize(math.erf, otypes=[float])  # SciPy's is slow to import


def _erf(x: Parameter) -> Parameter:
    value: Parameter = FUNCTIONS["erf"](x) if isinstance(x, Dual) else _plain_erf(x)[()]
    return value


@dataclass(frozen=True)
class Gaussian(Envelope):
    """exp(−(t − center)²/(2·width²))."""

    center: Parameter
    width: Parameter

    fades = True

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

    def sample(self, instants: Instants) -> Reals:
        u = instants.since(self.center) / self.width
        return np.exp(-0.5 * u * u)

    def relative_slope(self, instants: Instants) -> Reals:
        return -instants.since(self.center) / self.width / self.width

    def integral_between(self, start: Parameter, stop: Parameter) -> Parameter:
        a, b = ((time - self.center) / self.width / math.sqrt(2) for time in (start, stop))
        return self.area / 2 * (_erf(b) - _erf(a))


@dataclass(frozen=True)
class Sech(Envelope):
    """1/cosh((t − center)/width)."""

    center: Parameter
    width: Parameter

    fades = True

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

    def sample(self, instants: Instants) -> Reals:
        values: Reals = FUNCTIONS["sech"](instants.since(self.center) / self.width)
        return values

    def relative_slope(self, instants: Instants) -> Reals:
        return -np.tanh(instants.since(self.center) / self.width) / self.width

    def integral_between(self, start: Parameter, stop: Parameter) -> Parameter:
        a, b = (np.tanh((time - self.center) / self.width / 2) for time in (start, stop))
        integral: Parameter = 2 * self.width * (np.arctan(b) - np.arctan(a))
        return integral
