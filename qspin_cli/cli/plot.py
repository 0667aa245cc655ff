"""`qspin plot`: draws the cases of a result file, by way of `figures`."""

from dataclasses import replace
from pathlib import Path

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import OUTPUT, PATH, case_option, force_option, read_stored
from qspin_cli.report.terminal import say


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
    help="Show a trace's drives, without noise, above P. Default: unless all are plain tones.",
)
@click.option(
    "--bloch",
    is_flag=True,
    help="Draw a trace's path on the Bloch sphere instead, by default into <stem>-bloch.png.",
)
@click.option(
    "--frame",
    type=click.Choice(["drive", "lab"]),
    help="For --bloch. Default: drive, the frame that turns with the drive's carrier.",
)
@force_option
def command(
    result: Path,
    names: tuple[str, ...],
    output: Path | None,
    drive: bool | None,
    bloch: bool,
    frame: str | None,
    force: bool,
) -> None:
    """Draw a figure for each case of RESULT. This needs matplotlib, but no display.

    \b
    Example:
      qspin scan --omega0 0.11:1.2:500
      qspin plot outputs/scan.h5 -o lines.pdf
      qspin init case2
      qspin solve case2.yaml
      qspin plot outputs/case2.h5 --bloch --frame lab
    """
    from qspin_cli.observe.results import Trace, is_only_steady
    from qspin_cli.observe.searches import Optimum
    from qspin_cli.report import figures

    if frame and not bloch:
        raise InputError("--frame: is that of the Bloch sphere; add --bloch, or leave it out")
    if drive and bloch:
        raise InputError(
            "--drive: has no place on the Bloch sphere; leave out one of the two flags"
        )
    stored = read_stored(result, names)
    if bloch:
        stored = [
            replace(c, result=c.result.trace) if isinstance(c.result, Optimum) else c
            for c in stored
        ]
    traces = [c for c in stored if isinstance(c.result, Trace) and not is_only_steady(c.result)]
    if (drive or bloch) and not traces:
        flag = "--bloch" if bloch else "--drive"
        raise InputError(
            f"{flag}: is for time traces, and no chosen case of {result} is one; leave it out"
        )
    stored = traces if bloch else stored
    beside = result.with_name(result.stem + "-bloch" * bloch + ".png")
    paths = figures.plan(output or beside, [case.name for case in stored], force)
    if bloch:
        figures.draw_spheres(stored, paths, frame or "drive")
    else:
        figures.draw_all(stored, paths, drive)
    for path in paths:
        say(f"Drew {path}")
