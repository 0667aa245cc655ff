"""Runs the chunks of some jobs, here or in a pool, and hands them on in their order."""

import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import accumulate

import numpy as np

from qspin_cli.analysis.results import Scan, Trace
from qspin_cli.engine.sweep import Progress, unreported
from qspin_cli.jobs.prepare import AnyJob
from qspin_cli.running.pools import Pool
from qspin_cli.running.signals import raise_if_stopped, signals_blocked, signals_held
from qspin_cli.storage.checkpoints import Checkpoint
from qspin_cli.storage.chunks import Part, Task

# Called with what is being done, and the fraction of the whole run that is finished.
Reporter = Callable[[str, float], None]
Source = Callable[[Task, Progress], Part]

COMPARE_MODES = ("auto", "full", "none")

# What the ODE check is taken to cost, for the progress bar: seconds, or times the solver's.
_CHECK_SECONDS, _FULL_CHECK_FACTOR = 1.0, 300


def _timed(job: AnyJob, chunk: int, progress: Progress) -> Part:
    began = time.perf_counter()
    part = job.compute(chunk, progress)
    return {**part, "seconds": np.array(time.perf_counter() - began)}


@lru_cache(maxsize=2)
def _unpickled(job: bytes) -> AnyJob:
    return pickle.loads(job)  # type: ignore[no-any-return]


def _in_worker(job: bytes, chunk: int) -> Part:
    return _timed(_unpickled(job), chunk, unreported)


def tasks_of(jobs: Sequence[AnyJob], shard: tuple[int, int] = (0, 1)) -> Iterator[Task]:
    """Shard I of N takes every Nth chunk, which evens out costs that drift along a scan."""
    for index, before in enumerate(accumulate((job.chunks for job in jobs[:-1]), initial=0)):
        for chunk in range((shard[0] - before) % shard[1], jobs[index].chunks, shard[1]):
            yield index, chunk


class Runner:
    """Computes each task once, unless the checkpoint has it."""

    def __init__(
        self,
        jobs: Sequence[AnyJob],
        tasks: Iterator[Task],
        pool: Pool | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        self._jobs, self._upcoming, self._pool, self._checkpoint = jobs, tasks, pool, checkpoint
        self._pickled = cache(lambda index: pickle.dumps(jobs[index]))
        self._running: dict[Task, Future[Part]] = {}
        self._unsaved: deque[Task] = deque()

    def part(self, task: Task, progress: Progress) -> Part:
        """Tasks must be asked for in their order. The rest of a job may be skipped."""
        raise_if_stopped()
        if self._checkpoint and (saved := self._checkpoint.load(task)) is not None:
            return saved
        if self._pool is None:
            part = _timed(self._jobs[task[0]], task[1], progress)
            self._save(task, part)
            return part
        for skipped in [other for other in self._running if other < task]:
            self._running.pop(skipped).cancel()
        while True:
            self._submit(self._pool, task)
            self.save_finished()
            if self._running[task].done() and task not in self._unsaved:
                return self._running.pop(task).result()
            wait([self._running[other] for other in self._unsaved], 0.2, FIRST_COMPLETED)
            raise_if_stopped()
            progress(0.0)

    def _submit(self, pool: Pool, wanted: Task) -> None:
        """Keeps a few tasks ahead of each worker. More would only pile up in memory."""
        while len(self._running) < 4 * pool.size and (task := next(self._upcoming, None)):
            if task >= wanted and not (self._checkpoint and task in self._checkpoint):
                with signals_blocked():  # submitting may start a process
                    self._running[task] = pool.executor.submit(
                        _in_worker, self._pickled(task[0]), task[1]
                    )
                self._unsaved.append(task)

    def save_finished(self) -> None:
        """Hands the checkpoint every chunk that is done, in order or not."""
        for task in list(self._unsaved):
            future = self._running.get(task)
            if future is None or future.done():
                self._unsaved.remove(task)
                if future and not future.cancelled() and future.exception() is None:
                    self._save(task, future.result())

    def _save(self, task: Task, part: Part) -> None:
        if self._checkpoint:
            with signals_held():
                self._checkpoint.add(task, part)


def gather_results(
    jobs: Sequence[AnyJob], source: Source, compare: str, reporter: Reporter | None = None
) -> list[Trace | Scan]:
    """Each job's result from its chunks, with the ODE check that `compare` asks for."""
    solving = [job.forecast.seconds if reporter else 1.0 for job in jobs]
    checking = [
        {"auto": _CHECK_SECONDS, "full": _FULL_CHECK_FACTOR * s, "none": 0.0}[compare]
        for s in solving
    ]
    total, done, results = sum(solving) + sum(checking), 0.0, []

    def report(label: str, before: float, weight: float, fraction: float) -> None:
        raise_if_stopped()
        if reporter:
            reporter(label, (before + weight * fraction) / total)

    for index, job in enumerate(jobs):
        stream = _Stream(job, index, source, partial(report, job.case.name, done, solving[index]))
        began = time.perf_counter()
        result = job.gather(stream)
        result = replace(
            result, seconds=stream.computing + time.perf_counter() - began - stream.waiting
        )
        done += solving[index]
        if compare != "none":
            progress = partial(report, f"{job.case.name}: ODE check", done, checking[index])
            progress(0.0)
            result = job.check(result, compare == "full", progress)
        done += checking[index]
        results.append(result)
    return results


class _Stream:
    """One job's parts in order, and the time that they took wherever they were computed."""

    def __init__(self, job: AnyJob, index: int, source: Source, progress: Progress) -> None:
        self._job, self._index, self._source, self._progress = job, index, source, progress
        self.computing = self.waiting = 0.0

    def __iter__(self) -> Iterator[Part]:
        for chunk in range(self._job.chunks):
            progress, began = partial(self._within, chunk), time.perf_counter()
            progress(0.0)
            part = dict(self._source((self._index, chunk), progress))
            self.waiting += time.perf_counter() - began
            self.computing += float(part.pop("seconds"))
            yield part

    def _within(self, chunk: int, fraction: float) -> None:
        self._progress((chunk + fraction) / self._job.chunks)
