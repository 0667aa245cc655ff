"""Chooses the stretches of a run that are checked, when the whole would take too long."""

import math

import numpy as np

from qspin_cli.check.windows import ANGLE, WindowPlan
from qspin_cli.maths.arrays import Reals

# The number of stretches. There are fewer than the most if each can then reach from one output time
# to the next.
_FEWEST, _MOST = 6, 32


def _middles(plan: WindowPlan, count: int) -> Reals:
    """The stretches' middles: half spread evenly over the run, and half where the coupling acts."""
    cuts, coupling = plan.cuts, plan.pace.coupling
    if not coupling.any():
        return np.linspace(cuts[0], cuts[-1], count)
    centers = (cuts[:-1] + cuts[1:]) / 2
    detuning = np.abs(plan.system.splitting(centers) - plan.pace.carrier)
    # A coupling moves the state at its own rate on resonance, and at coupling²/detuning off it.
    effect = coupling * (coupling / np.where(coupling, coupling + detuning, 1))
    total, aimed = np.append(0, np.cumsum(effect * np.diff(cuts))), count // 2 - 1
    return np.sort(
        [
            *np.linspace(cuts[0], cuts[-1], count - aimed - 1),
            *np.interp((np.arange(aimed) + 0.5) / aimed * total[-1], total, cuts),
            centers[effect.argmax()],
        ]
    )


def choose_stretches(plan: WindowPlan, budget: float) -> list[WindowPlan]:
    """Ascending stretches, each from one of the plan's times to another where that fits."""
    times = plan.times
    work = np.interp(times, plan.cuts, plan.work_until)
    share = 1.05 * float(np.median(np.diff(work)))
    share = share if _FEWEST <= budget / share <= _MOST else budget / _MOST
    stretches, reached = [], -math.inf
    for middle in _middles(plan, round(budget / share)):
        if middle <= reached:
            continue
        before = float(np.interp(middle, plan.cuts, plan.work_until)) - share / 2
        before = max(min(before, plan.work - share), 0.0)
        start, stop = plan.time_after(before), plan.time_after(before + share)
        after = min(int(np.searchsorted(times, middle, side="right")), len(times) - 1)
        if work[after] - work[after - 1] <= share:
            first = min(np.searchsorted(work, max(before, work[after] - share)), after - 1)
            last = max(np.searchsorted(work, work[first] + share, side="right") - 1, after)
            start, stop = times[first], times[last]
        if (start := max(start, reached)) >= stop:
            continue
        stretch = plan.between(start, stop)
        # Very late, doubles lie too far apart to be the edges of windows.
        coarseness = stretch.pace.rate.max() * math.ulp(max(abs(start), abs(stop)))
        if coarseness < ANGLE / 4 and stretch.work < 2 * share:
            stretches.append(stretch)
            reached = stop
    return stretches
