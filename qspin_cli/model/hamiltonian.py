"""The two-level Hamiltonian, and the segments of time on which it keeps the same terms."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Numbers, Parameter, Reals, largest
from qspin_cli.model.terms import NO_KNOTS, Bounds, LevelTerm, Term


def _total(values: list[Numbers]) -> Numbers:
    return sum(values[1:], values[0]) if values else np.zeros(1)


@dataclass(frozen=True)
class Hamiltonian:
    """H(t) = [[S0 + Σ level, Σ coupling], [conj(Σ coupling), S1 − i·decay]], or a batch of them."""

    S0: Parameter
    S1: Parameter
    level: tuple[LevelTerm, ...] = ()
    coupling: tuple[Term, ...] = ()
    decay: float = 0.0

    @property
    def terms(self) -> tuple[Term, ...]:
        return (*self.level, *self.coupling)

    @cached_property
    def members(self) -> int:
        return max(np.size(self.S0), np.size(self.S1), *(term.members for term in self.terms))

    @cached_property
    def _integrable(self) -> list[LevelTerm]:
        return [term for term in self.level if term.has_primitive]

    def level_primitive(self, instants: Instants) -> Reals:
        """∫ε, up to a constant and a multiple of 2π, for the terms that have a formula for it."""
        return _total([term.primitive(instants) for term in self._integrable])

    def level_primitive_size(self, horizon: float) -> float:
        return sum(term.primitive_size(horizon) for term in self._integrable)

    def segments(self, start: float, stop: float) -> Iterator["Segment"]:
        """Cuts [start, stop] wherever a term comes or goes, so that no pulse is stepped over."""
        terms = self.terms
        toggled: defaultdict[float, set[int]] = defaultdict(set, {start: set(), stop: set()})
        for index, term in enumerate(terms):
            first, last = max(term.support[0], start), min(term.support[1], stop)
            if first < last:
                toggled[first].add(index)
                toggled[last].add(index)
        present: set[int] = set()
        for left, right in pairwise(sorted(toggled)):
            present ^= toggled[left]
            bounds = {index: terms[index].bounds(left, right) for index in sorted(present)}
            acting = [index for index in bounds if bounds[index].peak > 0]
            level = [index for index in acting if index < len(self.level)]
            coupling = acting[len(level) :]
            hamiltonian = replace(
                self,
                level=tuple(self.level[index] for index in level),
                coupling=tuple(terms[index] for index in coupling),
            )
            yield Segment(left, right, hamiltonian, tuple(bounds[index] for index in acting))


@dataclass(frozen=True)
class Segment:
    """A stretch of time, and the Hamiltonian with only the terms that act during it."""

    start: float
    stop: float
    hamiltonian: Hamiltonian
    bounds: tuple[Bounds, ...]  # of the Hamiltonian's terms, in their order

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def horizon(self) -> float:
        return max(abs(self.start), abs(self.stop))

    @cached_property
    def knots(self) -> Reals:
        """The start, the terms' jumps and kinks, and the stop."""
        inner = [
            knots[np.searchsorted(knots, self.start, "right") : np.searchsorted(knots, self.stop)]
            for term in self.hamiltonian.terms
            if len(knots := term.knots)
        ]
        merged = np.unique(np.concatenate(inner)) if inner else NO_KNOTS
        return np.concatenate(([self.start], merged, [self.stop]))

    @cached_property
    def strength(self) -> float:
        """A bound on |H12|."""
        return sum(bounds.peak for bounds in self.bounds[len(self.hamiltonian.level) :])

    @cached_property
    def sampled(self) -> list[Bounds]:
        """The bounds of the terms that the exact solver integrates from their samples."""
        level = self.hamiltonian.level
        return [
            b for i, b in enumerate(self.bounds) if i >= len(level) or not level[i].has_primitive
        ]

    @cached_property
    def sampled_peak(self) -> float:
        return sum(bounds.peak for bounds in self.sampled)

    @cached_property
    def rate(self) -> float:
        """The sum of all that sets the pace of the motion, as an angular frequency."""
        hamiltonian = self.hamiltonian
        drives = sum(bounds.peak + bounds.bandwidth for bounds in self.bounds)
        return largest(hamiltonian.S0 - hamiltonian.S1) + hamiltonian.decay + drives

    def sample_coupling(self, instants: Instants) -> Numbers:
        return _total([term.sample(instants) for term in self.hamiltonian.coupling])

    def sample_level(self, instants: Instants) -> Reals | None:
        """The part of ε that `level_primitive` leaves out, if there is one."""
        terms = [term for term in self.hamiltonian.level if not term.has_primitive]
        return _total([term.sample(instants) for term in terms]).real if terms else None
