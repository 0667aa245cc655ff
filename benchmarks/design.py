"""Pulse design against qutip-qtrl's GRAPE, and the cost of a gradient.

Both get the same drift, controls, slots, bounds and first guess. GRAPE's set-up is not timed, while
qspin's time includes validating its result and solving it afresh. Every infidelity is 1 − the
average gate fidelity, worked out here from the final pulse with matrix exponentials.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import expm

from qspin_cli import Case, optimize, solve
from qspin_cli.design.objective import Objective
from qspin_cli.design.optimizing import checked_unknowns

SLOTS, DURATION, DOWN = 100, 10.0, 0.01
X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
HADAMARD, LOWERING = (X + Z) / np.sqrt(2), (X + 1j * Y) / 2
VARY = {"vary": {"coupling.0.samples": [-1, 1]}}


def cpu_times(runs: list[Callable[[], object]], rounds: int) -> list[float]:
    """The least CPU time of each. They take turns, so that a slow spell falls on all of them."""
    best = [np.inf] * len(runs)
    for _ in range(rounds):
        for index, run in enumerate(runs):
            began = time.process_time()
            run()
            best[index] = min(best[index], time.process_time() - began)
    return best


def case_of(samples: Any, down: float, **more: Any) -> Case:
    table = {"shape": "table", "interpolation": "step", "dt": DURATION / len(samples)}
    keys = {
        "S0": 0.5,
        "S1": -0.5,
        "time": {"stop": DURATION},
        "coupling": [table | {"samples": samples}],
    }
    return Case(**keys | more, relaxation={"down": down} if down else None)


def infidelity(controls: Any, down: float) -> float:
    """`controls` are those of σx and σy, shape (slot, 2)."""
    one, loss = np.eye(2), down * LOWERING.T @ LOWERING
    damping = down * np.kron(LOWERING, LOWERING) - (np.kron(loss, one) + np.kron(one, loss)) / 2
    total = np.eye(4)
    for x, y in controls:
        H = Z / 2 + x * X + y * Y
        total = (
            expm((damping - 1j * (np.kron(H, one) - np.kron(one, H.T))) * DURATION / SLOTS) @ total
        )
    return float(2 / 3 * (1 - np.trace(np.kron(HADAMARD, HADAMARD) @ total).real / 4))


def grape(guess: Any, down: float, iterations: int) -> Callable[[], Any]:
    import qutip
    from qutip_qtrl.pulseoptim import create_pulse_optimizer

    drift, controls, gate = (
        qutip.Qobj(Z / 2),
        [qutip.sigmax(), qutip.sigmay()],
        qutip.Qobj(HADAMARD),
    )
    problem, kind = (
        (drift, controls, qutip.qeye(2), gate),
        {"dyn_type": "UNIT", "fid_params": {"phase_option": "PSU"}},
    )
    if down:
        liouvillian = qutip.liouvillian(drift, [qutip.Qobj(np.sqrt(down) * LOWERING)])
        start, goal = qutip.to_super(qutip.qeye(2)), qutip.to_super(gate)
        problem, kind = (liouvillian, [qutip.liouvillian(c) for c in controls], start, goal), {}
    # Its error, 1 − |Tr V†U|/2, is 3/4 of the infidelity.
    optimizer = create_pulse_optimizer(
        *problem,
        SLOTS,
        DURATION,
        amp_lbound=-1,
        amp_ubound=1,
        fid_err_targ=0.75e-10,
        min_grad=1e-20,
        max_iter=iterations,
        **kind,
    )

    def run() -> Any:
        optimizer.dynamics.initialize_controls(guess.copy())
        return optimizer.run_optimization().final_amps

    return run


def race(title: str, seed: int, down: float, iterations: int, rounds: int) -> None:
    """With damping, qspin's goal is the infidelity that GRAPE has after so many iterations."""
    guess = np.random.default_rng(seed).uniform(-1, 1, (SLOTS, 2))
    theirs = grape(guess, down, iterations)
    reached = infidelity(theirs(), down)
    case = case_of(
        guess[:, 0] - 1j * guess[:, 1],
        down,
        target={"gate": "H", "frame": "lab"},
        optimize=VARY | {"complex": True, "goal": reached if down else 1e-10},
    )
    best = optimize(case)
    samples = best.values["coupling.0.samples"]
    ours = infidelity(np.column_stack([samples.real, -samples.imag]), down)
    own, other = cpu_times([lambda: optimize(case), theirs], rounds)
    print(
        f"  {title}, guess {seed}: qspin {1e3 * own:.1f} ms to {ours:.4g} in {best.iterations}"
        f" iterations; GRAPE {1e3 * other:.0f} ms to {reached:.4g}; {other / own:.1f}x",
        flush=True,
    )


def gradient(down: float) -> None:
    samples = np.random.default_rng(0).uniform(-1, 1, 200)
    plain = case_of(samples, down)
    case = replace(plain, target={"gate": "H"}, optimize=VARY)
    objective, at_end = (
        Objective(case, checked_unknowns(case)),
        case_of(samples, down, time=[DURATION]),
    )
    stored = replace(at_end, derivatives=["coupling.0.samples"])
    runs = [
        lambda: solve(plain),
        lambda: objective.at(samples),
        lambda: solve(at_end),
        lambda: solve(stored),
    ]
    trace, slope, last, both = cpu_times(runs, 40)
    print(
        f"  {'damped' if down else 'closed'}: infidelity and gradient {1e3 * slope:.2f} ms, or"
        f" {slope / trace:.1f} solves; a solve at one time with `derivatives`, {both / last:.1f}"
        " solves"
    )


def run() -> None:
    print("\nThe gradient by 200 samples")
    gradient(0.0)
    gradient(DOWN)
    print(f"\nA Hadamard gate from {SLOTS} slots of two controls")
    try:
        for seed in range(3):
            race("closed", seed, 0.0, 500, 5)
        for seed, iterations in enumerate((10, 30)):
            race(f"damped, {iterations} iterations of GRAPE", seed, DOWN, iterations, 2)
    except ImportError as error:
        print(f"  skipped, as {error.name} is missing; pip install '.[bench]'")
