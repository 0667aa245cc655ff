"""The paper's truncation and its effective Hamiltonian."""

import numpy as np

from qspin_cli import Case, solve
from qspin_cli.paper.gates import effective_series

import peers
from timing import best_times, clock
from traces import TRACES, terms_of


def run() -> None:
    keys = TRACES["Short trace"]
    case = Case(**keys, series={"order": 3, "sidebands": 4})
    series, ode = best_times(
        [lambda: solve(case), peers.scipy_run(terms_of(keys), np.linspace(0, 60, 601), 1e-12)]
    )
    print(f"\nU^(3,4) of the short trace, with its exact solution: {series:.3g} s")
    print(f"  one DOP853 solve at 1e-12: {ode:.3g} s, {ode / series:.3g}x")
    print(f"H_eff to order 41: {clock(lambda: effective_series(41)):.2g} s")
