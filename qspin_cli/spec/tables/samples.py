"""The `samples` key."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np

from qspin_cli.maths.arrays import Numbers
from qspin_cli.model.table import Table
from qspin_cli.spec import limits, numbers
from qspin_cli.spec.problems import InputError

_EXAMPLE = "[[0, 0], [1, 0.1], [2, 0]]"
_MOST_SHOWN = 1000


class Samples(tuple[Any, ...]):
    """A table's samples, as a tuple of rows or of values.

    It keeps its array and its interpolants, so that the many copies of a term that a scan makes
    share them.
    """

    array: Numbers

    def __new__(cls, array: Numbers) -> "Samples":
        rows = zip(*array.T.tolist(), strict=True) if array.ndim > 1 else array.tolist()
        samples = super().__new__(cls, rows)
        samples.array = array
        return samples

    def __reduce__(self) -> tuple[Any, ...]:
        return Samples, (self.array,)

    def __repr__(self) -> str:
        """A run is identified by its cases' repr, so that of a long table keeps a checksum."""
        if len(self) <= _MOST_SHOWN:
            return super().__repr__()
        return f"<{self.array.shape} samples, {hashlib.sha256(self.array.tobytes()).hexdigest()}>"

    def plain(self) -> Any:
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


def read_samples(value: Any) -> Samples:
    """Reads a list of values or of rows."""
    if isinstance(value, Samples):
        return value
    try:
        array = np.array(value if numbers.is_list(value) else [], complex)
        usable = array.size and array.ndim < 3 and (np.abs(array) <= limits.MAGNITUDE).all()
    except (TypeError, ValueError, OverflowError):
        usable = False
    if not usable:
        nested = numbers.is_list(value) and any(map(numbers.is_list, value))
        read = numbers.list_of(_sample, "[0, 0.1]") if nested else _sample
        rows = numbers.list_of(read, _EXAMPLE)(value)
        if nested and len({len(row) for row in rows}) > 1:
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
