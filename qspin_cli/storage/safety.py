"""Writing a file so that its name always holds either the old file or the whole new one."""

import errno
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

from qspin_cli.spec.problems import InputError

# A temporary file that nobody has written to for this long was left by a killed run.
_ABANDONED_SECONDS = 24 * 3600

# Windows cannot rename onto a file that is open. A virus scanner soon lets go of it.
_PAUSES_FOR_A_READER = (0.05, 0.2, 0.5, 1.0)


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
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be written ({getattr(error, 'strerror', None) or error}); choose"
            " another place with -o"
        ) from None


@contextmanager
def replacing(
    path: Path, guard: Callable[[], AbstractContextManager[object]] = nullcontext
) -> Iterator[Path]:
    """Yields a temporary path, which takes the place of `path` if the block succeeds.

    The renaming alone happens within `guard()`.
    """
    path = path.resolve()
    temporary = _temporary(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        with guard():
            _rename(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):
        for stale in path.parent.glob(".*.qspin-tmp"):
            if time.time() - stale.stat().st_mtime > _ABANDONED_SECONDS:
                (shutil.rmtree if stale.is_dir() else os.unlink)(stale)


def _rename(temporary: Path, path: Path) -> None:
    for pause in (0.0, *_PAUSES_FOR_A_READER):
        time.sleep(pause)
        with suppress(PermissionError):
            temporary.replace(path)
            return
    raise PermissionError(
        errno.EACCES,
        "may not be replaced; close any program that has it open, or check its permissions",
        str(path),
    )


def keep_as(path: Path, copy: Path) -> None:
    """Gives a file a second name, so that its first is never left empty."""
    with replacing(copy) as temporary:
        try:
            os.link(path.resolve(), temporary)
        except OSError:  # some file systems have no hard links
            shutil.copy2(path, temporary)
