"""What a trace with relaxation says about its steady state, and why a case may have none."""

import math
from typing import NamedTuple

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.numbers import grid_ends, grid_values
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.engine.maps import bloch_of
from qspin_cli.engine.system import System
from qspin_cli.floquet import fluorescence as antibunching
from qspin_cli.floquet.fluorescence import count_panels, emission_spectrum
from qspin_cli.floquet.steady import GOAL, is_unique, plan_period, steady_states, working_period
from qspin_cli.jobs.job import SECONDS_PER_NODE
from qspin_cli.maths.arrays import largest
from qspin_cli.model.generator import Generator, Rates
from qspin_cli.model.periodicity import periods, why_never_periodic
from qspin_cli.observe.results import Correlation, Emission, Steady

NOT_UNIQUE = "it takes 'down', 'up' or 'T1', or dephasing together with a coupling"

# A spectrum holds all the panels of a period in memory, at 15 kB each.
_MOST_PANELS = 20_000

# On one core: for a panel of a spectrum, and for each frequency on it; for a delay at one time.
_SECONDS_PER_PANEL, _SECONDS_PER_FREQUENCY, _SECONDS_PER_DELAY = 2e-4, 3e-6, 2e-6

# A trace states its steady state unasked if a period has at most so many nodes.
_NODES_UNASKED = 20_000


def why_no_steady_state(generator: Generator) -> str | None:
    """What rules a periodic steady state out at some member of a batch."""
    if largest(generator.decay):
        return "decay"
    if np.isnan(periods(generator)).any():
        return why_never_periodic(generator) or "two tones that have no common period"
    return None


class SteadyOutcome(NamedTuple):
    """The steady state and its spectra. Each is None unless it is to be reported."""

    steady: Steady | None = None
    emission: Emission | None = None
    g2: Correlation | None = None
    warnings: tuple[str, ...] = ()


class SteadyOutputs:
    """The steady state, `emission` and `g2` of one trace, and their forecast `seconds`.

    Raises InputError if the case asks for `emission` or `g2`, and cannot have them.
    """

    def __init__(self, case: Case, system: System) -> None:
        self._case, self._system, self._wanted, self.seconds = case, system, False, 0.0
        if not case.relaxation:
            return
        asked = "emission" if case.emission is not None else "g2" if case.g2 is not None else None
        if obstacle := why_no_steady_state(system.generator):
            lack = f"with {obstacle} there is none; leave it out, or make the drive periodic"
        elif is_unique(system.generator, period := float(working_period(system)))[0]:
            nodes = plan_period(system, period, case.tolerance).nodes
            self._wanted = bool(asked) or nodes <= _NODES_UNASKED
            self.seconds = self._forecast(period, nodes) if self._wanted else 0.0
            return
        else:
            lack = f"this case has no unique one; {NOT_UNIQUE}"
        if asked:
            raise InputError(Problem(f"needs a steady state, and {lack}", (asked,)))

    def _forecast(self, period: float, nodes: int) -> float:
        case, system = self._case, self._system
        each = system.cost * SECONDS_PER_NODE * nodes
        seconds = 2 * each
        if case.emission is not None:
            highest = max(map(abs, grid_ends(case.emission)))
            panels = nodes / 12 if nodes > 12 * _MOST_PANELS else 0.0
            if (panels := panels or count_panels(system, period, highest).sum()) > _MOST_PANELS:
                message = (
                    f"would take {panels:.3g} panels in one period of the drive, and the limit is"
                    f" {_MOST_PANELS:,}; check the units of its frequencies and of the rates"
                )
                raise InputError(Problem(message, ("emission",)))
            seconds += panels * (_SECONDS_PER_PANEL + _SECONDS_PER_FREQUENCY * len(case.emission))
        if case.g2 is not None:
            _, up, _ = system.generator.relaxation or Rates()
            if not (up or any(t.bounds(0.0, period).peak for t in system.generator.coupling)):
                message = "is undefined for a qubit that never emits; give it a coupling"
                raise InputError(Problem(message, ("g2",)))
            times = max(
                2, min(2 * nodes / antibunching.NODES_PER_TIME, antibunching.MOST_WORK / nodes)
            )
            seconds += times * (each + _SECONDS_PER_DELAY * len(case.g2))
        return seconds

    def evaluate(self) -> SteadyOutcome:
        if not self._wanted:
            return SteadyOutcome()
        case, system, generator = self._case, self._system, self._system.generator
        found, period = steady_states(system, case.tolerance), float(periods(generator)[0])
        steady = Steady(
            P=float(found.mean_P[0]),
            delta_E=float(found.mean_P[0]) * abs(case.S1 - case.S0),
            max_P=float(found.max_P[0]),
            state=bloch_of(found.state)[1:, 0],
            period=period,
            error_estimate=float(found.error[0]),
        )
        emission, g2, shares = None, None, {}
        if case.emission is not None:
            emission = emission_spectrum(system, found, grid_values(case.emission))
            down, up, dephasing = generator.relaxation or Rates()
            # No line is higher than about the longest lifetime.
            shares["emission"] = emission.error_estimate * float(down + up or dephasing)
        if case.g2 is not None:
            delays, constant = grid_values(case.g2), period == math.inf
            g2 = antibunching.second_order_correlation(
                system, found, delays, constant, case.tolerance
            )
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
