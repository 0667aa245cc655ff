"""What the solvers ask of a term of the Hamiltonian.

A term's parameters may be arrays, with one entry for each member of a batch: the points of a scan
or the realizations of the noise. Bounds then hold for the whole batch.
"""

from collections.abc import Callable
from typing import Protocol

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Numbers, Reals


class Term(Protocol):
    @property
    def members(self) -> int:
        """The size of the batch, or 1."""

    @property
    def bandwidth(self) -> float:
        """The angular frequency at which the term varies."""

    @property
    def peak(self) -> float:
        """The term's largest magnitude."""

    def growth(self, y: Reals) -> Reals:
        """By what factor the peak grows at the complex times t + iy.

        This says how smooth the term is, and so how wide a panel may be.
        """


class LevelTerm(Term, Protocol):
    """A real contribution to ε(t)."""

    def function(self) -> Callable[[float], float]:
        """The term's value in plain floats, for the ODE integrator. Not for batches."""

    def phase(self, instants: Instants) -> Reals:
        """The integral of the term from time 0, up to a multiple of 2π."""

    def phase_size(self, horizon: float) -> float:
        """The size of the numbers that `phase` rounds, for |t| up to the horizon."""


class CouplingTerm(Term, Protocol):
    """A contribution to H12."""

    @property
    def support(self) -> tuple[float, float]:
        """The times outside which the term is negligible."""

    def function(self) -> Callable[[float], complex]:
        """The term's value in plain floats, for the ODE integrator. Not for batches."""

    def sample(self, instants: Instants) -> Numbers:
        """The term's values, in an array that broadcasts against the instants."""
