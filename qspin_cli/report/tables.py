"""Results as tables of columns, for CSV. Their only text is names, which need no quoting."""

import re
from collections.abc import Iterator

import numpy as np

from qspin_cli.maths.arrays import Numbers
from qspin_cli.observe.results import Record, Scan, Trace, arrays_of, is_only_steady
from qspin_cli.observe.searches import AnyResult, Fit, Optimum

_ROWS_AT_ONCE = 10_000  # as text, so that a long table is never in memory as a whole


def columns(result: AnyResult, table: str) -> dict[str, Numbers]:
    """One of a result's tables, as columns by name. Empty if it has no such table."""
    if isinstance(result, Optimum):
        return _of_optimum(result, table)
    if isinstance(result, Fit):
        rows = result.data | {"fit": result.model, "residual": result.residuals}
        return {"main": rows, "curve": result.curve}.get(table, {})
    return _of_trace(result, table) if isinstance(result, Trace) else _of_scan(result, table)


def _of_optimum(best: Optimum, table: str) -> dict[str, Numbers]:
    quantity = best.maximized or "infidelity"
    if table == "history":
        return {"iteration": np.arange(len(best.history)), quantity: best.history}
    if table == "robust":
        return {} if best.each is None else best.robust | {quantity: best.each}
    if table != "samples":
        return _of_trace(best.trace, table)
    tables = {name: x for name, x in best.values.items() if isinstance(x, np.ndarray)}
    rows, found = max(map(len, tables.values()), default=0), dict[str, Numbers]()
    for name, x in tables.items():
        parts = {"_real": x.real, "_imag": x.imag} if np.iscomplexobj(x) else {"": x}
        for suffix, part in parts.items():  # a shorter table ends in NaN
            found[name + suffix] = np.append(part, np.full(rows - len(x), np.nan))
    return found


def _derivatives(trace: Trace) -> dict[str, Numbers]:
    """The derivatives. A table's samples have a column each, such as dP/dcoupling.0.samples.7."""
    table: dict[str, Numbers] = {}
    for key, found in trace.derivatives.items():
        for name, x in arrays_of(found).items():
            if name not in ("U", "channel"):
                each = {"": x} if x.ndim == 1 else {f".{k}": own for k, own in enumerate(x.T)}
                table |= {f"d{name}/d{key}{suffix}": own for suffix, own in each.items()}
    return {"t": trace.t} | table if table else {}


def _of_trace(trace: Trace, table: str) -> dict[str, Numbers]:
    if table == "main" and is_only_steady(trace):
        table = "emission" if trace.emission else "g2"
    against_time = {"main": _trace, "trajectories": _trajectories, "channel": _channel}
    against_time["derivatives"] = _derivatives
    if table in against_time:
        return against_time[table](trace)
    records: dict[str, Record | None] = {
        "emission": trace.emission,
        "coherent": trace.emission.coherent if trace.emission else None,
        "g2": trace.g2,
        "filter_function": trace.filter_function,
    }
    return arrays_of(record) if (record := records.get(table)) else {}


def _of_scan(result: Scan, table: str) -> dict[str, Numbers]:
    record = {"main": result, "resonances": result.resonances, "refined": result.refined}.get(table)
    if record is None:
        return {}
    axes = getattr(record, "axes", {})
    grids = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    found: dict[str, Numbers] = {}
    for name, values in (grids | arrays_of(record)).items():
        if name.endswith("_bloch") and name not in axes:
            found |= {f"{name}_{axis}": values[..., k].ravel() for k, axis in enumerate("xyz")}
        else:
            found[name] = values.ravel()
    return found


def _trace(trace: Trace) -> dict[str, Numbers]:
    parts = {"": trace, "white_noise_": trace.white_noise, "series_": trace.series}
    table = {}
    for prefix, record in (
        parts | {f"{name}_": value for name, value in trace.approximations.items()}
    ).items():
        for name, values in arrays_of(record).items() if record else ():
            # A single realization is a column like any other.
            values = (
                values[0]
                if trace.realizations == 1
                and name in ("P", "delta_E", "U")
                and values.shape[1:2] == trace.t.shape
                else values
            )
            if values.ndim == 1:
                table[prefix + name] = values
            elif name == "U" and values.ndim == 3:
                for row, column in np.ndindex(2, 2):
                    entry = values[:, row, column]
                    table |= {
                        f"U{row + 1}{column + 1}_real": entry.real,
                        f"U{row + 1}{column + 1}_imag": entry.imag,
                    }
    if trace.rho is not None:
        many = (trace.realizations or 1) > 1
        rho = trace.rho_mean if many else trace.rho
        assert rho is not None
        table |= _density(rho, "_mean" * many)
    battery = arrays_of(trace.battery)
    return (
        table
        | dict(zip(("bloch_x", "bloch_y", "bloch_z"), battery.pop("bloch").T, strict=True))
        | battery
    )


def _trajectories(trace: Trace) -> dict[str, Numbers]:
    if trace.P.ndim == 1:
        return {}
    realization, time = np.indices(trace.P.shape).reshape(2, -1)
    return {
        "realization": realization,
        "t": trace.t[time],
        "P": trace.P.ravel(),
        "delta_E": trace.delta_E.ravel(),
    } | ({} if trace.rho is None else _density(trace.rho))


def _density(rho: Numbers, suffix: str = "") -> dict[str, Numbers]:
    """The columns of ρ. ρ10 is the conjugate of ρ01, and is left out."""
    return {
        f"rho00{suffix}": rho[..., 0, 0].real.ravel(),
        f"rho11{suffix}": rho[..., 1, 1].real.ravel(),
        f"rho01{suffix}_real": rho[..., 0, 1].real.ravel(),
        f"rho01{suffix}_imag": rho[..., 0, 1].imag.ravel(),
    }


def _channel(trace: Trace) -> dict[str, Numbers]:
    """The channel's columns. `z_from_x` is the entry that takes x at the start to z at t."""
    if trace.channel is None:
        return {}
    *realization, time = np.indices(trace.channel.shape[:-2]).reshape(trace.channel.ndim - 2, -1)
    table: dict[str, Numbers] = {"realization": realization[0]} if realization else {}
    table["t"], parts = trace.t[time], ("trace", "x", "y", "z")
    for after, before in np.ndindex(4, 4):
        table[f"{parts[after]}_from_{parts[before]}"] = trace.channel[..., after, before].ravel()
    return table


def lines(table: dict[str, Numbers]) -> Iterator[str]:
    """The header, and then the rows. Python prints a float so that it reads back exactly."""
    yield ",".join(table) + "\n"
    for first in range(0, len(next(iter(table.values()))), _ROWS_AT_ONCE):
        block = (values[first : first + _ROWS_AT_ONCE].tolist() for values in table.values())
        yield "".join(",".join(map(str, row)) + "\n" for row in zip(*block, strict=True))


def is_unedited(table: dict[str, Numbers], text: bytes) -> bool:
    """Whether a file could be an export of this kind of table, with nothing added."""
    header, _, rows = text.partition(b"\n")
    rest = re.sub(rb"(un)?resolved|overlapping|double|nan|inf", b"", rows).translate(
        None, b"0123456789.,+-e\n"
    )
    return header.decode(errors="replace") == ",".join(table) and not rest
