"""A map of the periodic steady state: the Landau–Zener–Stückelberg interferogram."""

import io
import math
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from qspin_cli import Case, scan

from timing import QSPIN, Contender, process, race

G, DOWN, DEPHASING, SIDE = 0.1, 1e-3, 7e-3, 100  # and omega0 = 1
E0, S1 = np.linspace(0, 10, SIDE), np.linspace(-5, 5, SIDE)

# The points in a random order, so that the first few are a fair sample.
ORDER = np.random.default_rng(0).permutation(SIDE * SIDE)
POINTS = np.array([E0[ORDER // SIDE], S1[ORDER % SIDE]])
QUTIP_POINTS = 20

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13)


def by_harmonics(count: int = 45) -> np.ndarray:
    """The mean P from the recurrence of the Bloch vector's harmonics, as a continued fraction."""
    e0, S1 = POINTS[:, :, None, None]
    turn, across = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 0]]), DOWN / 2 + DEPHASING
    constant = np.array([[-across, 0, 0], [0, -across, -2 * G], [0, 2 * G, -DOWN]]) - S1 * turn
    link, ratio = e0 / 2 * turn, np.zeros((3, 3))
    for n in range(count, 0, -1):
        ratio = np.linalg.solve(1j * n * np.eye(3) - constant - link @ ratio, link)
    return (1 - np.linalg.solve(constant + 2 * (link @ ratio).real, [0, 0, -DOWN])[:, 2]) / 2


def qspin(tolerance):
    rates = {"down": DOWN, "dephasing": DEPHASING}
    case = Case(g=G, omega0=1, relaxation=rates, tolerance=tolerance, scan={"e0": E0, "S1": S1})
    return lambda: scan(case).steady_P.ravel()[ORDER]


def heyoka_map(tolerance):
    """One run gives the period's affine map, and the integral of z along each of its columns."""
    import heyoka

    splitting, across = (
        heyoka.par[0] * heyoka.cos(heyoka.time) - heyoka.par[1],
        DOWN / 2 + DEPHASING,
    )
    system = []
    for column in range(4):
        x, y, z, total = heyoka.make_vars(*(f"{name}{column}" for name in "xyzs"))
        pull = 2 * G * y - DOWN * z
        system += [
            (x, -splitting * y - across * x),
            (y, splitting * x - across * y - 2 * G * z),
            (z, pull + DOWN if column == 3 else pull),
            (total, z),
        ]
    width = 2 * heyoka.recommended_simd_size()
    integrator = heyoka.taylor_adaptive_batch(
        system, np.zeros((16, width)), tol=tolerance, fast_math=True
    )
    start = np.diag([1.0, 1, 1, 0]).reshape(16, 1)
    # In the grid's own order the members of a batch take like steps.
    points = np.array([E0.repeat(SIDE), np.tile(S1, SIDE)])
    points = np.pad(points, ((0, 0), (0, -SIDE * SIDE % width)), "edge")

    def run():
        ends = np.empty((16, points.shape[1]))
        for first in range(0, points.shape[1], width):
            integrator.pars[:], integrator.state[:] = points[:, first : first + width], start
            integrator.set_time(0.0)
            integrator.propagate_until(math.tau)
            ends[:, first : first + width] = integrator.state
        maps = ends.reshape(4, 4, -1).T  # (point, row, column)
        state = np.linalg.solve(np.eye(3) - maps[:, :3, :3], maps[:, :3, 3:])[..., 0]
        mean = (np.vecdot(maps[:, 3, :3], state) + maps[:, 3, 3]) / math.tau
        return ((1 - mean) / 2)[ORDER]

    return run


def qutip_operators():
    """The module, the projectors on the two levels, the coupling and the jumps, all dense."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import qutip

    jumps = [math.sqrt(DOWN) * qutip.destroy(2), math.sqrt(DEPHASING / 2) * qutip.sigmaz()]
    operators = [qutip.fock_dm(2, 0), qutip.fock_dm(2, 1), G * qutip.sigmax(), *jumps]
    lower, upper, coupling, *jumps = (operator.to("dense") for operator in operators)
    return qutip, lower, upper, coupling, jumps


def qutip_continued_fraction(harmonics):
    qutip, lower, upper, coupling, jumps = qutip_operators()
    # Releases before 5.3 have only the older name.
    steady = getattr(qutip, "steadystate_fourier", None) or qutip.steadystate_floquet

    def mean(e0, S1):
        return steady(S1 * upper + coupling, jumps, e0 * lower, 1.0, harmonics)[1, 1].real

    return lambda: [mean(*point) for point in POINTS.T[:QUTIP_POINTS]]


def qutip_propagator(tolerance):
    """The map at 32 phases, by one compiled solver for all points, and then its fixed point."""
    import Cython  # noqa: F401  (without it, QuTiP would silently interpret the coefficients)

    qutip, lower, upper, coupling, jumps = qutip_operators()
    options = {"method": "vern9", "atol": tolerance, "rtol": tolerance, "normalize_output": False}
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # the compiler's chatter
        H = qutip.QobjEvo([coupling, [lower, "a*cos(t)"], [upper, "b"]], args={"a": 1.0, "b": 1.0})
    solver = qutip.MESolver(H, jumps, options=options)
    identity, times = qutip.to_super(qutip.qeye(2)).to("dense"), np.linspace(0, math.tau, 33)

    def mean(e0, S1):
        maps = np.array(
            [U.full() for U in solver.run(identity, times, args={"a": e0, "b": S1}).states]
        )
        balance = np.vstack([[1, 0, 0, 1], (maps[-1] - np.eye(4))[1:]])
        return (maps[:-1, 3] @ np.linalg.solve(balance, [1, 0, 0, 0])).real.mean()

    return lambda: [mean(*point) for point in POINTS.T[:QUTIP_POINTS]]


def interferogram() -> None:
    """qspin also finds each point's largest P and its error. The peers only give the mean."""
    share = QUTIP_POINTS / SIDE**2
    race(
        f"Steady state over e0 and S1, {SIDE} x {SIDE}",
        by_harmonics(),
        1e-8,
        [
            Contender("qspin", qspin, TOLERANCES),
            Contender("qspin, default tolerance", qspin, [1e-12]),
            Contender("heyoka, batch mode", heyoka_map, TOLERANCES),
            Contender("QuTiP, continued fraction", qutip_continued_fraction, range(8, 40), share),
            Contender("QuTiP vern9, one period's map", qutip_propagator, TOLERANCES, share),
        ],
    )


def memory() -> None:
    axes = ["--e0", "0:10:500", "--S1=-5:5:500", "--omega0", 1, "--g", G]
    rates = ["--set", f"relaxation={{down: {DOWN}, dephasing: {DEPHASING}}}"]
    with tempfile.TemporaryDirectory() as folder:
        seconds, megabytes = process([*QSPIN, "scan", *axes, *rates, "--workers", 1], Path(folder))
    print(f"\nThe same map at 500 x 500, as a command: {seconds:.2f} s and {megabytes:.0f} MB")


def run() -> None:
    interferogram()
    memory()
