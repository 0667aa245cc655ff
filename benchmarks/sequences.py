"""Pulse sequences: a scan of XY8 against QuTiP, and the cost of many steps."""

import tracemalloc
import warnings

import numpy as np
from scipy.linalg import expm

from qspin_cli import Case, scan, solve

from timing import Contender, best_times, race

DETUNING, WIDTH, DOWN, DEPHASING = 0.05, 0.1, 2e-3, 3e-3
DELAYS = np.linspace(0.5, 10, 200)
AXES = "xyxyyxyx"


def xy8(repeats: int, delay: object = "tau") -> list[dict]:
    block = [
        step
        for axis in AXES
        for step in (
            {"wait": f"{delay}/2"},
            {"angle": "pi", "axis": axis, "duration": WIDTH},
            {"wait": f"{delay}/2"},
        )
    ]
    half = {"angle": "pi/2", "duration": WIDTH / 2}
    return [half, {"repeat": repeats, "steps": block}, half]


def pieces(delay: float) -> list[tuple[float, complex]]:
    """The duration and H12 of each piece."""
    height, found = np.pi / 2 / WIDTH, []
    for k, axis in enumerate(8 * AXES):
        found += [(delay if k else delay / 2, 0), (WIDTH, height * (1 if axis == "x" else -1j))]
    return [(WIDTH / 2, height), *found, (delay / 2, 0), (WIDTH / 2, height)]


def exact(delay: float) -> float:
    rho, one = np.array([1, 0, 0, 0j]), np.eye(2)
    damping = np.diag([0, -DOWN / 2 - DEPHASING, -DOWN / 2 - DEPHASING, -DOWN])
    damping[0, 3] = DOWN
    for length, c in pieces(delay):
        H = np.array([[0, c], [np.conj(c), DETUNING]])
        rho = expm((damping - 1j * (np.kron(H, one) - np.kron(one, H.T))) * length) @ rho
    return rho[3].real


def qspin(tolerance):
    relaxation = {"down": DOWN, "dephasing": DEPHASING}
    keys = {"S1": DETUNING, "relaxation": relaxation, "tolerance": tolerance}
    case = Case(**keys, parameters={"tau": 1}, sequence=xy8(8), scan={"tau": DELAYS})
    return lambda: scan(case).final_P[::10]


def mesolve(tolerance):
    """Each kind of piece has its own solver, so that no edge is ever stepped over."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import qutip

    jumps = [DOWN**0.5 * qutip.destroy(2), (DEPHASING / 2) ** 0.5 * qutip.sigmaz()]
    options = {"method": "vern9", "atol": tolerance, "rtol": tolerance, "normalize_output": False}
    solvers = {
        c: qutip.MESolver(qutip.Qobj([[0, c], [np.conj(c), DETUNING]]), jumps, options=options)
        for _, c in pieces(1.0)
    }

    def final_P(delay):
        rho = qutip.fock_dm(2, 0)
        for length, c in pieces(delay):
            solvers[c].start(rho, 0.0)
            rho = solvers[c].step(length)
        return rho[1, 1].real

    return lambda: [final_P(delay) for delay in DELAYS[::10]]


def mesolve_whole(tolerance):
    """One call for each delay, with step coefficients and an output at every edge."""
    import qutip

    jumps = [DOWN**0.5 * qutip.destroy(2), (DEPHASING / 2) ** 0.5 * qutip.sigmaz()]
    options = {"atol": tolerance, "rtol": tolerance, "max_step": WIDTH / 2, "nsteps": 10**9}

    def final_P(delay):
        lengths, c = map(np.array, zip(*pieces(delay), (0, 0), strict=True))
        edges = np.append(0, lengths[:-1].cumsum())
        parts = [[qutip.sigmax(), c.real], [qutip.sigmay(), -c.imag]]
        H = qutip.QobjEvo([DETUNING * qutip.num(2), *parts], tlist=edges, order=0)
        result = qutip.mesolve(H, qutip.fock_dm(2, 0), edges[[0, -1]], jumps, options=options)
        return result.final_state[1, 1].real

    return lambda: [final_P(delay) for delay in DELAYS[::10]]


def growth() -> None:
    print("\nA trace of many steps, with the reading of its case")
    indexed = [{"wait": "1 + sin(k)/2"}, {"angle": "pi", "axis": "k", "duration": WIDTH}]
    alike = [{"wait": 1}, {"angle": 3, "duration": WIDTH}]
    for name, steps, counts in (
        ("that differ", indexed, (10**3, 10**4)),
        ("in like repeats", alike, (2, 2 * 10**6)),
    ):
        for count in counts:
            sequence = [{"repeat": count // 2, "index": "k", "steps": steps}]

            def run(sequence=sequence):
                return solve(Case(S1=DETUNING, sequence=sequence))

            (seconds,) = best_times([run])
            tracemalloc.start()
            run()
            memory = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            print(f"  {count:>9,} steps {name:<16}{seconds:>10.3g} s {memory:>8.1f} MB")


def run() -> None:
    race(
        "200 delays of XY8 with 64 pulses and relaxation",
        [exact(delay) for delay in DELAYS[::10]],
        1e-8,
        [
            Contender("qspin", qspin, [1e-6, 1e-8]),
            Contender("QuTiP mesolve", mesolve_whole, [1e-10, 1e-12, 1e-13], 0.1),
            Contender("QuTiP, a solver for each piece", mesolve, [1e-7, 1e-8, 1e-9, 1e-10], 0.1),
        ],
    )
    growth()
