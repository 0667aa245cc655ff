"""Holds the engine's U or channel against the check's, over a whole run or over parts of it.

A run that is too long is covered by powers of its period or by strides. Unless strides reach all
its times, it is also covered on stretches.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qspin_cli.check.integrator import Progress, Solution, integrate, joined, unreported
from qspin_cli.check.states import powers, product
from qspin_cli.check.strides import by_strides, is_settled
from qspin_cli.check.verdicts import Difference, held_to, worst
from qspin_cli.check.windows import ANGLE, WindowPlan, thinned
from qspin_cli.maths.arrays import Reals

# The engine's maps from the first of some ascending times to each of them.
Engine = Callable[[Reals], Solution]

# Powers of one period reach at most so many output times, and none where they would err by more.
_MOST_POWERS, _POWERS_ERROR = 10_000, 1e-2

# Every error of the period is multiplied, so its windows are short enough to leave only rounding.
_PERIOD_ANGLE = 0.2

# The number of stretches. There are fewer than the most if each can then reach from one output time
# to the next.
_FEWEST, _MOST = 6, 32


def _middles(plan: WindowPlan, count: int) -> Reals:
    """The stretches' middles: half spread evenly over the run, and half where the state moves."""
    cuts, coupling = plan.cuts, plan.pace.coupling
    if not (coupling + plan.pace.loss).any():
        return np.linspace(cuts[0], cuts[-1], count)
    centers = (cuts[:-1] + cuts[1:]) / 2
    detuning = np.abs(plan.system.splitting(centers) - plan.pace.carrier)
    # A coupling moves the state at its own rate on resonance, and at coupling²/detuning off it.
    effect = coupling * (coupling / np.where(coupling, coupling + detuning, 1)) + plan.pace.loss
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


def _compare(ours: Solution, theirs: Solution) -> Difference:
    return held_to(np.abs(ours.U - theirs.U).max(axis=(0, 1, 3)), ours.error + theirs.error)


@dataclass(frozen=True)
class Verdict:
    """What the check found for one trace."""

    difference: Difference
    solution: Solution  # the integrator's, at those of the stored times that it was held against
    stretches: int | None = None  # None if the run was covered whole
    fraction: float = 1.0  # of the span
    through: str = ""  # how stored times were reached if not by integration, as in "strides"


def verify_whole(ours: Solution, stored: Solution) -> Verdict:
    """Holds the stored solution against the integrator's, whose times include the stored ones."""
    ours = ours.at(stored.t)
    return Verdict(_compare(ours, stored), ours)


def verify_partly(
    plan: WindowPlan,
    stored: Solution,
    engine: Engine,
    budget: float,
    progress: Progress = unreported,
) -> Verdict:
    """Checks a run that is beyond the budget, by powers of any period or by strides.

    Unless those settle it, stretches are held against the engine, run over them anew, and against
    the stored U.
    """
    repeated, through = by_powers(plan, stored.t, budget / 2), "powers of one period"
    if not repeated and stored.t[-1] > plan.times[0]:
        repeated, through = by_strides(plan, budget), "strides"
        if is_settled(repeated, plan):
            return replace(verify_whole(repeated, stored), through=through)
        repeated = repeated[1:]
    stretches = choose_stretches(plan, budget / 2)  # the engine has to cover them too
    differences, tied = [], [repeated or stored[:0]]
    for done, stretch in enumerate(stretches, 1):
        ours = integrate(stretch)
        differences.append(_compare(ours, engine(ours.t)))
        wanted = np.intersect1d(ours.t, stored.t)
        if ours.t[0] == plan.times[0]:
            tied.append(ours.at(wanted))
        elif len(wanted) > 1 and wanted[0] == ours.t[0]:
            carried = ours.at(wanted[1:]).after(stored.at(wanted[:1]))
            tied.append(replace(carried, error=math.sqrt(len(ours.U)) * carried.error))
        progress(done / len(stretches))
    differences += [_compare(ours, stored.at(ours.t)) for ours in tied]
    together = joined(tied)
    together = together[np.unique(together.t, return_index=True)[1]]
    covered = sum(np.ptp(stretch.times) for stretch in stretches) / np.ptp(plan.times)
    return Verdict(
        worst(differences), together, len(stretches), covered, through * bool(len(tied[0].t))
    )


def by_powers(plan: WindowPlan, times: Reals, budget: float) -> Solution | None:
    """U(start + k·T + r) = U(start + r)·U(start + T)^k, if H has a period T within the budget."""
    system, start = plan.system, float(plan.times[0])
    if (period := system.period()) is None:
        return None
    times, end = thinned(times, _MOST_POWERS), start + period.length
    counts, rests = np.divmod(times - start, period.length)
    first = WindowPlan(system, np.union1d(start + rests, [start, end]), _PERIOD_ANGLE)
    if first.work > budget:
        return None
    cycle = integrate(first)
    # The phase of S0 is kept out of the powers, which would multiply the rounding of T in it.
    U = cycle.U[..., 0] * system.common_phase(start, cycle.t).conj()
    horizon = np.maximum(np.abs(times), abs(start))
    error = (counts + 1) * (cycle.error[-1] + period.error(start))
    error += period.drift * horizon * (times - start)
    if not (near := (error < _POWERS_ERROR) & (counts > 0)).any():
        return None
    within = U[:, :, np.searchsorted(cycle.t, start + rests[near])]
    U = product(within, powers(U[:, :, -1], counts[near]))
    U *= system.common_phase(start, times[near])
    return Solution(times[near], U[..., None], error[near])
