"""A steady map under a bath in the Floquet basis: the interferogram with population inversion."""

import io
import math
import tempfile
import warnings
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from qspin_cli import Case, scan

from timing import QSPIN, Contender, process, race

G, STRENGTH, CUTOFF, TEMPERATURE, SIDE = 0.2, 1e-4, 20, 0.1, 100  # and omega0 = 1
E0, S1 = np.linspace(0.1, 8, SIDE), np.linspace(-4, 4, SIDE)
BATH = {"operator": "z", "strength": STRENGTH, "cutoff": CUTOFF, "temperature": TEMPERATURE}
BATH |= {"basis": "floquet"}

# The points in a random order, so that the first few are a fair sample.
ORDER = np.random.default_rng(0).permutation(SIDE * SIDE)
POINTS = np.array([E0[ORDER // SIDE], S1[ORDER % SIDE]]).T
CHECKED_POINTS, QUTIP_POINTS = 100, 6


def density(omega):
    """J(ω), which is 0 below ω = 0."""
    return STRENGTH * np.maximum(omega, 0) * np.exp(-abs(omega) / CUTOFF)


def by_floquet_matrix(e0, S1, most=40):
    """The mean P, from the modes' harmonics as eigenvectors of Shirley's matrix."""
    n = np.arange(-most, most + 1)
    matrix = np.kron([[0, G], [G, S1]], np.eye(len(n))) + np.kron(np.eye(2), np.diag(n))
    matrix += np.kron([[e0 / 2, 0], [0, 0]], np.eye(len(n), k=1) + np.eye(len(n), k=-1))
    energies, vectors = np.linalg.eigh(matrix)
    zone = abs(energies) < 0.5
    (low, high), (first, second) = energies[zone], vectors.T[zone].reshape(2, 2, -1)
    element = np.correlate(second[0], first[0], "full") - np.correlate(second[1], first[1], "full")
    omega = high - low - np.arange(-2 * most, 2 * most + 1)
    down, up = (
        element**2
        @ (density(abs(x)) * ((x > 0) + 1 / np.expm1(np.minimum(abs(x) / TEMPERATURE, 700))))
        for x in (omega, -omega)
    )
    return (down * first[1] @ first[1] + up * second[1] @ second[1]) / (down + up)


def qspin(tolerance):
    case = Case(g=G, omega0=1, baths={"b": BATH}, tolerance=tolerance, scan={"e0": E0, "S1": S1})
    return lambda: scan(case, compare="none").steady_P.ravel()[ORDER[:CHECKED_POINTS]]


def floquet_tensor(kmax):
    """With compiled coefficients, dense operators, and no more times than its harmonics need."""
    import Cython  # noqa: F401  (without it, QuTiP would silently interpret the coefficients)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import qutip

    operators = qutip.fock_dm(2, 0), qutip.fock_dm(2, 1), G * qutip.sigmax(), qutip.sigmaz()
    lower, upper, coupling, z = (operator.to("dense") for operator in operators)
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):  # the compiler's chatter
        H = qutip.QobjEvo([coupling, [lower, "a*cos(t)"], [upper, "b"]], args={"a": 1.0, "b": 1.0})
    count, options = 2 * kmax, {"method": "vern9", "atol": 1e-10, "rtol": 1e-10}
    times = np.linspace(0, math.tau, count + 1)[:-1]

    def mean(e0, S1):
        basis = qutip.FloquetBasis(H, math.tau, {"a": e0, "b": S1}, options, precompute=times)
        spectra = [lambda omega: density(omega) / math.tau]
        R = qutip.floquet_tensor(basis, [z], spectra, w_th=TEMPERATURE, kmax=kmax, nT=count).full()
        P = np.mean([abs(basis.mode(t, data=True).to_array()[1]) ** 2 for t in times], axis=0)
        down, up = R[0, 3].real, R[3, 0].real
        return (down * P[0] + up * P[1]) / (down + up)

    return lambda: [mean(*point) for point in POINTS[:QUTIP_POINTS]]


def interferogram() -> None:
    """qspin also finds each point's largest P and its error."""
    race(
        f"Steady state in the Floquet basis over e0 and S1, {SIDE} x {SIDE}",
        [by_floquet_matrix(*point) for point in POINTS[:CHECKED_POINTS]],
        1e-8,
        [
            Contender("qspin", qspin, [1e-4, 1e-6, 1e-8, 1e-10]),
            Contender("qspin, default tolerance", qspin, [1e-12]),
            Contender(
                "QuTiP, floquet_tensor", floquet_tensor, range(10, 32), QUTIP_POINTS / SIDE**2
            ),
        ],
    )


def memory() -> None:
    axes = ["--e0", "0.1:8:500", "--S1=-4:4:500", "--omega0", 1, "--g", G]
    with tempfile.TemporaryDirectory() as folder:
        command = [*QSPIN, "scan", *axes, "--set", f"baths.b={BATH}", "--workers", 1]
        seconds, megabytes = process(command, Path(folder))
    print(f"\nThe same map at 500 x 500, as a command: {seconds:.2f} s and {megabytes:.0f} MB")


def run() -> None:
    interferogram()
    memory()
