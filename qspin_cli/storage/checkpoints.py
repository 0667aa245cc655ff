"""Finished chunks, saved beside the output so that a stopped run can go on.

A checkpoint is a journal: one line of JSON, then records that are only ever appended. A kill can
tear the last record alone, and its checksum shows that. Every run writes a journal of its own, so
nothing needs a lock.
"""

import glob
import json
import os
import secrets
import time
from contextlib import suppress
from pathlib import Path

from qspin_cli.storage import chunks
from qspin_cli.storage.chunks import Part, Task

# Chunks wait in memory for the next save, unless they take more than this.
_MOST_BUFFERED = 2**26


def journals(output: Path, identity: str = "") -> list[Path]:
    """Those of one input, or of any, oldest first."""
    found = []
    for path in output.parent.glob(f"{glob.escape(output.name)}.{identity or '*'}-*.checkpoint"):
        with suppress(OSError):
            found.append((path.stat().st_mtime, path))
    return [path for _, path in sorted(found)]


def saved_seeds(output: Path, identity: str) -> list[int | None] | None:
    """The seeds that the latest run of this input used, one for each case."""
    for path in reversed(journals(output, identity)):
        with suppress(OSError, ValueError, KeyError, TypeError), path.open("rb") as file:
            return list(json.loads(file.readline())["seeds"])
    return None


class Checkpoint:
    """`identity` stands for the input as given, and `run` for it with its seeds and chunks."""

    def __init__(
        self, output: Path, identity: str, run: str, seeds: list[int | None], interval: float
    ) -> None:
        self._output, self._identity, self._interval = output, identity, interval
        self._header = (
            json.dumps({"qspin": "checkpoint", "run": run, "seeds": seeds}).encode() + b"\n"
        )
        self._path = output.with_name(f"{output.name}.{identity}-{secrets.token_hex(4)}.checkpoint")
        self._places: dict[Task, tuple[Path, int]] = {}
        self._buffer, self._buffered = bytearray(), 0
        self._last_save, self._size = time.monotonic(), 0
        self.saved = 0  # chunks that are safe on disk
        self.failure: OSError | None = None

    def resume(self) -> None:
        """Takes in what earlier runs of the same work have saved."""
        for path in journals(self._output, self._identity):
            with suppress(OSError), path.open("rb") as file:
                size = os.fstat(file.fileno()).st_size
                if file.readline() == self._header:
                    while record := chunks.read_record(file, size - (place := file.tell())):
                        self._places[record[0]] = path, place
        self.saved = len(self._places)

    def __contains__(self, task: Task) -> bool:
        return task in self._places

    def load(self, task: Task) -> Part | None:
        """None if it was not saved, or if another run has since finished and removed it."""
        if task in self._places:
            path, place = self._places[task]
            with suppress(OSError), path.open("rb") as file:
                file.seek(place)
                if record := chunks.read_record(file, os.fstat(file.fileno()).st_size - place):
                    return chunks.decode(record[1])
            del self._places[task]
        return None

    def add(self, task: Task, part: Part) -> None:
        if self.failure is None:
            self._buffer += chunks.encode(task, part)
            self._buffered += 1
            if (
                time.monotonic() - self._last_save >= self._interval
                or len(self._buffer) > _MOST_BUFFERED
            ):
                self.save()

    def save(self) -> None:
        """A failure, such as a full disk, is kept in `failure` and does not stop the run."""
        if self._buffer:
            try:
                with self._path.open("ab") as file:
                    file.write(b"" if file.tell() else self._header)
                    file.write(self._buffer)
                    file.flush()
                    os.fsync(file.fileno())
                    self._size = file.tell()
                self.saved += self._buffered
            except OSError as error:
                self.failure = error
                with suppress(OSError):  # what did not fit must not keep the disk full
                    os.truncate(self._path, self._size)
                    if not self._size:
                        self._path.unlink()
        self._buffer, self._buffered, self._last_save = bytearray(), 0, time.monotonic()

    def discard(self) -> None:
        """Once the result is safe, removes every journal of this input."""
        for path in journals(self._output, self._identity):
            with suppress(OSError):
                path.unlink()
