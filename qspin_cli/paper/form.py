"""A Hamiltonian in the symbols of the paper's Eq. (HamForm), for formulas stated in them."""

from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.special import generalized_bessel
from qspin_cli.model.envelopes import CONSTANT, Gaussian
from qspin_cli.model.generator import Generator
from qspin_cli.model.noise import NoiseRealizations
from qspin_cli.model.wave import Wave


@dataclass(frozen=True)
class PaperForm:
    """The numbers of a Hamiltonian that is one of the paper's four cases.

    H11 − H22 = splitting + e0·cos ω0t + white noise + i·decay, H12 = g·pulse·cos ωt.
    """

    splitting: float  # S0 − S1 and any constant shift, the ε0 of Eq. (U11Case1)
    g: complex
    e0: float  # 0 if there is no modulation
    omega0: float
    omega: float
    decay: float
    pulse: Gaussian | None
    noise: NoiseRealizations | None

    @classmethod
    def of(cls, generator: Generator) -> "PaperForm | None":
        """The Hamiltonian's numbers, or None if it has terms that none of the four cases has."""
        noises = [term for term in generator.level if isinstance(term, NoiseRealizations)]
        waves = [term for term in generator.terms if isinstance(term, Wave)]
        if len(noises) > 1 or generator.coupling_noise or generator.losses:
            return None
        if len(generator.coupling) != 1 or any(
            w.phase or w.chirp or w.drag or w.rotating for w in waves
        ):
            return None
        *level, coupling = waves
        tones = [wave for wave in level if wave.amplitude and wave.frequency]
        pulse = coupling.envelope if isinstance(coupling.envelope, Gaussian) else None
        if len(tones) > 1 or not all(wave.is_tone for wave in level):
            return None
        if not (pulse or coupling.envelope == CONSTANT) or not all(
            n.spectrum.is_white for n in noises
        ):
            return None
        shift = sum(complex(wave.amplitude).real for wave in level if not wave.frequency)
        tone = tones[0] if tones else Wave(0.0)
        return cls(
            float(generator.S0 - generator.S1) + shift,
            complex(coupling.amplitude),
            complex(tone.amplitude).real,
            abs(float(tone.frequency)),
            abs(float(coupling.frequency)),
            float(generator.decay),
            pulse,
            noises[0] if noises else None,
        )

    @property
    def index(self) -> float:
        """e0/ω0, the argument of the Bessel functions."""
        return self.e0 / self.omega0 if self.e0 else 0.0

    def noise_coefficients(self) -> Reals:
        """𝒥_n of exp(iγW) at the frequencies n·π/2𝒯, as in Eq. (H12H21Case3).

        The shape is (realization, n), centered on n = 0.
        """
        if self.noise is None:
            return np.ones((1, 1))
        spectrum = self.noise.spectrum
        arguments = self.noise.Z * spectrum.weights / spectrum.frequencies
        return generalized_bessel(2 * np.arange(spectrum.modes) + 1, arguments)
