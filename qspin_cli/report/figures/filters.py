"""A filter function against the frequency."""

import numpy as np
from matplotlib.axes import Axes

from qspin_cli.observe.results import FilterFunction
from qspin_cli.report.figures.panels import BLUE

# The curve falls to zero between its lobes, so the axis stops this far below the highest.
_DEPTH = 1e-8

_STYLES = {"level": (BLUE, "-"), "amplitude": ("black", "--"), "phase": ("grey", ":")}


def draw(axes: Axes, filter_function: FilterFunction) -> None:
    """Draws the curves for noise on the level, the amplitude and the phase."""
    order = np.argsort(filter_function.frequency)
    frequency, marker = filter_function.frequency[order], "o" if len(order) < 20 else None
    ranges = []
    for name, (color, dashes) in _STYLES.items():
        if (curve := getattr(filter_function, name)) is None:
            continue
        axes.plot(frequency, curve[order], color=color, ls=dashes, lw=1, marker=marker, label=name)
        if (highest := curve.max()) > 0:
            ranges += [max(curve.min() / 2, _DEPTH * highest), 2 * highest]
    if ranges:
        axes.set_yscale("log")
        axes.set_ylim(min(ranges), max(ranges))
    axes.legend(fontsize=8, frameon=False, ncols=3, loc="lower left")
    # A list that is spread over decades has most of its frequencies near the low end.
    if frequency[0] > 0 and np.median(frequency) < frequency[-1] / 10:
        axes.set_xscale("log")
    axes.set(xlabel=r"$\omega$", ylabel=r"filter function $F(\omega)$")
    if filter_function.infidelity is not None:
        text = f"first-order infidelity {filter_function.infidelity:.3g}"
        axes.set_title(text, loc="right", fontsize=8)
