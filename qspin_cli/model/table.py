"""An envelope interpolated through measured samples.

Not SciPy's `PPoly`: that is slow to import, and takes neither knots for each member nor `Instants`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Numbers, Parameter, Reals
from qspin_cli.maths.parameters import count_members
from qspin_cli.maths.polynomials import horner, mean_modulus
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
        """The table that interpolates these samples.

        `step` holds each value until the next time, and `cubic` is the not-a-knot spline.
        """
        if interpolation == "step":
            return cls(times, values[None, :-1])
        if interpolation == "linear":
            return cls(times, np.array([np.diff(values), values[:-1]]))
        return cls(times, spline_coefficients(times, values))

    def placed(self, origin: Parameter, scale: Parameter) -> "Table":
        """The same table with its knots at origin + scale·times."""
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
        """The times of the samples, shape (knot,), or (knot, member) in a batch."""
        batched = np.ndim(self.origin) or np.ndim(self.scale)
        return self.origin + self.scale * (self.times[:, None] if batched else self.times)

    @property
    def area(self) -> Parameter:
        """The integral of the modulus."""
        if "area" not in self._shared:
            self._shared["area"] = float(mean_modulus(self.coefficients) @ np.diff(self.times))
        return self.scale * self._shared["area"]

    @property
    def integral(self) -> Any:
        """The signed integral of the whole table."""
        means = (1 / np.arange(len(self.coefficients), 0, -1)) @ self.coefficients
        return self.scale * (means @ np.diff(self.times))

    def integral_until(self, time: Any) -> Any:
        """The signed integral up to a time, or up to each of an array of times."""
        lengths, count = np.diff(self.times), len(self.coefficients)
        own = np.clip((time - self.origin) / self.scale, self.times[0], self.times[-1])
        piece = np.searchsorted(self.times[1:-1], own, side="right")
        x = (own - self.times[piece]) / lengths[piece]
        rows = self.coefficients / np.arange(count, 0, -1)[:, None]
        before = np.append(0, np.cumsum(rows.sum(axis=0) * lengths))
        inside = sum(row[piece] * x ** (count - k) for k, row in enumerate(rows))
        return self.scale * (before[piece] + lengths[piece] * inside)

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
        """The index of the piece that goes on from a time, or of the nearest one."""
        piece = np.searchsorted(self.times[1:-1], (after - self.origin) / self.scale, side="right")
        # Going back to the table's own time rounds, which must not move a time across a knot.
        # So the piece goes up or down by one where the true knots say so.
        piece = piece + (after >= self._knot(piece + 1)) - (after < self._knot(piece))
        return np.asarray(np.clip(piece, 0, len(self.times) - 2))

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        """The bounds of the pieces that any member meets between these times."""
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
        """The values. Far outside the support, where a member may be, they only stay finite."""
        piece = self._piece(instants.base)
        x = instants.since(self._knot(piece)) / self._length(piece)
        return horner(self.coefficients[:, piece], np.clip(x, -1e3, 1e3))


def spline_coefficients(times: Reals, values: Numbers) -> Numbers:
    """The not-a-knot spline through each column of values, shape (any column, power, piece)."""
    from scipy.interpolate import CubicSpline  # slow to import

    scaled = (times - times[0]) / (times[-1] - times[0])
    powers = np.diff(scaled) ** np.arange(3, -1, -1)[:, None]
    return np.asarray(np.moveaxis(CubicSpline(scaled, values).c, (0, 1), (-2, -1)) * powers)
