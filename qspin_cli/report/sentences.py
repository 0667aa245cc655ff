"""A trace or a scan in words: the lines of its summary."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qspin_cli.observe.datasets import Axis, Dataset
from qspin_cli.observe.records import Scale, Shown
from qspin_cli.observe.results import (
    Emission,
    Floquet,
    OdeCheck,
    Scan,
    Trace,
    TraceCheck,
    is_only_steady,
)
from qspin_cli.report.curves import Extreme, View, final, highest, is_mean, lowest
from qspin_cli.report.digest import modes_by_source, one_sample, peaks
from qspin_cli.report.terminal import counted

# Of a spectrum's peaks. The JSON has them all.
_MOST_NAMED = 3

# Shares of a curve's range: one that counts as 0, and one by which an extreme is worth naming.
_ROUNDING, _STANDS_OUT = 1e-9, 0.01


def sentences(view: View) -> Iterator[str]:
    result = view.result
    if result.realizations:
        yield _noise(result, result.realizations)
    if "average" in view.stored.keys:
        yield f"averaged over the spread of {' and '.join(view.stored.case.average or ())}"
    if isinstance(result, Scan):
        yield from _of_scan(view, result)
    else:
        yield from () if is_only_steady(result) else _of_motion(view, result)
        yield from _of_modes(view, result.floquet) if result.floquet else ()
        yield from _of_steady_state(view, result)
    if result.ode:
        yield f"the ODE check covered {result.ode.coverage}"
        yield from _verdict(result, result.ode)
    yield from (*result.notes, *one_sample(result))


def _verdict(result: Trace | Scan, ode: OdeCheck) -> Iterator[str]:
    """How far the independent integrator is from the result, beside how far it may be."""
    found = ode.max_difference_U if isinstance(ode, TraceCheck) else ode.max_difference
    if not found and ode.agrees:
        return
    text = f"that independent integration differs by {found:.1e}"
    if not ode.agrees:
        yield f"{text}, and DISAGREES: the two errors allow only {ode.allowed_difference:.1e}"
    elif isinstance(result, Scan) and result.mean_P is not None:
        yield f"{text}; in a finite time it can only come near the maximum over all time"
    else:
        yield f"{text}, within the {ode.allowed_difference:.1e} that the two errors allow"


def _noise(result: Trace | Scan, realizations: int) -> str:
    text = f"{counted(realizations, 'realization')} of the noise"
    if isinstance(result, Trace):
        *others, last = modes_by_source(result)
        modes = (
            " + ".join(map(str, (*others, last))) + " modes" if others else counted(last, "mode")
        )
        text += f" in {modes}"
    return f"{text}, {'from the given Z' if result.seed is None else f'seed {result.seed}'}"


def _number(value: float, of: Dataset | Axis, digits: str = ".6g") -> str:
    """One of its values, with the unit if there is one."""
    return f"{value:{digits}} {of.unit_name}".rstrip()


def _where(dataset: Dataset, extreme: Extreme) -> str:
    places = zip(dataset.axes, extreme.at.values(), strict=True)
    return ", ".join(f"{axis.label or axis.name} = {_tick(x, axis)}" for axis, x in places)


def _tick(value: float, axis: Axis) -> str:
    """With six digits, or as many more as tell it well from its neighbours."""
    distances = np.abs(axis.ticks - value)
    nearest = distances[distances > 0].min(initial=math.inf)
    digits = 2 + math.ceil(math.log10(1 + abs(value) / nearest)) if math.isfinite(value) else 0
    return _number(value, axis, f".{min(max(digits, 6), 17)}g")


def _range(dataset: Dataset) -> str:
    return f"runs from {lowest(dataset).value:.6g} to {_number(highest(dataset).value, dataset)}"


def _range_and_best(dataset: Dataset) -> str:
    """With the place of its highest value, or for an error of its lowest."""
    best = lowest if dataset.scale is Scale.ERROR else highest
    where = _where(dataset, best(dataset))
    return f"the {dataset.label} {_range(dataset)}, the {best.__name__} at {where}"


def _span(dataset: Dataset) -> str:
    """Both ends of a curve's range, and where they are."""
    if np.isnan(dataset.values).all():
        return "is nowhere a number"
    ends, error = (lowest(dataset), highest(dataset)), dataset.error_estimate or 0
    # Perfect antibunching, for one, comes out as rounding of either sign.
    low, high = (_number(end.value if abs(end.value) > error else 0, dataset) for end in ends)
    first, last = (_where(dataset, end) for end in ends)
    if low != high:
        text = f"runs from {low} at {first} to {high} at {last}"
    else:
        text = f"is {low} at {first}" if dataset.values.size == 1 else f"is {low} throughout"
    gaps = int(np.isnan(dataset.values).sum())
    return text + (f"; {gaps:,} of its values are NaN" if gaps else "")


def _spanned(dataset: Dataset) -> str:
    error = "" if dataset.error_estimate is None else f" (error {dataset.error_estimate:.0e})"
    return f"{dataset.label}{error} {_span(dataset)}"


def _in_between(dataset: Dataset) -> str:
    """Where a curve in time starts, and any extreme that stands out from both its ends."""
    (t,), low, high = dataset.axes, lowest(dataset), highest(dataset)
    if len(t.ticks) == 1:
        return ""
    if _span(dataset).endswith("throughout"):
        return f", and {_span(dataset)}"
    start, last = float(dataset.values[t.ticks.argmin()]), float(final(dataset))
    spread = high.value - low.value
    words = [f", from {_number(0 if abs(start) < _ROUNDING * spread else start, dataset)}"]
    for name, extreme in (("lowest", low), ("highest", high)):
        if min(abs(extreme.value - start), abs(extreme.value - last)) > _STANDS_OUT * spread:
            value = _number(extreme.value, dataset)
            words.append(f"its {name} is {value}, at {_where(dataset, extreme)}")
    if gaps := int(np.isnan(dataset.values).sum()):
        words.append(f"{gaps:,} of its values are NaN")
    return "; ".join(words)


def _of_motion(view: View, trace: Trace) -> Iterator[str]:
    P, stop, mean = view.main, float(trace.t.max()), "mean " * is_mean(trace)
    for dataset in view.observed:
        whose = " of the mean state" if mean else ""
        span = _in_between(dataset)
        last = _number(float(final(dataset)), dataset, ".10g")
        yield f"{dataset.label}{whose} ends at {last}{span}"
    if mean and P.standard_error is not None:
        value = f"{final(P):.6g} ± {final(replace(P, values=P.standard_error)):.2g}"
    else:
        value = f"{final(P):.10g}"
    end = f"at t = {view.time(stop, 'g')}"
    if view.of_initial:
        vector = trace.battery.bloch[trace.t.argmax()].round(9) + 0.0
        yield (
            f"{end}, the {mean}Bloch vector is ({', '.join(f'{x:.6g}' for x in vector)}), and"
            f" ρ11 = {final(view.of_initial):.6g}"
        )
        if not view.is_uncoupled:
            yield f"from state 0, in place of 'initial', it would end with {mean}P = {value}"
    else:
        yield f"{counted(len(trace.t), 'time')}; {end}, {mean}P = {value}"
    if view.shows_energy:
        yield from _of_battery(view, trace)
    elif len(trace.t) > 1 and not (view.observed or view.of_initial):
        top = highest(P)
        yield f"the highest {mean}P at these times is {top.value:.6g}, at {_where(P, top)}"
    for dataset in view.own:
        if dataset.shown is Shown.CURVE:
            yield f"the {mean}{dataset.label} ends at {final(dataset):.6g}"
    for dataset in view.below("derivatives"):
        yield _derivative(view, dataset, trace)
    if limit := trace.white_noise:
        distance = f", {limit.standard_errors:.1f} standard errors from the mean" if mean else ""
        yield f"white noise ends at P = {limit.P[trace.t.argmax()]:.6g}{distance}"
    formulas = {f"series {trace.series.description}": trace.series} if trace.series else {}
    for name, formula in (formulas | trace.approximations).items():
        until = formula.valid_until
        holds = "throughout" if until == stop else f"up to t = {view.time(until, 'g')}"
        yield f"{name} differs by up to {formula.max_difference:.2g}, and holds {holds}"


def _of_battery(view: View, trace: Trace) -> Iterator[str]:
    battery, last = trace.battery, trace.t.argmax()
    energy, power = view.stored.unit("energy").text, view.stored.unit("power").text
    yield (
        f"the stored energy ΔE peaks at {energy(battery.peak_energy)} at t ="
        f" {view.time(battery.peak_time)}, a charging power of"
        f" {power(battery.charging_power, '.4g')}"
    )
    if trace.channel is not None:
        stored = trace.delta_E if trace.delta_E_mean is None else trace.delta_E_mean
        yield (
            f"at the end ΔE = {energy(stored[last])}, and the ergotropy is"
            f" {energy(battery.ergotropy[last])}"
        )


def _derivative(view: View, dataset: Dataset, trace: Trace) -> str:
    slope = final(dataset)
    value = f"from {slope.min():.6g} to {slope.max():.6g}" if slope.ndim else f"{slope:.10g}"
    value = f"{value} {dataset.unit_name}".rstrip()
    if dataset.path[2:] == ("P",):  # the estimate is of an entry of U, and P is its square
        error = 2 * trace.derivatives[dataset.path[1]].error_estimate
        value += f" (error {error / view.stored.unit(dataset.unit).factor:.0e})"
    return f"at the end, {dataset.label}{' of the mean state' * is_mean(trace)} is {value}"


def _of_modes(view: View, floquet: Floquet) -> Iterator[str]:
    """The Floquet modes of a trace."""
    own = view.tree.groups["floquet"].datasets

    def both(name: str, digits: str = ".6g") -> str:
        return " and ".join(_number(x, own[name], digits) for x in own[name].values)

    error = view.stored.unit("energy").text(floquet.error_estimate, ".0e")
    energies = f"{both('quasi_energy', '.10g')} (error {error})"
    if math.isfinite(period := float(floquet.period)):
        yield f"the Floquet modes have the quasi-energies {energies}"
        yield (
            f"over the period {view.time(period)}, their mean energies are {both('mean_energy')},"
            f" and their geometric phases {both('geometric_phase')}"
        )
    else:
        yield f"H is constant, so its Floquet modes are its eigenstates, at {energies}"
    if "down" in own:
        down, up, dephasing = (
            _number(float(own[n].values), own[n]) for n in ("down", "up", "dephasing")
        )
        yield f"the baths' rates are {down} from mode 1 to 0, {up} back, and {dephasing} dephasing"


def _of_steady_state(view: View, trace: Trace) -> Iterator[str]:
    """The steady state, and the curves that are not against time."""
    if steady := trace.steady:
        line = f"the steady state has P = {steady.P:.8g} (error {steady.error_estimate:.0e})"
        if math.isfinite(steady.period):
            line += f" on average over the period {view.time(steady.period)}"
        elif math.isnan(steady.period):
            line += " on average over the phases of both tones"
        if not math.isinf(steady.period):
            line += f", and at most {steady.max_P:.6g}"
        yield line
        if trace.emission:
            yield from _of_emission(view, trace.emission, steady.P)
    yield from (_spanned(dataset) for dataset in view.spectra if dataset.path[0] != "emission")
    if (probe := trace.absorption) and (probe.spectrum < -probe.error_estimate).any():
        yield "where the absorption is negative, a weak probe is amplified"
    if trace.filter_function and (cost := trace.filter_function.infidelity) is not None:
        yield f"to first order, the noise costs an infidelity of {cost:.3g}"


def _of_emission(view: View, emission: Emission, steady_P: float) -> Iterator[str]:
    frequency = view.stored.unit("[emission]").text
    count, top = len(emission.frequency), emission.spectrum.argmax()
    lead = f"emission at {count:,} {'frequency' if count == 1 else 'frequencies'}"
    lead += f" (error {emission.error_estimate:.0e})"
    (centers, heights), height = peaks(emission), emission.spectrum[top]
    if height <= emission.error_estimate:
        yield f"{lead} is 0 within that error"
    elif height in heights[:1]:
        named = np.argsort(centers[:_MOST_NAMED])
        listed = [f"{heights[k]:.4g} at ν = {frequency(centers[k])}" for k in named]
        listed += ["…"] * (len(centers) > _MOST_NAMED)
        yield f"{lead} has {counted(len(centers), 'peak')}: {', '.join(listed)}"
    else:
        yield f"{lead} is highest at ν = {frequency(emission.frequency[top])}, with {height:.4g}"
    if len(weights := emission.coherent.weight) and steady_P > 0:
        strongest = emission.coherent.frequency[weights.argmax()]
        where = "a line" if len(weights) == 1 else f"{len(weights):,} lines, the strongest"
        share = 100 * weights.sum() / steady_P
        yield f"{share:.3g} % of the light is coherent, in {where} at ν = {frequency(strongest)}"


def _of_scan(view: View, scan: Scan) -> Iterator[str]:
    grid = " × ".join(f"{len(values):,}" for values in scan.axes.values())
    grid += f" value{'s' * (scan.status.size > 1)} of {' and '.join(scan.axes)}"
    asked = [f"the {_spanned(dataset)}" for dataset in (*view.observed, *view.modes)]
    if view.main is not view.maximum:
        yield f"{scan.maximum.removeprefix('in ')}, at {grid}"
        if np.isnan(view.main.values).all():
            yield "it is unique at none of these points"
            return
        yield from (*asked, *_of_ranges(view))
    elif view.final_first or view.observed:
        yield f"the end of the run, at {grid}"
        yield from (*asked, *_of_ranges(view))
        if view.stored.is_about_a_battery or not view.final_first:
            yield f"the maximum {span_of_maximum(view, scan)}"
            yield from _of_maximum(view)
    else:
        yield f"the maximum {span_of_maximum(view, scan)}, at {grid}"
        yield from (*asked, *_of_maximum(view), *_of_ranges(view))
    rates = view.tree.groups["floquet"].walk() if view.modes else ()
    yield from (f"the {d.label} {_range(d)}" for d in rates if d.unit == "rate")
    yield from map(_spanned, (*view.below("derivatives"), *view.spectra))
    if lines := scan.resonances:
        whose = "" if view.main is view.maximum else " of H without relaxation"
        found = counted(len(lines.center), "resonance")
        yield f"{found}{whose}, from a search of those with {lines.cut_off}"


def span_of_maximum(view: View, scan: Scan) -> str:
    """The times over which a scan's maximum is taken, in words that follow "the maximum"."""
    if not (found := re.fullmatch(r"(.*?),? ?continuous on \[(.*), (.*)\]", scan.maximum)):
        return scan.maximum
    first, last = (
        view.time(float(end)) if re.fullmatch(r"[-+\d.e]+", end) else end
        for end in found.groups()[1:]
    )
    return f"{found[1]} from t = {first} to {last}".lstrip()


def _of_maximum(view: View) -> Iterator[str]:
    top, P = highest(view.maximum), highest(view["max_P"])
    named = [f"ΔE = {_number(top.value, view.maximum)}"] * (view.maximum is not view["max_P"])
    named += [f"P = {P.value:.6g}"] * (top.at == P.at)
    yield f"the highest grid point has {' and '.join(named)}, at {_where(view.maximum, top)}"
    if top.at != P.at:
        yield f"the highest P = {P.value:.6g} is at {_where(view.maximum, P)}"


def _of_ranges(view: View) -> Iterator[str]:
    """A line for each of a scan's curves. One that is 0, or repeats the first, gets none."""
    for dataset in view.own:
        repeats = not highest(dataset).value or _range(dataset) == _range(view.own[0])
        if not (dataset.shown is Shown.RANGE and repeats):
            yield _range_and_best(dataset)
        if dataset.standard_error is not None and is_mean(view.result):
            yield (
                f"it is a mean over the realizations, with a standard error of up to"
                f" {dataset.standard_error.max():.2g}"
            )
        peak = f"{highest(view['max_P']).value:.6g}"
        if dataset is view.main and peak != f"{highest(dataset).value:.6g}":
            yield f"that is the mean over the drive's phases, among which P reaches {peak}"
    if view.of_initial:
        yield f"P is from state 0; from 'initial', the final ρ00 − ρ11 {_range(view.of_initial)}"
