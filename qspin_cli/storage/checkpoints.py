"""Finished chunks, saved beside the output so that a stopped run can go on.

A checkpoint is a journal: one line of JSON, then records that are only ever appended. A kill can
tear the last record alone, and its checksum shows that. Every run writes a journal of its own, so
nothing needs a lock.
"""

import glob
import io
import json
import os
import secrets
import struct
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import starmap
from pathlib import Path
from typing import BinaryIO, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from qspin_cli.maths.arrays import Numbers
from qspin_cli.version import VERSION

# A chunk's arrays by name, for code that only carries them. jobs/parts.py says what they are.
Part: TypeAlias = Mapping[str, Numbers]
Task: TypeAlias = tuple[int, int]  # which job, and which of its chunks

# Raised whenever the arrays of a part change their names or meaning. Checkpoints of another format
# are not used, and compat/chunks.py converts the shards of an older one.
CHUNK_FORMAT = 2

_HEAD = struct.Struct("<QQQ")  # job, chunk, bytes that follow before the checksum
_CHECKSUM = struct.Struct("<I")

# In a journal each part has one more array, which names the kernel that computed it.
_KERNEL = "@kernel"

# Chunks wait in memory for the next save, unless they take more bytes than this.
_MOST_BUFFERED, _BYTES_PER_ARRAY = 2**26, 128

# The results of a job's spread work are numbered from here on, above all of its chunks.
_SPREAD = 2**40


def spread_task(job: int, call: int, item: int) -> Task:
    """The number under which an item of a job's spread work is saved."""
    return job, (call + 1) * _SPREAD + item


def _is_chunk(task: Task) -> bool:
    return task[1] < _SPREAD


def is_part(value: object) -> TypeGuard[Part]:
    """Whether `encode` and `decode` would give it back as it is."""
    return type(value) is dict and all(
        type(name) is str and type(array) is np.ndarray and not array.dtype.hasobject
        for name, array in value.items()
    )


def encode(task: Task, part: Part) -> bytes:
    """One record: a head, the names and then each array in NumPy's format, and a checksum."""
    file = io.BytesIO()
    for array in (np.array(list(part)), *part.values()):
        np.lib.format.write_array(file, array, allow_pickle=False)
    head, payload = _HEAD.pack(*task, file.tell()), file.getvalue()
    return b"".join((head, payload, _CHECKSUM.pack(zlib.crc32(payload, zlib.crc32(head)))))


class Record(NamedTuple):
    """One encoded part, whose checksum is right."""

    task: Task
    payload: bytes

    @classmethod
    def read(cls, file: BinaryIO, size: int) -> "Record | None":
        """The next record in a file of this size, or None if it is cut short or damaged."""
        head = file.read(_HEAD.size)
        if len(head) < _HEAD.size:
            return None
        job, chunk, length = _HEAD.unpack(head)
        if file.tell() + length + _CHECKSUM.size > size:
            return None
        payload = file.read(length)
        intact = file.read(_CHECKSUM.size) == _CHECKSUM.pack(zlib.crc32(payload, zlib.crc32(head)))
        return cls((job, chunk), payload) if intact else None

    def decode(self) -> dict[str, Numbers]:
        file, read = io.BytesIO(self.payload), np.lib.format.read_array
        return {str(name): read(file) for name in read(file)}


def _journals(output: Path, identity: str = "") -> list[Path]:
    """The output's journals, of one input or of any, oldest first."""
    found = []
    for path in output.parent.glob(f"{glob.escape(output.name)}.{identity or '*'}-*.checkpoint"):
        with suppress(OSError):
            found.append((path.stat().st_mtime, path))
    return [path for _, path in sorted(found)]


def _usable(output: Path, identity: str) -> Iterator[tuple[Path, str, list[int | None]]]:
    """The journals that this version wrote for the input, each with its run and its seeds."""
    for path in _journals(output, identity):
        with suppress(OSError, ValueError, KeyError, TypeError):
            with path.open("rb") as file:
                header = json.loads(file.readline())
            if (header["version"], header["chunk_format"]) == (VERSION, CHUNK_FORMAT):
                yield path, header["run"], list(header["seeds"])


def _places(path: Path) -> Iterator[tuple[Task, int]]:
    """Where each intact record starts."""
    with suppress(OSError), path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        file.readline()
        while record := Record.read(file, size):
            yield record.task, file.tell() - _HEAD.size - len(record.payload) - _CHECKSUM.size


def saved_seeds(output: Path, identity: str) -> list[int | None] | None:
    """The seed of each case, from the run of this input that got furthest."""
    runs: dict[str, tuple[list[int | None], list[Path]]] = {}
    for path, run, seeds in _usable(output, identity):
        runs.setdefault(run, (seeds, []))[1].append(path)
    ranked = list(runs.values())
    if len(ranked) > 1:
        ranked.sort(key=lambda run: len({task for path in run[1] for task, _ in _places(path)}))
    return ranked[-1][0] if ranked else None


class Checkpoint:
    """The finished chunks of one run, which are saved every `interval` seconds.

    `identity` stands for the input as given, and `run` for it with its seeds and chunks.
    """

    def __init__(
        self,
        output: Path,
        identity: str,
        run: str,
        seeds: list[int | None],
        interval: float,
        warn: Callable[[str], None],
    ) -> None:
        self._output, self._identity, self._run = output, identity, run
        self._interval, self._warn = interval, warn
        header = {"qspin": "checkpoint", "version": VERSION, "chunk_format": CHUNK_FORMAT}
        self._header = json.dumps(header | {"run": run, "seeds": seeds}).encode() + b"\n"
        self._path = output.with_name(f"{output.name}.{identity}-{secrets.token_hex(4)}.checkpoint")
        self._places: dict[Task, tuple[Path, int]] = {}
        self._buffer: dict[Task, Part] = {}
        self._buffered, self._size = 0, 0  # bytes in the buffer, and in the journal
        self._last_save, self._failing = time.monotonic(), False
        self.saved = 0  # chunks that are safe on disk

    def resume(self) -> None:
        """Takes in what earlier runs of the same work have saved."""
        for path, run, _ in _usable(self._output, self._identity):
            if run == self._run:
                self._places |= {task: (path, place) for task, place in _places(path)}
        self.saved = sum(map(_is_chunk, self._places))

    def foreign(self) -> list[Path]:
        """The journals of this output that other input or another version has left."""
        usable = {path for path, _, _ in _usable(self._output, self._identity)}
        return [path for path in _journals(self._output) if path not in usable]

    def __contains__(self, task: Task) -> bool:
        return task in self._places

    def load(self, task: Task) -> tuple[Part, str] | None:
        """A saved part and its kernel. None if there is none, or a finished run has removed it."""
        if task in self._places:
            path, place = self._places[task]
            with suppress(OSError), path.open("rb") as file:
                file.seek(place)
                record = Record.read(file, os.fstat(file.fileno()).st_size)
                if record and record.task == task:
                    part = record.decode()
                    return part, str(part.pop(_KERNEL, "unknown"))
            del self._places[task]
            self.saved -= _is_chunk(task)
        return None

    def add(self, task: Task, part: object, kernel: str) -> None:
        """Holds a part for the next save. On a full disk, one past the buffer is dropped.

        Spread work that belongs to no job, or whose result is no part, is not saved.
        """
        if task[0] >= 0 and is_part(part) and self._buffered <= _MOST_BUFFERED:
            # Most runs end before a save, and copying is many times quicker than encoding.
            held = {name: x.copy("A") for name, x in part.items()} | {_KERNEL: np.array(kernel)}
            self._buffer[task] = held
            self._buffered += sum(x.nbytes + _BYTES_PER_ARRAY for x in held.values())
        self.save_if_due()

    def save_if_due(self) -> None:
        overfull = self._buffered > _MOST_BUFFERED and not self._failing
        if self._buffer and (overfull or time.monotonic() - self._last_save >= self._interval):
            self.save()

    def save(self) -> None:
        """Writes what is held. A failure does not stop the run, and the next save tries again."""
        try:
            if self._buffer:
                self._append()
        except OSError as error:
            with suppress(OSError):  # what did not fit must not keep the disk full
                if self._size:
                    os.truncate(self._path, self._size)
                else:
                    self._path.unlink()
            if not self._failing:
                self._warn(
                    f"{self._path}: cannot be written ({error.strerror}); the run goes on and keeps"
                    " trying, but until that succeeds a stop loses the newest chunks"
                )
            self._failing = True
        else:
            self.saved += sum(map(_is_chunk, self._buffer))
            self._buffer, self._buffered, self._failing = {}, 0, False
        self._last_save = time.monotonic()

    def _append(self) -> None:
        with self._path.open("ab") as file:
            if file.tell() < self._size:  # another run of this input has finished, and removed it
                self._size = 0
            if file.tell() > self._size:  # a failed save left a torn record
                file.truncate(self._size)
            file.write(b"" if self._size else self._header)
            file.writelines(starmap(encode, self._buffer.items()))
            file.flush()
            os.fsync(file.fileno())
            self._size = file.tell()

    def discard(self) -> None:
        """Once the result is safe, removes every journal of this input."""
        for path in _journals(self._output, self._identity):
            with suppress(OSError):
                path.unlink()
