"""A rule of thumb for the noise's modes, from the sizes and the frequencies of the terms.

It knows about strong noise, but takes each pulse alone. `shortfall` judges the whole control.
Changing a number here changes what a case with a seed and `modes: auto` gives.
"""

import math
from dataclasses import dataclass

from qspin_cli.maths.arrays import largest
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.sequence_terms import IdealPulse
from qspin_cli.model.wave import Wave

# However slow the motion, a noise gets so many frequencies (empirical).
_LEAST_MODES = 16

# Noise whose power at the response frequency, times the time under drive, is less, is harmless.
_NEGLIGIBLE = 1e-3

# The modes above ω weaken the coupling by the fraction γ²/2πω, which is 1e-3 at ω = 150·γ². Over a
# long Rabi oscillation that shifts the phase, in proportion to the area. The second number is
# empirical: tests/analysis/test_ensembles.py holds the result to the white-noise limit.
_PER_POWER, _PER_AREA = 150, 30
# The modes reach so many times the response frequency. They also reach so many times a cosine's
# counter-rotating frequency, if the Rabi frequency is above that share of it (all empirical).
_PAST_RESPONSE, _PAST_COUNTER_ROTATING, _STRONG_DRIVE = 4, 1.5, 0.01


@dataclass(frozen=True)
class NoiseBandwidth:
    """How far up in angular frequency the modes of a noise must reach."""

    response: float  # noise must reach this far to act on the system at all as it should
    sufficient: float  # with noise up to here, the mean P is within about 1e-3 of its limit

    def modes(self, duration: float, per_frequency: int = 1) -> int:
        """The number of modes that reach far enough, for a noise of this duration.

        `per_frequency` is 2 for a spectrum with both a cosine and a sine.
        """
        return per_frequency * max(
            _LEAST_MODES, math.ceil(self.sufficient * duration / math.pi + 0.5)
        )


def bandwidth_needed(
    hamiltonian: Hamiltonian, start: float, stop: float, gamma: float, corner: float = math.inf
) -> NoiseBandwidth:
    """The bandwidth of a noise that is white with the strength γ, up to a corner frequency.

    Level noise drives transitions at the dressed splitting: the generalised Rabi frequency in the
    frame of the carrier. Faster modes only blur the phase, which weakens the coupling by the
    fraction γ²/2πω for all above ω, so a strong noise or a long Rabi oscillation needs more.
    """
    levels, terms = len(hamiltonian.level), hamiltonian.terms
    coupled = [
        segment
        for segment in hamiltonian.segments(start, stop)
        if max(segment.acting, default=-1) >= levels
        # An ideal pulse is over before any noise can act.
        and not any(isinstance(terms[index], IdealPulse) for index in segment.acting)
    ]
    time = float(sum(segment.length for segment in coupled))
    splitting = float(hamiltonian.S1 - hamiltonian.S0)
    response = counter_rotating = area = 0.0
    for segment in coupled:
        length = float(segment.length)
        sizes = [(i, float(b.peak), float(b.bandwidth)) for i, b in segment.acting.items()]
        swing = sum(peak + min(peak, bandwidth) for i, peak, bandwidth in sizes if i < levels)
        couplings = [(terms[i], peak, bandwidth) for i, peak, bandwidth in sizes if i >= levels]
        edges = math.pi / length if length < stop - start else 0.0
        for term, peak, bandwidth in couplings:
            assert isinstance(term, Wave)
            carrier = largest(term.frequency)
            detuning = abs(splitting) - carrier
            if term.rotating:
                detuning = splitting - float(term.frequency)
            halved = carrier and not term.rotating
            rabi = sum(size for _, size, _ in couplings) * (1 if halved else 2)
            area += peak * (1 if halved else 2) * length
            wanted = math.hypot(detuning, rabi) + swing + bandwidth - carrier + edges
            # Short pulses respond to very high frequencies, but are over before these can act.
            if gamma**2 * time > _NEGLIGIBLE * (1 + (wanted / corner) ** 2):
                response = max(response, wanted)
                if halved and rabi > _STRONG_DRIVE * (abs(splitting) + carrier):
                    counter_rotating = max(counter_rotating, abs(splitting) + carrier)
    blur = _PER_POWER * gamma**2 + _PER_AREA * area * min(gamma**2, 4 / time if time else 0.0)
    # Past the corner the power falls as 1/ω², and what is left out as 1/ω³.
    blur = min(blur, (blur * corner**2) ** (1 / 3)) if blur else 0.0
    response += min(gamma**2 / 2, corner)
    sufficient = max(_PAST_RESPONSE * response, _PAST_COUNTER_ROTATING * counter_rotating, blur)
    return NoiseBandwidth(response, sufficient)
