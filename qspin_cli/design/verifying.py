"""Fresh solves of what a search has found, by the ordinary route and with the ODE check."""

import numpy as np

from qspin_cli.case.case import SPECTRA, Case
from qspin_cli.case.design import INFIDELITY, OF_THE_BATTERY
from qspin_cli.case.kinds import stored_unit
from qspin_cli.case.measurements import Measurements
from qspin_cli.case.paths import with_value
from qspin_cli.case.states import Target, amplitudes_of
from qspin_cli.case.times import TimeRange
from qspin_cli.design.prediction import Model
from qspin_cli.design.unknowns import Values, validated
from qspin_cli.jobs.prepare import prepare
from qspin_cli.maths.angles import reduced_product
from qspin_cli.observe.records import values_of
from qspin_cli.observe.results import OdeCheck, Trace, TraceCheck
from qspin_cli.running.runner import run_alone

# What a solve at one of the robust values can do without.
_EXTRAS = {
    **dict.fromkeys(("series", "filter_function", "optimize", "floquet", *SPECTRA)),
    **dict.fromkeys(("derivatives", "approximations"), ()),
}


def solved(case: Case, compare: str) -> Trace:
    trace = run_alone(prepare(case), compare)
    assert isinstance(trace, Trace)
    return trace


def solved_at(nominal: Case, compare: str, point: dict[str, float]) -> Trace:
    """The trace at some robust values, with the target in the frame of the nominal levels."""
    case = nominal.at(**point)
    for name, nothing in _EXTRAS.items():
        case = with_value(case, name, nothing)
    if isinstance(case.time, TimeRange):
        case = with_value(case, "time.points", 2)
    if (target := case.target) and target.frame != "lab":
        elapsed = np.array((case.stop or 0.0) - case.start)
        free = np.exp(np.array([0, 1j]) * reduced_product(nominal.S0 - nominal.S1, elapsed))
        if target.state is None:
            target = Target(gate=(free[:, None] * target.matrix()).tolist(), frame="lab")
        else:
            assert not isinstance(target.state, str)  # an eigenstate is in the lab frame
            target = Target(state=(free * amplitudes_of(target.state)).tolist(), frame="lab")
        case = with_value(case, "target", target)
    return solved(validated(case, {}), compare)


def final(trace: Trace, name: str) -> float:
    """A quantity at the last time."""
    energy = trace.delta_E if trace.delta_E_mean is None else trace.delta_E_mean
    own = {"infidelity": trace.infidelity, "energy": energy, **values_of(trace.battery)}
    curves = own if name in (INFIDELITY, *OF_THE_BATTERY) else trace.observed
    return float(curves[name][trace.t.argmax()])


def worst_check(checks: list[TraceCheck], before: str, after: str = "") -> OdeCheck | None:
    if not checks:
        return None
    worst = max(checks, key=lambda check: (not check.agrees, check.max_difference_U))
    return OdeCheck(
        agrees=worst.agrees,
        max_difference=worst.max_difference_U,
        allowed_difference=worst.allowed_difference,
        coverage=before + checks[0].coverage + after,
        seconds=sum(check.seconds for check in checks),
        partly=any(check.partly for check in checks),
    )


def check_of_fit(
    model: Model, data: Measurements, values: Values, compare: str
) -> tuple[OdeCheck | None, tuple[str, ...]]:
    """The ODE check of a fitted case, at the data's times or their last point, and its warning."""
    if compare == "none":
        return None, ()
    last = np.lexsort(list(data.axes.values()))[-1]
    point = {name: float(axis[last]) for name, axis in model.points.items()}
    case = model.case.at(**point)
    if model.times is not None:
        stop = float(model.times.max())
    else:  # with relaxation, a trace has its steady state checked too
        stop = case.stop if case.stop and case.stop > case.start else case.start + 1.0
    case = with_value(case, "scan", None)
    if not case.noise or case.time is None:
        span = {"start": case.start, "stop": stop, "points": 101}
        case = with_value(case, "time", TimeRange.read(span))
    trace = solved(validated(case, values), compare)
    unit = {name: f" {stored_unit(model.case, name)}".rstrip() for name in point}
    where = " at " * bool(point) + ", ".join(f"{n} = {x:g}{unit[n]}" for n, x in point.items())
    failed = trace.ode is not None and not trace.ode.agrees
    return worst_check([trace.ode] if trace.ode else [], "", where), trace.warnings[-1:] * failed
