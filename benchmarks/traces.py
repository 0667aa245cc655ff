"""Single time traces."""

import math
from functools import partial

import numpy as np

from qspin_cli import Case, solve

import peers
from timing import Contender, race

LONG = {
    "g": 0.1,
    "e0": 0.9,
    "omega0": 0.45 * math.sqrt(2),
    "omega": 2.0,
    "time": {"stop": 1e4, "points": 2001},
}
TRACES = {
    "Long trace": LONG,
    "Short trace": LONG | {"omega0": 0.45, "time": {"stop": 60, "points": 601}},
    "Strong drive": {
        "g": 5.0,
        "e0": 20.0,
        "omega0": 0.7,
        "omega": 1.3,
        "time": {"stop": 500, "points": 601},
    },
    "Pulse": {
        "g": 0.0167,
        "omega": 1.0,
        "pulse": {"center": 300.0, "sigma": 75.0},
        "time": {"stop": 600, "points": 601},
    },
}


def terms_of(keys: dict) -> peers.Terms:
    e0, omega0, g, omega, pulse = (
        keys.get(name, 0.0) for name in ("e0", "omega0", "g", "omega", "pulse")
    )

    def terms(t, f):
        coupling = g * f.cos(omega * t)
        if pulse:
            coupling = coupling * f.exp(-0.5 * ((t - pulse["center"]) / pulse["sigma"]) ** 2)
        return e0 * f.cos(omega0 * t) if e0 else 0.0, coupling, 1.0

    return terms


def texts_of(keys: dict) -> list[str]:
    envelope = (
        "*exp(-0.5*((t-{center})/{sigma})**2)".format(**keys["pulse"]) if "pulse" in keys else ""
    )
    level = "{e0}*cos({omega0}*t)".format(**keys) if "e0" in keys else "0"
    return [level, "{g}*cos({omega}*t)".format(**keys) + envelope, "1"]


def reference(keys: dict, times: np.ndarray) -> np.ndarray:
    try:
        integrator = peers.heyoka_integrator(
            terms_of(keys), 1e-19, fp_type=np.longdouble, compact_mode=True
        )
    except ImportError:
        print("\nWithout heyoka, errors are measured against qspin at its tightest tolerance.")
        return solve(Case(**keys, tolerance=1e-16)).U[:, :, 0]
    return peers.heyoka_states(integrator, times.astype(np.longdouble))


def compare(title: str, keys: dict) -> None:
    times, terms = Case(**keys).time.values(), terms_of(keys)

    def qspin(tolerance):
        case = Case(**keys, tolerance=tolerance)
        return lambda: solve(case).U[:, :, 0]

    def heyoka(tolerance):
        return partial(peers.heyoka_states, peers.heyoka_integrator(terms, tolerance), times)

    def qutip(tolerance):
        return partial(peers.qutip_states, peers.qutip_solver(texts_of(keys), tolerance), times)

    contenders = [
        Contender("qspin", qspin, [1e-6, 1e-7, 1e-8, *peers.TOLERANCES]),
        Contender("qspin, default tolerance", qspin, [1e-12]),
        Contender("heyoka", heyoka, peers.TOLERANCES[1:]),
        Contender("heyoka, default tolerance", heyoka, [2.2e-16]),
        Contender("QuTiP vern9", qutip, peers.TOLERANCES[2:]),
        Contender("SciPy DOP853", partial(peers.scipy_run, terms, times), [1e-12, 1e-13]),
    ]
    race(title, reference(keys, times), 1e-11, contenders, lambda states: np.abs(states[:, 1]) ** 2)


def run() -> None:
    for title, keys in TRACES.items():
        compare(title, keys)
