"""The check of density matrices, steady states and spectra: it agrees, and it can fail."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qspin_cli import Case, scan, solve
from qspin_cli.case.relaxation import Relaxation
from qspin_cli.check import steady as regression
from qspin_cli.check.system import CheckedSystem
from qspin_cli.engine.sweep import unreported
from qspin_cli.jobs import checking

pytestmark = pytest.mark.filterwarnings("error")

DRIVE = {"g": 0.2, "omega": 1, "e0": 0.3, "omega0": 0.5}
DAMPED = DRIVE | {"relaxation": {"T1": 20, "T2": 15, "temperature": 0.7}}
MIXED = {"initial": {"bloch": [0.3, 0.2, -0.5]}}
NOISE = {"noise": {"gamma": 0.05, "modes": 9, "realizations": 3, "seed": 1}}
SPECTRA = {"emission": "0.5:1.5:41", "g2": "0:60:7"}


def checked(keys):
    return (scan if "scan" in keys else solve)(Case(**keys), compare="auto").ode


def recheck(case, result):
    check = checking.check_scan if case.scan else checking.check_trace
    return check(case, result, False, unreported)


@pytest.mark.parametrize("rate", ["down", "up", "dephasing"])
@pytest.mark.parametrize(
    "kind",
    [
        {"time": [30]},
        {"time": [30], "decay": 0.01} | NOISE,
        SPECTRA,
        {"scan": {"g": [0.1, 0.2], "t_max": 30}} | MIXED,
        {"scan": {"g": [0.1, 0.2], "t_max": 30}} | NOISE,
        {"scan": {"g": [0.1, 0.2], "resonances": False}},
    ],
)
def test_a_rate_that_is_slightly_off_is_caught(monkeypatch, rate, kind):
    check = checked(DAMPED | kind)
    assert check.agrees and not check.partly
    right = Relaxation.rates

    def faulty(self, splitting):
        rates = right(self, splitting)
        return rates._replace(**{rate: getattr(rates, rate) * (1 + 1e-6)})

    monkeypatch.setattr(Relaxation, "rates", faulty)
    assert not checked(DAMPED | kind).agrees


@pytest.mark.parametrize(
    "keys",
    [DAMPED | {"time": [9]}, DRIVE | {"time": [9]}, DAMPED | {"scan": {"g": [0.1], "t_max": 9}}],
)
def test_a_wrong_sign_of_y_in_the_initial_state_is_caught(keys):
    assert checked(keys | MIXED).agrees
    case, mirrored = Case(**keys | MIXED), Case(**keys, initial={"bloch": [0.3, -0.2, -0.5]})
    assert not recheck(case, (scan if case.scan else solve)(mirrored)).ode.agrees


@pytest.fixture(scope="module")
def spectra():
    """With times too, at which the channel is right."""
    case = Case(**DAMPED, **SPECTRA, time=[5])
    return case, solve(case, compare="auto")


@pytest.mark.parametrize(
    ("record", "field", "name"),
    [
        ("steady", "P", "the steady state"),
        ("steady", "max_P", "the steady state"),
        ("steady", "state", "the steady state"),
        ("g2", "value", "g2"),
        ("emission", "spectrum", "emission"),
    ],
)
@pytest.mark.parametrize("factor", [1 - 1e-7, 1 + 1e-7])
def test_a_wrong_steady_state_or_spectrum_is_caught_and_named(spectra, record, field, name, factor):
    case, result = spectra
    assert result.ode.agrees and name in result.ode.coverage
    right = getattr(result, record)
    wrong = replace(right, **{field: getattr(right, field) * factor})
    wrong = recheck(case, replace(result, **{record: wrong}))
    assert wrong.ode.max_difference_U > wrong.ode.allowed_difference
    (warning,) = wrong.warnings
    assert f"disagrees: {name} differs" in warning


def test_a_wrong_state_that_slow_relaxation_nearly_brings_back_is_caught():
    case = Case(S1=0, g=0.1, relaxation={"T1": 1e6}, time=[1])
    result = solve(case)
    assert recheck(case, result).ode.agrees
    along_the_axis = replace(result.steady, state=result.steady.state + np.array([1e-5, 0, 0]))
    assert not recheck(case, replace(result, steady=along_the_axis)).ode.agrees


def test_the_checks_own_g2_and_spectrum_are_the_closed_forms():
    """On resonance: Carmichael and Walls's antibunching, and Mollow's triplet."""
    rabi, rate = 0.8, 0.3
    system = CheckedSystem(Case(S1=0, g=rabi / 2, relaxation={"down": rate}, time=[1]))
    tau, mu = np.linspace(0, 40, 9), np.sqrt(rabi**2 - rate**2 / 16)
    exact = 1 - np.exp(-0.75 * rate * tau) * (
        np.cos(mu * tau) + 0.75 * rate / mu * np.sin(mu * tau)
    )
    value, error = regression.g2(system, tau, np.inf)
    assert (np.abs(value - exact) <= error).all() and error.max() < 1e-8

    nu, P = np.linspace(-2, 2, 9), rabi**2 / (rate**2 + 2 * rabi**2)
    poles = (rabi**2 + rate**2 / 2 - nu**2) ** 2 + (1.5 * rate * nu) ** 2
    exact = P * rate * rabi**2 * (nu**2 + rabi**2 / 2 + rate**2) / (nu**2 + rate**2 / 4) / poles
    value, error = regression.emission(system, nu, np.inf)
    assert (np.abs(value - exact / (2 * np.pi)) <= error).all() and error.max() < 1e-8


def test_spectra_under_a_slow_modulation_are_covered_and_give_the_difference():
    check = checked(DAMPED | SPECTRA | {"omega0": 0.1})
    assert check.agrees and not check.partly
    assert 0 < check.max_difference_U < 1e-10


def test_spectra_do_not_depend_on_how_many_values_are_held_at_once(monkeypatch):
    system, x = CheckedSystem(Case(**DAMPED, time=[1])), np.array([0, 0.9, 1, 77.7, 30])
    for method in (regression.g2, regression.emission):
        whole = method(system, x, np.inf)
        with monkeypatch.context() as patch:
            patch.setattr(regression, "_AT_ONCE", 1)
            assert method(system, x, np.inf).value == pytest.approx(whole.value, abs=1e-11)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(0, 7), st.floats(0, 5), st.integers(1, 3))
def test_a_peak_between_the_samples_is_found(phase, height, harmonic):
    t = (np.arange(16)[:, None] + (1 + regression.FINE.nodes) / 2) * 2 * np.pi / 16
    peak, error = regression.peak(np.exp(height * (np.cos(harmonic * t - phase) - 1)))
    assert abs(peak - 1) < 1e-11 + error and error < 1e-3


def test_a_long_period_is_covered_on_wider_panels(monkeypatch):
    monkeypatch.setattr(checking.work, "BUDGET", 8000)
    case = Case(**DAMPED | {"omega0": 0.02}, scan={"g": [0.2], "resonances": False})
    result = scan(case, compare="auto")
    assert result.ode.agrees and not result.ode.partly
    for field in ("steady_P", "max_P"):
        wrong = replace(result, **{field: getattr(result, field) + 1e-6})
        assert not recheck(case, wrong).ode.agrees


def test_spectra_beyond_the_budget_are_said_not_to_be_covered(monkeypatch):
    monkeypatch.setattr(checking.work, "BUDGET", 3000)
    check = checked(DAMPED | SPECTRA)
    assert check.agrees and check.partly
    assert check.coverage.startswith("the steady state, but not g2 or emission")


@pytest.mark.parametrize(
    "kind",
    [{"time": {"stop": 100}}, {"scan": {"g": [0.1], "t_max": 100}}, {"scan": {"g": [0.1]}}],
)
def test_strong_damping_is_partly_checked(monkeypatch, kind):
    monkeypatch.setattr(checking.work, "BUDGET", 20_000)
    check = checked({"g": 0.1, "omega": 1, "relaxation": {"T1": 1, "T2": 1e-4}} | kind)
    assert check.agrees and check.partly


def test_a_mixed_state_over_all_time():
    case = Case(g=0.1, e0=0.3, scan={"omega0": [0.45, 0.9], "resonances": False}, **MIXED)
    result = scan(case, compare="auto")
    assert result.ode.agrees and result.ode.coverage == "2 of 2 points"
    for factor in (0.99, 1.01):
        wrong = replace(result, max_delta_E=result.max_delta_E * factor)
        assert not recheck(case, wrong).ode.agrees
