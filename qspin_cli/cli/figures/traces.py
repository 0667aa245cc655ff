"""A trace with what it is compared to and the residuals, or an ensemble with its band."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qspin_cli.analysis.results import Trace
from qspin_cli.maths.arrays import Reals

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, VERMILION = "#0072B2", "#D55E00"
_OTHERS = (VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MOST_TRAJECTORIES = 50
_ODE_MARKERS = 60


def draw(figure: Figure, trace: Trace) -> Axes:
    """Returns the main axes."""
    order = np.argsort(trace.t)
    t, exact = trace.t[order], np.atleast_2d(trace.P)[:, order]
    formulas = {}
    if trace.series:
        formulas[f"series $U^{{{trace.series.description.removeprefix('U^')}}}$"] = trace.series
    curves = {
        name: np.atleast_2d(f.P)[:, order] for name, f in (formulas | trace.approximations).items()
    }
    has_residuals = bool(curves or (trace.ode and len(trace.ode.t) > 1))
    rows = figure.subplots(
        1 + has_residuals, sharex=True, squeeze=False, height_ratios=[3, 1][: 1 + has_residuals]
    )[:, 0]
    main: Axes = rows[0]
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
            label="exact",
        )
    if trace.white_noise:
        main.plot(
            t, trace.white_noise.P[order], color="black", linestyle=":", label="white-noise mean"
        )
    main.set_ylim(0, 1.05 * main.dataLim.y1 or 1)  # a formula that runs away must not set the scale

    for (name, P), colour in zip(curves.items(), cycle(_OTHERS)):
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
    main.set_ylabel(r"$P_{0\to1}$")
    rows[-1].set_xlabel("$t$")
    figure.legend(loc="outside lower center", ncols=4, fontsize=8)
    return main


def _residual(axes: Axes, t: Reals, differences: Reals, colour: str) -> None:
    largest = np.abs(differences).max(axis=0)
    axes.plot(
        t, np.where(largest > 0, np.clip(largest, 1e-17, 10), np.nan), color=colour, linewidth=0.6
    )
