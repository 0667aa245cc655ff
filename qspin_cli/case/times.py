"""The `time` key."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from qspin_cli.case import expressions as links
from qspin_cli.case import limits, numbers
from qspin_cli.case.limits import Limit, strictly
from qspin_cli.case.problems import InputError
from qspin_cli.case.section import Section, key
from qspin_cli.maths.arrays import Parameter, Reals


class TimeRange(Section):
    """Evenly spaced output times, with both ends included. The run begins at `start`."""

    EXAMPLE = "{start: 0, stop: 60, points: 601}, or a list of times"

    start: float = key(numbers.real, 0.0)
    stop: float = key(numbers.real, missing="say when the run ends, as in 'time: {stop: 60}'")
    points: int = key(numbers.whole(2, limits.GRID_POINTS), 601)

    def _limits(self) -> Iterator[Limit]:
        length = self.stop - self.start
        yield Limit(
            "stop",
            length if isinstance(length, np.ndarray) else strictly(length),  # a chevron starts at 0
            lambda: f"must be later than the start, {self.start:g}, but is {self.stop:g}",
        )

    def values(self) -> Reals:
        return numbers.grid_values(numbers.Span(self.start, self.stop, self.points))


class UntilTheEnd(TimeRange):
    """A range whose stop is the end of the case's sequence. The case keeps it up to date."""

    is_instant: ClassVar[bool] = False  # no key; whether the sequence has no length

    stop: float = key(numbers.real)

    def _limits(self) -> Iterator[Limit]:
        yield from ()

    def values(self) -> Reals:
        """A sequence of ideal pulses alone has only a before and an after."""
        values = super().values()
        if self.is_instant:
            values[1:] = self.stop
        return values

    def plain(self) -> dict[str, object]:
        return {name: value for name, value in super().plain().items() if name != "stop"}

    def closed(self) -> TimeRange:
        """The same range, with a stop of its own."""
        closed = TimeRange(stop=1.0)
        vars(closed).update(vars(self))
        return closed


@dataclass(frozen=True)
class TimeList:
    """Times in any order, propagated from 0."""

    times: tuple[float, ...]
    span: numbers.Span | None = field(default=None, repr=False)  # if they were typed as one
    start = 0.0

    @classmethod
    def of(cls, grid: numbers.Grid) -> "TimeList":
        if isinstance(grid, numbers.Span):
            return cls(tuple(numbers.grid_values(grid).tolist()), grid)
        return cls(grid)

    @property
    def stop(self) -> float:
        return max(self.times)

    @property
    def points(self) -> int:
        return len(self.times)

    def values(self) -> Reals:
        return numbers.grid_values(self.times)

    @property
    def uses(self) -> frozenset[str]:
        return links.uses(self.span or self.times)

    def relinked(self, values: links.Values) -> "TimeList":
        return TimeList.of(links.relinked(self.span or self.times, values))

    def plain(self) -> list[float | str] | str:
        if self.span:
            return str(self.span)
        return [links.plain(time) for time in self.times] if self.uses else list(self.times)


def read_time(value: object) -> TimeRange | TimeList:
    """Reads the `time` key: a block, start:stop:points, a logarithmic range, or a list of times."""
    if isinstance(value, TimeList):
        if not value.uses:
            return value
        value = str(value.span) if value.span else value.times
    if isinstance(value, UntilTheEnd):
        return value.read(value)
    if numbers.is_list(value) or (isinstance(value, str) and value.count(":") == 3):
        read = numbers.grid if isinstance(value, str) else numbers.list_of(numbers.real, "[10, 20]")
        if (first := numbers.grid_ends(times := read(value))[0]) < 0:
            raise InputError(
                f"a list of times is propagated from 0, so it cannot hold {first:g}; "
                "for another start write {start: ..., stop: ..., points: ...}"
            )
        return TimeList.of(times)
    return TimeRange.read(spelt_out(value))


def spelt_out(value: object) -> object:
    """start:stop:points as the mapping that it is short for. Anything else is left as it is."""
    if isinstance(value, str) and value.count(":") == 2:
        return dict(zip(("start", "stop", "points"), map(str.strip, value.split(":")), strict=True))
    return value


def resolution(name: str, width: Parameter, center: Parameter) -> Limit:
    """The limit that double precision can resolve a pulse of this width at t = center."""
    return Limit(
        name,
        width - limits.TIME_RESOLUTION * np.spacing(np.abs(center)),
        lambda: (
            f"{width:g} is too short for double precision at t = {center:g}; move the pulse nearer"
            " to t = 0"
        ),
    )
