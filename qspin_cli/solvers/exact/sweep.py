"""Walks through time, block by block, joining the panels."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qspin_cli.maths import matrices
from qspin_cli.maths.arrays import Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.exact.accuracy import ErrorAccount
from qspin_cli.solvers.exact.layout import BLOCK_VALUES, Layout, plan
from qspin_cli.solvers.exact.neumann import PanelSums, joined_sums, sum_series
from qspin_cli.solvers.exact.stretch import Stretch, frame, local_matrices
from qspin_cli.solvers.propagator import Progress, Propagator, unreported

# A panel that fails after this many halvings is kept, and its tail shows in the error estimate.
_MOST_HALVINGS = 6

_STRETCH_VALUES = 100_000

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
    # The frame's phases have their own origin. Starting from its inverse makes U(start) = 1.
    carried = np.eye(2)[:, :, None] * frame(hamiltonian, np.array([start]))[:, 0].conj()
    for layout in layouts:
        for edges, sums in _gathered(_resolved_blocks(layout, members)):
            joined = np.empty((2, 2, len(edges), members), complex)
            joined[:, :, 0] = carried
            drift = None if sums.drift is None else sums.drift[-1]
            joined[:, :, 1:] = local_matrices(
                sums.a[-1], sums.b[-1], drift, hamiltonian.decay, edges[1:] - edges[:-1]
            )
            carried = matrices.running_products(joined)[:, :, -1]
            error = account.add(layout, edges, sums)
            yield Stretch(hamiltonian, layout.rule, edges, sums, joined, error)
            done += layout.nodes * float(edges[-1] - edges[0]) / layout.segment.length
            progress(done / total)


def _gathered(blocks: Iterator[tuple[Reals, PanelSums]]) -> Iterator[tuple[Reals, PanelSums]]:
    """Blocks are sized for the cache. What is done once for each panel wants many more at once."""
    while True:
        edges, sums, values = [], list[PanelSums](), 0
        for block_edges, block in blocks:
            edges.append(block_edges[1:] if sums else block_edges)
            sums.append(block)
            if (values := values + block.a.size) >= _STRETCH_VALUES:
                break
        if not sums:
            return
        yield np.concatenate(edges), joined_sums(sums)


def _resolved_blocks(layout: Layout, members: int) -> Iterator[tuple[Reals, PanelSums]]:
    """The sums on each block, after halving the panels whose Chebyshev tail is too large."""
    segment = layout.segment
    columns = 2 if segment.hamiltonian.decay else 1
    most = max(1, BLOCK_VALUES // (layout.rule.size * members * columns))

    def resolve(edges: Reals, halvings: int) -> Iterator[tuple[Reals, PanelSums]]:
        sums = sum_series(segment, layout.rule, edges, members, layout.series_limit)
        widths = edges[1:] - edges[:-1]
        failed = sums.tail.max(axis=1) > layout.tail_limit * segment.sampled_peak * widths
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
    watchers: Sequence[Callable[[Stretch], None]] = (),
) -> Propagator:
    """U from `start` to each of the times, which may come in any order but not before `start`.

    Each watcher sees every stretch, and can follow what happens between the times.
    """
    members = hamiltonian.members
    order = None if np.all(times[1:] >= times[:-1]) else np.argsort(times)
    ascending = times if order is None else times[order]
    U = np.empty((2, 2, len(times), members), complex)
    done = int(np.searchsorted(ascending, start, side="right"))
    U[:, :, :done] = np.eye(2)[:, :, None, None]
    error, at_once = np.zeros(members), max(1, _READ_AT_ONCE // members)
    for stretch in sweep(hamiltonian, start, float(ascending[-1]), tolerance, progress):
        reached = int(np.searchsorted(ascending, stretch.edges[-1], side="right"))
        for first in range(done, reached, at_once):
            part = slice(first, min(first + at_once, reached))
            U[:, :, part] = stretch.at(ascending[part])
        for watch in watchers:
            watch(stretch)
        done, error = reached, stretch.error
    return Propagator(U if order is None else U[:, :, np.argsort(order)], error)


def count_nodes(hamiltonian: Hamiltonian, start: float, stop: float, tolerance: float) -> float:
    """The forecast work for each member of the batch. A node takes about a tenth of a µs."""
    columns = 2.0 if hamiltonian.decay else 1.0
    return columns * sum(layout.nodes for layout in plan(hamiltonian, start, stop, tolerance))
