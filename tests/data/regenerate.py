"""Computes the values in traces.json, open.json and scans.json again, without qspin.

Only each entry's inputs are read. The exit status is 1 if a stored value differs by more than the
accuracy that its file states. With --write, the new values replace the stored ones.
"""

import argparse
import json
import sys
from functools import cache
from pathlib import Path

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq, minimize
from scipy.special import jv

LONG = np.longdouble
PI = 4 * np.arctan(LONG(1))
DEFAULTS = {"S0": 0, "S1": 1, "e0": 0, "omega0": 0, "omega": 0, "decay": 0}

ON_0, ON_1, LOWERING = np.diag([1, 0]), np.diag([0, 1]), np.array([[0, 1], [0, 0]])
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
ONE = np.eye(2)

# Of each step, which covers one radian of the fastest motion at most.
TAYLOR_TERMS = 26

# Samples of a period, for the mean and the harmonics of a steady state, and the harmonics kept.
SAMPLES, HARMONICS = 128, 24

# The highest harmonics in Shirley's matrix: of a single tone, and of omega0 and omega together.
ONE_TONE, TWO_TONES = 30, (20, 7)

# A line is sought within this share of its place without coupling. A round share would put an end
# where two tones lock, and the matrix then has coinciding eigenvalues.
BRACKET = np.pi / 100


# Taylor integration. A function of time is held as its coefficients in s, where t = left + s·width,
# with the shape (power, step).


def exponential(frequency, left, width):
    """exp(i·frequency·t)."""
    series = [np.exp(1j * (frequency * left))]
    for power in range(1, TAYLOR_TERMS):
        series.append(series[-1] * 1j * (frequency * width) / power)
    return np.array(series)


def gaussian(center, sigma, left, width):
    """From f′ = −(t − center)·f/σ²."""
    x, dx = (left - center) / sigma, width / sigma
    series = [0 * x, np.exp(-x * x / 2)]
    for power in range(1, TAYLOR_TERMS):
        series.append(-dx * (x * series[-1] + dx * series[-2]) / power)
    return np.array(series[1:])


def product(a, b):
    return np.array([(a[: n + 1] * b[n::-1]).sum(axis=0) for n in range(TAYLOR_TERMS)])


def integrate(generator, pace, times):
    """Y at evenly spaced times, for Y′ = A(t)·Y from Y = 1. `generator` gives A's coefficients."""
    times = np.asarray(times, LONG)
    each = int((times[1] - times[0]) * pace) + 1
    edges = times[:-1, None] + np.diff(times)[:, None] * np.arange(each) / each
    edges = np.append(edges, times[-1])
    left, width = edges[:-1], np.diff(edges)
    A = generator(left, width) * width[:, None, None]
    one = np.eye(A.shape[-1], dtype=np.clongdouble)
    terms = [one]
    for n in range(TAYLOR_TERMS):
        terms.append(sum(A[k] @ terms[n - k] for k in range(n + 1)) / (n + 1))
    maps = [one]
    for step in sum(terms[::-1]):
        maps.append(step @ maps[-1])
    return np.array(maps[::each])


# The equations of motion.


def noise_modes(case):
    """The amplitudes and frequencies of one realization of white noise."""
    if "noise" not in case:
        return np.zeros((2, 0))
    Z, stop = np.array(case["noise"]["Z"][0], LONG), LONG(case["time"]["stop"])
    return case["noise"]["gamma"] * np.sqrt(2 / stop) * Z, (np.arange(len(Z)) + 0.5) * PI / stop


def height(case):
    """Of the coupling. A pulse without g has the area π."""
    return complex(case["g"]) if "g" in case else np.sqrt(PI / 2) / case["pulse"]["sigma"]


def coupling(case, left, width):
    series = height(case) * exponential(case["omega"], left, width).real
    if pulse := case.get("pulse"):
        return product(series, gaussian(pulse["center"], pulse["sigma"], left, width))
    return series


def hamiltonian(case, left, width):
    """In the lab frame, with the shape (power, step, 2, 2)."""
    tones = [(case["S0"], 0), (case["e0"], case["omega0"]), *zip(*noise_modes(case), strict=True)]
    level = sum(size * exponential(frequency, left, width).real for size, frequency in tones)
    upper = (case["S1"] - 1j * case["decay"]) * exponential(0, left, width)
    H12 = coupling(case, left, width)
    return np.moveaxis(np.array([[level, H12], [H12.conj(), upper]]), (0, 1), (2, 3))


def pace(case):
    """A bound on the fastest frequency or rate."""
    sizes, frequencies = noise_modes(case)
    total = sum(abs(case[key]) for key in DEFAULTS) + 2 * abs(height(case)) + sum(rates(case))
    total += 2 / case["pulse"]["sigma"] if "pulse" in case else 0
    return total + abs(sizes).sum() + frequencies.max(initial=0)


def rates(case):
    """down, up and dephasing."""
    given = case.get("relaxation", {})
    if "T1" not in given:
        return [LONG(given.get(name, 0)) for name in ("down", "up", "dephasing")]
    total = 1 / LONG(given["T1"])
    ratio = np.exp((LONG(case["S0"]) - case["S1"]) / given["temperature"])
    return total / (1 + ratio), total * ratio / (1 + ratio), 1 / LONG(given["T2"]) - total / 2


def liouvillian(case, left, width):
    """Lindblad's equation, for ρ flattened by rows."""
    H, (down, up, dephasing) = hamiltonian(case, left, width), rates(case)
    L = -1j * (np.kron(H, ONE) - np.kron(ONE, H.conj()))
    for rate, jump in ((down, LOWERING), (up, LOWERING.T), (dephasing / 2, ON_0 - ON_1)):
        number = jump.T @ jump
        L[0] += rate * (np.kron(jump, jump) - (np.kron(number, ONE) + np.kron(ONE, number)) / 2)
    return L


def channels(case, times):
    return integrate(lambda *step: liouvillian(case, *step), pace(case), times)


def output_times(case):
    return np.linspace(case["time"].get("start", 0), case["time"]["stop"], case["time"]["points"])


def truncated_P(case):
    """|U21|² up to 2·order + 1 couplings. Row k of the system is the term with k of them."""
    size, most = 2 * case["series"]["order"] + 2, case["series"]["sidebands"]
    odd = np.arange(size) % 2 == 1

    def generator(left, width):
        sidebands = sum(
            jv(n, case["e0"] / case["omega0"]) * exponential(n * LONG(case["omega0"]), left, width)
            for n in range(-most, most + 1)
        )
        h = product(coupling(case, left, width), sidebands)[..., None, None]
        H = np.where(odd[:, None], h.conj(), h) * np.eye(size, k=-1)
        H[0] += np.diag(np.where(odd, case["S1"], case["S0"]))
        return -1j * H

    fastest = abs(case["S1"] - case["S0"]) + 1 + most * case["omega0"] + case["omega"]
    return abs(integrate(generator, fastest, output_times(case))[:, odd, 0].sum(axis=1)) ** 2


def closed_trace(case, entry):
    times = output_times(case)
    U = integrate(lambda *step: -1j * hamiltonian(case, *step), pace(case), times)
    populations = abs(U @ [complex(x) for x in case.get("initial", [1, 0])]) ** 2
    values = {
        "P": abs(U[:, 1, 0]) ** 2,
        "delta_E": abs(populations @ [case["S0"], case["S1"]] - case["S0"]),
        "U_last_real": U[-1].real,
        "U_last_imag": U[-1].imag,
    }
    if "series" in case:
        values["series_P"] = truncated_P(case)
    if "noise" in case:
        mean = {key: value for key, value in case.items() if key != "noise"}
        mean["relaxation"] = {"dephasing": LONG(case["noise"]["gamma"]) ** 2 / 2}
        values["white_noise_P"] = channels(mean, times)[:, 3, 0].real
    return values


def steady_cycle(case):
    """The drive's frequency, and the steady ρ at even times of its period."""
    frequency = case["omega"] or case["omega0"] or 1
    maps = channels(case, np.arange(SAMPLES + 1) * (2 * PI / frequency / SAMPLES))
    change = (maps[-1] - np.eye(4)).astype(complex)
    change[0] = ONE.ravel()  # this row follows from the last, so the trace takes its place
    return frequency, (maps[:-1] @ np.linalg.solve(change, [1, 0, 0, 0])).reshape(-1, 2, 2)


def spectrum(case):
    """Re Tr(σ₊·w)/π, averaged over the period, where (d/dt + iν − L)·w = (σ₋ − ⟨σ₋⟩)·ρ."""
    frequency, rho = steady_cycle(case)
    times, n = np.arange(SAMPLES) * (2 * PI / frequency / SAMPLES), np.arange(2 * HARMONICS + 1)

    def harmonics(samples):
        return np.fft.fft(samples.astype(complex), axis=0, norm="forward")

    source = harmonics(LOWERING @ rho - rho[:, 1:, :1] * rho)[n - HARMONICS].ravel()
    blocks = harmonics(liouvillian(case, times, 0 * times)[0])[n[:, None] - n]
    L, turning = blocks.swapaxes(1, 2).reshape(len(source), -1), frequency * (n - HARMONICS)
    w = [
        np.linalg.solve(np.diag(1j * (x + turning).repeat(4)) - L, source) for x in case["emission"]
    ]
    return np.reshape(w, (-1, len(n), 2, 2))[:, HARMONICS, 0, 1].real / np.pi


def open_system(case, entry):
    if "emission" in case:
        return {"spectrum": spectrum(case)}
    if "scan" in case:
        ((axis, values),) = case["scan"].items()
        return {
            "steady_P": [steady_cycle(case | {axis: x})[1][:, 1, 1].real.mean() for x in values]
        }
    start = (ONE + np.tensordot(case.get("initial", {"bloch": [0, 0, 1]})["bloch"], PAULI, 1)) / 2
    rho = (channels(case, output_times(case)) @ start.ravel()).reshape(-1, 2, 2)
    return {"bloch": np.einsum("kab,tba->tk", PAULI, rho).real}


# Floquet modes.


def shirley(case):
    """The basis as rows (level, n, m), and the quasi-energies near S0 with their vectors.

    A carrier changes the level and m together, so only half of the states can be reached.
    """
    tones = np.array([case["omega0"], case["omega"]])
    most = TWO_TONES if tones.all() else ONE_TONE * (tones > 0)
    basis = np.mgrid[:2, -most[0] : most[0] + 1, -most[1] : most[1] + 1].reshape(3, -1)
    if case["omega"]:
        basis = basis[:, (basis[0] + basis[2]) % 2 == 0]
    level, (flips, dn, dm) = basis[0], abs(basis[:, :, None] - basis[:, None])
    carrier = (dm == 1) / 2 if case["omega"] else 1
    matrix = (
        np.diag((case["S1"] - case["S0"]) * level + tones @ basis[1:])
        + case["e0"] / 2 * ((level == 0) & (flips == 0) & (dn == 1) & (dm == 0))
        + case["g"] * carrier * ((flips == 1) & (dn == 0))
    )
    return basis, *eigh(matrix, subset_by_value=(-0.5, 0.5))


def weight_on(basis, vectors, state):
    return vectors[(state == basis.T).all(axis=1)][0] ** 2


def largest_P(case):
    """Over all time. With |b| = sin α for a mode (a, b), P reaches sin²(α(0) + α(θ)) at most."""
    basis, _, vectors = shirley(case)
    upper = basis[0] == 1
    mode = vectors[upper, weight_on(basis, vectors, (0, 0, 0)).argmax()]

    def excited(phases):
        return abs(np.exp(1j * phases @ basis[1:, upper]) @ mode) ** 2

    grid = np.mgrid[0 : 2 * np.pi : 97j, 0 : np.pi : 25j].reshape(2, -1).T
    values = excited(grid)

    def extreme(sign):
        start = grid[(sign * values).argmin()]
        options = {"initial_simplex": start + 0.03 * np.eye(3, 2), "xatol": 1e-8, "fatol": 1e-16}
        best = minimize(lambda x: sign * excited(x), start, method="Nelder-Mead", options=options)
        return sign * best.fun

    first, low, high = np.arcsin(np.sqrt([values[0], extreme(1), extreme(-1)]))
    return np.sin(np.clip(np.pi / 2, first + low, first + high)) ** 2


def line(case, axis, n, m):
    """The center has z = 0, where z is a mode's mean ⟨σz⟩, and the width ends at z = ±1/√2."""

    @cache
    def z_and_gap(x):
        basis, energies, vectors = shirley(case | {axis: x})
        weights = sum(weight_on(basis, vectors, state) for state in ((0, 0, 0), (1, -n, -m)))
        lower, upper = np.sort(weights.argsort()[-2:])
        return (1 - 2 * basis[0]) @ vectors[:, upper] ** 2, energies[upper] - energies[lower]

    def root(function, low, high):
        return brentq(function, low, high, xtol=1e-16)

    order, other = (n, m * case["omega"]) if axis == "omega0" else (m, n * case["omega0"])
    bare = (case["S1"] - case["S0"] - other) / order
    center = root(lambda x: np.prod(z_and_gap(x)), bare * (1 - BRACKET), bare * (1 + BRACKET))
    gap = z_and_gap(center)[1]
    left, right = (
        root(lambda x: abs(z_and_gap(x)[0]) - 0.5**0.5, center, center + side * 2 * gap / order)
        for side in (-1, 1)
    )
    found = {"center": center, "width": right - left, "rabi_frequency": gap / 2}
    return {"n_omega0": n, "n_omega": m} | found


def scan(case, entry):
    axis = entry["axis"]
    if "values" in entry:
        return {"max_P": [largest_P(case | {axis: x}) for x in entry["values"]]}
    orders = [(each["n_omega0"], each["n_omega"]) for each in entry["resonances"]]
    return {"resonances": [line(case, axis, n, m) for n, m in orders]}


# The files.

FILES = {
    "traces.json": (
        closed_trace,
        "Lab-frame Taylor integration in 80-bit floats, good to 1e-14. series_P is |U21|^2 of the"
        " truncation, integrated order by order. white_noise_P solves the dephasing master"
        " equation.",
    ),
    "open.json": (
        open_system,
        "Lindblad's equation by Taylor integration in 80-bit floats, good to 1e-13. steady_P is the"
        " period mean at the fixed point of the period map. Spectra are from the resolvent of the"
        " Liouvillian on 49 harmonics.",
    ),
    "scans.json": (
        scan,
        "Eigenvectors of Shirley's Floquet matrix, with one index per tone, in doubles. max_P is"
        " good to 1e-9 for one tone and 1e-7 for two; centers to 1e-13; widths and Rabi frequencies"
        " to 0.1 %.",
    ),
}
RELATIVE = ("width", "rabi_frequency")


def allowed(file, quantity, case):
    """The accuracy that the methods state."""
    if quantity == "max_P":
        return 1e-7 if case["omega"] and case["e0"] else 1e-9
    return 1e-3 if quantity in RELATIVE else 1e-14 if file == "traces.json" else 1e-13


def differences(stored, computed):
    """Each quantity's name and its difference."""
    for name, new in computed.items():
        if name == "resonances":
            for pair in zip(stored[name], new, strict=True):
                yield from differences(*pair)
        elif not name.startswith("n_"):
            scale = abs(new) if name in RELATIVE else 1
            yield name, float(np.abs(np.subtract(stored[name], new)).max() / scale)


def as_text(method, entries):
    """One line for each entry."""

    def plain(value):
        return np.asarray(value, float).tolist()

    lines = (f'  "{name}": {json.dumps(entry, default=plain)}' for name, entry in entries.items())
    return f'{{"method": {json.dumps(method)},\n "entries": {{\n' + ",\n".join(lines) + "\n}}\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only these entries")
    parser.add_argument("--write", action="store_true", help="replace the stored values")
    options = parser.parse_args()
    if np.finfo(LONG).eps > 1e-18:
        parser.error("NumPy's long double is only a double here; use Linux")
    paths = {file: Path(__file__).with_name(file) for file in FILES}
    stored = {file: json.loads(path.read_text())["entries"] for file, path in paths.items()}
    if unknown := set(options.names).difference(*stored.values()):
        parser.error(f"no file has the entry {min(unknown)}")

    wrong = False
    for file, (compute, method) in FILES.items():
        entries, largest = stored[file], {}
        for name in (name for name in entries if name in options.names or not options.names):
            entry, case = entries[name], DEFAULTS | entries[name]["case"]
            computed = compute(case, entry)
            for quantity, size in differences(entry, computed) if not options.write else ():
                largest[quantity] = max(largest.get(quantity, (0, "")), (size, name))
                if not size <= allowed(file, quantity, case):
                    wrong = True
                    print(f"{file}: {name}: {quantity} is off by {size:.1e}", file=sys.stderr)
            if options.write:
                entry.update(computed)
                paths[file].write_text(as_text(method, entries))
        for quantity, (size, name) in largest.items():
            print(f"{file:12} {quantity:15} {size:.1e}  {name}")
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
