"""Cuts a span of time into windows, each short enough for a step or two, and counts the work."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qspin_cli.check.system import CheckedSystem
from qspin_cli.maths.arrays import Flags, Integers, Numbers, Reals

# The radians of motion in a window. Two steps of DOP853 then err by about 1e-13.
ANGLE = 0.4

# The unit of work is one plain window of one member, which takes 2 to 4 µs. These are the work for
# a window of a density matrix, and what a term and a noise's mode add, as measured.
_WORK_FOR_DENSITY, _WORK_PER_TERM, _WORK_PER_MODE = 2.5, 0.15, 0.003
# The same for a window of U, without its terms: with decay, and without (empirical).
_WORK_WITH_DECAY, _WORK_WITHOUT_DECAY = 1.5, 0.85
# And what a bath and a flow add.
_WORK_PER_BATH, _WORK_PER_FLOW = 5.0, 2.0

# A long span is cut evenly into pieces of so many windows, or into so many pieces, so that the
# windows follow a pace that changes.
_WINDOWS_PER_PIECE, _MOST_PIECES = 256, 4096


@dataclass(frozen=True)
class Windows:
    """Ascending intervals of one system's time."""

    system: CheckedSystem
    left: Reals
    right: Reals
    moving: Flags  # as in `Pace`
    rounding: Reals  # as in `Pace`

    @property
    def widths(self) -> Reals:
        return self.right - self.left

    def halves(self, chosen: Integers) -> "Windows":
        """The chosen windows, each cut in two."""
        left, right = self.left[chosen], self.right[chosen]
        middle = left + (right - left) / 2
        left, right = (np.column_stack(pair).ravel() for pair in ((left, middle), (middle, right)))
        twice = chosen.repeat(2)
        return Windows(self.system, left, right, self.moving[twice], self.rounding[twice])


def thinned(times: Numbers, most: int) -> Numbers:
    """At most so many of some times, evenly, with the first and the last."""
    if len(times) <= most:
        return times
    index: Integers = np.linspace(0, len(times) - 1, most).round().astype(int)
    return times[index]


class WindowPlan:
    """The windows from the first of some ascending times to the last, with an edge at each.

    Only the pieces between those times and the system's cuts are kept. Each is divided evenly.
    """

    def __init__(self, system: CheckedSystem, times: Reals, angle: float = ANGLE) -> None:
        self.system, self.times, self.angle = system, times, angle
        start, stop = times[0], times[-1]
        self._divide(np.union1d(times, system.cuts(start, stop)))
        pieces = int(min(self._counts.sum() / _WINDOWS_PER_PIECE, _MOST_PIECES))
        if pieces > len(self.cuts):
            self._divide(np.union1d(self.cuts, np.linspace(start, stop, pieces)))

    def _divide(self, cuts: Reals) -> None:
        self.cuts, self.pace = cuts, self.system.pace(cuts[:-1], cuts[1:])
        self._counts = np.maximum(np.ceil(self.pace.rate * np.diff(cuts) / self.angle), 1)

    @cached_property
    def work_until(self) -> Reals:
        """The work for one member, from the start to each of the cuts."""
        system = self.system
        if system.dissipator is not None:
            equation = _WORK_FOR_DENSITY + _WORK_PER_BATH * len(system.baths)
            equation += _WORK_PER_FLOW * len(system.flows)
        else:
            equation = _WORK_WITH_DECAY if system.decay else _WORK_WITHOUT_DECAY
        work = self._counts * (equation + _WORK_PER_TERM * self.pace.terms)
        for source in system.noise.all if system.noise else ():
            turns = np.diff(self.cuts) * source.size.bandwidth
            work += self._counts + turns * source.modes * _WORK_PER_MODE
        return np.append(0.0, np.cumsum(work))

    @property
    def work(self) -> float:
        """The work for one member, in plain windows."""
        return float(self.work_until[-1])

    @property
    def windows(self) -> float:
        return float(self._counts.sum())

    def time_after(self, work: float) -> float:
        """How far so much work comes."""
        return float(np.interp(work, self.work_until, self.cuts))

    def between(self, start: float, stop: float) -> "WindowPlan":
        """The plan of a part of the span."""
        inner = self.times[(start < self.times) & (self.times < stop)]
        return WindowPlan(self.system, np.concatenate([[start], inner, [stop]]), self.angle)

    def blocks(self, size: int) -> Iterator[Windows]:
        """All the windows, at most so many at a time."""
        ends, moving, rounding = np.cumsum(self._counts), self.pace.moving, self.pace.rounding
        for first in range(0, int(self.windows), size):
            index = np.arange(first, min(first + size, self.windows))
            piece = np.searchsorted(ends, index, side="right")
            start, stop, count = self.cuts[piece], self.cuts[piece + 1], self._counts[piece]
            place = index - (ends[piece] - count)
            left, right = (
                np.where(k < count, np.minimum(start + (stop - start) * (k / count), stop), stop)
                for k in (place, place + 1)
            )
            yield Windows(self.system, left, right, moving[piece], rounding[piece])
