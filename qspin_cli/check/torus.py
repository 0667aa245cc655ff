"""The steady state under two tones that have no common period: a run that forgets its start.

The run begins so long before t = 0 that every state has become the same one by then. From there, a
mean in time under a smooth window is the mean over both phases.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qspin_cli.check.integrator import Solution, beginning, integrate
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import WindowPlan
from qspin_cli.maths.arrays import Reals

# The start is forgotten once two states differ by less than this.
_FORGOTTEN = 1e-11

# The window spans so many radians of the slowest beat m·ω1 − n·ω2 that a mean keeps less than
# `_LEFT` of it. Beats count up to this order, beside those that a strong drive brings.
_RADIANS, _LEFT, _ORDER = 250, 1e-6, 6

# The radians of the fastest motion between two samples.
_SAMPLING = 0.7


def settled(system: CheckedSystem, budget: float) -> tuple[Reals, float] | None:
    """The state (1, x, y, z) at t = 0 and its error, unless it settles too slowly."""
    so_far, stop, length = beginning(system, 0.0), 0.0, 100 / system.steady_rate()
    while (left := float(np.linalg.norm(so_far.U[1:4, 1:4, -1, 0], 2))) > _FORGOTTEN:
        plan = WindowPlan(system, np.array([stop - length, stop]))
        if (budget := budget - plan.work) < 0:
            return None
        so_far, stop = so_far.after(integrate(plan)), stop - length
        length = -stop / 2
    return so_far.U[:4, 0, -1, 0].real, 2 * (left + float(so_far.error[-1]))


class LongRun(NamedTuple):
    """The maps from t = 0 at evenly spaced times, over many of the slowest beats."""

    maps: Solution

    @classmethod
    def of(cls, system: CheckedSystem, tones: Sequence[float], budget: float) -> "LongRun | None":
        rate, (slow, fast) = system.steady_rate(), (min(tones), max(tones))
        orders = np.arange(1, _ORDER + math.ceil(rate / fast) + 1) * fast
        beat = min(slow, np.abs(orders - slow * np.round(orders / slow)).min())
        length = _RADIANS / max(beat, 1e-30)
        if 2 * WindowPlan(system, np.array([0, length])).work > budget:
            return None
        times = np.linspace(0, length, math.ceil(length * rate / _SAMPLING))
        return cls(integrate(WindowPlan(system, times)))

    def mean(self, values: Reals) -> tuple[float, float]:
        """The mean of values at the times, and its error from shorter and coarser means."""
        third = len(values) // 3
        whole, *others = map(_windowed, (values, values[third:], values[:-third], values[::2]))
        return whole, 2 * max(abs(x - whole) for x in others) + _LEFT * float(np.ptp(values))


def _windowed(values: Reals) -> float:
    s = (np.arange(len(values)) + 0.5) / len(values)
    weights = np.exp(-1 / (s * (1 - s)))
    return float(weights @ values / weights.sum())
