"""The maps of 1, 2, 4, ... periods of one tone, as Fourier series in the phase θ of another.

After each period θ is ahead by α, so M_(j+1)(θ) = M_j(θ + 2^j·α)·M_j(θ), and the shift is a factor
on each harmonic. See `doubling`.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qspin_cli.engine.maps import composed
from qspin_cli.evolution.strides.doubling import (
    PER_DOUBLING,
    Doubled,
    Stretches,
    as_maps,
    as_numbers,
    members_of,
    mended,
    plainly,
    product_of,
    unchanged,
)
from qspin_cli.evolution.walk import Walk
from qspin_cli.maths.angles import phasor, reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Integers, Reals
from qspin_cli.model.generator import Generator
from qspin_cli.model.wave import Wave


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

        chosen = members_of(self.generator, member) if len(self.period) > 1 else self.generator
        return chosen.with_waves(turn)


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
    return np.linspace(0, math.tau, 4 * harmonics, endpoint=False)


def first_maps(torus: Torus, angles: Reals) -> tuple[Complexes, Reals]:
    """M_0 as (2, column, angle, member), and each member's error."""
    members = len(torus.period)
    member = np.tile(np.arange(members), len(angles))
    turned = torus.turned(member, angles.repeat(members))
    # One stop for all is planned faster. Under a single tone, only the stops make this a batch.
    stop = float(torus.period[0]) if members == 1 < turned.members else torus.period[member]
    first, shape = Walk(turned, 0.0, stop, ROUNDOFF).at(), (len(angles), members)
    return first.values.reshape(2, -1, *shape), first.end_error.reshape(shape).max(axis=0)


def torus_levels(torus: Torus, harmonics: int) -> Iterator[Level]:
    """M_0, M_1, ... without end. Products are formed in full, so nothing aliases unseen."""
    generator, angles, members = torus.generator, angles_of(harmonics), len(torus.period)
    first, rounding = first_maps(torus, angles)
    values, left_out = as_numbers(first), np.zeros(members)
    step, orders = reduced_product(torus.other, torus.period), np.arange(harmonics)[:, None]
    relaxes = generator.columns == 4 and not generator.decays
    for shift in reduced_product(step, np.ldexp(1.0, np.arange(62))[:, None]):
        series = np.fft.rfft(values - values[0], axis=0, norm="forward")[:harmonics]
        series[0] += values[0]
        kept = np.fft.irfft(series, len(angles), axis=0, norm="forward")
        left_out = left_out + np.abs(kept - values).max(axis=(0, 2))
        memory = _memory(as_maps(kept)) if relaxes else np.ones(members)
        yield Level(series * np.where(orders, 2, 1)[..., None], rounding, left_out, memory)
        ahead = phasor(orders * shift)[..., None]
        later = np.fft.irfft(series * ahead, len(angles), axis=0, norm="forward")
        values = product_of(later, kept, generator.columns)
        if relaxes:  # relaxation forgets any error but that of the trace
            values = as_numbers(mended(generator, as_maps(values)))
        rounding, left_out = (1 + memory) * rounding + PER_DOUBLING, (1 + memory) * left_out


def _memory(maps: Complexes) -> Reals:
    """A bound on the norm of maps (2, 4, angle, member) on Bloch vectors, at any angle."""
    differences = np.stack([(maps[:, 0] - maps[:, 1]) / 2, maps[:, 2] / 2, maps[:, 3] / 2], axis=1)
    squares = 4 * (differences[0].real ** 2 + np.abs(differences[1]) ** 2).sum(axis=0)
    return np.asarray(np.minimum(1.0, 1.1 * np.sqrt(squares.max(axis=0))))


class TorusMaps(Doubled):
    """The maps of one stretch under two tones. The torus counts its time from the start."""

    def __init__(self, torus: Torus, stretch: Stretches, levels: list[Level], rate: float) -> None:
        """The `rate` is that of the fastest motion."""
        self.generator, self.stretches, self.torus = torus.generator, stretch, torus
        self.read, self.width = plainly, torus.generator.columns
        self.step = float(reduced_product(torus.other, torus.period)[0])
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
        self.harmonics = max(map(len, self._series)) // 2
        # After so many periods, nothing is left of the initial state.
        self.forgets = 2 ** sum(level.memory[0] > 1e-10 for level in levels)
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

    def _at(self, level: int, turns: Complexes) -> Complexes:
        """M_level, shape (2, column, k), from exp(iθ) for k angles."""
        series = self._series[level]
        waves = np.vander(turns, len(series) // 2, increasing=True)
        return as_maps((waves.view(float) @ series)[None])[:, :, 0]

    def maps(self, level: Integers, rows: Integers, n: Integers) -> Complexes:
        turns = phasor(reduced_product(self.step, n.astype(float)))
        return np.stack([self._at(*each) for each in zip(level, turns, strict=True)], axis=2)

    def after(self, rows: Integers, n: Integers) -> Complexes:
        return self.carried(unchanged(self.width, self.width, len(n)), np.zeros(len(n)), n)

    def carried(self, states: Complexes, angles: Reals, n: Integers) -> Complexes:
        """States (2, any, k), in place, after n periods that begin at these angles, each (k,)."""
        levels = np.arange(int(n.max()).bit_length())
        turns, factors = phasor(angles), phasor(reduced_product(self.step, np.ldexp(1.0, levels)))
        for level, factor in zip(levels.tolist(), factors, strict=True):
            if len(own := np.flatnonzero(n & 1 << level)):
                maps = self._at(level, now := turns[own])
                states[:, :, own], turns[own] = composed(maps, states.take(own, 2)), now * factor
        return states

    def walk(self, rows: Integers, n: Integers, duration: Reals, tolerance: float) -> Walk:
        turned = self.torus.turned(0 * rows, reduced_product(self.step, n.astype(float)))
        return Walk(turned, 0.0, duration, tolerance)
