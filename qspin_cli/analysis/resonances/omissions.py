"""Warnings of what a list of lines leaves out."""

import numpy as np

from qspin_cli.analysis.resonances.probe import Axis
from qspin_cli.maths.arrays import Reals

# A line takes mean_P to ½. What stays below half of that, or barely rises over its surroundings, is
# the ripple of the background.
_HEIGHT, _PROMINENCE = 0.25, 0.1


def unlisted_peaks(axis: Axis, grid: Reals, mean_P: Reals, spans: Reals) -> list[str]:
    """Of the peaks of mean_P on a scan's grid that lie in none of a search's `spans`."""
    x, index = np.unique(grid, return_index=True)
    y = mean_P[index]
    usable = np.isfinite(y)
    if axis.name != "S1" and axis.has_two_tones:  # the mean jumps where the tones lock
        usable &= axis.tones(x).cycles()[0] < 0
    x, y = x[usable], y[usable]
    tops = 1 + np.flatnonzero((y[1:-1] > np.maximum(y[:-2], _HEIGHT)) & (y[1:-1] > y[2:]))
    listed = ((spans[0] <= x[tops + 1, None]) & (x[tops - 1, None] <= spans[1])).any(axis=1)
    tops = tops[~listed]
    if len(tops):
        from scipy.signal import peak_prominences  # slow to import

        tops = tops[peak_prominences(y, tops)[0] >= _PROMINENCE]
    if not len(tops):
        return []
    peaks = "1 peak of mean_P is" if len(tops) == 1 else f"{len(tops):,} peaks of mean_P are"
    return [
        f"{peaks} not in the list of lines (see {axis.key} = {x[tops[y[tops].argmax()]]:.8g}):"
        " a strong drive makes fringes, and lines that merge or lie beyond max_order"
    ]


def strong_lines_beyond(max_order: int, highest: int) -> list[str]:
    """Of the orders past the cut-off, if the `highest` of a strong line is one."""
    if highest <= max_order:
        return []
    return [
        f"so strong a drive has lines beyond the order {max_order}, which are left out; set"
        f" max_order to {highest} to list them"
    ]
