"""The shapes of pulses, as the check defines them for itself. Formulas are in `formulas.py`.

An envelope is asked about intervals (left, right) that lie inside its support and straddle none of
its cuts. A time comes as left + offset, with the shapes (interval,) and (stage, interval), so that
a late one is not rounded.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from qspin_cli.maths.arrays import Integers, Numbers, Parameter, Reals

# In widths from the center. Beyond them lies less than 1e-18 of a pulse's area.
_REACH = {"gaussian": 9.5, "sech": 42.0}
# So many steps of this size each way leave less than 1e-17 of an interval.
_TANH_SINH_STEPS, _TANH_SINH_STEP = 52, 1 / 16


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(20)


class Size(NamedTuple):
    """How large and how fast a contribution to H is, on each of some intervals."""

    peak: Parameter  # a bound on its modulus
    bandwidth: Parameter  # the angular frequency at which it varies
    rounded_angle: Parameter = 0.0  # its relative error, in units of the rounding of a double


class Envelope(ABC):
    """The shape of a drive in time, without its height and its carrier."""

    cuts: Reals  # ascending times that no window may straddle; the outer two bound the support

    # The rest is for one that repeats.
    period: float | None = None
    phases = 0  # how many it has, each of which keeps to the period only to rounding
    swing = 1.0  # its peak, plus its variation for each radian of a period

    @abstractmethod
    def values(self, left: Reals, offset: Reals) -> Numbers | float:
        """Its values at the times left + offset."""

    @abstractmethod
    def size(self, left: Reals, right: Reals) -> Size:
        """How large and how fast it is on each interval."""

    @property
    def area(self) -> float:
        """The integral of its modulus, by which a term's `area` sets its height."""
        return abs(self.integral(self.cuts))

    def repeated_cuts(self, start: float, stop: float) -> Reals:
        """Its further cuts within a span, if it repeats and so has too many to list."""
        return np.empty(0)

    def integral(self, cuts: Reals, frequency: float = 0.0) -> complex:
        """Its integral between the outer of some cuts, times cos(frequency·t), by Gauss's rule."""
        radians = np.diff(cuts) * (self.size(cuts[:-1], cuts[1:]).bandwidth + frequency / 8)
        left, offset, weights = gauss_nodes(cuts, np.ceil(1 + radians).astype(int))
        values = self.values(left, offset) * np.cos(frequency * (left + offset))
        return complex((values * weights).sum())


def gauss_nodes(cuts: Reals, counts: Integers) -> tuple[Reals, Reals, Reals]:
    """Gauss's rule on so many parts of each interval: left, offset and weight (node, part)."""
    width = np.diff(cuts).repeat(counts) / counts.repeat(counts)
    before = np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)
    offset = (before + (1 + _NODES[:, None]) / 2) * width
    return cuts[:-1].repeat(counts), offset, np.outer(_WEIGHTS, width / 2)


class FlatEnvelope(Envelope):
    """A constant, or a square pulse."""

    def __init__(self, start: float = -math.inf, stop: float = math.inf) -> None:
        self.cuts = np.array([start, stop])

    def values(self, left: Reals, offset: Reals) -> float:
        return 1.0

    def size(self, left: Reals, right: Reals) -> Size:
        return Size(1.0, 0.0)


class RampEnvelope(Envelope):
    """The straight line t − center."""

    def __init__(self, center: float) -> None:
        self.cuts, self._center = np.array([-math.inf, math.inf]), center

    def values(self, left: Reals, offset: Reals) -> Reals:
        return (left - self._center) + offset

    def size(self, left: Reals, right: Reals) -> Size:
        farthest = np.maximum(right - self._center, self._center - left)
        return Size(farthest, 0.5 / farthest)


class BellEnvelope(Envelope):
    """The Gaussian exp(−x²/2) or sech x, with x = (t − center)/width."""

    def __init__(self, shape: str, center: float, width: float) -> None:
        self._is_sech, self._center, self._width = shape == "sech", center, width
        self.cuts = center + width * np.array([-_REACH[shape], -4, -2, 2, 4, _REACH[shape]])

    @property
    def area(self) -> float:
        return self._width * (math.pi if self._is_sech else math.sqrt(math.tau))

    def values(self, left: Reals, offset: Parameter) -> Reals:
        x = ((left - self._center) + offset) / self._width
        return np.asarray(1 / np.cosh(x) if self._is_sech else np.exp(-x * x / 2))

    def logarithmic_slope(self, left: Reals, offset: Reals) -> Reals:
        """E′/E, which DRAG needs."""
        x = ((left - self._center) + offset) / self._width
        return np.asarray(-(np.tanh(x) if self._is_sech else x) / self._width)

    def size(self, left: Reals, right: Reals) -> Size:
        return Size(self.values(np.clip(self._center, left, right), 0.0), 2 / self._width)


class TableEnvelope(Envelope):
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

    def size(self, left: Reals, right: Reals) -> Size:
        piece = self._piece(left)
        return Size(self._peaks[piece], self._bandwidths[piece])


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
