"""Samples h = H12·exp(iφ) on a block of panels."""

import math
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.angles import Instants, phasor, reduced_product
from qspin_cli.maths.arrays import Complexes, Reals
from qspin_cli.model.hamiltonian import Segment


@dataclass(frozen=True)
class Kernel:
    """Arrays have shape (node, panel, member).

    Level terms with a formula for their integral enter φ from a common origin. The others are
    integrated here, from each panel's own start, and that part of φ is the `drift`.
    """

    values: Complexes  # −i·h, times the panel's width
    drift: Reals | None
    drift_tail: Reals | float  # (panel, member)


def sample_kernel(segment: Segment, rule: chebyshev.Rule, edges: Reals, members: int) -> Kernel:
    hamiltonian = segment.hamiltonian
    starts, widths = edges[:-1, None], (edges[1:] - edges[:-1])[:, None]
    instants = Instants(starts, rule.nodes[:, None, None] * widths)
    phase = np.empty((rule.size, len(widths), members))
    np.multiply(hamiltonian.S0 - hamiltonian.S1, instants.offset, out=phase)
    # S0·t and S1·t are reduced separately, because S0 − S1 is rounded.
    at_starts = reduced_product(hamiltonian.S0, starts) - reduced_product(hamiltonian.S1, starts)
    phase += at_starts - math.pi / 2
    if hamiltonian.level:
        phase += hamiltonian.level_primitive(instants)

    drift: Reals | None = None
    drift_tail: Reals | float = 0.0
    if (level := segment.sample_level(instants)) is not None:
        level = np.broadcast_to(level * widths, phase.shape)
        drift, drift_tail = chebyshev.transform(rule.integration, level), rule.tail(level)
        phase += drift

    coupling = segment.sample_coupling(instants) * widths
    values = phasor(phase) * coupling if np.iscomplexobj(coupling) else phasor(phase, coupling)
    return Kernel(values, drift, drift_tail)
