"""The Floquet mode of two incommensurate tones, from Shirley's matrix with one index for each.

The mode is Σ c[n, m]·exp(i(n·ω0 + m·ω)t). Each step in m flips the level, so even m can stand for
state 0 and odd m for state 1. Energies count from state 0, which puts the modulation on state 1.
The matrix is then real and banded. All its eigenvectors are shifted copies of the two modes, so
any one will do, and Rayleigh quotient iteration finds one with one or two banded factorisations.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from qspin_cli.analysis.floquet.tones import Tones
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals

# The largest box of harmonics, counted as the multiplications in one banded solve.
MOST_WORK = 3e8
_MOST_ITERATIONS = 30
_FIRST_BOX = (6, 4)
_STATE_0: tuple[Reals, float] = (np.ones((1, 1)), 0.0)  # as a guess at a mode and its eigenvalue


@dataclass(frozen=True)
class TwoTones:
    """One point of `Tones`, in plain floats."""

    splitting: float
    e0: float
    omega0: float
    g: float
    omega: float

    @classmethod
    def each(cls, tones: Tones) -> list["TwoTones"]:
        columns = (tones.splitting, tones.e0, tones.omega0, tones.g, tones.omega)
        return [cls(*row) for row in np.array(columns).T.tolist()]

    @cached_property
    def scale(self) -> float:
        return abs(self.splitting) + abs(self.e0) + self.g + self.omega0 + self.omega


@dataclass
class TorusMode:
    point: TwoTones
    coefficients: Reals  # (n, m), both centered on 0; the m at the edges are even
    eigenvalue: float
    error: float = 1.0
    converged: bool = False  # whether the box holds it; rounding may still make the error large

    @cached_property
    def _weights(self) -> Reals:
        return self.coefficients**2

    @cached_property
    def polarisation(self) -> float:
        """⟨σz⟩, averaged over both phases."""
        return float(1 - 2 * self._weights[:, 1::2].sum())

    @cached_property
    def _main_harmonic(self) -> tuple[int, int]:
        """How often the larger of the two amplitudes winds around 0 with either phase."""
        if (
            2 * abs(self.coefficients.flat[self.coefficients.size // 2])
            > np.abs(self.coefficients[:, ::2]).sum()
            and self.polarisation >= 0
        ):
            return 0, 0
        level = int(self.polarisation < 0)
        larger, (rows, columns) = self.coefficients[:, level::2], self.coefficients.shape
        n, m = _winding(larger.sum(axis=1)), _winding(larger.sum(axis=0))
        return n - rows // 2, 2 * m + level - columns // 2

    @cached_property
    def main_frequency(self) -> float:
        n, m = self._main_harmonic
        return n * self.point.omega0 + m * self.point.omega

    @cached_property
    def dressed_splitting(self) -> float:
        """S0 − S1 as dressed by the drive. It is the same for every copy of either mode."""
        energy = self.eigenvalue - self.main_frequency
        return (self.point.splitting + 2 * energy) * (-1 if self.polarisation < 0 else 1)

    def recentered(self) -> tuple[Reals, float]:
        """The coefficients and the eigenvalue of the copy that is centered in the box."""
        rows, columns = self.coefficients.shape
        n = round(self._weights.sum(axis=1) @ np.arange(rows)) - rows // 2
        m = 2 * round((self._weights.sum(axis=0) @ np.arange(columns) - columns // 2) / 2)
        moved = np.pad(self.coefficients, [(abs(k) - k, abs(k) + k) for k in (n, m)])
        return moved, self.eigenvalue - n * self.point.omega0 - m * self.point.omega

    @property
    def partner_frequency(self) -> float:
        """Of the other mode's main part, on the scale of this one's harmonics."""
        return self.main_frequency + self.dressed_splitting * (-1 if self.polarisation < 0 else 1)

    def nearest_other(self) -> float:
        """The distance to the nearest other eigenvalue within twice the box."""
        rows, columns = self.coefficients.shape
        omega0, omega, splitting = self.point.omega0, self.point.omega, self.dressed_splitting
        nearest, reach = omega0, (rows + 0.5) * omega0
        for m in range(-columns, columns + 1):
            detuning = m * omega + splitting if m % 2 else m * omega
            if m and -reach < detuning < reach:
                nearest = min(nearest, abs(math.remainder(detuning, omega0)))
        return nearest


class TorusSolver:
    """Solves one point after another. Each starts from the box and the mode of the last."""

    def __init__(self, accuracy: float, most_work: float = MOST_WORK) -> None:
        self._accuracy, self._most_work = accuracy, most_work
        self._box, self._guess = _FIRST_BOX, _STATE_0

    def solve(self, point: TwoTones) -> TorusMode:
        """The mode to the accuracy, or with a larger `error` if no allowed box gives it."""
        box, (guess, shift) = self._box, self._guess
        while True:
            mode, change = _eigenvector(point, box, guess, shift)
            size = np.abs(mode.coefficients)
            # What the hops out of the box would carry, by the distance from its middle.
            leaks = [
                _folded(size.max(axis=1)) * abs(point.e0),
                _folded(size.max(axis=0)) * point.g,
            ]
            distance = max(mode.nearest_other(), ROUNDOFF**2 * point.scale)
            rounding = 4 * ROUNDOFF * point.scale
            allowed = max(self._accuracy * distance, rounding) / 2
            error = change + (leaks[0][-1] + leaks[1][-1] + rounding) / distance
            grown = [
                half if leak[-1] <= allowed else math.ceil(1.4 * half)
                for half, leak in zip(box, leaks, strict=True)
            ]
            larger = (grown[0], grown[1] + grown[1] % 2)
            rows, columns = 2 * larger[0] + 1, 2 * larger[1] + 1
            if larger == box or rows * columns * min(rows, columns) ** 2 > self._most_work:
                break
            box, (guess, shift) = larger, mode.recentered()
        if larger == box:
            n, m = (int(np.flatnonzero(leak > allowed / 8).max(initial=0)) + 1 for leak in leaks)
            self._box = (max(n, 2), m + m % 2)
        else:
            self._box = _FIRST_BOX
        near_state_0 = mode.polarisation > 0.7 and not mode.main_frequency
        self._guess = (mode.coefficients, mode.eigenvalue) if near_state_0 else _STATE_0
        mode.error, mode.converged = min(float(error), 1.0), larger == box
        return mode


@cache
def _circle(count: int) -> Complexes:
    """Takes `count` Fourier coefficients to values on half the circle, centered to turn slowly."""
    return np.exp(
        1j * np.linspace(0, math.pi, 2 * count)[:, None] * (np.arange(count) - count // 2)
    )


def _winding(coefficients: Reals) -> int:
    """The winding number of Σ c_k·exp(ikθ), with k from 0 and real c."""
    values = _circle(len(coefficients)) @ coefficients
    turns = values[1:] * values[:-1].conj()
    return round(float(np.angle(turns).sum()) / math.pi) + len(coefficients) // 2


def _middle(array: Reals, rows: int, columns: int) -> Reals:
    n, m = (size // 2 for size in array.shape)
    return array[n - rows : n + rows + 1, m - columns : m + columns + 1]


def _folded(profile: Reals) -> Reals:
    middle = len(profile) // 2
    return np.maximum(profile[middle:], profile[middle::-1])


def _eigenvector(
    point: TwoTones, box: tuple[int, int], guess: Reals, shift: float
) -> tuple[TorusMode, float]:
    """An eigenvector in the box |n| ≤ box[0], |m| ≤ box[1], and a bound on its last change."""
    from scipy.linalg.lapack import dgbtrf, dgbtrs  # slow to import

    n, m = (np.arange(-half, half + 1) for half in box)
    odd = m % 2
    entries = np.zeros((3, len(n), len(m)))  # the diagonal, and the hops to n + 1 and to m + 1
    entries[0] = n[:, None] * point.omega0 + (m * point.omega - point.splitting * odd)
    entries[1, :-1] = -point.e0 / 2 * odd
    entries[2, :, :-1] = point.g / 2
    # The shorter index runs fastest, which keeps the band narrow.
    transposed = len(n) < len(m)
    if transposed:
        entries = entries[[0, 2, 1]].swapaxes(1, 2)
    shape, width = entries.shape[1:], entries.shape[2]
    diagonal, far, near = entries.reshape(3, -1)
    band = np.zeros(
        (3 * width + 1, len(diagonal)), order="F"
    )  # LAPACK's layout, with its workspace
    band[width, width:], band[3 * width] = far[:-width], far
    band[2 * width - 1, 1:], band[2 * width + 1] = near[:-1], near

    # The guess is laid on the middle of the box, and cut to fit.
    overlap_n, overlap_m = (
        min(half, size // 2) for half, size in zip(box, guess.shape, strict=True)
    )
    start = np.zeros((len(n), len(m)))
    _middle(start, overlap_n, overlap_m)[:] = _middle(guess, overlap_n, overlap_m)
    vector = (start.T if transposed else start).ravel() / np.linalg.norm(start)
    eigenvalue, change, residual = shift, 1.0, math.inf
    factors = None
    for _ in range(_MOST_ITERATIONS):
        if factors is None:
            band[2 * width] = diagonal - shift
            factors, pivots, singular = dgbtrf(band, width, width)
            if singular:
                factors, shift = None, shift + 4 * ROUNDOFF * point.scale
                continue
        solution = dgbtrs(factors, width, width, vector * point.scale, pivots)[0]
        norm = math.sqrt(solution @ solution)
        solution /= norm
        overlap = float(vector @ solution)
        vector -= overlap * solution
        change, vector, previous = math.sqrt(vector @ vector), solution, residual
        eigenvalue, residual = shift + overlap * point.scale / norm, change * point.scale / norm
        if change < 1e-7 and residual < 1e-13 * point.scale:
            break
        # A solve costs a fraction of a factorisation, so the shift is kept while it works well.
        if residual > previous / 50:
            # Half way between the two eigenvalues of a line, the iteration stalls unless pushed.
            factors, shift = None, eigenvalue + (residual if residual > previous / 2 else 0.0)
    coefficients = vector.reshape(shape)
    return TorusMode(point, coefficients.T if transposed else coefficients, eigenvalue), change
