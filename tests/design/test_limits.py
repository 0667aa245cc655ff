"""Searches that start on an edge, or run into the limits of what their case allows."""

import math
import warnings

import numpy as np
import pytest

from qspin_cli import Case, InputError, fit, optimize, scan, solve
from qspin_cli.report.tables import columns

FLIP = {"state": [0, 1]}
QUARTER = {"angle": "pi/2", "duration": 0}
T = np.linspace(0.2, 12, 30)


@pytest.mark.parametrize("loss", [{}, {"decay": 0.05}, {"relaxation": {"T1": 9}}])
@pytest.mark.parametrize("scanned", [False, True])
def test_an_export_is_fitted_whatever_the_initial_state(loss, scanned):
    keys = {"S1": 0.6, "initial": [0.6, 0.8], "time": {"stop": 9, "points": 30}, **loss}
    if scanned:
        result = scan(Case(g=0.5, **keys, scan={"S1": "0:2:30", "t_max": 9}))
    else:
        result = solve(Case(g=0.5, **keys))
    found = fit(Case(g=0.47, **keys), columns(result, "main"), "g", search=False)
    assert found.values["g"] == pytest.approx(0.5, rel=1e-8)
    assert found.case.initial == (0.6, 0.8) and not found.warnings


def test_an_export_tells_about_the_initial_state():
    def case(angle):
        initial = ["cos(angle)", "sin(angle)"]
        return Case(parameters={"angle": angle}, g=0.5, S1=0.6, initial=initial, time=T)

    found = fit(case(0.5), columns(solve(case(0.4)), "main"), "angle", search=False)
    assert found.values["angle"] == pytest.approx(0.4, rel=1e-8)


def test_an_end_time_that_moves_under_quasi_static_noise():
    def case(stop):
        noise = {"spectrum": "quasi-static", "sigma": 0.2, "realizations": 4, "seed": 1}
        return Case(g=0.5, S1=0, noise=noise, time={"stop": stop}, derivatives=["time.stop"])

    a, b, c, d = (solve(case(2 + 1e-3 * k)).P_mean[-1] for k in (-2, -1, 1, 2))
    slope = solve(case(2)).derivatives["time.stop"].P[-1]
    assert slope == pytest.approx((a - 8 * b + 8 * c - d) / 12e-3, abs=1e-9)


def test_a_varied_key_may_not_follow_a_robust_one_or_a_column():
    keys = {"parameters": {"gain": 1}, "g": "0.4*gain", "S1": 0, "time": {"stop": 3}}
    request = {"vary": ["g"], "robust": {"gain": [0.9, 1.1]}}
    with pytest.raises(InputError, match=r"vary\.g: depends on 'gain', which has robust values"):
        optimize(Case(**keys, target=FLIP, optimize=request))
    with pytest.raises(InputError, match="depends on 'gain', a column of the data"):
        fit(Case(**keys), {"gain": [0.9, 1, 1.1], "P": [0.1, 0.2, 0.3]}, "g")


@pytest.mark.parametrize(("wait", "key"), [("tau", "tau"), (0.5, "sequence.1.wait")])
def test_a_wait_shrinks_to_zero_and_no_further(wait, key):
    """The phase S1·wait + 0.3 is to vanish, which would take a negative wait."""
    sequence = [QUARTER, {"wait": wait}, {"wait": 0.3}, QUARTER]
    named = {"tau": 0.5} if wait == "tau" else None
    best = optimize(
        Case(parameters=named, S1=1, sequence=sequence, target=FLIP, optimize={"vary": [key]})
    )
    assert best.values[key] == 0 and best.converged
    assert best.infidelity == pytest.approx(math.sin(0.15) ** 2, abs=1e-12)


def test_a_limit_that_two_keys_share_ends_in_a_valid_case_and_a_warning():
    sequence = [QUARTER, {"wait": "a - b"}, {"wait": 0.3}, QUARTER]
    request = {"vary": ["a", "b"]}
    best = optimize(
        Case(parameters={"a": 1, "b": 0.5}, S1=1, sequence=sequence, target=FLIP, optimize=request)
    )
    assert 0 <= best.values["a"] - best.values["b"] < 0.01
    assert not best.converged and "where the case stops being valid" in best.warnings[0]


def test_a_thermal_population_is_fitted_down_to_zero():
    case = Case(parameters={"p": 0.1}, g=0.5, S1=0, initial={"bloch": [0, 0, "1 - 2*p"]}, time=T)
    found = fit(case, (T, -0.02 + 1.04 * np.sin(T / 2) ** 2), "p")
    assert found.values["p"] == pytest.approx(0, abs=1e-7)
    assert any("p ends on its bound, 0" in warning for warning in found.warnings)


def test_a_pulse_that_ends_with_the_run_can_be_shortened():
    coupling = [{"shape": "square", "amplitude": 0.5, "start": 0, "stop": 4}]
    request = {"vary": ["coupling.0.stop"]}
    best = optimize(Case(S1=0, coupling=coupling, time={"stop": 4}, target=FLIP, optimize=request))
    assert best.values["coupling.0.stop"] == pytest.approx(math.pi, abs=1e-5)
    assert best.converged and not best.warnings


@pytest.mark.parametrize("duration", [4, 2])
def test_an_end_time_on_the_end_of_a_sequence(duration):
    sequence, request = [{"amplitude": 0.5, "duration": duration}], {"vary": ["time.stop"]}
    time = {"stop": duration}
    best = optimize(Case(S1=0, sequence=sequence, time=time, target=FLIP, optimize=request))
    assert best.values["time.stop"] == pytest.approx(min(duration, math.pi), abs=1e-5)
    assert ["ends on an edge" in text for text in best.warnings] == [True] * (duration == 2)


@pytest.mark.parametrize("guess", [0.05, 0.2, 0.5])
def test_a_search_ends_in_the_nearest_minimum(guess):
    keys = {"parameters": {"a": guess, "w": guess}, "g": "a", "S1": 0, "time": {"stop": "w"}}
    best = optimize(Case(**keys, target=FLIP, optimize={"vary": ["a", "w"]}))
    assert best.values["a"] * best.values["w"] == pytest.approx(math.pi / 2, abs=1e-5)


@pytest.mark.parametrize(
    ("relaxation", "key", "message"),
    [
        ({"T2": 50}, "relaxation.T2", "too little decay"),
        ({"dephasing": "G"}, "G", "G ends on its bound, 0"),
    ],
)
def test_data_without_decay(relaxation, key, message):
    named = {"G": 0.02} if key == "G" else None
    case = Case(parameters=named, g=0.5, S1=0, relaxation=relaxation, time=T)
    data = {"t": T, "P": 0.5 - 0.505 * np.cos(T) + 0.01 * (-1) ** np.arange(30), "sigma": 0.01}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = fit(case, data, key)
    assert found.converged and [message in text for text in found.warnings] == [True]


@pytest.mark.parametrize(("heading", "message"), [("P (%)", "in percent"), ("P", "run from")])
def test_data_that_are_no_probabilities(heading, message):
    case, data = Case(g=0.5, S1=0, time=T), {"t": T, heading: 100 * np.sin(T / 2) ** 2}
    assert message in fit(case, data, "g", search=False).warnings[0]
    scaled = fit(case, data, "g", contrast=True, search=False)
    assert scaled.values["scale"] == pytest.approx(100) and not scaled.warnings


@pytest.mark.parametrize("bounds", [None, (80, 90)])
def test_a_fit_from_a_limit_that_two_keys_share(bounds):
    def case(a, b):
        return Case(parameters={"a": a, "b": b}, g=0.2, relaxation={"T1": "a", "T2": "b"}, time=T)

    found = fit(case(40, 80), (T, solve(case(60, 85)).P), {"a": None, "b": bounds}, search=False)
    assert found.values == pytest.approx({"a": 60, "b": 85}, rel=1e-5)


def test_a_fit_chooses_the_modes_again_at_its_result():
    def case(gamma, **modes):
        return Case(g=0.2, time=T, noise={"gamma": gamma, "realizations": 8, "seed": 1, **modes})

    data = {"t": T, "P": solve(case(0.15)).P_mean, "sigma": 0.02}
    found = fit(case(0), data, {"noise.gamma": (0, 1)}, search=False)
    assert found.values["noise.gamma"] == pytest.approx(0.15, abs=1e-3)
    assert [text[:19] for text in found.warnings] == ["χ² is far too small"]  # the data are exact
    few = fit(case(0.1, modes=1), data, {"noise.gamma": (0, 1)}, search=False)
    assert any("not yet white noise" in warning for warning in few.warnings)


def test_a_search_that_meets_a_jump_has_not_converged():
    sequence = [{"amplitude": 0.4, "duration": "b"}, {"wait": "a"}, {"angle": 1, "duration": 0}]
    keys = {"parameters": {"a": 1.2, "b": 1.8}, "S1": -0.2, "time": {"stop": 3}}
    request = {"vary": ["a", "b"]}
    best = optimize(Case(**keys, sequence=sequence, target={"gate": "H"}, optimize=request))
    assert not best.converged and "an ideal pulse leaves the run" in best.warnings[0]


def test_robust_values_or_a_column_may_not_cut_a_link_to_a_varied_key():
    keys = {"parameters": {"a": 1}, "g": "a/2", "S1": "a", "time": {"stop": 3}}
    request = {"vary": ["a"], "robust": {"S1": [0.9, 1.1]}}
    with pytest.raises(InputError, match=r"robust\.S1: depends on 'a', which is varied"):
        optimize(Case(**keys, target=FLIP, optimize=request))
    with pytest.raises(InputError, match="column S1: depends on 'a', which is varied"):
        fit(Case(**keys), {"S1": [0.9, 1, 1.1], "P": [0.1, 0.2, 0.3]}, "a")


def test_T2_is_bounded_by_the_least_robust_T1():
    keys = {"g": 0.2, "S1": 0, "relaxation": {"T1": 20, "T2": 10}, "time": {"stop": 7}}
    request = {"vary": ["relaxation.T2", "g"], "robust": {"relaxation.T1": [10, 30]}}
    best = optimize(Case(**keys, target=FLIP, optimize=request))
    assert best.values["relaxation.T2"] == 20 and best.converged
