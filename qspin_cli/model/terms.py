"""What the engine asks of a term of the Hamiltonian, and of its envelope.

Any number of a term may be an array, with one entry for each member of a batch: the points of a
scan or the realizations of the noise. That goes for times too. Bounds are then arrays as well.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Numbers, Parameter, Reals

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
