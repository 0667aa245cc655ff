"""The continuous peak of a quantity, among more fast periods than can be walked through.

Let h(n) be the peak within period number n, which a walk through that one period gives. Where the
state changes little from one period to the next, h is a maximum of functions that are smooth in n.
Between two samples it then rises by at most an eighth of their second difference, and `narrow_down`
finds the highest period for certain. In its first rounds the value at a period's start stands in
for h, which saves the walks. Elsewhere `sample` gives the best of a search.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import applied, identity, populations_of
from qspin_cli.engine.sweep import TIE, Probe
from qspin_cli.evolution.strides.doubling import Doubled, Stretches, members_of
from qspin_cli.maths.arrays import Complexes, Flags, Integers, Parameter, Reals

# The first samples are so close that the state turns by at most this between two of them, and a
# stretch has at least 2 to the power of the second number.
_RADIANS, _FIRST_DEPTH = 0.8, 4
# Later rounds cut each bracket in 8. While that makes fewer periods than this, they cut finer.
_DEPTH, _PERIODS_IN_A_ROUND, _FEW_BRACKETS = 3, 640, 32
# So many brackets are followed below the error of the maps, to tell the first of equal peaks.
_FIRST_FEW = 6
# Of the walks through single periods.
TOLERANCE = 1e-12
# The search among samples starts from so many, keeps the best few, and has so many rounds at most.
_SAMPLES, _KEPT, _MOST_ROUNDS = 384, 10, 24


class Found(NamedTuple):
    """The peaks within some periods. The arrays are (period,)."""

    member: Integers
    height: Reals
    time: Reals


class _Brackets(NamedTuple):
    """Runs of 2^level periods that may hold a peak. The last axis runs over them."""

    rows: Integers
    first: Integers  # the number of the first period
    level: Integers
    state: Complexes  # (2, bracket): as it enters that period

    def joined(self, others: "_Brackets") -> "_Brackets":
        return _Brackets._make(np.concatenate(pair, -1) for pair in zip(self, others, strict=True))

    def part(self, index: Flags) -> "_Brackets":
        return _Brackets._make(column[..., index] for column in self)


def _normalised(maps: Doubled, state: Complexes) -> Complexes:
    """With the trace 1, unless it decays. Otherwise rounding would choose among equal peaks."""
    if maps.generator.decays:
        return state
    trace = populations_of(state, maps.generator.columns).sum(axis=0)
    return np.asarray(state / (np.sqrt(trace) if maps.generator.columns == 2 else trace))


def _within(maps: Doubled, probe: Probe, rows: Integers, n: Integers, state: Complexes) -> Found:
    """The peaks in some periods, from the states that enter them. The last may be cut short."""
    own = maps.stretches.part(rows)
    begins = own.start + n * own.period
    walk = maps.walk(rows, n, np.clip(own.end - begins, 0.0, own.period), TOLERANCE)
    peaks = walk.peak(members_of(probe._replace(state=()), own.member)._replace(state=state))
    return Found(own.member, peaks.height[0], begins + (peaks.time[0] - walk.start))


def peaks_in(maps: Doubled, probe: Probe, rows: Integers, n: Integers, states: Complexes) -> Found:
    """The peaks in some periods, from the states (2, stretch) that enter the stretches."""
    entering = _normalised(maps, applied(maps.after(rows, n), states[:, rows]))
    return _within(maps, probe, rows, n, entering)


def spacing_of_samples(maps: Doubled) -> Integers:
    """For each stretch, the level at which h is smooth. It is below 0 where h is not smooth."""
    levels, columns = maps.stretches.levels, maps.generator.columns
    rows, n = np.arange(len(levels)), (np.linspace(0, 1, 7) * (2.0 ** levels[:, None] - 1))
    one = maps.maps(0 * rows, rows, n.astype(int))
    if columns == 2:  # a common phase changes no state
        one = one * np.exp(-1j * np.angle(one[0, 0] + one[1, 1]))
    change = np.linalg.norm(one - identity(columns)[:, :, None, None], axis=(0, 1)).max(axis=1)
    turn = change * (math.sqrt(2) if columns == 2 else 0.8)  # about the radians in a period
    smooth: Integers = np.floor(np.log2(_RADIANS / (turn + 1e-30))).astype(int)
    return np.minimum(smooth, levels - _FIRST_DEPTH)


@cache
def _factors_of_a_cut(depth: int) -> tuple[Integers, Integers, list[int]]:
    """The maps that lead to all the cuts of a bracket, in groups that share a level.

    For each group, how often the bracket is halved, and the cuts at which its maps begin. And for
    each number of halvings, the place of its first map.
    """
    size, known = (
        max(1, 2**depth // 4),
        (np.arange(0, 2**depth, 2 << depth >> k) for k in range(depth + 1)),
    )
    groups = [np.resize(cuts, max(size, len(cuts))).reshape(-1, size) for cuts in known]
    halvings = np.arange(depth + 1).repeat([len(each) for each in groups])
    return halvings, np.vstack(groups), (size * halvings.searchsorted(range(depth + 1))).tolist()


def _cut(maps: Doubled, brackets: _Brackets, depth: int) -> tuple[Integers, Complexes]:
    """The periods (bracket, 2^depth + 1) that cut brackets evenly, and the states that enter them.

    A bracket that has fewer periods has each of them several times.
    """
    rows, first, level, entering = brackets
    n = first[:, None] + (np.arange(2**depth + 1) << level[:, None] >> depth)
    states = np.empty((2, *n.shape), complex)
    states[:, :, 0] = entering
    halvings, cuts, firsts = _factors_of_a_cut(depth)
    levels = np.maximum(level[:, None] - halvings, 0).ravel()
    factors = maps.maps(levels, rows.repeat(len(cuts)), n[:, cuts].reshape(len(levels), -1))
    factors = factors.reshape(2, -1, len(rows), cuts.size)
    for done, place in enumerate(firsts):
        step = 2**depth >> done
        known, new = slice(0, -1, 2 * step), slice(step, None, 2 * step)
        before = states[:, :, known]
        moved = applied(factors[..., place : place + before.shape[2]], before)
        states[:, :, new] = np.where(n[:, new] > n[:, known], moved, before)
    return n, _normalised(maps, states)


def _parts(brackets: _Brackets, n: Integers, states: Complexes, kept: Flags) -> _Brackets:
    """Those pieces between the cuts that are `kept`, shape (bracket, piece)."""
    which, piece = np.nonzero(kept)
    level = brackets.level[which] - int(math.log2(kept.shape[1]))
    return _Brackets(brackets.rows[which], n[which, piece], level, states[:, which, piece])


def ceilings(heights: Reals) -> tuple[Reals, Reals]:
    """A bound between each two of some even samples (..., sample), and the bend behind it."""
    bends = np.abs(heights[..., 2:] - 2 * heights[..., 1:-1] + heights[..., :-2])
    bends = np.concatenate(
        [bends[..., :1], bends[..., :1], bends, bends[..., -1:], bends[..., -1:]], -1
    )
    bends = np.maximum(bends[..., 1:], bends[..., :-1])
    bend = np.maximum(bends[..., 2:], bends[..., :-2])
    return np.maximum(heights[..., :-1], heights[..., 1:]) + bend / 4, bend


def _first_brackets(
    maps: Doubled, rows: Integers, states: Complexes, spacing: Integers
) -> _Brackets:
    """Whole stretches, halved until one round cuts them at their `spacing` (stretch,)."""
    brackets, count = (
        _Brackets(rows, 0 * rows, maps.stretches.levels[rows], states),
        maps.stretches.count,
    )
    while (wide := brackets.level > spacing[brackets.rows] + _FIRST_DEPTH).any():
        n, halves = _cut(maps, own := brackets.part(wide), 1)
        halved = _parts(own, n, halves, n[:, :-1] <= count[own.rows, None])
        brackets = brackets.part(~wide).joined(halved)
    return brackets


def narrow_down(
    maps: Doubled,
    probe: Probe,
    rows: Integers,
    states: Complexes,
    spacing: Integers,
    best: Reals,
    paces: tuple[Parameter, Parameter],
) -> list[Found]:
    """Enough periods of these stretches to hold each member's highest, by branch and bound.

    `states` (2, row) enter the stretches, and `spacing` is from `spacing_of_samples`. For each
    member, `best` is a height that is reached elsewhere, and `paces` bound coupling and loss.
    """
    brackets, found, least = _first_brackets(maps, rows, states, spacing), [], _FIRST_DEPTH
    count, best = maps.stretches.count, best.copy()
    lower, upper, offset, drive, loss = (
        x + 0 * best for x in (*probe.weights[:2], probe.offset, *paces)
    )
    scale, top = (
        np.abs(lower) + np.abs(upper),
        np.abs([offset, offset + lower, offset + upper]).max(axis=0),
    )
    while len(brackets.rows):
        depth = max(_DEPTH, (_PERIODS_IN_A_ROUND // len(brackets.rows)).bit_length() - 1)
        n, states = _cut(maps, brackets, max(least, min(depth, int(brackets.level.max()))))
        own = maps.stretches.part(brackets.rows)
        member, period = own.member[:, None], own.period[:, None]
        within, times = n <= count[brackets.rows, None], own.start[:, None] + n * period

        first, second = populations_of(states, maps.generator.columns)
        at_starts = np.abs(lower[member] * first + upper[member] * second + offset[member])
        np.maximum.at(best, own.member, at_starts.max(axis=1))
        # Within a period, the quantity rises by at most the slack, which is least near the poles.
        (ceiling, product), (bend, _) = ceilings(np.array([at_starts, first * second]))
        turn, bar = drive[member] * period, best[member]
        slack = (
            turn * np.minimum(1, 2 * (np.sqrt(np.abs(product)) + turn)) + 2 * loss[member] * period
        )
        slack = scale[member] * slack + TIE * bar
        may_hold = (ceiling + slack >= bar) & within[:, :-1]
        if (
            full := at_starts >= top[member] * (1 - TIE / 100)
        ).any():  # no later time can do better
            found.append(Found((member + 0 * n)[full], at_starts[full], times[full]))
            reached = np.full(len(best), np.inf)
            np.minimum.at(reached, found[-1].member, found[-1].time)
            may_hold &= times[:, :-1] < reached[member]
        divisible = np.diff(n) > 1

        close = (may_hold & ((bend <= slack) | ~divisible)).any(axis=1)
        # A call of the kernel costs as much as many periods, so a few wait for the others.
        waiting = brackets.part(close & (len(close) < _FEW_BRACKETS) & may_hold[~close].any())
        if len(waiting.rows):
            may_hold[close] = False
        elif close.any():
            some, periods = brackets.part(close), n[close]
            new = (np.diff(periods, prepend=-1) > 0) & _around(may_hold[close], periods)
            entering = states[:, close][:, new]
            peaks = _within(maps, probe, some.rows[new.nonzero()[0]], periods[new], entering)
            found.append(peaks)
            np.maximum.at(best, peaks.member, peaks.height)
            bar, heights = (
                best[own.member[close]],
                peaks.height[new.cumsum() - 1].reshape(new.shape),
            )
            noise = maps.error[some.rows] * np.sqrt(bar * scale[own.member[close]]) / 4
            held = may_hold[close]
            may_hold[close] = _still_open(own.part(close), held, periods, heights, bar, noise)
        brackets = _parts(brackets, n, states, may_hold & divisible).joined(waiting)
        least = _FIRST_DEPTH if len(waiting.rows) else 2
    return found


def _around(pieces: Flags, n: Integers) -> Flags:
    """The periods n (bracket, cut) on which the `ceilings` of some pieces between them depend."""
    cuts, last = np.arange(pieces.shape[1]), pieces.shape[1]
    ends = np.array([np.where(pieces, cuts, last).min(1) - 2, np.where(pieces, cuts, 0).max(1) + 3])
    low, high = np.take_along_axis(n, ends.T.clip(0, last), axis=1).T[..., None]
    return np.asarray((low <= n) & (n <= high))


def _still_open(
    own: Stretches, pieces: Flags, n: Integers, heights: Reals, bar: Reals, noise: Reals
) -> Flags:
    """Which of some pieces between periods n (bracket, cut) with these peaks may pass the `bar`."""
    ceiling, bend = ceilings(heights)
    may_hold = pieces & (ceiling >= (bar * (1 - TIE))[:, None]) & (bend > (TIE / 4 * bar)[:, None])
    # A bend below the noise may be the maps' error. Of those, only the first few are followed.
    which, piece = np.nonzero(may_hold & (bend <= noise[:, None]))
    order = np.lexsort((n[which, piece], own.start[which], own.member[which]))
    member = own.member[which[order]]
    late = order[np.arange(len(order)) - member.searchsorted(member) >= _FIRST_FEW]
    may_hold[which[late], piece[late]] = False
    # A period that is cut short says nothing of those before it.
    cut_short = n[:, 1:] + 1 > ((own.end - own.start) / own.period)[:, None]
    return np.asarray(may_hold | (pieces & cut_short))


def sample(maps: Doubled, probe: Probe, states: Complexes) -> list[Found]:
    """The best periods that a search finds in the stretches of a single generator.

    The state moves on a torus. If periods a, b and c are near one of its summits, then so is
    a + b − c, and may be nearer. So the best few are combined in this way until they stay the best.
    """
    firsts = np.append(0, np.cumsum(maps.stretches.count + 1))
    total = int(firsts[-1])
    spread = np.arange(_SAMPLES) ** 2 * math.sqrt(0.5) % 1 * total  # no tone keeps step with these
    early = np.geomspace(1, total, _SAMPLES // 4) - 1
    new = np.concatenate([spread, early, np.arange(64), total - 1 - np.arange(16)]).astype(int)
    found, periods, heights = [], np.empty(0, int), np.empty(0)
    steps = np.append(1 << np.arange(total.bit_length()), 3 << np.arange(total.bit_length()))
    for _ in range(_MOST_ROUNDS):
        new = np.setdiff1d(new[(new >= 0) & (new < total)], periods)
        if not len(new):
            break
        rows = firsts.searchsorted(new, "right") - 1
        found.append(peaks_in(maps, probe, rows, new - firsts[rows], states))
        periods, heights = np.append(periods, new), np.append(heights, found[-1].height)
        top = periods[np.argsort(-heights, kind="stable")[:_KEPT]]
        if np.ptp(heights[np.isin(periods, top)]) <= TIE * heights.max():
            break
        combined = top[:, None, None] + top[:, None] - top
        new = np.concatenate([combined.ravel(), top[0] + steps, top[0] - steps])
    return found
