"""One case: its keys, and how they must fit together."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Self

from qspin_cli.maths.arrays import Complexes
from qspin_cli.maths.parameters import highest
from qspin_cli.model.hamiltonian import Hamiltonian, Rates
from qspin_cli.model.wave import Wave
from qspin_cli.spec import limits, links, numbers
from qspin_cli.spec.blocks import with_sequence
from qspin_cli.spec.comparisons import Series, read_names
from qspin_cli.spec.design import Optimize, Target, check_design, read_derivatives
from qspin_cli.spec.drives import Pulse, Term, read_terms
from qspin_cli.spec.extremes import extreme_points
from qspin_cli.spec.formulas import check_formulas
from qspin_cli.spec.noise import AUTO, Noise, Sources, read_noise
from qspin_cli.spec.parameters import Parameters, gathered
from qspin_cli.spec.paths import links_in, numeric_paths, with_value
from qspin_cli.spec.problems import InputError, Problem, Problems, show, suggest
from qspin_cli.spec.relaxation import Relaxation
from qspin_cli.spec.scans import ScanRequest
from qspin_cli.spec.section import Section, key
from qspin_cli.spec.slots import fill_slots
from qspin_cli.spec.states import BlochState, Initial, amplitudes_of, density_of, read_initial
from qspin_cli.spec.steps import Entry, read_sequence
from qspin_cli.spec.timeline import end_of, length_of
from qspin_cli.spec.times import TimeList, TimeRange, UntilTheEnd, read_time

_GAMMA = (
    "the rate of 1 → 0 is 'relaxation.down', the decay rate of state 1 is 'decay', and the strength"
    " of white noise is 'noise.gamma'"
)
_CASE_KEYS = {
    1: "none of omega, noise and pulse",
    2: "omega, but no noise or pulse",
    3: "noise, but no pulse",
    4: "pulse",
}
_MOST_CORNERS = 32

# With these keys, repeats are gone through one by one.
_NEED_EVERY_STEP = ("noise", "filter_function")


def _name(value: object) -> str:
    if (
        not isinstance(value, str)
        or not value.strip()
        or not value.isprintable()
        or len(value) > limits.NAME_LENGTH
    ):
        raise InputError(
            f"expected one line of up to {limits.NAME_LENGTH} characters, but found {show(value)};"
            " a name with brackets needs quotes"
        )
    return str(value)


def _decay(value: object) -> float:
    if (rate := numbers.real(value)) < 0:
        raise InputError(
            f"must be 0 or more, but is {rate:g}; it is a rate of loss, the paper's −Γ"
        )
    return rate


def _tolerance(value: object) -> float:
    if (tolerance := numbers.positive(value)) >= 1:
        raise InputError(f"must be below 1, but is {tolerance:g}; the default is 1e-12")
    return tolerance


def _parameters(value: object) -> Parameters | None:
    if isinstance(value, Parameters):
        value = value.written()
    return Parameters.read(value, Case.key_names()) or None


@dataclass(frozen=True, kw_only=True)
class Case(Section):
    """One problem to solve. The arguments are the keys of a case file, and take the same values.

        Case(g=0.1, e0=0.9, omega0=0.45, omega=2, time={"stop": 60})

    Raises InputError if a value is invalid. `dataclasses.replace` makes a changed copy.
    """

    EXAMPLE = "{g: 0.1, time: {stop: 60}}"
    HINTS = {
        "gamma": _GAMMA,
        "Gamma": _GAMMA,
        "Γ": _GAMMA,
        "E0": "the energy of state 0 is 'S0', and the amplitude of its modulation is 'e0'",
        "defaults": "'defaults' goes at the top of a file, beside 'cases'",
        **dict.fromkeys(
            ("start", "stop", "points", "t", "times", "T"),
            "times go under 'time', as in 'time: {stop: 60}'",
        ),
        **dict.fromkeys(("seed", "modes", "realizations"), "this goes under 'noise'"),
        **dict.fromkeys(("center", "sigma", "area"), "this goes under 'pulse'"),
        "t_max": "this goes under 'scan'",
        **dict.fromkeys(
            (*Relaxation.key_names(), "t1", "t2"),
            f"this goes under 'relaxation', as in 'relaxation: {Relaxation.EXAMPLE}'",
        ),
        "bloch": f"this goes under 'initial', as in 'initial: {BlochState.EXAMPLE}'",
    }

    name: str = key(_name, "case")
    parameters: Parameters | None = key(lambda read: read)  # before all others, which may use them
    S0: float = key(numbers.real, 0.0)
    S1: float = key(numbers.real, 1.0)
    g: complex | None = key(numbers.complex_number)
    e0: float = key(numbers.real, 0.0)
    omega0: float | None = key(numbers.real)
    omega: float | None = key(numbers.real)
    decay: float = key(_decay, 0.0)
    relaxation: Relaxation | None = key(Relaxation.read)
    initial: Initial = key(read_initial, (1.0, 0.0))
    time: TimeRange | TimeList | None = key(read_time)
    tolerance: float = key(_tolerance, 1e-12)
    noise: Noise | Sources | None = key(read_noise)
    pulse: Pulse | None = key(Pulse.read)
    level: tuple[Term, ...] = key(read_terms, ())
    coupling: tuple[Term, ...] = key(read_terms, ())
    sequence: tuple[Entry, ...] = key(read_sequence, ())
    series: Series | None = key(Series.read)
    approximations: tuple[str, ...] = key(read_names, ())
    filter_function: numbers.Grid | None = key(numbers.grid)
    emission: numbers.Grid | None = key(numbers.grid)
    g2: numbers.Grid | None = key(numbers.grid)
    derivatives: tuple[str, ...] = key(read_derivatives, ())
    target: Target | None = key(Target.read)
    optimize: Optimize | None = key(Optimize.read)
    scan: ScanRequest | None = key(ScanRequest.read)
    case: int | None = key(numbers.whole(1, 4))

    @classmethod
    def read(cls, value: object) -> Self:
        if isinstance(value, Mapping) and "parameters" in value:
            value = gathered(value, cls.key_names())
        return super().read(value)

    def __post_init__(self) -> None:
        if self.parameters is not None:
            problems = Problems()
            with problems.under("parameters"):
                self._set("parameters", _parameters(self.parameters))
            problems.raise_any()
        token = links.SCOPE.set(self.parameters or {})
        try:
            self._leave_the_stop_open()
            super().__post_init__()
        finally:
            links.SCOPE.reset(token)

    def _leave_the_stop_open(self) -> None:
        """With a sequence, `time` needs no stop."""
        time: Any = {} if self.time is None else self.time
        if self.sequence and isinstance(time, Mapping) and time.get("stop") is None:
            problems = Problems()
            with problems.under("time"):
                self._set("time", UntilTheEnd.read(time))
            problems.raise_any()
        elif isinstance(time, UntilTheEnd) and not self.sequence:
            self._set("time", time.plain())

    def _follow_the_sequence(self) -> None:
        if isinstance(self.time, UntilTheEnd):
            length = length_of(self.sequence)
            time = with_value(self.time, "stop", end_of(self.sequence, self.start, length))
            time._set("is_instant", not highest(length))
            self._set("time", time)

    @property
    def paper_case(self) -> int:
        """Which of the paper's four Hamiltonians the keys select."""
        return 4 if self.pulse else 3 if self.noise else 2 if self._has("omega") else 1

    @property
    def start(self) -> float:
        return self.time.start if self.time else 0.0

    @property
    def stop(self) -> float | None:
        """The last time that matters, if the case names one."""
        if self.scan and self.scan.t_max is not None:
            return self.scan.t_max
        return self.time.stop if self.time else None

    @property
    def noise_duration(self) -> float:
        """𝒯, the end of the interval on which the noise is expanded."""
        return max(self.stop or 0.0, self.time.stop if self.time else 0.0) or 1.0

    @property
    def is_mixed(self) -> bool:
        """Whether the state needs a density matrix."""
        return self.relaxation is not None or (
            isinstance(self.initial, BlochState) and self.initial.is_mixed
        )

    @property
    def state(self) -> Complexes:
        """`initial`, normalised, as the engine holds it under `hamiltonian()`."""
        return density_of(self.initial) if self.is_mixed else amplitudes_of(self.initial)

    def terms(self) -> dict[str, Term]:
        """The entries of `level` and `coupling`, by their paths."""
        return {
            f"{name}.{index}": term
            for name, terms in (("level", self.level), ("coupling", self.coupling))
            for index, term in enumerate(terms)
        }

    def hamiltonian(self) -> Hamiltonian:
        """H(t) without its noise. The paper's keys are shorthand for terms like the lists'."""
        level, coupling = list(self.level), list(self.coupling)
        if self.omega0 is not None:
            level.insert(0, _term(amplitude=self.e0, frequency=self.omega0))
        carrier = 0.0 if self.omega is None else self.omega
        if pulse := self.pulse:
            area = math.pi if self.g is None and pulse.area is None else pulse.area
            shape = {"shape": "gaussian", "center": pulse.center, "sigma": pulse.sigma}
            coupling.insert(0, _term(amplitude=self.g, area=area, frequency=carrier, **shape))
        elif self.g is not None:
            coupling.insert(0, _term(amplitude=self.g, frequency=carrier))
        waves = [tuple(term.wave() for term in terms) for terms in (level, coupling)]
        rates = Rates() if self.is_mixed else None
        if self.relaxation:
            rates = self.relaxation.rates(self.S1 - self.S0)
        hamiltonian = Hamiltonian(self.S0, self.S1, waves[0], waves[1], self.decay, rates)
        if not self.sequence:
            return hamiltonian
        needy = next((f"'{name}'" for name in _NEED_EVERY_STEP if getattr(self, name)), None)
        return with_sequence(hamiltonian, self.sequence, self.start, needy)

    def at(self, /, **values: object) -> "Case":
        """The case at a point of its scan, or at a batch of points. It is not validated.

        The names are parameters, whose links follow them, or the paths of keys.
        """
        case, parameters = self, self.parameters
        if parameters and (own := {n: values.pop(n) for n in list(values) if n in parameters}):
            moved, parameters = parameters.following(own), parameters.changed(own)
            case = self.relinked({name: parameters[name] for name in moved})
            case._set("parameters", parameters)
            vars(case).pop("_linked_extremes", None)
        if "time.stop" in values and isinstance(case.time, UntilTheEnd):
            case = with_value(case, "time", case.time.closed())
        for path, value in values.items():
            case = with_value(case, path, value)
        if case is not self:
            case._follow_the_sequence()
        return case

    def corners(self) -> list["Case"]:
        """The case at the ends of its scan and where linked values are extreme, or just itself."""
        if not self.scan:
            return [self]
        return [self.at(**point) for point in self._extremes()[:_MOST_CORNERS]]

    def varied(self) -> tuple[str, ...]:
        """The scan's axes, and the paths of all the keys that follow them."""
        axes = self.scan.names if self.scan else ()
        if self.parameters and (moving := self.parameters.following(axes)):
            following = (path for path, link in links_in(self) if not moving.isdisjoint(link.uses))
            axes = tuple(dict.fromkeys((*axes, *following)))
        lengths = (path for path in axes if path.endswith((".duration", ".wait", ".repeat")))
        if isinstance(self.time, UntilTheEnd) and (any(lengths) or "time.start" in axes):
            return (*axes, "time.stop")
        return axes

    def unused_parameters(self) -> list[str]:
        """Those on which no key depends."""
        if not self.parameters:
            return []
        needed = self.parameters.behind(self.uses)
        return [name for name in self.parameters if name not in needed]

    def margins(self) -> list[Any]:
        """With those of the sections that do not state their own."""
        found = [] if self.stop is None else [self.stop - self.start]
        if self.relaxation and self.relaxation.T1 is not None and self.relaxation.T2 is not None:
            found.append(self.relaxation.T1 / self.relaxation.T2)
        return [*found, self.S1 - self.S0, self.S0 - self.S1]

    def _extremes(self) -> list[dict[str, float]]:
        assert self.scan is not None
        points = list(product(*(numbers.grid_ends(grid) for _, grid in self.scan.axes)))
        if self._scans_parameters:
            points += [point for point in self._linked_extremes if point not in points]
        return [dict(zip(self.scan.names, point, strict=True)) for point in points]

    @property
    def _scans_parameters(self) -> bool:
        return bool(self.scan and self.parameters and self.parameters.following(self.scan.names))

    @cached_property
    def _linked_extremes(self) -> list[tuple[float, ...]]:
        assert self.scan is not None and self.parameters is not None
        return extreme_points(self.scan, self.at, len(self.varied()) + len(self.parameters))

    def _scans(self, path: str) -> bool:
        names = self.scan.names if isinstance(self.scan, ScanRequest) else self.scan
        return isinstance(names, tuple | Mapping) and path in names

    def _has(self, path: str) -> bool:
        return getattr(self, path) is not None or self._scans(path)

    def _check_presence(self, problems: Problems) -> None:
        if not (self._has("g") or self._has("pulse")):
            if not (self.coupling or self.sequence):
                problems.add("g", "is missing; give the coupling, as in 'g: 0.1'")
            elif self._has("omega"):
                problems.add(
                    "omega",
                    "is the carrier of 'g' or 'pulse', and there is neither; a term's own carrier"
                    " is its 'frequency'",
                )
        if (self.e0 or self._scans("e0")) and not self._has("omega0"):
            problems.add(
                "omega0",
                "is missing, and e0 needs it; give the modulation's frequency, or 0 for a constant"
                " shift",
            )
        if not self._given("time", "scan", "emission", "g2"):
            problems.add("time", "is missing; add 'time: {stop: 60}' for a trace, or a 'scan'")

    def _check(self, problems: Problems) -> None:
        if self.sequence:
            self._check_sequence(problems)
            if problems.found:
                return
        if self.scan and self._scans("time.stop") and not self.time:
            last = numbers.grid_ends(dict(self.scan.axes)["time.stop"])[1]
            self._set("time", TimeRange(stop=last if last > 0 else 1.0))
        fill_slots(self, problems)
        self._fit_tables_to_scan(problems)
        self._fit_relaxation_to_scan()
        self._check_correlations(problems)
        if self.case not in (None, self.paper_case):
            problems.add(
                "case",
                f"is {self.case}, which has {_CASE_KEYS[self.case]}, but the keys give case"
                f" {self.paper_case}; correct either, or leave 'case' out",
            )
        if self.pulse and self.pulse.area is not None and self._has("g"):
            problems.add(
                "pulse.area",
                "and 'g' both set the pulse's height; keep one ('g: null' drops an inherited g)",
            )
        for index, term in enumerate(self.level):
            if not term.is_real:
                problems.add(
                    f"level.{index}",
                    "must be real; complex values and 'rotating' are for 'coupling'",
                )
        if self.noise and self.start < 0:
            problems.add(
                "time.start",
                "must be 0 or more, because the noise lives on [0, time.stop]; shift the times",
            )
        if self.scan and not problems.found:
            self._check_scan(self.scan, problems)
        if not problems.found:
            check_formulas(self, problems)
        if not problems.found:
            with problems.under():
                for corner in self.corners():
                    corner._check_temperature(problems)
                    corner._check_times(problems)
        if not problems.found and (self.derivatives or self.target or self.optimize):
            check_design(self, problems)

    def _check_sequence(self, problems: Problems) -> None:
        for name in ("series", "approximations", "emission", "g2"):
            if getattr(self, name):
                problems.add(name, "does not go with a 'sequence'; leave one of them out")
        for name, grid in self.scan.axes if self.scan else ():
            counts = numbers.grid_values(grid) if name.endswith(".repeat") else ()
            if broken := [count for count in counts if count != round(count)][:1]:
                message = f"holds {broken[0]:g}, but repeats are whole; list them, as in [1, 2, 4]"
                problems.found.append(Problem(message, ("scan", name)))
        with problems.under():
            self._follow_the_sequence()
            if self._scans("time.stop") and isinstance(self.time, UntilTheEnd):
                self._set("time", self.time.closed())

    def _fit_tables_to_scan(self, problems: Problems) -> None:
        """A scanned area replaces a table's default amplitude. A dt would change what rows mean."""
        for name, grid in self.scan.axes if self.scan else ():
            path, _, last = name.rpartition(".")
            term = self.terms().get(path)
            if term is None or term.shape != "table":
                continue
            if last == "area" and term.amplitude == 1:
                changed = self.at(**{f"{path}.amplitude": None, name: numbers.grid_ends(grid)[1]})
                self._set("level", changed.level)
                self._set("coupling", changed.coupling)
            elif last == "dt" and term.dt is None:
                message = "this table has times of its own; scan its 'time_scale' instead"
                problems.found.append(Problem(message, ("scan", name)))

    def _fit_relaxation_to_scan(self) -> None:
        """A scanned rate or time needs no block of its own."""
        for name, grid in self.scan.axes if self.scan and not self.relaxation else ():
            block, _, last = name.partition(".")
            if block == "relaxation" and last in Relaxation.key_names()[:-1]:
                rate = with_value(Relaxation(down=0.0), "down", None)
                self._set("relaxation", with_value(rate, last, numbers.grid_ends(grid)[1]))

    def _check_correlations(self, problems: Problems) -> None:
        """What `emission` and `g2` need of the other keys. The drive is judged with the job."""
        for name in self._given("emission", "g2")[:1]:
            if not self.relaxation:
                problems.add(
                    name,
                    "is that of the steady state, which needs relaxation; add, for example,"
                    " 'relaxation: {T1: 20}'",
                )
            elif self.decay or self.noise:
                key, remedy = ("decay", "down") if self.decay else ("noise", "dephasing")
                problems.add(
                    name,
                    f"needs a steady state, and with '{key}' there is none; use"
                    f" 'relaxation.{remedy}' in its place",
                )
        if self.g2 is not None and (least := numbers.grid_ends(self.g2)[0]) < 0:
            problems.add("g2", f"is even in the delay, so start at 0 and not at {least:g}")

    def _check_scan(self, scan: ScanRequest, problems: Problems) -> None:
        paths = [path for path in (*numeric_paths(self), "decay") if not path.startswith("scan.")]
        if self.parameters:
            self._check_followers(scan, paths, problems)
            paths = [*self.parameters, *paths]
        for name in scan.names:
            if name not in paths and name in Relaxation.key_names():
                message = f"is a key of 'relaxation'; scan 'relaxation.{name}'"
                problems.found.append(Problem(message, ("scan", name)))
            elif name not in paths:
                problems.found.append(
                    Problem(
                        "is not a number in this case;"
                        f" {suggest(name, [*paths, *scan.key_names()[1:]], 'keys to scan')}",
                        ("scan", name),
                    )
                )
        if scan.t_max is not None and "time.stop" in scan.names:
            problems.add("scan.t_max", "would override the scanned time.stop; leave it out")
        if scan.t_max is not None and scan.t_max <= self.start:
            problems.add("scan.t_max", f"must be later than the start, {self.start:g}")
        for name in ("series", "approximations", "filter_function", "emission", "g2"):
            if getattr(self, name):
                problems.add(
                    name,
                    f"is for a time trace, and this case is a scan; leave it out, or write '{name}:"
                    " null'",
                )
        if self.noise and self.noise.realizations == AUTO:
            problems.add(
                "noise.realizations",
                "cannot be auto in a scan, which uses the same ones at every point; give a number",
            )
        if problems.found:
            return
        for values in self._extremes():
            corner = self.at(**values)
            point = with_value(corner, "scan", None)
            point = with_value(point, "time", point.time or TimeRange(stop=1e-99))
            if self._scans_parameters and not self._check_links(corner, values, problems):
                return
            try:
                for name, value in values.items():
                    if name in (self.parameters or ()):
                        continue
                    if (name, value) != ("time.stop", corner.start):  # a chevron may start at 0
                        point = with_value(point, name, value, validate=True)
            except InputError as error:
                problems.found.append(Problem(f"at an end of its range, {error}", ("scan", name)))
                return

    def _check_followers(self, scan: ScanRequest, paths: list[str], problems: Problems) -> None:
        """Only a key that could be an axis itself can follow one."""
        assert self.parameters is not None
        free = {*paths, *scan.names}
        for name in scan.names:
            moving = self.parameters.following([name])
            for path, link in links_in(self):
                if path in free or isinstance(link, links.Link) or moving.isdisjoint(link.uses):
                    continue
                problems.add(
                    "scan" if path == "scan.axes" else path,
                    f"depends on the scanned '{name}', but must be the same at every point of a"
                    " scan; give it a value of its own, or write a case for each value",
                )

    def _check_links(self, corner: "Case", values: dict[str, float], problems: Problems) -> bool:
        """Whether the case is valid at one point of its scan."""
        point = with_value(corner, "scan", None)
        try:
            start, t_max = corner.start, corner.scan.t_max if corner.scan else None
            if isinstance(start, float) and t_max is not None and not t_max.real > start:
                raise InputError(
                    Problem(f"must be later than the start, {start:g}", ("scan", "t_max"))
                )
            # A chevron may start at 0.
            if not point.time or (point.time.stop == start and "time.stop" in self.varied()):
                stop = corner.stop if corner.stop and corner.stop > start else start + 1e-99
                stop = max(stop, math.nextafter(start, math.inf))
                point = with_value(point, "time", TimeRange(start=start, stop=stop))
            replace(point)
        except InputError as error:
            problems.found += [
                replace(problem, message=f"at {links.where(values)} in the scan, {problem.message}")
                for problem in error.problems
            ]
        return not problems.found

    def _check_temperature(self, problems: Problems) -> None:
        keys = self.relaxation
        if keys and keys.down and keys.temperature and 100 * keys.temperature < self.S0 - self.S1:
            problems.add(
                "relaxation.temperature",
                "would make 'up' over 1e43 times 'down', as S1 lies below S0; give 'down' and 'up'",
            )

    def _check_times(self, problems: Problems) -> None:
        if self.stop is None:
            return
        hamiltonian = self.hamiltonian()
        for segment in () if hamiltonian.blocks else hamiltonian.segments(self.start, self.stop):
            # Tones on the level are integrated by a formula, and need no panels.
            sampled = any(
                index >= len(hamiltonian.level) or not term.is_tone
                for index in segment.acting
                if isinstance(term := hamiltonian.terms[index], Wave)
            )
            spacing = math.ulp(segment.horizon) * limits.TIME_RESOLUTION
            late = segment.length < segment.horizon / 1e3
            if late and sampled and hamiltonian.rate(segment) * spacing > 4:
                problems.add(
                    "time",
                    f"near t = {segment.horizon:g}, double precision cannot follow so fast a"
                    " motion; move the times nearer to 0",
                )
                return


_BLANK = Term(amplitude=0.0)


def _term(**values: object) -> Term:
    """It is not validated, and its values may be arrays."""
    term = copy.copy(_BLANK)
    vars(term).update(values)
    return term
