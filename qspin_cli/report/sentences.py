"""A trace or a scan in words: the lines of its summary."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qspin_cli.observe.datasets import Dataset
from qspin_cli.observe.records import Scale, Shown
from qspin_cli.observe.results import Emission, Scan, Trace, is_only_steady
from qspin_cli.report.curves import Extreme, View, final, highest, is_mean, lowest
from qspin_cli.report.digest import modes_by_source, one_sample, peaks
from qspin_cli.report.terminal import counted

# Of a spectrum's peaks. The JSON has them all.
_MOST_NAMED = 3


def sentences(view: View) -> Iterator[str]:
    result = view.result
    if result.realizations:
        yield _noise(result, result.realizations)
    if isinstance(result, Scan):
        yield from _of_scan(view, result)
    else:
        yield from () if is_only_steady(result) else _of_motion(view, result)
        yield from _of_steady_state(view, result)
    if result.ode:
        yield f"the ODE check covered {result.ode.coverage}"
    yield from (*result.notes, *one_sample(result))


def _noise(result: Trace | Scan, realizations: int) -> str:
    text = counted(realizations, "realization")
    if isinstance(result, Trace):
        *others, last = modes_by_source(result)
        modes = (
            " + ".join(map(str, (*others, last))) + " modes" if others else counted(last, "mode")
        )
        text += f" of {modes}"
    return f"{text}, {'from the given Z' if result.seed is None else f'seed {result.seed}'}"


def _where(dataset: Dataset, extreme: Extreme) -> str:
    places = zip(dataset.axes, extreme.at.values(), strict=True)
    return ", ".join(f"{axis.label or axis.name} = {x:.8g}" for axis, x in places)


def _range(dataset: Dataset) -> str:
    return f"runs from {lowest(dataset).value:.6g} to {highest(dataset).value:.6g}"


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
    low, high = (f"{end.value if abs(end.value) > error else 0:.6g}" for end in ends)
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


def _of_motion(view: View, trace: Trace) -> Iterator[str]:
    P, stop, mean = view.main, float(trace.t.max()), "mean " * is_mean(trace)
    for dataset in view.observed:
        whose = " of the mean state" if mean else ""
        span = f", and {_span(dataset)}" if len(trace.t) > 1 else ""
        yield f"{dataset.label}{whose} ends at {final(dataset):.10g}{span}"
    if mean and P.standard_error is not None:
        value = f"{final(P):.6g} ± {final(replace(P, values=P.standard_error)):.2g}"
    else:
        value = f"{final(P):.10g}"
    yield f"{counted(len(trace.t), 'time')}; at t = {stop:g}, {mean}P = {value}"
    if view.of_initial:
        yield (
            f"P is from state 0; from 'initial', {mean and 'the mean '}ρ11 ends at"
            f" {final(view.of_initial):.6g}"
        )
    yield from _of_battery(view, trace, mean)
    for dataset in view.own:
        if dataset.shown is Shown.CURVE:
            yield f"the {mean}{dataset.label} ends at {final(dataset):.6g}"
    for dataset in view.below("derivatives"):
        yield _derivative(dataset, trace)
    if limit := trace.white_noise:
        distance = f", {limit.standard_errors:.1f} standard errors from the mean" if mean else ""
        yield f"white noise ends at P = {limit.P[trace.t.argmax()]:.6g}{distance}"
    formulas = {f"series {trace.series.description}": trace.series} if trace.series else {}
    for name, formula in (formulas | trace.approximations).items():
        until = formula.valid_until
        holds = "throughout" if until == stop else f"up to t = {until:g}"
        yield f"{name} differs by up to {formula.max_difference:.2g}, and holds {holds}"


def _of_battery(view: View, trace: Trace, mean: str) -> Iterator[str]:
    """The stored energy. Equal levels store none, and then the highest P takes its place."""
    battery, last = trace.battery, trace.t.argmax()
    if not battery.peak_energy:
        value, at = highest(view.main)
        yield f"the highest {mean}P at these times is {value:.6g}, at t = {at['t']:.6g}"
        return
    yield (
        f"ΔE peaks at {battery.peak_energy:.6g} at t = {battery.peak_time:.6g}, a charging power of"
        f" {battery.charging_power:.4g}"
    )
    if trace.channel is not None:
        energy = trace.delta_E if trace.delta_E_mean is None else trace.delta_E_mean
        yield (
            f"at the end ΔE = {energy[last]:.6g}, and the ergotropy is"
            f" {battery.ergotropy[last]:.6g}"
        )


def _derivative(dataset: Dataset, trace: Trace) -> str:
    slope = final(dataset)
    value = f"from {slope.min():.6g} to {slope.max():.6g}" if slope.ndim else f"{slope:.10g}"
    if dataset.path[2:] == ("P",):  # the estimate is of an entry of U, and P is its square
        value += f" (error {2 * trace.derivatives[dataset.path[1]].error_estimate:.0e})"
    return f"at the end, {dataset.label}{' of the mean state' * is_mean(trace)} is {value}"


def _of_steady_state(view: View, trace: Trace) -> Iterator[str]:
    """The steady state, and the curves that are not against time."""
    if steady := trace.steady:
        line = f"the steady state has P = {steady.P:.8g} (error {steady.error_estimate:.0e})"
        if math.isfinite(steady.period):
            line += f" on average over the period {steady.period:.6g}"
            line += f", and at most {steady.max_P:.6g}"
        yield line
        if trace.emission:
            yield from _of_emission(trace.emission, steady.P)
    yield from (_spanned(dataset) for dataset in view.spectra if dataset.path[0] != "emission")
    if trace.filter_function and (cost := trace.filter_function.infidelity) is not None:
        yield f"to first order, the noise costs an infidelity of {cost:.3g}"


def _of_emission(emission: Emission, steady_P: float) -> Iterator[str]:
    count, top = len(emission.frequency), emission.spectrum.argmax()
    lead = f"emission at {count:,} {'frequency' if count == 1 else 'frequencies'}"
    lead += f" (error {emission.error_estimate:.0e})"
    (centers, heights), height = peaks(emission), emission.spectrum[top]
    if height <= emission.error_estimate:
        yield f"{lead} is 0 within that error"
    elif height in heights[:1]:
        named = np.argsort(centers[:_MOST_NAMED])
        listed = [f"{heights[k]:.4g} at ν = {centers[k]:.6g}" for k in named]
        listed += ["…"] * (len(centers) > _MOST_NAMED)
        yield f"{lead} has {counted(len(centers), 'peak')}: {', '.join(listed)}"
    else:
        yield f"{lead} is highest at ν = {emission.frequency[top]:.6g}, with {height:.4g}"
    if len(weights := emission.coherent.weight) and steady_P > 0:
        strongest = emission.coherent.frequency[weights.argmax()]
        where = "a line" if len(weights) == 1 else f"{len(weights):,} lines, the strongest"
        share = 100 * weights.sum() / steady_P
        yield f"{share:.3g} % of the light is coherent, in {where} at ν = {strongest:.6g}"


def _of_scan(view: View, scan: Scan) -> Iterator[str]:
    grid = " × ".join(f"{len(values):,} {name}" for name, values in scan.axes.items())
    observed = [f"the {_spanned(dataset)}" for dataset in view.observed]
    if view.main is not view.maximum:
        yield f"{scan.maximum.removeprefix('in ')}, at {grid}"
        if np.isnan(view.main.values).all():
            yield "it is unique at none of these points"
            return
        yield from (*observed, *_of_ranges(view))
    elif view.final_first or observed:
        yield f"the end of the run, at {grid}"
        yield from (*observed, *_of_ranges(view))
        yield f"maximum {scan.maximum}"
        yield from _of_maximum(view)
    else:
        yield f"maximum {scan.maximum}, at {grid}"
        yield from (*_of_maximum(view), *_of_ranges(view))
    yield from map(_spanned, (*view.below("derivatives"), *view.spectra))
    if lines := scan.resonances:
        whose = "" if view.main is view.maximum else " of H without relaxation"
        yield f"{counted(len(lines.center), 'resonance')}{whose}, of all with {lines.cut_off}"


def _of_maximum(view: View) -> Iterator[str]:
    top, P = highest(view.maximum), highest(view["max_P"])
    named = [f"ΔE = {top.value:.6g}"] * (view.maximum is not view["max_P"])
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
                f"sampling the noise leaves it a standard error of up to"
                f" {dataset.standard_error.max():.2g}; the other values are means too"
            )
        peak = f"{highest(view['max_P']).value:.6g}"
        if dataset is view.main and peak != f"{highest(dataset).value:.6g}":
            yield f"that is the mean over a period, within which P reaches {peak}"
    if view.of_initial:
        yield f"P is from state 0; from 'initial', the final ρ00 − ρ11 {_range(view.of_initial)}"
