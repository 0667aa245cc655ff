"""The model of a fit: what the case gives at each row of the data, and its derivatives."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.case import SPECTRA, Case
from qspin_cli.case.measurements import Measurements
from qspin_cli.case.noise import AUTO, Source, sources_of
from qspin_cli.case.observe import Observe
from qspin_cli.case.paths import is_samples, with_value
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.scans import ScanRequest
from qspin_cli.case.times import TimeRange, UntilTheEnd
from qspin_cli.design.runs import Batch, Draws, batches, nodes_of, readout_of, settled
from qspin_cli.design.steady import steady_readout
from qspin_cli.design.unknowns import Setting, Values, corners_of, validated
from qspin_cli.floquet.steady import why_no_steady_state
from qspin_cli.jobs.observer import Observer, Variable, at_the_end
from qspin_cli.maths.arrays import Flags, Numbers, Reals, highest
from qspin_cli.maths.dual import slope_of, value_of
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.model.baths import FLOQUET
from qspin_cli.noise.modes import mode_warnings
from qspin_cli.observe.observables import State, mean_state

T = TypeVar("T")
R = TypeVar("R")

# A batch has at most so many members, and so many maps, which take up to 64 MB. With derivatives it
# has fewer members, and fewer still with those of samples.
_MEMBERS_AT_ONCE, _MAPS_AT_ONCE, _WITH_SLOPES, _WITH_SAMPLES = 2048, 2**19, 256, 32

# The sampling of the noise is measured on up to so many realizations, and so many numbers. An
# observable of the mean state is linearised over this share of the way to a realization's state.
_MOST_DEVIATIONS, _MOST_DEVIATING_VALUES, _LINEAR = 512, 2**21, 1e-4

# What a model can do without.
_EXTRAS = ("series", "filter_function", "floquet", "scan", "optimize", "data", *SPECTRA)

# The tolerance of an `average` while places are only compared, and how much work that saves.
_ROUGH, _SAVED = 1e-3, 4


class Spread(Protocol):
    """Like `map`, but perhaps on workers."""

    def __call__(self, function: Callable[[T], R], items: Sequence[T], /) -> Iterable[R]: ...


def here(function: Callable[[T], R], items: Sequence[T]) -> Iterable[R]:
    return map(function, items)


class Prediction(NamedTuple):
    """The model at the rows of the data. Under noise it is the mean over the realizations."""

    P: Reals  # (row,)
    error: float  # of the solver, unless there are variables
    slopes: Reals  # (unknown, row)
    scales: Reals  # (variable,): ∫‖∂A‖
    deviations: Reals  # (realization, row): D, such that DᵀD is the covariance of P's sampling


def matched(case: Case, data: Measurements, varied: Collection[str]) -> tuple[Case, Measurements]:
    """The case and the data, so that both start from the same state.

    An export's P is from state 0, and its Bloch vector from `initial`. That vector is needed only
    to learn about `initial`, and it gives ρ11 only while Tr ρ is 1.
    """
    if data.bloch_z is None or (case.data and case.data.observable):
        return case, data
    decays = case.decay or links.uses(case.decay) or "decay" in (*varied, *data.axes)
    is_sought = links.uses(case.initial) or any(name.startswith("initial.") for name in varied)
    if is_sought and not decays:
        return case, data._replace(P=(1 - data.bloch_z) / 2)
    return with_value(case, "initial", (1.0, 0.0)), data


class Model:
    """The readout at the rows of the data: times of one run, or points that each have a run.

    It is ρ11, or else `data.observable`, which the model's own case alone observes. Raises
    InputError if the case cannot give what the data hold.
    """

    def __init__(self, case: Case, data: Measurements) -> None:
        self._take(data.axes)
        for bath in (bath for bath in case.baths if bath.basis == FLOQUET):
            message = "has no derivatives, which a fit needs; use 'basis: instantaneous'"
            raise InputError(Problem(message, ("baths", bath.name, "basis")))
        if "t" in data.axes and len(early := np.flatnonzero(data.axes["t"] < case.start)):
            raise data.source.fault(
                f"the time {data.axes['t'][early[0]]:g} is before the start, {case.start:g}; remove"
                " the row, or set time.start",
                int(early[0]),
            )
        if "t" in data.axes:
            if (last := float(data.axes["t"].max())) == case.start:
                raise data.source.fault("has no time after the start; check its column t")
            if not isinstance(case.time, TimeRange) or case.time.stop < last:
                time = case.time.closed() if isinstance(case.time, UntilTheEnd) else case.time
                time = time if isinstance(time, TimeRange) else TimeRange(stop=1.0)
                case = with_value(case, "time", with_value(time, "stop", last))
        ends = case.stop is not None or "time.stop" in self.points
        self.steady = data.quantity == "steady_P" or not ends
        if self.steady and ("t" in data.axes or data.quantity == "final_P" or not case.relaxes):
            raise InputError(
                f"{data.source.name}: {data.quantity} needs "
                + ("a case with 'relaxation', and a key in place of t" if ends else "an end time")
                + f"; add {'that' if ends else repr('time: {stop: ...}')} to the case"
            )
        self._automatic = [
            p for p, source in sources_of(case.noise).items() if source.modes == AUTO
        ]
        self.case = settled(self._scanning(case, data))
        if self.steady:
            obstacle = "noise" if case.noise else None
            if obstacle := obstacle or why_no_steady_state(self.case.corners()[0].generator()):
                raise InputError(
                    f"with {obstacle} there is no steady state; fit final_P at a 'time'"
                )
            if Observer(self.case).ledger.needs:
                message = "must be of the state alone in a steady fit, and not of H or of a flow"
                raise InputError(Problem(f"{message}; fit it at a 'time'", ("data", "observable")))
        self._draws = Draws()

    def _take(self, axes: Mapping[str, Reals]) -> None:
        """Sets the rows: `times` of one run, or else `points` by key."""
        self.rows = len(next(iter(axes.values())))
        self.times = axes["t"] if list(axes) == ["t"] else None
        self.points = {"time.stop" if n == "t" else n: x for n, x in axes.items()}
        if self.times is not None:
            self.points = {}
            self._ascending, self._row = np.unique(self.times, return_inverse=True)

    def elsewhere(self, axes: Mapping[str, Reals]) -> "Model":
        """The same model at other rows, which lie between those of the data."""
        other = copy.copy(self)
        other._take(axes)
        return other

    def _scanning(self, case: Case, data: Measurements) -> Case:
        """The case with a scan over the data's keys, which validates them."""
        t_max = case.scan.t_max if case.scan and "t" not in data.axes and not self.steady else None
        link = case.data.observable if case.data else None
        aims = link and "infidelity" in link.expression.names
        for name in (*_EXTRAS, *(() if aims else ("target",))):
            case = with_value(case, name, None)
        case = with_value(with_value(case, "derivatives", ()), "approximations", ())
        case = with_value(case, "observe", link and Observe((("readout", link),)))
        case = with_value(case, "time", None) if self.steady else case
        if self.times is not None:
            return replace(case)
        try:
            ends = {
                name: sorted({float(x.min()), float(x.max())}) for name, x in self.points.items()
            }
            return replace(case, scan=ScanRequest.read(ends | {"t_max": t_max}))
        except InputError as error:
            raise InputError(
                *(
                    Problem(
                        p.message, (f"column {'.'.join(p.path[1:])}".strip(),), data.source.name
                    )
                    if p.path[:1] == ("scan",)
                    else p
                    for p in error.problems
                )
            ) from None

    def takes_more_modes(self, values: Values) -> bool:
        """Raises any automatic number of modes to what these values need. Says whether it did."""
        if not self._automatic:
            return False
        case = validated(self.case, values)
        for path in self._automatic:
            case = with_value(case, f"{path}.modes", AUTO)
        needed, used = sources_of(settled(case).noise), sources_of(self.case.noise)
        more = [path for path in self._automatic if _count(needed[path]) > _count(used[path])]
        for path in more:
            self.case = with_value(self.case, f"{path}.modes", needed[path].modes)
        return bool(more)

    def noise_warnings(self, values: Values) -> list[str]:
        """Says so if the modes leave out noise that matters, or the errors its sampling."""
        if not self.case.noise:
            return []
        found = mode_warnings(validated(self.case, values))
        if self.case.noise.count == 1 and self.case.noise.Z is None:
            found.append(
                "the model is one sample of the noise, and the errors leave out how much samples"
                " differ; raise noise.realizations"
            )
        return found

    def quiet(self) -> "Model":
        """The same model without its noise."""
        other = copy.copy(self)
        other.case = with_value(self.case, "noise", None)
        return other

    def nodes(self) -> float:
        """The work of one prediction."""
        nodes = nodes_of(self.case, corners_of(self.points))
        total = nodes * self.rows if self.points else nodes + 4 * self.rows
        total *= Observer(self.case).ladders.typical_work / _SAVED if self.case.average else 1
        return total * (4 * self.case.noise.count if self.case.noise else 1)

    def predict(
        self,
        case: Case,
        variables: Sequence[Variable] = (),
        spread: Spread = here,
        sampling: bool = False,
    ) -> Prediction:
        """The model of a case at the rows. Raises InputError or Fault if it has no value.

        It has `deviations` only if the `sampling` is asked for.
        """
        most = _WITH_SAMPLES if any(is_samples(name) for name, _ in variables) else _WITH_SLOPES
        each = list(batches(case, self.points, most if variables else _MEMBERS_AT_ONCE))
        parts = spread(partial(self._of_batch, case, variables=variables, sampling=sampling), each)
        P, errors, slopes, scales, deviations = zip(*parts, strict=True)
        rows = slice(None) if self.times is None else self._row
        return Prediction(
            np.concatenate(P)[rows],
            max(errors),
            np.hstack(slopes)[:, rows],
            np.max(scales, axis=0),
            np.hstack(deviations)[:, rows],
        )

    @property
    def is_a_mean(self) -> bool:
        """Whether each row is a run of many members, which makes exact slopes dear."""
        return bool(self.points and (self.case.noise or self.case.average))

    def at_the_corners(self) -> "Model":
        """The same model at the extreme rows alone."""
        corners = corners_of(self.points)
        return self.elsewhere({n: np.array([own[n] for own in corners]) for n in self.points})

    def error(self, case: Case) -> float:
        """The solver's. Under noise only the extreme rows are solved for it."""
        return (self.at_the_corners() if case.noise and self.points else self).predict(case).error

    def many(
        self, setting: Setting, columns: Mapping[str, Numbers], spread: Spread = here
    ) -> Reals:
        """The model at many places, (place, row), from a column by key. NaN where it has none."""
        places = len(next(iter(columns.values())))
        names = [n for n in setting.names if self.case.noise or not n.startswith("noise.")]
        if not (columns := {name: columns[name] for name in names}):
            return np.tile(self.predict(self.case, (), spread).P, (places, 1))
        valid = self.valid_places(setting, columns)
        found, count = np.full((len(valid), self.rows), math.nan), int(valid.sum())
        runs, times = (self.rows, 1) if self.times is None else (1, len(self._ascending))
        points = {name: np.tile(x, count) for name, x in self.points.items()}
        points |= {name: x[valid].repeat(runs) for name, x in columns.items()}
        most = max(1, min(_MEMBERS_AT_ONCE, _MAPS_AT_ONCE // times))
        parts = spread(self._where_it_has_values, list(batches(self.case, points, most)))
        solved = np.vstack([np.empty((0, times)), *parts])
        found[valid] = solved.reshape(count, runs) if self.times is None else solved[:, self._row]
        return found

    def valid_places(self, setting: Setting, columns: Mapping[str, Numbers]) -> Flags:
        """For each place, whether the case keeps its limits at all the rows."""
        each = batches(self.quiet().case, columns, _MEMBERS_AT_ONCE)
        flags = (
            (setting.margins(own.point) >= 0).all(axis=0) | np.zeros(own.size, bool) for own in each
        )
        return np.concatenate(list(flags))

    def _where_it_has_values(self, batch: Batch) -> Reals:
        """(point, time). A point where a formula has no value is NaN, and spoils no other."""
        case = self.case
        if case.average:
            case = with_value(case, "tolerance", max(case.tolerance, _ROUGH))
        try:
            return self._of_batch(case, batch).P.reshape(-1, batch.size).T
        except (Fault, InputError):
            if batch.size == 1:
                return np.full((1, 1 if self.times is None else len(self._ascending)), math.nan)
        halves = (
            Batch(half, {name: np.asarray(x)[half] for name, x in batch.point.items()})
            for half in (slice(0, batch.size // 2), slice(batch.size // 2, batch.size))
        )
        return np.vstack([self._where_it_has_values(half) for half in halves])

    def _outputs(self, case: Case) -> Numbers:
        return at_the_end(case) if self.times is None else self._ascending[:, None]

    def _of_batch(
        self, case: Case, batch: Batch, variables: Sequence[Variable] = (), sampling: bool = False
    ) -> Prediction:
        """The prediction whose rows are the batch's times × points."""
        observer = Observer(case, batch.point, variables)
        shape = 1 if self.times is None else len(self._ascending), batch.size
        count, samples = case.noise.count if case.noise else 1, list[State]()
        if self.steady:
            P, error, scales = steady_readout(observer)
        else:
            kept = min(_MOST_DEVIATIONS, max(_MOST_DEVIATING_VALUES // self.rows, 16), count)
            at_once = max(1, _MAPS_AT_ONCE // (shape[0] * (1 + observer.keys)))
            sums, error, scales = list[State](), 0.0, np.zeros(len(variables))
            for Z in self._draws.of(observer.case, at_once):
                solved = observer.solve(self._outputs, Z)
                state = observer.state(solved.maps, self._outputs, solved.flows)
                sums.append(state if Z is None else state.summed())
                error = max(error, 2 * highest(solved.error))
                scales = np.maximum(scales, solved.scale)
                if Z is not None and count > 1 and sampling and kept > 0:
                    samples.append(_values_of(state, kept))
                    kept -= len(Z)
            P = readout_of(observer, mean := mean_state(sums, count))
        values = np.broadcast_to(value_of(P), shape).ravel()
        slopes = np.broadcast_to(slope_of(P), (observer.keys, *shape)).reshape(-1, len(values))
        deviations = np.empty((0, len(values)))
        if samples:
            deviations = np.vstack([_deviations(observer, mean, own) for own in samples])
            deviations -= deviations.mean(axis=0)
            deviations /= math.sqrt((len(deviations) - 1) * count)
        return Prediction(values, error, slopes, scales, deviations)


def _values_of(state: State, members: int) -> State:
    """The first members of a state, without their slopes."""
    return State.of_parts([value_of(x)[..., :members].copy() for x in state.parts], state.more)


def _deviations(observer: Observer, mean: State, each: State) -> Reals:
    """(realization, time): by how much each would move the readout, to first order."""
    middle = _values_of(mean, 1)
    parts = zip(middle.parts, each.parts, strict=True)
    nearby = State.of_parts([a + _LINEAR * (b - a) for a, b in parts], mean.more)
    change = value_of(readout_of(observer, nearby)) - value_of(readout_of(observer, middle))
    return np.asarray(change.T / _LINEAR)


def _count(source: Source) -> int:
    """Its modes, or 0 if its spectrum sets them."""
    return source.modes if isinstance(source.modes, int) else 0
