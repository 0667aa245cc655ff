"""The drives of a trace against time."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from qspin_cli.case.case import Case
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import IdealPulse, Wave
from qspin_cli.report.drive_table import resolving_times
from qspin_cli.report.figures.panels import (
    BLUE,
    GREEN,
    OTHERS,
    PURPLE,
    VERMILION,
    legend,
    with_unit,
)
from qspin_cli.storage.stored_case import StoredCase

# Pulses shorter than this share of the run are also drawn closely, and so many of them.
_TOO_SHORT, _MOST_BURSTS = 0.01, 4


class Drives:
    """H12, ε and any rates that vary, from a case's start to `stop`, in its typed units."""

    def __init__(self, case: Case, stop: float, stored: StoredCase) -> None:
        generator = case.generator()
        ideal = [term for term in generator.coupling if isinstance(term, IdealPulse)]
        lasting = tuple(term for term in generator.coupling if not isinstance(term, IdealPulse))
        self._instants = np.array([term.window[1] for term in ideal if term.window[1] <= stop])
        self._generator, self._span = replace(generator, coupling=lasting), (case.start, stop)
        self._time, self._energy = stored.unit("time"), stored.unit("drive")
        self._rate, self._t = stored.unit("rate"), resolving_times(self._generator, *self._span)
        self._level, self._H12 = self._generator.drives(self._t)
        self._rates = _rates_in_time(self._generator, self._t)

    def panels(self) -> list[Callable[[Axes], None]]:
        """What draws each of its panels."""
        is_driven = self._level.any() or self._H12.any() or len(self._instants)
        rates = [self._draw_rates] if self._rates else []
        return [self.draw, *rates] if is_driven or not rates else [*rates]

    def draw(self, axes: Axes) -> None:
        """An ideal pulse has no height, so a line marks it. ε has a scale of its own."""
        x, level = self._t / self._time.factor, self._level
        if self._H12.any() or not level.any():
            self._coupling(axes, x, self._H12)
            axes.set_ylabel(with_unit("$H_{12}$", self._energy.name))
        if len(self._instants):
            marks, full_height = self._instants / self._time.factor, axes.get_xaxis_transform()
            lines = axes.vlines(marks, 0, 1, "black", label="ideal pulse", transform=full_height)
            lines.set(linewidth=1, clip_on=False)
        if len(axes.lines) > 1 or len(self._instants):
            legend(axes)
        if level.any():
            own = axes.twinx() if axes.lines else axes
            own.plot(x, level / self._energy.factor, color=GREEN, linewidth=0.9, rasterized=True)
            own.spines.right.set_visible(own is not axes)
            own.set_ylabel(with_unit(r"level $\varepsilon$", self._energy.name), color=GREEN)
            own.tick_params(axis="y", colors=GREEN)
            axes.set_zorder(own.get_zorder() + 1)
            axes.patch.set_visible(False)

    def _draw_rates(self, axes: Axes) -> None:
        for (label, rate), colour in zip(self._rates.items(), cycle((PURPLE, *OTHERS[2:]))):
            x = self._t / self._time.factor
            axes.plot(x, rate, color=colour, linewidth=0.9, label=label, rasterized=True)
        of_baths = any(label.startswith("bath") for label in self._rates)
        axes.set_ylabel("strength" if of_baths else with_unit("rate", self._rate.name))
        legend(axes)

    def _coupling(self, axes: Axes, x: Reals, H12: Complexes) -> None:
        curves = [(H12.real, "$H_{12}$", BLUE)]
        if np.abs(H12.imag).max() > 1e-9 * np.abs(H12.real).max():
            curves = [(H12.real, "Re $H_{12}$", BLUE), (H12.imag, "Im $H_{12}$", VERMILION)]
        for values, label, colour in curves:
            y = values / self._energy.factor
            axes.plot(x, y, color=colour, linewidth=0.7, alpha=0.85, label=label, rasterized=True)

    def bursts(self) -> list[tuple[float, float]]:
        """The spans in which the coupling is on, if they are too short to be seen in the whole."""
        spans: list[tuple[float, float]] = []
        supports = (
            np.clip(np.array(wave.support), *self._span) for wave in self._generator.coupling
        )
        for first, last in sorted((first, last) for first, last in supports if first < last):
            if spans and first <= spans[-1][1]:
                first, last = spans[-1][0], max(last, spans.pop()[1])
            spans.append((first, last))
        longest = max((last - first for first, last in spans), default=math.inf)
        return spans if longest < _TOO_SHORT * (self._span[1] - self._span[0]) else []

    def draw_bursts(self, figure: SubFigure, bursts: list[tuple[float, float]]) -> None:
        """A small panel for each of the first few, and for the last."""
        shown = bursts if len(bursts) <= _MOST_BURSTS else [*bursts[: _MOST_BURSTS - 1], bursts[-1]]
        row = figure.subplots(1, len(shown), sharey=True, squeeze=False)[0]
        for axes, (first, last) in zip(row, shown, strict=True):
            margin = 0.15 * (last - first)
            t = resolving_times(self._generator, first - margin, last + margin)
            self._coupling(axes, (t - first) / self._time.factor, self._generator.drives(t)[1])
            axes.set_xlabel(
                f"{self._time.name or 'time'} since $t$ = {self._time.text(first)}", fontsize=8
            )
            axes.locator_params(nbins=3)
        row[0].set_ylabel(with_unit("$H_{12}$", self._energy.name))
        which = "" if shown is bursts else f", of {len(bursts):,} the first and the last"
        row[-1].set_title(f"the pulses seen closely{which}", loc="right", fontsize=8, color="0.3")


def _rates_in_time(generator: Generator, t: Reals) -> dict[str, Reals]:
    """Each rate of loss and each bath's strength, as the sum of its terms, if it varies."""
    terms: list[tuple[object, Wave]] = [(operator, rate) for rate, operator in generator.losses]
    terms += [(bath.name, wave) for bath in generator.baths for wave in bath.switch]
    sums: dict[object, Reals] = {}
    for whose, wave in terms:
        sums[whose] = sums.get(whose, 0 * t) + wave.values(t[:, None])[:, 0].real
    varying = {whose: rate for whose, rate in sums.items() if np.ptp(rate)}
    labelled = {}
    for place, (whose, rate) in enumerate(varying.items(), 1):
        loss = f"rate of loss {place}" if len(varying) > 1 else "rate of loss"
        labelled[f"bath {whose}" if isinstance(whose, str) else loss] = rate
    return labelled
