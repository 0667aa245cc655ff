"""Sums the ⋆-Neumann series on all the panels of a call.

Each of the state's two pairs of reals is held as one complex number. In the frame of the diagonal,
with k = −i·H12·exp(iφ) and without loss, the drive links each pair to the other alone:

    amplitudes:   top′ = k·bottom,                    bottom′ = −k̄·top
    ρ:            (ρ00, ρ11)′ = 2·Re(k̄·ρ01)·(1, −1),  ρ01′ = k·(ρ11 − ρ00)

Loss is taken out by a frame that restarts on each panel, and only multiplies these links. Putting
each equation's integral into the other adds one ⋆-power: this is the paper's series (`U_ii`) in
Horner's form. Θ⋆ is the rule's integration matrix, so an order is one pointwise and one matrix
product.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qspin_cli.engine import system as rows
from qspin_cli.engine.call import Settings
from qspin_cli.engine.maps import composed, identity
from qspin_cli.engine.numpy_kernel.drive import DriveOnNodes
from qspin_cli.maths.angles import phasor
from qspin_cli.maths.arrays import Complexes, Numbers, Reals
from qspin_cli.maths.chebyshev import transform
from qspin_cli.maths.gauss import Rule

_MOST_ORDERS = 60

Link = Callable[[Complexes], Complexes]


class PanelMaps(NamedTuple):
    """The map from each panel's start to its points, before the drift and the loss are put back."""

    maps: Complexes  # (2, column, point, panel, member)
    drift: Reals  # (point, panel, member): the integral of the sampled level terms
    action: Reals  # (panel, member): ∫|H12|
    level_action: Reals
    tail: Reals  # the error inside the panel, judged by the last Legendre coefficients
    remainder: Reals  # a bound on the orders that were left out


def relaxed(table: Reals, populations: Complexes, elapsed: Reals) -> Complexes:
    """ρ00 + i·ρ11 after a time without drive, which may be negative."""
    gap, (a, b, c, d) = table[rows.RATE_GAP], table[rows.FLOW : rows.FLOW + 4]
    fast = np.where(gap == 0, elapsed, -np.expm1(-gap * elapsed) / gap)
    flow = (a + 1j * c) * populations.real + (b + 1j * d) * populations.imag
    return np.asarray(np.exp(-table[rows.SLOW_RATE] * elapsed) * (populations + fast * flow))


def unframed(mode: int, table: Reals, states: Complexes, elapsed: Reals, drift: Reals) -> Complexes:
    """States (2, ...) of the series, in the frame that the whole run shares."""
    top, bottom = states[0], states[1] * np.exp(-table[rows.DAMPING] * elapsed)
    if mode == rows.BLOCH:
        return np.array([relaxed(table, top, elapsed), bottom * phasor(-drift)])
    return np.array([top * phasor(-drift), bottom])


def _links(mode: int, table: Reals, k: Complexes, elapsed: Reals) -> tuple[Link, Link]:
    """To the top pair and to the bottom one, on the nodes."""
    elapsed = np.where(k != 0, elapsed, 0)  # where nothing couples, a panel may be very wide
    damping = np.exp(-table[rows.DAMPING] * elapsed)
    up, down = k * damping, k / damping
    if mode != rows.BLOCH:
        back = -down.conj()
        return lambda bottom: up * bottom, lambda top: back * top
    transfer = relaxed(table, np.array(2 - 2j), -elapsed)
    units = [relaxed(table, np.array(unit), elapsed) for unit in (1 + 0j, 1j)]
    from_0, from_1 = (down * (unit.imag - unit.real) for unit in units)
    return (
        lambda bottom: transfer * (up.real * bottom.real + up.imag * bottom.imag),
        lambda top: from_0 * top.real + from_1 * top.imag,
    )


def _tail(rule: Rule, integrand: Numbers) -> Reals:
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
    drift = transform(from_start, drive.level)
    k = np.where(drive.coupling != 0, -1j * drive.coupling * phasor(drive.angle + drift[1:-1]), 0)
    links = _links(mode, table, k, half * (1 + rule.nodes[:, None, None]))

    # The series is summed from the middle, which halves the distance. Order n is at most
    # reach^n/n!, and the factor covers the two halves, the later orders and any loss.
    halves = np.add.reduceat(rule.weights[:, None, None] * np.abs(k), [0, rule.size // 2])
    action = halves.sum(axis=0)
    reach = halves.max(axis=0) * (2 if mode == rows.BLOCH else 1)
    orders, remainder = 2, (4 if mode == rows.UNITARY else 16) * reach**3 / 6
    while orders < _MOST_ORDERS and (remainder > settings.series_limit * action).any():
        orders += 1
        remainder *= reach / (orders + 1)

    units = identity(4 if mode == rows.BLOCH else 2)
    maps = np.empty((*units.shape, *drift.shape), complex)
    tail = np.zeros(action.shape)
    for column in range(1 if mode == rows.UNITARY else units.shape[1]):
        source, own_tail = int(units[0, column] == 0), np.zeros(action.shape)
        maps[source, column] = units[source, column]
        for order in range(1, orders + 1):
            integrand, source = links[1 - source](maps[source, column, 1:-1]), 1 - source
            np.add(
                transform(rule.integration, integrand),
                units[source, column],
                out=maps[source, column],
            )
            if order >= orders - 1:
                own_tail += _tail(rule, integrand)
        tail = np.maximum(tail, own_tail)
    if mode == rows.UNITARY:
        maps[:, 1] = -maps[1, 0].conj(), maps[0, 0].conj()
    maps = composed(maps, _inverse(maps[:, :, :1]))
    level_action = transform(rule.weights[None], np.abs(drive.level))[0]
    return PanelMaps(maps, drift, action, level_action, tail + _tail(rule, drive.level), remainder)
