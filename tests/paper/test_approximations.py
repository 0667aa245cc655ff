"""Each closed form's error shrinks at the expected rate in its own limit."""

import numpy as np
import pytest
from scipy.special import j0, jv

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.paper.approximations import APPROXIMATIONS

from support.results import distance

Z = [[0.9, -1.2, 0.8]]
TAU = 2 * np.pi


def whole_periods(count, points=21):
    return [TAU * k for k in np.unique(np.linspace(0, count, points).round())]


def center(axis, low, high, **keys):
    (found,) = scan(Case(**keys, scan={axis: [low, high]})).resonances.center
    return found


def third_line(x):
    g = 0.05 * x
    return {
        "g": g,
        "omega": center("omega", 0.32, 0.35, g=g),
        "time": {"stop": 6 / g**3},
        "tolerance": 1e-6,
    }


# name: (the approximation, the case at x, the power of x with which the error falls)
LIMITS = {
    "rwa": (
        "rwa",
        lambda x: {"g": 0.04 * x, "omega": 1 + 0.01 * x, "time": {"stop": 100 / x, "points": 999}},
        1,
    ),
    "rwa with decay": (
        "rwa",
        lambda x: {
            "g": 0.04 * x,
            "omega": 1,
            "decay": 0.01 * x,
            "time": {"stop": 100 / x, "points": 999},
        },
        1,
    ),
    "j0": (
        "j0",
        lambda x: {"g": 0.1, "e0": 20 / x, "omega0": 20 / x, "time": {"stop": 7, "points": 3001}},
        1,
    ),
    "j0 of noise": (
        "j0",
        lambda x: {"g": 0.1, "noise": {"gamma": 0.02 * x, "Z": Z}, "time": {"stop": 20}},
        1,
    ),
    "diagonal": (
        "diagonal",
        lambda x: {"g": 0.01 * x, "e0": 0.1 * x, "omega0": 0.7, "time": {"stop": 30}},
        4,
    ),
    "resonant": (
        "resonant",
        lambda x: {
            "g": 0.01 * x,
            "e0": 0.5,
            "omega0": 0.5,
            "time": {"stop": 1000 / x, "points": 4001},
        },
        1,
    ),
    "two-tone resonant": (
        "resonant",
        lambda x: {
            "g": 0.01 * x,
            "e0": 0.5,
            "omega0": 0.4142,
            "omega": 1.4142,
            "time": {"stop": 800 / x, "points": 4001},
        },
        1,
    ),
    "double": (
        "double_resonance",
        lambda x: {
            "g": 0.01 * x,
            "e0": 1.5,
            "omega0": 0.5,
            "omega": 1.5,
            "time": {"stop": 1000 / x, "points": 4001},
        },
        1,
    ),
    "carrier": (
        "bloch_siegert",
        lambda x: {"g": 0.4 * x, "omega": 1, "time": whole_periods(20 / x)},
        10,
    ),
    "third carrier": ("bloch_siegert", third_line, 1),
    "rescaled": (
        "rescaled",
        lambda x: {
            "g": 0.2,
            "omega": 1,
            "e0": 20 / x,
            "omega0": 20 / x,
            "time": {"stop": 30, "points": 9001},
        },
        1,
    ),
    "rescaled by noise": (
        "rescaled",
        lambda x: {
            "g": 0.2,
            "omega": 0.9,
            "noise": {"gamma": 0.01 * x, "Z": Z},
            "time": {"stop": 30},
        },
        1,
    ),
    "self-commuting": (
        "self_commuting",
        lambda x: {"g": 0.3, "omega": 1e-3 * x, "time": {"stop": 10}},
        1,
    ),
    "noise area": (
        "noise_area",
        lambda x: {
            "S1": 3e3,
            "omega": 3e3,
            "g": 0.3,
            "noise": {"gamma": 0.1 * x, "Z": Z},
            "time": {"stop": 8},
        },
        2,
    ),
    "pulse area": (
        "pulse_area",
        lambda x: {
            "omega": 1,
            "pulse": {"center": 120 / x, "sigma": 20 / x},
            "time": {"stop": 240 / x, "points": 2001},
        },
        1,
    ),
    "noisy pulse area": (
        "pulse_area",
        lambda x: {
            "S1": 0,
            "pulse": {"center": 5, "sigma": 1, "area": 1},
            "noise": {"gamma": 0.1 * x, "Z": Z},
            "time": {"stop": 10},
        },
        2,
    ),
    "effective": (
        "effective",
        lambda x: {
            "omega": 1,
            "g": 0.12 * x,
            "pulse": {"center": 88 / x, "sigma": 12.5 / x},
            "time": whole_periods(28 / x, 29),
        },
        3,
    ),
}


def test_every_approximation_has_a_limit():
    assert {name for name, *_ in LIMITS.values()} == set(APPROXIMATIONS)


@pytest.mark.parametrize("limit", LIMITS)
def test_error_shrinks_at_its_rate(limit):
    name, keys, power = LIMITS[limit]
    coarse, fine = (
        solve(Case(**keys(x), approximations=name)).approximations[name].max_difference
        for x in (1, 0.5)
    )
    assert fine < 0.05
    assert np.log2(coarse / fine) > power - 0.3


def test_erratum_high_frequency_peak_has_four_J0_squared():
    case = Case(g=0.1, e0=10, omega0=10, time={"stop": 60, "points": 6001}, approximations="j0")
    result, printed = solve(case), 0.01 / (1 + 0.04 * j0(1) ** 2)
    assert printed == pytest.approx(0.00977, abs=1e-5)
    assert result.battery.peak_energy == pytest.approx(0.02285, abs=1e-5)
    assert result.approximations["j0"].P.max() == pytest.approx(4 * j0(1) ** 2 * printed, rel=1e-5)


def test_erratum_amplitudes_of_a_double_resonance_add():
    keys = {"g": 1e-4, "e0": 1.5, "omega0": 0.5, "omega": 1.5}
    assert abs(jv(-1, 3) + jv(5, 3)) == pytest.approx(0.29603, abs=1e-5)
    result = solve(Case(**keys, time={"stop": 3e5}, approximations="double_resonance"))
    assert distance(result.P, np.sin(0.29603 * 0.5e-4 * result.t) ** 2) < 1e-3
    assert distance(result.P, np.sin(0.34178 * 0.5e-4 * result.t) ** 2) > 0.3
    assert result.approximations["double_resonance"].max_difference < 1e-3


def test_erratum_time_dependent_effective_hamiltonian():
    pulse, times = {"center": 176, "sigma": 25}, whole_periods(56, 57)
    result = solve(Case(omega=1, g=0.06, pulse=pulse, time=times, approximations="effective"))
    assert result.approximations["effective"].max_difference < 1e-5

    def power(n, amplitude):
        return {"shape": "gaussian", "center": 176, "sigma": 25 / n**0.5, "amplitude": amplitude}

    drag = {"drag": -0.5, "rotating": True}
    printed = Case(
        S1=0,
        coupling=[power(1, 0.03) | drag, power(3, -(0.06**3) / 4)],
        level=[power(2, -(0.06**2) / 2)],
        time=times,
    )
    assert (
        distance(solve(printed).P, result.P)
        > 100 * result.approximations["effective"].max_difference
    )


def test_erratum_self_commuting_form_misses_the_resonant_rate():
    """Its rate is the mean of g·|cos ωt|, which is 2g/π, however weak the drive."""
    for g in (1e-2, 1e-3):
        result = solve(Case(g=g, omega=1, time={"stop": 3 / g}, approximations="self_commuting"))
        assert (
            distance(
                result.approximations["self_commuting"].P, np.sin(2 * g / np.pi * result.t) ** 2
            )
            < g
        )
        assert result.approximations["self_commuting"].max_difference > 0.2
        assert "outside its range" in result.warnings[0]


def test_all_means_those_that_apply():
    result = solve(Case(g=0.1, omega=1, time={"stop": 20}, approximations="all"))
    assert set(result.approximations) == {"rwa", "bloch_siegert", "self_commuting"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"approximations": "pulse_area"},
            "pulse_area needs a pulse; those that apply here are: rwa",
        ),
        ({"approximations": "rwaa"}, "did you mean 'rwa'"),
        (
            {"approximations": "rwa", "level": [{"shape": "ramp", "amplitude": 1}]},
            "paper's Hamiltonians",
        ),
    ],
)
def test_one_that_does_not_apply_says_why(keys, message):
    with pytest.raises(InputError, match=message):
        solve(Case(g=0.1, time=[1], **keys))


def test_a_formula_that_overflows_is_reported():
    keys = {
        "S1": 0,
        "pulse": {"center": 5, "sigma": 1, "area": 2000},
        "noise": {"gamma": 1, "Z": Z},
    }
    result = solve(Case(**keys, time=[10], approximations="pulse_area", tolerance=1e-9))
    assert result.approximations["pulse_area"].max_difference == np.inf
    assert "outside its range" in result.warnings[-1]
