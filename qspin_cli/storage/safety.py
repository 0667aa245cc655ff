"""Writing a file so that its name always holds either the old file or the whole new one."""

import errno
import os
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

from qspin_cli.case.problems import InputError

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


# Lets one run at a time replace an output, also from different machines.
#
# NFS and Lustre may be mounted without file locks, but renaming is atomic on both. The lock is a
# folder that holds one file, named after its owner. It is taken by renaming a folder onto it, which
# fails while that file is there. It is broken by removing the file, which cannot hit a later owner.

# A lock is held for two renames and one look at the old file. An owner that keeps it for this long
# was killed. The wait is timed here, because the clocks of a cluster differ.
_PATIENCE_SECONDS = 30.0
_SECONDS_BETWEEN_TRIES = 0.02


def _machine() -> str:
    """A name that two processes share if their process numbers mean the same."""
    name = socket.gethostname()
    with suppress(OSError):  # containers may share a host name
        name += str(Path("/proc/self/ns/pid").readlink())
    return f"{zlib.crc32(os.fsencode(name)):08x}"


def _has_ended(owner: str) -> bool:
    machine, _, rest = owner.partition("-")
    if os.name == "posix" and machine == _machine():
        try:
            os.kill(int(rest.partition("-")[0]), 0)  # signal 0 only asks
        except (OSError, ValueError) as error:
            return isinstance(error, ProcessLookupError)
    return False


def _release(lock: Path, owners: list[str]) -> None:
    with suppress(OSError):
        for owner in owners:
            (lock / owner).unlink(missing_ok=True)
        lock.rmdir()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Holds the lock of an output, after waiting for any other owner."""
    path = path.resolve()
    lock = path.with_name(f".{path.name[:50]}.qspin-lock")
    me = f"{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    claim = path.with_name(f".{me}.qspin-tmp")
    try:
        claim.mkdir()
        with suppress(OSError):  # whoever may replace the output may also break the lock
            shutil.copymode(path.parent, claim)
        (claim / me).touch()
        _acquire(lock, claim, me)
        yield
    finally:
        _release(lock, [me])
        _release(claim, [me])


def _acquire(lock: Path, claim: Path, me: str) -> None:
    seen: list[str] = []
    since = time.monotonic()
    while True:
        try:
            claim.rename(lock)
            return
        except OSError as error:
            owners = []
            with suppress(OSError):
                owners = [entry.name for entry in lock.iterdir()]
            if me in owners:  # NFS can repeat a rename, and report that the second one failed
                return
            if owners != seen:
                seen, since = owners, time.monotonic()
            waited = time.monotonic() - since
            if waited > 2 * _PATIENCE_SECONDS:
                raise OSError(
                    error.errno, f"{error.strerror}; remove this lock, and repeat", str(lock)
                ) from None
            if waited > _PATIENCE_SECONDS or all(map(_has_ended, owners)):
                _release(lock, owners)
        time.sleep(_SECONDS_BETWEEN_TRIES)
