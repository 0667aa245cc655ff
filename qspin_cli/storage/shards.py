"""The files written with --shard: the chunks of one shard, and what is needed to join them."""

import io
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from qspin_cli.case.problems import InputError
from qspin_cli.storage import checkpoints as chunks
from qspin_cli.storage.checkpoints import Part, Task
from qspin_cli.storage.destination import Destination
from qspin_cli.storage.result_files import checksum, opened, specs_in


@dataclass(frozen=True)
class Shard:
    """Number `index` of `count`. In a Slurm array it is the task `first + step·index`."""

    index: int
    count: int
    first: int = 0
    step: int = 1

    def task_id(self, index: int) -> int:
        return self.first + self.step * index


@dataclass(frozen=True)
class ShardHeader:
    """What a shard's file says about the run that it belongs to."""

    shard: Shard
    run: str  # the same in all shards of one run
    compare: str
    version: str
    chunk_format: int


@dataclass(frozen=True)
class ShardFile:
    """A shard's file as a merge first reads it: all but the chunks' arrays."""

    path: Path
    header: ShardHeader
    specs: tuple[str, ...]
    tasks: list[Task]  # sorted
    kernel: str


def write_shard(
    destination: Destination,
    header: ShardHeader,
    parts: Iterable[tuple[Task, Part]],
    command: str,
) -> Path | None:
    shard = header.shard

    def fill(file: h5py.File) -> None:
        file.attrs.update(
            shard=[shard.index, shard.count],
            array=[shard.first, shard.step],
            run=header.run,
            compare=header.compare,
            chunk_format=header.chunk_format,
            spec_checksum=checksum(*destination.origin.specs),
        )
        file.create_dataset("specs", data=destination.origin.specs, dtype=h5py.string_dtype())
        group = file.create_group("chunks")
        for task, part in parts:
            group[_name(task)] = np.frombuffer(chunks.encode(task, part), np.uint8)

    return destination.write(fill, command)


def _name(task: Task) -> str:
    return f"{task[0]}-{task[1]}"


def _record(file: h5py.File, name: str) -> tuple[Task, bytes]:
    data = file["chunks"][name][()].tobytes()
    record = chunks.read_record(io.BytesIO(data), len(data))
    if record is None or _name(record[0]) != name:
        raise ValueError("a chunk fails its checksum")
    return record


def read_shard(path: Path) -> ShardFile:
    """What a shard holds. It checks every chunk, so that damage shows before merging starts."""
    with opened(path) as file:
        attrs = file.attrs
        if "shard" not in attrs:
            raise InputError(f"{path}: is a whole result, not a shard; leave it out")
        if (chunk_format := int(attrs.get("chunk_format", 1))) > chunks.CHUNK_FORMAT:
            raise InputError(
                f"{path}: has chunks of format {chunk_format}, from qspin {attrs['qspin_version']},"
                f" and this qspin reads up to format {chunks.CHUNK_FORMAT}; upgrade qspin"
            )
        shard = Shard(*attrs["shard"].tolist(), *attrs["array"].tolist())
        return ShardFile(
            path,
            ShardHeader(
                shard, attrs["run"], attrs["compare"], attrs["qspin_version"], chunk_format
            ),
            tuple(map(sys.intern, specs_in(file))),  # one copy for thousands of shards
            sorted(_record(file, name)[0] for name in file["chunks"]),
            str(attrs.get("kernel", "numpy")),
        )


def read_chunk(path: Path, task: Task) -> Part:
    with opened(path, inspect=False) as file:
        return chunks.decode(_record(file, _name(task))[1])
