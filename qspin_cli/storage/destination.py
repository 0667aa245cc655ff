"""Putting a new result in place without losing anything."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py

from qspin_cli.case.problems import InputError
from qspin_cli.engine import kernels
from qspin_cli.storage import layout, safety
from qspin_cli.storage.result_files import (
    FORMAT_VERSION,
    Damaged,
    Stored,
    checksum,
    opened,
    specs_in,
)
from qspin_cli.storage.safety import locked
from qspin_cli.version import VERSION

DAMAGED = "damaged"


@dataclass(frozen=True)
class Origin:
    """The input that a file comes from."""

    specs: list[str]
    digest: str  # of the cases before any seed was drawn, and of the shard
    shard: tuple[int, ...] | None = None

    def same_as(self, other: "Origin") -> bool:
        return self.digest == other.digest or (self.specs, self.shard) == (other.specs, other.shard)


class Destination:
    """Where a run will write. Raises InputError if a file that is not qspin's is in the way."""

    def __init__(self, path: Path, origin: Origin, force: bool) -> None:
        self.path, self.origin, self._force = path, origin, force
        self.kernels = {kernels.chosen()}  # all that had a part in the numbers
        for replaced in filter(None, (path, self._kept_as())):
            safety.check_unprotected(replaced)

    def _beside(self, label: str) -> Path:
        return self.path.with_name(f"{self.path.stem}.{label}{self.path.suffix}")

    def _kept_as(self) -> Path | None:
        """The name for the file that is there now, or None if it need not be kept."""
        old = self._origin_of(self.path)
        if old == DAMAGED:
            return self._beside(DAMAGED)
        if not isinstance(old, Origin) or old.same_as(self.origin):
            return None
        self._origin_of(previous := self._beside("previous"))
        return previous

    def _origin_of(self, path: Path) -> Origin | str | None:
        """The input of any file at this path, or DAMAGED for a broken shard that may be rerun."""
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
                return DAMAGED
            raise InputError(
                f"{path}: is in the way, and is not a result that this qspin can read; choose"
                " another name with -o, or replace it with --force"
            ) from None

    def write(self, fill: Callable[[h5py.File], None], command: str) -> Path | None:
        """Writes the file whole or not at all. Returns where the old one was kept, if it was."""
        kept = None

        @contextmanager
        def making_way() -> Iterator[None]:
            """Another run may have written here in the meantime, or be about to."""
            nonlocal kept
            with locked(self.path):
                if kept := self._kept_as():
                    safety.keep_as(self.path, kept)
                yield

        with (
            safety.replacing(self.path, making_way) as temporary,
            _Sink(temporary) as sink,
            h5py.File(sink, "w", libver=("v108", "v110"), track_order=True) as file,
        ):
            file.attrs["format_version"] = FORMAT_VERSION
            file.attrs["qspin_version"] = VERSION
            file.attrs["kernel"] = ", ".join(sorted(self.kernels))
            for library in ("numpy", "scipy"):
                file.attrs[f"{library}_version"] = metadata.version(library)
            file.attrs["command"] = command.encode(errors="replace").decode()
            file.attrs["input_digest"] = self.origin.digest
            fill(file)
        return kept

    def write_results(self, stored: Sequence[Stored], command: str) -> Path | None:
        def fill(file: h5py.File) -> None:
            for case in stored:
                group = file.create_group(layout.group_name(case.name))
                group.attrs.update(
                    name=case.name, spec=case.spec, spec_checksum=checksum(case.spec)
                )
                layout.write_result(group, case.result)

        return self.write(fill, command)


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
