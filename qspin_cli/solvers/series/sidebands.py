"""The coupling in the frame of ε, as a finite sum of exponentials."""

import math
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths.angles import Instants, phasor
from qspin_cli.maths.arrays import Complexes, Integers, Parameter, Reals
from qspin_cli.maths.fourier import gaussian_coefficients
from qspin_cli.model.paper import PaperForm
from qspin_cli.model.terms import ALWAYS, NO_KNOTS, Bounds

_ENTRIES_AT_ONCE = 2**16


@dataclass(frozen=True, eq=False)
class Sidebands:
    """H12·exp(i∫ε) ≈ Σ_j weights_j·exp(i·frequencies_j·t). It serves as an envelope."""

    frequencies: Reals  # (j,)
    weights: Complexes  # (j, realization)
    indices: dict[str, Integers]  # each j's harmonics: n of ω0, n_eta of π/2𝒯, alpha of ω

    support = ALWAYS
    knots = NO_KNOTS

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
    envelope[0, ::4] = gaussian_coefficients(center, width, duration, orders)
    product = fftconvolve(bessel, envelope, axes=1) if reach else envelope
    return np.asarray(product[:, n + reach + 4 * most])
