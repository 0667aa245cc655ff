"""Loss as real 4 × 4 matrices, which act on (ρ00, ρ11, Re ρ01, Im ρ01) in the lab frame.

A *dissipator* has the shape (4, 4, member or 1). Its 2 × 2 blocks on the diagonal keep the
populations and the coherence apart, and the other two link them.
"""

from typing import NamedTuple

import numpy as np

from qspin_cli.maths.arrays import Parameter, Reals, squared_modulus
from qspin_cli.model.generator import Operator, Rates

LOWER: Operator = ((0, 1), (0, 0))
RAISE: Operator = ((0, 0), (1, 0))

# Of pure dephasing, and of `decay`, each at the rate 1.
_DEPHASING: Reals = np.diag([0.0, 0.0, -1.0, -1.0])[:, :, None]
_DECAY: Reals = np.diag([0.0, -2.0, -1.0, -1.0])[:, :, None]


class Strength(NamedTuple):
    """How fast a dissipator acts, for the planner."""

    rate: Parameter  # a bound on its eigenvalues
    mixing: Parameter  # the size of the part that the rotation of the coherence changes


def dissipator_of(operator: Operator | None) -> Reals:
    """ρ ↦ L·ρ·L† − ½{L†L, ρ} for L = [[a, b], [c, d]], or without an operator that of `decay`.

    The second row is minus the first to the last bit. The kernel sees by this that Tr ρ is kept.
    """
    if operator is None:
        return _DECAY
    entries = np.array(np.broadcast_arrays(*operator[0], *operator[1]), complex)
    a, b, c, d = entries.reshape(4, -1)
    down, up = squared_modulus(b), squared_modulus(c)
    pumping = a * b.conj() - c * d.conj()  # ρ00 gains Re(pumping·ρ01)
    gain = np.array([-up, down, pumping.real, -pumping.imag])

    shared = (a.conj() * b + c.conj() * d) / 2
    damping = -(squared_modulus(a - d) + down + up) / 2 + 1j * (a * d.conj()).imag  # times ρ01
    squeezing = b * c.conj()  # times its conjugate
    from_populations = a * c.conj() - shared, b * d.conj() - shared
    coherence = np.array([*from_populations, damping + squeezing, 1j * (damping - squeezing)])
    return np.array([gain, -gain, coherence.real, coherence.imag])


def dissipator_of_rates(rates: Rates, decay: Parameter) -> Reals:
    jumps = rates.down * dissipator_of(LOWER) + rates.up * dissipator_of(RAISE)
    return np.asarray(jumps + rates.dephasing * _DEPHASING + decay * _DECAY)


def as_rates(dissipator: Reals) -> Rates | None:
    """The Bloch equations' rates, if they say the same as a dissipator that keeps the trace."""
    if np.any(strength_of(dissipator).mixing) or dissipator[2, 3].any():
        return None
    down, up = dissipator[0, 1], dissipator[1, 0]
    return Rates(*map(_parameter, (down, up, -dissipator[2, 2] - (down + up) / 2)))


def strength_of(dissipator: Reals) -> Strength:
    (xx, xy), (yx, yy) = dissipator[2:, 2:]
    damping, squeezing = np.hypot(xx + yy, yx - xy) / 2, np.hypot(xx - yy, yx + xy) / 2
    to_populations = np.hypot(dissipator[:2, 2], dissipator[:2, 3]).sum(axis=0) / 2
    to_coherence = 2 * np.hypot(dissipator[2, :2], dissipator[3, :2]).max(axis=0)
    links = np.maximum(to_populations, to_coherence)
    within = np.maximum(abs(dissipator[0, 0]) + abs(dissipator[1, 1]), damping + squeezing)
    return Strength(_parameter(within + links), _parameter(squeezing + links))


def _parameter(members: Reals) -> Parameter:
    return members if len(members) > 1 else float(members[0])
