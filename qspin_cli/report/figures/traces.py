"""A trace with what it is compared to and the residuals, or an ensemble with its band."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from qspin_cli.case.case import Case
from qspin_cli.maths.arrays import Reals
from qspin_cli.observe.results import Trace, is_only_steady
from qspin_cli.report.digest import rho11, starts_elsewhere
from qspin_cli.report.figures import drives, filters, spectra
from qspin_cli.report.figures import searches as design
from qspin_cli.report.figures.colours import BLUE, OTHERS, PURPLE

_MOST_TRAJECTORIES = 50
_ODE_MARKERS = 60

# Heights in inches: of the panels against time, of the drives above them, and of each spectrum.
_MOTION_HEIGHT, _DRIVE_HEIGHT, _SPECTRUM_HEIGHT = 4.0, 1.0, 2.5


def draw(figure: Figure, trace: Trace, driven: Case | None) -> Axes:
    """Draws a panel for each curve of a trace, and returns the axes that take the title.

    The drives of a case, if one is given, go above P.
    """
    heights = [] if is_only_steady(trace) else [_MOTION_HEIGHT + _DRIVE_HEIGHT * bool(driven)]
    more = (trace.emission, trace.g2, trace.filter_function, trace.derivatives)
    heights += [_SPECTRUM_HEIGHT for x in (*more, trace.infidelity is not None) if x]
    figure.set_size_inches(6.4, max(sum(heights), _MOTION_HEIGHT))
    parts = iter(figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0])
    drawn = [] if is_only_steady(trace) else [_motion(next(parts), trace, driven)]

    def panel() -> Axes:
        drawn.append(next(parts).add_subplot())
        return drawn[-1]

    if trace.infidelity is not None:
        design.draw_infidelity(panel(), trace)
    if trace.derivatives:
        design.draw_derivatives(panel(), trace)
    if trace.emission:
        spectra.draw_emission(panel(), trace.emission)
    if trace.g2:
        spectra.draw_g2(panel(), trace.g2)
    if trace.filter_function:
        filters.draw(panel(), trace.filter_function)
    return drawn[0]


def _motion(figure: SubFigure, trace: Trace, driven: Case | None) -> Axes:
    """The panels against time. Returns the top one."""
    order = np.argsort(trace.t)
    t, exact = trace.t[order], np.atleast_2d(trace.P)[:, order]
    formulas = {}
    if trace.series:
        formulas[f"series $U^{{{trace.series.description.removeprefix('U^')}}}$"] = trace.series
    curves = {
        name: np.atleast_2d(f.P)[:, order] for name, f in (formulas | trace.approximations).items()
    }
    has_residuals = bool(curves or (trace.ode and len(trace.ode.t) > 1))
    heights = [1.3] * bool(driven) + [3] + [1] * has_residuals
    rows = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    top: Axes = rows[0]
    main = rows[1] if driven else top
    if driven:
        drives.draw(top, driven.generator(), driven.start, float(t[-1]))
    many = (trace.realizations or 1) > 1
    marker = "o" if len(t) < 20 else None

    if many:
        assert trace.P_mean is not None and trace.P_sem is not None
        mean, sem = trace.P_mean[order], trace.P_sem[order]
        shown = main.plot(
            t, exact[:_MOST_TRAJECTORIES].T, color="0.6", linewidth=0.4, alpha=0.6, zorder=1
        )
        shown[0].set_label("realizations")
        main.fill_between(
            t,
            mean - 2 * sem,
            mean + 2 * sem,
            color=BLUE,
            alpha=0.25,
            linewidth=0,
            label="±2 standard errors",
        )
        main.plot(
            t,
            mean,
            color=BLUE,
            linewidth=1.6,
            marker=marker,
            label=f"mean of {trace.realizations:,}",
        )
    else:
        main.plot(
            t,
            exact[0],
            color=BLUE,
            linewidth=1.2 if len(t) < 2000 else 0.6,
            marker=marker,
            label="one realization of the noise" if trace.realizations else "exact",
        )
    if trace.white_noise:
        main.plot(
            t, trace.white_noise.P[order], color="black", linestyle=":", label="white-noise mean"
        )
    if elsewhere := starts_elsewhere(trace):
        label = "mean " * many + r"$\rho_{11}$ from the initial state"
        main.plot(t, rho11(trace)[order], color=PURPLE, marker=marker, label=label)
    if trace.steady:
        main.plot(
            t[[0, -1]], [trace.steady.P] * 2, "-.", color="0.4", linewidth=0.7, label="steady $P$"
        )
    main.set_ylim(0, 1.05 * main.dataLim.y1 or 1)  # a formula that runs away must not set the scale

    for (name, P), colour in zip(curves.items(), cycle(OTHERS)):
        main.plot(
            t, np.clip(P.mean(axis=0), 0, 10), color=colour, linestyle="--", linewidth=1, label=name
        )
        _residual(rows[-1], t, P - exact, colour)
    if trace.ode and len(trace.ode.t) > 1:
        checked = np.argsort(trace.ode.t)
        times, P = trace.ode.t[checked], np.atleast_2d(trace.ode.P)[: len(exact), checked]
        step = max(1, len(t) // _ODE_MARKERS)
        if not many:
            main.plot(
                times[::step],
                P[0, ::step],
                "o",
                color="black",
                markersize=3,
                markerfacecolor="none",
                markeredgewidth=0.6,
                label="ODE",
            )
        _residual(rows[-1], times, P - exact[: len(P), np.searchsorted(t, times)], "black")
        rows[-1].annotate(
            "ODE",
            (1, 0),
            xycoords="axes fraction",
            xytext=(-2, 2),
            textcoords="offset points",
            ha="right",
            fontsize=7,
        )
    if has_residuals:
        rows[-1].set(yscale="log", ylabel=r"$|P - P_\mathrm{exact}|$")
        rows[-1].set_ylim(1e-17, 10)
        rows[-1].set_yticks([1e-15, 1e-10, 1e-5, 1])
    main.set_ylabel(r"$P_{0\to1}$" + r", $\rho_{11}$" * elsewhere)
    rows[-1].set_xlabel("$t$")
    figure.legend(
        *main.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=8
    )
    return top


def _residual(axes: Axes, t: Reals, differences: Reals, colour: str) -> None:
    largest = np.abs(differences).max(axis=0)
    axes.plot(
        t, np.where(largest > 0, np.clip(largest, 1e-17, 10), np.nan), color=colour, linewidth=0.6
    )
