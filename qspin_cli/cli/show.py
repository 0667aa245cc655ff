"""`qspin show`: prints the summary of a result file, with plots made of characters."""

from pathlib import Path

import click

from qspin_cli.cli.options import PATH, case_option, json_option, read_stored
from qspin_cli.report import terminal


@click.command("show", short_help="Summarise a result file, with a plot in the terminal.")
@click.argument("result", type=PATH)
@case_option
@click.option("--spec", is_flag=True, help="Print the stored cases as YAML, and nothing else.")
@json_option
def command(result: Path, names: tuple[str, ...], spec: bool, as_json: bool) -> None:
    """Print the summary of RESULT, and a small plot of each case.

    \b
    Example:
      qspin scan --omega0 0.2:1.2:500
      qspin show outputs/scan.h5
    """
    from qspin_cli.case.files import as_one_file
    from qspin_cli.report import sketch, summary

    stored = read_stored(result, names)
    if spec:
        terminal.say(as_one_file({case.name: case.spec for case in stored}).rstrip())
        return
    console = terminal.console()
    for case in () if as_json else stored:
        terminal.say(sketch.draw(case, min(console.width, 100), console.encoding.startswith("utf")))
    summary.show(stored, summary.Files(result, written=False), as_json)
