"""Waves: amplitude × envelope × carrier, the form of every term that is not noise.

The steps of a sequence are waves too, each cut off at the ends of its step. As for envelopes, any
number may be a batch or a `Dual`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import (
    ComplexParameter,
    Numbers,
    Parameter,
    Reals,
    count_members,
    exp,
    is_there,
    larger,
    largest,
    modulus,
    rows_of,
    smaller,
)
from qspin_cli.maths.dual import slope_of, value_of
from qspin_cli.model.envelopes import CONSTANT, Bounds, Constant, Envelope, Jumps, Span, Support


@dataclass(frozen=True)
class Wave:
    """amplitude·envelope(t)·cos θ, with θ = frequency·t + phase + ½·chirp·(t − center)².

    A rotating wave has exp(iθ) in place of cos θ. With DRAG, the envelope E becomes E + i·drag·E′
    under exp(iθ), and a cosine carrier takes the real part of that product.
    """

    amplitude: ComplexParameter
    frequency: Parameter = 0.0
    envelope: Envelope = CONSTANT
    phase: Parameter = 0.0
    chirp: Parameter = 0.0
    center: Parameter = 0.0
    rotating: bool = False
    drag: Parameter = 0.0
    mixer: bool = False  # the real part of the rotating wave

    @property
    def members(self) -> int:
        """The size of the batch, or 1."""
        return max(count_members(*vars(self).values(), *self.support), self.envelope.members)

    @property
    def support(self) -> Support:
        return self.envelope.support

    @property
    def knots(self) -> Reals:
        return self.envelope.knots

    def sample(self, instants: Instants) -> Numbers:
        """Values that broadcast against the instants. Outside the support they mean nothing."""
        return self.carrying(instants, self.envelope.sample(instants))

    def values(self, times: Reals) -> Numbers:
        """The values, (time, member or 1), at times of the shape (time, member or 1).

        They are 0 outside the support, and at a jump they are those after it.
        """
        first, last = self.support
        with np.errstate(all="ignore"):  # far outside the support
            return np.where((first <= times) & (times < last), self.sample(Instants.of(times)), 0)

    def carrying(self, instants: Instants, envelope: Numbers) -> Numbers:
        """The wave's values for these values of its envelope, in which it is linear."""
        carrier: complex | Numbers = 1.0
        if is_there(self.frequency) or is_there(self.phase) or is_there(self.chirp):
            angle = instants.angle(self.frequency) + self.phase
            if is_there(self.chirp):
                since = instants.since(self.center)
                angle = angle + 0.5 * self.chirp * since * since
            carrier = phasor(angle)
        if is_there(self.drag):
            carrier = carrier * (1 + 1j * self.drag * self.envelope.relative_slope(instants))
        values = self.amplitude * envelope
        if self.mixer:
            return (values * carrier).real
        return values * (carrier if self.rotating else carrier.real)

    def edges(self, span: Span) -> Iterator[Reals]:
        """Times, (·, member or 1), that cut the span into pieces on which its slope is smooth."""
        return self.envelope.edges(self._within(span), not np.all(value_of(self.amplitude)))

    def envelope_jumps(self, span: Span) -> Iterator[Jumps]:
        """The jumps of the envelope: at the two ends of the support, and then between them."""
        begins, ends = self.support
        first, last = value_of(begins), value_of(ends)
        finite = [np.isfinite(first).all(), np.isfinite(last).all()]
        if self._ends_abruptly and any(finite):
            edges, sign = rows_of([begins, ends])[finite], np.array([[1.0], [-1.0]])[finite]
            at, lasts = value_of(edges), (first < last) | (slope_of(begins) < slope_of(ends))
            inside = value_of(self.envelope.sample(Instants.of(at + sign * span.grain)))
            speeds = np.broadcast_to(slope_of(edges), at.shape)
            yield Jumps(at, speeds, np.where(lasts, sign * inside, 0))
        for times, speeds, heights in self.envelope.jumps(self._within(span)):
            yield Jumps(times, speeds, heights * ((first < times) & (times < last)))

    @property
    def _ends_abruptly(self) -> bool:
        return not self.envelope.fades

    def _within(self, span: Span) -> Span:
        """The part of the span that lies in the support."""
        first, last = map(value_of, self.support)
        first = smaller(larger(first, span.start), span.stop)
        return Span(first, larger(smaller(last, span.stop), first))

    @property
    def is_tone(self) -> bool:
        """Whether the term repeats for ever at its one frequency."""
        return isinstance(self.envelope, Constant) and not largest(self.chirp)

    @property
    def repeating_frequencies(self) -> tuple[Parameter, ...] | None:
        """The frequencies at which the term's factors repeat for ever, if they do."""
        own = self.envelope.repeating_frequencies
        return None if own is None or is_there(self.chirp) else (self.frequency, *own)

    def during(self, start: Parameter, stop: Parameter) -> "Wave":
        """The same wave, with `knots` and `cuts` that are complete between these times."""
        if not self.envelope.needs_a_survey:
            return self
        first, last = self.support
        surveyed = self.envelope.during(larger(start, first), smaller(stop, last))
        return replace(self, envelope=surveyed)

    @property
    def timing_error(self) -> Parameter:
        """The error in U because the jumps of a formula are not found exactly."""
        return modulus(self.amplitude) * self.envelope.timing_error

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


# An ideal pulse is over this many steps of double precision before its time, so that an output time
# which differs from that by rounding still comes after it.
EARLY = 3


@dataclass(frozen=True)
class StepWave(Wave):
    """A wave that is 0 outside its step."""

    window: Support = (-math.inf, math.inf)

    @cached_property
    def support(self) -> Support:
        (first, last), (start, stop) = self.envelope.support, self.window
        first = smaller(larger(first, start), stop)
        return first, larger(smaller(last, stop), first)

    @property
    def _ends_abruptly(self) -> bool:
        return True

    @property
    def is_tone(self) -> bool:
        return False

    @property
    def repeating_frequencies(self) -> None:
        return None


@dataclass(frozen=True)
class IdealPulse(StepWave):
    """An instant turn, as a square pulse that is only a few steps of double precision wide."""


class Turn(NamedTuple):
    """An ideal pulse as it is meant, with H12 = ½·angle·exp(iθ)·δ(t − time).

    θ = frequency·time + phase. Derivatives follow this, and the engine an `IdealPulse`.
    """

    time: Parameter
    angle: Parameter  # 0 for the members of a batch in which the step is no ideal pulse
    frequency: Parameter
    phase: Parameter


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
