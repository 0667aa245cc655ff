"""Worker processes on this machine.

Each has a pipe of its own, and a thread here that waits on it. They share no lock and no stream, so
one may die at any moment without holding up the rest.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any, Protocol

from qspin_cli.running import worker
from qspin_cli.running.signals import block_signals_in_this_thread, signals_held
from qspin_cli.threads import ONE_THREAD

# It imports the same qspin as this process, and nothing of the user's script.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; from qspin_cli.running.worker import serve; serve()"
)

# A killed process can be stuck on a network disk, and is not waited for any longer than this.
_SECONDS_TO_END = 5.0


class Pool(Protocol):
    """Workers that take calls: processes here, or MPI ranks."""

    size: int
    started: bool  # whether the cost of starting it has been paid

    def submit(self, function: bytes, item: Any) -> Future[Any]:
        """Has a worker call the pickled function on the item."""


class WorkerLost(BrokenExecutor):
    """Two processes in a row died in the same call."""


class _Process:
    """One worker process, with its pipes."""

    def __init__(self) -> None:
        self._popen = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
        )
        self._function = b""

    def ask(self, function: bytes, item: bytes) -> bytes | None:
        """The pickled answer to one call, or None if the process has died."""
        calls, answers = self._popen.stdin, self._popen.stdout
        assert calls and answers
        with suppress(EOFError, OSError):
            if self._function or any(line.endswith(worker.READY) for line in answers):
                worker.send(calls, b"" if function is self._function else function, item)
                self._function = function
                return worker.receive(answers)
        return None

    def kill(self) -> None:
        self._popen.kill()

    def close(self) -> str:
        """Ends the process, and says how it ended."""
        with suppress(OSError), self._popen:
            self.kill()
        status = self._popen.returncode
        return f"signal {-status}" if status < 0 else f"status {status}"


class _ProcessPool:
    """A `Pool` that starts its processes as the calls come."""

    def __init__(self, size: int, warn: Callable[[str], None] | None) -> None:
        self.size, self.started, self._warn, self._closed = size, False, warn, False
        self._calls: SimpleQueue[tuple[bytes, bytes, Future[Any]] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._processes: dict[int, _Process] = {}  # by their thread

    def submit(self, function: bytes, item: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._calls.put((function, pickle.dumps(item, pickle.HIGHEST_PROTOCOL), future))
        if len(self._threads) < self.size:
            thread = threading.Thread(target=self._serve, daemon=True)
            thread.start()
            self._threads.append(thread)
            self.started = True
        return future

    def _serve(self) -> None:
        block_signals_in_this_thread()
        while (call := self._calls.get()) and not self._closed:
            function, item, future = call
            if future.set_running_or_notify_cancel():
                try:
                    value, where = pickle.loads(self._ask(function, item))
                    if where:
                        raise value from RuntimeError(f"in a worker:\n{where}")
                except Exception as error:
                    future.set_exception(error)
                else:
                    future.set_result(value)
        self._calls.put(None)  # for the next thread
        if process := self._processes.pop(threading.get_ident(), None):
            process.close()

    def _ask(self, function: bytes, item: bytes) -> bytes:
        """The answer of this thread's process. If that dies, a new one gets one more try."""
        thread = threading.get_ident()
        for last in (False, True):
            if thread not in self._processes:
                self._processes[thread] = _Process()
            answer = None
            try:
                answer = None if self._closed else self._processes[thread].ask(function, item)
            finally:
                ending = "" if answer else self._processes.pop(thread).close()
            if answer:
                return answer
            if self._closed or last:
                break
            if self._warn:
                self._warn(f"a worker process ended with {ending}; another repeats its work")
        raise WorkerLost(
            f"two worker processes died on the same work, the last with {ending}, perhaps for lack"
            " of memory; try fewer workers"
        )

    def close(self) -> None:
        self._closed = True
        self._calls.put(None)
        for process in self._processes.copy().values():
            process.kill()
        deadline = time.monotonic() + _SECONDS_TO_END
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))


@contextmanager
def process_pool(workers: int, warn: Callable[[str], None] | None = None) -> Iterator[Pool | None]:
    """A pool of processes, or None for one worker. Leaving ends them, even within a call."""
    if workers <= 1:
        yield None
        return
    pool = _ProcessPool(workers, warn)
    try:
        yield pool
    finally:
        with signals_held():
            pool.close()
