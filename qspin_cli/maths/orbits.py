"""When two angles that advance by fixed steps are both within given arcs.

The points (n, n·α, n·β), with the angles taken modulo 2π, are a lattice. In a basis of short
vectors, its points in a box lie on a few lines, however large n is.
"""

import math
from typing import NamedTuple

import numpy as np

from qspin_cli.maths.arrays import Flags, Integers, Reals

# The lines are looked at up to so many steps from a box's middle, along either other vector.
_REACH = 3
# Of a side. A point on it must not be lost to rounding.
_HALF = 0.5 + 1e-9


class Visits(NamedTuple):
    """The orbit's points in some boxes."""

    n: Integers  # all of them for a box that has few, and one at most for the others
    crowded: Flags  # (box,): whether it may have more


class Orbit:
    """The points (n, n·α, n·β) for all whole n."""

    def __init__(self, alpha: float, beta: float) -> None:
        self._basis = np.array([[1, alpha, beta], [0, math.tau, 0], [0, 0, math.tau]])

    def _reduce(self, sides: Reals) -> None:
        """Makes the vectors short in units of a box's sides, and sorts them by length."""
        while True:
            basis = self._basis[np.linalg.norm(self._basis / sides, axis=1).argsort()]
            self._basis, scaled = basis, basis / sides
            (aa, ab, ac), (_, bb, bc), (_, _, cc) = (scaled @ scaled.T).tolist()
            if abs(ab) > 0.51 * aa:
                basis[1] -= round(ab / aa) * basis[0]
                continue
            j = round((aa * bc - ab * ac) / (aa * bb - ab * ab))
            i = round((ac - j * ab) / aa)
            if not np.square([i, j, -1.0] @ scaled).sum() < 0.99 * cc:
                return
            basis[2] -= i * basis[0] + j * basis[1]

    def visits(self, corners: Reals, sides: Reals, few: int) -> Visits:
        """For boxes with these lowest corners (box, 3) and common sides (3,)."""
        self._reduce(sides)
        scaled = self._basis / sides
        inverse = np.linalg.inv(scaled)
        middle, radius = (corners / sides + 0.5) @ inverse, np.abs(inverse).sum(axis=0) * _HALF
        reach = np.floor(radius[1:] + 0.5)
        j, k = (
            np.round(np.arange(-min(r, _REACH), min(r, _REACH) + 1) * max(r / _REACH, 1))
            for r in reach
        )
        lines = np.column_stack([np.zeros(len(j) * len(k)), j.repeat(len(k)), np.tile(k, len(j))])
        nearest, along = middle.round(), scaled[0] + 1e-100
        # From a point on each line, the steps along it to where it crosses each side's middle.
        slant, half = (scaled / along).T, _HALF / np.abs(along)[:, None, None]
        crossing = (slant @ (middle - nearest).T)[:, :, None] - (slant @ lines.T)[:, None]
        first = np.ceil((crossing - half).max(axis=0))
        counts = np.maximum(np.floor((crossing + half).min(axis=0)) - first + 1, 0)
        crowded = counts.sum(axis=1) > few
        if reach.max() > _REACH:  # there are other lines, wherever their plane cuts a box
            crowded = np.abs(middle - nearest)[:, 2] <= radius[2]
        longest = np.arange(len(lines)) == counts.argmax(axis=1)[:, None]
        first += crowded[:, None] * (counts // 2)
        counts = np.where(crowded[:, None], longest * (counts > 0), counts).astype(int)
        box, line = (index.repeat(counts[counts > 0]) for index in np.nonzero(counts))
        place = box * len(lines) + line
        steps = first[box, line] + np.arange(len(box)) - place.searchsorted(place)
        n = (nearest[box] + lines[line]) @ self._basis[:, 0] + steps * self._basis[0, 0]
        return Visits(n.astype(int), crowded)
