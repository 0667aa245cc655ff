"""The paper's closed forms for P(t). Each says what it needs, and where it is good.

They return shape (t, realization). Where the paper has a misprint they follow docs/errata.md.
`_needs` enters each in `APPROXIMATIONS` under its own name. The first line of its docstring is
stored in results as its description.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qspin_cli.evolution import Walk
from qspin_cli.maths import special
from qspin_cli.maths.arrays import Complexes, Parameter, Reals, squared_modulus
from qspin_cli.model.envelopes import CONSTANT, Gaussian
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave
from qspin_cli.paper.form import PaperForm
from qspin_cli.paper.gates import effective_series, leading_rabi_coefficient
from qspin_cli.paper.series import amplitude_by_orders

# A formula for a resonance applies within this fraction of the splitting from it.
_NEAR = 0.1

# Takes the case, its start and the times.
Formula = Callable[[PaperForm, float, Reals], Reals]
# In words for a message, and as a test.
Need = tuple[str, Callable[[PaperForm], object]]


@dataclass(frozen=True)
class Approximation:
    """A closed form, and what a case must be like for it to apply."""

    formula: Formula
    needs: tuple[Need, ...]

    @property
    def description(self) -> str:
        return (self.formula.__doc__ or "").splitlines()[0]

    def obstacle(self, form: PaperForm) -> str | None:
        """The first thing that it needs and the case lacks."""
        return next((need for need, met in self.needs if not met(form)), None)


APPROXIMATIONS: dict[str, Approximation] = {}


def _needs(*needs: Need) -> Callable[[Formula], Formula]:
    """A decorator that enters a formula in `APPROXIMATIONS`."""

    def register(formula: Formula) -> Formula:
        APPROXIMATIONS[formula.__name__] = Approximation(formula, needs)
        return formula

    return register


def _bessel(n: int | Reals, form: PaperForm) -> Reals:
    from scipy.special import jv  # slow to import

    return np.asarray(jv(n, form.index))


def _rescaled_g(form: PaperForm) -> Reals:
    """|g|·J0·𝒥0 for each realization."""
    noise = form.noise_coefficients()
    return abs(form.g) * np.abs(_bessel(0, form) * noise[:, noise.shape[1] // 2])


def _sideband_orders(form: PaperForm) -> dict[int, float]:
    """For each sign of the carrier, the n that best solves ε0 + n·ω0 ± ω = 0, and its detuning."""
    energies = {form.splitting - form.omega, form.splitting + form.omega}
    return {
        (n := round(-energy / form.omega0)): abs(energy + n * form.omega0) for energy in energies
    }


def _odd_multiple(form: PaperForm) -> int:
    """The odd multiple of ω that is nearest to the splitting."""
    return 2 * math.floor(abs(form.splitting) / form.omega / 2) + 1


def _detuning(form: PaperForm) -> float:
    return abs(form.splitting) - form.omega


def _rabi(detuning: float, coupling: Parameter, decay: float, elapsed: Reals) -> Reals:
    """P under a constant coupling."""
    half = (detuning + 1j * decay) / 2
    root = np.sqrt(half**2 + np.atleast_1d(coupling) ** 2)
    nodes = 1j * np.stack([root, -root], axis=-1) - decay / 2
    return squared_modulus(coupling * special.exponential(nodes, elapsed[:, None]))


def _exact(generator: Generator, start: float, times: Reals) -> Reals:
    """P under a simpler Hamiltonian that stands for the case's."""
    return squared_modulus(Walk(generator, start, float(times.max()), 1e-12).at(times).values[1, 0])


def _area(form: PaperForm, start: float, times: Reals) -> Complexes:
    """∫|g|·envelope·exp(iγW), both from the start, halved under a carrier, up to its conjugate."""
    coupling = Wave(abs(form.g) / (2 if form.omega else 1), envelope=form.pulse or CONSTANT)
    resonant = Generator(0.0, 0.0, (form.noise,) if form.noise else (), (coupling,))
    return 1j * amplitude_by_orders(resonant, start, times, 0)[0]


_CARRIER: Need = ("a carrier, omega", lambda form: form.omega)
_NO_CARRIER: Need = ("a coupling without a carrier omega", lambda form: not form.omega)
_MODULATED: Need = ("a modulated level, e0 and omega0", lambda form: form.e0)
_UNMODULATED: Need = ("e0 = 0", lambda form: not form.e0)
_PULSE: Need = ("a pulse", lambda form: form.pulse)
_NO_PULSE: Need = ("a coupling without a pulse", lambda form: not form.pulse)
_NOISE: Need = ("noise", lambda form: form.noise)
_NO_NOISE: Need = ("a case without noise", lambda form: not form.noise)
_NO_DECAY: Need = ("decay = 0", lambda form: not form.decay)
_DRESSED: Need = ("a modulated level or noise", lambda form: form.e0 or form.noise)
_RESONANT: Need = (
    f"omega within {_NEAR:.0%} of |S1 − S0|, or neither a carrier nor a splitting",
    lambda form: abs(_detuning(form)) <= _NEAR * (abs(form.splitting if form.omega else form.g)),
)
_ON_SIDEBAND: Need = (
    f"a resonance n·omega0 ± omega within {_NEAR:.0%} of |S1 − S0|",
    lambda form: min(_sideband_orders(form).values()) <= _NEAR * abs(form.splitting),
)


@_needs(_NO_PULSE)
def rwa(form: PaperForm, start: float, times: Reals) -> Reals:
    """Rabi's formula in the rotating-wave approximation, with ε(t) left out.

    The error is of order g/ω near resonance. Without a carrier only ε is neglected.
    """
    return _rabi(_detuning(form), abs(form.g) / (2 if form.omega else 1), form.decay, times - start)


@_needs(_DRESSED, _NO_CARRIER, _NO_PULSE)
def j0(form: PaperForm, start: float, times: Reals) -> Reals:
    """U^(∞,0): Rabi's formula with g rescaled by J0(e0/ω0), or by the noise's 𝒥0.

    For a fast or a weak modulation: Eqs. eq:Case1_approx and eq:Case3_approx.
    """
    return _rabi(form.splitting, _rescaled_g(form), form.decay, times - start)


@_needs(_MODULATED, _NO_CARRIER, _NO_PULSE, _NO_NOISE)
def diagonal(form: PaperForm, start: float, times: Reals) -> Reals:
    """The resummation of the kernel's diagonal terms A_nn, for n = −1, 0 and 1.

    That kernel (Eq. Amn) is a convolution, and is the one of state 0 coupled to a copy of state 1
    for each sideband. Its eigenvalues are the roots of the quartic in the paper's appendix Approx.
    For small e0/ω0.
    """
    from scipy.linalg import expm  # slow to import

    n = np.arange(-1.0, 2.0)
    frequencies = form.splitting + n * form.omega0
    star = np.diag(np.append(0, -frequencies - 1j * form.decay))
    star[0, 1:] = star[1:, 0] = abs(form.g) * _bessel(n, form)
    copies = expm(-1j * (times - start)[:, None, None] * star)[:, 1:, 0]
    amplitude = (copies * np.exp(-1j * n * form.omega0 * times[:, None])).sum(axis=1)
    return squared_modulus(amplitude)[:, None]


@_needs(_MODULATED, _NO_PULSE, _NO_NOISE, _NO_DECAY, _ON_SIDEBAND)
def resonant(form: PaperForm, start: float, times: Reals) -> Reals:
    """sin²(|g|·J_n·t) on the nearest sideband resonance, with g/2 under a carrier.

    For weak g, at the line's center: Eq. PopResCase1.
    """
    detunings = _sideband_orders(form)
    rate = abs(form.g) * _bessel(min(detunings, key=detunings.__getitem__), form)
    return np.sin(rate / (2 if form.omega else 1) * (times - start))[:, None] ** 2


@_needs(
    _MODULATED,
    _CARRIER,
    _NO_PULSE,
    _NO_NOISE,
    _NO_DECAY,
    _ON_SIDEBAND,
    (
        "2·omega to be a multiple of omega0",
        lambda form: abs(math.remainder(2 * form.omega / form.omega0, 1)) < 1e-9,
    ),
)
def double_resonance(form: PaperForm, start: float, times: Reals) -> Reals:
    """sin²(|g|·|J_n+ + J_n−|·t/2), where both halves of the carrier resonate at once.

    For weak g.
    """
    rate = abs(form.g) / 2 * sum(_bessel(n, form) for n in _sideband_orders(form))
    return np.sin(rate * (times - start))[:, None] ** 2


@_needs(
    _CARRIER,
    _NO_PULSE,
    _NO_DECAY,
    ("omega above a hundredth of |S1 − S0|", lambda form: _odd_multiple(form) < 100),
    (
        f"an odd multiple of omega within {_NEAR:.0%} of |S1 − S0|",
        lambda form: (
            abs(abs(form.splitting) - _odd_multiple(form) * form.omega)
            <= _NEAR * abs(form.splitting)
        ),
    ),
)
def bloch_siegert(form: PaperForm, start: float, times: Reals) -> Reals:
    """The slow carrier of a Bloch–Siegert resonance, with g rescaled by J0 or 𝒥0.

    At ω = |S1 − S0| it is (c_x/Ω_eff)²·sin²(Ω_eff·t) with the series to g^9, which holds at whole
    periods. At a higher odd multiple it is sin²(Ω·t) with the leading term of the rate, which holds
    at the line's shifted center. See Eqs. Carrier3Res and Carrier3ResJ0.
    """
    ratio, multiple = _rescaled_g(form) / form.omega, _odd_multiple(form)
    turns = form.omega * (times - start)[:, None]
    if multiple > 1:
        coefficient = leading_rabi_coefficient(multiple)
        logarithm = math.log(coefficient.numerator) - math.log(coefficient.denominator)
        return np.sin((math.exp(logarithm / multiple) * ratio) ** multiple * turns) ** 2
    series = effective_series(9)
    c_x, rate = (
        sum(float(c) * ratio**n for n, c in s.items()) for s in (series.c_x, series.Omega_eff)
    )
    return np.asarray((c_x * turns * np.sinc(rate * turns / math.pi)) ** 2)


@_needs(_CARRIER, _DRESSED, _NO_PULSE)
def rescaled(form: PaperForm, start: float, times: Reals) -> Reals:
    """The exact Bloch–Siegert solution, with g rescaled by J0 or 𝒥0 in place of ε(t).

    For a fast or a weak modulation.
    """
    generator = Generator(
        form.splitting, 0.0, (), (Wave(_rescaled_g(form), form.omega),), form.decay
    )
    return _exact(generator, start, times)


@_needs(_CARRIER, _UNMODULATED, _NO_PULSE, _NO_NOISE, _NO_DECAY)
def self_commuting(form: PaperForm, start: float, times: Reals) -> Reals:
    """The self-commuting form, with its incomplete elliptic integral of the second kind.

    It holds while ω·t is small, and not on resonance: see the errata, and the paper's appendix
    ChapterToulouse.
    """
    from scipy.special import ellipeinc  # slow to import

    rabi = math.hypot(_detuning(form), 2 * abs(form.g))
    m = (2 * abs(form.g) / rabi) ** 2 if rabi else 0.0
    angle = (
        rabi
        / (2 * form.omega)
        * (ellipeinc(form.omega * times, m) - ellipeinc(form.omega * start, m))
    )
    height = m * np.cos(form.omega * times) ** 2
    return np.asarray(height / (1 - m + height) * np.sin(angle) ** 2)[:, None]


@_needs(_NOISE, _CARRIER, _UNMODULATED, _NO_PULSE, _NO_DECAY, _RESONANT)
def noise_area(form: PaperForm, start: float, times: Reals) -> Reals:
    """|sin(g·θ/2)|² with θ = ∫exp(iγW).

    The error is of order γ² and g/ω. θ is complex, so this can exceed 1.
    """
    return squared_modulus(np.sin(_area(form, start, times)))


@_needs(_PULSE, _UNMODULATED, _NO_DECAY, _RESONANT)
def pulse_area(form: PaperForm, start: float, times: Reals) -> Reals:
    """|sin(θ/2)|², where θ is the pulse's area so far, weighted by exp(iγW) under noise.

    For a pulse that spans many cycles of its carrier. Without one, it is |sin θ|². See
    Eq. sin_envelope.
    """
    return squared_modulus(np.sin(_area(form, start, times)))


@_needs(_PULSE, _CARRIER, _UNMODULATED, _NO_NOISE, _NO_DECAY, _RESONANT)
def effective(form: PaperForm, start: float, times: Reals) -> Reals:
    """The time-dependent effective Hamiltonian of a pulse, to order 1/ω².

    With the envelope G: (G/2 − G³/32ω² + G″/8ω²)·σx + G′/4ω·σy − G²/8ω·σz, at whole periods.
    See the paper's appendix AppTDHeff.
    """
    assert form.pulse is not None
    peak, omega, center, sigma = abs(form.g), form.omega, form.pulse.center, form.pulse.width

    def power(n: int, amplitude: complex, drag: float = 0.0) -> Wave:
        return Wave(
            amplitude,
            envelope=Gaussian(center, sigma / math.sqrt(n)),
            center=center,
            rotating=bool(drag),
            drag=drag,
        )

    # H12 = c_x − i·c_y. G″ = G·((t − center)²/σ² − 1)/σ² is the limit of a second difference.
    step = sigma / 256
    curvature = tuple(
        Wave(
            weight * peak / (8 * omega**2 * step**2),
            envelope=Gaussian(center + shift * step, sigma),
        )
        for shift, weight in ((-1, 1), (0, -2), (1, 1))
    )
    coupling = (
        power(1, peak / 2, -1 / (2 * omega)),
        power(3, -(peak**3) / (32 * omega**2)),
        *curvature,
    )
    generator = Generator(_detuning(form), 0.0, (power(2, -(peak**2) / (4 * omega)),), coupling)
    return _exact(generator, start, times)
