"""Lets one run at a time replace an output, also from different machines.

NFS and Lustre may be mounted without file locks, but renaming is atomic on both. The lock is a
folder that holds one file, named after its owner. It is taken by renaming a folder onto it, which
fails while that file is there. It is broken by removing the file, which cannot hit a later owner.
"""

import os
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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
