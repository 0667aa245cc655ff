"""The average gate fidelity of a map of ρ, as a weight for each of its entries."""

import numpy as np

from qspin_cli.engine.maps import applied, as_density
from qspin_cli.maths.arrays import Complexes

# The mean over all pure states of anything quadratic in ρ is the mean over these six.
_SIX_STATES = np.array([[2**0.5, 0, 1, 1, 1, 1], [0, 2**0.5, 1, -1, 1j, -1j]]) / 2**0.5


def fidelity_weights(U: Complexes) -> Complexes:
    """For U (2, 2, t), weights w (t, 2, 4) such that a map's fidelity to it is Re Σ w̄·map."""
    top, bottom = as_density(_SIX_STATES)
    parts = np.array([top.real, top.imag, bottom.real, bottom.imag])
    ideal = as_density(applied(U[..., None], _SIX_STATES))
    ideal[1] *= 2  # Tr(σρ) holds ρ01 and ρ10
    return np.asarray(np.einsum("rts,cs->trc", ideal, parts) / 6)
