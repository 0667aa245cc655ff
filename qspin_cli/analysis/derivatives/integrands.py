"""∫Y⁻¹·∂A·Y over the panels of a window: for one key, or for all the samples of a table."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.analysis.derivatives.edges import edges_of
from qspin_cli.analysis.derivatives.generators import constants
from qspin_cli.analysis.derivatives.motion import FreeSamples, FreeWave, Motion
from qspin_cli.analysis.derivatives.term_slopes import Acting, Run, acting_in
from qspin_cli.analysis.derivatives.window import Window
from qspin_cli.maths.arrays import Integers, Numbers, Reals
from qspin_cli.maths.columns import add_at, taken
from qspin_cli.maths.dual import moves, slope_of, value_of
from qspin_cli.model.hamiltonian import Hamiltonian
from qspin_cli.model.table import Table
from qspin_cli.model.table_slopes import by_sample, knots_of, place_in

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

    def __init__(self, motion: Motion, actual: Hamiltonian, run: Run, members: int) -> None:
        every = acting_in(motion.hamiltonian)
        self._terms = [term for term in every if term.moves]
        self._spans, self.edges = _spans(self._terms), edges_of(motion, every, actual, run, members)
        self._constants = {
            generator: x.slope for generator, x in constants(motion.hamiltonian).items() if moves(x)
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
                for generator, slope in term.coefficients(values):
                    if generator not in slopes:
                        slopes[generator] = np.zeros(shape)
                    slopes[generator][:, part] += slope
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

    def __init__(self, samples: FreeSamples, actual: Hamiltonian) -> None:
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
            return {generator: v for generator, v in each.items() if v.any()} or each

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
