"""The values and the jumps of terms whose numbers may be `Dual`s."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.evolution.derivatives.generators import IMAGINARY, LOWER, REAL, UPPER
from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.maths.dual import (
    Dual,
    NoDerivative,
    frozen,
    holds_dual,
    linearly,
    slope_of,
    value_of,
)
from qspin_cli.maths.expressions import FUNCTIONS
from qspin_cli.model.envelopes import Constant, Gaussian, Ramp, Sech, Shape, Square, Support
from qspin_cli.model.formula import (
    GRAIN,
    Formula,
    MovingFormula,
    edges_of,
    formula_values,
    jumps_of,
)
from qspin_cli.model.generator import Generator, GeneratorTerm
from qspin_cli.model.noise import CouplingNoise, NoiseRealizations
from qspin_cli.model.table import Table, knots_of, moments_between, place_in
from qspin_cli.model.wave import Detuning, StepWave, Wave, integral_between

# The most entries of a (times × modes) matrix that exist at once.
_ENTRIES_AT_ONCE = 2**18


class Run(NamedTuple):
    start: Any
    stop: Any

    @property
    def grain(self) -> Any:
        """Times that are closer than this are meant to be the same."""
        return GRAIN * np.spacing(np.maximum(np.maximum(abs(self.start), abs(self.stop)), 1e-200))


class Jumps(NamedTuple):
    """Each array has the shape (jump, member or 1)."""

    times: Reals
    speeds: Reals  # the slopes of the times
    heights: Numbers


class Acting(NamedTuple):
    """A term, with its place in H and the times between which it acts."""

    term: GeneratorTerm
    on_level: bool
    first: Any
    last: Any
    noise: CouplingNoise | None = None

    @property
    def holds_dual(self) -> bool:
        return holds_dual((self.term, self.noise))

    def carrying(self, instants: Instants, envelope: Any) -> Any:
        """A wave's values, for these values of its envelope."""
        wave = self.term
        assert isinstance(wave, Wave)
        if self.noise is None or not instants.offset.size:
            return _carried(wave, instants, envelope)
        gain, turn = gain_and_turn(self.noise, instants.since(0.0))
        if wave.rotating or wave.frequency != 0 or wave.chirp != 0:
            return gain * _carried(replace(wave, phase=wave.phase + turn), instants, envelope)
        if self.noise.phase and holds_dual((wave.frequency, wave.chirp)):
            raise NoDerivative(what="a carrier away from 0, where phase noise acts otherwise")
        return gain * np.exp(1j * turn) * _carried(wave, instants, envelope)

    def coefficients(self, values: Any) -> Iterator[tuple[int, Any]]:
        """The generators that these values of the term multiply."""
        if isinstance(self.term, Detuning):
            yield UPPER, -np.real(values)
        else:
            yield LOWER if self.on_level else REAL, np.real(values)
            if not self.on_level and np.iscomplexobj(values):
                yield IMAGINARY, np.imag(values)

    def values(self, instants: Instants) -> Any:
        """The term's values. Outside its support they mean nothing."""
        term = self.term
        if isinstance(term, NoiseRealizations):
            return noise_values(term, instants.since(0.0))
        return self.carrying(instants, _envelope_values(term.envelope, instants))

    def within(self, run: Run) -> tuple[Any, Any]:
        """The part of its support that lies in the run."""
        first = np.minimum(np.maximum(value_of(self.first), run.start), run.stop)
        return first, np.maximum(np.minimum(value_of(self.last), run.stop), first)

    def knots(self, run: Run) -> Iterator[Reals]:
        """Times, (·, member or 1), between which its slope is smooth."""
        envelope = getattr(self.term, "envelope", None)
        if isinstance(envelope, Table):
            # The engine has those of a table that is nowhere zero.
            height = value_of(self.term.amplitude)  # type: ignore[union-attr]
            if not (np.all(height) and value_of(envelope.coefficients).any(axis=0).all()):
                yield value_of(knots_of(envelope))
        elif isinstance(envelope, Formula):
            yield edges_of(envelope, *self.within(run))

    def jumps(self, run: Run) -> Iterator[Jumps]:
        wave = self.term
        if isinstance(wave, NoiseRealizations):
            return
        first, last = value_of(self.first), value_of(self.last)
        if isinstance(wave, StepWave) or not isinstance(wave.envelope, Gaussian | Sech):
            still = Acting(frozen(wave), self.on_level, first, last, frozen(self.noise))
            lasts = (first < last) | (slope_of(self.first) < slope_of(self.last))
            for time, sign in ((self.first, 1), (self.last, -1)):
                if np.isfinite(value_of(time)).all():
                    at, speed = np.atleast_2d(value_of(time), slope_of(time))
                    inside = still.values(instants_at(at + sign * run.grain))
                    yield Jumps(at, speed, np.where(lasts, sign * inside, 0))
            for times, speeds, steps in _envelope_jumps(wave.envelope, *self.within(run)):
                heights = still.carrying(instants_at(times), steps)
                yield Jumps(times, speeds, heights * ((first < times) & (times < last)))


def acting_in(generator: Generator) -> list[Acting]:
    level = [Acting(term, True, *_support(term)) for term in generator.level]
    noise = generator.coupling_noise
    return level + [Acting(wave, False, *_support(wave), noise) for wave in generator.coupling]


def instants_at(times: Reals) -> Instants:
    return Instants(times, np.zeros_like(times))


def _support(term: GeneratorTerm) -> Support:
    if isinstance(term, NoiseRealizations) or not holds_dual(term):
        return term.support
    if isinstance(term.envelope, Table):
        knots = knots_of(term.envelope)
        first, last = (linearly(np.squeeze, knots[end]) for end in (0, -1))
    else:
        first, last = term.envelope.support
    if not isinstance(term, StepWave):
        return first, last
    start, stop = term.window
    first = np.minimum(np.maximum(first, start), stop)
    return first, np.maximum(np.minimum(last, stop), first)


def turned(frequency: Any, instants: Instants) -> Any:
    """frequency·t, less a multiple of 2π."""
    angle = instants.angle(value_of(frequency))
    return Dual(angle, frequency.slope * instants.since(0.0)) if holds_dual(frequency) else angle


def _is_there(number: Any) -> bool:
    return bool(number.any() if isinstance(number, np.ndarray) else number)


def _carried(wave: Wave, instants: Instants, envelope: Any) -> Any:
    carrier: Any = 1.0
    if any(map(_is_there, (wave.frequency, wave.phase, wave.chirp))):
        angle = turned(wave.frequency, instants) + wave.phase
        if _is_there(wave.chirp):
            since = instants.since(wave.center)
            angle = angle + 0.5 * wave.chirp * since * since
        carrier = phasor(value_of(angle))
        carrier = Dual(carrier, 1j * angle.slope * carrier) if holds_dual(angle) else carrier
    if _is_there(wave.drag) and isinstance(pulse := wave.envelope, Gaussian | Sech):
        u = instants.since(pulse.center) / pulse.width
        falling = u if isinstance(pulse, Gaussian) else np.tanh(u)
        carrier = carrier * (1 - 1j * wave.drag / pulse.width * falling)
    values = wave.amplitude * envelope
    if wave.mixer:
        return np.real(values * carrier)
    return values * (carrier if wave.rotating else np.real(carrier))


def _envelope_values(envelope: Shape, instants: Instants) -> Any:
    if isinstance(envelope, Constant | Square):
        return np.ones(instants.offset.shape)
    if isinstance(envelope, Ramp):
        return instants.since(envelope.center)
    if isinstance(envelope, Gaussian | Sech):
        u = instants.since(envelope.center) / envelope.width
        return np.exp(-0.5 * u * u) if isinstance(envelope, Gaussian) else FUNCTIONS["sech"](u)
    if isinstance(envelope, Table):
        piece, x = place_in(envelope, instants)
        values = envelope.coefficients[0][piece]
        for power in range(1, np.shape(envelope.coefficients)[0]):
            values = values * x + envelope.coefficients[power][piece]
        return values * np.ones(instants.offset.shape)
    if isinstance(envelope, Formula):
        return formula_values(envelope, instants.since(0.0))
    raise NoDerivative(what="a kind of term that has none")


def _envelope_jumps(envelope: Shape, start: Any, stop: Any) -> Iterator[Jumps]:
    """The jumps of an envelope between the ends of its support."""
    if isinstance(envelope, Table) and len(levels := value_of(envelope.coefficients)) == 1:
        knots = knots_of(envelope)[1:-1]
        speeds = np.broadcast_to(slope_of(knots), value_of(knots).shape)
        yield Jumps(value_of(knots), speeds, np.diff(levels[0])[:, None])
    elif isinstance(envelope, Formula):
        yield from (Jumps(*jumps) for jumps in jumps_of(envelope, start, stop))


def envelope_integral(envelope: Shape, start: Any, stop: Any) -> Any:
    """`integral_between`, for numbers that move."""
    if isinstance(envelope, Gaussian):
        a, b = (
            FUNCTIONS["erf"]((time - envelope.center) / envelope.width / 2**0.5)
            for time in (start, stop)
        )
        return envelope.area / 2 * (b - a)
    if isinstance(envelope, Table):
        parts = envelope.coefficients[..., None] * moments_between(envelope, start, stop)
        return linearly(lambda x: x.sum(axis=(0, 1)), parts)
    if isinstance(envelope, Formula):
        return MovingFormula(**vars(envelope)).integral(start, stop)
    return integral_between(envelope, start, stop)


def noise_values(noise: NoiseRealizations, times: Any) -> Any:
    """ξ of each realization, at times that all share and whose last axis has the length 1."""
    spectrum, shape = noise.spectrum, (*np.shape(times)[:-1], -1)
    flat = linearly(lambda t: t.reshape(-1, 1), times)
    if not holds_dual((spectrum, times)):
        return noise.values(flat).reshape(shape)
    amplitudes, rows = spectrum.weights[:, None] * noise.Z.T, 1 + _ENTRIES_AT_ONCE // len(noise.Z.T)
    parts = [
        np.cos(flat[first : first + rows] * spectrum.frequencies - np.pi / 2 * spectrum.odd)
        @ amplitudes
        for first in range(0, np.shape(flat)[0], rows)
    ]
    # A quasi-static spectrum stays as it is when its duration moves, and then has a slope of 0.
    values = [value_of(part) for part in parts]
    slopes = [np.broadcast_to(slope_of(part), np.shape(part)) for part in parts]
    return Dual(np.concatenate(values).reshape(shape), np.concatenate(slopes).reshape(shape))


def gain_and_turn(noise: CouplingNoise, times: Any) -> tuple[Any, Any]:
    """What noise multiplies the coupling by, and what it adds to its phase."""
    gain = math.prod(1 + noise_values(source, times) for source in noise.amplitude)
    return gain, sum(noise_values(source, times) for source in noise.phase)
