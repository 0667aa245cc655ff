"""Chunks on MPI ranks. Rank 0 reads the input, gathers and writes; the others only compute."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qspin_cli.running.pools import Pool, leave_signals_to_the_parent
from qspin_cli.spec.problems import InputError


def _modules() -> tuple[Any, Any]:
    try:
        from mpi4py import MPI, futures
    except (ImportError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"--mpi: needs mpi4py and an MPI library ({reason}); in qspin's folder, run: pip"
            ' install ".[mpi]"'
        ) from None
    return MPI, futures


@contextmanager
def mpi_pool() -> Iterator[Pool | None]:
    """The other ranks, on rank 0. They serve until it leaves the block, and then get None."""
    MPI, futures = _modules()
    if MPI.COMM_WORLD.rank:
        leave_signals_to_the_parent()
    with futures.MPICommExecutor(MPI.COMM_WORLD, root=0) as executor:
        try:
            yield executor and Pool(executor, max(1, MPI.COMM_WORLD.size - 1))
        finally:
            if executor:
                executor.shutdown(wait=False, cancel_futures=True)


def abort(status: int) -> None:
    """Ends every rank now, without waiting for the chunks that they are in."""
    MPI, _ = _modules()
    sys.stderr.flush()
    if MPI.COMM_WORLD.size > 1:
        MPI.COMM_WORLD.Abort(status)
