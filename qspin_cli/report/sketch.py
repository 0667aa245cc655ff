"""A small plot made of characters, for people on ssh."""

from collections.abc import Iterator

import numpy as np

from qspin_cli.maths.arrays import Integers, Reals
from qspin_cli.observe.datasets import Axis, Dataset
from qspin_cli.observe.records import Scale
from qspin_cli.observe.searches import Fit, Optimum
from qspin_cli.report.curves import View
from qspin_cli.storage.result_files import Stored

# In characters: the height of a curve's plot, and the width of its labels.
_ROWS = 12
_MARGIN = 10
_SHADES = " .:-=+*#%@"


def draw(case: Stored, width: int, unicode: bool) -> str:
    """A plot of each of the result's curves."""
    columns = max(width - _MARGIN - 2, 10)
    return "\n".join(
        f"{case.name}: {_plot(dataset, columns, unicode)}"
        for dataset in _shown(case)
        if np.isfinite(dataset.values).any()
    )


def _shown(case: Stored) -> Iterator[Dataset]:
    def curve(label: str, y: Reals, key: str, x: Reals) -> Dataset:
        return Dataset((label,), y, (Axis(key, key, x, key),), label)

    result = case.result
    if isinstance(result, Fit):
        first = next(iter(result.data.items()))
        yield curve("the data", result.data["P"].real, *first)
        yield curve("the size of the residuals", np.abs(result.residuals), *first)
        return
    if isinstance(result, Optimum):
        for key, x in result.values.items():
            if isinstance(x, np.ndarray):
                yield curve(f"the size of {key}", np.abs(x), "sample", np.arange(float(len(x))))
        result = result.trace
    view = View.of(result, case.spec)
    yield from (view.finest if d is view.main else d for d in view.drawn)


def _plot(dataset: Dataset, columns: int, unicode: bool) -> str:
    across, *other = dataset.axes
    x, y, title, known = (
        across.ticks,
        dataset.values,
        _with_unit(dataset),
        np.isfinite(dataset.values),
    )
    low, high = y[known].min(), y[known].max()
    low = low if dataset.scale is Scale.SIGNED else 0.0
    if other:
        rows = _shaded(
            x, other[0].ticks, _bins(np.where(known, y, low), low, high, len(_SHADES)), columns
        )
        title += (
            f" from ' ' = {low:.3g} to '@' = {high:.3g}, for {_with_unit(other[0]) or other[0].key}"
        )
        low, high = other[0].ticks.min(), other[0].ticks.max()
    else:
        x = x[known]
        rows = _curve(x, y[known] - low, columns, " ▄▀█" if unicode else " .':")
    labels = [f"{high:.3g}", *[""] * (len(rows) - 2), f"{low:.3g}"]
    first, last = f"{x.min():.6g}", f"{x.max():.6g}"
    lines = [f"{label:>{_MARGIN}} |{row}".rstrip() for label, row in zip(labels, rows, strict=True)]
    footer = [
        f"{'':{_MARGIN}} +{'-' * columns}",
        f"{'':{_MARGIN + 2}}{first}{last:>{max(columns - len(first), 0)}}",
    ]
    return "\n".join([f"{title} against {_with_unit(across)}", *lines, *footer, ""])


def _with_unit(item: Axis | Dataset) -> str:
    return f"{item.label} ({item.unit_name})" if item.unit_name else item.label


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


def _shaded(x: Reals, y: Reals, shades: Integers, columns: int) -> list[str]:
    """The rows of a map. Each cell shows the nearest point of the grid."""
    across, up = (
        np.abs(np.linspace(v.min(), v.max(), n)[:, None] - v).argmin(axis=1)
        for v, n in ((x, columns), (y, 2 * _ROWS))
    )
    return ["".join(_SHADES[shade] for shade in row) for row in shades[np.ix_(across, up)].T[::-1]]
