"""What `solve`, `scan` and `merge` have in common: running a batch, and saying how it went."""

import os
import shlex
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import click

from qspin_cli.case.files import CaseFile
from qspin_cli.case.problems import InputError
from qspin_cli.cli import failures
from qspin_cli.cli.options import DEFAULT_MAX_HOURS, RunOptions
from qspin_cli.engine import kernels
from qspin_cli.report import figures, summary, terminal
from qspin_cli.report.progress import progress_reporter
from qspin_cli.running import cluster
from qspin_cli.running.batch import Batch, Written
from qspin_cli.running.pools import Pool, abort_ranks, mpi_pool, process_pool
from qspin_cli.running.runner import WORTH_A_POOL, checking_seconds
from qspin_cli.running.signals import Stopped
from qspin_cli.storage.checkpoints import Checkpoint
from qspin_cli.storage.safety import check_writable

# The memory of Python with NumPy, SciPy and h5py, and the most that a worker adds (empirical).
_BYTES_PER_PROCESS, _MOST_BYTES_PER_WORKER = 1.1e8, 2e8
# Seconds beside the solver's (empirical): to start, and to read, store and summarise one case.
_SECONDS_TO_START, _SECONDS_PER_CASE = 0.4, 1.2e-3


def why_too_long(batch: Batch, max_hours: float = DEFAULT_MAX_HOURS) -> str | None:
    """Why `solve` refuses this batch for its forecast, or None if it does not."""
    if batch.seconds <= 3600 * max_hours:
        return None
    longest = max(batch.jobs, key=lambda job: job.forecast.seconds)
    return (
        f"case {longest.case.name!r}: the run is forecast to take"
        f" {terminal.duration(batch.seconds)} on one core, and the limit is {max_hours:g}"
        " hours; check the units of time.stop and the frequencies, use fewer points or"
        " realizations, split it with --shard, or raise --max-hours"
    )


def _show_forecast(batch: Batch, workers: int, output: Path, options: RunOptions) -> None:
    """Prints the chunks, time, memory and file size that the run is forecast to take."""
    forecasts = [job.forecast for job in batch.jobs]
    cases = {
        job.case.name: {
            "chunks": job.chunks,
            "core_seconds": forecast.seconds + _SECONDS_PER_CASE,
            "file_bytes": round(forecast.file_size),
        }
        for job, forecast in zip(batch.jobs, forecasts, strict=True)
    }
    # The workers share the chunks and any long check. Cases are read and written one by one.
    handling, compare = _SECONDS_PER_CASE * len(cases), "none" if batch.shard else options.compare
    checks = checking_seconds(batch.jobs, compare)
    cores = options.workers or (workers if options.mpi else cluster.granted_cores())
    longest_chunk = max(
        f.seconds / job.chunks for job, f in zip(batch.jobs, forecasts, strict=True)
    )
    wall = _SECONDS_TO_START + handling + max(batch.seconds / workers, longest_chunk)
    wall += sum(min(seconds, max(WORTH_A_POOL, seconds / cores)) for seconds in checks)
    size, working = sum(f.file_size for f in forecasts), max(f.memory for f in forecasts)
    memory = size + _BYTES_PER_PROCESS + working
    if workers > 1:
        memory += workers * (_BYTES_PER_PROCESS + min(working, _MOST_BYTES_PER_WORKER))
    if options.as_json:
        totals = {
            "output": str(output),
            "chunks": batch.chunks,
            "workers": workers,
            "core_seconds": batch.seconds + handling,
            "check_seconds": sum(checks),
            "wall_seconds": wall,
            "memory_bytes": round(memory),
            "file_bytes": round(size),
        }
        terminal.print_json({**totals, "cases": cases})
        return
    table = terminal.table("case", "chunks", "time on one core", "file size")
    for name, case in cases.items():
        seconds, stored = terminal.duration(case["core_seconds"]), terminal.size(case["file_bytes"])
        table.add_row(name, f"{case['chunks']:,}", seconds, stored)
    terminal.print_table(table)
    whose = "This shard's " if batch.shard else ""
    terminal.say(
        f"\n{whose}{terminal.counted(batch.chunks, 'chunk')} on"
        f" {terminal.counted(workers, 'worker')}: about {terminal.duration(wall)} and"
        f" {terminal.size(memory)} of memory."
    )
    if compare == "full":
        terminal.say(
            f"That includes the full ODE check, {terminal.duration(sum(checks))} on one core."
        )
    terminal.say(
        f"The result would be {output}. Forecasts can be off by a factor of three either way."
    )


def command_line() -> str:
    return shlex.join(["qspin", *sys.argv[1:]])


def _warn(text: str) -> None:
    terminal.tell("warning", text)


def local_pool(workers: int | None) -> AbstractContextManager[Pool | None]:
    """A pool on this machine's cores. It starts no process until there is work for one."""
    return process_pool(workers or cluster.granted_cores(), _warn)


def run(read: Callable[[], CaseFile], default_output: Path, options: RunOptions) -> None:
    """Runs a case file to its result or shard, and shows the outcome.

    `read` is put off, so that under MPI only one rank reads the input and complains of it.
    """
    if not options.mpi:
        _run(read, default_output, options, None)
        return
    with mpi_pool() as pool:
        try:
            if pool:
                _run(read, default_output, options, pool)
        except (InputError, click.exceptions.Exit):
            raise
        except (Exception, Stopped) as error:
            status = failures.report(error)
            abort_ranks(status)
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
    batch, output = _batch_and_output(read, default_output, options)
    workers = ranks.size if ranks else batch.workers(options.workers)
    destination = batch.destination(output, options.force)
    if options.dry_run:
        _show_forecast(batch, workers, output, options)
        return
    if refusal := why_too_long(batch, options.max_hours):
        raise InputError(refusal)
    pictures = get_ready(batch, output, options.plot, options.force)
    mention_slow_path(options.quiet)
    checkpoint = batch.checkpoint(output, options.checkpoint_every, _warn)
    if options.resume:
        _resume(checkpoint, batch, options.quiet)

    write = batch.write_shard if batch.shard else batch.write_results
    try:
        with (
            nullcontext(ranks) if ranks else local_pool(options.workers) as pool,
            batch.running(pool, workers > 1 or options.mpi, checkpoint) as runner,
            progress_reporter(options.quiet) as reporter,
        ):
            written = write(runner, destination, options.compare, command_line(), reporter)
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
    if batch.shard:
        summary.show_shard(batch, output, written.previous, options.as_json, options.quiet)
    else:
        conclude(written, output, options.as_json, options.quiet, pictures, options.verbose)


def _batch_and_output(
    read: Callable[[], CaseFile], default_output: Path, options: RunOptions
) -> tuple[Batch, Path]:
    """This process's share of the work, and the file that it writes."""
    output = whole = options.output or default_output
    text = options.shard or ""
    shard = cluster.parse_shard(text, os.environ) if text else None
    in_array = text.startswith("auto")
    if shard:
        output = cluster.shard_path(
            whole, shard, not in_array and whole.stem != default_output.stem
        )
    batch = Batch.prepare(read(), shard, output if options.resume else None)
    unnamed = in_array and not cluster.named_array(text, os.environ)
    if shard and unnamed and (doubt := cluster.doubt_about_array(shard, whole, batch.run)):
        _warn(doubt)
    return batch, output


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
    written: Written,
    output: Path,
    as_json: bool,
    quiet: bool,
    pictures: Sequence[Path],
    verbose: bool = False,
) -> None:
    """Shows the results that were written. Exits with 1 if an ODE check disagrees."""
    stored, previous = written
    if pictures:
        figures.draw_all(stored, pictures)
    summary.show(stored, summary.Files(output, previous, pictures), as_json, quiet, verbose)
    if not summary.all_agree(stored):
        raise click.exceptions.Exit(failures.FAILED)
