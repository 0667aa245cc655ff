"""What the solvers ask of a term of the Hamiltonian.

A term's parameters may be arrays, with one entry for each member of a batch: the points of a scan
or the realizations of the noise. Bounds then hold for the whole batch, and times are shared.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Numbers, Reals

ALWAYS = (-math.inf, math.inf)
NO_KNOTS: Reals = np.empty(0)


@dataclass(frozen=True)
class Bounds:
    """How large and how smooth a function of time is, during some interval."""

    peak: float
    bandwidth: float = 0.0  # the angular frequency at which it varies
    growth: Callable[[Reals], Reals] = np.ones_like  # of the peak, at the complex times t + iy
    rounded_angle: float = 0.0  # the largest angle in it that suffers plain rounding


class Shape(Protocol):
    """A function of time that is smooth within its support, except at its knots."""

    @property
    def support(self) -> tuple[float, float]:
        """Outside these times the function is negligible, and is never evaluated."""

    @property
    def knots(self) -> Reals:
        """Ascending times of jumps and kinks."""

    def bounds(self, start: float, stop: float) -> Bounds: ...

    def sample(self, instants: Instants) -> Numbers:
        """Values that broadcast against the instants, each on the piece that follows its base."""

    def function(self, after: float) -> Callable[[float], complex]:
        """The smooth piece that follows a time, in plain numbers for the ODE integrator."""


class Term(Shape, Protocol):
    """A contribution to ε(t) or to H12."""

    @property
    def members(self) -> int:
        """The size of the batch, or 1."""


class LevelTerm(Term, Protocol):
    """A real contribution to ε(t)."""

    @property
    def has_primitive(self) -> bool:
        """Whether `primitive` is available. If not, the solver integrates the samples."""

    def primitive(self, instants: Instants) -> Reals:
        """An integral of the term, up to a multiple of 2π."""

    def primitive_size(self, horizon: float) -> float:
        """The size of the numbers that `primitive` rounds, for |t| up to the horizon."""
