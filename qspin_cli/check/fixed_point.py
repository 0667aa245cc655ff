"""The periodic steady state, as the fixed point of the check's own channel of one period."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from qspin_cli.maths.arrays import Numbers, Reals

# Where relaxation is so slow that the fixed point is less certain than this, it is not used.
UNCERTAIN = 1e-6

# A peak is sought within a sample of the highest ones, where these leave less than π²⁴/24! = 1e-12
# of the fastest harmonic. Newton's method needs few steps from so near.
_TAYLOR_TERMS, _NEWTON_STEPS = 24, 6


def fixed_point(channel: Numbers, error: float) -> tuple[Reals, float] | None:
    """The state (1, x, y, z) that a channel keeps, and its error. None if that is too large."""
    loss = np.eye(3) - channel[1:, 1:].real
    if not np.isfinite(loss).all():
        return None
    if not 2 * error < UNCERTAIN * (least := float(np.linalg.norm(loss, -2))):
        return None
    return np.append(1, np.linalg.solve(loss, channel[1:, 0].real)), 2 * error / least


def periodic_mean(samples: Numbers) -> tuple[Numbers, Reals]:
    """The mean along axis 0 of an even number of samples over a period, and its error.

    The error is the difference from the mean of every other sample.
    """
    mean = samples.mean(axis=0)
    return mean, np.abs(mean - samples[::2].mean(axis=0))


def periodic_peak(samples: Reals) -> tuple[float, float]:
    """The maximum of the samples' Fourier series, and its error from every other sample."""
    peak = _peak(samples)
    return peak, abs(peak - _peak(samples[::2]))


def _peak(samples: Reals) -> float:
    count, harmonics = len(samples), np.fft.rfft(samples)
    tops = ~((samples < np.roll(samples, 1)) | (samples < np.roll(samples, -1)))
    angles, terms = 2 * np.pi * np.fft.rfftfreq(count), []
    for order in range(1, _TAYLOR_TERMS + 1):
        terms.append(np.fft.irfft(harmonics, count)[tops])
        harmonics = harmonics * (1j * angles / order)
    series, x = np.array(terms), np.zeros(tops.sum())
    derivatives = polyder(series), polyder(series, 2)
    for _ in range(_NEWTON_STEPS):
        slope, bend = (polyval(x, each, tensor=False) for each in derivatives)
        x = np.clip(x - slope / np.where(bend < 0, bend, -np.inf), -1, 1)
    return float(np.maximum(polyval(x, series, tensor=False).max(), samples.max()))
