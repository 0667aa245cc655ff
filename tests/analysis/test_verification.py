"""The ODE check must be able to fail."""

import json
from dataclasses import replace

import numpy as np
import pytest

from qspin_cli import Case, solve
from qspin_cli.engine.sweep import unreported
from qspin_cli.jobs.prepare import prepare
from qspin_cli.model.wave import Wave

CASE2 = {"g": 0.1, "e0": 0.9, "omega0": 0.45, "omega": 2}


@pytest.fixture
def faulty_engine(monkeypatch):
    """∫ε is off by a part in 1e7. The integrator never uses it."""
    primitive = Wave.primitive
    monkeypatch.setattr(
        Wave, "primitive", lambda self, instants: primitive(self, instants) * (1 + 1e-7)
    )


def test_a_fault_gives_status_1_and_the_results_are_still_written(qspin, folder, faulty_engine):
    qspin("init", "case2")
    result = qspin("solve", "case2.yaml", "--json", status=1)
    assert json.loads(result.stdout)["ok"] is False
    assert "ODE check disagrees" in result.stderr
    assert "DISAGREES" in qspin("show", "outputs/case2.h5").stdout
    qspin("solve", "case2.yaml", "--compare", "none")


def test_a_fault_is_caught_even_if_the_budget_reaches_no_output(faulty_engine):
    check = solve(Case(**CASE2, time=[1e5]), compare="auto").ode
    assert len(check.t) == 0
    assert not check.agrees


def test_auto_says_what_it_covered_and_full_covers_everything():
    case = Case(**CASE2, time={"stop": 1300, "points": 14})
    auto, full = (solve(case, compare=mode).ode for mode in ("auto", "full"))
    assert 1 < len(auto.t) < 14
    assert f"({len(auto.t)} of 14 times)" in auto.coverage
    assert full.coverage == "all 14 times"
    assert auto.agrees and full.agrees
    assert 0 < full.max_difference < full.allowed_difference < 1e-8


def test_full_covers_realizations_that_are_not_stored():
    noise = {"gamma": 0.1, "modes": 5, "realizations": 4, "keep": 2, "seed": 1}
    check = solve(Case(g=0.1, time={"stop": 5}, noise=noise), compare="full").ode
    assert check.agrees
    assert "4 of 4 realizations" in check.coverage


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        ({"scan": {"omega0": [0.34, 0.9]}}, 0.999),
        ({"scan": {"omega0": [0.45, 0.9]}}, 1.01),
        ({"omega": 1.5, "scan": {"omega0": [0.7778]}}, 0.9),
        ({"omega": 1.5, "scan": {"omega0": [0.7778]}}, 3),
        ({"scan": {"omega0": [0.9], "t_max": 30}}, 1 - 1e-6),
        ({"scan": {"omega0": [0.9], "t_max": 30}}, 1 + 1e-6),
    ],
)
def test_a_scan_that_is_too_low_or_too_high_is_caught(keys, factor):
    job = prepare(Case(g=0.1, e0=0.1, **keys))
    result = job.gather([job.compute(0, unreported)])
    assert job.check(result, False, unreported).ode.agrees
    wrong = replace(result, max_P=result.max_P * factor, max_delta_E=result.max_delta_E * factor)
    assert not job.check(wrong, False, unreported).ode.agrees


def test_nan_does_not_pass():
    job = prepare(Case(**CASE2, time=[1, 2]))
    result = job.gather([job.compute(0, unreported)])
    assert not job.check(replace(result, U=result.U * np.nan), False, unreported).ode.agrees
