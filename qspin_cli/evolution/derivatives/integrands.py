"""∫Y⁻¹·∂A·Y over the panels of a window, and its integrand for one key.

A window is a few panels in a row, and its Y counts from their first edge. Under loss Y⁻¹ grows
without limit, so a window is kept short enough for it to stay tame.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from qspin_cli.engine.maps import channel_of
from qspin_cli.engine.plan import Panels, Plan
from qspin_cli.engine.sweep import Wanted, sweep
from qspin_cli.engine.system import System
from qspin_cli.evolution.derivatives.motion import Motion, kicks_of
from qspin_cli.evolution.derivatives.response import Response
from qspin_cli.maths import gauss
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    Complexes,
    Flags,
    Integers,
    Numbers,
    Reals,
    add_at,
    located,
    taken,
)
from qspin_cli.maths.dual import Dual, linearly, value_of
from qspin_cli.model.envelopes import Span, Support
from qspin_cli.model.generator import Generator, Process, Summand

_ALL = slice(None)


def product(a: Numbers, b: Numbers) -> Numbers:
    """The matrix product of two stacks with equally many axes. Any flows of b are left out."""
    total: Numbers = a[:, 0, None] * b[0]
    for k in range(1, a.shape[1]):
        total += a[:, k, None] * b[k]
    return total


def after(maps: Numbers, b: Numbers) -> Numbers:
    """The same for maps, which hand on the flows of b: F = F2·Y1 + F1."""
    total, size = product(maps, b), maps.shape[1]
    if len(total) > size:
        total[size:] += b[size:]
    return total


def norm(stack: Numbers) -> Reals:
    """The largest sum of moduli along a row, of each matrix of a stack."""
    return np.asarray(np.abs(stack).sum(axis=1).max(axis=0))


def _inverted(maps: Numbers, decays: bool) -> Numbers:
    """The inverses of a stack of maps. `decays` says whether they lose the qubit."""
    if len(maps) == 2:
        if not decays:
            return maps.swapaxes(0, 1).conj()
        (a, b), (c, d) = maps
        return np.asarray(np.array([[d, -b], [-c, a]]) / (a * d - b * c))
    if len(maps) > 4:
        inverse = _inverted(maps[:4], decays)
        return np.concatenate([inverse, -product(maps[4:], inverse)])
    if decays:
        return np.ascontiguousarray(np.linalg.inv(maps.T).T)
    # The trace is kept, so the first row is (1, 0, 0, 0). The rest is Cramer's rule.
    inverse = np.zeros_like(maps)
    for i, j in np.ndindex(3, 3):
        a, b, c, d = (i + 1) % 3 + 1, (i + 2) % 3 + 1, (j + 1) % 3 + 1, (j + 2) % 3 + 1
        np.subtract(maps[a, c] * maps[b, d], maps[a, d] * maps[b, c], out=inverse[j + 1, i + 1])
    inverse[1:, 1:] /= (inverse[1:, 1] * maps[1, 1:]).sum(axis=0)
    inverse[1:, 0] = -(inverse[1:, 1:] * maps[1:, 0]).sum(axis=1)
    inverse[0, 0] = 1
    return inverse


def stack_of(maps: Complexes) -> Numbers:
    """A sweep's maps as a stack, shape (row, column, time, member)."""
    if maps.shape[3] == 2:
        return maps.transpose(2, 3, 1, 0)
    channels = _to_channel() @ maps.view(float).reshape(-1, 16).T
    return np.reshape(channels, (4, 4, *maps.shape[:2])).swapaxes(2, 3)


@cache
def _to_channel() -> Reals:
    """From the 16 real numbers of a map with four columns to those of its channel."""
    units = np.eye(16).view(complex).reshape(16, 2, 4)
    return np.ascontiguousarray(channel_of(units.transpose(1, 2, 0)).reshape(16, 16).T)


@dataclass(frozen=True, eq=False)
class OnNodes:
    """A matrix G that varies from node to node, and takes the place of a `Process`."""

    conjugated: Numbers  # Y⁻¹·G·Y
    norm: Reals


Factors: TypeAlias = dict[Process | OnNodes, Reals]


def flows_as_rows(flows: Reals) -> Reals:
    """The engine's flows, (flow, 4, ...), as rows that act on (Tr ρ, x, y, z)."""
    lower, upper, real, imaginary = flows.swapaxes(0, 1) / 2
    return np.stack([lower + upper, real, -imaginary, lower - upper], axis=1)


def rows_as_flows(rows: Reals) -> Reals:
    trace, x, y, z = rows.swapaxes(0, 1)
    return np.stack([trace + z, trace - z, 2 * x, -2 * y], axis=1)


class Window:
    """Y on the nodes of some panels, and the quadrature there.

    Arrays on the nodes have the shape (node, panel, member or 1). One that is the same on all nodes
    of a panel may lack the first axis.
    """

    def __init__(
        self,
        system: System,
        plan: Plan,
        panels: Panels,
        opens_the_run: bool,
        response: Response | None,
    ) -> None:
        self._decays, self._opens = system.generator.decays, opens_the_run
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
        flows = tuple(response.flows) if response else ()
        swept = sweep(system, own, in_order, (), Wanted(maps=None, flows=flows))
        maps, self.error = stack_of(swept.maps), float(swept.error.max())
        if response and flows:
            maps = np.concatenate([maps, flows_as_rows(swept.flows) / response.energy])
            self.error = max(self.error, float(swept.flow_error.max()) / response.energy)
        self.shape, self.size, self.members = maps.shape[:2], maps.shape[1], maps.shape[3]
        self.at_edges = maps[:, :, :: nodes + 1]
        by_panel = maps[:, :, :-1].reshape(*self.shape, self.panels, nodes + 1, -1)
        self._maps = np.ascontiguousarray(by_panel[:, :, :, 1:].swapaxes(2, 3))
        self._inverse = _inverted(self._maps, self._decays)
        self._rows = _quadrature(nodes)

    def holds(self, times: Reals) -> Flags:
        """Whether the times are this window's. Each time of the run belongs to one."""
        begun = times >= self.edges[0] if self._opens else times > self.edges[0]
        return np.asarray(begun & (times <= self.edges[-1]))

    def edge_at(self, times: Reals) -> Integers:
        """The index of the first edge that is not before each time, or else of the last."""
        return np.minimum(located(self.edges, times), self.panels)

    def within(self, support: Support) -> tuple[slice, Instants, Flags] | None:
        """The panels within a support, their nodes, and which members each is within it for."""
        first, last = support
        inside = (first <= self.edges[:-1]) & (self.edges[1:] <= last)
        if not len(found := np.flatnonzero(inside.any(axis=1))):
            return None
        part = slice(int(found[0]), int(found[-1]) + 1)
        return part, Instants(self._middle[part], self._offsets[:, part]), inside[part]

    def integrals(self, factors: Factors, part: slice) -> tuple[Numbers, Reals]:
        """∫Y⁻¹·A·Y over each panel of the part, for A = Σ factor·G.

        Also gives the size of the integrand's last two Legendre terms there.
        """
        half, by_entry = self.half[part], dict[tuple[int, int], Numbers]()
        sums = np.zeros((*self.shape, 3, len(half), self.members), self._maps.dtype)
        for process, factor in factors.items():
            if isinstance(process, OnNodes):
                sums += self._summed(factor * process.conjugated)
                continue
            for row, column, entry in process.entries[self.size]:
                by_entry[row, column] = by_entry.get((row, column), 0.0) + entry * factor
        for (row, column), values in by_entry.items():
            if np.ndim(values) == 3:
                sums += self._summed(values * self._outer(row, column)[:, :, :, part])
                continue
            # It is the same on all nodes of a panel, so other such integrals share the sums.
            if (row, column) not in self._sums:
                self._sums[row, column] = self._summed(self._outer(row, column))
            sums += values * self._sums[row, column][:, :, :, part]
        tails = np.abs(sums[:, :, 1:].view(float)).reshape(2 * math.prod(self.shape), len(half), -1)
        return sums[:, :, 0] * half, 2 * tails.max(axis=0).max(axis=1) * half.max(axis=1)

    def weighted(self, factors: Factors, part: slice) -> Numbers:
        """The terms of `integrals` before they are summed, (·, ·, node, panel, member)."""
        total = np.zeros(self._maps[:, :, :, part].shape, self._maps.dtype)
        for process, factor in factors.items():
            if isinstance(process, OnNodes):
                total += factor * process.conjugated
                continue
            for row, column, entry in process.entries[self.size]:
                total += entry * factor * self._outer(row, column)[:, :, :, part]
        return np.asarray(total * (self._rows[0, :, None, None] * self.half[part]))

    def _outer(self, row: int, column: int) -> Numbers:
        """Y⁻¹·E·Y, for the matrix E that has a 1 there."""
        if (row, column) not in self._outers:
            self._outers[row, column] = self._inverse[:, row, None] * self._maps[column]
        return self._outers[row, column]

    def _summed(self, stack: Numbers) -> Numbers:
        """The axis of the nodes becomes that of the rows of `_quadrature`."""
        flat = (
            np.ascontiguousarray(stack).reshape(math.prod(self.shape), self.nodes, -1).view(float)
        )
        sums: Numbers = (self._rows @ flat).view(stack.dtype)
        return sums.reshape(*self.shape, 3, *stack.shape[3:])

    def action(self, factors: Factors, part: slice) -> Reals:
        """About ∫‖A‖ over each panel of the part, for the member that has the most."""
        sizes = np.asarray(sum(np.abs(x) * process.norm for process, x in factors.items()))
        mean = sizes.mean(axis=0) if sizes.ndim == 3 else sizes
        return np.asarray((2 * self.half[part] * mean).max(axis=1))

    def conjugated(self, stack: Numbers, edge: Integers) -> Numbers:
        """Y⁻¹·A·Y at some edges, for a stack of A."""
        maps = np.ascontiguousarray(taken(self.at_edges, edge))
        return after(_inverted(maps, self._decays), product(stack, maps))

    def on_nodes(self, stack: Reals, part: slice) -> OnNodes:
        """For a stack (·, ·, node, panel, member or 1) on some of the panels."""
        maps, inverse = self._maps[:, :, :, part], self._inverse[:, :, :, part]
        return OnNodes(after(inverse, product(stack, maps)), norm(stack))

    @property
    def instants(self) -> Instants:
        """All its nodes."""
        return Instants(self._middle, self._offsets)


@cache
def _quadrature(nodes: int) -> Reals:
    """From values on the nodes to the integral, and to the last two Legendre coefficients."""
    rule = gauss.rule(nodes)
    last = legendre.legvander(rule.nodes, nodes - 1).T[-2:]
    return np.vstack(
        [rule.weights, (np.arange(nodes - 2, nodes)[:, None] + 0.5) * last * rule.weights]
    )


class Integrated(NamedTuple):
    """∫Y⁻¹·∂A·Y within one window, with what its error is judged by."""

    # From its start to some of its edges, (edge, member or 1): a stack (·, ·, key, edge, member).
    until: Callable[[Integers], Numbers]
    tails: Reals  # (panel,): what the nodes do not resolve
    actions: Reals  # (panel,): about ∫‖∂A‖
    kicks: float = 0.0  # the same for the δ-functions


def supports_of(summands: Sequence[Summand]) -> Reals:
    """The first and the last time at which each acts for any member, shape (2, summand)."""
    ends = [(np.min(first), np.max(last)) for first, last in (x.support for x in summands)]
    return np.array(ends).reshape(-1, 2).T


def meeting(supports: Reals, window: Window) -> list[int]:
    """The indices of the supports that reach into the window."""
    meets = (supports[0] < window.edges[-1].max()) & (supports[1] > window.edges[0].min())
    return list(np.flatnonzero(meets))


def up_to_edges(integrals: Numbers) -> Numbers:
    """From integrals over the panels to those up to each edge."""
    *front, panels, members = integrals.shape
    sums = np.zeros((*front, panels + 1, members), integrals.dtype)
    np.cumsum(integrals, axis=-2, out=sums[..., 1:, :])
    return sums


class OneKey:
    """The integrand of one key: ∂A = Σ (∂f·G + f·∂G) over the summands that it moves."""

    keys = 1

    def __init__(
        self, motion: Motion, response: Response | None, actual: Generator, span: Span, members: int
    ) -> None:
        """The `response` is that of the motion's generator."""
        self._response = response if response and response.moves else None
        self._summands = [summand for summand in motion.generator.summands if summand.moves]
        self._supports = supports_of(self._summands)
        self.kicks = kicks_of(motion, response, actual, span, members)

    def cuts(self, span: Span) -> list[Reals]:
        """The times that must be edges of panels, beyond those that the engine plans."""
        found = [edges for summand in self._summands for edges in summand.edges(span)]
        found += self._response.cuts(span) if self._response else ()
        return [*found, self.kicks.times] if self.kicks else found

    def on(self, window: Window) -> Integrated:
        factors = self._factors(window)
        integrals, tails = window.integrals(factors, _ALL)
        sums, kicked = up_to_edges(integrals), 0.0
        if self.kicks and (held := window.holds(self.kicks.times)).any():
            rows = held.any(axis=1)
            edge = window.edge_at(self.kicks.times[rows])
            weights, steps = self.kicks.weights[:, :, rows] * held[rows], np.zeros_like(sums)
            add_at(steps, edge, np.arange(window.members), window.conjugated(weights, edge))
            sums += steps.cumsum(axis=2)
            kicked = float(norm(weights).sum(axis=0).max())
        until = partial(taken, sums[:, :, None])
        return Integrated(until, tails, window.action(factors, _ALL), kicked)

    def _factors(self, window: Window) -> Factors:
        """∂A on the nodes, as the factor of each matrix."""
        factors: Factors = {}
        for index in meeting(self._supports, window):
            summand = self._summands[index]
            if not (found := window.within(summand.support)):
                continue
            part, instants, inside = found
            f, moving_matrix = summand.sample(instants), summand.process.value_and_slope[1]
            own = summand.by_process(f.slope) if isinstance(f, Dual) else {}
            if moving_matrix:
                own[moving_matrix] = value_of(f).real
            for process, factor in own.items():
                if process not in factors:
                    factors[process] = np.zeros((window.nodes, window.panels, window.members))
                factors[process][:, part] += np.where(inside, factor, 0.0)
        if self._response:
            stack = linearly(np.asarray, self._response.of(self._response.inputs(window.instants)))
            if isinstance(stack, Dual):
                factors[window.on_nodes(stack.slope, _ALL)] = np.ones(1)
        return factors
