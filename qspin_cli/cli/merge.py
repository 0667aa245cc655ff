"""qspin merge"""

from pathlib import Path

import click

from qspin_cli.cli.options import (
    COMPARE,
    OUTPUT,
    PATH,
    force_option,
    json_option,
    plot_option,
    quiet_option,
)
from qspin_cli.spec.problems import InputError


@click.command("merge", short_help="Join the files written with --shard.")
@click.argument("parts", type=PATH, nargs=-1, required=True, metavar="PART...")
@click.option(
    "-o", "--output", type=OUTPUT, required=True, metavar="OUT.h5", help="The result file."
)
@click.option("--compare", type=COMPARE, help="The ODE check. Default: what the shards were given.")
@json_option
@quiet_option
@plot_option
@force_option
def command(
    parts: tuple[Path, ...],
    output: Path,
    compare: str | None,
    as_json: bool,
    quiet: bool,
    plot: bool,
    force: bool,
) -> None:
    """Join shards into the result that one run would have given.

    The steps that need the whole, such as the resonance finder and the ODE check, run here.

    \b
    Example:
      qspin scan --omega0 0.2:1.2:5000 --shard 0/2
      qspin scan --omega0 0.2:1.2:5000 --shard 1/2
      qspin merge outputs/scan.shard-0-of-2.h5 outputs/scan.shard-1-of-2.h5 -o outputs/scan.h5
    """
    from qspin_cli.cli import progress, run
    from qspin_cli.running.batch import write_results
    from qspin_cli.running.merge import Merge

    if output.resolve() in {part.resolve() for part in parts}:
        raise InputError(
            f"{output}: is among the parts; give -o another name, or leave it out of the parts"
        )
    merge = Merge.prepare(parts)
    destination = merge.batch.destination(output, force)
    pictures = run.get_ready(merge.batch, output, plot, force)
    with progress.reporter(quiet) as reporter:
        stored = merge.results(compare, reporter)
    previous = write_results(destination, stored, run.command_line())
    run.conclude(stored, output, previous, as_json, quiet, pictures)
