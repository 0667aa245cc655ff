"""Sorts the points of a batch into `Cycle`s: periodic Hamiltonians that can be propagated together.

Two symmetries each halve the work. H may be real and even in time about some moment. And half a
period may only flip the sign of the coupling, H(t + T/2) = σz·H(t)·σz, as it does if the level has
only even harmonics and the coupling only odd ones.

`cycles_of` takes `Tones`, in whose time, the phase of the fundamental, all points share their
panels. `Drives` takes periodic drives of any other form, in which each point has its own period.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import NamedTuple, TypeVar, cast

import numpy as np

from qspin_cli.evolution import Walk
from qspin_cli.floquet.tones import Tones, waves_of
from qspin_cli.maths.arrays import ROUNDOFF, Flags, Integers, Parameter, Reals
from qspin_cli.model.generator import Generator, GeneratorTerm
from qspin_cli.model.periodicity import periods
from qspin_cli.model.wave import Wave

# The radians that all the points of a batch may cover together, which limits its memory.
_MOST_PHASE = 2**18

# A batch takes points up to this many times the radians of its cheapest, plus so many (empirical).
_LIKE_FACTOR, _LIKE_RADIANS = 4, 40

# The rounding that a phase may have suffered, if it was written as a few turns.
_PHASE_ROUNDING = 32 * ROUNDOFF

_MEAN_TOLERANCE = 2e-14

_Part = TypeVar("_Part")


class Cycle(NamedTuple):
    """One period of a batch of Hamiltonians without loss, and its symmetries."""

    generator: Generator  # with energies in the `unit`
    length: Parameter  # of the period, in the inverse of the `unit`
    unit: Parameter = 1.0
    halved: bool = False  # whether half a period only flips the sign of the coupling
    even: bool = False  # whether H is real, traceless, and even about the generator's t = 0
    shift: Parameter = 0.0  # the generator's phase, at the true t = 0


def like_costs(radians: Reals) -> Iterator[Integers]:
    """Groups of points that cover like angles, since the cheaper ones of a batch are padded."""
    most = radians.max(initial=0)
    if most and most < min(
        _LIKE_FACTOR * radians.min() + _LIKE_RADIANS, _MOST_PHASE / len(radians)
    ):
        yield np.arange(len(radians))
        return
    order = np.argsort(radians, kind="stable")
    while len(order):
        ceiling = _LIKE_FACTOR * radians[order[0]] + _LIKE_RADIANS
        fitting = max(1, int(_MOST_PHASE / ceiling))
        count = min(int(np.searchsorted(radians[order], ceiling)), fitting)
        yield order[:count]
        order = order[count:]


def members_of(batch: _Part, index: Integers) -> _Part:
    """Some members of a generator without loss, or of any part of one.

    The numbers that vary are vectors, which are found within tuples, dicts and dataclasses.
    """
    part: object = batch
    if isinstance(batch, np.ndarray) and batch.ndim == 1 and len(batch) > 1:
        part = batch[index]
    elif isinstance(batch, tuple) and not hasattr(batch, "_fields"):
        part = tuple(members_of(item, index) for item in batch)
    elif isinstance(batch, dict):
        part = {name: members_of(item, index) for name, item in batch.items()}
    elif is_dataclass(batch) and not isinstance(batch, type):
        names = (field.name for field in fields(batch) if field.init)
        part = replace(batch, **{name: members_of(getattr(batch, name), index) for name in names})
    return cast(_Part, part)


def peak_sum(terms: Sequence[GeneratorTerm], length: Parameter) -> Parameter:
    """A bound on the size of some terms together, from t = 0 to `length`."""
    return sum((term.bounds(0.0, length).peak for term in terms), 0.0)


def mean_of(terms: Sequence[GeneratorTerm], period: Parameter) -> Parameter:
    """The mean of a sum of real terms over a period that they all have."""
    waves = waves_of(terms)
    if all(wave.is_tone and not wave.rotating and not wave.mixer for wave in waves):
        return sum((w.amplitude.real * np.cos(w.phase) * (w.frequency == 0) for w in waves), 0.0)
    # It is the phase that they give as a level, when scaled down to turn it by a radian at most.
    size = peak_sum(waves, period) + 1e-150 / period
    weak = tuple(replace(w, amplitude=np.divide(w.amplitude, size * period)) for w in waves)
    U = Walk(Generator(0.0, 0.0, weak), 0.0, period, _MEAN_TOLERANCE).at().values
    return np.asarray(-np.angle(U[0, 0, 0]) * size)


def cycles_of(tones: Tones, p: int, q: int) -> Iterator[tuple[Integers, Cycle]]:
    """Batches of points with p cycles of omega0 and q of omega in a period, with their indices."""
    radians = tones.radians(p, q)
    both_extreme = np.ones(len(tones), bool)  # at some time
    if p and q and tones.has_phases:
        both_extreme = abs(np.sin(q * tones.phase0 - p * tones.phase)) <= _PHASE_ROUNDING * (p + q)
    for even in (True, False):
        group = np.flatnonzero(both_extreme == even)
        for batch in like_costs(radians[group]):
            yield group[batch], cycle_of(tones[group[batch]], p, q, even)


def cycle_of(tones: Tones, p: int, q: int, even: bool) -> Cycle:
    """The period of some tones. If `even`, it starts where both have an extreme."""
    unit, e0, g = tones.fundamental(p, q), tones.e0, tones.g
    shift: Parameter = 0.0
    phase0, phase = (0.0, 0.0) if even else (tones.phase0, tones.phase)
    if even and tones.has_phases:
        u = pow(p, -1, q) if q else p  # u·p + v·q = 1
        shift = u * tones.phase0 + ((1 - u * p) // q if q else 0) * tones.phase
        e0 = e0 * np.sign(np.cos(p * shift - tones.phase0))
        g = g * np.sign(np.cos(q * shift - tones.phase))
    half = tones.splitting / (2 * unit)
    level = (Wave(e0 / unit, float(p), phase=phase0),) if p else ()
    generator = Generator(half, -half, level, (Wave(g / unit, float(q), phase=phase),))
    return Cycle(generator, math.tau, unit, p % 2 == 0 and q % 2 == 1, even, shift)


class Drives:
    """A batch of `count` lossless Hamiltonians, each in a frame in which it repeats, if any does.

    Rotating carriers need no common period: only their differences act on the populations.
    """

    def __init__(self, generator: Generator, count: int) -> None:
        self.carrier, lengths = np.zeros(count), periods(generator)
        waves = generator.coupling
        if np.isnan(lengths).any() and waves and all(w.rotating and not w.mixer for w in waves):
            self.carrier += np.where(np.isnan(lengths), waves[0].frequency, 0.0)
            waves = tuple(replace(w, frequency=w.frequency - self.carrier) for w in waves)
            lengths = periods(replace(generator, coupling=waves))
        half = (generator.S0 - generator.S1 + self.carrier) / 2
        self.generator = Generator(half, -half, generator.level, waves)
        self.repeats: Flags = ~np.isnan(lengths * np.ones(count))
        span = np.where(lengths < math.inf, lengths, 1.0)
        self.level_peak = peak_sum(generator.level, span) * np.ones(count)
        self.coupling_peak = peak_sum(waves, span) * np.ones(count)
        self.scale: Reals = 2 * np.abs(half) + self.level_peak + 2 * self.coupling_peak
        # A constant H has every period. This one turns the Bloch sphere by π at most.
        brief = math.pi / np.where(self.scale > 0, self.scale, 1.0)
        self.lengths: Reals = np.where(lengths < math.inf, lengths, brief)
        bandwidth = sum(term.bounds(0.0, span).bandwidth for term in self.generator.terms)
        self.rate: Reals = self.scale + bandwidth

    def mean_splitting(self) -> Reals:
        """H11 − H22 in that frame, averaged over the period."""
        return np.asarray(2 * self.generator.S0 + mean_of(self.generator.level, self.lengths))

    def unsplit(self) -> Flags:
        """Whether the levels coincide on average, or do so in the frame amid the carriers."""
        splitting = self.mean_splitting()
        lowest, highest = np.full((2, len(self.scale)), math.nan)  # of the carriers
        for term in self.generator.coupling:
            ahead = np.where(np.equal(term.amplitude, 0), math.nan, term.frequency)
            for frequency in (ahead, ahead if term.rotating and not term.mixer else -ahead):
                lowest, highest = np.fmin(lowest, frequency), np.fmax(highest, frequency)
        nearest = np.fmin(np.abs(splitting), np.abs(splitting + (lowest + highest) / 2))
        return np.asarray(nearest <= 64 * ROUNDOFF * (self.scale + np.abs(self.carrier)))

    def unfolded(self) -> Flags:
        """Whether the period may be long, so that the quasi-energy is not folded into its zone."""
        both = _oscillates(self.generator.level) & _oscillates(self.generator.coupling)
        return np.asarray(both | (self.carrier != 0))

    def cycles(self, chosen: Flags) -> Iterator[tuple[Integers, Cycle]]:
        """Batches of the chosen points, with their indices."""
        halves = np.ones(len(self.lengths), bool)
        for parity, terms in enumerate((self.generator.level, self.generator.coupling)):
            for wave in waves_of(terms):
                harmonic = np.rint(wave.frequency * self.lengths / math.tau)
                halves &= ((harmonic % 2 == parity) & wave.is_tone) | (wave.amplitude == 0)
        for halved in (False, True):
            group = np.flatnonzero(chosen & (halves == halved))
            for batch in like_costs((self.rate * self.lengths)[group]):
                index = group[batch]
                generator = members_of(self.generator, index)
                yield index, Cycle(generator, self.lengths[index], halved=halved)


def _oscillates(terms: Sequence[GeneratorTerm]) -> Flags:
    """For each member, whether some term has both an amplitude and a frequency."""
    found = np.zeros(1, bool)
    for wave in waves_of(terms):
        for frequency in wave.repeating_frequencies or ():
            found = found | (np.not_equal(frequency, 0) & np.not_equal(wave.amplitude, 0))
    return found
