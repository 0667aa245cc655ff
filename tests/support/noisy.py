"""Noisy cases for the tests, and their ξ(t) from the manual's formulas."""

import numpy as np

from qspin_cli import Case
from qspin_cli.evolution import Walk
from qspin_cli.noise.realizations import Realizations

PHI = np.arccos(-1 / 4)
BB1 = [(np.pi, 0.0), (np.pi, PHI), (2 * np.pi, 3 * PHI), (np.pi, PHI)]


def static(acts_on, sigma, **keys):
    return {"acts_on": acts_on, "spectrum": "quasi-static", "sigma": sigma, **keys}


def ou(acts_on, sigma, tau, **keys):
    return {"acts_on": acts_on, "spectrum": "ou", "sigma": sigma, "tau": tau, **keys}


def turns(pairs, rabi=np.pi):
    """Square pulses by angle and axis. They are ideal at an infinite Rabi frequency."""
    return [{"angle": angle, "axis": axis, "duration": angle / rabi} for angle, axis in pairs]


def rabi_case(rabi, stop, points=7, **keys):
    return Case(S1=0, g=rabi / 2, time={"stop": stop, "points": points}, **keys)


def harmonics(source, Z, T):
    """ω and c in ξ(t) = Re Σ c·exp(iωt), for one row of Z."""
    k = np.arange(len(Z))
    if "gamma" in source:
        return (k + 0.5) * np.pi / T, source["gamma"] * np.sqrt(2 / T) * Z
    if "tau" not in source:
        return np.zeros(1), source["sigma"] * Z
    omega, tau = (k + 1) // 2 * np.pi / T, source["tau"]
    cosine = tau * (1 - np.cos(omega * T) * np.exp(-T / tau)) / (1 + (omega * tau) ** 2)
    weights = source["sigma"] * np.sqrt(np.where(k, 2, 1) * cosine / T)
    return omega, weights * Z * np.where((k % 2 == 0) & (k > 0), -1j, 1)


def process(source, Z, T):
    omega, c = harmonics(source, Z, T)
    return lambda t: (np.exp(1j * np.multiply.outer(t, omega)) @ c).real


def processes(sources, trace, row):
    """Those of one realization of a result."""
    rows = [trace.Z, *(trace.noise[str(k)].Z for k in range(1, len(sources)))]
    return [process(s, Z[row], trace.t.max()) for s, Z in zip(sources, rows, strict=True)]


def random_drive(seed):
    """A case with one source on the coupling, whose modes are left open."""
    rng = np.random.default_rng(seed)
    kind, acts_on = seed % 5, ("amplitude", "phase")[seed // 5 % 2]
    keys = {"S1": rng.choice([0, rng.uniform(-1, 1)]), "time": {"points": 21}}
    if kind == 0:
        keys |= {"g": rng.uniform(0.1, 1), "time": {"stop": rng.uniform(5, 30), "points": 21}}
    elif kind == 1:
        keys = {"g": rng.uniform(0.1, 0.4), "omega": 1, "time": {"stop": 40, "points": 21}}
    else:
        pulse = {"duration": (kind != 2) * rng.uniform(0.1, 1)}
        if kind == 3:
            pulse |= {"shape": "gaussian", "sigma": pulse["duration"] / 6}
        count, wait = rng.integers(1, 9), {"wait": rng.uniform(0.1, 1)}
        keys["sequence"] = [
            step
            for _ in range(count)
            for step in (wait, pulse | {"angle": rng.uniform(1, 4), "axis": rng.uniform(0, 6)})
        ]
    source = ou(acts_on, 10 ** rng.uniform(-1.7, -0.7), 10 ** rng.uniform(-0.7, 1), seed=1)
    if acts_on == "amplitude" and kind != 2 and rng.random() < 0.4:
        source = {"acts_on": acts_on, "gamma": 10 ** rng.uniform(-2, -1), "seed": 1}
    return Case(**keys, noise=source)


def left_out(case, factor, realizations):
    """What so many times the modes change in a settled case's mean P, and its standard error.

    Both have the same first coefficients. The rest come with either sign, which takes out nearly
    all the scatter.
    """
    modes = case.noise.modes
    source = Realizations(case.at(**{"noise.modes": factor * modes}))
    Z, high = source.coefficients(range(realizations)), np.arange(factor * modes) >= modes
    batch = source.generator(np.vstack([Z * np.where(high, sign, 1) for sign in (0, 1, -1)]))
    P = abs(Walk(batch, 0.0, case.stop, 1e-6).at(case.time.values()).values[1, 0]) ** 2
    differences = np.array([1, -0.5, -0.5]) @ P.reshape(len(P), 3, -1)
    return differences.mean(axis=1), differences.std(axis=1) / np.sqrt(realizations)
