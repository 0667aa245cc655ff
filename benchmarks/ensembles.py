"""1,000 realizations of 51 modes up to 200, on the same coefficients for all."""

import math
from functools import partial

import numpy as np

from qspin_cli import Case, solve

import peers
from timing import Contender, race

TIMES = np.linspace(0, 200, 201)
MODES = (np.arange(51) + 0.5) * math.pi / 200
WEIGHT = 0.1 * math.sqrt(2 / 200)


def terms(t, f):
    return f.sum([f.par[k] * f.cos(w * t) for k, w in enumerate(MODES)]), 0.1 * f.cos(t), 1.0


def run() -> None:
    keys = {
        "g": 0.1,
        "omega": 1,
        "time": TIMES,
        "noise": {"gamma": 0.1, "modes": 51, "realizations": 1000, "seed": 1},
    }
    tightest = solve(Case(**keys, tolerance=1e-16))
    amplitudes = WEIGHT * tightest.Z

    def qspin(tolerance):
        case = Case(**keys, tolerance=tolerance)
        return lambda: solve(case).U[..., 0]

    def heyoka(tolerance, width=2):
        integrator = peers.heyoka_integrator(terms, tolerance, batch=width)
        return lambda: peers.heyoka_batches(
            integrator, amplitudes.T, np.repeat(TIMES[:, None], 1000, 1)
        )

    def qutip(tolerance):
        rows = [{f"a{k}": a for k, a in enumerate(row)} for row in amplitudes[:25]]
        level = "+".join(f"real(a{k})*cos({w}*t)" for k, w in enumerate(MODES))
        solver = peers.qutip_solver([level, "0.1*cos(t)", "1"], tolerance, rows[0])
        return lambda: [peers.qutip_states(solver, TIMES, row) for row in rows]

    race(
        "Ensemble (errors are against qspin at its tightest tolerance)",
        tightest.U[..., 0],
        1e-11,
        [
            Contender("qspin", qspin, [1e-7, 1e-8, *peers.TOLERANCES]),
            Contender("qspin, default tolerance", qspin, [1e-12]),
            Contender("heyoka, batch mode", heyoka, peers.TOLERANCES[2:]),
            Contender("heyoka, batch mode, its defaults", partial(heyoka, width=1), [2.2e-16]),
            Contender("QuTiP vern9", qutip, peers.TOLERANCES[3:], 25 / 1000),
        ],
    )
