"""A Floquet mode of two tones without loss, as a function of one tone's phase θ.

A period of the other tone has the map M(θ), and advances θ by α. The mode is the function with

    M(θ)·v(θ) = λ·v(θ + α).

α is first rounded so that 2^46 periods bring θ back exactly. Their map, which comes from doubling,
then has v(θ) for an eigenvector. That takes no guess, however strong the drive or narrow a line.
Newton's method restores the true α, and its residual tells the error.

A matrix of SU(2) is held as its first column, and a function by its values at even angles.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qspin_cli.evolution.walk import Maps
from qspin_cli.maths.angles import phasor, reduced_product
from qspin_cli.maths.arrays import ROUNDOFF, Complexes, Reals, squared_modulus

# With more levels, rounding would leave the last map no digit.
_LEVELS = 46
# A function has so many values at first. They double once its upper harmonics pass this size.
_FEWEST_ANGLES, _FAINT = 32, 1e-9
# A symmetry may make that map ±1. So small a turn in each period gives it an axis.
_NUDGE = 1e-12j
_NEWTON_STEPS = 6


def even_angles(count: int) -> Reals:
    return np.linspace(0, math.tau, count, endpoint=False)


def partner(state: Complexes) -> Complexes:
    """The state (2, ...) that is orthogonal to another, as the second mode is to the first."""
    return np.array([-state[1].conj(), state[0].conj()])


def _times(later: Complexes, earlier: Complexes) -> Complexes:
    return np.asarray(later * earlier[0] + partner(later) * earlier[1])


def _series(values: Complexes | Reals) -> Complexes:
    return np.fft.fft(values, norm="forward")


def _values(series: Complexes, count: int) -> Complexes:
    """A series at `count` even angles, which are at least as many as it has terms."""
    if (size := series.shape[-1]) < count:
        series = np.insert(series, [size // 2] * (count - size), 0, axis=-1)
    return np.fft.ifft(series, norm="forward")


def resampled(values: Complexes | Reals, count: int) -> Complexes:
    """A function at more of the even angles."""
    return _values(_series(values), count)


def _upper_half(series: Complexes) -> float:
    quarter = series.shape[-1] // 4
    return float(np.abs(series[:, quarter:-quarter]).max())


class DoubledMode(NamedTuple):
    """The mode v(θ), of unit length."""

    values: Complexes  # (2, angle)
    angle: float  # of λ
    residual: float  # the largest |M·v − λ·v|
    map_error: float  # of M
    gap: float  # the least |λ·exp(ikα) − λ̄| among its harmonics k

    def at(self, angles: Reals) -> Complexes:
        """The states (2, angle). Each exp(ikθ) is a product of two from short tables."""
        count = self.values.shape[1]
        width = 2 ** (count.bit_length() // 2)
        series = np.fft.fftshift(_series(self.values), axes=1).reshape(2, -1, width)
        fine, coarse = np.arange(width), np.arange(-count // 2, count // 2, width)
        within = series @ phasor(np.outer(fine, angles))
        return np.asarray((within * phasor(np.outer(coarse, angles))).sum(axis=1))


def doubled_mode(period: Callable[[Reals], Maps], step: float, most: int) -> DoubledMode | None:
    """The mode for α = `step`, unless it needs over `most` angles. `period` gives M at angles."""
    count = _FEWEST_ANGLES
    while True:
        maps = period(even_angles(count))
        (a, b), (c, d) = U = maps.values[:, :, 0]
        first = U[:, 0] * phasor(np.unwrap(np.angle(a * d - b * c)) / -2)
        if (tail := _upper_half(_series(first))) < _FAINT:
            break
        if (count := 2 * count) > most:
            return None
    if (last := _doubled(first + _NUDGE, step, most)) is None:
        return None
    error = float(maps.end_error.max()) + tail**1.5  # the series falls on as it has so far
    return _polished(resampled(first, last.shape[1]), _eigenvectors(last), step, error)


def _doubled(values: Complexes, step: float, most: int) -> Complexes | None:
    """The map of 2^_LEVELS periods, with α rounded to an odd multiple of 2π/2^_LEVELS."""
    turns, series = round(step / math.tau * 2**_LEVELS) | 1, _series(values)
    orders = np.fft.fftfreq(count := values.shape[1], 1 / count)
    for level in range(_LEVELS):
        shift = (turns << level) % 2**_LEVELS * (math.tau / 2**_LEVELS)
        values = _times(_values(series * phasor(orders * shift), count), values)
        if level % 8 == 7:
            values /= np.sqrt(squared_modulus(values).sum(axis=0))
        if _upper_half(series := _series(values)) > _FAINT:
            if (count := 2 * count) > most:
                return None
            orders, series = (
                np.fft.fftfreq(count, 1 / count),
                _series(values := _values(series, count)),
            )
    return values


def _eigenvectors(maps: Complexes) -> Complexes:
    """One eigenvector of each map, with phases that make them a smooth function."""
    across, z = 1j * maps[1], -maps[0].imag
    larger = np.hypot(np.abs(across), z) + np.abs(z) + 1e-100
    v = np.where(z < 0, [across.conj(), larger], [larger, across]) / np.hypot(larger, abs(across))
    turned = np.angle((v.conj() * np.roll(v, 1, axis=1)).sum(axis=0)).cumsum()
    rest = math.remainder(turned[-1], math.tau)
    return np.asarray(v * phasor(turned - np.linspace(0, rest, len(z), endpoint=False)))


def _polished(maps: Complexes, v: Complexes, step: float, error: float) -> DoubledMode:
    """Newton's method. It evens out the phase of λ, and then mixes in the other mode."""
    count, floor = v.shape[1], 8 * ROUNDOFF
    ahead = phasor(reduced_product(step, np.fft.fftfreq(count, 1 / count)))

    def solved(source: Complexes | Reals, divisor: Complexes) -> Complexes:
        series = _series(source)
        series[np.abs(series) < floor / math.sqrt(count)] = 0  # a small divisor would magnify it
        return np.asarray(series * divisor.conj() / (squared_modulus(divisor) + floor**2))

    def seen_from_ahead(v: Complexes) -> Complexes:
        a, b = _values(_series(v) * ahead, count)
        return _times(np.array([a.conj(), -b]), _times(maps, v))

    found = DoubledMode(v, 0.0, 2.0, error, 0.0)
    for _ in range(_NEWTON_STEPS):
        kept = seen_from_ahead(v)[0]
        phase = np.unwrap(np.angle(kept * kept[0].conj()))
        angle = float(phase.mean() + np.angle(kept[0]))
        v = v * phasor(_values(solved(phase, ahead - 1), count).real)
        (kept, lost), factor = seen_from_ahead(v), np.exp(1j * angle)
        residual = float(np.hypot(np.abs(kept - factor), np.abs(lost)).max())
        if not residual + floor < found.residual / 2:
            break
        divisor = factor * ahead - factor.conj()
        found = DoubledMode(v, angle, residual, error, float(np.abs(divisor).min()))
        mixed = solved(lost, divisor)
        mixed = _values(mixed / (0.5 + np.hypot(0.5, np.abs(mixed))), count)  # Jacobi's rotation
        v = (v + mixed * partner(v)) / np.sqrt(1 + squared_modulus(mixed))
    return found
