"""Realizations of a noise spectrum, as a level term."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qspin_cli.maths.angles import sine
from qspin_cli.maths.arrays import Parameter, Reals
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
    Z: Reals  # (member, mode)

    support = ALWAYS
    knots = NO_KNOTS

    @cached_property
    def amplitudes(self) -> Reals:
        """Shape (mode, member)."""
        return np.ascontiguousarray((self.spectrum.weights * self.Z).T)

    @cached_property
    def deviation(self) -> float:
        """The root mean square of the strongest member."""
        return math.sqrt(float((self.amplitudes**2).sum(axis=0).max()) / 2)

    @cached_property
    def _bounds(self) -> Bounds:
        # The spectrum in up to 32 bands, each at its highest frequency.
        firsts = np.unique(np.linspace(0, self.spectrum.modes, 32, endpoint=False).astype(int))
        power = np.add.reduceat(self.spectrum.weights**2, firsts)
        frequencies = np.maximum.reduceat(self.spectrum.frequencies, firsts)[power > 0]
        shares = power[power > 0] / (power.sum() or 1)

        def growth(y: Parameter) -> Parameter:
            factor = np.sqrt(np.cosh(np.multiply.outer(y, frequencies)) ** 2 @ shares)
            return factor if factor.ndim else float(factor)

        return Bounds(3 * self.deviation, self.spectrum.highest_frequency, growth)

    def bounds(self, start: Parameter, stop: Parameter) -> Bounds:
        return self._bounds

    def integral(self, times: Reals) -> Reals:
        """∫ε from 0, shape (time, member), for times of shape (time, 1) or (time, member)."""
        if times.shape[1] == 1:
            return self._integral(times[:, 0], slice(None))
        # The realizations of one point of a scan lie side by side, and share their times.
        firsts = np.flatnonzero((times[:, 1:] != times[:, :-1]).any(axis=0)) + 1
        groups = pairwise([0, *firsts.tolist(), times.shape[1]])
        return np.hstack([self._integral(times[:, a], slice(a, b)) for a, b in groups])

    def _integral(self, times: Reals, members: slice) -> Reals:
        spectrum, amplitudes = self.spectrum, self.amplitudes[:, members]
        if spectrum.modes >= _FAST_FROM and spectrum.harmonic:
            values = self._transformed(times / spectrum.duration, members)
            return values if spectrum.frequencies[0] else values + times[:, None] * amplitudes[0]
        result = np.empty((len(times), amplitudes.shape[1]))
        rows = max(1, _ENTRIES_AT_ONCE // spectrum.modes)
        for first in range(0, len(times), rows):
            part = slice(first, first + rows)
            np.matmul(self._mode_integrals(times[part, None]), amplitudes, out=result[part])
        return result

    def _mode_integrals(self, t: Reals) -> Reals:
        frequencies, odd = self.spectrum.frequencies, self.spectrum.odd
        angles = t * frequencies
        if self.spectrum.is_white:
            integrals = sine(angles)
        else:
            angles[:, odd] /= 2
            integrals = sine(angles)
            integrals[:, odd] = 2 * integrals[:, odd] ** 2
            integrals[:, frequencies == 0] = t
        integrals /= np.where(frequencies, frequencies, 1)
        return integrals

    @cached_property
    def _transformed(self) -> QuarterPeriod:
        """The integral from 0 of the modes that oscillate."""
        spectrum = self.spectrum
        harmonics = np.rint(spectrum.frequencies * (2 * spectrum.duration / math.pi)).astype(int)
        series = np.zeros((len(self.Z), harmonics[-1] + 1), complex)
        for part, modes in (
            (series.imag, ~spectrum.odd & (harmonics > 0)),
            (series.real, spectrum.odd),
        ):
            part[:, harmonics[modes]] = -self.amplitudes[modes].T / spectrum.frequencies[modes]
        series[:, 0] = -series.real.sum(axis=1)
        return QuarterPeriod(series)
