"""The periodic steady state, as the fixed point of the check's own channel of one period."""

import numpy as np

from qspin_cli.maths.arrays import Numbers, Reals

# Where relaxation is so slow that the fixed point is less certain than this, it is not used.
UNCERTAIN = 1e-6


def fixed_point(channel: Numbers, error: float) -> tuple[Reals, float] | None:
    """(1, x, y, z) and the error of the Bloch vector, or None if that would be too large."""
    loss = np.eye(3) - channel[1:, 1:].real
    if not np.isfinite(loss).all():
        return None
    if not 2 * error < UNCERTAIN * (least := float(np.linalg.norm(loss, -2))):
        return None
    return np.append(1, np.linalg.solve(loss, channel[1:, 0].real)), 2 * error / least


def periodic_mean(samples: Numbers) -> tuple[Numbers, Reals]:
    """Along axis 0, of an even number of samples over a period. Half of them give its error."""
    mean = samples.mean(axis=0)
    return mean, np.abs(mean - samples[::2].mean(axis=0))
