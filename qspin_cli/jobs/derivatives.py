"""The `derivatives` of a trace. With noise they are those of the mean."""

from typing import Any, cast

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.times import TimeList
from qspin_cli.case.variables import is_samples, value_at
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.engine.system import compile_system
from qspin_cli.jobs.job import Forecast
from qspin_cli.jobs.parts import DerivativePart
from qspin_cli.maths.arrays import Numbers, Reals, highest
from qspin_cli.maths.dual import holds_dual, slope_of, stacked
from qspin_cli.observe.infidelity import miss, population
from qspin_cli.observe.results import Derivative
from qspin_cli.storage.checkpoints import Part

GROUND: Reals = np.array([[[1.0, 0, 0, 1]]])

# The error, relative to the size that a derivative can have, past which it is warned of.
_GOAL = 1e-8

# On one core, for U: a node, a node for each key, a window for each key, and a stored number.
_SECONDS_PER_NODE, _SECONDS_PER_KEY, _SECONDS_PER_WINDOW, _SECONDS_PER_VALUE = (
    2e-7,
    1e-7,
    3e-4,
    2e-7,
)

# The derivatives of so many realizations, times and keys are in memory at once.
_VALUES_AT_ONCE = 2**19


def output_times(case: Case) -> Any:
    """The trace's times in the order asked, shape (time, 1). They move with the case's keys."""
    time: Any = case.time
    if isinstance(time, TimeList):
        return stacked(time.times)[:, None]
    if not holds_dual((time.start, time.stop)):
        return time.values()[:, None]
    return time.start + (time.stop - time.start) * np.linspace(0, 1, time.points)[:, None]


def _count_keys(case: Case) -> int:
    return sum(len(value_at(case, name)) if is_samples(name) else 1 for name in case.derivatives)


def derivative_forecast(case: Case, Z: Reals | None = None) -> Forecast:
    """The cost of the derivatives. The seconds are for one realization, such as `Z`."""
    if not case.derivatives or not case.time:
        return Forecast(0.0, 0.0, 0.0)
    from qspin_cli.evolution.derivatives.walk import MOST_LOSS  # most runs never need these
    from qspin_cli.jobs.motions import walked

    system, span = compile_system(walked(case, Z)), case.time.stop - case.start
    panels = plan(system, case.start, case.time.stop, case.tolerance)
    losses, keys = highest(system.fastest_rate) * span / MOST_LOSS, len(case.derivatives)
    nodes = panels.nodes + 8 * (case.time.points + losses)
    values = case.time.points * _count_keys(case)
    seconds = nodes * (_SECONDS_PER_NODE + keys * _SECONDS_PER_KEY) + _SECONDS_PER_VALUE * values
    windows = (len(panels.offsets) + losses) / (case.noise.count if case.noise else 1)
    stored = 8 * values * (3 + (0 if case.noise else 4 * system.columns))
    seconds = system.cost * seconds + _SECONDS_PER_WINDOW * windows * (1 + keys)
    return Forecast(seconds, 3e7 + 8 * stored, stored)


def derivative_part(
    case: Case, Z: Reals | None = None, progress: Progress = unreported
) -> DerivativePart:
    """The derivatives, summed over the realizations whose coefficients are `Z`."""
    if not case.derivatives:
        return {}
    order = np.argsort(output_times(case)[:, 0], kind="stable")
    at_once = max(1, _VALUES_AT_ONCE // (_count_keys(case) * len(order)))
    groups = [None] if Z is None else np.split(Z, range(at_once, len(Z), at_once))
    total: dict[str, Numbers] = {}
    for group in groups:
        for name, x in cast("Part", _summed(case, order, group, progress)).items():
            total[name] = total[name] + x if name in total else x
    return cast("DerivativePart", total)


def _summed(case: Case, order: Numbers, Z: Reals | None, progress: Progress) -> DerivativePart:
    """The part for realizations that fit in memory together. `order` sorts the times."""
    from qspin_cli.jobs.figures_of_merit import energy, moving_aim
    from qspin_cli.jobs.motions import Variable, derivatives_of

    def times(own: Case) -> Any:
        return output_times(own)[order]

    try:
        found = derivatives_of(
            case, {}, [Variable(name) for name in case.derivatives], times, Z, progress
        )
    except InputError as error:
        raise InputError(
            *(Problem(p.message, p.path or ("derivatives",)) for p in error.problems)
        ) from None
    members, as_asked = found.maps.value.shape[1], np.argsort(order)

    def summed(curve: Any) -> Any:
        return slope_of(curve).sum(axis=2)[:, as_asked]

    with np.errstate(all="ignore"):
        P, delta_E = population(found.maps, GROUND, 1), energy(found)
        missed = miss(found.maps, moving_aim(found, case, times))[0] if case.target else None
    part: DerivativePart = {"d_P": summed(P), "d_delta_E": summed(delta_E)}
    if case.target:
        part["d_infidelity"] = summed(missed)
    if Z is None:
        part["d_maps"] = summed(found.maps)
    part["d_error"], part["d_scale"] = found.error * members, found.scale * members
    return part


def gathered_derivatives(
    case: Case, part: DerivativePart
) -> tuple[dict[str, Derivative], list[str]]:
    """The records by key, from a part or the mean of many, and any warnings."""
    records, warnings, first = {}, [], 0
    for index, name in enumerate(case.derivatives):
        count = len(value_at(case, name)) if is_samples(name) else 1
        arrays: dict[str, Any] = {}
        curves: dict[str, Numbers | None] = {
            "P": part["d_P"],
            "delta_E": part["d_delta_E"],
            "infidelity": part.get("d_infidelity"),
            "channel" if case.is_mixed else "U": part.get("d_maps"),
        }
        for field, values in curves.items():
            if values is not None:
                own = values[first : first + count]
                arrays[field] = np.ascontiguousarray(
                    np.moveaxis(own, 0, -1) if is_samples(name) else own[0]
                )
        first += count
        error, scale = float(part["d_error"][index]), float(part["d_scale"][index])
        if not all(np.isfinite(x).all() for x in (error, *arrays.values())):
            error = np.inf
            warnings.append(
                f"the derivative by {name} is not finite, as that of sqrt(x) is not at 0; move the"
                " key off that point"
            )
        elif error > max(_GOAL, 100 * case.tolerance) * scale:
            warnings.append(
                f"the derivative by {name} is less accurate than the {_GOAL:g} of its scale that it"
                f" aims for: its error may be {error:.0e}"
            )
        records[name] = Derivative(**arrays, error_estimate=error)
    return records, warnings
