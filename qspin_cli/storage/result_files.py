"""Result files: reading them, and putting a new one in place without losing anything.

A file has attributes that say what wrote it, and a group for each case, which layout.py fills. A
shard's file has chunks in place of those groups: see shards.py.
"""

import errno
import io
import re
import struct
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from qspin_cli.case.problems import InputError
from qspin_cli.engine import kernels
from qspin_cli.observe.records import flattened
from qspin_cli.observe.searches import AnyResult
from qspin_cli.storage import layout, safety
from qspin_cli.version import HOW_TO_UPGRADE, VERSION

FORMAT_VERSION = 1

# What h5py raises for a file that is damaged.
_DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError)

# HDF5 keeps text in heaps that start so, and have no checksum. A file is searched in blocks.
_HEAP, _BLOCK = b"GCOL\x01\0\0\0", 2**20

# Each block of a dataset is written once and whole, so a cache of blocks would only cost time.
_NO_CACHE = {"rdcc_nslots": 1, "rdcc_nbytes": 0}
# Nor is a finished group touched again. A cache of so few headers fits in the processor's.
_HEADER_BYTES = 2**17

# A case is some forty small writes. So a file of many is built in memory, if its arrays are small.
_MANY_CASES, _MOST_BYTES_IN_MEMORY = 20, 2**27


class Damaged(InputError):
    """An HDF5 file that cannot be read through."""


@dataclass(frozen=True)
class Stored:
    """One case of a result file."""

    name: str
    spec: str
    result: AnyResult


@dataclass(frozen=True)
class Origin:
    """The input that a file comes from."""

    specs: list[str]
    digest: str  # of the cases before any seed was drawn, and of the shard
    shard: tuple[int, ...] | None = None

    def same_as(self, other: "Origin") -> bool:
        return self.digest == other.digest or (self.specs, self.shard) == (other.specs, other.shard)


@contextmanager
def opened(path: Path, inspect: bool = True) -> Iterator[h5py.File]:
    """A file that qspin wrote, in a format that this version knows. Otherwise InputError.

    Inspecting reads through the whole file, and need only be done once. A disk that fails gives an
    OSError, so that a good file is never called damaged.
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
                        f" and this qspin reads up to format {FORMAT_VERSION}; {HOW_TO_UPGRADE}"
                    )
                yield file
    except InputError:
        raise
    except PermissionError:
        raise InputError(f"{path}: may not be read; check its permissions") from None
    except _DAMAGE as error:
        # A damaged address makes a seek invalid. Any other failure is the disk's, and may pass.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise Damaged(
            f"{path}: is damaged or incomplete ({error}); copy it again, or repeat the run"
        ) from None


def is_hdf5(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return path.is_file() and bool(h5py.is_hdf5(path))
    return False


def _check_text_heaps(raw: BinaryIO) -> None:
    """Raises ValueError for garbled text, on which HDF5 may loop for ever.

    The file is read and not mapped, which some file systems cannot do.
    """
    size = raw.seek(0, io.SEEK_END)
    for first in range(0, size, _BLOCK):
        raw.seek(first)
        for heap in re.finditer(_HEAP, raw.read(_BLOCK + len(_HEAP) - 1)):
            raw.seek(first + heap.end())
            end = first + heap.start() + int.from_bytes(raw.read(8), "little")
            while raw.tell() + 16 <= min(end, size):
                place, (index, length) = raw.tell(), struct.unpack("<H6xQ", raw.read(16))
                step = 16 + -(-length // 8) * 8 if index else length
                if not 0 < step <= end - place:
                    raise ValueError("its text is garbled")
                raw.seek(min(place + step, size))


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


class Destination:
    """Where a run will write. A result of other input that is there is kept as `.previous`.

    Raises InputError if a file is in the way that is not qspin's, or is write-protected.
    """

    def __init__(self, path: Path, origin: Origin, force: bool) -> None:
        self.path, self.origin, self._force = path, origin, force
        self.kernels = {kernels.chosen()}  # all that had a part in the numbers
        for replaced in filter(None, (path, self._kept_as())):
            safety.check_unprotected(replaced)

    def _beside(self, label: str) -> Path:
        return self.path.with_name(f"{self.path.stem}.{label}{self.path.suffix}")

    def _kept_as(self) -> Path | None:
        """The name for the file that is there now, or None if it need not be kept."""
        try:
            old = self._origin_of(self.path)
        except Damaged:
            return self._beside("damaged")
        if not old or old.same_as(self.origin):
            return None
        with suppress(Damaged):
            self._origin_of(self._beside("previous"))
        return self._beside("previous")

    def _origin_of(self, path: Path) -> Origin | None:
        """The input of any file at this path. Raises Damaged for a shard that may be rerun."""
        if not path.is_file():
            return None
        try:
            with opened(path) as file:
                shard = tuple(file.attrs["shard"].tolist()) if "shard" in file.attrs else None
                return Origin(specs_in(file), file.attrs["input_digest"], shard)
        except InputError as error:
            if self._force:
                return None
            named_by_qspin = re.search(r"\.shard-\d+-of-\d+$", self.path.stem)
            if self.origin.shard and (named_by_qspin or isinstance(error, Damaged)):
                raise Damaged(*error.problems) from None
            raise InputError(
                f"{path}: is in the way, and is not a result that this qspin can read; choose"
                " another name with -o, or replace it with --force"
            ) from None

    def write(
        self, fill: Callable[[h5py.File], None], command: str, in_memory: bool = False
    ) -> Path | None:
        """Writes the file whole or not at all. Returns where the old one was kept, if it was."""
        kept = None

        @contextmanager
        def making_way() -> Iterator[None]:
            """Another run may have written here in the meantime, or be about to."""
            nonlocal kept
            with safety.locked(self.path):
                if kept := self._kept_as():
                    safety.keep_as(self.path, kept)
                yield

        with safety.replacing(self.path, making_way) as path, _created(path, in_memory) as file:
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["qspin_version"] = VERSION
            file.attrs["numpy_version"] = np.__version__
            file.attrs["scipy_version"] = _scipy_version()
            file.attrs["command"] = command.encode(errors="replace").decode()
            file.attrs["input_digest"] = self.origin.digest
            fill(file)
            file.attrs["kernel"] = ", ".join(sorted(self.kernels))
        return kept

    def write_results(self, stored: Sequence[Stored], command: str) -> Path | None:
        def fill(file: h5py.File) -> None:
            for case in stored:
                about = {"name": case.name, "spec": case.spec, "spec_checksum": checksum(case.spec)}
                layout.write_result(file, case.name, case.result, about)

        sizes = (array.nbytes for case in stored for array in flattened(case.result).values())
        in_memory = len(stored) >= _MANY_CASES and sum(sizes) <= _MOST_BYTES_IN_MEMORY
        return self.write(fill, command, in_memory)


def _scipy_version() -> str:
    """From the name of its record beside it. Asking it or `importlib` would slow the start."""
    spec = find_spec("scipy")
    records = (
        list(Path(spec.origin).parents[1].glob("scipy-*-info")) if spec and spec.origin else []
    )
    if len(records) == 1:
        return records[0].stem.split("-")[1]
    import scipy

    return str(scipy.__version__)


@contextmanager
def _created(path: Path, in_memory: bool) -> Iterator[h5py.File]:
    """A new HDF5 file, which is written as it grows, or else at the end of the block."""
    options = {"libver": layout.FORMATS, "track_order": True, **_NO_CACHE}
    # Before version 2, HDF5 gives the image of a file a wrong checksum.
    if in_memory := in_memory and h5py.version.hdf5_version_tuple >= (2,):
        options |= {"driver": "core", "backing_store": False, "block_size": 2**22}
    with (
        _Sink(path) as sink,
        h5py.File(f"{path}-image" if in_memory else sink, "w", **options) as file,
    ):
        cache = file.id.get_mdc_config()
        cache.set_initial_size, cache.initial_size, cache.min_size = True, *[_HEADER_BYTES] * 2
        file.id.set_mdc_config(cache)
        yield file
        if in_memory:
            file.flush()
            sink.write(file.id.get_file_image())


class _Sink(io.FileIO):
    """A new file that keeps a failed write to itself until it is closed.

    The HDF5 library cannot recover from one, as on a full disk, and may crash when it closes.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "x+")
        self._failure: OSError | None = None

    def write(self, data: bytes) -> int:  # type: ignore[override]
        view = memoryview(data).cast("B")
        done = 0
        try:
            while done < len(view) and not self._failure:
                done += super().write(view[done:])
        except OSError as error:
            self._failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return 0

    def __exit__(self, *details: object) -> None:
        self.close()
        if self._failure:
            raise self._failure
