"""States, and distances from a target, from maps that may carry their derivatives.

Here a map is U or the channel on (Tr ρ, x, y, z), with the shape (..., row, column).
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.evolution.derivatives.generators import PAULI
from qspin_cli.maths.arrays import Complexes
from qspin_cli.maths.dual import Dual, linearly, stacked, value_of


def summed(x: Any) -> Any:
    """The sum over the last axis, of an array or a `Dual`."""
    return linearly(lambda array: array.sum(axis=-1), x)


def flattened(x: Any) -> Any:
    """The last two axes as one."""
    return linearly(lambda array: array.reshape(*array.shape[:-2], -1), x)


@cache
def _to_channel() -> Complexes:
    """From U_ij·conj(U_kl) to the entries ½·Tr(σ_a·U·σ_b·U†)."""
    return np.asarray(np.einsum("aki,bjl->ijklab", PAULI, PAULI).reshape(16, 16) / 2)


def channels(maps: Any) -> Any:
    """The maps as channels, shape (..., 4, 4), whether they were that or U."""
    if np.shape(maps)[-1] == 4:
        return maps
    conjugate = value_of(maps).conj()[..., None, None, :, :]

    def channel(U: Complexes) -> Any:
        pairs = U[..., None, None] * conjugate
        return (pairs.reshape(-1, 16) @ _to_channel()).real.reshape(*pairs.shape[:-4], 4, 4)

    if isinstance(maps, Dual):
        return Dual(channel(maps.value), 2 * channel(maps.slope))
    return channel(maps)


def evolved(maps: Any, state: Any) -> Any:
    """The state after the maps. Both states are (Tr ρ, x, y, z) along the last axis."""
    return summed(channels(maps) * state[..., None, :])


def population(maps: Any, state: Any, level: int) -> Any:
    """ρ00 or ρ11, from (Tr ρ, x, y, z) at the start."""
    if np.shape(maps)[-1] == 4:
        return summed((maps[..., 0, :] + (1 - 2 * level) * maps[..., 3, :]) * state) / 2
    trace, x, y, z = (state[..., k] for k in range(4))
    a, b = maps[..., level, 0], maps[..., level, 1]
    mixed = a * (a.conjugate() * ((trace + z) / 2) + b.conjugate() * (x - 1j * y))
    return np.real(mixed + b * b.conjugate() * ((trace - z) / 2))


class Aim(NamedTuple):
    """A target in the lab frame. The arrays broadcast against the maps' own axes."""

    ideal: Any  # (..., 9): a gate's rotation matrix, or (..., 3): a state's Bloch vector
    initial: Any  # (..., 4) for a state, and None for a gate
    unitary: bool  # whether what is reached is as pure as the target


def miss(maps: Any, aim: Aim) -> tuple[Any, Any]:
    """The infidelity, and residuals whose squares add up to it if the motion is unitary.

    That sum keeps the digits of an infidelity far below 1e-16.
    """
    if aim.initial is None:
        channel, weight = channels(maps), 1 / 12
        trace, reached = channel[..., 0, 0], flattened(channel[..., 1:, 1:])
    else:
        state, weight = evolved(maps, aim.initial), 1 / 4
        trace, reached = state[..., 0], state[..., 1:]
    residuals = (reached - aim.ideal) * weight**0.5
    if aim.unitary:
        return summed(residuals * residuals), residuals
    return 1 - trace / 2 - 2 * weight * summed(reached * aim.ideal), residuals


def turned_about_z(angle: Any, x: Any, y: Any, z: Any) -> list[Any]:
    """The components of a vector after a rotation by the angle about z."""
    cosine, sine = np.cos(angle), np.sin(angle)
    return [cosine * x - sine * y, sine * x + cosine * y, z]


def rotation_of(gate: Any) -> list[Any]:
    """The rows of a gate's rotation matrix, each of the shape (..., 3)."""
    (a, b), (c, d) = gate
    channel = channels(stacked([stacked([a + 0j, b], -1), stacked([c, d], -1)], -2))
    return [channel[..., row, 1:] for row in (1, 2, 3)]
