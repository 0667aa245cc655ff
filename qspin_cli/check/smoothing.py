"""`smooth`: a square or a table, convolved with a Gaussian by quadrature at every time."""

import math

import numpy as np

from qspin_cli.check.envelopes import Envelope, Size, gauss_nodes
from qspin_cli.maths.arrays import Flags, Numbers, Reals

# In units of σ: how far the Gaussian reaches, and the widest part that one rule of Gauss takes.
_REACH, _WIDEST = 9.0, 4.0


def _zones(knots: Reals, reach: float) -> Reals:
    """The ascending ends of the stretches that are within reach of a knot."""
    apart = np.diff(knots) > 2 * reach
    firsts, lasts = knots[np.append(True, apart)], knots[np.append(apart, True)]
    return np.column_stack([firsts - reach, lasts + reach]).ravel()


def _within(ends: Reals, t: Reals) -> Flags:
    """Whether each time is in one of the stretches that have these ends."""
    return np.asarray(ends.searchsorted(t, "right") % 2 == 1)


class SmoothedEnvelope(Envelope):
    """∫E(s)·exp(−(t − s)²/2σ²) ds/(σ·√2π), for an E that is a cubic between its cuts."""

    def __init__(self, sharp: Envelope, sigma: float) -> None:
        self._sharp, self._sigma, self._support = sharp, sigma, sharp.cuts[[0, -1]]
        knots = sharp.cuts[np.isfinite(sharp.cuts)]
        self._near, sources = (_zones(knots, n * _REACH * sigma) for n in (1, 2))
        self.cuts = np.union1d(self._near, self._support)
        edges = np.union1d(knots, sources)
        needed = _within(sources, edges[:-1]) & _within(self._support, edges[:-1])
        counts = np.ceil(np.diff(edges) / (_WIDEST * sigma)) * needed
        self._left, self._offset, weights = gauss_nodes(edges, counts.astype(int))
        values = sharp.values(self._left, self._offset)
        self._weighted = values * weights / (sigma * math.sqrt(math.tau))
        self._peak = float(np.max(sharp.size(sharp.cuts[:-1], sharp.cuts[1:]).peak))

    @property
    def area(self) -> float:
        """That before smoothing."""
        return self._sharp.area

    def values(self, left: Reals, offset: Reals) -> Numbers:
        sharp, sigma, near = self._sharp, self._sigma, _within(self._near, left)
        # Far from the knots only the mean and the variance of the Gaussian count.
        far = sum(sharp.values(left, offset + x) / 2 for x in (sigma, -sigma))
        found = np.where(_within(self._support, left), far, np.zeros(offset.shape))
        left, offset = left[near], offset[:, near]
        first = (self._left + self._offset[-1]).searchsorted(left - _REACH * sigma)
        last = (self._left + self._offset[0]).searchsorted(
            left + offset.max(axis=0) + _REACH * sigma
        )
        total = np.zeros(offset.shape, found.dtype)
        for step in range((last - first).max(initial=0)):
            part = np.minimum(first + step, len(self._left) - 1)
            x = (((left - self._left[part]) + offset)[:, None] - self._offset[:, part]) / sigma
            weighted = self._weighted[:, part] * (first + step < last)
            total += (np.exp(-x * x / 2) * weighted).sum(axis=1)
        found[:, near] = total
        return found

    def size(self, left: Reals, right: Reals) -> Size:
        near, late = _within(self._near, left), np.maximum(abs(left), abs(right))
        bandwidth = np.where(near, 2 / self._sigma, self._sharp.size(left, right).bandwidth)
        return Size(self._peak, bandwidth, near * (16 + late / self._sigma))
