"""What `solve` and `scan` return. The fields are the datasets, groups and attributes of the file.

docs/result-files.md defines each of them. A record with fields that do not always apply lists them
in its docstring, by when they are present and with their shapes. Otherwise they are None, or an
empty dictionary. tests/storage/test_result_rules.py holds every kind of result to those lists.

The order of the fields is that of the file's datasets and of the columns of a CSV table.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import IntEnum
from types import UnionType
from typing import Any, TypeVar, Union, dataclass_transform, get_args, get_origin
from urllib.parse import unquote

import numpy as np

from qspin_cli.maths.arrays import Complexes, Integers, Numbers, Reals


@dataclass_transform(
    frozen_default=True, kw_only_default=True, eq_default=False, field_specifiers=(field,)
)
class Record:
    """A frozen dataclass with keyword-only fields. Each subclass becomes one by itself."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True, eq=False)(cls)


def values_of(record: Record, kind: Any = object) -> dict[str, Any]:
    """A record's fields by name, or only those of some types."""
    values = {f.name: getattr(record, f.name) for f in fields(record)}  # type: ignore[arg-type]
    values |= values.pop("displaced", {})
    return {name: value for name, value in values.items() if isinstance(value, kind)}


def arrays_of(record: Record) -> dict[str, Numbers]:
    return values_of(record, np.ndarray)


def flattened(record: Record | Mapping[str, object]) -> dict[str, Numbers]:
    """The arrays and floats of a record and of those within it, by paths such as "observed/x".

    A float becomes an array without axes. Text and whole numbers are left out.
    """
    flat: dict[str, Numbers] = {}
    for name, value in (values_of(record) if isinstance(record, Record) else record).items():
        step = re.sub("[%/]", lambda found: f"%{ord(found[0]):X}", name)
        if isinstance(value, Record | Mapping):
            flat |= {f"{step}/{path}": array for path, array in flattened(value).items()}
        elif isinstance(value, np.ndarray | float):
            flat[step] = np.asarray(value)
    return flat


R = TypeVar("R", bound=Record)


def unflattened(cls: type[R], flat: Mapping[str, Numbers], **others: object) -> R:
    """The record whose `flattened` this is. `others` are further fields, such as its text."""
    kinds = {f.name: f.type for f in fields(cls)}  # type: ignore[arg-type]
    found = {name: _rebuilt(kinds[name], part) for name, part in _by_first_step(flat).items()}
    return cls(**(found | others))


def _by_first_step(flat: Mapping[str, Numbers]) -> dict[str, dict[str, Numbers]]:
    parts: dict[str, dict[str, Numbers]] = {}
    for path, array in flat.items():
        step, _, rest = path.partition("/")
        parts.setdefault(unquote(step), {})[rest] = array
    return parts


def _rebuilt(kind: Any, flat: Mapping[str, Numbers]) -> object:
    if "" in flat:
        return flat[""] if flat[""].ndim else flat[""].item()
    kind = get_args(kind)[0] if get_origin(kind) in (Union, UnionType) else kind
    if get_origin(kind) is dict:
        return {key: _rebuilt(get_args(kind)[1], x) for key, x in _by_first_step(flat).items()}
    return unflattened(kind, flat)


class OdeCheck(Record):
    """The verdict of the independent ODE integrator on a result."""

    agrees: bool
    max_difference: float
    allowed_difference: float
    coverage: str  # in words, what was checked
    seconds: float
    partly: bool = False  # whether the budget left some of the span out


class TraceCheck(OdeCheck):
    """The ODE check of a trace, with the integrator's own P at the times that it covered."""

    t: Reals  # (checked t,)
    P: Reals  # (checked t,), after any axis over the checked realizations
    max_difference_U: float


class ScanCheck(OdeCheck):
    """The ODE check of some points of a scan. The arrays are (sample,)."""

    index: Integers  # in the flattened grid
    max_P: Reals  # the largest that the integrator met
    t_stop: Reals  # how far it went


class Comparison(Record):
    """Another way to P, and how far it is from the exact result."""

    P: Reals  # with the shape of the trace's P
    max_difference: float
    valid_until: float
    description: str


class NoiseSource(Record):
    """A source of noise after the first, whose own coefficients are the trace's Z."""

    Z: Reals  # (realization, mode)


class WhiteNoiseLimit(Record):
    """The mean state under white noise with infinitely many modes. The arrays are (t,)."""

    P: Reals
    delta_E: Reals
    error_estimate: float
    max_difference: float  # from the trace's P_mean
    standard_errors: float  # the same at the last time, in units of P_sem


class Battery(Record):
    """The figures of merit of the qubit as a battery, or with noise of its mean state."""

    bloch: Reals  # (t, 3), in the lab frame
    power: Reals  # (t,): the gain in ΔE since the start, over the time since then
    fluctuation: Reals  # (t,): the standard deviation of the energy
    ergotropy: Reals  # (t,): the most work that a unitary can extract
    peak_energy: float  # the continuous maximum of ΔE, not that of the output times
    peak_time: float
    charging_power: float  # `power` at the peak


class FilterFunction(Record):
    """How strongly the gate responds to noise at each frequency.

    Always:
        frequency        (frequency,)
        level            (frequency,)  to noise on the level
        error_estimate   of `level`, relative to the span squared, which bounds it
    Unless it is read from a file that lacks them:
        amplitude, phase              (frequency,)  to noise on the coupling
        amplitude_error, phase_error  absolute
    With noise:
        infidelity       of the gate, to first order

    In a scan the curves are (*grid, frequency), `infidelity` is (*grid,), and each error is the
    worst of all points.
    """

    frequency: Reals
    level: Reals
    amplitude: Reals | None = None
    phase: Reals | None = None
    error_estimate: float
    amplitude_error: float | None = None
    phase_error: float | None = None
    infidelity: float | Reals | None = None


class Steady(Record):
    """The periodic steady state. P and ΔE are means over the drive's phases."""

    P: float
    delta_E: float
    max_P: float
    state: Reals  # (3,): the Bloch vector at t = 0 modulo the period
    period: float  # inf if H is constant
    error_estimate: float


class CoherentLines(Record):
    """The δ peaks of an emission spectrum. The arrays are (*grid, line).

    In a scan, a point with fewer lines than others is padded with the weight 0.
    """

    frequency: Reals
    weight: Reals


class Emission(Record):
    """The spectrum of the steady state's fluorescence. Its coherent lines are listed apart."""

    frequency: Reals  # (frequency,)
    spectrum: Reals  # (*grid, frequency)
    coherent: CoherentLines
    error_estimate: float


class Correlation(Record):
    """g²(τ) of the steady state's fluorescence."""

    tau: Reals  # (tau,)
    value: Reals  # (*grid, tau)
    error_estimate: float


class Derivative(Record):
    """The derivatives of a trace's arrays by one key, or with noise those of their means.

    Only a table's `samples` have the axis [sample].

    Always:
        P, delta_E      (t, [sample])
        error_estimate  of an entry of U or the channel
    Without noise, for a pure state:
        U               (t, 2, 2, [sample])
    Without noise, with relaxation or a mixed state:
        channel         (t, 4, 4, [sample])
    With a target:
        infidelity      (t, [sample])
    With `observe`:
        observed        by name, each like P
    """

    P: Reals
    delta_E: Reals
    U: Complexes | None = None
    channel: Reals | None = None
    infidelity: Reals | None = None
    observed: dict[str, Reals] = field(default_factory=dict)
    error_estimate: float


class ScanDerivative(Record):
    """The derivatives of a finite scan's final values by one key, or with noise of their means.

    The arrays are (*grid,), and by a table's `samples` they are (*grid, sample).
    """

    final_P: Reals
    final_delta_E: Reals
    observed: dict[str, Reals] = field(default_factory=dict)
    error_estimate: float  # of an entry of U or the channel, at the worst point


class Result(Record):
    """What every result says about itself.

    Always:
        error_estimate  each kind of result says of what
        warnings        texts on what may be wrong
        notes           texts that need no action
        seconds         the time that it took
    With noise:
        realizations    how many the statistics cover
    With noise, unless its coefficients Z were given:
        seed            which repeats the run
    """

    error_estimate: float
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    seconds: float = 0.0
    seed: int | None = None
    realizations: int | None = None


class Trace(Result):
    """The motion of a qubit against time, as `solve` returns it.

    U solves i·dU/dt = H(t)·U from U = 1 at the start, P = |U21|², and ΔE is the paper's
    Eq. eq:Energy_Stored_Large. Only with noise is there the axis [realization], over those that
    are stored. A field that does not apply is None, or an empty dictionary.

    Always:
        t                (t,)  the times, as asked
        P                ([realization], t)  the probability of 0 → 1
        delta_E          ([realization], t)  the stored energy, from `initial`
        battery          its Bloch vector, power and peak
        error_estimate   of any entry of U or the channel
        warnings, notes  tuples of text
        seconds          the time that it took
    For a pure state, unless too many trajectories are stored:
        U                ([realization], t, 2, 2)
    With relaxation or a mixed state, unless too many trajectories are stored:
        rho              ([realization], t, 2, 2)
        channel          ([realization], t, 4, 4)  takes (Tr ρ, x, y, z) from the start to t
    With noise:
        Z                (realization, mode)  the coefficients of the first source
        P_mean, P_std, P_sem                    (t,)  over all realizations, stored or not
        delta_E_mean, delta_E_std, delta_E_sem  (t,)
        rho_mean         (t, 2, 2)
        purity           (t,)  of rho_mean
        fidelity_mean    (t,)  to the gate without noise and relaxation
        realizations     how many there were
    With noise, unless its coefficients Z were given:
        seed             which repeats the run
    With several sources of noise:
        noise            the later ones, by their places in the list
    If all noise is white and on the level:
        white_noise      the limit of infinitely many modes
    With relaxation and no noise, if there is one steady state and it is cheap or asked for:
        steady           its means, peak and Bloch vector
    With a target:
        infidelity       (t,)  with noise, the mean
    With `observe`:
        observed         by name, each against t; with noise, of the mean state
    If the case has the key of that name:
        filter_function, emission, g2, series
        derivatives, approximations  dictionaries, by key or name
    Unless compare is "none":
        ode              the verdict of the ODE check

    >>> from qspin_cli import Case, solve
    >>> trace = solve(Case(g=0.1, time={"stop": 10, "points": 5}))
    >>> trace.P.shape, trace.U.shape, trace.P_mean
    ((5,), (5, 2, 2), None)
    """

    t: Reals
    P: Reals
    delta_E: Reals
    battery: Battery
    U: Complexes | None = None
    rho: Complexes | None = None
    channel: Reals | None = None
    Z: Reals | None = None
    P_mean: Reals | None = None
    P_std: Reals | None = None
    P_sem: Reals | None = None
    delta_E_mean: Reals | None = None
    delta_E_std: Reals | None = None
    delta_E_sem: Reals | None = None
    rho_mean: Complexes | None = None
    purity: Reals | None = None
    fidelity_mean: Reals | None = None
    noise: dict[str, NoiseSource] = field(default_factory=dict)
    white_noise: WhiteNoiseLimit | None = None
    filter_function: FilterFunction | None = None
    steady: Steady | None = None
    emission: Emission | None = None
    g2: Correlation | None = None
    infidelity: Reals | None = None
    observed: dict[str, Reals] = field(default_factory=dict)
    derivatives: dict[str, Derivative] = field(default_factory=dict)
    series: Comparison | None = None
    approximations: dict[str, Comparison] = field(default_factory=dict)
    ode: TraceCheck | None = None


def is_only_steady(trace: Trace) -> bool:
    """Whether its case asked for `emission` or `g2` and no times. Then `t` is just [0]."""
    return bool(trace.emission or trace.g2) and len(trace.t) == 1 and bool(trace.t[0] == 0)


class Status(IntEnum):
    """How far one point of a scan can be trusted."""

    GOOD = 0
    INACCURATE = 1  # its error is above what a scan aims for
    LOWER_BOUND = 2  # the maximum over all time could not be resolved; a finite time was used
    NOT_UNIQUE = 3  # there is no one steady state, and the values are NaN


class Points(Record):
    """The values at some points of a scan. `Scan` says when each is present."""

    max_P: Reals
    max_delta_E: Reals
    error: Reals
    status: Numbers
    # over all time
    mean_P: Reals | None = None
    quasi_energy: Reals | None = None
    beat_frequency: Reals | None = None
    # over a finite time
    t_at_max: Reals | None = None
    final_P: Reals | None = None
    final_delta_E: Reals | None = None
    final_bloch: Reals | None = None
    final_infidelity: Reals | None = None
    mean_max_P: Reals | None = None
    mean_max_delta_E: Reals | None = None
    # in the steady state
    steady_P: Reals | None = None
    steady_delta_E: Reals | None = None
    steady_bloch: Reals | None = None
    # later additions come last, so that the columns of a table keep their places
    final_P_sem: Reals | None = None
    observed: dict[str, Reals] | Any = field(default_factory=dict)


class OnAxes(Record):
    """A record on a grid, whose axes are also attributes named after their keys: `omega0`.

    An axis wins over a field of its name. That field's value is then in `displaced`, where
    `values_of` and `flattened` find it.
    """

    axes: dict[str, Reals]
    displaced: dict[str, object] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        own = vars(self)
        for name, axis in self.axes.items():
            if own.get(name, axis) is not axis:
                own["displaced"] = self.displaced | {name: own[name]}
                own[name] = axis

    def __getattr__(self, name: str) -> Reals:
        try:
            return self.__dict__["axes"][name]  # type: ignore[no-any-return]
        except KeyError:
            raise AttributeError(name) from None


class Resonances(Record):
    """The lines along a scan's axis, sorted by center. The arrays are (resonance,)."""

    center: Reals
    width: Reals
    rabi_frequency: Reals
    n_omega0: Integers
    n_omega: Integers
    shift: Reals
    transfer_time: Reals
    leading_rate: Reals
    status: Numbers  # text
    cut_off: str


class Refined(OnAxes):
    """A scan's curve on its grid and on further points that trace each line.

    Always:
        axes                the one scanned key
        max_P, max_delta_E  (refined,)
    In the steady state:
        steady_P            (refined,)
    """

    max_P: Reals
    max_delta_E: Reals
    steady_P: Reals | None = None


class ResonanceLines(Record):
    """The lines n_omega0·ω0 + n_omega·ω = |S1 − S0| on a map, as in the paper's Eq. ResLoc."""

    x: Reals  # (line, point), and NaN outside the map
    y: Reals  # (line, point)
    n_omega0: Integers  # (line,)
    n_omega: Integers  # (line,)


class Scan(Result, Points, OnAxes):
    """Maxima of P and ΔE on a grid of one or two keys, as `scan` returns them.

    *grid stands for the lengths of the axes. A field that does not apply is None.

    Always:
        axes                the values of each scanned key, which are also attributes
        max_P, max_delta_E  (*grid,)
        error               (*grid,)  in units of P
        status              (*grid,)  0 good, 1 inaccurate, 2 a lower bound, 3 no one steady state
        maximum             in words, which maximum it is
        t_max               the end time, or inf
        error_estimate      of max_P
        warnings, notes     tuples of text
        seconds             the time that it took
    Over all time:
        mean_P, quasi_energy, beat_frequency  (*grid,)
    Over a finite time:
        t_at_max, final_P, final_delta_E      (*grid,)
        final_bloch                           (*grid, 3)
    With a target:
        final_infidelity                      (*grid,)
    In the steady state:
        steady_P, steady_delta_E              (*grid,)  means over the period
        steady_bloch                          (*grid, 3)
    With noise:
        mean_max_P, mean_max_delta_E          (*grid,)  means of the realizations' own maxima
        final_P_sem                           (*grid,)  the standard error of final_P
        realizations        at each point
    With `observe`:
        observed            by name, each on the grid: at the end, or the steady state's mean
    If the case has the key of that name:
        filter_function, emission, g2  as in a trace, with the grid's dimensions first
        derivatives         a dictionary, by key
    With noise, unless its coefficients Z were given:
        seed                which repeats the run
    Along one axis on which lines can be found, unless `resonances` is false:
        resonances          their centers and widths
        refined             the curve with points that trace them
    On a map of plain cosines, over two of omega0, omega, e0, g and S1:
        lines               where resonances are expected
    Unless compare is "none":
        ode                 the verdict of the ODE check

    >>> from qspin_cli import Case, scan
    >>> result = scan(Case(g=0.1, scan={"omega": "0.8:1.2:5", "g": [0.05, 0.1]}))
    >>> result.omega.shape, result.max_P.shape, result.maximum, result.final_P
    ((5,), (5, 2), 'over all time', None)
    """

    maximum: str
    t_max: float
    resonances: Resonances | None = None
    refined: Refined | None = None
    lines: ResonanceLines | None = None
    filter_function: FilterFunction | None = None
    emission: Emission | None = None
    g2: Correlation | None = None
    derivatives: dict[str, ScanDerivative] = field(default_factory=dict)
    ode: ScanCheck | None = None
