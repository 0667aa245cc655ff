"""The result of one chunk, as bytes that show whether they were damaged."""

import io
import struct
import zlib
from collections.abc import Mapping
from typing import BinaryIO, TypeAlias

import numpy as np

from qspin_cli.maths.arrays import Numbers

Part: TypeAlias = Mapping[str, Numbers]
Task: TypeAlias = tuple[int, int]  # which job, and which of its chunks

_HEAD = struct.Struct("<QQQ")  # job, chunk, bytes that follow before the checksum
_CHECKSUM = struct.Struct("<I")


def encode(task: Task, part: Part) -> bytes:
    """The names, and then each array, in NumPy's own format."""
    payload = io.BytesIO()
    for array in (np.array(list(part)), *part.values()):
        np.lib.format.write_array(payload, array, allow_pickle=False)
    record = _HEAD.pack(*task, payload.tell()) + payload.getvalue()
    return record + _CHECKSUM.pack(zlib.crc32(record))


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
    file = io.BytesIO(payload)
    return {str(name): np.lib.format.read_array(file) for name in np.lib.format.read_array(file)}
