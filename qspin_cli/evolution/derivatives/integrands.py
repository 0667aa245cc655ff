"""∫Y⁻¹·∂A·Y over the panels of a window: for one key, or for all the samples of a table."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from qspin_cli.engine.plan import Panels, Plan
from qspin_cli.engine.sweep import Wanted, sweep
from qspin_cli.engine.system import System
from qspin_cli.evolution.derivatives.edges import edges_of
from qspin_cli.evolution.derivatives.generators import (
    combined,
    constants,
    entries,
    inverted,
    product,
    stack_of,
)
from qspin_cli.evolution.derivatives.motion import FreeSamples, FreeWave, Motion
from qspin_cli.evolution.derivatives.term_slopes import Acting, Run, acting_in
from qspin_cli.maths import gauss
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Flags, Integers, Numbers, Reals, add_at, located, taken
from qspin_cli.maths.dual import holds_dual, slope_of, value_of
from qspin_cli.model.generator import Generator
from qspin_cli.model.table import Table, by_sample, knots_of, place_in

# Y on the nodes of some panels, counted from their first edge, and the quadrature there.
#
# Under loss Y⁻¹ grows without limit, so a window is kept short enough for it to stay tame.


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
        for slot, values in coefficients.items():
            for row, column, entry in entries(slot, self.size):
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


_ALL = slice(None)


class Integrated(NamedTuple):
    """Of one window."""

    # From its start to some of its edges, (edge, member or 1): a stack (·, ·, key, edge, member).
    until: Callable[[Integers], Numbers]
    tails: Reals  # (panel,): what the nodes do not resolve
    actions: Reals  # (panel,): about ∫‖∂A‖
    kicks: float = 0.0  # the same for the δ-functions


def _spans(terms: list[Acting]) -> Reals:
    """(first or last, term), over all members."""
    ends = [(np.min(value_of(term.first)), np.max(value_of(term.last))) for term in terms]
    return np.array(ends).reshape(-1, 2).T


def _meeting(spans: Reals, window: Window) -> list[int]:
    meets = (spans[0] < window.edges[-1].max()) & (spans[1] > window.edges[0].min())
    return list(np.flatnonzero(meets))


def _summed(integrals: Numbers) -> Numbers:
    """From integrals over the panels to those up to each edge."""
    *front, panels, members = integrals.shape
    sums = np.zeros((*front, panels + 1, members), integrals.dtype)
    np.cumsum(integrals, axis=-2, out=sums[..., 1:, :])
    return sums


class OneKey:
    keys = 1

    def __init__(self, motion: Motion, actual: Generator, run: Run, members: int) -> None:
        every = acting_in(motion.generator)
        self._terms = [term for term in every if term.holds_dual]
        self._spans, self.edges = _spans(self._terms), edges_of(motion, every, actual, run, members)
        self._constants = {
            slot: x.slope for slot, x in constants(motion.generator).items() if holds_dual(x)
        }

    def cuts(self, run: Run) -> list[Reals]:
        """The times that must be edges of panels. The engine passes over a term that is zero."""
        found = [knots for term in self._terms for knots in term.knots(run)]
        return [*found, self.edges.times] if self.edges else found

    def on(self, window: Window) -> Integrated:
        shape = (window.nodes, window.panels, window.members)
        slopes: dict[int, Any] = {g: np.full(shape, x, float) for g, x in self._constants.items()}
        for term in (self._terms[index] for index in _meeting(self._spans, window)):
            if found := window.between(value_of(term.first), value_of(term.last)):
                part, instants, inside = found
                values = np.where(inside, slope_of(term.values(instants)), 0.0)
                for slot, slope in term.coefficients(values):
                    if slot not in slopes:
                        slopes[slot] = np.zeros(shape)
                    slopes[slot][:, part] += slope
        slopes = slopes or {0: np.zeros(shape)}
        integrals, tails = window.integrals(slopes, _ALL)
        sums, kicks = _summed(integrals), 0.0
        if self.edges and (held := window.holds(self.edges.times)).any():
            rows = held.any(axis=1)
            edge, weights = window.edge_at(self.edges.times[rows]), self.edges.kicks[:, rows]
            weights, steps = weights * held[rows], np.zeros_like(sums)
            add_at(steps, edge, np.arange(window.members), window.kicked(weights, edge))
            sums += steps.cumsum(axis=2)
            kicks = float(np.abs(weights).sum(axis=(0, 1)).max())
        return Integrated(
            partial(taken, sums[:, :, None]), tails, window.action(slopes, _ALL), kicks
        )


class AllSamples:
    """The integrals are taken once for each power of a piece, however many samples there are."""

    edges = None

    def __init__(self, samples: FreeSamples, actual: Generator) -> None:
        self._samples, self.keys = samples, samples.keys
        self._terms = [
            Acting(wave, on_level, *wave.support, None if on_level else actual.coupling_noise)
            for wave, on_level, _ in samples.waves
        ]
        self._spans = _spans(self._terms)

    def cuts(self, run: Run) -> list[Reals]:
        return [knots for term in self._terms for knots in term.knots(run)]

    def on(self, window: Window) -> Integrated:
        tails, actions = np.zeros((2, window.panels))
        parts = [
            self._of_wave(window, self._samples.waves[index], self._terms[index], tails, actions)
            for index in _meeting(self._spans, window)
        ]

        def until(edge: Integers) -> Numbers:
            shape = (window.size, window.size, self.keys, len(edge), window.members)
            found = [part(edge) for part in parts if part]
            return sum(found[1:], found[0]) if found else np.zeros(shape, window.at_edges.dtype)

        return Integrated(until, tails, actions)

    def _of_wave(
        self, window: Window, free: FreeWave, term: Acting, tails: Reals, actions: Reals
    ) -> Callable[[Integers], Numbers] | None:
        """Adds to the tails and the actions."""
        if not (found := window.between(term.first, term.last)):
            return None
        (part, instants, inside), table = found, free.wave.envelope
        assert isinstance(table, Table)
        powers, count = len(table.coefficients), self._samples.count
        x = place_in(table, instants)[1] if powers > 1 else None

        def felt(values: Numbers) -> dict[int, Any]:
            each = dict(term.coefficients(values))
            return {slot: v for slot, v in each.items() if v.any()} or each

        by_part = []
        for unit in (1.0, 1j)[: 1 + self._samples.imaginary]:
            values, by_power = term.carrying(instants, unit * inside), []
            actions[part] += window.action(felt(values), part)
            for power in range(powers):
                values = values * x if power else values
                integrals, tail = window.integrals(felt(values), part)
                by_power.append(integrals)
            by_part.append(by_power[::-1])
            tails[part] += tail
        sums = _summed(np.array(by_part))  # (part, power, ·, ·, edge, member)
        length = part.stop - part.start
        knots = np.clip(window.edge_at(knots_of(table)) - part.start, 0, length)
        if free.norm is not None:
            whole = _summed(window.integrals(felt(term.values(instants) * inside), part)[0])

        def until(edge: Integers) -> Numbers:
            own = np.clip(edge - part.start, 0, length)
            by_piece = np.diff(taken(sums, np.minimum(knots[:, None], own)), axis=4)
            each = by_sample(table, count, by_piece.transpose(1, 4, 2, 3, 0, 5, 6))
            each = each.transpose(1, 2, 3, 0, 4, 5).reshape(
                window.size, window.size, self.keys, len(own), -1
            )
            if free.norm is None:
                return each
            norm = np.concatenate([free.norm.real, free.norm.imag])[: self.keys, None]
            return np.asarray(each - norm * taken(whole, own)[:, :, None])

        return until
