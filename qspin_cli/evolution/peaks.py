"""Continuous maxima: of a mean over realizations, and over very many periods.

In each of `count` periods, the relative phase α of the two Floquet modes advances by `step`.
Without loss, a period's peak depends on α alone, and `search_all_phases` is exhaustive. With loss,
`climb` is a local search. Neither returns anything: the caller's `heights` remembers what it found.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.sweep import TIE
from qspin_cli.maths import chebyshev, extrema
from qspin_cli.maths.angles import closest_turns
from qspin_cli.maths.arrays import Reals, largest

# A peak that is tied so long before its time, as a share of that time, is a plateau.
_PLATEAU = 1e-4

# A sum of straight lines bends by less than this share of its height, from rounding.
_STRAIGHT = 1e-14

# Past this many nodes, a curve would take too much memory.
MOST_CURVE_NODES = 1_000_000
# The most arcs of α that are looked into at once. Only a nearly flat top has more.
_MOST_ARCS = 128
# Under loss, the peak is sampled at so many values of α, and climbed from so many of its humps.
_PHASES, _MOST_HUMPS = 64, 4
# The sizes of the searches (empirical). The exhaustive one starts from so many even arcs, and
# quarters them at most so often.
_FIRST_ARCS, _MOST_ROUNDS = 16, 16
# A climb starts from so many periods at either end, or spread between, and makes so many moves.
_AT_EACH_END, _SPREAD_OUT, _MOST_MOVES = 32, 96, 48

# Gives the peak within each of some periods, from their numbers.
Heights = Callable[[list[int]], list[float]]


class Peaks(NamedTuple):
    """The continuous maxima of some quantities. The arrays are (quantity, member)."""

    height: Reals
    time: Reals  # at which it is first reached
    sampled: bool = False  # whether they are only the best that a search among the periods found

    @classmethod
    def stacked(cls, peaks: Sequence["Peaks"]) -> "Peaks":
        """Those of several quantities as one."""
        if not peaks:
            return cls(np.empty((0, 1)), np.empty((0, 1)))
        heights, times, sampled = zip(*peaks, strict=True)
        return cls(np.concatenate(heights), np.concatenate(times), any(sampled))

    def first_highest(self) -> "Peaks":
        """The highest along the first axis, with the earliest time at which it is tied."""
        best = self.height.max(axis=0, keepdims=True)
        times = np.where(self.height >= best - TIE * np.abs(best), self.time, np.inf)
        return Peaks(best, times.min(axis=0, keepdims=True), self.sampled)


def instant_within(horizon: float) -> float:
    """A time far longer than an ideal pulse and far shorter than any other, up to this |t|."""
    return 1e-12 * max(horizon, 1e-24)


def curve_peaks(edges: Reals, curves: Reals) -> Peaks:
    """The maximum of the modulus of a mean, from the curves that the kernel has added up.

    `curves` has the shape (member, panel, point), and `edges` (panel + 1, member or 1).
    """
    samples, sizes = curves.T, np.abs(curves)
    bar, first, last = sizes.max(axis=(1, 2)), samples[0], samples[-1]
    lines = first + (last - first) * chebyshev.rule(len(samples)).nodes[:, None, None]
    if (np.abs(samples - lines) <= _STRAIGHT * bar).all():  # as between ideal pulses
        heights = np.maximum(sizes.T[0], sizes.T[-1])
        places = np.ones(heights.shape)
    else:  # a panel that stays below its curve's highest sample need not be searched
        columns, bar = samples.reshape(len(samples), -1), np.tile(bar, len(first))
        heights, places = (
            found.reshape(first.shape) for found in extrema.maxima_of_modulus(columns, TIE, bar)
        )
    # A flat top is reached at its start, but an ideal pulse has its outcome at its end.
    instant = edges[1:] - edges[:-1] < instant_within(largest(edges))
    places = np.where(sizes.T[0] >= heights * (1 - TIE), instant & (heights > 0), places)
    times = np.where(places < 1, edges[:-1] + places * np.diff(edges, axis=0), edges[1:])
    return Peaks(heights, times).first_highest()


def search_all_phases(heights: Heights, step: float, count: int, swing: float) -> None:
    """Looks at enough periods to be sure of the highest, by branch and bound on the circle of α.

    At each time within the period, ΔE is a sinusoid in α whose amplitude is at most `swing`. So on
    an arc of the length δ it rises above both ends by at most swing·δ²/8.
    """
    turn = Fraction(step / math.tau)

    def phase(k: int) -> float:
        return float(k * turn % 1) * math.tau

    def nearest(angle: float, among: int = count) -> tuple[int, int]:
        return closest_turns(step, -angle, among)

    periods = {0, *(k for j in range(_FIRST_ARCS) for k in nearest(j * math.tau / _FIRST_ARCS))}
    for _ in range(_MOST_ROUNDS):
        ordered = sorted(periods, key=phase)
        angles, values = np.array([phase(k) for k in ordered]), np.array(heights(ordered))
        lengths, best = np.diff(angles, append=angles[0] + math.tau), values.max()
        ceilings = np.maximum(values, np.roll(values, -1)) + swing * lengths**2 / 8
        # Three ties in a row are a plateau: each of these periods holds the very top.
        tied = values >= best * (1 - TIE / 100)
        ceilings[tied & np.roll(tied, -1) & (np.roll(tied, 1) | np.roll(tied, -2))] = best
        open_arcs = [i for i in np.argsort(-ceilings) if ceilings[i] > best * (1 + TIE / 100)]
        known, arcs = len(periods), 0
        for i in open_arcs:
            inside = {k for j in (1, 2, 3) for k in nearest(angles[i] + j * lengths[i] / 4)}
            arcs += not inside <= periods
            periods |= inside
            if arcs == _MOST_ARCS:
                break
        if len(periods) == known:
            break
    # The first of several equal peaks is the nearest to this phase within some shorter range.
    top = angles[values.argmax()]
    heights([k for bits in range(count.bit_length()) for k in nearest(top, 2**bits)])


def _strides(step: float, count: int) -> Iterator[int]:
    """Numbers of periods that change α by ever less: its continued fraction's, and multiples."""
    rest, before, stride = Fraction(abs(step) / math.tau), 0, 1
    while stride < count:
        whole, rest = divmod(1 / rest, 1) if rest else (count, rest)
        yield from (stride << bits for bits in range(int(min(whole, count)).bit_length()))
        before, stride = stride, int(whole) * stride + before


def _humps(heights: Heights, step: float, count: int) -> list[int]:
    """A period on each of the highest humps of the peak as a function of α."""
    angles = np.linspace(0, math.tau, _PHASES, endpoint=False).tolist()
    periods = list(dict.fromkeys(closest_turns(step, -angle, count)[0] for angle in angles))
    values = np.array(heights(periods))
    tops = np.flatnonzero((values >= np.roll(values, 1)) & (values >= np.roll(values, -1)))
    return [periods[i] for i in tops[np.argsort(-values[tops])][:_MOST_HUMPS]]


def climb(heights: Heights, step: float, count: int) -> None:
    """A pattern search among the periods, from early, late and middle ones, and from each hump."""
    moves = [sign * stride for stride in _strides(step, count) for sign in (1, -1)]
    spread = sorted({min(int(k), count) - 1 for k in np.geomspace(1, count, _SPREAD_OUT)})
    early, late = range(min(_AT_EACH_END, count)), range(max(count - _AT_EACH_END, 0), count)
    humps = ([k] for k in _humps(heights, step, count))
    for periods in (list(early), list(late), spread, *humps):
        best = -1
        for _ in range(_MOST_MOVES):
            previous, best = best, periods[int(np.argmax(heights(periods)))]
            if best == previous:
                break
            periods = [best, *(best + move for move in moves if 0 <= best + move < count)]


def may_be_plateau(times: Reals, heights: Reals, start: float, height: float, time: float) -> bool:
    """Whether some outputs tie with the peak, and the others do not show it to be a rise."""
    tied, before = heights >= height * (1 - TIE), times < time
    shortly_before = before & (times > time - 0.01 * (time - start))
    rising = (heights[shortly_before] < height * (1 - 1e-6)).any()
    return bool(tied[before].any() or (tied.any() and not rising))


def start_of_plateau(
    heights_at: Callable[[Reals], Reals], start: float, height: float, time: float
) -> float:
    """When a quantity that creeps up to its peak first comes within the tie of it.

    A search only knows the panel or the period in which that happens, and one panel may cover all
    of a relaxation. A rounded maximum keeps its own `time`.
    """
    tied, early, late = height * (1 - TIE), start, time - _PLATEAU * (time - start)
    if not (time > start and heights_at(np.array([late]))[0] >= tied):
        return time
    for _ in range(4):
        times = np.linspace(early, late, 129)
        first = int(np.append(heights_at(times[:-1]) >= tied, True).argmax())
        early, late = times[max(first - 1, 0)], times[first]
    return float(late)
