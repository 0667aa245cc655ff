"""Which columns of a sheet make a waveform: as the `columns` key says, or as the headings do."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from qspin_cli.case.problems import InputError, Problems, show
from qspin_cli.case.section import Section, key
from qspin_cli.case.tables.sheet import Column, Heading, Sheet, check_size, is_number, number, words
from qspin_cli.case.text import Numeral

# The words in a heading that speak for each role.
_REAL = {"re", "real", "inphase"}
_IMAGINARY = {"im", "imag", "imaginary", "quad", "quadrature", "outphase", "imaginär"}
_AMPLITUDE = {"amplitude", "amplitudes", "amp", "ampl", "magnitude", "mag", "abs", "modulus"}
_AMPLITUDE |= {"envelope", "rabi", "r"}
_PHASE = {"phase", "phases", "phi", "φ", "ϕ", "arg", "angle", "theta", "θ"}
_LETTERS = (("i", "q"), ("x", "y"))  # too short to mean anything without their partner
_ERROR = {"err", "error", "std", "uncertainty"}
_COUNTER = {"index", "idx", "n", "no", "nr", "k", "row", "sample", "samples", "sequence", "point"}
_COUNTER |= {"points", "xpos", "slot", "step", "unnamed"}
_NO_VALUE = {"duration", "dt", "frequency"}
_NO_TIME = _REAL | _IMAGINARY | _AMPLITUDE | _PHASE | _NO_VALUE | {"ch", "channel"}
_KNOWN = _NO_TIME | _COUNTER | {"q", "y"}

# The names under which instruments state their sampling, and the units that need no conversion.
_INCREMENTS = (
    *("increment", "tinc", "xincrement", "xinc", "deltax"),
    *("sampleinterval", "samplingperiod", "dt"),
)
_RATES = ("samplerate", "samplingrate", "clock")
_IN_COMMENTS = {"dt", *_RATES}  # as people note them above a table that has its own times
_STARTS = ("start", "t0", "xorigin", "xorg", "xzero", "xstart", "x0")
_PLAIN_UNITS = ("", "s", "hz", "sa/s", "s/s")

Roles = dict[str, Column]


def read_column(value: object) -> int | str:
    """Reads a column's heading, or its number from 1."""
    if isinstance(value, Numeral | numbers.Integral) and not isinstance(value, bool):
        if int(value) < 1:
            raise InputError(f"is {value}, but columns are counted from 1")
        return int(value)
    if not isinstance(value, str) or not value.strip():
        raise InputError(
            f"expected a column's heading, or its number from 1, but found {show(value)}; a heading"
            " with square brackets needs quotes"
        )
    return value.strip()


def check_signal_columns(columns: Section, problems: Problems) -> None:
    """A signal is given by its real and imaginary parts, or by its amplitude and phase."""
    given = columns._given("value", "imag", "amplitude", "phase")
    if given not in ([], ["value"], ["value", "imag"], ["amplitude"], ["amplitude", "phase"]):
        problems.add(
            "",
            f"has {' and '.join(given)}; give 'value', perhaps with 'imag', or 'amplitude',"
            " perhaps with 'phase'",
        )


class Columns(Section):
    """The `columns` key: which column has which role, by its heading or its number from 1."""

    EXAMPLE = '{t: 1, value: "Channel 2 (V)"}'
    HINTS = {
        "time": "the time's column is 't'",
        **dict.fromkeys(("real", "re", "I"), "the real part is 'value'"),
        **dict.fromkeys(("im", "Q"), "the imaginary part is 'imag'"),
    }

    t: int | str | None = key(read_column)
    value: int | str | None = key(read_column)
    imag: int | str | None = key(read_column)
    amplitude: int | str | None = key(read_column)
    phase: int | str | None = key(read_column)

    def _check(self, problems: Problems) -> None:
        check_signal_columns(self, problems)


@dataclass(frozen=True)
class Sampling:
    """The times that an instrument's settings give to rows that have none."""

    increment: float
    start: float | None

    @classmethod
    def of(cls, sheet: Sheet) -> "Sampling | None":
        def setting(names: Sequence[str]) -> float | None:
            """NaN if it is there, but is not a plain number."""
            for text in filter(None, map(sheet.settings.get, names)):
                value, _, unit = text.partition(" ")
                plain = is_number(value) and unit.strip().lower() in _PLAIN_UNITS
                return number(value).real if plain else np.nan
            return None

        rate, start = setting(_RATES), setting(_STARTS)
        increment = setting(_INCREMENTS) or (1 / rate if rate else 0.0)
        return cls(increment, start) if increment > 0 and np.isfinite(start or 0) else None


def assign(sheet: Sheet, chosen: Columns | None, has_dt: bool) -> Roles:
    """The columns by their roles: t, counter, value, imag, amplitude and phase.

    Without `t` the rows are evenly spaced, and `counter` may number them. Raises InputError, with
    the line to add, if neither `chosen` nor the sheet settles it.
    """
    names = {f.name: getattr(chosen, f.name) for f in fields(chosen)} if chosen else {}
    roles = {role: sheet.column(name) for role, name in names.items() if name is not None}
    if len(set(roles.values())) < len(roles):
        raise sheet.source.fault("'columns' gives one column two roles; give each its own")
    if sheet.loose_headings and not any(
        c.heading.time_rank or c.heading.words & _KNOWN for c in sheet.columns
    ):
        sheet = replace(sheet, columns=[replace(c, heading=Heading()) for c in sheet.columns])
    taken = {column.number for column in roles.values()}
    free = [column for column in sheet.columns if column.number not in taken]
    has_values = bool(roles.keys() - {"t"})

    if "t" not in roles and (time := _headed_time(sheet, free, needed=not has_dt)):
        roles["t"] = time
        free.remove(time)
    spare = len(free) if has_values else len(free) - 1  # one must be left for the values
    if spare > 0 and _is_counter(sheet, free, "t" in roles, has_dt or has_values):
        roles["counter"] = free.pop(0)
    if "t" not in roles and not has_dt and _starts_with_time(sheet, free, roles):
        roles["t"] = free.pop(0)
    if not has_values:
        roles |= _values(sheet, free, roles)
    if has_dt:
        roles.pop("t", None)
    return roles


def of_one_length(sheet: Sheet, chosen: Columns | None) -> Sheet:
    """An archive's sheet, with only the flat arrays that are as long as the chosen ones."""
    names = [getattr(chosen, role) for role in chosen._given(*chosen.key_names())] if chosen else []
    meant = [sheet.column(name) for name in names] or sheet.columns
    if len(shape := meant[0].shape) > 1 or any(column.shape != shape for column in meant):
        listed = ", ".join(f"{c} of {' × '.join(map(str, c.shape))}" for c in meant[:12])
        raise sheet.source.fault(
            f"has the arrays {listed}, but a waveform's are flat and of one length; choose such"
            " ones with 'columns', or a table with 'array'"
        )
    check_size(sheet.source, shape[0], 0)
    return replace(sheet, rows=shape[0], columns=[c for c in sheet.columns if c.shape == shape])


def may_count_rows(sheet: Sheet, time: Column) -> bool:
    """Whether a column that was taken for the time may only number the rows."""
    if time.heading.time_rank or not _counts_rows(time):
        return False
    sampling = Sampling.of(sheet)
    return bool(time.heading.words & _COUNTER or (sampling and sampling.increment != 1))


def _counts_rows(column: Column, with_gaps: bool = False) -> bool:
    counts = column.values().real
    steps = np.diff(counts)
    return bool((counts % 1 == 0).all() and (steps > 0 if with_gaps else steps == 1).all())


def _is_headed(columns: Sequence[Column]) -> bool:
    return any(str(column.heading) for column in columns)


def _headed_time(sheet: Sheet, free: Sequence[Column], needed: bool) -> Column | None:
    """The free column whose heading marks it as the time, if there is one."""
    rank = max((column.heading.time_rank for column in free), default=0)
    times = [column for column in free if rank and column.heading.time_rank == rank]
    if len(times) > 1 and len(sheet.columns) > 2 and needed:
        raise _unsettled(sheet, "several could be the time", {"t": times[0], "value": free[-1]})
    # A unit alone does not make a time of a later column, or of the only one.
    early = free[:2][: len(free) - 1 or 1] if len(sheet.columns) > 1 else []
    return times[0] if times and (rank > 1 or times[0] in early) else None


def _is_counter(sheet: Sheet, free: Sequence[Column], has_time: bool, told: bool) -> bool:
    """Whether the first free column only numbers the rows.

    Unless the case has `told` more, two columns of whole numbers and values are t and value.
    """
    first = free[0]
    if first.number != sheet.columns[0].number or pair(free[:2]):
        return False
    named = first.heading.words & _COUNTER or first.heading.name == "i"
    named = named or (not str(first.heading) and _is_headed(sheet.columns))
    if has_time:
        return bool(named) and _counts_rows(first, with_gaps=True)
    # Settings that cannot be read still show that the times are not in the rows.
    stated = sheet.settings.keys() & {*_INCREMENTS, *_RATES}
    stated |= {"increment"} & set(words(" ".join(sheet.remarks)))
    if not told and len(sheet.columns) == 2 and not stated - _IN_COMMENTS:
        by_an_instrument = (named or first.heading.name == "X") and sheet.settings
        return bool(by_an_instrument) and _counts_rows(first)
    sampled = stated and (_is_headed(free) or len(sheet.columns) == 2)
    return bool(named or sampled) and _counts_rows(first)


def _starts_with_time(sheet: Sheet, free: Sequence[Column], roles: Roles) -> bool:
    """Whether the first column that is left is the time, though no heading says so."""
    values = [column for role, column in roles.items() if role != "counter"]
    if not sheet.is_ordered:
        return False
    if len(free) + len(values) < 2 or not free or any(c.number < free[0].number for c in values):
        return False
    first = free[0]
    if first.heading.words & _NO_TIME or (first.heading.words & {"i", "q"} and pair(free[:2])):
        return False
    if "counter" in roles and first.heading.words & {"x", "y"}:
        return False
    if len(sheet.columns) == 2 and not values and _counts_rows(first):
        return True
    if sampling := Sampling.of(sheet):
        steps = np.diff(first.values().real)
        if steps.mean() > 0 and np.isclose(steps.mean(), sampling.increment, rtol=0.01, atol=0):
            return True
        return not _is_headed(free) and bool((steps > 0).all())
    return True


def pair(columns: Sequence[Column]) -> Roles:
    """Two columns whose headings make them the parts of complex values, or nothing."""
    if len(columns) != 2 or any(column.heading.words & _ERROR for column in columns):
        return {}
    for a, b in (columns, columns[::-1]):
        first, second = a.heading.words, b.heading.words
        lettered = any(
            (x in first or first & _REAL) and y in second and y not in first and x not in second
            for x, y in _LETTERS
        )
        named = second & _IMAGINARY and not second & _REAL and not first & (_IMAGINARY | _PHASE)
        if (named or lettered) and not (first | second) & _PHASE:
            return {"value": a, "imag": b}
        if first & _AMPLITUDE and second & _PHASE and not first & _PHASE:
            return {"amplitude": a, "phase": b}
    return {}


def _values(sheet: Sheet, free: Sequence[Column], roles: Roles) -> Roles:
    """The roles of the columns that are left for the values, or an InputError if in doubt."""
    if not free:
        raise sheet.source.fault("has times, but no column of values; add one")
    time = {"t": roles["t"]} if "t" in roles else {}
    likeliest = next((c for c in free if not c.heading.words & _NO_VALUE), free[0])
    guess = time | {"value": likeliest}
    if len(free) == 1:
        return {"value": free[0]}
    is_exported = [str(column.heading) for column in free] == ["level", "I", "Q"]  # by qspin
    if parts := pair(free[1:] if is_exported else free):
        return parts
    if len(free) > 2 or _is_headed(free):
        pairs = (pair(free[i : i + 2]) for i in range(len(free) - 1))
        wide = len(free) > max(sheet.rows, 2)
        hint = "; if each sample is a column, transpose it" if wide else ""
        reason = sheet.doubt or f"nothing says which make the waveform{hint}"
        raise _unsettled(sheet, reason, time | next(filter(None, pairs), guess))
    said = {word for line in sheet.remarks if "=" not in line for word in words(line)}
    if said & _AMPLITUDE and "phase" in said and not said & (_IMAGINARY | {"q"}):
        polar = time | {"amplitude": free[0], "phase": free[1]}
        raise _unsettled(sheet, "the text above them speaks of amplitude and phase", polar)
    if sheet.doubt:
        raise _unsettled(sheet, sheet.doubt, guess | {"imag": free[1]})
    return {"value": free[0], "imag": free[1]}


def _unsettled(sheet: Sheet, reason: str, guess: Roles) -> InputError:
    line = ", ".join(f"{role}: {column.number}" for role, column in guess.items())
    return sheet.source.fault(
        f"has the columns {sheet.listing()}, and {reason}; choose them with a line such as"
        f" 'columns: {{{line}}}'"
    )
