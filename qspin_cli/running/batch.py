"""The jobs of one command, from the case file to the result file."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from qspin_cli.case.case import Case
from qspin_cli.case.files import CaseFile, to_yaml
from qspin_cli.case.problems import InputError
from qspin_cli.jobs.prepare import AnyJob, prepare
from qspin_cli.noise.realizations import needs_seed
from qspin_cli.running.pools import Pool
from qspin_cli.running.resources import granted_cores
from qspin_cli.running.runner import (
    WORTH_A_POOL,
    Reporter,
    Runner,
    Source,
    gather_results,
    tasks_of,
)
from qspin_cli.running.signals import signals_held, signals_released
from qspin_cli.storage import checkpoints as chunks
from qspin_cli.storage.checkpoints import Checkpoint, Part, Task, saved_seeds
from qspin_cli.storage.destination import Destination, Origin
from qspin_cli.storage.result_files import Stored
from qspin_cli.storage.shards import Shard, ShardHeader, write_shard
from qspin_cli.version import VERSION

WHOLE = Shard(0, 1)

# The factor by which a forecast can be off, as --dry-run states it.
_FORECAST_FACTOR = 3


def _digest(*items: object) -> str:
    return hashlib.sha256(repr(items).encode()).hexdigest()[:16]


def run_digest(version: str, specs: Sequence[str], counts: Sequence[int]) -> str:
    """The name of a run. Shards of earlier releases are checked against it, so it must stay."""
    return _digest(version, list(specs), list(counts))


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
    def slot(self) -> tuple[int, int] | None:
        return (self.shard.index, self.shard.count) if self.shard else None

    def destination(self, path: Path, force: bool) -> Destination:
        return Destination(path, Origin(self.specs, self.identity, self.slot), force)

    def tasks(self) -> Iterator[Task]:
        return tasks_of([job.chunks for job in self.jobs], self.slot or (0, 1))

    @cached_property
    def chunks(self) -> int:
        """How many chunks this shard has."""
        shard = self.shard or WHOLE
        return len(range(shard.index, sum(job.chunks for job in self.jobs), shard.count))

    @property
    def seconds(self) -> float:
        """The forecast for this shard on one core."""
        return (
            sum(job.forecast.seconds for job in self.jobs)
            * self.chunks
            / sum(job.chunks for job in self.jobs)
        )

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
        runner = Runner(self.jobs, pool, self.tasks() if pool_chunks else None, checkpoint)
        try:
            yield runner
        except BaseException:
            with signals_held():
                runner.save_finished()
                checkpoint.save()
            raise
        checkpoint.discard()

    def results(
        self, runner: Runner, compare: str, reporter: Reporter | None, source: Source | None = None
    ) -> list[Stored]:
        results = gather_results(self.jobs, runner, compare, reporter, source)
        return [
            Stored(job.case.name, spec, result)
            for job, spec, result in zip(self.jobs, self.specs, results, strict=True)
        ]

    def write_shard(
        self,
        runner: Runner,
        destination: Destination,
        compare: str,
        command: str,
        reporter: Reporter | None,
    ) -> Path | None:
        """Computes and writes this shard. The ODE check waits for the merge."""

        def parts() -> Iterator[tuple[Task, Part]]:
            for done, task in enumerate(self.tasks()):
                name = self.jobs[task[0]].case.name

                def progress(fraction: float, name: str = name, done: int = done) -> None:
                    runner.attend()
                    if reporter:
                        reporter(name, (done + fraction) / self.chunks)

                with signals_released():
                    part = runner.part(task, progress)
                yield task, part

        header = ShardHeader(self.shard or WHOLE, self.run, compare, VERSION, chunks.CHUNK_FORMAT)
        with signals_held():  # the HDF5 library cannot be left in the middle of a write
            return write_shard(destination, header, parts(), command)


def write_results(destination: Destination, stored: list[Stored], command: str) -> Path | None:
    """Writes the result file. All the work is done, so a stop lets the writing finish."""
    with signals_held():
        return destination.write_results(stored, command)


def derived_seed(case: Case) -> int | None:
    """The seed that shards give a case that needs one."""
    return (
        int(hashlib.sha256(to_yaml(case).encode()).hexdigest()[:8], 16)
        if needs_seed(case)
        else None
    )
