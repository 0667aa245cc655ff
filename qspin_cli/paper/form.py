"""A Hamiltonian in the symbols of the paper's Eq. (HamForm), and the sidebands of its coupling."""

import math
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths import special
from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import Complexes, Integers, Parameter, Reals
from qspin_cli.model.envelopes import CONSTANT, Bounds, Envelope, Gaussian
from qspin_cli.model.generator import Generator
from qspin_cli.model.noise import NoiseRealizations
from qspin_cli.model.wave import Wave

_ENTRIES_AT_ONCE = 2**16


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
        return special.generalized_bessel(2 * np.arange(spectrum.modes) + 1, arguments)


@dataclass(frozen=True, eq=False)
class Sidebands(Envelope):
    """H12·exp(i∫ε) ≈ Σ_j weights_j·exp(i·frequencies_j·t). It serves as an envelope."""

    frequencies: Reals  # (j,)
    weights: Complexes  # (j, realization)
    indices: dict[str, Integers]  # each j's harmonics: n of ω0, n_eta of π/2𝒯, alpha of ω

    @property
    def members(self) -> int:
        return len(self.weights.T)

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        sizes, speeds = np.abs(self.weights).max(axis=1), np.abs(self.frequencies)
        peak = float(sizes.sum())
        shares, speeds = sizes[sizes > 0] / (peak or 1), speeds[sizes > 0]
        return Bounds(
            peak, float(speeds.max(initial=0)), lambda y: float(np.exp(y * speeds) @ shares)
        )

    def sample(self, instants: Instants) -> Complexes:
        at_once = max(1, _ENTRIES_AT_ONCE // instants.since(0.0).size)
        parts = (slice(j, j + at_once) for j in range(0, len(self.frequencies), at_once))
        return np.asarray(
            sum(phasor(instants.angle(self.frequencies[j])) @ self.weights[j] for j in parts)
        )


def count_sidebands(form: PaperForm, most: int) -> int:
    """How many exponentials `expand` gives, at most."""
    slow = 2 * most + 1 if form.noise or form.pulse else 1
    return slow * (2 * most + 1 if form.e0 else 1) * (2 if form.omega else 1)


def expand(form: PaperForm, most: int, duration: float) -> Sidebands:
    """The sidebands with |n| ≤ most, of the modulation's harmonics and of those of π/2𝒯 alike.

    The second kind are the Fourier series of exp(iγW) (Eq. GeneralizedJacoAng), times a pulse's on
    [0, 𝒯 = duration] (as in Eq. Case4Kernel).
    """
    from scipy.special import jv  # slow to import

    n, none = np.arange(-most, most + 1), np.zeros(1, np.int64)
    fast = n if form.e0 else none
    slow = n if form.noise or form.pulse else none
    carrier = np.array([-1, 1]) if form.omega else none
    weights = (
        jv(fast, form.index)[:, None, None, None]
        * _slow_coefficients(form, slow, duration).T[:, None]
        * np.full((len(carrier), 1), form.g / len(carrier))
    )
    grids = [grid.ravel() for grid in np.meshgrid(fast, slow, carrier, indexing="ij")]
    frequencies = (
        grids[0] * form.omega0 + grids[1] * (math.pi / (2 * duration)) + grids[2] * form.omega
    )
    weights = weights.reshape(len(frequencies), -1)
    present = np.abs(weights).max(axis=1) > 0
    present[0] |= not present.any()
    named = zip(
        ("n", "n_eta", "alpha"), grids, (form.e0, form.noise or form.pulse, form.omega), strict=True
    )
    return Sidebands(
        frequencies[present],
        weights[present],
        {name: grid[present] for name, grid, used in named if used},
    )


def _slow_coefficients(form: PaperForm, n: Integers, duration: float) -> Complexes:
    """𝒥_n, or with a pulse 𝒥^c_n = Σ_l 𝒥_(n − 4l)·c_l. Shape (realization, n)."""
    bessel = form.noise_coefficients()
    reach = bessel.shape[1] // 2
    if form.pulse is None:
        return np.where(np.abs(n) <= reach, bessel[:, np.clip(n, -reach, reach) + reach], 0j)
    from scipy.signal import fftconvolve  # slow to import

    most = (int(n.max()) + reach) // 4 + 1
    envelope = np.zeros((1, 8 * most + 1), complex)
    orders = np.arange(-most, most + 1)
    center, width = float(form.pulse.center), float(form.pulse.width)
    envelope[0, ::4] = special.gaussian_coefficients(center, width, duration, orders)
    product = fftconvolve(bessel, envelope, axes=1) if reach else envelope
    return np.asarray(product[:, n + reach + 4 * most])
