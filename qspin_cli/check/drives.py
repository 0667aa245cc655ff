"""The terms of H as the check reads them: `level`, `coupling`, g, omega, pulse, e0 and omega0."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.drives import Term
from qspin_cli.check.envelopes import (
    BellEnvelope,
    Envelope,
    FlatEnvelope,
    RampEnvelope,
    Size,
    TableEnvelope,
)
from qspin_cli.check.formulas import FormulaEnvelope
from qspin_cli.check.smoothing import SmoothedEnvelope
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Numbers, Parameter, Reals

_ALWAYS = FlatEnvelope()
_ALL_TIME = (-math.inf, math.inf)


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
    """exp(−i·energy·(stop − start)), which loses no digits to a late time."""
    return turn(energy, start) * turn(-energy, stop)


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
    # A step of a sequence acts only between two times, and since those are rounded it errs by so
    # many radians.
    step: tuple[float, float] | None = None
    mistiming: float = 0.0

    @cached_property
    def cuts(self) -> Reals:
        """The times that no window may straddle. The outer two bound the time in which it acts."""
        cuts = self.envelope.cuts
        return cuts if self.step is None else np.unique(np.clip(cuts, *self.step))

    @property
    def frequencies(self) -> tuple[float, ...] | None:
        """The frequencies at which its factors repeat for ever, or None if they do not."""
        if self.chirp or np.isfinite(self.cuts).any():
            return None
        if self.envelope.period:
            return self.frequency, math.tau / self.envelope.period
        return (self.frequency,) if self.envelope is _ALWAYS else None

    def values(self, left: Reals, offset: Reals) -> Numbers | complex:
        """Its values at the times left + offset."""
        envelope = self.height * self.envelope.values(left, offset)
        if not (self.frequency or self.phase or self.chirp or self.drag):
            return np.asarray(envelope).real if self.mixer else envelope
        angle = self.frequency * offset
        angle += np.angle(turn(self.frequency, left) * cmath.exp(1j * self.phase))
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
        """How large and how fast it is on each interval."""
        peak, bandwidth, rounded = self.envelope.size(left, right)
        carrier: Parameter = abs(self.frequency)
        if self.chirp:
            since = np.array([left, right]) - self.center
            carrier = np.abs(self.frequency + self.chirp * since).max(axis=0)
            rounded = rounded + 2 * abs(self.chirp) * (since * since).max(axis=0)
        return Size(
            abs(self.height) * peak * (1 + abs(self.drag) * bandwidth),
            bandwidth + carrier,
            rounded + self.mistiming / ROUNDOFF,
        )


class DriveSum:
    """Drives, of which few may act at any one time."""

    def __init__(self, drives: list[Drive]) -> None:
        self.drives = [drive for drive in drives if drive.height]
        self._supports = np.array([(drive.cuts[0], drive.cuts[-1]) for drive in self.drives]).T

    def _acting(self, left: Reals) -> Iterator[tuple[Drive, slice]]:
        """Each drive with the intervals in its support, which are given by ascending left ends."""
        if self.drives:
            first, last = left.searchsorted(self._supports)
            for index in (first < last).nonzero()[0].tolist():
                yield self.drives[index], slice(first[index], last[index])

    def values(self, left: Reals, offset: Reals) -> Complexes:
        total = np.zeros(offset.shape, complex)
        for drive, part in self._acting(left):
            total[:, part] += drive.values(left[part], offset[:, part])
        return total

    def size(self, left: Reals, right: Reals) -> Reals:
        """The rows are the peak, the bandwidth, peak × rounded angle, and the number of terms."""
        peak, bandwidth, shake, terms = total = np.zeros((4, len(left)))
        for drive, part in self._acting(left):
            size = drive.size(left[part], right[part])
            peak[part] += size.peak
            bandwidth[part] = np.maximum(bandwidth[part], size.bandwidth)
            shake[part] += size.peak * size.rounded_angle
            terms[part] += 1
        return total


def read_term(term: Term, span: tuple[float, float] = _ALL_TIME) -> Drive:
    """The drive that a term's keys describe. No other part of the check reads them.

    A formula needs a finite span, unless it has a period, or a start and a stop.
    """
    envelope, height = _read_envelope(term, span), 1.0 if term.amplitude is None else term.amplitude
    if (sigma := term.smooth) and np.isfinite(envelope.cuts).any():
        envelope = SmoothedEnvelope(envelope, sigma)
    if term.area is not None:
        height = term.area / (term.stated_area if term.link and term.stated_area else envelope.area)
    carrier = term.frequency, term.phase, term.chirp, term.center
    return Drive(height, envelope, *carrier, term.rotating, term.drag or 0.0, term.mixer)


def _read_envelope(term: Term, span: tuple[float, float]) -> Envelope:
    start = -math.inf if term.start is None else term.start
    stop = math.inf if term.stop is None else term.stop
    if link := term.link:
        delay = term.delay if term.delay and term.expression else 0.0
        tree = link.expression.tree
        return FormulaEnvelope(tree, link.values, (start, stop), span, delay, term.period)
    match term.shape:
        case "constant":
            return _ALWAYS
        case "square":
            return FlatEnvelope(start, stop)
        case "ramp":
            return RampEnvelope(term.center)
        case "gaussian" | "sech":
            return BellEnvelope(term.shape, term.center, term.sigma or term.width or math.nan)
        case "table":
            return _read_table(term)
    raise NotImplementedError(f"the ODE check does not know the shape '{term.shape}'")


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


def read_terms(terms: Sequence[Term], case: Case) -> list[Drive]:
    """The drives of some terms of a case, over its span of time."""
    span = case.start, case.start if case.stop is None else case.stop
    return [read_term(term, span) for term in terms]


def _numbered(key: str, drives: list[Drive]) -> dict[str, Drive]:
    return {f"{key}.{place}": drive for place, drive in enumerate(drives)}


def read_level(case: Case) -> dict[str, Drive]:
    """The terms of ε(t) by their names, but for the noise."""
    modulation = {} if case.omega0 is None else {"e0": Drive(case.e0, frequency=case.omega0)}
    return modulation | _numbered("level", read_terms(case.level, case))


def read_coupling(case: Case) -> dict[str, Drive]:
    """The terms of H12 by their names, but for the sequence."""
    height: complex = case.g or 0.0
    envelope: Envelope = _ALWAYS
    if pulse := case.pulse:
        envelope = BellEnvelope("gaussian", pulse.center, pulse.sigma)
        if pulse.area is not None or case.g is None:
            height = (math.pi if pulse.area is None else pulse.area) / envelope.area
    terms = _numbered("coupling", read_terms(case.coupling, case))
    return {"g": Drive(height, envelope, case.omega or 0.0)} | terms
