"""The summary of results, for people or as JSON."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qspin_cli.cli import terminal
from qspin_cli.cli.digest import digest
from qspin_cli.cli.terminal import counted, duration, say
from qspin_cli.running.batch import Batch
from qspin_cli.storage.files import Stored


@dataclass(frozen=True)
class Files:
    output: Path
    previous: Path | None = None
    pictures: Sequence[Path] = ()
    written: bool = True


def all_agree(stored: Sequence[Stored]) -> bool:
    return all(case.result.ode is None or case.result.ode.agrees for case in stored)


def show(stored: Sequence[Stored], files: Files, as_json: bool, quiet: bool = False) -> None:
    """Warnings come last, where they are seen, and are never silenced."""
    cases = {case.name: digest(case.result) for case in stored}
    try:
        if as_json:
            plots = [str(path) for path in files.pictures]
            terminal.print_json(
                {"ok": all_agree(stored), **_paths(files), "plots": plots, "cases": cases}
            )
        elif not quiet:
            for name, facts in cases.items():
                _show_case(name, facts)
            _show_overview(cases)
            _show_files(files)
    finally:
        for name, facts in cases.items():
            for warning in facts["warnings"]:
                terminal.tell("warning", f"{name}: {warning}")
        if files.previous and quiet:
            terminal.tell("note", _kept(files.previous))


def show_shard(
    batch: Batch, output: Path, previous: Path | None, as_json: bool, quiet: bool
) -> None:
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
    }


def _kept(previous: Path) -> str:
    if previous.stem.endswith(".damaged"):
        return f"The file that was there could not be read, and is kept as {previous}"
    return f"The old result came from different input, and is kept as {previous}"


def _show_files(files: Files) -> None:
    if files.written:
        say(f"\nWrote {files.output}")
    if files.pictures:
        more = len(files.pictures) - 1
        say(f"Drew {files.pictures[0]}" + (f" and {more} more" if more else ""))
    if files.previous:
        say(_kept(files.previous))


def _show_overview(cases: dict[str, dict[str, Any]]) -> None:
    table = terminal.table(
        "case", "max ΔE", "error", "time", "ODE check", "difference", "ODE time", left=(0, 4)
    )
    for name, facts in cases.items():
        check = ("not run", "", "")
        if ode := facts["ode"]:
            difference = ode.get("max_difference_U", ode["max_difference"])
            verdict = "partly checked" if ode["partly"] else "agrees"
            check = (
                verdict if ode["agrees"] else "DISAGREES",
                f"{difference:.1e}",
                duration(ode["seconds"]),
            )
        energy = facts.get("peak_energy", facts.get("max_delta_E"))
        style = "bold red" if ode and not ode["agrees"] else None
        table.add_row(
            name,
            f"{energy:.6g}",
            f"{facts['error_estimate']:.0e}",
            duration(facts["seconds"]),
            *check,
            style=style,
        )
    terminal.print_table(table)


def _show_case(name: str, facts: dict[str, Any]) -> None:
    console = terminal.console()
    console.print(name, style="bold")
    lines = list(_trace_lines(facts) if facts["kind"] == "trace" else _scan_lines(facts))
    if facts["ode"]:
        lines.append(f"the ODE check covered {facts['ode']['coverage']}")
    for line in (*lines, *facts["notes"]):
        say(f"  {line}")
    if facts.get("resonances"):
        say()
        terminal.print_table(_resonance_table(facts["resonances"], narrow=console.width < 110))
    say()


def _noise_line(facts: dict[str, Any]) -> Iterator[str]:
    if count := facts.get("realizations"):
        modes = f" of {counted(facts['modes'], 'mode')}" if "modes" in facts else ""
        source = f"seed {facts['seed']}" if "seed" in facts else "from the given Z"
        yield f"{counted(count, 'realization')}{modes}, {source}"


def _trace_lines(facts: dict[str, Any]) -> Iterator[str]:
    yield from _noise_line(facts)
    many = facts.get("realizations", 1) > 1
    final = (
        f"mean P = {facts['final_P']:.6g} ± {facts['final_P_sem']:.2g}"
        if many
        else f"P = {facts['final_P']:.10g}"
    )
    yield f"{counted(facts['points'], 'time')}; at t = {facts['t_stop']:g}, {final}"
    yield (
        f"ΔE peaks at {facts['peak_energy']:.6g} at t = {facts['peak_time']:.6g}, a charging power"
        f" of {facts['charging_power']:.4g}"
    )
    if limit := facts.get("white_noise"):
        yield f"white noise ends at P = {limit['final_P']:.6g}" + (
            f", {limit['standard_errors']:.1f} standard errors from the mean" if many else ""
        )
    formulas = (
        {f"series {facts['series']['description']}": facts["series"]} if "series" in facts else {}
    )
    for name, formula in (formulas | facts.get("approximations", {})).items():
        holds = (
            "throughout"
            if formula["valid_until"] == facts["t_stop"]
            else f"up to t = {formula['valid_until']:g}"
        )
        yield f"{name} differs by up to {formula['max_difference']:.2g}, and holds {holds}"


def _scan_lines(facts: dict[str, Any]) -> Iterator[str]:
    yield from _noise_line(facts)
    grid = " × ".join(f"{count:,} {name}" for name, count in facts["axes"].items())
    yield f"maximum {facts['maximum']}, at {grid}"
    where = ", ".join(f"{name} = {value:.8g}" for name, value in facts["highest_at"].items())
    yield f"the highest grid point has ΔE = {facts['max_delta_E']:.6g}, at {where}"
    if "resonances" in facts:
        count = len(facts["resonances"])
        yield f"{counted(count, 'resonance')}, of all with {facts['cut_off']}"


def _resonance_table(lines: list[dict[str, Any]], narrow: bool) -> Any:
    """Centers have the digits that place them within their width."""
    columns = {
        "shift": "shift",
        "width": "width",
        "rabi_frequency": "Rabi",
        "leading_rate": "leading" if narrow else "leading order",
        "transfer_time": "transfer" if narrow else "transfer time",
    }
    table = terminal.table(
        "n ω0", "n ω", "center", *columns.values(), *([] if narrow else ["status"]), left=(2, 8)
    )
    for line in lines:
        center, width = line["center"], line["width"]
        digits = 3 + math.ceil(math.log10(abs(center) / width + 1)) if width > 0 else 12
        cells = [
            (
                "-"
                if math.isnan(line[name])
                else f"{line[name]:.{1 if narrow and name in ('shift', 'transfer_time') else 2}e}"
            )
            for name in columns
        ]
        status = line["status"] if line["status"] != "resolved" else ""
        if narrow and status:
            cells[1] = status[:7] + "." if len(status) > 8 else status
        table.add_row(
            str(line["n_omega0"]),
            str(line["n_omega"]),
            f"{center:#.{min(max(digits, 6), 16)}g}",
            *cells,
            *([] if narrow else [status]),
        )
    return table
