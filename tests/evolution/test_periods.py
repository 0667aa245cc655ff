import mpmath
import numpy as np
import pytest

from qspin_cli import Case, solve
from qspin_cli.evolution import Periods, Walk, evolve
from qspin_cli.jobs.prepare import prepare

from support.data import SCANS
from support.results import distance
from support.strategies import solved_by

DRIVES = [
    {"g": 0.1, "e0": 0.1, "omega0": 0.34},
    {"g": "0.2+0.1j", "omega": 0.9, "S0": 3, "S1": 2, "initial": [0.6, "0.8j"]},
    {"g": 0.1, "e0": 0.9, "omega0": 0.5, "omega": 1.5},
    {"g": 0.1, "e0": 0.1, "omega0": 0.51, "decay": 1e-4},
    {"g": 0.3},
]


@pytest.mark.parametrize("start", [0, -7.3, 1234.5])
@pytest.mark.parametrize("keys", DRIVES)
def test_powers_of_the_period_equal_walking_through_the_time(keys, start):
    case = Case(**keys, time={"start": start, "stop": start + 3e4, "points": 41})
    fast, slow = solved_by(Periods, case), solved_by(Walk, case)
    assert fast.notes and not slow.notes
    assert distance(fast.U, slow.U) <= fast.error_estimate < 3e-10
    assert fast.battery.peak_energy == pytest.approx(slow.battery.peak_energy, rel=1e-4)
    assert fast.battery.peak_energy <= slow.battery.peak_energy + 1e-9
    there = solve(Case(**keys, time={"start": start, "stop": fast.battery.peak_time}))
    assert there.delta_E[-1] == pytest.approx(fast.battery.peak_energy, abs=1e-8)


@pytest.mark.parametrize("stop", [1e8, 1e12])
def test_estimate_is_honest_at_huge_times(stop):
    drive = {"amplitude": 0.2, "frequency": 0.8, "rotating": True}
    result = solve(Case(coupling=[drive], time={"stop": stop, "points": 8}))
    with mpmath.workdps(40):
        rate = mpmath.hypot((1 - mpmath.mpf(0.8)) / 2, 0.2)
        exact = [float((0.2 / rate * mpmath.sin(rate * t)) ** 2) for t in result.t]
    assert distance(result.P, exact) < result.error_estimate < 5e-15 * stop
    assert "tolerance" in result.warnings[0]
    assert result.battery.peak_energy == pytest.approx(0.8, rel=1e-9)
    assert result.battery.peak_time == pytest.approx(np.pi / 2 / float(rate), rel=1e-5)


@pytest.mark.parametrize("loss", [{}, {"relaxation": {"T1": 2e4}}])
def test_the_error_of_one_period_is_counted_as_often_as_it_enters(monkeypatch, loss):
    """The period is worked coarsely here, so that its error is all that matters."""
    case = Case(g=0.3, e0=0.4, omega0=0.8, **loss, time={"stop": 3e4, "points": 5})
    walk, precise = solved_by(Walk, case), Walk.between
    monkeypatch.setattr(
        Walk, "between", lambda self, start, stop, _: precise(self, start, stop, 1e-7)
    )
    powers = solved_by(Periods, case)
    error = distance(*(result.channel if loss else result.U for result in (walk, powers)))
    assert walk.error_estimate < error < powers.error_estimate


def test_the_estimate_covers_tones_that_drift_out_of_their_ratio():
    """The tone on the level does nothing but set the period. The other one is resonant."""
    frequency, stop = 30 + 2.0**-44 * 1.75, 2.0**13
    drive = {"amplitude": np.pi / 2 / stop, "frequency": frequency, "rotating": True}
    result = solved_by(
        Periods, Case(S1=frequency, e0=1e-30, omega0=1, coupling=[drive], time=[stop])
    )
    exact = -1j * np.exp(-1j * frequency * stop)
    assert 1e-10 < abs(result.U[0, 1, 0] - exact) < result.error_estimate < 1e-5


@pytest.mark.parametrize("rest", [0.1, 2, 4])
def test_a_peak_that_grows_to_the_end_may_lie_in_the_last_whole_period(rest):
    """ΔE ripples, and rises slowly as the qubit is lost."""
    keys = {"S0": 0.01, "S1": -1, "g": 0.02, "omega0": 1, "e0": 1, "decay": 1}
    case = Case(**keys, time={"stop": 200 * np.pi + rest, "points": 20001})
    result = solved_by(Periods, case)
    assert result.notes
    assert result.battery.peak_energy == pytest.approx(result.delta_E.max(), rel=1e-4)


def test_a_ninth_order_transfer_can_be_watched():
    line = SCANS["case1-lines"]["resonances"][-1]
    case = Case(g=0.1, e0=0.1, omega0=line["center"], time={"stop": 2e10, "points": 201})
    result = solve(case, compare="auto")
    assert distance(result.P, np.sin(line["rabi_frequency"] * result.t) ** 2) < 0.15  # the ripple
    assert result.battery.peak_energy > 0.999
    assert result.ode.agrees
    assert prepare(case).forecast.seconds < 0.01


def test_time_beyond_all_precision_says_so():
    result = solve(Case(g=0.1, omega=0.9, time=[1e20]))
    assert 0 <= result.P[0] <= 1
    assert "no correct digit" in result.warnings[0]


def test_peak_under_a_very_slow_decay_is_above_every_sample():
    keys = {
        "S0": 100,
        "S1": 100.3941,
        "g": -0.003929,
        "e0": -0.03246,
        "omega0": 3.015625,
        "decay": 2.385e-11,
    }
    few, many = (solve(Case(**keys, time={"stop": 5.543e8, "points": n})) for n in (5, 30011))
    assert few.battery.peak_energy >= many.delta_E.max()


def test_decay_that_empties_state_1_within_a_period():
    case = Case(S0=2, S1=1, g=0.5, e0=1, omega0=0.7, decay=100, time={"stop": 600, "points": 5})
    fast = solve(case)
    slow = solved_by(Walk, case)
    assert fast.notes
    assert distance(fast.U, slow.U) <= fast.error_estimate
    assert fast.battery.peak_energy == pytest.approx(slow.battery.peak_energy, rel=1e-9)


def test_powers_are_not_taken_for_more_outputs_than_they_repay():
    span = Case(g=0.1, omega=1, time=[1]).generator(), 0.0, 2e5, 1e-12
    assert isinstance(evolve(*span, outputs=1000), Periods)
    assert not isinstance(evolve(*span, outputs=10**6), Periods)
