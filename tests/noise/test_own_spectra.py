"""Noise whose spectrum is a formula or a table."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad

from qspin_cli import Case, InputError, load, scan, solve

from support.results import distance

BUMP = "a/(1 + ((omega - b)/0.5)^2)"


def noisy(stop=20, parameters=None, **noise):
    return Case(g=0.1, time={"stop": stop, "points": 3}, parameters=parameters, noise=noise)


def covariance(case, lags):
    modes = case.noise.expansion(case.noise_duration)
    return np.cos(np.outer(lags, modes.frequencies)) @ modes.weights**2 / 2


@pytest.mark.parametrize(
    ("expression", "S", "low", "high", "breaks"),
    [
        ("0.3", lambda w: 0.3, 0, 7, []),
        ("1/omega", lambda w: 1 / w, 1e-9, 30, np.geomspace(1e-8, 1, 9)),
        ("omega^1.5*exp(-omega)", lambda w: w**1.5 * np.exp(-w), 0, 20, []),
        (
            "exp(-((omega - 2.2)/1e-4)^2)",
            lambda w: np.exp(-(((w - 2.2) / 1e-4) ** 2)),
            0,
            9,
            [2.199, 2.201],
        ),
        ("1 + sign(1.3 - omega)", lambda w: 1 + np.sign(1.3 - w), 0.5, 3, [1.3]),
    ],
)
def test_a_formula_gives_its_covariance(expression, S, low, high, breaks):
    edges, lags = [low, *breaks, high], [0, 3, 11, 20]
    spans = list(pairwise(edges))
    true = [
        sum(quad(S, *x, weight="cos", wvar=t, epsabs=1e-13, limit=200)[0] for x in spans) / np.pi
        for t in lags
    ]
    found = covariance(noisy(spectrum="formula", expression=expression, low=low, high=high), lags)
    assert distance(found, true) < 2e-5 * true[0]
    assert found[0] == pytest.approx(true[0], rel=1e-6)


def test_a_rough_table_takes_no_more_modes_than_a_smooth_one():
    random = np.random.default_rng(1)
    omega = np.geomspace(1e-4, 10, 3000)
    S = random.exponential(size=3000) / omega * ((omega < 2) | (omega > 4))
    S[2900] = 1e4
    case, lags = noisy(spectrum="table", samples=np.column_stack([omega, S])), np.array([0, 3, 20])
    fine = np.interp(np.linspace(0, 2999, 2999 * 64 + 1), np.arange(3000), omega)
    true = np.trapezoid(np.interp(fine, omega, S) * np.cos(np.outer(lags, fine)), fine) / np.pi
    assert distance(covariance(case, lags), true) < 2e-5 * true[0]
    assert case.noise.expansion(20).modes == 12 * 25


def test_the_filter_function_sees_the_spectrum():
    """Free precession has the infidelity ∫S·4·sin²(ωT/2)/ω² dω/6π."""
    true = quad(lambda w: 1e-3 * (4 - w) * 4 * np.sin(2.5 * w) ** 2 / w**2, 0.2, 4)[0] / (6 * np.pi)
    for noise in (
        {"spectrum": "formula", "expression": "1e-3*(4 - omega)", "high": 4},
        {"spectrum": "table", "samples": [[4, 0], [0, 4]], "scale": 1e-3},
    ):
        case = Case(g=0, time=[5], noise=noise | {"low": 0.2, "seed": 1}, filter_function=[1])
        assert solve(case, compare="none").filter_function.infidelity == pytest.approx(true, 1e-9)


def test_scans_and_derivatives_follow_the_spectrum():
    draws = {"realizations": 4, "seed": 2}
    formula = {"spectrum": "formula", "expression": BUMP, "high": 3} | draws
    table = {"spectrum": "table", "samples": [[0, 1], [2, 0], [3, 0]], "scale": "a*b"} | draws
    for noise in (formula, table):
        keys = {"g": 0.3, "time": [6], "noise": noise, "parameters": {"a": 0.02, "b": 1.0}}
        trace = solve(Case(**keys, derivatives=["a", "b"]), compare="none")
        for name, value in keys["parameters"].items():
            steps = value * np.array([1 - 1e-5, 1, 1 + 1e-5])
            P = scan(Case(**keys, scan={name: steps}), compare="none").final_P
            assert P[1] == pytest.approx(trace.P_mean[0], abs=1e-10)
            slope = (P[2] - P[0]) / (2e-5 * value)
            assert trace.derivatives[name].P[0] == pytest.approx(slope, rel=1e-5)


def test_a_file_is_read_beside_its_case(tmp_path):
    path, table = tmp_path / "case.yaml", tmp_path / "S.csv"
    path.write_text("g: 0.1\ntime: [5]\nnoise: {spectrum: table, file: S.csv}\n")
    table.write_text("omega,S\n0.5,0.02\n2,0.01\n")
    (case,) = load(path).values()
    assert (case.noise.samples, case.noise.low, case.noise.high) == (
        ((0.5, 0.02), (2, 0.01)),
        0.5,
        2,
    )
    table.write_text("f (kHz),S\n0.5,0.02\n2,0.01\n")
    with pytest.raises(InputError, match="angular frequency"):
        load(path)


def test_a_files_columns_and_units_are_never_guessed(tmp_path):
    np.savez(tmp_path / "named.npz", S=[3.0, 2], omega=[0.0, 1])
    np.savez(tmp_path / "unnamed.npz", S=[3.0, 2], x=[0.0, 1])
    assert noisy(spectrum="table", file=tmp_path / "named.npz").noise.samples == ((0, 3), (1, 2))
    with pytest.raises(InputError, match="name that of ω 'omega'"):
        noisy(spectrum="table", file=tmp_path / "unnamed.npz")
    (table := tmp_path / "S.csv").write_text("omega (rad/s),S\n0.5,0.02\n2,0.01\n")
    with pytest.raises(InputError, match="own units"):
        Case(time_unit="ns", g=0.1, time=[1], noise={"spectrum": "table", "file": table})


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"expression": "1 - omega", "high": 2}, "noise.expression: is -.* never negative"),
        ({"expression": "1/omega", "high": 2}, "noise.expression: .*omega = 0"),
        ({"expression": "sqrt(1 - omega)", "high": 2}, "noise.expression: .*from omega = 1.*'low'"),
        ({"expression": "1/(omega - 1)^2", "high": 2}, "noise.expression: .*omega = 1"),
        ({"expression": "t", "high": 2}, "noise.expression: "),
        ({"expression": "1"}, "noise.high: is missing"),
        ({"spectrum": "table"}, "either a 'file' or its 'samples'"),
        ({"spectrum": "table", "samples": [1, 2]}, "rows of ω and S"),
        ({"spectrum": "table", "samples": [[0, 1], [1, -1]]}, r"\[1, -1\] has a negative S"),
        ({"spectrum": "table", "samples": [[0, 1], [0, 2], [1, 1]]}, "out of order"),
        ({"spectrum": "table", "samples": [[0, 1], [1, 1]], "high": 2}, "within the table"),
        ({"spectrum": "1/f", "sigma": 1, "low": 0, "high": 2}, "noise.low: must be above 0"),
    ],
)
def test_bad_spectra_are_refused(noise, message):
    with pytest.raises(InputError, match=message):
        noisy(**{"spectrum": "formula"} | noise)


def test_faults_that_a_key_brings_about_are_refused():
    noise = {"spectrum": "formula", "high": 3, "seed": 1}
    keys = {"g": 0.1, "time": [2], "parameters": {"a": 1}}
    with pytest.raises(InputError, match="with a = 0, it is -"):
        case = Case(**keys, noise=noise | {"expression": "a^2 - 0.5"}, scan={"a": [-1, 0, 1]})
        scan(case, compare="none")
    with pytest.raises(InputError, match="a jump of the noise's spectrum"):
        solve(Case(**keys, noise=noise | {"expression": "1 + sign(a - omega)"}, derivatives=["a"]))
