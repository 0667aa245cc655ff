"""Realizations of a noise spectrum. They serve as a term of the level, or act on the coupling."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qspin_cli.maths.angles import cosine, sine
from qspin_cli.maths.arrays import Integers, Parameter, Reals
from qspin_cli.maths.harmonics import QuarterPeriod
from qspin_cli.model.spectra import Spectrum
from qspin_cli.model.terms import ALWAYS, NO_KNOTS, Bounds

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

    @cached_property
    def amplitudes(self) -> Reals:
        """The amplitude of each harmonic, shape (mode, member)."""
        return np.ascontiguousarray((self.spectrum.weights * self.Z).T)

    @cached_property
    def deviation(self) -> float:
        """The root mean square of the strongest member."""
        return math.sqrt(float((self.amplitudes**2).sum(axis=0).max()) / 2)

    @cached_property
    def slope(self) -> float:
        """The root mean square of dξ/dt, in the member where it is largest."""
        return math.sqrt(float((self.spectrum.frequencies**2 @ self.amplitudes**2).max()) / 2)

    @cached_property
    def _bounds(self) -> Bounds:
        firsts = np.unique(np.linspace(0, self.spectrum.modes, _BANDS, endpoint=False).astype(int))
        power = np.add.reduceat(self.spectrum.weights**2, firsts)
        frequencies = np.maximum.reduceat(self.spectrum.frequencies, firsts)[power > 0]
        shares = power[power > 0] / (power.sum() or 1)

        def growth(y: Parameter) -> Parameter:
            factor = np.sqrt(np.cosh(np.multiply.outer(y, frequencies)) ** 2 @ shares)
            return factor if factor.ndim else float(factor)

        return Bounds(DEVIATIONS * self.deviation, self.spectrum.highest_frequency, growth)

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        return self._bounds

    def values(self, times: Reals) -> Reals:
        """ξ, shape (time, member), for times of shape (time, 1) or (time, member)."""
        return _by_groups(self._values, times)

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
            angles[:, odd] /= 2
            integrals = sine(angles)
            integrals[:, odd] = 2 * integrals[:, odd] ** 2
            integrals[:, frequencies == 0] = t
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


def _by_groups(function: Callable[[Reals, slice], Reals], times: Reals) -> Reals:
    """Evaluates a function once for each group of members that share their times.

    The realizations of one point of a scan lie side by side, and are such a group.
    """
    if times.shape[1] == 1:
        return function(times[:, 0], slice(None))
    firsts = np.flatnonzero((times[:, 1:] != times[:, :-1]).any(axis=0)) + 1
    groups = pairwise([0, *firsts.tolist(), times.shape[1]])
    return np.hstack([function(times[:, a], slice(a, b)) for a, b in groups])
