"""The keys of a case, and what follows from them: its generator, and its other points in a scan.

`Case`, in `case.py`, adds the rules that tie the keys together. Those rules work on this class.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.average import Average, read_average
from qspin_cli.case.baths import NO_BATHS, Baths, read_baths
from qspin_cli.case.data import Data
from qspin_cli.case.design import Optimize, read_derivatives
from qspin_cli.case.drives import Pulse, Term, read_terms, unchecked_term
from qspin_cli.case.limits import Limit, strictly
from qspin_cli.case.noise import Noise, Sources, read_noise
from qspin_cli.case.observe import Observe, read_observe
from qspin_cli.case.parameters import RESERVED, Parameters, gathered
from qspin_cli.case.paths import links_in, sections_in, with_value
from qspin_cli.case.problems import InputError, Problems, show
from qspin_cli.case.relaxation import Rate, Relaxation, constant_part, read_decay, varying_part
from qspin_cli.case.scans import ScanRequest, extreme_points
from qspin_cli.case.section import Section, choice, flag, key
from qspin_cli.case.states import (
    Bloch,
    BlochState,
    Initial,
    Target,
    ThermalState,
    amplitudes_of,
    bloch_of,
    bloch_under,
    density_of,
    held,
    read_initial,
)
from qspin_cli.case.step_waves import with_sequence
from qspin_cli.case.steps import Entry, read_sequence
from qspin_cli.case.timeline import end_of, length_of
from qspin_cli.case.times import TimeList, TimeRange, UntilTheEnd, read_time
from qspin_cli.case.units import read_time_unit
from qspin_cli.maths.arrays import Complexes, Parameter, highest
from qspin_cli.maths.dual import linearly
from qspin_cli.maths.expressions import Tree
from qspin_cli.model.generator import Generator, Rates

_GAMMA = (
    "the rate of 1 → 0 is 'relaxation.down', the decay rate of state 1 is 'decay', and the strength"
    " of white noise is 'noise.gamma'"
)

# The most points of a scan that `corners` gives (empirical).
_MOST_CORNERS = 32

# The most for (S0 − S1)/temperature. The ratio up/down is its exponential, and exp(100) = 3e43.
_MOST_BOLTZMANN_EXPONENT = 100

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


class Series(Section):
    """The `series` key: where to cut off the paper's series, Eq. (U11Case1) and its like.

    `order` is the highest k in Eq. (U12Case1), and `sidebands` the highest harmonic |n|.
    """

    EXAMPLE = "{order: 3, sidebands: 4}"
    HINTS = {"K": "the paper's K is 'order'", "L": "the paper's L is 'sidebands'"}

    order: int = key(numbers.whole(0, limits.SERIES_ORDER), missing="write the truncation as {}")
    sidebands: int = key(numbers.whole(0, limits.SIDEBANDS), missing="write the truncation as {}")
    method: str = key(choice("auto", "literal", "panels"), "auto")


def _approximations(value: object) -> tuple[str, ...]:
    """Reads `approximations`, such as Eq. (PopResCase1): a list of names, or one name."""
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) and n for n in names):
        raise InputError(f"expected names, such as [rwa, j0], or all, but found {show(value)}")
    return tuple(dict.fromkeys(name.lower().replace("-", "_") for name in names))


read_tolerance = numbers.positive.bounded(
    lambda tolerance: strictly(1 - tolerance),
    "must be below 1, but is {number:g}; the default is 1e-12",
    exclusiveMaximum=1,
)


class CaseKeys(Section):
    """The keys of one case, each read by itself. `Case` says what they mean."""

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
        **dict.fromkeys(("unit", "units"), "write 'time_unit: ns', and then numbers such as 5 GHz"),
        "e_ops": "observables go under 'observe', as in 'observe: [x, z]'",
        "c_ops": "jump operators go under 'relaxation.jumps'",
        **dict.fromkeys(("bath", "a_ops"), f"write 'baths: {Baths.EXAMPLE}'"),
        "t_max": "this goes under 'scan'",
        **dict.fromkeys(
            (*Relaxation.key_names(), "t1", "t2"),
            f"this goes under 'relaxation', as in 'relaxation: {Relaxation.EXAMPLE}'",
        ),
        "bloch": f"this goes under 'initial', as in 'initial: {BlochState.EXAMPLE}'",
    }

    name: str = key(_name, "case")
    # These two are read before all others, which may use them.
    time_unit: str | None = key(read_time_unit)
    parameters: Parameters | None = key(lambda read: read)
    S0: float = key(numbers.real, 0.0)
    S1: float = key(numbers.real, 1.0)
    g: complex | None = key(numbers.complex_number)
    e0: float = key(numbers.real, 0.0)
    omega0: float | None = key(numbers.real)
    omega: float | None = key(numbers.real)
    decay: Rate = key(read_decay, 0.0, number=numbers.non_negative)
    relaxation: Relaxation | None = key(Relaxation.read)
    baths: Baths = key(read_baths, NO_BATHS)
    initial: Initial = key(read_initial, (1.0, 0.0))
    time: TimeRange | TimeList | None = key(read_time)
    tolerance: float = key(read_tolerance, 1e-12, is_axis=False)
    noise: Noise | Sources | None = key(read_noise)
    average: Average | None = key(read_average)
    pulse: Pulse | None = key(Pulse.read)
    level: tuple[Term, ...] = key(read_terms, ())
    coupling: tuple[Term, ...] = key(read_terms, ())
    sequence: tuple[Entry, ...] = key(read_sequence, ())
    series: Series | None = key(Series.read)
    approximations: tuple[str, ...] = key(_approximations, ())
    filter_function: numbers.Grid | None = key(numbers.grid)
    emission: numbers.Grid | None = key(numbers.grid)
    g2: numbers.Grid | None = key(numbers.grid)
    absorption: numbers.Grid | None = key(numbers.grid)
    floquet: bool | None = key(flag)
    observe: Observe | None = key(read_observe)
    derivatives: tuple[str, ...] = key(read_derivatives, ())
    target: Target | None = key(Target.read)
    optimize: Optimize | None = key(Optimize.read)
    data: Data | None = key(Data.read)
    scan: ScanRequest | None = key(ScanRequest.read)
    case: int | None = key(numbers.whole(1, 4))

    @classmethod
    def read(cls, value: object) -> Self:
        return super().read(gathered(value) if isinstance(value, Mapping) else value)

    def __post_init__(self) -> None:
        if self.parameters is not None or self.time_unit is not None:
            self._read_names()
        with self.reading() as named:
            self._leave_the_stop_open()
            super().__post_init__()
        if self.parameters:
            self.parameters.spent |= named - self.uses

    @contextmanager
    def reading(self) -> Iterator[set[str]]:
        """Lets numbers that are read inside the block use the case's parameters and units."""
        with links.in_units(self.time_unit), links.reading(self.parameters or {}) as named:
            yield named

    def _read_names(self) -> None:
        """Reads `time_unit` and `parameters`. One with the name of a newer key takes its value."""
        given: object = self.parameters
        spent = given.spent if isinstance(given, Parameters) else ()
        if isinstance(given, Mapping):
            written = given.written() if isinstance(given, Parameters) else dict(given)
            for name in written.keys() & self._keys().keys() - RESERVED.keys():
                value, default = getattr(self, name), self._keys()[name].default
                if value is not default:
                    written[name] = value
                    self._set(name, default)
            given = written
        problems = Problems()
        with problems.under("time_unit"):
            self._set(
                "time_unit", None if self.time_unit is None else read_time_unit(self.time_unit)
            )
        problems.raise_any()
        with problems.under("parameters"), links.in_units(self.time_unit):
            self._set(
                "parameters", None if given is None else Parameters.read(given, spent) or None
            )
        problems.raise_any()

    def _leave_the_stop_open(self) -> None:
        """Lets `time` run until the end of the sequence, if there is one and no stop is given."""
        time: object = {} if self.time is None else self.time
        if self.sequence and isinstance(time, Mapping) and time.get("stop") is None:
            problems = Problems()
            with problems.under("time"):
                self._set("time", UntilTheEnd.read(time))
            problems.raise_any()
        elif isinstance(time, UntilTheEnd) and not self.sequence:
            self._set("time", time.plain())

    def _follow_the_sequence(self) -> None:
        """Moves an open `time.stop` to the end of the sequence."""
        if isinstance(self.time, UntilTheEnd):
            length = length_of(self.sequence)
            time = with_value(self.time, "stop", end_of(self.sequence, self.start, length))
            time._set("is_instant", not highest(length))
            self._set("time", time)

    @property
    def paper_case(self) -> int:
        """Which of the paper's four cases the keys select.

        1 is Eq. (Hfirstcase). Case 2 adds a carrier, 3 has noise, and 4 a Gaussian pulse.
        """
        return 4 if self.pulse else 3 if self.noise else 2 if self._has("omega") else 1

    @property
    def start(self) -> float:
        """The time at which the state is `initial`."""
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
    def relaxes(self) -> bool:
        """Whether it has `relaxation` or `baths`, and so may have a steady state."""
        return self.relaxation is not None or bool(self.baths)

    @property
    def is_only_for_a_fit(self) -> bool:
        """Whether nothing but its `data` says where to solve it."""
        spans = self._given("time", "scan", "emission", "g2", "absorption")
        return self.data is not None and not (spans or self.floquet)

    @property
    def is_mixed(self) -> bool:
        """Whether the state needs a density matrix."""
        if self.relaxes or self.average or isinstance(self.initial, ThermalState):
            return True
        return isinstance(self.initial, BlochState) and self.initial.is_mixed

    def bloch(self) -> Bloch:
        """x, y and z of `initial`: numbers, batches (member,) or `Dual`s.

        They are NaN for `ground` and `excited` where H has no gap at the start.
        """
        if not isinstance(self.initial, str | ThermalState):
            return bloch_of(self.initial)
        start = linearly(lambda time: np.reshape(time, (1, -1)), self.start)
        generator = with_value(self, "sequence", ()).generator()  # no step has begun
        H, size = generator.hamiltonian_at(start), generator.size_at(start)
        x, y, z = (
            linearly(lambda row: np.squeeze(row)[()], part)
            for part in bloch_under(H, self.initial, size)
        )
        return x, y, z

    @property
    def state(self) -> Complexes:
        """`initial`, normalised, as the engine holds it under `generator()`.

        The shape is (2,), or (2, member) if it depends on an H that is a batch.
        """
        if isinstance(self.initial, str | ThermalState):
            return held(self.bloch(), self.is_mixed)
        return density_of(self.initial) if self.is_mixed else amplitudes_of(self.initial)

    def terms(self) -> dict[str, Term]:
        """The entries of `level` and `coupling`, and the terms of the rates, by their paths."""
        return {
            prefix.removesuffix("."): term
            for name in ("level", "coupling", "decay", "relaxation", "baths")
            if isinstance(block := getattr(self, name), (tuple, Relaxation)) and block
            for prefix, term in sections_in(block, f"{name}.")
            if isinstance(term, Term)
        }

    def _rates_in_time(self) -> dict[str, list[Term]]:
        """The terms of each rate that is a list, by the rate's path."""
        rates: dict[str, list[Term]] = {}
        for path, term in self.terms().items():
            if path.startswith(("decay.", "relaxation.", "baths.")):
                rates.setdefault(path.rpartition(".")[0], []).append(term)
        return rates

    def observed(self) -> dict[str, Tree]:
        """The expressions of `observe`, by the names under which they are stored.

        Their leaves name parameters or else observables.
        """
        expressions = self.observe.expressions if self.observe else ()
        return {name: link.expression.tree for name, link in expressions}

    def generator(self) -> Generator:
        """H(t) without its noise, and all loss.

        `e0`, `g` and `pulse` are shorthand for a first term of `level` and of `coupling`.
        """
        level, coupling = list(self.level), list(self.coupling)
        if self.omega0 is not None:
            level.insert(0, unchecked_term(amplitude=self.e0, frequency=self.omega0))
        carrier = 0.0 if self.omega is None else self.omega
        if pulse := self.pulse:
            area = math.pi if self.g is None and pulse.area is None else pulse.area
            shape = {"shape": "gaussian", "center": pulse.center, "sigma": pulse.sigma}
            coupling.insert(
                0, unchecked_term(amplitude=self.g, area=area, frequency=carrier, **shape)
            )
        elif self.g is not None:
            coupling.insert(0, unchecked_term(amplitude=self.g, frequency=carrier))
        waves = [tuple(term.wave() for term in terms) for terms in (level, coupling)]
        rates, losses = Rates() if self.is_mixed else None, varying_part(self.decay, None)
        if self.relaxation:
            rates = self.relaxation.rates(self.S1 - self.S0)
            losses += self.relaxation.losses(self.S1 - self.S0)
        generator = Generator(
            self.S0,
            self.S1,
            waves[0],
            waves[1],
            constant_part(self.decay),
            rates,
            losses=tuple(losses),
            baths=tuple(bath.model() for bath in self.baths),
            shorthands=("e0",) * (len(level) > len(self.level))
            + ("g",) * (len(coupling) > len(self.coupling)),
        )
        if not self.sequence:
            return generator
        obstacle = next((f"'{name}'" for name in _NEED_EVERY_STEP if getattr(self, name)), None)
        return with_sequence(generator, self.sequence, self.start, obstacle)

    hamiltonian = generator  # its name in earlier releases

    def at(self, /, **values: object) -> Self:
        """The case at a point of its scan, or at a batch of points. It is not validated.

        The names are parameters, whose links follow them, or the paths of keys.
        """
        case, parameters = self, self.parameters
        own = {n: values.pop(n) for n in list(values) if n in parameters} if parameters else None
        if parameters and own:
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

    def corners(self) -> list[Self]:
        """The case at the extreme points of its scan, or just itself if it has none.

        These are the ends of the axes, and the points where a key that follows them is extreme.
        """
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
        """The parameters on which no key depends."""
        if not self.parameters:
            return []
        needed = self.parameters.behind(self.uses | self.parameters.spent)
        return [name for name in self.parameters if name not in needed]

    def _limits(self) -> Iterator[Limit]:
        if self.scan and self.scan.t_max is not None:
            yield Limit(
                "scan.t_max",
                strictly(self.scan.t_max - self.start),
                lambda: f"must be later than the start, {self.start:g}",
            )
        if self.noise:
            yield Limit(
                "time.start",
                self.start,
                lambda: (
                    "must be 0 or more, because the noise lives on [0, time.stop]; shift the times"
                ),
            )
        keys = self.relaxation
        if keys and keys.down is not None and keys.temperature is not None:
            room = _MOST_BOLTZMANN_EXPONENT * keys.temperature - (self.S0 - self.S1)
            if np.ndim(room) or not self.scan:  # a scan need never take the case's own values
                yield Limit(
                    "relaxation.temperature",
                    np.where(keys.down == 0, 1.0, room),
                    lambda: (
                        "would make 'up' over 1e43 times 'down', as S1 lies below S0; give 'down'"
                        " and 'up'"
                    ),
                )

    @property
    def _landmarks(self) -> list[Parameter]:
        """Numbers that are no margins, but whose least values in a scan are among its corners."""
        length = [] if self.stop is None else [self.stop - self.start]
        return [*length, self.S1 - self.S0, self.S0 - self.S1]

    def _extremes(self) -> list[dict[str, float]]:
        """The values of the scan's axes at each of its `corners`."""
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
        """The points of the scan at which a key that follows a parameter is extreme."""
        assert self.scan is not None and self.parameters is not None
        return extreme_points(self.scan, self.at, len(self.varied()) + len(self.parameters))

    def _scans(self, path: str) -> bool:
        """Whether the key is an axis of the scan, which may not have been read yet."""
        names = self.scan.names if isinstance(self.scan, ScanRequest) else self.scan
        return isinstance(names, tuple | Mapping) and path in names

    def _has(self, path: str) -> bool:
        """Whether the key is given or scanned."""
        return getattr(self, path) is not None or self._scans(path)
