"""`smooth` against the convolution by quadrature, and against closed forms."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import erf

from qspin_cli import Case, InputError, optimize, scan, solve

SAMPLES = np.random.default_rng(0).normal(size=12)
KNOTS = 1 + 0.5 * np.arange(13)


def convolved(interpolation, sigma, times):
    knots = KNOTS if interpolation == "step" else KNOTS[:-1]
    ends = np.linspace(knots[0], knots[-1], 16 * (len(knots) - 1) + 1)
    x, w = np.polynomial.legendre.leggauss(16)
    half = np.diff(ends)[0] / 2
    s = (ends[:-1, None] + half * (1 + x)).ravel()
    table = {
        "step": lambda: SAMPLES[((s - 1) // 0.5).astype(int)],
        "linear": lambda: np.interp(s, knots, SAMPLES),
        "cubic": lambda: CubicSpline(knots, SAMPLES)(s),
    }[interpolation]()
    kernel = np.exp(-0.5 * ((times[:, None] - s) / sigma) ** 2) / (sigma * math.sqrt(math.tau))
    return kernel @ (table * half * np.tile(w, len(ends) - 1))


@pytest.mark.parametrize("interpolation", ["step", "linear", "cubic"])
@pytest.mark.parametrize("sigma", [0.02, 0.4, 6])
def test_a_table_is_its_convolution(interpolation, sigma):
    term = {"shape": "table", "samples": SAMPLES.tolist(), "dt": 0.5, "delay": 1, "smooth": sigma}
    case = Case(coupling=[term | {"interpolation": interpolation}], time=[1])
    times = np.append(np.linspace(-3, 12, 101), KNOTS)
    wave = case.generator().coupling[0]
    allowed = 1e-14 + 2e-16 * wave.bounds(-3.0, 12.0).rounded_angle * abs(SAMPLES).max()
    found = wave.values(times[:, None])[:, 0]
    assert found == pytest.approx(convolved(interpolation, sigma, times), abs=allowed, rel=0)
    assert allowed < 1e-9


def area_of_square(start, stop, sigma, t):
    def primitive(u):
        return sigma * (u * (1 + erf(u / 2**0.5)) / 2 + np.exp(-u * u / 2) / math.sqrt(math.tau))

    return primitive((t - start) / sigma) - primitive((t - stop) / sigma)


@pytest.mark.parametrize("sigma", [1e-6, 0.01, 2])
def test_a_square_turns_the_state_by_its_area(sigma):
    term = {"shape": "square", "amplitude": 0.3, "start": 20, "stop": 50, "smooth": sigma}
    trace = solve(Case(S1=0, coupling=[term], time={"stop": 70, "points": 141}))
    expected = np.sin(0.3 * area_of_square(20, 50, sigma, trace.t)) ** 2
    assert pytest.approx(expected, abs=1e-12) == trace.P
    assert trace.error_estimate < 1e-11 and not trace.warnings


def test_a_scan_of_the_width_and_the_length():
    term = {"shape": "square", "amplitude": 0.3, "start": 20, "stop": 22, "smooth": 1}
    axes = {"coupling.0.smooth": [0.001, 0.3, 2], "coupling.0.stop": [20, 21, 24]}
    found = scan(Case(S1=0, coupling=[term], time={"stop": 23}, scan=axes))
    sigma, stop = np.meshgrid(*axes.values(), indexing="ij")
    expected = np.sin(0.3 * area_of_square(20, stop, sigma, 23)) ** 2
    assert found.final_P == pytest.approx(expected, abs=1e-12)


def test_a_step_keeps_its_angle():
    steps = [{"wait": 1}, {"angle": "pi/3", "duration": 4, "smooth": 0.5}, {"wait": 1}]
    P = solve(Case(S1=0, sequence=steps, time={"points": 7})).P
    assert P[[1, 5, 6]] == pytest.approx([0, 0.25, 0.25], abs=1e-13)


def test_slots_are_optimised_through_it():
    guess = {"shape": "gaussian", "amplitude": 0.3, "center": 5, "sigma": 2}
    case = Case(
        S1=0.4,
        coupling=[guess | {"slots": 6, "smooth": 0.5}],
        time={"stop": 10},
        target={"state": [0, 1]},
        optimize={"vary": "coupling.0.samples"},
    )
    best = optimize(case).case
    assert best.coupling[0].smooth == 0.5
    assert solve(best).P[-1] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ({"shape": "gaussian", "sigma": 1, "smooth": 1}, "it is for square, table"),
        ({"shape": "square", "start": 0, "stop": 1, "smooth": 0}, "greater than 0"),
        ({"shape": "square", "start": 0, "stop": 1, "smooth": 1e-20}, "double precision"),
    ],
)
def test_bad_input(term, words):
    with pytest.raises(InputError, match=rf"coupling\.0\.smooth: .*{words}"):
        Case(coupling=[term | {"amplitude": 1}], time=[1])
