"""The forecast of a run: what --dry-run prints, and the limit that --max-hours sets."""

from pathlib import Path

from qspin_cli.cli import terminal
from qspin_cli.cli.options import RunOptions
from qspin_cli.running.batch import Batch
from qspin_cli.spec.problems import InputError

# The memory of Python with NumPy, SciPy and h5py, and the most that a worker adds (empirical).
_BYTES_PER_PROCESS, _MOST_BYTES_PER_WORKER = 1.1e8, 2e8
# The time of one case's ODE check within its budget (empirical).
_SECONDS_PER_CHECK = 1.5


def refuse_if_too_long(batch: Batch, max_hours: float) -> None:
    if batch.seconds > 3600 * max_hours:
        longest = max(batch.jobs, key=lambda job: job.forecast.seconds)
        raise InputError(
            f"case {longest.case.name!r}: the run is forecast to take"
            f" {terminal.duration(batch.seconds)} on one core, and the limit is {max_hours:g}"
            " hours; check the units of time.stop and the frequencies, use fewer points or"
            " realizations, split it with --shard, or raise --max-hours"
        )


def show(batch: Batch, workers: int, output: Path, options: RunOptions) -> None:
    """Prints the chunks, time, memory and file size that the run is forecast to take."""
    forecasts = {job.case.name: (job.chunks, job.forecast) for job in batch.jobs}
    checking = (
        _SECONDS_PER_CHECK * len(batch.jobs)
        if options.compare == "auto" and not batch.shard
        else 0.0
    )
    longest_chunk = max(f.seconds / chunks for chunks, f in forecasts.values())
    wall = max(batch.seconds / workers, longest_chunk) + checking
    size = sum(f.file_size for _, f in forecasts.values())
    working = max(f.memory for _, f in forecasts.values())
    memory = (
        size
        + _BYTES_PER_PROCESS
        + working
        + (workers > 1) * workers * (_BYTES_PER_PROCESS + min(working, _MOST_BYTES_PER_WORKER))
    )
    if options.as_json:
        cases = {
            name: {"chunks": chunks, "core_seconds": f.seconds, "file_bytes": round(f.file_size)}
            for name, (chunks, f) in forecasts.items()
        }
        totals = {
            "chunks": batch.chunks,
            "workers": workers,
            "core_seconds": batch.seconds,
            "wall_seconds": wall,
        }
        terminal.print_json(
            {
                "output": str(output),
                **totals,
                "memory_bytes": round(memory),
                "file_bytes": round(size),
                "cases": cases,
            }
        )
        return
    table = terminal.table("case", "chunks", "time on one core", "file size")
    for name, (chunks, f) in forecasts.items():
        table.add_row(name, f"{chunks:,}", terminal.duration(f.seconds), terminal.size(f.file_size))
    terminal.print_table(table)
    whose = "This shard's " if batch.shard else ""
    terminal.say(
        f"\n{whose}{terminal.counted(batch.chunks, 'chunk')} on"
        f" {terminal.counted(workers, 'worker')}: about {terminal.duration(wall)} and"
        f" {terminal.size(memory)} of memory."
    )
    if options.compare == "full":
        terminal.say("The full ODE check comes on top, and can take far longer than the solver.")
    terminal.say(
        f"The result would be {output}. Forecasts can be off by a factor of three either way."
    )
