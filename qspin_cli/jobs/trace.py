"""A time trace without noise. It is one chunk, unless it is long enough to be cut into windows."""

from collections.abc import Iterable
from typing import TypeAlias, cast

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.times import TimeList
from qspin_cli.engine.maps import applied, channel_of, coherence_of, density_matrix, populations_of
from qspin_cli.engine.plan import plan
from qspin_cli.engine.propagate import in_order
from qspin_cli.engine.sweep import Progress, Wanted, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.evolution.long_peak import (
    PERIODS_SEARCHED,
    peak_in_blocks,
    propagate_with_peak,
    work_in_blocks,
)
from qspin_cli.evolution.periodic import PeriodicRun
from qspin_cli.evolution.repeats import through_blocks
from qspin_cli.jobs.advice import case_warnings
from qspin_cli.jobs.derivatives import derivative_forecast, derivative_part, gathered_derivatives
from qspin_cli.jobs.filter_function import filter_function_of, filter_function_seconds
from qspin_cli.jobs.job import (
    SECONDS_PER_NODE,
    SECONDS_PER_OUTPUT,
    SECONDS_PER_SEGMENT,
    Forecast,
    Job,
    Spread,
    accuracy_warnings,
    on_this_kernel,
    serially,
)
from qspin_cli.jobs.paper_formulas import PaperFormulas
from qspin_cli.jobs.parts import DerivativePart, TracePart, WindowPart
from qspin_cli.jobs.steady_outputs import SteadyOutcome, SteadyOutputs
from qspin_cli.jobs.target_arrays import infidelities
from qspin_cli.jobs.trace_windows import TraceWindows
from qspin_cli.observe.battery import figures_of_merit
from qspin_cli.observe.observables import energy_probe, stored_energy, transition_probability
from qspin_cli.observe.results import Trace

# A case that only asks for `emission` or `g2` needs no times.
_NO_TIME = TimeList((0.0,))

# Rough bytes for the forecast, in memory and in the file: for any trace, and for each time of U.
_MEMORY, _MEMORY_PER_TIME, _FILE, _FILE_PER_TIME = 2e7, 450, 2e4, 144


# One `TracePart` or many `WindowPart`s, and last a `DerivativePart` if the case asks for it.
_Part: TypeAlias = TracePart | WindowPart | DerivativePart


class TraceJob(Job[_Part, Trace]):
    """The job of a case with neither `noise` nor a `scan`."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._time, generator = case.time or _NO_TIME, case.generator()
        self._system, self._formulas = compile_system(generator), PaperFormulas(case, generator)
        self._blocks, self._periodic, self._windows = generator.blocks, None, None
        if not self._blocks:
            self._plan = plan(self._system, self._time.start, self._time.stop, case.tolerance)
            self._periodic = PeriodicRun.if_faster(self._system, self._plan)
            self._windows = (
                None if self._periodic else TraceWindows.if_long(self._system, self._plan)
            )
        self._times, self._initial = self._time.values(), case.state
        self._steady_outputs = SteadyOutputs(case, self._system)
        self._steady_outcome: SteadyOutcome | None = None
        self._filter_seconds = filter_function_seconds(case)

    def _steady(self) -> SteadyOutcome:
        self._steady_outcome = self._steady_outcome or self._steady_outputs.evaluate()
        return self._steady_outcome

    @property
    def chunks(self) -> int:
        """One, or one for each window, and then one for any derivatives."""
        return (self._windows.count if self._windows else 1) + bool(self.case.derivatives)

    @property
    def forecast(self) -> Forecast:
        points = self._time.points
        if self._blocks:
            nodes, segments = work_in_blocks(self._blocks, self._time.stop, self.case.tolerance)
        else:
            nodes, segments = self._system.cost * self._plan.nodes, len(self._plan.offsets)
        if self._periodic:
            periods = (self._time.stop - self._time.start) / self._periodic.period.length
            nodes *= (3 + min(periods, PERIODS_SEARCHED)) / periods
        seconds = on_this_kernel(SECONDS_PER_NODE * nodes * (2 if self._windows else 1))
        seconds += 5 * SECONDS_PER_OUTPUT * points + SECONDS_PER_SEGMENT * segments
        seconds += self._formulas.seconds + on_this_kernel(self._steady_outputs.seconds)
        seconds += self._filter_seconds
        values = points * self._system.columns / 2
        more = derivative_forecast(self.case)
        return Forecast(
            seconds + more.seconds,
            _MEMORY + _MEMORY_PER_TIME * values + more.memory,
            _FILE + _FILE_PER_TIME * values + more.file_size,
        )

    def compute(self, chunk: int, progress: Progress) -> _Part:
        system = self._system
        if self.case.derivatives and chunk == self.chunks - 1:
            return derivative_part(self.case, progress=progress)
        if self._windows:
            return self._windows.compute(chunk, self._times, progress)
        if self._blocks:
            (U, error), passages = through_blocks(self._blocks, self._times, self.case.tolerance)
            peak = peak_in_blocks(passages, energy_probe(system.generator, self._initial))
            return {"U": U[..., 0], "error": error, "peak": np.array(peak, float)}
        if self._periodic:
            (U, error), peak = propagate_with_peak(
                self._periodic, self._times, self._initial, self._steady().steady
            )
            return {"U": U[..., 0], "error": error, "peak": np.array(peak, float)}
        ascending, as_asked = in_order(self._times)
        probe = energy_probe(system.generator, self._initial.tolist())
        swept = sweep(system, self._plan, ascending, [probe], Wanted(maps=1), progress)
        return {
            "U": swept.maps[0, as_asked].transpose(1, 2, 0),
            "error": swept.error,
            "peak": np.array([swept.peaks[0, 0], swept.peak_times[0, 0]]),
        }

    def gather(self, parts: Iterable[_Part], spread: Spread = serially) -> Trace:
        case, generator, times = self.case, self._system.generator, self._times
        initial, whole, columns = self._initial, list(parts), self._system.columns
        slopes = cast("DerivativePart", whole.pop() if case.derivatives else {})
        derivatives, doubts = gathered_derivatives(case, slopes)
        if "peak" in whole[0]:  # as in any shard of qspin 0.1.0, however long the trace
            part = cast("TracePart", whole[0])
        else:
            assert self._windows is not None
            part = self._windows.joined(cast("list[WindowPart]", whole), times, initial, spread)
        U, error, (energy, time, *sampled) = (
            part["U"],
            float(part["error"][0]),
            part["peak"].tolist(),
        )
        states, P = applied(U, initial), transition_probability(U)
        populations, coherence = populations_of(states, columns), coherence_of(states, columns)
        delta_E, notes = stored_energy(generator, populations), []
        if self._periodic:
            notes.append(
                f"H repeats every {self._periodic.period.length:.6g}, and late times come from"
                " powers of one period"
            )
        if self._blocks:
            notes.append("H is the same in every repeat, so those come from powers of the first")
        if any(sampled):
            notes.append("with loss, the peak of ΔE is the best in a sample of the periods")
            if delta_E.max() > energy:  # the output times belong to that sample
                energy, time = float(delta_E.max()), float(times[delta_E.argmax()])
        formulas, steady = self._formulas.evaluate(generator, times, P), self._steady()
        at_start = populations_of(initial, columns)
        infidelity = None
        if case.target:
            infidelity = infidelities(case, case.S0 - case.S1, times[:, None], U[..., None])[:, 0]
        return Trace(
            t=times,
            P=P,
            delta_E=delta_E,
            U=np.ascontiguousarray(U.transpose(2, 0, 1)) if columns == 2 else None,
            rho=density_matrix(populations, coherence) if columns == 4 else None,
            channel=channel_of(U) if columns == 4 else None,
            battery=figures_of_merit(
                generator, at_start, case.start, times, populations, coherence, (energy, time)
            ),
            steady=steady.steady,
            emission=steady.emission,
            g2=steady.g2,
            filter_function=filter_function_of(case),
            infidelity=infidelity,
            derivatives=derivatives,
            series=formulas.series,
            approximations=formulas.approximations,
            error_estimate=error,
            warnings=(
                *case_warnings(case),
                *accuracy_warnings(case, error),
                *formulas.warnings,
                *steady.warnings,
                *doubts,
            ),
            notes=tuple(notes),
        )

    def check(
        self, result: Trace, full: bool, progress: Progress, spread: Spread = serially
    ) -> Trace:
        from qspin_cli.jobs.checking import check_trace  # many runs never need it

        return check_trace(self.case, result, full, progress, spread)
