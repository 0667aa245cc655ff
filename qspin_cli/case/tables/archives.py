"""Named arrays, as .npz and HDF5 hold them, and the sheet that they make.

Each array of numbers is a column, and so is each field of an array of records. They may differ in
shape until `Sheet.flattened` joins some. An array is loaded only when its values are asked for.
"""

import json
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from qspin_cli.case import limits
from qspin_cli.case.problems import InputError, show, suggest
from qspin_cli.case.tables.sheet import Column, Heading, Sheet, SheetOrigin, finite_rows, sheet_of
from qspin_cli.maths.arrays import Numbers

_MOST_LISTED = 12


@contextmanager
def reading(
    source: SheetOrigin, fault: str = "is damaged or cut short; copy it, or save it again"
) -> Iterator[None]:
    """Turns the many kinds of errors with which libraries answer a bad file into one message."""
    try:
        yield
    except InputError:
        raise
    except Exception:
        raise source.fault(fault) from None


@dataclass(frozen=True)
class Stored:
    """An array in a file."""

    source: SheetOrigin
    path: str  # with a slash after each group, and before a record's field
    stored_shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Numbers]
    unit: str = ""
    label: str = ""
    # For a table, those of its fields, or of its second dimension.
    headings: Sequence[Heading] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        """Without the dimensions of length 1, which MATLAB gives to every vector."""
        return tuple(length for length in self.stored_shape if length != 1)

    @property
    def is_table(self) -> bool:
        return bool(self.dtype.names or self.headings)

    def values(self) -> Numbers:
        size = math.prod(self.shape)
        if size * self.dtype.itemsize > limits.TABLE_BYTES or size > limits.GRID_POINTS:
            raise self.source.fault(
                f"{show(self.path)} has {size:,} entries, and the limits are"
                f" {limits.GRID_POINTS:,} and {limits.TABLE_BYTES >> 20} MB; save a part of it"
            )
        with reading(
            self.source,
            f"{show(self.path)} is damaged, or packed by a filter that h5py lacks; save it again",
        ):
            return np.reshape(self.load(), self.shape)

    def columns(self) -> Iterator["Stored"]:
        """The columns of a table, or else the array itself, as far as they are numbers."""
        whole = cache(lambda: self.values().reshape(self.stored_shape))
        if not self.is_table:
            parts = [self]
        elif names := self.dtype.names:
            headings = self.headings or [Heading(name) for name in names]
            parts = [
                self._part(heading, (*self.stored_shape, *self.dtype[name].shape), name, whole)
                for name, heading in zip(names, headings, strict=True)
            ]
        else:
            shape = self.stored_shape[:1] + self.stored_shape[2:]
            parts = [
                self._part(heading, shape, (slice(None), index), whole)
                for index, heading in enumerate(self.headings)
            ]
        return (x for x in parts if x.dtype.kind in "iufc" and math.prod(x.shape) > 1)

    def _part(
        self, heading: Heading, shape: tuple[int, ...], index: Any, whole: Callable[[], Numbers]
    ) -> "Stored":
        dtype = self.dtype[index].base if isinstance(index, str) else self.dtype
        # The fraction slash keeps a name such as "Re V/V0" in one piece.
        path = f"{self.path}/{heading.name.replace('/', '⁄')}"
        return Stored(self.source, path, shape, dtype, lambda: whole()[index], heading.unit)


@dataclass(frozen=True)
class Archive:
    """The arrays of one file."""

    source: SheetOrigin
    arrays: Sequence[Stored]
    unread: Sequence[str] = ()  # what is never opened, each with the reason

    def _useful(self, name: str | None) -> list[Stored]:
        """The arrays that hold numbers: all, the one of this name, or those in this group."""
        arrays = [array for array in self.arrays if any(array.columns())]
        if not arrays:
            raise self.source.fault(f"has no array of numbers{self._left_out()}; save some")
        if name is None:
            return arrays
        steps = [array.path.split("/") for array in arrays]
        paths = {"/".join(own[:depth]): 0 for own in steps for depth in range(len(own), 0, -1)}
        try:
            path = chosen_name(name, paths, self.source, "array")
        except InputError as error:
            raise InputError(f"{error}{self._left_out()}") from None
        return [array for array in arrays if f"{array.path}/".startswith(f"{path}/")]

    def _left_out(self) -> str:
        return f" (not read: {'; '.join(self.unread[:3])})" if self.unread else ""

    def _undecided(self, arrays: Sequence[Stored]) -> InputError:
        listed = ", ".join(f"{show(x.path)} {_described(x)}" for x in arrays[:_MOST_LISTED])
        name = json.dumps(arrays[0].path.strip("\"'"), ensure_ascii=False)
        return self.source.fault(
            f"has the arrays {listed}{', ...' * (len(arrays) > _MOST_LISTED)}; choose one with a"
            f" line such as 'array: {name}'"
        )

    def only(self, name: str | None) -> Stored:
        """The one array that is meant."""
        if len(arrays := self._useful(name)) > 1:
            raise self._undecided(arrays)
        return arrays[0]

    def sheet(self, name: str | None) -> Sheet:
        """The columns of all arrays, of one, or of a group. A lone 2-D array has rows."""
        arrays = self._useful(name)
        if len(arrays) == 1 and not arrays[0].is_table and len(arrays[0].shape) > 1:
            return replace(sheet_of(arrays[0].values(), self.source.name), unread=self.unread)
        if len(arrays) > 1 and all(array.is_table for array in arrays):
            raise self._undecided(arrays)
        columns = [column for array in arrays for column in array.columns()]
        return replace(
            _sheet(self.source, columns), unread=self.unread, is_ordered=len(arrays) == 1
        )


def _described(array: Stored) -> str:
    names = [heading.name for heading in array.headings] or array.dtype.names
    return f"({', '.join(names[:6])})" if names else f"({' × '.join(map(str, array.shape))})"


def _sheet(source: SheetOrigin, arrays: Sequence[Stored]) -> Sheet:
    """Each column is headed by the last part of its path, or by all of it if that is needed."""
    lasts = [array.path.rpartition("/")[2] for array in arrays]
    counts, columns = Counter(lasts), []
    for number, (array, last) in enumerate(zip(arrays, lasts, strict=True), 1):
        name = (last if counts[last] == 1 else array.path).replace("⁄", "/")
        heading = Heading(name, array.unit, array.label, array.path.replace("⁄", "/"))
        read = partial(finite_rows, source, array.values, f" in {show(name)}")
        columns.append(Column(number, heading, read, array.shape))
    rows = Counter(array.shape[0] for array in arrays).most_common(1)[0][0]
    return Sheet(source, rows, columns)


def chosen_name(name: str, names: Collection[str], source: SheetOrigin, what: str) -> str:
    """The one of `names` that is meant. Capitals, quotes and its groups may be left out."""
    for spelt in (str, _plainly, lambda path: _plainly(path.rpartition("/")[2])):
        wanted = name if spelt is str else _plainly(name)
        if len(found := [own for own in names if spelt(own) == wanted]) == 1:
            return found[0]
        if found:
            listed = ", ".join(map(show, found[:_MOST_LISTED]))
            raise source.fault(f"{show(name)} could be any of {listed}; give its whole name")
    hint = suggest(name, list(names)[: 4 * _MOST_LISTED], f"{what}s")
    raise source.fault(f"has no {what} {show(name)}; {hint}")


def _plainly(name: str) -> str:
    return name.strip("\"'/ ").casefold()


def sheet_of_arrays(arrays: Mapping[Any, Any], name: str) -> Sheet:
    """The sheet of arrays in memory, by their names. Those that are not numbers are left out."""
    source, stored = SheetOrigin(name), []
    for path, given in arrays.items():
        with reading(source, f"{show(path)} is no array; give it rows of one length"):
            array = np.asarray(given)
        own = str(path).replace("/", "⁄")
        stored.append(Stored(source, own, array.shape, array.dtype, partial(np.asarray, array)))
    if not (columns := [column for array in stored for column in array.columns()]):
        raise source.fault("has no array of two or more numbers; give columns such as t and P")
    return _sheet(source, columns)


def matrix_of(array: Numbers, source: SheetOrigin) -> Sheet:
    """The two axes and the values in an array whose first column and first row hold the axes."""
    if array.ndim != 2 or min(array.shape) < 2 or array.dtype.kind not in "iufc":
        raise source.fault(f"has the shape {array.shape}, and is no matrix; leave 'matrix' out")
    parts = array[1:, 0], array[0, 1:], array[1:, 1:]
    columns = [
        Column(number, Heading(), partial(finite_rows, source, part.view, ""), part.shape)
        for number, part in enumerate(parts, 1)
    ]
    return Sheet(source, len(array) - 1, columns)
