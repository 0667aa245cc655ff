"""Results as tables of columns, for CSV.

A table is a choice of datasets. Their leading dimensions make its rows, and the entries of a vector
or a matrix make columns of their own. The released columns keep their names and their order.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from qspin_cli.maths.arrays import Numbers
from qspin_cli.observe.datasets import Axis, Dataset, Group, tree_of, unused
from qspin_cli.observe.results import Scan, Trace, is_only_steady
from qspin_cli.observe.searches import AnyResult, Fit, Optimum
from qspin_cli.report.curves import is_mean

Columns: TypeAlias = dict[str, Numbers]
_Choice: TypeAlias = list[tuple[str, Dataset]]  # the datasets of a table, after their headings

_ROWS_AT_ONCE = 10_000  # as text, so that a long table is never in memory as a whole

# The dimensions that run across a table, and not down.
_ENTRIES = ("component", "row", "column", "after", "before", "sample")
_CHANNEL_PARTS = ("trace", "x", "y", "z")

# A trace's main table has these parts in this order, and then any others.
_RELEASED_ORDER = ("", "white_noise", "series", "approximations", "rho", "battery")


def columns(result: AnyResult, table: str) -> Columns:
    """One of a result's tables, as columns by name. Empty if it has no such table."""
    return _makers(result).get(table, dict)()


def tables_of(result: AnyResult) -> list[str]:
    """The names of the tables that a result has."""
    return [name for name, make in _makers(result).items() if make()]


def _makers(result: AnyResult) -> dict[str, Callable[[], Columns]]:
    if isinstance(result, Fit):
        rows = result.data | {"fit": result.model, "residual": result.residuals}
        return {"main": partial(_in_parts, rows), "curve": partial(_in_parts, result.curve)}
    if isinstance(result, Optimum):
        figure = result.quantity
        return _makers(result.trace) | {
            "samples": partial(_samples, result),
            "history": lambda: {
                "iteration": np.arange(len(result.history)),
                figure: result.history,
            },
            "robust": lambda: {} if result.each is None else result.robust | {figure: result.each},
        }
    chosen = _chosen(result)
    return {name: partial(_table, datasets) for name, datasets in chosen.items()}


def _in_parts(columns: Columns) -> Columns:
    """The same columns, with each complex one as two."""
    parts: Columns = {}
    for name, x in columns.items():
        is_complex = np.iscomplexobj(x)
        parts |= {f"{name}_real": x.real, f"{name}_imag": x.imag} if is_complex else {name: x}
    return parts


def _samples(best: Optimum) -> Columns:
    """The optimised tables side by side. A shorter one ends in NaN."""
    tables = {name: x for name, x in best.values.items() if isinstance(x, np.ndarray)}
    rows = max(map(len, tables.values()), default=0)
    return {
        heading: np.append(part, np.full(rows - len(x), np.nan))
        for name, x in tables.items()
        for heading, part in _real_parts(name, x)
    }


def _chosen(result: Trace | Scan) -> dict[str, _Choice]:
    """The datasets of each table."""
    tree = tree_of(result)
    apart = dict(_separate(tree))
    elsewhere = {(name,) for name in ("derivatives", "ode", *apart)}
    shared = [dataset for dataset in tree.walk() if dataset.path[:-1][:1] not in elsewhere]
    if isinstance(result, Scan):
        tables = {"main": [(_heading(d), d) for d in shared if d.axes[0].scanned]}
    else:
        tables = _of_trace(result, tree, shared)
    tables |= {name: list(group.datasets.items()) for name, group in apart.items()}
    if isinstance(result, Trace) and result.floquet:
        both = tables["floquet"]
        tables["floquet"] = [(name, d) for name, d in both if not d.along("phase")]
        tables["modes"] = [(name, d) for name, d in both if d.along("phase")]
    if isinstance(result, Trace) and is_only_steady(result):
        tables["main"] = tables[next(iter(apart))]
    slopes = tree.groups["derivatives"].walk() if "derivatives" in tree.groups else ()
    tables["derivatives"] = [
        (f"d{'_'.join(d.path[2:])}/d{d.path[1]}", d) for d in slopes if not d.along("row", "after")
    ]
    return tables


def _separate(group: Group) -> Iterator[tuple[str, Group]]:
    """The groups that are tables of their own."""
    for name, inner in group.groups.items():
        if inner.is_table:
            yield name, inner
            yield from _separate(inner)


def _heading(dataset: Dataset) -> str:
    """Its path, but for the two groups whose names have never been part of a heading."""
    first, *rest = dataset.path
    return "_".join(rest if rest and first in ("battery", "approximations") else dataset.path)


def _of_trace(trace: Trace, tree: Group, shared: list[Dataset]) -> dict[str, _Choice]:
    """The tables against time. A single realization is a column of `main` like any other."""
    own = tree.datasets
    rho = own.get("rho_mean" if is_mean(trace) else "rho") if "rho" in own else None

    def in_main(dataset: Dataset) -> bool:
        if dataset.along("after") or not dataset.along("t"):
            return False
        if dataset.path in (("rho",), ("rho_mean",)):
            return dataset is rho
        return trace.realizations == 1 or not dataset.along("realization")

    def place(dataset: Dataset) -> int:
        part = "rho" if dataset is rho else "/".join(dataset.path[:-1][:1])
        return (*_RELEASED_ORDER, part).index(part)

    main = [_first_realization(d) for d in sorted(filter(in_main, shared), key=place)]
    each = [own[name] for name in ("P", "delta_E", "rho") if name in own and trace.realizations]
    return {
        "main": [(_heading(d), d) for d in main],
        "trajectories": [(d.name, d) for d in each],
        "channel": [("channel", own["channel"])] if "channel" in own else [],
    }


def _first_realization(dataset: Dataset) -> Dataset:
    if not dataset.along("realization"):
        return dataset
    return Dataset(dataset.path, dataset.values[0], dataset.axes[1:], dataset.label)


def _rows_of(dataset: Dataset) -> list[Axis]:
    return [axis for axis in dataset.axes if axis.scanned or axis.key not in _ENTRIES]


def _table(datasets: _Choice) -> Columns:
    """A column for each dimension whose ticks mean something, and then those of the datasets."""
    if not datasets:
        return {}
    rows = max((_rows_of(dataset) for _, dataset in datasets), key=len)
    shape = [len(axis.ticks) for axis in rows]
    table: Columns = {}
    for place, axis in enumerate(rows):
        if axis.label or axis.key in ("realization", "mode", "level"):
            table[axis.name] = _spread(axis.ticks, shape, place)
    for heading, dataset in datasets:
        if [(a.key, a.scanned) for a in dataset.axes] != [(heading, False)]:  # not such ticks again
            for name, values in _entries(heading, dataset):
                table[unused(name, table)] = _spread(values, shape)
    return table


def _spread(values: Numbers, shape: list[int], first: int = 0) -> Numbers:
    """A value for each row, from an array whose dimensions are the rows' from `first` on."""
    others = (1,) * (len(shape) - first - values.ndim)
    return np.broadcast_to(values.reshape(values.shape + others), shape).flatten()


def _entries(heading: str, dataset: Dataset) -> Iterable[tuple[str, Numbers]]:
    """The columns of a dataset: one, or one for each entry of its vector or matrix."""
    x, pairs = dataset.values, np.ndindex(dataset.values.shape[-2:])
    if dataset.along("component"):
        return [(f"{heading}_{axis}", x[..., k]) for k, axis in enumerate("xyz")]
    if dataset.along("sample"):
        return [(f"{heading}.{k}", x[..., k]) for k in range(x.shape[-1])]
    if dataset.along("after"):  # z_from_x takes x at the start to z at t
        return [(f"{_CHANNEL_PARTS[i]}_from_{_CHANNEL_PARTS[j]}", x[..., i, j]) for i, j in pairs]
    if not dataset.along("row"):
        return _real_parts(heading, x)
    if heading.startswith("rho"):  # ρ10 is the conjugate of ρ01, and is left out
        mean = heading.removeprefix("rho")
        populations = [(f"rho{k}{k}{mean}", x[..., k, k].real) for k in (0, 1)]
        return populations + _real_parts(f"rho01{mean}", x[..., 0, 1])
    return [
        part for i, j in pairs for part in _real_parts(f"{heading}{i + 1}{j + 1}", x[..., i, j])
    ]


def _real_parts(heading: str, values: Numbers) -> list[tuple[str, Numbers]]:
    if np.iscomplexobj(values):
        return [(f"{heading}_real", values.real), (f"{heading}_imag", values.imag)]
    return [(heading, values)]


def _header(table: Columns) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(table)
    return text.getvalue()


def lines(table: Columns) -> Iterator[str]:
    """The header, and then the rows. Python prints a float so that it reads back exactly."""
    yield _header(table)
    for first in range(0, len(next(iter(table.values()))), _ROWS_AT_ONCE):
        block = (values[first : first + _ROWS_AT_ONCE].tolist() for values in table.values())
        yield "".join(",".join(map(str, row)) + "\n" for row in zip(*block, strict=True))


def is_unedited(table: Columns, text: bytes) -> bool:
    """Whether a file could be an export of this kind of table, with nothing added.

    An earlier release's export of a noisy scan lacks its last column.
    """
    header, _, rows = text.partition(b"\n")
    rest = re.sub(rb"(un)?resolved|overlapping|double|nan|inf", b"", rows)
    headers = (_header(table), _header(table).replace(",final_P_sem\n", "\n"))
    is_ours = header.decode(errors="replace") + "\n" in headers
    return is_ours and not rest.translate(None, b"0123456789.,+-e\n")
