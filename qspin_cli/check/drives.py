"""The check's own reading of the terms, and of the keys g, omega, pulse, e0 and omega0."""

import cmath
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qspin_cli.check.envelopes import (
    BellEnvelope,
    Envelope,
    FlatEnvelope,
    RampEnvelope,
    TableEnvelope,
)
from qspin_cli.check.formulas import FormulaEnvelope
from qspin_cli.check.phases import turn
from qspin_cli.maths.arrays import Numbers, Parameter, Reals
from qspin_cli.spec.case import Case
from qspin_cli.spec.drives import Term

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
