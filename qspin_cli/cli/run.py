"""What `solve`, `scan` and `merge` have in common: running a batch, and saying how it went."""

import os
import shlex
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

import click

from qspin_cli.cli import failures, figures, forecast, progress, summary, terminal
from qspin_cli.cli.options import RunOptions
from qspin_cli.engine import kernels
from qspin_cli.running.batch import Batch, write_results
from qspin_cli.running.cores import granted_cores
from qspin_cli.running.pools import Pool, process_pool
from qspin_cli.running.sharding import parse_shard, shard_path
from qspin_cli.running.signals import Stopped
from qspin_cli.spec.case_files import CaseFile
from qspin_cli.spec.problems import InputError
from qspin_cli.storage.checkpoints import Checkpoint
from qspin_cli.storage.result_files import Stored
from qspin_cli.storage.safety import check_writable


def command_line() -> str:
    return shlex.join(["qspin", *sys.argv[1:]])


def _warn(text: str) -> None:
    terminal.tell("warning", text)


def local_pool(workers: int | None) -> AbstractContextManager[Pool | None]:
    """A pool on this machine's cores. It starts no process until there is work for one."""
    return process_pool(workers or granted_cores(), _warn)


def run(read: Callable[[], CaseFile], default_output: Path, options: RunOptions) -> None:
    """Runs a case file to its result or shard, and shows the outcome.

    `read` is put off, so that under MPI only one rank reads the input and complains of it.
    """
    if not options.mpi:
        _run(read, default_output, options, None)
        return
    from qspin_cli.running import mpi

    with mpi.mpi_pool() as pool:
        try:
            if pool:
                _run(read, default_output, options, pool)
        except (InputError, click.exceptions.Exit):
            raise
        except (Exception, Stopped) as error:
            status = failures.report(error)
            mpi.abort(status)
            raise click.exceptions.Exit(status) from None


def _run(
    read: Callable[[], CaseFile], default_output: Path, options: RunOptions, ranks: Pool | None
) -> None:
    if options.mpi and options.workers:
        raise InputError(
            "--workers: does not go with --mpi, where mpiexec -n sets the number of processes"
        )
    if options.plot and options.shard:
        raise InputError("--plot: a shard has no result to draw; give --plot to 'qspin merge'")
    output = options.output or default_output
    shard = parse_shard(options.shard, os.environ) if options.shard else None
    if shard:
        output = shard_path(
            output, shard, options.shard != "auto" and output.stem != default_output.stem
        )
    batch = Batch.prepare(read(), shard, output if options.resume else None)
    workers = ranks.size if ranks else batch.workers(options.workers)
    destination = batch.destination(output, options.force)
    if options.dry_run:
        forecast.show(batch, workers, output, options)
        return
    forecast.refuse_if_too_long(batch, options.max_hours)
    pictures = get_ready(batch, output, options.plot, options.force)
    mention_slow_path(options.quiet)
    checkpoint = batch.checkpoint(output, options.checkpoint_every, _warn)
    if options.resume:
        _resume(checkpoint, batch, options.quiet)

    stored: list[Stored] = []
    try:
        with ExitStack() as stack:
            pool = ranks or stack.enter_context(local_pool(options.workers))
            runner = stack.enter_context(
                batch.running(pool, workers > 1 or options.mpi, checkpoint)
            )
            reporter = stack.enter_context(progress.reporter(options.quiet))
            if shard:
                previous = batch.write_shard(
                    runner, destination, options.compare, command_line(), reporter
                )
            else:
                stored = batch.results(runner, options.compare, reporter)
                previous = write_results(destination, stored, command_line())
    except BaseException as error:
        saved = (
            f"{checkpoint.saved:,} of {batch.chunks:,} chunks are saved; repeat the command with"
            " --resume to go on"
        )
        error.add_note(
            f"{output} is as it was. "
            + (saved if checkpoint.saved else "No chunk was saved, so --resume would start afresh")
        )
        raise
    if shard:
        summary.show_shard(batch, output, previous, options.as_json, options.quiet)
    else:
        conclude(
            stored, output, previous, options.as_json, options.quiet, pictures, options.verbose
        )


def get_ready(batch: Batch, output: Path, plot: bool, force: bool) -> list[Path]:
    """Finds out before any work whether all can be written. Returns the pictures to draw."""
    names = [job.case.name for job in batch.jobs]
    pictures = figures.plan(output.with_suffix(".png"), names, force) if plot else []
    if output in pictures:
        raise InputError(
            f"{output}: is also the name of the picture; give -o a name that ends in .h5"
        )
    check_writable(output)
    return pictures


def mention_slow_path(quiet: bool) -> None:
    if not quiet and (advice := kernels.slow_path_advice()):
        terminal.tell("note", advice)


def _resume(checkpoint: Checkpoint, batch: Batch, quiet: bool) -> None:
    checkpoint.resume()
    if checkpoint.saved and not quiet:
        terminal.tell("note", f"resuming with {checkpoint.saved:,} of {batch.chunks:,} chunks done")
    elif not checkpoint.saved and (others := checkpoint.foreign()):
        _warn(
            f"{others[0]} is from other input or another version, and is not used; starting afresh"
        )


def conclude(
    stored: Sequence[Stored],
    output: Path,
    previous: Path | None,
    as_json: bool,
    quiet: bool,
    pictures: Sequence[Path],
    verbose: bool = False,
) -> None:
    """Shows the results that were written. Exits with 1 if an ODE check disagrees."""
    if pictures:
        figures.draw_all(stored, pictures)
    summary.show(stored, summary.Files(output, previous, pictures), as_json, quiet, verbose)
    if not summary.all_agree(stored):
        raise click.exceptions.Exit(failures.FAILED)
