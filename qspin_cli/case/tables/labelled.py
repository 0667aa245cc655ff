"""The arrays of pandas and xarray as named columns. Neither package is imported."""

from typing import Any

import numpy as np

from qspin_cli.case.problems import InputError
from qspin_cli.maths.arrays import Numbers

_SECOND = np.timedelta64(1, "s")


def is_labelled(value: object) -> bool:
    """Whether it is a Series, a data frame, a DataArray or a Dataset."""
    return hasattr(value, "iloc") or hasattr(value, "isel")


def columns_of(labelled: Any, unnamed: str) -> dict[str, Numbers]:
    """Its index or coordinates, and then its values, with a row for each point.

    Values without a name are called `unnamed`, and beside them an index without one is t, unless
    it only counts the rows. A unit, from `attrs` or of a time span, becomes part of the heading.
    """
    index, values = (_of_pandas if hasattr(labelled, "iloc") else _of_xarray)(labelled)
    columns: dict[str, Numbers] = {}
    for name, array in index:
        counts_rows = array.dtype.kind == "i" and np.array_equal(array, np.arange(len(array)))
        if name is not None or (len(index) == len(values) == 1 and not counts_rows):
            columns |= _column("t" if name is None else name, array)
    for name, array in values:
        columns |= _column(unnamed if name is None else name, array)
    return columns


def records_of(labelled: Any, unnamed: str) -> Numbers:
    """The same as one array with named fields, as a file would hold them."""
    columns = columns_of(labelled, unnamed)
    return np.rec.fromarrays(list(columns.values()), [(n, x.dtype) for n, x in columns.items()])


def _column(name: object, array: Numbers) -> dict[str, Numbers]:
    if array.dtype.kind == "m":
        return {f"{name} (s)": array / _SECOND}
    if array.dtype.kind == "M" and name in ("t", "time"):
        raise InputError(f"{name} holds dates; subtract the first of them, to get times")
    return {str(name): array}


_Named = list[tuple[object, Numbers]]


def _of_pandas(table: Any) -> tuple[_Named, _Named]:
    index = table.index
    levels = [(name, np.asarray(index.get_level_values(k))) for k, name in enumerate(index.names)]
    values = table.items() if table.ndim == 2 else [(table.name, table)]
    return levels, [(name, np.asarray(column)) for name, column in values]


def _of_xarray(data: Any) -> tuple[_Named, _Named]:
    """Arrays of several dimensions are laid out flat, each coordinate with them."""
    variables = list(data.values()) if hasattr(data, "data_vars") else [data]

    def flat(array: Any) -> tuple[object, Numbers]:
        unit, name = array.attrs.get("units"), array.name
        spread = array.variable.set_dims(dict(data.sizes)).transpose(*data.sizes)
        return f"{name} ({unit})" if unit and name else name, spread.values.ravel()

    return [flat(data[name]) for name in data.coords if data[name].ndim], list(map(flat, variables))
