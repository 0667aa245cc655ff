"""The model of a fit: what the case gives at each row of the data, and its derivatives."""

import copy
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.case import Case
from qspin_cli.case.measurements import Measurements
from qspin_cli.case.noise import AUTO, Source, sources_of
from qspin_cli.case.paths import is_samples, with_value
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.scans import ScanRequest
from qspin_cli.case.times import TimeRange, UntilTheEnd
from qspin_cli.design.runs import Batch, Draws, batches, nodes_of, settled
from qspin_cli.design.unknowns import Unknowns, Values, corners_of, validated
from qspin_cli.floquet.steady import Periodic, why_no_steady_state
from qspin_cli.jobs.observer import Observer, Variable, at_the_end
from qspin_cli.jobs.steady_outputs import NOT_UNIQUE
from qspin_cli.maths.arrays import Numbers, Parameter, Reals, highest
from qspin_cli.maths.dual import Dual, NoDerivative, frozen, slope_of, value_of
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.noise.modes import mode_warnings
from qspin_cli.observe.observables import OBSERVABLES, State, mean_state
from qspin_cli.observe.targets import channels, evolved, moving

# The derivative of a mean over a period takes so many times, and more for each radian in it.
_TIMES_IN_A_PERIOD, _TIMES_PER_RADIAN, _MOST_TIMES = 32, 3, 2048

# A batch has at most so many members, and so many maps, which take up to 64 MB. With derivatives it
# has fewer members, and fewer still with those of samples.
_MEMBERS_AT_ONCE, _MAPS_AT_ONCE, _WITH_SLOPES, _WITH_SAMPLES = 2048, 2**19, 256, 32

# The sampling of the noise is measured on up to so many realizations, and so many numbers.
_MOST_DEVIATIONS, _MOST_DEVIATING_VALUES = 512, 2**23

# What the data are measurements of.
_READOUT = OBSERVABLES["rho11"].function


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
    if data.bloch_z is None:
        return case, data
    decays = case.decay or links.uses(case.decay) or "decay" in (*varied, *data.axes)
    if links.uses(case.initial) and not decays:
        return case, data._replace(P=(1 - data.bloch_z) / 2)
    return with_value(case, "initial", (1.0, 0.0)), data


class Model:
    """ρ11 at the rows of the data: times of one run, or points of the case that each have a run.

    Raises InputError if the case cannot give what the data hold.
    """

    def __init__(self, case: Case, data: Measurements) -> None:
        self._take(data.axes)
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
        for name in ("series", "filter_function", "emission", "g2", "scan", "target", "optimize"):
            case = with_value(case, name, None)
        case = with_value(with_value(case, "derivatives", ()), "approximations", ())
        case = with_value(case, "observe", None)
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

    def nodes(self) -> float:
        """The work of one prediction."""
        nodes = nodes_of(self.case, corners_of(self.points))
        total = nodes * self.rows if self.points else nodes + 4 * self.rows
        return total * (4 * self.case.noise.count if self.case.noise else 1)

    def predict(self, case: Case, variables: Sequence[Variable] = ()) -> Prediction:
        """The model of a case at the rows. Raises InputError or Fault if it has no value."""
        most = _WITH_SAMPLES if any(is_samples(name) for name, _ in variables) else _WITH_SLOPES
        parts = [
            self._of_batch(case, batch, variables)
            for batch in batches(case, self.points, most if variables else _MEMBERS_AT_ONCE)
        ]
        P, errors, slopes, scales, deviations = zip(*parts, strict=True)
        rows = slice(None) if self.times is None else self._row
        return Prediction(
            np.concatenate(P)[rows],
            max(errors),
            np.hstack(slopes)[:, rows],
            np.max(scales, axis=0),
            np.hstack(deviations)[:, rows],
        )

    def many(self, unknowns: Unknowns, xs: Reals) -> Reals:
        """The model for many vectors that hold no samples, (vector, row). NaN where it has none."""
        columns, valid = unknowns.columns(xs), np.zeros(len(xs), bool)
        for batch in batches(with_value(self.case, "noise", None), columns, len(xs)):
            valid[batch.rows] = (unknowns.margins(batch.point) >= 0).all(axis=0)
        found, count = np.full((len(xs), self.rows), math.nan), int(valid.sum())
        runs, times = (self.rows, 1) if self.times is None else (1, len(self._ascending))
        points = {name: np.tile(x, count) for name, x in self.points.items()}
        points |= {name: x[valid].repeat(runs) for name, x in columns.items()}
        solved = np.full((count * runs, times), math.nan)
        most = max(1, min(_MEMBERS_AT_ONCE, _MAPS_AT_ONCE // times))
        for batch in batches(self.case, points, most):
            self._fill(solved, batch)
        found[valid] = solved.reshape(count, runs) if self.times is None else solved[:, self._row]
        return found

    def _fill(self, solved: Reals, batch: Batch) -> None:
        """Solves a batch. A point where a formula has no value stays NaN, and spoils no other."""
        try:
            solved[batch.rows] = self._of_batch(self.case, batch).P.reshape(-1, batch.size).T
        except (Fault, InputError):
            halves = slice(batch.size // 2), slice(batch.size // 2, None)
            for half in halves if batch.size > 1 else ():
                rows = range(batch.rows.start, batch.rows.stop)[half]
                point = {name: np.asarray(x)[half] for name, x in batch.point.items()}
                self._fill(solved, Batch(slice(rows.start, rows.stop), point))

    def _outputs(self, case: Case) -> Numbers:
        return at_the_end(case) if self.times is None else self._ascending[:, None]

    def _of_batch(self, case: Case, batch: Batch, variables: Sequence[Variable] = ()) -> Prediction:
        """The prediction whose rows are the batch's times × points."""
        observer = Observer(case, batch.point, variables)
        if self.steady:
            return _steady(observer, batch.size)
        count = case.noise.count if case.noise else 1
        kept = min(_MOST_DEVIATIONS, max(_MOST_DEVIATING_VALUES // self.rows, 16))
        sums, each, error, scales = list[State](), list[Reals](), 0.0, np.zeros(len(variables))
        for Z in self._draws.of(observer.case):
            solved = observer.solve(self._outputs, Z)
            state = observer.state(solved.maps, self._outputs)
            sums.append(state if Z is None else state.summed())
            error, scales = max(error, 2 * highest(solved.error)), np.maximum(scales, solved.scale)
            if count > 1 and (room := kept - sum(map(len, each))):
                each.append(value_of(_READOUT(observer.read(state))).T[:room])
        P = _READOUT(observer.read(mean_state(sums, count)))
        shape = len(value_of(P)), batch.size
        slopes = np.broadcast_to(slope_of(P), (observer.keys, *shape))
        deviations = np.vstack(each or [np.empty((0, math.prod(shape)))])
        if each:
            deviations -= deviations.mean(axis=0)
            deviations /= math.sqrt((len(deviations) - 1) * count)
        values = np.broadcast_to(value_of(P), shape).ravel()
        return Prediction(values, error, slopes.reshape(-1, len(values)), scales, deviations)


def _steady(observer: Observer, size: int) -> Prediction:
    """The prediction of the steady state's mean over a period, at so many points."""
    case, none = observer.case, np.empty((0, size))
    if why_no_steady_state(generator := case.generator()):
        raise InputError(NOT_UNIQUE)
    states = (periodic := Periodic(generator, case.tolerance)).steady_state()
    P, error = np.broadcast_to(states.mean_P, size), float(np.nan_to_num(states.P_error).max())
    if not observer.variables:
        return Prediction(P, error, none, np.empty(0), none)
    period, radians = periodic.period, highest(periodic.plan.rate * periodic.period)
    count = min(_TIMES_IN_A_PERIOD + int(_TIMES_PER_RADIAN * radians), _MOST_TIMES)
    shares = np.arange(1, count + 1)[:, None] / count
    solved = observer.solve(lambda own: shares * _moving_period(own, period))
    # The state s is the fixed point of the period's map M, so that (1 − M)·∂s = ∂M·s.
    channel = channels(solved.maps)
    cycle, change = value_of(channel)[-1], slope_of(channel)[:, -1]
    inverse = np.zeros(cycle.shape)
    inverse[:, 1:, 1:] = np.linalg.pinv(np.eye(3) - cycle[:, 1:, 1:])
    state = np.eye(4)[0] + (inverse @ cycle[..., :1])[..., 0]
    moved = (inverse @ change @ state[..., None])[..., 0]
    motion = State.of_bloch(evolved(channel, moving(state[None], moved[:, None])))
    slopes = slope_of(_READOUT(observer.read(motion))).mean(axis=1)
    memory = np.abs(inverse).sum(axis=2).max()  # a key acts for as long as the state remembers it
    return Prediction(
        P, error, np.broadcast_to(slopes, (len(slopes), size)), solved.scale * memory, none
    )


def _count(source: Source) -> int:
    """Its modes, or 0 if its spectrum sets them."""
    return source.modes if isinstance(source.modes, int) else 0


def _moving_period(case: Case, period: Parameter) -> Parameter | Dual:
    """The drive's period with its slope. All that repeats must be stretched alike."""
    stretch, known = np.zeros(1), np.zeros(1, bool)
    for wave in case.generator().terms:
        own = getattr(getattr(wave, "envelope", None), "period", None)
        for frequency in (getattr(wave, "frequency", 0.0), 0.0 if own is None else 1 / own):
            counts = (value_of(frequency) != 0) & np.not_equal(frozen(wave).amplitude, 0)
            rate = -slope_of(frequency) / np.where(counts, value_of(frequency), 1.0)
            if np.any(counts & known & ~np.isclose(rate, stretch, 1e-9, 0)):
                raise NoDerivative(what="one tone against another, which leaves no steady state")
            stretch, known = np.where(counts, rate, stretch), known | counts
    return Dual(period, period * stretch) if stretch.any() else period
