"""The maps of 1, 2, 4, ... fast periods, as smooth functions of where they start.

Let M_j(n) be the map of 2^j periods, from the start of period number n. Then

    M_(j+1)(n) = M_j(n + 2^j)·M_j(n).

M_0 comes from one batched `Walk` through a few single periods, and each M_j is held by the
coefficients of a short series in n. Any number of periods is a product over its binary digits.

| Class       | Apart from its period, H is     | The series                                    |
|-------------|---------------------------------|-----------------------------------------------|
| `SlowMaps`  | slow                            | Chebyshev's, in n                             |
| `TorusMaps` | periodic (see `torus_maps`)     | Fourier's, in that tone's phase θ = n·α       |

Nothing is averaged, and M need not be near 1. The only error beyond the walk's is what a series
leaves out. That is measured at every level, and enters once for each time that the level is used.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from qspin_cli.engine.maps import composed, identity, nearer_unitary, with_the_trace_kept
from qspin_cli.engine.plan import Plan
from qspin_cli.evolution.strides.noise import LocalNoise, noises_of, with_noises
from qspin_cli.evolution.walk import Maps, Walk
from qspin_cli.maths.angles import Instants
from qspin_cli.maths.arrays import (
    ROUNDOFF,
    Complexes,
    Flags,
    Integers,
    Numbers,
    Parameter,
    Reals,
    highest,
)
from qspin_cli.maths.dual import Dual
from qspin_cli.model.envelopes import Bounds, Envelope, Support
from qspin_cli.model.generator import Generator
from qspin_cli.model.noise import NoiseRealizations
from qspin_cli.model.table import Table

# The rounding of one doubling, which is two interpolations and a product.
PER_DOUBLING = 4 * ROUNDOFF

# The error of an angle ω·t on a node, as a share of it.
_LATE_ANGLES = 2.0**-76

# The maps of so many stretches stay in the processor's cache.
_AT_ONCE = 128
# And so do those for the digits of so many times, and the bases of so many maps.
_TIMES_AT_ONCE, _MAPS_AT_ONCE = 640, 2048

_Part = TypeVar("_Part")


def members_of(batch: _Part, index: Integers) -> _Part:
    """Some members of a generator, or of any part of one, in any order and number.

    The numbers that vary are vectors, which are found within tuples, dicts and dataclasses.
    """
    part: Any = batch
    if isinstance(batch, float | LocalNoise):
        return batch
    if isinstance(batch, Dual):
        part = Dual(*members_of((batch.value, batch.slope), index))
    elif isinstance(batch, np.ndarray):
        part = batch[index] if batch.ndim == 1 and len(batch) > 1 else batch
    elif isinstance(batch, Table):  # its own vectors run over its knots
        if batch.members > 1:
            part = batch.placed(*members_of((batch.origin, batch.scale), index))
    elif isinstance(batch, NoiseRealizations):
        part = replace(batch, Z=batch.Z[index]) if batch.members > 1 else batch
    elif isinstance(batch, tuple) and batch:
        part = getattr(batch, "_make", tuple)(members_of(item, index) for item in batch)
    elif isinstance(batch, dict):
        part = {name: members_of(item, index) for name, item in batch.items()}
    elif is_dataclass(batch) and not isinstance(batch, type):
        own = {field.name: getattr(batch, field.name) for field in fields(batch) if field.init}
        taken = {name: members_of(x, index) for name, x in own.items()}
        if any(x is not own[name] for name, x in taken.items()):
            part = replace(batch, **taken)
    return cast(_Part, part)


def members_during(
    generator: Generator, index: Integers, start: Parameter, stop: Parameter
) -> Generator:
    """`members_of`, for walks between these times. Their noise is local if they are short."""
    if noises_of(generator):
        generator = with_noises(
            generator, lambda noise: LocalNoise.if_short(noise, index, start, stop) or noise
        )
    return members_of(generator, index)


# Gives the maps at the end of a batch of walks, from it and the generator's members that they are.
# Derivatives may follow as further columns: a whole map of them for each key.
Reader = Callable[[Walk, Integers], Maps]


def plainly(walk: Walk, member: Integers) -> Maps:
    return walk.at()


def chained(later: Complexes, earlier: Complexes, columns: int) -> Complexes:
    """`composed`, with the product rule for any derivatives beyond the first `columns`."""
    maps = composed(later[:, :columns], earlier)
    for first in range(columns, later.shape[1], columns):
        key = slice(first, first + columns)
        maps[:, key] += composed(later[:, key], earlier[:, :columns])
    return maps


def unchanged(columns: int, width: int, count: int) -> Complexes:
    """So many identities, whose derivatives are 0, in the shape (2, width, count)."""
    maps = np.zeros((2, width, count), complex)
    maps[:, :columns] = identity(columns)[:, :, None]
    return maps


@dataclass(frozen=True, eq=False)
class Unknotted(Envelope):
    """A table or a formula, for short walks that are known to cross none of its knots."""

    inner: Envelope
    limits: Bounds  # of all members, at all those times

    @property
    def members(self) -> int:
        return self.inner.members

    @property
    def support(self) -> Support:
        return self.inner.support

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        return self.limits

    def sample(self, instants: Instants) -> Numbers:
        return self.inner.sample(instants)


class Stretches(NamedTuple):
    """Stretches of time, each of one member of a batch. The arrays are (stretch,).

    Period number n of a stretch begins at start + n·period. Its maps are known up to n = 2^levels.
    """

    member: Integers
    start: Reals
    stop: Reals
    end: Reals  # up to which H stays smooth; not before the stop
    period: Reals
    levels: Integers

    def part(self, index: Integers | Flags) -> "Stretches":
        return Stretches._make(column[index] for column in self)

    @classmethod
    def joined(cls, parts: "list[Stretches]") -> "Stretches":
        return cls._make(np.concatenate(columns) for columns in zip(*parts, strict=True))

    @property
    def count(self) -> Integers:  # type: ignore[override]
        """How many whole periods each has."""
        return np.asarray(np.minimum((self.stop - self.start) // self.period, 2**self.levels), int)


def plan_of_periods(generator: Generator, stretches: Stretches) -> Plan:
    """The finest panels for any one period of some stretches, with `counts` (1, member).

    The first and the last period of each stand for the others, since the kernel checks every panel.
    """
    start = stretches.start + np.outer([0, 1], (stretches.count - 1).clip(0) * stretches.period)
    span = start.ravel(), (start + stretches.period).ravel()
    plan = Walk(
        members_during(generator, np.tile(stretches.member, 2), *span), *span, ROUNDOFF
    ).plan
    acting, counts = np.unique(plan.acting), np.ones(stretches.member.max() + 1)
    np.maximum.at(counts, np.tile(stretches.member, 2), plan.counts.max(axis=0))
    # Late angles are reduced with an error that no narrower panel would mend.
    late = _LATE_ANGLES * highest(plan.rate) * float(np.abs(span).max())
    return plan._replace(
        counts=counts[None],
        tail_floor=plan.tail_floor + late,
        segment_of=np.zeros(1, np.int64),
        offsets=np.array([0, len(acting)], np.int64),
        acting=acting,
        rounded_angle=highest(plan.rounded_angle),
        rate=highest(plan.rate),
        timing_error=0.0,
    )


def short_walk(
    generator: Generator, member: Integers, knots: Reals, plan: Plan, tolerance: float
) -> Walk:
    """A batch of walks between knots (2, walk), on the panels of a `plan_of_periods`."""
    if generator.members > 1 or noises_of(generator):
        generator = members_during(generator, member, *knots)
    walk = Walk(generator, knots[0], knots[1], tolerance)
    walk.plan = plan._replace(knots=knots, firsts=np.array([0.0, plan.counts.max()]))
    return walk


class Doubled(ABC):
    """The maps M_j of some stretches. A *row* is the number of a stretch."""

    generator: Generator
    stretches: Stretches
    width: int  # the columns of a map, with those of any derivatives
    read: Reader

    @property
    @abstractmethod
    def error(self) -> Reals:
        """Of the map of any number of a stretch's periods, shape (stretch,)."""

    @abstractmethod
    def maps(self, level: Integers, rows: Integers, n: Integers) -> Complexes:
        """M_level(n), shape (2, column, row, k), for levels and rows (row,) and n (row, k).

        Each n is a multiple of 2^level.
        """

    @abstractmethod
    def walk(self, rows: Integers, n: Integers, duration: Reals, tolerance: float) -> Walk:
        """A batch of walks, each from the start of a period. All arrays are (member,)."""

    def after(self, rows: Integers, n: Integers) -> Complexes:
        """The maps of the first n periods of stretches, shape (2, column, row)."""
        found, order = np.empty((2, self.width, len(rows)), complex), rows.argsort(kind="stable")
        for first in range(0, len(rows), _TIMES_AT_ONCE):
            some = order[first : first + _TIMES_AT_ONCE]
            factors = self._factors(rows[some], n[some])
            while (pairs := factors.shape[2] // 2 * 2) > 0:
                later, earlier = factors[:, :, 1:pairs:2], factors[:, :, :pairs:2]
                joined = chained(later, earlier, self.generator.columns)
                factors = np.concatenate([joined, factors[:, :, pairs:]], axis=2)
            found[:, :, some] = factors[:, :, 0]
        return found

    def _factors(self, rows: Integers, n: Integers) -> Complexes:
        """The map of each binary digit of n and then identities, shape (2, column, digit, row).

        The rows ascend. Digits that share a level and a stretch share a product of matrices.
        """
        levels = np.arange(int(n.max()).bit_length())[::-1]
        digits = n >> levels[:, None] & 1
        place, own = np.nonzero(digits)
        level, one = levels[place], unchanged(self.generator.columns, self.width, 1)
        slots = np.full((max(1, digits.sum(axis=0).max()), len(n)), -1)
        if not len(own):
            return one[:, :, slots]
        series = place * (rows[-1] + 1) + rows[own]
        number = np.arange(len(own)) - series.searchsorted(series)
        usual = len(own) // int(np.count_nonzero(number == 0))
        size = min(usual, math.isqrt(4 * usual))  # of a group: smaller ones are padded less
        column = number % size
        group, firsts = np.cumsum(column == 0) - 1, np.flatnonzero(column == 0)
        before = np.zeros((len(firsts), size), int)
        before[group, column] = n[own] >> level + 1 << level + 1
        maps = self.maps(level[firsts], rows[own[firsts]], before).reshape(2, self.width, -1)
        slots[digits.cumsum(axis=0)[place, own] - 1, own] = group * size + column
        return np.concatenate([maps, one], axis=2).take(slots, axis=2)


def mended(generator: Generator, maps: Complexes) -> Complexes:
    """Maps (2, column, ...) without the part of their error that changes Tr ρ, unless it decays."""
    if generator.decays or maps.shape[1] > generator.columns:
        return maps
    return nearer_unitary(maps) if generator.columns == 2 else with_the_trace_kept(maps)


def as_maps(numbers: Reals) -> Complexes:
    """(a, b, real number) as maps (2, column, a, b)."""
    pairs = np.ascontiguousarray(numbers).view(complex)
    return pairs.reshape(*numbers.shape[:2], 2, -1).transpose(2, 3, 0, 1)


def as_numbers(maps: Complexes) -> Reals:
    """The reverse of `as_maps`."""
    return np.ascontiguousarray(maps.transpose(2, 3, 0, 1)).reshape(*maps.shape[2:], -1).view(float)


def product_of(later: Reals, earlier: Reals, columns: int) -> Reals:
    """`chained`, for maps as (a, b, real number)."""
    return as_numbers(chained(as_maps(later), as_maps(earlier), columns))


class SlowMaps(Doubled):
    """The maps of stretches in which H changes little from one period to the next.

    The periods that are walked are real ones, so the generator is used as it is. A carrier that
    misses a whole number of cycles in a period is one more thing that changes slowly.
    """

    def __init__(
        self,
        generator: Generator,
        stretches: Stretches,
        plan: Plan,
        size: int,
        read: Reader = plainly,
    ) -> None:
        """The `plan` is from `plan_of_periods`, and each series has `size` coefficients.

        `left_out` (stretch,) is their part of the error.
        """
        self.generator, self.stretches, self.plan, self.size = generator, stretches, plan, size
        levels, count = stretches.levels, len(stretches.levels)
        self.left_out, rows = np.zeros(count), np.arange(count)
        n = np.empty((count, size), int)
        for k in np.unique(levels).tolist():
            n[levels == k] = sampled_periods(2**k, size)[0]
        walk = self.walk(rows.repeat(size), n.ravel(), stretches.period.repeat(size), ROUNDOFF)
        first = read(walk, stretches.member.repeat(size))
        self.read, self.width = read, first.values.shape[1]
        self._series = np.zeros((levels.max() + 1, count, size, 4 * self.width))
        values = as_numbers(first.values.reshape(2, -1, count, size))
        for k in np.unique(levels).tolist():
            own = rows[levels == k]
            for some in np.array_split(own, 1 + len(own) // _AT_ONCE):
                self._double(some, values[some], k)
        walked = first.end_error.reshape(count, size).max(axis=1)
        self.rounding = (walked + 2 * PER_DOUBLING) * 2.0**levels

    @property
    def error(self) -> Reals:
        used = self.stretches.count / 2.0**self.stretches.levels
        return np.asarray((self.rounding + self.left_out) * used)

    def _double(self, rows: Integers, values: Reals, levels: int) -> None:
        """Fills in stretches of 2^levels periods, from M_0 as (row, node, real number)."""
        analysis = sampled_periods(2**levels, self.size)[1]
        for level in range(levels + 1):
            blocks = 2 ** (levels - level)
            if blocks <= self.size:  # so few are listed, and need no series
                series, earlier, later = values, values[:, ::2], values[:, 1::2]
            else:
                # Without its constant part, a map that hardly changes keeps all its digits.
                series = analysis @ (values - values[:, :1])
                series[:, 0] += values[:, 0]
                to_earlier, to_later, analysis = _halves(blocks, self.size)
                earlier, later = to_earlier @ series, to_later @ series
            self._series[level, rows, : series.shape[1]] = series
            if level < levels:
                values = product_of(later, earlier, self.generator.columns)
        uses = 2.0 ** np.arange(levels, self.size.bit_length() - 1, -1)  # of each series
        tails = np.abs(self._series[: len(uses), rows, -2:]).sum(axis=2).max(axis=2)
        self.left_out[rows] = uses @ tails

    def replace(self, rows: Flags, others: "SlowMaps") -> None:
        """Puts other stretches, which have fewer levels, in the place of some."""
        series = np.empty((len(self._series), len(others.error), *self._series.shape[2:]))
        series[: len(others._series)] = others._series
        self._series = np.concatenate([self._series[:, ~rows], series], axis=1)
        self.stretches = Stretches.joined([self.stretches.part(~rows), others.stretches])
        self.rounding = np.append(self.rounding[~rows], others.rounding)
        self.left_out = np.append(self.left_out[~rows], others.left_out)

    def maps(self, level: Integers, rows: Integers, n: Integers) -> Complexes:
        block, blocks = n >> level[:, None], 1 << self.stretches.levels[rows] - level
        found, listed = np.empty((*n.shape, 4 * self.width)), blocks <= self.size
        if listed.any():
            found[listed] = self._series[level[listed, None], rows[listed, None], block[listed]]
        others, at_once = np.flatnonzero(~listed), 1 + _MAPS_AT_ONCE // n.shape[1]
        for own in (others[k : k + at_once] for k in range(0, len(others), at_once)):
            basis = chebyshev_basis(2 * block[own] / (blocks[own, None] - 1) - 1, self.size)
            found[own] = basis @ self._series[level[own], rows[own]]
        return as_maps(found)

    def walk(self, rows: Integers, n: Integers, duration: Reals, tolerance: float) -> Walk:
        period, member = self.stretches.period[rows], self.stretches.member[rows]
        start = self.stretches.start[rows] + n * period
        counts = np.ceil(self.plan.counts[:, member] * (duration / period)).clip(1)
        knots, plan = np.array([start, start + duration]), self.plan._replace(counts=counts)
        return short_walk(self.generator, member, knots, plan, tolerance)


def chebyshev_basis(x: Reals, size: int) -> Reals:
    """T_k(x) along a further axis, from T_(m+k) = 2·T_m·T_k − T_(m−k), which doubles the degree."""
    basis, known = np.empty((size, *x.shape)), 1
    basis[0], basis[1] = 1, x
    while more := min(known, size - 1 - known):
        new = np.multiply(2 * basis[known], basis[1 : more + 1], out=basis[known + 1 :][:more])
        new -= basis[known - 1 :: -1][:more]
        known += more
    return basis.transpose(*range(1, basis.ndim), 0)


@lru_cache(256)
def sampled_periods(count: int, size: int) -> tuple[Integers, Reals]:
    """The periods nearest to Chebyshev's points, and the matrix from their values to a series."""
    last, order = count - 1, np.arange(size)
    n = np.round(last * (1 - np.cos(np.linspace(0, math.pi, size))) / 2).astype(int)
    n = n.clip(order, last - order[::-1])  # they must be distinct
    return n, np.linalg.pinv(chebvander(2 * n / max(last, 1) - 1, size - 1))


@cache
def _halves(blocks: int, size: int) -> tuple[Reals, Reals, Reals]:
    """From a series over so many blocks to the two halves of the next level's, at its nodes.

    The third matrix takes the values at those nodes to that level's series.
    """
    nodes = -np.cos(np.linspace(0, math.pi, size))
    first = np.arange(0, blocks, 2) if blocks <= 2 * size else (blocks - 2) * (1 + nodes) / 2
    earlier, later = (chebvander(2 * (first + k) / (blocks - 1) - 1, size - 1) for k in (0, 1))
    return earlier, later, np.asarray(np.linalg.inv(chebvander(nodes, size - 1)), float)
