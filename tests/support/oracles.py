"""Solvers that share no code with qspin. They read a case's keys for themselves."""

import numpy as np
import pytest
from scipy.optimize import minimize

LONG = np.longdouble
PI = 4 * np.arctan(LONG(1))

needs_long_double = pytest.mark.skipif(
    np.finfo(LONG).eps > 1e-18, reason="the oracle needs floats wider than doubles"
)


def lab_hamiltonian(keys):
    """t ↦ (H11 − S0, H12, H22 − S0) in long doubles, and a bound on the pace of the motion."""
    get = {"S0": 0, "S1": 1, "e0": 0, "omega0": 0, "omega": 0, "decay": 0} | keys
    pulse, noise, stop = keys.get("pulse"), keys.get("noise"), LONG(keys["time"]["stop"])
    Z = np.array(noise["Z"][0] if noise else [], LONG)
    modes = (np.arange(len(Z)) + LONG(0.5)) * PI / stop
    weights = Z * (noise["gamma"] * np.sqrt(2 / stop) if noise else 0)

    def H(t):
        level = get["e0"] * np.cos(get["omega0"] * t) + np.cos(t[:, None] * modes) @ weights
        coupling = keys["g"] * np.cos(get["omega"] * t)
        if pulse:
            coupling = coupling * np.exp(-(((t - pulse["center"]) / pulse["sigma"]) ** 2) / 2)
        return level, coupling, LONG(get["S1"]) - LONG(get["S0"]) - 1j * LONG(get["decay"])

    pace = abs(get["S1"] - get["S0"]) + sum(
        abs(get[key]) for key in ("g", "e0", "omega0", "omega", "decay")
    )
    return H, float(
        pace + np.abs(weights).sum() + modes.max(initial=0) + (2 / pulse["sigma"] if pulse else 0)
    )


def extrapolated(H, pace, times):
    """U (t, 2, 2) from times[0], by Gragg's midpoint rule and Richardson extrapolation."""
    times = np.asarray(times, LONG)
    each = int(np.diff(times).max() * pace / 0.6) + 1
    edges = np.append(
        (times[:-1, None] + np.diff(times)[:, None] * np.arange(each) / each).ravel(), times[-1]
    )
    left, width = edges[:-1], np.diff(edges)
    one = np.eye(2, dtype=np.clongdouble)[:, :, None] * np.ones(len(left))

    def slope(t, U):
        H11, H12, H22 = H(t)
        return -1j * np.array([H11 * U[0] + H12 * U[1], np.conj(H12) * U[0] + H22 * U[1]])

    table, counts = [], (2, 4, 6, 8, 12, 16, 24)
    for row, count in enumerate(counts):
        h = width / count
        before, now = one, one + h * slope(left, one)
        for step in range(1, count):
            before, now = now, before + 2 * h * slope(left + step * h, now)
        new = [now]
        for column in range(row):
            new.append(
                new[-1]
                + (new[-1] - table[column]) / (LONG(count) ** 2 / counts[row - column - 1] ** 2 - 1)
            )
        table = new
    U = [np.eye(2, dtype=np.clongdouble)]
    for step in table[-1].transpose(2, 0, 1):
        U.append(step @ U[-1])
    return np.array(U[::each])


def true_propagator(keys, times):
    times = np.asarray(times, LONG)
    zero_point = np.exp(-1j * LONG(keys.get("S0", 0)) * (times - times[0]))
    return extrapolated(*lab_hamiltonian(keys), times) * zero_point[:, None, None]


def floquet_supremum(keys, harmonics, multiples=None):
    """sup |φ1|² from the eigenvectors of Shirley's dense matrix.

    `harmonics` are the cut-offs for the two tones. With `multiples` (p, q) the tones are p and q
    times one frequency, and only the first cut-off is used.
    """
    get = {"S0": 0, "S1": 1, "e0": 0, "omega0": 0, "omega": 0, "initial": [1, 0], "start": 0} | keys
    cuts = (harmonics[0], 0) if multiples else harmonics
    n, m = (
        grid.ravel() for grid in np.meshgrid(*(np.arange(-c, c + 1) for c in cuts), indexing="ij")
    )

    def cosine(dn, dm):
        return sum((n[:, None] - n == s * dn) & (m[:, None] - m == s * dm) for s in (1, -1)) / 2

    if multiples:
        base = (get["omega0"] + get["omega"]) / sum(multiples)
        rates, level, carrier = (base, 0), cosine(multiples[0], 0), cosine(multiples[1], 0)
    else:
        rates, level, carrier = (get["omega0"], get["omega"]), cosine(1, 0), cosine(0, 1)
    energy = n * rates[0] + m * rates[1]
    g = complex(get["g"])
    matrix = np.block(
        [
            [np.diag(get["S0"] + energy) + get["e0"] * level, g * carrier],
            [g.conjugate() * carrier, np.diag(get["S1"] + energy)],
        ]
    )
    vectors = np.linalg.eigh(matrix if g.imag else matrix.real)[1].T.reshape(-1, 2, len(n))
    mode = vectors[((np.abs(vectors) ** 2).sum(axis=1) @ (n**2 + m**2)).argmin()]

    def at(x, y):
        return mode @ np.exp(1j * (np.multiply.outer(n, x) + np.multiply.outer(m, y)))

    a, b = at(rates[0] * get["start"], rates[1] * get["start"])
    top, bottom = get["initial"]
    shares = np.abs([a * bottom - b * top, np.conj(a) * top + np.conj(b) * bottom])
    grid = np.array(
        np.meshgrid(
            np.linspace(0, 6.3, 48 if cuts[1] else 600), np.linspace(0, 6.3, 24 if cuts[1] else 1)
        )
    ).reshape(2, -1)
    starts = grid[:, np.argsort(-(shares @ np.abs(at(*grid))))[:6]].T
    options = {"xatol": 1e-7, "fatol": 1e-14}
    return (
        max(
            -minimize(
                lambda p: -(shares @ np.abs(at(*p))), p, method="Nelder-Mead", options=options
            ).fun
            for p in starts
        )
        ** 2
    )
