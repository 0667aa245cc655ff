"""Sums the ⋆-Neumann series on all the panels of a call.

Each of the state's two pairs of reals is held as one complex number. In the frame of the diagonal,
with k = −i·H12·exp(iφ) and without loss, the drive links each pair to the other alone:

    amplitudes:   top′ = k·bottom,                    bottom′ = −k̄·top
    ρ:            (ρ00, ρ11)′ = 2·Re(k̄·ρ01)·(1, −1),  ρ01′ = k·(ρ11 − ρ00)

Loss is taken out by a frame that restarts on each panel, and only multiplies these links. Putting
each equation's integral into the other adds one ⋆-power: this is the paper's series (`U_ii`) in
Horner's form. Θ⋆ is the rule's integration matrix, so an order is one pointwise and one matrix
product.

In the GENERAL mode no frame takes out the loss. The dissipator, turned into the frame of the
diagonal, is added to the links, and also links each pair to itself. The pairs still take turns, and
each uses the other's newest value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qspin_cli.engine import system as rows
from qspin_cli.engine.call import Settings
from qspin_cli.engine.maps import applied, composed, identity
from qspin_cli.engine.numpy_kernel.drive import DriveOnNodes
from qspin_cli.maths.angles import phasor
from qspin_cli.maths.arrays import Complexes, Numbers, Reals
from qspin_cli.maths.chebyshev import transform
from qspin_cli.maths.gauss import Rule

_MOST_ORDERS = 80

# From a state on the nodes, shape (2, node, panel, member), to the slope of one of its pairs.
Link = Callable[[Complexes], Complexes]


class PanelMaps(NamedTuple):
    """The map from each panel's start to its points, before the drift and the loss are put back."""

    maps: Complexes  # (2, column, point, panel, member)
    drift: Complexes  # (point, panel, member): ∫(ε + i·decay), of their sampled terms
    angle: Reals  # (node, panel, member): the rest of the frame's angle φ
    action: Reals  # (panel, member): ∫|H12|, and the loss that is in the series
    level_action: Reals  # ∫|ε| + ∫|decay|, of the same terms
    tail: Reals  # the error inside the panel, judged by the last Legendre coefficients
    remainder: Reals  # a bound on the orders that were left out


def relaxed(table: Reals, populations: Complexes, elapsed: Reals) -> Complexes:
    """ρ00 + i·ρ11 after a time without drive, which may be negative."""
    gap, (a, b, c, d) = table[rows.RATE_GAP], table[rows.FLOW : rows.FLOW + 4]
    fast = np.where(gap == 0, elapsed, -np.expm1(-gap * elapsed) / gap)
    flow = (a + 1j * c) * populations.real + (b + 1j * d) * populations.imag
    return np.asarray(np.exp(-table[rows.SLOW_RATE] * elapsed) * (populations + fast * flow))


def unframed(
    mode: int, table: Reals, states: Complexes, elapsed: Reals, drift: Complexes
) -> Complexes:
    """States (2, ...) of the series, in the frame that the whole run shares."""
    top, bottom = states[0], states[1] * np.exp(-table[rows.DAMPING] * elapsed - drift.imag)
    if rows.columns_of(mode) == 4:
        return np.array([relaxed(table, top, elapsed), bottom * phasor(-drift.real)])
    return np.array([top * phasor(-drift.real), bottom])


def _links(
    mode: int, table: Reals, k: Complexes, elapsed: Reals, decayed: Reals
) -> tuple[Link, Link]:
    """To the top pair and to the bottom one, on the nodes."""
    elapsed = np.where(k != 0, elapsed, 0)  # where nothing couples, a panel may be very wide
    damping = np.exp(-table[rows.DAMPING] * elapsed - np.where(k != 0, decayed, 0))
    up, down = k * damping, k / damping
    if mode != rows.BLOCH:
        back = -down.conj()
        return lambda state: up * state[1], lambda state: back * state[0]
    transfer = relaxed(table, np.array(2 - 2j), -elapsed)
    units = [relaxed(table, np.array(unit), elapsed) for unit in (1 + 0j, 1j)]
    from_0, from_1 = (down * (unit.imag - unit.real) for unit in units)
    return (
        lambda state: transfer * (up.real * state[1].real + up.imag * state[1].imag),
        lambda state: from_0 * state[0].real + from_1 * state[0].imag,
    )


def _general_links(dissipator: Reals, k: Complexes, turn: Complexes) -> tuple[Link, Link]:
    """The same in the GENERAL mode. ρ01 in the frame is `turn` times that in the lab."""
    slopes = dissipator[::2] + 1j * dissipator[1::2]  # laid out as a map
    slopes[:, 2:] = np.stack(
        [applied(slopes, np.array([0 * turn, u * turn.conj()])) for u in (1, 1j)], 1
    )
    slopes[1] *= turn
    slopes[0, 2:] += (2 - 2j) * np.array([k.real, k.imag])
    slopes[1, :2] += np.array([-k, k])
    return lambda state: applied(slopes[:1], state)[0], lambda state: applied(slopes[1:], state)[0]


def _norms(dissipator: Reals) -> tuple[Reals, Reals]:
    """Bounds on its blocks between the pairs and within them, if ‖ρ‖ = |ρ00| + |ρ11| + 2·|ρ01|."""
    size = np.abs(dissipator)
    between = np.maximum(
        size[:2, 2:].sum(axis=(0, 1)) / 2, 2 * size[2:, :2].sum(axis=0).max(axis=0)
    )
    coherence = np.maximum(size[2, 2], size[3, 3]) + np.maximum(size[2, 3], size[3, 2])
    return between, np.maximum(size[:2, :2].sum(axis=0).max(axis=0), coherence)


def _count_orders(between: Reals, within: Reals, factor: float, limit: Reals) -> tuple[int, Reals]:
    """The orders that bring the remainder below the limit, and that remainder.

    `between` and `within` are the integrals of the two kinds of link. A link within a pair must
    wait for that pair's next turn, so it counts as two orders. Order n is then at most the
    coefficient of sⁿ in exp(between·s + within·s²), which without such links is betweenⁿ/n!.
    """
    orders, last = 2, factor * (between**2 / 2 + within)
    missing = factor * between * (between**2 / 6 + within)
    while True:
        looped = 2 * within * last / (orders + 2)  # the part of the order after that is not smaller
        if orders == _MOST_ORDERS or not (missing + looped > limit).any():
            return orders, missing + looped
        orders, last, missing = orders + 1, missing, between * missing / (orders + 2) + looped


def tail_of(rule: Rule, integrand: Numbers) -> Reals:
    last = transform(rule.tail, integrand)
    return np.asarray((np.abs(last.real) + np.abs(last.imag)).max(axis=0))


def _inverse(maps: Complexes) -> Complexes:
    if maps.shape[1] == 2:
        (a, b), (c, d) = maps  # the determinant is 1 only to the order of the inside
        return np.asarray(np.array([[d, -b], [-c, a]]) / (a * d - b * c))
    matrices = np.moveaxis(
        np.stack([maps.real, maps.imag], 1).reshape(4, *maps.shape[1:]), (0, 1), (-2, -1)
    )
    sound = np.abs(np.linalg.det(matrices))[..., None, None] > 0  # not so after an overflow
    inverse = np.where(sound, np.linalg.inv(np.where(sound, matrices, np.eye(4))), np.nan)
    inverse = np.moveaxis(inverse, (-2, -1), (0, 1))
    return inverse[::2] + 1j * inverse[1::2]


def sum_series(
    settings: Settings, rule: Rule, table: Reals, half: Reals, drive: DriveOnNodes
) -> PanelMaps:
    """`half` is half of each panel's width."""
    mode, from_start = settings.mode, rule.integration - rule.integration[0]
    diagonal = drive.level + 1j * drive.decay
    drift = transform(from_start, drive.level) + 1j * transform(from_start, drive.decay)
    turn = phasor(drive.angle + drift[1:-1].real)
    k = np.where(drive.coupling != 0, -1j * drive.coupling * turn, 0)

    def on_halves(size: Reals) -> Reals:
        return np.add.reduceat(rule.weights[:, None, None] * size, [0, rule.size // 2])

    # ρ is made of two amplitudes, so the coupling moves it twice as fast.
    units = identity(rows.columns_of(mode))
    twice = units.shape[1] / 2
    between = twice * on_halves(np.abs(k))
    if mode == rows.GENERAL:
        links = _general_links(drive.dissipator, k, turn)
        mixing, within = map(on_halves, _norms(drive.dissipator))
        between += mixing
    else:
        elapsed = half * (1 + rule.nodes[:, None, None])
        links, within = _links(mode, table, k, elapsed, drift[1:-1].imag), np.zeros(between.shape)
    action = (between + within).sum(axis=0) / twice

    # The series is summed from the middle, which halves the distance. The factor covers the two
    # halves, the later orders and any loss.
    factor, limit = 4 if mode == rows.UNITARY else 16, settings.series_limit * action
    orders, remainder = _count_orders(between.max(axis=0), within.max(axis=0), factor, limit)

    maps = np.empty((*units.shape, *drift.shape), complex)
    tail = np.zeros(action.shape)
    for column in range(1 if mode == rows.UNITARY else units.shape[1]):
        source, own_tail = int(units[0, column] == 0), np.zeros(action.shape)
        maps[:, column] = units[:, column, None, None, None]
        for order in range(1, orders + 1):
            integrand, source = links[1 - source](maps[:, column, 1:-1]), 1 - source
            np.add(
                transform(rule.integration, integrand),
                units[source, column],
                out=maps[source, column],
            )
            if order >= orders - 1:
                own_tail += tail_of(rule, integrand)
        tail = np.maximum(tail, own_tail)
    if mode == rows.UNITARY:
        maps[:, 1] = -maps[1, 0].conj(), maps[0, 0].conj()
    maps = composed(maps, _inverse(maps[:, :, :1]))
    level_action = transform(rule.weights[None], np.abs(drive.level) + np.abs(drive.decay))[0]
    return PanelMaps(
        maps, drift, drive.angle, action, level_action, tail + tail_of(rule, diagonal), remainder
    )
