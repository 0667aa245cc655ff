"""Chooses the number of nodes and the width of the panels, from the Hamiltonian alone.

A function that stays below M on the Bernstein ellipse ρ of a panel has Chebyshev coefficients
below 2M·ρ^(−k). By Grönwall's inequality, U grows by at most exp(∫|H(t + is)|ds) at a distance y
from the real axis, and each term says how its own size grows there. The best y gives the widest
panel that n nodes resolve. That is a forecast: `neumann` checks the coefficients that turn up.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.arrays import ROUNDOFF, Reals, largest
from qspin_cli.model.hamiltonian import Hamiltonian, Segment

_SIZES = np.array([8.0, 12, 16, 20, 24, 28, 32, 40, 48])

# Distances from the real axis, in units of 1/rate. Between neighbours the ratio is 1.2.
_DISTANCES = 0.5 * 1.2 ** np.arange(36)

# Bernstein's bound overstates the last coefficients by about this factor.
_BOUND_SLACK = 8.0

# The terms of the series add up to exp(∫|h|) in size before they cancel, and decay makes the two
# levels differ by exp(decay·width). These limits on the exponents keep both within a digit.
_MOST_COUPLING = 2.5
_MOST_DECAY = 2.5

# With a looser tolerance than this, the tail would say little about the error.
_LOOSEST = 1e-4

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
    """The panels across one segment, of equal width between each two of its knots."""

    segment: Segment
    rule: chebyshev.Rule
    counts: Reals  # panels between each two knots
    tail_limit: float  # on the integrand's last coefficients, relative to its bound
    series_limit: float  # on what the sum of the series may leave out, for each panel

    @cached_property
    def panels(self) -> int:
        return int(self.counts.sum())

    @property
    def nodes(self) -> int:
        return self.panels * self.rule.size

    def blocks(self, most: int) -> Iterator[Reals]:
        """The panels' edges, for at most `most` panels at a time."""
        count = -(-self.panels // most)
        at_knots = np.concatenate(([0.0], np.cumsum(self.counts)))
        for block in range(count):
            first, last = block * self.panels // count, (block + 1) * self.panels // count
            index = np.arange(first, last + 1, dtype=float)
            near = slice(
                np.searchsorted(at_knots, first, "right") - 1, np.searchsorted(at_knots, last) + 1
            )
            yield np.interp(index, at_knots[near], self.segment.knots[near])


def plan(hamiltonian: Hamiltonian, start: float, stop: float, tolerance: float) -> list[Layout]:
    """The panels from start to stop, on which the errors of truncation add up to the tolerance."""
    segments = list(hamiltonian.segments(start, stop))
    action = sum(segment.sampled_peak * segment.length for segment in segments)
    # Past the floor that rounding sets, narrower panels would gain nothing.
    phase = largest(hamiltonian.S0 - hamiltonian.S1) * (stop - start)
    tolerance = min(max(tolerance, ROUNDOFF * (phase + 6 * action)), _LOOSEST)
    return [_lay_out(segment, tolerance, max(action, 1.0)) for segment in segments]


def _lay_out(segment: Segment, tolerance: float, action: float) -> Layout:
    """`action` bounds ∫|H12| over all segments. Each panel is owed its share of the tolerance."""
    if not segment.sampled:
        return Layout(segment, chebyshev.rule(2), np.ones(1), 0.0, 0.0)

    hamiltonian, lengths = segment.hamiltonian, np.diff(segment.knots)
    # Under a weak coupling the first limit keeps the relative accuracy of a small P.
    tail_limits = tolerance * np.minimum(_SIZES / 8, 1 / (2 * action * end_weight(_SIZES)))
    # No panel can push its tail below the rounding noise of its angles.
    angles = hamiltonian.level_primitive_size(segment.horizon)
    angles += sum(bounds.rounded_angle for bounds in segment.bounds)
    tail_limits = np.maximum(tail_limits, ROUNDOFF * (_SIZES + 4 * angles))

    least = max(segment.strength / _MOST_COUPLING, hamiltonian.decay / _MOST_DECAY)
    densities = np.maximum(1 / _resolved_widths(segment, tail_limits), least)
    counts = np.maximum(np.ceil(densities[:, None] * lengths), 1)
    panels = counts.sum(axis=1)
    # Nanoseconds, roughly: sampling h, then a pointwise and a matrix product for each order.
    orders = 6 + 12 * np.sqrt(segment.strength * segment.length / panels)
    best = int(np.argmin(panels * _SIZES * (20 + orders * (0.7 + 0.1 * _SIZES))))

    coupling = segment.strength * segment.length / float(panels[best])
    series_limit = max(tolerance * coupling / (5 * action), ROUNDOFF * min(coupling, 1.0) / 4)
    rule = chebyshev.rule(int(_SIZES[best]))
    return Layout(segment, rule, counts[best], float(tail_limits[best]), series_limit)


def _resolved_widths(segment: Segment, tail_limits: Reals) -> Reals:
    """For each of the node counts, the widest panel whose tail should stay within its limit."""
    hamiltonian, y = segment.hamiltonian, _DISTANCES / segment.rate
    with np.errstate(over="ignore"):
        sizes = {id(bounds): bounds.peak * bounds.growth(y) for bounds in segment.bounds}
        integrand = sum(sizes[id(bounds)] for bounds in segment.sampled) / segment.sampled_peak
        # The integral of the growing size of H along the imaginary axis, by the trapezium rule.
        size = np.asarray(sum(sizes.values()))
        steps = np.concatenate(([y[0] * size[0]], (y[1:] - y[:-1]) * (size[1:] + size[:-1]) / 2))
        constant = math.hypot(largest(hamiltonian.S0 - hamiltonian.S1), hamiltonian.decay)
        log_bound = np.cumsum(steps) + constant * y + np.log(integrand)
        digits = -np.log(np.minimum(_BOUND_SLACK * tail_limits, 1e-3))
        log_rho = (log_bound + digits[:, None]) / (_SIZES[:, None] - 2)
        return np.asarray((2 * y / np.sinh(log_rho)).max(axis=1))
