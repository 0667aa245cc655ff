"""Cuts a span of time into windows, each short enough for a step or two, and counts the work."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebint, chebval, chebvander

from qspin_cli.check.system import CheckedSystem, CommonPeriod
from qspin_cli.maths.arrays import Flags, Integers, Numbers, Reals

# The radians of motion in a window. Two steps of DOP853 then err by about 1e-13.
ANGLE = 0.4

# The unit of work is one plain window of one member, which takes some 4 µs. These are the work for
# a window of a density matrix, and what a term and a noise's mode add, as measured.
_WORK_FOR_DENSITY, _WORK_PER_TERM, _WORK_PER_MODE = 2.5, 0.15, 0.003
# The same for a window of U, without its terms: with decay, and without (empirical).
_WORK_WITH_DECAY, _WORK_WITHOUT_DECAY = 1.5, 0.85

# A long span is cut evenly into pieces of so many windows, or into so many pieces, so that the
# windows follow a pace that changes.
_WINDOWS_PER_PIECE, _MOST_PIECES = 256, 4096


@dataclass(frozen=True)
class Windows:
    """Ascending intervals of one system's time."""

    system: CheckedSystem
    left: Reals
    right: Reals
    coupled: Flags
    rounding: Reals  # as in `Pace`

    @property
    def size(self) -> int:
        return len(self.left) * self.system.members

    def halves(self, chosen: Integers) -> "Windows":
        """The chosen windows, each cut in two."""
        left, right = self.left[chosen], self.right[chosen]
        middle = left + (right - left) / 2
        return Windows(
            self.system,
            np.column_stack([left, middle]).ravel(),
            np.column_stack([middle, right]).ravel(),
            self.coupled[chosen].repeat(2),
            self.rounding[chosen].repeat(2),
        )


def thinned(times: Numbers, most: int) -> Numbers:
    """At most so many of some times, evenly, with the first and the last."""
    index: Integers = np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int)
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
            equation = _WORK_FOR_DENSITY
        else:
            equation = _WORK_WITH_DECAY if system.decay else _WORK_WITHOUT_DECAY
        work = self._counts * (equation + _WORK_PER_TERM * self.pace.terms)
        for source in system.noise.all if system.noise else ():
            turns = np.diff(self.cuts) * source.size.bandwidth
            work += self._counts + turns * source.modes * _WORK_PER_MODE
        return np.append(0.0, np.cumsum(work))

    @property
    def work(self) -> float:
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
        ends = np.cumsum(self._counts)
        for first in range(0, int(self.windows), size):
            index = np.arange(first, min(first + size, self.windows))
            piece = np.searchsorted(ends, index, side="right")
            start, stop, count = self.cuts[piece], self.cuts[piece + 1], self._counts[piece]
            place = index - (ends[piece] - count)
            left, right = (
                np.where(k < count, np.minimum(start + (stop - start) * (k / count), stop), stop)
                for k in (place, place + 1)
            )
            yield Windows(
                self.system, left, right, self.pace.coupling[piece] > 0, self.pace.rounding[piece]
            )


# One period in panels, on each of which the state is as good as a polynomial.
#
# Even samples would do for tones, but not where H jumps or kinks. No panel straddles such a time.
# Every other node of a panel makes a coarser rule, whose difference from the fine one is the error.

# A panel is two windows wide, and holds at most so many radians of a spectrum's frequency. The
# coarse rule then errs by 1e-10 or less.
_PANEL_ANGLE, _SPECTRUM_ANGLE = 2 * ANGLE, 1.5

# Newton's method needs few steps from the highest of so many looks at a panel.
_LOOKS, _NEWTON_STEPS = 65, 4


class Rule:
    """Chebyshev's nodes from −1 to 1. Its matrices act on the values there."""

    def __init__(self, degree: int, stride: int) -> None:
        self.degree, self.chosen = degree, slice(None, None, stride)  # of the fine rule's nodes
        self.nodes: Reals = -np.cos(np.linspace(0, math.pi, degree + 1))
        self.series = np.linalg.inv(chebvander(self.nodes, degree))
        # From the start of a panel of width 1 to each node.
        self.integrals = chebvander(self.nodes, degree + 1) @ chebint(self.series, lbnd=-1) / 2
        self.weights = self.integrals[-1]

    def at(self, x: Reals) -> Reals:
        """The weights, along a new last axis, that interpolate to x."""
        return np.asarray(chebvander(x, self.degree) @ self.series)


FINE, COARSE = Rule(16, 1), Rule(8, 2)


class Panels:
    """The panels of one period. `frequency` is the highest at which a spectrum is wanted."""

    def __init__(self, system: CheckedSystem, period: CommonPeriod, frequency: float = 0.0) -> None:
        assert system.dissipator is not None
        self.system, self.period = system, period
        plan = WindowPlan(system, np.array([0, period.length]))
        # The state also turns and relaxes where there is no coupling, which windows leave out.
        turning = system.splitting((plan.cuts[:-1] + plan.cuts[1:]) / 2).max()
        rate = max(period.rate, turning + np.abs(system.dissipator).max())
        density = max(rate / _PANEL_ANGLE, frequency / _SPECTRUM_ANGLE)
        self._even = int(density * period.length) + 1
        count = max(self._even, plan.windows / 2) + len(plan.cuts) - 2
        self.work = float(count * FINE.degree * plan.work / plan.windows)  # to reach every node

    @cached_property
    def edges(self) -> Reals:
        plan = WindowPlan(
            self.system, np.linspace(0, self.period.length, self._even + 1), _PANEL_ANGLE
        )
        return np.unique(np.append(0.0, next(plan.blocks(int(plan.windows))).right))

    @property
    def widths(self) -> Reals:
        return np.diff(self.edges)

    @cached_property
    def times(self) -> Reals:
        """The times of the nodes, shape (panel, node)."""
        times: Reals = self.edges[:-1, None] + np.outer(self.widths, (1 + FINE.nodes) / 2)
        times[:, -1] = self.edges[1:]
        return np.minimum(times, self.edges[1:, None])

    def mean(self, values: Reals) -> tuple[float, float]:
        """The mean over the period of the values at the `times`, and its error."""
        fine, coarse = (values[:, rule.chosen] @ rule.weights for rule in (FINE, COARSE))
        shares = self.widths / self.period.length
        return float(shares @ fine), float(shares @ np.abs(fine - coarse))


def polynomial_peak(values: Reals) -> tuple[float, float]:
    """The maximum of the polynomials through values of shape (panel, node), and its error."""
    fine, coarse = (_highest(rule.series @ values[:, rule.chosen].T) for rule in (FINE, COARSE))
    return fine, abs(fine - coarse)


def _highest(series: Reals) -> float:
    looks = np.linspace(-1, 1, _LOOKS)
    seen = chebvander(looks, len(series) - 1) @ series
    x, derivatives = looks[seen.argmax(axis=0)], (chebder(series), chebder(series, 2))
    for _ in range(_NEWTON_STEPS):
        slope, bend = (chebval(x, each, tensor=False) for each in derivatives)
        x = np.clip(x - slope / np.where(bend < 0, bend, -np.inf), -1, 1)
    return float(np.maximum(chebval(x, series, tensor=False).max(), seen.max()))
