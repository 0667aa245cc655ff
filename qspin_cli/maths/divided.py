"""Divided differences of the exponential, for complex, close and repeated nodes.

The paper defines them in Eq. (expdivideddifference), and for equal nodes in Eq. (ddrepeat).
"""

import math

import numpy as np

from qspin_cli.maths.arrays import Complexes, Reals, largest

# The Taylor terms after an entry's first, for nodes of size up to 1: 1/19! < 1e-17.
_TAYLOR_TERMS = 19


def exponential(nodes: Complexes, t: Reals | float = 1.0) -> Complexes:
    """e^([a_0, …, a_n]t), the divided difference of a ↦ exp(a·t) at the nodes on the last axis.

    For n + 1 equal nodes it is t^n·exp(a·t)/n!. It is the corner of the exponential of the
    bidiagonal matrix with the nodes on its diagonal (Opitz), which never divides by a difference.
    SciPy's `expm` does so divide for a triangular matrix, and loses close nodes.
    """
    size, times = nodes.shape[-1], np.asarray(t)
    scaled = nodes * times[..., None]
    squarings = max(0, math.ceil(math.log2(largest(scaled) or 1)))
    diagonal = scaled[..., None, :] / 2**squarings
    term = np.broadcast_to(np.eye(size, dtype=complex), (*scaled.shape, size))
    total = term.copy()
    for order in range(1, size + _TAYLOR_TERMS):
        following = term * diagonal
        following[..., 1:] += term[..., :-1]
        term = following / order
        total += term
    # Squaring doubles the superdiagonal too. Halving it again keeps all entries of like size.
    halving = 0.5 ** np.abs(np.arange(size) - np.arange(size)[:, None])
    for _ in range(squarings):
        total = total @ total * halving
    return np.asarray(total[..., 0, -1] * times ** (size - 1))
