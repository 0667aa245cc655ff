"""What moving times add to a derivative: δ-functions in ∂A, and a term at each output time.

A jump Δ of A whose time moves at the speed v adds −v·Δ there. An ideal pulse R that moves adds
v·(R·A − A·R), a moving start −v·A, and a moving output time v·A. Where several of these fall
together, they take the order into which a growing key would pull them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.evolution.derivatives.generators import GENERATORS, IMAGINARY, LOWER, REAL, constants
from qspin_cli.evolution.derivatives.motion import Motion
from qspin_cli.evolution.derivatives.term_slopes import Acting, Run, gain_and_turn, instants_at
from qspin_cli.maths.arrays import Flags, Integers, Reals, add_at, joined, located
from qspin_cli.maths.dual import holds_dual, slope_of, stacked, value_of
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import IdealPulse


class Edges(NamedTuple):
    """The arrays of coefficients have the shape (generator, ·, member)."""

    times: Reals  # (kick, member or 1), within the run
    kicks: Reals  # the weights of the δ-functions at those times
    at_outputs: Reals | None  # of a matrix that multiplies Y at each output time


class _Moving(NamedTuple):
    times: Reals  # (·, member or 1)
    speeds: Reals

    @classmethod
    def of(cls, times: Any, members: int) -> "_Moving":
        values = np.atleast_2d(value_of(times))
        return cls(values, np.broadcast_to(slope_of(times), (len(values), members)))


def edges_of(
    motion: Motion, terms: list[Acting], actual: Generator, run: Run, members: int
) -> Edges | None:
    """None if no time moves. `actual` is the Hamiltonian that the engine follows."""
    start, outputs = _Moving.of(motion.start, members), _Moving.of(motion.times, members)
    noisy_turns = motion.generator.coupling_noise if motion.turns else None
    clocked = holds_dual((motion.start, motion.times, motion.turns, noisy_turns))
    jumps, heights = _jumps([t for t in terms if clocked or t.holds_dual], run, members)
    if not (clocked or jumps.speeds.any()):
        return None
    stop, grain = outputs.times[-1:], run.grain
    opening = abs(jumps.times - start.times) <= grain
    faster = np.maximum(jumps.speeds, start.speeds)
    jumps = jumps._replace(speeds=np.where(opening, faster, jumps.speeds))
    places = np.where(opening, start.times, jumps.times)
    places = np.array(np.broadcast_to(places, jumps.speeds.shape))

    def slot(times: Reals) -> Reals:
        """Just before the times."""
        return _coefficients(times - grain, motion.generator, terms, members)

    at_outputs = np.zeros((GENERATORS, *outputs.speeds.shape))
    if outputs.speeds.any():
        at_outputs = outputs.speeds * slot(outputs.times)
    for row, member, time in _coincidences(jumps.times, outputs.times, grain, members):
        speeds = np.maximum(jumps.speeds[row, member], outputs.speeds[time, member])
        add_at(at_outputs, time, member, heights[:, row, member] * speeds)
        at = np.broadcast_to(outputs.times, outputs.speeds.shape)[time, member]
        places[row, member] = np.minimum(places[row, member], at)

    times, kicks = [], []
    if motion.turns:
        turns = _Moving.of(_rows([turn.time for turn in motion.turns]), members)
        windows = [wave.window for wave in actual.coupling if isinstance(wave, IdealPulse)]
        begins, ends = (_rows(list(side)) for side in zip(*windows, strict=True))
        around = slot(turns.times)
        ahead = np.zeros(places.shape, bool)  # of an earlier one of those pulses
        for row, member, turn in _coincidences(jumps.times, turns.times, grain, members):
            earlier = jumps.speeds[row, member] < turns.speeds[turn, member]
            own = [np.broadcast_to(x, turns.speeds.shape)[turn, member] for x in (begins, ends)]
            places[row, member] = np.where(
                ahead[row, member], places[row, member], np.where(earlier, *own)
            )
            ahead[row, member] |= earlier
            add_at(around, turn, member, heights[:, row, member] * earlier)
        times += [begins, ends]
        kicks += _of_turns(motion, around * turns.speeds)
    times.append(places)
    kicks.append(-jumps.speeds * heights)
    if start.speeds.any():  # a formula need have no value before the start
        at_start = slot(start.times + 2 * grain) - (heights * opening).sum(axis=1)[:, None]
        times.append(start.times)
        kicks.append(-start.speeds * at_start)

    every = joined(times)
    weights = joined(kicks) * ((start.times <= every) & (every <= stop))
    felt = weights.any(axis=(0, 2))
    every = np.clip(every[felt], start.times, stop)
    every = every[:, :1] if (every == every[:, :1]).all() else every
    return Edges(every, weights[:, felt], at_outputs if at_outputs.any() else None)


def unmoved_outputs(motion: Motion, members: int) -> Flags:
    """(time, member): those that stay at the start of the run, where Y is 1."""
    start, outputs = _Moving.of(motion.start, members), _Moving.of(motion.times, members)
    return np.asarray((outputs.times == start.times) & (outputs.speeds == start.speeds))


def _rows(numbers: list[Any]) -> Any:
    rows = stacked(numbers)
    return rows[:, None] if np.ndim(rows) == 1 else rows


def _of_turns(motion: Motion, moved: Reals) -> list[Reals]:
    """The kicks before and after the ideal pulses. A pulse's phase is a turn about z around it."""
    angles, phases = (
        _rows([getattr(t, name) for t in motion.turns]) for name in ("angle", "phase")
    )
    if noise := motion.generator.coupling_noise:
        gain, turn = gain_and_turn(noise, _rows([turn.time for turn in motion.turns]))
        angles, phases = angles * gain, phases + turn
    moved[LOWER] += slope_of(phases)
    further = 0.5 * slope_of(angles) * np.exp(1j * value_of(phases))
    afterwards = -moved
    afterwards[REAL] += further.real
    afterwards[IMAGINARY] += further.imag
    return [moved, afterwards]


def _jumps(terms: list[Acting], run: Run, members: int) -> tuple[_Moving, Reals]:
    """Their times, and their heights as coefficients."""
    times, speeds = [np.empty((0, 1))], [np.empty((0, members))]
    heights = [np.empty((GENERATORS, 0, members))]
    for term in terms:
        for jumps in term.jumps(run):
            times.append(jumps.times)
            speeds.append(jumps.speeds)
            heights.append(np.zeros((GENERATORS, len(jumps.times), members)))
            for slot, values in term.coefficients(jumps.heights):
                heights[-1][slot] = values
    return _Moving(joined(times), joined(speeds)), joined(heights)


def _coefficients(times: Reals, generator: Generator, terms: list[Acting], members: int) -> Reals:
    """The coefficients of A at ascending times."""
    found = np.zeros((GENERATORS, len(times), members))
    for slot, value in constants(generator).items():
        found[slot] = value_of(value)
    earliest, latest = times.min(axis=1), times.max(axis=1)
    for term in terms:
        first, last = value_of(term.first), value_of(term.last)
        rows = slice(
            latest.searchsorted(np.min(first), "right"),
            earliest.searchsorted(np.max(last), "right"),
        )
        if len(own := times[rows]):
            values = np.where(
                (first < own) & (own <= last), value_of(term.values(instants_at(own))), 0
            )
            for slot, part in term.coefficients(values):
                found[slot, rows] += part
    return found


def _coincidences(
    times: Reals, ascending: Reals, grain: Any, members: int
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
