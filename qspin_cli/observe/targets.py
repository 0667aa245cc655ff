"""How far maps are from a target gate or state. They may carry their derivatives.

The distance is measured on *channels*: real 4 × 4 matrices that act on (Tr ρ, x, y, z), with the
shape (time, member, row, column).
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.engine.maps import applied, as_density, channel_of
from qspin_cli.maths.arrays import PAULI, Complexes, Numbers, Reals
from qspin_cli.maths.dual import Dual, NumberOrDual, linearly, stacked, value_of

# The mean over all pure states of anything quadratic in ρ is the mean over these six.
_SIX_STATES = np.array([[2**0.5, 0, 1, 1, 1, 1], [0, 2**0.5, 1, -1, 1j, -1j]]) / 2**0.5


def moving(value: Numbers, slope: Numbers) -> Numbers:
    """A `Dual`. It behaves as an array does, and what is observed has the one type for both."""
    return cast("Numbers", Dual(value, slope))


def _summed(x: Numbers) -> Numbers:
    return cast("Numbers", linearly(lambda array: array.sum(axis=-1), x))


def _flattened(x: Numbers) -> Numbers:
    """The last two axes as one."""
    return cast("Numbers", linearly(lambda array: array.reshape(*array.shape[:-2], -1), x))


@cache
def _to_channel(columns: int) -> Numbers:
    """To a channel's 16 entries: from U_ij·conj(U_kl), or from the 16 reals of a map of ρ."""
    if columns == 2:  # ½·Tr(σ_a·U·σ_b·U†)
        return np.asarray(np.einsum("aki,bjl->ijklab", PAULI, PAULI).reshape(16, 16) / 2)
    units = np.eye(16).view(complex).reshape(16, 2, 4)
    return channel_of(units.transpose(1, 2, 0)).reshape(16, 16)


def _matrices_last(maps: Numbers) -> Complexes:
    front = range(maps.ndim - 4)
    return np.ascontiguousarray(maps.transpose(*front, -2, -1, -4, -3), complex)


def channels(maps: Numbers) -> Numbers:
    """The channels of maps (2, column, time, member), whether those are U or of ρ."""
    values = _matrices_last(value_of(maps))
    columns, conjugate = values.shape[-1], values.conj()[..., None, None, :, :]

    def linear(own: Complexes) -> Reals:
        entries = own[..., None, None] * conjugate if columns == 2 else own.view(float)
        found = (entries.reshape(-1, 16) @ _to_channel(columns)).real
        return np.asarray(found.reshape(*own.shape[:-2], 4, 4))

    if not isinstance(maps, Dual):
        return linear(values)
    # A channel is quadratic in U.
    return moving(linear(values), linear(_matrices_last(maps.slope)) * (2 if columns == 2 else 1))


def evolved(channel: Numbers, state: Numbers) -> Numbers:
    """The state after a channel. Both states are (Tr ρ, x, y, z) along the last axis."""
    return _summed(channel * state[..., None, :])


class Aim(NamedTuple):
    """A target in the lab frame. The arrays broadcast against (time, member)."""

    ideal: Numbers  # (..., 9): a gate's rotation matrix, or (..., 3): a state's Bloch vector
    initial: Numbers | None  # (..., 4) for a state, and None for a gate
    unitary: bool  # whether what is reached is as pure as the target


class Miss(NamedTuple):
    """By how much a target is missed."""

    infidelity: Numbers  # (time, member)
    # (time, member, 9 or 3). Their squares add up to the infidelity if the motion is unitary.
    residuals: Numbers


def miss(maps: Numbers, aim: Aim) -> Miss:
    """The infidelity of the maps. A sum of squares keeps the digits of one far below 1e-16."""
    channel = channels(maps)
    if aim.initial is None:
        weight, trace, reached = 1 / 12, channel[..., 0, 0], _flattened(channel[..., 1:, 1:])
    else:
        state = evolved(channel, aim.initial)
        weight, trace, reached = 1 / 4, state[..., 0], state[..., 1:]
    residuals = (reached - aim.ideal) * weight**0.5
    if aim.unitary:
        return Miss(_summed(residuals * residuals), residuals)
    return Miss(1 - trace / 2 - 2 * weight * _summed(reached * aim.ideal), residuals)


def _turned_about_z(angle: Numbers, vector: list[NumberOrDual]) -> list[NumberOrDual]:
    (x, y, z), cosine, sine = vector, np.cos(angle), np.sin(angle)
    return [cosine * x - sine * y, sine * x + cosine * y, z]


def ideal_state(bloch: list[NumberOrDual], angle: Numbers) -> Numbers:
    """`Aim.ideal` for a state in a frame that has turned about z by the angle."""
    return cast("Numbers", stacked(_turned_about_z(angle, bloch), -1))


def ideal_gate(gate: Sequence[Sequence[NumberOrDual]], angle: Numbers) -> Numbers:
    """`Aim.ideal` for a 2 × 2 matrix in such a frame. Its entries may be batches."""
    entries = stacked([entry + 0j for row in gate for entry in row])
    channel = channels(linearly(lambda x: x.reshape(2, 2, 1, -1), entries))
    rows: list[NumberOrDual] = [channel[..., row, 1:] for row in (1, 2, 3)]
    return _flattened(stacked(_turned_about_z(angle[..., None], rows), -2))


def fidelity_weights(U: Complexes) -> Complexes:
    """For U (2, 2, time), weights w (time, 2, 4) such that a map's fidelity to it is Re Σ w̄·map."""
    top, bottom = as_density(_SIX_STATES)
    parts = np.array([top.real, top.imag, bottom.real, bottom.imag])
    ideal = as_density(applied(U[..., None], _SIX_STATES))
    ideal[1] *= 2  # Tr(σρ) holds ρ01 and ρ10
    return np.asarray(np.einsum("rts,cs->trc", ideal, parts) / 6)
