"""The one deterministic term: an amplitude, an envelope and a carrier."""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qspin_cli.maths.angles import Instants, cosine, phasor, sine
from qspin_cli.maths.arrays import ComplexParameter, Numbers, Parameter, Reals, largest
from qspin_cli.model.envelopes import CONSTANT, Gaussian, Sech
from qspin_cli.model.terms import Bounds, Shape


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
    center: float = 0.0
    rotating: bool = False
    drag: Parameter = 0.0
    mixer: bool = False  # the real part of the rotating wave

    @cached_property
    def members(self) -> int:
        return np.broadcast(self.amplitude, self.frequency, self.phase, self.chirp, self.drag).size

    @property
    def support(self) -> tuple[float, float]:
        return self.envelope.support

    @property
    def knots(self) -> Reals:
        return self.envelope.knots

    @cached_property
    def is_tone(self) -> bool:
        """Whether the term repeats for ever at its one frequency."""
        return self.envelope == CONSTANT and not largest(self.chirp)

    def bounds(self, start: float, stop: float) -> Bounds:
        envelope = self.envelope.bounds(start, stop)
        ends = (start - self.center, stop - self.center)
        fastest = max(largest(self.frequency + self.chirp * end) for end in ends)
        quadrature = largest(self.drag) * envelope.bandwidth

        def growth(y: Reals) -> Reals:
            carrier = np.exp(fastest * y) if self.rotating else np.cosh(fastest * y)
            slope = (1 + quadrature * (1 + envelope.bandwidth * y)) / (1 + quadrature)
            return np.asarray(envelope.growth(y) * carrier * slope)

        peak = largest(self.amplitude) * envelope.peak * (1 + quadrature)
        rounded = largest(self.phase) + largest(self.chirp) * max(end * end for end in ends)
        return Bounds(peak, fastest + envelope.bandwidth, growth, rounded)

    def _angle(self, instants: Instants) -> Reals:
        angle = instants.angle(self.frequency)
        if largest(self.phase):
            angle = angle + self.phase
        if largest(self.chirp):
            angle = angle + 0.5 * self.chirp * instants.since(self.center) ** 2
        return angle

    def _quadrature(self, since_center: Parameter) -> Parameter:
        assert isinstance(self.envelope, Gaussian | Sech)
        return self.drag * self.envelope.relative_slope(since_center)

    def sample(self, instants: Instants) -> Numbers:
        values: Numbers = self.amplitude * self.envelope.sample(instants)
        if self.mixer:
            return replace(self, mixer=False, rotating=True).sample(instants).real
        if self.rotating or largest(self.drag):
            carrier = phasor(self._angle(instants))
            if largest(self.drag):
                carrier = carrier * (1 + 1j * self._quadrature(instants.since(self.center)))
            return np.asarray(values * (carrier if self.rotating else carrier.real))
        if largest(self.frequency) or largest(self.phase) or largest(self.chirp):
            return np.asarray(values * cosine(self._angle(instants)))
        return values

    def function(self, after: float) -> Callable[[float], complex]:
        amplitude, envelope = complex(self.amplitude), self.envelope.function(after)
        frequency, phase, chirp = float(self.frequency), float(self.phase), float(self.chirp)
        if self.is_tone and not self.rotating:
            return lambda t: amplitude * math.cos(frequency * t + phase)

        def value(t: float) -> complex:
            elapsed = t - self.center
            carrier = cmath.exp(1j * (frequency * t + phase + 0.5 * chirp * elapsed * elapsed))
            if self.drag:
                carrier *= complex(1, float(self._quadrature(elapsed)))
            if self.mixer:
                return (amplitude * envelope(t) * carrier).real
            return amplitude * envelope(t) * (carrier if self.rotating else carrier.real)

        return value

    @cached_property
    def has_primitive(self) -> bool:
        if not self.is_tone or self.rotating:
            return False
        if not largest(self.phase):
            return not largest(self.frequency) or bool(np.all(self.frequency))
        # With a phase, a slow tone's primitive is a large constant that would drown the rest.
        return bool(np.all(np.abs(self.amplitude) < 100 * np.abs(self.frequency)))

    def primitive(self, instants: Instants) -> Reals:
        amplitude: Parameter = self.amplitude.real
        if not largest(self.frequency):
            return instants.angle(amplitude)
        return amplitude / self.frequency * sine(self._angle(instants))

    def primitive_size(self, horizon: float) -> float:
        if not largest(self.frequency):
            return 0.0
        size = largest(np.abs(self.amplitude) / self.frequency)
        if largest(self.phase):
            return size * (1 + largest(self.phase))
        return min(size, largest(self.amplitude) * horizon)
