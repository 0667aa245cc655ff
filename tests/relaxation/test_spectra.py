"""The fluorescence of the steady state."""

import json

import numpy as np
import pytest
from scipy.integrate import simpson

from qspin_cli import Case, solve
from qspin_cli.floquet import fluorescence

from support.data import ROOT
from support.lindblad import generators, true_channel
from support.results import distance

REFERENCE = json.loads((ROOT / "tests/data/open.json").read_text())["entries"]


@pytest.mark.parametrize("name", ["mollow-rotating", "mollow-lab"])
def test_reference_spectra(kernel, name):
    result = solve(Case(**REFERENCE[name]["case"]))
    assert distance(result.emission.spectrum, REFERENCE[name]["spectrum"]) < 1e-11
    assert not result.warnings


def mollow(detuning, rabi, rate):
    """The incoherent spectrum on resonance (Mollow 1969), for the weight ⟨δσ₊δσ₋⟩."""
    P, x = rabi**2 / (rate**2 + 2 * rabi**2), detuning**2
    above = rate * P * rabi**2 * (x + rabi**2 / 2 + rate**2) / (2 * np.pi)
    return above / ((x + rate**2 / 4) * ((rabi**2 + rate**2 / 2 - x) ** 2 + 9 * rate**2 * x / 4))


@pytest.mark.parametrize("carrier", [0, 3])
@pytest.mark.parametrize(("rabi", "T1"), [(2, 5), (0.01, 1), (3, 0.05), (0.3, 3000)])
def test_mollows_triplet_and_antibunching(carrier, rabi, T1):
    drive = [{"amplitude": rabi / 2, "frequency": carrier, "rotating": True}]
    detunings, delays = rabi * np.linspace(-2, 2, 21), T1 * np.linspace(0, 6, 31)
    keys = {"S1": carrier, "coupling": drive, "relaxation": {"T1": T1}}
    result = solve(Case(**keys, emission=carrier + detunings, g2=delays))
    emission, P = result.emission, result.steady.P
    assert not result.warnings
    assert distance(emission.spectrum, mollow(detunings, rabi, 1 / T1)) < emission.error_estimate
    assert emission.coherent.frequency == pytest.approx([carrier])
    assert emission.coherent.weight == pytest.approx([P * (1 - 2 * P)], rel=1e-6)

    ringing, rate = np.sqrt(rabi**2 - 1 / (4 * T1) ** 2 + 0j), 3 / (4 * T1)
    swing = np.cos(ringing * delays) + rate / ringing * np.sin(ringing * delays)
    assert distance(result.g2.value, 1 - np.exp(-rate * delays) * swing) < result.g2.error_estimate


def by_resolvent(keys, frequency, nu, most=24):
    """The mean P and the spectrum, from the Bloch equations in the harmonics of the drive."""
    n, phases = np.arange(-most, most + 1), np.linspace(0, 2 * np.pi, 128, endpoint=False)
    samples = generators(keys | {"time": {"stop": 1}}, phases / frequency).astype(float)
    blocks = np.fft.fft(samples, axis=0, norm="forward")[n[:, None] - n]
    L = blocks[:, :, 1:, 1:].swapaxes(1, 2).reshape(3 * len(n), -1)
    L -= np.diag(1j * frequency * n.repeat(3))
    waves = np.exp(1j * np.outer(phases, n))
    bloch = (waves @ np.linalg.solve(L, -blocks[:, most, 1:, 0].ravel()).reshape(-1, 3)).real
    lowering, P = (bloch[:, 0] + 1j * bloch[:, 1]) / 2, (1 - bloch[:, 2]) / 2
    X = waves.conj().T @ (np.column_stack([P, 1j * P, lowering]) - lowering[:, None] * bloch) / 128
    w = np.array([np.linalg.solve(1j * x * np.eye(len(L)) - L, X.ravel()) for x in nu])
    return P.mean(), (w[:, 3 * most] - 1j * w[:, 3 * most + 1]).real / (2 * np.pi)


@pytest.mark.parametrize("T1", [0.05, 12, 3000])
@pytest.mark.parametrize(
    "drive", [{"omega": 0.9}, {"e0": 2.5, "omega0": 0.9}, {"e0": 1, "omega0": 0.9, "omega": 1.8}]
)
def test_lab_frame_spectra_against_the_resolvent(drive, T1):
    rates = {"down": 0.9 / T1, "up": 0.1 / T1, "dephasing": 0.4 / T1}
    keys, nu = {"g": 0.3, "relaxation": rates, **drive}, [-1, 0, 0.3, 0.9, 1, 1.8, 5]
    result, (P, spectrum) = solve(Case(**keys, emission=nu)), by_resolvent(keys, 0.9, nu)
    assert abs(result.steady.P - P) <= result.steady.error_estimate < 1e-8
    assert distance(result.emission.spectrum, spectrum) < min(result.emission.error_estimate, 1e-8)
    assert not result.warnings


def test_the_spectrum_and_its_lines_add_up_to_the_population():
    nu = np.sinh(np.linspace(-5.5, 5.5, 1500))
    result = solve(Case(g=0.4, e0=1.5, omega0=0.8, relaxation={"down": 0.5}, emission=nu))
    total = simpson(result.emission.spectrum, x=nu) + result.emission.coherent.weight.sum()
    assert total == pytest.approx(result.steady.P, abs=1e-6)


@pytest.mark.parametrize("drive", [{"omega": 1.1}, {"e0": 0.5, "omega0": 1.1}])
def test_g2_in_the_lab_frame_follows_the_regression_theorem(monkeypatch, drive):
    keys = {"g": 0.4, **drive, "relaxation": {"down": 0.6, "up": 0.1, "dephasing": 0.05}}
    period, count = 2 * np.pi / 1.1, 24
    channels = true_channel(keys | {"time": {"stop": 1}}, np.linspace(0, period, count + 1)).astype(
        float
    )
    steps = channels[1:] @ np.linalg.inv(channels[:-1])
    steady = channels[:-1] @ np.linalg.matrix_power(channels[-1], 40)[:, 0]
    P, states, expected = (1 - steady[:, 3]) / 2, np.tile([1.0, 0, 0, 1], (count, 1)), []
    for delay in range(60):
        expected.append((P * (1 - states[:, 3]) / 2).mean() / P.mean() ** 2)
        states = np.einsum("tij,tj->ti", np.roll(steps, -delay, axis=0), states)
    case = Case(**keys, g2=np.arange(60)[::-1] * period / count)
    assert distance(solve(case).g2.value[::-1], expected) < 1e-11
    if "e0" in drive:  # the coarsest grid of times must be refined to the same mean
        monkeypatch.setattr(fluorescence, "NODES_PER_TIME", 10**9)
        assert distance(solve(case).g2.value[::-1], expected) < 1e-11


@pytest.mark.parametrize("work", [300, 600, 900, 1200, 1500, 2100])
def test_g2_on_a_grid_that_the_work_limits_has_an_honest_estimate(monkeypatch, work):
    case = Case(g=0.4, omega=1.1, relaxation={"down": 0.6}, g2=[1, 3])
    converged = solve(case).g2.value
    monkeypatch.setattr(fluorescence, "MOST_WORK", work)
    limited = solve(case).g2
    assert distance(limited.value, converged) < limited.error_estimate
