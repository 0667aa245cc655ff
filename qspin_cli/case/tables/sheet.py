"""A sheet: the columns of numbers in a file, with their headings, whatever they may mean.

This also has its smallest parts: the words of a heading, the cells of a line, and a cell's number.
"""

import cmath
import csv
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from qspin_cli.case import limits
from qspin_cli.case.problems import InputError, show, suggest
from qspin_cli.case.units import is_known
from qspin_cli.maths.arrays import Numbers, Reals

_BRACKETS = re.compile(r"\s*[(\[（［].*?[)\]）］]")
_TIME_UNIT = r"[munpfµμ]?s|[munp]?sec|(milli|micro|nano|pico)?seconds?"
_UNIT = re.compile(
    rf"|[(\[].*[)\]]|{_TIME_UNIT}|[mukµμ]?(v|volts?|a|w)|[kmg]?hz|m?t|m?rad(ians?)?|deg(rees?)?|°|%"
    r"|-|a\.? ?u\.?|arb.*|\w+/\w+|value|sequence",
    re.IGNORECASE,
)


def words(text: str) -> list[str]:
    """The words in lower case. ReOmega, I_1 and Q(t) have two each, and in-phase and dB one."""
    text = re.sub(r"(?<![a-zA-Z])dB(?:[mcuV]|FS)?(?![a-zA-Z])", "db", text)
    text = re.sub(r"(?<=[a-zω])(?=[A-ZΩ])", " ", text).lower().replace("°", " deg ")
    text = re.sub(r"(?<![a-z])(in|out)[-_ ]?(?:of[-_ ]?)?phase", r"\1phase", text)
    text = re.sub(r"quadrature[-_ ]phase", "quadrature", text)
    text = re.sub(r"\b(real|imag)(?:inär|inary)?(?:part|teil)\b", r"\1", text)
    return re.findall(r"[^\W\d_]+|\d+", text)


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units, as ns, (V) or an empty one could."""
    return cell != "t" and bool(_UNIT.fullmatch(cell))


@dataclass(frozen=True)
class Heading:
    """What stands above a column: its name, and perhaps its unit."""

    name: str = ""
    unit: str = ""  # from a row of its own, or an attribute
    long_name: str = ""  # from an attribute
    path: str = ""  # of an array, with its groups

    def __str__(self) -> str:
        return f"{self.name} ({self.unit.strip('()[]')})".strip() if self.unit else self.name

    @property
    def words(self) -> set[str]:
        return set(words(str(self)))

    @property
    def stem(self) -> str:
        """The name without what it has in brackets, or a unit after a slash."""
        stem = _BRACKETS.sub("", self.name).strip()
        name, _, unit = stem.partition("/")
        return name.strip() if name and is_known(unit) else stem

    @property
    def label(self) -> str:
        """What a figure calls it."""
        return self.long_name or self.stem

    @property
    def stated_unit(self) -> str:
        """The unit in t (ns), t / ns, t in ns or t_ns, or from `unit`. Empty if there is none."""
        stated = self.unit.strip("()[] "), *_bracketed(self.name)[::-1]
        if units := [unit.removeprefix("in ") for unit in stated if unit not in ("", "-", "t")]:
            return next(filter(is_known, units), units[0])
        if is_known(unit := self.name.partition("/")[2].strip()):
            return unit
        # With an underscore, s and K may as well be subscripts.
        found = re.fullmatch(r".*\w(?:_(\w\w+)| ([^\sKS]\S*))", self.name)
        unit = (found[1] or found[2]) if found else "s" * (self.name.lower() in ("t_s", "time_s"))
        return unit if is_known(unit) else ""

    @property
    def time_rank(self) -> int:
        """How surely this heads the time, from 0 to 3. B (T), V(t) and time step do not."""
        own = words(self.stem)
        if {"step", "delta"} & set(own):
            return 0
        if {"time", "times", "tlist", "zeit", "temps"} & set(own):
            return 3
        if own[:1] == ["t"]:
            return 2
        units = (self.stem, self.unit.strip("()[]").lower(), *_bracketed(self.name))
        return int(
            own in (["x", "axis"], ["second"], ["seconds"])
            or any(re.fullmatch(_TIME_UNIT, unit) for unit in units)
        )

    def spellings(self) -> tuple[str, ...]:
        """What a user may call it, the most exact first."""
        others = self.path, self.path.rpartition("/")[2], self.long_name, self.unit
        folded = (text.casefold() for text in (str(self), self.name, self.stem, *others))
        return (str(self), self.name, self.path, *folded)


def _bracketed(name: str) -> list[str]:
    return [found.strip(" ()[]（）［］") for found in _BRACKETS.findall(name)]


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


_MOST_LISTED = 12


@dataclass(frozen=True)
class SheetOrigin:
    """Where rows come from, for messages."""

    name: str = ""  # of the file
    lines: Sequence[int] = ()  # of the rows, in a text file
    indices: Sequence[int] = ()  # or their places in an array, if only some are taken

    def of_rows(self, rows: Sequence[int]) -> "SheetOrigin":
        """The origin of some of the rows, or of rows that repeat."""
        if self.lines:
            return SheetOrigin(self.name, [self.lines[row] for row in rows])
        return SheetOrigin(self.name, indices=rows)

    def fault(self, message: str, row: int | None = None) -> InputError:
        """An InputError that names the file, and the line of a row if one is given."""
        if row is None:
            places = [self.name]
        elif self.lines:
            places = [f"{self.name}:{self.lines[row]}"]
        else:
            places = [self.name, f"row {self.indices[row] if self.indices else row}"]
        return InputError(": ".join([*filter(None, places), message]))


@dataclass(frozen=True, eq=False)
class Column:
    """One column of numbers, which are parsed only when they are asked for."""

    number: int  # from 1, counting every cell of a row
    heading: Heading
    read: Callable[[slice], Numbers]  # the `values` in some rows
    shape: tuple[int, ...] = ()  # an archive's or a matrix's may have several dimensions

    def values(self) -> Numbers:
        """Finite, real or complex. A gap or stray text raises InputError, so only if it is used."""
        return self._values

    @cached_property
    def _values(self) -> Numbers:
        return self.read(slice(None))

    def __str__(self) -> str:
        return f"{self.number} {show(self.heading)}" if str(self.heading) else str(self.number)


@dataclass(frozen=True)
class Sheet:
    """A table as it stands in a file: its columns of numbers, and what is written above them."""

    source: SheetOrigin
    rows: int
    columns: Sequence[Column]
    settings: Mapping[str, str] = field(default_factory=dict)  # see `Preamble.settings`
    remarks: Sequence[str] = ()  # the comments and other lines above the numbers
    loose_headings: bool = False  # they are the words of a comment, and may be no headings at all
    doubt: str = ""  # why the columns may not be what they seem
    is_ordered: bool = True  # whether its columns' order was chosen; HDF5 sorts them by name
    unread: Sequence[str] = ()  # what else the file holds that is never opened, and why

    def listing(self) -> str:
        """The columns' numbers and headings, and what is never opened, for a message."""
        listed = ", ".join(map(str, self.columns[:_MOST_LISTED]))
        listed += ", ..." * (len(self.columns) > _MOST_LISTED)
        return listed + (f" (not read: {'; '.join(self.unread[:3])})" if self.unread else "")

    def column(self, name: int | str) -> Column:
        """A column by its heading or its number. Text is a number only if no heading matches."""
        spellings = [column.heading.spellings() for column in self.columns]
        for way in zip(*spellings, strict=True) if isinstance(name, str) else ():
            found = [c for c, text in zip(self.columns, way, strict=True) if text == name] or [
                c for c, text in zip(self.columns, way, strict=True) if text == str(name).casefold()
            ]
            if len(found) > 1:
                raise self.source.fault(
                    f"several columns are headed {show(name)}; give the number of one:"
                    f" {self.listing()}"
                )
            if found:
                return found[0]
        for column in self.columns:
            if str(column.number) == str(name):
                return column
        close = suggest(str(name), [str(column.heading) for column in self.columns])
        hint = f"; {close}" if close.endswith("?") and isinstance(name, str) else ""
        raise self.source.fault(
            f"has no column {show(name)}; its columns of numbers are {self.listing()}{hint}"
        )

    def flattened(
        self, axes: Sequence[Column], values: Sequence[Column], rows: slice = slice(None)
    ) -> "Sheet":
        """The axes and then the values, as flat columns of one length, from some of the rows.

        Values of several dimensions take a flat axis for each, in order, unless the axes have
        their shape too.
        """
        shape = values[0].shape
        flat = [axis for axis in axes if axis.shape != shape]
        fits = not flat or [axis.shape for axis in flat] == [(length,) for length in shape]
        if not fits or any(column.shape != shape for column in values):
            listed = ", ".join(
                f"{column} has {' × '.join(map(str, column.shape))}" for column in (*axes, *values)
            )
            remedy = "list one axis for each dimension, in their order"
            raise self.source.fault(
                f"the numbers of entries do not match: column {listed};"
                f" {remedy if shape[1:] else 'choose columns of one length'}"
            )
        kept, each = range(shape[0])[rows], math.prod(shape[1:])
        if not kept:
            raise self.source.fault(f"'rows' leaves none of its {shape[0]:,} rows; widen it")
        check_size(self.source, len(kept) * each, 0)

        def spread(column: Column) -> Numbers:
            dimension = flat.index(column) if column in flat else 0
            found = column.values() if dimension else column.read(rows)
            if column in flat:
                found = found.reshape(-1, *[1] * (len(shape) - 1 - dimension))
            return np.broadcast_to(found, (len(kept), *shape[1:])).ravel()

        size = len(kept) * each
        columns = [replace(c, read=spread(c).__getitem__, shape=(size,)) for c in (*axes, *values)]
        source = self.source.of_rows(np.repeat(kept, each).tolist())
        return replace(self, source=source, rows=size, columns=columns)

    def reals(self, column: Column) -> Reals:
        """A column's values. Raises InputError if they are complex."""
        values = column.values()
        if np.iscomplexobj(values) and values.imag.any():
            row = int(np.flatnonzero(values.imag)[0])
            raise self.source.fault(
                f"column {column} must be real here, but has {values[row]:g}; check 'columns'", row
            )
        return np.asarray(values.real)


def sheet_of(array: Numbers, name: str = "") -> Sheet:
    """The sheet of an array: a flat one, one of rows, or one with named fields."""
    source, names = SheetOrigin(name), array.dtype.names
    if not names and array.ndim == 2 and len(array) == 1 and array.size > 3:
        array = array[0]
    if array.ndim not in ((1,) if names else (1, 2)) or not array.size:
        raise source.fault(f"has the shape {array.shape}; save a list of values, or one of rows")
    check_size(source, len(array), array.size // len(array))
    parts = [array[name] for name in names] if names else list(array.reshape(len(array), -1).T)
    columns = [
        Column(
            i + 1,
            Heading(names[i] if names else ""),
            partial(finite_rows, source, part.view, ""),
            part.shape,
        )
        for i, part in enumerate(parts)
        if part.dtype.kind in "iufc" and part.ndim == 1
    ]
    if not columns:
        raise source.fault(f"holds {array.dtype}, not numbers; save an array of floats")
    return Sheet(source, len(array), columns)


def check_size(source: SheetOrigin, rows: int, columns: int) -> None:
    """Raises InputError if a table has too many rows or columns."""
    if rows > limits.TABLE_ROWS:
        raise source.fault(f"has more than {limits.TABLE_ROWS:,} rows; resample it")
    if columns > limits.TABLE_COLUMNS:
        raise source.fault(f"has {columns:,} columns; transpose it, so that each sample is a row")


def finite_rows(
    source: SheetOrigin, load: Callable[[], Numbers], where: str, rows: slice
) -> Numbers:
    """Some rows of an array, as floats or complex numbers. Raises InputError for NaN and ∞."""
    whole = load()
    with np.errstate(all="ignore"):
        values = np.array(whole[rows], complex if whole.dtype.kind == "c" else float)
        bad = np.argwhere(~(np.abs(values) <= limits.MAGNITUDE))
    if len(bad):
        raise source.fault(
            f"{show(values[tuple(bad[0])])}{where} is not a finite number; correct it",
            range(len(whole))[rows][bad[0, 0]],
        )
    return values
