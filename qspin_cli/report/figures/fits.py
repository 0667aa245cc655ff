"""A fit with its residuals: as curves, or as maps over two axes, and with a panel for each case."""

import math
from collections.abc import Callable
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure, SubFigure

from qspin_cli.maths.arrays import Numbers, Reals
from qspin_cli.observe.searches import Fit
from qspin_cli.report.figures.panels import BLUE, OTHERS, VERMILION, typeset
from qspin_cli.report.searches import fitted_value

# So many values are listed, a second axis of so few values is drawn as lines, and so many points
# get error bars.
_MOST_LISTED, _FEW_LINES, _MOST_BARS = 8, 4, 2000


def draw_fit(figure: Figure, fit: Fit, name: str) -> None:
    """Draws each case's data, fit and residuals, and below them the fitted values."""
    cases: dict[str, Fit] = fit.cases or {name: fit}
    maps = {name: own for name, own in cases.items() if _fills_a_grid(own)}
    curves = [name for name in cases if name not in maps]
    columns = 1 if len(curves) < 2 and not maps else 2 if len(curves) in (1, 2, 4) else 3
    rows = [curves[first : first + columns] for first in range(0, len(curves), columns)]
    rows += [[name] for name in maps]
    is_alone = len(cases) == 1 and not maps
    figure.set_size_inches((6.4, 4.6) if is_alone else (9.6, 0.6 + 3.0 * len(rows)))
    for names, strip in zip(rows, figure.subfigures(len(rows), squeeze=False)[:, 0], strict=True):
        is_a_map = names[0] in maps
        places = strip.subfigures(1, 1 if is_a_map else columns, squeeze=False)[0]
        for own, place in zip(names, places, strict=False):
            axes = (_maps if is_a_map else _curves)(place, cases[own])
            title = f"{own}: data" if is_a_map else own
            axes.set_title(title, parse_math=False, pad=None if is_a_map else 14)
    keys = [key for key, x in fit.values.items() if not isinstance(x, np.ndarray)]
    keys = [key for key in keys if key.rpartition(".")[0] not in fit.joined]
    texts = [fitted_value(fit, key) for key in keys[:_MOST_LISTED]]
    texts += [f"χ²/dof = {fit.chi2:.4g}/{fit.dof}"] * (fit.p_value is not None)
    each = 3 if is_alone and max(map(len, texts), default=0) < 34 else 2 if is_alone else 4
    lines = ("    ".join(texts[first : first + each]) for first in range(0, len(texts), each))
    figure.supxlabel("\n".join(lines), fontsize=8, parse_math=False)


def _axes_of(fit: Fit) -> list[str]:
    """The names of the data's axes, that with the most values first."""
    names = list(fit.data)[: list(fit.data).index("P")]
    return sorted(names, key=lambda name: -len(np.unique(fit.data[name])))


def _as_measured(fit: Fit, name: str, values: Numbers | None = None) -> tuple[Numbers, str]:
    """A column, or other values of its kind, with its label: both as the data had them."""
    heading = dict(zip(fit.factors, fit.headings, strict=True)).get(name)
    values = fit.data[name] if values is None else values
    if not heading:  # the key's own name goes with its own values
        return values, "signal" if name == "P" else typeset(name)
    return values / fit.factors[name], typeset(heading)


def _fills_a_grid(fit: Fit) -> bool:
    """Whether the data fill most of a grid over two axes, with enough lines for a map."""
    counts = [len(np.unique(fit.data[name])) for name in _axes_of(fit)]
    return len(counts) == 2 and counts[1] > _FEW_LINES and math.prod(counts) <= 2 * len(fit.model)


def _parts(fit: Fit) -> list[tuple[Callable[[Numbers], Reals], str]]:
    """How to take each real channel of the signal, and its name."""
    return [(np.real, "I"), (np.imag, "Q")] if np.iscomplexobj(fit.model) else [(np.real, "")]


def _has_sigma(fit: Fit) -> bool:
    return list(fit.data)[-1] == "sigma"  # a parameter of that name comes before P


def _residuals(fit: Fit) -> tuple[Numbers, str]:
    if _has_sigma(fit):
        return fit.residuals / fit.data["sigma"], r"residual / $\sigma$"
    return _as_measured(fit, "P", fit.residuals)[0], "residual"


def _curves(figure: SubFigure, fit: Fit) -> Axes:
    """The data and the fit along the longest axis, with a colour for each line or channel."""
    top, below = figure.subplots(2, sharex=True, height_ratios=[3, 1.2])
    name, *others = _axes_of(fit)
    (x, label), (P, signal) = _as_measured(fit, name), _as_measured(fit, "P")
    model, (residuals, misses) = _as_measured(fit, "P", fit.model)[0], _residuals(fit)
    sigma = np.abs(_as_measured(fit, "P", fit.data["sigma"])[0]) if _has_sigma(fit) else None
    lines = {"": np.argsort(x)}
    if len(others) == 1 and len(values := np.unique(fit.data[others[0]])) <= _FEW_LINES:
        shown, heading = _as_measured(fit, others[0], values)
        lines = {
            f"{heading} = {own:.4g}": lines[""][fit.data[others[0]][lines[""]] == value]
            for value, own in zip(values, shown, strict=True)
        }
    series = [
        (rows, part, f"{a} {b}".strip()) for a, rows in lines.items() for part, b in _parts(fit)
    ]
    for (rows, part, text), colour in zip(series, cycle((BLUE, *OTHERS))):
        is_dense = len(rows) > _MOST_BARS
        dots: dict[str, object] = {
            "markersize": 1 if is_dense else 2.5,
            "zorder": 1,
            "rasterized": is_dense,
        }
        dots["color"], line = (colour, colour) if text else ("black", VERMILION)
        bars = None if sigma is None or is_dense else sigma[rows]
        top.errorbar(
            x[rows], part(P[rows]), bars, fmt="o", elinewidth=0.5, label=text or "data", **dots
        )
        drawn = x[rows], model[rows]
        if fit.curve:
            drawn = (
                _as_measured(fit, name, fit.curve[name])[0],
                _as_measured(fit, "P", fit.curve["P"])[0],
            )
        style = "-" if fit.curve or "" not in lines else "x"
        top.plot(
            drawn[0], part(drawn[1]), style, color=line, markersize=4, label=None if text else "fit"
        )
        below.plot(x[rows], part(residuals[rows]), "o", **dots)
    below.axhline(0, color="0.5", linewidth=0.8)
    below.set(xlabel=label, ylabel=misses)
    top.set(ylabel=signal, xmargin=0.01)
    top.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=4, fontsize=7)
    return top  # type: ignore[no-any-return]


def _maps(figure: SubFigure, fit: Fit) -> Axes:
    """The data, the fit and the residuals over two axes. Complex ones are projected."""
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    (x, across), (y, up) = (_as_measured(fit, name) for name in _axes_of(fit))
    (xs, column), (ys, row) = (np.unique(own, return_inverse=True) for own in (x, y))
    (P, signal), (residuals, misses) = _as_measured(fit, "P"), _residuals(fit)
    model, turn = _as_measured(fit, "P", fit.model)[0], 1.0
    if np.iscomplexobj(model):
        turn = np.exp(-0.5j * np.angle(np.sum((model - model.mean()) ** 2)))
        signal += ", along the contrast"
    P, model, residuals = (np.real(own * turn) for own in (P, model, residuals))
    shared = Normalize(min(P.min(), model.min()), max(P.max(), model.max()))
    drawn = (P, shared, "viridis"), (model, shared, "viridis"), (residuals, CenteredNorm(), "RdBu")
    meshes, counts = [], np.zeros((len(ys), len(xs)))
    np.add.at(counts, (row, column), 1)
    for axes, (values, norm, colours) in zip(panels, drawn, strict=True):
        sums = np.zeros(counts.shape)
        np.add.at(sums, (row, column), values)
        means = sums / np.where(counts, counts, np.nan)
        how = {"shading": "nearest", "norm": norm, "cmap": colours, "rasterized": True}
        meshes.append(axes.pcolormesh(xs, ys, means, **how))
        axes.set_xlabel(across)
        axes.locator_params(nbins=5)
    panels[0].set_ylabel(up)
    panels[1].set_title("fit")
    panels[2].set_title("residuals")
    figure.colorbar(meshes[1], ax=panels[1], label=signal)
    figure.colorbar(meshes[2], ax=panels[2], label=misses)
    return panels[0]  # type: ignore[no-any-return]
