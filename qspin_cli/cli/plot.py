"""qspin plot"""

from pathlib import Path

import click

from qspin_cli.cli.options import PATH, case_option, force_option, read_stored
from qspin_cli.cli.terminal import say


@click.command("plot", short_help="Draw the cases of a result file.")
@click.argument("result", type=PATH)
@case_option
@click.option(
    "-o",
    "--output",
    type=PATH,
    metavar="OUT.png",
    help=(
        "A .png, .pdf or .svg. Default: a PNG beside RESULT. With several cases, each gets"
        " OUT-<case>.png."
    ),
)
@force_option
def command(result: Path, names: tuple[str, ...], output: Path | None, force: bool) -> None:
    """Draw a figure for each case of RESULT. This needs matplotlib, but no display.

    \b
    Example:
      qspin scan --omega0 0.11:1.2:500
      qspin plot outputs/scan.h5 -o lines.pdf
    """
    from qspin_cli.cli import figures

    figures.require_matplotlib()
    for path in figures.draw_all(
        read_stored(result, names), output or result.with_suffix(".png"), force
    ):
        say(f"Drew {path}")
