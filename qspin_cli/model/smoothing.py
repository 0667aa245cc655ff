"""A table convolved with a Gaussian of unit area, in closed form. A square is a table of one piece.

With u = (t − knot)/σ, and Z a standard normal variable, a power that begins at a knot becomes

    I_p(u) = E[max(u + Z, 0)^p]/p!,        p·I_p = u·I_(p−1) + I_(p−2),

where I_0 is the normal distribution function and I_(−1) its density. Past the knot that is a
polynomial, plus a remainder which dies away on both sides. So each piece gives its own polynomial,
slightly changed, and the remainders of its two ends. Only the pieces within 9σ are summed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.maths import gauss
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    Complexes,
    ComplexParameter,
    Integers,
    Numbers,
    Parameter,
    Reals,
    count_members,
    highest,
    joined,
    larger,
    lowest,
)
from qspin_cli.maths.dual import Dual, linearly, value_of
from qspin_cli.model.envelopes import Bounds, Envelope, Span, Support
from qspin_cli.model.formula import bounds_of_pieces
from qspin_cli.model.table import Table

# In units of σ. Less than 3e-19 of the Gaussian's area lies beyond its reach, and 24 nodes resolve
# it on a cell.
_REACH, _CELL, _NODES = 9.0, 3.0, 24

# Instants times pieces at a time, which bounds the memory.
_VALUES_AT_ONCE = 2**17


class Basis(NamedTuple):
    """What the nearby pieces add at some instants, for each unit of their coefficients."""

    pieces: Integers  # (nearby, ..., time, member or 1): the same on all nodes of a panel
    weights: list[Reals]  # for each power, the highest first: (nearby, ..., time, member or 1)


@dataclass(frozen=True, eq=False)
class Smoothed(Envelope):
    """The table, with the 0 before and after it, convolved with a Gaussian of the width `sigma`."""

    table: Table
    sigma: Parameter

    fades = True

    @classmethod
    def square(cls, start: Parameter, stop: Parameter, sigma: Parameter) -> "Smoothed":
        return cls(Table(np.array([0.0, 1.0]), np.ones((1, 1)), start, stop - start), sigma)

    @property
    def members(self) -> int:
        return max(self.table.members, count_members(value_of(self.sigma)))

    @cached_property
    def support(self) -> Support:
        first, last = self.table.support
        return first - _REACH * self.sigma, last + _REACH * self.sigma

    @cached_property
    def _cells(self) -> tuple[Reals, Reals]:
        """The ends of cells that cover the surroundings of all knots, and their turns.

        Between those surroundings it is one polynomial. Shapes (cell + 1 or cell, member or 1).
        """
        table, width = self.table, _CELL * value_of(self.sigma)
        scales, which = np.unique(value_of(table.scale) / width, return_inverse=True)
        own, around = value_of(table.times) - value_of(table.times)[0], np.arange(-3.0, 5.0)
        lists = [np.unique(np.unique(np.floor(own * x))[:, None] + around) for x in scales]
        most = max(map(len, lists))
        ends = np.array([np.pad(x, (0, most - len(x)), "edge") for x in lists]).T[:, which.ravel()]
        times = value_of(table.support[0]) + ends * width
        turns = np.where(np.diff(ends, axis=0) == 1, _CELL, 0.0) + np.zeros(times[1:].shape)
        return times, turns

    @property
    def knots(self) -> Reals:
        ends = self._cells[0]
        return ends[:, 0] if ends.shape[1] == 1 else ends

    def edges(self, span: Span, hidden: bool = True) -> Iterator[Reals]:
        if hidden or not value_of(self.table.coefficients).any():
            yield self._cells[0]

    @cached_property
    def _peak_and_rounding(self) -> tuple[float, float]:
        """A bound on it, and the size of the terms that cancel in it, as a multiple of that."""
        table, sizes = self.table, abs(self.table.coefficients)
        peak = float(sizes.sum(axis=0).max())
        if len(sizes) == 1 or not peak:
            return peak, 0.0
        ratios = highest(self.sigma / table.scale) / np.diff(table.times)
        terms = np.polyval(sizes, ratios) * np.sqrt(1 + ratios)
        return peak, 8 * float(terms.max()) / peak

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        (ends, turns), (peak, rounding) = self._cells, self._peak_and_rounding
        peaks = np.full((len(turns), 1), peak)
        return bounds_of_pieces(ends, peaks, turns, np.full(1, rounding), start, stop)

    def _nearby(self, instants: Instants) -> tuple[Integers, int]:
        """The first piece that reaches each time, and how many do at most."""
        table, times = self.table, value_of(instants.since(self.table.origin))
        nodes, reach = tuple(range(times.ndim - 2)), _REACH * value_of(self.sigma)
        inner, scale = value_of(table.times)[1:-1], larger(value_of(table.scale), 1e-150)
        first = inner.searchsorted((times.min(axis=nodes, keepdims=True) - reach) / scale)
        last = inner.searchsorted((times.max(axis=nodes, keepdims=True) + reach) / scale)
        return first, int((last - first).max(initial=0)) + 1

    def basis(self, instants: Instants) -> Iterator[Basis]:
        """The pieces that reach these instants, a few at a time."""
        table, (first, count) = self.table, self._nearby(instants)
        powers, pieces = np.shape(table.coefficients)
        size = math.prod(np.broadcast_shapes(first.shape, np.shape(instants.offset)))
        step = max(_VALUES_AT_ONCE // max(size, 1), 2)
        for low in range(0, count, step):
            knot = np.add.outer(np.arange(low, min(low + step, count) + 1), first)
            knot = np.minimum(knot, pieces)
            piece = np.minimum(knot[:-1], pieces - 1)
            u = instants.since(table.origin + table.scale * table.times[knot]) / self.sigma
            past, remainders = value_of(u) >= 0, _remainders(u, powers)
            holds = past[:-1] & ~past[1:]
            weights = [holds + remainders[0][:-1] - remainders[0][1:]]
            if powers > 1:
                ratio = self.sigma / (table.scale * (table.times[piece + 1] - table.times[piece]))
                x = np.where(holds, u[:-1] * ratio, 0.0)
                scaled = [ratio**p * remainder[1:] for p, remainder in enumerate(remainders)]
                own = [
                    x,
                    x * x + ratio * ratio,
                    x * (x * x + 3 * ratio * ratio),
                ]  # E[(x + ratio·Z)^q]
                for q in range(1, powers):
                    begins = math.factorial(q) * ratio**q * remainders[q][:-1]
                    ends = sum(math.perm(q, p) * scaled[p] for p in range(q + 1))
                    weights.append(holds * own[q - 1] + begins - ends)
            yield Basis(piece, [weight * (knot[:-1] < pieces) for weight in weights[::-1]])

    def sample(self, instants: Instants) -> Numbers:
        total: Numbers = np.zeros(())
        for pieces, weights in self.basis(instants):
            for power, weight in enumerate(weights):
                total = total + _summed(self.table.coefficients[power][pieces] * weight)
        return total

    def weights(self, count: int, instants: Instants) -> Reals:
        """As `Table.weights`."""
        shape = np.broadcast_shapes(instants.base.shape, instants.offset.shape, (self.members,))
        found = np.zeros((*self.table.coefficients.shape, *shape))
        for pieces, weights in self.basis(instants):
            for own, weight in zip(found, weights, strict=True):
                np.add.at(own, (pieces, *np.indices(shape, sparse=True)), weight)
        return self.table.by_sample(count, found)

    def _quadrature(self, start: Parameter, stop: Parameter) -> tuple[Instants, Reals]:
        """The nodes and weights, (node, cell, member or 1), of an integral between two times."""
        ends = self._cells[0]
        ends = ends[((ends > lowest(start)) & (ends < highest(value_of(stop)))).any(axis=1)]
        far = np.full((1, 1), np.inf)
        ends = np.clip(joined([-far, ends, far]), start, stop)
        half, rule = (ends[1:] - ends[:-1]) / 2, gauss.rule(_NODES)
        left = Instants.of(ends[:-1])
        offsets = left.offset + half * (1 + rule.nodes[:, None, None])
        return Instants(left.base[None], offsets), half * rule.weights[:, None, None]

    def integral_between(self, start: Parameter, stop: Parameter) -> ComplexParameter:
        nodes, weights = self._quadrature(start, stop)
        integral = _summed(_summed(self.sample(nodes) * weights))
        return cast(ComplexParameter, integral if len(integral) > 1 else integral[0])

    def integral_gradient(self, count: int, start: Parameter, stop: Parameter) -> Complexes:
        """As `Table.integral_gradient`."""
        nodes, weights = self._quadrature(start, stop)
        integral = self.integral_between(start, stop)
        moments = (self.weights(count, nodes) * weights).sum(axis=(1, 2))
        return np.asarray(moments / np.conj(integral + (integral == 0) + 0j))


def _summed(values: Numbers) -> Numbers:
    """Over the first axis."""
    return cast(Numbers, linearly(lambda x: x.sum(axis=0), values))


def _remainders(u: Reals, powers: int) -> list[Reals]:
    """I_p(u) before the knot, and past it I_p(u) less its polynomial, which is ∓I_p(−u)."""
    from scipy.special import ndtr  # slow to import

    side = np.where(value_of(u) >= 0, -1.0, 1.0)
    v = np.maximum(side * u, -40.0)
    density = np.exp(-0.5 * v * v) / math.sqrt(math.tau)
    below = ndtr(value_of(v))
    found = [density, Dual(below, v.slope * value_of(density)) if isinstance(v, Dual) else below]
    for p in range(1, powers):
        found.append((v * found[-1] + found[-2]) / p)
    return [x if p % 2 else side * x for p, x in enumerate(found[1:])]
