"""A time trace without noise. It is one chunk, unless it is long enough to be cut into windows."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.times import TimeList
from qspin_cli.engine.maps import channel_of, density_matrix
from qspin_cli.engine.sweep import Probe, Progress
from qspin_cli.evolution import Strategy, Walk, Windows, evolve
from qspin_cli.evolution.peaks import Peaks, instant_within, may_be_plateau, start_of_plateau
from qspin_cli.evolution.walk import Maps
from qspin_cli.jobs.advice import case_warnings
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
    spectra_bytes,
)
from qspin_cli.jobs.observer import Observer
from qspin_cli.jobs.parts import DerivativePart, TracePart, WindowPart, WindowPeak
from qspin_cli.jobs.steady_outputs import SteadyOutcome, SteadyOutputs
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.generator import Generator
from qspin_cli.observe.observables import (
    Reading,
    State,
    energy_probe,
    ergotropy,
    fluctuation,
    stored_energy,
    transition_probability,
)
from qspin_cli.observe.results import Battery, Derivative, Trace

if TYPE_CHECKING:
    from qspin_cli.jobs.derivatives import Derivatives

# A case that only asks for `emission` or `g2` needs no times.
_NO_TIME = TimeList((0.0,))
# Rough bytes for the forecast, in memory and in the file: for any trace, and for each time of U.
_MEMORY, _MEMORY_PER_TIME, _FILE, _FILE_PER_TIME = 2e7, 450, 8e3, 155

# One `TracePart` or many `WindowPart`s, and last a `DerivativePart` if the case asks for it.
_Part: TypeAlias = TracePart | WindowPart | DerivativePart


class TraceJob(Job[_Part, Trace]):
    """The job of a case with neither `noise` nor a `scan`. A test may name its `strategy`."""

    def __init__(self, case: Case, strategy: Strategy | None = None) -> None:
        super().__init__(case)
        time, generator = case.time or _NO_TIME, case.generator()
        self._times, self._formulas = time.values(), None
        if case.series or case.approximations:
            from qspin_cli.jobs.paper_formulas import PaperFormulas  # most runs never need it

            self._formulas = PaperFormulas(case, generator)
        self._observer = Observer(case)
        self._observer.generator = generator
        self._flows = self._observer.ledger.flows if case.observe else []
        outputs = None if self._flows or case.average else len(self._times)
        self._evolution = evolution = evolve(
            generator, time.start, time.stop, case.tolerance, strategy, outputs
        )
        self._windows = evolution if isinstance(evolution, Windows) and not case.average else None
        self._probe = energy_probe(generator, self._observer.initial_state.tolist())
        self._steady_outputs = SteadyOutputs(case)
        self._filter_seconds = filter_function_seconds(case)

    @cached_property
    def _steady(self) -> SteadyOutcome:
        return SteadyOutcome() if self.case.average else self._steady_outputs.evaluate()

    @cached_property
    def _derivatives(self) -> "Derivatives":
        from qspin_cli.jobs.derivatives import Derivatives  # most runs never need it

        return Derivatives(self.case)

    @property
    def chunks(self) -> int:
        """One, or one for each window, and then one for any derivatives."""
        return (self._windows.count if self._windows else 1) + bool(self.case.derivatives)

    @property
    def forecast(self) -> Forecast:
        case, evolution, points = self.case, self._evolution, len(self._times)
        seconds = on_this_kernel(SECONDS_PER_NODE * evolution.work + self._steady_outputs.seconds)
        seconds += 5 * SECONDS_PER_OUTPUT * points + SECONDS_PER_SEGMENT * evolution.segments
        seconds *= 4 * self._observer.ladders.typical_work if case.average else 1
        seconds += (self._formulas.seconds if self._formulas else 0.0) + self._filter_seconds
        values = points * evolution.generator.columns / 2
        stored = 8 * points * len(case.observed()) + spectra_bytes(case)
        more = self._derivatives.forecast() if case.derivatives else Forecast(0.0, 0.0, 0.0)
        return Forecast(
            seconds + more.seconds,
            _MEMORY + _MEMORY_PER_TIME * values + stored + more.memory,
            _FILE + _FILE_PER_TIME * values + stored + more.file_size,
        )

    def compute(self, chunk: int, progress: Progress) -> _Part:
        observer, flows = self._observer, self._flows
        if self.case.derivatives and chunk == self.chunks - 1:
            return self._derivatives.part(progress=progress)
        if self._windows:
            maps = self._windows.window(chunk, self._times, progress, flows)
            window: WindowPart = {
                "U": maps.values[..., 0],
                "error": np.append(maps.error, maps.end_error),
            }
            if flows:
                window |= {"flows": maps.flows[..., 0], "flow_error": maps.flow_error[:, 0]}
            return window
        if self.case.average:
            from qspin_cli.jobs.finite import mean_with_peaks

            maps = mean_with_peaks(observer, self._times[:, None], [self._probe])
        else:
            steady = self._steady.steady if self.case.relaxes else None
            maps = self._evolution.at(self._times, [self._probe], progress, steady, flows=flows)
        error = observer.error_of(maps) if flows else maps.error
        part: TracePart = {"U": maps.values[..., 0], "error": error, "peak": _as_array(maps.peaks)}
        return {**part, "flows": maps.flows[..., 0]} if flows else part

    def _joined(self, parts: Sequence[WindowPart], spread: Spread) -> TracePart:
        """What a single chunk for the whole run would have held."""
        if self._windows is None:  # an earlier release walked where strides are taken now
            own = self._evolution
            self._windows = Windows.if_long(Walk(own.generator, own.start, own.stop, own.tolerance))
        assert self._windows is not None
        errors = np.array([part["error"] for part in parts])
        maps, error, entering = self._windows.joined(
            (part["U"] for part in parts), errors, self._times, self.case.state
        )
        probes = [(window, self._probe._replace(state=x)) for window, x in enumerate(entering)]
        found = spread(partial(_window_peak, self._windows), probes)
        heights, times = np.array([part["peak"] for part in found]).T[..., None]
        peak = Peaks(heights, times).first_highest()
        whole: TracePart = {"U": maps, "error": np.array([error]), "peak": _as_array(peak)}
        if not self._flows:
            return whole
        each = ([part["U"] for part in parts], [part["flows"] for part in parts])
        errors = np.array([part["flow_error"] for part in parts])
        flows, flow_error = self._windows.joined_flows(*each, errors, self._times, error)
        joined = Maps(
            maps, whole["error"], whole["error"], peak, flows[..., None], flow_error[:, None]
        )
        return {**whole, "flows": flows, "error": self._observer.error_of(joined)}

    def gather(self, parts: Iterable[_Part], spread: Spread = serially) -> Trace:
        case, times, generator, whole = self.case, self._times, self._evolution.generator, [*parts]
        derivatives: dict[str, Derivative] = {}
        doubts: list[str] = []
        if case.derivatives:
            derivatives, doubts = self._derivatives.gathered(cast("DerivativePart", whole.pop()))
        if "peak" in whole[0]:  # as in any shard of qspin 0.1.0, however long the trace
            part = cast("TracePart", whole[0])
        else:
            part = self._joined(cast("list[WindowPart]", whole), spread)
        maps, error = part["U"], part["error"].item()
        energy, time, *sampled = part["peak"].tolist()

        observer, mixed = self._observer, generator.columns == 4
        if case.target or case.observe:
            flows = part["flows"][..., None] if "flows" in part else None
            state = observer.state(maps[..., None], lambda _: times[:, None], flows).each(np.ravel)
        else:  # the same, and quicker
            state = State.after(maps, observer.initial_state)
        reading = observer.read(state)
        from_ground = not mixed and self._probe.state == [1, 0]
        P = state.upper if from_ground and not case.observe else transition_probability(maps)
        notes = self._evolution.notes if "peak" in whole[0] else []
        delta_E = stored_energy(reading)
        if any(sampled):
            with_loss = "with loss, " if case.relaxes or generator.decays else ""
            notes.append(f"{with_loss}the peak of ΔE is the best in a sample of the periods")
            if delta_E.max() > energy:  # the output times belong to that sample
                energy, time = float(delta_E.max()), float(times[delta_E.argmax()])
        loses = (case.relaxes or generator.decays) and not case.average
        if loses and may_be_plateau(times, delta_E, case.start, energy, time):
            time = start_of_plateau(self._stored_energy_at, case.start, energy, time)
        observed, undefined = observed_in_time(observer, reading, times)
        series, approximations, misses = (
            self._formulas.evaluate(generator, times, P) if self._formulas else (None, {}, [])
        )
        steady = self._steady
        return Trace(
            t=times,
            P=P,
            delta_E=delta_E,
            U=None if mixed else np.ascontiguousarray(maps.transpose(2, 0, 1)),
            rho=density_matrix(np.array(state[:2]), state.coherence) if mixed else None,
            channel=channel_of(maps) if mixed else None,
            battery=battery_of(observer, reading, times, energy, time, not mixed, delta_E),
            observed=observed,
            steady=steady.steady,
            emission=steady.emission,
            g2=steady.g2,
            absorption=steady.absorption,
            floquet=steady.floquet,
            filter_function=filter_function_of(case),
            infidelity=state.more.get("infidelity"),
            derivatives=derivatives,
            series=series,
            approximations=approximations,
            error_estimate=error,
            warnings=(
                *case_warnings(case),
                *accuracy_warnings(case, error),
                *bath_warnings(case, generator),
                *misses,
                *steady.warnings,
                *undefined,
                *doubts,
            ),
            notes=tuple(notes),
        )

    def _stored_energy_at(self, times: Reals) -> Reals:
        maps = self._evolution.at(times).values[..., 0]
        return stored_energy(self._observer.read(State.after(maps, self.case.state)))

    def check(
        self, result: Trace, full: bool, progress: Progress, spread: Spread = serially
    ) -> Trace:
        from qspin_cli.jobs.checking import check_trace  # many runs never need it

        return check_trace(self.case, result, full, progress, spread)


def _as_array(peaks: Peaks) -> Reals:
    """One peak, as a `TracePart` holds it."""
    return np.array([peaks.height.item(), peaks.time.item(), *[1.0] * peaks.sampled])


def _window_peak(windows: Windows, entering: tuple[int, Probe]) -> WindowPeak:
    """The peak of ΔE in one window, given its number and the probe that enters it."""
    return {"peak": _as_array(windows.window_peak(*entering))}


def bath_warnings(case: Case, generator: Generator) -> list[str]:
    """Says when an instantaneous bath is outside its range."""
    if not (generator.baths and generator.switches):
        return []
    from qspin_cli.model.bath_range import bath_range  # few runs need it

    return bath_range(generator, case.start, case.stop).warnings()


def observed_in_time(
    observer: Observer, reading: Reading, times: Reals
) -> tuple[dict[str, Reals], list[str]]:
    """What a trace observes, and a warning of each expression that has no value at some time."""
    observed, warnings = cast("dict[str, Reals]", observer.observed(reading)), []
    for name, values in observed.items():
        if len(lacking := times[~np.isfinite(values)]):
            warnings.append(
                f"observe: {name} has no finite real value at {len(lacking):,} of {len(times):,}"
                f" times, first at t = {lacking.min():.12g}"
            )
    return observed, warnings


def battery_of(
    observer: Observer,
    reading: Reading,
    times: Reals,
    peak_energy: float,
    peak_time: float,
    pure: bool = False,
    delta_E: Reals | None = None,
) -> Battery:
    """The qubit's figures of merit as a battery, whose own Hamiltonian is diag(S0, S1).

    That the state is `pure`, and its `delta_E`, save some work if they are known.
    """
    case, start = observer.case, observer.case.start
    top, bottom = observer.initial_state.tolist()
    at_start = abs(case.S1 - case.S0) * (top.imag if case.is_mixed else abs(bottom) ** 2)
    elapsed = times - start
    elapsed[elapsed == 0.0] = np.inf  # no time has passed, and the power is 0
    power = (peak_energy - at_start) / (peak_time - start) if peak_time > start else 0.0
    if case.sequence and 0 < peak_time - start < instant_within(max(abs(start), times.max())):
        peak_time, power = start, math.inf  # an ideal pulse at the start
    bloch = np.empty((len(times), 3))
    bloch[:, 0], bloch[:, 1], bloch[:, 2] = reading.x, reading.y, reading.z
    stored = stored_energy(reading) if delta_E is None else delta_E
    higher = reading.upper if case.S1 >= case.S0 else reading.lower
    return Battery(
        bloch=bloch,
        power=(stored - at_start if at_start else stored) / elapsed,
        fluctuation=fluctuation(reading),
        # A pure state can give up all its energy above the lower level.
        ergotropy=abs(case.S1 - case.S0) * higher if pure else ergotropy(reading),
        peak_energy=peak_energy,
        peak_time=peak_time,
        charging_power=power,
    )
