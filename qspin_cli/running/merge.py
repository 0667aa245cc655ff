"""Joins the shards of one run, reading one chunk at a time."""

from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from pathlib import Path

from qspin_cli.case.case import Case
from qspin_cli.case.files import from_yaml, to_yaml
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.compat.chunks import converted, with_choices_of
from qspin_cli.engine.sweep import Progress
from qspin_cli.noise.realizations import with_seed_and_modes
from qspin_cli.running.batch import Batch, derived_seed, run_digest
from qspin_cli.running.runner import COMPARE_MODES, tasks_of
from qspin_cli.storage import checkpoints
from qspin_cli.storage.checkpoints import Part
from qspin_cli.storage.shards import ShardFile, read_chunk, read_shard
from qspin_cli.version import VERSION


@dataclass(frozen=True)
class Expected:
    """The cases that the shards must come from, and the file that holds them."""

    path: Path
    cases: list[Case]

    def made(self, specs: Sequence[str], by_this_version: bool) -> bool:
        """Whether these stored cases are the expected ones."""
        stored = from_yaml(specs, "a shard").build()
        if list(stored) != [case.name for case in self.cases]:
            return False
        for case, other in zip(self.cases, stored.values(), strict=True):
            chosen = case if by_this_version else with_choices_of(other, case)
            settled = with_seed_and_modes(chosen, derived_seed(chosen))
            if to_yaml(settled) != to_yaml(with_seed_and_modes(other)):
                return False
        return True


@dataclass(frozen=True)
class Merge:
    """A complete set of shards, and the batch that they add up to."""

    batch: Batch
    shards: list[ShardFile]  # in their order
    counts: list[int]  # of each job's chunks, as the version that wrote them cut it
    left_out: list[Path]  # of other runs than the expected one

    @classmethod
    def prepare(cls, parts: Sequence[Path], expected: Expected | None = None) -> "Merge":
        """Checks the parts. Raises InputError for each missing, repeated, broken or foreign one."""
        files: list[ShardFile] = []
        problems: list[Problem | str] = []
        for path in parts:
            try:
                files.append(read_shard(path))
            except InputError as error:
                problems += error.problems
        candidates = files
        if expected:
            made = cache(expected.made)
            candidates = [file for file in files if made(file.specs, _is_of_today(file))]
        if expected and files and not candidates:
            problems.append(
                f"{expected.path}: none of the parts comes from this input as it is now; run the"
                " shards again, or give merge the same --case and --set as they had"
            )
        if not candidates:
            raise InputError(*problems)

        model = _most_complete(candidates)
        found: dict[int, ShardFile] = {}
        foreign = [file.path for file in files if _run_of(file) != _run_of(model)]
        for file in (file for file in files if _run_of(file) == _run_of(model)):
            if (first := found.setdefault(index := file.shard.index, file)) is not file:
                problems.append(
                    f"{file.path}: repeats shard {index} of {first.path}; give each shard once"
                )
        missing = [index for index in range(model.shard.count) if index not in found]
        if missing or not expected:
            problems += [
                f"{path}: is from another run than {model.path} (other input, shard count or"
                " version); leave it out"
                for path in foreign
            ]
        if missing:
            problems.insert(0, _how_to_repeat(missing, model))
        if problems:
            raise InputError(*problems)

        shards = [found[index] for index in sorted(found)]
        counts = _counted_chunks(shards)
        return cls(Batch.prepare(from_yaml(model.specs, str(model.path))), shards, counts, foreign)

    def parts(self, job: int, progress: Progress) -> Generator[Part, None, None]:
        """One job's chunks, as today's `gather` takes them: a `Source`."""
        before = sum(self.counts[:job])

        def read() -> Iterator[Part]:
            for chunk in range(self.counts[job]):
                progress(chunk / self.counts[job])
                # The shards take the chunks of all jobs in turn.
                holder = self.shards[(before + chunk) % len(self.shards)]
                yield read_chunk(holder.path, (job, chunk))

        yield from converted(self.shards[0].chunk_format, self.batch.jobs[job], read())


def _run_of(file: ShardFile) -> tuple[str, int, int]:
    """What all shards of one run have in common."""
    return file.run, file.shard.count, file.chunk_format


def _is_of_today(file: ShardFile) -> bool:
    return (file.version, file.chunk_format) == (VERSION, checkpoints.CHUNK_FORMAT)


def _most_complete(files: list[ShardFile]) -> ShardFile:
    """A shard of a run that is all there, or else of the run with the most shards."""
    present = Counter(run for run, _ in {(_run_of(f), f.shard.index) for f in files})
    return max(files, key=lambda f: (present[_run_of(f)] == f.shard.count, present[_run_of(f)]))


def _counted_chunks(shards: list[ShardFile]) -> list[int]:
    """How many chunks each job has. The run's digest proves them and the stored cases right."""
    present = Counter(job for file in shards for job, _ in file.tasks)
    counts = [present[job] for job in range(len(shards[0].specs))]
    digest = cache(lambda version, specs: run_digest(version, specs, counts))
    damaged = [
        file
        for index, file in enumerate(shards)
        if digest(file.version, file.specs) != file.run
        or file.tasks != list(tasks_of(counts, (index, len(shards))))
        or file.compare not in COMPARE_MODES
    ]
    if len(damaged) == len(shards):
        raise InputError(
            f"{shards[0].path}: this run's shards lack a chunk, or their stored cases were altered;"
            " run them all again"
        )
    if damaged:
        raise InputError(
            _how_to_repeat([file.shard.index for file in damaged], shards[0]),
            *(f"{file.path}: is damaged (it does not fit its run)" for file in damaged),
        )
    return counts


def _how_to_repeat(missing: list[int], file: ShardFile) -> str:
    """The advice for these missing shards of the file's run."""
    shard, whole = file.shard, file.shard.array_text
    advice = (
        f"missing: shards {_as_ranges(missing)} of {shard.count}; run each with --shard"
        f" I/{shard.count}, or resubmit with: QSPIN_ARRAY={whole} sbatch"
        f" --array={_as_ranges([shard.array[index] for index in missing])} ... (under"
        f" --export=NONE, have the script give --shard auto:{whole} instead)"
    )
    if not _is_of_today(file):
        advice += f" (with the qspin {file.version} that wrote the others, or else run them all)"
    return advice


def _as_ranges(numbers: Sequence[int]) -> str:
    """Ascending numbers as sbatch --array takes them, such as 0,2-4."""
    runs = [
        [n for _, n in run]
        for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    ]
    return ",".join(str(run[0]) if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)
