"""What `solve` and `scan` return. The fields are the datasets, groups and attributes of the file.

docs/result-files.md defines each of them.
"""

from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any, dataclass_transform

import numpy as np

from qspin_cli.maths.arrays import Complexes, Integers, Numbers, Reals


@dataclass_transform(
    frozen_default=True, kw_only_default=True, eq_default=False, field_specifiers=(field,)
)
class Record:
    """Makes each subclass a frozen dataclass with keyword-only fields."""

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True, eq=False)(cls)


def values_of(record: Record, kind: Any = object) -> dict[str, Any]:
    """Its fields by name, or only those of some types."""
    values = {f.name: getattr(record, f.name) for f in fields(record)}  # type: ignore[arg-type]
    return {name: value for name, value in values.items() if isinstance(value, kind)}


def arrays_of(record: Record) -> dict[str, Numbers]:
    return values_of(record, np.ndarray)


class OdeCheck(Record):
    agrees: bool
    max_difference: float
    allowed_difference: float
    coverage: str
    seconds: float
    partly: bool = False  # whether the budget left some of the span out


class TraceCheck(OdeCheck):
    t: Reals
    P: Reals
    max_difference_U: float


class ScanCheck(OdeCheck):
    index: Integers
    max_P: Reals
    t_stop: Reals


class Comparison(Record):
    """Another way to P, and how far it is from the exact result."""

    P: Reals
    max_difference: float
    valid_until: float
    description: str


class NoiseSource(Record):
    """An entry of a `noise` list after the first, whose coefficients are the trace's own Z."""

    Z: Reals


class WhiteNoiseLimit(Record):
    P: Reals
    delta_E: Reals
    error_estimate: float
    max_difference: float
    standard_errors: float


class Battery(Record):
    bloch: Reals
    power: Reals
    fluctuation: Reals
    ergotropy: Reals
    peak_energy: float
    peak_time: float
    charging_power: float


class FilterFunction(Record):
    """How strongly the gate responds to noise at each frequency."""

    frequency: Reals
    level: Reals
    amplitude: Reals | None = None
    phase: Reals | None = None
    error_estimate: float  # of `level`, relative to the span squared, which bounds it
    amplitude_error: float | None = None  # these two are absolute
    phase_error: float | None = None
    infidelity: float | None = None  # under the case's noise, to first order


class Steady(Record):
    """The periodic steady state. P and ΔE are means over the drive's phases."""

    P: float
    delta_E: float
    max_P: float
    state: Reals  # the Bloch vector at t = 0 modulo the period
    period: float  # inf if H is constant
    error_estimate: float


class CoherentLines(Record):
    frequency: Reals
    weight: Reals


class Emission(Record):
    """The spectrum of the steady state's fluorescence. Its coherent lines are listed apart."""

    frequency: Reals
    spectrum: Reals
    coherent: CoherentLines
    error_estimate: float


class Correlation(Record):
    """g²(τ) of the steady state's fluorescence."""

    tau: Reals
    value: Reals
    error_estimate: float


class Derivative(Record):
    """Of a trace's arrays by one key, or with noise of their means. `samples` add a last axis."""

    P: Reals
    delta_E: Reals
    U: Complexes | None = None
    channel: Reals | None = None
    infidelity: Reals | None = None
    error_estimate: float  # of an entry of U or the channel


class Result(Record):
    error_estimate: float
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    seconds: float = 0.0
    seed: int | None = None
    realizations: int | None = None


class Trace(Result):
    """P(t), ΔE(t) and U(t). With noise these have a first axis over the stored realizations.

    With relaxation or a mixed state, `rho` and `channel` take the place of `U`.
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
    noise: dict[str, NoiseSource] = field(default_factory=dict)  # by their places in the list
    white_noise: WhiteNoiseLimit | None = None
    filter_function: FilterFunction | None = None
    steady: Steady | None = None
    emission: Emission | None = None
    g2: Correlation | None = None
    infidelity: Reals | None = None
    derivatives: dict[str, Derivative] = field(default_factory=dict)
    series: Comparison | None = None
    approximations: dict[str, Comparison] = field(default_factory=dict)
    ode: TraceCheck | None = None


def is_only_steady(trace: Trace) -> bool:
    """Whether its case asked for `emission` or `g2` and no times. Then `t` is just [0]."""
    return bool(trace.emission or trace.g2) and len(trace.t) == 1 and bool(trace.t[0] == 0)


class Status(IntEnum):
    """Of one point of a scan."""

    GOOD = 0
    INACCURATE = 1  # its error is above what a scan aims for
    LOWER_BOUND = 2  # the maximum over all time could not be resolved; a finite time was used
    NOT_UNIQUE = 3  # there is no one steady state, and the values are NaN


class Points(Record):
    """The values of a scan. Arrays have the shape of its grid, and Bloch vectors one more axis."""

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


class OnAxes(Record):
    """Has arrays named after the scanned keys, such as `omega0`, which are also attributes."""

    axes: dict[str, Reals]

    def __getattr__(self, name: str) -> Reals:
        try:
            return self.__dict__["axes"][name]  # type: ignore[no-any-return]
        except KeyError:
            raise AttributeError(name) from None


class Resonances(Record):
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
    max_P: Reals
    max_delta_E: Reals
    steady_P: Reals | None = None


class ResonanceLines(Record):
    """Where the paper puts the resonances of a map. Each line is a row, NaN where it is outside."""

    x: Reals
    y: Reals
    n_omega0: Integers
    n_omega: Integers


class Scan(Result, Points, OnAxes):
    """Maxima of ΔE and P, and final or steady states, on a grid of one or two parameters."""

    maximum: str  # which kind of maximum it is
    t_max: float  # inf for all time
    resonances: Resonances | None = None
    refined: Refined | None = None
    lines: ResonanceLines | None = None
    ode: ScanCheck | None = None
