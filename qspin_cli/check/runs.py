"""A run that the check solves whole, for the values of its state, or with noise its mean state."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.expressions import Tree
from qspin_cli.check.integrator import Solution, integrate
from qspin_cli.check.observables import Reading, evaluate
from qspin_cli.check.repeats import integrate_repeats
from qspin_cli.check.states import channel_of, evolved, initial_state, probability
from qspin_cli.check.system import CheckedSystem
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

    @property
    def times(self) -> Reals:
        """The output times, which move with the case's keys."""
        if self.rows is None or self.case.time is None:
            return np.array([self.case.stop], float)
        return self.case.time.values()[self.rows]

    def _plan(self, members: range) -> WindowPlan:
        system = CheckedSystem(self.case, self.coefficients(members))
        return WindowPlan(system, np.union1d(self.case.start, self.times))

    def work_until(self) -> Reals:
        """The work of `solve` up to each of the times, in the units of `WindowPlan.work`."""
        if self.by_powers:  # it then keeps to its budget by itself
            return np.full(len(self.times), 20.0 * _WORK_PER_SOLUTION)
        plan = self._plan(range(1))
        work = np.interp(self.times, plan.cuts, plan.work_until)
        return np.asarray(_WORK_PER_SOLUTION + self.realizations * np.maximum(work, 10))

    def solve(self, budget: float = math.inf) -> Solution | None:
        """The maps at the times, or with noise the mean channel. None if that is out of reach."""
        if self.by_powers:
            times = np.unique(self.times)
            found = integrate_repeats(self.case, times, budget)
            return found[times.searchsorted(self.times)] if len(found.t) == len(times) else None
        if self.work_until().max() > budget:
            return None
        count = len(self.times)
        total, error = np.zeros((4, 4, count, 1)), np.zeros(count)
        for first in range(0, self.realizations, _MEMBERS_AT_ONCE):
            found = integrate(self._plan(range(self.realizations)[first:][:_MEMBERS_AT_ONCE]))
            found = found[found.t.searchsorted(self.times)]
            if not self.case.noise:
                return found
            total += channel_of(found.U).sum(axis=3, keepdims=True)
            error = np.maximum(error, 4 * found.error)
        return Solution(found.t, total / self.realizations, error)

    def values(self, maps: Solution, trees: Mapping[str, Tree], slack: float) -> dict[str, Values]:
        """The maps, P and some expressions, each against t. `slack` adds to the maps' error."""
        channel, error = channel_of(maps.U[..., 0]), maps.error + slack
        state = evolved(channel, initial_state(self.case))
        found = evaluate(trees, Reading(self.case, state, channel, maps.t, self.frame), error)
        return found | {
            MAPS: Values(maps.U[..., 0].transpose(2, 0, 1), error),
            PROBABILITY: Values(probability(maps.U[..., 0]), 3 * error),
        }
