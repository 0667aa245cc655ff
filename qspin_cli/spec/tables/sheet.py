"""The columns of numbers in a file, with their headings. Nothing here knows what they mean."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.spec import limits
from qspin_cli.spec.problems import InputError, show, suggest
from qspin_cli.spec.tables.headings import Heading

_MOST_LISTED = 12


@dataclass(frozen=True)
class SheetOrigin:
    """Where rows come from, for messages."""

    name: str = ""  # of the file
    lines: Sequence[int] = ()  # of the rows, in a text file

    def fault(self, message: str, row: int | None = None) -> InputError:
        """An InputError that names the file, and the line of a row if one is given."""
        if row is None:
            places = [self.name]
        else:
            places = [f"{self.name}:{self.lines[row]}"] if self.lines else [self.name, f"row {row}"]
        return InputError(": ".join([*filter(None, places), message]))


@dataclass(frozen=True, eq=False)
class Column:
    """One column of numbers, which are parsed only when they are asked for."""

    number: int  # from 1, counting every cell of a row
    heading: Heading
    # Finite, real or complex. A gap or stray text raises InputError, so only a used column's does.
    values: Callable[[], Numbers]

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

    def listing(self) -> str:
        """The columns' numbers and headings, for a message."""
        listed = ", ".join(map(str, self.columns[:_MOST_LISTED]))
        return f"{listed}, ..." if len(self.columns) > _MOST_LISTED else listed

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
        Column(i + 1, Heading(names[i] if names else ""), cache(partial(_finite, source, part)))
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


def _finite(source: SheetOrigin, part: Numbers) -> Numbers:
    with np.errstate(all="ignore"):
        values = np.array(part, complex if part.dtype.kind == "c" else float)
        bad = np.flatnonzero(~(np.abs(values) <= limits.MAGNITUDE))
    if len(bad):
        raise source.fault(f"{show(part[bad[0]])} is not a finite number; correct it", int(bad[0]))
    return values
