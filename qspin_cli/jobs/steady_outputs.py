"""A case's steady state, its spectra and its modes at one point, and why it may have none."""

import math
from functools import cached_property
from typing import NamedTuple

from qspin_cli.case.case import Case
from qspin_cli.case.numbers import grid_ends, grid_values
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.engine.maps import bloch_of
from qspin_cli.evolution.modes import peak_sum
from qspin_cli.evolution.secular import Secular
from qspin_cli.floquet import fluorescence
from qspin_cli.floquet.steady import (
    GOAL,
    Periodic,
    SecularPeriod,
    SteadyStates,
    one_period,
    why_no_steady_state,
)
from qspin_cli.floquet.two_tones import TwoTones, has_two_tones
from qspin_cli.jobs.floquet_outputs import floquet_of_trace, floquet_seconds
from qspin_cli.jobs.job import SECONDS_PER_NODE
from qspin_cli.maths.arrays import highest
from qspin_cli.model.generator import Rates
from qspin_cli.observe.results import Absorption, Correlation, Emission, Floquet, Steady

NOT_UNIQUE = (
    "it takes 'down', 'up' or 'T1', a jump such as 'lower', dephasing together with a coupling"
    " across its axis, or a bath that links two distinct eigenstates or modes"
)

# A spectrum holds all the panels of a period in memory, at 15 kB each.
_MOST_PANELS = 20_000

# On one core: for a frequency on one panel, or a delay at one time. A panel of a spectrum costs as
# much as so many frequencies besides.
_SECONDS_PER_VALUE, _VALUES_PER_PANEL = 3e-6, 70

# A trace states its steady state unasked if a period has at most so many nodes.
_NODES_UNASKED = 20_000
# Under two tones it may have a tenth of that, and so many harmonics.
_HARMONICS_UNASKED = 256


class SteadyOutcome(NamedTuple):
    """The steady state and its spectra. Each is None unless it is to be reported."""

    steady: Steady | None = None
    emission: Emission | None = None
    g2: Correlation | None = None
    warnings: tuple[str, ...] = ()
    absorption: Absorption | None = None
    floquet: Floquet | None = None


class SteadyOutputs:
    """The steady state, its spectra and `floquet` of a case at one point, and their `seconds`.

    Raises InputError if the case asks for a spectrum, and cannot have it.
    """

    def __init__(self, case: Case) -> None:
        self._case, self._wanted, self.seconds = case, False, floquet_seconds(case)
        self._cycle: Periodic | SecularPeriod | TwoTones
        if not case.relaxes:
            return
        asked = case._given("emission", "absorption", "g2")
        if has_two_tones(generator := case.generator()) and not asked:
            self._cycle = tones = TwoTones(generator, case.tolerance, _HARMONICS_UNASKED)
            self._wanted = tones.nodes <= _NODES_UNASKED / 10
            self.seconds += self._wanted * SECONDS_PER_NODE * tones.work
            return
        if obstacle := why_no_steady_state(generator):
            lack = f"with {obstacle} there is none; leave it out, or make the drive periodic"
        else:
            self._cycle = cycle = one_period(generator, case.tolerance)
            if not asked:
                self._wanted = isinstance(cycle, Secular) or cycle.plan.nodes <= _NODES_UNASKED
                self.seconds += self._wanted * 2 * SECONDS_PER_NODE * cycle.work
                return
            self.seconds, self._wanted = self.seconds + self._forecast(), True
            # Where the jumps do not settle it, only the period's map can tell.
            if self._periodic.damping.polarises[0] or not math.isnan(self._found.error[0]):
                self._require_light()
                return
            lack = f"this case has no unique one; {NOT_UNIQUE}"
        if asked:
            raise InputError(Problem(f"needs a steady state, and {lack}", (asked[0],)))

    @property
    def _periodic(self) -> Periodic:
        assert isinstance(self._cycle, Periodic)  # a case with Floquet baths has no spectra
        return self._cycle

    @cached_property
    def _found(self) -> SteadyStates:
        return self._cycle.steady_state()

    def _forecast(self) -> float:
        case, periodic = self._case, self._periodic
        each = SECONDS_PER_NODE * periodic.work
        seconds = 2 * each
        for name in case._given("emission", "absorption"):
            frequencies = getattr(case, name)
            panels = periodic.plan.nodes / 12  # at least; so many are not even listed
            if panels <= _MOST_PANELS:
                highest = max(map(abs, grid_ends(frequencies)))
                panels = fluorescence.count_panels(periodic, highest)[1].sum()
            if panels > _MOST_PANELS:
                message = (
                    f"would take {panels:.3g} panels in one period of the drive, and the limit is"
                    f" {_MOST_PANELS:,}; check the units of its frequencies and of the rates"
                )
                raise InputError(Problem(message, (name,)))
            seconds += panels * _SECONDS_PER_VALUE * (_VALUES_PER_PANEL + len(frequencies))
        if case.g2 is not None:
            times = 2 * fluorescence.g2_times(periodic)[0]
            seconds += times * (each + _SECONDS_PER_VALUE * len(case.g2))
        return seconds

    def _require_light(self) -> None:
        """Raises InputError if the case asks for g², and its steady state is state 0."""
        generator = self._periodic.generator
        if self._case.g2 is None or (generator.relaxation or Rates()).up:
            return
        if (
            jumps := generator.losses or generator.baths
        ):  # a jump may excite the qubit, or undo what the coupling does
            emits = self._found.mean_P[0] > self._found.P_error[0]
        else:
            emits = peak_sum(generator.coupling, self._periodic.period) > 0
        if not emits:
            remedy = "a stronger" if generator.coupling and jumps else "a"
            message = f"is undefined for a qubit that never emits; give it {remedy} coupling"
            raise InputError(Problem(message, ("g2",)))

    def evaluate(self) -> SteadyOutcome:
        if not (self._wanted or self._case.floquet):
            return SteadyOutcome()
        outcome = self._of_steady_state() if self._wanted else SteadyOutcome()
        secular = self._cycle if self._wanted and isinstance(self._cycle, Secular) else None
        floquet, doubts = floquet_of_trace(self._case, secular)
        return outcome._replace(floquet=floquet, warnings=(*outcome.warnings, *doubts))

    def _of_steady_state(self) -> SteadyOutcome:
        case, found = self._case, self._found
        steady = Steady(
            P=float(found.mean_P[0]),
            delta_E=float(found.mean_P[0]) * abs(case.S1 - case.S0),
            max_P=float(found.max_P[0]),
            state=bloch_of(found.state)[1:, 0],
            period=math.inf if self._cycle.constant[0] else float(found.period),
            error_estimate=float(found.error[0]),
        )
        emission, absorption, g2, shares = None, None, None, {}
        if case.emission is not None:
            frequencies = grid_values(case.emission)
            emission = fluorescence.emission_spectrum(self._periodic, found, frequencies)
            shares["emission"] = emission.error_estimate * self._linewidth
        if case.absorption is not None:
            frequencies = grid_values(case.absorption)
            absorption = fluorescence.absorption_spectrum(self._periodic, found, frequencies)
            shares["absorption"] = absorption.error_estimate * self._linewidth
        if case.g2 is not None:
            g2 = fluorescence.second_order_correlation(self._periodic, found, grid_values(case.g2))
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
        return SteadyOutcome(steady, emission, g2, tuple(warnings), absorption)

    @property
    def _linewidth(self) -> float:
        """No line is higher than about the inverse of this."""
        damping = self._periodic.damping
        return highest(damping.longitudinal) or highest(damping.transverse)
