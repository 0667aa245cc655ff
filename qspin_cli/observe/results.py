"""What `solve` and `scan` return. The fields are the datasets, groups and attributes of the file.

docs/result-files.md defines each of them. A record with fields that do not always apply lists them
in its docstring, by when they are present and with their shapes. Otherwise they are None, or an
empty dictionary. tests/storage/test_result_rules.py holds every kind of result to those lists.

Each array declares its dimensions, label and unit here, and how it is shown (see `records.py`). A
new one then appears in the file, the tables, the summary and the figures. The order of the fields
is that of the columns of a CSV table, so a new field comes last.
"""

from dataclasses import field
from enum import IntEnum
from functools import partial

from qspin_cli.maths.arrays import Complexes, Integers, Numbers, Reals
from qspin_cli.observe.records import (
    OnAxes,
    Scale,
    Shown,
    derivatives_by_key,
    observed_like,
    optional,
    required,
)
from qspin_cli.observe.records import Record as Record
from qspin_cli.observe.records import flattened as flattened
from qspin_cli.observe.records import unflattened as unflattened
from qspin_cli.observe.records import values_of as values_of

RANGE, CURVE, MAIN = Shown.RANGE, Shown.CURVE, Shown.MAIN


class OdeCheck(Record):
    """The verdict of the independent ODE integrator on a result."""

    IS_CHECK = True

    agrees: bool
    max_difference: float
    allowed_difference: float
    coverage: str  # in words, what was checked
    seconds: float
    partly: bool = False  # whether the budget left some of the span out


class TraceCheck(OdeCheck):
    """The ODE check of a trace, with the integrator's own P at the times that it covered."""

    t: Reals = required("t", "t", "time")
    P: Reals = required("[realization], t")
    max_difference_U: float


class ScanCheck(OdeCheck):
    """The ODE check of some points of a scan."""

    index: Integers = required("sample")  # in the flattened grid
    max_P: Reals = required("sample", "max P")  # the largest that the integrator met
    t_stop: Reals = required("sample", unit="time")  # how far it went


class Comparison(Record):
    """Another way to P, and how far it is from the exact result."""

    P: Reals = required("[realization], t")
    max_difference: float
    valid_until: float
    description: str


class NoiseSource(Record):
    """A source of noise after the first, whose own coefficients are the trace's Z."""

    Z: Reals = required("realization, source_mode")


class WhiteNoiseLimit(Record):
    """The mean state under white noise with infinitely many modes."""

    P: Reals = required("t")
    delta_E: Reals = required("t", "ΔE", "energy")
    error_estimate: float
    max_difference: float  # from the trace's P_mean
    standard_errors: float  # the same at the last time, in units of P_sem


class Battery(Record):
    """The figures of merit of the qubit as a battery, or with noise of its mean state."""

    bloch: Reals = required("t, component", "Bloch vector")  # in the lab frame
    power: Reals = required("t", unit="power")  # the gain in ΔE, over the time since the start
    fluctuation: Reals = required("t", unit="energy")  # the standard deviation of the energy
    ergotropy: Reals = required("t", unit="energy")  # the most work that a unitary can extract
    peak_energy: float  # the continuous maximum of ΔE, not that of the output times
    peak_time: float
    charging_power: float  # `power` at the peak


_response = partial(
    optional, "*grid, frequency", shown=CURVE, scale=Scale.DECADES, family="filter function"
)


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

    IS_TABLE = True

    frequency: Reals = required("frequency", "ω", "[filter_function]")
    level: Reals = required(
        "*grid, frequency",
        "filter function (level)",
        "time²",
        shown=CURVE,
        scale=Scale.DECADES,
        family="filter function",
    )
    amplitude: Reals | None = _response("filter function (amplitude)")
    phase: Reals | None = _response("filter function (phase)")
    error_estimate: float
    amplitude_error: float | None = None
    phase_error: float | None = None
    infidelity: float | Reals | None = optional(
        "*grid", "first-order infidelity", shown=CURVE, scale=Scale.ERROR, attribute=True
    )


class Steady(Record):
    """The periodic steady state. P and ΔE are means over the drive's phases."""

    P: float
    delta_E: float
    max_P: float
    state: Reals = required("component")  # the Bloch vector at t = 0 modulo the period
    period: float  # inf if H is constant, NaN under two tones that have none in common
    error_estimate: float


class CoherentLines(Record):
    """The δ peaks of an emission spectrum.

    In a scan, a point with fewer lines than others is padded with the weight 0.
    """

    IS_TABLE = True

    # In a tree of groups the spectrum's `frequency` hides this one, so a trace's ticks repeat it.
    frequency: Reals = required("*grid, line", "ν", "[emission]", ticks=True)
    weight: Reals = required("*grid, line")


class Emission(Record):
    """The spectrum of the steady state's fluorescence. Its coherent lines are listed apart."""

    IS_TABLE = True

    frequency: Reals = required("frequency", "ν", "[emission]")
    spectrum: Reals = required(
        "*grid, frequency",
        "emission",
        "per frequency",
        shown=CURVE,
        scale=Scale.SPECTRUM,
        error="error_estimate",
    )
    coherent: CoherentLines
    error_estimate: float


class Correlation(Record):
    """g²(τ) of the steady state's fluorescence."""

    IS_TABLE = True

    tau: Reals = required("tau", "τ", "[g2]")
    value: Reals = required("*grid, tau", "g2", shown=CURVE, error="error_estimate")
    error_estimate: float


class Absorption(Record):
    """The spectrum that a weak probe of the steady state sees. Where negative, it is amplified."""

    IS_TABLE = True

    frequency: Reals = required("frequency", "ν", "[absorption]")
    spectrum: Reals = required(
        "*grid, frequency",
        "absorption",
        "per frequency",
        shown=CURVE,
        scale=Scale.SIGNED,
        error="error_estimate",
    )
    error_estimate: float


_of_modes = partial(required, "*grid, mode", scale=Scale.SIGNED)
_rate = partial(optional, "*grid", unit="rate", shown=RANGE)


class Floquet(Record):
    """The two Floquet modes of a periodic H, whose frequency is Ω = 2π/period.

    Always:
        quasi_energy     (mode,)  ascending in [−Ω/2, Ω/2); complex with `decay`
        mean_energy      (mode,)  of H over a period
        geometric_phase  (mode,)  period·(mean_energy − quasi_energy), modulo 2π
        period           inf if H is constant
        error_estimate   of a quasi-energy
        mode_error       of an entry of the modes; 1 if they are degenerate, and any pair would do
    In a trace:
        phase            (phase,)  Ω·t, within one period
        modes            (phase, level, mode)
    With Floquet baths:
        down, up         the rates from mode 1 to mode 0, and back
        dephasing        the rate of pure dephasing between the modes
        rate_error       of any of these

    In a scan the grid's dimensions come first, and `error_estimate` is the worst of all points.
    """

    IS_TABLE = True

    quasi_energy: Numbers = _of_modes("quasi-energy", "energy", shown=CURVE)
    mean_energy: Reals = _of_modes("mean energy", "energy", shown=RANGE)
    geometric_phase: Reals = _of_modes("geometric phase", "angle", shown=RANGE)
    period: float | Reals = required("*grid", unit="time", attribute=True)
    phase: Reals | None = optional("phase", "Ωt", "angle")
    modes: Complexes | None = optional("phase, level, mode")
    down: float | Reals | None = _rate("rate from mode 1 to 0")
    up: float | Reals | None = _rate("rate from mode 0 to 1")
    dephasing: float | Reals | None = _rate("rate of dephasing")
    rate_error: float | Reals | None = optional("*grid", unit="rate", attribute=True)
    mode_error: float | Reals = required("*grid", attribute=True)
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

    P: Reals = required("t, [sample]", "P", shown=CURVE)
    delta_E: Reals = required("t, [sample]", "ΔE", "energy")
    U: Complexes | None = optional("t, row, column, [sample]")
    channel: Reals | None = optional("t, after, before, [sample]")
    infidelity: Reals | None = optional("t, [sample]")
    observed: dict[str, Reals] = observed_like("P")
    error_estimate: float


class ScanDerivative(Record):
    """The derivatives of a finite scan's final values by one key, or with noise of their means.

    Only a table's `samples` have the axis [sample].
    """

    final_P: Reals = required("*grid, [sample]", "final P", shown=CURVE)
    final_delta_E: Reals = required("*grid, [sample]", "final ΔE", "energy")
    observed: dict[str, Reals] = observed_like("final_P")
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
        filter_function, emission, g2, absorption, floquet, series
        derivatives, approximations  dictionaries, by key or name
    Unless compare is "none":
        ode              the verdict of the ODE check

    >>> from qspin_cli import Case, solve
    >>> trace = solve(Case(g=0.1, time={"stop": 10, "points": 5}))
    >>> trace.P.shape, trace.U.shape, trace.P_mean
    ((5,), (5, 2, 2), None)
    """

    t: Reals = required("t", "t", "time")
    P: Reals = required("[realization], t", "P", shown=MAIN)
    delta_E: Reals = required("[realization], t", "ΔE", "energy")
    battery: Battery
    U: Complexes | None = optional("[realization], t, row, column")
    rho: Complexes | None = optional("[realization], t, row, column", "ρ")
    channel: Reals | None = optional("[realization], t, after, before")
    Z: Reals | None = optional("realization, mode")
    P_mean: Reals | None = optional("t", "mean P", shown=MAIN, sem="P_sem")
    P_std: Reals | None = optional("t", "standard deviation of P")
    P_sem: Reals | None = optional("t", "standard error of P")
    delta_E_mean: Reals | None = optional("t", "mean ΔE", "energy", sem="delta_E_sem")
    delta_E_std: Reals | None = optional("t", "standard deviation of ΔE", "energy")
    delta_E_sem: Reals | None = optional("t", "standard error of ΔE", "energy")
    rho_mean: Complexes | None = optional("t, row, column", "mean ρ")
    purity: Reals | None = optional("t")
    fidelity_mean: Reals | None = optional("t", "mean fidelity")
    noise: dict[str, NoiseSource] = field(default_factory=dict)
    white_noise: WhiteNoiseLimit | None = None
    infidelity: Reals | None = optional("t", shown=CURVE, scale=Scale.ERROR)
    observed: dict[str, Reals] = observed_like("P")
    derivatives: dict[str, Derivative] = derivatives_by_key()
    steady: Steady | None = None
    emission: Emission | None = None
    g2: Correlation | None = None
    filter_function: FilterFunction | None = None
    series: Comparison | None = None
    approximations: dict[str, Comparison] = field(default_factory=dict)
    absorption: Absorption | None = None
    floquet: Floquet | None = None
    ode: TraceCheck | None = None


def is_only_steady(trace: Trace) -> bool:
    """Whether its case asked for a spectrum or `floquet`, and no times. Then `t` is just [0]."""
    timeless = trace.emission or trace.g2 or trace.absorption or trace.floquet
    return bool(timeless) and len(trace.t) == 1 and bool(trace.t[0] == 0)


class Status(IntEnum):
    """How far one point of a scan can be trusted."""

    GOOD = 0
    INACCURATE = 1  # its error is above what a scan aims for
    LOWER_BOUND = 2  # the maximum over all time could not be resolved; a finite time was used
    NOT_UNIQUE = 3  # there is no one steady state, and the values are NaN
    OUT_OF_RANGE = 4  # a bath's approximations may fail there; the values are kept


class Points(Record):
    """The values at some points of a scan. `Scan` says when each is present."""

    max_P: Reals = required("*grid", "max P")
    max_delta_E: Reals = required("*grid", "max ΔE", "energy")
    error: Reals = required("*grid")
    status: Numbers = required("*grid")
    # over all time
    mean_P: Reals | None = optional("*grid", "mean P")
    quasi_energy: Reals | None = optional("*grid", "quasi-energy", "energy")
    beat_frequency: Reals | None = optional("*grid", "beat frequency", "frequency")
    # over a finite time
    t_at_max: Reals | None = optional("*grid", "t at the maximum", "time")
    final_P: Reals | None = optional("*grid", "final P", shown=CURVE, sem="final_P_sem")
    final_delta_E: Reals | None = optional("*grid", "final ΔE", "energy", shown=RANGE)
    final_bloch: Reals | None = optional("*grid, component", "final Bloch vector")
    final_infidelity: Reals | None = optional(
        "*grid", "final infidelity", shown=CURVE, scale=Scale.ERROR
    )
    mean_max_P: Reals | None = optional("*grid", "mean of the maxima")
    mean_max_delta_E: Reals | None = optional("*grid", "mean of the maxima", "energy")
    # in the steady state
    steady_P: Reals | None = optional("*grid", "steady P", shown=MAIN)
    steady_delta_E: Reals | None = optional("*grid", "steady ΔE", "energy", shown=RANGE)
    steady_bloch: Reals | None = optional("*grid, component", "steady Bloch vector")
    # with noise
    final_P_sem: Reals | None = optional("*grid", "standard error of the final P")
    # at the end, or in the steady state
    observed: dict[str, Reals] = observed_like("final_P", "steady_P")


class Resonances(Record):
    """The lines along a scan's axis, sorted by center."""

    IS_TABLE = True

    center: Reals = required("resonance", unit="frequency")
    width: Reals = required("resonance", unit="frequency")
    rabi_frequency: Reals = required("resonance", "Rabi frequency", "frequency")
    n_omega0: Integers = required("resonance", "n ω0")
    n_omega: Integers = required("resonance", "n ω")
    shift: Reals = required("resonance", unit="frequency")
    transfer_time: Reals = required("resonance", "transfer time", "time")
    leading_rate: Reals = required("resonance", "leading order", "frequency")
    status: Numbers = required("resonance")  # text
    cut_off: str


class Refined(OnAxes):
    """A scan's curve on its grid and on further points that trace each line.

    Always:
        axes                the one scanned key
        max_P, max_delta_E  (refined,)
    In the steady state:
        steady_P            (refined,)
    """

    IS_TABLE = True

    axes: dict[str, Reals] = required("refined")
    max_P: Reals = required("refined", "max P")
    max_delta_E: Reals = required("refined", "max ΔE", "energy")
    steady_P: Reals | None = optional("refined", "steady P")


class ResonanceLines(Record):
    """The lines n_omega0·ω0 + n_omega·ω = |S1 − S0| on a map, as in the paper's Eq. ResLoc."""

    x: Reals = required("line, point")  # NaN outside the map
    y: Reals = required("line, point")
    n_omega0: Integers = required("line", "n ω0")
    n_omega: Integers = required("line", "n ω")


class Scan(Result, Points, OnAxes):
    """Maxima of P and ΔE on a grid of one or two keys, as `scan` returns them.

    *grid stands for the lengths of the axes. A field that does not apply is None.

    Always:
        axes                the values of each scanned key, which are also attributes
        max_P, max_delta_E  (*grid,)
        error               (*grid,)  in units of P
        status              (*grid,)  0 good, 1 inaccurate, 2 a lower bound, 3 no one steady state,
                            4 a bath outside its range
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
        filter_function, emission, g2, absorption, floquet
                            as in a trace, with the grid's dimensions first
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
    derivatives: dict[str, ScanDerivative] = derivatives_by_key()
    emission: Emission | None = None
    g2: Correlation | None = None
    filter_function: FilterFunction | None = None
    absorption: Absorption | None = None
    floquet: Floquet | None = None
    ode: ScanCheck | None = None
