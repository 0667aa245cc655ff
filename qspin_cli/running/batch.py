"""The jobs of one command, from the case file to the result file."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from qspin_cli.case.case import Case
from qspin_cli.case.files import CaseFile, to_yaml
from qspin_cli.case.problems import InputError
from qspin_cli.jobs.prepare import AnyJob, prepare
from qspin_cli.noise.realizations import needs_seed
from qspin_cli.running.cluster import granted_cores
from qspin_cli.running.pools import Pool
from qspin_cli.running.runner import (
    WORTH_A_POOL,
    Reporter,
    Runner,
    Source,
    gather_results,
    tasks_of,
)
from qspin_cli.running.signals import signals_held, signals_released
from qspin_cli.storage.checkpoints import Checkpoint, Part, Task, saved_seeds
from qspin_cli.storage.result_files import Destination, Origin, Stored
from qspin_cli.storage.shards import Shard, write_shard
from qspin_cli.version import VERSION

# The factor by which a forecast can be off, as --dry-run states it.
_FORECAST_FACTOR = 3


def _digest(*items: object) -> str:
    return hashlib.sha256(repr(items).encode()).hexdigest()[:16]


def run_digest(version: str, specs: Sequence[str], counts: Sequence[int]) -> str:
    """The name of a run. Shards of earlier releases are checked against it, so it must stay."""
    return _digest(version, list(specs), list(counts))


class Written(NamedTuple):
    """The results that were written, and where an old file was kept, if one was."""

    stored: list[Stored]
    previous: Path | None


@dataclass(frozen=True)
class Batch:
    """The jobs of one command, or one shard's share of them."""

    jobs: list[AnyJob]
    shard: Shard | None
    identity: str  # of the input as it was given, before any seed was drawn

    @classmethod
    def prepare(
        cls, file: CaseFile, shard: Shard | None = None, resumed: Path | None = None
    ) -> "Batch":
        """The batch of a case file. Raises InputError with every problem of every case.

        A missing seed is taken from the checkpoint of the `resumed` output. Shards cannot agree on
        a drawn one, so they derive it from the case.
        """
        built, problems = file.valid()
        cases = [case for _, case in built]
        identity = _digest(cases, shard and (shard.index, shard.count))
        seeds = saved_seeds(resumed, identity) if resumed else None
        if shard:
            seeds = [derived_seed(case) for case in cases]
        jobs = []
        for index, (draft, case) in enumerate(built):
            try:
                jobs.append(prepare(case, seeds[index] if seeds else None))
            except InputError as error:
                problems += draft.locate(error).problems
        if problems:
            raise InputError(*problems)
        return cls(jobs, shard, identity)

    @cached_property
    def specs(self) -> list[str]:
        return [to_yaml(job.case) for job in self.jobs]

    @cached_property
    def run(self) -> str:
        """A digest that two batches of one chunk format share just if their chunks can mix."""
        return run_digest(VERSION, self.specs, [job.chunks for job in self.jobs])

    @property
    def _place(self) -> tuple[int, int]:
        """I and N of --shard I/N. A whole run is shard 0 of 1."""
        return (self.shard.index, self.shard.count) if self.shard else (0, 1)

    def destination(self, path: Path, force: bool) -> Destination:
        origin = Origin(self.specs, self.identity, self._place if self.shard else None)
        return Destination(path, origin, force)

    def _tasks(self) -> Iterator[Task]:
        return tasks_of([job.chunks for job in self.jobs], self._place)

    @cached_property
    def chunks(self) -> int:
        """How many chunks this shard has."""
        index, count = self._place
        return len(range(index, sum(job.chunks for job in self.jobs), count))

    @cached_property
    def seconds(self) -> float:
        """The forecast for this shard on one core."""
        share = self.chunks / sum(job.chunks for job in self.jobs)
        return share * sum(job.forecast.seconds for job in self.jobs)

    def workers(self, asked: int | None) -> int:
        """How many workers the chunks get. Spread work may come to use more."""
        wanted = asked or (granted_cores() if self.seconds > _FORECAST_FACTOR * WORTH_A_POOL else 1)
        return max(1, min(wanted, self.chunks))

    def checkpoint(self, output: Path, interval: float, warn: Callable[[str], None]) -> Checkpoint:
        seeds = [job.case.noise.seed if job.case.noise else None for job in self.jobs]
        return Checkpoint(output, self.identity, self.run, seeds, interval, warn)

    @contextmanager
    def running(
        self, pool: Pool | None, pool_chunks: bool, checkpoint: Checkpoint
    ) -> Iterator[Runner]:
        """A runner whose finished chunks are saved if the block fails, and else removed."""
        runner = Runner(self.jobs, pool, self._tasks() if pool_chunks else None, checkpoint)
        try:
            yield runner
        except BaseException:
            with signals_held():
                runner.attend()
                checkpoint.save()
            raise
        checkpoint.discard()

    def write_results(
        self,
        runner: Runner,
        destination: Destination,
        compare: str,
        command: str,
        reporter: Reporter | None,
        source: Source | None = None,
    ) -> Written:
        """Computes, checks and writes the results."""
        results = gather_results(self.jobs, runner, compare, reporter, source)
        stored = [
            Stored(job.case.name, spec, result)
            for job, spec, result in zip(self.jobs, self.specs, results, strict=True)
        ]
        destination.kernels |= runner.kernels
        with signals_held():  # all the work is done, so a stop lets the writing finish
            return Written(stored, destination.write_results(stored, command))

    def write_shard(
        self,
        runner: Runner,
        destination: Destination,
        compare: str,
        command: str,
        reporter: Reporter | None,
    ) -> Written:
        """Computes and writes this shard. The results and their ODE check wait for the merge."""

        def progress(name: str, done: int, fraction: float) -> None:
            runner.attend()
            if reporter:
                reporter(name, (done + fraction) / self.chunks)

        def parts() -> Iterator[tuple[Task, Part]]:
            for done, task in enumerate(self._tasks()):
                with signals_released():
                    part = runner.part(task, partial(progress, self.jobs[task[0]].case.name, done))
                yield task, part
            destination.kernels |= runner.kernels

        assert self.shard is not None
        with signals_held():  # the HDF5 library cannot be left in the middle of a write
            previous = write_shard(destination, self.shard, self.run, compare, parts(), command)
        return Written([], previous)


def derived_seed(case: Case) -> int | None:
    """The seed that shards give a case that needs one."""
    if not needs_seed(case):
        return None
    return int(hashlib.sha256(to_yaml(case).encode()).hexdigest()[:8], 16)
