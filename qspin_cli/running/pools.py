"""Where chunks run: in further processes, or on MPI ranks."""

import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from qspin_cli.running.signals import STOP_SIGNALS, signals_blocked, signals_held
from qspin_cli.threads import one_thread

# Starting processes takes about half a second, so shorter work than this is done without them.
WORTH_A_POOL = 3.0


@dataclass(frozen=True)
class Pool:
    executor: Executor
    size: int


def granted_cores() -> int:
    """The cores that the affinity mask, Slurm and the container's quota all allow."""
    counts = [
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    ]
    slurm = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""
    if slurm.isdecimal():
        counts.append(int(slurm))
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        counts.append(math.ceil(int(quota) / int(period)))
    return max(1, min(counts))


def leave_signals_to_the_parent() -> None:
    """A scheduler or a terminal signals every process. The parent saves, and then ends the rest."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _start_worker() -> None:
    leave_signals_to_the_parent()

    def die_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=die_with_parent, daemon=True).start()


@contextmanager
def process_pool(workers: int) -> Iterator[Pool | None]:
    """None for one worker. On leaving, the workers are ended without waiting for their chunks."""
    if workers <= 1:
        yield None
        return
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
    try:
        # Each task starts a process, which inherits the blocked signals and the thread counts.
        with one_thread():
            for _ in range(workers):
                with signals_blocked():
                    executor.submit(int)
        yield Pool(executor, workers)
    finally:
        with signals_held():
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            executor.shutdown(wait=False, cancel_futures=True)
