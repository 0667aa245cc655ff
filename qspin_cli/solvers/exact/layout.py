"""Chooses the number of nodes and the width of the panels, from the Hamiltonian alone.

A function that stays below M on the Bernstein ellipse ρ of a panel has Chebyshev coefficients
below 2M·ρ^(−k). By Grönwall's inequality, U grows by at most exp(∫|H(t + is)|ds) at a distance y
from the real axis, and each term says how its own size grows there. The best y gives the widest
panel that n nodes resolve. That is a forecast: `neumann` checks the coefficients that turn up.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import ROUNDOFF, Reals, largest
from qspin_cli.model.hamiltonian import Hamiltonian, Segment

_SIZES = np.array([12, 16, 20, 24, 28, 32, 40, 48])

# Distances from the real axis, in units of 1/rate. Between neighbours the ratio is 1.2.
_DISTANCES = 0.5 * 1.2 ** np.arange(36)

# Bernstein's bound overstates the last coefficients by about this factor.
_BOUND_SLACK = 8.0

# The terms of the series add up to exp(∫|h|) in size before they cancel, and decay makes the two
# levels differ by exp(decay·width). These limits on the exponents keep both within a digit.
_MOST_COUPLING = 2.5
_MOST_DECAY = 2.5

# Panels are summed in blocks of about this many values, which stay in the processor's cache.
BLOCK_VALUES = 16384


def end_weight(size: int | Reals) -> float | Reals:
    """How much of an integrand's Chebyshev tail reaches the integral over the whole panel.

    On the nodes T_n passes for T_(n−2), and their integrals differ by only 8/n³. Inside the panel
    the weight is nearer 1/n, but that error is not handed on to later panels.
    """
    return 16 / size**3


@dataclass(frozen=True)
class Layout:
    """Equal panels across one segment."""

    segment: Segment
    rule: chebyshev.Rule
    panels: int
    tail_limit: float  # on the integrand's last coefficients, relative to the bound on |H12|
    series_limit: float  # on what the sum of the series may leave out, for each panel

    @property
    def nodes(self) -> int:
        return self.panels * self.rule.size

    def blocks(self, most: int) -> Iterator[Reals]:
        """The panels' edges, for at most `most` panels at a time."""
        count = -(-self.panels // most)
        start, width = self.segment.start, self.segment.length / self.panels
        for block in range(count):
            first, last = block * self.panels // count, (block + 1) * self.panels // count
            edges = start + width * np.arange(first, last + 1, dtype=float)
            if last == self.panels:
                edges[-1] = self.segment.stop
            yield edges


def plan(hamiltonian: Hamiltonian, start: float, stop: float, tolerance: float) -> list[Layout]:
    """The panels from start to stop, on which the errors of truncation add up to the tolerance."""
    segments = list(hamiltonian.segments(start, stop))
    action = sum(segment.hamiltonian.strength * segment.length for segment in segments)
    # Past the floor that rounding sets, narrower panels would gain nothing.
    phase = largest(hamiltonian.S0 - hamiltonian.S1) * (stop - start)
    tolerance = max(tolerance, ROUNDOFF * (phase + 6 * action))
    return [_lay_out(segment, tolerance, action) for segment in segments]


def _lay_out(segment: Segment, tolerance: float, action: float) -> Layout:
    """`action` bounds ∫|H12| over all segments. Each panel is owed its share of the tolerance."""
    hamiltonian = segment.hamiltonian
    if not hamiltonian.coupling:
        return Layout(segment, chebyshev.rule(2), 1, 0.0, 0.0)

    sizes = _SIZES.astype(float)
    # Under a weak coupling the first limit keeps the relative accuracy of a small P.
    tail_limits = np.minimum(sizes / 8 * tolerance, tolerance / (2 * max(action, 1.0) * end_weight(sizes)))
    # No panel can push its tail below the rounding noise of the phase.
    noise = ROUNDOFF * (sizes + 4 * hamiltonian.level_phase_size(segment.horizon))
    tail_limits = np.clip(tail_limits, noise, None)

    narrowest = max(hamiltonian.strength / _MOST_COUPLING, hamiltonian.decay / _MOST_DECAY)
    densities = np.maximum(1 / _resolved_widths(hamiltonian, tail_limits), narrowest)
    panels = np.maximum(np.ceil(segment.length * densities), 1)
    coupling = hamiltonian.strength * segment.length / panels
    # Nanoseconds, roughly: sampling h, then a pointwise and a matrix product for each order.
    orders = 6 + 12 * np.sqrt(coupling)
    best = int(np.argmin(panels * sizes * (20 + orders * (0.7 + 0.1 * sizes))))

    share = float(coupling[best]) / max(action, 1.0)
    series_limit = max(tolerance * share / 8, ROUNDOFF * min(float(coupling[best]), 1.0) / 4)
    rule = chebyshev.rule(int(_SIZES[best]))
    return Layout(segment, rule, int(panels[best]), float(tail_limits[best]), series_limit)


def _resolved_widths(hamiltonian: Hamiltonian, tail_limits: Reals) -> Reals:
    """For each of the node counts, the widest panel whose tail should stay within its limit."""
    y = _DISTANCES / hamiltonian.rate
    with np.errstate(over="ignore"):
        coupling = sum(term.peak * term.growth(y) for term in hamiltonian.coupling if term.peak)
        level = sum(term.peak * term.growth(y) for term in hamiltonian.level if term.peak)
        # The integral of the growing size of H along the imaginary axis, by the trapezium rule.
        size = np.asarray(coupling + level)
        steps = np.concatenate(([y[0] * size[0]], (y[1:] - y[:-1]) * (size[1:] + size[:-1]) / 2))
        constant = math.hypot(largest(hamiltonian.S0 - hamiltonian.S1), hamiltonian.decay)
        log_bound = np.cumsum(steps) + constant * y + np.log(coupling / hamiltonian.strength)
        digits = -np.log(np.minimum(_BOUND_SLACK * tail_limits, 1e-3))
        log_rho = (log_bound + digits[:, None]) / (_SIZES[:, None] - 2)
        return np.asarray((2 * y / np.sinh(log_rho)).max(axis=1))
