"""Lays the steps of a sequence end to end.

Any of their numbers may be an array, with an entry for each member of a batch. A number is then
multiplied by a flag, such as `acts`, to make it 0 for the members where the flag is false.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case.problems import InputError, Problem, Problems
from qspin_cli.case.steps import Entry, Repeat, Step, Wait
from qspin_cli.maths.arrays import Flags, Numbers, highest, lowest
from qspin_cli.maths.dual import value_of

# The most steps that are laid out one by one. So many take about ten seconds.
MOST_STEPS = 100_000

# The steps of double precision that ideal pulses need, in the ODE check too, and the most radians
# for which they get room (empirical).
_STEPS_PER_RADIAN, _MOST_RADIANS = 64, 1e6

Path = tuple[str, ...]
Acts = bool | Flags  # True, or for each member of a batch whether it has the step


class Placed(NamedTuple):
    """A step or a wait in its place. Members of a batch that skip it have it with no length."""

    step: Step | Wait
    path: Path
    start: Any
    stop: Any
    acts: Acts
    rounding: Any  # the exact sum of the durations so far, less `stop`


def _copies(repeat: Repeat, path: Path) -> Iterator[tuple[tuple[Entry, ...], Acts]]:
    """The steps of each repeat, and the members that have it."""
    count = repeat.repeat
    batched = isinstance(count, np.ndarray)
    for k in range(int(highest(count))):
        steps = repeat.steps
        if repeat.is_indexed:
            assert repeat.index is not None
            # A member that is past its last repeat must still get valid numbers.
            own: Any = np.minimum(k, np.maximum(count - 1.0, 0)) if batched else float(k)
            with np.errstate(all="ignore"):
                steps = links.relinked(steps, {repeat.index: own})
            _check_copy(steps, repeat.index, k, path)
        yield steps, k < count


def _check_copy(steps: Sequence[Entry], index: str, k: int, path: Path) -> None:
    """Validates the keys that follow an index, at its value k. They were read for 0 only."""
    problems = Problems()
    for place, step in enumerate(steps):
        for name, link in step.linked.items():
            value = getattr(step, name)
            if index in link.uses and isinstance(value, np.ndarray | float | complex | int):
                read = step._keys()[name].read
                with problems.under(*path, "steps", str(place), name):
                    for extreme in _extremes(value):
                        read(extreme)
        if isinstance(step, Repeat) and index in step.uses:
            _check_copy(step.steps, index, k, (*path, "steps", str(place)))
    if problems.found:
        first = problems.found[0]
        raise InputError(Problem(f"at {index} = {k}, {first.message}", first.path))


def _extremes(value: complex | Numbers) -> list[complex]:
    """The least, the greatest and the most imaginary of the values in a batch."""
    if not isinstance(value, np.ndarray):
        return [+value]
    return [value.item(k.argmax()) for k in (value.real, -value.real, abs(value.imag))]


def count_steps(entries: Sequence[Entry], path: Path = ("sequence",), first: int = 0) -> float:
    """How many steps and waits there are once the repeats are written out, or more in a batch."""
    total = 0.0
    for place, entry in enumerate(entries, first):
        inside = (*path, str(place), "steps")
        if not isinstance(entry, Repeat):
            total += 1
        elif entry.is_indexed and highest(entry.repeat) <= MOST_STEPS and _has_repeats(entry):
            for steps, _ in _copies(entry, inside[:-1]):
                total += max(count_steps(steps, inside), 1)
                if total > MOST_STEPS:
                    break
        else:
            total += highest(entry.repeat) * max(count_steps(entry.steps, inside), 1)
    return total


def _has_repeats(repeat: Repeat) -> bool:
    return any(isinstance(step, Repeat) for step in repeat.steps)


def too_many(count: float, reason: str) -> InputError:
    """The error for a sequence that has more steps than can be laid out."""
    return InputError(
        Problem(
            f"has {count:,.0f} steps or more, and the limit is {MOST_STEPS:,} unless H is the same"
            f" in every repeat; {reason}",
            ("sequence",),
        )
    )


class Clock:
    """A sum of durations that keeps what its rounding leaves out (Knuth's two-sum)."""

    def __init__(self, start: Any) -> None:
        self.now, self.rest = start, 0.0

    def add(self, duration: Any) -> None:
        total = self.now + duration
        part = total - self.now
        rest = self.rest + ((self.now - (total - part)) + (duration - part))
        self.now = total + rest
        self.rest = rest - (self.now - total)


def _duration(step: Step | Wait) -> Any:
    """The step's duration, or 0 if rounding has taken it just below."""
    duration = step.duration
    return duration * (duration >= 0)


def length_of(entries: Sequence[Entry], path: Path = ("sequence",)) -> Any:
    """The sum of the durations. Only repeats with an index are gone through."""
    clock = Clock(0.0)
    for place, entry in enumerate(entries):
        if not isinstance(entry, Repeat):
            clock.add(_duration(entry))
        elif not entry.is_indexed:
            clock.add(entry.repeat * length_of(entry.steps, (*path, str(place), "steps")))
        elif (count := count_steps([entry], path, place)) > MOST_STEPS:
            raise too_many(count, f"these depend on the index {entry.index}, so take fewer")
        else:
            for steps, acts in _copies(entry, (*path, str(place))):
                clock.add(length_of(steps, (*path, str(place), "steps")) * acts)
    return clock.now


def written_out(
    entries: Sequence[Entry], path: Path = ("sequence",), acts: Acts = True, first: int = 0
) -> Iterator[tuple[Step | Wait, Path, Acts]]:
    """Every step and wait in turn, with its key and the members that have it."""
    for place, entry in enumerate(entries, first):
        here = (*path, str(place))
        if isinstance(entry, Repeat):
            for steps, has in _copies(entry, here):
                yield from written_out(steps, (*here, "steps"), acts & has)
        else:
            yield entry, here, acts


def lay_out(steps: Iterator[tuple[Step | Wait, Path, Acts]], start: Any) -> list[Placed]:
    """Gives each of the steps from `written_out` its start and its stop."""
    clock, placed = Clock(start), []
    for step, path, acts in steps:
        before = clock.now
        clock.add(_duration(step) if acts is True else _duration(step) * acts)
        placed.append(Placed(step, path, before, clock.now, acts, clock.rest))
    return placed


def spacing(start: Any, stop: Any) -> Any:
    """The step of double precision in a span of time. Its whole multiples there are all exact."""
    if isinstance(start, np.ndarray) or isinstance(stop, np.ndarray):
        return np.spacing(np.maximum(np.maximum(abs(start), abs(stop)), 1e-30) * (1 + 1e-9))
    return math.ulp(max(abs(start), abs(stop), 1e-30) * (1 + 1e-9))


def _turning(entries: Sequence[Entry]) -> float:
    """About the sum of all angles, and at least 1."""
    total = 1.0
    for entry in entries:
        if isinstance(entry, Repeat):
            total += highest(entry.repeat) * _turning(entry.steps)
        elif isinstance(entry, Step) and entry.angle is not None:
            total += highest(4 + abs(value_of(entry.angle)))
    return total


def shortest_span(entries: Sequence[Entry], start: Any) -> Any:
    """The time that is given to a sequence of no length, to leave room for its ideal pulses."""
    at = value_of(start)
    return _STEPS_PER_RADIAN * min(_turning(entries), _MOST_RADIANS) * spacing(at, at)


def end_of(entries: Sequence[Entry], start: Any, length: Any) -> Any:
    """When a sequence of this length is over."""
    end = start + length
    if lowest(end - start) > 0:
        return end
    least = start + shortest_span(entries, start)
    return np.where(end > start, end, least) if isinstance(end, np.ndarray) else least
