"""Errors and warnings that tell the truth, in any units."""

import math
import runpy
from functools import cache

import numpy as np
import pytest
import scipy.optimize
from hypothesis import example, given, settings
from hypothesis import strategies as st

from qspin_cli import Case, InputError, fit, optimize, solve

from support.data import ROOT

STUDIES = runpy.run_path(str(ROOT / "benchmarks/searches.py"))
QUARTER = {"angle": "pi/2", "duration": 0}
FLIP = {"state": [0, 1]}
T = np.linspace(0, 12, 31)
FACTORS = st.floats(-12, 12).map(lambda exponent: 10**exponent)
FEW = settings(max_examples=2, deadline=None, derandomize=True, database=None)


def scatter(sigma, count=31, seed=0):
    return sigma * np.random.default_rng(seed).normal(size=count)


def test_the_errors_cover_the_sampling_of_the_noise():
    """Without the sampling, the truth is some ten errors away."""
    assert 0.6 < np.sqrt(np.mean(STUDIES["deviations"](10, 50) ** 2)) < 1.4


def test_the_sampling_error_of_a_frequency_and_the_realizations_that_it_takes():
    """Over a short time the sample's mean shifts the frequency, by σ/√count."""
    t = np.linspace(0, 4, 21)
    noise = {"spectrum": "quasi-static", "acts_on": "amplitude", "sigma": 0.02, "seed": 1}
    case = Case(S1=0, g=0.5, noise=noise | {"realizations": 200}, time=t)
    data = {"t": t, "P": np.sin(t / 2) ** 2 + scatter(1e-3, 21), "sigma": 1e-3}
    found = fit(case, data, "g", search=False)
    assert found.sampling_errors["g"] == pytest.approx(0.5 * 0.02 / 200**0.5, rel=0.15)
    own = 1e-3 / np.linalg.norm(t * np.sin(t))
    assert found.errors["g"] == pytest.approx(math.hypot(own, found.sampling_errors["g"]), rel=0.01)
    assert found.realizations_needed == pytest.approx(10 * (0.01 / own) ** 2, rel=0.3)
    alone = fit(Case(S1=0, g=0.5, noise=noise, time=t), data, "g", search=False)
    assert any("one sample of the noise" in text for text in alone.warnings)


def test_an_optimum_is_tried_on_fresh_realizations():
    def case(realizations, coupling, **more):
        noise = {"spectrum": "quasi-static", "sigma": 0.3, "realizations": realizations, "seed": 1}
        return Case(S1=0, coupling=[coupling], noise=noise, time=[8], target=FLIP, **more)

    request = {"vary": ["coupling.0.samples"], "goal": 1e-8}
    best = optimize(case(2, {"amplitude": 0.2, "slots": 8}, optimize=request))
    fair = solve(case(2000, best.case.coupling[0])).infidelity[-1]
    assert best.infidelity < 1e-8 and abs(best.fresh - fair) < 3.5 * best.fresh_sem < fair
    assert "fitted to its own sample" in best.warnings[0]


@cache
def damped_fit(time=1.0, signal=1.0, key=1.0, sigma=None):
    P = 0.2 + 0.7 * (1 - np.cos(T) * np.exp(-T / 14)) / 2 + scatter(0.01)
    case = Case(
        parameters={"a": 0.4 * key, "b": 9 * key, "d": 0},
        g=f"a*{1 / key / time!r}",
        S1=0,
        level=[{"amplitude": f"d*{1 / key / time!r}"}],
        relaxation={"T2": f"b*{time / key!r}"},
        time={"stop": 12 * time},
    )
    data = {"t": T * time, "P": P * signal} | ({"sigma": sigma * signal} if sigma else {})
    found = fit(case, data, {"a": (0, key), "b": None}, contrast=True)
    units = np.array([key, key, signal, signal])
    return [[*x.values()] / units for x in (found.values, found.errors)], found.warnings


@FEW
@given(FACTORS, FACTORS, FACTORS, st.sampled_from([None, 0.01]))
@example(1e-12, 1e12, 1e12, None)
@example(1e12, 1e-12, 1e-12, 0.01)
def test_a_fit_does_not_depend_on_units(time, signal, key, sigma):
    (plain, _), (scaled, warnings) = damped_fit(sigma=sigma), damped_fit(time, signal, key, sigma)
    assert np.array(scaled) == pytest.approx(np.array(plain), rel=1e-6) and not warnings


@cache
def drag_pulse(time=1.0, key=1.0):
    """Two of the three keys have no effect at the first guess, which is a saddle too."""
    wave = {"shape": "gaussian", "sigma": 0.5 * time, "center": 2 * time, "frequency": "w"}
    case = Case(
        parameters={"a": 0, "d": 0, "w": 12 / time},
        S1=12 / time,
        coupling=[wave | {"amplitude": f"a*{1 / key / time!r}", "drag": f"d*{time * key!r}"}],
        time={"stop": 4 * time, "points": 2},
        target={"gate": "X"},
        optimize={"vary": ["a", "d", "w"]},
    )
    best = optimize(case)
    assert best.infidelity < 1e-12 and not best.warnings
    return np.array([*best.values.values()]) * [1 / key, key, time]


@FEW
@given(FACTORS, FACTORS)
@example(1e-12, 1e12)
@example(1e12, 1e-12)
def test_an_optimum_does_not_depend_on_units(time, key):
    assert drag_pulse(time, key) == pytest.approx(drag_pulse(), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_keys_that_act_only_together_and_a_limit_at_a_tiny_value(unit):
    keys = {"S1": 0, "time": [2], "target": FLIP}
    both = {"parameters": {"a": 0, "b": 0}, "g": f"a*b*{unit!r}"}
    assert optimize(Case(**keys, **both, optimize={"vary": ["a", "b"]})).infidelity < 1e-12
    sequence = [QUARTER, {"wait": f"0.5 + a*{unit!r}"}, {"wait": 0.3}, QUARTER]
    best = optimize(
        Case(parameters={"a": 0}, sequence=sequence, target=FLIP, optimize={"vary": "a"})
    )
    assert best.values["a"] == pytest.approx(-0.5 / unit, rel=1e-3, abs=0) and best.converged


def test_a_tiny_signal_on_a_large_offset():
    P = 5e-12 - 8e-19 * (np.exp(-T / 3.3) + scatter(0.01))
    values, covariance = scipy.optimize.curve_fit(
        lambda t, T1, a, b: a + b * np.exp(-t / T1), T, (P - 5e-12) * 1e19, (3, 0, -8)
    )
    case = Case(g=0, initial=[0, 1], relaxation={"T1": 8}, time=T)
    found = fit(case, (T, P), "relaxation.T1", contrast=True)
    assert found.values["relaxation.T1"] == pytest.approx(values[0], rel=1e-5)
    assert found.errors["relaxation.T1"] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)


def test_pure_noise_gets_a_warning_and_a_clear_signal_none():
    assert all(STUDIES["warned"](8, 0.0)) and not any(STUDIES["warned"](8, 0.2))
    flat = fit(Case(S1=0, g=0.3, time=T), (T, 0 * T + 2), "g", contrast=True)
    assert "a constant explains the data" in flat.warnings[0]


@pytest.mark.parametrize(("g", "is_alias"), [(3.7, False), (4.2, True), (31.9, True)])
def test_an_alias_is_warned_of(g, is_alias):
    """P oscillates at 2·g, and the Nyquist frequency is π/0.4 = 7.85."""
    data = T, np.sin(g * T) ** 2 + scatter(0.02)
    found = fit(Case(S1=0, g=g, time=T), data, "g", search=False)
    assert ["Nyquist" in text for text in found.warnings] == [True] * is_alias


@pytest.mark.parametrize("search", [True, False])
def test_a_decay_before_the_second_point(search):
    t = T[:12]
    P = (t == 0) + scatter(0.01, 12) - 0.02 * (t == t[1])
    case = Case(g=0, initial=[0, 1], relaxation={"T1": 1}, time=t)
    found = fit(case, (t, P), "relaxation.T1", search=search)
    assert ["decayed before the second point" in text for text in found.warnings] == [True]


def test_T2_without_bounds_does_not_run_away(monkeypatch):
    from qspin_cli.design.misfit import Misfit

    at, visited = Misfit.at, []
    monkeypatch.setattr(Misfit, "at", lambda own, x: visited.append(x[1]) or at(own, x))
    tau = np.linspace(0, 20, 51)
    P = 0.3 + 0.3 * (1 + np.cos(0.3 * tau) * np.exp(-tau / 11.5)) + scatter(0.017, 51)
    sequence = [QUARTER, {"wait": "tau"}, QUARTER]
    case = Case(parameters={"tau": 0}, S1=6.3, relaxation={"T2": 10}, sequence=sequence)
    found = fit(case, {"tau": tau, "P": P}, {"S1": (0, 7.5), "relaxation.T2": None}, contrast=True)
    assert abs(found.values["relaxation.T2"] - 11.5) < 3 * found.errors["relaxation.T2"] < 4
    assert len(visited) < 40 and min(visited) > 0.4


def test_a_failed_line_search_is_not_convergence():
    """Along the kink x = y the quantity still falls, but no step straight downhill follows it."""
    case = Case(
        parameters={"a": 0.3, "b": 0.1},
        S1=0,
        sequence=[{"angle": "a", "duration": 0}, {"angle": "b", "axis": "y", "duration": 0}],
        observe={"cost": "100*abs(x + y) + z"},
        optimize={"vary": ["a", "b"], "minimize": "cost"},
    )
    best = optimize(case)
    assert best.converged == (best.minimum < -0.999)
    assert best.converged or "did not converge" in best.warnings[0]


def test_a_search_goes_on_when_lbfgsb_gives_up(monkeypatch):
    monkeypatch.setattr(scipy.optimize, "minimize", lambda *arguments, **options: None)
    request = {"vary": ["g"], "maximize": "rho11", "iterations": 5}
    best = optimize(Case(S1=0, g=0.1, time=[3], optimize=request))
    assert not best.converged and best.history[0] < best.maximum < 0.5


@pytest.mark.parametrize(
    ("request_", "observe", "angle", "figure"),
    [
        ({"minimize": "z"}, None, math.pi, -1),
        ({"minimize": "y"}, ["x"], math.pi / 2, -1),
        ({"maximize": "fluctuation"}, None, math.pi / 2, 0.5),
        ({"maximize": "s"}, {"s": "1e-15*(40 - y - z)"}, 0.75 * math.pi, 1e-15 * (40 + 2**0.5)),
        ({"minimize": "s"}, {"s": "1e9*(z - a/4)^2"}, 1.2523532, 0),
    ],
)
def test_any_observable_is_optimised(request_, observe, angle, figure):
    sequence, request = (
        [{"angle": "a", "duration": 0}, {"wait": math.tau}],
        {"vary": "a"} | request_,
    )
    best = optimize(Case(parameters={"a": 1}, sequence=sequence, observe=observe, optimize=request))
    assert best.values["a"] == pytest.approx(angle, abs=1e-5) and best.converged
    assert best.figure == pytest.approx(figure, rel=1e-9, abs=0 if figure else 1e-3)


def test_an_observable_of_the_mean_state_with_jumps_noise_and_robust_values():
    noise = {"spectrum": "quasi-static", "sigma": 0.3, "realizations": 5, "seed": 1}
    keys = {"S1": 0, "noise": noise, "time": [3], "observe": {"length": "sqrt(x^2 + y^2)"}}

    def relaxation(rate):
        return {"jumps": [{"operator": "x", "rate": rate}]}

    def mean(g):
        traces = (solve(Case(g=g, relaxation=relaxation(rate), **keys)) for rate in (0.02, 0.1))
        return np.mean([trace.observed["length"][-1] for trace in traces])

    request = {
        "vary": "g",
        "maximize": "length",
        "robust": {"relaxation.jumps.0.rate": [0.02, 0.1]},
    }
    best = optimize(Case(g=0.2, relaxation=relaxation(0.05), **keys, optimize=request))
    g = best.values["g"]
    assert best.history[-1] == pytest.approx(best.maximum) == mean(g)
    assert mean(g) > max(mean(g - 1e-3), mean(g + 1e-3)) and best.fresh_sem > 0


def test_the_rates_of_jumps_are_fitted_and_stay_positive():
    """σx jumps take z to 0 at twice their rate."""
    rate = [{"amplitude": 0.2}, {"amplitude": 0.01, "frequency": 1}]
    case = Case(g=0, relaxation={"jumps": [{"operator": "x", "rate": rate}]}, time=T)
    keys = [f"relaxation.jumps.0.rate.{k}.amplitude" for k in (0, 1)]
    for swing, expected in ((0.06, 0.06), (0.13, None)):
        found = fit(case, (T, (1 - np.exp(-2 * (0.1 * T + swing * np.sin(T)))) / 2), keys)
        mean, amplitude = found.values.values()
        assert amplitude == pytest.approx(expected or mean, rel=1e-4)
        assert any("stops being valid" in text for text in found.warnings) == (not expected)


@pytest.mark.parametrize(
    ("request_", "keys", "message"),
    [
        ({"maximize": "purty"}, {}, "optimize.maximize: 'purty' is not an observable; did you"),
        ({"minimize": "abs(z)"}, {}, "give an expression a name"),
        ({"maximize": "x", "minimize": "y"}, {}, "does not go with 'maximize'"),
        ({"maximize": "purity"}, {"parameters": {"purity": 1}}, "is a parameter"),
        ({"maximize": "power"}, {"observe": {"power": "z"}}, "a meaning of its own"),
        ({"minimize": "infidelity"}, {}, "target: is missing"),
        ({"minimize": "delta_E"}, {"S1": 0}, "can store energy"),
        ({"goal": -1}, {"target": FLIP}, "must be 0 or more"),
    ],
)
def test_bad_quantities(request_, keys, message):
    with pytest.raises(InputError, match=message):
        optimize(Case(g=0.1, time=[3], optimize={"vary": "g"} | request_, **keys))
