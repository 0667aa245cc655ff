"""The summary of results, for people or as JSON."""

import math
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qspin_cli.observe.results import Scan, Trace, is_only_steady
from qspin_cli.observe.searches import Fit, Optimum
from qspin_cli.report import digest as curves
from qspin_cli.report import terminal
from qspin_cli.report.digest import digest, one_sample
from qspin_cli.report.searches import design_digest, show_design
from qspin_cli.report.terminal import counted, duration, say
from qspin_cli.running.batch import Batch
from qspin_cli.storage.result_files import Stored

# The full summary of one case, in words.

# Of a spectrum's peaks, and of its coherent lines. The JSON has them all.
_MOST_NAMED = 3


def largest_energy(facts: dict[str, Any]) -> float:
    """The largest ΔE. It is 0 if the levels are equal, and then P leads the summary."""
    return float(facts["peak_energy" if facts["kind"] == "trace" else "max_delta_E"])


def show_case(name: str, result: Trace | Scan, facts: dict[str, Any], final_first: bool) -> None:
    """Prints the summary, from the result and its `digest`.

    With `final_first`, a scan's final values come before its maxima.
    """
    console = terminal.console()
    console.print(name, style="bold")
    if isinstance(result, Scan):
        lines = list(_scan_lines(result, facts, final_first))
    else:
        lines = [] if is_only_steady(result) else list(_trace_lines(result, facts))
        lines += _spectrum_lines(facts)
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
        if "modes_by_source" in facts:
            modes = f" of {' + '.join(map(str, facts['modes_by_source']))} modes"
        source = f"seed {facts['seed']}" if "seed" in facts else "from the given Z"
        yield f"{counted(count, 'realization')}{modes}, {source}"


def _trace_lines(trace: Trace, facts: dict[str, Any]) -> Iterator[str]:
    yield from _noise_line(facts)
    many = facts.get("realizations", 1) > 1
    final = (
        f"mean P = {facts['final_P']:.6g} ± {facts['final_P_sem']:.2g}"
        if many
        else f"P = {facts['final_P']:.10g}"
    )
    yield f"{counted(facts['points'], 'time')}; at t = {facts['t_stop']:g}, {final}"
    if curves.starts_elsewhere(trace):
        yield (
            f"P is from state 0; from 'initial', {'the mean ' * many}ρ11 ends at"
            f" {facts['final_rho11']:.6g}"
        )
    if largest_energy(facts):
        yield (
            f"ΔE peaks at {facts['peak_energy']:.6g} at t = {facts['peak_time']:.6g}, a charging"
            f" power of {facts['charging_power']:.4g}"
        )
        if trace.channel is not None:
            yield (
                f"at the end ΔE = {facts['final_delta_E']:.6g}, and the ergotropy is"
                f" {facts['final_ergotropy']:.6g}"
            )
    else:
        yield (
            f"the highest {'mean ' * many}P at these times is {facts['highest_P']:.6g}, at"
            f" t = {facts['highest_P_time']:.6g}"
        )
    if "final_infidelity" in facts:
        yield f"the {'mean ' * many}infidelity ends at {facts['final_infidelity']:.6g}"
    for key, found in facts.get("derivatives", {}).items():
        slope, error = found["final_P"], f"(error {2 * found['error_estimate']:.0e})"
        value = (
            f"from {min(slope):.6g} to {max(slope):.6g}"
            if isinstance(slope, list)
            else f"{slope:.10g}"
        )
        yield f"at the end, the derivative of {'the mean ' * many}P by {key} is {value} {error}"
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


def _spectrum_lines(facts: dict[str, Any]) -> Iterator[str]:
    """The steady state, and the curves that are not against time."""
    if steady := facts.get("steady"):
        line = f"the steady state has P = {steady['P']:.8g} (error {steady['error_estimate']:.0e})"
        if math.isfinite(steady["period"]):
            line += f" on average over the period {steady['period']:.6g}, and at most"
            line += f" {steady['max_P']:.6g}"
        yield line
    if emission := facts.get("emission"):
        yield from _emission_lines(emission, facts["steady"]["P"])
    if g2 := facts.get("g2"):
        # Perfect antibunching comes out as rounding, of either sign.
        lowest = g2["lowest"] if abs(g2["lowest"]) > g2["error_estimate"] else 0.0
        yield (
            f"g2 at {counted(g2['points'], 'delay')} (error {g2['error_estimate']:.0e}) runs from"
            f" {lowest:.4g} at τ = {g2['lowest_at']:.6g} to {g2['highest']:.4g} at"
            f" τ = {g2['highest_at']:.6g}"
        )
    if response := facts.get("filter_function"):
        yield (
            f"the filter function at {_frequencies(response['points'])} is highest at"
            f" ω = {response['highest_at']:.6g}, with {response['highest']:.6g}"
        )
        if "infidelity" in response:
            yield f"to first order, the noise costs an infidelity of {response['infidelity']:.3g}"


def _frequencies(count: int) -> str:
    return f"{count:,} {'frequency' if count == 1 else 'frequencies'}"


def _emission_lines(emission: dict[str, Any], steady_P: float) -> Iterator[str]:
    lead = f"emission at {_frequencies(emission['points'])}"
    lead += f" (error {emission['error_estimate']:.0e})"
    peaks = emission["peaks"]
    if emission["highest"] <= emission["error_estimate"]:
        yield f"{lead} is 0 within that error"
    elif peaks and peaks[0]["height"] == emission["highest"]:
        named = sorted(peaks[:_MOST_NAMED], key=lambda peak: peak["frequency"])
        listed = ", ".join(f"{p['height']:.4g} at ν = {p['frequency']:.6g}" for p in named)
        yield f"{lead} has {counted(len(peaks), 'peak')}: {listed}" + ", …" * (
            len(peaks) > len(named)
        )
    else:
        yield (
            f"{lead} is highest at ν = {emission['highest_at']:.6g}, with {emission['highest']:.4g}"
        )
    if (lines := emission["coherent"]) and steady_P > 0:
        share = sum(line["weight"] for line in lines) / steady_P
        strongest = max(lines, key=lambda line: line["weight"])["frequency"]
        where = "a line" if len(lines) == 1 else f"{len(lines):,} lines, the strongest"
        yield f"{100 * share:.3g} % of the light is coherent, in {where} at ν = {strongest:.6g}"


def _point(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in values.items())


def _range(facts: dict[str, Any], name: str) -> str:
    return f"runs from {facts[f'min_{name}']:.6g} to {facts[f'max_{name}']:.6g}"


def _range_and_top(facts: dict[str, Any], name: str) -> str:
    return f"{_range(facts, name)}, the highest at {_point(facts[f'max_{name}_at'])}"


def _scan_lines(scan: Scan, facts: dict[str, Any], final_first: bool) -> Iterator[str]:
    yield from _noise_line(facts)
    grid = " × ".join(f"{count:,} {name}" for name, count in facts["axes"].items())
    if final_first:
        yield f"the end of the run, at {grid}"
        yield from _final_lines(scan, facts)
        yield f"maximum {facts['maximum']}"
        yield from _maximum_lines(facts)
    elif scan.steady_P is None:
        yield f"maximum {facts['maximum']}, at {grid}"
        yield from _maximum_lines(facts)
        yield from _final_lines(scan, facts)
    else:
        yield f"the steady state, at {grid}"
        yield from _steady_lines(facts)
    if "resonances" in facts:
        count = len(facts["resonances"])
        whose = "" if scan.steady_P is None else " of H without relaxation"
        yield f"{counted(count, 'resonance')}{whose}, of all with {facts['cut_off']}"


def _final_lines(scan: Scan, facts: dict[str, Any]) -> Iterator[str]:
    if scan.final_P is not None:
        yield f"the final P {_range_and_top(facts, 'final_P')}"
        if _adds_to_P(facts, "final"):
            yield f"the final ΔE {_range(facts, 'final_delta_E')}"
        if curves.final_z(scan) is not None:
            z = _range(facts, "final_z")
            yield f"P is from state 0; from 'initial', the final ρ00 − ρ11 {z}"
    if scan.final_infidelity is not None:
        where = _point(facts["min_final_infidelity_at"])
        yield f"the final infidelity {_range(facts, 'final_infidelity')}, the lowest at {where}"


def _maximum_lines(facts: dict[str, Any]) -> Iterator[str]:
    energy, P = f"ΔE = {facts['max_delta_E']:.6g}", f"P = {facts['max_P']:.6g}"
    together = facts["highest_at"] == facts["max_P_at"]
    named = [text for text, shown in ((energy, largest_energy(facts)), (P, together)) if shown]
    top = " and ".join(named)
    yield f"the highest grid point has {top}, at {_point(facts['highest_at'])}"
    if not together:
        yield f"the highest {P} is at {_point(facts['max_P_at'])}"


def _steady_lines(facts: dict[str, Any]) -> Iterator[str]:
    if math.isnan(facts["max_steady_P"]):
        yield "it is unique at none of these points"
        return
    yield f"the steady P {_range_and_top(facts, 'steady_P')}"
    if f"{facts['max_P']:.6g}" != f"{facts['max_steady_P']:.6g}":
        yield f"that is the mean over a period, within which P reaches {facts['max_P']:.6g}"
    if _adds_to_P(facts, "steady"):
        yield f"the steady ΔE {_range_and_top(facts, 'steady_delta_E')}"


def _adds_to_P(facts: dict[str, Any], kind: str) -> bool:
    """Whether the final or the steady ΔE is worth a line: it is neither 0, nor the same as P."""
    energy = f"{kind}_delta_E"
    return bool(facts.get(f"max_{energy}")) and _range(facts, energy) != _range(facts, f"{kind}_P")


def _resonance_table(lines: list[dict[str, Any]], narrow: bool) -> Any:
    """The table of lines. Centers have the digits that place them within their width."""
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
