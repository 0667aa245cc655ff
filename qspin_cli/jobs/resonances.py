"""Adds the lines along a scan's axis to its result, with a curve that traces them."""

from dataclasses import replace
from functools import partial

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.numbers import grid_ends
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.evolution.secular import in_floquet_basis
from qspin_cli.floquet.resonances import finder, locating
from qspin_cli.floquet.resonances.theory import LINE_AXES, Axis, line_axis
from qspin_cli.floquet.steady import Damping, why_no_steady_state
from qspin_cli.floquet.tones import without_relaxation
from qspin_cli.jobs.job import Spread, serially
from qspin_cli.jobs.scan_kinds import InTheSteadyState, ScanKind
from qspin_cli.jobs.steady_points import takes_two_tones
from qspin_cli.maths.arrays import Flags, Reals
from qspin_cli.model.periodicity import periods
from qspin_cli.observe.results import Points, Refined, Resonances, Scan, Status

# Work that is forecast to take this many seconds goes to the workers, in pieces of a quarter.
_WORTH_SPREADING = 1.0
_MOST_POINTS = 1024  # of one piece, to bound its memory

# Next to a line two tones need larger boxes, so a point takes about so many times as long.
_SLOWER_ON_A_LINE = 3

_TRACED = ("max_P", "max_delta_E", "steady_P")

_NOTES = {
    locating.UNRESOLVED: (
        "too narrow for double precision, or a true crossing: only the center is given"
    ),
    locating.OVERLAPPING: (
        "overlapping a neighbour under the strong drive, so that a width means little"
    ),
    locating.DOUBLE: "part of a double resonance, whose rate is that of the common period",
}


def wants_resonances(case: Case, solver: ScanKind) -> bool:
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
    """The scan's axis as the finder takes it, or else why it has no lines."""
    assert case.scan is not None
    ((name, grid),) = case.scan.axes
    return Axis.of(
        name,
        np.array(grid_ends(grid)),
        lambda x: without_relaxation(case.at(**{name: x}).generator()),
    )


def with_resonances(result: Scan, case: Case, solver: ScanKind, spread: Spread = serially) -> Scan:
    """The scan with the lines along its one axis. If there can be none, a note says why."""
    assert case.scan is not None
    (grid,) = result.axes.values()
    if isinstance(axis := _axis(case), str):
        return replace(result, notes=(*result.notes, f"no resonances are listed: {axis}"))
    search = finder.find_resonances(axis, case.scan.max_order, case.scan.min_width or 0.0)
    warnings = search.warnings
    if result.mean_P is not None and not warnings:
        warnings = finder.unlisted_peaks(axis, grid, result.mean_P, search.spans)
    profile, notes = search.profile, list(result.notes)
    if isinstance(solver, InTheSteadyState):
        profile = _broadened_profile(search.resonances, case, axis.name, grid)
        on_lines = case.at(**{axis.key: profile}).generator() if len(profile) else None
        if on_lines and why_no_steady_state(on_lines) and not takes_two_tones(case, on_lines):
            profile = profile[:0]
            notes.append(
                "the lines are not traced: between the grid's points the tones have no common"
                " period, and so no steady state"
            )
    statuses = search.resonances.status.tolist()
    notes += [
        f"{count} {'line is' if count == 1 else 'lines are'} {text}"
        for kind, text in _NOTES.items()
        if (count := statuses.count(kind))
    ]
    return replace(
        result,
        resonances=search.resonances,
        refined=_refined(result, profile, solver, spread),
        warnings=(*result.warnings, *warnings),
        notes=tuple(notes),
    )


def _broadened_profile(lines: Resonances, case: Case, along: str, grid: Reals) -> Reals:
    """Points that trace each line in the steady state, where it is a saturated Lorentzian."""
    assert case.scan is not None
    if not len(lines.center):
        return lines.center
    generator = case.at(**{case.scan.names[0]: lines.center}).generator()
    detuning = gap = 2 * np.nan_to_num(lines.rabi_frequency)
    if not in_floquet_basis(generator):  # in which no rate broadens a line
        # H itself may have no period at a line's center, so the rates are averaged over their own.
        lengths = periods(replace(generator, level=(), coupling=()))
        along_z, across, *_ = Damping.of(generator, np.where(lengths < np.inf, lengths, 1.0))
        detuning = np.sqrt(across**2 + gap**2 * across / np.maximum(along_z, 1e-100))
    photons = {"omega0": lines.n_omega0, "omega": lines.n_omega}.get(along, 1)
    half_widths = detuning / np.maximum(np.abs(photons), 1)
    profile = np.unique(lines.center[:, None] + half_widths[:, None] * finder.PROFILE)
    return np.asarray(profile[(profile >= grid.min()) & (profile <= grid.max())])


def _curve(x: Reals, points: Points, kept: Flags | slice = slice(None)) -> dict[str, Reals]:
    """The scanned values `x`, and the fields of `Refined` that the points have."""
    columns = {"x": x, **{name: getattr(points, name) for name in _TRACED}}
    return {name: column[kept] for name, column in columns.items() if column is not None}


def _traced(solver: ScanKind, x: Reals) -> dict[str, Reals]:
    points = solver.at([x])
    return _curve(x, points, ~np.isin(points.status, (Status.LOWER_BOUND, Status.NOT_UNIQUE)))


def _refined(result: Scan, profile: Reals, solver: ScanKind, spread: Spread) -> Refined:
    """The scan's curve on its grid and at the points of the `profile`, in ascending order."""
    ((name, grid),) = result.axes.items()
    curve = [_curve(grid, result)]
    each = _SLOWER_ON_A_LINE * solver.seconds_each
    long = each * len(profile) >= _WORTH_SPREADING
    size = min(max(1, int(_WORTH_SPREADING / 4 / each)), _MOST_POINTS) if long else _MOST_POINTS
    pieces = [profile[first : first + size] for first in range(0, len(profile), size)]
    curve += (spread if long else serially)(partial(_traced, solver), pieces)
    columns = {key: np.concatenate([part[key] for part in curve]) for key in curve[0]}
    x, index = np.unique(columns.pop("x"), return_index=True)
    max_P, max_delta_E, *steady = (column[index] for column in columns.values())
    return Refined(
        axes={name: x}, max_P=max_P, max_delta_E=max_delta_E, steady_P=steady[0] if steady else None
    )
