"""The lines of a text table, the cells of a line, and the number in a cell."""

import cmath
import csv
import math
import re
from collections.abc import Sequence

_COMMENT = re.compile(
    r"""\#(?!N/A|[A-Z/0]+[!?]|\#\#+[,;\t])  # a spreadsheet's #N/A and #REF! are cells
    | ^[\s"']*(?:%|//|!)
    | \$\$                # JCAMP-DX
    | ;\s*(?=\(\d+\)\s*$) # the row numbers of a Siemens pulse
    """,
    re.VERBOSE,
)
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.]+(?:[eE][-+]?\d+)?[ *]?[ijI])")
_SIGNS = str.maketrans({"−": "-", "–": "-", "－": "-", "．": ".", "d": "e", "D": "e", ",": "."})
_IMAGINARY_UNIT = re.compile(r"(?<=[\d.])[ *]?(?:im|[iI])(?=\)?$)")
# Cells that stand where a number should, which must not pass for notes and be left out.
_SPOILT = re.compile(
    r"[-+]?(nan|inf(inity)?)|n/?a|#.*|[-+−–(\[{]*\.?\d[\d.,' ]*(e[-+]?\d+)? ?[^\d\s]{0,3}"
    r"|[-+−–]?\d*\.\d+(e[-+]?\d+)?[,;]\w+",
    re.IGNORECASE,
)


def split_comments(text: str) -> tuple[list[str], dict[int, str]]:
    """Every line without its comment, and the comments that fill a line, by its index."""
    if " + " in text or " - " in text:
        text = _SPACED_COMPLEX.sub(r"\1", text)
    lines, comments = text.split("\n"), {}
    marks = [mark for mark in ("#", "%", "//", "!", "$$", "; (", ";(") if mark in text]
    for index in sorted({i for mark in marks for i, line in enumerate(lines) if mark in line}):
        line = lines[index]
        if found := _COMMENT.search(line):
            lines[index] = line[: found.start()]
            if is_blank(lines[index]):
                comments[index] = line[found.end() :].lstrip("#%/! \t")
    return lines, comments


def is_blank(line: str) -> bool:
    """Whether a line has nothing but separators and quotes."""
    return not line.strip(" \t,;\"'")


def find_delimiter(rows: Sequence[str]) -> str | None:
    """What separates the cells, judged by a few rows. None is any run of spaces and tabs."""
    rows = [re.sub(r'"[^"]*"', "0", row) for row in rows]
    for delimiter in ";|":
        if 2 * sum(delimiter in row for row in rows) > len(rows):
            return delimiter
    if all("\t" in row.strip() for row in rows):
        aligned = all(re.search(r"^\s*[^\t]+\t\t[^\t]+(\t\t[^\t]+)?$", row) for row in rows)
        return None if aligned else "\t"
    # In "0,5 1,25" the commas are decimal marks; in "0.5, 1.25" they separate.
    separated = any("," in row and not re.search(r"[\d.]\s+[-+−–.\d]", row) for row in rows)
    return "," if separated else None


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, which `clean` has yet to trim."""
    if '"' not in line:
        return line.split(delimiter)
    if delimiter is None:
        return re.findall(r'"[^"]*"|\S+', line)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def clean(cell: str) -> str:
    """A cell without the spaces and quotes around it, or a comma after it."""
    return cell.strip(" \t'\"").removesuffix(",")


def number(cell: str) -> complex:
    """The number in a cell, or NaN.

    Complex numbers may be NumPy's, MATLAB's, Julia's or Mathematica's.
    """
    try:
        return float(cell)
    except ValueError:
        text = clean(cell).translate(_SIGNS)
    try:
        return float(text)
    except ValueError:
        text = _IMAGINARY_UNIT.sub("j", text).replace("+-", "-")
    try:
        # Brackets around a real number are an accountant's minus sign.
        return complex(text) if re.search(r"[\d.]j", text) else math.nan
    except ValueError:
        return math.nan


def is_number(cell: str) -> bool:
    return cmath.isfinite(number(cell))


def is_meant_as_number(cell: str) -> bool:
    """Whether a cell is a number or a spoilt one, such as NaN or #REF!, and not a note."""
    return is_number(cell) or bool(_SPOILT.fullmatch(clean(cell)))
