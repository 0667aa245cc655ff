"""A case's drives as an instrument takes them: samples of the level, and of I and Q.

    H12(t) = Re[(I + iQ)·exp(iωt)]    under a real carrier, as a table with `mixer: true` reads it
    H12(t) = (I + iQ)·exp(iωt)        if the carrier is `rotating`, or there is none
    H12(t) = (I + iQ)·cos(ωt)         under a plain cosine with a complex amplitude

The phase and the chirp of a term are part of I and Q, so ω is all that the terms must share.
"""

import math
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from qspin_cli.case import limits, numbers
from qspin_cli.case.case import Case
from qspin_cli.case.kinds import require_kind
from qspin_cli.case.problems import InputError, Problems
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.formula import Surveyed
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import IdealPulse, Wave

# A span that is a whole number of intervals but for this share of one gets no further row.
_ROUNDING = 1e-6

# Samples that miss more than this share of a drive get a warning. Those of a Gaussian do from an
# interval of about 1.25 σ on.
_MOST_MISSED = 0.25

_POINTS = 20_000  # that resolve a drive: over the time span, and as many again within the pulses
_MOST_KNOTS = 100_000  # of one table


class _Form(Enum):
    """How a carrier multiplies I + iQ, with the key that says so to a table."""

    MIXER = ", mixer: true"
    ROTATING = ", rotating: true"
    COSINE = ""


class _Carrier(NamedTuple):
    frequency: float
    form: _Form

    def __str__(self) -> str:
        if not self.frequency:
            return "no carrier"
        kind = {_Form.MIXER: "", _Form.ROTATING: "rotating ", _Form.COSINE: "complex cosine "}
        return f"the {kind[self.form]}carrier {self.frequency:.12g}"


class SampledDrive(NamedTuple):
    """The columns t, level, I and Q, and the keys that play them from a file named FILE."""

    columns: dict[str, Reals]
    keys: str
    warnings: list[str]


def sampled_drive(case: Case, interval: object, flag: str) -> SampledDrive:
    """The noiseless drives in the middle of each interval, from the start to the last time.

    Messages call the interval by the name of its `flag`.
    """
    problems = Problems()
    with problems.under(flag), case.reading():
        if interval is None:
            raise InputError("is missing; the table of the drive needs the time between samples")
        require_kind(case, "t", typed := numbers.positive(interval))
        dt = float(typed)
    problems.raise_any()
    generator = case.generator()
    if case.scan or case.stop is None:
        raise InputError(f"case {case.name!r} has no one drive in time; export that of a trace")
    if generator.blocks:
        raise InputError(f"case {case.name!r} has too many steps to write out; take fewer repeats")
    if any(isinstance(wave, IdealPulse) for wave in generator.coupling):
        raise InputError(
            f"case {case.name!r} has an ideal pulse, which no samples can hold; give each step of"
            " its sequence a duration"
        )
    if (intervals := (case.stop - case.start) / dt) > limits.TABLE_ROWS:
        raise InputError(
            f"{flag}: {dt:g} gives {intervals:.3g} rows, and a table may have"
            f" {limits.TABLE_ROWS:,}; take a longer one"
        )
    t = case.start + dt * (np.arange(max(math.ceil(intervals - _ROUNDING), 1)) + 0.5)
    generator = generator.during(case.start, max(case.stop, t[-1]))
    carrier = _shared_carrier(case, generator.coupling)
    envelopes = tuple(_without_carrier(wave, carrier) for wave in generator.coupling)
    generator = replace(generator, coupling=envelopes)
    level, envelope = samples = generator.drives(t)
    fine = resolving_times(generator, case.start, case.stop)
    held = np.minimum((fine - case.start) / dt, len(t) - 1).astype(int)
    names, warnings = ("level", "coupling"), []
    for name, exact, sampled in zip(names, generator.drives(fine), samples, strict=True):
        missed, whole = (np.abs(x[:-1]) @ np.diff(fine) for x in (exact - sampled[held], exact))
        if missed > _MOST_MISSED * whole > 0:
            warnings.append(
                f"{flag} is too long for case {case.name!r}: the samples of its {name} are off by"
                f" {missed / whole:.0%} of its area; take a shorter one"
            )
    columns = {"t": t, "level": level, "I": envelope.real + 0.0, "Q": envelope.imag + 0.0}

    table = f"shape: table, file: FILE, dt: {dt!r}, interpolation: step"
    table += f", delay: {float(case.start)!r}" * bool(case.start)
    turning = f", frequency: {carrier.frequency!r}{carrier.form.value}" * bool(carrier.frequency)
    parts = "columns: {value: I, imag: Q}"
    keys = [f"level: [{{{table}, columns: {{value: level}}}}]"] * bool(level.any())
    keys.insert(0, f"coupling: [{{{table}, {parts}{turning}}}]")
    return SampledDrive(columns, "\n".join(keys), warnings)


def resolving_times(generator: Generator, start: float, stop: float) -> Reals:
    """Times that resolve every short pulse and jump.

    They are unevenly spaced, so that a carrier too fast to follow fills its envelope, and shows no
    false beat.
    """

    def uneven(first: float, last: float, count: int) -> Reals:
        k = np.arange(count)
        return np.asarray(first + (last - first) * (k + k**2 * math.sqrt(0.5) % 1) / count)

    times, terms = [uneven(start, stop, _POINTS)], generator.during(start, stop).terms
    for term in terms:
        first, last = np.clip(np.array(term.support), start, stop)
        edges = np.append(term.knots[:: 1 + len(term.knots) // _MOST_KNOTS], (first, last))
        times += [edges, np.nextafter(edges, -np.inf)]
        if isinstance(getattr(term, "envelope", None), Surveyed):  # its pieces are curved
            times.append(np.linspace(np.sort(edges)[:-1], np.sort(edges)[1:], 12).ravel())
        if (first, last) != (start, stop):
            times.append(uneven(first, last, max(50, _POINTS // len(terms))))
    t = np.unique(np.concatenate(times))
    return t[(start <= t) & (t <= stop)]


def _carrier_of(wave: Wave) -> _Carrier:
    frequency = float(wave.frequency)
    if not frequency or wave.rotating:
        return _Carrier(frequency, _Form.ROTATING)
    with np.errstate(all="ignore"):  # only the type counts
        envelope = wave.amplitude * wave.envelope.sample(Instants.of(np.zeros((1, 1))))
    is_real = wave.mixer or not np.iscomplexobj(envelope)
    return _Carrier(frequency, _Form.MIXER if is_real else _Form.COSINE)


def _shared_carrier(case: Case, waves: tuple[Wave, ...]) -> _Carrier:
    """Raises InputError, with the names of two terms, unless all have the same."""
    names = ["pulse" if case.pulse else "g"] * bool(case.pulse or case.g is not None)
    names += [f"coupling.{place}" for place in range(len(case.coupling))]
    carriers: dict[_Carrier, str] = {}
    for place, wave in enumerate(waves):
        name = names[place] if place < len(names) else f"the step at t = {wave.support[0]:g}"
        if wave.amplitude:
            carriers.setdefault(carrier := _carrier_of(wave), name)
            if carrier.form is _Form.COSINE and (wave.phase or wave.chirp or wave.drag):
                raise InputError(
                    f"case {case.name!r}: {name} is complex under a cosine with a phase, a chirp or"
                    " drag, which no I and Q give; use 'mixer: true' or 'rotating: true'"
                )
    if len(carriers) > 1:
        first, second, *_ = (f"{name} has {carrier}" for carrier, name in carriers.items())
        raise InputError(
            f"case {case.name!r}: {first}, and {second}, so they have no common I and Q; give them"
            " one carrier, or export a case with each"
        )
    return next(iter(carriers), _Carrier(0.0, _Form.ROTATING))


def _without_carrier(wave: Wave, carrier: _Carrier) -> Wave:
    """The wave whose values are I + iQ."""
    if not carrier.frequency:
        return wave
    return replace(wave, frequency=0.0, rotating=True, mixer=False)
