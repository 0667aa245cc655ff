"""Scans and maps of the periodic steady state."""

import json

import numpy as np
import pytest

from qspin_cli import Case, InputError, scan, solve

from support.data import ROOT
from support.lindblad import harmonic_steady_state
from support.results import distance

REFERENCE = json.loads((ROOT / "tests/data/open.json").read_text())["entries"]


@pytest.mark.parametrize("name", ["steady-lzsm", "steady-carrier"])
def test_reference_values(kernel, name):
    result = scan(Case(**REFERENCE[name]["case"]), compare="auto")
    P, spacing = np.array(REFERENCE[name]["steady_P"]), np.abs(result.axes.get("S1", 1))
    assert distance(result.steady_P, P) < 1e-10
    assert distance(result.steady_delta_E, P * spacing) < 1e-9
    assert distance(result.max_delta_E, result.max_P * spacing) < 1e-15
    assert result.ode.agrees
    assert not result.warnings


def test_saturated_lorentzian():
    g, T1, T2 = 0.07, 30.0, 11.0
    result = scan(Case(g=g, relaxation={"T1": T1, "T2": T2}, scan={"S1": "-1:1:41"}))
    saturation = 4 * g * g * T1 * T2
    for curve in (result, result.refined):
        expected = saturation / 2 / (1 + (curve.S1 * T2) ** 2 + saturation)
        assert distance(curve.steady_P, expected) < 1e-12
        assert distance(curve.max_P, expected) < 1e-12
    assert distance(result.steady_delta_E, result.steady_P * np.abs(result.S1)) < 1e-15


def test_thermal_state():
    result = scan(Case(g=0, relaxation={"T1": 7, "temperature": 0.4}, scan={"S1": "0.1:3:7"}))
    assert distance(result.steady_P, 1 / (1 + np.exp(result.S1 / 0.4))) < 1e-13
    assert distance(result.steady_bloch[:, 2], np.tanh(result.S1 / 0.8)) < 1e-13


@pytest.mark.parametrize("periods", [1e3, 1e6, 1e9, 1e12])
def test_a_lifetime_of_very_many_periods(kernel, periods):
    rates = {"down": 1 / (6.3 * periods), "dephasing": 0.7 / (6.3 * periods)}
    result = scan(Case(g=0.2, relaxation=rates, scan={"omega": [0.345, 0.9, 1.01]}))
    for index, omega in enumerate(result.omega):
        P, bloch = harmonic_steady_state({"g": 0.2, "omega": omega, "relaxation": rates}, 30)
        found = max(abs(result.steady_P[index] - P), distance(result.steady_bloch[index], bloch))
        assert found <= result.error[index] < 1e-6


@pytest.mark.parametrize("g", [1e-9, 1e-6, 1e-3])
def test_a_weak_drive_and_a_lifetime_of_very_many_periods(g):
    """At these frequencies a period all but leaves every state as it is."""
    rates = {"down": 1 / 6.3e9}
    result = scan(Case(g=g, relaxation=rates, scan={"omega": [0.5, 1, 1 + 1e-9]}))
    for index, omega in enumerate(result.omega):
        P, bloch = harmonic_steady_state({"g": g, "omega": omega, "relaxation": rates}, 8)
        found = max(abs(result.steady_P[index] - P), distance(result.steady_bloch[index], bloch))
        assert found <= min(result.error[index], 1e-6)


def test_lines_between_locked_tones_are_traced():
    keys = {"g": 0.01, "e0": 0.1, "omega": 1.5, "relaxation": {"T1": 100}}
    result = scan(Case(**keys, scan={"omega0": [0.45, 0.5, 0.6], "max_order": 2}))
    assert len(result.resonances.center) == 1
    assert len(result.refined.steady_P) > len(result.steady_P) and not result.notes


def test_a_narrow_line_between_grid_points_is_traced():
    keys = {"g": 0.05, "relaxation": {"T1": 1e6}}
    result = scan(Case(**keys, scan={"omega": "0.3:0.4:11"}))
    (center,) = result.resonances.center
    assert result.steady_P.max() < 0.01
    assert result.refined.steady_P.max() > 0.49
    assert abs(result.refined.omega[result.refined.steady_P.argmax()] - center) < 1e-6
    above = result.refined.steady_P > 0.25
    assert above.sum() >= 5


@pytest.mark.parametrize("axes", [("e0", "S1"), ("relaxation.T1", "omega0")])
def test_a_map_holds_the_steady_states_of_its_traces(axes):
    keys = {"g": 0.1, "e0": 2.0, "omega0": 1.0, "relaxation": {"T1": 40}}
    result = scan(Case(**keys, scan=dict(zip(axes, ([3.0, 4.5], [0.5, 1.1, 2.0]), strict=True))))
    first, second = result.axes.values()
    assert result.steady_bloch.shape == (len(first), len(second), 3)
    point = Case(**keys, time=[1]).at(**dict(zip(result.axes, (first[1], second[0]), strict=True)))
    steady = solve(point).steady
    assert abs(result.steady_P[1, 0] - steady.P) < 1e-11
    assert distance(result.steady_bloch[1, 0], steady.state) < 1e-11


def test_points_without_a_unique_state_are_flagged():
    result = scan(Case(relaxation={"dephasing": 0.1}, scan={"g": [0, 0.1]}), compare="auto")
    assert np.isnan(result.steady_P[0])
    assert result.steady_P[1] == pytest.approx(0.5, abs=1e-13)
    assert result.error_estimate < 1e-9
    assert ["no unique steady state" in text for text in result.warnings] == [True]


@pytest.mark.parametrize(
    ("keys", "obstacle"),
    [
        ({"pulse": {"center": 3, "sigma": 1}}, "a pulse"),
        ({"decay": 0.1}, "decay"),
        ({"level": [{"amplitude": 1, "frequency": k**0.5} for k in (2, 3, 5)]}, "no common period"),
        ({"noise": {"gamma": 0.1, "modes": 4, "seed": 1}}, "noise"),
    ],
)
def test_a_drive_without_a_steady_state_is_refused(keys, obstacle):
    with pytest.raises(InputError, match=f"{obstacle}.*say where to stop"):
        scan(Case(g=0.1, relaxation={"T1": 5}, scan={"S1": [1, 2]}, **keys))
