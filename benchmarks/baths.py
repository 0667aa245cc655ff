"""A sweep through a crossing in an ohmic bath, against QuTiP's Bloch–Redfield solver."""

import io
import warnings
from contextlib import redirect_stderr, redirect_stdout

import numpy as np

from qspin_cli import Case, solve

from timing import Contender, race

SPEED, COUPLING, STRENGTH, TEMPERATURE, END = 0.05, 0.4, 0.01, 0.5, 100.0
KEYS = {
    "S1": 0,
    "g": COUPLING,
    "level": [{"shape": "ramp", "amplitude": SPEED}],
    "baths": {"b": {"operator": "z", "strength": STRENGTH, "temperature": TEMPERATURE}},
    "time": {"start": -END, "stop": END, "points": 201},
}
TIMES = Case(**KEYS).time.values()
SPECTRUM = f"{STRENGTH}*(w/(1 - exp(-w/{TEMPERATURE})) if abs(w) > 1e-9 else {TEMPERATURE})"


def qspin(tolerance):
    case = Case(**KEYS, tolerance=tolerance)
    return lambda: solve(case).P


def brmesolve(tolerance, method):
    """With compiled coefficients and dense matrices, which is its fastest form."""
    import Cython  # noqa: F401  (without it, QuTiP would silently interpret the coefficients)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import qutip

    lower, upper, x, z = (
        op.to("dense") for op in (qutip.fock_dm(2, 0), qutip.num(2), qutip.sigmax(), qutip.sigmaz())
    )
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # the compiler's chatter
        H = qutip.QobjEvo([COUPLING * x, [lower, f"{SPEED}*t"]])
        spectrum = qutip.coefficient(SPECTRUM, args={"w": 0.0})
    options = {"method": method, "atol": tolerance, "rtol": tolerance, "nsteps": 10**9}
    solver = qutip.BRSolver(H, [(z, spectrum)], options=options | {"tensor_type": "dense"})
    return lambda: solver.run(lower, TIMES, e_ops=[upper]).expect[0]


def run() -> None:
    tolerances = 10.0 ** -np.arange(6, 15)
    contenders = [
        Contender("qspin", qspin, tolerances),
        Contender("qspin, default tolerance", qspin, [1e-12]),
        *(
            Contender(f"QuTiP brmesolve, {m}", lambda tol, m=m: brmesolve(tol, m), tolerances[2:])
            for m in ("vern9", "adams")
        ),
    ]
    race("A sweep through a crossing in a bath", qspin(1e-15)(), 1e-10, contenders)
