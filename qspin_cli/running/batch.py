"""The jobs of one command, from the case file to the result file."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from qspin_cli.jobs.noise import needs_seed
from qspin_cli.jobs.prepare import AnyJob, prepare
from qspin_cli.running.pools import WORTH_A_POOL, Pool, granted_cores
from qspin_cli.running.runner import Reporter, Runner, Source, gather_results, tasks_of
from qspin_cli.running.signals import signals_held, signals_released
from qspin_cli.spec.case import Case
from qspin_cli.spec.files import CaseFile, to_yaml
from qspin_cli.spec.problems import InputError
from qspin_cli.storage.checkpoints import Checkpoint, saved_seeds
from qspin_cli.storage.chunks import Part, Task
from qspin_cli.storage.destination import Destination, Origin
from qspin_cli.storage.files import Stored
from qspin_cli.storage.shards import Shard, ShardHeader, write_shard
from qspin_cli.version import VERSION

WHOLE = Shard(0, 1)


def _digest(*items: object) -> str:
    return hashlib.sha256(repr(items).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Batch:
    jobs: list[AnyJob]
    shard: Shard | None
    identity: str  # of the input as it was given, before any seed was drawn

    @classmethod
    def prepare(
        cls, file: CaseFile, shard: Shard | None = None, resumed: Path | None = None
    ) -> "Batch":
        """Raises InputError with every problem of every case.

        A missing seed is taken from the checkpoint of the `resumed` output. Shards cannot agree on
        a drawn one, so they derive it from the case.
        """
        built, problems = file.valid()
        cases = [case for _, case in built]
        identity = _digest(cases, shard and (shard.index, shard.count))
        seeds = saved_seeds(resumed, identity) if resumed else None
        if shard:
            seeds = [_derived_seed(case) for case in cases]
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
        """Equal for two batches if and only if their chunks can be mixed."""
        return _digest(VERSION, self.specs, [job.chunks for job in self.jobs])

    @property
    def slot(self) -> tuple[int, int] | None:
        return (self.shard.index, self.shard.count) if self.shard else None

    def destination(self, path: Path, force: bool) -> Destination:
        return Destination(path, Origin(self.specs, self.identity, self.slot), force)

    def tasks(self) -> Iterator[Task]:
        return tasks_of(self.jobs, self.slot or (0, 1))

    @cached_property
    def chunks(self) -> int:
        """Of this shard."""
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
        wanted = asked or (granted_cores() if self.seconds > WORTH_A_POOL else 1)
        return max(1, min(wanted, self.chunks))

    def checkpoint(self, output: Path, interval: float) -> Checkpoint:
        seeds = [job.case.noise.seed if job.case.noise else None for job in self.jobs]
        return Checkpoint(output, self.identity, self.run, seeds, interval)

    @contextmanager
    def running(self, pool: Pool | None, checkpoint: Checkpoint) -> Iterator[Runner]:
        """Saves the finished chunks if the block fails, and removes them if it succeeds."""
        runner = Runner(self.jobs, self.tasks(), pool, checkpoint)
        try:
            yield runner
        except BaseException:
            with signals_held():
                runner.save_finished()
                checkpoint.save()
            raise
        checkpoint.discard()

    def results(self, source: Source, compare: str, reporter: Reporter | None) -> list[Stored]:
        results = gather_results(self.jobs, source, compare, reporter)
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
        """The ODE check waits for the merge, which is told what was asked."""

        def parts() -> Iterator[tuple[Task, Part]]:
            for done, task in enumerate(self.tasks()):
                name = self.jobs[task[0]].case.name

                def progress(fraction: float, name: str = name, done: int = done) -> None:
                    if reporter:
                        reporter(name, (done + fraction) / self.chunks)

                with signals_released():
                    progress(0.0)
                    part = runner.part(task, progress)
                yield task, part

        header = ShardHeader(self.shard or WHOLE, self.run, compare, VERSION)
        with signals_held():  # the HDF5 library cannot be left in the middle of a write
            return write_shard(destination, header, parts(), command)


def write_results(destination: Destination, stored: list[Stored], command: str) -> Path | None:
    """All the work is done, so a stop that comes now lets the writing finish."""
    with signals_held():
        return destination.write_results(stored, command)


def _derived_seed(case: Case) -> int | None:
    return (
        int(hashlib.sha256(to_yaml(case).encode()).hexdigest()[:8], 16)
        if needs_seed(case)
        else None
    )
