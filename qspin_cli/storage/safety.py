"""Writing a file so that its name always holds either the old file or the whole new one."""

import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qspin_cli.spec.problems import InputError

# A temporary file that nobody has written to for this long was left by a killed run.
_ABANDONED_SECONDS = 24 * 3600


def _temporary(path: Path) -> Path:
    return path.with_name(f".{path.name[:50]}.{secrets.token_hex(6)}.qspin-tmp")


def check_writable(path: Path) -> None:
    """Creates the folder, and raises InputError unless a file can be put at this path."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device; give -o the name of a file")
        path.resolve().parent.mkdir(parents=True, exist_ok=True)
        probe = _temporary(path.resolve())
        try:
            probe.write_bytes(b"0")
        finally:
            with suppress(OSError):
                probe.unlink()
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be written ({getattr(error, 'strerror', None) or error}); choose"
            " another place with -o"
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary path, which takes the place of `path` if the block succeeds."""
    path = path.resolve()
    temporary = _temporary(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):
        for stale in path.parent.glob(".*.qspin-tmp"):
            if time.time() - stale.stat().st_mtime > _ABANDONED_SECONDS:
                stale.unlink()


def keep_as(path: Path, copy: Path) -> None:
    """Gives a file a second name, so that its first is never left empty."""
    with replacing(copy) as temporary:
        try:
            os.link(path.resolve(), temporary)
        except OSError:  # some file systems have no hard links
            shutil.copy2(path, temporary)
