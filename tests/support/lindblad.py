"""The Lindblad equation with jump operators, in long doubles. It shares no code with qspin."""

import mpmath
import numpy as np

from support.oracles import LONG, lab_hamiltonian

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _slope(H, rates, rho):
    """For H and ρ of shape (..., 2, 2)."""
    change = -1j * (H @ rho - rho @ H.conj().swapaxes(-1, -2))
    for rate, jump in (
        (rates.get("down", 0), [[0, 1], [0, 0]]),
        (rates.get("up", 0), [[0, 0], [1, 0]]),
        (rates.get("dephasing", 0) / 2, [[1, 0], [0, -1]]),
    ):
        L = np.array(jump, LONG)
        change = change + LONG(rate) * (L @ rho @ L.T - (L.T @ L @ rho + rho @ L.T @ L) / 2)
    return change


def generators(keys, t):
    """The matrices that act on (Tr ρ, x, y, z) at the times, shape (t, 4, 4)."""
    H11, H12, H22 = lab_hamiltonian(keys)[0](np.asarray(t, LONG))
    H = np.array([[H11 + 0 * t, H12], [np.conj(H12), H22 + 0 * t]]).transpose(2, 0, 1)
    changes = _slope(H[:, None], keys["relaxation"], PAULI.astype(np.clongdouble))
    return np.einsum("iab,tjba->tij", PAULI, changes).real / 2


def true_channel(keys, times):
    """From times[0], by Gragg's midpoint rule and Richardson extrapolation. Rates only."""
    times = np.asarray(times, LONG)
    pace = 2 * (lab_hamiltonian(keys)[1] + sum(keys["relaxation"].values()))
    each = int(np.diff(times).max() * pace / 0.8) + 1
    width = np.repeat(np.diff(times) / each, each)
    left = np.repeat(times[:-1], each) + width * np.tile(np.arange(each), len(times) - 1)
    table, counts, one = [], (2, 4, 6, 8, 12, 16, 24), np.eye(4, dtype=LONG)
    for row, count in enumerate(counts):
        h = (width / count)[:, None, None]
        before, now = one, one + h * generators(keys, left)
        for step in range(1, count):
            before, now = now, before + 2 * h * generators(keys, left + step * width / count) @ now
        new = [now]
        for column in range(row):
            ratio = LONG(count) ** 2 / counts[row - column - 1] ** 2
            new.append(new[-1] + (new[-1] - table[column]) / (ratio - 1))
        table = new
    channels = [one]
    for step in table[-1]:
        channels.append(step @ channels[-1])
    return np.array(channels[::each])


def harmonic_steady_state(keys, harmonics):
    """The mean P and the Bloch vector at t = 0 under g·cos(omega·t), to 30 digits.

    The harmonics of the Bloch vector obey a three-term recurrence, summed as a continued fraction.
    """
    with mpmath.workdps(40):
        down, up, dephasing = (
            mpmath.mpf(keys["relaxation"].get(name, 0)) for name in ("down", "up", "dephasing")
        )
        g, w, S1 = (mpmath.mpf(x) for x in (keys["g"], keys["omega"], keys.get("S1", 1)))
        across = (down + up) / 2 + dephasing
        A = mpmath.matrix([[-across, S1, 0], [-S1, -across, 0], [0, 0, -down - up]])
        B = mpmath.matrix([[0, 0, 0], [0, 0, -g], [0, g, 0]])
        ratios = [mpmath.zeros(3)]
        for n in range(harmonics, 0, -1):
            ratios.append((1j * n * w * mpmath.eye(3) - A - B * ratios[-1]) ** -1 * B)
        mean = mpmath.lu_solve(A + 2 * (B * ratios[-1]).apply(mpmath.re), [0, 0, up - down])
        at_zero, harmonic = mean, mean
        for ratio in ratios[:0:-1]:
            harmonic = ratio * harmonic
            at_zero = at_zero + 2 * harmonic.apply(mpmath.re)
        return float((1 - mean[2]) / 2), np.array([float(x) for x in at_zero])
