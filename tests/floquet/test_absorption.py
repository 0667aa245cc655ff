"""The absorption spectrum, and steady states with their spectra under instantaneous baths."""

import numpy as np
import pytest

from qspin_cli import Case, scan, solve

from support.results import distance


def mollow(nu, rabi, detuning, gamma):
    """The weak probe's response, by eliminating δσ₊ and δσz from the Bloch equations."""
    s, half = -1j * nu, gamma / 2
    inversion = (detuning**2 + half**2) / (detuning**2 + half**2 + rabi**2 / 2)
    own, other = s + half + 1j * detuning, s + half - 1j * detuning
    above = (s + gamma) * other - rabi**2 * s / (2 * (half - 1j * detuning))
    below = (s + gamma) * own * other + rabi**2 * (s + half)
    return inversion * (above / below).real / np.pi


@pytest.mark.parametrize("detuning", [0, 0.3])
def test_mollows_absorption(detuning):
    nu, keys = np.linspace(-1, 1, 81), {"relaxation": {"down": 0.05}}
    true = mollow(nu, 0.4, detuning, 0.05)
    rotating = solve(Case(S1=detuning, g=0.2, absorption=nu, **keys), compare="none").absorption
    assert distance(rotating.spectrum, true) <= rotating.error_estimate < 1e-8
    assert rotating.spectrum.min() < -1e-3  # gain without inversion
    field = [{"amplitude": 0.2, "frequency": 3, "rotating": True}]
    case = Case(coupling=field, absorption=3 + nu, scan={"S1": [3 + detuning]}, **keys)
    assert distance(scan(case, compare="none").absorption.spectrum[0], true) < 1e-8


def test_a_bath_on_an_undriven_qubit_acts_as_its_rates():
    keys = {"g": 0, "emission": [0.9, 1], "absorption": [0.9, 1], "g2": [0, 20]}
    n, baths = 1 / np.expm1(2), {"b": {"operator": "x", "strength": 0.03, "temperature": 0.5}}
    found = solve(Case(**keys, baths=baths), compare="none")
    true = solve(Case(**keys, relaxation={"down": 0.03 * (1 + n), "up": 0.03 * n}), compare="none")
    assert distance(found.emission.spectrum, true.emission.spectrum) < 1e-9
    assert distance(found.absorption.spectrum, true.absorption.spectrum) < 1e-9
    assert distance(found.g2.value, true.g2.value) < 1e-9 and not found.warnings


def test_a_driven_qubit_in_a_bath_obeys_the_sum_rules():
    """Over all ν, the absorption adds up to z and the emission to P."""
    nu = np.linspace(-12, 14, 1301)
    baths = {"b": {"operator": "x", "strength": 0.2, "temperature": 0.5}}
    keys = {"g": 0.1, "e0": 0.4, "omega0": 0.3, "baths": baths, "emission": nu, "absorption": nu}
    late = 2 * np.pi / 0.3 * (20 + np.arange(64) / 64)
    trace = solve(Case(**keys, time=late, g2=[0, 300]), compare="none")
    P, light = trace.steady.P, trace.emission
    assert pytest.approx(trace.P.mean(), abs=1e-10) == P
    assert np.trapezoid(trace.absorption.spectrum, nu) == pytest.approx(1 - 2 * P, rel=0.01)
    assert np.trapezoid(light.spectrum, nu) + light.coherent.weight.sum() == pytest.approx(P, 0.02)
    assert trace.g2.value[0] == pytest.approx(0, abs=1e-12)


def test_gibbs_state_is_found_however_weak_the_bath_and_only_if_it_is_unique():
    baths = {"b": {"operator": "z", "strength": 1, "temperature": 0.7}}
    axes = {"g": [0, 0.6], "baths.b.strength": [0, 1e-12, 1e-2]}
    result, gap = scan(Case(baths=baths, scan=axes), compare="none"), np.hypot(1, 1.2)
    assert result.status.tolist() == [[3, 3, 3], [3, 0, 0]]
    assert distance(result.steady_P[1, 1:], (1 - np.tanh(gap / 1.4) / gap) / 2) < 1e-9
