"""Scans: one tone, two tones, and a chevron."""

import math
from functools import partial

import numpy as np

from qspin_cli import Case, scan, solve

import peers
from timing import Contender, best_times, race

OMEGA0 = np.linspace(0.2, 1.2, 2000)
PHASES = np.linspace(0, 2 * math.pi, 96)


def one_tone() -> None:
    """qspin finds max_P to 1e-8. The peers only compute one period at 96 times, to 1e-8 too."""
    grids = PHASES[:, None] / OMEGA0
    exact = np.array(
        [
            solve(Case(g=0.1, e0=0.1, omega0=w, time=t)).U[:, :, 0]
            for w, t in zip(OMEGA0, grids.T, strict=True)
        ]
    )

    def qspin(resonances):
        case = Case(g=0.1, e0=0.1, scan={"omega0": "0.2:1.2:2000", "resonances": resonances})
        return lambda: scan(case).error_estimate

    def heyoka(tolerance):
        integrator = peers.heyoka_integrator(
            lambda t, f: (0.1 * f.cos(f.par[0] * t), 0.1, 1.0), tolerance, batch=2
        )
        return lambda: peers.heyoka_batches(integrator, OMEGA0[None], grids)

    def qutip(tolerance):
        solver = peers.qutip_solver(["0.1*cos(w*t)", "0.1", "1"], tolerance, {"w": 1.0})
        return lambda: [peers.qutip_states(solver, PHASES / w, {"w": w}) for w in OMEGA0]

    race(
        "One-tone scan, 2,000 points (qspin's error is its own estimate)",
        exact,
        1e-8,
        [
            Contender("qspin, maxima only", lambda _: qspin(False), [1e-12], gives_error=True),
            Contender(
                "qspin, with the resonances", lambda _: qspin(True), [1e-12], gives_error=True
            ),
            Contender("heyoka, batch mode", heyoka, [1e-7, 1e-8, *peers.TOLERANCES]),
            Contender("QuTiP vern9", qutip, [1e-8, *peers.TOLERANCES]),
        ],
    )


def dense_maximum(omega0: float, cut: int) -> float:
    """max_P from all eigenvectors of Shirley's matrix with |n| ≤ cut and |m| ≤ cut/2, on a grid."""
    n, m = np.arange(-cut, cut + 1), np.arange(-(cut // 2), cut // 2 + 1)
    energy = np.diag(np.add.outer(n * omega0, m * 1.5).ravel())
    hop_n, hop_m = (np.eye(len(k), k=1) + np.eye(len(k), k=-1) for k in (n, m))
    level, coupling = 0.1 * np.kron(hop_n, np.eye(len(m))), 0.05 * np.kron(np.eye(len(n)), hop_m)
    vectors = np.linalg.eigh(
        np.block([[energy + level, coupling], [coupling, energy + np.eye(len(energy))]])
    )[1]
    modes = vectors.T.reshape(-1, 2, len(n), len(m))
    mode = modes[((modes**2).sum(axis=1) * np.add.outer(n**2, m**2)).sum(axis=(1, 2)).argmin()]
    best, spacing = np.zeros(2), 2 * math.pi / 32
    for _ in range(4):  # each grid covers two cells of the one before
        x, y = best[:, None] + spacing * np.arange(-16, 17)
        a, b = np.abs(np.exp(1j * np.outer(x, n)) @ mode @ np.exp(1j * np.outer(m, y)))
        values = b * abs(mode[0].sum()) + a * abs(mode[1].sum())
        row, column = np.unravel_index(values.argmax(), values.shape)
        best, spacing = np.array([x[row], y[column]]), spacing / 16
    return float(values.max() ** 2)


def two_tones() -> None:
    points = np.linspace(0.2, 1.2, 256) * (1 + math.pi * 1e-4)
    sample = points[::8]

    def qspin(tolerance):
        request = {"omega0": points, "resonances": False}
        case = Case(g=0.1, e0=0.2, omega=1.5, tolerance=tolerance, scan=request)
        return lambda: scan(case).max_P[::8]

    race(
        "Two-tone scan, 256 points",
        [dense_maximum(w, 14) for w in sample],
        1e-5,
        [
            Contender("qspin", qspin, [5e-3, 1e-3, 1e-4, 1e-12]),
            Contender("qspin, default tolerance", qspin, [1e-12]),
            Contender(
                "dense Floquet matrix",
                lambda cut: lambda: [dense_maximum(w, cut) for w in sample],
                range(4, 14),
                1 / 8,
            ),
        ],
    )


def strong_tones() -> None:
    """No box of harmonics that a dense matrix can hold has these modes."""
    request = {"omega0": np.linspace(0.2, 1.2, 48) * (1 + math.pi * 1e-4), "resonances": False}
    case = Case(g=1, e0=3, omega=1.5, scan=request)
    (seconds,), result = best_times([partial(scan, case)]), scan(case)
    flagged = np.count_nonzero(result.status)
    print(f"\nTwo strong tones, 48 points: {seconds:.3g} s, {flagged} of them flagged")


def chevron() -> None:
    """qspin reads the durations of each detuning off one run, and so may QuTiP."""
    detunings, durations = np.linspace(-0.5, 0.5, 200), np.linspace(1, 100, 200)
    S1, stop = (grid.ravel() for grid in np.meshgrid(detunings, durations, indexing="ij"))
    order = np.random.default_rng(0).permutation(len(S1))
    rate = np.hypot(S1 / 2, 0.1)
    pulse = {"shape": "square", "amplitude": 0.1, "start": 0, "stop": 1}

    def qspin(tolerance):
        case = Case(
            coupling=[pulse],
            time=[100],
            tolerance=tolerance,
            scan={"S1": detunings, "coupling.0.stop": durations},
        )
        return lambda: scan(case).final_P.ravel()[order]

    def qutip(tolerance):
        solver = peers.qutip_solver(["0", "0.1", "d"], tolerance, {"d": 1.0})
        return lambda: [
            abs(peers.qutip_states(solver, [0, stop[i]], {"d": S1[i]})[1, 1]) ** 2
            for i in order[:1000]
        ]

    def qutip_by_rows(tolerance):
        solver, times = (
            peers.qutip_solver(["0", "0.1", "d"], tolerance, {"d": 1.0}),
            np.append(0, durations),
        )
        return lambda: (
            np.abs([peers.qutip_states(solver, times, {"d": d})[1:, 1] for d in detunings]) ** 2
        ).ravel()[order]

    race(
        "Chevron of a square pulse's duration, 200 x 200",
        ((0.1 / rate * np.sin(rate * stop)) ** 2)[order],
        1e-10,
        [
            Contender("qspin", qspin, peers.TOLERANCES),
            Contender("QuTiP vern9, a run for each point", qutip, peers.TOLERANCES, 1000 / len(S1)),
            Contender("QuTiP vern9, a run for each row", qutip_by_rows, peers.TOLERANCES),
        ],
    )


def pulse_chevron() -> None:
    areas, detunings = np.linspace(0, 2 * math.pi, 200), np.linspace(-1, 1, 200)
    keys = {
        "pulse": {"center": 25, "sigma": 5},
        "time": [50],
        "scan": {"S1": detunings, "pulse.area": areas},
    }
    order = np.random.default_rng(0).permutation(200 * 200)
    points = [
        {"d": detunings[i // 200], "a": areas[i % 200] / (5 * math.sqrt(math.tau))}
        for i in order[:500]
    ]

    def qspin(tolerance):
        case = Case(**keys, tolerance=tolerance)
        return lambda: scan(case).final_P.ravel()[order]

    def qutip(tolerance):
        solver = peers.qutip_solver(["0", "a*exp(-0.02*(t-25)**2)", "d"], tolerance, points[0])
        return lambda: [
            abs(peers.qutip_states(solver, [0, 50], point)[1, 1]) ** 2 for point in points
        ]

    race(
        "Chevron of a Gaussian's area, 200 x 200 (errors are against qspin at its tightest)",
        qspin(1e-16)(),
        1e-10,
        [
            Contender("qspin", qspin, peers.TOLERANCES),
            Contender("QuTiP vern9", qutip, peers.TOLERANCES, len(points) / len(order)),
        ],
    )


def keys_alike() -> None:
    """Every key is scanned in batches, so none should cost much more than another."""
    keys = {"omega": 1, "pulse": {"center": 150, "sigma": 20}, "time": {"stop": 300}}
    axes = {
        "pulse.area": "0.1:6:2000",
        "pulse.sigma": "10:30:2000",
        "pulse.center": "100:200:2000",
        "decay": "0:0.02:2000",
    }
    cases = [Case(**keys, scan={name: grid}) for name, grid in axes.items()]
    times = best_times([partial(scan, case) for case in cases])
    print("\n2,000 points of a pulse, along each of four keys")
    for name, seconds in zip(axes, times, strict=True):
        print(f"  {name:<34}{seconds:>10.4g} s {seconds / times[0]:>8.3g}x")


def run() -> None:
    one_tone()
    two_tones()
    strong_tones()
    pulse_chevron()
    chevron()
    keys_alike()
