"""Floquet modes of any periodic H, from its propagator over one period.

If half a period only flips the sign of the coupling, H(t + T/2) = σz·H(t)·σz, then −iσz·U(T/2)
takes the period's place. It tells the modes apart even where their quasi-energies cross, as they do
at the even multiples of the Bloch–Siegert problem.
"""

import math
from collections.abc import Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from qspin_cli.engine.call import NO_PEAK
from qspin_cli.engine.maps import applied
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import Probe, Swept, Wanted, follow_again, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.floquet.tones import Modes, Tones
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Numbers, Parameter, Reals
from qspin_cli.model.generator import Generator, GeneratorTerm
from qspin_cli.model.periodicity import periods
from qspin_cli.model.wave import Wave

# A narrow line divides the error of the period's U by its tiny gap, so that is worked to the first
# of these whatever was asked. The second is enough for the maximum within the period.
_TOLERANCE, _INSIDE = 2e-14, 1e-12

# The radians that all the points of a batch may cover together, which limits its memory.
_MOST_PHASE = 2**18

# A mode whose mean |b|² is this near to ½ belongs to neither level.
_TIED = 1e-9
# A batch takes points up to this many times the radians of its cheapest, plus so many (empirical).
_LIKE_FACTOR, _LIKE_RADIANS = 4, 40

# The states whose Bloch vectors point along z, x and y.
_BASIS = [
    Probe(state, (1.0, -1.0), search=NO_PEAK)
    for state in ((1.0, 0.0), (0.5**0.5, 0.5**0.5), (0.5**0.5, 1j * 0.5**0.5))
]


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


def state_along(x: Numbers, z: Reals) -> Numbers:
    """The state (2, point) with the Bloch vector's direction, or state 0. x stands for x + iy."""
    across = np.abs(x)
    larger = np.hypot(across, z) + np.abs(z) + 1e-300
    norm = np.hypot(larger, across)
    top, bottom = np.where(z < 0, x.conj(), larger), np.where(z < 0, larger, x)
    return np.array([top / norm, bottom / norm])


def peak_sum(terms: tuple[GeneratorTerm, ...], length: Parameter) -> Parameter:
    """A bound on the size of some terms together, from t = 0 to `length`."""
    return sum((term.bounds(0.0, length).peak for term in terms), 0.0)


def mean_level(generator: Generator, length: Parameter) -> Parameter:
    """The mean of ε(t) from t = 0 to `length`.

    It comes from the phase that the terms give when scaled down to turn it by a radian at most.
    """
    if not generator.level:
        return 0.0
    size = peak_sum(generator.level, length) + 1e-150 / length
    weak = tuple(
        replace(term, amplitude=np.divide(term.amplitude, size * length))
        for term in generator.level
        if isinstance(term, Wave)
    )
    system = compile_system(Generator(0.0, 0.0, weak))
    panels = plan(system, 0.0, length, _TOLERANCE)
    swept = sweep(system, panels, panels.knots[-1:], (), Wanted(maps=None))
    return np.asarray(-np.angle(swept.maps[:, 0, 0, 0]) * size)


class PeriodMap:
    """The period's traceless propagator, cos μ − i·(x·σx + y·σy + z·σz), for a batch of points.

    The Hamiltonian's energies are in the given `unit`, and the period's `length` in its inverse.
    With `averages`, `mean_axis` is known too. If `halved`, the map is that of half a period, as
    described above. The attribute `x` holds x + iy, and `cosine` and `sine` are those of μ.
    """

    _IS_REAL = False  # whether y is 0 by symmetry

    def __init__(
        self,
        generator: Generator,
        length: Parameter,
        halved: bool,
        unit: Parameter = 1.0,
        averages: bool = False,
    ) -> None:
        self.frequency, self.halved = unit * (math.tau / length), halved
        self._length, self._unit = length, unit
        # What is propagated: each of the two symmetries halves it.
        self._window = length / ((1 + halved) * (1 + self._IS_REAL))
        self._system = compile_system(generator)
        self._plan = plan(self._system, 0.0, self._window, _TOLERANCE, inside=_INSIDE)
        probes = _BASIS[: 3 - self._IS_REAL] if averages else ()
        wanted = Wanted(maps=None, integrals=averages, records=not averages)
        swept = sweep(self._system, self._plan, self._plan.knots[-1:], probes, wanted)
        self._swept = swept
        self._trace: Parameter = 0.0  # the mean of Tr H
        # x holds x + iy.
        diagonal, self.x, self.error = self._propagator(swept)
        self.cosine, self.z = diagonal.real, -diagonal.imag
        self.sine = np.hypot(np.abs(self.x), self.z)

    def _propagator(self, swept: Swept) -> tuple[Complexes, Numbers, Reals]:
        """cos μ − iz, x + iy, and their error."""
        generator, U = self._system.generator, swept.maps[:, 0]
        self._trace = generator.S0 + generator.S1 + mean_level(generator, self._window)
        root = np.sqrt(U[:, 0, 0] * U[:, 1, 1] - U[:, 0, 1] * U[:, 1, 0])
        root *= np.sign((root * np.exp(0.5j * self._trace * self._window)).real)
        a, b = U[:, :, 0].T / root
        error = 2 * swept.end_error + 2 * ROUNDOFF * self._plan.rate * self._window
        return (-1j * a, -b, error) if self.halved else (a, 1j * b, error)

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
        times = np.linspace(0, 1, 2 * self._plan.nodes)[:, None] * self._plan.knots[-1]
        top = sweep(self._system, self._plan, times, (), Wanted(maps=None)).maps[:, :, 0]
        a = top[:, :, 0] * state[0][:, None] + top[:, :, 1] * state[1][:, None]
        turned = np.angle(a[:, 1:] * a[:, :-1].conj()).sum(axis=1)
        return np.asarray((-2 * turned / self._window - self._trace) * self._unit)

    def modes(self, start: Parameter, need_lowest: bool, carrier: Reals | None = None) -> Modes:
        """The mode nearer to state 0 at each point, with its value at the time `start`.

        Given the `carrier` at which the frame turns, or 0, the quasi-energy is not folded.
        """
        # Where the period's propagator is ±1 to rounding, the motion repeats for as long as double
        # precision can tell. Following state 0 itself then gives the maximum over one period.
        resolved = self.sine > 4 * self.error
        state = state_along(self.x * np.copysign(resolved, self.z), np.abs(self.z))
        phase = self._phase_at(start)
        later = bool(np.any(phase))
        probes = [Probe(state)]
        if need_lowest or later:
            probes.append(Probe(state, (0.0, -1.0)))  # the peak of −|b|²
        peaks, integrals = follow_again(self._system, self._plan, self._swept, probes)
        mean = integrals[0] / self._window
        lowest = -peaks[1] if len(probes) > 1 else np.zeros(len(mean))

        error = np.divide(self.error, self.sine, out=np.ones_like(mean), where=resolved)
        error += self._swept.error - self._swept.end_error
        error *= peak_sum(self._system.generator.coupling, self._length) > 0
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
        return Modes(at_start, lowest, peaks[0], mean, error, energy, self.gap, repeats)

    def _phase_at(self, time: Parameter) -> Parameter:
        """The angle of the fundamental at that time."""
        return reduced_product(self.frequency, np.asarray(time)) if np.any(time) else 0.0

    def _advance(self, state: Numbers, phase: Parameter) -> Complexes:
        """The state at that angle, give or take whole periods."""
        time = (1 - np.atleast_1d(-phase) % math.tau / math.tau) * self._length
        panels = plan(self._system, 0.0, time, _TOLERANCE)
        swept = sweep(self._system, panels, time[None], (), Wanted(maps=None))
        return applied(swept.maps[:, 0].transpose(1, 2, 0), state)


# Floquet modes of one tone or two commensurate ones, from half or a quarter of one period.
#
# Time is the phase θ of the fundamental, so that all points share their panels. Where both tones
# have an extreme at θ = 0, H is real and even in θ. With W = U(π), the propagator over a period is
# then WᵀW, whose axis lies in the x–z plane: the modes are real at θ = 0, and |b|² is even.
#
# Under an odd harmonic of the coupling and an even one of the level, H(θ + π) = σz·H(θ)·σz too.
# Then −iσz·U(π) = −i·VᵀσzV with V = U(π/2) takes the period's place.

# The rounding that a phase may have suffered, if it was written as a few turns.
_PHASE_ROUNDING = 32 * ROUNDOFF


def fundamental(tones: Tones, p: int, q: int) -> Reals:
    """The frequency of the period that holds p cycles of omega0 and q of omega."""
    if p or q:
        return tones.omega / q if q else tones.omega0 / p
    # A constant H has every period. This one turns the Bloch sphere by π.
    gap = np.hypot(tones.splitting, 2 * tones.g)
    return np.where(gap > 0, 2 * gap, 1.0)


def is_halved(p: int, q: int) -> bool:
    """Whether half a period only flips the sign of the coupling."""
    return p % 2 == 0 and q % 2 == 1


def phase_per_period(tones: Tones, p: int, q: int) -> Reals:
    """The radians that the fastest motion covers in one period, which is what a point costs."""
    return math.tau * (tones.scale / fundamental(tones, p, q) + p + q)


def periods_of(
    tones: Tones, p: int, q: int, averages: bool = False
) -> Iterator[tuple[Integers, PeriodMap]]:
    """The points' propagators, a batch at a time, with their indices."""
    cost = phase_per_period(tones, p, q)
    if not (p and q and tones.has_phases):
        for batch in like_costs(cost):
            yield batch, SymmetricPeriodMap(tones[batch], p, q, averages)
        return
    even = _is_even(tones, p, q)
    for batch in like_costs(cost[even]):
        index = np.flatnonzero(even)[batch]
        yield index, SymmetricPeriodMap(tones[index], p, q, averages)
    for batch in like_costs(cost[~even]):
        index = np.flatnonzero(~even)[batch]
        unit = fundamental(tones[index], p, q)
        generator = tones[index].generator(unit, float(p), float(q))
        yield index, PeriodMap(generator, math.tau, is_halved(p, q), unit, averages)


def _is_even(tones: Tones, p: int, q: int) -> Flags:
    """Whether there is a time at which both tones have an extreme."""
    misfit = np.sin(q * tones.phase0 - p * tones.phase)
    return np.asarray(np.abs(misfit) <= _PHASE_ROUNDING * (p + q))


class SymmetricPeriodMap(PeriodMap):
    """The period's propagator for tones that have an extreme at the same time, taken for θ = 0."""

    _IS_REAL = True

    def __init__(self, tones: Tones, p: int, q: int, averages: bool = False) -> None:
        self._shift: Parameter = 0.0  # θ at t = 0
        unit = fundamental(tones, p, q)
        if tones.has_phases:
            u = pow(p, -1, q) if q else p  # u·p + v·q = 1
            self._shift = u * tones.phase0 + ((1 - u * p) // q if q else 0) * tones.phase
            tones = replace(
                tones,
                e0=tones.e0 * np.sign(np.cos(p * self._shift - tones.phase0)),
                g=tones.g * np.sign(np.cos(q * self._shift - tones.phase)),
                phase0=np.zeros(len(tones)),
                phase=np.zeros(len(tones)),
            )
        generator = tones.generator(unit, float(p), float(q))
        super().__init__(generator, math.tau, is_halved(p, q), unit, averages)

    def _propagator(self, swept: Swept) -> tuple[Complexes, Numbers, Reals]:
        (a, b), error = swept.maps[:, 0, :, 0].T, 2 * swept.end_error
        if self.halved:
            return -1j * (a * a - b * b), -2 * (a.conj() * b).real, error
        return a * a + b * b, -2 * (a.conj() * b).imag, error

    def _phase_at(self, time: Parameter) -> Parameter:
        return super()._phase_at(time) + self._shift


# Batches of periodic drives of any form, in which each point has its own period.


def members_of(generator: Generator, index: Integers) -> Generator:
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

    chosen: Generator = part(generator)
    return chosen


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
        return np.asarray(2 * self.generator.S0 + mean_level(self.generator, self.lengths))

    def unsplit(self) -> Flags:
        """Whether the levels coincide on average, or do so in the frame amid the carriers."""
        splitting = self.mean_splitting()
        lowest, highest = np.full((2, len(self.scale)), math.nan)  # of the carriers
        for term in self.generator.coupling:
            assert isinstance(term, Wave)
            ahead = np.where(np.equal(term.amplitude, 0), math.nan, term.frequency)
            for frequency in (ahead, ahead if term.rotating and not term.mixer else -ahead):
                lowest, highest = np.fmin(lowest, frequency), np.fmax(highest, frequency)
        nearest = np.fmin(np.abs(splitting), np.abs(splitting + (lowest + highest) / 2))
        return np.asarray(nearest <= 64 * ROUNDOFF * (self.scale + np.abs(self.carrier)))

    def halved(self) -> Flags:
        """Whether the level has only even harmonics, and the coupling only odd ones."""
        halved = np.ones(len(self.lengths), bool)
        for parity, terms in enumerate((self.generator.level, self.generator.coupling)):
            for term in terms:
                assert isinstance(term, Wave)
                harmonic = np.rint(term.frequency * self.lengths / math.tau)
                halved &= ((harmonic % 2 == parity) & term.is_tone) | (term.amplitude == 0)
        return halved

    def unfolded(self) -> Flags:
        """Whether the period may be long, so that the quasi-energy is not folded into its zone."""
        both = _oscillates(self.generator.level) & _oscillates(self.generator.coupling)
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
                generator = members_of(self.generator, index)
                yield index, PeriodMap(generator, self.lengths[index], halved, averages=averages)


def _oscillates(terms: tuple[GeneratorTerm, ...]) -> Flags:
    """For each member, whether some term has both an amplitude and a frequency."""
    found = np.zeros(1, bool)
    for term in terms:
        assert isinstance(term, Wave) and term.repeating_frequencies is not None
        for frequency in term.repeating_frequencies:
            found = found | (np.not_equal(frequency, 0) & np.not_equal(term.amplitude, 0))
    return found
