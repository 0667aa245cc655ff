"""The check's own envelopes.

Each is asked about intervals (left, right) that lie inside its support and straddle none of its
cuts. A time comes as left + offset, so that a late one is not rounded.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from qspin_cli.maths.arrays import Integers, Numbers, Parameter, Reals

# In widths from the center. Beyond them lies less than 1e-18 of a pulse's area.
_REACH = {"gaussian": 9.5, "sech": 42.0}
# So many steps of this size each way leave less than 1e-17 of an interval.
_TANH_SINH_STEPS, _TANH_SINH_STEP = 52, 1 / 16


class Envelope(Protocol):
    """The shape of a drive in time, without its height and its carrier."""

    @property
    def cuts(self) -> Reals:
        """Ascending times that no window may straddle. The first and last bound the support."""

    def values(self, left: Reals, offset: Reals) -> Numbers | float:
        """Its values at the times left + offset."""

    def size(self, left: Reals, right: Reals) -> tuple[Parameter, Parameter]:
        """A bound on the modulus, and the angular frequency at which it varies."""


@dataclass(frozen=True)
class FlatEnvelope:
    """A constant, or a square pulse."""

    start: float = -math.inf
    stop: float = math.inf

    @property
    def cuts(self) -> Reals:
        return np.array([self.start, self.stop])

    def values(self, left: Reals, offset: Reals) -> float:
        return 1.0

    def size(self, left: Reals, right: Reals) -> tuple[float, float]:
        return 1.0, 0.0


@dataclass(frozen=True)
class RampEnvelope:
    """The straight line t − center."""

    center: float

    @property
    def cuts(self) -> Reals:
        return np.array([-math.inf, math.inf])

    def values(self, left: Reals, offset: Reals) -> Reals:
        return (left - self.center) + offset

    def size(self, left: Reals, right: Reals) -> tuple[Reals, Reals]:
        farthest = np.maximum(right - self.center, self.center - left)
        return farthest, 0.5 / farthest


@dataclass(frozen=True)
class BellEnvelope:
    """A Gaussian or a sech."""

    shape: str
    center: float
    width: float

    @property
    def cuts(self) -> Reals:
        reach = _REACH[self.shape]
        return self.center + self.width * np.array([-reach, -4, -2, 2, 4, reach], dtype=np.float64)

    @property
    def area(self) -> float:
        return self.width * (math.pi if self.shape == "sech" else math.sqrt(math.tau))

    def values(self, left: Reals, offset: Parameter) -> Reals:
        x = ((left - self.center) + offset) / self.width
        return np.asarray(1 / np.cosh(x) if self.shape == "sech" else np.exp(-x * x / 2))

    def logarithmic_slope(self, left: Reals, offset: Reals) -> Reals:
        x = ((left - self.center) + offset) / self.width
        return np.asarray(-(np.tanh(x) if self.shape == "sech" else x) / self.width)

    def size(self, left: Reals, right: Reals) -> tuple[Reals, float]:
        return self.values(np.clip(self.center, left, right), 0.0), 2 / self.width


class TableEnvelope:
    """Samples joined by steps, lines or the not-a-knot spline, at delay + stretch·times."""

    def __init__(
        self,
        times: Reals,
        values: Numbers,
        interpolation: str,
        delay: float = 0.0,
        stretch: float = 1.0,
    ) -> None:
        self.cuts, self._lengths = delay + stretch * times, stretch * np.diff(times)
        # Of each piece's polynomial in the fraction of its length, lowest power first.
        self._coefficients: Numbers = values[None, :-1]
        if interpolation == "linear":
            self._coefficients = np.array([values[:-1], np.diff(values)])
        elif interpolation == "cubic":
            from scipy.interpolate import CubicSpline  # slow to import

            unit = 2.0 ** math.frexp(times[-1] - times[0])[1]  # cubes of raw times may overflow
            scales = (np.diff(times) / unit) ** np.arange(4)[:, None]
            self._coefficients = CubicSpline(times / unit, values).c[::-1] * scales
        sizes = np.abs(self._coefficients)
        self._peaks = sizes.sum(axis=0)
        self._bandwidths = sizes[1:].sum(axis=0) / (self._peaks.max() or 1.0) / self._lengths

    @property
    def area(self) -> float:
        """The integral of the modulus.

        Its kinks are at minima, so the pieces are parted at the extrema, and the tanh-sinh rule
        copes with what happens at the ends of a part.
        """
        top = self._peaks.max()
        c, (order, count) = self._coefficients / top, self._coefficients.shape
        if order == 1:
            return float(self._peaks @ self._lengths)
        square = np.zeros((2 * order - 1, count))
        for power, row in enumerate(c):
            square[power : power + order] += (row * c.conj()).real
        edges = _monotonic_parts(square)
        part, piece = np.nonzero(np.diff(edges, axis=0))
        left, width = edges[part, piece], edges[part + 1, piece] - edges[part, piece]
        c, means = c[:, piece], np.zeros(len(piece))
        for u in _TANH_SINH_STEP * np.arange(-_TANH_SINH_STEPS, _TANH_SINH_STEPS + 1):
            s = math.pi / 2 * math.sinh(u)
            x = left + width * (1 + math.tanh(s)) / 2
            weight = _TANH_SINH_STEP * math.pi / 4 * math.cosh(u) / math.cosh(s) ** 2
            means += weight * np.abs(polyval(x, c, tensor=False))
        return float(top * (means * width) @ self._lengths[piece])

    def _piece(self, left: Reals) -> Integers:
        return np.searchsorted(self.cuts[1:-1], left, side="right")

    def values(self, left: Reals, offset: Reals) -> Numbers:
        piece = self._piece(left)
        x = ((left - self.cuts[piece]) + offset) / self._lengths[piece]
        return np.asarray(polyval(x, self._coefficients[:, piece], tensor=False))

    def size(self, left: Reals, right: Reals) -> tuple[Reals, Reals]:
        piece = self._piece(left)
        return self._peaks[piece], self._bandwidths[piece]


def _monotonic_parts(polynomials: Reals) -> Reals:
    """Ascending edges from 0 to 1, shape (edge, piece), between which each column is monotonic.

    Its slope has at most one root where the slope itself is monotonic. SciPy's `PPoly.roots` will
    not do, as it drops a root that equals the one before, though it be another column's.
    """
    count = polynomials.shape[1]
    if len(polynomials) <= 2:
        return np.array([np.zeros(count), np.ones(count)])
    slopes = np.asarray(polyder(polynomials), np.float64)
    edges = _monotonic_parts(slopes)
    rising = polyval(edges, slopes, tensor=False) > 0
    part, piece = np.nonzero(rising[1:] != rising[:-1])
    low, high, own = edges[part, piece], edges[part + 1, piece], slopes[:, piece]
    for _ in range(54):  # bisection, down to the last bit
        middle = (low + high) / 2
        before = (polyval(middle, own, tensor=False) > 0) == rising[part, piece]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    roots = np.zeros((len(edges) - 1, count))
    roots[part, piece] = low
    return np.concatenate([edges[:1], np.sort(roots, axis=0), edges[-1:]])
