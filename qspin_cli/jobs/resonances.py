"""Adds the lines along a scan's axis to its result, with a curve that traces them."""

from dataclasses import replace
from functools import partial

import numpy as np

from qspin_cli.analysis.resonances import finder, omissions
from qspin_cli.analysis.resonances.probe import LINE_AXES, Axis, line_axis
from qspin_cli.analysis.results import Refined, Scan, Status
from qspin_cli.jobs.points import PointSolver, joined
from qspin_cli.jobs.spreading import Spread, serially
from qspin_cli.maths.arrays import Reals
from qspin_cli.spec.case import Case
from qspin_cli.spec.numbers import grid_ends
from qspin_cli.spec.problems import InputError, Problem
from qspin_cli.storage.chunks import Part

# Work that is forecast to take this many seconds goes to the workers, in pieces of a quarter.
_WORTH_SPREADING = 1.0
_MOST_POINTS = 1024

_NOTES = {
    finder.UNRESOLVED: (
        "too narrow for double precision, or a true crossing: only the center is given"
    ),
    finder.OVERLAPPING: (
        "overlapping a neighbour under the strong drive, so that a width means little"
    ),
    finder.DOUBLE: "part of a double resonance, whose rate is that of the common period",
}


def wants_resonances(case: Case, solver: PointSolver) -> bool:
    """Whether to call `with_resonances`. Raises InputError if they are asked for in vain."""
    assert case.scan is not None
    names, why = case.scan.names, None
    if solver.obstacle:
        why = f"with {solver.obstacle} there are no Floquet modes"
    elif len(names) > 1 or not line_axis(names[0]):
        why = f"they are found along one of {', '.join(LINE_AXES)} or a term's frequency alone"
    elif case.scan.resonances and isinstance(axis := _axis(case), str):
        why = axis
    if why and case.scan.resonances:
        raise InputError(Problem(f"cannot be found: {why}; leave this out", ("scan", "resonances")))
    return not why and case.scan.resonances is not False


def _axis(case: Case) -> Axis | str:
    assert case.scan is not None
    ((name, grid),) = case.scan.axes
    return Axis.of(name, np.array(grid_ends(grid)), lambda x: case.at(**{name: x}).hamiltonian())


def with_resonances(
    result: Scan, case: Case, solver: PointSolver, spread: Spread = serially
) -> Scan:
    """For a scan along one key that has a `line_axis`. If there can be none, a note says why."""
    assert case.scan is not None
    (grid,) = result.axes.values()
    if isinstance(axis := _axis(case), str):
        return replace(result, notes=(*result.notes, f"no resonances are listed: {axis}"))
    search = finder.find_resonances(axis, case.scan.max_order, case.scan.min_width or 0.0)
    warnings = search.warnings
    if result.mean_P is not None and not warnings:
        warnings = omissions.unlisted_peaks(axis, grid, result.mean_P, search.spans)
    statuses = search.resonances.status.tolist()
    return replace(
        result,
        resonances=search.resonances,
        refined=_refined(result, search.profile, solver, spread),
        warnings=(*result.warnings, *warnings),
        notes=tuple(
            f"{count} {'line is' if count == 1 else 'lines are'} {text}"
            for kind, text in _NOTES.items()
            if (count := statuses.count(kind))
        ),
    )


def _traced(solver: PointSolver, x: Reals) -> Part:
    values = solver.at([x])
    kept = values["status"] != Status.LOWER_BOUND
    return {"x": x[kept], **{key: values[key][kept] for key in ("max_P", "max_delta_E")}}


def _refined(result: Scan, profile: Reals, solver: PointSolver, spread: Spread) -> Refined:
    ((name, grid),) = result.axes.items()
    curve: list[Part] = [{"x": grid, "max_P": result.max_P, "max_delta_E": result.max_delta_E}]
    # Next to a line two tones need larger boxes, which takes about three times as long.
    each = 3 * solver.seconds_each
    long = each * len(profile) >= _WORTH_SPREADING
    size = min(max(1, int(_WORTH_SPREADING / 4 / each)), _MOST_POINTS) if long else _MOST_POINTS
    pieces = [profile[first : first + size] for first in range(0, len(profile), size)]
    curve += (spread if long else serially)(partial(_traced, solver), pieces)
    merged = joined(curve)
    x, index = np.unique(merged["x"], return_index=True)
    return Refined(
        axes={name: x}, max_P=merged["max_P"][index], max_delta_E=merged["max_delta_E"][index]
    )
