"""Any dataset in a panel: as a curve, or as a map if it has two dimensions."""

import io
import re
from collections.abc import Iterable, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize
from matplotlib.figure import Figure

from qspin_cli.maths.arrays import Integers, Reals
from qspin_cli.observe.datasets import Axis, Dataset
from qspin_cli.observe.records import Scale

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
OTHERS = (VERMILION, GREEN, "#E69F00", "#56B4E9", PURPLE, "black", "0.5")

# Words of a label that are set as mathematics. All others stay text.
_SYMBOLS = {
    **{letter: letter for letter in ("P", "t", "g", "x", "y", "z")},
    **{"omega0": r"\omega_0", "omega": r"\omega", "e0": "e_0", "S0": "S_0", "S1": "S_1"},
    **{"relaxation.T1": "T_1", "relaxation.T2": "T_2", "g2": "g^{(2)}", "max": r"\max_t"},
    **{"ΔE": r"\Delta E", "ρ00": r"\rho_{00}", "ρ11": r"\rho_{11}"},
    **{"ω": r"\omega", "ν": r"\nu", "τ": r"\tau"},
}

# So few points are marked, and a label of so many characters is broken in two.
_FEW, _LONG = 20, 26

# A logarithmic axis ends where rounding begins. A curve that falls to 0 between its lobes, and any
# map, end this far below their top.
_ROUNDING, _DEPTH = 1e-16, 1e-8

# If most of a spectrum lies this far below its top, only a logarithmic axis shows the weak lines.
_FAINT = 1e-4


class ShownFigure(Figure):
    """A figure that a notebook shows by itself, whether or not pyplot has been set up."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


def typeset(label: str) -> str:
    """A label for matplotlib. Nothing that a user wrote is read as TeX."""

    def symbol(word: re.Match[str]) -> str:
        return f"${_SYMBOLS[word[0]]}$" if word[0] in _SYMBOLS else word[0]

    return re.sub(r"[\w.]+(?![\w.(])", symbol, label.replace("$", r"\$"))


def with_unit(label: str, unit: str) -> str:
    """As in "t (ns)"."""
    return f"{label} ({unit})" if unit else label


def named(axis: Axis) -> str:
    """The label of a dimension."""
    return with_unit(typeset(axis.label), axis.unit_name)


def _upright(label: str) -> str:
    """The label of a vertical axis, which has less room."""
    spaces = [found.start() for found in re.finditer(" ", label)]
    if len(label) > _LONG and spaces:
        middle = min(spaces, key=lambda place: abs(place - len(label) / 2))
        label = f"{label[:middle]}\n{label[middle + 1 :]}"
    return typeset(label)


def marker(points: int) -> str:
    return "o" if points < _FEW else ""


def is_map(dataset: Dataset) -> bool:
    """The derivatives by a table's samples have two dimensions too, but are drawn as a band."""
    return len(dataset.axes) == 2 and not dataset.along("sample")


def grouped(datasets: Iterable[Dataset]) -> list[list[Dataset]]:
    """The datasets of each panel. The curves of one family share theirs."""
    panels: dict[object, list[Dataset]] = {}
    for dataset in datasets:
        shares, family = dataset.family and not is_map(dataset), (dataset.family, dataset.unit_name)
        panels.setdefault(family if shares else dataset.path, []).append(dataset)
    return list(panels.values())


def draw(axes: Axes, datasets: Sequence[Dataset]) -> None:
    """Draws one of the panels that `grouped` gives."""
    first = datasets[0]
    if is_map(first):
        _map(axes, first)
    else:
        for dataset, colour in zip(datasets, cycle((BLUE, *OTHERS))):
            curve(axes, dataset, colour, typeset(dataset.label))
        scale(axes, datasets)
        axes.set_ylabel(
            _upright(with_unit(first.family if len(datasets) > 1 else first.label, first.unit_name))
        )
        if len(datasets) > 1 or axes.collections:
            legend(axes)
    axes.set_xlabel(named(first.axes[0]))
    if is_over_decades(first.axes[0]):
        axes.set_xscale("log")


def legend(axes: Axes) -> None:
    """A legend above the panel, where it hides nothing."""
    handles = [
        h for h in (*axes.lines, *axes.collections) if not re.match(r"_child\d", str(h.get_label()))
    ]
    labels = [f" {handle.get_label()}" for handle in handles]  # matplotlib hides "_name"
    axes.legend(handles, labels, loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4, fontsize=7)


def curve(axes: Axes, dataset: Dataset, colour: str, label: str, width: float = 1.0) -> None:
    """A line, within a band of two standard errors if it has them.

    A table's samples are only a band, from the least of their values to the greatest.
    """
    order = np.argsort(dataset.axes[0].ticks)
    x, y = dataset.axes[0].ticks[order], _finite(dataset)[order]
    if y.ndim == 2:
        axes.fill_between(x, y.min(axis=1), y.max(axis=1), color=colour, alpha=0.3, label=label)
        return
    if dataset.scale is Scale.ERROR:
        y = np.maximum(y, _ROUNDING)
    (line,) = axes.plot(x, y, color=colour, linewidth=width, marker=marker(len(x)), label=label)
    if dataset.path[0] == "floquet" and dataset.axes[0].scanned:  # it jumps where it is folded
        line.set(linestyle="", marker=".", markersize=3)
    if dataset.standard_error is not None and (sem := dataset.standard_error[order]).any():
        band = "±2 standard errors"
        axes.fill_between(x, y - 2 * sem, y + 2 * sem, color=colour, alpha=0.25, lw=0, label=band)


def scale(axes: Axes, datasets: Sequence[Dataset]) -> None:
    """Sets the vertical axis, once the curves are drawn."""
    if ranges := [found for dataset in datasets if (found := _decades(dataset))]:
        axes.set_yscale("log")
        axes.set_ylim(min(low for low, _ in ranges) / 2, 2 * max(high for _, high in ranges))
    elif datasets[0].scale is not Scale.SIGNED:
        top = axes.dataLim.y1
        axes.set_ylim(0, 1.05 * top if 0 < top < np.inf else 1)


def _finite(dataset: Dataset) -> Reals:
    return np.where(np.isfinite(dataset.values), dataset.values, np.nan)


def _decades(dataset: Dataset) -> tuple[float, float] | None:
    """The range of a logarithmic axis, if the dataset needs one."""
    values = dataset.values[np.isfinite(dataset.values)]
    top, error = float(values.max(initial=0)), dataset.error_estimate or 0.0
    if dataset.scale is Scale.ERROR and values.size:
        floor = max(_ROUNDING, min(_DEPTH, _FAINT * top)) if is_map(dataset) else _ROUNDING
    elif dataset.scale is Scale.DECADES and top > 0:
        floor = _DEPTH * top
    elif dataset.scale is Scale.SPECTRUM and top > error and np.median(values) < _FAINT * top:
        floor = max(error, _DEPTH * top if is_map(dataset) else _ROUNDING * top)
    else:
        return None
    return max(float(values.min()), floor), max(top, floor)


def is_over_decades(axis: Axis) -> bool:
    """Whether most of a list of frequencies or delays lies near its low end.

    Times and a scanned key must also grow by one factor, as in a range that ends in `:log`.
    """
    ticks = np.sort(axis.ticks)
    if ticks[0] <= 0:
        return False
    if axis.scanned or axis.key == "t":
        ratios = ticks[1:] / ticks[:-1]
        return len(ticks) > 2 and ticks[-1] >= 10 * ticks[0] and np.allclose(ratios, ratios[0])
    return bool(np.median(ticks) < ticks[-1] / 10)


def _cells(ticks: Reals) -> tuple[Reals, Integers]:
    """The ascending centers of a map's cells, and their places. One alone would have no width."""
    if len(ticks) == 1:
        return ticks + np.array([-0.01, 0.01]) * (abs(ticks[0]) or 1), np.zeros(2, np.int64)
    return np.sort(ticks), np.argsort(ticks)


def _map(axes: Axes, dataset: Dataset) -> None:
    (x, across), (y, up) = (_cells(axis.ticks) for axis in dataset.axes)
    values = _finite(dataset)
    norm, colours = Normalize(None if dataset.scale is Scale.SIGNED else 0), "viridis"
    if decades := _decades(dataset):
        norm, values = LogNorm(*decades), np.maximum(values, decades[0])
    elif dataset.scale is Scale.SIGNED and (values < 0).any() and (values > 0).any():
        norm, colours = CenteredNorm(), "RdBu"
    mesh = axes.pcolormesh(
        x,
        y,
        values[np.ix_(across, up)].T,
        shading="nearest",
        norm=norm,
        cmap=colours,
        rasterized=True,
    )
    axes.locator_params(nbins=6)
    axes.figure.colorbar(mesh, ax=axes, label=_upright(with_unit(dataset.label, dataset.unit_name)))
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim(), ylabel=named(dataset.axes[1]))
    if is_over_decades(dataset.axes[0]):
        axes.set_xlim(x.min(), x.max())
    if is_over_decades(dataset.axes[1]):
        axes.set(ylim=(y.min(), y.max()), yscale="log")
