"""The Floquet modes of a batch of periodic Hamiltonians, from the propagator over one period.

Points that can be propagated together are a `Cycle`, whose `PeriodMap` gives their modes.
`cycles_of` sorts `Tones` into those. Their time is the phase of the fundamental, so they share
panels. `Drives` sorts periodic drives of any other form, in which each point has its own period.

Two symmetries each halve the work. If the level has only even harmonics and the coupling only odd
ones, H(t + T/2) = σz·H(t)·σz, and −iσz·U(T/2) takes the period's place. It tells the modes apart
even where their quasi-energies cross, as at the even multiples of the Bloch–Siegert problem.

If H is real and even in time, the propagator over a period is WᵀW with W = U(T/2). Its axis then
lies in the x–z plane: the modes are real at t = 0, and |b|² is even. With both symmetries,
−iσz·U(T/2) = −i·VᵀσzV with V = U(T/4).
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.call import NO_PEAK
from qspin_cli.engine.maps import applied
from qspin_cli.engine.sweep import Probe, Wanted
from qspin_cli.evolution import Walk
from qspin_cli.evolution.modes import mean_of, peak_sum
from qspin_cli.evolution.strides.doubling import members_of
from qspin_cli.floquet.tones import Tones, waves_of
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Numbers, Parameter, Reals
from qspin_cli.model.generator import Generator, GeneratorTerm
from qspin_cli.model.periodicity import periods
from qspin_cli.model.wave import Wave

# The radians that all the points of a batch may cover together, which limits its memory.
_MOST_PHASE = 2**18

# A batch takes points up to this many times the radians of its cheapest, plus so many (empirical).
_LIKE_FACTOR, _LIKE_RADIANS = 4, 40

# The rounding that a phase may have suffered, if it was written as a few turns.
_PHASE_ROUNDING = 32 * ROUNDOFF


# A narrow line divides the error of the period's U by its tiny gap, so that is worked to the first
# of these whatever was asked. The second is enough for the maximum within the period.
_TOLERANCE, _INSIDE = 2e-14, 1e-12

# A mode whose mean |b|² is this near to ½ belongs to neither level.
_TIED = 1e-9

# The states whose Bloch vectors point along z, x and y.
BASIS = [
    Probe(state, (1.0, -1.0), search=NO_PEAK)
    for state in ((1.0, 0.0), (0.5**0.5, 0.5**0.5), (0.5**0.5, 1j * 0.5**0.5))
]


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


class ModeSummary(NamedTuple):
    """What a maximum over all time needs of one Floquet mode (a, b), for each point."""

    start: Complexes  # (2, point): the mode at the start time
    lowest: Reals  # of |b|², over all phases of the drive; may be 0 where it is not needed
    highest: Reals
    mean: Reals
    error: Reals  # of the mode's direction; 1 where it could not be found
    quasi_energy: Reals
    beat_frequency: Reals
    # Whether the motion repeats after one or two periods, as far as double precision can tell.
    repeats: Flags | bool = False


def state_along(x: Numbers, z: Reals) -> Numbers:
    """The state (2, point) with the Bloch vector's direction, or state 0. x stands for x + iy."""
    across = np.abs(x)
    larger = np.hypot(across, z) + np.abs(z) + 1e-300
    norm = np.hypot(larger, across)
    top, bottom = np.where(z < 0, x.conj(), larger), np.where(z < 0, larger, x)
    return np.array([top / norm, bottom / norm])


class PeriodMap:
    """The period's traceless propagator, cos μ − i·(x·σx + y·σy + z·σz), for a batch of points.

    The attribute `x` holds x + iy, `cosine` and `sine` are those of μ, and `error` is that of each.
    With `averages`, `mean_axis` and `polarisation` are known too.
    """

    def __init__(self, cycle: Cycle, averages: bool = False) -> None:
        generator, length, unit, self.halved, even, _ = self._cycle = cycle
        self.frequency = unit * (math.tau / length)
        self._window = window = length / ((1 + self.halved) * (1 + even))  # what is propagated
        self._walk = Walk(generator, 0.0, window, _TOLERANCE, inside=_INSIDE)
        wanted = Wanted(maps=None, integrals=averages, records=not averages)
        self._swept = self._walk.follow(None, BASIS[: 3 - even] if averages else (), wanted)
        U, self.error = self._swept.maps[:, :, 0], 2 * self._swept.end_error
        self.mean_trace: Parameter = 0.0  # of H
        self.x: Numbers
        if even and self.halved:
            a, b = U[:, 0]
            diagonal, self.x = -1j * (a * a - b * b), -2 * (a.conj() * b).real
        elif even:
            a, b = U[:, 0]
            diagonal, self.x = a * a + b * b, -2 * (a.conj() * b).imag
        else:
            self.mean_trace = generator.S0 + generator.S1 + mean_of(generator.level, window)
            root = np.sqrt(U[0, 0] * U[1, 1] - U[0, 1] * U[1, 0])
            root *= np.sign((root * np.exp(0.5j * self.mean_trace * window)).real)
            a, b = U[:, 0] / root
            diagonal, self.x = (-1j * a, -b) if self.halved else (a, 1j * b)
            self.error += 2 * ROUNDOFF * self._walk.plan.rate * window
        self.cosine, self.z = diagonal.real, -diagonal.imag
        self.sine = np.hypot(np.abs(self.x), self.z)

    @property
    def gap(self) -> Reals:
        """The distance between the quasi-energies that can resonate with each other."""
        per_radian = self.frequency * ((1 + self.halved) / math.pi)
        return np.asarray(np.arctan2(self.sine, np.abs(self.cosine)) * per_radian)

    @property
    def mean_axis(self) -> tuple[Numbers, Reals]:
        """The vector whose product with a Bloch vector at t = 0 is that state's mean ⟨σz⟩.

        It comes as x + iy and z.
        """
        z, x, *y = self._swept.integrals / self._window
        return (x + 1j * y[0] if y else x), z

    @property
    def polarisation(self) -> Reals:
        """The mean ⟨σz⟩ of the mode along the propagator's axis, times sin μ."""
        x, z = self.mean_axis
        return np.asarray((x.conj() * self.x).real + z * self.z)

    def dressed_splitting(self, state: Numbers) -> Reals:
        """S0 − S1 as dressed by the drive and not folded, from a state that stays near 0."""
        times = np.linspace(0, 1, 2 * self._walk.plan.nodes)[:, None] * self._window
        a = applied(self._walk.at(times).values, state)[0]
        turned = np.angle(a[1:] * a[:-1].conj()).sum(axis=0)
        return np.asarray((-2 * turned / self._window - self.mean_trace) * self._cycle.unit)

    def summary(self, start: Reals, need_lowest: bool, carrier: Reals | None) -> ModeSummary:
        """The mode nearer to state 0 at each point, with its value at the time `start`.

        Given the `carrier` at which the frame turns, or 0, the quasi-energy is not folded.
        """
        # Where the period's propagator is ±1 to rounding, the motion repeats for as long as double
        # precision can tell. Following state 0 itself then gives the maximum over one period.
        resolved = self.sine > 4 * self.error
        state = state_along(self.x * np.copysign(resolved, self.z), np.abs(self.z))
        phase = self._cycle.shift + (reduced_product(self.frequency, start) if start.any() else 0.0)
        later = bool(np.any(phase))
        probes = [Probe(state)]
        if need_lowest or later:
            probes.append(Probe(state, (0.0, -1.0)))  # the peak of −|b|²
        peaks, integrals = self._walk.follow_again(self._swept, probes)
        mean = integrals[0] / self._window
        lowest = -peaks[1] if len(probes) > 1 else np.zeros(len(mean))

        error = np.divide(self.error, self.sine, out=np.ones_like(mean), where=resolved)
        error += self._swept.error - self._swept.end_error
        error *= peak_sum(self._cycle.generator.coupling, self._cycle.length) > 0
        if carrier is None:
            angle = np.arctan2(self.sine, self.cosine)
            angle = np.abs(math.pi - 2 * angle) if self.halved else angle
            energy = angle * self.frequency / math.tau
        else:
            partner = np.array([-state[1], state[0]]).conj()
            splitting = self.dressed_splitting(np.where(mean > 0.5, partner, state))
            splitting = np.where(
                abs(mean - 0.5) < _TIED, np.copysign(splitting, carrier), splitting
            )
            energy = np.abs(splitting - carrier) / 2
        at_start = self._advance(state, phase) if later else state.astype(complex)
        repeats = ~resolved | (np.abs(self.cosine) <= 4 * self.error)
        return ModeSummary(at_start, lowest, peaks[0], mean, error, energy, self.gap, repeats)

    def _advance(self, state: Numbers, phase: Parameter) -> Complexes:
        """The state at that angle of the fundamental, give or take whole periods."""
        time = (1 - np.atleast_1d(-phase) % math.tau / math.tau) * self._cycle.length
        return applied(self._walk.between(0.0, time, _TOLERANCE).at().values[:, :, 0], state)
