"""The `data` key: the file that a case is fitted to, and what its columns mean.

No file is opened here. measurements.py reads it, and only a fit or `qspin check` asks for that.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Self, TypeAlias

from qspin_cli.case import numbers
from qspin_cli.case.design import by_key
from qspin_cli.case.drives import read_array_name
from qspin_cli.case.expressions import Link
from qspin_cli.case.numbers import AllowedRange, as_written
from qspin_cli.case.observe import read_observable
from qspin_cli.case.paths import key_name
from qspin_cli.case.problems import InputError, Problems, show, suggest
from qspin_cli.case.section import OrWord, Section, flag, key
from qspin_cli.case.tables.roles import check_signal_columns, read_column
from qspin_cli.case.text import Located

# The word for `columns.sigma` that keeps any column from being taken for the errors.
NO_SIGMA = "none"

# A part of the contrast: a fixed number, or the bounds within which it is fitted.
Part: TypeAlias = complex | AllowedRange


def _file(value: object) -> str:
    if not isinstance(value, str | Path) or not str(value):
        raise InputError(f"expected the name of a file, but found {show(value)}")
    return value if isinstance(value, str) else str(value)


def _matrix(value: object) -> tuple[str, ...]:
    names = tuple(numbers.list_of(key_name, "[tau, d]")(value))
    if len(names) != 2 or names[0] == names[1]:
        raise InputError(
            "expected two keys, as in [tau, d]: that of the first column, and that of the first row"
        )
    return names


def _axes(value: object) -> tuple[tuple[str, int | str], ...]:
    read = by_key(value, lambda x: x is not None and read_column(x), "{tau: 1}")
    return tuple((name, column) for name, column in read if column)


def _factor(value: object) -> float:
    if not (factor := 1.0 if value is None else +numbers.real(value)):
        raise InputError("must not be 0; give the factor by which the column is multiplied")
    return factor


def _scale(value: object) -> tuple[tuple[str, float], ...]:
    return by_key(value, _factor, "{tau: 1e9}")


def _rows(value: object) -> str:
    text = str(value).replace(" ", "")
    if not re.fullmatch(r"(-?\d{1,12})?:(-?\d{1,12})?(:(-?[1-9]\d{0,11})?)?", text):
        raise InputError(
            f'expected a slice in quotes, such as ":-2" for all but the last two rows, but found'
            f" {show(value)}"
        )
    return text


def _part(value: object) -> Part:
    if numbers.is_list(value) or (isinstance(value, str) and ":" in value):
        return AllowedRange.read(value)
    return +numbers.complex_number(value)


class DataColumns(Section):
    """The columns of what was measured, each by its heading or its number from 1."""

    EXAMPLE = "{value: Signal, sigma: Error}"
    HINTS = {
        **dict.fromkeys(("t", "time", "tau"), "the column of a time or a key goes under 'axes'"),
        **dict.fromkeys(("P", "real", "re", "I"), "the signal, or its real part, is 'value'"),
        **dict.fromkeys(("im", "Q"), "the imaginary part is 'imag'"),
        **dict.fromkeys(("error", "err", "std"), "the standard error is 'sigma'"),
    }

    value: int | str | None = key(read_column)
    imag: int | str | None = key(read_column)
    amplitude: int | str | None = key(read_column)
    phase: int | str | None = key(read_column)
    sigma: int | str | None = key(OrWord(read_column, NO_SIGMA))

    def _check(self, problems: Problems) -> None:
        check_signal_columns(self, problems)


class Contrast(Section):
    """The readout offset + scale·observable. A part that is left out is fitted freely."""

    EXAMPLE = "{offset: 0, scale: [0.5, 1]}"

    offset: Part | None = key(_part)
    scale: Part | None = key(_part)

    def _check(self, problems: Problems) -> None:
        if self.scale == 0:
            problems.add("scale", "must not be 0, which leaves nothing of the model; give bounds")

    def plain(self) -> dict[str, object]:
        parts = {name: getattr(self, name) for name in self._given("offset", "scale")}
        return {
            name: part.plain() if isinstance(part, AllowedRange) else as_written(part)
            for name, part in parts.items()
        }


def _contrast(value: object) -> Contrast | None:
    if isinstance(value, Mapping | Contrast):
        return Contrast.read(value)
    try:
        return Contrast() if flag(value) else None
    except InputError as error:
        raise InputError(f"{error} (or write its parts, as in {Contrast.EXAMPLE})") from None


class Data(Section):
    """The `data` key. What it leaves out is taken from the file's headings."""

    EXAMPLE = "{file: t1.csv, axes: {tau: 1}, contrast: true}"
    HINTS = {
        **dict.fromkeys(DataColumns.key_names(), "this goes under 'columns'"),
        "offset": "this goes under 'contrast'",
        "time_scale": "write 'scale: {t: 1e9}'",
        "degrees": "write 'scale: {phase: pi/180}'",
        "sheet": "a worksheet is chosen with 'array'",
        "vary": "the keys to fit are named on the command line, as in --vary g",
    }

    file: str | None = key(_file)
    array: str | None = key(read_array_name)
    matrix: tuple[str, ...] = key(_matrix, ())
    axes: tuple[tuple[str, int | str], ...] = key(_axes, ())
    columns: DataColumns | None = key(DataColumns.read)
    scale: tuple[tuple[str, float], ...] = key(_scale, ())
    rows: str | None = key(_rows)
    observable: Link | None = key(lambda x: read_observable(x.plain() if type(x) is Link else x))
    contrast: Contrast | None = key(_contrast)

    @classmethod
    def read(cls, value: object) -> Self:
        """A file's name alone will do for the block."""
        return super().read({"file": value} if isinstance(value, str | Path) else value)

    @property
    def path(self) -> Path | None:
        """The file, which is looked for beside the case file that names it."""
        if self.file is None:
            return None
        return (self.file.folder if isinstance(self.file, Located) else Path()) / self.file

    @property
    def kept_rows(self) -> slice:
        return slice(*(int(end) if end else None for end in (self.rows or ":").split(":")))

    def _check(self, problems: Problems) -> None:
        for name in ("axes", "columns"):
            if self.matrix and getattr(self, name):
                problems.add(name, "does not go with 'matrix', which names both axes; leave it out")
        known = [*(self.matrix or dict(self.axes)), *DataColumns.key_names()]
        for name, _ in self.scale if self.matrix or self.axes else ():
            if name not in known:
                problems.add(f"scale.{name}", f"is no column's role; {suggest(name, known)}")

    def plain(self) -> dict[str, object]:
        written = super().plain()
        written |= {name: dict(written[name]) for name in ("axes", "scale") if name in written}
        return dict(written) | ({"contrast": True} if self.contrast == Contrast() else {})
