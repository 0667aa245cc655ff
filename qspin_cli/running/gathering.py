"""From the chunks of jobs to their results, with the ODE check and the progress of it all."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from itertools import accumulate, count

from qspin_cli.analysis.results import Scan, Trace
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.jobs.prepare import AnyJob
from qspin_cli.jobs.spreading import R, T
from qspin_cli.running.runner import Runner
from qspin_cli.storage.chunks import Part

# Called with what is being done, and the fraction of the whole run that is finished.
Reporter = Callable[[str, float], None]
# Gives the parts of the job with this index in their order, each with the seconds that it took.
Source = Callable[[int, Progress], Generator[Part, None, None]]

COMPARE_MODES = ("auto", "full", "none")

# What the ODE check is taken to cost, for the progress bar: seconds, or times the solver's.
_CHECK_SECONDS, _FULL_CHECK_FACTOR = 1.0, 300


def run_alone(job: AnyJob, compare: str) -> Trace | Scan:
    """A job's result without workers, checkpoints or progress, which a short call would feel."""
    began = time.perf_counter()
    result = job.gather(job.compute(chunk, unreported) for chunk in range(job.chunks))
    _set_seconds(result, time.perf_counter() - began)
    return result if compare == "none" else job.check(result, compare == "full", unreported)


def _set_seconds(result: Trace | Scan, seconds: float) -> None:
    """Writes into a new, frozen result, as a copy would cost more than all of `run_alone`."""
    object.__setattr__(result, "seconds", seconds)


def gather_results(
    jobs: Sequence[AnyJob],
    runner: Runner,
    compare: str,
    reporter: Reporter | None = None,
    source: Source | None = None,
) -> list[Trace | Scan]:
    """Each job's result. The chunks come from the runner, unless there is another `source`."""
    overall, results = _Overall(jobs, compare, reporter) if reporter else None, []
    for index, job in enumerate(jobs):
        now = _Stage(runner, overall.solving if overall else None, job.case.name, index)
        began = time.perf_counter()
        with closing((source or runner.parts)(index, now.progress)) as parts:
            stream = _Stream(parts)
            result = job.gather(stream, now.spread)
        _set_seconds(result, stream.computing + time.perf_counter() - began - stream.waiting)
        if compare != "none":
            label = f"{job.case.name}: ODE check"
            now = _Stage(runner, overall.checking if overall else None, label, None)
            now.progress(0.0)
            result = job.check(result, compare == "full", now.progress, now.spread)
        results.append(result)
        if overall:
            overall.next_job()
    return results


class _Overall:
    """Reports the progress within one job as a fraction of the whole run, by their forecasts."""

    def __init__(self, jobs: Sequence[AnyJob], compare: str, reporter: Reporter) -> None:
        self._jobs, self._compare, self._reporter = jobs, compare, reporter
        self._forecasts = [job.forecast.seconds for job in jobs]
        seconds = [sum(self._seconds(index)) for index in range(len(jobs))]
        self._after = list(accumulate(seconds[:0:-1], initial=0.0))[::-1]  # each job
        self._index, self._before = 0, 0.0

    def _seconds(self, index: int) -> tuple[float, float]:
        """For a job's solving and its check, as they are now expected."""
        solving = self._forecasts[index] * self._jobs[index].expected_share
        checks = {"auto": _CHECK_SECONDS, "full": _FULL_CHECK_FACTOR * solving, "none": 0.0}
        return solving, checks[self._compare]

    def _report(self, label: str, solved: float, checked: float) -> None:
        solving, checking = self._seconds(self._index)
        total = self._before + solving + checking + self._after[self._index]
        self._reporter(label, (self._before + solving * solved + checking * checked) / total)

    def solving(self, label: str, fraction: float) -> None:
        """The `fraction` is of all the job's chunks, which it may not need."""
        self._report(label, min(fraction / self._jobs[self._index].expected_share, 1.0), 0.0)

    def checking(self, label: str, fraction: float) -> None:
        self._report(label, 1.0, fraction)

    def next_job(self) -> None:
        self._before += sum(self._seconds(self._index))
        self._index += 1


class _Stage:
    """One job's gathering or its check. Only the first names the `job`, and is checkpointed."""

    def __init__(
        self, runner: Runner, reporter: Reporter | None, label: str, job: int | None
    ) -> None:
        self._runner, self._reporter, self._label, self._job = runner, reporter, label, job
        self._fraction, self._calls = 0.0, count()

    def progress(self, fraction: float, detail: str = "") -> None:
        self._fraction = fraction
        self._runner.attend()
        if self._reporter:
            self._reporter(self._label + detail, fraction)

    def spread(self, function: Callable[[T], R], items: Sequence[T], /) -> Iterator[R]:
        def report(done: int) -> None:
            self.progress(self._fraction, f", step {done + 1:,} of {len(items):,}")

        place = None if self._job is None else (self._job, next(self._calls))
        return self._runner.spread(function, items, place, report)


class _Stream:
    """One job's parts, and the time that they took wherever they were computed."""

    def __init__(self, parts: Iterator[Part]) -> None:
        self._parts, self.computing, self.waiting = parts, 0.0, 0.0

    def __iter__(self) -> "_Stream":
        return self

    def __next__(self) -> Part:
        began = time.perf_counter()
        part = dict(next(self._parts))
        self.waiting += time.perf_counter() - began
        self.computing += float(part.pop("seconds"))
        return part
