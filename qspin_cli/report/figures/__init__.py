"""Figures of results. matplotlib is an optional extra, and is imported only to draw."""

import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qspin_cli.case.case import Case
from qspin_cli.case.problems import InputError
from qspin_cli.observe.results import Trace
from qspin_cli.observe.searches import Fit, Optimum, joint
from qspin_cli.report.curves import View
from qspin_cli.report.side_files import check_replaceable, one_per_case, write_file
from qspin_cli.report.terminal import in_a_notebook
from qspin_cli.storage.result_files import Stored
from qspin_cli.storage.stored_case import StoredCase

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIZE = (6.4, 4.0)  # in inches, unless its panels need more
_MARK = "qspin figure"
_METADATA = {"png": {"Software": _MARK}, "pdf": {"Creator": _MARK}, "svg": {"Creator": _MARK}}
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 5),
    "axes.xmargin": 0,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}


def plan(path: Path, names: Sequence[str], force: bool) -> list[Path]:
    """A file for each case. Raises InputError if they cannot be drawn, or one is someone else's."""
    if find_spec("matplotlib") is None:
        raise InputError("plots need matplotlib; install it with: pip install matplotlib")
    if path.suffix[1:].lower() not in _METADATA:
        raise InputError(f"{path}: the ending says which format to draw; use .png, .pdf or .svg")
    paths = one_per_case(path, names)
    for target in paths:
        check_replaceable(target, force, is_ours=lambda old: _MARK.encode() in old)
    return paths


def _case_of(stored: Stored) -> Case:
    return StoredCase(stored.spec).case


def _driven(stored: Stored, drive: bool | None) -> Case | None:
    """The case, if its drives are to be drawn."""
    if drive is False or not stored.spec:
        return None
    case = _case_of(stored)
    if case.generator().blocks:  # the repeats of a long sequence are never written out
        if drive:
            raise InputError(
                f"--drive: the sequence of case {stored.name!r} has too many steps to draw; leave"
                " the flag out, or solve it with fewer repeats"
            )
        return None
    shaped = (
        case.pulse
        or case.sequence
        or any(term.shape != "constant" for term in case.terms().values())
    )
    return case if drive or shaped else None


def together(stored: Sequence[Stored]) -> list[Stored]:
    """The same results, but the cases of a joint fit as one, since they share a figure."""
    parts = {s.name: s.result for s in stored if isinstance(s.result, Fit) and s.result.joined}
    whole = [Stored(", ".join(parts), "", joint(parts))] if parts else []
    return [case for case in stored if case.name not in parts] + whole


def draw_all(stored: Sequence[Stored], paths: Sequence[Path], drive: bool | None = None) -> None:
    """Draws each case into its file.

    Unless `drive` says otherwise, a trace shows its drives if it has a pulse, sweep or table.
    """
    for case, path in zip(stored, paths, strict=True):
        with _saved_as(path) as figure:
            _draw(figure, case, drive)


def figure_of(stored: Stored) -> "Figure":
    """One result's figure, for Python. If a script uses pyplot, then `pyplot.show()` shows it."""
    from qspin_cli.report.figures.panels import ShownFigure

    # A notebook would show one of pyplot's figures twice: as the cell's value, and at its end.
    pyplot = None if in_a_notebook() else sys.modules.get("matplotlib.pyplot")
    with _in_style():
        figure: Figure = (pyplot.figure if pyplot else ShownFigure)(
            figsize=_SIZE, layout="constrained"
        )
        _draw(figure, stored, None)
        figure.draw_without_rendering()  # which makes the ticks, while the style holds
    return figure


def _draw(figure: "Figure", stored: Stored, drive: bool | None) -> None:
    from qspin_cli.report.figures import fits, scans, searches, traces

    if isinstance(result := stored.result, Optimum):
        axes = searches.draw_optimum(figure, result, result.case or _case_of(stored), stored.spec)
    elif isinstance(result, Fit):
        fits.draw_fit(figure, result, stored.name)
        return
    else:
        view = View.of(result, stored.spec)
        if isinstance(result, Trace):
            axes = traces.draw(figure, view, result, _driven(stored, drive))
        else:
            axes = scans.draw(figure, view, result)
        if view.left_out:
            note = f"not drawn: {view.left_out:,} more, which 'qspin export' gives"
            figure.suptitle(note, fontsize=8, color="0.3")
    axes.set_title(stored.name, parse_math=False, pad=20 if axes.get_legend() else None)


def draw_spheres(stored: Sequence[Stored], paths: Sequence[Path], frame: str) -> None:
    """The paths of traces on the Bloch sphere. `frame` is "lab" or "drive"."""
    from qspin_cli.report.figures import sphere

    for case, path in zip(stored, paths, strict=True):
        assert isinstance(case.result, Trace)
        with _saved_as(path) as figure:
            axes = sphere.draw(figure, case.result, _case_of(case).generator(), frame)
            axes.set_title(case.name, parse_math=False)


@contextmanager
def _in_style() -> Iterator[None]:
    import matplotlib

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


@contextmanager
def _saved_as(path: Path) -> Iterator["Figure"]:
    """An empty figure in the project's style, which is written once it has been drawn."""
    from matplotlib.figure import Figure

    kind, content = path.suffix[1:].lower(), io.BytesIO()
    with _in_style():
        figure = Figure(_SIZE, layout="constrained")
        yield figure
        figure.savefig(content, format=kind, metadata=_METADATA[kind])
    write_file(path, [content.getvalue()])
