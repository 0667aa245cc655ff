"""Holds a reported steady state against the integrator's: the state, its means and its maximum."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.check import steady, torus
from qspin_cli.check.averages import mean_maps
from qspin_cli.check.energies import Linear, accounts, flows_of, needs_H
from qspin_cli.check.floquet import system_of
from qspin_cli.check.integrator import Solution, integrate
from qspin_cli.check.maxima import (
    SAMPLING_WORK,
    WORK_PER_POINT,
    Met,
    Point,
    PointVerdict,
    judge,
    of_bloch_vectors,
    unreached,
)
from qspin_cli.check.observables import Reading, evaluate
from qspin_cli.check.states import evolved
from qspin_cli.check.system import CheckedSystem, CommonPeriod
from qspin_cli.check.verdicts import Difference, Values
from qspin_cli.check.windows import WindowPlan
from qspin_cli.maths.arrays import Reals

# The panels of a long period are up to so many times as wide as usual. They then have one node for
# each window.
_MOST_WIDENING = 8


def _panels(system: CheckedSystem, period: CommonPeriod, budget: float) -> steady.Panels | None:
    """Those of the steady state's period, unless they exceed the budget."""
    panels = steady.Panels(system, period)
    if (excess := panels.work / min(budget, 2 * SAMPLING_WORK)) > 1:
        panels = steady.Panels(system, period, widening=min(1.1 * excess, _MOST_WIDENING))
    return panels if panels.work <= budget else None


def _through_a_period(system: CheckedSystem, period: CommonPeriod, times: Reals) -> Solution:
    """The maps at the times of a period. Flows are divided by it, so the last are currents."""
    found = integrate(WindowPlan(system, np.unique(times)))
    found.U[4:] /= period.length
    return Solution(
        times,
        found.U[:, :, found.t.searchsorted(times)],
        0 * times + found.error[-1] + period.error(0.0),
    )


def _settled(shares: Reals, case: Case, budget: float) -> tuple[Solution, float] | None:
    """The maps from any state into the steady one, at some shares of its period, and their work."""
    system = system_of(case, flows=flows_of(case))
    if not (period := system.period()):
        return None
    times = period.length * (shares if period.frequency else np.ceil(shares))
    if (work := WORK_PER_POINT + WindowPlan(system, np.unique(times)).work) > budget:
        return None
    maps = _through_a_period(system, period, times)
    if not (fixed := steady.fixed_point(maps.U[:, :, -1, 0], float(maps.error[-1]))):
        return None
    settled = np.zeros(maps.U.shape)
    settled[:, 0] = np.tensordot(fixed[0], maps.U[:, :4], (0, 1))
    return Solution(shares, settled, maps.error + fixed[1]), work


def verify_steady_state(point: Point, budget: float) -> PointVerdict:
    """The reported state must come back after a period, with the mean and the maximum on its way.

    Slow relaxation brings back any state nearly, so it is also held against the fixed point.
    """
    case, claim, maps = point.case, point.claim, None
    assert claim.steady_P is not None and claim.steady_bloch is not None
    system = system_of(case, flows=flows_of(case))
    if not (period := system.period()):
        return _on_a_torus(point, budget)
    if (panels := _panels(system, period, budget)) and case.average:
        maps = mean_maps(
            case, partial(_settled, panels.times.ravel() / panels.period.length), budget
        )
    elif panels:
        maps = _through_a_period(panels.system, panels.period, panels.times.ravel())
    if not (panels and maps):
        return unreached(point, np.array([0, period.length]), budget)
    start, channel, own = (
        np.append(1, claim.steady_bloch),
        maps.U[:, :, -1, 0],
        float(maps.error[-1]),
    )
    on_nodes = evolved(maps.U[..., 0], start).reshape(4, *panels.times.shape)
    error = own + math.sqrt(3) * claim.error  # of P on the way, from the claimed state
    P = (on_nodes[0] - on_nodes[3]) / 2
    (mean, mean_error), (top, top_error) = panels.mean(P), steady.peak(P)
    maxima = top * np.array([1, abs(case.S1 - case.S0)])
    met = Met(maxima, panels.period.length, error + top_error)
    verdict = judge(point, met, 0.0).including(
        of_bloch_vectors(on_nodes[:, -1, -1], claim.steady_bloch, claim.error + error),
        Difference(abs(mean - claim.steady_P), claim.error + error + mean_error),
    )
    if fixed := steady.fixed_point(channel, own):
        allowed = claim.error + fixed[1]
        verdict = verdict.including(of_bloch_vectors(fixed[0], claim.steady_bloch, allowed))
    now, rows = Reading(case, on_nodes), channel[4:, :4].real
    if needs_H(case):
        scales = system.energy / period.length + abs(rows).max(axis=1)
        each = zip(flows_of(case), rows @ on_nodes[:, 0, 0], scales, strict=True)
        flowed = {name: Linear(current + 0 * P, scale) for name, current, scale in each}
        now = now._replace(more=accounts(case, panels.H, on_nodes, flowed, None))
    return replace(verdict, observed=_means(now, error, panels.mean))


def _on_a_torus(point: Point, budget: float) -> PointVerdict:
    """The integrator's own steady state must be the reported one, with its mean and its maximum."""
    case, claim, system = point.case, point.claim, system_of(point.case)
    assert claim.steady_P is not None and claim.steady_bloch is not None
    if not (found := torus.settled(system, budget)):
        return unreached(point, np.array([0, math.tau / system.steady_rate()]), budget)
    state, period, error = found
    mean, mean_error = found.mean(P := (state[0] - state[3]) / 2)
    # A maximum hides between the samples by at most an eighth of their second differences.
    hidden = sum(np.abs(np.diff(P, 2, axis)).max() for axis in (0, 1)) / 4
    met = Met(P.max() * np.array([1, abs(case.S1 - case.S0)]), period, error)
    verdict = judge(point, met, hidden / (P.max() + error)).including(
        of_bloch_vectors(state[:, 0, 0], claim.steady_bloch, claim.error + error),
        Difference(abs(mean - claim.steady_P), claim.error + error + mean_error),
    )
    if needs_H(case):  # only a trace, which has no means of those
        return verdict
    return replace(verdict, observed=_means(Reading(case, state), error + claim.error, found.mean))


def _means(
    now: Reading, error: float, mean_of: Callable[[Reals], tuple[float, float]]
) -> dict[str, Values]:
    """The means of what the case observes."""
    observed = {}
    for name, (values, errors) in evaluate(now.case.observed(), now, error).items():
        mean, mean_error = mean_of(values.real)
        observed[name] = Values(np.array(mean), np.array(mean_error + mean_of(errors)[0]))
    return observed
