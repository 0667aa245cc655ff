"""The facts about a trace or a scan, as the JSON output has them. Its keys must stay."""

import numpy as np

from qspin_cli.maths.arrays import Reals
from qspin_cli.observe.datasets import Dataset, Group
from qspin_cli.observe.records import Shown
from qspin_cli.observe.results import Emission, Result, Scan, Trace
from qspin_cli.report.curves import View, final, highest, lowest, rho11
from qspin_cli.report.terminal import Facts


def digest(result: Trace | Scan) -> Facts:
    view = View(result)
    own = _of_trace(view, result) if isinstance(result, Trace) else _of_scan(view, result)
    groups = {name: _of_group(group) for name, group in view.tree.groups.items()}
    facts = _scalars(view.tree) | own
    if "battery" in groups:  # its figures stand beside the trace's own
        facts |= groups.pop("battery")
    facts |= {name: group for name, group in groups.items() if group}
    if isinstance(result, Trace) and result.emission:
        lines = view.tree.groups["emission"].groups["coherent"]
        facts["emission"] |= {"peaks": _as_rows(*peaks(result.emission)), "coherent": _rows(lines)}
    if lines_found := view.tree.groups.get("resonances"):
        facts |= {"resonances": _rows(lines_found), **_scalars(lines_found)}
    ode = _scalars(view.tree.groups["ode"]) if result.ode else None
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


def modes_by_source(trace: Trace) -> list[int]:
    """How many modes each source of noise has."""
    later = (trace.noise[place].Z for place in sorted(trace.noise, key=int))
    return [Z.shape[1] for Z in (trace.Z, *later) if Z is not None]


def peaks(emission: Emission) -> tuple[Reals, Reals]:
    """The frequencies that stand above both neighbours and the error, and their heights.

    The highest comes first.
    """
    frequency, first = np.unique(emission.frequency, return_index=True)
    height = emission.spectrum[first]
    above = (height[1:-1] > height[:-2]) & (height[1:-1] >= height[2:])
    inner = 1 + np.flatnonzero(above & (height[1:-1] > emission.error_estimate))
    inner = inner[np.argsort(-height[inner], kind="stable")]
    return frequency[inner], height[inner]


def _as_rows(frequencies: Reals, heights: Reals) -> list[Facts]:
    pairs = zip(frequencies.tolist(), heights.tolist(), strict=True)
    return [{"frequency": frequency, "height": height} for frequency, height in pairs]


def _scalars(group: Group) -> Facts:
    return {name: x for name, x in group.attributes.items() if not isinstance(x, tuple)}


def _rows(group: Group) -> list[Facts]:
    columns = (dataset.values.tolist() for dataset in group.datasets.values())
    return [dict(zip(group.datasets, row, strict=True)) for row in zip(*columns, strict=True)]


def _extremes(dataset: Dataset) -> Facts:
    """A place is a number along a trace's one dimension, and else has an entry for each."""
    facts: Facts = {}
    for name, (value, at) in (("lowest", lowest(dataset)), ("highest", highest(dataset))):
        plain = len(at) == 1 and not dataset.axes[0].scanned
        facts |= {name: value, f"{name}_at": at[dataset.dimensions[0]] if plain else at}
    return facts


def _of_group(group: Group) -> Facts:
    """Its attributes, the last values of what runs in time, and the extremes of other curves."""
    facts = _scalars(group)
    for name, dataset in group.datasets.items():
        keys = [axis.key for axis in dataset.axes if not axis.scanned]
        in_time = keys in (["t"], ["t", "sample"], ["t", "component"])
        is_a_spectrum = dataset.along("frequency", "tau")
        if "keys" in group.attributes:
            facts[name] = _extremes(dataset) | (
                {"final": final(dataset).tolist()} if in_time else {}
            )
        elif in_time:
            facts[f"final_{name}"] = final(dataset).tolist()
        elif keys in ([], ["component"], ["mode"]) and len(dataset.axes) == len(keys):
            facts[name] = dataset.values.real.tolist()
            if np.iscomplexobj(dataset.values):
                facts[f"{name}_imag"] = dataset.values.imag.tolist()
        elif dataset.shown is not Shown.NO and is_a_spectrum and "points" not in facts:
            facts |= {"points": dataset.values.shape[-1]} | _extremes(dataset)
        elif dataset.shown is not Shown.NO:
            facts[name] = _extremes(dataset)
    inner = {name: _of_group(subgroup) for name, subgroup in sorted(group.groups.items())}
    return facts | {name: found for name, found in inner.items() if found}


def _of_trace(view: View, trace: Trace) -> Facts:
    P, last = view.main, trace.t.argmax()
    delta_E = trace.delta_E if trace.delta_E_mean is None else trace.delta_E_mean
    facts = {
        "kind": "trace",
        "points": len(trace.t),
        "t_stop": float(trace.t[last]),
        "final_P": float(final(P)),
        "final_rho11": float(rho11(trace)[last]),
        "final_delta_E": float(delta_E[last]),
        "highest_P": highest(P).value,
        "highest_P_time": highest(P).at["t"],
    }
    facts |= {f"final_{d.name}": float(final(d)) for d in view.own if d.shown is Shown.CURVE}
    if P.standard_error is not None and (modes := modes_by_source(trace)):
        facts |= {"modes": modes[0], "final_P_sem": float(P.standard_error[last])}
        facts |= {"modes_by_source": modes} if trace.noise else {}
    return facts


def _of_scan(view: View, scan: Scan) -> Facts:
    """The ranges of a scan's curves, and where their ends are."""
    facts = {
        "kind": "scan",
        "axes": {name: len(values) for name, values in scan.axes.items()},
        "max_delta_E": highest(view["max_delta_E"]).value,
        "max_P": highest(view["max_P"]).value,
        "highest_at": highest(view.maximum).at,
        "max_P_at": highest(view["max_P"]).at,
        "flagged_points": int(np.count_nonzero(scan.status)),
    }
    ranged = list(view.own)
    if bloch := view.tree.datasets.get("final_bloch"):
        ranged.append(Dataset(("final_z",), bloch.values[..., 2], bloch.axes[:-1], "final z"))
    for dataset in ranged:
        for end, (value, at) in (("min", lowest(dataset)), ("max", highest(dataset))):
            facts |= {f"{end}_{dataset.name}": value, f"{end}_{dataset.name}_at": at}
        if dataset.standard_error is not None:
            facts[f"max_{dataset.name}_sem"] = float(dataset.standard_error.max())
    return facts
