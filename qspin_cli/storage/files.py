"""Result files: recognising, reading and replacing them."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py

from qspin_cli.analysis.results import Scan, Trace
from qspin_cli.spec.problems import InputError
from qspin_cli.storage import layout, safety
from qspin_cli.version import VERSION

FORMAT_VERSION = 1

# What h5py raises for a file that is damaged.
DAMAGE = (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError)


@dataclass(frozen=True)
class Stored:
    """One case of a result file."""

    name: str
    spec: str
    result: Trace | Scan


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """A file that qspin wrote, in a format that this version knows. Otherwise InputError."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; 'qspin solve' writes results into outputs/")
    try:
        # Files are never changed in place, so they need no lock, which network disks may lack.
        with path.open("rb") as raw:
            if not h5py.is_hdf5(path):
                raise InputError(
                    f"{path}: is not an HDF5 file; name a result of 'qspin solve' or 'qspin scan'"
                )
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
    except DAMAGE as error:
        raise InputError(
            f"{path}: is damaged or incomplete ({error}); copy it again, or repeat the run"
        ) from None


def is_hdf5(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return path.is_file() and bool(h5py.is_hdf5(path))
    return False


def _cases(path: Path, file: h5py.File) -> list[h5py.Group]:
    if "shard" in file.attrs:
        raise InputError(f"{path}: is one shard of a run; join the shards with 'qspin merge' first")
    return [group for group in file.values() if "spec" in group.attrs]


def read_specs(path: Path) -> list[str]:
    with opened(path) as file:
        return [group.attrs["spec"] for group in _cases(path, file)]


def read_results(path: Path) -> list[Stored]:
    with opened(path) as file:
        return [
            Stored(group.attrs["name"], group.attrs["spec"], layout.read_result(group))
            for group in _cases(path, file)
        ]


class Destination:
    """Where a run will write. Raises InputError at once if it could not, or should not."""

    def __init__(self, path: Path, force: bool) -> None:
        self.path, self._force = path, force
        self.previous = path.with_name(f"{path.stem}.previous{path.suffix}")
        safety.check_writable(path)

    def claim(self, specs: Sequence[str], shard: tuple[int, int] | None = None) -> bool:
        """Whether a result of other input is in the way, and will be kept as `previous`."""
        old = self._contents(self.path)
        displaces = old is not None and old != (list(specs), shard)
        if displaces:
            self._contents(self.previous)
        return displaces

    def _contents(self, path: Path) -> tuple[list[str], tuple[int, ...] | None] | None:
        if not path.exists():
            return None
        try:
            with opened(path) as file:
                if "shard" in file.attrs:
                    return list(file["specs"].asstr()[()]), tuple(file.attrs["shard"].tolist())
                return [group.attrs["spec"] for group in _cases(path, file)], None
        except InputError:
            if self._force:
                return None
            raise InputError(
                f"{path}: is in the way, and is not a result that this qspin can read; choose"
                " another name with -o, or replace it with --force"
            ) from None

    def write(
        self,
        fill: Callable[[h5py.File], None],
        specs: Sequence[str],
        command: str,
        shard: tuple[int, int] | None = None,
    ) -> Path | None:
        """Writes the file whole or not at all. Returns where the old result was kept, if it was."""
        with safety.replacing(self.path) as temporary:
            with _Sink(temporary) as sink, h5py.File(sink, "w", track_order=True) as file:
                file.attrs["format_version"] = FORMAT_VERSION
                file.attrs["qspin_version"] = VERSION
                for library in ("numpy", "scipy"):
                    file.attrs[f"{library}_version"] = metadata.version(library)
                file.attrs["command"] = command.encode(errors="replace").decode()
                fill(file)
            # Another run may have written here in the meantime.
            if displaces := self.claim(specs, shard):
                safety.keep_as(self.path, self.previous)
        return self.previous if displaces else None

    def write_results(self, stored: Sequence[Stored], command: str) -> Path | None:
        def fill(file: h5py.File) -> None:
            for case in stored:
                group = file.create_group(layout.group_name(case.name))
                group.attrs.update(name=case.name, spec=case.spec)
                layout.write_result(group, case.result)

        return self.write(fill, [case.spec for case in stored], command)


class _Sink(io.FileIO):
    """A new file that keeps a failed write to itself until it is closed.

    The HDF5 library cannot recover from one, as on a full disk, and may crash when it closes.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "x+")
        self._failure: OSError | None = None

    def write(self, data: Any) -> int:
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

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        if self._failure:
            raise self._failure
