"""A case's steady state, `emission` and `g2` at one point: their cost, and why it may have none."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.numbers import grid_ends, grid_values
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.engine.maps import bloch_of
from qspin_cli.floquet import fluorescence
from qspin_cli.floquet.period_map import peak_sum
from qspin_cli.floquet.steady import GOAL, Periodic, SteadyStates, why_no_steady_state
from qspin_cli.jobs.job import SECONDS_PER_NODE
from qspin_cli.model.generator import Rates
from qspin_cli.observe.results import Correlation, Emission, Steady

NOT_UNIQUE = (
    "it takes 'down', 'up' or 'T1', a jump such as 'lower', or dephasing together with a coupling"
    " across its axis"
)

# A spectrum holds all the panels of a period in memory, at 15 kB each.
_MOST_PANELS = 20_000

# On one core: for a frequency on one panel, or a delay at one time. A panel of a spectrum costs as
# much as so many frequencies besides.
_SECONDS_PER_VALUE, _VALUES_PER_PANEL = 3e-6, 70

# A trace states its steady state unasked if a period has at most so many nodes.
_NODES_UNASKED = 20_000


class SteadyOutcome(NamedTuple):
    """The steady state and its spectra. Each is None unless it is to be reported."""

    steady: Steady | None = None
    emission: Emission | None = None
    g2: Correlation | None = None
    warnings: tuple[str, ...] = ()


class SteadyOutputs:
    """The steady state, `emission` and `g2` of a case at one point, and their forecast `seconds`.

    Raises InputError if the case asks for `emission` or `g2`, and cannot have them.
    """

    def __init__(self, case: Case) -> None:
        self._case, self._wanted, self.seconds = case, False, 0.0
        if not case.relaxation:
            return
        asked = "emission" if case.emission is not None else "g2" if case.g2 is not None else None
        if obstacle := why_no_steady_state(generator := case.generator()):
            lack = f"with {obstacle} there is none; leave it out, or make the drive periodic"
        else:
            self._periodic = Periodic(generator, case.tolerance)
            if not asked and self._periodic.plan.nodes > _NODES_UNASKED:
                return
            self.seconds, self._wanted = self._forecast(), True
            # Where the jumps do not settle it, only the period's map can tell.
            settled = not asked or self._periodic.damping.polarises[0]
            if settled or not math.isnan(self._found.error[0]):
                self._require_light()
                return
            lack = f"this case has no unique one; {NOT_UNIQUE}"
        if asked:
            raise InputError(Problem(f"needs a steady state, and {lack}", (asked,)))

    @cached_property
    def _found(self) -> SteadyStates:
        return self._periodic.steady_state()

    def _forecast(self) -> float:
        case, periodic = self._case, self._periodic
        each = SECONDS_PER_NODE * periodic.work
        seconds = 2 * each
        if case.emission is not None:
            panels = periodic.plan.nodes / 12  # at least; so many are not even listed
            if panels <= _MOST_PANELS:
                highest = max(map(abs, grid_ends(case.emission)))
                panels = fluorescence.count_panels(periodic, highest)[1].sum()
            if panels > _MOST_PANELS:
                message = (
                    f"would take {panels:.3g} panels in one period of the drive, and the limit is"
                    f" {_MOST_PANELS:,}; check the units of its frequencies and of the rates"
                )
                raise InputError(Problem(message, ("emission",)))
            seconds += panels * _SECONDS_PER_VALUE * (_VALUES_PER_PANEL + len(case.emission))
        if case.g2 is not None:
            times = 2 * fluorescence.g2_times(periodic)[0]
            seconds += times * (each + _SECONDS_PER_VALUE * len(case.g2))
        return seconds

    def _require_light(self) -> None:
        """Raises InputError if the case asks for g², and its steady state is state 0."""
        generator = self._periodic.generator
        if self._case.g2 is None or (generator.relaxation or Rates()).up:
            return
        if generator.losses:  # a jump may excite the qubit, or undo what the coupling does
            emits = self._found.mean_P[0] > self._found.P_error[0]
        else:
            emits = peak_sum(generator.coupling, self._periodic.period) > 0
        if not emits:
            remedy = "a stronger" if generator.coupling and generator.losses else "a"
            message = f"is undefined for a qubit that never emits; give it {remedy} coupling"
            raise InputError(Problem(message, ("g2",)))

    def evaluate(self) -> SteadyOutcome:
        if not self._wanted:
            return SteadyOutcome()
        case, periodic, found = self._case, self._periodic, self._found
        steady = Steady(
            P=float(found.mean_P[0]),
            delta_E=float(found.mean_P[0]) * abs(case.S1 - case.S0),
            max_P=float(found.max_P[0]),
            state=bloch_of(found.state)[1:, 0],
            period=math.inf if periodic.constant[0] else float(found.period),
            error_estimate=float(found.error[0]),
        )
        emission, g2, shares = None, None, {}
        if case.emission is not None:
            emission = fluorescence.emission_spectrum(periodic, found, grid_values(case.emission))
            # No line is higher than about the longest lifetime.
            along, across = np.ravel([periodic.damping.longitudinal, periodic.damping.transverse])
            rate = along or across
            shares["emission"] = emission.error_estimate * float(rate)
        if case.g2 is not None:
            g2 = fluorescence.second_order_correlation(periodic, found, grid_values(case.g2))
            shares["g2"] = g2.error_estimate
        goal = max(GOAL, 10 * case.tolerance)
        if not (shares or steady.error_estimate <= goal):
            return SteadyOutcome()  # nobody asked for it
        warnings = [
            f"{name} is less accurate than the {goal:g} that it aims for: its error may be"
            f" {share:.0e} of its scale"
            for name, share in {"the steady state": steady.error_estimate, **shares}.items()
            if not share <= goal
        ]
        return SteadyOutcome(steady, emission, g2, tuple(warnings))
