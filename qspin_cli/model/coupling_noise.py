"""Noise on the amplitude and the phase of the coupling."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qspin_cli.maths.arrays import Parameter
from qspin_cli.maths.parameters import exp, larger, modulus, smaller
from qspin_cli.model.noise_realizations import DEVIATIONS, NoiseRealizations
from qspin_cli.model.sequence_terms import IdealPulse, Mistiming
from qspin_cli.model.terms import Bounds
from qspin_cli.model.wave import Wave

# Off the real axis, exp(iξ) grows as the exponential of an exponential. Panels are planned within
# the distance at which it has grown by exp of this, as the best one is always nearer (empirical).
_MOST_EXPONENT = 12.0

# Bounds reach up to y = this/(the highest frequency). Far beyond it, squares of cosh overflow.
_FARTHEST = 40


@dataclass(frozen=True, eq=False)
class CouplingNoise:
    """The noise sources that act on the coupling, with their realizations.

    Each `amplitude` multiplies H12 by 1 + ξ(t), and each `phase` adds ξ(t) to its carriers' θ.

    A term with neither a frequency nor a chirp has no carrier, and is multiplied by exp(iξ).
    """

    amplitude: tuple[NoiseRealizations, ...] = ()
    phase: tuple[NoiseRealizations, ...] = ()

    @property
    def sources(self) -> tuple[NoiseRealizations, ...]:
        return (*self.amplitude, *self.phase)

    @property
    def members(self) -> int:
        return max(len(noise.Z) for noise in self.sources)

    def _growth(self, y: Parameter) -> Parameter:
        """By how much the noise's factor on the coupling can grow, at the times t + iy."""
        factor: Parameter = 1.0
        for noise in self.amplitude:
            own = noise.bounds(0.0, 0.0)
            factor = factor * (1 + own.peak * own.growth(y)) / (1 + own.peak)
        return factor * exp(self._imaginary_phase(y))

    def _imaginary_phase(self, y: Parameter) -> Parameter:
        """A bound on |Im ξ(t + iy)|, which has sinh where `growth` has cosh."""
        bounds = (noise.bounds(0.0, 0.0) for noise in self.phase)
        return sum(own.peak * modulus(own.growth(y) ** 2 - 1) ** 0.5 for own in bounds)

    @cached_property
    def _factor(self) -> Bounds:
        """The bounds of the factor by which the noise multiplies the coupling."""
        fastest = max(noise.spectrum.highest_frequency for noise in self.sources)
        reach = _FARTHEST / fastest if fastest else math.inf
        if any(noise.slope for noise in self.phase):
            distances = np.geomspace(1e-8 * reach, reach, 200)
            near = distances[self._imaginary_phase(distances) < _MOST_EXPONENT]
            reach = float(near.max(initial=distances[0]))
        return Bounds(
            math.prod(1 + noise.bounds(0.0, 0.0).peak for noise in self.amplitude),
            fastest + sum(DEVIATIONS * noise.slope for noise in self.phase),
            self._growth,
            sum(
                DEVIATIONS * noise.deviation + noise.slope * noise.spectrum.duration
                for noise in self.sources
            ),
            reach,
        )

    def widened(self, quiet: Bounds) -> Bounds:
        """The bounds of a term of the coupling under this noise, which guide the panels."""
        factor = self._factor
        return Bounds(
            quiet.peak * factor.peak,
            quiet.bandwidth + factor.bandwidth,
            lambda y: quiet.growth(y) * factor.growth(y),
            quiet.rounded_angle + factor.rounded_angle,
            smaller(quiet.reach, factor.reach),
        )

    def mistiming(self, quiet: Mistiming, coupling: tuple[Wave, ...]) -> Mistiming:
        """A sequence's timing error under this noise, given its error `quiet` without.

        A step that is early or late meets a changed noise.

        Ideal pulses are all early, so their errors add up. `per_drive` is twice the sum of shifts.
        """
        action: Parameter = 2.0
        for wave in coupling:
            if isinstance(wave, IdealPulse):
                action = larger(action, modulus(wave.amplitude) * (wave.window[1] - wave.window[0]))
        slope = sum(DEVIATIONS * noise.slope for noise in self.sources)
        own = quiet.own + quiet.per_drive / 2 * action * slope
        return Mistiming(*(self._factor.peak * x for x in quiet._replace(own=own)))
