"""The facts about a result that the summary shows, as the JSON output has them."""

from typing import Any

import numpy as np

from qspin_cli.analysis.results import Record, Scan, Trace, arrays_of, values_of
from qspin_cli.maths.arrays import Reals


def _scalars(record: Record) -> dict[str, Any]:
    return values_of(record, float | int | str)


def digest(result: Trace | Scan) -> dict[str, Any]:
    facts = _scalars(result) | (
        _of_trace(result) if isinstance(result, Trace) else _of_scan(result)
    )
    ode = _scalars(result.ode) if result.ode else None
    notes = [*result.notes, *_one_sample(result)]
    return facts | {"ode": ode, "warnings": list(result.warnings), "notes": notes}


def _one_sample(result: Trace | Scan) -> list[str]:
    if result.realizations != 1:
        return []
    if result.seed is None:
        remedy = "give 'noise.Z' more rows, or leave it out and set 'noise.realizations'"
    else:
        count = "auto" if isinstance(result, Trace) else 200
        remedy = f"set 'noise.realizations', as in --set noise.realizations={count}"
    return [f"this is one random sample of the noise, not the mean; for the mean, {remedy}"]


def _of_trace(trace: Trace) -> dict[str, Any]:
    P, last = trace.P if trace.P_mean is None else trace.P_mean, trace.t.argmax()
    facts = {
        "kind": "trace",
        "points": len(trace.t),
        "t_stop": float(trace.t[last]),
        "final_P": float(P[last]),
        "highest_P": float(P.max()),
        "highest_P_time": float(trace.t[P.argmax()]),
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
    def top(values: Reals) -> dict[str, float]:
        index = np.unravel_index(values.argmax(), values.shape)
        return {name: float(x[i]) for (name, x), i in zip(scan.axes.items(), index, strict=True)}

    facts = {
        "kind": "scan",
        "axes": {name: len(values) for name, values in scan.axes.items()},
        "max_delta_E": float(scan.max_delta_E.max()),
        "max_P": float(scan.max_P.max()),
        # Degenerate levels store no energy, so there P takes its place.
        "highest_at": top(scan.max_delta_E if scan.max_delta_E.any() else scan.max_P),
        "max_P_at": top(scan.max_P),
        "flagged_points": int(np.count_nonzero(scan.status)),
    }
    if scan.final_P is not None:
        facts |= {
            "min_final_P": float(scan.final_P.min()),
            "max_final_P": float(scan.final_P.max()),
            "max_final_P_at": top(scan.final_P),
        }
    if lines := scan.resonances:
        columns = {name: values.tolist() for name, values in arrays_of(lines).items()}
        facts["resonances"] = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        facts["cut_off"] = lines.cut_off
    return facts
