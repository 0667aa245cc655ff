"""Searches whose answers are known, with results that are checked by matrix exponentials."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

from qspin_cli import Case, InputError, optimize, solve
from qspin_cli.case.paths import with_value
from qspin_cli.design import optimizing
from qspin_cli.design import restarts as starts
from qspin_cli.design.objective import Objective
from qspin_cli.evolution.derivatives import integrands as window

KEY = "coupling.0.samples"


def slots(count, stop, guess=0.1, bound=1.0, target=None, request=None, **keys):
    return Case(
        coupling=[{"amplitude": guess, "slots": count}],
        time={"stop": stop},
        target=target,
        optimize={"vary": {KEY: bound and [-bound, bound]}} | (request or {}),
        **keys,
    )


def propagator(samples, dt, S0=0.0, S1=0.0):
    U = np.eye(2)
    for x in samples:
        U = expm(-1j * dt * np.array([[S0, x], [np.conj(x), S1]])) @ U
    return U


def gate_infidelity(V, U):
    return 2 / 3 * (1 - abs(np.trace(V.conj().T @ U)) ** 2 / 4)


@pytest.mark.parametrize("guess", [0.1, 0.0])
def test_a_transfer_with_a_real_control(guess):
    best = optimize(slots(50, 5, guess, None, {"state": [0, 1]}, S0=-0.5, S1=0.5), compare="auto")
    assert abs(propagator(best.values[KEY], 0.1, -0.5, 0.5)[0, 0]) ** 2 < 1e-10
    assert best.infidelity < 1e-10 and best.converged and best.ode.agrees and not best.warnings
    assert best.infidelity == solve(best.case).infidelity[-1]
    assert len(best.history) == best.iterations + 1 < 30


@pytest.mark.parametrize("factor", [1.01, 0.99])
def test_the_speed_limit(factor):
    """With |H12| ≤ c, a half turn takes π/2c."""
    best = optimize(slots(20, factor * math.pi, bound=0.5, target={"state": [0, 1]}, S1=0))
    assert np.abs(best.values[KEY]).max() <= 0.5 and best.converged
    assert best.infidelity == pytest.approx(math.cos(min(factor, 1) * math.pi / 2) ** 2, abs=1e-12)


def test_a_hadamard_gate_over_five_detunings():
    """The zero guess leads into a trap, which a restart gets out of."""
    request = {"complex": True, "robust": {"S1": "-0.12:0.12:5"}, "goal": 1e-6}
    best = optimize(slots(60, 24, 0.0, 0.5, {"gate": "H"}, request, S1=0))
    H, samples = np.array([[1, 1], [1, -1]]) / 2**0.5, best.values[KEY]
    each = [gate_infidelity(H, propagator(samples, 0.4, 0, x)) for x in np.linspace(-0.12, 0.12, 5)]
    assert best.each == pytest.approx(each, abs=1e-13)
    assert best.infidelity == pytest.approx(np.mean(each), abs=1e-13) and best.infidelity < 1e-6
    assert np.abs(samples.view(float)).max() <= 0.5 and best.starts[0] > 0.1


def test_robust_values_share_the_nominal_frame():
    request = {
        "complex": True,
        "robust": {"S1": [0.9, 1.2], "coupling.0.amplitude": [0.9, 1]},
        "iterations": 2,
        "restarts": 0,
    }
    best = optimize(slots(8, 3, target={"gate": "X"}, request=request))
    V = np.diag([1, np.exp(-3j)]) @ [[0, 1], [1, 0]]
    pairs = zip(*best.robust.values(), strict=True)
    each = [gate_infidelity(V, propagator(a * best.values[KEY], 3 / 8, 0, S1)) for S1, a in pairs]
    assert best.each == pytest.approx(each, abs=1e-12)
    assert best.history[-1] == pytest.approx(best.infidelity, abs=1e-12)
    assert not best.converged and "did not converge in 2 iterations" in best.warnings[0]


def test_the_least_power_is_a_flat_pulse_and_smoothness_pins_a_parabola():
    def samples(request):
        case = slots(11, 11, target={"state": [0, 1]}, request=request, S1=0)
        return optimize(with_value(case, KEY, np.linspace(0.05, 0.2, 11), validate=True)).values[
            KEY
        ]

    assert samples({"penalty": {"power": 1e-3}}) == pytest.approx([math.pi / 22] * 11, rel=1e-3)
    k = np.arange(11)
    parabola = math.pi / 2 * k * (10 - k) / (k * (10 - k)).sum()
    assert samples({"penalty": {"roughness": 1e-3}, "pin_ends": True}) == pytest.approx(
        parabola, rel=1e-3
    )


def test_the_best_time_to_stop_charging():
    """P = sin²(g·T), so the mean power peaks where tan(g·T) = 2·g·T. Ergotropy peaks with P."""
    keys = {"coupling": [{"amplitude": 0.1, "frequency": 1, "rotating": True}], "time": {"stop": 9}}
    for quantity, stop in (
        ("power", 11.655611852),
        ("ergotropy", 5 * math.pi),
        ("energy", 5 * math.pi),
    ):
        best = optimize(
            Case(**keys, optimize={"vary": {"time.stop": [1, 25]}, "maximize": quantity})
        )
        assert best.values["time.stop"] == pytest.approx(stop, rel=1e-6)
        assert best.maximum == pytest.approx(
            math.sin(stop / 10) ** 2 / (stop if quantity == "power" else 1)
        )


NOISE = {"spectrum": "ou", "sigma": 0.2, "tau": 3, "modes": 5, "realizations": 3, "seed": 1}


@pytest.mark.parametrize(
    "keys",
    [
        {
            "target": {"gate": {"angle": "a", "axis": [1, 0, 1]}},
            "relaxation": {"T1": 9},
            "request": {"robust": {"b": [0.9, 1.2]}},
        },
        {
            "target": {"state": [1, "1j"]},
            "noise": NOISE,
            "request": {"penalty": {"power": 0.1, "roughness": 0.2}},
        },
        {
            "noise": NOISE,
            "decay": 0.1,
            "request": {"maximize": "ergotropy", "robust": {"b": [0.9, 1.2]}},
        },
        {"relaxation": {"T1": 9}, "initial": [1, "a"], "request": {"maximize": "power"}},
    ],
)
def test_the_objective_against_fresh_solves_and_differences(keys):
    """Imaginary parts, a mixer, an area, and an expression of a varied and a robust name."""
    table = {
        "shape": "table",
        "dt": 1,
        "samples": [0.1, 0.4, 0.2, 0.3],
        "area": 1,
        "frequency": 1,
        "mixer": True,
    }
    vary = [KEY, "a", "time.stop", "coupling.1.amplitude"]
    case = Case(
        parameters={"a": 0.8, "b": 1},
        S1="a*b",
        coupling=[table, {"amplitude": 0, "frequency": 2, "mixer": True}],
        time={"stop": 3.5},
        optimize={"vary": vary, "complex": True, "iterations": 1} | keys["request"],
        **{name: value for name, value in keys.items() if name != "request"},
    )
    objective = Objective(case, optimizing.checked_unknowns(case))
    x = objective.unknowns.guess
    step = 1e-3 * np.random.default_rng(0).normal(size=len(x))
    a, b, c, d = (objective.at(x + k * step).value for k in (-2, -1, 1, 2))
    assert objective.at(x).gradient @ step == pytest.approx((a - 8 * b + 8 * c - d) / 12, rel=1e-7)
    best = optimize(case)
    assert best.history[-1] == pytest.approx(best.maximum or best.infidelity, abs=1e-11)
    assert best.history[-1] != best.history[0]


def test_the_gradient_by_200_samples_takes_one_sweep(monkeypatch):
    sweeps, sweep = [], window.sweep
    monkeypatch.setattr(window, "sweep", lambda *a: sweeps.append(a[1].panels) or sweep(*a))
    case = slots(200, 10, target={"gate": "H"})
    found = Objective(case, optimizing.checked_unknowns(case)).first
    assert sweeps == [200] and found.gradient.shape == (200,)


def test_restarts_leave_a_local_minimum_and_do_not_depend_on_workers(monkeypatch):
    case = Case(
        coupling=[{"amplitude": 0.1, "frequency": 1.7, "rotating": True}],
        time={"stop": 5 * math.pi},
        target={"state": [0, 1]},
        optimize={"vary": {"coupling.0.frequency": [0.2, 2]}, "seed": 2},
    )
    assert optimize(case).infidelity > 0.5
    case = replace(case, optimize=replace(case.optimize, restarts=12))
    alone = optimize(case)
    assert (
        alone.values["coupling.0.frequency"] == pytest.approx(1, abs=1e-5) and len(alone.starts) > 1
    )
    monkeypatch.setattr(starts, "WORTH_A_POOL", 0.0)
    spread = optimize(case, workers=2)
    assert spread.values == alone.values and spread.starts.tolist() == alone.starts.tolist()


def test_a_search_stays_where_the_case_is_valid():
    """The width would have to be negative."""
    pulse = {"shape": "square", "amplitude": 1, "start": 1, "stop": "1 + w"}
    case = Case(
        parameters={"w": 0.3},
        S1=0,
        coupling=[pulse],
        time=[3],
        target={"gate": {"angle": -0.4}},
        optimize={"vary": "w"},
    )
    assert 0 <= optimize(case).values["w"] < 1e-3


def test_it_finds_the_phases_of_bb1():
    """Ideal pulses alone, whose angles are both varied and robust."""
    turns = [("a", 0), ("pi", "p"), ("2*pi", "q"), ("pi", "p")]
    case = Case(
        parameters={"gain": 1, "a": 3, "p": 1.7, "q": 5.3},
        sequence=[{"angle": f"gain*{angle}", "axis": axis, "duration": 0} for angle, axis in turns],
        target={"gate": "X"},
        optimize={"vary": ["a", "p", "q"], "robust": {"gain": [0.98, 1.02]}},
    )
    phase = math.acos(-1 / 4)
    assert optimize(case).values == pytest.approx(
        {"a": math.pi, "p": phase, "q": 3 * phase}, abs=2e-3
    )


def test_a_key_without_effect_is_warned_of():
    vary = {"vary": ["coupling.0.amplitude", "coupling.0.phase", "coupling.0.center"]}
    wave = {"amplitude": 0, "rotating": True}
    best = optimize(Case(S1=0, coupling=[wave], time=[4], target={"gate": "Y"}, optimize=vary))
    assert best.infidelity < 1e-12
    assert [text.split()[0] for text in best.warnings if "effect;" in text] == ["coupling.0.center"]


def test_a_missed_goal_is_not_convergence():
    best = optimize(slots(4, 1, target={"gate": "X"}, request={"goal": 1e-9}, S1=0))
    assert not best.converged and "its goal of 1e-09" in best.warnings[0]
    assert best.values[KEY].tolist() == [1, 1, 1, 1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"optimize": None}, "optimize: is missing"),
        ({"target": None}, "target: is missing"),
        ({"scan": {"S1": [1, 2]}}, "optimize.robust"),
        ({"optimize": {"vary": ["gg"]}}, "optimize.vary.gg: is not a number in this case"),
        ({"optimize": {"vary": ["time.points"]}}, "whole number"),
        (
            {"optimize": {"vary": {"g": [0.2, 1]}}},
            "the first guess is 0.1, outside the bounds 0.2 to 1",
        ),
        ({"optimize": {"vary": {"g": [1]}}}, "expected two bounds"),
        ({"optimize": {"vary": ["g"], "pin_ends": True}}, "is for a table's samples"),
        ({"optimize": {"vary": ["S1"], "complex": True}}, "needs a coupling's"),
        ({"optimize": {"vary": ["g"], "robust": {"g": [1]}}}, "also varied"),
        ({"optimize": {"vary": ["g"], "robust": {"decay": [-1, 1]}}}, "robust.decay: at -1"),
        ({"optimize": {"vary": ["g"], "maximize": "energy"}, "S1": 0}, "can store energy"),
        ({"noise": {"gamma": 0.1, "realizations": "auto"}}, "cannot be auto"),
    ],
)
def test_bad_input(changes, message):
    keys = {"g": 0.1, "time": {"stop": 3}, "target": {"gate": "X"}, "optimize": {"vary": ["g"]}}
    with pytest.raises(InputError, match=message):
        optimize(Case(**keys | changes))
