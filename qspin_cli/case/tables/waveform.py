"""From the columns of a sheet to the samples of a term.

Headings or the key `columns` give the columns their roles. In the shape files of NMR spectrometers
the maker's format does.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qspin_cli.case import limits
from qspin_cli.case.problems import show
from qspin_cli.case.tables.roles import (
    Columns,
    Roles,
    Sampling,
    assign,
    may_count_rows,
    of_one_length,
    pair,
)
from qspin_cli.case.tables.sheet import Column, Heading, Sheet, number
from qspin_cli.case.units import Unit, needs_a_factor, powers_in_file
from qspin_cli.maths.arrays import Integers, Reals

_DEGREE = math.pi / 180
_OVER_A_TURN = 7  # radians; 2π, with room for rounded phases
# Radians in the unit that a phase's heading names.
_ANGLE_UNITS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees"), _DEGREE),
    **dict.fromkeys(("turn", "turns", "cycle", "cycles"), math.tau),
    **dict.fromkeys(("pi", "π"), math.pi),
    **dict.fromkeys(("rad", "radian", "radians"), 1.0),
    "mrad": 1e-3,
}
_NO_VALUES = ("t", "counter")
_GIVE_DT = "give the time from one row to the next, as in 'dt: 0.5'"


@dataclass(frozen=True)
class ShapeFormat:
    """What the columns of one maker's shape files mean."""

    name: str
    headings: tuple[str, ...]
    full_scale: float  # the amplitude that stands for 1
    least_columns: int = 2


_BRUKER = ShapeFormat("a Bruker shape", ("amplitude (%)", "phase (deg)"), 100.0, 1)
_JCAMP = replace(_BRUKER, name="a JCAMP-DX shape", least_columns=2)
_VARIAN = ShapeFormat("a Varian shape", ("phase (deg)", "amplitude", "duration", "gate"), 1023.0)
_SIEMENS = ShapeFormat("a Siemens pulse", ("amplitude", "phase (rad)"), 1.0)


def _recognised(sheet: Sheet) -> tuple[Sheet, ShapeFormat | None]:
    """The sheet with the headings that its format implies, and that format, if it is a shape."""
    settings, fault = sheet.settings, sheet.source.fault
    remarks = {line.split()[0] for line in sheet.remarks if line.split()}
    if settings.keys() & {"jcampdx", "xypoints"}:
        if "xydata" in settings or "shape" not in settings.get("datatype", "shape").lower():
            raise fault(
                "is JCAMP-DX, but no shape of amplitudes and phases; export two columns as text"
            )
        stated = settings.get("npoints", "")
        if stated.isdecimal() and stated.lstrip("0") != str(sheet.rows):
            raise fault(f"has {sheet.rows} rows, but its NPOINTS is {stated}; export it again")
        shape = _JCAMP
    elif "RFVERSION_F" in remarks:
        shape = _BRUKER
    elif "pulsename" in settings and settings.keys() & {"refgrad", "amplint", "ampint"}:
        shape = _SIEMENS
    elif sheet.source.name.endswith(".RF") or {"MODULATION", "EXCITEWIDTH"} <= remarks:
        shape = _VARIAN
    else:
        return sheet, None
    if not shape.least_columns <= len(sheet.columns) <= len(shape.headings):
        raise fault(
            f"is {shape.name} with {len(sheet.columns)} columns; it needs these, with one sample"
            f" on each line: {', '.join(shape.headings)}"
        )
    columns = [
        replace(column, heading=Heading(name))
        for column, name in zip(sheet.columns, shape.headings, strict=False)
    ]
    if shape is _JCAMP:
        columns = [_scaled(sheet, *pair) for pair in zip(columns, "xy", strict=True)]
    if shape is _JCAMP and (sizes := abs(columns[0].values())).max() > 1.001 * shape.full_scale:
        raise fault(
            "the amplitude is above 100 %; a row has the amplitude first, and then the phase",
            int(sizes.argmax()),
        )
    return replace(sheet, columns=columns, settings={}, loose_headings=False, doubt=""), shape


def _scaled(sheet: Sheet, column: Column, axis: str) -> Column:
    """A column of JCAMP-DX, whose numbers are to be multiplied by its XFACTOR or YFACTOR."""
    text = sheet.settings.get(f"{axis}factor", "1")
    factor = number(text)
    if factor.imag or not 1 / limits.MAGNITUDE < abs(factor) < limits.MAGNITUDE:
        raise sheet.source.fault(
            f"its {axis.upper()}FACTOR is {show(text)}; make that a number other than 0"
        )
    values = factor.real * column.values()
    in_radians = axis == "y" and sheet.settings.get("yunits", "").lower().startswith("rad")
    heading = Heading("phase (rad)") if in_radians else column.heading
    return replace(column, heading=heading, read=values.__getitem__)


@dataclass(frozen=True)
class Reading:
    """How a table was read."""

    file: str  # empty for samples in the case itself
    rows: int
    columns: dict[str, tuple[int, str]]  # the number and the heading, by role
    notes: tuple[str, ...]
    doubts: tuple[str, ...]  # warnings
    interpolation: str  # unless the term names one


class Conversion(NamedTuple):
    """The `time_unit` for converting a file's times, and its values. None keeps them."""

    of_times: str | None = None
    of_values: str | None = None


def read_waveform(
    sheet: Sheet,
    chosen: Columns | None,
    degrees: bool | None,
    dt: float | None,
    into: Conversion,
) -> tuple[Reals, Reading]:
    """The samples in a sheet, and a record of how it was read.

    They are rows of t, the value and perhaps its imaginary part. With `dt` they have no t, and real
    values are a flat array.
    """
    sheet, shape = _recognised(of_one_length(sheet, chosen))
    notes: list[str] = []
    lengths: int | Integers = 1
    gate: float | Reals = 1.0
    if shape:
        if dt is None:
            raise sheet.source.fault(f"is {shape.name}, which has no times; {_GIVE_DT}")
        notes.append(f"{shape.name}, in which {shape.full_scale:g} stands for 1")
        if sheet.columns[2:]:
            lengths = _lengths(sheet)
            notes.append("each row lasts as many times dt as column 3 says")
        if sheet.columns[3:]:
            gate = _gate(sheet)
            notes.append("the transmitter is off in the rows whose gate, in column 4, is even")
        sheet = replace(sheet, columns=sheet.columns[:2])
    roles = assign(sheet, chosen, dt is not None)
    times = [_times(sheet, roles, notes)] if dt is None else []
    parts = _parts(sheet, roles, degrees, notes)
    if "t" in roles and into.of_times:
        times = [times[0] * _factor(sheet, [roles["t"]], 1, into.of_times, notes)]
    if into.of_values:
        valued = [roles[role] for role in ("value", "imag", "amplitude") if role in roles]
        factor = _factor(sheet, valued, -1, into.of_values, notes)
        parts = [factor * part for part in parts]
    if shape:
        parts = [np.repeat(gate * part / shape.full_scale, lengths) for part in parts]
    parts = times + parts
    used = {column.number for column in roles.values()}
    if unused := [column for column in sheet.columns if column.number not in used]:
        notes.append(f"not used: column {replace(sheet, columns=unused).listing()}")
    columns = {
        role: (column.number, str(column.heading))
        for role, column in sorted(roles.items(), key=lambda item: item[1].number)
    }
    doubts = tuple(_doubts(sheet, roles, chosen, degrees, dt))
    interpolation = "step" if shape else "linear"
    reading = Reading(sheet.source.name, sheet.rows, columns, tuple(notes), doubts, interpolation)
    return np.column_stack(parts) if parts[1:] else parts[0], reading


def _factor(
    sheet: Sheet, columns: list[Column], power: int, time_unit: str, notes: list[str]
) -> float:
    """What converts columns of times (power 1) or of frequencies (−1), if they state their unit."""
    for column in columns:
        if needs_a_factor(text := column.heading.stated_unit):
            raise sheet.source.fault(
                f"column {column} is in {show(text)}, which is not converted; say what 1 stands"
                f" for, as in '{'time_scale: 10 ns' if power == 1 else 'amplitude: 1 MHz'}'"
            )
    stated = (powers_in_file(column.heading.stated_unit) for column in columns)
    if not (units := [Unit.of(powers, time_unit) for powers in stated if powers]):
        return 1.0
    unit, named = units[0], " and ".join(map(str, columns))
    if unit.factor != units[-1].factor:
        raise sheet.source.fault(f"the columns {named} differ in their units; convert one of them")
    if unit.power != power:
        kind, key = ("time", "time_scale: 1") if power == 1 else ("frequency", "amplitude: 1 MHz")
        raise sheet.source.fault(
            f"column {named} is in {unit.name}, which is no {kind}; choose another with 'columns',"
            f" or say what 1 stands for, as in '{key}'"
        )
    notes.append(f"column {named} is converted from {unit.name}, by the factor {unit.factor:.6g}")
    return unit.factor


def _lengths(sheet: Sheet) -> Integers:
    """How often each row repeats, from the third column of a Varian shape."""
    lengths = sheet.reals(sheet.columns[2])
    if len(bad := np.flatnonzero((lengths < 0) | (lengths % 1 != 0))):
        raise sheet.source.fault("the duration must be a whole number; correct it", int(bad[0]))
    if not 2 <= lengths.sum() <= limits.TABLE_ROWS:
        raise sheet.source.fault(f"its durations must add up to 2 to {limits.TABLE_ROWS:,}")
    return lengths.astype(np.int64)


def _gate(sheet: Sheet) -> Reals:
    """1 where the transmitter is on, and 0 where it is off, from the fourth column of that shape.

    It holds three bits. The lowest is the transmitter's gate, and the others are spare lines, as
    `read_in_pattern` in OpenVnmrJ's src/psg/wg.c has it.
    """
    gates = sheet.reals(sheet.columns[3])
    if len(bad := np.flatnonzero(~np.isin(gates, range(8)))):
        raise sheet.source.fault(
            "the gate must be a whole number from 0 to 7; correct it", int(bad[0])
        )
    return gates % 2


def _parts(sheet: Sheet, roles: Roles, degrees: bool | None, notes: list[str]) -> list[Reals]:
    """The values, or their real and imaginary parts."""
    if "phase" in roles:
        unit = _angle_unit(roles)
        if unit and degrees is not None and degrees != (unit == _DEGREE):
            raise sheet.source.fault(
                f"column {roles['phase']} names its unit, and 'degrees' says otherwise; leave"
                " 'degrees' out"
            )
        unit = unit or (_DEGREE if degrees else 1.0)
        name = {_DEGREE: "degrees", 1.0: "radians"}.get(unit, f"units of {unit:g} radians")
        notes.append(f"the phase is in {name}")
        angles, amplitudes = sheet.reals(roles["phase"]), sheet.reals(roles["amplitude"])
        phasors = np.exp(1j * unit * angles)
        if unit == _DEGREE:  # 180° must leave a real waveform real
            phasors = np.where(angles % 90 == 0, phasors.round(), phasors)
        return [amplitudes * phasors.real, amplitudes * phasors.imag]
    if degrees:
        raise sheet.source.fault(
            "has no column of phases for 'degrees'; name one, as in 'columns: {t: 1, amplitude: 2,"
            " phase: 3}', or leave 'degrees' out"
        )
    if "imag" in roles:
        return [sheet.reals(roles["value"]), sheet.reals(roles["imag"])]
    values = (roles.get("value") or roles["amplitude"]).values()
    return [values.real, values.imag] if np.iscomplexobj(values) else [values]


def _angle_unit(roles: Roles) -> float | None:
    words = roles["phase"].heading.words
    unit = next((unit for word, unit in _ANGLE_UNITS.items() if word in words), None)
    return math.tau if unit == math.pi and "2" in words else unit


def _times(sheet: Sheet, roles: Roles, notes: list[str]) -> Reals:
    if "t" in roles:
        times = sheet.reals(roles["t"])
    elif sampling := Sampling.of(sheet):
        start, counts = sampling.start or 0.0, np.arange(sheet.rows, dtype=float)
        if "counter" in roles and sampling.start is not None:
            counts = sheet.reals(roles["counter"])
        if not abs(start) + sampling.increment * float(np.abs(counts).max()) <= limits.MAGNITUDE:
            raise sheet.source.fault(f"its settings give times that are too large; {_GIVE_DT}")
        times = start + sampling.increment * counts
        notes.append(f"times from its settings: start {start:g}, increment {sampling.increment:g}")
    else:
        counter = f", as column {roles['counter']} counts the rows" if "counter" in roles else ""
        other = ", or name the time's column in 'columns'" if len(sheet.columns) > 1 else ""
        raise sheet.source.fault(f"has no times{counter}; {_GIVE_DT}{other}")
    if len(bad := np.flatnonzero(np.diff(times) <= 0) + 1):
        raise sheet.source.fault(_why_not_rising(times, int(bad[0]), roles), int(bad[0]))
    return times


def _why_not_rising(times: Reals, row: int, roles: Roles) -> str:
    """What is wrong with the time in this row, and the remedies that would work."""
    values = ", ".join(f"{role}: {c.number}" for role, c in roles.items() if role not in _NO_VALUES)
    headed = "t" in roles and roles["t"].heading.time_rank
    columns = "" if headed else f" and 'columns: {{{values}}}'"
    if (np.diff(times) < 0).any() or times[0] == times[-1]:
        fault = "is repeated" if times[row] == times[row - 1] else "is earlier than the one before"
        other = "" if headed else f". If no column is the time, {_GIVE_DT}"
        return f"the time {times[row]:.15g} {fault}; times must rise, so sort the rows{other}"
    spacing = (times[-1] - times[0]) / (len(times) - 1)
    return (
        f"the time {times[row]:.15g} is repeated, but times must rise. If they were rounded, give"
        f" the true spacing of the rows as 'dt' (about {spacing:.2g}){columns}; the table then"
        " starts at 'delay'. If this is a jump, remove the earlier of the two rows, or move its"
        " time a little"
    )


def _doubts(
    sheet: Sheet, roles: Roles, chosen: Columns | None, degrees: bool | None, dt: float | None
) -> Iterator[str]:
    """Readings that follow the manual, but that the numbers speak against."""
    values = roles.get("value") or roles["amplitude"]
    if re.search(r"(?<![a-zA-Z])dB(?:[mcuV]|FS)?(?![a-zA-Z_]|/d)", str(values.heading)):
        yield (
            f"column {values} is in decibels, and is read as it stands; convert it to amplitudes,"
            " or choose another with 'columns'"
        )
    if "phase" in roles and degrees is None and not _angle_unit(roles):
        angles = roles["phase"].values().real
        largest, jump = np.abs(angles).max(), np.abs(np.diff(angles)).max(initial=0)
        # Radians stay within a turn, or else are unwrapped and change by little from row to row.
        if largest > _OVER_A_TURN and (jump > _OVER_A_TURN or largest % 45 == 0):
            yield (
                f"the phase reaches {largest:g}, and is read in radians; write 'degrees: true' if"
                " it is in degrees, and 'degrees: false' if not"
            )
    if "imag" in roles and not (chosen and chosen.imag):
        real, imaginary = roles["value"], roles["imag"]
        if dt and not chosen and _rises_like_times(real, dt):
            yield (
                "with 'dt', two columns are the real and the imaginary part, but the first rises"
                " like times; if it holds times, add 'columns: {value: 2}'"
            )
        elif sheet.source.name and not pair([real, imaginary]):
            time = f"t: {roles['t'].number}, " if "t" in roles else ""
            line = f"{time}value: {real.number}"
            yield (
                f"column {imaginary.number} has no heading, and is read as the imaginary part; if"
                f" it is another channel, add 'columns: {{{line}}}', and if not, 'columns:"
                f" {{{line}, imag: {imaginary.number}}}'"
            )
    if "t" in roles and not (chosen and chosen.t) and may_count_rows(sheet, roles["t"]):
        yield (
            f"column {roles['t']} is read as the time, but may only count the rows; if so, add"
            " 'dt' and 'columns: {value: 2}', and if not, 'columns: {t: 1}'"
        )


def _rises_like_times(column: Column, dt: float) -> bool:
    steps = np.diff(column.values().real)
    even = len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    telling = even and (len(steps) > 3 or math.isclose(steps[0], dt) or steps[0] == 1)
    return bool(telling) and column.heading.name.lower() in ("", "x")
