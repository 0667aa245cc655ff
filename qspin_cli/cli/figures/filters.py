"""A filter function against the frequency."""

import numpy as np
from matplotlib.axes import Axes

from qspin_cli.analysis.results import FilterFunction
from qspin_cli.cli.figures.colours import BLUE

# The curve falls to zero between its lobes, so the axis stops this far below the highest.
_DEPTH = 1e-8


def draw(axes: Axes, filter_function: FilterFunction) -> None:
    order = np.argsort(filter_function.frequency)
    frequency, level = filter_function.frequency[order], filter_function.level[order]
    axes.plot(frequency, level, color=BLUE, linewidth=1.0, marker="o" if len(order) < 20 else None)
    if (highest := level.max()) > 0:
        axes.set_yscale("log")
        axes.set_ylim(max(level.min() / 2, _DEPTH * highest), 2 * highest)
    # A list that is spread over decades has most of its frequencies near the low end.
    if frequency[0] > 0 and np.median(frequency) < frequency[-1] / 10:
        axes.set_xscale("log")
    axes.set(xlabel=r"$\omega$", ylabel=r"filter function $F(\omega)$")
    if filter_function.infidelity is not None:
        text = f"first-order infidelity {filter_function.infidelity:.3g}"
        axes.set_title(text, loc="right", fontsize=8)
