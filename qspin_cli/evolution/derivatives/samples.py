"""∫Y⁻¹·∂A·Y for all the samples of a table at once.

A table is linear in its coefficients, and those are in the samples. So the integrals are taken once
for each power of a piece, however many samples there are.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from qspin_cli.evolution.derivatives.integrands import (
    Factors,
    Integrated,
    OnNodes,
    Window,
    meeting,
    supports_of,
    up_to_edges,
)
from qspin_cli.evolution.derivatives.motion import FreeSamples
from qspin_cli.evolution.derivatives.response import Input, Response
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    Integers,
    Numbers,
    Reals,
    located,
    taken,
)
from qspin_cli.model.envelopes import Span
from qspin_cli.model.generator import Generator
from qspin_cli.model.hamiltonian import Entries
from qspin_cli.model.smoothing import Smoothed
from qspin_cli.model.table import Table
from qspin_cli.model.wave import Wave

# From edges of a window's part, (edge, member or 1), to the integrals up to them by each of a
# table's coefficients: (real or imaginary part, power, ·, ·, piece, edge, member).
_ByPiece: TypeAlias = Callable[[Integers], Numbers]


class _Felt(NamedTuple):
    """How a wave's envelope enters A, on some panels of a window."""

    window: Window
    part: slice
    instants: Instants
    factors: Callable[[Numbers], Factors]  # for values of the envelope
    units: list[Numbers]  # 1 where the wave acts, and i if the imaginary parts are keys
    tails: Reals  # (panel,), which the quadrature adds to


def _by_piece(table: Table, felt: _Felt) -> _ByPiece:
    """Each panel lies in one piece."""
    window, part, powers = felt.window, felt.part, len(table.coefficients)
    x = table.place(felt.instants)[1] if powers > 1 else 1.0
    by_part = []
    for envelope in felt.units:
        by_power = []
        for power in range(powers):
            envelope = envelope * x if power else envelope
            integrals, tail = window.integrals(felt.factors(envelope), part)
            by_power.append(integrals)
        by_part.append(by_power[::-1])
        felt.tails[...] += tail
    sums = up_to_edges(np.array(by_part))  # (part, power, ·, ·, edge, member)
    knots = np.clip(window.edge_at(table.knot_rows) - part.start, 0, len(felt.tails))
    return lambda edge: np.diff(taken(sums, np.minimum(knots[:, None], edge)), axis=4)


def _by_smoothed_piece(smoothed: Smoothed, felt: _Felt) -> _ByPiece:
    """Each panel feels the pieces that are near it."""
    window, part = felt.window, felt.part
    terms = np.array([window.weighted(felt.factors(unit), part) for unit in felt.units])
    found, roughest = [], np.zeros(())
    for pieces, weights in smoothed.basis(felt.instants):
        integrals = np.einsum("uabnpm,qknpm->uqabkpm", terms, np.array(weights), optimize=True)
        found.append((pieces[:, 0], integrals))
        roughest = roughest + weights[-1][::2].sum(axis=0)
    for unit in felt.units:
        felt.tails[...] += window.integrals(felt.factors(unit * roughest), part)[1]

    def until(edge: Integers) -> Numbers:
        count, first = smoothed.table.coefficients.shape[1], found[0][1]
        sums = np.zeros((*first.shape[:4], count, len(edge) + 1, window.members), first.dtype)
        output = located(edge, np.arange(len(felt.tails))[:, None], "right")
        for pieces, integrals in found:
            np.add.at(sums, (..., pieces, output, np.arange(window.members)), integrals)  # type: ignore[arg-type]
        return sums[..., :-1, :].cumsum(axis=-2)

    return until


class AllSamples:
    """The integrands of all samples of a table."""

    kicks = None

    def __init__(self, samples: FreeSamples, response: Response | None, actual: Generator) -> None:
        self._samples, self.keys, self._response = samples, samples.keys, response
        self._summands = [wave.summand for wave in samples.waves]
        if noise := actual.coupling_noise:
            self._summands = [replace(x, noise=noise) if x.imaginary else x for x in self._summands]
        self._supports = supports_of(self._summands)

    def cuts(self, span: Span) -> list[Reals]:
        """The times that must be edges of panels, beyond those that the engine plans."""
        if self._response and any(wave.feeds[0] in Entries._fields for wave in self._samples.waves):
            self._response.refuse_jumps_of_densities()
        return [edges for summand in self._summands for edges in summand.edges(span)]

    def on(self, window: Window) -> Integrated:
        tails, actions = np.zeros((2, window.panels))
        met = meeting(self._supports, window)
        parts = [self._of_wave(window, index, tails, actions) for index in met]

        def until(edge: Integers) -> Numbers:
            shape = (*window.shape, self.keys, len(edge), window.members)
            found = [part(edge) for part in parts if part]
            return sum(found[1:], found[0]) if found else np.zeros(shape, window.at_edges.dtype)

        return Integrated(until, tails, actions)

    def _of_wave(
        self, window: Window, index: int, tails: Reals, actions: Reals
    ) -> Callable[[Integers], Numbers] | None:
        """`Integrated.until` for one of the waves. Adds to the tails and the actions."""
        summand, free = self._summands[index], self._samples.waves[index]
        if not (found := window.within(summand.support)):
            return None
        (part, instants, inside), wave = found, summand.coefficient
        assert isinstance(wave, Wave) and isinstance(wave.envelope, Table | Smoothed)
        shape, count = wave.envelope, self._samples.samples
        responses = self._responses(window, free.feeds, instants, part)

        def felt(envelope: Numbers) -> Factors:
            factors = Factors(summand.by_process(summand.carrying(instants, envelope)).items())
            if responses:  # they see no noise
                quiet = wave.carrying(instants, envelope)
                factors |= zip(responses, (quiet.real, quiet.imag), strict=False)
            return {G: factor for G, factor in factors.items() if factor.any()}

        units = [unit * inside for unit in (1.0, 1j)[: 1 + self._samples.imaginary]]
        actions[part] += sum(window.action(felt(unit), part) for unit in units)
        own = _Felt(window, part, instants, felt, units, tails[part])
        if isinstance(shape, Smoothed):
            table, by_piece_until = shape.table, _by_smoothed_piece(shape, own)
        else:
            table, by_piece_until = shape, _by_piece(shape, own)
        if free.norm is not None:
            whole = up_to_edges(window.integrals(felt(shape.sample(instants) * inside), part)[0])

        def until(edge: Integers) -> Numbers:
            own = np.clip(edge - part.start, 0, part.stop - part.start)
            by_piece = by_piece_until(own)
            each = table.by_sample(count, by_piece.transpose(1, 4, 2, 3, 0, 5, 6))
            each = each.transpose(1, 2, 3, 0, 4, 5).reshape(*window.shape, self.keys, len(own), -1)
            if free.norm is None:
                return each
            shares = np.concatenate([free.norm.real, free.norm.imag])[: self.keys, None]
            return np.asarray(each - shares * taken(whole, own)[:, :, None])

        return until

    def _responses(
        self, window: Window, fed: Input, instants: Instants, part: slice
    ) -> list[OnNodes]:
        """How baths and flows change with a wave's real part, and on the coupling its imaginary."""
        if not self._response:
            return []
        moved = [fed, (fed[0], None)]
        if self._response.sums.keys().isdisjoint(moved):
            return []
        inputs = self._response.inputs(instants)
        units = (1.0, 1j)[: 1 + (fed[0] == "H12")]
        return [window.on_nodes(self._response.along(inputs, moved, u), part) for u in units]
