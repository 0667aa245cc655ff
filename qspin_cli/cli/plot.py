"""qspin plot"""

from pathlib import Path

import click

from qspin_cli.cli.options import OUTPUT, PATH, case_option, force_option, read_stored
from qspin_cli.cli.terminal import say
from qspin_cli.spec.problems import InputError


@click.command("plot", short_help="Draw the cases of a result file.")
@click.argument("result", type=PATH)
@case_option
@click.option(
    "-o",
    "--output",
    type=OUTPUT,
    metavar="OUT.png",
    help=(
        "A .png, .pdf or .svg. Default: a PNG beside RESULT. With several cases, each gets"
        " OUT-<case>.png."
    ),
)
@click.option(
    "--drive/--no-drive",
    default=None,
    help="Show a trace's drives, without noise, above P. Default: for pulses, sweeps and tables.",
)
@force_option
def command(
    result: Path, names: tuple[str, ...], output: Path | None, drive: bool | None, force: bool
) -> None:
    """Draw a figure for each case of RESULT. This needs matplotlib, but no display.

    \b
    Example:
      qspin scan --omega0 0.11:1.2:500
      qspin plot outputs/scan.h5 -o lines.pdf
    """
    from qspin_cli.analysis.results import Trace
    from qspin_cli.cli import figures

    stored = read_stored(result, names)
    if drive and not any(isinstance(case.result, Trace) for case in stored):
        raise InputError(f"--drive: is for time traces, and {result} has only scans; leave it out")
    paths = figures.plan(
        output or result.with_suffix(".png"), [case.name for case in stored], force
    )
    figures.draw_all(stored, paths, drive)
    for path in paths:
        say(f"Drew {path}")
