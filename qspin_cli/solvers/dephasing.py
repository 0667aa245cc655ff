"""The mean over true white noise, from the master equation in which coherences decay at γ²/2.

In the frame of the diagonal, with populations p0 and p1, the coherence c = ρ01 and K = −i·h:

    p0′ = 2·Re(K·c̄),    p1′ = −p0′ − 2·decay·p1,    c′ = K·(p1 − p0) − (γ²/2 + decay)·c.

Its ⋆-series is summed on the exact solver's panels, halved because ρ moves twice as fast as U.
"""

from dataclasses import dataclass, replace

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.solvers.exact.kernel import sample_kernel
from qspin_cli.solvers.exact.layout import Layout, plan
from qspin_cli.solvers.exact.stretch import frame

_TOLERANCE = 1e-12
_PANELS_AT_ONCE = 64
_MOST_ORDERS = 60


@dataclass(frozen=True)
class Populations:
    values: Reals  # (level, t, state)
    error: float


def mean_populations(
    hamiltonian: Hamiltonian, gamma: float, start: float, times: Reals, states: Complexes
) -> Populations:
    """The populations at the times, from each of the initial states (2, state).

    The Hamiltonian is the one without the noise.
    """
    damping = gamma**2 / 2 + hamiltonian.decay
    psi = states * frame(hamiltonian, np.array([start]))[:, 0].conj()
    coherence = psi[0] * psi[1].conj()
    rho = np.array([*np.abs(psi) ** 2, coherence.real, coherence.imag])
    values = np.repeat(rho[:2, None], len(times), axis=1)
    order = np.argsort(times)
    ascending, error = times[order], 0.0
    paced = replace(hamiltonian, decay=damping + hamiltonian.decay)
    for layout in plan(paced, start, float(ascending[-1]), _TOLERANCE):
        for coarse in layout.blocks(_PANELS_AT_ONCE):
            first, last = np.searchsorted(ascending, coarse[[0, -1]], side="right")
            within = ascending[first:last]
            if not layout.segment.sampled:
                rates = np.array([0, 2 * hamiltonian.decay, damping, damping])[:, None, None]
                free = (
                    np.exp(-rates * (np.append(within, coarse[-1]) - coarse[0])[:, None])
                    * rho[:, None]
                )
                values[:, order[first:last]], rho = free[:2, :-1], free[:, -1]
                continue
            edges = np.union1d(coarse, (coarse[1:] + coarse[:-1]) / 2)
            maps, tail = _panel_maps(layout, edges, hamiltonian.decay, damping)
            before = []
            for across in maps[-1]:
                before.append(rho)
                rho = across @ rho
            panel = np.searchsorted(edges[1:-1], within)
            weights = layout.rule.interpolation((within - edges[panel]) / np.diff(edges)[panel])
            nodal = maps[:, :, :2] @ np.array(before)  # (node, panel, level, state)
            values[:, order[first:last]] = np.einsum("nt,ntls->lts", weights, nodal[:, panel])
            error += tail + 16 * ROUNDOFF * len(edges)
    return Populations(values, error)


def _panel_maps(layout: Layout, edges: Reals, decay: float, damping: float) -> tuple[Reals, float]:
    """The maps of (p0, p1, Re c, Im c) from each panel's start, shape (node, panel, 4, 4)."""
    rule, widths = layout.rule, np.diff(edges)[:, None]
    kernel = sample_kernel(layout.segment, rule, edges, 1)
    first0, first1, real, imaginary = np.eye(4)
    p1 = np.broadcast_to(first1, (rule.size, len(widths), 4))
    p0, c = p1 - first1 + first0, p1 - first1 + real + 1j * imaginary
    for _ in range(_MOST_ORDERS):
        slope = kernel.values * (p1 - p0) - damping * widths * c
        old, c = (c, p1), real + 1j * imaginary + chebyshev.transform(rule.integration, slope)
        flow = 2 * (kernel.values * c.conj()).real
        p0 = first0 + chebyshev.transform(rule.integration, flow)
        p1 = first1 - chebyshev.transform(rule.integration, flow + 2 * decay * widths * p1)
        change = max(np.abs(c - old[0]).max(), np.abs(p1 - old[1]).max())
        if change < 16 * ROUNDOFF:
            break
    if kernel.drift is not None:
        c = c * np.exp(-1j * kernel.drift)
    tails = rule.tail(slope).max(axis=1) + rule.tail(flow).max(axis=1)
    return np.stack([p0, p1, c.real, c.imag], axis=2), float(
        tails.sum() / rule.size + change * len(widths)
    )
