"""The summary of a run, for people or as JSON: each case, an overview of all, and the files."""

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qspin_cli.observe.results import Resonances, Scan, Trace, is_only_steady
from qspin_cli.observe.searches import Fit, Optimum
from qspin_cli.report import terminal
from qspin_cli.report.curves import View, final, highest, lowest
from qspin_cli.report.digest import digest
from qspin_cli.report.searches import design_digest, sentences_of, show_designs
from qspin_cli.report.sentences import sentences
from qspin_cli.report.terminal import Facts, counted, duration, say
from qspin_cli.running.batch import Batch
from qspin_cli.storage.result_files import Stored

# A run of more cases ends with their overview alone. So many summaries fill about one screen.
_MOST_IN_FULL = 5

# A terminal with fewer columns gets the table of resonances in short.
_WIDE = 110


@dataclass(frozen=True)
class Files:
    """The files that a summary names."""

    output: Path
    previous: Path | None = None  # where the file that was at `output` is kept
    pictures: Sequence[Path] = ()
    written: bool = True
    case_file: Path | None = None  # of an optimised or fitted case


def all_agree(stored: Sequence[Stored]) -> bool:
    """Whether no case's ODE check disagrees."""
    return all(case.result.ode is None or case.result.ode.agrees for case in stored)


def show(
    stored: Sequence[Stored], files: Files, as_json: bool, quiet: bool = False, full: bool = True
) -> None:
    """Prints the summary of the cases.

    Unless `full`, many cases get only an overview. Warnings are never silenced.
    """
    solved = sum(isinstance(case.result, Trace | Scan) for case in stored)
    brief = solved > _MOST_IN_FULL and not (full or as_json or quiet)
    if brief:  # the overview counts the warnings, and has the last word
        _warn(stored)
    try:
        if as_json:
            terminal.print_json(_document(stored, files))
        elif not quiet:
            _show_in_words(stored, files, brief)
    finally:
        if not brief:  # they come last, where they are seen
            _warn(stored)
        if files.previous and quiet:
            terminal.tell("note", _kept(files.previous))


def in_short(stored: Stored) -> str:
    """The summary of one result as text, with its error estimate and its warnings."""
    result = stored.result
    if isinstance(result, Optimum | Fit):
        lines = list(sentences_of(result))
    else:
        lines = list(sentences(View.of(result, stored.spec)))
    title = f"{type(result).__name__} {stored.name!r}, solver error {result.error_estimate:.0e}"
    return "\n  ".join([title, *lines, *(f"warning: {text}" for text in result.warnings)])


def show_shard(
    batch: Batch, output: Path, previous: Path | None, as_json: bool, quiet: bool
) -> None:
    """Prints the summary of one shard, which has no results of its own to show."""
    assert batch.shard is not None
    seeds = {job.case.name: job.case.noise.seed for job in batch.jobs if job.case.noise}
    files = Files(output, previous)
    if as_json:
        place = {"shard": batch.shard.index, "shards": batch.shard.count, "chunks": batch.chunks}
        terminal.print_json({"ok": True, **_paths(files), **place, "seeds": seeds})
    elif not quiet:
        say(
            f"Shard {batch.shard.index} of {batch.shard.count} has"
            f" {counted(batch.chunks, 'chunk')}. 'qspin merge' joins the shards."
        )
        for name, seed in seeds.items():
            if seed is not None:
                say(f"{name}: seed {seed}, the same in every shard")
        _show_files(files)


def _document(stored: Sequence[Stored], files: Files) -> Facts:
    """The JSON output. A fit's values also stand at its top."""
    plots = [str(path) for path in files.pictures]
    document: Facts = {"ok": all_agree(stored), **_paths(files), "plots": plots}
    cases = {}
    for case in stored:
        result = case.result
        facts = design_digest(result) if isinstance(result, Optimum | Fit) else digest(result)
        cases[case.name] = facts
        if isinstance(result, Fit):
            document |= {name: facts[name] for name in ("values", "errors", "chi2", "dof")}
    return document | {"cases": cases}


def _show_in_words(stored: Sequence[Stored], files: Files, brief: bool) -> None:
    views = {}
    show_designs({s.name: s.result for s in stored if isinstance(s.result, Optimum | Fit)})
    for case in stored:
        if isinstance(case.result, Optimum | Fit):
            continue
        views[case.name] = View.of(case.result, case.spec)
        if not brief:
            _show_case(case.name, views[case.name])
    if views:
        _show_overview(views, brief)
    _show_files(files)
    if brief:
        say(f"For the full summaries: qspin show {shlex.quote(str(files.output))}")


def _show_case(name: str, view: View) -> None:
    terminal.console().print(name, style="bold")
    for line in sentences(view):
        say(f"  {line}")
    if lines := view.lines():
        say()
        if unit := view.stored.unit("frequency").name:
            say(f"Frequencies are in {unit}, and times in {view.stored.unit('time').name}.")
        _show_resonances(lines, narrow=terminal.console().width < _WIDE)
    say()


def _show_resonances(lines: Resonances, narrow: bool) -> None:
    """The table of lines. Centers have the digits that place them within their width."""

    def cell(value: float, digits: int) -> str:
        return "-" if math.isnan(value) else f"{value:.{digits}e}"

    more = ("leading", "transfer") if narrow else ("leading order", "transfer time", "status")
    table = terminal.table("n ω0", "n ω", "center", "shift", "width", "Rabi", *more, left=(2, 8))
    for k, (center, width) in enumerate(zip(lines.center, lines.width, strict=True)):
        digits = 3 + math.ceil(math.log10(abs(center) / width + 1)) if width > 0 else 12
        status = "" if lines.status[k] == "resolved" else lines.status[k]
        short = status[:7] + "." if len(status) > 8 else status
        table.add_row(
            str(lines.n_omega0[k]),
            str(lines.n_omega[k]),
            f"{center:#.{min(max(digits, 6), 16)}g}",
            cell(lines.shift[k], 1 if narrow else 2),
            short if narrow and status else cell(width, 2),
            cell(lines.rabi_frequency[k], 2),
            cell(lines.leading_rate[k], 2),
            cell(lines.transfer_time[k], 1 if narrow else 2),
            *([] if narrow else [status]),
        )
    terminal.print_table(table)


def _warn(stored: Sequence[Stored]) -> None:
    told = dict.fromkeys(
        f"{'the joint fit' if getattr(case.result, 'joined', ()) else case.name}: {warning}"
        for case in stored
        for warning in case.result.warnings
    )
    for warning in told:
        terminal.tell("warning", warning)


def _paths(files: Files) -> dict[str, str | None]:
    paths = {
        "output": str(files.output),
        "previous": str(files.previous) if files.previous else None,
    }
    return paths | ({"case_file": str(files.case_file)} if files.case_file else {})


def _kept(previous: Path) -> str:
    if previous.stem.endswith(".damaged"):
        return f"The file that was there could not be read, and is kept as {previous}"
    return f"The old result came from different input, and is kept as {previous}"


def _show_files(files: Files) -> None:
    if files.written:
        say(f"\nWrote {files.output}" + (f" and {files.case_file}" if files.case_file else ""))
    if files.pictures:
        more = len(files.pictures) - 1
        say(f"Drew {files.pictures[0]}" + (f" and {more} more" if more else ""))
    if files.previous:
        say(_kept(files.previous))


class _Headline(NamedTuple):
    """The one quantity that stands for a case."""

    label: str
    value: str
    error: float  # the solver's estimate for the case


def _headline(view: View) -> _Headline:
    """A trace gives a last value, and a scan its range, or the highest of its maxima."""
    result, error = view.result, view.result.error_estimate
    if isinstance(result, Scan):
        lead = [*view.observed, view["final_P"] if view.final_first else view.finest][0]
        value = f"{highest(lead).value:.6g} {lead.unit_name}".rstrip()
        is_maximum = lead.path == view.maximum.path
        return _Headline(
            lead.label, value if is_maximum else f"{lowest(lead).value:.6g} to {value}", error
        )
    if result.steady and is_only_steady(result):
        return _Headline("steady P", f"{result.steady.P:.6g}", result.steady.error_estimate)
    if result.floquet and is_only_steady(result):
        lower, upper = (
            view.stored.unit("energy").text(x) for x in result.floquet.quasi_energy.real
        )
        return _Headline("quasi-energies", f"{lower}, {upper}", result.floquet.error_estimate)
    if view.shows_energy and not view.observed:
        return _Headline(
            "max ΔE", view.stored.unit("energy").text(result.battery.peak_energy), error
        )
    lead = [*view.observed, *view.precession, view.of_initial or view.main][0]
    label = "ρ11" if lead is view.of_initial else "P" if lead is view.main else lead.label
    return _Headline(f"final {label}", f"{final(lead):.6g} {lead.unit_name}".rstrip(), error)


def _sampling(view: View) -> str:
    """The standard error of the mean P: beside a final value that at the end, or else the largest.

    One realization cannot tell it.
    """
    if not view.result.realizations:
        return ""
    means = [d for d in view.own if d.standard_error is not None]
    if not means or view.result.realizations == 1:
        return "unknown"
    errors = replace(means[0], values=np.asarray(means[0].standard_error))
    at_the_end = isinstance(view.result, Trace) and not view.shows_energy
    return f"±{final(errors) if at_the_end else errors.values.max():.0e}"


def _contents(view: View) -> str:
    """What a case holds, in two or three words."""
    result = view.result
    if result.realizations == 1:
        return "one noise sample"
    if isinstance(result, Scan):
        if result.resonances and len(result.resonances.center):
            return counted(len(result.resonances.center), "resonance")
        shape = result.status.shape
        return counted(shape[0], "point") if len(shape) == 1 else f"{shape[0]}×{shape[1]} map"
    if is_only_steady(result):
        return ", ".join(dataset.label for dataset in view.spectra) or "Floquet modes"
    if result.realizations:
        return f"mean of {result.realizations:,}"
    return counted(len(result.t), "time")


def _check_cells(result: Trace | Scan) -> dict[str, str]:
    """The ODE check's verdict, and the time that it took."""
    if not (ode := result.ode):
        return {"ODE check": "not run", "ODE time": ""}
    verdict = ("partly checked" if ode.partly else "agrees") if ode.agrees else "DISAGREES"
    return {"ODE check": verdict, "ODE time": duration(ode.seconds)}


def _show_overview(views: dict[str, View], brief: bool) -> None:
    """A row for each case. If `brief`, it stands in for the summaries, and says what they hold.

    Under noise the solver's error is the lesser one, so that of the sampling stands beside it.
    """
    headlines = [_headline(view) for view in views.values()]
    labels = [headline.label for headline in headlines]
    lead = max(labels, key=labels.count)
    noisy = any(view.result.realizations for view in views.values())
    rows = []
    for (name, view), (label, value, error) in zip(views.items(), headlines, strict=True):
        result, check = view.result, _check_cells(view.result)
        prefix = "" if label == lead else f"{label} = "
        row = {"case": name} | ({"has": _contents(view)} if brief else {})
        row[lead] = prefix + value
        row["solver error"] = f"{error:.0e}"
        row |= {"sampling error of P": _sampling(view)} if noisy else {}
        if brief:
            warned = counted(len(result.warnings), "warning") if result.warnings else ""
            rows.append(row | {"ODE check": check["ODE check"], "": warned})
        else:
            rows.append(row | {"time": duration(result.seconds)} | check)
    words = (k for k, heading in enumerate(rows[0]) if heading in ("case", "has", "ODE check", ""))
    table = terminal.table(*rows[0], left=tuple(words))
    for row in rows:
        table.add_row(*row.values(), style="bold red" if row["ODE check"] == "DISAGREES" else None)
    terminal.print_table(table)
