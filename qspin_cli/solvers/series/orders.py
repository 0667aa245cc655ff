"""U21 of the truncation, with each order carried separately across the engine's panels."""

import numpy as np

from qspin_cli.engine.numpy_kernel.drive import sample_drive
from qspin_cli.engine.plan import plan
from qspin_cli.engine.sampling import drive_arrays, runs_of
from qspin_cli.engine.system import compile_system
from qspin_cli.maths.angles import phasor
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals
from qspin_cli.maths.chebyshev import transform
from qspin_cli.model.hamiltonian import Hamiltonian

_TOLERANCE = 1e-14

# Decay is counted from each block's start. Within this many panels, exp(decay·t) cannot overflow.
_MOST_PANELS = 128
# Nodes × members in one block, which limits its memory.
_MOST_VALUES = 16384


def amplitude(
    hamiltonian: Hamiltonian, start: float, times: Reals, order: int
) -> tuple[Complexes, float]:
    """The terms of U21 with up to 2·order + 1 couplings, shape (t, member), and their error.

    They are in the frame of the diagonal, with its decay. Only noise may act on the level, and its
    phase counts from the start.
    """
    system, decay, ascending = compile_system(hamiltonian), hamiltonian.decay, np.sort(times)
    panels, members = plan(system, start, float(ascending[-1]), _TOLERANCE), system.members
    rule, error = panels.rule, 0.0
    integration = rule.integration - rule.integration[0]
    total = np.zeros((len(times), members), complex)
    carried = np.zeros((2 * order + 1, members), complex)  # each order's value at the block's start
    mixed = panels.blocks(min(max(1, _MOST_VALUES // (rule.size * members)), _MOST_PANELS))
    for block in (some.part(*run) for some in mixed for run in runs_of(some.segment)):
        drive = sample_drive(rule, drive_arrays(system, panels, block), members)
        edges = block.edges[:, 0]
        part, half = slice(*ascending.searchsorted(edges[[0, -1]], "right")), np.diff(edges) / 2
        total[part] = carried[::2].sum(axis=0)
        if drive.coupling.any():
            elapsed = edges[:-1] - edges[0] + half * (1 + rule.nodes[:, None])
            damping = np.exp(-decay * elapsed)[:, :, None]
            down = -1j * drive.coupling * phasor(drive.angle)
            down, up = down * damping, -down.conj() / damping
            term = np.ones((rule.size + 2, 1, 1), complex)
            odd = np.zeros((rule.size + 2, *down.shape[1:]), complex)
            # Each term is the integral of the one before, times a step up or down in turn.
            for index in range(len(carried)):
                integrand = (down if index % 2 else up) * term[1:-1]
                term = transform(integration, integrand)
                ends = carried[index] + np.cumsum(term[-1], axis=0)
                term += np.concatenate([carried[index, None], ends[:-1]])
                carried[index] = ends[-1]
                tail = np.abs(transform(rule.tail, integrand)).max(axis=0)
                noise = tail + ROUNDOFF * np.abs(ends)
                error += float((noise * (1 if index % 2 else damping[-1])).sum(axis=0).max())
                if index % 2 == 0:
                    odd += term
            panel = edges[1:-1].searchsorted(ascending[part])
            weights = rule.interpolation((ascending[part] - edges[panel]) / half[panel] - 1)
            total[part] = np.einsum("nt,ntm->tm", weights, odd[:, panel])
        total[part] *= np.exp(-decay * (ascending[part] - edges[0]))[:, None]
        carried[::2] *= np.exp(-decay * (edges[-1] - edges[0]))
    return total[ascending.searchsorted(times)], error
