"""A time trace without noise, which is one chunk, and what it shares with a noisy one."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from qspin_cli.analysis.battery import figures_of_merit
from qspin_cli.analysis.long_peak import propagate_with_peak
from qspin_cli.analysis.observables import (
    energy_forms,
    evolve,
    stored_energy,
    transition_probability,
)
from qspin_cli.analysis.peaks import Peak
from qspin_cli.analysis.results import Trace, TraceCheck
from qspin_cli.analysis.verification import TraceVerdict, verify_trace
from qspin_cli.jobs.advice import case_warnings
from qspin_cli.jobs.formulas import Formulas
from qspin_cli.jobs.job import (
    ODE_STEPS,
    SECONDS_PER_NODE,
    SECONDS_PER_OUTPUT,
    SECONDS_PER_SWEEP,
    Forecast,
    Job,
)
from qspin_cli.jobs.spreading import Spread, serially
from qspin_cli.maths.arrays import Complexes, Reals, largest
from qspin_cli.maths.matrices import squared_modulus
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.exact.sweep import count_nodes, propagate
from qspin_cli.solvers.periodic import Repeating
from qspin_cli.solvers.propagator import Progress
from qspin_cli.spec.case import Case
from qspin_cli.storage.chunks import Part


def accuracy_warnings(case: Case, error: float) -> list[str]:
    if error <= case.tolerance:
        return []
    if error >= 0.1:
        return [
            f"the error estimate is {error:.1e}, so late values have no correct digit; shorten the"
            " time"
        ]
    return [
        f"the tolerance {case.tolerance:g} was missed: rounding in double precision leaves an error"
        f" of up to {error:.1e}; 'tolerance: 1e{math.ceil(math.log10(2 * error))}' accepts that"
    ]


def check_trace(
    result: Trace,
    start: float,
    count: int,
    member: Callable[[int], tuple[Hamiltonian, Complexes]],
    most_steps: float,
    progress: Progress,
) -> Trace:
    """Integrates one of `count` members after another, given as (H, U), while the budget lasts."""
    import scipy.integrate  # noqa: F401  (so that the clock does not time the import)

    began, order = time.perf_counter(), np.argsort(result.t, kind="stable")
    verdicts: list[TraceVerdict] = []
    spent = 0
    for index in range(count):
        if verdicts and spent + verdicts[-1].steps > most_steps:
            break
        hamiltonian, U = member(index)

        def report(fraction: float, index: int = index, spent: int = spent) -> None:
            progress(
                max(
                    (index + fraction) / count, spent / most_steps, 0 if index else fraction / count
                )
            )

        # Only the first may be cut short, so that all cover the same times.
        budget = math.inf if index else most_steps
        verdicts.append(
            verify_trace(
                hamiltonian, start, result.t[order], U[order], result.error_estimate, budget, report
            )
        )
        spent += max(verdicts[-1].steps, 1)

    covered = min(len(verdict.P) for verdict in verdicts)
    as_asked = np.argsort(order[:covered])
    P = np.array([verdict.P[:covered][as_asked] for verdict in verdicts])
    chosen = np.sort(order[:covered])
    exact = np.atleast_2d(result.P)[: len(P), chosen]
    coverage = f"all {covered} times"
    if covered < len(order):
        coverage = (
            f"t ≤ {verdicts[0].reached:.6g} of {result.t.max():.6g} ({covered} of {len(order)}"
            " times)"
        )
    if result.realizations:
        coverage += f", {len(P)} of {result.realizations:,} realizations"
    check = TraceCheck(
        t=result.t[chosen],
        P=P[: len(exact)] if result.realizations else P[0],
        agrees=all(verdict.difference <= verdict.allowed for verdict in verdicts),
        max_difference=largest(np.append(P[: len(exact)] - exact, 0)),
        max_difference_U=float(np.max([verdict.difference for verdict in verdicts])),
        allowed_difference=max(verdict.allowed for verdict in verdicts),
        coverage=coverage,
        seconds=time.perf_counter() - began,
    )
    failure = (
        f"the ODE check disagrees: U differs by {check.max_difference_U:.1e}, where the two error"
        f" estimates allow {check.allowed_difference:.1e}; do not trust this result"
    )
    return replace(
        result, ode=check, warnings=result.warnings + (() if check.agrees else (failure,))
    )


class TraceJob(Job[Trace]):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.time is not None
        self._time, self._hamiltonian = case.time, case.hamiltonian()
        self.formulas = Formulas(case, self._hamiltonian)

    @property
    def chunks(self) -> int:
        return 1

    @cached_property
    def _repeating(self) -> Repeating | None:
        return Repeating.if_faster(
            self._hamiltonian, self._time.start, self._time.stop, self.case.tolerance
        )

    @cached_property
    def forecast(self) -> Forecast:
        start, points = self._time.start, self._time.points
        stop = start + 4 * self._repeating.period.length if self._repeating else self._time.stop
        nodes = count_nodes(self._hamiltonian, start, stop, self.case.tolerance)
        sweeps = 1 + len(self._hamiltonian.terms)
        seconds = (
            SECONDS_PER_NODE * nodes + 5 * SECONDS_PER_OUTPUT * points + SECONDS_PER_SWEEP * sweeps
        )
        return Forecast(seconds + self.formulas.seconds, 2e7 + 450 * points, 2e4 + 144 * points)

    def compute(self, chunk: int, progress: Progress) -> Part:
        case, times = self.case, self._time.values()
        if self._repeating:
            propagator, peak = propagate_with_peak(self._repeating, times, case.state)
        else:
            peak = Peak(energy_forms(self._hamiltonian), case.state, case.start)
            propagator = propagate(
                self._hamiltonian, case.start, times, case.tolerance, progress, [peak]
            )
        return {
            "U": propagator.U[..., 0],
            "error": propagator.error,
            "peak": np.append(peak.value, peak.time),
        }

    def gather(self, parts: Iterable[Part], spread: Spread = serially) -> Trace:
        (part,) = parts
        case, hamiltonian, times, U = self.case, self._hamiltonian, self._time.values(), part["U"]
        states, error = evolve(U, case.state), float(part["error"][0])
        P: Reals = transition_probability(U)
        energy = stored_energy(hamiltonian, squared_modulus(states))
        peak, notes = tuple(part["peak"].tolist()), []
        if self._repeating:
            notes.append(
                f"H repeats every {self._repeating.period.length:.6g}, and late times come from"
                " powers of one period"
            )
            if case.decay:
                notes.append("with decay, the peak of ΔE is the best in a sample of the periods")
                peak = max(
                    peak,
                    (float(energy.max()), float(times[energy.argmax()])),
                    key=lambda pair: pair[0],
                )
        formulas = self.formulas.evaluate(hamiltonian, times, P)
        return Trace(
            t=times,
            P=P,
            delta_E=energy,
            U=np.ascontiguousarray(U.transpose(2, 0, 1)),
            battery=figures_of_merit(
                hamiltonian, case.state, case.start, times, states[:, None] * states.conj(), peak
            ),
            series=formulas.series,
            approximations=formulas.approximations,
            error_estimate=error,
            warnings=(*case_warnings(case), *accuracy_warnings(case, error), *formulas.warnings),
            notes=tuple(notes),
        )

    def check(
        self, result: Trace, full: bool, progress: Progress, spread: Spread = serially
    ) -> Trace:
        assert result.U is not None
        member = self._hamiltonian, result.U
        return check_trace(
            result, self.case.start, 1, lambda _: member, math.inf if full else ODE_STEPS, progress
        )
