"""An envelope interpolated through measured samples."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import ROUNDOFF, Numbers, Parameter, Reals
from qspin_cli.maths.parameters import count_members
from qspin_cli.model.terms import Bounds

INTERPOLATIONS = ("linear", "step", "cubic")


@dataclass(frozen=True, eq=False)
class Table:
    """A polynomial between each two knots, and 0 before the first and after the last.

    The knots are at origin + scale·times. Either number may be an array, with an entry for each
    member of a batch.
    """

    times: Reals  # the table's own
    coefficients: Numbers  # (power, piece), highest power first, in x = (t − knot)/(piece's length)
    origin: Parameter = 0.0
    scale: Parameter = 1.0
    _shared: dict[str, float] = field(default_factory=dict, repr=False)  # by all its placements

    @classmethod
    def through(cls, times: Reals, values: Numbers, interpolation: str) -> "Table":
        """`step` holds each value until the next time; `cubic` is the not-a-knot spline."""
        if interpolation == "step":
            return cls(times, values[None, :-1])
        if interpolation == "linear":
            return cls(times, np.array([np.diff(values), values[:-1]]))
        from scipy.interpolate import CubicSpline  # slow to import

        scaled = (times - times[0]) / (times[-1] - times[0])
        powers = np.diff(scaled) ** np.arange(3, -1, -1)[:, None]
        return cls(times, CubicSpline(scaled, values).c * powers)

    def placed(self, origin: Parameter, scale: Parameter) -> "Table":
        return replace(self, origin=origin, scale=scale)

    @property
    def members(self) -> int:
        return count_members(self.origin, self.scale)

    @property
    def support(self) -> tuple[Any, Any]:
        first, last = float(self.times[0]), float(self.times[-1])
        return self.origin + self.scale * first, self.origin + self.scale * last

    @cached_property
    def knots(self) -> Reals:
        """(knot,), or (knot, member) in a batch."""
        batched = np.ndim(self.origin) or np.ndim(self.scale)
        return self.origin + self.scale * (self.times[:, None] if batched else self.times)

    @property
    def area(self) -> Parameter:
        """The integral of the modulus."""
        if "area" not in self._shared:
            self._shared["area"] = float(_mean_modulus(self.coefficients) @ np.diff(self.times))
        return self.scale * self._shared["area"]

    @property
    def integral(self) -> Any:
        means = (1 / np.arange(len(self.coefficients), 0, -1)) @ self.coefficients
        return self.scale * (means @ np.diff(self.times))

    @property
    def peak(self) -> float:
        """The largest modulus at a knot. A spline may overshoot it."""
        starts, end = self.coefficients[-1], self.coefficients[:, -1].sum()
        return float(max(np.abs(starts).max(), abs(end)))

    def _knot(self, index: Numbers) -> Reals:
        return np.asarray(self.origin + self.scale * self.times[index])

    def _length(self, piece: Numbers) -> Reals:
        return np.asarray(self.scale * (self.times[piece + 1] - self.times[piece]))

    def _piece(self, after: Parameter) -> Numbers:
        piece = np.searchsorted(self.times[1:-1], (after - self.origin) / self.scale, side="right")
        # Going back to the table's own time rounds, which must not move a time across a knot.
        piece = piece + (after >= self._knot(piece + 1)) - (after < self._knot(piece))
        return np.asarray(np.clip(piece, 0, len(self.times) - 2))

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        """Of the pieces that any member meets."""
        first, last = int(self._piece(start).min()), int(self._piece(stop).max()) + 1
        sizes = np.abs(self.coefficients[:, first:last])
        peak = float(sizes.sum(axis=0).max())
        if len(sizes) == 1 or peak == 0:
            return Bounds(peak)
        # A typical slope: the few steep pieces of a waveform are short, and are panels anyway.
        length = float(self.times[last] - self.times[first])
        bandwidth = float(sizes[:-1].sum()) / length / peak / self.scale
        return Bounds(peak, bandwidth, lambda y: (1 + bandwidth * y) ** (len(sizes) - 1))

    def sample(self, instants: Instants) -> Numbers:
        """Far outside the support, where a member of a batch may be, values only stay finite."""
        piece = self._piece(instants.base)
        x = instants.since(self._knot(piece)) / self._length(piece)
        return _horner(self.coefficients[:, piece], np.clip(x, -1e3, 1e3))


def _horner(coefficients: Numbers, x: Reals) -> Numbers:
    values: Numbers = coefficients[0]
    for coefficient in coefficients[1:]:
        values = values * x + coefficient
    return values


def _mean_modulus(coefficients: Numbers) -> Reals:
    """Of each piece, for x from 0 to 1."""
    size = float(np.abs(coefficients).max())
    if len(coefficients) == 1 or size < np.finfo(float).tiny:
        return np.asarray(np.abs(coefficients[-1]))
    if len(coefficients) == 2:
        return size * _mean_along_lines(*coefficients / size)
    blocks = np.array_split(coefficients / size, 1 + coefficients.shape[1] // 4096, axis=1)
    return size * np.concatenate([_mean_by_bisection(block) for block in blocks])


def _mean_along_lines(slope: Numbers, start: Numbers) -> Reals:
    """∫√(s² + h²) ds over the length, for a line that passes 0 at the distance h, in a form that
    does not cancel when the line is short.
    """
    tiny = 1e-150  # keeps 0/0 away, and its square is still a double
    length = np.maximum(np.abs(slope), tiny)
    ends = np.maximum(np.abs(start) + np.abs(start + slope), tiny)
    middle = (start + slope / 2) * np.conj(slope / length + (np.abs(slope) < tiny))  # s + ih
    logarithm = np.arctanh(np.minimum(length / ends, 1 - 2 * ROUNDOFF))
    return np.asarray(ends / 4 + middle.real**2 / ends + middle.imag**2 * logarithm / length)


def _mean_by_bisection(coefficients: Numbers) -> Reals:
    """Halves the intervals on which the modulus has a kink, until Lobatto's rule settles.

    That rule samples the ends, so no kink hides beside them.
    """
    inner = np.polynomial.Legendre.basis(6)
    nodes = np.concatenate(([-1.0], inner.deriv().roots(), [1.0]))
    weights, nodes = 1 / (42 * inner(nodes) ** 2), (nodes[:, None] + 1) / 2

    def rule(piece: Numbers, left: Reals, width: float) -> Reals:
        values = _horner(coefficients[:, piece], left + width * nodes)
        return np.asarray(width * (weights @ np.abs(values)))

    count = coefficients.shape[1]
    piece, left, width, total = np.arange(count), np.zeros(count), 1.0, np.zeros(count)
    whole, tolerance = rule(piece, left, width), 1e-14 * np.abs(coefficients).sum(axis=0) + 1e-300
    while len(piece):
        width /= 2
        halves = np.array([rule(piece, left, width), rule(piece, left + width, width)])
        rough = np.abs(halves.sum(axis=0) - whole) > tolerance[piece]
        np.add.at(total, piece[~rough], halves.sum(axis=0)[~rough])
        piece, whole = np.tile(piece[rough], 2), halves[:, rough].ravel()
        left = np.concatenate((left[rough], left[rough] + width))
    return total
