"""How many modes the noise needs, judged by the frequencies that the system responds to."""

import math
from dataclasses import dataclass

from qspin_cli.maths.arrays import largest
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.wave import Wave

_LEAST_MODES = 16


@dataclass(frozen=True)
class Demand:
    """Angular frequencies."""

    response: float  # noise must reach this far to act on the system at all as it should
    ample: float  # with noise up to here, the mean P is within about 1e-3 of its limit

    def modes(self, duration: float, per_frequency: int = 1) -> int:
        """`per_frequency` is 2 for a spectrum with both a cosine and a sine."""
        return per_frequency * max(_LEAST_MODES, math.ceil(self.ample * duration / math.pi + 0.5))


def demand(
    hamiltonian: Hamiltonian, start: float, stop: float, gamma: float, corner: float = math.inf
) -> Demand:
    """For noise whose power is that of white noise of strength γ, up to a corner frequency.

    Level noise drives transitions at the dressed splitting: the generalised Rabi frequency in the
    frame of the carrier. Faster modes only blur the phase, which weakens the coupling by the
    fraction γ²/2πω for all above ω, so a strong noise or a long Rabi oscillation needs more.
    """
    response = counter_rotating = strength = 0.0
    splitting = float(hamiltonian.S1 - hamiltonian.S0)
    for segment in hamiltonian.segments(start, stop):
        count = len(segment.hamiltonian.level)
        swing = sum(
            bounds.peak + min(bounds.peak, bounds.bandwidth) for bounds in segment.bounds[:count]
        )
        for term, bounds in zip(segment.hamiltonian.coupling, segment.bounds[count:], strict=True):
            assert isinstance(term, Wave)
            carrier = largest(term.frequency)
            detuning = (
                splitting - float(term.frequency) if term.rotating else abs(splitting) - carrier
            )
            rabi = segment.strength * (1 if carrier and not term.rotating else 2)
            ends = math.pi / segment.length if segment.length < stop - start else 0.0
            response = max(
                response, math.hypot(detuning, rabi) + swing + bounds.bandwidth - carrier + ends
            )
            strength = max(strength, rabi)
            if not term.rotating and rabi > 0.01 * (abs(splitting) + carrier):
                counter_rotating = max(counter_rotating, abs(splitting) + carrier)
    blur = gamma**2 * 150 + 30 * strength * min(gamma**2 * (stop - start), 4)
    # Past the corner the power falls as 1/ω², and what is left out as 1/ω³.
    blur = min(blur, (blur * corner**2) ** (1 / 3))
    width = min(gamma**2 / 2, corner)
    return Demand(response + width, max(4 * (response + width), 1.5 * counter_rotating, blur))
