"""Formulas against answers that are known, and against the built-in shapes."""

import math
import random

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import erf, sici

from qspin_cli import Case, load, scan, solve

from support.data import ROOT
from support.formulas import driven, random_formula, term
from support.oracles import extrapolated, needs_long_double
from support.results import distance


def turned(angle):
    return expm(-1j * angle * np.array([[0, 1], [1, 0]]))


def demkov_kunike(peak, sweep, offset=0.0):
    """P at the end, for H12 = peak·sech t and a detuning of offset + sweep·tanh t."""
    root = np.sqrt(4 * peak**2 - sweep**2 + 0j)
    top = np.cosh(np.pi * sweep) - np.cos(np.pi * root).real
    return top / (np.cosh(np.pi * offset) + np.cosh(np.pi * sweep))


@pytest.mark.parametrize(("peak", "sweep", "offset"), [(1, 2, 0), (0.3, 1.5, 0.7), (2.2, 0.4, 0.2)])
def test_demkov_kunike(kernel, peak, sweep, offset):
    case = Case(
        S1=0,
        coupling=[term("sech(t)", amplitude=peak)],
        level=[term(f"{offset} + {sweep}*tanh(t)")],
        time={"start": -40, "stop": 40, "points": 2},
    )
    result = solve(case)
    assert (
        abs(result.P[-1] - demkov_kunike(peak, sweep, offset)) <= 2 * result.error_estimate < 1e-11
    )


def test_the_adiabatic_passage_of_the_examples():
    (case,) = load(ROOT / "examples/adiabatic-passage.yaml").values()
    result = scan(case)
    exact = demkov_kunike(np.linspace(0, 3, 151), 2)
    assert distance(result.final_P, exact) < 1e-10
    assert result.final_P[50:].min() > 0.99
    assert not result.warnings


@pytest.mark.parametrize(
    ("expression", "keys"),
    [
        ("sign(sin(pi*t/1.5))", {}),
        ("sign(1.5 - mod(t, 3))", {}),
        ("sign(sin(pi*t/1.5))", {"period": 3}),
        ("sign(1.5 - mod(t, 3))", {"period": 6, "delay": -3}),
    ],
)
def test_a_square_wave_is_a_product_of_exponentials(expression, keys):
    up, down = (expm(-1.5j * np.array([[0.7 * s, 0.2], [0.2, 1]])) for s in (1, -1))
    case = Case(g=0.2, level=[term(expression, amplitude=0.7, **keys)], time=[301.5])
    result = solve(case, compare="full")
    exact = up @ np.linalg.matrix_power(down @ up, 100)
    assert distance(result.U[0], exact) <= result.error_estimate < 1e-10
    assert result.ode.agrees


INTEGRALS = {  # from 0 to 10
    "0.25": 2.5,
    "t - t": 0,
    "sqrt(t)": 10**1.5 / 1.5,
    "t^0.1": 10**1.1 / 1.1,
    "t*log(t)/9": (50 * math.log(10) - 25) / 9,
    "sin(t)/t": sici(10)[0],
    "sinc(3*(t - 5))": 2 * sici(15)[0] / 3,
    "sqrt(max(0, 1 - (t - 5)^2))": math.pi / 2,
    "abs(t - 2.5)/4": (2.5**2 + 7.5**2) / 8,
    "min(t, 1, 10 - t)": 9,
    "max(t, t)/9": 50 / 9,
    "mod(t, 3)": 14,
    "abs(1 - cos(t))": 10 - math.sin(10),
    "asin(sin(pi*t/2))": math.pi / 2,
    "sign(1/(t - 3))": 4,
    "sign(cos(t - 4) - cos(0.001))": -10 + 0.004,
    "1/(1 + exp(-500*(t - 3)))": 7,
    "1/cosh(200*(t - 3))": math.pi / 200,
    "erf(t)": 10 * erf(10) - 1 / math.sqrt(math.pi),
    "atan(1/(t - 5))": 0,
}


@pytest.mark.parametrize("expression", INTEGRALS)
def test_kinks_jumps_and_singular_ends(expression):
    case = driven(expression)
    result = solve(case, compare="full")
    exact = INTEGRALS[expression]
    assert distance(result.U[-1], turned(exact)) <= result.error_estimate < 1e-10
    assert result.ode.agrees
    assert not result.warnings
    assert case.coupling[0].formula().integral_between(0.0, 10.0) == pytest.approx(exact, abs=1e-11)


NARROW = {  # each has the area 1
    "exp(-((t - c)/0.01)^2)/(0.01*sqrt(pi))": 0,
    "sech((t - c)/0.01)/(0.01*pi)": 0,
    "max(0, 0.01 - abs(t - c))*1e4": 0,
    "(tanh((t - c)/0.001) - tanh((t - c - 0.01)/0.001))*50": 0,
    "(sign(t - c) - sign(t - c - 1/128))*64": 0,
    "0.001*cos(t) + exp(-((t - c)/0.01)^2)/(0.01*sqrt(pi))": 0.001 * math.sin(1e4),
}


@pytest.mark.parametrize("expression", NARROW)
def test_a_narrow_pulse_is_found_anywhere_in_a_long_span(expression):
    centers = [0.5, 5000, 9999.5, *np.random.default_rng(3).uniform(1, 9999, 5)]
    keys = {"S1": 0, "parameters": {"c": centers[-1]}, "coupling": [term(expression)]}
    result = solve(Case(**keys, time=[1e4]), compare="full")
    angle = 1 + NARROW[expression]
    assert distance(result.U[0], turned(angle)) <= result.error_estimate < 1e-9
    assert result.ode.agrees
    batch = scan(Case(**keys, scan={"c": centers, "t_max": 1e4}))
    assert distance(batch.final_P, math.sin(angle) ** 2) < 1e-10


def test_a_faint_narrow_pulse_on_a_strong_drive_is_found():
    result = solve(driven("0.1 + 1e-6*exp(-((t - 777.7)/0.01)^2)", 1000))
    assert distance(result.U[-1], turned(100 + 1e-8 * math.sqrt(math.pi))) < 1e-12


CARRIER = {"frequency": 0.9, "phase": 0.4, "chirp": 0.05, "center": 8}


@pytest.mark.parametrize(
    "keys",
    [
        CARRIER | {"amplitude": 0.5},
        CARRIER | {"amplitude": 0.5j, "rotating": True},
        CARRIER | {"amplitude": 0.3 + 0.4j, "mixer": True},
    ],
)
@pytest.mark.parametrize("others", [{}, {"decay": 0.1}, {"relaxation": {"T1": 9, "T2": 7}}])
def test_a_formula_is_the_shape_that_it_spells(keys, others):
    def solved(shape):
        level = [shape | keys] * ("rotating" not in keys)
        case = Case(coupling=[shape | keys], level=level, time={"stop": 20, "points": 5}, **others)
        result = solve(case, compare="full")
        assert result.ode.agrees
        return result.channel if "relaxation" in others else result.U

    built_in = solved({"shape": "gaussian", "sigma": 2})
    assert distance(solved(term("exp(-((t - 5)/2)^2/2)", delay=3)), built_in) < 1e-12


def test_a_complex_formula_through_a_mixer():
    time = {"stop": 20, "points": 5}
    mixed = term("0.3*exp(0.25*i*t)", mixer=True, frequency=1, start=2, stop=15)
    plain = {"shape": "square", "amplitude": 0.3, "frequency": 1.25, "start": 2, "stop": 15}
    first, second = (Case(coupling=[x], level=[x], time=time) for x in (mixed, plain))
    result = solve(first, compare="full")
    assert distance(result.U, solve(second).U) < 1e-12
    assert result.ode.agrees


def test_area_is_that_of_the_modulus():
    lobes = term("sin(t)", area=3, start=1, stop="1 + 3*pi", delay=1)
    result = solve(Case(S1=0, coupling=[lobes], time=[12]), compare="full")
    assert distance(result.U[-1], turned(1)) < 1e-12
    assert result.ode.agrees


IN_LONG_DOUBLES = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "abs")},
    **{"sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "sech": lambda x: 1 / np.cosh(x)},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
    **{"min": np.minimum, "max": np.maximum},
    "sinc": lambda x: np.sin(x + (x == 0) * 1e-30) / (x + (x == 0) * 1e-30),
}


@needs_long_double
@pytest.mark.parametrize("seed", range(16))
def test_the_estimate_bounds_the_error_of_random_formulas(seed):
    """The oracle samples the ends of its steps, so it takes kinks but no jumps."""
    draw, texts = random.Random(seed), ["erf"]
    while any(name in text for name in ("erf", "sign", "mod") for text in texts):
        texts = [random_formula(draw, 3) for _ in range(2)]
    sources = (f"lambda t: {text.replace('^', '**')}" for text in texts)
    level, coupling = (eval(source, dict(IN_LONG_DOUBLES)) for source in sources)
    case = Case(level=[term(texts[0])], coupling=[term(texts[1])], time={"stop": 6, "points": 4})
    result = solve(case)
    kinks = (wave.knots for wave in case.generator().during(0.0, 6.0).terms)
    edges = np.unique(np.concatenate([np.arange(49) / 8, *kinks]))
    exact = extrapolated(lambda t: (level(t), coupling(t), 1), 40, edges)[np.isin(edges, result.t)]
    assert distance(result.U, exact) <= result.error_estimate < 1e-11


@pytest.mark.parametrize("seed", range(16))
def test_the_check_agrees_on_random_rough_formulas(seed):
    draw = random.Random(seed)
    level, real, imaginary = (random_formula(draw, 3) for _ in range(3))
    coupling = term(f"{real} + i*{imaginary}", amplitude=0.3, frequency=draw.random())
    case = Case(level=[term(level)], coupling=[coupling], time={"stop": 6, "points": 4})
    result = solve(case, compare="full")
    assert result.ode.agrees
    assert result.ode.max_difference < 1e-11
    assert result.error_estimate < 1e-10
