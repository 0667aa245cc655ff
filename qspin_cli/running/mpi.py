"""Chunks on MPI ranks. Rank 0 reads the input, gathers and writes; the others only compute."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from qspin_cli.case.problems import InputError
from qspin_cli.running import worker
from qspin_cli.running.pools import Pool
from qspin_cli.running.signals import leave_signals_to_the_parent

# How many copies were started, as Open MPI, MPICH and srun say it. Their mpiexec may itself use
# srun, for one helper on each node, so the first that is set counts.
_COPIES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def _modules() -> tuple[Any, Any]:
    try:
        from mpi4py import MPI, futures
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
    return MPI, futures


def _refuse_separate_worlds(ranks: int) -> None:
    """Raises InputError if the launcher has left each copy alone in an MPI world of its own."""
    copies = next((os.environ[name] for name in _COPIES if name in os.environ), "")
    if ranks == 1 and copies.isdecimal() and int(copies) > 1:
        raise InputError(
            f"--mpi: {copies} tasks were started, but MPI has not joined them, so each would repeat"
            " the whole run; start them with the mpiexec of mpi4py's own MPI library, or with srun"
            " --mpi=pmi2 or --mpi=pmix ('srun --mpi=list' shows which there are)"
        )


class _Ranks:
    """The other MPI ranks, as a `Pool`."""

    def __init__(self, executor: Any, size: int) -> None:
        self._executor, self.size, self.started = executor, size, True

    def submit(self, function: bytes, item: Any) -> Future[Any]:
        future: Future[Any] = self._executor.submit(worker.call, function, item)
        return future


@contextmanager
def mpi_pool() -> Iterator[Pool | None]:
    """On rank 0, a pool of the other ranks. They serve until it leaves, and then get None."""
    MPI, futures = _modules()
    _refuse_separate_worlds(MPI.COMM_WORLD.size)
    if MPI.COMM_WORLD.rank:
        leave_signals_to_the_parent()
    with futures.MPICommExecutor(MPI.COMM_WORLD, root=0) as executor:
        try:
            yield executor and _Ranks(executor, max(1, MPI.COMM_WORLD.size - 1))
        finally:
            if executor:
                executor.shutdown(wait=False, cancel_futures=True)


def abort(status: int) -> None:
    """Ends every rank now, without waiting for the chunks that they are in."""
    MPI, _ = _modules()
    sys.stderr.flush()
    if MPI.COMM_WORLD.size > 1:
        MPI.COMM_WORLD.Abort(status)
