"""Computes chunks and spread work, here or in a pool, and hands them on in their order."""

import pickle
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from functools import lru_cache, partial
from itertools import accumulate, count, takewhile
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.jobs.job import R, T
from qspin_cli.jobs.prepare import AnyJob
from qspin_cli.observe.results import Scan, Trace
from qspin_cli.running.pools import Pool
from qspin_cli.running.signals import raise_if_stopped, signals_held
from qspin_cli.storage.checkpoints import Checkpoint, Part, Task, is_chunk, is_part, spread_task

# Starting processes takes about half a second, so less work than this is done without them.
WORTH_A_POOL = 1.0

# Tasks in the pool for each worker. More would only pile up in memory.
_AHEAD = 4

# While waiting for the pool: often enough that a stop and the progress seem immediate.
_SECONDS_BETWEEN_LOOKS = 0.1


def tasks_of(counts: Sequence[int], shard: tuple[int, int] = (0, 1)) -> Iterator[Task]:
    """The chunks of one shard, for jobs with these numbers of chunks.

    Shard I of N takes every Nth chunk, which evens out costs that drift along a scan.
    """
    for index, before in enumerate(accumulate(counts[:-1], initial=0)):
        for chunk in range((shard[0] - before) % shard[1], counts[index], shard[1]):
            yield index, chunk


def _timed(job: AnyJob, chunk: int, progress: Progress = unreported) -> Part:
    """A chunk's part with one more array, its `seconds`, which gathering takes out again."""
    began = time.perf_counter()
    part = job.compute(chunk, progress)
    return {**part, "seconds": np.array(time.perf_counter() - began)}


class _Line:
    """Tasks that will be asked for in their order, and so can go to the pool beforehand."""

    def __init__(self, tasks: Iterator[Task], submit: Callable[[Task], Future[Any]]) -> None:
        self._tasks, self._submit = tasks, submit
        self._futures: dict[Task, Future[Any]] = {}

    def take(self, wanted: Task, most: int, is_saved: Callable[[Task], bool]) -> Future[Any]:
        future = self._futures.pop(wanted, None) or self._submit(wanted)
        while len(self._futures) < most - 1 and (task := next(self._tasks, None)):
            if task > wanted and not is_saved(task):
                self._futures[task] = self._submit(task)
        return future

    def cancel(self, job: int) -> None:
        """Gives up what is left of this job and of those before it."""
        with signals_held():
            for task in list(takewhile(lambda task: task[0] <= job, self._futures)):
                self._futures.pop(task).cancel()


class Runner:
    """Computes each task once, unless the checkpoint has it.

    `pooled` are the chunks that go to the pool: all that will be asked for, or None for none.
    """

    def __init__(
        self,
        jobs: Sequence[AnyJob],
        pool: Pool | None = None,
        pooled: Iterator[Task] | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._jobs, self._pool, self._checkpoint = jobs, pool, checkpoint
        pickled = lru_cache(2)(lambda index: pickle.dumps(partial(_timed, jobs[index])))
        self._chunks = (
            _Line(pooled, lambda task: self._submit(pickled(task[0]), task[1], task))
            if pool and pooled
            else None
        )
        self._unsaved: dict[Future[Any], Task] = {}
        self._finished: SimpleQueue[Future[Any]] = SimpleQueue()
        self._spread_here = 0.0  # seconds

    def parts(self, job: int, progress: Progress) -> Generator[Part, None, None]:
        """All of one job's chunks. Closing this gives up the rest."""
        count = self._jobs[job].chunks

        def within(chunk: int, fraction: float) -> None:
            progress((chunk + fraction) / count)

        try:
            for chunk in range(count):
                yield self.part((job, chunk), partial(within, chunk))
        finally:
            if self._chunks:
                self._chunks.cancel(job)

    def part(self, task: Task, progress: Progress) -> Part:
        """One chunk, from the checkpoint, the pool or this process. Ask for them in order."""
        progress(0.0)
        if (part := self._load(task)) is None:
            if self._chunks:
                part = self._await(self._chunks, task, partial(progress, 0.0))
            else:
                part = _timed(self._jobs[task[0]], task[1], progress)
                self._save(task, part)
        return part

    def spread(
        self,
        function: Callable[[T], R],
        items: Sequence[T],
        place: tuple[int, int] | None,
        report: Callable[[int], None],
    ) -> Iterator[R]:
        """Like `map`, but on the pool once that pays.

        `place` is the job and the number of the call, if the results are to be checkpointed.
        `report` is told now and then how many are done.
        """
        job, call = place or (-1, 0)  # no checkpoint holds anything of job −1
        tasks = {spread_task(job, call, index): item for index, item in enumerate(items)}
        line, timed, spent = None, 0, 0.0

        def submit(task: Task) -> Future[Any]:
            return self._submit(pickled, tasks[task], task if place else None)

        try:
            for done, (task, item) in enumerate(tasks.items()):
                report(done)
                value: Any = self._load(task)
                if value is None:
                    if not line and self._pays(len(tasks) - done, spent / max(timed, 1)):
                        pickled, line = pickle.dumps(function), _Line(iter(tasks), submit)
                    if line:
                        value = self._await(line, task, partial(report, done))
                    else:
                        began = time.perf_counter()
                        value = function(item)
                        seconds = time.perf_counter() - began
                        timed, spent = timed + 1, spent + seconds
                        self._spread_here += seconds
                        self._save(task if place else None, value)
                yield value
        finally:
            if line:
                line.cancel(job)

    def _pays(self, left: int, seconds_each: float) -> bool:
        """Whether spread work should move to the pool. It has no forecast, so it begins here."""
        return (
            self._pool is not None
            and left > 1
            and (self._pool.started or self._spread_here + left * seconds_each > WORTH_A_POOL)
        )

    def attend(self) -> None:
        """To be called often: saves what is due, and raises Stopped if a signal has come."""
        self.save_finished()
        raise_if_stopped()

    def save_finished(self, patience: float = 0.0) -> None:
        """Hands the checkpoint all that the pool has finished, in order or not."""
        with signals_held():
            with suppress(Empty):
                while True:
                    self._save_outcome(self._finished.get(timeout=patience))
                    patience = 0.0
            if self._checkpoint:
                self._checkpoint.save_if_due()

    def _submit(self, function: bytes, item: Any, task: Task | None) -> Future[Any]:
        assert self._pool is not None
        future = self._pool.submit(function, item)
        if task:
            self._unsaved[future] = task
        future.add_done_callback(self._finished.put)
        return future

    def _await(self, line: _Line, task: Task, report: Callable[[], None]) -> Any:
        # A stop must not land inside a future's lock, which the pool's threads also take.
        assert self._pool is not None
        with signals_held():
            future = line.take(task, _AHEAD * self._pool.size, self._is_saved)
        while True:
            with signals_held():
                if future.done():
                    self._save_outcome(future)
                    return future.result()
            self.save_finished(_SECONDS_BETWEEN_LOOKS)
            raise_if_stopped()
            report()

    def _is_saved(self, task: Task) -> bool:
        return self._checkpoint is not None and task in self._checkpoint

    def _load(self, task: Task) -> Part | None:
        self.attend()
        return self._checkpoint.load(task) if self._checkpoint else None

    def _save_outcome(self, future: Future[Any]) -> None:
        task = self._unsaved.pop(future, None)
        if not future.cancelled() and future.exception() is None:
            self._save(task, future.result())

    def _save(self, task: Task | None, value: Any) -> None:
        if self._checkpoint and task and (is_chunk(task) or is_part(value)):
            with signals_held():
                self._checkpoint.add(task, value)


# From the chunks of jobs to their results, with the ODE check and the progress of it all.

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
