"""Noise as a function of time: ξ(t) = Σ_k weight_k·Z_k·cos(ω_k·t), or sines for the odd modes.

A `Spectrum` gives the weights and the ω_k, and each row of normal numbers Z is one realization,
which is one member of a batch. ξ is a term of the level, or acts on the coupling's amplitude or
phase.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from qspin_cli.maths.angles import Instants, cosine, sine
from qspin_cli.maths.arrays import (
    Complexes,
    Integers,
    Numbers,
    Parameter,
    Reals,
    exp,
    highest,
    larger,
    modulus,
    smaller,
)
from qspin_cli.maths.dual import NoDerivative, holds_dual, linearly, slope_of
from qspin_cli.model.envelopes import ALWAYS, NO_KNOTS, Bounds
from qspin_cli.model.spectra import Spectrum
from qspin_cli.model.wave import IdealPulse, Mistiming, Wave

# An FFT gives the series on a grid this much finer than its highest harmonic needs, and Lagrange
# interpolation through this many grid points is then exact to (π/2·OVERSAMPLING)^STENCIL ≈ 1e-15.
_OVERSAMPLING = 6
_STENCIL = 24
_OFFSETS = np.arange(_STENCIL) - (_STENCIL // 2 - 1)
_BARYCENTRIC = np.array([(-1.0) ** j * math.comb(_STENCIL - 1, j) for j in range(_STENCIL)])


class QuarterPeriod:
    """A Fourier series that can be evaluated anywhere in the first quarter of its period.

    f(x) = Re Σ_n c_n·exp(iπnx/2), for 0 ≤ x ≤ 1 and for many sets of coefficients at once. The
    time for a point does not grow with the length of the series.
    """

    def __init__(self, coefficients: Complexes) -> None:
        """The coefficients have shape (member, n), with n counting from 0."""
        from scipy import fft  # slow to import

        self._cells = int(fft.next_fast_len(_OVERSAMPLING * coefficients.shape[1] // 2 + _STENCIL))
        rows = np.arange(_OFFSETS[0], self._cells + _OFFSETS[-1] + 1)
        self._grid = np.empty((len(rows), len(coefficients)))
        for member, series in enumerate(coefficients):
            period = fft.irfft(series / 2, 4 * self._cells, norm="forward")
            self._grid[:, member] = period[rows] + series[0].real / 2

    def __call__(self, x: Reals, members: slice = slice(None)) -> Reals:
        """The values at the points x, shape (point, member)."""
        from scipy.sparse import csr_array

        position = x * self._cells
        cell = np.clip(position.astype(np.int64), 0, self._cells)
        # The shift is lost in rounding except on a grid point, whose weight then swamps the others.
        weights = _BARYCENTRIC / ((position - cell)[:, None] - _OFFSETS + 2.0**-900)
        weights /= weights.sum(axis=1, keepdims=True)
        columns = cell[:, None] + np.arange(_STENCIL)
        starts = np.arange(len(x) + 1) * _STENCIL
        matrix = csr_array((weights.ravel(), columns.ravel(), starts), (len(x), len(self._grid)))
        return np.asarray(matrix @ self._grid[:, members])


# A noise is planned for as if it stayed within so many standard deviations.
DEVIATIONS = 3

# For its bounds, the spectrum is taken in up to so many bands, each at its highest frequency.
_BANDS = 32

# Past this many modes an FFT beats the matrix product (empirical).
_FAST_FROM = 512

# The most entries of a (times × modes) matrix that exist at once.
_ENTRIES_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class NoiseRealizations:
    """Realizations of a noise: ξ(t) for each row of the normal numbers Z.

    Its bounds are three standard deviations. They only guide the choice of panels.
    """

    spectrum: Spectrum
    Z: Reals  # (member, mode)

    support = ALWAYS
    knots = NO_KNOTS

    @property
    def members(self) -> int:
        return len(self.Z)

    @cached_property
    def amplitudes(self) -> Reals:
        """The amplitude of each harmonic, shape (mode, member)."""
        return np.multiply(self.spectrum.weights[:, None], self.Z.T, order="C")

    @cached_property
    def deviation(self) -> float:
        """The root mean square of the strongest member."""
        return math.sqrt(highest((self.amplitudes**2).sum(axis=0)) / 2)

    @cached_property
    def slope(self) -> float:
        """The root mean square of dξ/dt, in the member where it is largest."""
        return math.sqrt(float((self.spectrum.frequencies**2 @ self.amplitudes**2).max()) / 2)

    @cached_property
    def _bounds(self) -> Bounds:
        bands = min(_BANDS, self.spectrum.modes)
        firsts = np.arange(bands) * self.spectrum.modes // bands
        power = np.add.reduceat(self.spectrum.weights**2, firsts)
        frequencies = np.maximum.reduceat(self.spectrum.frequencies, firsts)[held := power > 0]
        shares = power[held] / (power.sum() or 1)
        growth = partial(_growth_of_bands, frequencies, shares)  # a closure would not pickle
        return Bounds(DEVIATIONS * self.deviation, self.spectrum.highest_frequency, growth)

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        return self._bounds

    def rounded_phase(self, horizon: float) -> float:
        """The size of the numbers that its integral rounds, up to a time.

        Mode k rounds its angle ω_k·t, which its amplitude a_k/ω_k turns into about a_k·t.
        """
        return self.deviation * horizon / 2

    def values(self, times: Reals) -> Reals:
        """ξ, shape (time, member), for times of shape (time, 1) or (time, member)."""
        return _by_groups(self._values, times)

    def sample(self, instants: Instants) -> Reals:
        """ξ at instants of any shape, whose last axis becomes that of the members."""
        times = instants.since(0.0)
        rows = linearly(lambda t: t.reshape(-1, t.shape[-1]), times)
        moves = holds_dual((self.spectrum, times))
        values = _by_groups(self._moving_values if moves else self._values, rows)
        shaped: Reals = linearly(lambda x: x.reshape(*np.shape(times)[:-1], -1), values)
        return shaped

    def integral(self, times: Reals) -> Reals:
        """∫ξ from 0, with the same shapes."""
        return _by_groups(self._integral, times)

    @property
    def _takes_an_fft(self) -> bool:
        return self.spectrum.modes >= _FAST_FROM and self.spectrum.harmonic

    def _values(self, times: Reals, members: slice) -> Reals:
        if self._takes_an_fft:
            return self._transformed_values(times / self.spectrum.duration, members)
        return self._summed(self._mode_values, times, members)

    def _moving_values(self, times: Reals, members: slice) -> Reals:
        """`_values` as the plain sum of the modes, which a `Dual` can go through."""
        spectrum, rows = self.spectrum, 1 + _ENTRIES_AT_ONCE // self.spectrum.modes
        amplitudes = spectrum.weights[:, None] * self.Z[members].T
        parts = (times[first : first + rows, None] for first in range(0, len(times), rows))
        lag = math.pi / 2 * spectrum.odd
        return np.concatenate([np.cos(t * spectrum.frequencies - lag) @ amplitudes for t in parts])

    def _integral(self, times: Reals, members: slice) -> Reals:
        if not self._takes_an_fft:
            return self._summed(self._mode_integrals, times, members)
        values = self._transformed_integral(times / self.spectrum.duration, members)
        if self.spectrum.frequencies[0]:
            return values
        return values + times[:, None] * self.amplitudes[0, members]

    def _summed(self, modes_at: Callable[[Reals], Reals], times: Reals, members: slice) -> Reals:
        amplitudes = self.amplitudes[:, members]
        result = np.empty((len(times), amplitudes.shape[1]))
        rows = max(1, _ENTRIES_AT_ONCE // self.spectrum.modes)
        for first in range(0, len(times), rows):
            part = slice(first, first + rows)
            np.matmul(modes_at(times[part, None]), amplitudes, out=result[part])
        return result

    def _mode_values(self, t: Reals) -> Reals:
        return cosine(t * self.spectrum.frequencies - math.pi / 2 * self.spectrum.odd)

    def _mode_integrals(self, t: Reals) -> Reals:
        frequencies, odd = self.spectrum.frequencies, self.spectrum.odd
        angles = t * frequencies
        if self.spectrum.is_white:
            integrals = sine(angles)
        else:
            # A sine integrates to 1 − cos x = 2·sin²(x/2), which does not cancel.
            integrals = sine(angles * np.where(odd, 0.5, 1.0))
            integrals *= np.where(odd, 2 * integrals, 1.0)
            np.copyto(integrals, t, where=frequencies == 0)
        integrals /= np.where(frequencies, frequencies, 1)
        return integrals

    @property
    def _harmonics(self) -> Integers:
        """The frequencies as multiples of π/2𝒯."""
        spectrum = self.spectrum
        return np.rint(spectrum.frequencies * (2 * spectrum.duration / math.pi)).astype(np.int64)

    @cached_property
    def _transformed_values(self) -> QuarterPeriod:
        harmonics, odd = self._harmonics, self.spectrum.odd
        series = np.zeros((len(self.Z), harmonics[-1] + 1), complex)
        series.real[:, harmonics[~odd]] = self.amplitudes[~odd].T
        series.imag[:, harmonics[odd]] = -self.amplitudes[odd].T
        return QuarterPeriod(series)

    @cached_property
    def _transformed_integral(self) -> QuarterPeriod:
        """The integral from 0 of the modes that oscillate."""
        spectrum, harmonics = self.spectrum, self._harmonics
        series = np.zeros((len(self.Z), harmonics[-1] + 1), complex)
        for part, modes in (
            (series.imag, ~spectrum.odd & (harmonics > 0)),
            (series.real, spectrum.odd),
        ):
            part[:, harmonics[modes]] = -self.amplitudes[modes].T / spectrum.frequencies[modes]
        series[:, 0] = -series.real.sum(axis=1)
        return QuarterPeriod(series)


def _growth_of_bands(frequencies: Reals, shares: Reals, y: Parameter) -> Parameter:
    """The root mean square of cosh(ω·y), over bands that have these shares of the power."""
    factor = np.sqrt(np.cosh(np.multiply.outer(y, frequencies)) ** 2 @ shares)
    return factor if factor.ndim else float(factor)


def _by_groups(function: Callable[[Reals, slice], Reals], times: Reals) -> Reals:
    """Evaluates a function once for each group of members that share their times.

    The realizations of one point of a scan lie side by side, and are such a group.
    """
    if np.shape(times)[1] == 1:
        return function(times[:, 0], slice(None))
    apart = (times[:, 1:] != times[:, :-1]) | (slope_of(times[:, 1:] - times[:, :-1]) != 0)
    groups = pairwise([0, *(np.flatnonzero(apart.any(axis=0)) + 1).tolist(), len(times[0])])
    return np.concatenate([function(times[:, a], slice(a, b)) for a, b in groups], 1)


# Off the real axis, exp(iξ) grows as the exponential of an exponential. Panels are planned within
# the distance at which it has grown by exp of this, as the best one is always nearer (empirical).
_MOST_EXPONENT = 12.0

# Bounds reach up to y = this/(the highest frequency). Far beyond it, squares of cosh overflow.
_FARTHEST = 40


@dataclass(frozen=True, eq=False)
class CouplingNoise:
    """The noise sources that act on the coupling, with their realizations.

    Each `amplitude` multiplies H12 by 1 + ξ(t), and each `phase` adds ξ(t) to its carriers' θ.

    A term with neither a frequency nor a chirp has no carrier, and is multiplied by exp(iξ).
    """

    amplitude: tuple[NoiseRealizations, ...] = ()
    phase: tuple[NoiseRealizations, ...] = ()

    @property
    def sources(self) -> tuple[NoiseRealizations, ...]:
        return (*self.amplitude, *self.phase)

    @property
    def members(self) -> int:
        return max(len(noise.Z) for noise in self.sources)

    def gain_and_turn(self, instants: Instants) -> tuple[Parameter, Parameter]:
        """What the noise multiplies the coupling by, and what it adds to its phase."""
        gain = math.prod(1 + source.sample(instants) for source in self.amplitude)
        return gain, sum(source.sample(instants) for source in self.phase)

    def carrying(self, wave: Wave, instants: Instants, envelope: Numbers) -> Numbers:
        """`Wave.carrying` under this noise."""
        gain, turn = self.gain_and_turn(instants)
        carried = wave.rotating | (wave.frequency != 0) | (wave.chirp != 0)
        if not np.all(carried):
            if self.phase and holds_dual((wave.frequency, wave.chirp)):
                raise NoDerivative(what="a carrier away from 0, where phase noise acts otherwise")
            gain, turn = gain * np.exp(1j * turn * np.logical_not(carried)), turn * carried
        return gain * replace(wave, phase=wave.phase + turn).carrying(instants, envelope)

    def _growth(self, y: Parameter) -> Parameter:
        """By how much the noise's factor on the coupling can grow, at the times t + iy."""
        factor: Parameter = 1.0
        for noise in self.amplitude:
            own = noise.bounds(0.0, 0.0)
            factor = factor * (1 + own.peak * own.growth(y)) / (1 + own.peak)
        return factor * exp(self._imaginary_phase(y))

    def _imaginary_phase(self, y: Parameter) -> Parameter:
        """A bound on |Im ξ(t + iy)|, which has sinh where `growth` has cosh."""
        bounds = (noise.bounds(0.0, 0.0) for noise in self.phase)
        return sum(own.peak * modulus(own.growth(y) ** 2 - 1) ** 0.5 for own in bounds)

    @cached_property
    def _factor(self) -> Bounds:
        """The bounds of the factor by which the noise multiplies the coupling."""
        fastest = max(noise.spectrum.highest_frequency for noise in self.sources)
        reach = _FARTHEST / fastest if fastest else math.inf
        if any(noise.slope for noise in self.phase):
            distances = np.geomspace(1e-8 * reach, reach, 200)
            near = distances[self._imaginary_phase(distances) < _MOST_EXPONENT]
            reach = float(near.max(initial=distances[0]))
        return Bounds(
            math.prod(1 + noise.bounds(0.0, 0.0).peak for noise in self.amplitude),
            fastest + sum(DEVIATIONS * noise.slope for noise in self.phase),
            self._growth,
            sum(
                DEVIATIONS * noise.deviation + noise.slope * noise.spectrum.duration
                for noise in self.sources
            ),
            reach,
        )

    def widened(self, quiet: Bounds) -> Bounds:
        """The bounds of a term of the coupling under this noise, which guide the panels."""
        factor = self._factor
        return Bounds(
            quiet.peak * factor.peak,
            quiet.bandwidth + factor.bandwidth,
            lambda y: quiet.growth(y) * factor.growth(y),
            quiet.rounded_angle + factor.rounded_angle,
            smaller(quiet.reach, factor.reach),
        )

    def mistiming(self, quiet: Mistiming, coupling: tuple[Wave, ...]) -> Mistiming:
        """A sequence's timing error under this noise, given its error `quiet` without.

        A step that is early or late meets a changed noise.

        Ideal pulses are all early, so their errors add up. `per_drive` is twice the sum of shifts.
        """
        action: Parameter = 2.0
        for wave in coupling:
            if isinstance(wave, IdealPulse):
                action = larger(action, modulus(wave.amplitude) * (wave.window[1] - wave.window[0]))
        slope = sum(DEVIATIONS * noise.slope for noise in self.sources)
        own = quiet.own + quiet.per_drive / 2 * action * slope
        return Mistiming(*(self._factor.peak * x for x in quiet._replace(own=own)))
