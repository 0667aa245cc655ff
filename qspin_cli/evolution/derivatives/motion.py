"""What a key moves, and the δ-functions that moving times put into ∂A.

A jump Δ of A whose time moves at the speed v adds −v·Δ there. An ideal pulse R that moves adds
v·(R·A − A·R), a moving start −v·A, and a moving output time v·A. Where several of these fall
together, they take the order into which a growing key would pull them.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from qspin_cli.evolution.derivatives.response import Input, Response
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    Complexes,
    Flags,
    Integers,
    Numbers,
    Parameter,
    Reals,
    add_at,
    joined,
    located,
    rows_of,
)
from qspin_cli.maths.dual import holds_dual, slope_of, value_of
from qspin_cli.model.envelopes import Span
from qspin_cli.model.generator import H11, IMAGINARY_H12, REAL_H12, Generator, Process, Summand
from qspin_cli.model.hamiltonian import Entries, just_after
from qspin_cli.model.smoothing import Smoothed
from qspin_cli.model.table import Table
from qspin_cli.model.wave import IdealPulse, StepWave, Turn, Wave


class Motion(NamedTuple):
    """The generator and the times of a run, with a `Dual` in each number that one key moves."""

    generator: Generator  # without the ideal pulses ...
    turns: list[Turn]  # ... which are these, in the same order
    start: Parameter
    times: Reals  # (time, member or 1), ascending


class FreeWave(NamedTuple):
    """A summand whose envelope is a table, and is linear in the samples."""

    summand: Summand
    # If it is divided by its area or its integral, the gradient of the logarithm of that: by each
    # real part, plus i times by each imaginary part. Shape (sample, member or 1).
    norm: Complexes | None
    feeds: Input  # where it acts: an entry of a named part of H, a bath's switch, or a rate


class FreeSamples(NamedTuple):
    """Each sample of a table as a key of its own.

    A step's table is in one wave for each repeat, and a rate's in one for each of its jumps.
    """

    waves: list[FreeWave]
    samples: int
    imaginary: bool  # whether the imaginary parts follow the real ones, as further keys
    start: Parameter  # of the run

    @property
    def keys(self) -> int:
        return self.samples * (1 + self.imaginary)

    def hamiltonian_slopes(self, times: Reals, part: str | None = None) -> Entries:
        """Those of `Generator.hamiltonian_at` by the samples, each (key, time, member or 1)."""
        found = {name: np.zeros((self.keys, *times.shape)) for name in Entries._fields}
        for summand, norm, (entry, own) in self.waves:
            wave, instants = summand.coefficient, just_after(times)
            assert isinstance(wave, Wave) and isinstance(wave.envelope, Table | Smoothed)
            first, last = wave.support
            acts = (first <= instants.base) & (instants.base < last)
            if isinstance(wave, StepWave):
                acts = acts & (times > self.start)
            if entry not in found or part not in (None, own) or not acts.any():
                continue
            weights = wave.envelope.weights(self.samples, instants) * acts
            units = (1.0, 1j)[: 1 + self.imaginary]
            slopes = np.concatenate([wave.carrying(instants, unit * weights) for unit in units])
            if norm is not None:
                shares = np.concatenate([norm.real, norm.imag])[: self.keys, None]
                slopes = slopes - shares * np.where(acts, wave.sample(instants), 0.0)
            found[entry] = found[entry] + slopes
        return Entries.of_sums(*found.values())


class Kicks(NamedTuple):
    """What moving times add to the derivative by one key."""

    times: Reals  # (kick, member or 1), within the run
    weights: Numbers  # (·, ·, kick, member): of the δ-functions in ∂A at those times
    at_outputs: Numbers  # (·, ·, time, member): this times Y is added to ∂Y at each output time
    unmoved: Flags  # (time, member): the outputs that stay at the start, where Y is always 1


class _Moving(NamedTuple):
    """Times, and how fast the key moves them."""

    times: Reals  # (·, member or 1)
    speeds: Reals  # (·, member)

    @classmethod
    def of(cls, times: Parameter, members: int) -> "_Moving":
        values = np.atleast_2d(value_of(times))
        return cls(values, np.broadcast_to(slope_of(times), (len(values), members)))


class _Stacks:
    """Makes stacks of A, and of its jumps, for a motion. Their shape is (·, ·, row, member)."""

    def __init__(
        self, generator: Generator, response: Response | None, columns: int, members: int
    ) -> None:
        self._summands, self._columns, self._members = generator.summands, columns, members
        self.response, self._rows = response, columns + len(response.flows if response else ())

    def zeros(self, rows: int) -> Numbers:
        shape = self._rows, self._columns, rows, self._members
        return np.zeros(shape, complex if self._columns == 2 else float)

    def of(self, factors: Mapping[Process, Parameter], rows: int) -> Numbers:
        """Σ factor·G, for factors of the shape (row or 1, member or 1)."""
        total = self.zeros(rows)
        for process, factor in factors.items():
            total[: self._columns] += process.matrices[self._columns][:, :, None] * factor
        return total

    def at(self, times: Reals) -> Numbers:
        """A at ascending times. At the end of a support it has the value before."""
        total, earliest, latest = self.zeros(len(times)), times.min(axis=1), times.max(axis=1)
        for summand in self._summands:
            first, last = summand.support
            rows = slice(
                latest.searchsorted(np.min(first), "right"),
                earliest.searchsorted(np.max(last), "right"),
            )
            if len(own := times[rows]):
                values = value_of(summand.sample(Instants.of(own)))
                values = np.where((first < own) & (own <= last), values, 0)
                total[:, :, rows] += self.of(summand.by_process(values), len(own))
        if self.response:
            total += value_of(self.response.of(self.response.inputs(Instants.of(times))))
        return total

    def jumps(self, span: Span, of_all: bool) -> tuple[_Moving, Numbers]:
        """The times and the heights of the jumps of all summands, or of those that move."""
        times, speeds = [np.empty((0, 1))], [np.empty((0, self._members))]
        heights = [self.zeros(0)]
        for summand in self._summands:
            for jumps in summand.jumps(span) if of_all or summand.moves else ():
                times.append(jumps.times)
                speeds.append(jumps.speeds)
                heights.append(self.of(summand.by_process(jumps.heights), len(jumps.times)))
        if self.response and (own := self.response.jumps(span, self._members, of_all)):
            times, speeds, heights = (
                [*times, own.times],
                [*speeds, own.speeds],
                [*heights, own.heights],
            )
        return _Moving(joined(times), joined(speeds)), joined(heights)


def kicks_of(
    motion: Motion, response: Response | None, actual: Generator, span: Span, members: int
) -> Kicks | None:
    """None if no time moves. `actual` is the generator that the engine follows."""
    stacks, grain = _Stacks(motion.generator, response, actual.columns, members), span.grain
    start, outputs = _Moving.of(motion.start, members), _Moving.of(motion.times, members)
    noise_on_turns = motion.generator.coupling_noise if motion.turns else None
    clock_moves = holds_dual((motion.start, motion.times, motion.turns, noise_on_turns))
    # The work of an ideal pulse also changes with H at its time.
    clock_moves |= bool(motion.turns and response and response.flows and response.moves)
    jumps, heights = stacks.jumps(span, of_all=clock_moves)
    if not (clock_moves or jumps.speeds.any()):
        return None

    # A jump at the start of the run is felt only once it has got ahead of the start.
    opening = abs(jumps.times - start.times) <= grain
    faster = np.maximum(jumps.speeds, start.speeds)
    jumps = jumps._replace(speeds=np.where(opening, faster, jumps.speeds))
    places = np.where(opening, start.times, jumps.times) + np.zeros(jumps.speeds.shape)

    # A jump at an output time counts there only as far as the output gets ahead of it.
    at_outputs = stacks.zeros(len(outputs.times))
    if outputs.speeds.any():
        at_outputs = outputs.speeds * stacks.at(outputs.times - grain)
    for row, member, time in _coincidences(jumps.times, outputs.times, grain, members):
        speeds = np.maximum(jumps.speeds[row, member], outputs.speeds[time, member])
        add_at(at_outputs, time, member, heights[..., row, member] * speeds)
        at = np.broadcast_to(outputs.times, outputs.speeds.shape)[time, member]
        places[row, member] = np.minimum(places[row, member], at)

    times, weights = [], []
    if motion.turns:  # a jump at an ideal pulse goes before it or after it
        turns = _Moving.of(rows_of([turn.time for turn in motion.turns]), members)
        windows = [wave.window for wave in actual.coupling if isinstance(wave, IdealPulse)]
        begins, ends = (rows_of(side) for side in zip(*windows, strict=True))
        around = stacks.at(turns.times - grain)
        ahead = np.zeros(places.shape, bool)  # of an earlier one of those pulses
        for row, member, turn in _coincidences(jumps.times, turns.times, grain, members):
            earlier = jumps.speeds[row, member] < turns.speeds[turn, member]
            own = [np.broadcast_to(x, turns.speeds.shape)[turn, member] for x in (begins, ends)]
            places[row, member] = np.where(
                ahead[row, member], places[row, member], np.where(earlier, *own)
            )
            ahead[row, member] |= earlier
            add_at(around, turn, member, heights[..., row, member] * earlier)
        times += [begins, ends]
        weights += _around_turns(motion, stacks, around * turns.speeds, (begins + ends) / 2)
    times.append(places)
    weights.append(-jumps.speeds * heights)
    if start.speeds.any():  # a formula need have no value before the start
        opened = (heights * opening).sum(axis=2, keepdims=True)
        times.append(start.times)
        weights.append(-start.speeds * (stacks.at(start.times + 2 * grain) - opened))

    every, stop = joined(times), outputs.times[-1:]
    within = joined(weights) * ((start.times <= every) & (every <= stop))
    felt = within.any(axis=(0, 1, 3))
    every = np.clip(every[felt], start.times, stop)
    every = every[:, :1] if (every == every[:, :1]).all() else every
    unmoved = (outputs.times == start.times) & (outputs.speeds == start.speeds)
    return Kicks(every, within[:, :, felt], at_outputs, unmoved)


def _around_turns(motion: Motion, stacks: _Stacks, moved: Numbers, middles: Reals) -> list[Numbers]:
    """The kicks before and after the ideal pulses, given v·A for each.

    A pulse's phase is a turn about z around it, and a larger angle is a further turn after it.
    """
    times, angles, frequencies, phases = map(rows_of, zip(*motion.turns, strict=True))
    phases = phases + Instants.of(times).angle(frequencies)
    if noise := motion.generator.coupling_noise:
        gain, turn = noise.gain_and_turn(Instants.of(times))
        angles, phases = angles * gain, phases + turn
    before = stacks.of({H11: slope_of(phases)}, len(times))
    further = 0.5 * slope_of(angles) * np.exp(1j * value_of(phases))
    turned = stacks.of({REAL_H12: further.real, IMAGINARY_H12: further.imag}, len(times))
    if (response := stacks.response) and response.flows:
        # A pulse R adds h·(R − 1) to the flow of a term, where h is the row of that term's energy.
        inputs = response.inputs(Instants(middles, times - value_of(times)))
        for row, flow in enumerate(response.flows, 4):
            for k, energy in enumerate(response.row(inputs, flow.part) if flow.turns else ()):
                before[row] += value_of(energy) * before[k]
                turned[row] += value_of(energy) * turned[k]
                before[row, k] -= slope_of(energy)
    return [before + moved, turned - before - moved]


def _coincidences(
    times: Reals, ascending: Reals, grain: Parameter, members: int
) -> Iterator[tuple[Integers, Integers, Integers]]:
    """(row of times, member, row of ascending) wherever the two are within the grain.

    Where several of the ascending ones are, they come one after another.
    """
    if not len(times):
        return
    first = located(ascending, times - grain)
    counts = located(ascending, times + grain, "right") - first
    first, counts = (np.broadcast_to(x, (len(times), members)) for x in (first, counts))
    for offset in range(int(counts.max())):
        row, member = np.nonzero(counts > offset)
        yield row, member, first[row, member] + offset
