"""A pulse sequence as terms of the generator: step by step, or in blocks that repeat.

Where the generator is the same in many repeats, those become a `Block`, whose map is raised to a
power. That needs every carrier, of H and of the rates, to make whole cycles in one repeat.

In a scan, a step may have a length at some points and be ideal or absent at others. Conditions such
as `lasts` are then arrays of flags, and `x * flag` is x where the flag is true and 0 elsewhere.
Unlike `np.where`, that leaves a plain number plain, which is quicker.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import chain
from typing import NamedTuple, cast

import numpy as np

from qspin_cli.case.paths import sections_in, with_value
from qspin_cli.case.problems import InputError, Problem
from qspin_cli.case.steps import Entry, Repeat, Step
from qspin_cli.case.timeline import (
    MOST_STEPS,
    Clock,
    Path,
    Placed,
    count_steps,
    lay_out,
    length_of,
    shortest_span,
    spacing,
    too_many,
    written_out,
)
from qspin_cli.maths.angles import RATIO_TOLERANCE, reduced_product
from qspin_cli.maths.arrays import Parameter, highest, is_there, larger, largest, modulus, smaller
from qspin_cli.maths.dual import Dual, NoDerivative, holds_dual, slope_of
from qspin_cli.maths.formulas.faults import Fault
from qspin_cli.model.envelopes import Envelope, Square
from qspin_cli.model.generator import Block, Generator
from qspin_cli.model.wave import (
    EARLY,
    Detuning,
    IdealPulse,
    Mistiming,
    StepWave,
    Turn,
    Wave,
)

# An ideal pulse takes two steps of double precision for each so many radians, which a panel holds.
_RADIANS_PER_PANEL = 3.2

# An integral below this share of its envelope's bound is 0 but for rounding (empirical).
_VANISHING = 1e-12

# A step whose area is below this, a tenth of the default tolerance, may be rounded away.
_NEGLIGIBLE_AREA = 1e-13


def _divided_up(a: Parameter, b: float) -> Parameter:
    """ceil(a/b), for a number or an array."""
    return -(-a // b)


class StepTerms(NamedTuple):
    """What one step adds to H. In a batch it may be both a pulse and, for others, a turn."""

    detuning: Detuning | None = None
    pulse: StepWave | None = None
    turn: Turn | None = None


def terms_of(placed: Placed) -> StepTerms:
    """The terms of a step in its place. Its numbers may be `Dual`s."""
    step, window = placed.step, (placed.start, placed.stop)
    grows = slope_of(step.duration) != 0  # from no length, it then counts already
    lasts = is_there((placed.stop > placed.start) | grows)
    detuning = turn = None
    if step.detuning is not None and lasts:
        detuning = Detuning(-step.detuning, 0.0, Square(*window), window=window)
    if not isinstance(step, Step):
        return StepTerms(detuning)
    if step.angle is not None and is_there(ideal := (placed.stop == placed.start) & placed.acts):
        if is_there(ideal & grows):
            raise NoDerivative(what="the duration of an ideal pulse")
        turn = Turn(placed.start, step.angle * ideal, step.frequency, step.carrier_phase)
    return StepTerms(detuning, pulse_of(step, placed) if lasts else None, turn)


def pulse_of(step: Step, placed: Placed) -> StepWave:
    """The wave of a step that has a length. An `angle` sets its height."""
    start, stop = placed.start, placed.stop
    wave, carried = step.term(start, stop).wave(), step.has_carrier
    amplitude, phase, bare = wave.amplitude, wave.phase, is_there(carried == 0)
    if bare and not step.rotating and holds_dual((step.frequency, step.chirp)):
        raise NoDerivative(what="a step's carrier away from 0, where it is no cosine")
    if step.angle is not None:
        area = modulus(wave.envelope.integral_between(start, stop))
        if not (isinstance(wave.envelope, Square) or isinstance(area, Dual)):
            _require_an_area(wave.envelope, area, placed)
        # A cosine carrier turns the state half as fast as a rotating one.
        share = 0.5 if wave.rotating else 0.5 + 0.5 * carried
        divisor = area + (area == 0)  # 1 for the members in which the step has no length
        amplitude = share * step.angle * (stop > start) / divisor
    if bare and not wave.rotating:  # a scan has taken the carrier to 0
        # For those members, the phase moves from the cosine into the amplitude.
        amplitude, phase = amplitude * np.exp(1j * phase * ~carried), phase * carried
    numbers = vars(wave).copy()
    numbers.update(amplitude=amplitude, phase=phase)
    return StepWave(**numbers, window=(start, stop))


def _require_an_area(envelope: Envelope, area: Parameter, placed: Placed) -> None:
    """Raises InputError if the integral of a step's envelope is 0, so that no height will do."""
    start, stop = placed.start, placed.stop
    bound = envelope.bounds(start, stop)
    reach = smaller(stop - start, 1 / (bound.bandwidth + 1e-300))
    if is_there((stop > start) & (area <= _VANISHING * bound.peak * reach)):
        message = "cannot be given to a shape whose integral is 0; give an 'amplitude'"
        raise InputError(Problem(message, (*placed.path, "angle")))


def _is_lost(step: Step, placed: Placed) -> bool:
    """Whether a step that would turn the state has been rounded to no length."""
    if not is_there(empty := placed.stop == placed.start):
        return False
    height = 1.0 if step.amplitude is None else step.amplitude
    area = height * step.duration if step.area is None else step.area
    return is_there(empty & placed.acts & (abs(area) > _NEGLIGIBLE_AREA))


def _pulse_ends(
    times: list[Parameter], widths: list[Parameter], start: Parameter, unit: Parameter
) -> list[Parameter]:
    """When ideal pulses end, counted in `unit`s of time.

    Each ends just before its own time, but they keep their order, do not overlap, and come after
    the start.
    """
    latest, sizes = np.split(np.array(np.broadcast_arrays(*times, *widths, unit)[:-1]), 2)
    taken = sizes.cumsum(axis=0)
    free = np.minimum.accumulate((np.floor(latest / unit) - EARLY - taken)[::-1])[::-1]
    ends = np.maximum(free, np.ceil(start / unit)) + taken
    return list(ends) if ends.ndim > 1 else ends.tolist()


def _ideal_pulses(
    turns: list[tuple[Turn, Parameter]], start: Parameter, unit: Parameter, strongest: Parameter
) -> tuple[list[IdealPulse], Mistiming]:
    """Ideal pulses as very short square ones, and the error from moving them off their times.

    To move all of them alike costs nothing under a constant H, so there only differences count.

    Each turn comes with the rounding of its time. `strongest` is the size of the other steps.
    """
    widths = [2 * _divided_up(modulus(turn.angle), _RADIANS_PER_PANEL) for turn, _ in turns]
    ends = _pulse_ends([turn.time for turn, _ in turns], widths, start, unit)
    waves, fastest = [], 0.0
    # How early the last pulse was, the sum of the changes in that, and the sum over all pulses.
    before: Parameter = 0.0
    changes = shifts = before
    for (turn, rounding), width, end in zip(turns, widths, ends, strict=True):
        window = (end - width) * unit, end * unit
        height, envelope = turn.angle / (2 * unit * larger(width, 1.0)), Square(*window)
        waves.append(
            IdealPulse(height, turn.frequency, envelope, turn.phase, rotating=True, window=window)
        )
        present, absent = width > 0, width == 0
        shift = cast(Parameter, (turn.time - end * unit + width * unit / 2 + rounding) * present)
        changes = changes + modulus(before - shift) * present
        before = shift + before * absent
        shifts = shifts + modulus(shift)
        fastest = max(fastest, largest(turn.frequency))
    changes = changes + (modulus(before) + unit)
    return waves, Mistiming(changes * fastest + 2 * shifts * strongest, changes, 2 * shifts)


def with_steps(generator: Generator, timeline: Sequence[Placed], start: Parameter) -> Generator:
    """The generator with the steps among its terms, and with the error of their timing."""
    level, coupling, turns = list[StepWave](), list[StepWave](), []
    own: Parameter = 0.0  # the error in U from steps that act for too long or too short a time
    moved: Parameter = 0.0  # the sum of angle × error in time, of steps whose angle is kept
    strongest: Parameter = 0.0  # the peak of any step
    rounding: Parameter = 0.0  # of the time at which the last step ended
    for placed in timeline:
        edges = modulus(rounding) + modulus(placed.rounding)  # the error in this step's two ends
        step, rounding, lasts = placed.step, placed.rounding, placed.stop > placed.start
        if isinstance(step, Step) and step.angle is None and _is_lost(step, placed):
            message = "is too short for double precision at its time; give an 'angle' and 0"
            raise InputError(Problem(message, (*placed.path, "duration")))
        try:
            detuning, pulse, turn = terms_of(placed)
            bounds = pulse and pulse.bounds(placed.start, placed.stop)
        except Fault as fault:
            raise InputError(Problem(fault.text, (*placed.path, "expression"))) from None
        if detuning:
            level.append(detuning)
            own = own + edges * modulus(detuning.amplitude)
            strongest = larger(strongest, modulus(detuning.amplitude))
        if turn:
            turns.append((turn, rounding))
        if pulse and bounds and isinstance(step, Step):
            coupling.append(pulse)
            strongest = larger(strongest, bounds.peak * lasts)
            if step.angle is None or not isinstance(pulse.envelope, Square):
                own = own + edges * bounds.peak * lasts
            else:  # the angle is kept, so only the rest of H has acted for the wrong time
                slip = edges * abs(step.angle)
                own, moved = own + slip * bounds.bandwidth, moved + slip
    mistiming = Mistiming(own, moved, moved)
    if turns:
        unit = spacing(start, timeline[-1].stop)
        pulses, more = _ideal_pulses(turns, start, unit, strongest)
        coupling += pulses
        mistiming = Mistiming(*(a + b for a, b in zip(mistiming, more, strict=True)))
    return replace(
        generator,
        level=(*generator.level, *level),
        coupling=(*generator.coupling, *coupling),
        mistiming=mistiming,
        sequence_start=start,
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
    generator: Generator, entries: Sequence[Entry], start: float, obstacle: str | None
) -> Generator:
    """The generator with a sequence that begins at `start`: as terms, or as blocks.

    `obstacle` names a key of the case that rules blocks out, because it needs every step.
    """
    steps = count_steps(entries)
    if steps > WORTH_WALKING:
        obstacle = obstacle or _why_no_blocks(generator, entries, start)
        if not obstacle:
            tones = [term.frequency for term in generator.terms if isinstance(term, Wave)]
            steps = _cost(entries, tones)
            if steps <= MOST_STEPS:
                parts = list(_parts(entries, ("sequence",), tones))
                if any(part.count > 1 for part in parts):
                    blocks = tuple(_blocks(generator, parts, start))
                    return replace(generator, blocks=blocks, sequence_start=start)
        if steps > MOST_STEPS:
            raise too_many(
                steps,
                f"with {obstacle} it is not, so take fewer" if obstacle else _WHAT_BLOCKS_NEED,
            )
    timeline = lay_out(written_out(entries), start)
    generator = with_steps(generator, timeline, start)
    end = timeline[-1].stop if timeline else start
    instant = end == start  # in a batch, a flag for each member
    if np.any(instant):
        # A sequence of no length is given a short span, in which the rest of H acts as well.
        assert generator.mistiming is not None
        own, per_rate, per_drive = generator.mistiming
        span = shortest_span(entries, start) * instant
        spare = Mistiming(own, per_rate + span, per_drive + 2 * span)
        return replace(generator, mistiming=spare)
    return generator


def _why_no_blocks(generator: Generator, entries: Sequence[Entry], start: float) -> str | None:
    """What keeps H from being the same in every repeat, in words, or None."""
    if not all(isinstance(term, Wave) and term.is_tone for term in generator.terms):
        return "a pulse, sweep, table or formula outside the sequence"
    values = chain([start], *(vars(entry).values() for _, entry in sections_in(tuple(entries))))
    if generator.members > 1 or any(isinstance(value, np.ndarray) for value in values):
        return "this scan"
    return None


def _slip(frequency: Parameter, length: float) -> float:
    """By how many radians a carrier misses a whole number of cycles."""
    return abs(math.remainder(float(reduced_product(+frequency, np.array(length))), math.tau))


def _is_the_same_each_time(repeat: Repeat, tones: list[Parameter]) -> bool:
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
        _slip(frequency, length) <= RATIO_TOLERANCE * largest(frequency) * length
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


def _costs(repeat: Repeat, tones: list[Parameter]) -> tuple[float, float]:
    """The work of walking through a repeat and of taking its powers, each counted in steps."""
    repeat = _merged(repeat)
    if repeat.is_indexed:
        return count_steps([repeat]), math.inf
    same = repeat.repeat > 1 and _is_the_same_each_time(repeat, tones)
    as_block = _STEPS_PER_BLOCK + _WALKS_PER_BLOCK * count_steps(repeat.steps) if same else math.inf
    return repeat.repeat * max(_cost(repeat.steps, tones), 1), as_block


def _cost(entries: Sequence[Entry], tones: list[Parameter]) -> float:
    """The work for these entries, in steps, if each repeat is done in the cheaper way."""
    return sum(min(_costs(entry, tones)) if isinstance(entry, Repeat) else 1 for entry in entries)


def _parts(entries: Sequence[Entry], path: Path, tones: list[Parameter]) -> Iterator[_Part]:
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


def _counted_from(term: Wave, start: float, rest: float) -> Wave:
    """The same carrier, for a time that counts from start + rest."""
    if not term.frequency:
        return term
    turn = float(reduced_product(+term.frequency, np.array(start))) + term.frequency * rest
    return replace(term, phase=term.phase + turn)


def _blocks(generator: Generator, parts: list[_Part], start: float) -> Iterator[Block]:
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
        own = with_steps(generator, timeline, 0.0)
        own = own.with_waves(partial(_counted_from, start=clock.now, rest=clock.rest))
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
