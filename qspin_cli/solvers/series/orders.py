"""U21 of the truncation, with each order carried separately across Chebyshev panels."""

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.exact.kernel import sample_kernel
from qspin_cli.solvers.exact.layout import BLOCK_VALUES, plan

_TOLERANCE = 1e-14

# Decay is counted from each block's start. Within this many panels, exp(decay·t) cannot overflow.
_MOST_PANELS = 128


def amplitude(
    hamiltonian: Hamiltonian, start: float, times: Reals, order: int
) -> tuple[Complexes, float]:
    """The terms of U21 with up to 2·order + 1 couplings, shape (t, member), and their error.

    They are in the frame of the diagonal, with its decay. All level terms must have a primitive.
    """
    members, decay = hamiltonian.members, hamiltonian.decay
    ascending = np.sort(times)
    total, error = np.zeros((len(times), members), complex), 0.0
    carried = np.zeros((2 * order + 1, members), complex)  # each order's value at the block's start
    for layout in plan(hamiltonian, start, float(ascending[-1]), _TOLERANCE):
        rule = layout.rule
        for edges in layout.blocks(
            min(max(1, BLOCK_VALUES // (rule.size * members)), _MOST_PANELS)
        ):
            part = slice(*np.searchsorted(ascending, edges[[0, -1]], side="right"))
            widths, elapsed = np.diff(edges), ascending[part] - edges[0]
            if layout.segment.sampled:
                down = sample_kernel(layout.segment, rule, edges, members).values
                damping = np.exp(-decay * (edges[:-1] - edges[0] + rule.nodes[:, None] * widths))[
                    :, :, None
                ]
                down, up = down * damping, -down.conj() / damping
                term, odd = np.ones(1, complex), np.zeros(down.shape, complex)
                for index in range(len(carried)):
                    integrand = (down if index % 2 else up) * term
                    term = chebyshev.transform(rule.integration, integrand)
                    ends = carried[index] + np.cumsum(term[-1], axis=0)
                    term += np.concatenate([carried[index, None], ends[:-1]])
                    carried[index] = ends[-1]
                    scale = 1 if index % 2 else damping[-1]
                    noise = rule.tail(integrand) / rule.size + ROUNDOFF * np.abs(ends)
                    error += float((noise * scale).sum(axis=0).max())
                    if index % 2 == 0:
                        odd += term
                panel = np.searchsorted(edges[1:-1], ascending[part])
                weights = rule.interpolation((ascending[part] - edges[panel]) / widths[panel])
                total[part] = np.einsum("nt,ntm->tm", weights, odd[:, panel])
            else:
                total[part] = carried[::2].sum(axis=0)
            total[part] *= np.exp(-decay * elapsed)[:, None]
            carried[::2] *= np.exp(-decay * (edges[-1] - edges[0]))
    return total[np.searchsorted(ascending, times)], error
