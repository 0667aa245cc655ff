"""A fitted model between its data: the curve that is drawn, and the search for an alias."""

import math
from collections.abc import Iterator

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.case import Case
from qspin_cli.case.measurements import Measurements
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import InputError
from qspin_cli.case.variables import followers
from qspin_cli.design.prediction import Model
from qspin_cli.design.scouting import NODES_PER_LOOK
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.formulas.faults import Fault

# The model is drawn through so many points along an axis, or so many if each is a mean of its own.
_POINTS, _AVERAGED_POINTS, _NOISY_POINTS = 1200, 300, 100

# An alias is looked for over so many gaps of the data, with so many points in each. A model that
# swings by less than this is taken for constant, and a swing counts from this share of its range.
_ALIAS_GAPS, _POINTS_PER_GAP, _LEAST_SWING, _SWING = 48, 4, 1e-4, 0.3

# Neither needs the model more exactly than this.
_TOLERANCE = 1e-5


def curve(model: Model, case: Case, data: Measurements) -> dict[str, Reals]:
    """The model between the data, if they have one axis that can be drawn through."""
    (name, axis), *others = data.axes.items()
    count = _NOISY_POINTS if case.noise else _AVERAGED_POINTS if case.average else _POINTS
    grid = np.linspace(axis.min(), axis.max(), _POINTS if name == "t" else count)
    found = None if others else _along(model, case, data, name, grid)
    return {} if found is None else {name: grid, "P": found}


def aliases(model: Model, case: Case, data: Measurements) -> Iterator[str]:
    """Warnings for axes along which the model swings faster than the data were taken."""
    for name, axis in data.axes.items():
        if len(places := np.unique(axis)) < 4:
            continue
        # Data at random places have no alias, and neither have those with some close together.
        gap = float(np.quantile(np.diff(places), 0.1))
        points = _POINTS_PER_GAP * min(_ALIAS_GAPS, round(np.ptp(places) / gap))
        shifts = np.random.default_rng(0).random(points)  # an even grid has aliases of its own
        grid = places[0] + gap / _POINTS_PER_GAP * (np.arange(points) + shifts)
        grid = grid[grid <= places[-1]]
        found = _along(model.quiet(), with_value(case, "noise", None), data, name, grid)
        if found is None or np.ptp(found) < _LEAST_SWING:
            continue
        if _half_period(grid, found) < 0.99 * gap:
            yield (
                f"the fit oscillates along {name} faster than the data's Nyquist frequency,"
                f" π/{gap:.4g}, so it may be an alias of a slower one; narrow the bounds, or"
                " measure at closer points"
            )


def _along(model: Model, case: Case, data: Measurements, name: str, grid: Reals) -> Reals | None:
    """The model along one axis, through the data's most extreme row.

    It is None if the axis is of whole numbers or the work too much.
    """
    linked = followers(case, name).values()
    if name.endswith(".repeat") or any(isinstance(own, links.LinkedWhole) for own in linked):
        return None
    row = np.abs(data.P - data.P.mean()).argmax()
    axes = {own: np.full(len(grid), axis[row]) for own, axis in data.axes.items()}
    model = model.elsewhere(axes | {name: grid})
    if model.points and model.nodes() > NODES_PER_LOOK:
        return None
    if case.average:
        case = with_value(case, "tolerance", max(case.tolerance, _TOLERANCE))
    try:
        return model.predict(case).P
    except (InputError, Fault):  # the case need not have a value between the rows
        return None


def _half_period(places: Reals, model: Reals) -> float:
    """The mean distance from a crest to a trough, or inf if the model does not oscillate."""
    rising = np.diff(model) > 0
    turns = np.flatnonzero(rising[1:] != rising[:-1]) + 1
    lengths = np.diff(places[turns])[np.abs(np.diff(model[turns])) > _SWING * np.ptp(model)]
    return float(lengths.mean()) if len(lengths) > 2 else math.inf
