"""The part of A that is not linear in the coefficients: baths, and the rows of flows.

A flow obeys F′ = f·Y, where the row f is Tr(H_a·A_b[·]). So it is one more row of the channel:

    ⎛Y⎞′  ⎛A⎞
    ⎝F⎠ = ⎝f⎠·Y

and the quadrature, the kicks and the product rule serve it as they are. Both f and a bath's
dissipator are functions of a few sums of waves, the *inputs*, at the same instant. `Dual`s carry
their slopes through, and their jumps are differences across those of the inputs.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np

from qspin_cli.engine.flows import Flow
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Numbers, Reals, joined
from qspin_cli.maths.dual import (
    Dual,
    NoDerivative,
    frozen,
    holds_dual,
    linearly,
    slope_of,
    stacked,
    value_of,
)
from qspin_cli.model.dressing import dressed
from qspin_cli.model.envelopes import Jumps, Span
from qspin_cli.model.generator import RELAXATION, Generator, Process, Summand
from qspin_cli.model.hamiltonian import Entries, WaveSum
from qspin_cli.model.wave import Wave

# ("H11", part), ("H22", part) and ("H12", part), where the part None is all of H; ("bath", name)
# for its switch; and ("loss", place) for a rate.
Input: TypeAlias = tuple[str, str | int | None]
Inputs: TypeAlias = Mapping[Input, Numbers]


class Response:
    """That part of A for one generator. Its stacks have the shape (4 + flow, 4, ...).

    The flows are in units of `energy`, so that their rows are of the size of the others.
    """

    def __init__(self, generator: Generator, flows: Sequence[Flow], energy: float) -> None:
        self.generator, self.flows, self.energy = generator, flows, energy
        self.sums: dict[Input, WaveSum] = {}
        for part in dict.fromkeys((None, *(flow.part for flow in flows))):
            sums = generator.part(part).sums
            self.sums |= {(name, part): x for name, x in zip(Entries._fields, sums, strict=True)}
        self.sums |= {("bath", bath.name): WaveSum(bath.switch) for bath in generator.baths}
        for place, loss in enumerate(generator.losses if flows else ()):
            self.sums["loss", place] = WaveSum([loss.rate])

    @cached_property
    def moves(self) -> bool:
        """Whether it holds a `Dual`."""
        own = self.generator
        losses = (own.relaxation, own.losses) if self.flows else ()
        return holds_dual((own.baths, own.noiseless, losses))

    def inputs(self, instants: Instants) -> dict[Input, Numbers]:
        return {name: own.on(instants) for name, own in self.sums.items()}

    def of(self, inputs: Inputs) -> Reals:
        """The stack for these values of the inputs, which are (..., time, member or 1)."""
        H, zero = Entries.of_sums(*self._part(inputs, None)), np.zeros((4, 4, 1))
        zero = zero.reshape(4, 4, *[1] * np.ndim(H.H11))
        baths = {b.name: b.channel(H, inputs["bath", b.name].real) for b in self.generator.baths}
        dissipator = sum(baths.values(), zero)
        if not self.flows:
            return dissipator
        relaxation = zero
        for rate, process in self._jumps(inputs):
            G = linearly(lambda x: x.reshape(*zero.shape[:-1], -1), process.matrices[4])
            relaxation = relaxation + rate * G
        rows = []
        for flow in self.flows:
            energy = self.row(inputs, flow.part)
            chosen = (own for name, own in baths.items() if flow.goes_through(name))
            A = sum(chosen, relaxation if flow.relaxes else zero)
            row = [sum(energy[i] * A[i, j] for i in range(1, 4)) for j in range(4)]
            if flow.turns:  # the Bloch vector also turns about the field
                for j in range(3):
                    turn = energy[1 + (j + 1) % 3] * H.field[j - 1]
                    row[1 + j] = row[1 + j] + turn - energy[1 + (j - 1) % 3] * H.field[j - 2]
            rows += row
        entries = [dissipator[i, j] for i, j in np.ndindex(4, 4)]
        stack: Reals = linearly(lambda x: x.reshape(-1, 4, *x.shape[1:]), stacked(entries + rows))
        return stack

    @staticmethod
    def _part(inputs: Inputs, part: str | None) -> list[Numbers]:
        return [inputs[name, part] for name in Entries._fields]

    def row(self, inputs: Inputs, part: str | None) -> list[Reals]:
        """Tr H·ρ for a part of H, as the factors of (Tr ρ, x, y, z)."""
        H = Entries.of_sums(*self._part(inputs, part))
        return [x / (2 * self.energy) for x in (H.H11 + H.H22, *H.field)]

    def _jumps(self, inputs: Inputs) -> Iterator[tuple[Numbers, Process]]:
        """The rates and processes of `relaxation`."""
        yield from zip(self.generator.relaxation or (), RELAXATION, strict=False)
        for place, process in enumerate(self._processes):
            yield inputs["loss", place].real, process

    @cached_property
    def _processes(self) -> list[Process]:
        return [Process.of_jump(L) for _, L in self.generator.losses if L]

    def along(self, inputs: Inputs, moved: Sequence[Input], direction: complex) -> Reals:
        """Its slope as some inputs move together, along the real or the imaginary axis."""
        moving = {k: cast(Numbers, Dual(x, direction)) for k, x in inputs.items() if k in moved}
        stack = self.of({**inputs, **moving})
        return slope_of(linearly(np.asarray, stack)) + np.zeros(np.shape(stack))  # type: ignore[no-any-return]

    def refuse_jumps_of_densities(self) -> None:
        """Raises NoDerivative if there are any. A key that moves the gap moves them in time."""
        if any(bath.density.envelope.may_jump for bath in self.generator.baths):
            raise NoDerivative(what="the gap against a density that jumps, by sign or mod")

    def cuts(self, span: Span) -> Iterator[Reals]:
        """The times at which it is sharp, if the engine may have passed over them."""
        baths = self.generator.baths
        if holds_dual((self.generator.noiseless, [bath.density for bath in baths])):
            self.refuse_jumps_of_densities()
        waves = [wave for bath in baths for wave in bath.switch]
        for wave in filter(holds_dual, waves):
            yield from wave.edges(span)
        sizes = [*(bath.strength for bath in baths), *(wave.amplitude for wave in waves)]
        if any(isinstance(size, Dual) and not np.all(size.value) for size in sizes):
            knots = dressed(frozen(self.generator), *span).terms[-1].knots
            yield knots[:, None] if knots.ndim == 1 else knots

    def jumps(self, span: Span, members: int, clock_moves: bool) -> Jumps | None:
        """Its jumps, whose heights are a stack, or None if none of them matters.

        It is not linear, so jumps that fall together are taken one after the other, in the order
        into which a growing key pulls them.
        """
        fed, waves = defaultdict(list), dict[int, Wave]()
        for name, own in self.sums.items():
            for wave in own.waves:
                fed[id(wave)].append(name)
                waves[id(wave)] = wave
        if not (clock_moves or holds_dual(list(waves.values()))):
            return None
        found = [
            (fed[key], jumps)
            for key, wave in waves.items()
            for jumps in Summand(wave, RELAXATION[0]).jumps(span)
            if len(jumps.times)
        ]
        if not found or not (clock_moves or any(jumps.speeds.any() for _, jumps in found)):
            return None
        times, speeds, heights = (
            joined([np.zeros((0, members)), *(np.broadcast_arrays(*x)[k] for _, x in found)])
            for k in range(3)
        )
        order, group = _in_order(times, speeds, span)
        times, speeds, heights = (np.take_along_axis(x, order, 0) for x in (times, speeds, heights))
        place = np.arange(len(times))[:, None]
        opens = np.diff(group, axis=0, prepend=-1) > 0
        closes = np.diff(group, axis=0, append=len(times) + 1) > 0
        first = np.maximum.accumulate(place * opens, axis=0)
        before = self.inputs(Instants.of(np.take_along_axis(times, first, 0) - span.grain))
        after = self.inputs(Instants.of(times + span.grain))
        for name in self.sums:
            feeds = np.concatenate([np.full(len(x.times), name in names) for names, x in found])
            steps = heights * feeds[order]
            so_far = steps.cumsum(axis=0)
            so_far -= np.take_along_axis(so_far - steps, first, 0)
            after[name] = np.where(closes, value_of(after[name]), value_of(before[name]) + so_far)
            before[name] = np.where(opens, value_of(before[name]), np.roll(after[name], 1, axis=0))
        return Jumps(times, speeds, value_of(self.of(after)) - value_of(self.of(before)))


def _in_order(times: Reals, speeds: Reals, span: Span) -> tuple[Numbers, Numbers]:
    """The order of jumps by time and then by speed, and in it the number of each one's time."""
    order = np.argsort(times, axis=0)
    ascending = np.take_along_axis(times, order, 0)
    group = (np.diff(ascending, axis=0, prepend=-np.inf) > span.grain).cumsum(axis=0)
    within = np.lexsort((np.take_along_axis(speeds, order, 0), group), axis=0)
    return np.take_along_axis(order, within, 0), group
