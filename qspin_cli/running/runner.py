"""From jobs to their results: each chunk comes from the checkpoint, a worker or this process.

A job's `gather` reads its chunks in their order, wherever they were computed. It and the ODE check
can hand out more work, through a `Spread` (see jobs/job.py).
"""

import pickle
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import accumulate, count, takewhile
from queue import Empty, SimpleQueue
from typing import TypeAlias, TypeVar, cast

import numpy as np

from qspin_cli.engine import kernels
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.jobs.job import Spread
from qspin_cli.jobs.prepare import AnyJob
from qspin_cli.observe.results import Scan, Trace
from qspin_cli.running.pools import Answer, Pool
from qspin_cli.running.signals import raise_if_stopped, signals_held
from qspin_cli.storage.checkpoints import Checkpoint, Part, Task, spread_task

T = TypeVar("T")
R = TypeVar("R")

# Called with what is being done, and the fraction of the whole run that is finished.
Reporter: TypeAlias = Callable[[str, float], None]
# Gives the parts of the job with this index in their order, each with the `seconds` that it took.
Source: TypeAlias = Callable[[int, Progress], Generator[Part, None, None]]

COMPARE_MODES = ("auto", "full", "none")

# Starting processes takes about half a second, so less work than this is done without them.
WORTH_A_POOL = 1.0

# Tasks in the pool for each worker. More would only pile up in memory.
_AHEAD = 4

# Progress is shown in percent, so about that many forecasts of checks are enough for it.
_PERCENT = 100

# Short jobs are solved in a row for so long, and then checked. Taking turns is slower,
# as each pushes the other out of the processor's caches.
_SECONDS_IN_A_ROW = 0.02

# While waiting for the pool: often enough that a stop and the progress seem immediate.
_SECONDS_BETWEEN_LOOKS = 0.1

# glibc hands freed memory back to the system, and the next chunk or check pays for each page anew.
# Once it has seen a block of this size freed, it keeps up to twice as much.
np.empty(2**23, np.uint8)


def tasks_of(counts: Sequence[int], shard: tuple[int, int] = (0, 1)) -> Iterator[Task]:
    """The chunks of shard I of N, for jobs with these numbers of chunks.

    It takes every Nth chunk, which evens out costs that drift along a scan.
    """
    index, shards = shard
    for job, before in enumerate(accumulate(counts[:-1], initial=0)):
        for chunk in range((index - before) % shards, counts[job], shards):
            yield job, chunk


def _computed(job: AnyJob, chunk: int, progress: Progress = unreported) -> Part:
    """A chunk's part, with its arrays in the one layout that a pipe or a file gives back as it is.

    NumPy chooses its loops by the layout, so another could change the last bit of a result.
    """
    return {name: np.asarray(x, order="C") for name, x in job.compute(chunk, progress).items()}


def _timed(job: AnyJob, chunk: int, progress: Progress = unreported) -> Part:
    """A chunk's part with one more array, its `seconds`, which gathering takes out again."""
    began = time.perf_counter()
    return {**_computed(job, chunk, progress), "seconds": np.array(time.perf_counter() - began)}


@dataclass
class _Line:
    """Tasks that will be asked for in their order, and so can go to the pool beforehand."""

    tasks: Iterator[Task]
    submit: Callable[[Task], Future[Answer]]
    futures: dict[Task, Future[Answer]] = field(default_factory=dict)

    def cancel(self, job: int) -> None:
        """Gives up what is left of this job and of those before it."""
        with signals_held():
            for task in list(takewhile(lambda task: task[0] <= job, self.futures)):
                self.futures.pop(task).cancel()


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
        pickled = lru_cache(2)(lambda job: pickle.dumps(partial(_timed, jobs[job])))
        self._chunks = None
        if pool and pooled:
            self._chunks = _Line(pooled, lambda task: self._submit(pickled(task[0]), task[1], task))
        self._unsaved: dict[Future[Answer], Task] = {}
        self._finished: SimpleQueue[Future[Answer]] = SimpleQueue()
        self._spread_here = 0.0  # seconds
        self.kernels: set[str] = set()  # of all that has been handed on

    def parts(self, job: int, progress: Progress) -> Generator[Part, None, None]:
        """All of one job's chunks. Closing this gives up the rest."""
        chunks = self._jobs[job].chunks
        try:
            for chunk in range(chunks):
                yield self.part((job, chunk), partial(_of_all, progress, chunk, chunks))
        finally:
            if self._chunks:
                self._chunks.cancel(job)

    def part(self, task: Task, progress: Progress) -> Part:
        """One chunk. Ask for them in order."""
        job, chunk = task
        here = partial(_timed, self._jobs[job], chunk, progress)
        return self._obtain(task, self._chunks, here, partial(progress, 0.0))

    def spread(
        self,
        function: Callable[[T], R],
        items: Sequence[T],
        place: tuple[int, int] | None,
        report: Callable[[int], None],
    ) -> Iterator[R]:
        """Like `map`, but on the pool once that pays. Having no forecast, the work begins here.

        `place` is the job and the number of the call, if the results are to be checkpointed.
        `report` is told now and then how many are done.
        """
        job, call = place or (-1, 0)  # no checkpoint holds anything of job −1
        tasks = {spread_task(job, call, index): item for index, item in enumerate(items)}
        pickled = lru_cache(1)(lambda: pickle.dumps(function))
        line = _Line(iter(tasks), lambda task: self._submit(pickled(), tasks[task], task))
        pooled, began_with = False, self._spread_here

        def here(item: T) -> R:
            began = time.perf_counter()
            value = function(item)
            self._spread_here += time.perf_counter() - began
            return value

        try:
            for done, (task, item) in enumerate(tasks.items()):
                each = (self._spread_here - began_with) / max(done, 1)
                pooled = pooled or self._pays(len(tasks) - done, each)
                waiting = partial(report, done)
                yield self._obtain(task, line if pooled else None, partial(here, item), waiting)
        finally:
            line.cancel(job)

    def attend(self, patience: float = 0.0) -> None:
        """To be called often: saves what is due, and raises Stopped if a signal has come.

        It hands the checkpoint all that the pool has finished, in order or not, and waits for the
        first of that for up to `patience` seconds.
        """
        with signals_held():
            while patience or not self._finished.empty():
                with suppress(Empty):
                    self._save_outcome(self._finished.get(timeout=patience))
                patience = 0.0
            if self._checkpoint:
                self._checkpoint.save_if_due()
        raise_if_stopped()

    def _pays(self, left: int, seconds_each: float) -> bool:
        """Whether spread work should move to the pool."""
        if not self._pool or left <= 1:
            return False
        return self._pool.started or self._spread_here + left * seconds_each > WORTH_A_POOL

    def _obtain(
        self, task: Task, line: _Line | None, here: Callable[[], R], report: Callable[[], None]
    ) -> R:
        """A task's value: from the checkpoint, else from the line if there is one, else `here`."""
        report()
        self.attend()
        if saved := self._checkpoint and self._checkpoint.load(task):
            answer = Answer(*saved)
        elif line:
            answer = self._await(line, task, report)
        else:
            self._save(task, answer := Answer(here(), kernels.chosen()))
        self.kernels.add(answer.kernel)
        return cast("R", answer.value)

    def _submit(self, function: bytes, item: object, task: Task) -> Future[Answer]:
        assert self._pool is not None
        future = self._pool.submit(function, item)
        self._unsaved[future] = task
        future.add_done_callback(self._finished.put)
        return future

    def _await(self, line: _Line, task: Task, report: Callable[[], None]) -> Answer:
        """Keeps the pool busy with the tasks that follow, and waits for this one."""
        assert self._pool is not None
        # A stop must not land inside a future's lock, which the pool's threads also take.
        with signals_held():
            future = line.futures.pop(task, None) or line.submit(task)
            ahead = _AHEAD * self._pool.size - 1
            while len(line.futures) < ahead and (later := next(line.tasks, None)):
                if later > task and later not in (self._checkpoint or ()):
                    line.futures[later] = line.submit(later)
        while True:
            with signals_held():
                if future.done():
                    self._save_outcome(future)
                    return future.result()
            self.attend(_SECONDS_BETWEEN_LOOKS)
            report()

    def _save_outcome(self, future: Future[Answer]) -> None:
        task = self._unsaved.pop(future, None)
        if task and not future.cancelled() and future.exception() is None:
            self._save(task, future.result())

    def _save(self, task: Task, answer: Answer) -> None:
        if self._checkpoint:
            with signals_held():
                self._checkpoint.add(task, *answer)


def _of_all(progress: Progress, chunk: int, chunks: int, fraction: float) -> None:
    progress((chunk + fraction) / chunks)


def run_alone(job: AnyJob, compare: str) -> Trace | Scan:
    """A job's result without workers, checkpoints or progress, which a short call would feel."""
    began = time.perf_counter()
    result = job.gather(_computed(job, chunk) for chunk in range(job.chunks))
    object.__setattr__(result, "seconds", time.perf_counter() - began)  # a copy would cost more
    return result if compare == "none" else job.check(result, compare == "full", unreported)


def _gathered(job: AnyJob, parts: Iterator[Part], spread: Spread) -> Trace | Scan:
    """A job's result. Its `seconds` count the chunks' own times, and not the waiting for them."""
    seconds = -time.perf_counter()

    def untimed() -> Iterator[Part]:
        nonlocal seconds
        asked = time.perf_counter()
        for part in map(dict, parts):
            seconds += float(part.pop("seconds")) - (time.perf_counter() - asked)
            yield part
            asked = time.perf_counter()

    result = job.gather(untimed(), spread)
    object.__setattr__(result, "seconds", seconds + time.perf_counter())
    return result


def checking_seconds(jobs: Sequence[AnyJob], compare: str, step: int = 1) -> list[float]:
    """The forecasts for the jobs' ODE checks on one core. So many jobs in a row share one."""
    if compare == "none":
        return [0.0] * len(jobs)
    from qspin_cli.jobs.checking import check_seconds  # many runs never need it

    found = [check_seconds(job.case, compare == "full") for job in jobs[::step]]
    return [found[index // step] for index in range(len(jobs))]


def gather_results(
    jobs: Sequence[AnyJob],
    runner: Runner,
    compare: str,
    reporter: Reporter | None = None,
    source: Source | None = None,
) -> list[Trace | Scan]:
    """Each job's result, with its ODE check. Without a `source`, the runner gives the chunks."""
    solving = [job.forecast.seconds if reporter else 0.0 for job in jobs]
    checking = checking_seconds(jobs, compare if reporter else "none", 1 + len(jobs) // _PERCENT)
    shares = [job.expected_share for job in jobs]
    results: list[Trace | Scan] = []
    before, after = 0.0, float(np.dot(solving, shares) + sum(checking))  # in forecast seconds

    def report(index: int, checks: bool, label: str, fraction: float) -> None:
        """Gives the progress within a job as a fraction of the whole run, by the forecasts."""
        if reporter:
            share = jobs[index].expected_share  # of its chunks, which it revises as it goes
            seconds, share = (checking[index], 1.0) if checks else (solving[index], share)
            whole = before + seconds * share + max(after, 0.0)
            reporter(label, (before + seconds * min(fraction, share)) / whole)

    checked, unchecked_seconds = 0, 0.0
    for index, job in enumerate(jobs):
        after -= solving[index] * shares[index]
        stage = _Stage(runner, partial(report, index, False), job.case.name, index)
        with closing((source or runner.parts)(index, stage.progress)) as parts:
            results.append(_gathered(job, parts, stage.spread))
        before += solving[index] * job.expected_share
        unchecked_seconds += results[-1].seconds
        if compare == "none" or (unchecked_seconds < _SECONDS_IN_A_ROW and index + 1 < len(jobs)):
            continue
        for k in range(checked, index + 1):
            after -= checking[k]
            stage = _Stage(runner, partial(report, k, True), f"{jobs[k].case.name}: ODE check")
            stage.progress(0.0)
            results[k] = jobs[k].check(results[k], compare == "full", stage.progress, stage.spread)
            before += checking[k]
        checked, unchecked_seconds = index + 1, 0.0
    return results


@dataclass
class _Stage:
    """One job's gathering or its check. Only the first names the `job`, and is checkpointed."""

    runner: Runner
    reporter: Reporter
    label: str
    job: int | None = None
    fraction: float = 0.0
    calls: Iterator[int] = field(default_factory=count)

    def progress(self, fraction: float, detail: str = "") -> None:
        self.fraction = fraction
        self.runner.attend()
        self.reporter(self.label + detail, fraction)

    def spread(self, function: Callable[[T], R], items: Sequence[T], /) -> Iterator[R]:
        def report(done: int) -> None:
            self.progress(self.fraction, f", step {done + 1:,} of {len(items):,}")

        place = None if self.job is None else (self.job, next(self.calls))
        return self.runner.spread(function, items, place, report)
