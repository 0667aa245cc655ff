"""A pulse before and after its optimisation, and a fit with its residuals."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qspin_cli.case.case import Case
from qspin_cli.design.unknowns import as_point
from qspin_cli.model.wave import IdealPulse
from qspin_cli.observe.searches import Fit, Optimum
from qspin_cli.report.curves import rho11
from qspin_cli.report.figures import drives
from qspin_cli.report.figures.panels import BLUE, GREEN, VERMILION
from qspin_cli.report.searches import with_error

# A logarithmic axis ends here, where rounding begins.
FLOOR = 1e-16
_MOST_LISTED = 6


def draw_optimum(figure: Figure, best: Optimum, case: Case) -> Axes:
    """Draws the pulse, the motion and the search. Returns the axes that take the title."""
    figure.set_size_inches(6.4, 6.4)
    last = "hr" if best.each is not None else "hh"
    panels = figure.subplot_mosaic(f"dd;pp;{last}", height_ratios=[3, 2, 2.4])
    _pulses(panels["d"], case.at(**as_point(case, best.guess)), case)
    order = np.argsort(best.trace.t)
    panels["p"].sharex(panels["d"])
    panels["p"].plot(best.trace.t[order], rho11(best.trace)[order], color=BLUE)
    panels["p"].set(xlabel="$t$", ylabel=r"$\rho_{11}$", ylim=(-0.03, 1.03))
    scale, floor = ("log", FLOOR) if best.quantity == "infidelity" else ("linear", -np.inf)
    marker = "o" * (len(best.history) < 30)
    panels["h"].plot(np.maximum(best.history, floor), color=BLUE, marker=marker, markersize=3)
    panels["h"].set(xlabel="iteration", yscale=scale, xmargin=0.03)
    panels["h"].set_ylabel(best.quantity, parse_math=False)
    panels["h"].xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    if best.each is not None:
        name, x = next(iter(best.robust.items()))
        panels["r"].plot(x, np.maximum(best.each, floor), "o", color=BLUE, markersize=3)
        panels["r"].set(yscale=scale, xmargin=0.05)
        panels["r"].set_xlabel(name, parse_math=False)
        panels["r"].xaxis.set_major_locator(MaxNLocator(nbins=4))
    return panels["d"]


def _pulses(axes: Axes, before: Case, after: Case) -> None:
    for case, is_after in ((before, False), (after, True)):
        generator = case.generator()
        lasting = tuple(term for term in generator.coupling if not isinstance(term, IdealPulse))
        for term in generator.coupling if is_after else ():
            if isinstance(term, IdealPulse):
                axes.axvline(float(term.window[1]), color="black", linewidth=1)
        generator = replace(generator, coupling=lasting)
        t = drives.times_to_draw(generator, case.start, case.stop or 0.0)
        level, coupling = generator.drives(t)
        real = np.abs(coupling.imag).max() <= 1e-9 * np.abs(coupling.real).max()
        curves = [(coupling.real, "Re " * (not real) + "$H_{12}$", BLUE)]
        curves += [(coupling.imag, "Im $H_{12}$", VERMILION)] * (not real)
        curves += [(level, r"$\varepsilon$", GREEN)] * bool(level.any())
        for values, label, colour in curves:
            axes.plot(
                t,
                values,
                color=colour,
                linewidth=1 if is_after else 2.5,
                alpha=1 if is_after else 0.25,
                label=label if is_after else f"{label} before",
                rasterized=True,
            )
    axes.set_ylabel("drive")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, fontsize=7)


def draw_fit(figure: Figure, fit: Fit) -> Axes:
    """Draws the data, the fit and the residuals. Returns the axes that take the title."""
    figure.set_size_inches(6.4, 4.6)
    top, below = figure.subplots(2, sharex=True, height_ratios=[3, 1.2])
    axes = {name: x for name, x in fit.data.items() if name not in ("P", "sigma")} or fit.data
    name, x = max(axes.items(), key=lambda axis: len(np.unique(axis[1])))
    sigma = fit.data.get("sigma")
    dots = {"markersize": 2.5, "color": "black", "zorder": 1}
    top.errorbar(x, fit.data["P"], sigma, fmt="o", elinewidth=0.5, label="data", **dots)
    if fit.curve:
        top.plot(fit.curve[name], fit.curve["P"], color=VERMILION, label="fit")
    else:
        top.plot(x, fit.model, "x", color=VERMILION, markersize=4, label="fit")
    below.plot(x, fit.residuals / (1.0 if sigma is None else sigma), "o", **dots)
    below.axhline(0, color=VERMILION, linewidth=0.8)
    below.set_ylabel("residual" if sigma is None else r"residual / $\sigma$")
    below.set_xlabel(name, parse_math=False)
    top.set(ylabel=r"$\rho_{11}$", xmargin=0.01)
    top.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, fontsize=8)
    numbers = [(key, v) for key, v in fit.values.items() if not isinstance(v, np.ndarray)]
    texts = [f"{key} = {with_error(v.real, fit.errors[key])}" for key, v in numbers[:_MOST_LISTED]]
    texts += [f"χ²/dof = {fit.chi2:.4g}/{fit.dof}"] * (sigma is not None)
    rows = ("    ".join(texts[first : first + 3]) for first in range(0, len(texts), 3))
    figure.supxlabel("\n".join(rows), fontsize=8, parse_math=False)
    return top  # type: ignore[no-any-return]
