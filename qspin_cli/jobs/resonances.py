"""Adds the lines along a scan's axis to its result, with a curve that traces them."""

from dataclasses import replace

import numpy as np

from qspin_cli.analysis.resonances import finder, omissions
from qspin_cli.analysis.resonances.probe import Axis
from qspin_cli.analysis.results import Refined, Scan, Status
from qspin_cli.jobs.points import PointSolver, joined
from qspin_cli.maths.arrays import Reals
from qspin_cli.spec.case import Case
from qspin_cli.storage.chunks import Part

_POINTS_AT_ONCE = 1024

_NOTES = {
    finder.UNRESOLVED: (
        "too narrow for double precision, or a true crossing: only the center is given"
    ),
    finder.OVERLAPPING: (
        "overlapping a neighbour under the strong drive, so that a width means little"
    ),
    finder.DOUBLE: "part of a double resonance, whose rate is that of the common period",
}


def with_resonances(result: Scan, case: Case, solver: PointSolver) -> Scan:
    """For a scan along one of `LINE_AXES`."""
    assert case.scan is not None
    ((name, grid),) = result.axes.items()
    axis = Axis.of(name, grid, lambda x: case.at(**{name: x}).hamiltonian())
    search = finder.find_resonances(axis, case.scan.max_order, case.scan.min_width or 0.0)
    warnings = search.warnings
    if result.mean_P is not None and not warnings:
        warnings = omissions.unlisted_peaks(axis, grid, result.mean_P, search.spans)
    statuses = search.resonances.status.tolist()
    return replace(
        result,
        resonances=search.resonances,
        refined=_refined(result, search.profile, solver),
        warnings=(*result.warnings, *warnings),
        notes=tuple(
            f"{count} {'line is' if count == 1 else 'lines are'} {text}"
            for kind, text in _NOTES.items()
            if (count := statuses.count(kind))
        ),
    )


def _refined(result: Scan, profile: Reals, solver: PointSolver) -> Refined:
    ((name, grid),) = result.axes.items()
    curve: list[Part] = [{"x": grid, "max_P": result.max_P, "max_delta_E": result.max_delta_E}]
    for first in range(0, len(profile), _POINTS_AT_ONCE):
        x = profile[first : first + _POINTS_AT_ONCE]
        values = {"x": x, **solver.at([x])}
        kept = values["status"] != Status.LOWER_BOUND
        curve.append({key: values[key][kept] for key in curve[0]})
    merged = joined(curve)
    x, index = np.unique(merged["x"], return_index=True)
    return Refined(
        axes={name: x}, max_P=merged["max_P"][index], max_delta_E=merged["max_delta_E"][index]
    )
