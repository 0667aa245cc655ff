"""A trace with what it is compared to and the residuals, or an ensemble with its band."""

from dataclasses import replace
from itertools import cycle
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from qspin_cli.case.case import Case
from qspin_cli.case.times import UntilTheEnd
from qspin_cli.maths.arrays import Reals
from qspin_cli.observe.datasets import Dataset
from qspin_cli.observe.results import Comparison, Emission, Trace, is_only_steady
from qspin_cli.report.curves import View, is_mean
from qspin_cli.report.figures import drives, panels
from qspin_cli.report.figures.panels import BLUE, OTHERS, PURPLE, VERMILION, typeset

_MOST_TRAJECTORIES = 50
_ODE_MARKERS = 60

# Heights in inches: of short pulses seen closely, of the drives, of P, of its residuals, of any
# other panel, and of the margins.
_BURSTS, _DRIVES, _MAIN, _RESIDUALS, _PANEL, _MARGINS = 1.6, 1.0, 2.4, 0.8, 2.4, 0.8


def draw(figure: Figure, view: View, trace: Trace, driven: Case | None) -> Axes:
    """Draws a panel for each curve of a trace, and returns the axes that take the title.

    The drives of a case, if one is given, and what it observes go above P.
    """
    time = view.stored.case.time if "sequence" in view.stored.keys else None
    if is_instant := isinstance(time, UntilTheEnd) and time.is_instant:
        # Its times only make room for ideal pulses. Here they are 0 before them, and 1 after.
        t = (trace.t > trace.t[0]) * view.stored.unit("time").factor
        trace, driven = replace(trace, t=t, ode=None), None
        view = View(trace, view.stored)
    groups = panels.grouped(
        d for d in view.drawn if d is not view.main and d is not view.of_initial
    )
    above = [g for g in groups if g[0].path[0] in ("observed", "battery")]
    others = groups[len(above) :]
    has_times = not is_only_steady(trace)
    drive = (
        drives.Drives(driven, float(trace.t.max()), view.stored) if driven and has_times else None
    )
    in_time = [_DRIVES] * len(drive.panels() if drive else ()) + [_MAIN] * len(above)
    in_time += _heights_of_P(view, trace, is_alone=not above)
    bursts = drive.bursts() if drive else []
    heights = [_BURSTS] * bool(bursts) + [sum(in_time) + _MARGINS] * has_times
    heights += [_PANEL] * len(others)
    figure.set_size_inches(6.4, max(sum(heights), 4.0))
    parts = list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)
    if drive and bursts:
        drive.draw_bursts(parts.pop(0), bursts)
    if has_times:
        axes = _against_time(parts.pop(0), in_time, view, trace, drive, above)
        if is_instant:
            axes.set(
                xticks=[0, 1],
                xticklabels=["before", "after"],
                xlabel="the sequence, which takes no time",
            )
    for part, group in zip(parts, others, strict=True):
        axes = part.add_subplot()
        panels.draw(axes, group)
        _annotate(axes, view, trace, group[0].path[0])
    return figure.axes[0]


def _heights_of_P(view: View, trace: Trace, is_alone: bool) -> list[float]:
    """Of the panels for P and its residuals. There are none if they would add nothing."""
    has_company = trace.realizations or trace.steady or view.of_initial or _formulas(trace)
    is_observed = any(np.allclose(d.values, view.main.values, 0, 1e-9) for d in view.observed)
    if not is_alone and (view.is_uncoupled or (is_observed and not has_company)):
        return []
    is_checked = view.shows_energy and trace.ode and len(trace.ode.t) > 1
    if is_checked or _formulas(trace):
        return [_MAIN, _RESIDUALS]
    return [_MAIN if is_alone or has_company else _MAIN / 2]


def _against_time(
    figure: SubFigure,
    heights: list[float],
    view: View,
    trace: Trace,
    drive: drives.Drives | None,
    above: list[list[Dataset]],
) -> Axes:
    """Draws the panels that share the time, and returns the lowest, which has its labels."""
    every = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    rows = iter(every)
    for draw_drive in drive.panels() if drive else ():
        draw_drive(next(rows))
    for group, axes in zip(above, rows, strict=False):
        panels.draw(axes, group)
        axes.set_xlabel("")
    if main := next(rows, None):
        _probability(main, view, trace)
        if residuals := next(rows, None):
            _comparisons(main, residuals, view, trace)
        handles, labels = main.get_legend_handles_labels()
        if len(labels) > 1 or trace.realizations:
            figure.legend(handles, labels, loc="outside lower center", ncols=4, fontsize=8)
    (t,) = view.main.axes
    every[-1].set_xlabel(panels.named(t))
    if panels.is_over_decades(t):
        every[-1].set(xscale="log", xlim=(t.ticks.min(), t.ticks.max()))
    return cast(Axes, every[-1])


def _probability(axes: Axes, view: View, trace: Trace) -> None:
    """P, with all that may set the scale. A formula that runs away must not."""
    order = np.argsort(trace.t)
    t = view["t"].values[order]
    if view.is_uncoupled and view.of_initial:
        panels.draw(axes, [view.of_initial])
        axes.set_xlabel("")
        return
    if is_mean(trace):
        each = trace.P[:_MOST_TRAJECTORIES, order].T
        first, *_ = axes.plot(t, each, color="0.6", linewidth=0.4, alpha=0.6, zorder=1)
        first.set_label("realizations")
        panels.curve(axes, view.main, BLUE, f"mean of {trace.realizations:,}", 1.6)
    else:
        label = "$P$, from state 0" if view.of_initial else "exact" if view.shows_energy else "$P$"
        label = "one realization of the noise" if trace.realizations else label
        panels.curve(axes, view.main, BLUE, label, 1.2 if len(t) < 2000 else 0.6)
    if trace.white_noise:
        axes.plot(t, trace.white_noise.P[order], "k:", label="white-noise mean")
    if view.of_initial:
        panels.curve(axes, view.of_initial, PURPLE, typeset(view.of_initial.label), 1.2)
    if trace.steady:
        level = [trace.steady.P] * 2
        axes.plot(t[[0, -1]], level, "-.", color="0.4", linewidth=0.7, label="steady $P$")
    panels.scale(axes, [view.main])
    axes.set_ylabel(r"$P_{0\to1}$" + r", $\rho_{11}$" * bool(view.of_initial))


def _formulas(trace: Trace) -> dict[str, Comparison]:
    if not trace.series:
        return trace.approximations
    orders = trace.series.description.removeprefix("U^")
    return {f"series $U^{{{orders}}}$": trace.series} | trace.approximations


def _comparisons(main: Axes, residuals: Axes, view: View, trace: Trace) -> None:
    """The formulas and the ODE check beside P, and their distances from it."""
    order = np.argsort(trace.t)
    t, exact = view["t"].values[order], np.atleast_2d(trace.P)[:, order]
    for (name, formula), colour in zip(_formulas(trace).items(), cycle(OTHERS)):
        P = np.atleast_2d(formula.P)[:, order]
        main.plot(t, np.clip(P.mean(axis=0), 0, 10), "--", color=colour, linewidth=1, label=name)
        _residual(residuals, t, P - exact, colour)
    if trace.ode and len(trace.ode.t) > 1:
        checked = np.argsort(trace.ode.t)
        times = trace.ode.t[checked] / view.stored.unit("time").factor
        P = np.atleast_2d(trace.ode.P)[: len(exact), checked]
        if not is_mean(trace):
            some = slice(None, None, max(1, len(t) // _ODE_MARKERS))
            main.plot(times[some], P[0, some], "ko", ms=3, mfc="none", mew=0.6, label="ODE")
        _residual(residuals, times, P - exact[: len(P), np.searchsorted(t, times)], "black")
        residuals.text(0.995, 0.03, "ODE", transform=residuals.transAxes, ha="right", fontsize=7)
    residuals.set(yscale="log", ylabel=r"$|P - P_\mathrm{exact}|$", ylim=(1e-17, 10))
    residuals.set_yticks([1e-15, 1e-10, 1e-5, 1])


def _residual(axes: Axes, t: Reals, differences: Reals, colour: str) -> None:
    largest = np.abs(differences).max(axis=0)
    shown = np.where(largest > 0, np.clip(largest, 1e-17, 10), np.nan)
    axes.plot(t, shown, color=colour, linewidth=0.6)


def _annotate(axes: Axes, view: View, trace: Trace, group: str) -> None:
    """Adds to a spectrum's panel what is no curve."""
    cost = trace.filter_function.infidelity if trace.filter_function else None
    if group == "emission" and trace.emission:
        _mark_coherent_lines(axes, trace.emission, view.stored.unit("[emission]").factor)
    elif group in ("g2", "absorption"):  # light without correlations, and neither loss nor gain
        axes.axhline(group == "g2", color="0.6", linewidth=0.6, zorder=1)
    elif group == "filter_function" and cost is not None:
        axes.set_xlabel(f"{axes.get_xlabel()}\nfirst-order infidelity {cost:.3g}")


def _mark_coherent_lines(axes: Axes, emission: Emission, unit: float) -> None:
    lines, listed = emission.coherent, emission.frequency
    inside = (listed.min() <= lines.frequency) & (lines.frequency <= listed.max())
    if count := int(inside.sum()):
        label = f"coherent line{'s' * (count > 1)}, of weight {lines.weight[inside].sum():.3g}"
        x, heights = lines.frequency[inside] / unit, axes.get_ylim()
        axes.vlines(x, *heights, color=VERMILION, linewidth=0.7, linestyle=":", label=label)
        panels.legend(axes)
