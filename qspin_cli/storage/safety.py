"""Writing a file so that its name always holds either the old file or the whole new one.

All of it must hold on a network disk that many machines write to. NFS repeats a request whose
answer was lost, and then reports the failure of the repeat: see BUGS in link(2) and rename(2). So
after any failed link, rename or mkdir, we look at what has happened.
"""

import errno
import os
import platform
import re
import secrets
import shutil
import stat
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

from qspin_cli.case.problems import InputError

# A full disk, a full quota, and a limit on the size of a file.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# A temporary file that nobody has written to for this long was left by a killed run.
_ABANDONED_SECONDS = 24 * 3600

# Windows cannot rename onto a file that is open. A virus scanner soon lets go of it.
_PAUSES_FOR_A_READER = (0.05, 0.2, 0.5, 1.0)

# A lock is held for two renames and one look at the old file. An owner that keeps it for this long
# was killed. The wait is timed here, because the clocks of a cluster differ.
_PATIENCE_SECONDS = 30.0
_SECONDS_BETWEEN_TRIES = 0.02


def check_writable(path: Path) -> None:
    """Creates the folder, and raises InputError unless a file can be put at this path."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device; give -o the name of a file")
        check_unprotected(path)
        path.resolve().parent.mkdir(parents=True, exist_ok=True)
        with _temporary(path.resolve()) as probe:
            probe.write_bytes(b"0")
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be written ({getattr(error, 'strerror', None) or error}); choose"
            " another place with -o"
        ) from None


def check_unprotected(path: Path) -> None:
    """Raises InputError if there is a file at this path that is not to be replaced.

    A rename asks only the folder, and root may write anything, so the file's mode is read here.
    """
    if not path.is_file():
        return
    file, folder = path.stat(), path.resolve().parent.stat()
    if not file.st_mode & 0o222 or not os.access(path, os.W_OK):
        raise InputError(f"{path}: is write-protected; make it writable, or choose another name")
    if folder.st_mode & stat.S_ISVTX and os.geteuid() not in (0, file.st_uid, folder.st_uid):
        raise InputError(
            f"{path}: is another user's, and in this folder only they may replace it; choose"
            " another name"
        )


@contextmanager
def replacing(
    path: Path, guard: Callable[[], AbstractContextManager[object]] = nullcontext
) -> Iterator[Path]:
    """Yields a temporary path, which takes the place of `path` if the block succeeds.

    The renaming alone happens within `guard()`. A failure of the disk is raised as an OSError that
    names `path`, since the temporary file means nothing to a user.
    """
    target = path.resolve()
    try:
        with _temporary(target) as temporary:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            with guard():
                check_unprotected(path)
                _rename(temporary, target)
    except OSError as error:
        unnamed = error.filename is None and error.errno in (*NO_ROOM, errno.EIO, errno.ESTALE)
        if unnamed or ".qspin-tmp" in str(error.filename):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    _remove_abandoned(target.parent)


def keep_as(path: Path, copy: Path) -> None:
    """Gives a file a second name, so that its first is never left empty."""
    if sys.platform == "win32":  # there an open file cannot be renamed under any of its names
        _rename(path, path)
    with replacing(copy) as temporary:
        try:
            os.link(path.resolve(), temporary)
        except OSError:
            with suppress(shutil.SameFileError):  # the link was made after all
                shutil.copy2(path, temporary)  # some file systems have no hard links


@contextmanager
def _temporary(path: Path) -> Iterator[Path]:
    """A new name beside the path. Whatever still has it after the block is removed.

    The name says when it was made, because a hard link or a copy has the age of its original.
    """
    stamp = f"{int(time.time())}-{secrets.token_hex(6)}"
    temporary = path.with_name(f".{path.name[:50]}.{stamp}.qspin-tmp")
    try:
        yield temporary
    finally:
        _remove(temporary)


def _remove(temporary: Path) -> None:
    with suppress(OSError):
        (shutil.rmtree if temporary.is_dir() else os.unlink)(temporary)


def _remove_abandoned(folder: Path) -> None:
    """Removes the temporary files of killed runs. Those of other live runs may be here too."""
    with suppress(OSError):
        for temporary in folder.glob(".*.qspin-tmp"):
            made = re.search(r"\.(\d+)-\w+\.qspin-tmp$", temporary.name)
            last_used = max(temporary.stat().st_mtime, int(made[1]) if made else 0)
            if time.time() - last_used > _ABANDONED_SECONDS:
                _remove(temporary)


def _rename(temporary: Path, path: Path) -> None:
    new = temporary.stat()
    for pause in (0.0, *_PAUSES_FOR_A_READER):
        time.sleep(pause)
        try:
            temporary.replace(path)
            return
        except OSError as error:
            if not temporary.exists() and path.exists() and os.path.samestat(path.stat(), new):
                return
            if not isinstance(error, PermissionError):
                raise
    advice = "may not be replaced; close any program that has it open, or check its permissions"
    raise PermissionError(errno.EACCES, advice, str(path))


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Holds the lock of an output, after waiting for any other owner, also on another machine.

    NFS and Lustre may be mounted without file locks, but renaming is atomic on both. The lock is a
    folder that holds one file, named after its owner. It is taken by renaming a folder onto it,
    which fails while that file is there. It is broken by removing the file, which cannot hit a
    later owner.
    """
    path = path.resolve()
    lock = path.with_name(f".{path.name[:50]}.qspin-lock")
    me = f"{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"
    try:
        with _temporary(path) as claim:
            claim.mkdir(exist_ok=True)
            with suppress(OSError):  # whoever may replace the output may also break the lock
                shutil.copymode(path.parent, claim)
            (claim / me).touch()
            _acquire(lock, claim, me)
        yield
    finally:
        _release(lock, [me])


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
            if me in owners:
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


def _release(lock: Path, owners: list[str]) -> None:
    with suppress(OSError):
        for owner in owners:
            (lock / owner).unlink(missing_ok=True)
        lock.rmdir()


def _machine() -> str:
    """A name that two processes share if their process numbers mean the same."""
    name = platform.node()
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
