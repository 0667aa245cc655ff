"""A run that the check solves whole, for the values of its state, or of its mean state."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.expressions import Tree
from qspin_cli.check.averages import mean_maps, typical_members
from qspin_cli.check.energies import Linear, accounts, flows_of, needs_H
from qspin_cli.check.floquet import system_of
from qspin_cli.check.integrator import Solution, integrate, joined
from qspin_cli.check.observables import Reading, evaluate
from qspin_cli.check.repeats import integrate_repeats, steps_around
from qspin_cli.check.states import channel_of, evolved, initial_state, probability
from qspin_cli.check.strides import by_strides, is_settled
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.traces import by_powers
from qspin_cli.check.verdicts import Values
from qspin_cli.check.windows import WindowPlan
from qspin_cli.maths.arrays import Integers, Reals

# The work of a solution besides its windows, and the realizations that are integrated at once.
_WORK_PER_SOLUTION, _MEMBERS_AT_ONCE = 1000, 64

# The names of the maps and of P among a run's values. No name in `observe` has a slash.
MAPS, PROBABILITY = "/maps", "/P"


@dataclass(frozen=True)
class Run:
    """A trace at some of its times, or a point of a finite scan at its end."""

    case: Case
    frame: float  # as in `Reading`
    rows: Integers | None  # of the case's times; None for its stop
    coefficients: Callable[[range], Reals | None]  # Z of some realizations
    realizations: int = 1
    by_powers: bool = False  # whether its sequence has too many repeats to be integrated

    fixed_times: Reals | None = None  # in the place of the case's own
    with_flows: bool = True  # whether its maps carry the heat and the work that the case observes

    @property
    def flows(self) -> Sequence[str]:
        return flows_of(self.case) if self.with_flows else ()

    @property
    def times(self) -> Reals:
        """The output times, which move with the case's keys."""
        if self.fixed_times is not None:
            return self.fixed_times
        if self.rows is None or self.case.time is None:
            return np.array([self.case.stop], float)
        return self.case.time.values()[self.rows]

    def _plan(self, members: range) -> WindowPlan:
        system = system_of(self.case, self.coefficients(members), self.flows)
        return WindowPlan(system, np.union1d(self.case.start, self.times))

    def _work_until(self, plan: WindowPlan) -> Reals:
        work = np.interp(self.times, plan.cuts, plan.work_until)
        return np.asarray(_WORK_PER_SOLUTION + self.realizations * np.maximum(work, 10))

    def work_until(self) -> Reals:
        """The work of `solve` up to each of the times, in the units of `WindowPlan.work`."""
        if self.by_powers:  # it then keeps to its budget by itself
            return np.full(len(self.times), 20.0 * _WORK_PER_SOLUTION)
        return typical_members(self.case) * self._work_until(self._plan(range(1)))

    def solve(self, budget: float = math.inf) -> Solution | None:
        """The maps at the times, or the mean channel. None if that is out of reach."""
        if self.case.average:
            return mean_maps(
                self.case, lambda own, rest: replace(self, case=own)._solved(rest), budget
            )
        solved = self._solved(budget)
        return solved[0] if solved else None

    def _solved(self, budget: float) -> tuple[Solution, float] | None:
        """The same without any `average`, and the work that it took."""
        case, times = self.case, np.unique(self.times)
        if self.by_powers:
            found, work = integrate_repeats(case, times, budget, self.flows), self.work_until()[0]
        elif (work := self._work_until(plan := self._plan(range(1))).max()) <= budget:
            found = self._mean_over_noise() if case.noise else integrate(plan).at(times)
        elif powered := by_powers(plan, times, budget):
            first = integrate(WindowPlan(plan.system, plan.times[plan.times < powered.t[0]]))
            found, work = joined([first.at(times), powered]), budget / 10
        elif self.realizations == 1 and is_settled(found := by_strides(plan, budget), plan):
            found, work = found.at(times), budget / 10
        else:
            return None
        return (found[times.searchsorted(self.times)], work) if len(found.t) == len(times) else None

    def _mean_over_noise(self) -> Solution:
        total, error, times = np.zeros(1), np.zeros(1), np.unique(self.times)
        for first in range(0, self.realizations, _MEMBERS_AT_ONCE):
            found = integrate(self._plan(range(self.realizations)[first:][:_MEMBERS_AT_ONCE]))
            found = found.at(times)
            total = total + channel_of(found.U).sum(axis=3, keepdims=True)
            error = np.maximum(error, 4 * found.error)
        return Solution(times, total / self.realizations, error)

    def reading(self, state: Reals, t: Reals, maps: Solution | None = None) -> Reading:
        """The reading of a state at some times. Heat and work are known if the maps carry them."""
        case, channel = self.case, None if maps is None else channel_of(maps.U[..., 0])
        now = Reading(case, state, None if channel is None else channel[:4, :4], t, self.frame)
        if not needs_H(case):
            return now
        steps = (steps_around(case, t), case.start) if self.by_powers else None
        system = CheckedSystem(case.at(noise=None), as_U=True, steps=steps)
        initial, flowed = initial_state(case), {}
        if channel is not None and len(channel) > 4:
            for name, row in zip(self.flows, channel[4:, :4], strict=True):
                flowed[name] = Linear(initial @ row, system.energy + np.abs(row).max())
        H, at_first = (cache(partial(system.H.at, x)) for x in (t, np.array([case.start])))
        return now._replace(more=accounts(case, H, state, flowed, (at_first, initial[:, None])))

    def observed(
        self, maps: Solution, trees: Mapping[str, Tree], slack: float
    ) -> dict[str, Values]:
        """Some expressions, each against t. `slack` adds to the maps' error."""
        state = evolved(maps.U[..., 0], initial_state(self.case))
        return evaluate(trees, self.reading(state, maps.t, maps), maps.error + slack)

    def values(self, maps: Solution, trees: Mapping[str, Tree], slack: float) -> dict[str, Values]:
        """The same, and the maps and P."""
        found = self.observed(maps, trees, slack)
        if self.flows and not self.case.is_mixed:  # they took a channel, and the result has U
            maps = replace(self, with_flows=False).solve() or maps
        U, error = maps.U[:4, :4, :, 0], maps.error + slack
        return found | {
            MAPS: Values(U.transpose(2, 0, 1), error),
            PROBABILITY: Values(probability(U), 3 * error),
        }
