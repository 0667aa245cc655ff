"""Result files: recognising and reading them."""

import mmap
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import h5py

from qspin_cli.case.problems import InputError
from qspin_cli.observe.searches import AnyResult
from qspin_cli.storage import layout

FORMAT_VERSION = 1

# What h5py raises for a file that is damaged.
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError)


class Damaged(InputError):
    """An HDF5 file that cannot be read through."""


@dataclass(frozen=True)
class Stored:
    """One case of a result file."""

    name: str
    spec: str
    result: AnyResult


@contextmanager
def opened(path: Path, inspect: bool = True) -> Iterator[h5py.File]:
    """A file that qspin wrote, in a format that this version knows. Otherwise InputError.

    Inspecting reads through the whole file, and need only be done once.
    """
    if not path.is_file():
        raise InputError(f"{path}: no such file; 'qspin solve' writes results into outputs/")
    try:
        # Files are never changed in place, so they need no lock, which network disks may lack.
        with path.open("rb") as raw:
            if not h5py.is_hdf5(path):
                raise InputError(
                    f"{path}: is not an HDF5 file; name a result of 'qspin solve' or 'qspin scan'"
                )
            if inspect:
                _check_text_heaps(raw)
            with h5py.File(raw, "r") as file:
                if "qspin_version" not in file.attrs:
                    raise InputError(
                        f"{path}: was not written by qspin; name a result of 'qspin solve' or"
                        " 'qspin scan'"
                    )
                if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                    raise InputError(
                        f"{path}: has format {version}, from qspin {file.attrs['qspin_version']},"
                        f" and this qspin reads up to format {FORMAT_VERSION}; upgrade qspin"
                    )
                yield file
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path}: may not be read; check its permissions") from None
    except _DAMAGE as error:
        raise Damaged(
            f"{path}: is damaged or incomplete ({error}); copy it again, or repeat the run"
        ) from None


def is_hdf5(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return path.is_file() and bool(h5py.is_hdf5(path))
    return False


def _check_text_heaps(raw: BinaryIO) -> None:
    """Raises ValueError for garbled text, on which HDF5 may loop for ever: it has no checksum."""
    with mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = -1
        while (start := data.find(b"GCOL\x01\0\0\0", start + 1)) >= 0:
            place, end = start + 16, start + int.from_bytes(data[start + 8 : start + 16], "little")
            while place + 16 <= min(end, len(data)):
                index, length = struct.unpack_from("<H6xQ", data, place)
                step = 16 + -(-length // 8) * 8 if index else length
                if not 0 < step <= end - place:
                    raise ValueError("its text is garbled")
                place += step


def _groups(file: h5py.File) -> list[h5py.Group]:
    """The groups of the cases. A user may have added others."""
    root = file["/"]  # older h5py iterates the file itself by name, and not in the order written
    return [root[name] for name in root if "spec" in root[name].attrs]


def checksum(*specs: str) -> int:
    """The CRC-32 of stored cases. HDF5 has none for text, but protects this as a number."""
    return zlib.crc32("\0".join(specs).encode(errors="surrogateescape"))


def _verified(group: h5py.Group, *specs: str) -> list[str]:
    """The stored cases, if they fit their checksum. The first release stored none."""
    if group.attrs.get("spec_checksum") not in (None, checksum(*specs)):
        raise ValueError("a stored case fails its checksum")
    return list(specs)


def _spec(group: h5py.Group) -> str:
    return _verified(group, _text(group, "spec"))[0]


def specs_in(file: h5py.File) -> list[str]:
    if "shard" in file.attrs:
        return _verified(file, *file["specs"].asstr()[()])
    return [_spec(group) for group in _groups(file)]


def _text(group: h5py.Group, name: str) -> str:
    if not isinstance(value := group.attrs[name], str):
        raise ValueError(f"the {name} of {group.name} is not text")
    return value


def read_specs(path: Path) -> list[str]:
    with opened(path) as file:
        return specs_in(file)


def read_results(path: Path) -> list[Stored]:
    with opened(path) as file:
        if "shard" in file.attrs:
            raise InputError(
                f"{path}: is one shard of a run; join the shards with 'qspin merge' first"
            )
        if not (groups := _groups(file)):
            raise ValueError("it holds no case")
        return [Stored(_text(g, "name"), _spec(g), layout.read_result(g)) for g in groups]
