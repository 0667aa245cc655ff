"""An envelope interpolated through measured samples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.model.terms import Bounds

INTERPOLATIONS = ("linear", "step", "cubic")


@dataclass(frozen=True, eq=False)
class Table:
    """A polynomial between each two knots, and 0 before the first and after the last."""

    knots: Reals
    coefficients: Numbers  # (power, piece), highest power first, in x = (t − knot)/(piece's length)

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

    @property
    def support(self) -> tuple[float, float]:
        return float(self.knots[0]), float(self.knots[-1])

    @cached_property
    def _lengths(self) -> Reals:
        return np.diff(self.knots)

    def _piece(self, after: Reals | float) -> Numbers:
        return np.asarray(np.searchsorted(self.knots[1:-1], after, side="right"))

    def bounds(self, start: float, stop: float) -> Bounds:
        pieces = slice(int(self._piece(start)), int(self._piece(stop)) + 1)
        sizes = np.abs(self.coefficients[:, pieces])
        peak = float(sizes.sum(axis=0).max())
        if len(sizes) == 1 or peak == 0:
            return Bounds(peak)
        # A typical slope: the few steep pieces of a waveform are short, and are panels anyway.
        bandwidth = float(sizes[:-1].sum() / self._lengths[pieces].sum()) / peak
        return Bounds(peak, bandwidth, lambda y: (1 + bandwidth * y) ** (len(sizes) - 1))

    def sample(self, instants: Instants) -> Numbers:
        piece = self._piece(instants.base)
        x = instants.since(self.knots[piece]) / self._lengths[piece]
        values: Numbers = self.coefficients[0, piece]
        for coefficients in self.coefficients[1:]:
            values = values * x + coefficients[piece]
        return values

    def function(self, after: float) -> Callable[[float], complex]:
        piece = int(self._piece(after))
        knot, length = float(self.knots[piece]), float(self._lengths[piece])
        coefficients = self.coefficients[::-1, piece].tolist()
        return lambda t: sum(c * ((t - knot) / length) ** k for k, c in enumerate(coefficients))
