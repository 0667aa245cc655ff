import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qspin_cli import Case, solve
from qspin_cli.engine import forecast, sweep
from qspin_cli.evolution import Walk

from support.data import TRACES
from support.oracles import extrapolated, needs_long_double, true_propagator
from support.results import distance
from support.systems import SYSTEMS

pytestmark = pytest.mark.usefixtures("kernel")

CASE2 = {"g": 0.1, "e0": 0.9, "omega0": 0.45, "omega": 2}


@pytest.mark.parametrize("name", TRACES)
def test_reference_traces(name):
    entry = TRACES[name]
    result = solve(Case(**entry["case"]))
    U = np.array(entry["U_last_real"]) + 1j * np.array(entry["U_last_imag"])
    assert distance(result.U.reshape(-1, 2, 2)[-1], U) < min(1e-11, result.error_estimate + 1e-14)
    assert distance(result.P, entry["P"]) < 1e-11
    assert distance(result.delta_E, entry["delta_E"]) < 1e-11


@pytest.mark.parametrize("name", SYSTEMS)
def test_solvable_systems_with_both_solvers(name):
    keys, exact = SYSTEMS[name]
    result = solve(Case(**keys), compare="full")
    assert distance(result.P, exact(result.t)) < 1e-11
    assert distance(result.ode.P, exact(result.t)) < 1e-9
    assert result.ode.agrees
    assert np.isfinite(result.U).all()


@pytest.mark.parametrize("rotating", [False, True])
@pytest.mark.parametrize(
    ("shape", "envelope"),
    [
        ({"shape": "gaussian", "sigma": 0.7}, lambda u: np.exp(-u * u / 2) * np.array([u**0, -u])),
        ({"shape": "sech", "width": 0.7}, lambda u: np.array([u**0, -np.tanh(u)]) / np.cosh(u)),
    ],
)
def test_drag_adds_the_slope_of_each_envelope(shape, envelope, rotating):
    def H(t):
        height, slope = envelope((t - 3) / 0.7)
        wave = 0.8 * (height + 0.4j * slope / 0.7) * np.exp(1j * (1.1 * t + 0.1 * (t - 3) ** 2))
        return 0, wave if rotating else wave.real, 1

    keys = {"amplitude": 0.8, "center": 3, "frequency": 1.1, "chirp": 0.2, "drag": 0.4}
    result = solve(Case(coupling=[shape | keys | {"rotating": rotating}], time="0:7:4"))
    assert distance(result.U, extrapolated(H, 7, result.t)) < 1e-12


def random_keys(seed):
    """Parameters over several decades, with a time span of up to some hundred radians."""
    rng = np.random.default_rng(seed)

    def maybe(chance, low, high):
        return float(10 ** rng.uniform(low, high)) * (rng.random() < chance)

    keys = {
        "S0": maybe(0.3, -1, 2),
        "S1": maybe(0.9, -1, 1),
        "g": maybe(1, -4, 1) * np.exp(1j * maybe(0.3, 0, 0.7)),
        "e0": maybe(0.7, -2, 1.5),
        "omega0": maybe(0.95, -3, 1.5),
        "omega": maybe(0.6, -2, 1.5),
        "decay": maybe(0.25, -3, 1),
    }
    span, start = (
        maybe(1, -0.5, 2.5) / sum(abs(value) for value in keys.values()),
        maybe(0.2, -1, 2),
    )
    keys["time"] = {"start": start, "stop": start + span, "points": 11}
    if rng.random() < 0.25:
        keys["pulse"] = {"center": start + span * rng.random(), "sigma": span * maybe(1, -1.7, 0)}
    if rng.random() < 0.25:
        keys["noise"] = {"gamma": maybe(1, -2, 0), "Z": rng.normal(size=(1, 5)).tolist()}
    return keys


@cache  # for all the kernels
def random_case(seed):
    keys = random_keys(seed)
    return keys, true_propagator(keys, Case(**keys).time.values())


@needs_long_double
def test_estimate_covers_the_true_error_and_is_not_uselessly_large():
    ratios = []
    for seed in range(80):
        keys, exact = random_case(seed)
        for tolerance in (1e-15, 1e-12, 1e-8, 1e-4):
            result = solve(Case(**keys, tolerance=tolerance))
            error = distance(result.U, exact)
            assert error <= result.error_estimate <= max(tolerance, 3e-12), (seed, tolerance)
            assert any("tolerance" in text for text in result.warnings) == (
                result.error_estimate > (1e-9 if tolerance == 1e-12 else tolerance)
            )
            ratios.append(result.error_estimate / error)
    assert np.median(ratios) < 50


def test_panels_that_are_too_wide_are_split(monkeypatch):
    good = solve(Case(**CASE2, time={"stop": 200}))
    density = forecast.Density.of
    monkeypatch.setattr(forecast.Density, "of", lambda *arguments: density(*arguments) / 9)
    assert distance(solve(Case(**CASE2, time={"stop": 200})).U, good.U) < 1e-12


def test_a_hopeless_first_guess_at_the_panels_is_improved():
    """At the farthest distance from the real axis, this cubic asks for a million panels."""
    table = {"shape": "table", "dt": 0.485, "interpolation": "cubic"}
    step = table | {"angle": 2.265, "duration": 0.6, "samples": [0.583, 0.187, 0.405, 0.197]}
    case = Case(S1=0.3, relaxation={"T1": 24}, sequence=[step])
    assert Walk(case.generator(), 0.0, case.stop, 1e-12).plan.panels < 200


def test_last_value_does_not_depend_on_the_output_times():
    keys = {"S1": 0, "pulse": {"center": 900, "sigma": 0.01, "area": "pi/2"}}
    last = [solve(Case(**keys, time={"stop": 1000, "points": n})).P[-1] for n in (2, 267, 800)]
    assert last[0] == last[1] == last[2] == pytest.approx(1, abs=1e-13)


def test_a_large_common_energy_costs_no_digits():
    time = {"stop": 60, "points": 31}
    plain, shifted = (
        solve(Case(S0=S0, S1=S0 + 1, **CASE2, time=time), compare="full") for S0 in (0, 1e5)
    )
    assert distance(shifted.P, plain.P) < 1e-14
    assert distance(shifted.delta_E, plain.delta_E) < 1e-14
    assert shifted.ode.agrees
    assert shifted.ode.allowed_difference < 1e-9
    assert not shifted.warnings


@pytest.mark.parametrize("unit", [1.76e11, 3e-30])
def test_units_change_neither_the_result_nor_the_cost(unit):
    keys = CASE2 | {"S1": 1, "omega0": 0.45 * 2**0.5}
    cases = [
        Case(**{key: value * u for key, value in keys.items()}, time={"stop": 6000 / u})
        for u in (1, unit)
    ]
    plain, scaled = (solve(case) for case in cases)
    assert distance(scaled.P, plain.P) < 2 * plain.error_estimate
    assert distance(scaled.delta_E / unit, plain.delta_E) < 2 * plain.error_estimate
    costs = [Walk(case.generator(), 0, case.stop, case.tolerance).work for case in cases]
    assert costs[1] == pytest.approx(costs[0], rel=1e-3)


def test_decay_is_not_renormalised():
    result = solve(Case(g=0, decay=0.1, initial=[0, 1], time=[10]))
    assert result.delta_E[0] == pytest.approx(np.exp(-2), rel=1e-14)


def test_strong_decay_does_not_overflow():
    result = solve(
        Case(decay=50, pulse={"center": 500, "sigma": 1}, initial=[0, 1], time=[400, 1000])
    )
    assert np.abs(result.U[:, 1, 1]).max() < 1e-300
    assert 0.8 < abs(result.U[1, 0, 0]) < 1


def test_erratum_P_is_the_amplitude_of_0_to_1():
    """With decay, and a drive that is not symmetric in time, |U12| and |U21| differ."""
    keys = TRACES["decay-complex"]["case"]
    result = solve(Case(**keys))
    assert result.P[-1] == pytest.approx(abs(result.U[-1, 1, 0]) ** 2)
    assert abs(result.P[-1] - abs(result.U[-1, 0, 1]) ** 2) > 1e-3


def test_lists_of_times_are_propagated_from_zero_and_kept_as_asked():
    grid = solve(Case(**CASE2, time={"stop": 6, "points": 7}))
    listed = solve(Case(**CASE2, time=[6, 5, 6, 0]), compare="full")
    assert listed.t.tolist() == listed.ode.t.tolist() == [6, 5, 6, 0]
    assert distance(listed.U, grid.U[[6, 5, 6, 0]]) < 1e-14
    assert distance(listed.ode.P, listed.P) < 1e-11


@pytest.mark.parametrize(
    "more", [{}, {"noise": {"gamma": 0.1}}, {"series": {"order": 1, "sidebands": 1}}]
)
def test_no_time_at_all(more):
    result = solve(Case(**CASE2, **more, time=[0, 0]), compare="full")
    assert distance(result.U, np.eye(2)) == 0
    assert result.ode.agrees


@given(
    st.floats(-3, 3), st.floats(0, 3), st.floats(0.01, 3), st.floats(0.1, 30), st.floats(0.1, 30)
)
def test_propagators_compose_and_are_unitary(S1, e0, g, first, second):
    keys = {"S1": round(S1, 9), "e0": round(e0, 9), "g": g, "omega0": 0.7, "omega": 1.1}
    spans = [(0, first), (first, first + second), (0, first + second)]
    A, B, whole = (
        solve(Case(**keys, time={"start": a, "stop": b, "points": 2})).U[-1] for a, b in spans
    )
    assert distance(B @ A, whole) < 3e-12
    assert distance(whole @ whole.conj().T, np.eye(2)) < 2e-12


def test_work_is_linear_in_the_span_and_memory_does_not_grow(kernel):
    """Two full blocks of panels against ten."""
    block = sweep._BLOCK_IN_NUMPY if kernel == "numpy" else sweep._BLOCK
    hamiltonian, span, peaks = Case(**CASE2, time=[1]).generator(), 1e4, []

    def walk(stop):
        return Walk(hamiltonian, 0.0, stop, 1e-12)

    walk(100.0).at(np.linspace(0, 100, 201))  # fills the caches
    for blocks in (2, 10):
        for _ in range(4):  # the panels' width depends a little on the span
            span *= blocks * (block - 2) / walk(span).plan.panels
        tracemalloc.start()
        walk(span).at(np.linspace(0, span, 201))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.01 * peaks[0] < 3e7
    assert walk(1e7).work <= 1000 * walk(1e4).work
