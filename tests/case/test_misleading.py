"""Small cases that once took absurdly long, or gave a misleading number, with the right values."""

import math

import numpy as np
import pytest

from qspin_cli import Case, scan, solve
from qspin_cli.evolution import Walk
from qspin_cli.noise.modes import automatic_modes

HALF = {"angle": "pi/2", "duration": 0}
LOCK = {"amplitude": 1, "duration": 10, "axis": "y"}


def square(start, stop):
    return {"shape": "square", "amplitude": 1, "start": start, "stop": stop}


@pytest.mark.parametrize(
    "keys",
    [
        {"sequence": [HALF, LOCK, HALF]},
        {"sequence": [HALF, {"wait": 1e-3}, LOCK, {"wait": 1e-3}, HALF]},
        {"sequence": [LOCK, LOCK | {"duration": 1e-12}, {"wait": 1}]},
        {"coupling": [square(0, "0.1*33"), square(3.3, 10)], "time": [10]},
        {"coupling": [square(0, 5), square(5 - 1e-7, 10)], "time": [10]},
        {"coupling": [square(0, 5), square(10 - 1e-12, 20)], "time": [10]},
        {"g": 1, "level": [square(0, 5), square(5 + 1e-9, 10)], "time": [10]},
    ],
)
def test_edges_that_nearly_meet_ask_for_no_more_modes(keys):
    assert 30 < automatic_modes(Case(S1=0, noise={"gamma": 0.15, "seed": 1}, **keys)) < 200


@pytest.mark.parametrize(
    "shape",
    [
        {
            "shape": "table",
            "dt": 0.485,
            "interpolation": "cubic",
            "samples": [0.583, 0.187, 0.405, 0.197],
        },
        {"shape": "table", "dt": 0.485, "samples": [0.583, -0.587, 0.405, 0.197]},
        {"shape": "gaussian", "sigma": 0.2, "center": -0.2},
    ],
)
def test_a_shape_that_its_step_cuts_short_takes_few_panels(shape):
    case = Case(S1=0.3, relaxation={"T1": 24}, sequence=[{"angle": 2.265, "duration": 0.6} | shape])
    assert Walk(case.generator(), 0.0, 0.6, 1e-12).plan.panels < 200
    if shape.get("interpolation"):  # the right value is that of the ODE check
        assert solve(case).P[-1] == pytest.approx(0.8060087057223, abs=2e-12)


@pytest.mark.parametrize("more", [{}, {"relaxation": {"T1": 30}}, {"decay": [{"amplitude": 0.05}]}])
def test_the_mean_fidelity_is_to_a_gate_without_loss(more):
    keys = {"S1": 0, "g": 0.3, "decay": 0.05, "time": {"stop": 5, "points": 2}}
    noise = {"spectrum": "quasi-static", "sigma": 1e-6, "seed": 1, "realizations": 2}
    trace = solve(Case(**keys | more, noise=noise, target={"gate": {"angle": 3, "axis": "x"}}))
    assert trace.fidelity_mean[-1] == pytest.approx(1 - trace.infidelity[-1], abs=1e-9)


@pytest.mark.parametrize("time", [{"stop": 30}, {"stop": 500}, [1e5]])
@pytest.mark.parametrize("level", [[], [{"amplitude": 0.1, "frequency": 1}]])
def test_a_plateau_is_reached_when_it_is_within_the_tie(time, level):
    """ΔE ∝ 1 − exp(−t), so that is at exp(−t) = 1e-10 + exp(−stop)."""
    case = Case(g=0, level=level, relaxation={"T1": 1, "temperature": 0.5}, time=time)
    expected = -math.log(1e-10 + math.exp(-case.stop))
    assert solve(case).battery.peak_time == pytest.approx(expected, abs=0.01)


def quasi_energies(values):
    keys = {"parameters": {"a": 1}, "S1": 0, "g": 0.3, "scan": {"a": values}}
    level = [{"amplitude": "2*a", "frequency": 1, "phase": "-pi/2"}]
    return scan(
        Case(**keys, level=level, coupling=[{"amplitude": "a", "frequency": 1}])
    ).quasi_energy


def test_quasi_energies_stay_on_one_branch():
    assert quasi_energies([1.3, 1.4, 1.5]) == pytest.approx([0.919, 1.013, 1.102], abs=1e-3)
    assert np.abs(np.diff(quasi_energies("1.2:1.6:201"))).max() < 0.1
    two_tones = Case(g=0.5, omega=1, omega0=2**0.5, S1=0.7, scan={"e0": "1.5:2.6:12"})
    assert np.abs(np.diff(scan(two_tones).quasi_energy)).max() < 0.02
