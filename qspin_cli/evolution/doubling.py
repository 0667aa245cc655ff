"""The maps of 1, 2, 4, ... fast periods, as smooth functions of where they start.

Let M_j(n) be the map of 2^j periods, from the start of period number n. Then

    M_(j+1)(n) = M_j(n + 2^j)·M_j(n).

M_0 comes from one batched `Walk` through a few single periods, and each M_j is held by the
coefficients of a short series in n. Any number of periods is a product over its binary digits.

| Class       | Apart from its period, H is     | The series                                    |
|-------------|---------------------------------|-----------------------------------------------|
| `SlowMaps`  | slow                            | Chebyshev's, in n                             |
| `TorusMaps` | periodic with a second period   | Fourier's, in that tone's phase θ = n·α       |

Nothing is averaged, and M need not be near 1. The only error beyond the walk's is what a series
leaves out. That is measured at every level, and enters once for each time that the level is used.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from qspin_cli.engine.maps import composed, identity
from qspin_cli.evolution.walk import Maps, Walk
from qspin_cli.maths.angles import Instants, cosine, phasor, reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Flags, Integers, Numbers, Parameter, Reals
from qspin_cli.maths.dual import Dual
from qspin_cli.model.envelopes import Bounds, Envelope, Support
from qspin_cli.model.generator import Generator
from qspin_cli.model.table import Table
from qspin_cli.model.wave import Wave

# The rounding of one doubling, which is two interpolations and a product.
_PER_DOUBLING = 4 * ROUNDOFF

# The maps of so many stretches stay in the processor's cache.
_AT_ONCE = 128

_Part = TypeVar("_Part")


def members_of(batch: _Part, index: Integers) -> _Part:
    """Some members of a generator without noise, or of any part of one, in any order and number.

    The numbers that vary are vectors, which are found within tuples, dicts and dataclasses.
    """
    part: Any = batch
    if isinstance(batch, float):
        return batch
    if isinstance(batch, Dual):
        part = Dual(*members_of((batch.value, batch.slope), index))
    elif isinstance(batch, np.ndarray):
        part = batch[index] if batch.ndim == 1 and len(batch) > 1 else batch
    elif isinstance(batch, Table):  # its own vectors run over its knots
        if batch.members > 1:
            part = batch.placed(*members_of((batch.origin, batch.scale), index))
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
        return np.minimum((self.stop - self.start) // self.period, 2.0**self.levels).astype(int)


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
        found = unchanged(self.generator.columns, self.width, len(rows))
        for level in reversed(range(int(n.max(initial=0)).bit_length())):
            if len(own := np.flatnonzero(n >> level & 1)):
                before = n[own, None] >> level + 1 << level + 1
                maps = self.maps(np.full(len(own), level), rows[own], before)
                found[:, :, own] = chained(maps[..., 0], found[:, :, own], self.generator.columns)
        return found


def mended(generator: Generator, maps: Complexes) -> Complexes:
    """Maps (2, column, ...) without the part of their error that changes Tr ρ, unless it decays."""
    if generator.decays or maps.shape[1] > generator.columns:
        return maps
    if generator.columns == 2:  # a Newton–Schulz step
        return 1.5 * maps - 0.5 * composed(maps, composed(maps.conj().swapaxes(0, 1), maps))
    # The small entries that move the populations have the most digits.
    top = (maps := maps.copy())[0]
    top.real[0], top.imag[1], top.real[2:] = 1 - top.imag[0], 1 - top.real[1], -top.imag[2:]
    return maps


def _as_maps(numbers: Reals) -> Complexes:
    """(a, b, real number) as maps (2, column, a, b)."""
    pairs = np.ascontiguousarray(numbers).view(complex)
    return pairs.reshape(*numbers.shape[:2], 2, -1).transpose(2, 3, 0, 1)


def _as_numbers(maps: Complexes) -> Reals:
    """The reverse of `_as_maps`."""
    return np.ascontiguousarray(maps.transpose(2, 3, 0, 1)).reshape(*maps.shape[2:], -1).view(float)


def _product(later: Reals, earlier: Reals, columns: int) -> Reals:
    """`chained`, for maps as (a, b, real number)."""
    return _as_numbers(chained(_as_maps(later), _as_maps(earlier), columns))


class SlowMaps(Doubled):
    """The maps of stretches in which H changes little from one period to the next.

    The periods that are walked are real ones, so the generator is used as it is. A carrier that
    misses a whole number of cycles in a period is one more thing that changes slowly.
    """

    def __init__(
        self, generator: Generator, stretches: Stretches, size: int, read: Reader = plainly
    ) -> None:
        """Each series has `size` coefficients. `left_out` (stretch,) is their part of the error."""
        self.generator, self.stretches, self.size = generator, stretches, size
        levels, count = stretches.levels, len(stretches.levels)
        self.left_out, rows = np.zeros(count), np.arange(count)
        n = np.empty((count, size), int)
        for k in np.unique(levels).tolist():
            n[levels == k] = _sampled_periods(k, size)[0]
        walk = self.walk(rows.repeat(size), n.ravel(), stretches.period.repeat(size), ROUNDOFF)
        first = read(walk, stretches.member.repeat(size))
        self.read, self.width = read, first.values.shape[1]
        self._series = np.empty((levels.max() + 1, count, size, 4 * self.width))
        values = _as_numbers(first.values.reshape(2, -1, count, size))
        for k in np.unique(levels).tolist():
            own = rows[levels == k]
            for some in np.array_split(own, 1 + len(own) // _AT_ONCE):
                self._double(some, values[some], k)
        walked = (first.end_error - walk.plan.timing_error).reshape(count, size).max(axis=1)
        self.rounding = (walked + 2 * _PER_DOUBLING) * 2.0**levels

    @property
    def error(self) -> Reals:
        used = self.stretches.count / 2.0**self.stretches.levels
        return np.asarray((self.rounding + self.left_out) * used)

    def _double(self, rows: Integers, values: Reals, levels: int) -> None:
        """Fills in stretches of 2^levels periods, from M_0 as (row, node, real number)."""
        analysis = _sampled_periods(levels, self.size)[1]
        for level in range(levels + 1):
            blocks = 2 ** (levels - level)
            if blocks <= self.size:  # so few are listed, and need no series
                series, earlier, later = values, values[:, ::2], values[:, 1::2]
            else:
                # Without its constant part, a map that hardly changes keeps all its digits.
                series = analysis @ (values - values[:, :1])
                self.left_out[rows] += blocks * np.abs(series[:, -2:]).sum(axis=1).max(axis=1)
                series[:, 0] += values[:, 0]
                to_earlier, to_later, analysis = _halves(blocks, self.size)
                earlier, later = to_earlier @ series, to_later @ series
            self._series[level, rows, : series.shape[1]] = series
            self._series[level, rows, series.shape[1] :] = 0
            if level < levels:
                values = _product(later, earlier, self.generator.columns)

    def replace(self, rows: Flags, others: "SlowMaps") -> None:
        """Puts other stretches, which have fewer levels, in the place of some."""
        series = np.empty((len(self._series), len(others.error), *self._series.shape[2:]))
        series[: len(others._series)] = others._series
        self._series = np.concatenate([self._series[:, ~rows], series], axis=1)
        self.stretches = Stretches.joined([self.stretches.part(~rows), others.stretches])
        self.rounding = np.append(self.rounding[~rows], others.rounding)
        self.left_out = np.append(self.left_out[~rows], others.left_out)

    def maps(self, level: Integers, rows: Integers, n: Integers) -> Complexes:
        block, blocks = n >> level[:, None], 1 << (self.stretches.levels[rows] - level)[:, None]
        degrees = np.arange(self.size)
        if (blocks <= self.size).all():
            return _as_maps(self._series[level[:, None], rows[:, None], block])
        angles = np.arccos(np.clip(2 * block / np.maximum(blocks - 1, 1) - 1, -1, 1))
        basis = cosine(angles[..., None] * degrees)
        if (listed := blocks[:, 0] <= self.size).any():
            basis[listed] = block[listed, :, None] == degrees
        return _as_maps(basis @ self._series[level, rows])

    def walk(self, rows: Integers, n: Integers, duration: Reals, tolerance: float) -> Walk:
        start = self.stretches.start[rows] + n * self.stretches.period[rows]
        generator = members_of(self.generator, self.stretches.member[rows])
        return Walk(generator, start, start + duration, tolerance)


@cache
def _sampled_periods(levels: int, size: int) -> tuple[Integers, Reals]:
    """The periods nearest to Chebyshev's points, and the matrix from their values to a series."""
    last = 2**levels - 1
    n = np.round(last * (1 - np.cos(np.linspace(0, math.pi, size))) / 2).astype(int)
    return n, np.linalg.pinv(chebvander(2 * n / max(last, 1) - 1, size - 1))


@cache
def _halves(blocks: int, size: int) -> tuple[Reals, Reals, Reals]:
    """From a series over so many blocks to the two halves of the next level's, at its nodes.

    The third matrix takes the values at those nodes to that level's series.
    """
    nodes = -np.cos(np.linspace(0, math.pi, size))
    first = np.arange(0, blocks, 2) if blocks <= 2 * size else (blocks - 2) * (1 + nodes) / 2
    earlier, later = (chebvander(2 * (first + k) / (blocks - 1) - 1, size - 1) for k in (0, 1))
    return earlier, later, np.linalg.inv(chebvander(nodes, size - 1))


class Torus(NamedTuple):
    """A generator whose tones are the multiples of two frequencies. The arrays are (member,)."""

    generator: Generator
    own: Reals  # the frequency that makes whole cycles in a period
    other: Reals  # 0 if there is only one
    period: Reals

    @classmethod
    def of(cls, generator: Generator) -> "Torus | None":
        """The period is one cycle of the tone that turns the state further in a cycle."""
        waves = [term for term in generator.terms if isinstance(term, Wave) and term.is_tone]
        if len(waves) < len(generator.terms) or generator.coupling_noise or not waves:
            return None
        zero = np.zeros(generator.members)
        sizes = np.array([np.abs(wave.amplitude) + zero for wave in waves])
        left = np.array([np.abs(wave.frequency) + zero for wave in waves]) * (sizes > 0)
        bases, depths = [], []
        for _ in range(2):
            base = left.min(axis=0, where=left > 0, initial=np.finfo(float).max)
            own = _multiples(left, base) != 0
            bases.append(np.where(own.any(axis=0), base, 0.0))
            depths.append((sizes * own).sum(axis=0) / base)
            left = left * ~own
        if left.any() or not bases[0].all():
            return None
        first, second = np.where(depths[1] > depths[0], bases[::-1], bases)
        return cls(generator, first, second, math.tau / first)

    def with_cycles(self, least: Reals) -> "Torus":
        """The same with at least so many cycles in a period: that number which rounds the least."""
        periods = (least + np.arange(0.0, min(least.min(), 8))[:, None]) * math.tau / self.own
        best = np.abs(reduced_product(self.own, periods) / periods).argmin(axis=0)
        return self._replace(period=np.take_along_axis(periods, best[None], axis=0)[0])

    @property
    def slip(self) -> Reals:
        """The relative error of the period."""
        return np.abs(reduced_product(self.own, self.period)) / (self.own * self.period)

    def turned(self, member: Integers, angle: Reals) -> Generator:
        """A batch of these members, in which the other tone is ahead by these angles."""
        other = self.other[member]

        def turn(wave: Wave) -> Wave:
            multiple = _multiples(wave.frequency + 0 * other, other + (other == 0)) * (other != 0)
            return replace(wave, phase=wave.phase + multiple * angle) if multiple.any() else wave

        return members_of(self.generator, member).with_waves(turn)


def _multiples(frequency: Reals, base: Reals) -> Reals:
    """frequency/base where that is a small whole number, to rounding, and 0 elsewhere."""
    whole = np.round(frequency / base)
    exact = np.abs(frequency - whole * base) <= 2 * ROUNDOFF * np.abs(frequency)
    return np.asarray(whole * (exact & (np.abs(whole) <= 8)))


class Level(NamedTuple):
    """M_j on a torus, for each member of a batch."""

    series: Complexes  # (harmonic, member, real number): M(θ) = Re Σ series[h]·exp(ihθ)
    rounding: Reals  # (member,): the error that more harmonics would not mend
    left_out: Reals  # (member,): the rest of it
    memory: Reals  # (member,): a bound on what is left of a difference between two states


def angles_of(harmonics: int) -> Reals:
    """Enough values of θ for the product of two series with so many harmonics."""
    return np.arange(4 * harmonics) * (math.tau / 4 / harmonics)


def torus_levels(torus: Torus, harmonics: int) -> Iterator[Level]:
    """M_0, M_1, ... without end. Products are formed in full, so nothing aliases unseen."""
    generator, angles, members = torus.generator, angles_of(harmonics), len(torus.period)
    member = np.tile(np.arange(members), len(angles))
    turned = torus.turned(member, angles.repeat(members))
    first = Walk(turned, 0.0, torus.period[member], ROUNDOFF).at()
    shape = len(angles), members
    values = _as_numbers(first.values.reshape(2, -1, *shape))
    rounding, left_out = first.end_error.reshape(shape).max(axis=0), np.zeros(members)
    step, orders = reduced_product(torus.other, torus.period), np.arange(harmonics)[:, None]
    relaxes = generator.columns == 4 and not generator.decays
    for level in range(62):
        series = np.fft.rfft(values - values[0], axis=0, norm="forward")[:harmonics]
        series[0] += values[0]
        kept = np.fft.irfft(series, len(angles), axis=0, norm="forward")
        left_out = left_out + np.abs(kept - values).max(axis=(0, 2))
        memory = _memory(_as_maps(kept)) if relaxes else np.ones(members)
        yield Level(series * np.where(orders, 2, 1)[..., None], rounding, left_out, memory)
        ahead = phasor(orders * reduced_product(step, np.full(1, 2.0**level)))[..., None]
        later = np.fft.irfft(series * ahead, len(angles), axis=0, norm="forward")
        values = _product(later, kept, generator.columns)
        if relaxes:  # relaxation forgets any error but that of the trace
            values = _as_numbers(mended(generator, _as_maps(values)))
        rounding, left_out = (1 + memory) * rounding + _PER_DOUBLING, (1 + memory) * left_out


def _memory(maps: Complexes) -> Reals:
    """A bound on the norm of maps (2, 4, angle, member) on Bloch vectors, at any angle."""
    differences = np.stack([(maps[:, 0] - maps[:, 1]) / 2, maps[:, 2] / 2, maps[:, 3] / 2], axis=1)
    squares = 4 * (differences[0].real ** 2 + np.abs(differences[1]) ** 2).sum(axis=0)
    return np.minimum(1.0, 1.1 * np.sqrt(squares.max(axis=0)))


class TorusMaps(Doubled):
    """The maps of one stretch under two tones. The torus counts its time from the start."""

    def __init__(self, torus: Torus, stretch: Stretches, levels: list[Level], rate: float) -> None:
        """The `rate` is that of the fastest motion."""
        self.generator, self.stretches, self._torus = torus.generator, stretch, torus
        self.read, self.width = plainly, torus.generator.columns
        self._step = float(reduced_product(torus.other, torus.period)[0])
        self._series, steepest = list[Reals](), 0.0
        for level in levels:
            series = level.series[:, 0]
            sizes = np.abs(series).max(axis=1)
            steepest = max(steepest, float(sizes @ np.arange(len(sizes))))
            # Harmonics that are only rounding need not be summed.
            faint = np.cumsum(sizes[::-1])[::-1] < level.rounding[0] / 16
            series = series[: max(1, int((~faint).sum()))]
            self._series.append(
                np.stack([series.real, -series.imag], 1).reshape(2 * len(series), -1)
            )
        errors, remembered = [level.rounding + level.left_out for level in levels], np.zeros(1)
        for level, error in zip(levels[::-1], errors[::-1], strict=True):
            remembered = np.maximum(remembered, level.memory * remembered + error)
        added_up = stretch.count * max(error / 2**j for j, error in enumerate(errors))
        # The period and α are rounded, which moves θ, and M by its slope times that.
        turned = 4 * ROUNDOFF + torus.slip * torus.other * torus.period
        self._error: Reals = np.minimum(remembered, added_up) + stretch.count * turned * steepest
        # The period's rounding also stretches the time, as does that of the times since the start.
        stretched = torus.slip + ROUNDOFF * (stretch.start != 0)
        self._error += stretched * rate * (stretch.stop - stretch.start)

    @property
    def error(self) -> Reals:
        return self._error

    def maps(self, level: Integers, rows: Integers, n: Integers) -> Complexes:
        found = np.empty((*n.shape, 4 * self.generator.columns))
        for each in np.unique(level).tolist():
            series, own = self._series[each], level == each
            angles = reduced_product(self._step, n[own].astype(float))
            waves = phasor(angles.reshape(-1, 1) * np.arange(len(series) // 2))
            found[own] = (waves.view(float) @ series).reshape(*angles.shape, -1)
        return _as_maps(found)

    def walk(self, rows: Integers, n: Integers, duration: Reals, tolerance: float) -> Walk:
        turned = self._torus.turned(0 * rows, reduced_product(self._step, n.astype(float)))
        return Walk(turned, 0.0, duration, tolerance)
