"""The special functions of the paper's series.

They are the Fourier coefficients in Eqs. (SolutionCase3) and (ExactCase4Sol), and the divided
differences of the exponential of Eqs. (expdivideddifference) and (ddrepeat).
"""

import math

import numpy as np

from qspin_cli.maths.arrays import Complexes, Integers, Reals, largest


def generalized_bessel(harmonics: Integers, arguments: Reals) -> Reals:
    """The generalized Bessel functions 𝒥_n of Eq. (GeneralizedJacoAng).

    exp(i·Σ_k z_k·sin(harmonics_k·θ)) = Σ_n 𝒥_n·exp(inθ), for `arguments` z of shape (set, k).

    The result has shape (set, 2N + 1) for n from −N to N, and all beyond N are below 1e-15.
    """
    size = 2 ** math.ceil(math.log2(8 * (int(harmonics.max()) + 4)))
    while True:
        spectrum = np.zeros((len(arguments), size // 2 + 1), complex)
        spectrum[:, harmonics] = -0.5j * arguments
        phase = np.fft.irfft(spectrum, size, norm="forward")
        coefficients = np.fft.fftshift(np.fft.fft(np.exp(1j * phase), norm="forward"), axes=1).real
        outer = np.hstack([coefficients[:, : size // 8], coefficients[:, -size // 8 :]])
        if np.abs(outer).max() < 1e-16 * (4 + np.abs(phase).max()):
            return coefficients[:, 1:]
        size *= 2


def gaussian_coefficients(
    center: float, sigma: float, duration: float, orders: Integers
) -> Complexes:
    """The Fourier coefficients of a Gaussian pulse.

    c_l in exp(−(t − center)²/2σ²) = Σ_l c_l·exp(2πi·l·t/duration) on [0, duration].

    These are the differences of complex error functions in Eq. (ExactCase4Sol), written with the
    Faddeeva function so that their huge and tiny factors cancel before they are formed.
    """
    from scipy.special import wofz  # slow to import

    y = math.sqrt(2) * math.pi * sigma * orders / duration

    def primitive(t: float) -> Complexes:
        """exp(−y² − 2πi·l·center/duration)·erf(x + iy), at an end of the interval."""
        x = (t - center) / (math.sqrt(2) * sigma)
        side = math.copysign(1, x)
        whole = np.exp(-(y**2) - 2j * math.pi * orders * (center / duration))
        return np.asarray(side * (whole - math.exp(-x * x) * wofz(side * (1j * x - y))))

    return sigma * math.sqrt(math.pi / 2) / duration * (primitive(duration) - primitive(0.0))


# The Taylor terms after an entry's first, for nodes of size up to 1: 1/19! < 1e-17.
_TAYLOR_TERMS = 19


def exponential(nodes: Complexes, t: Reals | float = 1.0) -> Complexes:
    """e^([a_0, …, a_n]t), the divided difference of a ↦ exp(a·t) at the nodes on the last axis.

    For n + 1 equal nodes it is t^n·exp(a·t)/n!. It is the corner of the exponential of the
    bidiagonal matrix with the nodes on its diagonal (Opitz), which never divides by a difference.
    SciPy's `expm` does so divide for a triangular matrix, and loses close nodes.
    """
    size, times = nodes.shape[-1], np.asarray(t)
    scaled = nodes * times[..., None]
    squarings = max(0, math.ceil(math.log2(largest(scaled) or 1)))
    diagonal = scaled[..., None, :] / 2**squarings
    term = np.broadcast_to(np.eye(size, dtype=complex), (*scaled.shape, size))
    total = term.copy()
    for order in range(1, size + _TAYLOR_TERMS):
        following = term * diagonal
        following[..., 1:] += term[..., :-1]
        term = following / order
        total += term
    # Squaring doubles the superdiagonal too. Halving it again keeps all entries of like size.
    halving = 0.5 ** np.abs(np.arange(size) - np.arange(size)[:, None])
    for _ in range(squarings):
        total = total @ total * halving
    return np.asarray(total[..., 0, -1] * times ** (size - 1))
