"""From the chunks of jobs to their results, with the ODE check and the progress of it all."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from itertools import count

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
    """Without workers, checkpoints or progress, which a short call from Python would feel."""
    began = time.perf_counter()
    result = job.gather(job.compute(chunk, unreported) for chunk in range(job.chunks))
    _set_seconds(result, time.perf_counter() - began)
    return result if compare == "none" else job.check(result, compare == "full", unreported)


def _set_seconds(result: Trace | Scan, seconds: float) -> None:
    """Nobody else has the result yet, and a copy would cost more than the rest of `run_alone`."""
    object.__setattr__(result, "seconds", seconds)


def gather_results(
    jobs: Sequence[AnyJob],
    runner: Runner,
    compare: str,
    reporter: Reporter | None = None,
    source: Source | None = None,
) -> list[Trace | Scan]:
    """Each job's result. The chunks come from the runner, unless there is another `source`."""
    solving = [job.forecast.seconds if reporter else 1.0 for job in jobs]
    checking = [
        {"auto": _CHECK_SECONDS, "full": _FULL_CHECK_FACTOR * s, "none": 0.0}[compare]
        for s in solving
    ]
    total, done, results = sum(solving) + sum(checking), 0.0, []

    def stage(label: str, weight: float, job: int | None) -> _Stage:
        nonlocal done
        done += weight
        return _Stage(runner, reporter, label, (done - weight) / total, weight / total, job)

    for index, job in enumerate(jobs):
        now = stage(job.case.name, solving[index], index)
        began = time.perf_counter()
        with closing((source or runner.parts)(index, now.progress)) as parts:
            stream = _Stream(parts)
            result = job.gather(stream, now.spread)
        _set_seconds(result, stream.computing + time.perf_counter() - began - stream.waiting)
        if compare != "none":
            now = stage(f"{job.case.name}: ODE check", checking[index], None)
            now.progress(0.0)
            result = job.check(result, compare == "full", now.progress, now.spread)
        results.append(result)
    return results


class _Stage:
    """One job's gathering or its check. Only the first names the `job`, and is checkpointed."""

    def __init__(
        self,
        runner: Runner,
        reporter: Reporter | None,
        label: str,
        start: float,
        share: float,
        job: int | None,
    ) -> None:
        self._runner, self._reporter, self._label, self._job = runner, reporter, label, job
        self._start, self._share, self._fraction, self._calls = start, share, 0.0, count()

    def progress(self, fraction: float, detail: str = "") -> None:
        self._fraction = fraction
        self._runner.attend()
        if self._reporter:
            self._reporter(self._label + detail, self._start + self._share * fraction)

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
