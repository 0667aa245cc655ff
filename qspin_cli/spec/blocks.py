"""A sequence as a Hamiltonian: step by step, or in blocks where H is the same in many repeats."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.maths.angles import reduced_product
from qspin_cli.maths.parameters import highest
from qspin_cli.maths.ratios import RATIO_TOLERANCE
from qspin_cli.model.hamiltonian import Hamiltonian, HamiltonianTerm
from qspin_cli.model.sequence_terms import Block, Mistiming
from qspin_cli.model.wave import Wave
from qspin_cli.spec.paths import sections_in, with_value
from qspin_cli.spec.step_waves import with_steps
from qspin_cli.spec.steps import Entry, Repeat, Step
from qspin_cli.spec.timeline import (
    MOST_STEPS,
    Clock,
    Path,
    count_steps,
    lay_out,
    length_of,
    shortest_span,
    too_many,
    written_out,
)

# A sequence of up to so many steps is walked through, which takes a fifth of a second.
WORTH_WALKING = 2000

# The powers of a repeat, and the search for its peak, take about as long as so many steps, and
# so many walks through one repeat (empirical).
_STEPS_PER_BLOCK, _WALKS_PER_BLOCK = 300, 3

_WHAT_BLOCKS_NEED = (
    "that needs no index, carriers that make whole cycles in a repeat, and a repeat that has fewer"
    " steps than that itself"
)


class _Part(NamedTuple):
    """Some entries, to be run `count` times."""

    entries: Sequence[Entry]
    path: Path
    count: int  # type: ignore[assignment]
    first: int = 0  # the place of the first entry in its list


def with_sequence(
    hamiltonian: Hamiltonian, entries: Sequence[Entry], start: Any, obstacle: str | None
) -> Hamiltonian:
    """The Hamiltonian with a sequence that begins at `start`: as terms, or as blocks.

    `obstacle` names a key of the case that rules blocks out, because it needs every step.
    """
    steps = count_steps(entries)
    if steps > WORTH_WALKING:
        obstacle = obstacle or _why_no_blocks(hamiltonian, entries, start)
        if not obstacle:
            tones = [term.frequency for term in hamiltonian.terms if isinstance(term, Wave)]
            steps = _cost(entries, tones)
            if steps <= MOST_STEPS:
                parts = list(_parts(entries, ("sequence",), tones))
                if any(part.count > 1 for part in parts):
                    return replace(hamiltonian, blocks=tuple(_blocks(hamiltonian, parts, start)))
        if steps > MOST_STEPS:
            raise too_many(
                steps,
                f"with {obstacle} it is not, so take fewer" if obstacle else _WHAT_BLOCKS_NEED,
            )
    timeline = lay_out(written_out(entries), start)
    hamiltonian = with_steps(hamiltonian, timeline, start)
    end = timeline[-1].stop if timeline else start
    instant = end == start  # in a batch, a flag for each member
    if np.any(instant):
        # A sequence of no length is given a short span, in which the rest of H acts as well.
        assert hamiltonian.mistiming is not None
        own, per_rate, per_drive = hamiltonian.mistiming
        span = shortest_span(entries, start) * instant
        spare = Mistiming(own, per_rate + span, per_drive + 2 * span)
        return replace(hamiltonian, mistiming=spare)
    return hamiltonian


def _why_no_blocks(hamiltonian: Hamiltonian, entries: Sequence[Entry], start: Any) -> str | None:
    """What keeps H from being the same in every repeat, in words, or None."""
    if not all(isinstance(term, Wave) and term.is_tone for term in hamiltonian.terms):
        return "a pulse, sweep, table or formula outside the sequence"
    values = chain([start], *(vars(entry).values() for _, entry in sections_in(tuple(entries))))
    if hamiltonian.members > 1 or any(isinstance(value, np.ndarray) for value in values):
        return "this scan"
    return None


def _slip(frequency: Any, length: float) -> float:
    """By how many radians a carrier misses a whole number of cycles."""
    return abs(math.remainder(float(reduced_product(+frequency, np.array(length))), math.tau))


def _is_the_same_each_time(repeat: Repeat, tones: list[Any]) -> bool:
    """Whether H is the same in every repeat: each carrier makes a whole number of cycles in one."""
    if repeat.is_indexed:
        return False
    length = length_of(repeat.steps)
    if not length > 0:
        return False
    steps = [step for _, step in sections_in(repeat.steps) if isinstance(step, Step)]
    if any("frequency" in step.linked and _follows_an_index(repeat, step) for step in steps):
        return False
    return all(
        _slip(frequency, length) <= RATIO_TOLERANCE * abs(frequency) * length
        for frequency in (*tones, *(step.frequency for step in steps))
    )


def _follows_an_index(repeat: Repeat, step: Step) -> bool:
    indices = {inner.index for _, inner in sections_in(repeat) if isinstance(inner, Repeat)}
    return not indices.isdisjoint(step.linked["frequency"].uses)


def _merged(repeat: Repeat) -> Repeat:
    """A repeat that holds nothing but another is one, with the product of their counts."""
    while not repeat.is_indexed and len(repeat.steps) == 1:
        inner = repeat.steps[0]
        if not isinstance(inner, Repeat) or inner.is_indexed:
            break
        repeat = with_value(inner, "repeat", int(inner.repeat) * int(repeat.repeat))
    return repeat


def _costs(repeat: Repeat, tones: list[Any]) -> tuple[float, float]:
    """The work of walking through a repeat and of taking its powers, each counted in steps."""
    repeat = _merged(repeat)
    if repeat.is_indexed:
        return count_steps([repeat]), math.inf
    same = repeat.repeat > 1 and _is_the_same_each_time(repeat, tones)
    as_block = _STEPS_PER_BLOCK + _WALKS_PER_BLOCK * count_steps(repeat.steps) if same else math.inf
    return repeat.repeat * max(_cost(repeat.steps, tones), 1), as_block


def _cost(entries: Sequence[Entry], tones: list[Any]) -> float:
    """The work for these entries, in steps, if each repeat is done in the cheaper way."""
    return sum(min(_costs(entry, tones)) if isinstance(entry, Repeat) else 1 for entry in entries)


def _parts(entries: Sequence[Entry], path: Path, tones: list[Any]) -> Iterator[_Part]:
    """The entries in order, with each repeat that is cheaper by powers as one part."""
    for place, entry in enumerate(entries):
        if isinstance(entry, Repeat):
            entry = _merged(entry)
            inside, (walked, as_block) = (*path, str(place), "steps"), _costs(entry, tones)
            if as_block < walked:
                yield _Part(entry.steps, inside, int(entry.repeat))
                continue
            if not entry.is_indexed and walked < count_steps([entry]):  # it holds a block
                yield from list(_parts(entry.steps, inside, tones)) * int(entry.repeat)
                continue
        yield _Part([entry], path, 1, place)


def _counted_from(term: HamiltonianTerm, start: float, rest: float) -> Wave:
    """The same carrier, for a time that counts from start + rest."""
    assert isinstance(term, Wave)
    if not term.frequency:
        return term
    turn = float(reduced_product(+term.frequency, np.array(start))) + term.frequency * rest
    return replace(term, phase=term.phase + turn)


def _blocks(hamiltonian: Hamiltonian, parts: list[_Part], start: float) -> Iterator[Block]:
    """The model's blocks. Parts that run once are joined, and an endless wait comes last."""
    groups = list[list[_Part]]()
    for part in parts:
        if groups and part.count == groups[-1][0].count == 1:
            groups[-1].append(part)
        else:
            groups.append([part])
    clock = Clock(+start)
    for group in (*groups, []):
        steps = (written_out(part.entries, part.path, first=part.first) for part in group)
        timeline = lay_out(chain(*steps), 0.0)
        count = group[0].count if group else 1
        own = with_steps(hamiltonian, timeline, 0.0)
        own = replace(
            own,
            level=tuple(_counted_from(term, clock.now, clock.rest) for term in own.level),
            coupling=tuple(_counted_from(term, clock.now, clock.rest) for term in own.coupling),
        )
        without_steps = 0.0 if group else math.inf
        length = timeline[-1].stop if timeline else without_steps
        slip = 0.0
        for wave in own.terms if count > 1 else ():
            assert isinstance(wave, Wave)
            first, last = np.clip(np.array(wave.support), 0.0, length)
            action = highest(wave.bounds(0.0, length).peak) * (last - first)
            slip += _slip(wave.frequency, length) * action
        stop = length or shortest_span([e for part in group for e in part.entries], 0.0)
        yield Block(clock.now, length, count, own, stop, slip)
        if group:
            whole = count * length
            clock.add(whole)
            clock.add(float(Fraction(length) * count - Fraction(whole)))  # the product's rounding
