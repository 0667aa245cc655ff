"""What the check covers within its budget, and what it says about that."""

import json
from pathlib import Path

import numpy as np
import pytest

from qspin_cli import Case, scan, solve
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.traces import choose_stretches
from qspin_cli.check.windows import WindowPlan
from qspin_cli.jobs import checking

pytestmark = pytest.mark.filterwarnings("error")

TORUS = {"g": 0.1, "e0": 0.9, "omega0": 0.5**0.5, "omega": 2}


def sweep(reach, rate, center=0, **keys):
    ramp = {"shape": "ramp", "amplitude": rate, "center": center}
    return Case(S1=0, g=0.1, level=[ramp], time={"start": -reach, "stop": reach}, **keys)


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(checking.work, "BUDGET", 8000)


def test_a_landau_zener_sweep_is_covered_whole():
    check = solve(sweep(1000, 0.05), compare="auto").ode
    assert (check.agrees, check.partly, check.coverage) == (True, False, "all 601 times")
    assert check.allowed_difference < 1e-8
    assert check.max_difference < 5e-11  # a drift of the check's own norm would give 4e-10
    assert check.P[-1] == pytest.approx(1 - np.exp(-2 * np.pi * 0.1**2 / 0.05), abs=0.01)


def test_long_tables_many_pulses_and_many_modes_fit_the_budget():
    t = np.arange(100_000) / 100
    table = {"shape": "table", "frequency": 1, "samples": np.column_stack([t, np.sin(t)]).tolist()}
    pulse = {"shape": "gaussian", "sigma": 2, "area": "pi", "frequency": 1}
    for case, Z in [
        (sweep(400, 1), None),
        (Case(coupling=[table], time=[1000]), None),
        (Case(coupling=[pulse | {"center": 1e5 * k} for k in range(1000)], time=[1e8]), None),
        (Case(g=0.3, noise={"gamma": 0.3, "modes": 5000}, time=[10]), np.ones((1, 5000))),
    ]:
        assert (
            WindowPlan(CheckedSystem(case, Z), np.array([case.start, case.stop])).work
            < checking.work.BUDGET
        )


def test_stretches_reach_both_ends_and_the_crossing_within_the_budget():
    case = sweep(3e4, 0.05, center=12345)
    stretches = choose_stretches(WindowPlan(CheckedSystem(case), case.time.values()), 100_000)
    ends = np.array([stretch.times[[0, -1]] for stretch in stretches])
    assert (ends[0, 0], ends[-1, 1]) == (-3e4, 3e4)
    assert (np.diff(ends.ravel()) >= 0).all()
    assert (ends[1:, 0] - ends[:-1, 1]).max() < 6e4 / 10
    assert ((ends[:, 0] < 12345 - 50) & (ends[:, 1] > 12345 + 50)).any()
    assert sum(stretch.work for stretch in stretches) < 110_000


def test_auto_says_what_it_covered_and_full_covers_everything(small_budget):
    case = Case(**TORUS, time={"stop": 3000, "points": 101})
    auto, full = (solve(case, compare=mode).ode for mode in ("auto", "full"))
    assert auto.partly and "partly checked" in auto.coverage
    assert f"{len(auto.t)} of 101 times" in auto.coverage
    assert len(auto.t) > 10 and auto.t[-1] == 3000
    assert (full.partly, full.coverage) == (False, "all 101 times")
    assert auto.agrees and full.agrees
    assert 0 < full.max_difference < full.allowed_difference < 1e-9


def test_the_summary_says_partly_checked(qspin, small_budget):
    Path("long.yaml").write_text("{g: 0.1, omega: 1, time: {stop: 1e5}}")
    ode = json.loads(qspin("solve", "long.yaml", "--json").stdout)["cases"]["long"]["ode"]
    assert ode["agrees"] is True and ode["partly"] is True
    assert "all 601 times through powers of one period" in ode["coverage"]
    table = qspin("show", "outputs/long.h5").stdout.partition("ODE time")[2]
    assert "partly checked" in table and "agrees" not in table


def test_a_scan_that_is_too_long_is_partly_checked(small_budget):
    check = scan(sweep(300, 0.05, scan={"g": [0.1, 0.2]}), compare="auto").ode
    assert check.agrees and check.partly
    assert "2 of 2 points, but followed 2 of them only part of the way" in check.coverage


def test_a_sample_of_realizations_is_counted_and_full_takes_those_not_stored_too():
    def check(compare, **noise):
        noise |= {"gamma": 0.1, "modes": 5, "seed": 1}
        found = solve(Case(g=0.1, time={"stop": 5}, noise=noise), compare=compare).ode
        assert found.agrees and not found.partly
        return found

    sample = check("auto", realizations=200)
    assert 10 < len(sample.P) < 200
    assert f"{len(sample.P)} of 200 realizations" in sample.coverage
    everything = check("full", realizations=40, keep=2)
    assert "40 of 40 realizations" in everything.coverage
    assert everything.P.shape == (2, 601)
