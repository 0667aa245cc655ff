"""What a run achieves, with its derivatives by each key. The shapes are (time, member, ...)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.variables import value_at
from qspin_cli.jobs.motions import Derivatives, by_keys
from qspin_cli.jobs.target_arrays import ideal, initial_state, is_unitary
from qspin_cli.maths.arrays import largest
from qspin_cli.maths.dual import Dual, holds_dual, linearly
from qspin_cli.observe.infidelity import Aim, population


def number(found: Derivatives, of_case: Callable[[Case], Any]) -> Any:
    """One number of the case, shape (1, member or 1)."""
    return by_keys(found, lambda case: linearly(np.atleast_2d, np.multiply(of_case(case), 1.0)))


def _loses(found: Derivatives) -> bool:
    return bool(largest(found.case.decay)) or any(holds_dual(x.decay) for x in found.moved.values())


def upper_population(found: Derivatives) -> Any:
    """The population ρ11 of the upper state, from `initial`."""
    return population(found.maps, by_keys(found, initial_state), 1)


def energy(found: Derivatives) -> Any:
    """The stored energy ΔE, the paper's Eq. eq:Energy_Stored_Large."""
    upper = upper_population(found)
    stored = number(found, lambda case: case.S1 - case.S0) * upper
    if _loses(found):
        lost = 1 - population(found.maps, by_keys(found, initial_state), 0) - upper
        lost = Dual(lost.value * (found.case.decay > 0), lost.slope)  # without its rounding
        stored = stored - number(found, lambda case: case.S0) * lost
    return abs(stored)


def moving_aim(found: Derivatives, nominal: Case, times: Callable[[Case], Any]) -> Aim:
    """The target, for `miss`. Its frame follows the levels of the `nominal` case."""
    assert nominal.target is not None
    frames = {id(found.case): nominal}
    for key, (name, unit) in found.directions.items():
        moved = found.moved[key]
        follows = holds_dual((moved.S0, moved.S1))
        change = {name: Dual(+value_at(nominal, name), unit)} if follows else {}
        frames[id(moved)] = nominal.at(**change)

    def aimed(case: Case) -> Any:
        frame = frames[id(case)]
        return ideal(case, frame.S0 - frame.S1, times(case))

    initial = None if nominal.target.state is None else by_keys(found, initial_state)
    unitary = is_unitary(found.case) and not _loses(found)
    return Aim(by_keys(found, aimed), initial, unitary)
