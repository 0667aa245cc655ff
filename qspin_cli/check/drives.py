"""The check's own reading of the terms, and of the keys g, omega, pulse, e0 and omega0."""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from qspin_cli.case.case import Case
from qspin_cli.case.drives import Term
from qspin_cli.check.formulas import FormulaEnvelope
from qspin_cli.maths.arrays import Complexes, Integers, Numbers, Parameter, Reals

# The check's own envelopes.
#
# Each is asked about intervals (left, right) that lie inside its support and straddle none of its
# cuts. A time comes as left + offset, so that a late one is not rounded.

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


# Phase factors that lose no digits to a late time or a large frequency.


def _halves(x: Parameter) -> tuple[Parameter, Parameter]:
    """Veltkamp's split into two numbers of 26 bits, whose products are exact."""
    scaled = x * (2.0**27 + 1)
    head = scaled - (scaled - x)
    return head, x - head


def turn(frequency: float, t: Parameter) -> Complexes:
    """exp(i·frequency·t), with what the product loses to rounding put back by Dekker's method."""
    (a, b), (c, d), product = _halves(frequency), _halves(t), frequency * t
    lost = ((a * c - product) + a * d + b * c) + b * d
    return np.asarray(np.exp(1j * product) * np.exp(1j * lost))


def free_phase(energy: float, start: Parameter, stop: Parameter) -> Complexes:
    """exp(−i·energy·(stop − start))."""
    return turn(energy, start) * turn(-energy, stop)


_ALWAYS = FlatEnvelope()
_ALL_TIME = (-math.inf, math.inf)


class Size(NamedTuple):
    """How large and how fast a contribution to H is, on each of some intervals."""

    peak: Parameter
    bandwidth: Parameter  # the angular frequency at which it varies
    rounded_angle: Parameter  # the largest angle in it that suffers plain rounding


@dataclass(frozen=True)
class Drive:
    """One term of ε or of H12: height × envelope × carrier.

    The carrier's angle is frequency·t + phase + ½·chirp·(t − center)².
    """

    height: complex
    envelope: Envelope = _ALWAYS
    frequency: float = 0.0
    phase: float = 0.0
    chirp: float = 0.0
    center: float = 0.0
    rotating: bool = False
    drag: float = 0.0
    mixer: bool = False

    @property
    def is_tone(self) -> bool:
        return self.envelope == _ALWAYS and not self.chirp

    @property
    def frequencies(self) -> tuple[float, ...] | None:
        """The frequencies at which its factors repeat for ever, or None if they do not."""
        envelope = self.envelope
        if isinstance(envelope, FormulaEnvelope) and envelope.period and not self.chirp:
            endless = np.isinf(envelope.cuts).all()
            return (self.frequency, math.tau / envelope.period) if endless else None
        return (self.frequency,) if self.is_tone else None

    @property
    def has_period(self) -> bool:
        """Whether its envelope repeats."""
        return isinstance(self.envelope, FormulaEnvelope) and self.envelope.period is not None

    @property
    def swing(self) -> float:
        """For one that repeats: how much it changes for each radian of a phase, on average."""
        envelope = self.envelope
        return abs(self.height) * (envelope.swing if isinstance(envelope, FormulaEnvelope) else 1.0)

    def repeated_cuts(self, start: float, stop: float) -> Reals:
        """The cuts of a periodic formula within a span. It has too many to list for all time."""
        if isinstance(self.envelope, FormulaEnvelope):
            return self.envelope.repeated_cuts(start, stop)
        return np.empty(0)

    def values(self, left: Reals, offset: Reals) -> Numbers | complex:
        """Its values at the times left + offset."""
        envelope = self.height * self.envelope.values(left, offset)
        if not (self.frequency or self.phase or self.chirp or self.drag):
            return np.asarray(envelope).real if self.mixer else envelope
        angle = np.angle(turn(self.frequency, left) * cmath.exp(1j * self.phase))
        angle = angle + self.frequency * offset
        if self.chirp:
            angle += self.chirp / 2 * ((left - self.center) + offset) ** 2
        if not (self.rotating or self.drag or self.mixer):
            return np.asarray(envelope * np.cos(angle))
        carrier = np.exp(1j * angle)
        if self.drag:
            assert isinstance(self.envelope, BellEnvelope)
            carrier *= 1 + 1j * self.drag * self.envelope.logarithmic_slope(left, offset)
        if self.mixer:
            return np.asarray((envelope * carrier).real)
        return np.asarray(envelope * (carrier if self.rotating else carrier.real))

    def size(self, left: Reals, right: Reals) -> Size:
        peak, bandwidth = self.envelope.size(left, right)
        since = np.array([left, right]) - self.center
        rounded = 2 * abs(self.chirp) * (since * since).max(axis=0)
        if own := getattr(self.envelope, "rounded_angle", None):
            rounded = rounded + own(left, right)
        return Size(
            abs(self.height) * peak * (1 + abs(self.drag) * bandwidth),
            bandwidth + np.abs(self.frequency + self.chirp * since).max(axis=0),
            rounded,
        )


def formula_drift(drives: list[Drive]) -> float:
    """What formulas add to `CommonPeriod.drift`, for each unit of relative error in a period.

    A phase that is alone only changes the length of the period.
    """
    formulas = [(d.swing, d.envelope) for d in drives if isinstance(d.envelope, FormulaEnvelope)]
    if sum(f.phases for _, f in formulas) + sum(bool(d.frequency) for d in drives) < 2:
        return 0.0
    return sum(swing * math.tau / (formula.period or math.inf) for swing, formula in formulas)


def read_term(term: Term, span: tuple[float, float] = _ALL_TIME) -> Drive:
    """The drive that a term's keys describe. No other part of the check reads them.

    A formula needs a finite span, unless it has a period, or a start and a stop.
    """
    envelope: Envelope = _ALWAYS
    area = math.nan  # of the envelope
    if link := term.link:
        first = -math.inf if term.start is None else term.start
        support = first, math.inf if term.stop is None else term.stop
        delay = term.delay if term.delay and term.expression else 0.0
        tree = link.expression.tree
        envelope = formula = FormulaEnvelope(tree, link.values, support, span, delay, term.period)
        area = math.nan if term.area is None else term.stated_area or formula.area
    elif term.shape == "ramp":
        envelope = RampEnvelope(term.center)
    elif term.shape in ("gaussian", "sech"):
        envelope = bell = BellEnvelope(
            term.shape, term.center, term.sigma or term.width or math.nan
        )
        area = bell.area
    elif term.shape == "square":
        assert term.start is not None and term.stop is not None
        envelope, area = FlatEnvelope(term.start, term.stop), term.stop - term.start
    elif term.shape == "table":
        envelope = table = _read_table(term)
        area = math.nan if term.area is None else table.area
    else:
        assert term.shape == "constant", f"the ODE check cannot read the shape {term.shape}"
    amplitude = 1.0 if term.amplitude is None else term.amplitude
    return Drive(
        amplitude if term.area is None else term.area / area,
        envelope,
        term.frequency,
        term.phase,
        term.chirp,
        term.center,
        term.rotating,
        term.drag or 0.0,
        term.mixer,
    )


def _read_table(term: Term) -> TableEnvelope:
    assert term.samples is not None
    columns = list(np.array(term.samples.array).reshape(len(term.samples), -1).T.copy())
    times = columns.pop(0) if term.dt is None else np.arange(len(term.samples) + 1.0)
    values = columns[0] + 1j * columns[1] if columns[1:] else columns[0]
    if term.dt is not None and term.interpolation == "step":
        values = np.append(values, 0)  # closes the last slot
    unit = (term.dt or 1.0) * (term.time_scale or 1.0)
    return TableEnvelope(
        times[: len(values)], values, str(term.interpolation), term.delay or 0.0, unit
    )


def _read_terms(terms: tuple[Term, ...], case: Case) -> list[Drive]:
    span = case.start, case.start if case.stop is None else case.stop
    return [read_term(term, span) for term in terms]


def read_level(case: Case) -> list[Drive]:
    """The terms of ε(t), but for the noise."""
    modulation = [] if case.omega0 is None else [Drive(case.e0, frequency=case.omega0)]
    return [drive for drive in (*modulation, *_read_terms(case.level, case)) if drive.height]


def read_coupling(case: Case) -> list[Drive]:
    """The terms of H12."""
    height: complex = case.g or 0.0
    envelope: Envelope = _ALWAYS
    if pulse := case.pulse:
        envelope = bell = BellEnvelope("gaussian", pulse.center, pulse.sigma)
        if pulse.area is not None or case.g is None:
            height = (math.pi if pulse.area is None else pulse.area) / bell.area
    paper = Drive(height, envelope, case.omega or 0.0)
    return [drive for drive in (paper, *_read_terms(case.coupling, case)) if drive.height]
