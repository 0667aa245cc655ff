"""The filter function: how strongly the noiseless motion responds to noise at each frequency.

Seen from the noiseless U, noise ξ on the level is ½·ξ(t)·R(t)·σ, where R is the Bloch vector of
U†·σz·U. To first order it turns every state by the small rotation ∫ξ·R dt. The filter function is
|∫R·exp(iωt) dt|², and the gate's mean infidelity is a sixth of that rotation's variance.
"""

from dataclasses import replace

import numpy as np

from qspin_cli.engine.plan import plan
from qspin_cli.engine.sweep import Wanted, sweep
from qspin_cli.engine.system import compile_system
from qspin_cli.maths.arrays import ROUNDOFF, Reals
from qspin_cli.maths.matrices import squared_modulus
from qspin_cli.maths.piecewise import Piecewise, nodes_of
from qspin_cli.model.hamiltonian import Hamiltonian


class Control:
    """The unitary part of a noiseless Hamiltonian, over a span. Making one only plans the work."""

    def __init__(self, hamiltonian: Hamiltonian, start: float, stop: float, tolerance: float):
        self._system = compile_system(replace(hamiltonian, decay=0.0, relaxation=None))
        self.plan = plan(self._system, start, stop, tolerance)

    def noise_axis(self, size: int) -> tuple[Piecewise, float]:
        """R from so many nodes in each of the engine's panels, and its largest error on them."""
        edges = self.plan.edges()[:, 0]
        # Rounding must not take a node of a very narrow panel past the next.
        times = np.minimum(nodes_of(edges, size), edges[1:, None]).reshape(-1, 1)
        swept = sweep(self._system, self.plan, times, (), Wanted(maps=1))
        (a, b), (c, d) = swept.maps[0].transpose(1, 2, 0)
        across = a * b.conj() - c * d.conj()
        R = np.array([across.real, across.imag, squared_modulus(a) - squared_modulus(c)])
        return Piecewise(edges, R.reshape(3, -1, size)), 4 * float(swept.error[0])


def filter_function(axis: Piecewise, frequencies: Reals) -> Reals:
    return np.asarray(squared_modulus(axis.fourier(np.abs(frequencies))).sum(axis=1))


def filter_error(axis: Piecewise, error: float) -> float:
    """At any frequency and relative to the span squared, given the error of R on the nodes."""
    start, stop = axis.edges[[0, -1]].tolist()
    # Times are rounded, in the phase of each panel and where R was taken.
    rounding = ROUNDOFF * max(abs(start), abs(stop)) * axis.size * len(axis.widths)
    relative = error + (axis.unresolved() + rounding) / (stop - start)
    return float(min(relative * (2 + relative), 1.0))


def rotation_covariance(axis: Piecewise, gamma: float, tau: float | None) -> Reals:
    """What each panel adds to that of ∫ξ·R dt, for the spectrum γ²/(1 + ω²τ²): (panel, 3, 3)."""
    return gamma**2 * (axis.correlations(tau) / (2 * tau) if tau else axis.products())
