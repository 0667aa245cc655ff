"""The facts about a result that the summary shows, as the JSON output has them."""

import math
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.case.files import from_yaml
from qspin_cli.maths.arrays import Reals
from qspin_cli.observe.results import (
    Emission,
    Record,
    Refined,
    Result,
    Scan,
    Trace,
    arrays_of,
    values_of,
)
from qspin_cli.storage.result_files import Stored

# Which of a result's curves are worth showing. Summaries, sketches and figures all ask here.

# Two probabilities that differ by less than this look alike, in a figure or to six digits.
_ALIKE = 1e-6


class Curve(NamedTuple):
    """Some values to show, and what they are called."""

    values: Reals
    name: str  # for the terminal
    label: str  # for a figure


def mean_P(trace: Trace) -> Reals:
    """P against time. Under noise it is the mean."""
    return trace.P if trace.P_mean is None else trace.P_mean


def rho11(trace: Trace) -> Reals:
    """The population of state 1, starting from `initial`. Under noise it is the mean."""
    rho = trace.rho if trace.rho_mean is None else trace.rho_mean
    if rho is not None:
        return np.asarray(rho[:, 1, 1].real)
    bloch = trace.battery.bloch  # of a pure state, so its length is Tr ρ
    return np.asarray((np.linalg.norm(bloch, axis=1) - bloch[:, 2]) / 2)


def starts_elsewhere(trace: Trace) -> bool:
    """Whether P, which is from state 0, fails to show what becomes of `initial`."""
    return bool(np.abs(rho11(trace) - mean_P(trace)).max() > _ALIKE + 4 * trace.error_estimate)


def final_z(scan: Scan) -> Reals | None:
    """ρ00 − ρ11 at the end, starting from `initial`, unless it follows from the final P."""
    if scan.final_bloch is None or scan.final_P is None:
        return None
    z = scan.final_bloch[..., 2]
    return z if np.abs((1 - z) / 2 - scan.final_P).max() > _ALIKE else None


def stores_energy(points: Scan | Refined) -> bool:
    """Whether ΔE is ever above 0. Equal levels store none, and then P takes its place."""
    return bool((points.max_delta_E > 0).any())


def main_curve(points: Scan | Refined) -> Curve:
    """What every scan has: its steady P, or else its largest ΔE, or else its largest P."""
    if points.steady_P is not None:
        return Curve(points.steady_P, "steady P", "steady $P$")
    if stores_energy(points):
        return Curve(points.max_delta_E, "max ΔE", r"$\max_t\,\Delta E$")
    return Curve(points.max_P, "max P", r"$\max_t\,P$")


def final_P_leads(stored: Stored) -> bool:
    """Whether the case is a finite scan of a sequence, whose final P is then shown first.

    A sequence is mostly written in a rotating frame, where the stored energy means little.
    """
    if not isinstance(stored.result, Scan) or stored.result.final_P is None:
        return False
    if "sequence" not in stored.spec:  # which saves reading the case
        return False
    return any(draft.tree.get("sequence") for draft in from_yaml([stored.spec], stored.name).drafts)


def _scalars(record: Record) -> dict[str, Any]:
    return values_of(record, float | int | str)


def digest(result: Trace | Scan) -> dict[str, Any]:
    """The facts about a trace or a scan. Its keys are part of the JSON output, and must stay."""
    facts = _scalars(result) | (
        _of_trace(result) if isinstance(result, Trace) else _of_scan(result)
    )
    ode = _scalars(result.ode) if result.ode else None
    notes = [*result.notes, *one_sample(result)]
    return facts | {"ode": ode, "warnings": list(result.warnings), "notes": notes}


def one_sample(result: Result) -> list[str]:
    """The note that a single realization of the noise gets."""
    if result.realizations != 1:
        return []
    if result.seed is None:
        remedy = "give 'noise.Z' more rows, or leave it out and set 'noise.realizations'"
    else:
        count = "auto" if isinstance(result, Trace) else 200
        remedy = f"set 'noise.realizations', as in --set noise.realizations={count}"
    return [f"this is one random sample of the noise, not the mean; for the mean, {remedy}"]


def _of_trace(trace: Trace) -> dict[str, Any]:
    P, last = mean_P(trace), trace.t.argmax()
    delta_E = trace.delta_E if trace.delta_E_mean is None else trace.delta_E_mean
    facts = {
        "kind": "trace",
        "points": len(trace.t),
        "t_stop": float(trace.t[last]),
        "final_P": float(P[last]),
        "final_rho11": float(rho11(trace)[last]),
        "final_bloch": trace.battery.bloch[last].tolist(),
        "final_delta_E": float(delta_E[last]),
        "final_ergotropy": float(trace.battery.ergotropy[last]),
        "highest_P": float(P.max()),
        "highest_P_time": float(trace.t[P.argmax()]),
    }
    facts |= _scalars(trace.battery)
    if trace.Z is not None and trace.P_sem is not None:
        facts |= {"modes": trace.Z.shape[1], "final_P_sem": float(trace.P_sem[last])}
        if trace.noise:
            later = (trace.noise[place].Z.shape[1] for place in sorted(trace.noise, key=int))
            facts["modes_by_source"] = [trace.Z.shape[1], *later]
    if trace.white_noise:
        facts["white_noise"] = _scalars(trace.white_noise) | {
            "final_P": float(trace.white_noise.P[last])
        }
    if trace.infidelity is not None:
        facts["final_infidelity"] = float(trace.infidelity[last])
    if trace.derivatives:
        facts["derivatives"] = {
            key: _scalars(found)
            | {f"final_{n}": x[last].tolist() for n, x in arrays_of(found).items() if x.ndim < 3}
            for key, found in sorted(trace.derivatives.items())
        }
    if trace.series:
        facts["series"] = _scalars(trace.series)
    if trace.approximations:
        facts["approximations"] = {
            name: _scalars(value) for name, value in trace.approximations.items()
        }
    return facts | _of_spectra(trace)


def _rows(record: Record) -> list[dict[str, Any]]:
    columns = {name: values.tolist() for name, values in arrays_of(record).items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _of_spectra(trace: Trace) -> dict[str, Any]:
    """The steady state, and the curves that are not against time."""
    facts: dict[str, Any] = {}
    if steady := trace.steady:
        facts["steady"] = _scalars(steady) | {"state": steady.state.tolist()}
    if emission := trace.emission:
        facts["emission"] = (
            _scalars(emission)
            | _extremes(emission.frequency, emission.spectrum)
            | {"peaks": _peaks(emission), "coherent": _rows(emission.coherent)}
        )
    if g2 := trace.g2:
        facts["g2"] = _scalars(g2) | _extremes(g2.tau, g2.value)
    if response := trace.filter_function:
        facts["filter_function"] = _scalars(response) | _extremes(
            response.frequency, response.level
        )
    return facts


def _extremes(x: Reals, y: Reals) -> dict[str, Any]:
    return {
        "points": len(x),
        "lowest": float(y.min()),
        "lowest_at": float(x[y.argmin()]),
        "highest": float(y.max()),
        "highest_at": float(x[y.argmax()]),
    }


def _peaks(emission: Emission) -> list[dict[str, float]]:
    """The listed frequencies that stand above both neighbours and the error, the highest first."""
    frequency, first = np.unique(emission.frequency, return_index=True)
    height = emission.spectrum[first]
    above = (height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:])
    inner = 1 + np.flatnonzero(above & (height[1:-1] > emission.error_estimate))
    return [
        {"frequency": float(frequency[k]), "height": float(height[k])}
        for k in inner[np.argsort(-height[inner], kind="stable")]
    ]


def _of_scan(scan: Scan) -> dict[str, Any]:
    """The ranges of a scan's curves, and where they peak. Points that hold NaN are passed over."""

    def top(values: Reals) -> dict[str, float]:
        if np.isnan(values).all():
            return dict.fromkeys(scan.axes, math.nan)
        index = np.unravel_index(np.nanargmax(values), values.shape)
        return {name: float(x[i]) for (name, x), i in zip(scan.axes.items(), index, strict=True)}

    facts = {
        "kind": "scan",
        "axes": {name: len(values) for name, values in scan.axes.items()},
        "max_delta_E": float(np.fmax.reduce(scan.max_delta_E, axis=None)),
        "max_P": float(np.fmax.reduce(scan.max_P, axis=None)),
        "highest_at": top(scan.max_delta_E if stores_energy(scan) else scan.max_P),
        "max_P_at": top(scan.max_P),
        "flagged_points": int(np.count_nonzero(scan.status)),
    }
    for name, values in {
        "final_P": scan.final_P,
        "final_delta_E": scan.final_delta_E,
        "final_z": None if scan.final_bloch is None else scan.final_bloch[..., 2],
        "final_infidelity": scan.final_infidelity,
        "steady_P": scan.steady_P,
        "steady_delta_E": scan.steady_delta_E,
    }.items():
        if values is not None:
            facts |= {
                f"min_{name}": float(np.fmin.reduce(values, axis=None)),
                f"max_{name}": float(np.fmax.reduce(values, axis=None)),
                f"max_{name}_at": top(values),
            }
    if scan.final_infidelity is not None:
        facts["min_final_infidelity_at"] = top(-scan.final_infidelity)
    if lines := scan.resonances:
        facts["resonances"] = _rows(lines)
        facts["cut_off"] = lines.cut_off
    return facts
