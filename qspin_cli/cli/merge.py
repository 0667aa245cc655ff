"""`qspin merge`: joins the shards of a run into its result."""

from pathlib import Path

import click

from qspin_cli.case.problems import InputError
from qspin_cli.cli.options import (
    COMPARE,
    OUTPUT,
    PATH,
    case_option,
    force_option,
    json_option,
    plot_option,
    quiet_option,
    read_cases,
    set_option,
    workers_option,
)


@click.command("merge", short_help="Join the files written with --shard.")
@click.argument("parts", type=PATH, nargs=-1, required=True, metavar="PART...")
@click.option(
    "-o", "--output", type=OUTPUT, required=True, metavar="OUT.h5", help="The result file."
)
@click.option(
    "--from",
    "source",
    type=PATH,
    metavar="FILE",
    help="Use only shards of this case file, as it is now, with any --case and --set.",
)
@case_option
@set_option
@click.option("--compare", type=COMPARE, help="The ODE check. Default: what the shards were given.")
@json_option
@quiet_option
@plot_option
@force_option
@workers_option
def command(
    parts: tuple[Path, ...],
    output: Path,
    source: Path | None,
    names: tuple[str, ...],
    assignments: tuple[str, ...],
    compare: str | None,
    as_json: bool,
    quiet: bool,
    plot: bool,
    force: bool,
    workers: int | None,
) -> None:
    """Join shards into the result that one run would have given.

    The steps that need the whole, such as the resonance finder and the ODE check, run here.

    \b
    Example:
      qspin scan --omega0 0.2:1.2:5000 --shard 0/2
      qspin scan --omega0 0.2:1.2:5000 --shard 1/2
      qspin merge outputs/scan.shard-0-of-2.h5 outputs/scan.shard-1-of-2.h5 -o outputs/scan.h5
    """
    from qspin_cli.cli import run
    from qspin_cli.report import terminal
    from qspin_cli.report.progress import progress_reporter
    from qspin_cli.running.merge import Expected, Merge
    from qspin_cli.running.runner import Runner

    if output.resolve() in {part.resolve() for part in parts}:
        raise InputError(
            f"{output}: is among the parts; give -o another name, or leave it out of the parts"
        )
    expected = None
    if source:
        expected = Expected(source, list(read_cases(source, names, assignments).build().values()))
    elif names or assignments:
        raise InputError(
            f"{'--case' if names else '--set'}: says what the shards were given, and needs their"
            " case file; add --from FILE"
        )
    merge = Merge.prepare(parts, expected)
    if merge.left_out and not quiet:
        more = len(merge.left_out) - 1
        terminal.tell(
            "note",
            f"left out, as from another run: {merge.left_out[0]}"
            + (f" and {more:,} more" if more else ""),
        )
    batch, compare = merge.batch, compare or merge.shards[0].compare
    destination = batch.destination(output, force)
    destination.kernels.update(*(shard.kernels for shard in merge.shards))
    pictures = run.get_ready(batch, output, plot, force)
    run.mention_slow_path(quiet)
    with run.local_pool(workers) as pool, progress_reporter(quiet) as reporter:
        runner, line = Runner(batch.jobs, pool), run.command_line()
        written = batch.write_results(runner, destination, compare, line, reporter, merge.parts)
    run.conclude(written, output, as_json, quiet, pictures)
