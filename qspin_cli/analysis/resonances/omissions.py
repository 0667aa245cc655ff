"""Warnings of what a list of lines leaves out."""

import numpy as np

from qspin_cli.analysis.resonances.detector import Axis
from qspin_cli.maths.arrays import Flags, Reals

# A line takes mean_P to ½. What stays below this height, or rises less than this over its
# surroundings, is the ripple of the background. Both are empirical.
_HEIGHT, _PROMINENCE = 0.2, 0.05

# Without a splitting, lines of so many carrier photons are wide enough for a grid to touch. They
# are not listed, so this much of one is reported.
_PHOTONS, _SHOULDER = np.array([3, 5]), 0.01


def unlisted_peaks(axis: Axis, grid: Reals, mean_P: Reals, spans: Reals) -> list[str]:
    """A warning, if mean_P has peaks on a scan's grid that no line's span accounts for."""
    x, index = np.unique(grid, return_index=True)
    y = mean_P[index]
    usable = np.isfinite(y)
    if axis.name != "S1" and axis.has_two_tones:  # the mean jumps where the tones lock
        usable &= axis.tones(x).cycles()[0] < 0
    x, y = x[usable], y[usable]
    doubled = axis.is_unsplit and axis.has_two_tones
    tops = 1 + np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] > y[2:]))
    tops = tops[y[tops] > (_SHOULDER if doubled else _HEIGHT)]
    within = (spans[0] <= x[tops + 1, None]) & (x[tops - 1, None] <= spans[1])
    listed = within.any(axis=1)
    if listed.any() and not doubled:  # only a double line has fringes; others have one peak
        distances = np.where(within, np.abs(x[tops, None] - spans.mean(axis=0)), np.inf)
        listed &= (within & (distances == distances.min(axis=0))).any(axis=1)
    tops = tops[~listed]
    if len(tops):
        from scipy.signal import peak_prominences  # slow to import

        rises = peak_prominences(y, tops)[0]
        shown = (rises >= _PROMINENCE) & (y[tops] > _HEIGHT)
        if doubled:
            shown |= (rises >= _SHOULDER) & _holds_a_line(axis, x[tops - 1], x[tops + 1])
        tops = tops[shown]
    if not len(tops):
        return []
    peaks = "1 peak of mean_P is" if len(tops) == 1 else f"{len(tops):,} peaks of mean_P are"
    causes = "take several carrier photons" if doubled else "merge"
    return [
        f"{peaks} not in the list of lines (see {axis.key} = {x[tops[y[tops].argmax()]]:.8g}):"
        f" a strong drive makes fringes, and lines that {causes} or lie beyond max_order"
    ]


def _holds_a_line(axis: Axis, left: Reals, right: Reals) -> Flags:
    """Whether n·omega0 = m·omega between the ends, for an m of `_PHOTONS`."""
    first, last = (
        np.floor(np.outer(_PHOTONS, tones.omega / tones.omega0))
        for tones in (axis.tones(left), axis.tones(right))
    )
    return np.asarray((first != last).any(axis=0))


def strong_lines_beyond(max_order: int, highest: int) -> list[str]:
    """A warning, if the `highest` order of a strong line is past the cut-off."""
    if highest <= max_order:
        return []
    return [
        f"so strong a drive has lines beyond the order {max_order}, which are left out; set"
        f" max_order to {highest} to list them"
    ]
