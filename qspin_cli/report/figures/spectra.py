"""The steady state's fluorescence: its spectrum, and its g²(τ)."""

import numpy as np
from matplotlib.axes import Axes

from qspin_cli.observe.results import Correlation, Emission
from qspin_cli.report.figures.colours import BLUE, VERMILION

# If most of a spectrum lies this far below its top, only a logarithmic axis shows the weak lines.
_FAINT = 1e-4


def draw_emission(axes: Axes, emission: Emission) -> None:
    order = np.argsort(emission.frequency)
    frequency, spectrum = emission.frequency[order], emission.spectrum[order]
    axes.plot(frequency, spectrum, color=BLUE, linewidth=1.0, marker="o" * (len(order) < 20))
    highest = float(spectrum.max())
    if highest > emission.error_estimate and np.median(spectrum) < _FAINT * highest:
        axes.set_yscale("log")
        axes.set_ylim(max(spectrum.min(), emission.error_estimate) / 2, 2 * highest)
    else:
        axes.set_ylim(0, None)
    lines = emission.coherent
    inside = (frequency[0] <= lines.frequency) & (lines.frequency <= frequency[-1])
    if inside.any():
        count, weight = inside.sum(), lines.weight[inside].sum()
        axes.vlines(
            lines.frequency[inside],
            *axes.get_ylim(),
            color=VERMILION,
            linewidth=0.7,
            linestyle=":",
            label=f"coherent line{'s' * int(count > 1)}, of weight {weight:.3g}",
        )
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), fontsize=8)
    axes.set(xlabel=r"$\nu$", ylabel=r"emission $S(\nu)$")


def draw_g2(axes: Axes, g2: Correlation) -> None:
    order = np.argsort(g2.tau)
    marker = "o" * (len(order) < 20)
    axes.plot(g2.tau[order], g2.value[order], color=BLUE, linewidth=1.0, marker=marker)
    axes.axhline(1, color="0.6", linewidth=0.6, zorder=1)
    axes.set(xlabel=r"$\tau$", ylabel=r"$g^{(2)}(\tau)$", ylim=(0, 1.05 * max(1, g2.value.max())))
