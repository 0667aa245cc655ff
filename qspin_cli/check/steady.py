"""The periodic steady state, and its g² and its spectra by the quantum regression theorem.

One period is cut into *panels*, on each of which the state is as good as a polynomial through its
values at Chebyshev's nodes. No panel straddles a time at which H jumps or kinks. The steady state
is the fixed point of the channel of the whole period.

Every channel Λ(t + τ, t) is a product of those from the start of a panel to its nodes, and of one
inverse, which a short panel makes harmless. For the spectrum they sum to a geometric series.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebint, chebval, chebvander

from qspin_cli.check.integrator import along_rows
from qspin_cli.check.losses import LOWERING
from qspin_cli.check.states import accumulate, coordinates, operator
from qspin_cli.check.system import CheckedSystem, CommonPeriod
from qspin_cli.check.verdicts import Values
from qspin_cli.check.windows import ANGLE, WindowPlan
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Integers, Numbers, Reals

# Where relaxation is so slow that the fixed point is less certain than this, it is not used.
UNCERTAIN = 1e-6

# A panel is two windows wide, and holds at most so many radians of a spectrum's frequency. The
# coarse rule then errs by 1e-10 or less.
_PANEL_ANGLE, _SPECTRUM_ANGLE = 2 * ANGLE, 1.5

# Twice so many of a panel's last Chebyshev coefficients bound its error, even at a kink.
_TAIL = 4

# Newton's method needs few steps from the highest of so many looks at a panel.
_LOOKS, _NEWTON_STEPS = 65, 4

# Panels × values of a curve that are held at once.
_AT_ONCE = 4000

# What each delay of g² adds to the work of reaching the nodes.
_WORK_PER_DELAY = 0.2


class Rule:
    """Chebyshev's nodes from −1 to 1. Its matrices act on the values there."""

    def __init__(self, degree: int, stride: int) -> None:
        self.degree, self.chosen = degree, slice(None, None, stride)  # of the fine rule's nodes
        self.nodes: Reals = -np.cos(np.linspace(0, math.pi, degree + 1))
        self.series = np.linalg.inv(chebvander(self.nodes, degree))
        # From the start of a panel of width 1 to each node.
        self.integrals = chebvander(self.nodes, degree + 1) @ chebint(self.series, lbnd=-1) / 2
        self.weights = self.integrals[-1]

    def at(self, x: Reals) -> Reals:
        """The weights, along a new last axis, that interpolate to x."""
        return np.asarray(chebvander(x, self.degree) @ self.series)


# Every other node makes a coarser rule, whose difference from the fine one is a spectrum's error.
FINE, COARSE = Rule(16, 1), Rule(8, 2)


class Panels:
    """The panels of one period. Values on their nodes have the shape (panel, node).

    `frequency` is the highest at which a spectrum is wanted. `widening` makes them so many times as
    wide as usual, which saves work and costs digits.
    """

    def __init__(
        self, system: CheckedSystem, period: CommonPeriod, frequency: float = 0, widening: float = 1
    ) -> None:
        self.system, self.period, self._angle = system, period, widening * _PANEL_ANGLE
        plan = WindowPlan(system, np.array([0, period.length]))
        # The state also turns and relaxes where there is no coupling, which windows leave out.
        turning = system.splitting((plan.cuts[:-1] + plan.cuts[1:]) / 2).max()
        damping = system.decay if system.dissipator is None else np.abs(system.dissipator).max()
        rate = max(period.rate, turning + damping)
        self._even = int(max(rate / self._angle, frequency / _SPECTRUM_ANGLE) * period.length) + 1
        cuts = len(system.cuts(0, period.length))
        count = max(self._even, plan.windows * ANGLE / self._angle) + cuts
        self.work = float(count * FINE.degree * plan.work / plan.windows)  # to reach every node

    @cached_property
    def edges(self) -> Reals:
        even = np.linspace(0, self.period.length, self._even + 1)
        plan = WindowPlan(self.system, even, self._angle)
        return np.unique(np.append(0.0, next(plan.blocks(int(plan.windows))).right))

    @property
    def widths(self) -> Reals:
        return np.diff(self.edges)

    @cached_property
    def times(self) -> Reals:
        """The times of the nodes."""
        times: Reals = self.edges[:-1, None] + np.outer(self.widths, (1 + FINE.nodes) / 2)
        times[:, -1] = self.edges[1:]
        return np.minimum(times, self.edges[1:, None])

    def H(self, part: str | None = None) -> Complexes:
        """H or a part of it on the nodes, (2, 2, panel, node). At a jump each panel has its own."""
        offset = np.outer((1 + FINE.nodes) / 2, self.widths)
        return self.system.H.values(self.edges[:-1], offset, part).swapaxes(2, 3)

    def mean(self, values: Reals) -> tuple[float, float]:
        """The mean over the period of the values on the nodes, and its error."""
        shares = self.widths / self.period.length
        return float(shares @ values @ FINE.weights), float(shares @ _tails(values))


def _tails(values: Reals) -> Reals:
    """The error of the polynomial through each panel's values."""
    return np.asarray(2 * np.abs(values @ FINE.series[-_TAIL:].T).sum(axis=1))


def peak(values: Reals) -> tuple[float, float]:
    """The maximum of the polynomials through the values on the nodes, and its error."""
    series, looks = FINE.series @ values.T, np.linspace(-1, 1, _LOOKS)
    seen = chebvander(looks, FINE.degree) @ series
    x, derivatives = looks[seen.argmax(axis=0)], (chebder(series), chebder(series, 2))
    for _ in range(_NEWTON_STEPS):
        slope, bend = (chebval(x, each, tensor=False) for each in derivatives)
        x = np.clip(x - slope / np.where(bend < 0, bend, -np.inf), -1, 1)
    highest = np.maximum(chebval(x, series, tensor=False).max(), seen.max())
    return float(highest), float(_tails(values).max())


def fixed_point(channel: Numbers, error: float) -> tuple[Reals, float] | None:
    """The state (1, x, y, z) that a channel keeps, and its error. None if that is too large."""
    loss = np.eye(3) - channel[1:4, 1:4].real
    if not np.isfinite(loss).all():
        return None
    if not 2 * error < UNCERTAIN * (least := float(np.linalg.norm(loss, -2))):
        return None
    return np.append(1, np.linalg.solve(loss, channel[1:4, 0].real)), 2 * error / least


class _Orbit(NamedTuple):
    """The steady state on the nodes, and the channels between them."""

    panels: Panels
    rho: Reals  # (panel, node, coordinate), of Tr ρ, x, y and z
    rho_error: float
    within: Reals  # (panel, node, row, column), from the start of the panel
    back: Reals  # the inverses of those
    onward: Reals  # (panel, row, column), to the next panel
    cycle: Reals  # over the whole period
    error: float  # of any channel over a period or less

    def parts(self, values: int) -> list[Integers]:
        """The places of so many values of a curve, in groups."""
        count = 1 + values * len(self.onward) // _AT_ONCE
        return np.array_split(np.arange(values), min(values, count))


def _orbit(panels: Panels) -> _Orbit | None:
    """The steady state's way through the period, or None without a fixed point."""
    maps, errors = along_rows(panels.system, panels.times)
    so_far, error = accumulate(maps[:, :, -1]), float(errors.sum()) + panels.period.error(0.0)
    if (fixed := fixed_point(so_far[..., -1], error)) is None:
        return None
    starts = np.roll(np.tensordot(fixed[0], so_far, (0, 1)), 1, axis=1).T
    within = np.insert(maps.real.transpose(3, 2, 0, 1), 0, np.eye(4), axis=1)
    error += 3 * float(errors.max())  # one for where Λ ends, and two for the inverse
    rho, back = np.einsum("pnij,pj->pni", within, starts), np.linalg.inv(within)
    return _Orbit(
        panels, rho, fixed[1] + error, within, back, within[:, -1], so_far[..., -1], error
    )


def g2(system: CheckedSystem, delays: Reals, budget: float) -> Values | None:
    """g² at the delays. None beyond the budget, or where the steady state is too uncertain.

    After a photon the state is 0, so g² is the mean of ρ11(t)·P(t + τ, t), over ⟨ρ11⟩².
    """
    if (period := system.period()) is None:
        return None
    panels = Panels(system, period)
    if panels.work * (1 + _WORK_PER_DELAY * len(delays)) > budget or not (orbit := _orbit(panels)):
        return None
    excited = (1 - orbit.rho[..., 3]) / 2
    P, P_error = panels.mean(excited)
    if not 100 * (P_error := P_error + orbit.rho_error) < P:
        return None
    parts = orbit.parts(len(delays))
    pairs, coarse, again = np.hstack([_pairs(orbit, delays[part]) for part in parts])
    errors = (delays / period.length + 1) * orbit.error + period.drift * delays**2
    absolute = coarse + orbit.rho_error * again + excited.max() * errors
    return Values(pairs / P**2, (absolute + 3 * abs(pairs) * P_error / P) / P**2)


def _pairs(orbit: _Orbit, delays: Reals) -> Reals:
    """The rows are the mean of ρ11(t)·P(t + τ, t), its quadrature's error, and the largest P.

    It is taken over stretches in which neither t nor t + τ leaves its panel.
    """
    edges, widths, length = orbit.panels.edges, orbit.panels.widths, orbit.panels.period.length
    count, (periods, rests) = len(widths), np.divmod(delays[:, None], length)
    cuts = np.sort(np.hstack([edges + 0 * rests, (edges[:-1] - rests) % length]))
    left, width = cuts[:, :-1], np.diff(cuts)  # (delay, stretch)
    wraps, later = np.divmod(left + width / 2 + rests, length)
    first, last = (edges[1:-1].searchsorted(t, "right") for t in (left + width / 2, later))

    def along(values: Reals, panel: Integers, start: Reals) -> Reals:
        """From the nodes of the panels to those of the stretches."""
        since = (start - edges[panel])[..., None] + width[..., None] * (1 + FINE.nodes) / 2
        x = np.clip(2 * since / widths[panel][..., None] - 1, -1, 1)
        return np.asarray(FINE.at(x) @ values[panel])

    # The state 0 at t is taken back to the start of its panel, and on to that of t + τ.
    states = along(orbit.back[..., 0] + orbit.back[..., 3], first, left)
    wraps, steps = np.divmod(wraps * count + last - first, count)
    across = np.zeros((*first.shape, 4, 4)) + np.eye(4)
    leap, place, stride = orbit.onward, first, 1
    cycles = np.zeros(leap.shape) + np.eye(4)  # over a period from each panel
    # By binary digits: `leap` is the channel over `stride` panels from each panel.
    for digit in range(count.bit_length()):
        odd = ((steps.astype(int) >> digit) & 1) > 0
        across[odd] = leap[place[odd]] @ across[odd]
        place = (place + stride * odd) % count
        if count >> digit & 1:
            cycles = np.roll(leap, -(count % stride), 0) @ cycles
        leap, stride = np.roll(leap, -stride, 0) @ leap, 2 * stride
    periods = periods + wraps
    while (periods > 0).any():
        periods, odd = np.divmod(periods, 2)
        across[odd > 0] = cycles[last[odd > 0]] @ across[odd > 0]
        cycles = cycles @ cycles
    rows = along((orbit.within[:, :, 0] - orbit.within[:, :, 3]) / 2, last, later - width / 2)
    again = ((rows @ across) * states).sum(axis=-1)
    both = again * along((1 - orbit.rho[..., 3:]) / 2, first, left)[..., 0]
    fine, coarse = (both[..., r.chosen] @ r.weights * width / length for r in (FINE, COARSE))
    return np.array([fine.sum(axis=1), abs(fine - coarse).sum(axis=1), again.max(axis=(1, 2))])


def emission(system: CheckedSystem, frequencies: Reals, budget: float) -> Values | None:
    """The incoherent spectrum, whose source is δσ₋·ρ."""

    def source(rho: Complexes) -> Complexes:
        lowered = np.tensordot(LOWERING, rho, (1, 0))
        return np.asarray(lowered - np.trace(lowered) * rho)

    return _regression(system, frequencies, budget, source)


def absorption(system: CheckedSystem, frequencies: Reals, budget: float) -> Values | None:
    """What a weak probe sees. As the conjugate of its definition, its source is ρ·σ₋ − σ₋·ρ."""

    def source(rho: Complexes) -> Complexes:
        after = np.einsum("ik...,kj->ij...", rho, LOWERING)
        return np.asarray(after - np.tensordot(LOWERING, rho, (1, 0)))

    return _regression(system, frequencies, budget, source)


def _regression(
    system: CheckedSystem,
    frequencies: Reals,
    budget: float,
    source: Callable[[Complexes], Complexes],
) -> Values | None:
    """The spectrum of a source. None beyond the budget, or without a fixed point."""
    if (period := system.period()) is None:
        return None
    panels = Panels(system, period, float(np.abs(frequencies).max()))
    if panels.work > budget or not (orbit := _orbit(panels)):
        return None
    turns = np.exp(-1j * frequencies * period.length)[:, None, None]
    series = np.linalg.inv(np.eye(3) - turns * orbit.cycle[1:, 1:])
    parts = orbit.parts(len(frequencies))
    X = coordinates(source(operator(orbit.rho.transpose(2, 0, 1))))[1:]
    spectrum, coarse = (
        np.hstack([_spectrum(orbit, rule, X, frequencies[part], series[part]) for part in parts])
        for rule in (FINE, COARSE)
    )
    gain = 1 + np.linalg.norm(series, 2, axis=(1, 2))
    error = orbit.error + 4 * ROUNDOFF * np.abs(frequencies) * period.length
    error = period.length * gain * (orbit.rho_error + gain * error)
    return Values(spectrum, abs(spectrum - coarse) + error)


def _spectrum(orbit: _Orbit, rule: Rule, X: Complexes, nu: Reals, series: Numbers) -> Reals:
    """(1/π)·Re ∫ Tr[σ₊·Λ(t + τ, t)X(t)]·exp(−iντ) dτ, averaged over t.

    X has no trace, so only (x, y, z) take part. From the start of a panel the integral is a
    row that acts on them: that over the panel, and then the next panel's row. From a node it is
    the same, less the part before the node.
    """
    widths, nodes = orbit.panels.widths[:, None, None], rule.chosen
    raising = coordinates(LOWERING.T)[1:] / 2  # Tr(σ₊·X) is its product with X's (x, y, z)
    seen = raising @ orbit.within[:, nodes, 1:, 1:]  # (panel, node, coordinate)
    source = np.einsum("pnij,jpn->pni", orbit.back[:, nodes, 1:, 1:], X[..., nodes])
    turns = np.exp(-0.5j * widths * np.outer(nu, 1 + rule.nodes))  # (panel, ν, node)
    whole = widths * (turns * rule.weights) @ seen
    row, rows = np.zeros_like(whole[0]), np.empty_like(whole)
    for _ in range(2):  # the first time round gives one period, which the series makes all time
        row = (row[:, None] @ series)[:, 0]
        for panel in reversed(range(len(rows))):
            onward = turns[panel, :, -1:] * (row @ orbit.onward[panel, 1:, 1:])
            row = rows[panel] = whole[panel] + onward
    before = turns @ (widths * rule.integrals.T * (seen @ source.swapaxes(1, 2)))
    at_nodes = (rows @ source.swapaxes(1, 2) - before) * turns.conj()
    total = (widths * at_nodes.real).sum(axis=0) @ rule.weights
    return np.asarray(total / (math.pi * orbit.panels.period.length))
