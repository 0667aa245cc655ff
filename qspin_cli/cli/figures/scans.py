"""A scan along one axis with its lines labelled, or a map."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qspin_cli.analysis.results import Refined, Resonances, Scan
from qspin_cli.cli.figures.colours import BLUE, VERMILION
from qspin_cli.maths.arrays import Reals

_SYMBOLS = {
    "omega0": r"$\omega_0$",
    "omega": r"$\omega$",
    "e0": "$e_0$",
    "g": "$g$",
    "S1": "$S_1$",
    "S0": "$S_0$",
}
_MOST_LABELS = 40


def draw(figure: Figure, scan: Scan) -> Axes:
    """Returns the axes that take the title."""
    if len(scan.axes) == 1:
        return _curve(figure, scan)
    # A pulse's maximum hides its fringes, which are in the final P.
    panels = [_maxima(scan)] + ([(scan.final_P, "final $P$")] if scan.final_P is not None else [])
    figure.set_size_inches(1.6 + 4.0 * len(panels), 4.0)
    (x_name, x), (y_name, y) = scan.axes.items()
    across, up = np.argsort(x), np.argsort(y)
    row = figure.subplots(1, len(panels), squeeze=False, sharey=True)[0]
    for axes, (values, label) in zip(row, panels, strict=True):
        mesh = axes.pcolormesh(
            x[across],
            y[up],
            values[np.ix_(across, up)].T,
            shading="nearest",
            vmin=0,
            cmap="viridis",
            rasterized=True,
        )
        figure.colorbar(mesh, ax=axes, label=label)
        axes.set_xlabel(_SYMBOLS.get(x_name, x_name))
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    first: Axes = row[0]
    first.set_ylabel(_SYMBOLS.get(y_name, y_name))
    if scan.lines:
        first.plot(
            scan.lines.x.T,
            scan.lines.y.T,
            color="white",
            linewidth=0.4,
            linestyle=(0, (4, 3)),
            alpha=0.8,
        )
    figure.supxlabel(
        f"maximum {scan.maximum}" + ("; dashed: unshifted resonances" if scan.lines else ""),
        fontsize=8,
        color="0.3",
    )
    return first


def _maxima(points: Scan | Refined) -> tuple[Reals, str]:
    """Degenerate levels store no energy, so there P takes its place."""
    if points.max_delta_E.any():
        return points.max_delta_E, r"$\max_t\,\Delta E$"
    return points.max_P, r"$\max_t\,P$"


def _curve(figure: Figure, scan: Scan) -> Axes:
    ((name, grid),) = scan.axes.items()
    curve, order = scan.refined or scan, np.argsort(grid)
    lines = scan.resonances if scan.resonances and len(scan.resonances.center) else None
    heights = [5] + [5] * (scan.final_P is not None) + [2] * bool(lines)
    rows = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    figure.set_size_inches(6.4, 3.4 + 0.17 * sum(heights))
    axes: Axes = rows[0]
    fine, (values, label) = np.argsort(curve.axes[name]), _maxima(curve)
    style = {"color": BLUE, "linewidth": 0.9, "marker": "o" if len(fine) < 20 else ""}
    axes.plot(curve.axes[name][fine], values[fine], label=f"maximum {scan.maximum}", **style)  # type: ignore[arg-type]
    means = scan.mean_max_delta_E if scan.max_delta_E.any() else scan.mean_max_P
    if means is not None:
        axes.plot(grid[order], means[order], "k--", linewidth=1, label="mean of the maxima")
    if (flagged := scan.status != 0).any():
        axes.plot(grid[flagged], _maxima(scan)[0][flagged], "x", color=VERMILION, label="flagged")
    axes.set(ylim=(0, 1.05 * axes.dataLim.y1 or 1), ylabel=label)
    if scan.final_P is not None:
        rows[1].plot(grid[order], scan.final_P[order], **style)
        rows[1].set(ylim=(0, None), ylabel="final $P$")
    if lines:
        _widths(rows[-1], lines, float(np.ptp(grid)))
    for row in rows:
        row.margins(x=0.02)
    rows[-1].set_xlabel(_SYMBOLS.get(name, name))
    figure.legend(loc="outside lower center", ncols=3, fontsize=8)
    return axes


def _widths(axes: Axes, lines: Resonances, span: float) -> None:
    """Each line's width, labelled by its orders. Those without a width sit on the floor."""
    measured = np.isfinite(lines.width)
    widths = lines.width[measured] if measured.any() else np.array([span])
    floor = widths.min() / 30
    heights = np.where(measured, lines.width, floor)
    two_tones = lines.n_omega0.any() and lines.n_omega.any()
    orders = r"$(n_{\omega_0}, n_\omega)$" if two_tones else "order"
    axes.plot(
        lines.center[measured],
        heights[measured],
        "o",
        color=VERMILION,
        markersize=3,
        label=f"line, with its {orders}",
    )
    if not measured.all():
        axes.plot(
            lines.center[~measured],
            heights[~measured],
            "v",
            color="0.4",
            markersize=3,
            label="unresolved or overlapping",
        )
    axes.set(yscale="log", ylabel="width")
    decades = np.log10(widths.max() / floor)
    axes.set_ylim(floor / 10 ** (0.1 * decades), widths.max() * 10 ** (0.25 * decades))
    placed: list[tuple[float, float]] = []
    for index in np.argsort(-heights)[:_MOST_LABELS]:
        x, y = lines.center[index] / span, np.log10(heights[index]) / decades
        if all(abs(x - u) > (0.06 if two_tones else 0.012) or abs(y - v) > 0.12 for u, v in placed):
            placed.append((x, y))
            n, m = lines.n_omega0[index], lines.n_omega[index]
            text = f"({n}, {m})".replace("-", "−") if two_tones else str(n + m)
            axes.annotate(
                text,
                (lines.center[index], heights[index]),
                xytext=(0, 3),
                textcoords="offset points",
                ha="center",
                fontsize=6.5,
            )
