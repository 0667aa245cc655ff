"""A time trace under noise. A chunk is a batch of realizations, reduced to its statistics."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qspin_cli.case import limits
from qspin_cli.case.case import Case
from qspin_cli.case.noise import AUTO, Noise, Sources, sources_of
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.engine.call import NO_PEAK
from qspin_cli.engine.maps import (
    as_density,
    channel_of,
    density_matrix,
)
from qspin_cli.engine.sweep import Probe, Progress, Wanted
from qspin_cli.evolution import Evolution, evolve
from qspin_cli.evolution.peaks import MOST_CURVE_NODES, Peaks, curve_peaks
from qspin_cli.evolution.strides.means import SharedStrides
from qspin_cli.evolution.walk import Walk, in_order
from qspin_cli.jobs.advice import case_warnings
from qspin_cli.jobs.derivatives import Derivatives
from qspin_cli.jobs.filter_function import filter_function_of, filter_function_seconds
from qspin_cli.jobs.job import (
    SECONDS_PER_NODE,
    SECONDS_PER_OUTPUT,
    SECONDS_PER_SEGMENT,
    Forecast,
    Job,
    Spread,
    accuracy_warnings,
    chunk_size,
    on_this_kernel,
    serially,
    spectra_bytes,
)
from qspin_cli.jobs.observer import Observer
from qspin_cli.jobs.paper_formulas import PaperFormulas
from qspin_cli.jobs.parts import EnsemblePart
from qspin_cli.jobs.tally import (
    ENOUGH_FOR_STATISTICS,
    Moments,
    Tally,
    realizations_needed,
)
from qspin_cli.jobs.trace import bath_warnings, battery_of, observed_in_time
from qspin_cli.maths.arrays import Complexes, Reals, largest
from qspin_cli.model.generator import Generator, Rates
from qspin_cli.noise.modes import LARGEST_DEVIATION
from qspin_cli.noise.realizations import Realizations
from qspin_cli.noise.released_panels import realizations_between_stops
from qspin_cli.observe.observables import (
    GROUND,
    State,
    energy_probe,
    purity,
    stored_energy,
    transition_probability,
)
from qspin_cli.observe.results import NoiseSource, Trace, WhiteNoiseLimit
from qspin_cli.observe.targets import fidelity_weights

_LIMIT_TOLERANCE = 1e-12

_BY_STRIDES = (
    "H and its noise change slowly against a fast period, so the realizations go by strides"
)
_UNRESOLVED = "the peak of the mean ΔE is a lower bound, from a sample of the periods"


def white_noise_limit(
    observer: Observer, dephased: Evolution, times: Reals, sample: Moments
) -> WhiteNoiseLimit:
    """The mean over true white noise, which is the `dephased` evolution.

    That is the limit of infinitely many modes. It says how far the sample's mean P is from it.
    """
    case, maps = observer.case, dephased.at(times)
    channel, initial = maps.values[..., 0], case.state if case.is_mixed else as_density(case.state)
    P = transition_probability(channel)
    distance, last = sample.mean[0] - P, times.argmax()
    sem = float(sample.standard_error[0, last])
    return WhiteNoiseLimit(
        P=P,
        delta_E=stored_energy(observer.read(State.after(channel, initial))),
        error_estimate=float(maps.error[0]),
        max_difference=largest(distance),
        standard_errors=abs(float(distance[last])) / (sem + 1e-9) if sample.count > 1 else math.nan,
    )


# Which of an ensemble's trajectories are stored.

# All trajectories are stored up to this many realizations × (times + modes), and past it only the
# first few. U is stored with them up to this many realizations × times.
ALL_TRAJECTORIES = 5_000_000
FIRST_TRAJECTORIES = 100
WITH_PROPAGATORS = 1_000_000


class Kept(NamedTuple):
    """How many trajectories are stored, and whether with their U or channel."""

    realizations: int  # the first so many
    with_maps: bool

    @classmethod
    def of(cls, noise: Noise | Sources, times: int, modes: int) -> "Kept":
        """What fits, or what `noise.keep` asks for. Raises InputError if that is too many."""
        count, fitting = noise.count, max(1, ALL_TRAJECTORIES // (times + modes))
        keep = noise.keep or (count if count <= fitting else min(fitting, FIRST_TRAJECTORIES))
        kept = min(count, keep) if isinstance(keep, int) else count
        if (values := kept * (times + modes)) > limits.STORED_VALUES:
            raise InputError(
                Problem(
                    f"would store {values:,} values, and the limit is {limits.STORED_VALUES:,};"
                    " keep fewer realizations, or take fewer times",
                    (*next(iter(sources_of(noise))).split("."), "keep"),
                )
            )
        return cls(kept, kept == 1 or kept * times <= WITH_PROPAGATORS)

    def notes(self, count: int, maps: str) -> tuple[str, ...]:
        """What a result of so many realizations leaves out."""
        notes = []
        if self.realizations < count:
            notes.append(
                f"the statistics cover all {count:,} realizations, and the first"
                f" {self.realizations:,} trajectories are stored; noise.keep changes that"
            )
        if not self.with_maps:
            notes.append(
                f"{maps} is not stored for so many trajectories; a smaller noise.keep restores it"
            )
        return tuple(notes)


# Of one chunk, to bound its memory: realizations, and those times the outputs and times the modes.
_MOST_REALIZATIONS, _MOST_VALUES, _MOST_COEFFICIENTS = 1024, 2**19, 2**20

# The size of a chunk for which strides are weighed against the walk, before that size is known.
_USUAL_CHUNK = 64

# Standard errors. A normal mean strays so far less than once in a million runs.
_BEYOND_CHANCE = 5

# For the forecast. Setting up takes the kernel as long as so many realizations, and for each chunk
# the noise's tables take as long as so many.
_KERNEL_SET_UP, _NOISE_SET_UP = 8, 50

# Rough bytes. In memory: for any ensemble, for a time and a mode of a realization in a chunk, and
# for a node of the curve. In the file: for any ensemble, and for the statistics at a time.
_MEMORY, _MEMORY_PER_TIME, _MEMORY_PER_MODE, _MEMORY_PER_NODE = 2e7, 100, 120, 100
_FILE, _FILE_PER_TIME = 7e4, 260


class EnsembleJob(Job[EnsemblePart, Trace]):
    """The job of a case with `noise` and no `scan`."""

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.time is not None and case.noise is not None
        self._times, self._noise, self._source = case.time.values(), case.noise, Realizations(case)
        points, modes, typical = case.time.points, self._source.modes, self._source.typical
        self._kept = Kept.of(case.noise, points, modes)
        self._formulas = PaperFormulas(case, typical, self._kept.realizations)
        # All realizations share these panels, so that their curves can be added up.
        self._walk = Walk(typical, case.start, case.time.stop, case.tolerance)
        self.plan = self._walk.plan_for((), Wanted(flows=Observer(case).ledger.flows))
        stops = case.noise.realizations == AUTO and realizations_between_stops(case, points, modes)
        self._strides = None if self.plan.flows else self._by_strides(stops or _USUAL_CHUNK)
        cost = self._walk.system.cost
        nodes = self._strides.work / cost if self._strides else self.plan.nodes
        self._kernel_seconds = cost * (SECONDS_PER_NODE * nodes + SECONDS_PER_OUTPUT * points)
        if case.derivatives:
            self._kernel_seconds += self._derivatives.forecast(np.ones((1, modes))).seconds
        self._noise_seconds = self._source.seconds(0 if self._strides else nodes + points)
        self._filter_seconds = filter_function_seconds(case)
        most = min(_MOST_REALIZATIONS, _MOST_VALUES / points, _MOST_COEFFICIENTS / modes)
        self._size = stops or chunk_size(self._kernel_seconds + self._noise_seconds, most)
        if case.noise.target_sem:
            self._expect(realizations_needed(LARGEST_DEVIATION, case.noise.target_sem))

    def _by_strides(self, chunk: int) -> SharedStrides | None:
        """With a curve of ΔE if that fits the memory, which takes precedence over speed."""
        batch = self._walk, min(chunk, self._noise.count), len(self._times)
        strides = SharedStrides.if_faster(*batch, curves=self._noise.count > 1)
        fits = (strides or self.plan).nodes <= MOST_CURVE_NODES
        return strides if fits else SharedStrides.if_faster(*batch, curves=False)

    @cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(self.case)

    def _expect(self, realizations: float) -> None:
        """Notes how many realizations the target standard error seems to take."""
        needed = math.ceil(min(self._noise.count, realizations) / self._size)
        self.expected_share = needed / self.chunks

    @property
    def chunks(self) -> int:
        return -(-self._noise.count // self._size)

    @property
    def has_curve(self) -> bool:
        """Whether ΔE is added up at all times. A single realization is its own mean."""
        return self._noise.count > 1 and 0 < (self._strides or self.plan).nodes <= MOST_CURVE_NODES

    @property
    def forecast(self) -> Forecast:
        points, modes, nodes = (
            len(self._times),
            self._source.modes,
            (self._strides or self.plan).nodes,
        )
        seconds = (
            on_this_kernel(self._kernel_seconds) * (self._noise.count + _KERNEL_SET_UP)
            + self._noise_seconds * (self._noise.count + _NOISE_SET_UP * self.chunks)
            + SECONDS_PER_SEGMENT * 4 * len(self.plan.offsets)
            + self._filter_seconds
        )
        # The bytes of a stored trajectory: P and ΔE, then ρ and the channel or U, and Z.
        each = (
            points * (16 + (192 if self.case.is_mixed else 64) * self._kept.with_maps) + 8 * modes
        )
        stored = self._kept.realizations * each + _FILE_PER_TIME * points
        stored += 8 * points * len(self.case.observed()) + int(spectra_bytes(self.case))
        working = self._size * (_MEMORY_PER_TIME * points + _MEMORY_PER_MODE * modes)
        working += _MEMORY_PER_NODE * min(nodes, MOST_CURVE_NODES)
        return Forecast(
            seconds + self._formulas.seconds, _MEMORY + 2 * stored + working, _FILE + stored
        )

    def _quietly(self, generator: Generator, tolerance: float) -> Evolution:
        """The evolution of a generator without noise, by strides only if the noisy ones are."""
        span, outputs = (self.case.start, float(self._times.max())), len(self._times)
        return evolve(generator, *span, tolerance, None if self._strides else Walk, outputs)

    @cached_property
    def _ideal(self) -> Complexes:
        """U without noise and loss at the ascending times, as the kernel takes it."""
        case, quiet, times = self.case, self._source.quiet, np.sort(self._times)
        closed = replace(quiet, decay=0.0, relaxation=None, losses=(), baths=())
        U = self._quietly(closed, case.tolerance).at(times).values[..., 0]
        return fidelity_weights(U) if case.is_mixed else U.transpose(2, 0, 1)

    def compute(self, chunk: int, progress: Progress) -> EnsemblePart:
        indices = range(chunk * self._size, min((chunk + 1) * self._size, self._noise.count))
        kept = min(max(self._kept.realizations - indices.start, 0), len(indices))
        Z, (ascending, as_asked) = self._source.coefficients(indices), in_order(self._times)
        alone, case, observer = self._noise.count == 1, self.case, Observer(self.case)
        ledger = observer.ledger
        with_maps = None if case.target or ledger.needs else kept * self._kept.with_maps
        noisy, strides = self._source.generator(Z), self._strides
        follow = partial(strides.follow, noisy) if strides else self._walk.of(noisy).follow
        swept = follow(
            ascending,
            [
                Probe(GROUND, search=NO_PEAK),
                energy_probe(self._source.quiet, self.case.state, alone, curve=self.has_curve),
            ],
            Wanted(with_maps, kept, statistics=True, ideal=self._ideal, flows=ledger.flows),
            progress,
        )
        _, mean, spread = swept.moments[as_asked].T
        lower, upper, real, imaginary, fidelity = swept.sums[as_asked].T
        part: EnsemblePart = {
            "count": np.array(len(indices)),
            "mean": mean,
            "spread": spread,
            "error": np.array(observer.error_of(swept).max()),
            "rho": np.array([[lower, real + 1j * imaginary], [real - 1j * imaginary, upper]]),
            "fidelity": fidelity,
        }
        if alone:
            part["own_peak"] = np.append(swept.peaks[1], swept.peak_times[1])
        if self.has_curve and strides:
            part["strided_curve"] = swept.curves[1]
        elif self.has_curve:
            part["energy_curve"] = swept.curves[1]
        if kept:
            P, delta_E = swept.values[:, :, as_asked]
            part |= {"P": P, "delta_E": delta_E, "Z": Z[:kept].copy()}
            if self._kept.with_maps:
                U = swept.maps[..., :kept].transpose(3, 2, 0, 1)[:, as_asked]
                part["U"] = np.ascontiguousarray(U) if kept == swept.maps.shape[3] else U.copy()
        if case.target or ledger.needs:
            state = observer.state(swept.maps, lambda _: ascending, swept.flows).summed()
            sums = {name: x[as_asked, 0] for name, x in state.more.items()}
            if case.target:
                part["infidelity"] = sums.pop("infidelity")
            if sums:
                part["energies"] = np.array(list(sums.values()))
        return {**part, **self._derivatives.part(Z)} if case.derivatives else part

    def gather(self, parts: Iterable[EnsemblePart], spread: Spread = serially) -> Trace:
        case, quiet, times = self.case, self._source.quiet, self._times
        tally = Tally.of(parts, self._noise.target_sem, self._expect)
        moments, stored, rho = tally.moments, tally.trajectories, tally.means["rho"]
        deviation, sem = moments.deviation, moments.standard_error
        formulas = self._formulas.evaluate(self._source.generator(stored["Z"]), times, stored["P"])
        observer, limit = Observer(case), None
        if (gamma := self._source.white_strength) is not None:
            down, up, dephasing = quiet.relaxation or Rates()
            dephased = replace(quiet, relaxation=Rates(down, up, dephasing + gamma**2 / 2))
            limit = white_noise_limit(
                observer, self._quietly(dephased, _LIMIT_TOLERANCE), times, moments
            )
        more = [tally.means["infidelity"]] if case.target else []
        more += list(tally.means.get("energies", ()))
        mean = State.of_parts([rho[0, 0].real, rho[1, 1].real, rho[0, 1], *more], observer.names())
        reading = observer.read(mean)
        observed, undefined = observed_in_time(observer, reading, times)
        U, each_rho, channel = stored.get("U"), None, None
        if U is not None and case.is_mixed:
            maps, U = U.transpose(2, 3, 0, 1), None
            each, channel = State.after(maps, case.state), channel_of(maps)
            each_rho = density_matrix(np.array(each[:2]), each.coherence)
        derivatives, doubts = (
            self._derivatives.gathered(tally.means) if case.derivatives else ({}, [])
        )
        peak = self._peak(tally)
        Z, *later = map(np.ascontiguousarray, self._source.by_source(stored["Z"]))
        return Trace(
            t=times,
            P=stored["P"],
            delta_E=stored["delta_E"],
            U=U,
            rho=each_rho,
            channel=channel,
            Z=Z,
            noise={str(place): NoiseSource(Z=own) for place, own in enumerate(later, 1)},
            P_mean=moments.mean[0].copy(),
            P_std=deviation[0].copy(),
            P_sem=sem[0].copy(),
            delta_E_mean=moments.mean[1].copy(),
            delta_E_std=deviation[1].copy(),
            delta_E_sem=sem[1].copy(),
            rho_mean=np.ascontiguousarray(rho.transpose(2, 0, 1)),
            purity=purity(reading),
            fidelity_mean=tally.means["fidelity"],
            white_noise=limit,
            battery=battery_of(observer, reading, times, peak.height.item(), peak.time.item()),
            observed=observed,
            filter_function=filter_function_of(case),
            infidelity=tally.means.get("infidelity"),
            derivatives=derivatives,
            series=formulas.series,
            approximations=formulas.approximations,
            error_estimate=tally.error,
            seed=self._noise.seed,
            realizations=moments.count,
            warnings=(
                *self._warnings(tally, limit),
                *bath_warnings(case, quiet),
                *formulas.warnings,
                *undefined,
                *doubts,
            ),
            notes=(
                *self._kept.notes(moments.count, "the channel" if case.is_mixed else "U"),
                *[_BY_STRIDES] * bool(self._strides and "energy_curve" not in tally.means),
                *[_UNRESOLVED] * peak.sampled,
            ),
        )

    def _peak(self, tally: Tally) -> Peaks:
        """The largest mean ΔE, and its time."""
        if self._noise.count == 1:
            return Peaks(*tally.means["own_peak"])
        if "energy_curve" in tally.means:  # as in the shards of any release that walked
            return curve_peaks(self.plan.edges(), tally.means["energy_curve"])
        if self._strides and "strided_curve" in tally.means:
            error = tally.error * abs(self.case.S1 - self.case.S0)
            return self._strides.peak(tally.means["strided_curve"], error)
        return Peaks(tally.moments.mean[1].max(), self._times[tally.moments.mean[1].argmax()])

    def _warnings(self, tally: Tally, limit: WhiteNoiseLimit | None) -> list[str]:
        warnings = [*case_warnings(self.case), *accuracy_warnings(self.case, tally.error)]
        count, target = tally.moments.count, self._noise.target_sem
        if target and (sem := tally.moments.standard_error[0].max()) > target:
            warnings.append(
                f"the target standard error {target:g} was missed: it is {sem:.2g} after the"
                f" {count:,} realizations allowed; raise max_realizations"
            )
        if limit and count >= ENOUGH_FOR_STATISTICS and limit.standard_errors > _BEYOND_CHANCE:
            warnings.append(
                f"the mean ends {limit.standard_errors:.0f} standard errors from the white-noise"
                " limit; raise 'modes' to approach it"
            )
        if self._noise.count > 1 and not {"energy_curve", "strided_curve"} & tally.means.keys():
            warnings.append(
                "the run is too long for a continuous peak of the mean ΔE, so the peak is the"
                " largest of the output times"
            )
        return warnings

    def check(
        self, result: Trace, full: bool, progress: Progress, spread: Spread = serially
    ) -> Trace:
        from qspin_cli.jobs.checking import check_trace  # many runs never need it

        return check_trace(self.case, result, full, progress, spread)
