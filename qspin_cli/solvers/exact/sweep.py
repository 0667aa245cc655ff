"""Walks through time, block by block, joining the panels."""

from collections.abc import Iterator

import numpy as np

from qspin_cli.maths import matrices
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.exact.accuracy import ErrorAccount
from qspin_cli.solvers.exact.layout import BLOCK_VALUES, Layout, plan
from qspin_cli.solvers.exact.neumann import PanelSums, sum_series
from qspin_cli.solvers.exact.stretch import Stretch, frame, local_matrices
from qspin_cli.solvers.propagator import Progress, Propagator, unreported

# A panel that fails after this many halvings is kept, and its tail shows in the error estimate.
_MOST_HALVINGS = 6

# U is read off for about this many pairs of a time and a member at once.
_READ_AT_ONCE = 8192

# glibc hands freed memory back to the system, and faults it in again for every block, until it has
# once seen an allocation larger than a block's arrays. These 16 MB are never touched.
np.empty(2**21)


def sweep(
    hamiltonian: Hamiltonian,
    start: float,
    stop: float,
    tolerance: float,
    progress: Progress = unreported,
) -> Iterator[Stretch]:
    """The propagator from `start`, in stretches that follow each other up to `stop`."""
    layouts = plan(hamiltonian, start, stop, tolerance)
    members, total, done = hamiltonian.members, sum(layout.nodes for layout in layouts), 0.0
    account = ErrorAccount(hamiltonian, start)
    # The frame counts its phases from time 0. Starting from its inverse makes U(start) = 1.
    carried = np.eye(2)[:, :, None] * frame(hamiltonian, np.array([start]))[:, 0].conj()
    for layout in layouts:
        for edges, sums in _resolved_blocks(layout, members):
            joined = np.empty((2, 2, len(edges), members), complex)
            joined[:, :, 0] = carried
            widths = edges[1:] - edges[:-1]
            joined[:, :, 1:] = local_matrices(sums.a[-1], sums.b[-1], hamiltonian.decay, widths)
            carried = matrices.running_products(joined)[:, :, -1]
            error = account.add(layout, edges, sums)
            yield Stretch(hamiltonian, layout.rule, edges, sums, joined, error)
            done += layout.nodes * float(edges[-1] - edges[0]) / layout.segment.length
            progress(done / total)


def _resolved_blocks(layout: Layout, members: int) -> Iterator[tuple[Reals, PanelSums]]:
    """The sums on each block, after halving the panels whose Chebyshev tail is too large."""
    hamiltonian = layout.segment.hamiltonian
    columns = 2 if hamiltonian.decay else 1
    most = max(1, BLOCK_VALUES // (layout.rule.size * members * columns))

    def resolve(edges: Reals, halvings: int) -> Iterator[tuple[Reals, PanelSums]]:
        sums = sum_series(hamiltonian, layout.rule, edges, members, layout.series_limit)
        widths = edges[1:] - edges[:-1]
        failed = sums.tail.max(axis=1) > layout.tail_limit * hamiltonian.strength * widths
        if halvings == _MOST_HALVINGS or not failed.any():
            yield edges, sums
            return
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[failed])
        for first in range(0, len(edges) - 1, 2 * most):
            yield from resolve(edges[first : first + 2 * most + 1], halvings + 1)

    for block in layout.blocks(most):
        yield from resolve(block, 0)


def propagate(
    hamiltonian: Hamiltonian,
    start: float,
    times: Reals,
    tolerance: float,
    progress: Progress = unreported,
) -> Propagator:
    """U from `start` to each of the times, which may come in any order but not before `start`."""
    members = hamiltonian.members
    order = np.argsort(times, kind="stable")
    ascending = times[order]
    U = np.empty((members, len(times), 2, 2), complex)
    done = int(np.searchsorted(ascending, start, side="right"))
    U[:, order[:done]] = np.eye(2)
    error, at_once = np.zeros(members), max(1, _READ_AT_ONCE // members)
    for stretch in sweep(hamiltonian, start, float(ascending[-1]), tolerance, progress):
        reached = int(np.searchsorted(ascending, stretch.edges[-1], side="right"))
        for first in range(done, reached, at_once):
            part = slice(first, min(first + at_once, reached))
            U[:, order[part]] = stretch.at(ascending[part]).transpose(3, 2, 0, 1)
        done, error = reached, stretch.error
    return Propagator(U, error)


def count_nodes(hamiltonian: Hamiltonian, start: float, stop: float, tolerance: float) -> int:
    """The forecast work for each member of the batch. A node takes some tens of nanoseconds."""
    columns = 2 if hamiltonian.decay else 1
    return columns * sum(layout.nodes for layout in plan(hamiltonian, start, stop, tolerance))
