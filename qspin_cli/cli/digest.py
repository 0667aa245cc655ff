"""The facts about a result that the summary shows, as the JSON output has them."""

from typing import Any

import numpy as np

from qspin_cli.analysis.results import Record, Scan, Trace, arrays_of, values_of


def _scalars(record: Record) -> dict[str, Any]:
    return values_of(record, float | int | str)


def digest(result: Trace | Scan) -> dict[str, Any]:
    facts = _scalars(result) | (
        _of_trace(result) if isinstance(result, Trace) else _of_scan(result)
    )
    ode = _scalars(result.ode) if result.ode else None
    return facts | {"ode": ode, "warnings": list(result.warnings), "notes": list(result.notes)}


def _of_trace(trace: Trace) -> dict[str, Any]:
    P, last = trace.P if trace.P_mean is None else trace.P_mean, trace.t.argmax()
    facts = {
        "kind": "trace",
        "points": len(trace.t),
        "t_stop": float(trace.t[last]),
        "final_P": float(P[last]),
    }
    facts |= _scalars(trace.battery)
    if trace.Z is not None and trace.P_sem is not None:
        facts |= {"modes": trace.Z.shape[1], "final_P_sem": float(trace.P_sem[last])}
    if trace.white_noise:
        facts["white_noise"] = _scalars(trace.white_noise) | {
            "final_P": float(trace.white_noise.P[last])
        }
    if trace.series:
        facts["series"] = _scalars(trace.series)
    if trace.approximations:
        facts["approximations"] = {
            name: _scalars(value) for name, value in trace.approximations.items()
        }
    return facts


def _of_scan(scan: Scan) -> dict[str, Any]:
    highest = np.unravel_index(scan.max_delta_E.argmax(), scan.max_delta_E.shape)
    facts = {
        "kind": "scan",
        "axes": {name: len(values) for name, values in scan.axes.items()},
        "max_delta_E": float(scan.max_delta_E[highest]),
        "max_P": float(scan.max_P.max()),
        "highest_at": {
            name: float(values[i])
            for (name, values), i in zip(scan.axes.items(), highest, strict=True)
        },
        "flagged_points": int(np.count_nonzero(scan.status)),
    }
    if lines := scan.resonances:
        columns = {name: values.tolist() for name, values in arrays_of(lines).items()}
        facts["resonances"] = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        facts["cut_off"] = lines.cut_off
    return facts
