"""The model of a fit: ρ11 at each row of the data, and its derivatives."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.case import Case
from qspin_cli.case.measurements import Measurements
from qspin_cli.case.noise import AUTO, Source, sources_of
from qspin_cli.case.paths import with_value
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.scans import ScanRequest
from qspin_cli.case.times import TimeRange, UntilTheEnd
from qspin_cli.case.variables import admissible, is_samples, varies_both_times
from qspin_cli.design.batches import PointBatch, batches, settled
from qspin_cli.design.unknowns import Unknowns, as_point, validated
from qspin_cli.engine.call import NO_PEAK
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import Probe, Wanted, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.floquet.steady import plan_period, steady_states, working_period
from qspin_cli.jobs.figures_of_merit import upper_population
from qspin_cli.jobs.motions import at_the_end, derivatives_of, walked
from qspin_cli.jobs.steady_outputs import NOT_UNIQUE, why_no_steady_state
from qspin_cli.maths.arrays import Numbers, Reals, highest
from qspin_cli.maths.dual import Dual, NoDerivative, frozen, slope_of, value_of
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.noise.modes import mode_warnings
from qspin_cli.observe.infidelity import population

# The derivative of a mean over a period takes so many times, and more for each radian in it.
_TIMES_IN_A_PERIOD, _TIMES_PER_RADIAN, _MOST_TIMES = 32, 3, 2048

# A batch has at most so many members, and so many values of ρ11, which take 16 MB.
_MEMBERS_AT_ONCE, _VALUES_AT_ONCE = 2048, 2**21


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

    It makes only the quick checks of a point, unless it `is_strict` and validates each in full.
    Raises InputError if the case cannot give what the data hold.
    """

    def __init__(self, case: Case, data: Measurements) -> None:
        self.points = {("time.stop" if name == "t" else name): x for name, x in data.axes.items()}
        self.times = data.axes["t"] if list(data.axes) == ["t"] else None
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
        if self.steady and ("t" in data.axes or data.quantity == "final_P" or not case.relaxation):
            raise InputError(
                f"{data.source.name}: {data.quantity} needs "
                + ("a case with 'relaxation', and a key in place of t" if ends else "an end time")
                + f"; add {'that' if ends else repr('time: {stop: ...}')} to the case"
            )
        self._automatic = [
            p for p, source in sources_of(case.noise).items() if source.modes == AUTO
        ]
        self.case = settled(self._scanning(case, data))
        if self.times is not None:
            self.points, (self._ascending, self._row) = (
                {},
                np.unique(self.times, return_inverse=True),
            )
        elif self.steady:
            obstacle = "noise" if case.noise else None
            if obstacle := obstacle or why_no_steady_state(self.case.corners()[0].generator()):
                raise InputError(
                    f"with {obstacle} there is no steady state; fit final_P at a 'time'"
                )
        self.rows, self.error, self.is_strict = len(data.P), 0.0, False

    def _scanning(self, case: Case, data: Measurements) -> Case:
        """The case with a scan over the data's keys, which validates them."""
        t_max = case.scan.t_max if case.scan and "t" not in data.axes and not self.steady else None
        for name in ("series", "filter_function", "emission", "g2", "scan", "target", "optimize"):
            case = with_value(case, name, None)
        case = with_value(with_value(case, "derivatives", ()), "approximations", ())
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

    def takes_more_modes(self, values: Mapping[str, Any]) -> bool:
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

    def mode_warnings(self, values: Mapping[str, Any]) -> list[str]:
        """Says so if, at these values, the modes leave out noise that matters."""
        return mode_warnings(validated(self.case, values)) if self.case.noise else []

    def nodes(self) -> float:
        """The work of one prediction."""
        total = 0.0
        for corner in (corners := self.case.corners()):
            system, tolerance = compile_system(walked(corner)), corner.tolerance
            if self.steady:
                panels = plan_period(system, working_period(system), tolerance)
            else:
                panels = plan(system, corner.start, corner.stop or 0.0, tolerance)
            total += system.cost * (panels.nodes * (1 + self.steady) + 50) / len(corners)
        total = total * self.rows if self.points else total + 4 * self.rows
        return total * (4 * self.case.noise.count if self.case.noise else 1)

    def _outputs(self, case: Case) -> Any:
        return at_the_end(case) if self.times is None else self._ascending[:, None]

    def is_valid(self, unknowns: Unknowns, x: Reals) -> bool:
        """Whether the case has a value here. T2 may be above 2·T1, and then acts as that."""
        values = unknowns.values(x)
        try:
            if self.is_strict:
                validated(self.case, values)
            return bool(self._admits(unknowns, as_point(self.case, values), loosely=True).all())
        except InputError:
            return False

    def _admits(self, unknowns: Unknowns, values: Mapping[str, Any], loosely: bool = False) -> Any:
        """The quick checks, for each of a batch of values. T2 may `loosely` be above 2·T1."""
        loosely = loosely and varies_both_times(unknowns.names)
        fine: Any = True
        for ends in (np.min, np.max) if self.points else (np.min,):
            case = self.case.at(**{n: float(ends(x)) for n, x in self.points.items()}, **values)
            fine = fine & admissible(case, loosely)
            if self.times is not None:
                fine = fine & (case.start <= self._ascending[0])
        return fine

    def values(self, unknowns: Unknowns, x: Reals) -> Reals:
        """ρ11 at each row, or NaN if the case is not valid there."""
        if not self.is_valid(unknowns, x):
            return np.full(self.rows, math.nan)
        point, self.error = as_point(self.case, unknowns.values(x)), 0.0
        return self._predicted(self.case.at(**point), self.points, 1).ravel()

    def many(self, unknowns: Unknowns, xs: Reals) -> Reals:
        """ρ11 for many vectors of unknowns that hold no samples, shape (vector, row)."""
        found, columns = np.full((len(xs), self.rows), math.nan), unknowns.columns(xs)
        with np.errstate(all="ignore"):
            valid = np.zeros(len(xs), bool)
            for batch in batches(with_value(self.case, "noise", None), columns, len(xs)):
                valid[batch.rows] = self._admits(unknowns, batch.point)
        if count := int(valid.sum()):
            each = self.rows if self.points else 1
            points = {name: np.tile(x, count) for name, x in self.points.items()}
            points |= {name: x[valid].repeat(each) for name, x in columns.items()}
            found[valid] = self._predicted(self.case, points, count)
        return found

    def _predicted(self, case: Case, points: Mapping[str, Numbers], count: int) -> Reals:
        times = 1 if self.times is None else len(self._ascending)
        found = np.full((count * (self.rows if self.points else 1), times), math.nan)
        for batch in batches(case, points, max(1, min(_MEMBERS_AT_ONCE, _VALUES_AT_ONCE // times))):
            self._fill(found, case, batch)
        return found.reshape(count, -1) if self.times is None else found[:, self._row]

    def _fill(self, found: Reals, nominal: Case, batch: PointBatch) -> None:
        """Solves a batch. A point where a formula has no value stays NaN, and spoils no other."""
        try:
            found[batch.rows] = self._solved(nominal.at(**batch.point), batch)
        except (Fault, InputError):
            for part in (slice(batch.size // 2), slice(batch.size // 2, None)) * (batch.size > 1):
                rows = range(batch.rows.start, batch.rows.stop)[part]
                point = {name: x[part] for name, x in batch.point.items()}
                self._fill(found, nominal, PointBatch(slice(rows.start, rows.stop), point, [None]))

    def _solved(self, case: Case, batch: PointBatch) -> Reals:
        """ρ11, shape (member or 1, time)."""
        if self.steady:
            if why_no_steady_state(generator := case.generator()):
                raise InputError(NOT_UNIQUE)
            states = steady_states(compile_system(generator), case.tolerance)
            self.error = max(self.error, float(np.nan_to_num(states.P_error).max()))
            return states.mean_P[:, None]
        times, total = np.array(self._outputs(case), float), list[Reals]()
        stop = times[-1] if times.shape[1] > 1 else float(times[-1, 0])
        for Z in batch.groups:
            system = compile_system(walked(case, Z))
            panels, probe = (
                plan(system, case.start, stop, case.tolerance),
                Probe(case.state, search=NO_PEAK),
            )
            swept = sweep(system, panels, times, [probe], Wanted(values=None))
            self.error = max(self.error, 2 * float(swept.error.max()))
            total.append(swept.values[0])
        return np.concatenate(total).mean(axis=0, keepdims=True) if case.noise else total[0]

    def jacobian(self, unknowns: Unknowns, x: Reals) -> tuple[Reals, Reals]:
        """The derivatives of ρ11, shape (row, unknown), and the scales of the variables."""
        nominal = self.case.at(**as_point(self.case, unknowns.values(x)))
        found = np.zeros((len(x), self.rows if self.points else len(self._ascending)))
        scales = np.zeros(len(unknowns.names))
        for batch in batches(
            nominal, self.points, 32 if any(map(is_samples, unknowns.names)) else 256
        ):
            for Z in batch.groups:
                slopes, scale = self._slopes(nominal, batch, unknowns, Z)
                scales = np.maximum(scales, scale)
                if Z is not None and nominal.noise:
                    slopes = slopes.sum(axis=2, keepdims=True) / nominal.noise.count
                found[:, batch.rows if self.points else slice(None)] += slopes.reshape(len(x), -1)
        return (found if self.points else found[:, self._row]).T, scales

    def _slopes(
        self, nominal: Case, batch: PointBatch, unknowns: Unknowns, Z: Reals | None
    ) -> tuple[Reals, Reals]:
        """The derivatives of one batch, shape (unknown, time, member), and the scales."""
        if not self.steady:
            found = derivatives_of(nominal, batch.point, unknowns.variables, self._outputs, Z)
            return upper_population(found).slope, found.scale
        system = compile_system(nominal.at(**batch.point).generator())
        period = working_period(system)
        radians = highest(plan_period(system, period, nominal.tolerance).rate * period)
        count = min(_TIMES_IN_A_PERIOD + int(_TIMES_PER_RADIAN * radians), _MOST_TIMES)
        shares = np.arange(1, count + 1)[:, None] / count

        def times(case: Case) -> Any:
            return shares * _moving_period(case, period)

        found = derivatives_of(nominal, batch.point, unknowns.variables, times)
        # The state is the fixed point of the period's map, and ρ11 its mean over the period.
        cycle, change = found.maps.value[-1], found.maps.slope[:, -1]
        inverse = np.zeros(cycle.shape)
        inverse[:, 1:, 1:] = np.linalg.pinv(np.eye(3) - cycle[:, 1:, 1:])
        state = np.eye(4)[0] + (inverse @ cycle[..., :1])[..., 0]
        moved = (inverse @ change @ state[..., None])[..., 0]
        slopes = population(found.maps, Dual(state[None], moved[:, None]), 1).slope
        # A key acts for as long as the state remembers it.
        memory = np.abs(inverse).sum(axis=2).max()
        return slopes.mean(axis=1, keepdims=True), found.scale * memory


def _count(source: Source) -> int:
    """Its modes, or 0 if its spectrum sets them."""
    return source.modes if isinstance(source.modes, int) else 0


def _moving_period(case: Case, period: Any) -> Any:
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


# Looks through the bounds of a fit for places to start from.
#
# Oscillating data have a local minimum for about each radian by which a key can turn the state. So
# each key is swept at a finer spacing than that, and all together are tried at scattered points.

# Points along one key: for each radian, at least, and at most.
_PER_RADIAN, _FEWEST, _MOST = 1.5, 12, 1024

# Scattered points for each key.
_SCATTERED = 96

# A key without bounds is sought within this factor of its guess, or within so many radians.
_FACTOR, _RADIANS = 2.0, 16.0

# Bounds that are further apart than this factor are searched on a logarithmic scale, unless the key
# makes fringes.
_WIDE = 20.0

# Two places are in different valleys if some key differs by so many radians.
_APART = 1.5

# These keys make no fringes.
_SMOOTH = ("relaxation.", "noise.", "decay")


class Scout:
    """`costs` gives χ² for vectors of unknowns. It is asked about `most` of them in each look."""

    def __init__(
        self,
        unknowns: Unknowns,
        scales: Reals,
        costs: Callable[[Reals], Reals],
        most: int,
    ) -> None:
        guess, self._costs, self._most, self._looks = unknowns.guess, costs, most, 0
        self._smooth = np.array([name.startswith(_SMOOTH) for name in unknowns.names])
        self._scales = np.where(self._smooth, 0.0, scales)
        self._low, self._high = _ranges(unknowns, scales)
        self._logarithmic = self._smooth & (self._low > 0) & (self._high > _WIDE * self._low)
        self._places, self._found = guess[None], self._judged(guess[None])

    def _judged(self, places: Reals) -> Reals:
        return np.asarray(np.nan_to_num(self._costs(places), nan=np.inf))

    def _at(self, shares: Reals) -> Reals:
        with np.errstate(all="ignore"):
            geometric = self._low * (self._high / self._low) ** shares
        linear = self._low + (self._high - self._low) * shares
        return np.asarray(np.where(self._logarithmic, geometric, linear))

    def _try(self, places: Reals) -> None:
        places = np.clip(places, self._low, self._high)
        self._found = np.append(self._found, self._judged(places))
        self._places = np.vstack([self._places, places])

    def _sweep(self, most: int) -> None:
        """Each key in turn from the best place so far, the one with the most fringes first."""
        radians = self._scales * (self._high - self._low)
        for key in np.argsort(-radians):
            wanted = max(int(_PER_RADIAN * radians[key]), _FEWEST)
            count, best = min(wanted, _MOST, most), self._places[self._found.argmin()]
            line = self._at(np.linspace(0, 1, count)[:, None])[:, key]
            if count < wanted and self._scales[key]:  # then near the best it is done properly
                steps = np.arange(-(count // 4), count // 4 + 1) / _PER_RADIAN
                line = np.append(line[::2], best[key] + steps / self._scales[key])
            self._try(np.where(np.arange(len(best)) == key, line[:, None], best))

    def look(self, count: int) -> list[Reals]:
        """The best places in so many different valleys. A second look is more thorough."""
        keys = len(self._scales)
        self._looks += 1
        most = max(self._most // (3 * keys), 4)
        self._sweep(most)
        if keys > 1:
            points = min(_SCATTERED * keys * 8 ** (self._looks - 1), most * keys)
            self._try(self._at(_scattered(points, keys, self._looks)))
            self._sweep(most)
        chosen: list[Reals] = []
        for place in self._places[np.argsort(self._found)[: np.isfinite(self._found).sum()]]:
            if all(self.are_apart(place, other) for other in chosen):
                chosen.append(place)
                if len(chosen) == count:
                    break
        return chosen

    def are_apart(self, a: Reals, b: Reals) -> bool:
        return bool((np.abs(a - b) * self._scales).max() > _APART)


def _ranges(unknowns: Unknowns, scales: Reals) -> Reals:
    """(low or high, key): the user's bounds, and where there are none a range around the guess."""
    guess, size = unknowns.guess, np.abs(unknowns.guess)
    reach = np.where(
        (scales > 0) & ((unknowns.low < 0) | (guess == 0)), _RADIANS / (scales + 1e-300), 0.0
    )
    # A guess keeps its sign, as the other one mostly fits as well.
    least = np.maximum(np.minimum(size / _FACTOR, size - reach), size / _FACTOR**4)
    most = np.maximum(size * _FACTOR, size + reach)
    around = np.where(guess > 0, [least, most], np.where(guess < 0, [-most, -least], [-most, most]))
    ends = np.where(np.isfinite(unknowns.given), unknowns.given, around)
    return np.asarray(np.clip(ends, unknowns.low, unknowns.high))


def _scattered(count: int, keys: int, offset: int) -> Numbers:
    """Roberts's sequence, which fills a cube of any dimension evenly."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (keys + 1))
    return (
        0.37 * offset + np.arange(1, count + 1)[:, None] * ratio ** -np.arange(1.0, keys + 1)
    ) % 1
