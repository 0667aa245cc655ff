"""A case's `derivatives`, in a trace or at the points of a scan. With noise they are the mean's."""

from collections.abc import Iterable, Mapping
from typing import cast

import numpy as np

from qspin_cli.case.case import Case
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.times import TimeList
from qspin_cli.case.variables import is_samples
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.evolution import Walk
from qspin_cli.jobs.job import Forecast
from qspin_cli.jobs.observer import Observer, Variable, at_the_end
from qspin_cli.jobs.parts import DerivativePart
from qspin_cli.jobs.spreads import goal_of
from qspin_cli.jobs.variation import Times
from qspin_cli.maths.arrays import Numbers, Reals, highest
from qspin_cli.maths.dual import holds_dual, slope_of, stacked, value_of
from qspin_cli.observe.observables import State, stored_energy, transition_probability
from qspin_cli.observe.results import Derivative
from qspin_cli.observe.targets import channels, moving

# The error, relative to the size that a derivative can have, past which it is warned of.
_GOAL = 1e-8
# On one core, for U: a node, a node for each key, a window for each key, and a stored number.
_SECONDS_PER_NODE, _SECONDS_PER_KEY = 2e-7, 1e-7
_SECONDS_PER_WINDOW, _SECONDS_PER_VALUE = 3e-4, 2e-7
# The derivatives of so many realizations, times and keys are in memory at once.
_VALUES_AT_ONCE = 2**19


def _output_times(case: Case) -> Numbers:
    """A trace's times in the order asked, shape (time, 1). They move with the case's keys."""
    time = case.time
    assert time is not None
    if isinstance(time, TimeList):
        return cast("Numbers", stacked(time.times)[:, None])
    if not holds_dual((time.start, time.stop)):
        return time.values()[:, None]
    return time.start + (time.stop - time.start) * np.linspace(0, 1, time.points)[:, None]


class Derivatives:
    """The derivatives of a trace, or of a scan at a `point`, which without noise may be a batch.

    Their arrays have a *row* for each time of the trace, or for each point of the batch.
    """

    def __init__(self, case: Case, point: Mapping[str, object] | None = None) -> None:
        self._case, self._is_trace = case, point is None
        try:
            self._observer = Observer(case, point, [Variable(name) for name in case.derivatives])
        except InputError as error:
            raise _under_the_key(error) from None
        self._order = np.zeros(1, np.int64)
        if self._is_trace:
            self._order = np.argsort(value_of(_output_times(case))[:, 0], kind="stable")
        self._times: Times = self._ascending if self._is_trace else at_the_end

    def _ascending(self, case: Case) -> Numbers:
        return _output_times(case)[self._order]

    def forecast(self, Z: Reals | None = None) -> Forecast:
        """Their cost at a single point. The seconds are for one realization, such as `Z`."""
        from qspin_cli.evolution.derivatives.walk import MOST_LOSS  # most runs never need these
        from qspin_cli.jobs.motions import walked

        case, rows, keys = self._observer.case, len(self._order), len(self._case.derivatives)
        walk = Walk(walked(case, Z), case.start, stop := case.stop or 0.0, case.tolerance)
        losses = (
            highest(walk.system.fastest_rate_during(case.start, stop))
            * (stop - case.start)
            / MOST_LOSS
        )
        nodes, values = walk.plan.nodes + 8 * (rows + losses), rows * self._observer.keys
        seconds = (
            nodes * (_SECONDS_PER_NODE + keys * _SECONDS_PER_KEY) + _SECONDS_PER_VALUE * values
        )
        windows = (walk.segments + losses) / (case.noise.count if case.noise else 1)
        with_maps = self._is_trace and not case.noise
        stored = 8 * values * (3 + len(case.observed()) + with_maps * 4 * walk.generator.columns)
        seconds = walk.system.cost * seconds + _SECONDS_PER_WINDOW * windows * (1 + keys)
        seconds *= self._observer.ladders.typical_work if case.average else 1
        return Forecast(seconds, 3e7 + 8 * stored, stored)

    def part(self, Z: Reals | None = None, progress: Progress = unreported) -> DerivativePart:
        """The derivatives, summed over any realizations, whose coefficients are `Z`."""
        at_once = max(1, _VALUES_AT_ONCE // (self._observer.keys * len(self._order)))
        groups = [None] if Z is None else np.split(Z, range(at_once, len(Z), at_once))
        return added(self._of_group(group, progress) for group in groups)

    @np.errstate(all="ignore")
    def _of_group(self, Z: Reals | None, progress: Progress) -> DerivativePart:
        """The part for realizations that fit in memory together."""
        observer, as_asked = self._observer, np.argsort(self._order)
        try:
            maps, error, scale, flows = observer.solve(self._times, Z, progress)
        except InputError as failure:
            raise _under_the_key(failure) from None

        def in_rows(x: Numbers) -> Numbers:
            """From (key, time, member) to (key, row)."""
            x = x if Z is None else x.sum(axis=2, keepdims=True)
            return x[:, as_asked].reshape(len(x), -1)

        state = observer.state(maps, self._times, flows)
        part: DerivativePart = {
            "d_P": in_rows(slope_of(transition_probability(maps))),
            "d_delta_E": in_rows(slope_of(stored_energy(observer.read(state)))),
        }
        if self._case.target:
            part["d_infidelity"] = in_rows(slope_of(state.more["infidelity"]))
        if self._is_trace and Z is None:
            slope = slope_of(channels(maps)) if observer.case.is_mixed else None
            slope = slope_of(maps).transpose(0, 3, 4, 1, 2) if slope is None else slope
            part["d_maps"] = slope[:, as_asked, 0]
        count = 1 if Z is None else len(Z)
        part["d_error"], part["d_scale"] = error * count, scale * count
        if self._case.observe:
            parts = (np.concatenate([value_of(x)[None], slope_of(x)]) for x in state.parts)
            part["d_state"] = np.array([in_rows(x) for x in parts], complex)
        return part

    def _observed(self, states: Numbers) -> dict[str, Numbers]:
        """The slopes (key, row) of what is observed of the mean state, from its `d_state`."""
        shaped = states[..., None] if self._is_trace else states[:, :, None]
        lower, upper, coherence, *more = (moving(x[0], x[1:]) for x in shaped)
        state = State.of_parts(
            [lower.real, upper.real, coherence, *(x.real for x in more)], self._observer.names()
        )
        observed = self._observer.observed(self._observer.read(state))
        return {name: slope_of(x).reshape(self._observer.keys, -1) for name, x in observed.items()}

    def gathered(self, part: DerivativePart) -> tuple[dict[str, Derivative], list[str]]:
        """The records by key, from a part or the mean of many, and any warnings."""
        case, records, warnings = self._case, {}, []
        curves: dict[str, Numbers | None] = {
            "P": part["d_P"],
            "delta_E": part["d_delta_E"],
            "infidelity": part.get("d_infidelity"),
            "channel" if case.is_mixed else "U": part.get("d_maps"),
        }
        observed = self._observed(part["d_state"]) if case.observe else {}
        for index, name in enumerate(case.derivatives):
            place = self._observer.places[index]
            arrays = {
                field: _of_key(x[place], name) for field, x in curves.items() if x is not None
            }
            own = {field: _of_key(x[place], name) for field, x in observed.items()}
            error, scale = float(part["d_error"][index]), float(part["d_scale"][index])
            if not (np.isfinite(error) and all(np.isfinite(x).all() for x in arrays.values())):
                error = np.inf
                warnings.append(f"the derivative by {name} {_NOT_FINITE}")
            elif (
                error
                > max(_GOAL, 100 * case.tolerance, 2 * goal_of(case) * bool(case.average)) * scale
            ):
                warnings.append(
                    f"the derivative by {name} is less accurate than the {_GOAL:g} of its scale"
                    f" that it aims for: its error may be {error:.0e}"
                )
            elif lacking := [field for field, x in own.items() if not np.isfinite(x).all()]:
                warnings.append(f"the derivative of {lacking[0]} by {name} {_NOT_FINITE}")
            records[name] = Derivative(**arrays, observed=own, error_estimate=error)
        return records, warnings


_NOT_FINITE = "is not finite, as that of sqrt(x) is not at 0; move the key off that point"


def added(parts: Iterable[DerivativePart], count: int = 1) -> DerivativePart:
    """The sum of the parts of some groups of realizations, divided by the `count`."""
    total: dict[str, Numbers] = {}
    for part in cast("Iterable[Mapping[str, Numbers]]", parts):
        total = {name: total[name] + x for name, x in part.items()} if total else dict(part)
    return cast("DerivativePart", {name: x / count for name, x in total.items()})


def _of_key(slopes: Numbers, name: str) -> Numbers:
    """An array of a record, from its slopes (key, row, ...). Samples are its last axis."""
    return np.ascontiguousarray(np.moveaxis(slopes, 0, -1) if is_samples(name) else slopes[0])


def _under_the_key(error: InputError) -> InputError:
    return InputError(*(Problem(p.message, p.path or ("derivatives",)) for p in error.problems))
