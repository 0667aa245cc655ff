"""A scan along one axis with its lines labelled, or a map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from qspin_cli.maths.arrays import Reals
from qspin_cli.observe.results import Resonances, Scan
from qspin_cli.report import digest as curves
from qspin_cli.report.figures.colours import BLUE, VERMILION

# The resonances of a scan: each line's width, and above that its orders.

_FONT_SIZE = 6.5

# In inches: the room of an upright label, that of one digit, and all that lies beside the panel.
_LABEL_ROOM, _DIGIT_ROOM, _MARGINS = 0.115, 0.06, 1.0

# The figure widens to hold its labels, up to about 50 inches.
_MOST_LABELS = 400

# The share of the labels' panel that their leaders take.
_LEADERS = 0.35


def _has_two_tones(lines: Resonances) -> bool:
    return bool(lines.n_omega0.any() and lines.n_omega.any())


def line_heights(lines: Resonances) -> list[float]:
    """The heights of the panels for the labels and for the widths, where the scan's own has 5."""
    return [1.7 if _has_two_tones(lines) else 0.6, 2.2]


def draw_lines(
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


_SYMBOLS = {
    "omega0": r"$\omega_0$",
    "omega": r"$\omega$",
    "e0": "$e_0$",
    "g": "$g$",
    "S1": "$S_1$",
    "S0": "$S_0$",
    "relaxation.T1": "$T_1$",
    "relaxation.T2": "$T_2$",
}
_VISIBLE = 0.01  # the relative difference at which a second curve is worth drawing
_FINAL_Z = r"final $\langle\sigma_z\rangle$, from the initial state"
_INFIDELITY = "final infidelity"

# On a logarithmic scale, smaller infidelities would only hide the range that matters.
_LEAST_INFIDELITY = 1e-8


def draw(figure: Figure, scan: Scan, final_first: bool = False) -> Axes:
    """Draws a panel for each of a scan's curves, and returns the axes that take the title.

    With `final_first`, the final values come before the maximum.
    """
    if len(scan.axes) == 1:
        return _curve(figure, scan, final_first)
    return _map(figure, scan, final_first)


def _map(figure: Figure, scan: Scan, final_first: bool) -> Axes:
    values, _, label = curves.main_curve(scan)
    panels = _finals(scan)
    panels.insert(len(panels) if final_first else 0, (values, label))
    figure.set_size_inches(1.6 + 4.0 * len(panels), 4.0)
    (x_name, x), (y_name, y) = scan.axes.items()
    across, up = np.argsort(x), np.argsort(y)
    row = figure.subplots(1, len(panels), squeeze=False, sharey=True)[0]
    for axes, (values, label) in zip(row, panels, strict=True):
        norm = Normalize(-1, 1) if label == _FINAL_Z else Normalize(0)
        mesh = axes.pcolormesh(
            x[across],
            y[up],
            values[np.ix_(across, up)].T,
            shading="nearest",
            norm=LogNorm() if label == _INFIDELITY else norm,
            cmap="RdBu" if label == _FINAL_Z else "viridis",
            rasterized=True,
        )
        figure.colorbar(mesh, ax=axes, label=label)
        axes.set_xlabel(_SYMBOLS.get(x_name, x_name))
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    first: Axes = row[0]
    first.set_ylabel(_SYMBOLS.get(y_name, y_name))
    if scan.lines and scan.steady_P is None:  # they would hide a steady map's own, broadened lines
        first.plot(
            scan.lines.x.T,
            scan.lines.y.T,
            color="white",
            linewidth=0.4,
            linestyle=(0, (4, 3)),
            alpha=0.8,
        )
    figure.supxlabel(
        _caption(scan)
        + "; dashed: unshifted resonances" * bool(scan.lines and scan.steady_P is None)
        + "; blank: not unique" * bool(np.isnan(scan.max_P).any()),
        fontsize=8,
        color="0.3",
    )
    return first


def _caption(scan: Scan) -> str:
    return f"maximum {scan.maximum}" if scan.steady_P is None else "mean of the steady state"


def _finals(scan: Scan) -> list[tuple[Reals, str]]:
    """The curves of the final state, with their labels. They show fringes that a maximum hides."""
    finals = [(scan.final_P, "final $P$"), (curves.final_z(scan), _FINAL_Z)]
    if scan.final_infidelity is not None:
        least = min(_LEAST_INFIDELITY, max(1e-4 * scan.final_infidelity.max(), 1e-16))
        finals.append((np.maximum(scan.final_infidelity, least), _INFIDELITY))
    return [(values, label) for values, label in finals if values is not None]


def _curve(figure: Figure, scan: Scan, final_first: bool) -> Axes:
    ((name, grid),) = scan.axes.items()
    curve, order, finals = scan.refined or scan, np.argsort(grid), _finals(scan)
    lines = scan.resonances if scan.resonances and len(scan.resonances.center) else None
    heights = [5.0] * (1 + len(finals)) + (line_heights(lines) if lines else [])
    rows = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    figure.set_size_inches(6.4, 2.6 + 0.3 * sum(heights))
    final_rows = list(rows[: 1 + len(finals)])
    axes: Axes = final_rows.pop(-1 if final_first else 0)
    fine, (values, _, label) = np.argsort(curve.axes[name]), curves.main_curve(curve)
    x = curve.axes[name][fine]
    style: dict[str, Any] = {"color": BLUE, "linewidth": 0.9, "marker": "o" * (len(fine) < 20)}
    # Blue is for the curve that leads, which the legend must not call a maximum.
    main_style: dict[str, Any] = style | {"color": "0.4" if final_first else BLUE}
    axes.plot(x, values[fine], label=_caption(scan), **main_style)
    if scan.steady_P is not None and (curve.max_P - values > _VISIBLE * values).any():
        axes.plot(x, curve.max_P[fine], color="0.6", linewidth=0.6, zorder=1, label="its maximum")
    means = scan.mean_max_delta_E if curves.stores_energy(scan) else scan.mean_max_P
    if means is not None:
        axes.plot(grid[order], means[order], "k--", linewidth=1, label="mean of the maxima")
    if (flagged := scan.status != 0).any():
        marks = np.nan_to_num(curves.main_curve(scan).values[flagged])
        axes.plot(grid[flagged], marks, "x", color=VERMILION, clip_on=False, label="flagged")
    axes.set(ylim=(0, 1.05 * axes.dataLim.y1 or 1), ylabel=label)
    for row, (final, label) in zip(final_rows, finals, strict=True):
        row.plot(grid[order], final[order], **style)
        if label == _FINAL_Z:
            row.set(ylim=(-1.05, 1.05), ylabel=label.replace(", ", ",\n"))
        elif label == _INFIDELITY:
            row.set(yscale="log", ylabel=label)
        else:
            row.set(ylim=(0, None), ylabel=label)
    for row in rows:
        row.margins(x=0.02)
    if lines:
        rows[-3].tick_params(labelbottom=True)
        draw_lines(figure, rows[-2], rows[-1], lines, broadened=scan.steady_P is not None)
    rows[-1].set_xlabel(_SYMBOLS.get(name, name))
    figure.legend(loc="outside lower center", ncols=3, fontsize=8)
    top: Axes = rows[0]
    return top
