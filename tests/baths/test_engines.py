"""Closed forms and laws: Landau–Zener, Otto's and Carnot's efficiencies, and the quantised pump."""

import math
from dataclasses import replace

import numpy as np
import pytest

from qspin_cli import Case, load, scan, solve

from support.data import ROOT


def example(name):
    return load(ROOT / "examples" / f"{name}.yaml")[name]


@pytest.mark.parametrize("g", [0.1, 0.4])
def test_landau_zener_in_the_eigenbasis(g):
    level = [{"shape": "ramp", "amplitude": 1}]
    time = {"start": -400, "stop": 400, "points": 2}
    trace = solve(Case(S1=0, g=g, level=level, initial="ground", observe="excited", time=time))
    assert trace.observed["excited"][-1] == pytest.approx(math.exp(-math.tau * g * g), abs=1e-7)


def test_a_slow_sweep_in_a_cold_bath_relaxes_by_the_integral_of_its_rate():
    """Under σy the matrix element is 1, so the rate is strength·gap."""
    g, speed, strength, end = 0.5, 1e-3, 2e-4, 1000
    bath = {"operator": "y", "strength": strength}
    case = Case(
        S1=0,
        g=g,
        level=[{"shape": "ramp", "amplitude": speed}],
        initial="excited",
        baths={"b": bath},
        observe="excited",
        time={"start": -end, "stop": end, "points": 2},
    )
    integral = end * (math.sqrt(2) + math.asinh(1))  # of √(1 + (t/end)²)
    trace = solve(case)
    assert trace.observed["excited"][-1] == pytest.approx(math.exp(-strength * integral), abs=1e-6)
    assert not trace.warnings


def test_without_a_coupling_the_efficiency_is_ottos_at_any_speed():
    found = scan(replace(example("otto"), g=0, scan={"tau": [0.3, 4]}))
    assert found.observed["efficiency"] == pytest.approx([1 - 1 / 2] * 2, abs=1e-10)
    assert not found.warnings


def test_a_coupling_costs_efficiency_unless_the_strokes_are_slow():
    efficiency = scan(replace(example("otto"), scan={"tau": [2.5, 200]})).observed["efficiency"]
    shortfall = 1 - math.sqrt(2 / 5) - efficiency
    assert shortfall[0] > 0.01 and 0 < shortfall[1] < 1e-5


def test_no_engine_beats_carnot():
    rng, engines = np.random.default_rng(3), 0
    for _ in range(3):
        hot = rng.uniform(0.7, 1.5)
        axes = {"tau": rng.uniform(0.5, 8, 3), "baths.cold.temperature": rng.uniform(0.1, 0.7, 4)}
        case = example("otto").at(**{"baths.hot.temperature": hot, "g": rng.uniform(0, 0.4)})
        observe = ["work", "heat.hot", "entropy_production"]
        found = scan(replace(case, observe=observe, scan=axes)).observed
        runs, carnot = found["work"] < 0, 1 - axes["baths.cold.temperature"] / hot
        assert (-found["work"] < carnot * found["heat.hot"])[runs].all()
        assert (found["entropy_production"] > 0).all()
        engines += runs.sum()
    assert 5 < engines < 36


@pytest.mark.parametrize(("m", "chern"), [(1, 1), (-1, -1), (3, 0)])
def test_two_tones_pump_at_the_quantised_rate(m, chern):
    trace = solve(example("frequency-converter").at(m=m))
    for name, sign in (("first_tone", 1), ("second_tone", -1)):
        slope = np.polyfit(trace.t, trace.observed[name], 1)[0]
        assert slope == pytest.approx(sign * chern, abs=0.01)
