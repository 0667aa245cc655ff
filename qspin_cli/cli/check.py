"""`qspin check`: validates a case file, and says how it was read."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qspin_cli.case.problems import InputError, Problem
from qspin_cli.cli.options import PATH, case_option, json_option, read_cases, set_option
from qspin_cli.report import terminal

if TYPE_CHECKING:
    from qspin_cli.case.case import Case
    from qspin_cli.case.drives import Term
    from qspin_cli.case.files import CaseFile


@click.command("check", short_help="Validate a case file without running it.")
@click.argument("file", type=PATH)
@case_option
@set_option
@json_option
def command(
    file: Path, names: tuple[str, ...], assignments: tuple[str, ...], as_json: bool
) -> None:
    """Report every mistake in FILE, and say how tables, relaxation and sequences were read.

    Nothing is solved or written.

    \b
    Example:
      qspin init case3
      qspin check case3.yaml
    """
    from qspin_cli.jobs.advice import case_warnings
    from qspin_cli.report.timeline import timeline_lines, timeline_of
    from qspin_cli.running.batch import Batch

    read = read_cases(file, names, assignments)
    jobs = Batch.prepare(read).jobs
    _check_searches(read)
    cases: dict[str, dict[str, Any]] = {
        job.case.name: {
            "kind": "scan" if job.case.scan else "trace",
            "case": job.case.paper_case,
            "core_seconds": job.forecast.seconds,
            "warnings": case_warnings(job.case),
            "steady": bool(job.case.relaxation) and job.case.stop is None,
            "relaxation": _relaxation_facts(job.case),
            "sequence": timeline_of(job.case),
            "tables": {
                path: _table_facts(term) for path, term in job.case.terms().items() if term.reading
            },
        }
        for job in jobs
    }
    if as_json:
        terminal.print_json({"ok": True, "cases": cases})
    for name, facts in cases.items():
        if not as_json:
            terminal.say(
                f"{name}: a valid {_kind(facts)} of case {facts['case']}, about"
                f" {terminal.duration(facts['core_seconds'])} of work"
            )
            if rates := facts["relaxation"]:
                listed = (f"{key} = {value:.6g}" for key, value in rates.items())
                terminal.say(f"  relaxation: {', '.join(listed)}")
            if rows := facts["sequence"]:
                terminal.say("  sequence" + ", before the scan" * (facts["kind"] == "scan") + ":")
                for line in timeline_lines(rows):
                    terminal.say(f"    {line}")
            for path, table in facts["tables"].items():
                for line in _table_lines(path, table):
                    terminal.say(f"  {line}")
        for warning in facts["warnings"]:
            terminal.tell("warning", f"{name}: {warning}")


def _check_searches(file: "CaseFile") -> None:
    """What only `qspin optimize` would object to, such as a guess outside its bounds."""
    problems: list[Problem] = []
    for draft, case in file.valid()[0]:
        if case.optimize and not case.scan:
            from qspin_cli.design.optimizing import checked_unknowns

            try:
                checked_unknowns(case)
            except InputError as error:
                problems += draft.locate(error).problems
    if problems:
        raise InputError(*problems)


def _kind(facts: dict[str, Any]) -> str:
    if facts["steady"]:
        return "steady scan" if facts["kind"] == "scan" else "spectrum"
    return str(facts["kind"])


def _relaxation_facts(case: "Case") -> dict[str, float] | None:
    """The rates as the solver gets them, and their times. None if a scan changes them."""
    if not case.relaxation:
        return None
    found = {
        corner.relaxation.rates(corner.S1 - corner.S0)
        for corner in case.corners()
        if corner.relaxation
    }
    if len(found) > 1:
        return None
    down, up, dephasing = map(float, found.pop())
    inverses = {"T1": down + up, "T2": (down + up) / 2 + dephasing}
    times = {name: 1 / rate if rate else math.inf for name, rate in inverses.items()}
    return {"down": down, "up": up, "dephasing": dephasing} | times


def _table_facts(term: "Term") -> dict[str, Any]:
    """Times, peak and areas are those of amplitude × envelope, as the solver gets it."""
    assert term.reading is not None
    reading, table = term.reading, term.table()
    height = complex(term.amplitude or 0) if term.area is None else term.area / float(table.area)
    integral = complex(height * table.integral)
    return {
        "file": reading.file or None,
        "columns": {
            role: {"number": number, "heading": heading}
            for role, (number, heading) in reading.columns.items()
        },
        "notes": list(reading.notes),
        "rows": reading.rows,
        "interpolation": term.interpolation,
        "dt": term.dt,
        "start": table.support[0],
        "stop": table.support[1],
        "peak": abs(height) * table.peak,
        "area": abs(height) * table.area,
        "integral": [integral.real, integral.imag],
    }


def _table_lines(path: str, facts: dict[str, Any]) -> Iterator[str]:
    yield (
        f"{path}: {terminal.counted(facts['rows'], 'row')} from {facts['file'] or 'the case'},"
        f" {facts['interpolation']} interpolation"
    )
    roles = [f"t from dt = {facts['dt']:g}"] if facts["dt"] else []
    for role, column in facts["columns"].items():
        heading = f" {column['heading']!r}" if column["heading"] else ""
        roles.append(f"{role} = column {column['number']}{heading}")
    for line in (", ".join(roles), *facts["notes"]):
        yield f"  {line}"
    real, imaginary = (x if abs(x) > 1e-12 * facts["area"] else 0.0 for x in facts["integral"])
    yield (
        f"  t from {facts['start']:.6g} to {facts['stop']:.6g}, peak {facts['peak']:.6g}, area"
        f" {facts['area']:.6g}, signed integral {real:.6g}" + f"{imaginary:+.6g}i" * bool(imaginary)
    )
