"""Batches of periodic drives of any form, in which each point has its own period."""

import math
from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from qspin_cli.analysis.floquet.period_map import PeriodMap, like_costs, mean_level, peak_sum
from qspin_cli.maths.arrays import ROUNDOFF, Flags, Integers, Reals
from qspin_cli.model.hamiltonian import Hamiltonian, HamiltonianTerm
from qspin_cli.model.periodicity import periods
from qspin_cli.model.wave import Wave


def members_of(hamiltonian: Hamiltonian, index: Integers) -> Hamiltonian:
    """The Hamiltonian of some members of a batch.

    The numbers that vary are vectors, which are found within tuples, dicts and dataclasses.
    """

    def part(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value[index] if value.ndim == 1 and len(value) > 1 else value
        if type(value) is tuple:
            return tuple(map(part, value))
        if isinstance(value, dict):
            return {name: part(item) for name, item in value.items()}
        if is_dataclass(value) and not isinstance(value, type):
            names = (field.name for field in fields(value) if field.init)
            return replace(value, **{name: part(getattr(value, name)) for name in names})
        return value

    chosen: Hamiltonian = part(hamiltonian)
    return chosen


class Drives:
    """A batch of `count` lossless Hamiltonians, each in a frame in which it repeats, if any does.

    Rotating carriers need no common period: only their differences act on the populations.
    """

    def __init__(self, hamiltonian: Hamiltonian, count: int) -> None:
        self.carrier, lengths = np.zeros(count), periods(hamiltonian)
        waves = hamiltonian.coupling
        if np.isnan(lengths).any() and waves and all(w.rotating and not w.mixer for w in waves):
            self.carrier += np.where(np.isnan(lengths), waves[0].frequency, 0.0)
            waves = tuple(replace(w, frequency=w.frequency - self.carrier) for w in waves)
            lengths = periods(replace(hamiltonian, coupling=waves))
        half = (hamiltonian.S0 - hamiltonian.S1 + self.carrier) / 2
        self.hamiltonian = Hamiltonian(half, -half, hamiltonian.level, waves)
        self.repeats: Flags = ~np.isnan(lengths * np.ones(count))
        span = np.where(lengths < math.inf, lengths, 1.0)
        self.level_peak = peak_sum(hamiltonian.level, span) * np.ones(count)
        self.coupling_peak = peak_sum(waves, span) * np.ones(count)
        self.scale: Reals = 2 * np.abs(half) + self.level_peak + 2 * self.coupling_peak
        # A constant H has every period. This one turns the Bloch sphere by π at most.
        brief = math.pi / np.where(self.scale > 0, self.scale, 1.0)
        self.lengths: Reals = np.where(lengths < math.inf, lengths, brief)
        bandwidth = sum(term.bounds(0.0, span).bandwidth for term in self.hamiltonian.terms)
        self.rate: Reals = self.scale + bandwidth

    def mean_splitting(self) -> Reals:
        """H11 − H22 in that frame, averaged over the period."""
        return np.asarray(2 * self.hamiltonian.S0 + mean_level(self.hamiltonian, self.lengths))

    def unsplit(self) -> Flags:
        """Whether the levels coincide on average, or do so in the frame amid the carriers."""
        splitting = self.mean_splitting()
        lowest, highest = np.full((2, len(self.scale)), math.nan)  # of the carriers
        for term in self.hamiltonian.coupling:
            assert isinstance(term, Wave)
            ahead = np.where(np.equal(term.amplitude, 0), math.nan, term.frequency)
            for frequency in (ahead, ahead if term.rotating and not term.mixer else -ahead):
                lowest, highest = np.fmin(lowest, frequency), np.fmax(highest, frequency)
        nearest = np.fmin(np.abs(splitting), np.abs(splitting + (lowest + highest) / 2))
        return np.asarray(nearest <= 64 * ROUNDOFF * (self.scale + np.abs(self.carrier)))

    def halved(self) -> Flags:
        """Whether the level has only even harmonics, and the coupling only odd ones."""
        halved = np.ones(len(self.lengths), bool)
        for parity, terms in enumerate((self.hamiltonian.level, self.hamiltonian.coupling)):
            for term in terms:
                assert isinstance(term, Wave)
                harmonic = np.rint(term.frequency * self.lengths / math.tau)
                halved &= ((harmonic % 2 == parity) & term.is_tone) | (term.amplitude == 0)
        return halved

    def unfolded(self) -> Flags:
        """Whether the period may be long, so that the quasi-energy is not folded into its zone."""
        both = _oscillates(self.hamiltonian.level) & _oscillates(self.hamiltonian.coupling)
        return np.asarray(both | (self.carrier != 0))

    def periods(
        self, chosen: Flags, averages: bool = False
    ) -> Iterator[tuple[Integers, PeriodMap]]:
        """The propagators of the chosen points, a batch at a time, with their indices."""
        halves = self.halved()
        for halved in (False, True):
            group = np.flatnonzero(chosen & (halves == halved))
            for batch in like_costs((self.rate * self.lengths)[group]):
                index = group[batch]
                hamiltonian = members_of(self.hamiltonian, index)
                yield index, PeriodMap(hamiltonian, self.lengths[index], halved, averages=averages)


def _oscillates(terms: tuple[HamiltonianTerm, ...]) -> Flags:
    """For each member, whether some term has both an amplitude and a frequency."""
    found = np.zeros(1, bool)
    for term in terms:
        assert isinstance(term, Wave) and term.repeating_frequencies is not None
        for frequency in term.repeating_frequencies:
            found = found | (np.not_equal(frequency, 0) & np.not_equal(term.amplitude, 0))
    return found
