"""A formula's error estimate holds where it cancels, at late times, and over many jumps."""

import math
from fractions import Fraction

import numpy as np
import pytest

from qspin_cli import Case, scan, solve

from support.formulas import driven, term
from support.results import distance


def error_of(result, area):
    """Of a `driven` case, whose formula has this integral."""
    return distance(result.U[-1][:, 0], [math.cos(area), -1j * math.sin(area)])


@pytest.mark.parametrize(
    ("expression", "start", "stop", "area", "most"),
    [
        ("0.25*sqrt(1 - tanh(t)^2)", -30, 30, math.atan(math.tanh(15)), 1e-6),
        ("sqrt(max(0, 1 - tanh(t)^2))", -30, 30, 4 * math.atan(math.tanh(15)), 1e-6),
        ("abs(sqrt(1 - tanh(t)^2)*exp(i*t))", -30, 30, 4 * math.atan(math.tanh(15)), 1e-6),
        ("sqrt((1 + tanh(t))/2)", -30, 30, math.asinh(math.exp(30)) - math.exp(-30), 1e-6),
        ("acos(tanh(t))", 0, 40, 2 * 0.915965594177219, 1e-6),  # Catalan's constant
        ("sqrt(1 - tanh(t)^2)*exp(-t)", 0, 1e4, math.log(2), 1e-12),
        ("1e9*((1 + 1e-9*tanh(t)) - 1)", 0, 30, math.log(math.cosh(30)), 1e-4),
        ("cosh(t)^2 - sinh(t)^2", 0, 12, 12, 1e-5),
        ("sign(t - sin(t))", -1, 2, 1, 1e-6),
        ("sign(1 - tanh(t))", 0, 20, 20, 2),
        ("(1e20 + sin(t)) - 1e20", 0, 3, 1 - math.cos(3), 2),
        # These lose nothing that matters.
        ("1 - tanh(t)^2", -1e5, 1e5, 2, 1e-12),
        ("1/cosh(t)^2", -1e3, 1e3, 2, 1e-12),
        ("sqrt(1 - t^2)", -1, 1, math.pi / 2, 1e-12),
        ("asin(sin(t))", 0, math.pi, math.pi**2 / 4, 1e-12),
        ("sqrt(max(0, sin(t)))", 0, 6, math.sqrt(8 / math.pi) * math.gamma(0.75) ** 2, 1e-12),
    ],
)
def test_cancellation_is_in_the_estimate(expression, start, stop, area, most):
    result = solve(driven(expression, stop, start), compare="auto")
    assert error_of(result, area) <= result.error_estimate <= most
    assert result.ode.agrees
    assert bool(result.warnings) == (most > 1e-9)


def test_each_point_of_a_scan_has_its_own_cancellation():
    keys = {"S1": 0, "coupling": [term("0.25*sqrt(1 - tanh(t)^2)")], "time": {"stop": 1}}
    result = scan(Case(**keys, scan={"time.stop": [2, 30]}))
    exact = np.sin(np.arctan(np.tanh([1, 15])) / 2) ** 2
    assert (abs(result.final_P - exact) <= result.error).all()
    assert result.error[0] < 1e-11


@pytest.mark.parametrize("start", [1e7, -1e9])
@pytest.mark.parametrize(
    ("formula", "tones"),
    [
        (term("sin(t)^2", period="pi"), [{"amplitude": 0.5}, {"amplitude": -0.5, "frequency": 2}]),
        (term("cos(t)", period=6.28318530717959, delay=0.5), [{"frequency": 1, "phase": -0.5}]),
        (term("cos(1.1*t)", period="4*pi/1.1"), [{"frequency": 1.1}]),
        (term("(exp((1 + i)*t/(1 - i)) + exp(-i*t))/2", period="2*pi"), [{"frequency": 1}]),
    ],
)
def test_a_period_loses_no_digits_at_late_times(formula, tones, start):
    keys = {"g": 0.3, "time": {"start": start, "stop": start + 20, "points": 3}}
    ours = solve(Case(level=[formula], **keys), compare="auto")
    theirs = solve(Case(level=[{"amplitude": 1} | tone for tone in tones], **keys))
    assert distance(ours.U, theirs.U) <= ours.error_estimate + theirs.error_estimate < 1e-11
    assert ours.ode.agrees and not ours.warnings


def test_each_point_of_a_scan_has_its_own_true_period():
    keys = {"parameters": {"w": 1}, "g": 0.3, "time": {"start": 1e8, "stop": 1e8 + 20}}
    axes = {"w": [0.7, 1, 1.9], "time.stop": [1e8 + 20]}
    ours, theirs = (
        scan(Case(**keys, level=[wave], scan=axes)).final_P
        for wave in (term("cos(w*t)", period="2*pi/w"), {"amplitude": 1, "frequency": "w"})
    )
    assert distance(ours, theirs) < 1e-11


@pytest.mark.parametrize("time", [{"start": 1e7, "stop": 1e7 + 20}, {"stop": 2e4}])
@pytest.mark.parametrize("together", [True, False])
def test_phases_that_drift_apart_are_in_the_estimate(time, together):
    """1.1 and 3.3 are not as 1 to 3 in doubles."""
    tones = [{"amplitude": 1, "frequency": 1.1}, {"amplitude": 1, "frequency": 3.3, "phase": 1}]
    formulas = [term("cos(1.1*t)", period="2*pi/1.1"), tones[1]]
    if together:
        formulas = [term("cos(1.1*t) + cos(3.3*t + 1)", period="2*pi/1.1")]
    ours, theirs = (
        solve(Case(g=0.4, level=level, time=time | {"points": 3})) for level in (formulas, tones)
    )
    assert distance(ours.U, theirs.U) <= ours.error_estimate + theirs.error_estimate < 1e-7


@pytest.mark.parametrize("keys", [{}, {"period": 7}])
def test_jumps_that_are_rounded_alike_add_up(keys):
    pulses = term("sign(0.1 - mod(t, 7)) + 1", start=0, **keys)
    result = solve(Case(S1=0, coupling=[pulses], time=[7 * 2000]))
    assert error_of(result, float(2 * 2000 * Fraction(0.1))) <= result.error_estimate < 2e-7


@pytest.mark.parametrize("width", np.arange(1, 14) / 2)
def test_a_jump_is_sharp_wherever_it_lies_in_the_period(width):
    result = solve(driven(f"sign({width} - mod(t, 7)) + 1", 21, period=7))
    assert error_of(result, 6 * width) <= result.error_estimate < 1e-12
