"""A scan along one axis with its resonances labelled, or a map."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qspin_cli.maths.arrays import Reals
from qspin_cli.observe.datasets import Dataset
from qspin_cli.observe.results import Resonances, Scan
from qspin_cli.report.curves import View, is_mean
from qspin_cli.report.figures import panels
from qspin_cli.report.figures.panels import BLUE, VERMILION
from qspin_cli.report.sentences import span_of_maximum

_VISIBLE = 0.01  # the relative difference at which a second curve is worth drawing
_MAPS_IN_A_ROW = 3

# The labels of resonances. In inches: the room of an upright label, that of one digit, and all that
# lies beside the panel.
_LABEL_ROOM, _DIGIT_ROOM, _MARGINS = 0.115, 0.06, 1.0
_FONT_SIZE = 6.5
_MOST_LABELS = 400  # the figure widens to hold them, up to about 50 inches
_LEADERS = 0.35  # the share of the labels' panel that their leaders take


def draw(figure: Figure, view: View, scan: Scan) -> Axes:
    """Draws a panel for each of a scan's curves, and returns the axes that take the title."""
    return (_along_one_axis if len(scan.axes) == 1 else _maps)(figure, view, scan)


def _caption(view: View, scan: Scan) -> str:
    if view.main is view.maximum:
        return f"maximum {span_of_maximum(view, scan)}"
    return f"mean {scan.maximum}"


def _maps(figure: Figure, view: View, scan: Scan) -> Axes:
    """A map has no room for a band, so each standard error gets a map of its own."""
    drawn = []
    for dataset in view.drawn:
        drawn.append(dataset)
        if dataset.standard_error is not None and is_mean(scan):
            label = f"standard error of the {dataset.label}"
            drawn.append(Dataset((label,), dataset.standard_error, dataset.axes, label))
    groups = panels.grouped(drawn)
    rows = math.ceil(len(groups) / _MAPS_IN_A_ROW)
    columns = math.ceil(len(groups) / rows)
    figure.set_size_inches(1.0 + 4.6 * columns, 0.4 + 3.6 * rows)
    caption = ["at the end of the run" if view.final_first else _caption(view, scan)]
    for place, group in enumerate(groups, 1):
        axes = figure.add_subplot(rows, columns, place)
        panels.draw(axes, group)
        # The unshifted resonances would hide a steady map's own, broadened lines.
        if scan.lines and group[0] is view.maximum:
            across, up = (view.stored.unit(axis.unit).factor for axis in group[0].axes)
            x, y = scan.lines.x.T / across, scan.lines.y.T / up
            axes.plot(x, y, color="white", linewidth=0.4, linestyle=(0, (4, 3)), alpha=0.8)
            caption.append("dashed: unshifted resonances")
    if np.isnan(scan.max_P).any():
        caption.append("blank: not unique")
    figure.supxlabel("; ".join(caption), fontsize=8, color="0.3")
    return figure.axes[0]


def _along_one_axis(figure: Figure, view: View, scan: Scan) -> Axes:
    groups = panels.grouped(view.drawn)
    lines, (axis,) = view.lines(), view.main.axes
    heights = [5.0] * len(groups) + (_line_heights(lines) if lines else [])
    rows: list[Axes] = list(
        figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights).flat
    )
    figure.set_size_inches(6.4, 2.3 + 0.36 * sum(heights))
    for axes, group in zip(rows, groups, strict=False):
        if group[0] is view.main:
            _main_curve(axes, view, scan)
        else:
            panels.draw(axes, group)
        if group[0] is view.main or (view.final_first and axes is rows[0]):
            _mark_flagged(axes, group[0], scan)
    for axes in rows:
        axes.set(xlabel="", xmargin=0.02)
    if lines:
        rows[-3].tick_params(labelbottom=True)
        _draw_lines(figure, rows[-2], rows[-1], lines, broadened=view.main is not view.maximum)
        rows[-1].set_ylabel(panels.with_unit(rows[-1].get_ylabel(), axis.unit_name))
        figure.legend(
            *rows[-1].get_legend_handles_labels(), loc="outside lower center", ncols=2, fontsize=8
        )
    rows[-1].set_xlabel(panels.named(axis))
    if panels.is_over_decades(axis) and not lines:
        rows[-1].set_xscale("log")
    return rows[0]


def _main_curve(axes: Axes, view: View, scan: Scan) -> None:
    """The maximum or the steady P, with what is known about it."""
    main = view.finest
    panels.curve(axes, main, BLUE, _caption(view, scan), 0.9)
    peak = (scan.refined or scan).max_P
    if view.main is not view.maximum and (peak - main.values > _VISIBLE * main.values).any():
        panels.curve(axes, replace(main, values=peak), "0.6", "its maximum", 0.6)
    if means := view.tree.datasets.get(f"mean_{main.name}"):
        panels.curve(axes, means, "black", means.label)
        axes.lines[-1].set(linestyle="--", marker="")
    panels.scale(axes, [main])
    axes.set_ylabel(panels.with_unit(panels.typeset(main.label), main.unit_name))
    panels.legend(axes)


def _mark_flagged(axes: Axes, dataset: Dataset, scan: Scan) -> None:
    if (flagged := scan.status != 0).any():
        x, y = dataset.axes[0].ticks[flagged], np.nan_to_num(dataset.values[flagged])
        axes.plot(x, y, "x", color=VERMILION, clip_on=False, label="flagged: see the warnings")
        panels.legend(axes)


def _has_two_tones(lines: Resonances) -> bool:
    return bool(lines.n_omega0.any() and lines.n_omega.any())


def _line_heights(lines: Resonances) -> list[float]:
    """The heights of the panels for the labels and for the widths, where the scan's own has 5."""
    return [1.7 if _has_two_tones(lines) else 0.6, 2.2]


def _draw_lines(
    figure: Figure, labels: Axes, widths: Axes, lines: Resonances, broadened: bool
) -> None:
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
    widths.tick_params(which="minor", labelleft=False)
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
