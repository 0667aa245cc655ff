"""The data of a fit: P, perhaps its errors, and the times or keys that it was taken at."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.problems import InputError, canonical
from qspin_cli.case.tables.opening import read_sheet
from qspin_cli.case.tables.sheet import Column, Heading, Sheet, SheetOrigin, sheet_of
from qspin_cli.maths.arrays import Reals

# In the order of preference. An export's P is from state 0, and its rho11 from `initial`.
_QUANTITIES = ("rho11", "rho11_mean", "P", "final_P", "steady_P", "P_mean")
# The column by which such an export is known.
_BLOCH_BESIDE = {"P": "bloch_z", "P_mean": "bloch_z", "final_P": "final_bloch_z"}
_HOW = "head the columns t (or a key), P and perhaps sigma"


class Measurements(NamedTuple):
    """The data of a fit, with one entry in each array for each measured point."""

    source: SheetOrigin
    axes: dict[str, Reals]  # t, keys of the case, or both
    quantity: str  # the manual's name for what was measured
    heading: str  # of that column, as the data have it
    P: Reals
    sigma: Reals | None
    bloch_z: Reals | None  # from `initial`, where the data are an export whose P is from state 0

    def columns(self) -> dict[str, Reals]:
        return self.axes | {"P": self.P} | ({} if self.sigma is None else {"sigma": self.sigma})


def sheet_of_data(data: Any) -> Sheet:
    """The data as a sheet: from a file, named columns such as a data frame's, or bare ones."""
    if isinstance(data, Sheet):
        return data
    if isinstance(data, str | os.PathLike):
        return read_sheet(Path(data))
    named = hasattr(data, "keys")
    try:
        if not named and not isinstance(data, tuple):
            return sheet_of(np.asarray(data), "data")
        names = list(data.keys()) if named else [""] * len(data)
        arrays = np.broadcast_arrays(*(map(data.__getitem__, names) if named else data))
        if not arrays or arrays[0].ndim != 1:
            raise ValueError
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(
            "data: expected a file, or columns of one length, such as {'t': t, 'P': P}"
        ) from None
    columns = [
        Column(number, Heading(str(name)), sheet_of(array, "data").columns[0].read)
        for number, (name, array) in enumerate(zip(names, arrays, strict=True), 1)
        if array.dtype.kind in "iufc"
    ]
    return Sheet(SheetOrigin("data"), len(arrays[0]), columns)


def _name(column: Column) -> str:
    return canonical(column.heading.stem).removeprefix("parameters.")


def read_measurements(sheet: Sheet, parameters: Collection[str]) -> Measurements:
    """Finds P, its errors and its axes among the columns, by their headings.

    Raises InputError, with the line of a gap or a NaN.
    """

    def is_key(name: str) -> bool:
        return name in parameters or name.startswith("time.") or name.partition(".")[0] in keys

    keys = set(Case.key_names()) - {"time", "name", "case"}
    source, columns = sheet.source, list(sheet.columns)
    if sheet.doubt:
        raise source.fault(f"{sheet.doubt}; {_HOW}")
    named = {_name(column): column for column in reversed(columns)}  # the first of a name wins
    folded = {name.casefold(): column for name, column in named.items() if not is_key(name)}
    quantity = next((q for q in _QUANTITIES if q in named or q.casefold() in folded), None)
    bare = sheet.loose_headings or not any(named)
    if quantity is None and bare and len(columns) in (2, 3):
        quantity, named = "P", dict(zip(("t", "P", "sigma"), columns, strict=False))
    if quantity is None:
        raise source.fault(f"has no column P, but only {sheet.listing()}; {_HOW}")
    measured = named.get(quantity) or folded[quantity.casefold()]
    axes = {name: named[name] for name in reversed(named) if is_key(name) and name != "sigma"}
    errors = named.get("sigma") or folded.get("sigma") or folded.get("σ")
    others = [c for c in columns if c not in (measured, errors, *axes.values())]
    time = named.get("t") or max(others, key=lambda c: c.heading.time_rank, default=None)
    # A scan's export has t_at_max, which is no axis.
    if time and ("t" in named or (time.heading.time_rank and not axes)):
        axes = {"t": time} | axes
    if not axes and errors and is_key("sigma"):  # it is a parameter then, and not the errors
        axes, errors = {"sigma": errors}, None
    if not axes:
        raise source.fault(
            f"has no column t, and none named after a key of the case, but only {sheet.listing()};"
            f" {_HOW}"
        )
    sigma = sheet.reals(errors) if errors else None
    if sigma is not None and len(bad := np.flatnonzero(sigma <= 0)):
        raise source.fault(
            f"sigma must be above 0, but is {sigma[bad[0]]:g}; for no counts in N shots take 1/N",
            int(bad[0]),
        )
    values = {name: sheet.reals(column) for name, column in axes.items()}
    bloch = named.get(_BLOCH_BESIDE[quantity]) if quantity in _BLOCH_BESIDE else None
    P, z = sheet.reals(measured), sheet.reals(bloch) if bloch else None
    return Measurements(source, values, quantity, str(measured.heading), P, sigma, z)
