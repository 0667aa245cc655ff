"""A case's `initial` and `target` as arrays of the shape (time or 1, member or 1, ...).

Any number of the case may be an array, for a batch, or a `Dual`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.states import BlochState, Initial
from qspin_cli.evolution.derivatives.generators import stack_of
from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.arrays import Complexes, Reals, largest
from qspin_cli.maths.dual import linearly, stacked, value_of
from qspin_cli.observe.infidelity import Aim, flattened, miss, rotation_of, turned_about_z


def _bloch(state: Initial) -> list[Any]:
    if isinstance(state, BlochState):
        return list(state.bloch)
    top, bottom = state
    lower, upper = (np.real(x * np.conj(x)) for x in state)
    coherence = 2 * np.conj(top) * bottom
    return [
        part / (lower + upper) for part in (np.real(coherence), np.imag(coherence), lower - upper)
    ]


def _with_axes(x: Any) -> Any:
    return linearly(lambda array: np.array(array, float, ndmin=3), x)


def initial_state(case: Case) -> Any:
    """The state at the start, as (Tr ρ, x, y, z) on the last axis."""
    return _with_axes(stacked([1.0, *_bloch(case.initial)], -1))


def ideal(case: Case, splitting: Any, times: Any) -> Any:
    """The target in the lab frame, at times (time, member or 1), as `Aim` holds it.

    `splitting` is the nominal S0 − S1, whose free motion the rotating frame removes.
    """
    target, elapsed = case.target, times - case.start
    assert target is not None
    angle: Any = np.zeros((1, 1))
    if target.frame == "rotating" and splitting:
        exact = reduced_product(float(value_of(splitting)), value_of(elapsed))
        angle = exact + ((rough := splitting * elapsed) - value_of(rough))
    if target.state is not None:
        return stacked(turned_about_z(angle, *_bloch(target.state)), -1)
    return flattened(stacked(turned_about_z(angle[..., None], *rotation_of(target.matrix())), -2))


def is_unitary(case: Case) -> bool:
    """Whether the motion is unitary, and for a target state also starts from a pure one."""
    assert case.target is not None
    if case.relaxation or largest(case.decay):
        return False
    return case.target.state is None or not isinstance(case.initial, BlochState)


def aim_of(case: Case, splitting: float, times: Reals) -> Aim:
    assert case.target is not None
    initial = None if case.target.state is None else initial_state(case)
    return Aim(ideal(case, splitting, times), initial, is_unitary(case))


def final_infidelity(batch: Case, nominal: Case) -> Callable[[Complexes], Reals] | None:
    """What measures the maps (2, column, member) at the end of some points of a scan."""
    if not batch.target:
        return None
    times = np.atleast_2d(np.asarray(batch.stop, float))
    return lambda maps: infidelities(batch, nominal.S0 - nominal.S1, times, maps[:, :, None])[0]


def infidelities(case: Case, splitting: float, times: Reals, maps: Complexes) -> Reals:
    """The infidelity (time, member) of the engine's maps (2, column, time, member)."""
    own = stack_of(np.ascontiguousarray(maps.transpose(3, 2, 0, 1))).transpose(2, 3, 0, 1)
    return np.asarray(np.maximum(miss(own, aim_of(case, splitting, times))[0], 0.0))
