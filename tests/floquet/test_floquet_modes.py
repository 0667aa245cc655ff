"""Floquet modes, with their quasi-energies, mean energies and geometric phases."""

import numpy as np
import pytest
from scipy.linalg import expm

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.evolution.modes import Modes

from support.results import distance

SQUARE = {"shape": "formula", "expression": "2*sign(sin(t + 0.3))", "period": "2*pi"}


def modes(**keys):
    trace = solve(Case(floquet=True, **keys), compare="none")
    assert not trace.warnings
    return trace.floquet


def on_the_circle(a, b):
    return distance(np.exp(1j * a), np.exp(1j * b))


def test_the_geometric_phase_of_a_rotating_field():
    """It is half the solid angle of the cone on which the mode's Bloch vector turns."""
    omega = np.array([0.01, 0.4, 0.9, 3.0])
    field = {"amplitude": 0.3, "frequency": 1, "rotating": True}
    case = Case(coupling=[field], floquet=True, scan={"coupling.0.frequency": omega})
    found = scan(case, compare="none").floquet
    cosine = (1 - omega) / np.hypot(1 - omega, 0.6)
    true = np.sort(np.pi * (1 + np.outer(cosine, [-1, 1])))
    assert distance(np.sort(found.geometric_phase), true) < 1e-9
    assert distance(found.period, 2 * np.pi / omega) < 1e-12
    assert (abs(found.quasi_energy) <= omega[:, None] / 2).all() and found.modes is None


@pytest.mark.parametrize("decay", [0, 0.2])
def test_a_square_wave_is_a_product_of_exponentials(decay):
    high, low = (np.array([[level, 0.4], [0.4, 0.7 - 1j * decay]]) for level in (2, -2))
    U = expm(-0.3j * high) @ expm(-1j * np.pi * low) @ expm(-1j * (np.pi - 0.3) * high)
    found = modes(S1=0.7, g=0.4, level=[SQUARE], decay=decay)
    first = found.modes[0]
    assert distance(U @ first, first * np.exp(-2j * np.pi * found.quasi_energy)) < 1e-12
    assert np.iscomplexobj(found.quasi_energy) == bool(decay)
    assert found.quasi_energy.sum() == pytest.approx(-0.3 - 1j * decay, abs=1e-12)

    mean, state, (nodes, weights) = 0, first, np.polynomial.legendre.leggauss(40)
    for H, length in ((high, np.pi - 0.3), (low, np.pi), (high, 0.3)):
        path = expm(-0.5j * length * (1 + nodes[:, None, None]) * H) @ state
        energy = (path.conj() * (H @ path)).sum(axis=1).real / (abs(path) ** 2).sum(axis=1)
        mean, state = mean + length / (4 * np.pi) * weights @ energy, expm(-1j * length * H) @ state
    assert distance(found.mean_energy, mean) < 1e-11
    assert (
        on_the_circle(found.geometric_phase, 2 * np.pi * (mean - found.quasi_energy.real)) < 1e-10
    )
    time = found.phase[5]
    later = expm(-1j * time * high) @ first * np.exp(1j * found.quasi_energy * time)
    assert distance(found.modes[5], later) < 1e-12


@pytest.mark.parametrize(("g", "decay"), [(0.1, 0), (3, 0), (0.2, 0.3)])
def test_the_modes_of_a_constant_hamiltonian_are_its_eigenstates(g, decay):
    H, found = np.array([[40, g], [g, 41 - 1j * decay]]), modes(S0=40, S1=41, g=g, decay=decay)
    assert (
        distance(found.quasi_energy, np.sort(np.linalg.eigvals(H))) <= found.error_estimate < 1e-12
    )
    assert distance(H @ found.modes, found.modes * found.quasi_energy) < 1e-11
    assert found.period == np.inf and not found.geometric_phase.any()


def test_a_mode_that_fades_keeps_its_quasi_energy():
    """Without a coupling, ε is the mean of each level, however far it decays."""
    decay = [{"amplitude": 0.3}, {"amplitude": 0.1, "frequency": 0.01}]
    trace = solve(
        Case(S1=0.003, g=0, e0=0.5, omega0=0.01, decay=decay, floquet=True), compare="none"
    )
    assert (
        distance(trace.floquet.quasi_energy, [0, 0.003 - 0.3j])
        <= trace.floquet.error_estimate
        < 1e-11
    )
    assert "fades too far" in trace.warnings[0]


def test_the_zone_includes_its_lower_edge():
    assert distance(modes(S1=2.5, g=0, e0=1, omega0=1).quasi_energy, [-0.5, 0]) < 1e-13


def test_degenerate_modes_are_flagged():
    keys = {"g": 0, "e0": 1, "omega0": 1, "floquet": True}
    assert "coincide" in solve(Case(**keys), compare="none").warnings[0]
    result = scan(Case(**keys, scan={"S1": [0.7, 1, 1.3], "resonances": False}), compare="none")
    assert (result.floquet.mode_error == 1).tolist() == [False, True, False]
    assert "at 1 of 3 points; see S1 = 1" in result.warnings[0]
    exceptional = solve(Case(S1=0, g=0.1, decay=0.2, floquet=True), compare="none")
    assert distance(exceptional.floquet.quasi_energy, -0.1j) < exceptional.floquet.error_estimate
    assert exceptional.warnings


@pytest.mark.parametrize(
    "keys",
    [{}, {"decay": 0.05}, {"relaxation": {"T1": 30}}, {"relaxation": {"T1": 30}, "time": [9]}],
)
def test_every_kind_of_scan_has_the_modes_of_its_points(keys):
    keys = {"g": 0.2, "omega0": 0.7, "floquet": True} | keys
    found = scan(Case(**keys, scan={"e0": [0, 0.5, 60], "S1": [0.3, 1]}), compare="none").floquet
    for row, e0 in enumerate([0, 0.5, 60]):
        own = solve(Case(**keys, e0=e0), compare="none").floquet
        assert distance(found.quasi_energy[row, 1], own.quasi_energy) < 1e-12
        assert distance(found.mean_energy[row, 1], own.mean_energy) < 1e-9


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pulse": {"center": 5, "sigma": 1}}, "a pulse"),
        ({"noise": {"gamma": 0.1}, "time": [1]}, "noise"),
        ({"e0": 1, "omega0": 1, "scan": {"omega": [1, 2**0.5, 2]}}, r"period \(at omega = 1.414"),
    ],
)
def test_modes_need_a_period(keys, message):
    with pytest.raises(InputError, match=f"floquet: needs a periodic H.*{message}"):
        Case(g=0.1, floquet=True, **keys)


def test_the_mean_energy_of_a_slow_drive_is_summed_in_parts():
    """Under a rotating field ⟨σz⟩ of a mode is constant, which gives its energy in closed form."""
    g, omega = 0.3, 0.02
    case = Case(coupling=[{"amplitude": g, "frequency": omega, "rotating": True}], floquet=True)
    rabi = np.hypot(1 - omega, 2 * g)
    half = (rabi + omega * (1 - omega) / rabi) / 2
    found = np.sort(Modes(case.generator(), 1e-12).mean_energy(most_panels=7)[:, 0])
    assert abs(found - [0.5 - half, 0.5 + half]).max() < 1e-11
