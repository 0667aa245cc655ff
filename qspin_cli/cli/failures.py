"""Turns whatever ends a command into one message and an exit status."""

import os
import sys
from concurrent.futures import BrokenExecutor
from contextlib import suppress

from qspin_cli.case.problems import InputError
from qspin_cli.engine.kernels import UnknownKernel
from qspin_cli.model import StreamChanged
from qspin_cli.report.terminal import is_closed_pipe, tell
from qspin_cli.running.signals import Stopped, discard_output
from qspin_cli.storage.safety import NO_ROOM

# Exit statuses. The last is the shell's for SIGPIPE, 128 + 13.
FAILED, BAD_INPUT, CLOSED_PIPE = 1, 2, 141


def report(error: BaseException) -> int:
    """Says what happened, with any notes added on the way up, and returns the status."""
    if is_closed_pipe(error):
        # Python would complain again when it flushes on exit.
        discard_output(sys.stdout.fileno())
        return CLOSED_PIPE
    if os.environ.get("QSPIN_TRACEBACK"):
        raise error
    status = FAILED
    match error:
        case InputError() | UnknownKernel():
            status, text = BAD_INPUT, str(error)
        case Stopped():
            status, text = error.status, f"stopped by {error}"
        case MemoryError():
            text = "out of memory; --dry-run shows what the run needs"
        case BrokenExecutor() | StreamChanged():
            text = str(error)
        case OSError(filename=None) if error.errno in NO_ROOM:  # every file's failure has its name
            with suppress(OSError):
                discard_output(sys.stdout.fileno())
            text = f"standard output: {error.strerror}; make room, or send it elsewhere"
        case OSError(filename=None):
            text = error.strerror or str(error)
        case OSError() if error.errno in NO_ROOM:
            text = f"{error.filename}: {error.strerror}; make room, or write to another disk"
        case OSError():
            text = f"{error.filename}: {error.strerror}"
        case _:
            text = (
                f"the run failed ({type(error).__name__}: {error}); this is a fault in qspin, and"
                " QSPIN_TRACEBACK=1 shows where"
            )
    tell("error", text)
    for note in getattr(error, "__notes__", ()):
        tell("note", note)
    return status
