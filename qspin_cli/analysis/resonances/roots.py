"""Zeros of nearly linear functions, many at once and in few calls.

SciPy's `find_root` narrows both ends of a bracket, which takes twice the calls, and its own work
for one call is more than that of reading a detector.
"""

from collections.abc import Callable

import numpy as np

from qspin_cli.maths.arrays import Integers, Reals

_MOST_STEPS = 120  # enough to halve any bracket down to rounding, at every other step

# Takes places and the indices of their brackets. Gives the values, and how small is small enough.
Function = Callable[[Reals, Integers], tuple[Reals, Reals]]


def roots(function: Function, ends: Reals, values: Reals, resolution: Reals) -> Reals:
    """One zero between each pair of `ends` (2, bracket), or NaN where the function is NaN.

    The secant method is used while it stays inside and halves the value, and bisection otherwise.
    """
    found, active = np.full(len(resolution), np.nan), np.arange(len(resolution))
    (opposite, x), (previous_value, value) = ends, values
    trial = x - value * (x - opposite) / (value - previous_value)
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        previous, previous_value, x = x, value, trial
        value, small = function(x, active)
        opposite = np.where((value > 0) == (previous_value > 0), opposite, previous)
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = x - value * (x - previous) / (value - previous_value)
        inside = (secant - x) * (secant - opposite) <= 0
        quick = inside & (2 * np.abs(value) <= np.abs(previous_value))
        trial = np.where(quick, secant, (x + opposite) / 2)
        done = (np.abs(value) <= small) | (np.abs(trial - x) <= resolution)
        if (going := ~done & np.isfinite(value)).all():
            continue
        found[active[done]] = np.where(quick, secant, x)[done]
        found[active[np.isnan(value)]] = np.nan
        active, x, value, trial, opposite, resolution = (
            array[going] for array in (active, x, value, trial, opposite, resolution)
        )
    return found
