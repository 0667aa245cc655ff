"""A pulse before and after its optimisation."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qspin_cli.case.case import Case
from qspin_cli.design.unknowns import as_point
from qspin_cli.model.wave import IdealPulse
from qspin_cli.observe.datasets import Unit
from qspin_cli.observe.searches import Optimum
from qspin_cli.report.curves import rho11
from qspin_cli.report.drive_table import resolving_times
from qspin_cli.report.figures.panels import BLUE, GREEN, VERMILION, typeset, with_unit
from qspin_cli.storage.stored_case import StoredCase

# A logarithmic axis ends here, where rounding begins.
FLOOR = 1e-16
_MOST_ROBUST = 3  # keys that get a panel


def draw_optimum(figure: Figure, best: Optimum, case: Case, spec: str) -> Axes:
    """Draws the pulse, the motion and the search. Returns the axes that take the title."""
    figure.set_size_inches(6.4, 6.4)
    stored, robust = StoredCase(spec), list(best.robust)[:_MOST_ROBUST]
    last, time = ["h", *map(str, range(len(robust)))], stored.unit("time")
    mosaic = ";".join(["d" * len(last), "p" * len(last), "".join(last)])
    panels = figure.subplot_mosaic(mosaic, height_ratios=[3, 2, 2.4])
    tables = [name for name in best.value_factors if name.endswith(".samples")]
    energy = Unit(*best.unit_of(tables[0])) if tables else stored.unit("energy")
    _pulses(panels["d"], case.at(**as_point(case, best.guess)), case, time, energy)
    order = np.argsort(best.trace.t)
    panels["p"].sharex(panels["d"])
    panels["p"].plot(best.trace.t[order] / time.factor, rho11(best.trace)[order], color=BLUE)
    panels["p"].set(xlabel=with_unit("$t$", time.name), ylabel=r"$\rho_{11}$", ylim=(-0.03, 1.03))
    scale, floor = ("log", FLOOR) if best.quantity == "infidelity" else ("linear", -np.inf)
    marker = "o" * (len(best.history) < 30)
    of_figure, size = best.unit_of(best.quantity)
    panels["h"].plot(
        np.maximum(best.history / size, floor), color=BLUE, marker=marker, markersize=3
    )
    panels["h"].set(xlabel="iteration", yscale=scale, xmargin=0.03)
    panels["h"].set_ylabel(with_unit(best.quantity, of_figure), parse_math=False)
    panels["h"].xaxis.set_major_locator(MaxNLocator(integer=True, nbins=6))
    for place, name in enumerate(robust):
        assert best.each is not None
        axes, (unit, factor) = panels[str(place)], best.unit_of(name)
        x, each = best.robust[name] / factor, np.maximum(best.each / size, floor)
        axes.plot(x, each, "o", color=BLUE, markersize=3)
        axes.set(yscale=scale, xmargin=0.05, xlabel=with_unit(typeset(name), unit))
        axes.xaxis.set_major_locator(MaxNLocator(nbins=3))
    return panels["d"]


def _pulses(axes: Axes, before: Case, after: Case, time: Unit, energy: Unit) -> None:
    for case, is_after in ((before, False), (after, True)):
        generator = case.generator()
        lasting = tuple(term for term in generator.coupling if not isinstance(term, IdealPulse))
        for term in generator.coupling if is_after else ():
            if isinstance(term, IdealPulse):
                axes.axvline(float(term.window[1]) / time.factor, color="black", linewidth=1)
        generator = replace(generator, coupling=lasting)
        t = resolving_times(generator, case.start, case.stop or 0.0)
        level, coupling = generator.drives(t)
        real = np.abs(coupling.imag).max() <= 1e-9 * np.abs(coupling.real).max()
        curves = [(coupling.real, "Re " * (not real) + "$H_{12}$", BLUE)]
        curves += [(coupling.imag, "Im $H_{12}$", VERMILION)] * (not real)
        curves += [(level, r"$\varepsilon$", GREEN)] * bool(level.any())
        for values, label, colour in curves:
            axes.plot(
                t / time.factor,
                values / energy.factor,
                color=colour,
                linewidth=1 if is_after else 2.5,
                alpha=1 if is_after else 0.25,
                label=label if is_after else f"{label} before",
                rasterized=True,
            )
    axes.set_ylabel(with_unit("drive", energy.name))
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=3, fontsize=7)
