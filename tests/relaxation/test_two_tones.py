"""The steady state under two tones that have no common period, against a late trace."""

import math
from dataclasses import replace

import numpy as np
import pytest

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.engine.sweep import unreported
from qspin_cli.evolution import Walk
from qspin_cli.jobs.prepare import prepare
from qspin_cli.observe.observables import State

WEAK = {"g": 0.05, "omega": 1.0, "e0": 0.3, "omega0": (3 - math.sqrt(5)) / 2}
PUMP_AND_PROBE = [
    {"amplitude": 0.2, "frequency": 1.0, "rotating": True},
    {"amplitude": 0.03, "frequency": math.sqrt(1.7), "phase": 0.4},
]
CASES = {
    "weak": WEAK | {"relaxation": {"T1": 100, "T2": 70}},
    "strong": WEAK | {"g": 0.5, "e0": 2.0, "relaxation": {"down": 0.01, "up": 0.002}},
    "pump and probe": {"coupling": PUMP_AND_PROBE, "relaxation": {"T1": 50}},
    "a jump": WEAK | {"relaxation": {"down": 0.02, "jumps": [{"operator": "x", "rate": 0.01}]}},
}


def late(keys):
    """The state at t = 0 and after it, walked from long before, and weights for a mean.

    With these weights a mean of tones converges faster than any power of the span.
    """
    times = np.linspace(0, 2e4, 100_001)
    maps = Walk(Case(**keys, time=[1]).generator(), -5e3, 2e4, 1e-13).at(times).values
    share = times[1:-1] / times[-1]
    weights = np.pad(np.exp(-1 / (share * (1 - share))), 1)
    return State.after(maps, np.array([1, 0j])).each(np.ravel), weights / weights.sum()


@pytest.mark.parametrize("keys", CASES.values(), ids=CASES)
def test_it_is_the_mean_of_a_late_trace(keys):
    steady, (state, weights) = solve(Case(**keys, time=[1])).steady, late(keys)
    assert abs(steady.P - weights @ state.upper) < steady.error_estimate < 1e-9
    first = 2 * state.coherence[0].real, -2 * state.coherence[0].imag, 1 - 2 * state.upper[0]
    assert np.abs(steady.state - first).max() < steady.error_estimate
    assert 0 <= steady.max_P - state.upper.max() < 1e-4
    assert math.isnan(steady.period)


def test_a_scan_has_points_with_a_period_and_without():
    keys, values = CASES["weak"], [WEAK["omega0"], 0.5, math.sqrt(0.5)]
    found = scan(Case(**keys, scan={"omega0": values}, observe=["purity", "x"]))
    assert not found.status.any()
    for place, omega0 in enumerate(values):
        state, weights = late(keys | {"omega0": omega0})
        purity = state.lower**2 + state.upper**2 + 2 * abs(state.coherence) ** 2
        assert found.steady_P[place] == pytest.approx(weights @ state.upper, abs=1e-9)
        assert found.observed["purity"][place] == pytest.approx(weights @ purity, abs=1e-9)


def test_dephasing_alone_leaves_the_mixed_state_or_none():
    keys = {"e0": 0.3, "omega0": 0.3 * math.sqrt(2), "relaxation": {"dephasing": 0.01}}
    coupled = solve(Case(**keys, g=0.05, omega=1, time=[1])).steady
    assert pytest.approx(0.5, abs=1e-9) == coupled.P
    level = [{"amplitude": 0.2, "frequency": 1}]
    found = scan(Case(**keys, g=0, level=level, scan={"S1": [1, 2]}))
    assert np.isnan(found.steady_P).all() and (found.status == 3).all()


def test_what_needs_a_period_is_refused():
    with pytest.raises(InputError, match=r"emission.*no common period"):
        solve(Case(**CASES["weak"], emission="0:2:5"))
    with pytest.raises(InputError, match="no common period"):
        scan(Case(**CASES["weak"], scan={"g": [0.1, 0.2]}, observe=["internal_energy"]))


def test_a_scan_may_take_a_tone_to_zero():
    """Without its amplitude there is a period, and the two kinds of point join up."""
    found = scan(Case(**CASES["weak"], scan={"e0": [0, 1e-7, 0.3]}))
    assert not found.status.any()
    assert found.steady_P[1] == pytest.approx(found.steady_P[0], abs=1e-9)
    assert found.max_P[1] == pytest.approx(found.max_P[0], abs=1e-6)


def test_one_tone_beside_a_sequence_is_not_taken_for_two():
    keys = {"g": 0.1, "omega": 1.0, "relaxation": {"T1": 10}, "time": {"stop": 3}}
    waiting = solve(Case(**keys, sequence=[{"wait": 0.1}, {"wait": 0.2}]))
    assert waiting.steady is None
    assert np.abs(waiting.P - solve(Case(**keys)).P).max() < 1e-12


@pytest.mark.parametrize("keys", [CASES["a jump"], WEAK | {"relaxation": {"T1": 1e6}}])
def test_the_check_holds_every_number_of_it(keys):
    job = prepare(Case(**keys, scan={"S1": [1.0]}, observe=["purity"]))
    result = job.gather([job.compute(0, unreported)])
    ode = job.check(result, False, unreported).ode
    assert ode.agrees and not ode.partly
    for wrong in (
        {"steady_P": result.steady_P + 1e-5},
        {"steady_bloch": result.steady_bloch + np.array([0, 1e-5, 0])},
        {"observed": {"purity": result.observed["purity"] + 1e-4}},
        {"max_P": result.max_P * 1.03},
        {"max_P": result.max_P * 0.99},
    ):
        assert not job.check(replace(result, **wrong), False, unreported).ode.agrees
