"""Realizations of a noise spectrum, as a level term."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qspin_cli.maths.angles import Instants, cosine, sine
from qspin_cli.maths.arrays import Reals
from qspin_cli.maths.harmonics import QuarterPeriod
from qspin_cli.model.spectra import Spectrum
from qspin_cli.model.terms import ALWAYS, NO_KNOTS, Bounds

# Past this many modes an FFT beats the matrix product.
_FAST_FROM = 512

# The most entries of a (times × modes) matrix that exist at once.
_ENTRIES_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class Noise:
    """ε(t) for each row of Z. Its bounds are three standard deviations, which guides the panels."""

    spectrum: Spectrum
    Z: Reals  # (realization, mode)

    support = ALWAYS
    knots = NO_KNOTS
    has_primitive = True

    @property
    def members(self) -> int:
        return len(self.Z)

    @cached_property
    def _amplitudes(self) -> Reals:
        """Shape (mode, realization)."""
        return np.ascontiguousarray((self.spectrum.weights * self.Z).T)

    @cached_property
    def _deviation(self) -> float:
        return math.sqrt(float((self._amplitudes**2).sum(axis=0).max()) / 2)

    @cached_property
    def _bounds(self) -> Bounds:
        # The spectrum in up to 32 bands, each at its highest frequency.
        firsts = np.unique(np.linspace(0, self.spectrum.modes, 32, endpoint=False).astype(int))
        power = np.add.reduceat(self.spectrum.weights**2, firsts)
        frequencies = np.maximum.reduceat(self.spectrum.frequencies, firsts)[power > 0]
        shares = power[power > 0] / (power.sum() or 1)
        return Bounds(
            3 * self._deviation,
            self.spectrum.highest_frequency,
            lambda y: np.sqrt(np.cosh(y[:, None] * frequencies) ** 2 @ shares),
        )

    def bounds(self, start: float, stop: float) -> Bounds:
        return self._bounds

    def function(self, after: float) -> Callable[[float], float]:
        amplitudes, frequencies = self._amplitudes[:, 0], self.spectrum.frequencies
        shifts = self.spectrum.odd * (math.pi / 2)
        return lambda t: float(amplitudes @ np.cos(frequencies * t - shifts))

    def sample(self, instants: Instants) -> Reals:
        frequencies, shifts = self.spectrum.frequencies, self.spectrum.odd * (math.pi / 2)
        return self._combine(instants, lambda t: cosine(t * frequencies - shifts))

    def primitive(self, instants: Instants) -> Reals:
        if self.spectrum.modes < _FAST_FROM or not self.spectrum.harmonic:
            return self._combine(instants, self._mode_integrals)
        times = instants.since(0.0)
        values = self._transformed(times.ravel() / self.spectrum.duration)
        values = values.reshape(*times.shape[:-1], self.members)
        return values if self.spectrum.frequencies[0] else values + times * self._amplitudes[0]

    def primitive_size(self, horizon: float) -> float:
        # Mode k rounds its angle ω_k·t, which its amplitude a_k/ω_k turns into about a_k·t.
        return self._deviation * horizon / 2

    def _mode_integrals(self, t: Reals) -> Reals:
        frequencies, odd = self.spectrum.frequencies, self.spectrum.odd
        angles = t * frequencies
        integrals = sine(angles)
        if not self.spectrum.is_white:
            integrals[:, odd] = 2 * sine(angles[:, odd] / 2) ** 2
            integrals[:, frequencies == 0] = t
        integrals /= np.where(frequencies, frequencies, 1)
        return integrals

    def _combine(self, instants: Instants, basis: Callable[[Reals], Reals]) -> Reals:
        times = instants.since(0.0)
        flat = times.reshape(-1, 1)
        result = np.empty((len(flat), self.members))
        rows = max(1, _ENTRIES_AT_ONCE // self.spectrum.modes)
        for first in range(0, len(flat), rows):
            part = slice(first, first + rows)
            np.matmul(basis(flat[part]), self._amplitudes, out=result[part])
        return result.reshape(*times.shape[:-1], self.members)

    @cached_property
    def _transformed(self) -> QuarterPeriod:
        """The integral from 0 of the modes that oscillate."""
        spectrum = self.spectrum
        harmonics = np.rint(spectrum.frequencies * (2 * spectrum.duration / math.pi)).astype(int)
        series = np.zeros((self.members, harmonics[-1] + 1), complex)
        for part, modes in (
            (series.imag, ~spectrum.odd & (harmonics > 0)),
            (series.real, spectrum.odd),
        ):
            part[:, harmonics[modes]] = -self._amplitudes[modes].T / spectrum.frequencies[modes]
        series[:, 0] = -series.real.sum(axis=1)
        return QuarterPeriod(series)
