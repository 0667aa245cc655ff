"""Fits to data from closed forms, and to data of known statistics."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import curve_fit

from qspin_cli import Case, InputError, fit, scan, solve
from qspin_cli.case.design import read_vary
from qspin_cli.case.measurements import measurements_of
from qspin_cli.design.prediction import Model
from qspin_cli.design.unknowns import Setting, Unknowns

T = np.linspace(0.2, 12, 30)
RABI = Case(g=0.48, S1=0.6, time={"stop": 12})


def rabi(t, g=0.5, splitting=0.6):
    rate = np.hypot(g, splitting / 2)
    return (g / rate * np.sin(rate * t)) ** 2


def damped_rabi(t, g, T2):
    """On resonance, y and z obey two linear equations."""
    return np.array(
        [(1 - expm(np.array([[-1 / T2, -2 * g], [2 * g, 0]]) * x)[1, 1]) / 2 for x in t]
    )


def noisy(P, sigma, seed=0):
    return P + sigma * np.random.default_rng(seed).normal(size=len(P))


@pytest.mark.parametrize("sigma", [0.01 + T / 400, None])
def test_it_agrees_with_a_fit_of_the_closed_form(sigma):
    def model(t, g, splitting, offset, scale):
        return offset + scale * rabi(t, g, splitting)

    P = noisy(model(T, 0.5, 0.6, 0.1, 0.8), 0.02)
    # The height of the fringes cannot tell g from the scale, so one of the four is held.
    values, covariance = curve_fit(
        lambda t, g, *rest: model(t, g, 0.6, *rest), T, P, (0.5, 0.1, 0.8), sigma, sigma is not None
    )
    data = {"t": T[::-1], "P": P[::-1]} | ({} if sigma is None else {"sigma": sigma[::-1]})
    found = fit(RABI, data, "g", contrast=True, compare="auto")
    assert list(found.values) == ["g", "offset", "scale"]
    assert list(found.values.values()) == pytest.approx(values, rel=1e-6)
    assert found.covariance == pytest.approx(covariance, rel=1e-4)
    assert found.errors["g"] == pytest.approx(math.sqrt(covariance[0, 0]), rel=1e-4)
    assert found.chi2 == pytest.approx(((found.residuals / data.get("sigma", 1)) ** 2).sum())
    assert (found.dof, found.warnings, found.case.g) == (27, (), found.values["g"])
    assert found.converged and found.ode.agrees


def test_one_sigma_holds_the_truth_68_percent_of_the_time():
    truth, inside = {"g": 0.5, "S1": 0.6}, []
    for seed in range(200):
        data = {"t": T, "P": noisy(rabi(T), 0.03, seed)} | ({"sigma": 0.03} if seed % 2 else {})
        found = fit(RABI, data, truth.keys(), search=False)
        inside.append([abs(found.values[key] - x) < found.errors[key] for key, x in truth.items()])
    # Each share has a standard deviation of 0.033.
    assert np.mean(inside, axis=0) == pytest.approx([0.68, 0.68], abs=0.08)


@pytest.mark.parametrize(("factor", "bounds"), [(1.3, None), (0.7, (0.05, 3))])
def test_16_fringes_from_a_guess_30_percent_off(factor, bounds):
    t = np.linspace(0, 16 * math.pi / 0.5, 161)
    data = {"t": t, "P": noisy(damped_rabi(t, 0.5, 30), 0.02), "sigma": 0.02}
    case = Case(g=0.5 * factor, S1=0, relaxation={"T2": 30 / factor}, time={"stop": 1})
    vary = {"g": bounds, "relaxation.T2": (1, 500)}
    found = fit(case, data, vary)
    assert abs(found.values["g"] - 0.5) < 3 * found.errors["g"] < 2e-3
    assert abs(found.values["relaxation.T2"] - 30) < 3 * found.errors["relaxation.T2"] < 3
    assert not found.warnings
    if factor > 1 and not bounds:
        assert "χ² rejects the model" in fit(case, data, "g", search=False).warnings[0]


def test_a_ramsey_scan_with_ideal_pulses():
    tau = np.linspace(0, 30, 60)
    P = (1 + np.exp(-tau / 14) * np.cos(0.9 * tau)) / 2
    turn = {"angle": "pi/2", "duration": 0}
    case = Case(
        parameters={"tau": 1}, S1=1.2, relaxation={"T2": 9}, sequence=[turn, {"wait": "tau"}, turn]
    )
    found = fit(case, {"tau": tau, "final_P": P}, ["S1", "relaxation.T2"], compare="auto")
    assert found.values == pytest.approx({"S1": 0.9, "relaxation.T2": 14}, rel=1e-8)
    assert found.ode.agrees and not found.warnings


def test_a_steady_line():
    detuning, g, T1, T2 = np.linspace(-1, 1, 25), 0.05, 20, 12
    saturation = 4 * g**2 * T1 * T2
    P = saturation / 2 / (1 + (detuning * T2) ** 2 + saturation)
    case = Case(g=0.08, relaxation={"T1": T1, "T2": 7}, scan={"S1": [0]})
    found = fit(case, {"S1": detuning, "steady_P": P}, ["g", "relaxation.T2"], compare="auto")
    assert found.values == pytest.approx({"g": g, "relaxation.T2": T2}, rel=1e-7)
    assert found.ode.agrees and not found.warnings


def test_a_chevron_in_long_form_and_a_noise():
    t, splitting = (x.ravel() for x in np.meshgrid(T[::4], [0, 0.3, 0.9]))
    found = fit(RABI, {"t": t, "S1": splitting, "P": rabi(t, 0.5, splitting)}, "g")
    assert found.values["g"] == pytest.approx(0.5, rel=1e-9)

    def case(sigma):
        noise = {"spectrum": "quasi-static", "sigma": sigma, "realizations": 5, "seed": 2}
        return Case(g=0.5, S1=0.3, noise=noise, time=T)

    found = fit(case(0.3), (T, solve(case(0.2)).P_mean), "noise.sigma")
    assert found.values["noise.sigma"] == pytest.approx(0.2, rel=1e-7)


@pytest.mark.parametrize(
    ("keys", "axis", "names"),
    [
        (  # a steady state in the lab frame, whose period moves
            {
                "parameters": {"w": 1.1},
                "g": 0.3,
                "omega": "w",
                "e0": 0.2,
                "omega0": "2*w",
                "relaxation": {"T1": 8},
            },
            {"S1": [0.7, 1, 1.3]},
            ["w", "g", "relaxation.T1"],
        ),
        (  # a batch whose edges, tables, formulas and ideal pulses lie differently in each member
            {
                "parameters": {"tau": 1, "a": 0.4, "n": 2},
                "level": [{"shape": "formula", "expression": "a*sign(t - tau - a)"}],
                "relaxation": {"T2": 1.5},
                "sequence": [
                    {
                        "repeat": "n",
                        "steps": [
                            {"angle": "3*a", "duration": 0},
                            {"wait": "a*tau", "detuning": 0.3},
                        ],
                    },
                    {
                        "angle": 1,
                        "duration": "1 + a",
                        "shape": "table",
                        "dt": "0.3 + a*tau/9",
                        "interpolation": "step",
                        "samples": [1, 2, 1.5],
                    },
                ],
            },
            {"tau": [0.1, 1, 2.3], "n": [1, 3]},
            ["a", "S1"],
        ),
    ],
)
def test_the_jacobian_of_a_scan_against_differences(keys, axis, names):
    case = Case(**keys, scan=axis)
    grid = dict(
        zip(axis, (x.ravel() for x in np.meshgrid(*axis.values(), indexing="ij")), strict=True)
    )
    model = Model(case, measurements_of(case, grid | {"P": 0.0}))
    setting = Setting(model.case, names)
    unknowns = Unknowns([setting], read_vary(names))
    result = scan(case)
    stored = result.steady_P if model.steady else result.final_P
    found = model.predict(model.case, unknowns.variables)
    assert pytest.approx(stored.ravel(), abs=1e-10) == found.P
    for step, column in zip(1e-3 * np.eye(len(names)), found.slopes, strict=True):
        places = unknowns.guess + np.outer([-2, -1, 1, 2], step)
        a, b, c, d = model.many(setting, unknowns.columns(places))
        assert column == pytest.approx((a - 8 * b + 8 * c - d) / 12e-3, abs=2e-7)


def test_what_the_data_cannot_tell():
    data = {"t": T, "P": noisy(rabi(T), 0.01), "sigma": 0.01}
    found = fit(RABI, data, ["g", "S0", "S1", "time.start"], search=False)
    assert "S0 and S1 cannot be told apart" in found.warnings[0]
    assert found.errors["S0"] == found.errors["S1"] == math.inf > 0.01 > found.errors["g"]
    case = Case(coupling=[{"amplitude": 0.5, "rotating": True}], S1=0.6, time=[1])
    assert "not depend on coupling.0.phase" in fit(case, data, "coupling.0.phase").warnings[0]


def test_a_second_solution_is_named():
    t = np.linspace(0.2, 40, 60)
    found = fit(Case(g=0.5, S1=0.55, time=[1]), (t, noisy(rabi(t), 0.01)), {"S1": (-1, 1)})
    assert found.values["S1"] == pytest.approx(0.6, abs=0.01)
    assert "another fit, with S1 = -0.6" in found.warnings[0].replace("0.59", "0.6")


def test_bounds_and_bad_models_are_warned_of():
    data = {"t": T, "P": noisy(rabi(T), 0.01)}
    held = fit(RABI, data, {"g": (0.45, 0.499)})
    assert held.values["g"] == pytest.approx(0.499)
    assert "g ends on its bound, 0.499" in held.warnings[-1]
    t = np.linspace(0, 12, 200)
    assert "have a pattern" in fit(RABI, (t, 0.7 * rabi(t)), "g").warnings[0]


def test_T2_stays_within_twice_T1():
    t = np.linspace(0, 20, 40)
    keys = {"g": 0.2, "S1": 1.5, "initial": [1, 2], "time": t}
    P = solve(Case(**keys, relaxation={"T1": 10})).rho[:, 1, 1].real
    P += 0.01 * (P - solve(Case(**keys, relaxation={"T1": 10, "T2": 10})).rho[:, 1, 1].real)
    found = fit(
        Case(**keys, relaxation={"T1": 8, "T2": 9}), (t, P), ["relaxation.T1", "relaxation.T2"]
    )
    assert found.values["relaxation.T2"] == pytest.approx(2 * found.values["relaxation.T1"])
    assert any("ends on its bound, 2·T1" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    "text",
    [
        "# a comment\nP;Time (us);note\n{P};{t};ok\n",
        "{t} {P}\n",
        "t,P,delta_E\n{t},{P},0\n",
    ],
)
def test_files_are_read_tolerantly(folder, text):
    head, _, row = text.rstrip("\n").rpartition("\n")
    rows = [row.format(t=t, P=P) for t, P in zip(T, rabi(T), strict=True)]
    (folder / "data.csv").write_text(
        "\n".join([head, *rows]).replace(".", "," if ";" in row else ".")
    )
    assert fit(RABI, "data.csv", "g", search=False).values["g"] == pytest.approx(0.5, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "vary", "message"),
    [
        ("t,P\n1,0.1\n2,\n3,0.2\n4,0.1\n", "g", "data.csv:3: has a gap"),
        ("t,P\n1,0.1\n2,0.3\n3,nan\n4,0.1\n", "g", "data.csv:4: 'nan' is not a finite number"),
        ("t,P,sigma\n1,0.1,0.1\n2,0.3,0\n", "g", "data.csv:3: sigma must be above 0"),
        ("t,P\n-1,0.1\n2,0.3\n", "g", "data.csv:2: the time -1 is before the start"),
        ("t,a,b\n1,0.1,1\n2,0.3,1\n", "g", "has no column P"),
        ("x,P\n1,0.1\n2,0.3\n", "g", "has no column t"),
        ("pulse.area,P\n1,0.1\n2,0.3\n", "g", "column pulse.area: is not a number in this case"),
        ("S1,steady_P\n1,0.1\n2,0.3\n", "g", "needs a case with 'relaxation'"),
        ("S1,P\n1,0.1\n2,0.3\n", "S1", "is a column of the data"),
        ("t,P\n1,0.1\n2,0.3\n", ["g", "S1", "decay"], "2 rows, which is fewer than the 3"),
        ("t,P\n1,0.1\n2,0.3\n", "gg", "vary.gg: is not a number in this case; did you mean 'g'"),
        ("t,P\n1,0.1\n2,0.3\n", "time.points", "whole number"),
        (
            "t,P\n1,0.1\n2,0.3\n",
            {"g": (1, 2)},
            "the first guess is 0.48, outside the bounds 1 to 2",
        ),
        ("t,P\n1,0.1\n2,0.3\n", {"g": (2, 1)}, "must be below the upper one"),
        ("t,P\n1,0.1\n2,0.3\n", [], "vary: is missing"),
    ],
)
def test_bad_input(folder, text, vary, message):
    (folder / "data.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        fit(RABI, "data.csv", vary)
