"""A small plot made of characters, for people on ssh."""

from collections.abc import Iterator

import numpy as np

from qspin_cli.maths.arrays import Integers, Reals
from qspin_cli.observe.results import Scan, is_only_steady
from qspin_cli.observe.searches import AnyResult, Fit, Optimum
from qspin_cli.report import digest as curves
from qspin_cli.storage.result_files import Stored

# In characters: the height of a curve's plot, and the width of its labels.
_ROWS = 12
_MARGIN = 10
_SHADES = " .:-=+*#%@"


def draw(case: Stored, width: int, unicode: bool) -> str:
    """A plot of each of the result's main curves."""
    columns = max(width - _MARGIN - 2, 10)
    return "\n".join(
        _plot(f"{case.name}: {title}", axes, values, columns, unicode)
        for title, axes, values in _shown(case.result, curves.final_P_leads(case))
        if not np.isnan(values).all()
    )


def _shown(result: AnyResult, final_first: bool) -> Iterator[tuple[str, dict[str, Reals], Reals]]:
    """The title, the axes and the values of each plot."""
    if isinstance(result, Fit):
        (name, x), measured = next(iter(result.data.items())), result.data["P"]
        yield "the data", {name: x}, measured
        yield "the size of the residuals", {name: x}, np.abs(result.residuals)
        return
    if isinstance(result, Optimum):
        for key, values in result.values.items():
            if isinstance(values, np.ndarray):
                yield (
                    f"the size of {key}",
                    {"sample": np.arange(len(values), dtype=float)},
                    np.abs(values),
                )
        result = result.trace
    if isinstance(result, Scan):
        points = result.refined or result
        values, title, _ = curves.main_curve(points)
        if not final_first:
            yield title, points.axes, values
        if result.final_P is not None:
            yield "final P", result.axes, result.final_P
        if result.final_infidelity is not None:
            yield "final infidelity", result.axes, result.final_infidelity
        if (z := curves.final_z(result)) is not None:
            yield "final (1 − z)/2 from 'initial'", result.axes, (1 - z) / 2
        if final_first:
            yield title, points.axes, values
        return
    if not is_only_steady(result):
        title = {None: "{}", 1: "{} of one realization"}.get(result.realizations, "mean {}")
        yield title.format("P"), {"t": result.t}, curves.mean_P(result)
        if curves.starts_elsewhere(result):
            yield title.format("ρ11") + " from 'initial'", {"t": result.t}, curves.rho11(result)
        if result.infidelity is not None:
            yield title.format("infidelity"), {"t": result.t}, result.infidelity
    if emission := result.emission:
        yield "emission", {"ν": emission.frequency}, emission.spectrum
    if g2 := result.g2:
        yield "g2", {"τ": g2.tau}, g2.value
    if response := result.filter_function:
        yield "filter function", {"ω": response.frequency}, response.level


def _plot(title: str, axes: dict[str, Reals], y: Reals, columns: int, unicode: bool) -> str:
    (x_name, x), *other = axes.items()
    if y.ndim == 2:
        ((y_name, heights),), y = other, np.nan_to_num(y)
        rows, low, high = _shaded(x, heights, y, columns), heights.min(), heights.max()
        title += f" from ' ' = 0 to '@' = {y.max():.3g}, for {y_name}"
    else:
        x, y = x[~np.isnan(y)], y[~np.isnan(y)]
        rows, low, high = _curve(x, y, columns, " ▄▀█" if unicode else " .':"), 0.0, y.max()
    labels = [f"{high:.3g}", *[""] * (len(rows) - 2), f"{low:.3g}"]
    first, last = f"{x.min():.6g}", f"{x.max():.6g}"
    lines = [f"{label:>{_MARGIN}} |{row}".rstrip() for label, row in zip(labels, rows, strict=True)]
    footer = [
        f"{'':{_MARGIN}} +{'-' * columns}",
        f"{'':{_MARGIN + 2}}{first}{last:>{max(columns - len(first), 0)}}",
    ]
    return "\n".join([f"{title} against {x_name}", *lines, *footer, ""])


def _bins(values: Reals, low: float, high: float, count: int) -> Integers:
    return np.clip(((values - low) / ((high - low) or 1) * count).astype(np.int64), 0, count - 1)


def _curve(x: Reals, y: Reals, columns: int, marks: str) -> list[str]:
    """The rows of a curve's plot, in `marks` for neither, the lower, the upper and both halves.

    Each column spans all the values within it, so that no narrow peak is lost.
    """
    order = np.argsort(x)
    edges = np.linspace(x.min(), x.max(), columns + 1)
    at_edges = np.interp(edges, x[order], y[order])
    low, high = np.minimum(at_edges[1:], at_edges[:-1]), np.maximum(at_edges[1:], at_edges[:-1])
    column = _bins(x, x.min(), x.max(), columns)
    np.minimum.at(low, column, y)
    np.maximum.at(high, column, y)
    levels = np.arange(2 * _ROWS)[:, None]
    inked = (levels >= _bins(low, 0, y.max(), 2 * _ROWS)) & (
        levels <= _bins(high, 0, y.max(), 2 * _ROWS)
    )
    return ["".join(marks[code] for code in row) for row in (inked[::2] + 2 * inked[1::2])[::-1]]


def _shaded(x: Reals, y: Reals, values: Reals, columns: int) -> list[str]:
    """The rows of a map. Each cell shows the nearest point of the grid."""
    across, up = (
        np.abs(np.linspace(v.min(), v.max(), n)[:, None] - v).argmin(axis=1)
        for v, n in ((x, columns), (y, 2 * _ROWS))
    )
    cells = _bins(values[np.ix_(across, up)].T[::-1], 0, values.max(), len(_SHADES))
    return ["".join(_SHADES[shade] for shade in row) for row in cells]
