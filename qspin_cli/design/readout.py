"""One case's data against its model: signal = offset + scale·model, and the weighted residuals.

The offset and the scale enter linearly. They are solved for at each point of a search (variable
projection), so the search never meets them, nor the unit and the zero of the data. A complex signal
is two *channels*, its real and its imaginary part, each with an offset and a scale of its own.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qspin_cli.case.data import Contrast, Part
from qspin_cli.case.measurements import Measurements
from qspin_cli.case.numbers import AllowedRange
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.maths.arrays import Flags, Numbers, Reals

# The parts of the contrast, and the readout that has none.
PARTS, IDEAL = ("offset", "scale"), Contrast(offset=0.0, scale=1.0)

# A model with a smaller variance than this is constant, but for the solver's error.
_FLAT = 1e-20


class Line(NamedTuple):
    """The best readout for some models. Each array is (..., channel, 1)."""

    shift: Reals  # the offset less the data's mean, which keeps the digits of a small signal
    scale: Reals
    is_offset_free: Flags  # neither fixed nor on a bound
    is_scale_free: Flags


class Readout:
    """The data of one case. Raises InputError if the contrast does not suit them.

    `is_probability` says that of the model.

    Attributes:
        fitted   the `PARTS` that are not fixed
        weights  (row,)  1/sigma, or the same in each row
        unit     the size of a bad miss, in the data's units
    """

    def __init__(self, data: Measurements, contrast: Contrast, is_probability: bool) -> None:
        self.data, count = data, 1 + np.iscomplexobj(data.P)
        channels = np.array([data.P.real, data.P.imag][:count])
        self.size = channels.size
        self._offsets, self._scales = (_bounds(n, getattr(contrast, n), count) for n in PARTS)
        self.fitted = [n for n in PARTS if isinstance(getattr(contrast, n), AllowedRange | None)]
        self.weights = np.ones(len(data.P)) if data.sigma is None else 1 / data.sigma
        self._shares = (self.weights / np.linalg.norm(self.weights)) ** 2
        first = channels[:, :1]
        self._mean = first + self._mean_of(channels - first)  # exact if they are constant
        self._centered = channels - self._mean
        self._spread = math.sqrt(self._mean_of(self._centered**2).sum())
        self.unit = self._spread or float(np.abs(self._mean).max()) or 1.0
        self.is_a_probability = is_probability and contrast == IDEAL
        if is_probability and "scale" not in self.fitted:
            self.unit = float(np.linalg.norm(self._scales[0]))

    def _mean_of(self, x: Reals) -> Reals:
        return np.asarray(x @ self._shares)[..., None]

    def weigh(self, scatter: float) -> None:
        """Takes this for the sigma of data that have none."""
        self.weights = np.full(len(self.weights), 1 / scatter)

    def chi2_of(self, miss: float | None = None) -> float:
        """χ² of the same miss in every row, or by default of the best constant."""
        return float(((self._spread if miss is None else miss) * np.linalg.norm(self.weights)) ** 2)

    def line(self, P: Reals) -> Line:
        """The least squares within the bounds, for models of the shape (..., row).

        χ² is convex. So if the best free offset lies beyond a bound, the best one lies on it.
        """
        P = P[..., None, :]
        mean, shifts = self._mean_of(P), self._offsets - self._mean
        variance = self._mean_of((P - mean) ** 2)
        covariance = self._mean_of((P - mean) * self._centered)
        free = np.where(variance > _FLAT, covariance / np.maximum(variance, _FLAT), self.unit)
        shift = -np.clip(free, *self._scales) * mean
        is_offset_free = (shifts[0] < shift) & (shift < shifts[1])
        shift, square = np.clip(shift, *shifts), variance + mean**2
        held = (covariance - shift * mean) / np.maximum(square, _FLAT)
        free = np.where(is_offset_free, free, np.where(square > _FLAT, held, self.unit))
        is_scale_free = (self._scales[0] < free) & (free < self._scales[1])
        return Line(shift, np.clip(free, *self._scales), is_offset_free, is_scale_free)

    def residuals(self, P: Reals, line: Line) -> Reals:
        """(model − data)·weights, channel after channel."""
        misses = line.shift + line.scale * P[..., None, :] - self._centered
        return np.asarray(misses * self.weights).reshape(*P.shape[:-1], self.size)

    def changes(self, of_model: Reals, line: Line) -> Reals:
        """What some changes of the model, (change, row), make of the residuals."""
        return (of_model[:, None] * self.weights * line.scale).reshape(len(of_model), self.size)

    def jacobian(self, P: Reals, slopes: Reals, line: Line) -> Reals:
        """The same, without what the offset and the scale can make up for (Kaufman)."""
        jacobian = self.changes(slopes, line).reshape(len(slopes), len(self._mean), len(P))
        roots = np.sqrt(self._shares)
        shape = roots * (P - self._mean_of(P) * line.is_offset_free)
        shape = shape / np.sqrt((shape * shape).sum(axis=1, keepdims=True) + _FLAT)
        for own in (roots * line.is_offset_free, shape * line.is_scale_free):
            jacobian -= (jacobian * own).sum(axis=2, keepdims=True) * own
        return jacobian.reshape(len(slopes), self.size)

    def own_slopes(self, P: Reals) -> Reals:
        """Those of the residuals by each fitted part, and within that by each channel."""
        shapes = [self.weights * (P if name == "scale" else 1.0) for name in self.fitted]
        each = [np.kron(np.eye(len(self._mean)), shape) for shape in shapes]
        return np.vstack([np.empty((0, self.size)), *each])

    def parts(self, line: Line) -> dict[str, complex]:
        """The offset and the scale, which are complex if the data are."""
        offset = np.where(line.is_offset_free, line.shift + self._mean, self._nearest(line))
        found = zip(PARTS, (offset[:, 0], line.scale[:, 0]), strict=True)
        return {name: complex(*x) if len(x) == 2 else float(x[0]) for name, x in found}

    def _nearest(self, line: Line) -> Reals:
        """The bound that the offset is on, with all its digits."""
        low, high = self._offsets
        return np.asarray(np.where(line.shift <= low - self._mean, low, high))

    def signal(self, P: Reals, line: Line) -> Numbers:
        parts = self.parts(line)
        return np.asarray(parts["offset"] + parts["scale"] * P)

    def on_bounds(self, line: Line) -> Iterator[str]:
        """The fitted parts that have ended on a bound."""
        flags = zip(PARTS, (line.is_offset_free, line.is_scale_free), strict=True)
        return (name for name, is_free in flags if name in self.fitted and not is_free.all())


def _bounds(name: str, part: Part | None, channels: int) -> Reals:
    """(low or high, channel, 1). Those of a fixed part are the same."""
    part = AllowedRange() if part is None else part
    path = ("data", "contrast", name)
    if isinstance(part, AllowedRange):
        if channels == 2 and part != AllowedRange():
            message = "is complex, as the data are, and so has no bounds; fix it, or leave it out"
            raise InputError(Problem(message, path))
        return np.array([[end] * channels for end in part])[..., None]
    if part.imag and channels == 1:
        raise InputError(Problem("is complex, but the data are real; give a real number", path))
    return np.array([[part.real, part.imag][:channels]] * 2)[..., None]
