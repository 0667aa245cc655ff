"""The least value of a rate that is a sum of terms, found without stepping over any dip.

Time is cut wherever a term begins, ends or kinks, and then into panels that resolve every term. On
a panel the sum is a Chebyshev series Σ c_k·T_k, which is nowhere below c_0 − Σ_{k>0} |c_k|. Panels
on which that bound is negative are halved, until a negative value is met or the bound is cleared.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from qspin_cli.maths import chebyshev
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import Parameter, Reals, count_members, largest
from qspin_cli.model.envelopes import Bounds, Constant, Gaussian, Ramp, Sech, Square
from qspin_cli.model.generator import Generator, Segment
from qspin_cli.model.periodicity import periods
from qspin_cli.model.wave import Wave

_NODES, _RADIANS_PER_PANEL = 24, 4.0

# A sum may fall below 0 by this share of its terms' sizes, or of 1/(the run's length).
_ROUNDING = 1e-12

# Two edges within so many steps of double precision are meant to be one.
_SAME_EDGE = 16

# These bound the memory and the work. Only a sum that is 0 but for rounding reaches the second.
_PANELS_AT_ONCE, _MOST_HALVINGS = 2**14, 50


class Least(NamedTuple):
    """The lowest that was found of a rate. Each array has an entry for each member of a batch."""

    margin: Reals  # negative if the rate is, beyond rounding; otherwise about its least value
    value: Reals  # where the margin is negative: a value below 0,
    time: Reals  # and its time

    def lower_to(self, margins: Reals, values: Reals, times: Reals) -> None:
        """Takes in samples, of the shape (..., member)."""
        members = np.arange(len(self.margin))
        best = margins.reshape(-1, len(members)).argmin(axis=0)
        found = [x.reshape(-1, len(members))[best, members] for x in (margins, values, times)]
        lower = found[0] < self.margin
        for own, new in zip(self, found, strict=True):
            own[lower] = new[lower]


def least_rate(waves: Sequence[Wave], start: Parameter, stop: Parameter | None) -> Least:
    """Searches the sum of real waves from start to stop, or over one period if it has one.

    Raises Fault if a formula has no value.
    """
    rate = Generator(0.0, 0.0, tuple(waves))
    members = max(rate.members, count_members(start, stop))
    period = periods(rate)  # ∞ for a constant, and NaN if there is none
    end = np.fmin(
        start + np.where(period == math.inf, 1.0, period), math.nan if stop is None else stop
    )
    end = np.where(np.isnan(end), start, end)
    last = end if len(end) > 1 else float(end[0])
    rate = rate.during(start, last)
    least = Least(np.full(members, math.inf), np.zeros(members), np.zeros(members))
    negligible = _ROUNDING / np.maximum(end - start, 1e-100)
    for segment in rate.segments(start, last):
        acting = [(w, segment.acting[k]) for k, w in enumerate(rate.terms) if k in segment.acting]
        terms = [(wave, bounds) for wave, bounds in acting if isinstance(wave, Wave)]
        floor = sum((_floor(wave, bounds) for wave, bounds in terms), np.zeros(members))
        if np.min(floor) >= 0:
            np.minimum(least.margin, floor, out=least.margin)
            continue
        for middles, halves in _panels(terms, segment, members):
            _search(terms, middles, halves, negligible, least)
            if (least.margin < 0).all():
                return least
    np.nan_to_num(least.margin, copy=False, posinf=0.0)
    return least


_Acting = Sequence[tuple[Wave, Bounds]]


def _floor(wave: Wave, bounds: Bounds) -> Parameter:
    """A value that the wave never falls below in a segment. This settles most rates at once."""
    if not isinstance(wave.envelope, Constant | Square | Gaussian | Sech | Ramp):
        return -math.inf
    if isinstance(wave.envelope, Ramp) or any(
        map(largest, (wave.frequency, wave.phase, wave.chirp))
    ):
        return -math.inf if largest(wave.drag) else -bounds.peak
    height = np.where(bounds.peak > 0, wave.amplitude, 0.0).real
    return height if isinstance(wave.envelope, Constant | Square) else np.minimum(height, 0.0)


def _panels(terms: _Acting, segment: Segment, members: int) -> Iterator[tuple[Reals, Reals]]:
    """The middles and half widths of a segment's panels, in blocks of the shape (panel, member)."""
    ends = np.array([np.broadcast_to(t, members) for t in (segment.start, segment.stop)])
    knots = [wave.knots.reshape(len(wave.knots), -1) for wave, _ in terms if len(wave.knots)]
    edges = np.sort(np.vstack([ends, *(np.clip(own, *ends) for own in knots)]), axis=0)
    inset = _SAME_EDGE * np.spacing(np.maximum(abs(edges[:-1]), abs(edges[1:])))
    starts, lengths = edges[:-1] + inset, np.maximum(np.diff(edges, axis=0) - 2 * inset, 0.0)
    bandwidth = reduce(np.maximum, (np.where(b.peak > 0, b.bandwidth, 0.0) for _, b in terms))
    counts = np.maximum(np.ceil(lengths * bandwidth / _RADIANS_PER_PANEL), lengths > 0).max(axis=1)
    totals, at_once = counts.cumsum(), max(_PANELS_AT_ONCE // members, 1)
    for first in range(0, int(totals[-1]), at_once):
        panel = np.arange(first, min(first + at_once, totals[-1]))
        piece = totals.searchsorted(panel, "right")
        widths = lengths[piece] / counts[piece, None]
        place = panel - (totals - counts)[piece]
        yield starts[piece] + (place[:, None] + 0.5) * widths, widths / 2


def _search(terms: _Acting, middles: Reals, halves: Reals, negligible: Reals, least: Least) -> None:
    """Lowers `least` to what the panels hold. One of no width is not there for that member."""
    rule, slack = chebyshev.rule(_NODES), None
    for _ in range(_MOST_HALVINGS):
        offsets = (2 * rule.nodes[:, None, None] - 1) * halves  # (node, panel, member)
        instants, values, sizes = Instants(middles[None], offsets), 0 * offsets, 0 * offsets
        for wave, bounds in terms:
            with np.errstate(
                all="ignore"
            ):  # far from a pulse, for members in which it does not act
                own = np.where((bounds.peak > 0) & (halves > 0), wave.sample(instants).real, 0.0)
            values, sizes = values + own, sizes + abs(own)
        if slack is None:
            slack = _ROUNDING * sizes.max(axis=0) + negligible
        least.lower_to(np.where(halves > 0, values + slack, math.inf), values, middles + offsets)

        series = np.tensordot(rule.analysis, values, 1)
        bound = series[0] - abs(series[1:]).sum(axis=0) - abs(series[-4:]).sum(axis=0) + slack
        bound[:, least.margin < 0] = 0.0
        if not (count := int((bound < 0).sum(axis=0).max())):
            return
        doubtful = bound.argsort(axis=0)[: min(count, 4 * _PANELS_AT_ONCE)]
        middles, halves, slack = (
            np.take_along_axis(x, doubtful, axis=0) for x in (middles, halves / 2, slack)
        )
        middles = np.vstack([middles - halves, middles + halves])
        halves, slack = np.vstack([halves, halves]), np.vstack([slack, slack])
