"""The one deterministic term: an amplitude, an envelope and a carrier."""

import math
from dataclasses import dataclass, replace

from qspin_cli.maths.arrays import ComplexParameter, Parameter, Reals, largest
from qspin_cli.maths.parameters import exp, larger, modulus, smaller
from qspin_cli.model.envelopes import CONSTANT, Constant
from qspin_cli.model.formula import Formula, Surveyed
from qspin_cli.model.terms import Bounds, Shape, Support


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
