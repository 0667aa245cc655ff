"""`observe` in traces, ensembles and scans, against closed forms and against each other."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from qspin_cli import Case, InputError, scan, solve

ALL = ["x", "y", "z", "rho11", "purity", "delta_E", "ergotropy", "fluctuation"]
DRIVE = {"S1": 1.3, "g": 0.2, "omega": 1.1}
NOISE = {"spectrum": "quasi-static", "sigma": 0.3, "realizations": 12, "seed": 4}


def of_density_matrix(rho, S0, S1):
    """The observables by their definitions in matrices."""
    H = np.diag([S0, S1])
    x, y, z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

    def mean(operator):
        return np.einsum("tij,ji->t", rho, operator).real

    passive = np.linalg.eigvalsh(rho)[:, ::-1] @ np.sort([S0, S1])
    return {
        **{"x": mean(x), "y": mean(y), "z": mean(z), "rho11": rho[:, 1, 1].real},
        "purity": np.einsum("tij,tji->t", rho, rho).real,
        "delta_E": abs(mean(H) - S0),
        "ergotropy": mean(H) - passive,
        "fluctuation": np.sqrt(abs(mean(H @ H) - mean(H) ** 2)),
    }


LEVELS = st.integers(-20, 20).map(lambda n: n / 10)


@given(LEVELS, LEVELS, st.booleans())
def test_each_is_its_definition(S0, S1, noisy):
    keys = {"noise": NOISE} if noisy else {"relaxation": {"T1": 9, "temperature": 2}}
    case = Case(**DRIVE | {"S0": S0, "S1": S1}, **keys, initial=[0.6, 0.8j], time=[3, 1, 7])
    trace = solve(replace(case, observe=ALL))
    expected = of_density_matrix(trace.rho_mean if noisy else trace.rho, S0, S1)
    for name in ALL:
        allowed = 1e-7 if name == "fluctuation" else 1e-12  # the definition's root loses digits
        assert trace.observed[name] == pytest.approx(expected[name], abs=allowed), name


def test_expressions_of_a_rabi_oscillation():
    observe = {"signal": "a + abs(z)", "coherence": "sqrt(x^2 + y^2)", "flat": "a"}
    case = Case(parameters={"a": 2}, S1=0, g=0.1, time={"stop": 7, "points": 8}, observe=observe)
    trace = solve(replace(case, derivatives=["g", "a"]))
    t, by_g, by_a = trace.t, trace.derivatives["g"].observed, trace.derivatives["a"].observed
    assert trace.observed["signal"] == pytest.approx(2 + np.cos(0.2 * t), abs=1e-13)
    assert by_g["coherence"] == pytest.approx(2 * t * np.cos(0.2 * t), abs=1e-11)  # also at t = 0
    assert by_a["signal"] == pytest.approx(np.ones(8)) == by_a["flat"]
    assert trace.observed["flat"].shape == by_g["flat"].shape == (8,)
    assert not trace.warnings


def test_a_value_that_does_not_exist_is_warned_of():
    case = Case(S1=0, g=0.1, time=[0, 5, 10, 15], observe={"bad": "log(z)"})
    assert (
        "bad has no finite real value at 2 of 4 times, first at t = 10" in solve(case).warnings[0]
    )
    result = scan(replace(case, time=None, scan={"g": [0.01, 0.1], "t_max": 10}))
    assert "at 1 of 2 points; see g = 0.1" in result.warnings[0]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"decay": 0.05, "S0": 0.4},
        {"decay": [{"shape": "square", "amplitude": 0.1, "start": 1, "stop": 4}], "S0": 0.4},
        {"relaxation": {"jumps": [{"operator": "x", "rate": 0.03}]}},
        {"noise": NOISE, "initial": {"bloch": [0.2, 0.3, -0.4]}},
        {"noise": NOISE | {"realizations": 300}},
    ],
)
def test_a_point_of_a_scan_is_the_trace_and_a_derivative_the_difference(keys):
    case = Case(
        **DRIVE | keys,
        parameters={"a": 0.5},
        time=[6],
        target={"state": [0, 1], "frame": "lab"},
        observe={name: name for name in (*ALL, "infidelity")} | {"mix": "a^2*x*purity"},
        derivatives=["S1", "a"],
        filter_function=[0, 0.7],
    )
    result = scan(replace(case, scan={"g": [0.1, 0.3], "a": [0.2, 0.5, 0.9], "t_max": 6}))
    point = replace(case, g=0.3)
    trace = solve(point)
    assert result.filter_function.level[1, 1] == pytest.approx(trace.filter_function.level)
    if "noise" in keys:
        assert result.final_P_sem[1, 1] == pytest.approx(trace.P_sem[0], rel=1e-9)
    moved = {
        "S1": [replace(point, S1=1.3 + step) for step in (1e-5, -1e-5)],
        "a": [replace(point, parameters={"a": 0.5 + step}) for step in (1e-5, -1e-5)],
    }
    for key, pair in moved.items():
        above, below = (solve(replace(each, derivatives=())).observed for each in pair)
        for name, values in trace.observed.items():
            slope = trace.derivatives[key].observed[name]
            assert result.observed[name][1, 1] == pytest.approx(values[0], abs=1e-11)
            assert slope == pytest.approx((above[name] - below[name]) / 2e-5, abs=1e-7)
            assert result.derivatives[key].observed[name][1, 1] == pytest.approx(slope[0], abs=1e-9)
    assert all("ΔE counts from S0" in text for text in result.warnings)


@pytest.mark.parametrize("expression", ["purity", "abs(x - a)", "sign(x - a)", "max(x, a)"])
def test_steady_means_have_no_trouble_with_kinks(expression):
    """Under a rotating drive x = r·cos θ. The last value of a is crossed for 1 % of the period."""
    drive = [{"amplitude": 0.05, "frequency": 1, "rotating": True}]
    case = Case(parameters={"a": 0}, coupling=drive, relaxation={"T1": 8}, time=[1])
    x, y, z = solve(case).steady.state
    r = np.hypot(x, y)
    levels = [0, 0.37 * r, 0.9995 * r]
    result = scan(replace(case, time=None, scan={"a": levels}, observe={"f": expression}))
    for a, found, error in zip(levels, result.observed["f"], result.error, strict=True):
        function = {
            "purity": lambda _: (1 + r * r + z * z) / 2,
            "abs(x - a)": lambda angle, a=a: abs(r * np.cos(angle) - a),
            "sign(x - a)": lambda angle, a=a: np.sign(r * np.cos(angle) - a),
            "max(x, a)": lambda angle, a=a: max(r * np.cos(angle), a),
        }[expression]
        exact = quad(function, 0, np.pi, points=[np.arccos(a / r)], epsabs=1e-13)[0] / np.pi
        assert abs(found - exact) < 1e-9
        assert error < 1e-8


def test_spectra_of_a_scan_are_those_of_its_traces():
    case = Case(g=0.2, omega=1, relaxation={"T1": 5}, emission="0.5:1.5:5", g2=[0, 2, 9])
    result = scan(replace(case, scan={"g": [0, 0.2, 0.6], "resonances": False}))
    for index, g in ((1, 0.2), (2, 0.6)):
        trace = solve(replace(case, g=g))
        assert result.emission.spectrum[index] == pytest.approx(trace.emission.spectrum)
        assert result.g2.value[index] == pytest.approx(trace.g2.value)
        lines = result.emission.coherent.weight[index]
        assert lines[lines > 0] == pytest.approx(trace.emission.coherent.weight)
    assert np.isnan(result.g2.value[0]).all()
    assert "never emits" in result.warnings[0]
    assert "1 of 3 points; see g = 0" in result.warnings[0]
    assert result.emission.spectrum[0] == pytest.approx(np.zeros(5), abs=1e-12)


@pytest.mark.parametrize(
    "keys",
    [
        {"observe": ["x"]},
        {"derivatives": ["g"]},
        {"derivatives": ["g"], "relaxation": {"T1": 5}},
    ],
)
def test_a_scan_without_an_end_refuses_by_name(keys):
    with pytest.raises(InputError, match=next(iter(keys))):
        scan(Case(g=0.1, **keys, scan={"omega": [0.9, 1]}))
