"""The drives of a trace against time."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from qspin_cli.maths.arrays import Reals
from qspin_cli.model.formula import Surveyed
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import IdealPulse
from qspin_cli.report.figures.panels import BLUE, GREEN, PURPLE, VERMILION

_POINTS = 20_000  # over the time span, and as many again within the pulses
_MOST_KNOTS = 100_000  # of one table


def draw(axes: Axes, generator: Generator, start: float, stop: float) -> None:
    """Draws H12, ε and any rates that vary. An ideal pulse has no height, so a line marks it."""
    instants = [term.window[1] for term in generator.coupling if isinstance(term, IdealPulse)]
    lasting = tuple(term for term in generator.coupling if not isinstance(term, IdealPulse))
    generator = replace(generator, coupling=lasting)
    t = times_to_draw(generator, start, stop)
    level, coupling = generator.drives(t)
    curves = [(coupling.real, "$H_{12}$", BLUE)]
    if np.abs(coupling.imag).max() > 1e-9 * np.abs(coupling.real).max():
        curves = [(coupling.real, "Re $H_{12}$", BLUE), (coupling.imag, "Im $H_{12}$", VERMILION)]
    for values, label, colour in curves:
        axes.plot(t, values, color=colour, linewidth=0.7, alpha=0.85, label=label, rasterized=True)
    rates = _rates_in_time(generator, t)
    for place, rate in enumerate(rates):
        axes.plot(
            t,
            rate,
            "--",
            color=PURPLE,
            linewidth=0.9,
            label=None if place else "rate of loss",
            rasterized=True,
        )
    axes.set_ylabel("$H_{12}$, rates" if rates else "$H_{12}$")
    if marks := [float(time) for time in instants if time <= stop]:
        full_height = axes.get_xaxis_transform()
        axes.vlines(
            marks,
            0,
            1,
            "black",
            linewidth=1,
            label="ideal pulse",
            transform=full_height,
            clip_on=False,
        )
    if len(curves) > 1 or marks or rates:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=4, fontsize=7)
    if level.any():  # it may be far larger than the coupling, so it has a scale of its own
        right = axes.twinx()
        right.plot(t, level, color=GREEN, linewidth=0.7, alpha=0.85, rasterized=True)
        right.spines.right.set_visible(True)
        right.set_ylabel(r"$\varepsilon$", color=GREEN)
        right.tick_params(axis="y", colors=GREEN)
        axes.set_zorder(right.get_zorder() + 1)
        axes.patch.set_visible(False)


def _rates_in_time(generator: Generator, t: Reals) -> list[Reals]:
    """The rate of each process of loss, as the sum of its terms, unless it is constant."""
    rates: dict[object, Reals] = {}
    for rate, operator in generator.losses:
        rates[operator] = rates.get(operator, 0 * t) + rate.values(t[:, None])[:, 0].real
    return [rate for rate in rates.values() if np.ptp(rate)]


def times_to_draw(generator: Generator, start: float, stop: float) -> Reals:
    """Times that resolve every short pulse and jump.

    They are unevenly spaced, so that a carrier too fast to follow fills its envelope, and shows no
    false beat.
    """

    def uneven(first: float, last: float, count: int) -> Reals:
        k = np.arange(count)
        return np.asarray(first + (last - first) * (k + k**2 * math.sqrt(0.5) % 1) / count)

    times, terms = [uneven(start, stop, _POINTS)], generator.during(start, stop).terms
    for term in terms:
        first, last = np.clip(np.array(term.support), start, stop)
        edges = np.append(term.knots[:: 1 + len(term.knots) // _MOST_KNOTS], (first, last))
        times += [edges, np.nextafter(edges, -np.inf)]
        if isinstance(getattr(term, "envelope", None), Surveyed):  # its pieces are curved
            times.append(np.linspace(np.sort(edges)[:-1], np.sort(edges)[1:], 12).ravel())
        if (first, last) != (start, stop):
            times.append(uneven(first, last, max(50, _POINTS // len(terms))))
    t = np.unique(np.concatenate(times))
    return t[(start <= t) & (t <= stop)]
