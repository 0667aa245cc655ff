"""Cuts a span at the ends of the terms' supports, and says which terms act in each interval."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from qspin_cli.maths.arrays import Parameter, Reals
from qspin_cli.model.envelopes import Support

_Cuts: TypeAlias = Iterator[tuple[Parameter, Parameter, Sequence[int]]]


def cuts(supports: Sequence[Support], start: Parameter, stop: Parameter) -> _Cuts:
    """The intervals between the ends of the supports, and the supports that hold each."""
    if start == stop:
        yield start, stop, ()
    toggled: defaultdict[Parameter, set[int]] = defaultdict(set, {start: set(), stop: set()})
    for index, (first, last) in enumerate(supports):
        first, last = max(first, start), min(last, stop)
        if first < last:
            toggled[first].add(index)
            toggled[last].add(index)
        elif first == last:
            toggled.setdefault(first, set())
    present: set[int] = set()
    for left, right in pairwise(sorted(toggled)):
        present ^= toggled[left]
        yield left, right, sorted(present)


def batch_cuts(supports: Sequence[Support], start: Parameter, stop: Parameter) -> _Cuts:
    """`cuts` for a batch, in which each member's ends are sorted by themselves."""
    times: Reals = np.clip(
        np.broadcast_arrays(start, *(end for pair in supports for end in pair), stop), start, stop
    )
    order = np.argsort(times, axis=0, kind="stable")
    ranks = np.argsort(order, axis=0)
    edges = np.take_along_axis(times, order, axis=0)
    # Equal times leave empty segments, which no term need be in.
    # So a support runs from the last of the edges equal to its start to the first equal to its end.
    rank, apart = np.arange(len(edges))[:, None], edges[1:] > edges[:-1]
    earliest = np.maximum.accumulate(rank * np.vstack([apart[:1], apart]))
    latest = np.minimum.accumulate(np.where(np.vstack([apart, apart[:1]]), rank, len(apart))[::-1])
    firsts = np.take_along_axis(latest[::-1], ranks[1:-1:2], axis=0)
    lasts = np.take_along_axis(earliest, ranks[2:-1:2], axis=0)
    lasting, present = firsts < lasts, defaultdict(list)
    ranges = zip(
        firsts.min(axis=1, where=lasting, initial=len(edges)).tolist(),
        lasts.max(axis=1, where=lasting, initial=0).tolist(),
        strict=True,
    )
    for index, (first, last) in enumerate(ranges):
        for place in range(first, last):
            present[place].append(index)
    for place in np.flatnonzero(apart.any(axis=1)).tolist() or [0]:
        yield edges[place], edges[place + 1], present[place]
