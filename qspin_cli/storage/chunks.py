"""The result of one chunk, as bytes that show whether they were damaged."""

import io
import struct
import zlib
from collections.abc import Mapping
from typing import BinaryIO, TypeAlias

import numpy as np

from qspin_cli.maths.arrays import Numbers

# A chunk's arrays by name, for code that only carries them. jobs/parts.py says what they are.
Part: TypeAlias = Mapping[str, Numbers]
Task: TypeAlias = tuple[int, int]  # which job, and which of its chunks

# Raised whenever the arrays of a part change their names or meaning. Checkpoints of another format
# are not used, and running/released_chunks.py converts the shards of an older one.
CHUNK_FORMAT = 2

_HEAD = struct.Struct("<QQQ")  # job, chunk, bytes that follow before the checksum
_CHECKSUM = struct.Struct("<I")


def is_part(value: object) -> bool:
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


def read_record(file: BinaryIO, available: int) -> tuple[Task, bytes] | None:
    """The next record's task and payload, or None if it is cut short or damaged."""
    head = file.read(_HEAD.size)
    if len(head) < _HEAD.size:
        return None
    job, chunk, length = _HEAD.unpack(head)
    if _HEAD.size + length + _CHECKSUM.size > available:
        return None
    payload = file.read(length)
    intact = file.read(_CHECKSUM.size) == _CHECKSUM.pack(zlib.crc32(payload, zlib.crc32(head)))
    return ((job, chunk), payload) if intact else None


def decode(payload: bytes) -> Part:
    """The part in a record's payload."""
    file = io.BytesIO(payload)
    return {str(name): np.lib.format.read_array(file) for name in np.lib.format.read_array(file)}
