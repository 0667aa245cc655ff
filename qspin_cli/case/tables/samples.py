"""The `samples` key: a table's numbers, which may follow parameters or be moved by a search."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.expressions import Values
from qspin_cli.case.problems import InputError
from qspin_cli.case.tables.labelled import is_labelled, records_of
from qspin_cli.case.tables.sheet import Sheet, sheet_of
from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.maths.dual import Dual, NoDerivative, holds_dual, slope_of, value_of
from qspin_cli.model.table import Table, area_slope

_EXAMPLE = "[[0, 0], [1, 0.1], [2, 0]]"
_MOST_SHOWN = 1000


class Samples(tuple[Any, ...]):
    """A table's samples, as a tuple of rows or of values.

    It keeps its array and its interpolants, so that the many copies of a term that a scan makes
    share them.
    """

    array: Numbers
    sheet: Sheet | None = None  # with the names of its columns, if it came from pandas or xarray

    def __new__(cls, array: Numbers) -> "Samples":
        rows = zip(*array.T.tolist(), strict=True) if array.ndim > 1 else array.tolist()
        samples = super().__new__(cls, rows)
        samples.array = array
        return samples

    def __reduce__(self) -> tuple[object, ...]:
        return Samples, (self.array,)

    def __repr__(self) -> str:
        """A run is identified by its cases' repr, so that of a long table keeps a checksum."""
        if len(self) <= _MOST_SHOWN:
            return super().__repr__()
        return f"<{self.array.shape} samples, {hashlib.sha256(self.array.tobytes()).hexdigest()}>"

    def plain(self) -> object:
        return self.array.tolist()

    @cached_property
    def _tables(self) -> dict[tuple[str, bool], Table]:
        return {}

    def values(self, timed: bool) -> Numbers:
        """The values, real unless one has an imaginary part. `timed` rows start with t."""
        parts = self.array.reshape(len(self), -1)[:, int(timed) :]
        return parts[:, 0] + 1j * parts[:, 1] if parts[:, 1:].any() else parts[:, 0]

    def table(self, interpolation: str, timed: bool) -> Table:
        """The interpolant. Rows without times are at 0, 1, 2 and so on, and each step lasts 1."""
        if (interpolation, timed) not in self._tables:
            values = self.values(timed)
            if interpolation == "step" and not timed:
                values = np.append(values, 0.0)
            times = self.array[:, 0].copy() if timed else np.arange(len(values), dtype=float)
            self._tables[interpolation, timed] = Table.through(times, values, interpolation)
        return self._tables[interpolation, timed]


def read_samples(value: object) -> Samples:
    """Reads a list of values or of rows."""
    if isinstance(value, Samples):
        return value
    if isinstance(value, np.ndarray) and np.any(getattr(value, "mask", False)):
        raise InputError("has masked entries; fill them in, or remove their rows")
    if is_labelled(value):
        sheet = sheet_of(records_of(value, "value"))
        samples = Samples(np.column_stack([column.values() for column in sheet.columns]))
        samples.sheet = sheet
        return samples
    try:
        array = np.array(value if numbers.is_list(value) else [], complex)
        usable = array.size and array.ndim < 3 and (np.abs(array) <= limits.MAGNITUDE).all()
    except (TypeError, ValueError, OverflowError):
        usable = False
    if not usable:
        nested = any(map(numbers.is_list, numbers.entries(value)))
        read = numbers.list_of(_sample, "[0, 0.1]") if nested else _sample
        rows = numbers.list_of(read, _EXAMPLE)(value)
        if nested and len({len(numbers.entries(row)) for row in rows}) > 1:
            raise InputError(
                "needs rows of one length, such as all [t, value] or all [t, real part, imaginary"
                " part]"
            )
        array = np.array(rows, complex)
    return Samples(array if array.imag.any() else array.real.copy())


def _sample(value: object) -> complex:
    """Reads one sample. A waveform's tail may be far smaller than any other key may be."""
    try:
        number = complex(value)  # type: ignore[call-overload]
        if abs(number) <= limits.MAGNITUDE:
            return complex(number)
    except (TypeError, ValueError, OverflowError):
        pass
    return numbers.complex_number(value)


def with_values(samples: Samples, values: Numbers, timed: bool) -> Samples:
    """Samples with the same times and other values."""
    columns = [samples.array[:, 0]] if timed else []
    columns += [values.real, values.imag] if np.iscomplexobj(values) else [values]
    return Samples(np.column_stack(columns) if columns[1:] else columns[0])


class MovingSamples(Samples):
    """Samples that carry a derivative: all change together, at the rates in `slopes`."""

    slopes: Reals
    uses: frozenset[str]
    relinked: Callable[[Values], Samples]  # they may yet follow the index of a repeat

    @classmethod
    def of(cls, linked: Any, values: Values, entries: tuple[Any, ...]) -> "MovingSamples":
        """Makes them from linked samples, and their `entries` at these values, some `Dual`s."""

        def array(part: Callable[[Any], Any]) -> Reals:
            rows = [list(map(part, x)) if isinstance(x, tuple) else part(x) for x in entries]
            return np.array(rows, float)

        moving = tuple.__new__(cls, entries)
        moving.array, moving.slopes, moving.uses = array(value_of), array(slope_of), linked.uses
        moving.relinked = lambda more: linked.relinked({**values, **more})
        return moving

    def table(self, interpolation: str, timed: bool) -> Table:
        table, rates = Samples(self.array).table(interpolation, timed), Samples(self.slopes)
        values = rates.values(timed)
        if len(values) < len(table.times):
            values = np.append(values, 0.0)
        slopes = Table.through(table.times, values, interpolation).coefficients
        times: Any = table.times
        if timed and self.slopes[:, 0].any():
            if interpolation == "cubic":
                raise NoDerivative(what="the times of a cubic table")
            times = Dual(times, self.slopes[:, 0])
        coefficients: Any = Dual(table.coefficients, slopes)
        area: Any = Dual(table.area, area_slope(coefficients, times))
        return replace(table, times=times, coefficients=coefficients, _shared={"area": area})


class _LinkedSamples(Samples):
    """Samples of which some are expressions."""

    entries: tuple[Any, ...]

    def __reduce__(self) -> tuple[object, ...]:
        return _linked_samples, (self.entries,)

    def __repr__(self) -> str:
        return repr(self.entries)

    @property
    def uses(self) -> frozenset[str]:
        return links.uses(self.entries)

    def relinked(self, values: links.Values) -> Samples:
        entries = links.relinked(self.entries, values)
        return (
            MovingSamples.of(self, values, entries)
            if holds_dual(entries)
            else _linked_samples(entries)
        )

    def plain(self) -> object:
        write = numbers.as_written
        return [list(map(write, x)) if isinstance(x, tuple) else write(x) for x in self.entries]


def _linked_samples(entries: tuple[Any, ...]) -> Samples:
    """Samples that keep their entries, in which the expressions are."""
    samples = _LinkedSamples(read_samples(entries).array)
    assert isinstance(samples, _LinkedSamples)
    samples.entries = entries
    return samples


def read_linked_samples(value: object) -> Samples:
    """Reads the `samples` key, and keeps the links of entries that depend on parameters."""

    def entry(x: Any) -> Any:
        if numbers.is_list(x):
            return links.tuple_of(map(entry, x))
        try:
            number = numbers.complex_number(x) if links.uses(x) else complex(x)
        except ValueError:
            number = numbers.complex_number(x)
        return number if number.imag or links.uses(number) else number.real

    if isinstance(value, _LinkedSamples):
        return _linked_samples(entry(value.entries))
    samples = read_samples(value)
    if links.has_names() and isinstance(value, list | tuple) and samples is not value:
        entries = entry(value)
        return _linked_samples(entries) if links.uses(entries) else samples
    return samples
