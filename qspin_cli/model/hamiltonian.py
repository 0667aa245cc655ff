"""The two-level Hamiltonian."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Numbers, Parameter, Reals, largest
from qspin_cli.model.terms import CouplingTerm, LevelTerm, Term


@dataclass(frozen=True)
class Hamiltonian:
    """H(t) = [[S0 + Σ level, Σ coupling], [conj(Σ coupling), S1 − i·decay]], or a batch of them."""

    S0: Parameter
    S1: Parameter
    level: tuple[LevelTerm, ...] = ()
    coupling: tuple[CouplingTerm, ...] = ()
    decay: float = 0.0

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.level, *self.coupling)

    @cached_property
    def members(self) -> int:
        return max(np.size(self.S0), np.size(self.S1), *(term.members for term in self.terms))

    @cached_property
    def strength(self) -> float:
        """A bound on |H12|."""
        return sum(term.peak for term in self.coupling)

    @cached_property
    def rate(self) -> float:
        """The sum of all that sets the pace of the motion, as an angular frequency."""
        drives = sum(term.peak + term.bandwidth for term in self.terms)
        return largest(self.S0 - self.S1) + self.decay + drives

    def level_phase(self, instants: Instants) -> Reals:
        """∫ε from time 0, up to a multiple of 2π."""
        phases = [term.phase(instants) for term in self.level]
        return sum(phases[1:], phases[0]) if phases else np.zeros(1)

    def level_phase_size(self, horizon: float) -> float:
        return sum(term.phase_size(horizon) for term in self.level)

    def sample_coupling(self, instants: Instants) -> Numbers:
        samples = [term.sample(instants) for term in self.coupling]
        return sum(samples[1:], samples[0]) if samples else np.zeros(1)

    def segments(self, start: float, stop: float) -> Iterator["Segment"]:
        """Cuts [start, stop] wherever a coupling term comes or goes, so that none is missed."""
        acting = [term for term in self.coupling if term.peak > 0]
        cuts = {edge for term in acting for edge in term.support if start < edge < stop}
        for left, right in pairwise(sorted({start, stop, *cuts})):
            present = tuple(t for t in acting if t.support[0] < right and t.support[1] > left)
            whole = len(present) == len(self.coupling)
            yield Segment(left, right, self if whole else replace(self, coupling=present))


@dataclass(frozen=True)
class Segment:
    """A stretch of time, and the Hamiltonian with only the terms that act during it."""

    start: float
    stop: float
    hamiltonian: Hamiltonian

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def horizon(self) -> float:
        return max(abs(self.start), abs(self.stop))
