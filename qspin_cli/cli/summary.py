"""The summary of results, for people or as JSON."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qspin_cli.analysis.designs import Fit, Optimum
from qspin_cli.analysis.results import Scan, Trace, is_only_steady
from qspin_cli.cli import curves, terminal
from qspin_cli.cli.case_summary import largest_energy, show_case
from qspin_cli.cli.design_summary import design_digest, show_design
from qspin_cli.cli.digest import digest, one_sample
from qspin_cli.cli.terminal import counted, duration, say
from qspin_cli.running.batch import Batch
from qspin_cli.storage.result_files import Stored

# A run of more cases ends with their overview alone. So many summaries fill about one screen.
MOST_IN_FULL = 5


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
    solved = {c.name: c.result for c in stored if isinstance(c.result, Trace | Scan)}
    sought = {c.name: c.result for c in stored if isinstance(c.result, Optimum | Fit)}
    cases = {name: digest(result) for name, result in solved.items()}
    cases |= {name: design_digest(result) for name, result in sought.items()}
    final_first = {case.name for case in stored if curves.final_P_leads(case)}
    brief = len(solved) > MOST_IN_FULL and not (full or as_json or quiet)
    if brief:  # the overview counts the warnings, and has the last word
        _warn(stored)
    try:
        if as_json:
            plots = [str(path) for path in files.pictures]
            document = {"ok": all_agree(stored), **_paths(files), "plots": plots}
            for facts in (facts for facts in cases.values() if facts["kind"] == "fit"):
                document |= {name: facts[name] for name in ("values", "errors", "chi2", "dof")}
            terminal.print_json(document | {"cases": cases})
        elif not quiet:
            for name, result in () if brief else solved.items():
                show_case(name, result, cases[name], name in final_first)
            for name, found in sought.items():
                show_design(name, found, cases[name])
            if solved:
                _show_overview(solved, cases, final_first, brief)
            _show_files(files)
            if brief:
                say(f"For the full summaries: qspin show {shlex.quote(str(files.output))}")
    finally:
        if not brief:  # they come last, where they are seen
            _warn(stored)
        if files.previous and quiet:
            terminal.tell("note", _kept(files.previous))


def _warn(stored: Sequence[Stored]) -> None:
    for case in stored:
        for warning in case.result.warnings:
            terminal.tell("warning", f"{case.name}: {warning}")


def show_shard(
    batch: Batch, output: Path, previous: Path | None, as_json: bool, quiet: bool
) -> None:
    """Prints the summary of one shard, which has no results of its own to show."""
    assert batch.shard is not None
    seeds = {job.case.name: job.case.noise.seed for job in batch.jobs if job.case.noise}
    if as_json:
        place = {"shard": batch.shard.index, "shards": batch.shard.count, "chunks": batch.chunks}
        terminal.print_json(
            {"ok": True, **_paths(Files(output, previous)), **place, "seeds": seeds}
        )
    elif not quiet:
        say(
            f"Shard {batch.shard.index} of {batch.shard.count} has"
            f" {counted(batch.chunks, 'chunk')}. 'qspin merge' joins the shards."
        )
        for name, seed in seeds.items():
            if seed is not None:
                say(f"{name}: seed {seed}, the same in every shard")
        _show_files(Files(output, previous))


def _paths(files: Files) -> dict[str, str | None]:
    return {
        "output": str(files.output),
        "previous": str(files.previous) if files.previous else None,
    } | ({"case_file": str(files.case_file)} if files.case_file else {})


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


def _headline(
    result: Trace | Scan, facts: dict[str, Any], final_first: bool
) -> tuple[str, float, float]:
    """The one quantity that stands for a case, its value, and the case's error estimate.

    For a scan, the value is the highest of all its points.
    """
    if isinstance(result, Trace) and result.steady and is_only_steady(result):
        return "steady P", result.steady.P, result.steady.error_estimate
    if final_first:
        return "final P", facts["max_final_P"], result.error_estimate
    if isinstance(result, Scan):  # a narrow line may lie between the points of the grid
        values, quantity, _ = curves.main_curve(result.refined or result)
        return quantity, float(np.fmax.reduce(values, axis=None)), result.error_estimate
    if energy := largest_energy(facts):
        return "max ΔE", energy, result.error_estimate
    return "max P", facts["highest_P"], result.error_estimate


def _contents(result: Trace | Scan) -> str:
    """What a case holds, in two or three words."""
    if one_sample(result):
        return "one noise sample"
    if isinstance(result, Scan):
        if result.resonances and len(result.resonances.center):
            return counted(len(result.resonances.center), "resonance")
        shape = result.status.shape
        return counted(shape[0], "point") if len(shape) == 1 else f"{shape[0]}×{shape[1]} map"
    if is_only_steady(result):
        return ", ".join(name for name in ("emission", "g2") if getattr(result, name))
    if result.realizations:
        return f"mean of {result.realizations:,}"
    return counted(len(result.t), "time")


def _verdict(result: Trace | Scan) -> str:
    if result.ode is None:
        return "not run"
    if not result.ode.agrees:
        return "DISAGREES"
    return "partly checked" if result.ode.partly else "agrees"


def _check_details(result: Trace | Scan, facts: dict[str, Any]) -> tuple[str, str]:
    """The difference from the ODE check, and the time that it took."""
    if not (ode := facts["ode"]):
        return "", ""
    if isinstance(result, Trace) and is_only_steady(result):  # the difference is that of the motion
        return "", duration(ode["seconds"])
    return f"{ode.get('max_difference_U', ode['max_difference']):.1e}", duration(ode["seconds"])


def _show_overview(
    results: dict[str, Trace | Scan],
    cases: dict[str, dict[str, Any]],
    final_first: set[str],
    brief: bool,
) -> None:
    """A row for each case. If `brief`, it stands in for the summaries, and says what they hold."""
    headlines = [
        _headline(result, cases[name], name in final_first) for name, result in results.items()
    ]
    quantities = {quantity for quantity, _, _ in headlines}
    lead = next(name for name in ("max ΔE", "max P", "steady P", "final P") if name in quantities)
    if brief:
        table = terminal.table("case", "has", lead, "error", "ODE check", "", left=(0, 1, 4, 5))
    else:
        table = terminal.table(
            "case", lead, "error", "time", "ODE check", "difference", "ODE time", left=(0, 4)
        )
    for (name, result), (quantity, value, error) in zip(results.items(), headlines, strict=True):
        verdict = _verdict(result)
        prefix = "" if quantity == lead else f"{quantity.removeprefix('max ')} = "
        cells = [f"{prefix}{value:.6g}", f"{error:.0e}"]
        if brief:
            warned = counted(len(result.warnings), "warning") if result.warnings else ""
            cells = [_contents(result), *cells, verdict, warned]
        else:
            cells += [duration(result.seconds), verdict, *_check_details(result, cases[name])]
        table.add_row(name, *cells, style="bold red" if verdict == "DISAGREES" else None)
    terminal.print_table(table)
