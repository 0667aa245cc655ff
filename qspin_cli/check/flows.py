"""Heat and work as further rows of the master equation, whose maps then carry them.

A *flow* is an integral that is linear in ρ. With k of them a map is (4 + k) × (4 + k): the channel,
and under it the rows that add to each flow. So products and powers of maps need nothing new.

    heat.<bath>, heat.relaxation    ∫Tr H·D[ρ] dt
    work.<term>                     Σ over the windows of ∫Tr ρ·Ḣ dt, less the change of Tr ρH there

With the whole change of Tr ρH added back, the second is ∫Tr ρ·Ḣ dt and the jumps between windows.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander

from qspin_cli.check.baths import Jumps
from qspin_cli.check.matrices import SEQUENCE
from qspin_cli.check.windows import Windows
from qspin_cli.maths.arrays import Complexes, Numbers, Reals

# Ḣ is that of the polynomial through H at Chebyshev's nodes of a window, whose ends are among them.
_DEGREE = 12
_NODES = -np.cos(np.linspace(0, np.pi, _DEGREE + 1))
_SLOPES = 2 * chebder(np.linalg.inv(chebvander(_NODES, _DEGREE)))


class Flow(NamedTuple):
    """One flow on some windows, as rows that act on (ρ00, ρ01, ρ10, ρ11)."""

    rate: Complexes  # (4, stage, window): its derivative by s, which runs from 0 to 1
    ends: Complexes  # (4, left or right, window): it loses the change of this row's value


def _row(H: Complexes) -> Complexes:
    """The row that gives Tr ρH."""
    return H.conj().reshape(4, *H.shape[2:])


def _work(windows: Windows, stages: Reals, part: str) -> Flow:
    H, left = windows.system.H, windows.left
    offset = np.outer((1 + _NODES) / 2, windows.widths)
    row = _row(H.values(left, offset, part))
    rate, ends = chebval(2 * stages - 1, _SLOPES).T @ (row - row[:, :1]), row[:, ::_DEGREE]
    if part == SEQUENCE:  # the work of an ideal pulse is what it adds to the energy
        ideal = H.steps.within_an_instant(left, at_start=True)
        ends = ends - ideal * _row(H.values(left, offset[::_DEGREE]))
    return Flow(rate, ends)


def read_flows(
    windows: Windows,
    stages: Reals,
    relaxation: Mapping[tuple[int, int], Numbers],
    baths: Mapping[str, Jumps],
) -> list[Flow]:
    """The system's flows. `relaxation` has the entries of that dissipator, (stage, window, 1)."""
    flows, no_ends = [], np.zeros((4, 2, len(windows.left)), complex)
    for kind, _, part in (name.partition(".") for name in windows.system.flows):
        if kind == "work":
            flows.append(_work(windows, stages, part))
            continue
        if part in baths:
            heat = baths[part].heat()
        else:
            H = windows.system.H.values(windows.left, np.outer(stages, windows.widths))
            H[range(2), range(2)] -= H[0, 0]  # the trace is kept, so a large S0 need cost no digits
            energy, heat = _row(H), np.zeros((4, *H.shape[2:]), complex)
            for (i, j), rate in relaxation.items():
                heat[j] += energy[i] * rate[..., 0]
        flows.append(Flow(heat * windows.widths, no_ends))
    return flows
