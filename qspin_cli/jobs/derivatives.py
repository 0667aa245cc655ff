"""The `derivatives` of a trace, and its infidelity. With noise they are those of the mean."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qspin_cli.analysis.derivatives.propagate import MOST_LOSS
from qspin_cli.analysis.results import Derivative
from qspin_cli.analysis.targets import Aim, miss, population
from qspin_cli.engine.plan import Plan
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.engine.system import System
from qspin_cli.jobs.motions import Derivatives, Variable, by_keys, derivatives_of
from qspin_cli.jobs.targets import ideal, initial_state, is_unitary
from qspin_cli.maths.arrays import Numbers, Reals, largest
from qspin_cli.maths.dual import Dual, linearly, moves, slope_of, stacked, value_of
from qspin_cli.maths.parameters import highest
from qspin_cli.spec.case import Case
from qspin_cli.spec.problems import InputError, Problem
from qspin_cli.spec.times import TimeList
from qspin_cli.spec.variables import is_samples, value_at
from qspin_cli.storage.chunks import Part

GROUND: Reals = np.array([[[1.0, 0, 0, 1]]])

# The error, relative to the size that a derivative can have, past which it is warned of.
_GOAL = 1e-8

# On one core, for U: a node, a node for each key, a window for each key, and a stored number.
_SECONDS_PER_NODE, _SECONDS_PER_KEY, _SECONDS_PER_WINDOW, _SECONDS_PER_VALUE = 2e-7, 1e-7, 3e-4, 2e-7

# The derivatives of so many realizations, times and keys are in memory at once.
_VALUES_AT_ONCE = 2**19


def output_times(case: Case) -> Any:
    """Shape (time, 1), in the order asked."""
    time: Any = case.time
    if isinstance(time, TimeList):
        return stacked(time.times)[:, None]
    if not moves((time.start, time.stop)):
        return time.values()[:, None]
    return time.start + (time.stop - time.start) * np.linspace(0, 1, time.points)[:, None]


def as_array(name: str) -> Any:
    """The function that gives a key of a case the shape (1, member or 1)."""
    return lambda case: linearly(np.atleast_2d, np.multiply(getattr(case, name), 1.0))


def energy(found: Derivatives, case: Case) -> Any:
    """ΔE with its derivatives, shape (time, member)."""
    S0, S1 = (by_keys(found, as_array(name), case) for name in ("S0", "S1"))
    state = by_keys(found, initial_state, case)
    stored = (S1 - S0) * population(found.maps, state, 1)
    if largest(case.decay) or any(moves(moved.decay) for moved in found.moved.values()):
        lost = 1 - population(found.maps, state, 0) - population(found.maps, state, 1)
        stored = stored - S0 * Dual(lost.value * (case.decay > 0), lost.slope)
    # Where it is 0, the sign is the one that it takes as the population grows.
    sign = np.where(stored.value == 0, np.sign(value_of(S1 - S0)), np.sign(stored.value))
    return abs(stored) if not sign.all() else sign * stored


def distance(found: Derivatives, case: Case, nominal: Case, times: Any) -> tuple[Any, Any]:
    """`miss` with its derivatives. `case` may be a batch around the `nominal` one."""
    assert case.target is not None
    splitting = nominal.S0 - nominal.S1

    def aimed(moved: Case) -> Any:
        own = moved.S0 - moved.S1
        if nominal is not case and moves(own):  # the frame follows the nominal levels alone
            key = next(key for key, other in found.moved.items() if other is moved)
            name, unit = found.directions[key]
            level = nominal.at(**{name: Dual(+value_at(nominal, name), unit)})
            own = level.S0 - level.S1
        return ideal(moved, own if moves(own) else splitting, times(moved))

    initial = None if case.target.state is None else by_keys(found, initial_state, case)
    unitary = is_unitary(case) and not any(moves(moved.decay) for moved in found.moved.values())
    return miss(found.maps, Aim(by_keys(found, aimed, case), initial, unitary))


def _count_keys(case: Case) -> int:
    return sum(len(value_at(case, name)) if is_samples(name) else 1 for name in case.derivatives)


def derivative_seconds(case: Case, system: System, plan: Plan) -> float:
    """A forecast, for one realization."""
    if not case.derivatives or not case.time:
        return 0.0
    points, keys = case.time.points, len(case.derivatives)
    nodes = plan.nodes + 8 * points
    windows = len(plan.offsets) + highest(system.fastest_rate) * (case.time.stop - case.start) / MOST_LOSS
    each = nodes * (_SECONDS_PER_NODE + keys * _SECONDS_PER_KEY)
    each += _SECONDS_PER_VALUE * points * _count_keys(case)
    return system.cost * each + _SECONDS_PER_WINDOW * windows * (1 + keys) / (64 if case.noise else 1)


def derivative_values(case: Case) -> int:
    """How many doubles are stored."""
    each = 3 + (0 if case.noise else 16 if case.is_mixed else 8)
    return each * _count_keys(case) * (case.time.points if case.time else 0)


def derivative_part(case: Case, Z: Reals | None = None, progress: Progress = unreported) -> Part:
    """The derivatives, summed over the realizations, with the shape (key, time, ...)."""
    if not case.derivatives:
        return {}
    order = np.argsort(output_times(case)[:, 0], kind="stable")
    at_once = max(1, _VALUES_AT_ONCE // (_count_keys(case) * len(order)))
    groups = [None] if Z is None else np.split(Z, range(at_once, len(Z), at_once))
    total: dict[str, Numbers] = {}
    for group in groups:
        for name, x in _summed(case, order, group, progress).items():
            total[f"d_{name}"] = total[f"d_{name}"] + x if f"d_{name}" in total else x
    return total


def _summed(case: Case, order: Numbers, Z: Reals | None, progress: Progress) -> Part:
    def times(own: Case) -> Any:
        return output_times(own)[order]

    try:
        found = derivatives_of(case, [Variable(name) for name in case.derivatives], times, Z, progress)
    except InputError as error:
        raise InputError(*(Problem(p.message, p.path or ("derivatives",)) for p in error.problems)) from None
    with np.errstate(all="ignore"):
        curves = {"P": population(found.maps, GROUND, 1), "delta_E": energy(found, case)}
        if case.target:
            curves["infidelity"] = distance(found, case, case, times)[0]
    if Z is None:
        curves["maps"] = found.maps
    members, as_asked = found.maps.value.shape[1], np.argsort(order)
    part = {name: slope_of(x).sum(axis=2)[:, as_asked] for name, x in curves.items()}
    return part | {"error": found.error * members, "scale": found.scale * members}


def gathered_derivatives(
    case: Case, part: Mapping[str, Numbers]
) -> tuple[dict[str, Derivative], list[str]]:
    """The records by key, from a part or the mean of many, and any warnings."""
    records, warnings, first = {}, [], 0
    for index, name in enumerate(case.derivatives):
        count = len(value_at(case, name)) if is_samples(name) else 1
        arrays: dict[str, Any] = {}
        for field in ("P", "delta_E", "infidelity", "maps"):
            if (values := part.get(f"d_{field}")) is not None:
                own = values[first : first + count]
                stored = ("channel" if case.is_mixed else "U") if field == "maps" else field
                arrays[stored] = np.ascontiguousarray(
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
