"""`optimize.modulus`: complex samples that stay within a disc, for searches that know only boxes.

The square |x|, |y| ≤ M is bent smoothly onto the disc u² + v² ≤ M², edge onto rim, by

    u = x·√(1 − y²/2M²),    v = y·√(1 − x²/2M²).

A search moves x and y between plain bounds, and the sample is u + iv.
"""

import math
from typing import NamedTuple

import numpy as np

from qspin_cli.case.problems import InputError
from qspin_cli.maths.arrays import Reals

# The bounds lie this much inside, so that rounding never carries a sample beyond the rim.
_INSIDE = 1 - 1e-15


class Disc(NamedTuple):
    """The samples of one table: all their x, and then all their y, at a place in the vector."""

    place: slice
    radius: float

    def _roots(self, vector: Reals) -> tuple[Reals, Reals]:
        """(x, y) over the radius, and the root that multiplies each."""
        xy = vector[self.place].reshape(2, -1) / self.radius
        return xy, np.sqrt(1 - xy[::-1] ** 2 / 2)

    def bent(self, vector: Reals) -> Reals:
        """The vector with u and v in the place of x and y."""
        bent = vector.copy()
        bent[self.place] *= self._roots(vector)[1].ravel()
        return bent

    def pulled_back(self, vector: Reals, slopes: Reals) -> Reals:
        """Slopes by u and v, (unknown, ...), as slopes by x and y."""
        (xy, roots), pulled = self._roots(vector), slopes.copy()
        own = slopes[self.place].reshape(*xy.shape, -1)
        across = -xy[0] * xy[1] / (2 * roots)  # ∂u/∂y and ∂v/∂x
        both = own * roots[..., None] + (own * across[..., None])[::-1]
        pulled[self.place] = both.reshape(pulled[self.place].shape)
        return pulled


def keep_within(modulus: float, rows: Reals, imaginary: Reals) -> None:
    """Narrows the bounds in (guess or low or high, part, sample), and unbends a complex guess.

    Samples whose real parts alone are varied keep these `imaginary` parts.
    """
    guess, bounds = rows[0], rows[1:]
    sizes = np.hypot(guess[0], guess[1] if len(guess) == 2 else imaginary)
    if sizes.max() > modulus * (1 + 1e-12):
        raise InputError(
            f"sample {sizes.argmax()} of the first guess has the modulus {sizes.max():g}, above"
            f" 'optimize.modulus', {modulus:g}; raise that, or weaken the guess"
        )
    reach: Reals | float = _INSIDE * modulus
    if len(guess) == 1:
        reach = _INSIDE * np.sqrt(np.maximum(modulus**2 - imaginary**2, 0.0))
    elif ((bounds != 0) & (np.abs(bounds) < modulus)).any():
        raise InputError(
            "has bounds inside 'optimize.modulus', and complex samples take only one of the two;"
            " write null for the bounds, or lower the modulus"
        )
    else:
        uv = guess / modulus
        middle, side = 2 + uv**2 - uv[::-1] ** 2, 2 * math.sqrt(2) * uv
        guess[:] = modulus * side / np.sqrt(np.abs([middle + side, middle - side])).sum(axis=0)
    np.clip(rows, -reach, reach, out=rows)
