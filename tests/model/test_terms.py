"""The terms of the `level` and `coupling` lists, against their definitions written out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

from qspin_cli import Case, solve

from support.oracles import extrapolated, needs_long_double
from support.results import distance

TIME = {"start": -3, "stop": 21, "points": 9}


def gaussian(t):
    return np.exp(-(((t - 8) / 2) ** 2) / 2)


def angle(t):
    return 0.9 * t + 0.4 + 0.05 * (t - 8) ** 2 / 2


CARRIER = {"frequency": 0.9, "phase": 0.4, "chirp": 0.05, "center": 8}
GAUSSIAN = {"shape": "gaussian", "sigma": 2, "amplitude": 0.5}
TERMS = {
    "phase": (
        {"amplitude": 0.5, "frequency": 0.9, "phase": 0.4},
        lambda t: 0.5 * np.cos(0.9 * t + 0.4),
    ),
    "slow tone": (
        {"amplitude": 0.5, "frequency": 1e-9, "phase": 1},
        lambda t: 0.5 * np.cos(1e-9 * t + 1),
    ),
    "chirped pulse": (GAUSSIAN | CARRIER, lambda t: 0.5 * gaussian(t) * np.cos(angle(t))),
    "ramp": (
        {"shape": "ramp", "amplitude": 0.05} | CARRIER,
        lambda t: 0.05 * (t - 8) * np.cos(angle(t)),
    ),
    "sech": (
        {"shape": "sech", "width": 2, "area": 1, "center": 8},
        lambda t: 1 / np.cosh((t - 8) / 2) / (2 * np.pi),
    ),
    "drag": (
        GAUSSIAN | CARRIER | {"drag": 0.7},
        lambda t: 0.5 * gaussian(t) * (np.cos(angle(t)) + 0.7 * (t - 8) / 4 * np.sin(angle(t))),
    ),
    "rotating drag": (
        {"shape": "sech", "width": 2, "amplitude": 0.5j, "drag": 0.7, "rotating": True} | CARRIER,
        lambda t: (
            0.5j / np.cosh((t - 8) / 2) * (1 - 0.35j * np.tanh((t - 8) / 2)) * np.exp(1j * angle(t))
        ),
    ),
}


@needs_long_double
@pytest.mark.parametrize("decay", [0, 0.1])
@pytest.mark.parametrize("name", TERMS)
def test_term_is_what_its_keys_say(name, decay):
    keys, value = TERMS[name]
    on_level = not keys.get("rotating")
    result = solve(
        Case(coupling=[keys], level=[keys] * on_level, decay=decay, time=TIME), compare="full"
    )
    exact = extrapolated(
        lambda t: (value(t).real * on_level, value(t), 1 - 1j * np.longdouble(decay)), 6, result.t
    )
    assert distance(result.U, exact) <= result.error_estimate < 1e-12
    assert result.ode.agrees


def test_the_papers_keys_are_shorthand_for_terms():
    short = Case(e0=0.3, omega0=0.7, omega=1, pulse={"center": 9, "sigma": 2}, time=TIME)
    pulse = {"shape": "gaussian", "area": "pi", "center": 9, "sigma": 2, "frequency": 1}
    listed = Case(level=[{"amplitude": 0.3, "frequency": 0.7}], coupling=[pulse], time=TIME)
    assert replace(short.generator(), shorthands=()) == listed.generator()
    assert list(short.generator().parts) == ["sequence", "e0", "g"]


KNOTS = np.array([1, 1.001, 2.5, 3, 7, 7.5, 12])
VALUES = np.array([0.3, -0.4, 0.1, 0.8, 0.5, -0.2, 0.6]) + 0.1j * np.arange(7)


def table(interpolation, values=VALUES):
    return {
        "shape": "table",
        "interpolation": interpolation,
        "samples": np.column_stack([KNOTS, values.real, values.imag]),
    }


def test_step_table_is_a_product_of_exponentials():
    U = np.diag(np.exp([0, -1j]))
    for length, c in zip(np.diff(KNOTS), VALUES, strict=False):
        U = expm(-1j * length * np.array([[c.real, c], [c.conjugate(), 1]])) @ U
    case = Case(coupling=[table("step")], level=[table("step", VALUES.real)], time=[15])
    assert distance(solve(case).U[0], np.diag(np.exp([0, -3j])) @ U) < 1e-12


@needs_long_double
@pytest.mark.parametrize("interpolation", ["linear", "cubic"])
def test_table_keeps_its_accuracy_across_kinks(interpolation):
    values = np.sin(KNOTS) * (1 + 0.5j)
    curve = (
        CubicSpline(KNOTS, values)
        if interpolation == "cubic"
        else lambda t: np.interp(t, KNOTS, values)
    )
    exact = extrapolated(lambda t: (0, curve(t.astype(float)) * np.cos(t), 1), 8, KNOTS)[-1]
    case = Case(
        coupling=[table(interpolation, values) | {"frequency": 1}], time={"start": 1, "stop": 12}
    )
    result = solve(case, compare="full")
    assert distance(result.U[-1], exact) < 1e-12
    assert result.ode.agrees


def test_areas_of_a_long_pulse_train_add_up():
    pulses = [
        {"shape": "gaussian", "area": 0.01, "center": 3 * k + 5, "sigma": 0.4} for k in range(200)
    ]
    assert solve(Case(S1=0, coupling=pulses, time=[700])).P[0] == pytest.approx(
        np.sin(2) ** 2, abs=1e-12
    )
