"""An envelope interpolated through measured samples, and how it depends on those samples.

A table is a short polynomial on each piece between two knots. Its coefficients have the shape
(power, piece), with the highest power first, in the variable x that runs from 0 to 1 along a piece.

Not SciPy's `PPoly`: that is slow to import, and takes neither knots for each member nor `Dual`s.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from qspin_cli.maths import gauss
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    ComplexParameter,
    Integers,
    Numbers,
    Parameter,
    Reals,
    count_members,
)
from qspin_cli.maths.dual import ArrayOrDual, Dual, linearly, slope_of, value_of
from qspin_cli.model.envelopes import Bounds, Envelope, Jumps, Span, Support

INTERPOLATIONS = ("linear", "step", "cubic")


@dataclass(frozen=True, eq=False)
class Table(Envelope):
    """A polynomial between each two knots, and 0 before the first and after the last.

    The knots are at origin + scale·times. Either number may be an array, with an entry for each
    member of a batch. They, the times and the coefficients may be `Dual`s.
    """

    times: Reals  # the table's own
    coefficients: Numbers  # (power, piece)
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
        return cls(times, _spline_coefficients(times, values))

    def placed(self, origin: Parameter, scale: Parameter) -> "Table":
        """The same table with its knots at origin + scale·times."""
        return replace(self, origin=origin, scale=scale)

    @property
    def members(self) -> int:
        return count_members(self.origin, self.scale)

    @cached_property
    def support(self) -> Support:
        ends = self.times[0], self.times[-1]
        first, last = (x if isinstance(x, Dual) else float(x) for x in ends)
        return self.origin + self.scale * first, self.origin + self.scale * last

    @cached_property
    def knots(self) -> Reals:
        """The times of the samples, shape (knot,), or (knot, member) in a batch."""
        batched = np.ndim(self.origin) or np.ndim(self.scale)
        return self.origin + self.scale * (self.times[:, None] if batched else self.times)

    @property
    def knot_rows(self) -> Reals:
        """The same with the shape (knot, member or 1)."""
        return self.origin + self.scale * self.times[:, None]

    @property
    def area(self) -> Parameter:
        """The integral of the modulus."""
        if "area" not in self._shared:
            self._shared["area"] = float(_mean_modulus(self.coefficients) @ np.diff(self.times))
        return self.scale * self._shared["area"]

    @property
    def integral(self) -> ComplexParameter:
        """The signed integral of the whole table."""
        return self.integral_between(*self.support)

    def integral_between(self, start: Parameter, stop: Parameter) -> ComplexParameter:
        times, count = self.times, len(self.coefficients)
        lengths, rows = times[1:] - times[:-1], self.coefficients / np.arange(count, 0, -1)[:, None]
        before = linearly(lambda x: np.append(0, x.cumsum()), sum(rows) * lengths)

        def until(time: Parameter) -> Numbers:
            own = np.clip((time - self.origin) / self.scale, times[0], times[-1])
            piece = np.searchsorted(value_of(times)[1:-1], value_of(own), side="right")
            # A time that is on a knot, and that a growing key moves back, is in the piece before.
            piece -= (own == times[piece]) & (slope_of(own - times[piece]) < 0) & (piece > 0)
            x = (own - times[piece]) / lengths[piece]
            inside = lengths[piece] * x * _horner(rows[:, piece], x)
            integral: Numbers = self.scale * (before[piece] + inside)
            return integral

        return until(stop) - until(start)

    @property
    def peak(self) -> float:
        """The largest modulus at a knot. A spline may overshoot it."""
        starts, end = self.coefficients[-1], self.coefficients[:, -1].sum()
        return float(max(np.abs(starts).max(), abs(end)))

    def _piece(self, after: Parameter) -> Integers:
        """The index of the piece that goes on from a time, or of the nearest one."""
        origin, scale, times = value_of(self.origin), value_of(self.scale), value_of(self.times)
        piece = np.searchsorted(times[1:-1], (after - origin) / scale, side="right")
        # Going back to the table's own time rounds, which must not move a time across a knot.
        # So the piece goes up or down by one where the true knots say so.
        left, right = origin + scale * times[piece], origin + scale * times[piece + 1]
        return np.asarray(np.clip(piece + (after >= right) - (after < left), 0, len(times) - 2))

    def place(self, instants: Instants) -> tuple[Integers, Reals]:
        """The piece that holds each base, and x: how far along that piece each instant is."""
        piece, times = self._piece(instants.base), self.times
        since = instants.since(self.origin + self.scale * times[piece])
        return piece, since / (self.scale * (times[piece + 1] - times[piece]))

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
        if len(self.coefficients) == 1:
            steps: Numbers = self.coefficients[0][self._piece(instants.base)]
            return steps
        piece, x = self.place(instants)
        return _horner(self.coefficients[:, piece], np.clip(x, -1e3, 1e3))

    def edges(self, span: Span, hidden: bool = True) -> Iterator[Reals]:
        if hidden or not value_of(self.coefficients).any(axis=0).all():
            yield value_of(self.knot_rows)

    def jumps(self, span: Span) -> Iterator[Jumps]:
        if len(self.coefficients) == 1:
            times, speeds = value_of(knots := self.knot_rows[1:-1]), slope_of(knots)
            heights = np.diff(value_of(self.coefficients)[0])[:, None]
            yield Jumps(times, np.broadcast_to(speeds, times.shape), heights)

    def by_sample(self, count: int, by_coefficient: Numbers) -> Numbers:
        """Derivatives by the coefficients, (power, piece, ...), as those by the `count` samples."""
        powers, pieces, *rest = by_coefficient.shape
        if powers == 4:  # a spline
            return np.tensordot(_spline_matrix(self.times.tobytes()), by_coefficient, 2)
        if pieces == count:  # steps, one for each sample
            return np.asarray(by_coefficient[0])
        found = np.zeros((count, *rest), by_coefficient.dtype)
        found[:-1] = by_coefficient[-1]
        if powers == 2:  # lines
            found[:-1] -= by_coefficient[0]
            found[1:] += by_coefficient[0]
        return found

    def weights(self, count: int, instants: Instants) -> Reals:
        """The derivatives of its values by the `count` samples, shape (sample, time, member)."""
        (piece, x), (powers, pieces) = self.place(instants), self.coefficients.shape
        holds = np.arange(pieces)[:, None, None] == piece
        x = np.clip(x, 0.0, 1.0)
        return self.by_sample(count, np.array([holds * x**k for k in range(powers)][::-1]))

    def area_gradient(self, count: int) -> Complexes:
        """The gradient of log ∫|E|: by each sample's real part, plus i times by its imaginary."""
        moments = _sign_moments(self.coefficients) * np.diff(self.times)
        return np.asarray(self.by_sample(count, moments)[:, None] * (self.scale / self.area))

    def integral_gradient(self, count: int, start: Parameter, stop: Parameter) -> Complexes:
        """The gradient of log |∫E| between two times, in the form of `area_gradient`."""
        knots, powers = self.knot_rows, np.arange(len(self.coefficients), 0, -1)[:, None, None]
        left, lengths = knots[:-1], np.diff(knots, axis=0)
        a, b = ((np.clip(time, left, knots[1:]) - left) / lengths for time in (start, stop))
        moments = lengths * (b**powers - a**powers) / powers
        integral = self.integral_between(start, stop)
        divisor = integral + (integral == 0) + 0j  # 1 in place of 0
        return np.asarray(self.by_sample(count, moments) / np.conj(divisor))


def _spline_coefficients(times: Reals, values: Numbers) -> Numbers:
    """The not-a-knot spline through each column of values, shape (any column, power, piece)."""
    from scipy.interpolate import CubicSpline  # slow to import

    scaled = (times - times[0]) / (times[-1] - times[0])
    powers = np.diff(scaled) ** np.arange(3, -1, -1)[:, None]
    return np.asarray(np.moveaxis(CubicSpline(scaled, values).c, (0, 1), (-2, -1)) * powers)


@lru_cache(maxsize=4)
def _spline_matrix(times: bytes) -> Reals:
    """The linear map from samples to a spline's coefficients, shape (sample, power, piece)."""
    knots = np.frombuffer(times)
    return _spline_coefficients(knots, np.eye(len(knots)))


def area_slope(coefficients: Dual, times: ArrayOrDual) -> float:
    """The derivative of ∫|table| as its coefficients and times move."""
    lengths = times[1:] - times[:-1]
    along = (_sign_moments(coefficients.value).conj() * coefficients.slope).real.sum(axis=0)
    stretch = _mean_modulus(coefficients.value) * slope_of(lengths)
    return float((along * value_of(lengths) + stretch).sum())


# Bisection works on so many pieces at a time, which bounds its memory (empirical).
_PIECES_AT_ONCE = 4096


def _horner(coefficients: Numbers, x: Reals) -> Numbers:
    """The polynomials' values at x, by Horner's rule."""
    values: Numbers = coefficients[0]
    for coefficient in coefficients[1:]:
        values = values * x + coefficient
    return values


def _mean_modulus(coefficients: Numbers) -> Reals:
    """The mean of |polynomial| over each piece."""
    size = float(np.abs(coefficients).max())
    if len(coefficients) == 1 or size < np.finfo(float).tiny:
        return np.asarray(np.abs(coefficients[-1]))
    if len(coefficients) == 2:
        return size * _mean_along_lines(*coefficients / size)
    blocks = np.array_split(
        coefficients / size, 1 + coefficients.shape[1] // _PIECES_AT_ONCE, axis=1
    )
    return size * np.concatenate([_mean_by_bisection(block) for block in blocks])


def _mean_along_lines(slope: Numbers, start: Numbers) -> Reals:
    """The mean of |start + slope·x|, in a form that does not cancel when the line is short.

    It is that of √(s² + h²), for a line that passes 0 at the distance h.
    """
    tiny = 1e-150  # keeps 0/0 away, and its square is still a double
    length = np.maximum(np.abs(slope), tiny)
    ends = np.maximum(np.abs(start) + np.abs(start + slope), tiny)
    middle = (start + slope / 2) * np.conj(slope / length + (np.abs(slope) < tiny))  # s + ih
    logarithm = np.arctanh(np.minimum(length / ends, 1 - 2 * ROUNDOFF))
    return np.asarray(ends / 4 + middle.real**2 / ends + middle.imag**2 * logarithm / length)


def _mean_by_bisection(coefficients: Numbers) -> Reals:
    """The mean modulus by Lobatto's rule, on intervals that are halved until it settles.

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


def _sign_moments(coefficients: Numbers) -> Complexes:
    """∫ x^power·E/|E| dx over each piece E, shape (power, piece).

    A piece that is zero throughout gets the value for a growing real part.
    """
    degree, pieces = len(coefficients) - 1, coefficients.shape[1]
    if not degree:
        return _sign(coefficients)
    cuts = np.zeros((pieces, degree + 2))
    cuts[:, -1] = 1
    for piece, polynomial in enumerate(coefficients.T):
        roots = np.roots(polynomial).real
        cuts[piece, 1 : 1 + len(roots)] = np.clip(roots, 0, 1)
    cuts.sort(axis=1)
    nodes, weights = gauss.tanh_sinh(38, 1 / 12)  # at the ends the table may pass close to 0
    widths = np.diff(cuts)[..., None]
    x = cuts[:, :-1, None] + widths * nodes
    signs = _sign(np.polyval(coefficients[..., None, None], x)) * widths * weights
    return np.array([(signs * x**power).sum(axis=(1, 2)) for power in range(degree, -1, -1)])


def _sign(values: Numbers) -> Complexes:
    return np.asarray(np.sign(np.where(values == 0, 1, values).astype(complex)))
