"""Waveforms from CSV files, as instruments and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Iterator
from pathlib import Path

from qspin_cli.spec import limits
from qspin_cli.spec.problems import InputError, show
from qspin_cli.spec.text import read_text

_STARTS_WITH_NUMBER = re.compile(r"""[\s"',;]*[-+−–]?[.,]?\d[-+−–\d.,eEdD]*["']?(?:[\s,;|]|$)""")
_SIGNS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})
_COLUMNS = "a row is t, value, and optionally the imaginary part"


def read_table(path: Path) -> tuple[tuple[float, ...], ...]:
    """Rows of (t, value) or (t, real part, imaginary part), with ascending times."""
    try:
        lines = list(_data_lines(read_text(path, "put it beside the case file")))
    except InputError as error:
        raise InputError(str(error)) from None

    def refuse(number: int, message: str) -> InputError:
        return InputError(f"{path}:{number}: {message}")

    if len(lines) < 2:
        raise InputError(f"{path}: has fewer than two rows of numbers; {_COLUMNS}")
    if len(lines) > limits.TABLE_ROWS:
        raise InputError(f"{path}: has more than {limits.TABLE_ROWS:,} rows; resample it")
    delimiter = _delimiter([line for _, line in lines[:200]])
    split = [_cells(line, delimiter) for _, line in lines]
    # Spreadsheets keep empty columns on either side.
    first = min(next((i for i, cell in enumerate(cells) if cell), 0) for cells in split)
    columns = (
        max(max((i + 1 for i, cell in enumerate(cells) if cell), default=0) for cells in split[:2])
        - first
    )
    if columns not in (2, 3):
        hint = (
            "; with decimal commas, separate the columns by semicolons" if delimiter == "," else ""
        )
        raise refuse(lines[0][0], f"has {columns} columns; {_COLUMNS}{hint}")
    uses_points = any("." in line for _, line in lines)

    rows: list[tuple[float, ...]] = []
    for (number, _), cells in zip(lines, split, strict=True):
        cells, rest = cells[first : first + columns], cells[first + columns :]
        if any(rest):
            raise refuse(
                number,
                f"has more than the {columns} columns of the first rows; remove what is extra",
            )
        if len(cells) < columns or not all(cells):
            raise refuse(number, "has a gap; fill it in, or remove the row")
        row = tuple(map(_number, cells))
        for cell, value in zip(cells, row, strict=True):
            if "," in cell and uses_points:
                raise refuse(
                    number,
                    f"{show(cell)} has a comma, but the file has decimal points; use one decimal"
                    " mark, and none for thousands",
                )
            if not abs(value) <= limits.MAGNITUDE:
                raise refuse(
                    number,
                    f"{show(cell)} is not a finite number; correct it, or start the line with #",
                )
        if rows and row[0] <= rows[-1][0]:
            fault = "is repeated" if row[0] == rows[-1][0] else "is earlier than the one before"
            raise refuse(
                number,
                f"the time {cells[0]} {fault}; times must rise, and 'interpolation: step' gives"
                " jumps",
            )
        rows.append(row)
    return tuple(rows)


def _data_lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, from the first that starts with a number. What is above it is the header."""
    started = False
    for number, line in enumerate(text.split("\n"), 1):
        if line.lstrip("\"' \t").startswith(("#", "%", "//", "!")):
            continue
        line = line.partition("#")[0]
        if line.strip(" \t,;\"'"):
            started = started or bool(_STARTS_WITH_NUMBER.match(line))
            if started:
                yield number, line


def _delimiter(lines: list[str]) -> str | None:
    """None stands for runs of spaces."""
    for delimiter in ";\t|":
        if any(delimiter in line.strip() for line in lines[:2]):
            return delimiter
    # In "0,5 1,25" the commas are decimal marks; in "0.5, 1.25" they separate.
    return None if re.search(r"[\d.]\s+[-+−–.\d]", lines[0]) or "," not in lines[0] else ","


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
