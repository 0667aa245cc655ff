"""Waveforms from CSV files, as instruments and spreadsheets save them."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

from qspin_cli.spec import limits
from qspin_cli.spec.problems import InputError, show
from qspin_cli.spec.text import read_text

# A spreadsheet's error values, such as #N/A and #REF!, start like a comment but are cells.
_COMMENT = re.compile(r"""#(?!N/A|[A-Z/0]+[!?]|##+[,;\t]).*|^[\s"']*(?:%|//|!).*""")
_SIGNS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})
_COLUMNS = "a row is t, value, and optionally the imaginary part"
_TIME_HEADING = re.compile(r"(t|time|zeit)(\W|_|$)", re.IGNORECASE)
_IMAGINARY_HEADING = re.compile(r"im|quad|(^|[\W_])[qy2]($|[\W_])", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True, slots=True)
class _Line:
    number: int
    cells: list[str]


class _Fault(Exception):
    def __init__(self, line: _Line | None, message: str) -> None:
        super().__init__(f":{line.number}: {message}" if line else f": {message}")


def read_table(path: Path) -> tuple[tuple[float, ...], ...]:
    """Rows of (t, value) or (t, real part, imaginary part), with ascending times."""
    try:
        text = read_text(path, "put it beside the case file")
        return _rows(*_body(text))
    except InputError as error:
        raise InputError(str(error)) from None
    except _Fault as fault:
        raise InputError(f"{path}{fault}") from None


def _body(text: str) -> tuple[list[_Line], list[int]]:
    """The lines of numbers, and the columns that hold them. What stands above is the header."""
    if text.count("\n") > limits.TABLE_ROWS + 1000:
        raise _Fault(None, f"has more than {limits.TABLE_ROWS:,} rows; resample it")
    stripped = ((number, _COMMENT.sub("", line)) for number, line in enumerate(text.split("\n"), 1))
    filled = [(number, line) for number, line in stripped if line.strip(" \t,;\"'")]
    delimiter = _delimiter([line for _, line in filled[len(filled) // 2 :][:3]])
    lines = [_Line(number, _cells(line, delimiter)) for number, line in filled]
    # A column that has no numbers further down is empty, or holds notes.
    numeric = {index for line in lines[len(lines) // 2 :][:3] for index in _numeric(line)}
    start = next((i for i, line in enumerate(lines) if _is_row(line, numeric)), len(lines))
    above, body = lines[start - 1] if start else None, lines[start:]
    if len(body) < 2:
        raise _Fault(None, f"has fewer than two rows of numbers; {_COLUMNS}")

    columns = sorted({index for line in body[:2] for index in _numeric(line)})
    if above and len(above.cells) > columns[-1]:
        if _numeric(above):
            body.insert(0, above)  # a first row with a fault, which is reported like any other
        else:
            columns = _by_heading(above, columns)
    if len(columns) not in (2, 3):
        hint = "; with decimal commas, separate the columns by semicolons" * (delimiter == ",")
        raise _Fault(body[0], f"has {len(columns)} columns; {_COLUMNS}{hint}")
    return body, columns


def _by_heading(heading: _Line, columns: list[int]) -> list[int]:
    """Puts the time first, drops the row numbers of pandas and R, and checks a third column."""
    if heading.cells[columns[0]].lower() in ("", "index", "idx", "n", "no") and len(columns) > 2:
        columns = columns[1:]
    times = [index for index in columns if _TIME_HEADING.match(heading.cells[index])][:1]
    columns = times + [index for index in columns if index not in times]
    last = heading.cells[columns[-1]]
    if len(columns) == 3 and last and not _IMAGINARY_HEADING.search(last):
        raise _Fault(
            heading,
            f"the third column would be the imaginary part, but is headed {show(last)}; remove it,"
            " or head it 'imag'",
        )
    return columns


def _rows(body: list[_Line], columns: list[int]) -> tuple[tuple[float, ...], ...]:
    cells = [line.cells[i] for line in body for i in columns if i < len(line.cells)]
    # Commas are decimal marks unless the file has points, or they all look like 1,000.
    doubtful = any("." in cell for cell in cells) or all(
        _THOUSANDS.fullmatch(cell) for cell in cells if "," in cell
    )
    rows: list[tuple[float, ...]] = []
    for line in body:
        own = [line.cells[index] for index in columns if index < len(line.cells)]
        if any(math.isfinite(_number(cell)) for cell in line.cells[max(columns) + 1 :]):
            raise _Fault(
                line,
                f"has more than the {len(columns)} columns of the first rows; remove what is extra",
            )
        row = tuple(map(_number, own))
        for cell, value in zip(own, row, strict=True):
            if doubtful and "," in cell and math.isfinite(value):
                raise _Fault(
                    line,
                    f"the comma in {show(cell)} could mark decimals or thousands; use one decimal"
                    " mark throughout, and none for thousands",
                )
            if cell and not abs(value) <= limits.MAGNITUDE:
                raise _Fault(
                    line,
                    f"{show(cell)} is not a finite number; correct it, or start the line with '# '",
                )
        if len(own) < len(columns) or not all(own):
            raise _Fault(line, "has a gap; fill it in, or remove the row")
        if rows and row[0] <= rows[-1][0]:
            fault = "is repeated" if row[0] == rows[-1][0] else "is earlier than the one before"
            raise _Fault(
                line,
                f"the time {own[0]} {fault}; times must rise, and 'interpolation: step' gives"
                " jumps",
            )
        rows.append(row)
    return tuple(rows)


def _numeric(line: _Line) -> list[int]:
    return [index for index, cell in enumerate(line.cells) if math.isfinite(_number(cell))]


def _is_row(line: _Line, numeric: set[int]) -> bool:
    own = set(_numeric(line))
    return len(own) >= 2 and not any(line.cells[i] for i in numeric - own if i < len(line.cells))


def _delimiter(lines: list[str]) -> str | None:
    """From a few lines in the middle of the file. None stands for any run of spaces and tabs."""
    for delimiter in ";|":
        if any(delimiter in line for line in lines):
            return delimiter
    if any("\t" in line.strip() for line in lines):
        return None if all("\t\t" in line.strip() for line in lines) else "\t"
    # In "0,5 1,25" the commas are decimal marks; in "0.5, 1.25" they separate.
    separated = any("," in line and not re.search(r"[\d.]\s+[-+−–.\d]", line) for line in lines)
    return "," if separated else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip("\"'") for cell in line.split()]
    try:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    except csv.Error:
        cells = [line]
    return [cell.strip(" \t'").removesuffix(",") for cell in cells]


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        try:
            return float(cell.translate(_SIGNS).replace(",", "."))
        except ValueError:
            return math.nan
