"""The continuous maximum of a mean over realizations, from the curves that the kernel adds up."""

import numpy as np

from qspin_cli.engine.sweep import TIE
from qspin_cli.maths import extrema
from qspin_cli.maths.arrays import Reals

# Past this many nodes, a curve would take too much memory.
MOST_CURVE_NODES = 1_000_000


def first_highest(heights: Reals, times: Reals) -> tuple[Reals, Reals]:
    """The maximum along the first axis, and the earliest time at which it is tied."""
    best = heights.max(axis=0)
    return best, np.where(heights >= best - TIE * np.abs(best), times, np.inf).min(axis=0)


def curve_peaks(edges: Reals, curves: Reals) -> tuple[Reals, Reals]:
    """The maximum of each curve's modulus, and its time.

    `curves` has the shape (curve, panel, point), and `edges` (panel + 1, curve or 1).
    """
    samples = curves.T
    # A panel that stays below its curve's highest sample need not be searched.
    bar = np.broadcast_to(np.abs(samples).max(axis=(0, 1)), samples.shape[1:]).ravel()
    heights, places = (
        found.reshape(samples.shape[1:])
        for found in extrema.maxima_of_modulus(samples.reshape(len(samples), -1), TIE, bar)
    )
    times = np.where(places < 1, edges[:-1] + places * np.diff(edges, axis=0), edges[1:])
    return first_highest(heights, times)
