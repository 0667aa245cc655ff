"""Y on the nodes of some panels, counted from their first edge, and the quadrature there.

Under loss Y⁻¹ grows without limit, so a window is kept short enough for it to stay tame.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from qspin_cli.analysis.derivatives.generators import (
    combined,
    entries,
    inverted,
    product,
    stack_of,
)
from qspin_cli.engine.plan import Panels, Plan
from qspin_cli.engine.sweep import Wanted, sweep
from qspin_cli.engine.system import System
from qspin_cli.maths import gauss
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Flags, Integers, Numbers, Reals
from qspin_cli.maths.columns import located, taken


class Window:
    """Arrays on the nodes have the shape (node, panel, member or 1)."""

    def __init__(self, system: System, plan: Plan, panels: Panels, opens_the_run: bool) -> None:
        self._system, self._opens = system, opens_the_run
        self._outers, self._sums = (dict[tuple[int, int], Numbers]() for _ in range(2))
        self.edges, self.panels, nodes = panels.edges, len(panels.segment), plan.rule.size
        left, right, self.nodes = self.edges[:-1], self.edges[1:], nodes
        self.half = (right - left) / 2
        self._middle = left + self.half
        times = np.clip(self._middle + self.half * plan.rule.points[:-1, None, None], left, right)
        times[0] = left
        self._offsets = times[1:] - self._middle
        own = plan._replace(
            knots=self.edges,
            counts=np.ones((self.panels, 1)),
            firsts=np.arange(self.panels + 1.0),
            segment_of=panels.segment,
            timing_error=plan.timing_error * opens_the_run,
        )
        in_order = np.vstack([times.swapaxes(0, 1).reshape(-1, left.shape[1]), right[-1:]])
        swept = sweep(system, own, in_order, (), Wanted(maps=None))
        maps, self.error = stack_of(swept.maps), float(swept.error.max())
        self.size, self.members = len(maps), maps.shape[3]
        self.at_edges = maps[:, :, :: nodes + 1]
        by_panel = maps[:, :, :-1].reshape(self.size, self.size, self.panels, nodes + 1, -1)
        self._maps = np.ascontiguousarray(by_panel[:, :, :, 1:].swapaxes(2, 3))
        self._inverse = inverted(self._maps, system)
        self._rows = _quadrature(nodes)

    def holds(self, times: Reals) -> Flags:
        """Each time of the run belongs to one window."""
        begun = times >= self.edges[0] if self._opens else times > self.edges[0]
        return np.asarray(begun & (times <= self.edges[-1]))

    def edge_at(self, times: Reals) -> Integers:
        return np.minimum(located(self.edges, times), self.panels)

    def between(self, first: Any, last: Any) -> tuple[slice, Instants, Flags] | None:
        """The panels within two edges, their nodes, and which members each is within them for."""
        inside = (first <= self.edges[:-1]) & (self.edges[1:] <= last)
        if not len(found := np.flatnonzero(inside.any(axis=1))):
            return None
        part = slice(int(found[0]), int(found[-1]) + 1)
        return part, Instants(self._middle[part], self._offsets[:, part]), inside[part]

    def integrals(self, coefficients: dict[int, Any], part: slice) -> tuple[Numbers, Reals]:
        """Of Y⁻¹·A·Y over each panel, for the A with these coefficients.

        Also gives the size of the integrand's last two Legendre terms there.
        """
        by_entry: dict[tuple[int, int], Any] = {}
        for generator, values in coefficients.items():
            for row, column, entry in entries(generator, self.size):
                by_entry[row, column] = by_entry.get((row, column), 0.0) + entry * values
        sums: Any = 0.0
        for (row, column), values in by_entry.items():
            if np.ndim(values) == 3:
                sums = sums + self._summed(values * self._outer(row, column)[:, :, :, part])
                continue
            # It is the same on all nodes of a panel, so other such integrals share the sums.
            if (row, column) not in self._sums:
                self._sums[row, column] = self._summed(self._outer(row, column))
            sums = sums + values * self._sums[row, column][:, :, :, part]
        half = self.half[part]
        tails = np.abs(sums[:, :, 1:].view(float)).reshape(2 * self.size**2, len(half), -1)
        return sums[:, :, 0] * half, 2 * tails.max(axis=0).max(axis=1) * half.max(axis=1)

    def _outer(self, row: int, column: int) -> Numbers:
        """Y⁻¹·E·Y, for the matrix E that has a 1 there."""
        if (row, column) not in self._outers:
            self._outers[row, column] = self._inverse[:, row, None] * self._maps[column]
        return self._outers[row, column]

    def _summed(self, stack: Numbers) -> Numbers:
        """The axis of the nodes becomes that of the rows of `_quadrature`."""
        flat = np.ascontiguousarray(stack).reshape(self.size**2, self.nodes, -1).view(float)
        sums: Numbers = (self._rows @ flat).view(stack.dtype)
        return sums.reshape(self.size, self.size, 3, *stack.shape[3:])

    def action(self, coefficients: dict[int, Any], part: slice) -> Reals:
        """About ∫‖A‖ over each panel, for the member that has the most."""
        sizes = sum(np.abs(values) for values in coefficients.values())
        mean = sizes.mean(axis=0) if np.ndim(sizes) == 3 else sizes  # type: ignore[union-attr]
        return np.asarray((2 * self.half[part] * mean).max(axis=1))

    def kicked(self, coefficients: Reals, edge: Integers) -> Numbers:
        """Y⁻¹·A·Y at some edges."""
        maps = np.ascontiguousarray(taken(self.at_edges, edge))
        moved = product(combined(coefficients, self.size), maps)
        return product(inverted(maps, self._system), moved)


@cache
def _quadrature(nodes: int) -> Reals:
    """From values on the nodes to the integral, and to the last two Legendre coefficients."""
    rule = gauss.rule(nodes)
    last = legendre.legvander(rule.nodes, nodes - 1).T[-2:]
    return np.vstack(
        [rule.weights, (np.arange(nodes - 2, nodes)[:, None] + 0.5) * last * rule.weights]
    )
