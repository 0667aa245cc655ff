"""Pools of workers that call functions for a run: processes on this machine, or MPI ranks."""

import os
import pickle
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from queue import SimpleQueue
from types import ModuleType
from typing import IO, NamedTuple, Protocol

from qspin_cli.case.problems import InputError
from qspin_cli.engine import kernels
from qspin_cli.running.signals import (
    block_signals_in_this_thread,
    discard_output,
    leave_signals_to_the_parent,
    signals_held,
)
from qspin_cli.threads import ONE_THREAD

# A worker process imports the same qspin as this one, and nothing of the user's script.
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; from qspin_cli.running.pools import serve; serve()"
)

# Whatever a worker writes before this line was printed by Python's start-up files.
_READY = b"qspin worker ready\n"

# A killed process can be stuck on a network disk, and is not waited for any longer than this.
_SECONDS_TO_END = 5.0

# How many copies were started, as Open MPI, MPICH and srun say it. Their mpiexec may itself use
# srun, for one helper on each node, so the first that is set counts.
_COPIES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


class Answer(NamedTuple):
    """What a call returned, and the kernel of the machine that it ran on."""

    value: object
    kernel: str


class Pool(Protocol):
    """Workers that take calls."""

    size: int
    started: bool  # whether the cost of starting it has been paid

    def submit(self, function: bytes, item: object) -> Future[Answer]:
        """Has a worker call the pickled function on the item."""


class WorkerLost(BrokenExecutor):
    """Two processes in a row died in the same call."""


class _Process:
    """One worker process, with its pipes."""

    def __init__(self) -> None:
        self.popen = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
        )
        self._function = b""

    def ask(self, function: bytes, item: bytes) -> bytes | None:
        """The pickled answer to one call, or None if the process has died."""
        calls, answers = self.popen.stdin, self.popen.stdout
        assert calls and answers
        with suppress(EOFError, OSError):
            if self._function or any(line.endswith(_READY) for line in answers):
                _send(calls, b"" if function is self._function else function, item)
                self._function = function
                return _receive(answers)
        return None

    def close(self) -> str:
        """Ends the process, and says how it ended."""
        with suppress(OSError), self.popen:
            self.popen.kill()
        status = self.popen.returncode
        return f"signal {-status}" if status < 0 else f"status {status}"


class _ProcessPool:
    """A `Pool` that starts its processes as the calls come.

    Each has a pipe of its own, and a thread here that waits on it. They share no lock and no
    stream, so one may die at any moment without holding up the rest.
    """

    def __init__(self, size: int, warn: Callable[[str], None] | None) -> None:
        self.size, self.started, self._warn, self._closed = size, False, warn, False
        self._calls: SimpleQueue[tuple[bytes, bytes, Future[Answer]] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._processes: dict[int, _Process] = {}  # by their thread

    def submit(self, function: bytes, item: object) -> Future[Answer]:
        future: Future[Answer] = Future()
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
            process.popen.kill()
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


def _send(pipe: IO[bytes], *messages: bytes) -> None:
    """Writes each message after its length."""
    for message in messages:
        pipe.write(len(message).to_bytes(8))
        pipe.write(message)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    """The next message. Raises EOFError if the other process has ended, even half way through."""
    head = pipe.read(8)
    message = pipe.read(length := int.from_bytes(head))
    if len(head) < 8 or len(message) < length:
        raise EOFError
    return message


@lru_cache(maxsize=3)
def _unpickled(function: bytes) -> Callable[[object], object]:
    """The function, which is kept so that a job does its set-up once in each process."""
    return pickle.loads(function)  # type: ignore[no-any-return]


def _call(function: bytes, item: object) -> Answer:
    return Answer(_unpickled(function)(item), kernels.chosen())


def _answer(function: bytes, item: bytes) -> bytes:
    """Pickled: (the answer, None), or (the exception, its traceback)."""
    try:
        return pickle.dumps((_call(function, pickle.loads(item)), None), pickle.HIGHEST_PROTOCOL)
    except Exception as error:
        where = traceback.format_exc()
        with suppress(Exception):  # not every exception survives pickling
            return pickle.dumps((pickle.loads(pickle.dumps(error)), where))
        return pickle.dumps((RuntimeError(repr(error)), where))


def serve() -> None:
    """The life of a worker process: it reads calls on standard input, and answers on its output.

    A call is a pickled function, or nothing for the same one again, and then a pickled item.
    """
    leave_signals_to_the_parent()
    # The pipes are moved out of reach of any library that uses the standard streams.
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for descriptor in (0, 1):
        discard_output(descriptor)
    calls: SimpleQueue[tuple[bytes, bytes]] = SimpleQueue()

    def listen() -> None:
        """The pipe closes however the parent ends, and then even a long call is given up."""
        try:
            function = b""
            while True:
                function = _receive(questions) or function
                calls.put((function, _receive(questions)))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    try:
        answers.write(_READY)
        answers.flush()
        while True:
            _send(answers, _answer(*calls.get()))
    finally:
        os._exit(1)


def _mpi4py() -> ModuleType:
    """That package, with its MPI and its futures. Raises InputError if it cannot be used."""
    try:
        import_module("mpi4py.MPI")
        import_module("mpi4py.futures")
    except ModuleNotFoundError:
        raise InputError(
            '--mpi: needs mpi4py; in qspin\'s folder, run: pip install ".[mpi]"'
        ) from None
    except (ImportError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"--mpi: mpi4py finds no MPI library that it can use ({reason}); load the cluster's MPI"
            " module, or build mpi4py with that library's mpicc: pip install --force-reinstall"
            " --no-binary mpi4py mpi4py"
        ) from None
    return import_module("mpi4py")


@dataclass
class _Ranks:
    """The other MPI ranks, as a `Pool`."""

    executor: Executor
    size: int
    started: bool = True

    def submit(self, function: bytes, item: object) -> Future[Answer]:
        return self.executor.submit(_call, function, item)


@contextmanager
def mpi_pool() -> Iterator[Pool | None]:
    """On rank 0, a pool of the other ranks. They serve until it leaves, and then get None."""
    mpi4py = _mpi4py()
    world = mpi4py.MPI.COMM_WORLD
    copies = next((os.environ[name] for name in _COPIES if name in os.environ), "")
    if world.size == 1 and copies.isdecimal() and int(copies) > 1:
        raise InputError(
            f"--mpi: {copies} tasks were started, but MPI has not joined them, so each would repeat"
            " the whole run; start them with the mpiexec of mpi4py's own MPI library, or with srun"
            " --mpi=pmi2 or --mpi=pmix ('srun --mpi=list' shows which there are)"
        )
    if world.rank:
        leave_signals_to_the_parent()
    with mpi4py.futures.MPICommExecutor(world, root=0) as executor:
        try:
            yield executor and _Ranks(executor, max(1, world.size - 1))
        finally:
            if executor:
                executor.shutdown(wait=False, cancel_futures=True)


def abort_ranks(status: int) -> None:
    """Ends every MPI rank now, without waiting for the chunks that they are in."""
    sys.stderr.flush()
    if (world := _mpi4py().MPI.COMM_WORLD).size > 1:
        world.Abort(status)
