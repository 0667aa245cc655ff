"""The long trace with relaxation. The peers follow one state, and qspin the whole channel."""

import io
import math
import warnings
from contextlib import redirect_stderr, redirect_stdout
from functools import partial

import numpy as np

from qspin_cli import Case, solve

import peers
from timing import Contender, best_times, race
from traces import LONG, terms_of, texts_of

DOWN, DEPHASING = 2e-4, 3e-4
KEYS = LONG | {"relaxation": {"down": DOWN, "dephasing": DEPHASING}}
TIMES = Case(**KEYS).time.values()


def qspin(tolerance):
    case = Case(**KEYS, tolerance=tolerance)
    return lambda: solve(case).P


def bloch_vector(tolerance, kind=float):
    import heyoka

    x, y, z = heyoka.make_vars("x", "y", "z")
    top, coupling, bottom = terms_of(LONG)(heyoka.time, heyoka)
    splitting, across = top - bottom, DOWN / 2 + DEPHASING
    system = [
        (x, -splitting * y - across * x),
        (y, splitting * x - across * y - 2 * coupling * z),
        (z, 2 * coupling * y + DOWN * (1 - z)),
    ]
    options = {"fast_math": True} if kind is float else {"fp_type": kind, "compact_mode": True}
    integrator = heyoka.taylor_adaptive(system, np.zeros(3, kind), tol=kind(tolerance), **options)
    times = TIMES.astype(kind)

    def run():
        integrator.time, integrator.state[:] = kind(0), (0, 0, 1)
        return (1 - integrator.propagate_grid(times)[-1][:, 2]) / 2

    return run


def mesolve(tolerance):
    import Cython  # noqa: F401  (without it, QuTiP would silently interpret the coefficients)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import qutip

    lower, upper, flip = (
        op.to("dense") for op in (qutip.fock_dm(2, 0), qutip.num(2), qutip.sigmax())
    )
    jumps = [math.sqrt(DOWN) * qutip.destroy(2), math.sqrt(DEPHASING / 2) * qutip.sigmaz()]
    level, coupling, _ = texts_of(LONG)
    options = {"method": "vern9", "atol": tolerance, "rtol": tolerance, "nsteps": 10**9}
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # the compiler's chatter
        H = qutip.QobjEvo([upper, [lower, level], [flip, coupling]])
    solver = qutip.MESolver(
        H, [jump.to("dense") for jump in jumps], options=options | {"normalize_output": False}
    )
    return lambda: solver.run(lower, TIMES, e_ops=[upper]).expect[0]


def general_jumps() -> None:
    """The same trace under a jump σx, which needs the kernel's general mode, against `down`."""
    print("\nLong trace with a general jump\n")
    print("| Rate | `down` | Jump `x` | Ratio |\n|---|---|---|---|")
    for rate in (DOWN, 0.01, 0.05, 1.0):
        losses = {"down": rate}, {"jumps": [{"operator": "x", "rate": rate}]}
        runs = [partial(solve, Case(**LONG, relaxation=loss)) for loss in losses]
        down, flips = best_times(runs, budget=0.5)
        print(f"| {rate:g} | {1e3 * down:.3g} ms | {1e3 * flips:.3g} ms | {flips / down:.1f} |")


def heat_and_work() -> None:
    """The same trace with and without its flows of energy."""
    print("\nLong trace with heat and work\n")
    print("| Loss | Observed | Without | With | Ratio |\n|---|---|---|---|---|")
    by_term = ["work.e0", "work.g"]
    bath = {"b": {"operator": "x", "strength": 1e-3, "temperature": 0.5}}
    for name, keys, observed in (
        ("None", LONG, by_term),
        ("Rates", KEYS, ["work", "heat"]),
        ("Rates", KEYS, ["work", "heat", *by_term]),
        ("A bath", LONG | {"baths": bath, "time": {"stop": 1e3, "points": 201}}, ["work", "heat"]),
    ):
        runs = [partial(solve, Case(**keys, **more)) for more in ({}, {"observe": observed})]
        plain, flows = best_times(runs, budget=0.5)
        times = f"{1e3 * plain:.3g} ms | {1e3 * flows:.3g} ms | {flows / plain:.1f}"
        print(f"| {name} | {', '.join(observed)} | {times} |")


def run() -> None:
    try:
        exact = bloch_vector(1e-19, np.longdouble)()
    except ImportError:
        print("\nWithout heyoka, errors are measured against qspin at its tightest tolerance.")
        exact = qspin(1e-16)()
    contenders = [
        Contender("qspin", qspin, [1e-6, 1e-7, 1e-8, *peers.TOLERANCES]),
        Contender("qspin, default tolerance", qspin, [1e-12]),
        Contender("heyoka", bloch_vector, peers.TOLERANCES),
        Contender("QuTiP mesolve, vern9", mesolve, peers.TOLERANCES[1:]),
    ]
    race("Long trace with relaxation", exact, 1e-11, contenders)
    general_jumps()
    heat_and_work()
