"""A time trace under noise. A chunk is a batch of realizations, reduced to its statistics."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qspin_cli.analysis.battery import figures_of_merit
from qspin_cli.analysis.ensemble import Moments, summed_density, summed_fidelity
from qspin_cli.analysis.observables import (
    GROUND,
    energy_forms,
    evolve,
    stored_energy,
    transition_probability,
)
from qspin_cli.analysis.peaks import MeanCurve, Peak, PopulationSum
from qspin_cli.analysis.results import Trace, WhiteNoiseLimit
from qspin_cli.jobs.advice import case_warnings
from qspin_cli.jobs.formulas import Formulas
from qspin_cli.jobs.job import (
    ODE_STEPS,
    SECONDS_PER_NODE,
    SECONDS_PER_OUTPUT,
    SECONDS_PER_SWEEP,
    Forecast,
    Job,
    chunk_size,
)
from qspin_cli.jobs.noise import Realizations
from qspin_cli.jobs.spreading import Spread, serially
from qspin_cli.jobs.trace import accuracy_warnings, check_trace
from qspin_cli.maths.arrays import Complexes, Numbers, Reals, largest
from qspin_cli.maths.matrices import squared_modulus
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.dephasing import mean_populations
from qspin_cli.solvers.exact.stretch import Stretch
from qspin_cli.solvers.exact.sweep import count_nodes, propagate
from qspin_cli.solvers.propagator import Progress
from qspin_cli.spec import limits
from qspin_cli.spec.case import Case
from qspin_cli.spec.problems import InputError, Problem
from qspin_cli.storage.chunks import Part

# All trajectories are stored up to this many realizations × (times + modes), and past it only the
# first few. U is stored with them up to this many realizations × times.
ALL_TRAJECTORIES = 5_000_000
FIRST_TRAJECTORIES = 100
WITH_PROPAGATORS = 1_000_000

# `realizations: auto` does not trust a standard error from fewer than this.
_LEAST_FOR_TARGET = 100

_SUMS = ("rho", "fidelity", "curve")
_TRAJECTORIES = ("P", "delta_E", "U", "Z")


@dataclass
class _Tally:
    """The chunks so far."""

    moments: Moments | None = None  # of (P, ΔE), shape (2, t)
    error: float = 0.0
    sums: dict[str, Numbers] = field(default_factory=dict)
    trajectories: dict[str, list[Numbers]] = field(default_factory=dict)

    def add(self, part: Part) -> Moments:
        moments = Moments(int(part["count"]), part["mean"], part["spread"])
        self.moments = self.moments.merged(moments) if self.moments else moments
        self.error = max(self.error, float(part["error"]))
        self.sums = {name: self.sums.get(name, 0) + part[name] for name in _SUMS}
        for name in _TRAJECTORIES:
            if name in part:
                self.trajectories.setdefault(name, []).append(part[name])
        return self.moments


class EnsembleJob(Job[Trace]):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        assert case.time is not None and case.noise is not None
        self._time, self._noise, self._source = case.time, case.noise, Realizations(case)
        count, points, modes = case.noise.count, case.time.points, self._source.spectrum.modes
        fitting = max(1, ALL_TRAJECTORIES // (points + modes))
        keep = case.noise.keep or (count if count <= fitting else min(fitting, FIRST_TRAJECTORIES))
        self._kept = min(count, keep) if isinstance(keep, int) else count
        if (values := self._kept * (points + modes)) > limits.STORED_VALUES:
            raise InputError(
                Problem(
                    f"would store {values:,} values, and the limit is {limits.STORED_VALUES:,};"
                    " keep fewer realizations, or take fewer times",
                    ("noise", "keep"),
                )
            )
        self._keeps_U = self._kept == 1 or self._kept * points <= WITH_PROPAGATORS
        self.formulas = Formulas(case, self._source.typical, self._kept)
        self._nodes = count_nodes(self._source.typical, case.start, case.time.stop, case.tolerance)
        self._seconds_each = SECONDS_PER_NODE * (self._nodes + modes) + SECONDS_PER_OUTPUT * points
        self._size = chunk_size(self._seconds_each, min(512, 2**19 / points, 2**20 / modes))

    @property
    def chunks(self) -> int:
        return -(-self._noise.count // self._size)

    @cached_property
    def forecast(self) -> Forecast:
        points, modes = self._time.points, self._source.spectrum.modes
        overhead = (
            10 * SECONDS_PER_NODE * self._nodes
            + SECONDS_PER_SWEEP * len(self._source.quiet.terms) * self.chunks
        )
        stored = self._kept * (points * (80 if self._keeps_U else 16) + 8 * modes) + 260 * points
        working = self._size * (200 * points + 120 * modes) + 100 * min(self._nodes, 1e6)
        return Forecast(
            self._noise.count * self._seconds_each + overhead + self.formulas.seconds,
            2e7 + 2 * stored + working,
            4e4 + stored,
        )

    @cached_property
    def _curve(self) -> MeanCurve | None:
        """A single realization is its own mean, and needs none."""
        return self._source.mean_curve() if self._noise.count > 1 else None

    @cached_property
    def _ideal(self) -> Complexes:
        """U without the noise, shape (2, 2, t)."""
        return propagate(
            self._source.quiet, self.case.start, self._time.values(), self.case.tolerance
        ).U[..., 0]

    def _indices(self, chunk: int) -> range:
        return range(chunk * self._size, min((chunk + 1) * self._size, self._noise.count))

    def compute(self, chunk: int, progress: Progress) -> Part:
        case, indices = self.case, self._indices(chunk)
        Z = self._source.coefficients(indices)
        hamiltonian = self._source.hamiltonian(Z)
        forms = energy_forms(hamiltonian)
        summed = PopulationSum(self._curve.times if self._curve else np.empty(0), case.state, forms)
        alone = Peak(forms, case.state, case.start)
        watchers: list[Callable[[Stretch], None]] = (
            [summed] if self._curve else [alone] if self._noise.count == 1 else []
        )
        propagator = propagate(
            hamiltonian, case.start, self._time.values(), case.tolerance, progress, watchers
        )
        U, states = propagator.U, evolve(propagator.U, case.state)
        values = np.array(
            [transition_probability(U), stored_energy(hamiltonian, squared_modulus(states))]
        )
        moments = Moments.of(values)
        part: dict[str, Numbers] = {
            "count": np.array(moments.count),
            "mean": moments.mean,
            "spread": moments.spread,
            "error": np.array(propagator.error.max()),
            "rho": summed_density(states),
            "fidelity": summed_fidelity(U, self._ideal, unitary=not case.decay),
            "curve": summed.total,
            "own_peak": np.append(alone.value, alone.time),
        }
        if (kept := self._kept - indices.start) > 0:
            part |= {
                "P": values[0, :, :kept].T.copy(),
                "delta_E": values[1, :, :kept].T.copy(),
                "Z": Z[:kept].copy(),
            }
            if self._keeps_U:
                part["U"] = U[..., :kept].transpose(3, 2, 0, 1).copy()
        return part

    def gather(self, parts: Iterable[Part], spread: Spread = serially) -> Trace:
        case, quiet, times, target = (
            self.case,
            self._source.quiet,
            self._time.values(),
            self._noise.target_sem,
        )
        tally = _Tally()
        for part in parts:
            moments = tally.add(part)
            if (
                target
                and moments.count >= _LEAST_FOR_TARGET
                and moments.standard_error[0].max() <= target
            ):
                break
        count, deviation, sem = moments.count, moments.deviation, moments.standard_error
        stored = {name: np.concatenate(arrays) for name, arrays in tally.trajectories.items()}
        rho = np.asarray(tally.sums["rho"] / count, complex)
        formulas = self.formulas.evaluate(self._source.hamiltonian(stored["Z"]), times, stored["P"])
        limit = self._white_noise(times, moments)

        warnings = [*case_warnings(case), *accuracy_warnings(case, tally.error)]
        notes = []
        if target and sem[0].max() > target:
            warnings.append(
                f"the target standard error {target:g} was missed: it is {sem[0].max():.2g} after"
                f" the {count:,} realizations allowed; raise max_realizations"
            )
        if limit and count >= _LEAST_FOR_TARGET and limit.standard_errors > 5:
            warnings.append(
                f"the mean ends {limit.standard_errors:.0f} standard errors from the white-noise"
                " limit; raise 'modes' to approach it"
            )
        if len(stored["P"]) < count:
            notes.append(
                f"the statistics cover all {count:,} realizations, and the first"
                f" {len(stored['P']):,} trajectories are stored; noise.keep changes that"
            )
        if not self._keeps_U:
            notes.append(
                "U is not stored for so many trajectories; a smaller noise.keep brings it back"
            )
        if self._curve:
            found = self._curve.peak(
                energy_forms(quiet), case.state, case.start, tally.sums["curve"] / count
            )
            peak = float(found.value[0]), float(found.time[0])
        elif count == 1:
            peak = float(part["own_peak"][0]), float(part["own_peak"][1])
        else:
            peak = float(moments.mean[1].max()), float(times[moments.mean[1].argmax()])
            warnings.append(
                "the run is too long for a continuous peak of the mean ΔE, so the peak is the"
                " largest of the output times"
            )
        return Trace(
            t=times,
            P=stored["P"],
            delta_E=stored["delta_E"],
            U=stored.get("U"),
            Z=stored["Z"],
            P_mean=moments.mean[0],
            P_std=deviation[0],
            P_sem=sem[0],
            delta_E_mean=moments.mean[1],
            delta_E_std=deviation[1],
            delta_E_sem=sem[1],
            rho_mean=np.ascontiguousarray(rho.transpose(2, 0, 1)),
            purity=squared_modulus(rho).sum(axis=(0, 1)),
            fidelity_mean=tally.sums["fidelity"] / count,
            white_noise=limit,
            battery=figures_of_merit(quiet, case.state, case.start, times, rho, peak),
            series=formulas.series,
            approximations=formulas.approximations,
            error_estimate=tally.error,
            seed=self._noise.seed,
            realizations=count,
            warnings=(*warnings, *formulas.warnings),
            notes=tuple(notes),
        )

    def _white_noise(self, times: Reals, moments: Moments) -> WhiteNoiseLimit | None:
        if self._noise.strength is None:
            return None
        quiet, last = self._source.quiet, times.argmax()
        limit = mean_populations(
            quiet,
            self._noise.strength,
            self.case.start,
            times,
            np.column_stack([GROUND, self.case.state]),
        )
        P = np.maximum(limit.values[1, :, 0], 0)
        distance, sem = moments.mean[0] - P, float(moments.standard_error[0, last])
        return WhiteNoiseLimit(
            P=P,
            delta_E=stored_energy(quiet, limit.values[:, :, 1]),
            error_estimate=limit.error,
            max_difference=largest(distance),
            standard_errors=(
                abs(float(distance[last])) / (sem + 1e-9) if moments.count > 1 else math.nan
            ),
        )

    def check(
        self, result: Trace, full: bool, progress: Progress, spread: Spread = serially
    ) -> Trace:
        def member(index: int) -> tuple[Hamiltonian, Complexes]:
            hamiltonian = self._source.hamiltonian(
                self._source.coefficients(range(index, index + 1))
            )
            if result.U is not None and index < len(result.U):
                return hamiltonian, result.U[index]
            again = propagate(hamiltonian, self.case.start, result.t, self.case.tolerance)
            return hamiltonian, again.U[..., 0].transpose(2, 0, 1)

        # A step of the integrator costs more with many modes.
        budget = math.inf if full else ODE_STEPS / (1 + self._source.spectrum.modes / 500)
        return check_trace(
            result, self.case.start, result.realizations or 1, member, budget, progress
        )
