"""Random pulse trains under Ornstein–Uhlenbeck noise, and how far their modes fall short."""

import numpy as np
from scipy.linalg import expm

from qspin_cli import Case
from qspin_cli.case.paths import with_value
from qspin_cli.evolution import Walk
from qspin_cli.noise.realizations import Realizations


def train(pulses, **keys):
    """Square pulses as (start, duration, angle, axis), in the rotating frame."""
    coupling = [
        {"shape": "square", "area": angle / 2, "start": t, "stop": t + duration}
        | {"rotating": True, "phase": -axis}
        for t, duration, angle, axis in pulses
    ]
    return Case(**{"S1": 0, "time": [pulses[-1][0] + pulses[-1][1]]} | keys, coupling=coupling)


def echoes(centres, width, span, axes=(np.pi / 2,), last_axis=0.0):
    """Half turns at these fractions of the span, between two quarter turns."""
    inner = [
        (width + span * centre - width / 2, width, np.pi, axes[index % len(axes)])
        for index, centre in enumerate(centres)
    ]
    return [(0, width, np.pi / 2, 0), *inner, (span + width, width, np.pi / 2, last_axis)]


def cpmg(count):
    return (np.arange(count) + 0.5) / count


def random_train(seed):
    """The pulses, and the case with `modes: auto`."""
    rng = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    count, span = int(between(1, 65)), between(5, 100)
    centres = [
        cpmg(count),
        cpmg(count) + rng.uniform(-0.3, 0.3, count) / count,
        np.sin(np.pi * np.arange(1, count + 1) / (2 * count + 2)) ** 2,  # Uhrig's
    ][rng.integers(3)]
    width = between(0.01, 0.9) * span * np.diff([0, *centres, 1]).min()
    axes = [(np.pi / 2,), (0,), (0, np.pi / 2), rng.uniform(0, 2 * np.pi, count)][rng.integers(4)]
    pulses = echoes(centres, width, span, axes, rng.choice([0, 0, np.pi / 2]))
    if rng.random() < 0.25:
        pulses = [(t, w, angle * rng.uniform(0.3, 1.3), axis) for t, w, angle, axis in pulses]
    tau = between(0.02, 30) * span / count
    # Roughly the phase's variance, which goes from harmless to the loss of all coherence.
    sigma = np.sqrt(between(3e-4, 4) * (1 + (np.pi * tau * count / span) ** 2) / (2 * tau * span))
    noise = {"spectrum": "ou", "sigma": sigma, "tau": tau, "seed": seed}
    return pulses, train(pulses, S1=rng.choice([0, 0, between(0.01, 1)]), noise=noise)


def limit(pulses, case, depth=40):
    """The mean Bloch vector at the end, from Kubo's stochastic Liouville equation.

    Expanded in the Hermite polynomials of the noise's value, it needs no modes and no samples.
    """
    x, y, z = -np.cross(np.eye(3)[:, None], np.eye(3))
    ladder = np.diag(np.sqrt(np.arange(1, depth)), 1)
    noise = case.noise.sigma * np.kron(ladder + ladder.T, z)
    noise -= np.kron(np.diag(np.arange(depth)) / case.noise.tau, np.eye(3))
    state, now = np.eye(3 * depth)[2], 0.0
    for start, duration, angle, axis in pulses:
        for length, rate in ((start - now, 0.0), (duration, angle / duration)):
            control = rate * (np.cos(axis) * x + np.sin(axis) * y) - case.S1 * z
            state = expm(length * (noise + np.kron(np.eye(depth), control))) @ state
        now = start + duration
    return state[:3]


def left_out(case, modes, many, realizations):
    """The mean Bloch vector with `modes` minus that with `many`, and the standard errors.

    Both have the same first coefficients. The rest come with either sign, which takes out nearly
    all the scatter.
    """
    source = Realizations(with_value(case, "noise.modes", many))
    Z, high = source.coefficients(range(realizations)), np.arange(many) >= modes
    batch = source.generator(np.vstack([Z * np.where(high, sign, 1) for sign in (0, 1, -1)]))
    top, bottom = Walk(batch, 0.0, case.stop, 1e-8).at().values[:, 0, 0]
    coherence = 2 * top.conj() * bottom
    bloch = np.array([coherence.real, coherence.imag, abs(top) ** 2 - abs(bottom) ** 2])
    differences = np.array([1, -0.5, -0.5]) @ bloch.reshape(3, 3, -1)
    return differences.mean(axis=1), differences.std(axis=1) / np.sqrt(realizations)
