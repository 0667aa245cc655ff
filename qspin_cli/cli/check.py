"""qspin check"""

from pathlib import Path
from typing import Any

import click

from qspin_cli.cli import terminal
from qspin_cli.cli.options import PATH, case_option, json_option, read_cases, set_option


@click.command("check", short_help="Validate a case file without running it.")
@click.argument("file", type=PATH)
@case_option
@set_option
@json_option
def command(
    file: Path, names: tuple[str, ...], assignments: tuple[str, ...], as_json: bool
) -> None:
    """Report every mistake in FILE. Nothing is solved or written.

    \b
    Example:
      qspin init case3
      qspin check case3.yaml
    """
    from qspin_cli.jobs.advice import case_warnings
    from qspin_cli.running.batch import Batch

    cases: dict[str, dict[str, Any]] = {
        job.case.name: {
            "kind": "scan" if job.case.scan else "trace",
            "case": job.case.paper_case,
            "core_seconds": job.forecast.seconds,
            "warnings": case_warnings(job.case),
        }
        for job in Batch.prepare(read_cases(file, names, assignments)).jobs
    }
    if as_json:
        terminal.print_json({"ok": True, "cases": cases})
    for name, facts in cases.items():
        if not as_json:
            terminal.say(
                f"{name}: a valid {facts['kind']} of case {facts['case']}, about"
                f" {terminal.duration(facts['core_seconds'])} of work"
            )
        for warning in facts["warnings"]:
            terminal.tell("warning", f"{name}: {warning}")
