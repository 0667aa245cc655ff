"""Opens a table's file, whichever kind it is, and knows the shape files of NMR spectrometers.

The formats of those fix the meaning of their bare columns.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qspin_cli.case import limits
from qspin_cli.case.problems import InputError, show
from qspin_cli.case.tables.delimited import sheet_of_text
from qspin_cli.case.tables.sheet import Column, Heading, Sheet, SheetOrigin, number, sheet_of
from qspin_cli.case.text import read_text


def read_sheet(path: Path, if_missing: str = "check its name") -> Sheet:
    """Reads delimited text or NumPy's .npy. Raises InputError, which names the file."""
    try:
        if _is_npy(path):
            return _read_npy(path)
        return sheet_of_text(read_text(path, if_missing, limits.TABLE_BYTES), str(path))
    except InputError as error:
        raise InputError(str(error)) from None


def _is_npy(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(6) == b"\x93NUMPY"
    except (OSError, ValueError):
        return False


def _read_npy(path: Path) -> Sheet:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception:  # NumPy's parser of the header raises errors of many kinds
        raise SheetOrigin(str(path)).fault(
            "is cut short, or holds Python objects; save an array of numbers with numpy.save"
        ) from None
    return sheet_of(array, str(path))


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


def recognise(sheet: Sheet) -> tuple[Sheet, ShapeFormat | None]:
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
    return Column(column.number, heading, lambda: values)
