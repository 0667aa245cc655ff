"""Holds the maxima that a scan reports against what the integrator meets.

This module chooses a search for each point, and runs the searches. `claims` has what they share,
and `finite_maxima`, `all_time_maxima` and `steady_maxima` have one kind of scan each.
"""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from qspin_cli.check.all_time_maxima import EndlessSearch, PeriodicSearch
from qspin_cli.check.claims import Claim, MaximumSearch, Point, PointVerdict
from qspin_cli.check.finite_maxima import FiniteSearch, RepeatedSearch, TooLongSearch
from qspin_cli.check.integrator import Progress, unreported, walk
from qspin_cli.check.panels import Panels
from qspin_cli.check.steady_maxima import (
    FEWEST_PHASES,
    MOST_PHASES,
    SteadySearch,
    SteadyTooLongSearch,
)
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import ANGLE, WindowPlan

__all__ = ["Claim", "MaximumSearch", "Point", "PointVerdict", "search_for", "verify_points"]

# The edges of the windows are where a maximum is looked for. They lie this many radians apart, or
# as near to it as this much work allows.
_FINEST_ANGLE, _SAMPLING_WORK = 0.02, 20_000

# A run that has no end is followed through so many windows of so many radians.
_ENDLESS_WINDOWS, _ENDLESS_ANGLE = 8000, 0.1


def verify_points(
    searches: Sequence[MaximumSearch], progress: Progress = unreported
) -> list[PointVerdict]:
    """The verdict of each search. All are integrated side by side."""
    legs = walk([search.plan for search in searches], progress)
    return [
        searches[index].verdict(leg for _, leg in own)
        for index, own in groupby(legs, key=lambda pair: pair[0])
    ]


def search_for(point: Point, budget: float) -> MaximumSearch:
    """The most thorough search that fits the budget, which is in units of `WindowPlan.work`."""
    if point.claim.steady_P is not None:
        return _steady_search(point, budget)
    case, start, peak = point.case, point.case.start, point.claim.t_at_max
    if point.by_powers:
        return RepeatedSearch(
            point, WindowPlan(CheckedSystem(case, steps=((), 0.0)), np.array([start])), budget
        )
    system = CheckedSystem(case, point.Z, as_U=peak is None)  # over all time, nothing relaxes
    if peak is not None:  # only a scan over a finite time reports the time of its peak
        stop = case.stop or 0.0
        plan = WindowPlan(system, np.unique([start, peak if start < peak < stop else start, stop]))
        if plan.work <= budget:
            return FiniteSearch(point, _sampled(plan))
        head = WindowPlan(system, np.unique([start, plan.time_after(budget / 2)]))
        return TooLongSearch(point, head, plan, budget)
    period = system.period()
    if (
        period
        and (plan := WindowPlan(system, np.array([start, start + period.length]))).work <= budget
    ):
        return PeriodicSearch(point, _sampled(plan), period)
    length = 2 * _ENDLESS_WINDOWS * _ENDLESS_ANGLE / system.steady_rate()
    plan = WindowPlan(system, np.array([start, start + length]), _ENDLESS_ANGLE)
    return EndlessSearch(point, plan, is_torus=period is None)


def _steady_search(point: Point, budget: float) -> MaximumSearch:
    system = CheckedSystem(point.case)
    period = system.period()
    whole = WindowPlan(
        system, np.array([0, period.length if period else math.tau / system.steady_rate()])
    )
    # Even samples converge fast only if H is smooth throughout.
    panels = Panels(system, period) if period and len(system.cuts(0, period.length)) else None
    if period is None or (panels or whole).work > budget:
        budget = min(budget, max(whole.work, _SAMPLING_WORK))
        return SteadyTooLongSearch(point, WindowPlan(system, whole.times[:1]), whole, budget)
    if panels:
        return SteadySearch(point, WindowPlan(system, np.unique(panels.times)), period, panels)
    fine = _sampled(whole)
    phases = 2 * int(np.clip(fine.windows + 2, FEWEST_PHASES, MOST_PHASES) / 2)
    return SteadySearch(
        point, WindowPlan(system, np.linspace(0, period.length, phases + 1), fine.angle), period
    )


def _sampled(plan: WindowPlan) -> WindowPlan:
    """The same plan with shorter windows, so that less of a maximum can hide between them."""
    angle = float(np.clip(ANGLE * plan.work / _SAMPLING_WORK, _FINEST_ANGLE, ANGLE))
    return WindowPlan(plan.system, plan.times, angle)
