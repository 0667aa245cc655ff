"""`average`, against closed forms and against sums of separate runs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import voigt_profile

from qspin_cli import Case, scan, solve

RAMSEY = [{"angle": "pi/2", "duration": 0}, {"wait": "tau"}, {"angle": "pi/2", "duration": 0}]
DECAYS = {
    "gaussian": (lambda x: np.exp(-x * x / 2), 1e-8),
    "lorentzian": (lambda x: np.exp(-x), 1e-4),
    "uniform": (lambda x: np.sinc(x / np.pi), 1e-8),
}


@pytest.mark.parametrize("kind", DECAYS)
def test_free_decay(kind):
    decay, goal = DECAYS[kind]
    keys = {"S1": 0.7, "average": {"S1": {kind: 0.2}}}
    trace = solve(
        Case(**keys, g=0, initial=[2**-0.5] * 2, time={"stop": 40, "points": 41}, observe=["x"])
    )
    exact = np.cos(0.7 * trace.t) * decay(0.2 * trace.t)
    assert abs(trace.observed["x"] - exact).max() <= 2 * trace.error_estimate <= 4 * goal
    fringes = scan(Case(**keys, parameters={"tau": 1}, sequence=RAMSEY, scan={"tau": "0:40:5"}))
    assert abs(fringes.final_P - (1 + exact[::10]) / 2).max() <= fringes.error_estimate
    assert not trace.warnings + fringes.warnings


@pytest.mark.parametrize("time", [1e-3, 2e-2, 0.3])
def test_the_cusp_of_a_lorentzians_decay(time):
    """It comes from the far tails, which a rule of any modest reach leaves out unnoticed."""
    keys = {"S1": 0, "g": 0, "initial": [2**-0.5] * 2, "observe": ["x"]}
    trace = solve(Case(**keys, average={"S1": {"lorentzian": 0.1}}, time=[time]))
    assert abs(trace.observed["x"][0] - np.exp(-0.1 * time)) < trace.error_estimate < 2e-4


def test_a_revival_of_one_rule_is_not_taken_for_the_answer():
    """At this time the first rule's nodes all have the same phase."""
    keys = {"S1": 0, "g": 0, "initial": [2**-0.5] * 2, "observe": ["x"]}
    trace = solve(Case(**keys, average={"S1": {"gaussian": 1}}, time=[4 * np.pi]))
    assert abs(trace.observed["x"][0]) < 1e-8


def test_voigts_profile():
    """A saturated line is a Lorentzian of the half width sqrt(γ² + 4g²·γ·T1)."""
    g, T1, gamma, sigma = 0.01, 30, 1 / 20, 0.3
    keys = {"g": g, "relaxation": {"T1": T1, "T2": 1 / gamma}, "observe": ["rho11", "purity"]}
    result = scan(Case(**keys, average={"S1": {"gaussian": sigma}}, scan={"S1": "-1:1:7"}))
    width = np.sqrt(gamma**2 + 4 * g * g * gamma * T1)
    exact = 2 * g * g * gamma * T1 * np.pi / width * voigt_profile(result.S1, sigma, width)
    assert abs(result.steady_P - exact).max() <= result.error_estimate < 2e-8
    assert result.observed["rho11"] == pytest.approx(exact, abs=1e-9)
    assert result.observed["purity"] == pytest.approx(
        (1 + (result.steady_bloch**2).sum(axis=1)) / 2
    )
    assert result.max_P == pytest.approx(exact, abs=1e-9)


def test_offsets_give_the_mean_of_separate_runs_and_its_peak():
    pulse = {"shape": "square", "amplitude": "0.3*gain", "start": 1, "stop": "9*gain"}
    case = Case(parameters={"gain": 1}, S1=0.2, coupling=[pulse], time={"stop": 12, "points": 4001})
    spread = {"gain": {"offsets": [-0.2, 0, 0.3], "weights": [1, 2, 1]}}
    mean = solve(replace(case, average=spread, time=[12, 3]))
    runs = [solve(replace(case, parameters={"gain": gain})).P for gain in (0.8, 1, 1, 1.3)]
    P = np.mean(runs, axis=0)
    assert pytest.approx(P[[-1, 1000]], abs=1e-12) == mean.P
    assert 0 <= mean.battery.peak_energy - 0.2 * P.max() < 1e-7


def test_a_driven_steady_state_over_offsets():
    case = Case(g=0.2, omega=1, relaxation={"T1": 5}, observe=["heat", "x"], scan={"g": [0.2, 0.3]})
    mean = scan(replace(case, average={"S1": {"offsets": [-0.1, 0.2]}}))
    each = [scan(replace(case, S1=S1)) for S1 in (0.9, 1.2)]
    assert mean.steady_P == pytest.approx((each[0].steady_P + each[1].steady_P) / 2, abs=1e-10)
    assert mean.observed["heat"] == pytest.approx(sum(x.observed["heat"] for x in each) / 2)
    assert np.all(mean.steady_P < mean.max_P)
    assert np.all(mean.max_P <= (each[0].max_P + each[1].max_P) / 2)


def test_derivatives_by_a_width_a_weight_and_a_key_that_follows():
    def case(w=0.1, a=0.4, S1="0.5 + d", **more):
        spreads = {"d": {"gaussian": w}, "g": {"offsets": [0, "a/10"], "weights": [1, "a"]}}
        return Case(parameters={"d": 0, "a": a}, S1=S1, g=0.2, average=spreads, time=[9], **more)

    found = solve(case(derivatives=["average.d.gaussian", "a", "d"])).derivatives
    for key, above, below in (
        ("average.d.gaussian", case(w=0.1001), case(w=0.0999)),
        ("a", case(a=0.4001), case(a=0.3999)),
        ("d", case(S1="0.5001 + d"), case(S1="0.4999 + d")),
    ):
        assert pytest.approx((solve(above).P - solve(below).P) / 2e-4, abs=1e-6) == found[key].P


def test_the_sampled_peak_of_a_long_average_is_found_where_it_comes_early():
    keys = {"omega": 1, "g": 1e-3, "average": {"S1": {"offsets": [-3e-4, 0, 3.9e-4]}}}
    short, long = (solve(Case(**keys, time=[stop])) for stop in (6e3, 1e6))
    assert long.battery.peak_energy == pytest.approx(short.battery.peak_energy, abs=1e-9)
    assert long.notes[-1] == "the peak of ΔE is the best in a sample of the periods"
