"""The data of a fit: a signal, perhaps its errors, and the times or keys that it was taken at."""

import math
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.case.data import Data
from qspin_cli.case.data_roles import Context, Roles, choose, is_export
from qspin_cli.case.keys import CaseKeys
from qspin_cli.case.kinds import file_unit
from qspin_cli.case.problems import InputError, Problem, show, suggest
from qspin_cli.case.tables.archives import matrix_of, sheet_of_arrays
from qspin_cli.case.tables.labelled import columns_of, is_labelled
from qspin_cli.case.tables.opening import read_matrix, read_sheet
from qspin_cli.case.tables.sheet import Column, Heading, Sheet, SheetOrigin, sheet_of
from qspin_cli.case.units import is_known, prefix_ratio
from qspin_cli.case.variables import followers
from qspin_cli.maths.arrays import Numbers, Reals

_MOST_LISTED = 8
# What each role of a column is called in the account of how the data were read.
_CALLED = {"value": "the signal", "imag": "its imaginary part", "amplitude": "the amplitude"}
_CALLED |= {"phase": "its phase"}


class Measurements(NamedTuple):
    """The data of a fit, with one entry in each array for each measured point."""

    source: SheetOrigin
    axes: dict[str, Reals]  # t, keys of the case, or both, in the case's units
    quantity: str  # the manual's name for what was measured
    P: Numbers  # the signal, which is complex if it has two parts
    sigma: Reals | None  # of each part
    bloch_z: Reals | None  # from `initial`, where the data are an export whose P is from state 0
    headings: dict[str, str]  # of the axes and P, as the data have them
    factors: dict[str, float]  # by which those have been multiplied
    account: tuple[str, ...]  # of how the data were read, and what was left out
    doubts: tuple[str, ...]

    def columns(self) -> dict[str, Numbers]:
        return self.axes | {"P": self.P} | ({} if self.sigma is None else {"sigma": self.sigma})


def measurements_of(case: CaseKeys, data: Any = None, varied: Collection[str] = ()) -> Measurements:
    """What the case's `data` describes. Any `data` given here take the place of its file.

    Raises InputError, with the line of a gap or a NaN.
    """
    block = case.data or Data()
    if data is None and (data := block.path) is None:
        message = "is missing; name the file that has the data, as in 'data: {file: t1.csv}'"
        raise InputError(Problem(message, ("data", "file") if case.data else ("data",)))
    lengths = {
        name: any(path.endswith((".wait", ".duration")) for path in followers(case, name))
        for name in case.parameters or ()
    }
    delays = [name for name, is_length in lengths.items() if is_length and name not in varied]
    is_a_file = isinstance(data, str | os.PathLike | Sheet)
    context = Context(case.parameters or (), bool(case.sequence), delays, is_a_file)
    return read_measurements(sheet_of_data(data, block), context, case)


def sheet_of_data(data: Any, block: Data | None = None) -> Sheet:
    """The data as a sheet: from a file, named columns such as a data frame's, or bare ones."""
    if isinstance(data, Sheet):
        return data
    if isinstance(data, str | os.PathLike):
        read = read_matrix if block and block.matrix else read_sheet
        return read(Path(data), array=block.array if block else None)
    if block and block.matrix:
        return matrix_of(np.asarray(data), SheetOrigin("data"))
    data = columns_of(data, "P") if is_labelled(data) else data
    named = hasattr(data, "keys")
    try:
        if not named and not isinstance(data, tuple):
            return sheet_of(_as_numbers(data), "data")
        names = list(data.keys()) if named else [""] * len(data)
        arrays = [_as_numbers(x) for x in (map(data.__getitem__, names) if named else data)]
        if named and (shape := max((x.shape for x in arrays), key=len, default=()))[1:]:
            maps = (x if x.ndim else np.full(shape, x) for x in arrays)
            return sheet_of_arrays(dict(zip(names, maps, strict=True)), "data")
        arrays = list(np.broadcast_arrays(*arrays))
        if not arrays or arrays[0].ndim != 1:
            raise ValueError
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(
            "data: expected a file, or columns of one length, such as {'t': t, 'P': P}"
        ) from None
    columns = [
        replace(sheet_of(array, "data").columns[0], number=number, heading=Heading(str(name)))
        for number, (name, array) in enumerate(zip(names, arrays, strict=True), 1)
        if array.dtype.kind in "iufc"
    ]
    pairs = zip(names, arrays, strict=True)
    unread = [
        f"{show(name)}, which is not of numbers" for name, x in pairs if x.dtype.kind not in "iufc"
    ]
    return Sheet(SheetOrigin("data"), len(arrays[0]), columns, unread=unread)


def _as_numbers(column: Any) -> Numbers:
    """An array, which is of numbers if flags, objects or text can be read as such."""
    if np.ma.is_masked(column):
        raise InputError("data: has masked entries; take the rows that count, as in P[~P.mask]")
    array = np.asarray(column)
    with suppress(ValueError, TypeError):
        return array.astype(float) if array.dtype.kind in "bOU" else array
    return array


def read_measurements(sheet: Sheet, context: Context, case: CaseKeys | None = None) -> Measurements:
    """Chooses the columns and converts them. Without a case, they are as the sheet has them."""
    block = (case and case.data) or Data()
    if block.matrix:
        *edges, values = sheet.columns
        roles = Roles(dict(zip(block.matrix, edges, strict=True)), {"value": values})
    else:
        roles = choose(sheet, block, context)
    sigma, doubts = _sigma(sheet, roles, block.kept_rows)
    used = (
        roles.axes
        | roles.signal
        | ({"sigma": roles.sigma} if roles.sigma and sigma is not None else {})
    )
    factors, remarks = _factors(used, roles, block, case, sheet.source)

    wanted = [*roles.signal.values(), *filter(None, [roles.bloch_z])]
    kept = sheet.flattened(list(roles.axes.values()), wanted, block.kept_rows)
    columns = iter(kept.columns)
    axes = {name: kept.reals(next(columns)) * factors[name] for name in roles.axes}
    P = _signal(kept, {role: next(columns) for role in roles.signal}, factors)
    if "phase" in used and _is_in_decibels(roles.signal["amplitude"]):
        remarks["amplitude"] = "converted from dB"
        sigma = None if sigma is None else sigma * math.log(10) / 20 * np.abs(P)
    if roles.sigma and not (block.columns or str(roles.sigma.heading)) and context.is_a_file:
        remarks["sigma"] = "unless 'data.columns' makes it 'imag'"
    bloch_z = kept.reals(next(columns)) if roles.bloch_z else None

    left = [c for c in sheet.columns if c not in (*used.values(), roles.bloch_z)]
    if "t" not in axes and not block.axes and not is_export(sheet):
        doubts += [
            f"column {column} of {sheet.source.name} looks like a time, but is left out; head it t,"
            " or name all the axes in 'data.axes'"
            for column in left
            if column.heading.time_rank > 1
        ][:1]
    headings = {name: _label(column.heading) for name, column in roles.axes.items()}
    first, column = next(iter(roles.signal.items()))
    return Measurements(
        kept.source,
        axes,
        roles.quantity,
        P,
        None if sigma is None else sigma * abs(factors["sigma"]),
        bloch_z,
        headings | {"P": _label(column.heading, is_a_part=len(roles.signal) > 1)},
        {name: factors[name] for name in axes} | {"P": factors[first]},
        tuple(_account(sheet, kept.rows, block, used, remarks, left)),
        tuple(doubts),
    )


def _sigma(sheet: Sheet, roles: Roles, rows: slice) -> tuple[Reals | None, list[str]]:
    """The errors. A column that only its name spoke for is left out if it is none, with a doubt."""
    if not roles.sigma:
        return None, []
    try:
        wanted = [next(iter(roles.signal.values())), roles.sigma]
        kept = sheet.flattened(list(roles.axes.values()), wanted, rows)
        sigma = kept.reals(kept.columns[-1])
        if len(bad := np.flatnonzero(sigma <= 0)):
            raise kept.source.fault(
                f"sigma must be above 0, but is {sigma[bad[0]]:g}; for no counts in N shots take"
                " 1/N",
                int(bad[0]),
            )
    except InputError as error:
        if not roles.is_sigma_guessed:
            raise
        return None, [f"column {roles.sigma} is not taken for the errors, because of {error}"]
    return sigma, []


def _factors(
    used: Mapping[str, Column],
    roles: Roles,
    block: Data,
    case: CaseKeys | None,
    source: SheetOrigin,
) -> tuple[dict[str, float], dict[str, str]]:
    """By role, what each column is multiplied by, and what there is to say of that."""
    factors, remarks = dict(block.scale), dict[str, str]()
    for name in factors.keys() - used.keys():
        message = f"is no column's role in {source.name}; {suggest(name, used, 'roles')}"
        raise InputError(Problem(message, ("data", "scale", name)))
    for name, column in used.items():
        if name in factors:
            remarks[name] = f"times {factors[name]:.10g}"
        elif name == "phase" and column.heading.words & {"deg", "degree", "degrees"}:
            factors[name], remarks[name] = math.pi / 180, "in degrees"
        elif name in ("imag", "sigma"):
            signal = next(iter(roles.signal))
            stated = column.heading.stated_unit
            ratio = prefix_ratio(stated, used[signal].heading.stated_unit)
            factors[name] = factors[signal] * ratio
            remarks |= {name: f"converted from {stated}"} if ratio != 1 else {}
        else:
            factors[name] = 1.0
            if case and name in roles.axes and (stated := column.heading.stated_unit):
                try:
                    unit = file_unit(case, name, stated)
                except InputError as error:
                    raise source.fault(f"column {column} {error}") from None
                if unit:
                    factors[name] = unit.factor
                    remarks |= {name: f"converted from {stated}"} if unit.factor != 1 else {}
                elif is_known(stated) and column.heading.name != name:
                    remarks[name] = "whose unit is ignored for lack of a 'time_unit'"
    return factors, remarks


def _is_in_decibels(column: Column) -> bool:
    return any(word in ("db", "dbm", "dbv") for word in column.heading.words)


def _signal(sheet: Sheet, columns: Mapping[str, Column], factors: Mapping[str, float]) -> Numbers:
    if len(columns) == 1:
        ((role, column),) = columns.items()
        values = column.values() * factors[role]
        return values if values.imag.any() else values.real
    first, second = (sheet.reals(column) * factors[role] for role, column in columns.items())
    if "imag" in columns:
        return first + 1j * second
    if _is_in_decibels(columns["amplitude"]):
        first = 10 ** (first / 20)
    is_unstated = factors["phase"] == 1 and "rad" not in str(columns["phase"].heading).lower()
    if is_unstated and (largest := np.abs(second).max()) > 1.01 * math.tau:
        raise sheet.source.fault(
            f"its phase reaches {largest:.4g}, and may be in degrees; add 'scale: {{phase:"
            " pi/180}' to 'data' if so, or put (rad) into its heading"
        )
    return np.asarray(first * np.exp(1j * second))


def _account(
    sheet: Sheet,
    rows: int,
    block: Data,
    used: Mapping[str, Column],
    remarks: Mapping[str, str],
    left: list[Column],
) -> Iterator[str]:
    """How the data were read, in words."""
    places = ("the first column", "the first row", "the rest") if block.matrix else None
    parts = [
        f"{_CALLED.get(name, name)} is {places[k] if places else _described(column)}"
        + (f", {remarks[name]}" if name in remarks else "")
        for k, (name, column) in enumerate(used.items())
    ]
    yield f"read {rows:,} points of {sheet.source.name}: {'; '.join(parts)}"
    out = [_described(column) for column in left[:_MOST_LISTED]]
    out += [f"{len(left) - _MOST_LISTED:,} more columns"] * (len(left) > _MOST_LISTED)
    out += sheet.unread[:_MOST_LISTED]
    out += [f"the rows outside {show(block.rows)}"] * bool(block.rows)
    if out:
        yield f"left out {', '.join(out)}"


def _label(heading: Heading, is_a_part: bool = False) -> str:
    """What a figure calls a column, or the signal of which it is only a part."""
    if not (is_a_part or heading.long_name):
        return str(heading)
    unit = f" ({heading.stated_unit})" if heading.stated_unit else ""
    return ("signal" if is_a_part else heading.label) + unit


def _described(column: Column) -> str:
    return show(column.heading) if str(column.heading) else f"column {column.number}"
