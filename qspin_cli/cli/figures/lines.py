"""The resonances of a scan: each line's width, and above that its orders."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qspin_cli.analysis.results import Resonances
from qspin_cli.cli.figures.colours import VERMILION
from qspin_cli.maths.arrays import Reals

_FONT_SIZE = 6.5

# In inches: the room of an upright label, that of one digit, and all that lies beside the panel.
_LABEL_ROOM, _DIGIT_ROOM, _MARGINS = 0.115, 0.06, 1.0

# The figure widens to hold its labels, up to about 50 inches.
_MOST_LABELS = 400

# The share of the labels' panel that their leaders take.
_LEADERS = 0.35


def _has_two_tones(lines: Resonances) -> bool:
    return bool(lines.n_omega0.any() and lines.n_omega.any())


def heights(lines: Resonances) -> list[float]:
    """The heights of the panels for the labels and for the widths, where the scan's own has 5."""
    return [1.7 if _has_two_tones(lines) else 0.6, 2.2]


def draw(figure: Figure, labels: Axes, widths: Axes, lines: Resonances, broadened: bool) -> None:
    """Draws the lines' widths and their labels, each into its own axes.

    Lines without a width sit on the floor. A `broadened` scan is one with relaxation.
    """
    left, right = widths.get_xlim()
    measured = np.isfinite(lines.width)
    known = lines.width[measured] if measured.any() else np.array([right - left])
    floor = known.min() / 30
    levels, decades = np.where(measured, lines.width, floor), np.log10(known.max() / floor)
    top = known.max() * 10 ** (0.1 * decades)
    orders = r"$(n_{\omega_0}, n_\omega)$" if _has_two_tones(lines) else "order"
    legend = f"line, with its {orders}"
    if len(levels) > _MOST_LABELS:
        legend += f" for the {_MOST_LABELS} widest"
    for chosen, marker, colour, label in (
        (measured, "o", VERMILION, legend),
        (~measured, "v", "0.4", "unresolved or overlapping"),
    ):
        if chosen.any():
            x, y = lines.center[chosen], levels[chosen]
            widths.plot(x, y, marker, color=colour, markersize=3, label=label)
    widths.vlines(lines.center, levels, top, color="0.75", linewidth=0.4, zorder=1)
    widths.set(yscale="log", ylabel="width without\nrelaxation" if broadened else "width")
    widths.set(xlim=(left, right), ylim=(floor / 10 ** (0.1 * decades), top))
    _label(figure, labels, lines, levels)


def _label(figure: Figure, axes: Axes, lines: Resonances, levels: Reals) -> None:
    """One row of labels, moved apart as far as need be, each with a leader to its line."""
    widest = np.argsort(-levels, kind="stable")[:_MOST_LABELS]
    chosen = widest[np.argsort(lines.center[widest], kind="stable")]
    two_tones, centers = _has_two_tones(lines), lines.center[chosen]
    texts = [
        (f"({n}, {m})" if two_tones else str(n + m)).replace("-", "−")
        for n, m in zip(lines.n_omega0[chosen], lines.n_omega[chosen], strict=True)
    ]
    longest = max(map(len, texts))
    upright = two_tones or longest > 2
    room = _LABEL_ROOM if upright else _DIGIT_ROOM * (longest + 0.7)
    figure.set_figwidth(max(figure.get_figwidth(), _MARGINS + room * len(texts)))
    left, right = axes.get_xlim()
    gap = (right - left) * room / (figure.get_figwidth() - _MARGINS)
    places = _moved_apart(centers, gap, left + gap / 2, right - gap / 2)
    axes.plot([centers, places], [0, _LEADERS], color="0.75", linewidth=0.4, clip_on=False)
    for place, text in zip(places, texts, strict=True):
        axes.text(
            place,
            _LEADERS + 0.03,
            text,
            ha="center",
            va="bottom",
            rotation=90 * upright,
            fontsize=_FONT_SIZE,
        )
    axes.set_ylim(0, 1)
    axes.set_axis_off()


def _moved_apart(x: Reals, gap: float, low: float, high: float) -> Reals:
    """Places near the ascending x that are at least `gap` apart, between `low` and `high`.

    They are the mean of pushing the crowded ones to the right, and of pushing them to the left.
    """
    steps = gap * np.arange(len(x))
    rightwards = np.maximum.accumulate(x - steps)
    leftwards = np.minimum.accumulate((x - steps)[::-1])[::-1]
    return np.asarray(np.clip((rightwards + leftwards) / 2, low, high - steps[-1]) + steps)
