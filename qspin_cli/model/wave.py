"""The one deterministic term: an amplitude, an envelope and a carrier."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qspin_cli.maths.arrays import (
    ComplexParameter,
    Parameter,
    Reals,
    exp,
    larger,
    largest,
    modulus,
    smaller,
)
from qspin_cli.model.envelopes import (
    CONSTANT,
    Bounds,
    Constant,
    Gaussian,
    Ramp,
    Sech,
    Shape,
    Square,
    Support,
)
from qspin_cli.model.formula import Formula, Surveyed
from qspin_cli.model.table import Table

if TYPE_CHECKING:
    from qspin_cli.model.generator import Generator


@dataclass(frozen=True)
class Wave:
    """amplitude·envelope(t)·cos θ, with θ = frequency·t + phase + ½·chirp·(t − center)².

    A rotating wave has exp(iθ) in place of cos θ. With DRAG, the envelope E becomes E + i·drag·E′
    under exp(iθ), and a cosine carrier takes the real part of that product.
    """

    amplitude: ComplexParameter
    frequency: Parameter = 0.0
    envelope: Shape = CONSTANT
    phase: Parameter = 0.0
    chirp: Parameter = 0.0
    center: Parameter = 0.0
    rotating: bool = False
    drag: Parameter = 0.0
    mixer: bool = False  # the real part of the rotating wave

    @property
    def support(self) -> Support:
        return self.envelope.support

    @property
    def knots(self) -> Reals:
        return self.envelope.knots

    @property
    def is_tone(self) -> bool:
        """Whether the term repeats for ever at its one frequency."""
        return isinstance(self.envelope, Constant) and not largest(self.chirp)

    @property
    def repeating_frequencies(self) -> tuple[Parameter, ...] | None:
        """The frequencies at which the term's factors repeat for ever, if they do."""
        envelope = self.envelope
        if isinstance(envelope, Formula) and envelope.repeats_for_ever and not largest(self.chirp):
            assert envelope.period is not None
            return self.frequency, math.tau / envelope.period
        return (self.frequency,) if self.is_tone else None

    def during(self, start: Parameter, stop: Parameter) -> "Wave":
        """The same wave, with `knots` and `cuts` that are complete between these times."""
        if isinstance(self.envelope, Formula):
            first, last = self.support
            surveyed = self.envelope.during(larger(start, first), smaller(stop, last))
            return replace(self, envelope=surveyed)
        return self

    @property
    def cuts(self) -> list[Parameter]:
        """Times within the support at which a new segment should begin."""
        if not isinstance(self.envelope, Surveyed):
            return []
        cuts = self.envelope.cuts
        return list(cuts) if cuts.shape[1] > 1 else cuts[:, 0].tolist()

    @property
    def timing_error(self) -> Parameter:
        """The error in U because the jumps of a formula are not found exactly."""
        if not isinstance(self.envelope, Surveyed):
            return 0.0
        error = self.envelope.mistiming
        return modulus(self.amplitude) * (error if len(error) > 1 else float(error[0]))

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        """The bounds of the whole product between two times."""
        envelope = self.envelope.bounds(start, stop)
        fastest, rounded = modulus(self.frequency), modulus(self.phase)
        if largest(self.chirp):
            ends = start - self.center, stop - self.center
            fastest = larger(*(modulus(self.frequency + self.chirp * end) for end in ends))
            rounded = rounded + modulus(self.chirp) * larger(*(end * end for end in ends))
        quadrature = modulus(self.drag) * envelope.bandwidth if largest(self.drag) else None
        has_carrier = bool(largest(fastest))

        def growth(y: Parameter) -> Parameter:
            factor = envelope.growth(y)
            if has_carrier:
                carrier = exp(fastest * y)
                factor = factor * (carrier if self.rotating else 0.5 * (carrier + 1 / carrier))
            if quadrature is not None:
                factor = factor * (1 + quadrature / (1 + quadrature) * envelope.bandwidth * y)
            return factor

        peak = modulus(self.amplitude) * envelope.peak
        return Bounds(
            peak if quadrature is None else peak * (1 + quadrature),
            fastest + envelope.bandwidth,
            growth,
            rounded + envelope.rounded_angle,
            envelope.reach,
        )


# The signed integral of an envelope between two times.

_erf = np.vectorize(math.erf, otypes=[float])


def integral_between(envelope: Shape, start: Any, stop: Any) -> Any:
    """∫envelope dt from start to stop. A square envelope must cover that whole interval."""
    if isinstance(envelope, Square):
        return stop - start
    if isinstance(envelope, Ramp):
        return (stop - start) * ((start - envelope.center) + (stop - envelope.center)) / 2
    if isinstance(envelope, Gaussian | Sech):
        a, b = ((time - envelope.center) / envelope.width for time in (start, stop))
        if isinstance(envelope, Gaussian):
            return envelope.area / 2 * (_erf(b / math.sqrt(2)) - _erf(a / math.sqrt(2)))[()]
        return 2 * envelope.width * (np.arctan(np.tanh(b / 2)) - np.arctan(np.tanh(a / 2)))
    if isinstance(envelope, Formula):
        return envelope.integral(start, stop)
    assert isinstance(envelope, Table)
    return envelope.integral_until(stop) - envelope.integral_until(start)


# What a pulse sequence adds to the model: waves that last for one step, and repeats.

# An ideal pulse is over this many steps of double precision before its time, so that an output time
# which differs from that by rounding still comes after it.
EARLY = 3


@dataclass(frozen=True)
class StepWave(Wave):
    """A wave that is 0 outside its step."""

    window: Support = (-math.inf, math.inf)

    @property
    def support(self) -> Support:
        (first, last), (start, stop) = self.envelope.support, self.window
        first = smaller(larger(first, start), stop)
        return first, larger(smaller(last, stop), first)

    @property
    def is_tone(self) -> bool:
        return False

    @property
    def repeating_frequencies(self) -> None:
        return None


@dataclass(frozen=True)
class IdealPulse(StepWave):
    """An instant turn, as a square pulse that is only a few steps of double precision wide."""


@dataclass(frozen=True)
class Detuning(StepWave):
    """A shift δ of S1 during one step.

    That is −δ on the level of state 0, which is this wave, and δ on both states, which only turns
    the `common_phase`.
    """


def common_phase(detunings: list[Detuning], start: Parameter, times: Reals) -> Reals:
    """∫δ from the start to the times (time, member or 1). The detunings follow each other."""
    rows = [(wave.amplitude.real, *wave.window) for wave in detunings]
    if not any(isinstance(x, np.ndarray) for row in rows for x in row):
        height, first, last = np.array(rows).T
        totals = np.cumsum(height * (last - first), dtype=np.longdouble).astype(float)

        def until(t: Parameter) -> Reals:
            k = np.minimum(last.searchsorted(t), len(last) - 1)
            return np.asarray(totals[k] - height[k] * (last[k] - np.clip(t, first[k], last[k])))

        return until(start) - until(times)
    total = np.zeros((1, 1))
    for amplitude, begins, ends in rows:
        total = total - amplitude * (np.clip(times, begins, ends) - np.clip(start, begins, ends))
    return total


class Mistiming(NamedTuple):
    """The error in U because the edges of steps are doubles. It is the sum of three parts."""

    own: Parameter = 0.0
    per_rate: Parameter = 0.0  # times the splitting and the rates of loss
    per_drive: Parameter = 0.0  # times the size of the terms that are not steps


class Block(NamedTuple):
    """A part of a sequence, which runs `count` times in a row. Its own time starts at 0."""

    start: float
    length: float
    count: int  # type: ignore[assignment]
    generator: "Generator"
    stop: float  # of one repeat in its own time: `length`, but above 0 if it has ideal pulses
    slip: float  # the error in U of a repeat, for each one before it, as the carriers drift
