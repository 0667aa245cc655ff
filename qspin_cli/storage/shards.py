"""The files written with --shard: the chunks of one shard, and what is needed to join them.

Each chunk is a dataset of bytes, `chunks/<job>-<chunk>`, and holds a record as in a checkpoint.
"""

import io
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from qspin_cli.case.problems import InputError
from qspin_cli.storage import checkpoints
from qspin_cli.storage.checkpoints import Part, Record, Task
from qspin_cli.storage.result_files import Destination, checksum, opened, specs_in
from qspin_cli.version import HOW_TO_UPGRADE


@dataclass(frozen=True)
class Shard:
    """Number `index` of `count`. In a Slurm array it is the task `first + step·index`."""

    index: int
    count: int
    first: int = 0
    step: int = 1

    @property
    def array(self) -> range:
        """The numbers of all the array's tasks."""
        return range(self.first, self.first + self.step * self.count, self.step)

    @property
    def array_text(self) -> str:
        """The whole array, as sbatch --array takes it."""
        return f"{self.first}-{self.array[-1]}:{self.step}"


class ShardFile(NamedTuple):
    """All that a shard's file says, but for the chunks' arrays."""

    path: Path
    shard: Shard
    run: str  # a digest, the same in all shards of one run
    compare: str
    version: str
    chunk_format: int
    specs: tuple[str, ...]
    tasks: list[Task]  # sorted
    kernels: list[str]


def write_shard(
    destination: Destination,
    shard: Shard,
    run: str,
    compare: str,
    parts: Iterable[tuple[Task, Part]],
    command: str,
) -> Path | None:
    """Writes the parts as they come. Returns where an old file was kept, if one was."""

    def fill(file: h5py.File) -> None:
        file.attrs.update(
            shard=[shard.index, shard.count],
            array=[shard.first, shard.step],
            run=run,
            compare=compare,
            chunk_format=checkpoints.CHUNK_FORMAT,
            spec_checksum=checksum(*destination.origin.specs),
        )
        file.create_dataset("specs", data=destination.origin.specs, dtype=h5py.string_dtype())
        group = file.create_group("chunks")
        for task, part in parts:
            group[_name(task)] = np.frombuffer(checkpoints.encode(task, part), np.uint8)

    return destination.write(fill, command)


def read_shard(path: Path) -> ShardFile:
    """What a shard holds. It checks every chunk, so that damage shows before merging starts."""
    with opened(path) as file:
        attrs, newest = file.attrs, checkpoints.CHUNK_FORMAT
        if "shard" not in attrs:
            raise InputError(f"{path}: is a whole result, not a shard; leave it out")
        # The first release stated neither its format of chunks nor its kernel.
        if (chunk_format := int(attrs.get("chunk_format", 1))) > newest:
            raise InputError(
                f"{path}: has chunks of format {chunk_format}, from qspin {attrs['qspin_version']},"
                f" and this qspin reads up to format {newest}; {HOW_TO_UPGRADE}"
            )
        return ShardFile(
            path,
            Shard(*attrs["shard"].tolist(), *attrs["array"].tolist()),
            attrs["run"],
            attrs["compare"],
            attrs["qspin_version"],
            chunk_format,
            tuple(map(sys.intern, specs_in(file))),  # one copy for thousands of shards
            sorted(_record(file, name).task for name in file["chunks"]),
            str(attrs.get("kernel", "numpy")).split(", "),
        )


def read_chunk(path: Path, task: Task) -> Part:
    with opened(path, inspect=False) as file:
        return _record(file, _name(task)).decode()


def _name(task: Task) -> str:
    return f"{task[0]}-{task[1]}"


def _record(file: h5py.File, name: str) -> Record:
    data = file["chunks"][name][()].tobytes()
    record = Record.read(io.BytesIO(data), len(data))
    if record is None or _name(record.task) != name:
        raise ValueError("a chunk fails its checksum")
    return record
