"""Joins the shards of one run, reading one chunk at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby
from pathlib import Path

from qspin_cli.engine.sweep import Progress
from qspin_cli.running.batch import Batch
from qspin_cli.running.runner import Reporter
from qspin_cli.spec.files import from_yaml
from qspin_cli.spec.problems import InputError, Problem
from qspin_cli.storage.chunks import Part, Task
from qspin_cli.storage.files import Stored, read_specs
from qspin_cli.storage.shards import ShardHeader, read_chunk, read_header
from qspin_cli.version import VERSION


def _as_ranges(numbers: Sequence[int]) -> str:
    """0,2-4, as sbatch --array takes them."""
    runs = [
        [n for _, n in run]
        for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ]
    return ",".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)


@dataclass(frozen=True)
class Merge:
    batch: Batch
    paths: list[Path]  # by shard
    compare: str  # what the shards were asked for

    @classmethod
    def prepare(cls, parts: Sequence[Path]) -> "Merge":
        """Raises InputError naming every part that is missing, repeated, damaged or foreign."""
        headers: list[tuple[Path, ShardHeader]] = []
        problems: list[Problem | str] = []
        for path in parts:
            try:
                headers.append((path, read_header(path)))
            except InputError as error:
                problems += error.problems
        if not headers:
            raise InputError(*problems)
        ((run, count), _), *_ = Counter((h.run, h.shard.count) for _, h in headers).most_common(1)
        model_path, model = next(
            (p, h) for p, h in headers if (h.run, h.shard.count) == (run, count)
        )

        found: dict[int, Path] = {}
        for path, header in headers:
            if (header.run, header.shard.count) != (run, count):
                problems.append(
                    f"{path}: is from another run than {model_path} (other input, shard count or"
                    " version); leave it out"
                )
            elif header.shard.index in found:
                problems.append(
                    f"{path}: repeats shard {header.shard.index} of {found[header.shard.index]};"
                    " give each shard once"
                )
            else:
                found[header.shard.index] = path
        if missing := [index for index in range(count) if index not in found]:
            shard = model.shard
            array = _as_ranges([shard.task_id(index) for index in missing])
            problems.insert(
                0,
                f"missing: shards {_as_ranges(missing)} of {count}; run each with --shard"
                f" I/{count}, or resubmit with:"
                f" QSPIN_ARRAY={shard.first}-{shard.task_id(count - 1)}:{shard.step} sbatch"
                f" --array={array} ...",
            )
        if problems:
            raise InputError(*problems)

        batch = Batch.prepare(from_yaml(read_specs(model_path), str(model_path)))
        if batch.run != run:
            raise InputError(
                f"{model_path}: was written by qspin {model.version}, whose chunks differ from"
                f" those of this qspin {VERSION}; merge with that version"
            )
        return cls(batch, [found[index] for index in range(count)], model.compare)

    def results(self, compare: str | None, reporter: Reporter | None) -> list[Stored]:
        before = list(accumulate((job.chunks for job in self.batch.jobs), initial=0))

        def source(task: Task, progress: Progress) -> Part:
            return read_chunk(self.paths[(before[task[0]] + task[1]) % len(self.paths)], task)

        return self.batch.results(source, compare or self.compare, reporter)
