"""The check of baths, energies, modes, averages, smoothing and spectra: it agrees, and can fail."""

from dataclasses import replace

import numpy as np
import pytest
from check.test_outputs import (
    DRIVE,
    FINITE,
    NOISE,
    STEADY,
    TIMES,
    TRACE,
    assert_each_fault_is_caught,
    nudged,
    recheck,
    run,
)

from qspin_cli import Case
from qspin_cli.check.maxima import Claim, Point
from qspin_cli.check.runs import Run
from qspin_cli.check.steady_points import verify_steady_state
from qspin_cli.jobs import checking
from qspin_cli.model import spectra

pytestmark = pytest.mark.filterwarnings("error")

POINT = {"scan": {"g": [0.2], "t_max": 8}}
SWEEP = {
    "S1": 0,
    "level": [{"shape": "ramp", "amplitude": 1}],
    "time": {"start": -4, "stop": 4, "points": 4},
}
STEPS = [
    {"angle": 1, "duration": 0},
    {"angle": 1.1, "duration": 2, "detuning": 0.2},
    {"angle": 0.7, "duration": 0, "axis": "y"},
    {"wait": 2, "detuning": -0.3},
]


def baths(basis="instantaneous", factor=1.0):
    cold = {"operator": "x", "strength": 0.01, "cutoff": 20, "temperature": 0.5 * factor}
    hot = {"operator": [[1, "0.3j"], ["-0.3j", 0]], "density": "0.02*omega/(1 + omega^2)"}
    keys = {"basis": basis}
    return {"baths": {"cold": cold | keys, "hot": hot | keys | {"temperature": 1}}}


def assert_is_told_apart(right, wrong):
    check = run(right).ode
    assert check.agrees and not check.partly, check
    assert not recheck(right, run(wrong, "none")).ode.agrees


@pytest.mark.parametrize("basis", ["instantaneous", "floquet"])
@pytest.mark.parametrize("kind", [TRACE, POINT, STEADY])
def test_a_bath_that_is_slightly_off_is_caught(basis, kind):
    assert_is_told_apart(*(DRIVE | kind | baths(basis, factor) for factor in (1, 1 + 1e-6)))


@pytest.mark.parametrize("g", [0.1, 0])
def test_a_bath_is_followed_through_a_crossing(g):
    assert_is_told_apart(*(SWEEP | {"g": g} | baths(factor=factor) for factor in (1, 1 + 1e-6)))


@pytest.mark.parametrize(
    "keys",
    [
        TRACE | baths() | {"observe": ["heat.cold", "work", "work.g", "entropy_production"]},
        STEADY | baths() | {"observe": ["heat.hot", "work.g", "excited", "entropy_production"]},
        TRACE | baths("floquet") | {"observe": ["heat.cold", "work"]},
        STEADY | baths("floquet") | {"observe": ["heat", "entropy_production"]},
        FINITE | TIMES | {"observe": ["heat.relaxation", "work.e0"], "e0": 0.2, "omega0": 2},
        TRACE | NOISE | TIMES | {"observe": ["heat", "work"]},
        TRACE | {"sequence": STEPS, "observe": ["work.sequence", "work.g", "gap"]},
        TRACE | {"initial": "ground", "target": {"state": "ground"}, "observe": ["infidelity"]},
    ],
)
def test_a_wrong_energy_heat_or_work_is_caught(keys):
    assert_each_fault_is_caught(DRIVE | keys, "observed", 1e-6)


def test_the_work_of_a_jump_is_the_jump_of_the_energy():
    """A level that is raised by 0.3 under a population of 0.36 takes the work 0.108."""
    square = {"shape": "square", "amplitude": 0.3, "start": 1, "stop": 5}
    case = Case(
        g=0, level=[square], initial=[0.6, 0.8], time=[0.5, 1, 2, 5], observe=["work.level.0"]
    )
    own = Run(case, 1.0, np.arange(4), lambda _: None)
    work = own.observed(own.solve(), case.observed(), 0.0)["work.level.0"]
    np.testing.assert_allclose(work.value, [0, 0.108, 0.108, 0], atol=1e-14)


def test_heat_and_work_go_through_powers_of_a_period_and_of_a_repeat(monkeypatch):
    monkeypatch.setattr(checking.work, "BUDGET", 20_000)
    repeat = {"repeat": 1e5, "steps": [{"angle": 1, "duration": 1, "detuning": 0.1}, {"wait": 1}]}
    for keys in (
        DRIVE | {"time": [1, 1e5], "observe": ["heat"]},
        {"sequence": [repeat], "time": {"points": 4}, "observe": ["work.sequence"]},
    ):
        result = run(keys := keys | TIMES)
        assert result.ode.agrees and "not the observed" not in result.ode.coverage
        assert not recheck(keys, nudged(result, f"observed/{keys['observe'][0]}", 1e-5)).ode.agrees


def test_a_wrong_thermal_start_and_its_derivatives_are_caught():
    right, wrong = (DRIVE | TRACE | {"initial": {"temperature": T}} for T in (0.7, 0.7000001))
    assert_is_told_apart(right, wrong)
    keys = right | baths() | {"observe": ["work.g"], "derivatives": ["g"]}
    assert_each_fault_is_caught(keys, "derivatives/g/observed", 1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        baths("floquet"),
        {"decay": 0.05, "S0": 3.3, "S1": 4},
        {"omega": 0},
        STEADY | baths("floquet"),
    ],
)
def test_wrong_floquet_modes_are_caught(keys):
    result = run(keys := DRIVE | keys | {"floquet": True})
    assert result.ode.agrees and not result.ode.partly
    names = ["quasi_energy", "mean_energy", "geometric_phase", "modes", "down", "up", "dephasing"]
    for name in names:
        if np.any(getattr(result.floquet, name)):
            assert not recheck(keys, nudged(result, f"floquet/{name}", 1e-6)).ode.agrees, name


def test_floquet_modes_in_the_wrong_zone_or_order_are_caught():
    result = run(keys := DRIVE | STEADY | TIMES | {"floquet": True})
    modes = result.floquet
    lists = ("quasi_energy", "mean_energy", "geometric_phase")
    for wrong in (
        {"quasi_energy": modes.quasi_energy + 1},
        {name: getattr(modes, name)[:, ::-1] for name in lists},
    ):
        assert not recheck(keys, replace(result, floquet=replace(modes, **wrong))).ode.agrees


def test_a_wrong_absorption_is_caught():
    keys = DRIVE | baths() | {"absorption": [0.8, 1.1]}
    assert_each_fault_is_caught(keys, "absorption/spectrum", 1e-6)


@pytest.mark.parametrize(
    ("kind", "spread"),
    [
        (TRACE, lambda x: {"gaussian": x}),
        (POINT, lambda x: {"offsets": [0, x], "weights": [2, 1]}),
        ({"scan": {"g": [0.2], "resonances": False}}, lambda x: {"uniform": x}),
    ],
)
def test_an_average_that_is_slightly_off_is_caught(kind, spread):
    keys = DRIVE | kind | TIMES | {"observe": ["heat", "purity"]}
    assert_is_told_apart(*(keys | {"average": {"S1": spread(x)}} for x in (0.02, 0.020002)))


def test_an_average_beyond_the_budget_says_so(monkeypatch):
    monkeypatch.setattr(checking.work, "BUDGET", 5000)
    check = run(DRIVE | TRACE | {"average": {"S1": {"gaussian": 0.1}}, "observe": ["x"]}).ode
    assert check.agrees and check.partly
    assert "but not the mean, the observed x given the stored mean state" in check.coverage


@pytest.mark.parametrize(
    "keys",
    [
        lambda x: {
            "coupling": [{"shape": "square", "area": 1, "start": 1, "stop": 6, "smooth": x}]
        },
        lambda x: {"sequence": [{"angle": 2, "duration": 3, "smooth": x, "frequency": 1}]},
        lambda x: {
            "level": [
                {
                    "shape": "table",
                    "samples": [[0, 1], [1, 0], [5, 2], [6, 1]],
                    "interpolation": "cubic",
                    "smooth": x,
                }
            ]
        },
    ],
)
def test_a_smoothing_that_is_slightly_off_is_caught(keys):
    assert_is_told_apart(*(DRIVE | TRACE | keys(x) for x in (0.1, 0.100001)))


@pytest.mark.parametrize(
    "source",
    [
        {"spectrum": "formula", "expression": "0.01/(1 + omega^2)", "high": 3},
        {"spectrum": "table", "samples": [[0, 0.01], [0.5, 0.03], [2, 0]], "scale": 2},
    ],
)
def test_modes_that_miss_the_users_spectrum_are_caught(monkeypatch, source):
    keys = DRIVE | TRACE | {"noise": source | {"realizations": 2, "seed": 1}}
    check = run(keys).ode
    assert check.agrees and "the noise's covariance" in check.coverage and not check.partly
    kind = spectra.OfFormula if "expression" in source else spectra.OfTable
    right = kind.expansion
    monkeypatch.setattr(
        kind, "expansion", lambda *x: replace(m := right(*x), weights=1.001 * m.weights)
    )
    assert "the noise's covariance differs" in run(keys).warnings[-1]


def test_a_wrong_steady_state_under_two_tones_is_caught():
    """The claim is taken from a trace that began long before t = 0."""
    tones = DRIVE | {"e0": 0.2, "omega0": (5**0.5 - 1) / 2, "relaxation": {"T1": 2}}
    late = run(tones | {"time": {"start": -200, "stop": 8000, "points": 16401}}, "none")
    P, bloch = late.P[400:], late.battery.bloch[400]
    mean = np.average(P, weights=np.hanning(len(P)) ** 3)
    claim = Claim(P.max(), P.max(), 1e-10, steady_P=mean, steady_bloch=bloch)

    def verdict(**wrong):
        return verify_steady_state(
            Point(Case(**tones, **TRACE), replace(claim, **wrong), None), 5e5
        )

    assert (right := verdict()).difference.agrees and not right.partly
    assert not verdict(steady_P=1.001 * mean).difference.agrees
    assert not verdict(max_P=P.max() + 1e-3).difference.agrees
    assert not verdict(steady_bloch=bloch + 1e-8).difference.agrees


def test_a_stored_value_across_a_long_gap_is_tied_to_the_check(monkeypatch):
    """No stretch of the usual length reaches from one of these times to the next."""
    monkeypatch.setattr(checking.work, "BUDGET", 20_000)
    keys = {
        "g": 0.01,
        "omega": 1,
        "e0": 0.05,
        "omega0": 0.5**0.5,
        "time": {"stop": 1e5, "points": 51},
    }
    result = run(keys)
    assert result.ode.agrees and result.ode.t[-1] > 4e4
    U = result.U.copy()
    U[result.t == result.ode.t[-1]] *= np.exp(1e-6j)
    assert not recheck(keys, replace(result, U=U)).ode.agrees
