"""A scan along any real key is solved in batches, and each point equals a trace of its own."""

import numpy as np
import pytest

from qspin_cli import Case, scan, solve
from qspin_cli.case.paths import with_value
from qspin_cli.engine.sweep import _Run
from qspin_cli.jobs import advice
from qspin_cli.jobs.noisy_points import reshapes_noise

TIME = {"start": 0, "stop": 12, "points": 2}
SAMPLES = [[0, 0], [1, 0.5], [2.5, 0.2], [4, 0.3]]

TONES = {"S0": 0.2, "g": 0.2, "e0": 0.5, "omega0": 0.7, "omega": 1.1, "decay": 0.01}
PULSE = {"omega": 1, "pulse": {"center": 6, "sigma": 0.4, "area": 2}, "initial": [0.6, 0.8j]}
TERMS = {
    "level": [
        {"shape": "ramp", "amplitude": 0.05, "center": 4},
        {"shape": "square", "amplitude": 0.3, "start": 2, "stop": 7},
        {"amplitude": 0.2, "frequency": 0.6, "phase": 0.3},
    ],
    "coupling": [
        {"shape": "square", "amplitude": 0.3, "start": 1, "stop": 5, "frequency": 1},
        {
            "shape": "gaussian",
            "area": 1,
            "center": 6,
            "sigma": 0.5,
            "frequency": 1,
            "drag": 0.1,
            "chirp": 0.1,
        },
        {
            "shape": "sech",
            "amplitude": 0.4,
            "center": 9,
            "width": 0.3,
            "frequency": 1,
            "rotating": True,
        },
        {"shape": "square", "area": 0.5, "start": 8, "stop": 10},
    ],
}
TABLES = {
    "coupling": [
        {"shape": "table", "samples": SAMPLES, "area": 1, "delay": 1, "interpolation": "cubic"},
        {"shape": "table", "samples": [0.1, 0.3j, 0.2], "dt": 1, "interpolation": "step"},
    ],
    "level": [{"shape": "table", "samples": SAMPLES, "delay": 5}],
}
DRAWN = {"modes": 12, "realizations": 3, "seed": 1}
WHITE = {"noise": {"gamma": 0.2, **DRAWN}}
SLOW = {"noise": {"spectrum": "ou", "sigma": 0.2, "tau": 2, **DRAWN}}
PINK = {
    "noise": {"spectrum": "1/f", "sigma": 0.2, "low": 0.05, "high": 2, "realizations": 3, "seed": 1}
}

# The ranges pass through 0, the ends of the run and other terms' ends, where the terms' order or
# their kind changes within a batch.
ONE_AXIS = [
    *((TONES, name, "0:1.5") for name in ("S0", "S1", "g", "e0", "decay")),
    *((TONES, name, "0.1:2") for name in ("omega0", "omega")),
    (TONES, "time.start", "0:11"),
    (TONES, "time.stop", "1:20"),
    (PULSE, "pulse.sigma", "0.05:3"),
    (PULSE, "pulse.center", "-6:18"),
    (PULSE, "pulse.area", "0:5"),
    (TERMS, "time.start", "0:11"),
    (TERMS, "time.stop", "0.8:14"),
    (TERMS, "level.0.center", "-3:3"),
    (TERMS, "level.1.start", "-1:6.5"),
    (TERMS, "level.1.stop", "2.5:14"),
    (TERMS, "level.2.frequency", "-1:1"),
    (TERMS, "level.2.phase", "0:3"),
    (TERMS, "coupling.0.start", "0:4.5"),
    (TERMS, "coupling.0.stop", "1.5:14"),
    (TERMS, "coupling.0.phase", "0:3"),
    (TERMS, "coupling.1.chirp", "-1:1"),
    (TERMS, "coupling.1.drag", "-1:1"),
    (TERMS, "coupling.2.width", "0.05:2"),
    (TERMS, "coupling.3.stop", "8.5:14"),
    (TABLES, "coupling.0.delay", "-5:13"),
    (TABLES, "coupling.0.time_scale", "0.2:4"),
    (TABLES, "coupling.0.area", "0:3"),
    (TABLES, "coupling.1.dt", "0.1:5"),
    (TABLES, "level.0.delay", "0:10"),
]
TWO_AXES = [
    (PULSE, {"pulse.sigma": "0.1:2", "pulse.center": "0:12"}),
    (TONES, {"decay": "0:0.2", "time.stop": "1:20"}),
    (TONES, {"time.stop": "6:20", "time.start": "0:5"}),
    (TERMS, {"coupling.0.stop": "4:14", "coupling.0.start": "0:3"}),
    (TERMS, {"coupling.0.stop": "2:14", "time.stop": "3:12"}),
    (TABLES, {"coupling.0.delay": "0:9", "coupling.0.time_scale": "0.5:2"}),
    (TABLES, {"time.stop": "1:12", "coupling.1.dt": "0.5:3"}),
    (TONES | WHITE, {"noise.gamma": "0:0.4", "S1": "0:2"}),
    (PULSE | SLOW, {"pulse.sigma": "0.1:2", "noise.tau": "0.5:5"}),
    (TONES | WHITE, {"g": "0.1:0.4", "time.stop": "2:12"}),
    (TONES | PINK, {"noise.high": "1:3", "noise.sigma": "0:0.3"}),
]


def assert_equals_trace(result, index, case):
    trace = solve(case)
    P, energy = trace.P[-1], trace.delta_E[-1]
    if case.noise:  # ΔE of the mean state. After decay, the realizations' may differ in sign.
        mean = trace.rho_mean[-1].diagonal().real
        P, energy = trace.P_mean[-1], abs(mean @ [case.S0, case.S1] - case.S0)
    found = result.final_P[index], result.final_delta_E[index], result.max_delta_E[index]
    assert found == pytest.approx((P, energy, trace.battery.peak_energy), abs=1e-10)


def assert_equals_traces(monkeypatch, keys, ranges, points):
    case = Case(**keys, time=TIME)
    sweeps, begin = [], _Run.__init__
    axes = {name: f"{ends}:{points}" for name, ends in ranges.items()}
    finite = {"resonances": False} | ({} if "time.stop" in axes else {"t_max": TIME["stop"]})
    with monkeypatch.context() as patch:
        patch.setattr(_Run, "__init__", lambda *given: sweeps.append(begin(*given)))
        patch.setattr(advice, "mode_warnings", lambda case: [])  # which takes sweeps of its own
        result = scan(Case(**keys, time=TIME, scan=axes | finite))
    # Points that differ in the noise's frequencies cannot share a batch.
    apart = case.noise and {"time.stop", "noise.low", "noise.high"} & axes.keys()
    assert 1 <= len(sweeps) <= (points if apart else 2)
    for index in np.ndindex(result.max_P.shape):
        point = case
        for (name, values), i in zip(result.axes.items(), index, strict=True):
            point = with_value(point, name, float(values[i]), validate=True)
        assert_equals_trace(result, index, point)


@pytest.mark.parametrize("more", [{}, WHITE], ids=["quiet", "noisy"])
@pytest.mark.parametrize(("keys", "name", "ends"), ONE_AXIS, ids=[row[1] for row in ONE_AXIS])
def test_one_axis(monkeypatch, keys, name, ends, more):
    assert_equals_traces(monkeypatch, keys | more, {name: ends}, 5)


@pytest.mark.parametrize(
    ("noise", "key"),
    [(WHITE, "gamma"), (SLOW, "sigma"), (SLOW, "tau"), (PINK, "sigma"), (PINK, "low")],
)
def test_the_keys_of_noise(monkeypatch, noise, key):
    assert_equals_traces(monkeypatch, TONES | noise, {f"noise.{key}": "0.05:0.9"}, 5)


@pytest.mark.parametrize(("keys", "ranges"), TWO_AXES, ids=[" ".join(row[1]) for row in TWO_AXES])
def test_two_axes(monkeypatch, keys, ranges):
    assert_equals_traces(monkeypatch, keys, ranges, 3)


@pytest.mark.parametrize(
    "keys",
    [
        {"noise": {"gamma": "a/5", **DRAWN}},
        {"noise": {"e0": 1, "friction": 0.1, "temperature": "a", **DRAWN}},
        {"noise": SLOW["noise"] | {"sigma": "0.3/a", "tau": "a^2"}},
        {"noise": PINK["noise"] | {"high": "2*a"}},
        {"noise": PINK["noise"] | {"low": "a/20", "sigma": "a/5"}},
        WHITE | {"time": {"stop": "4*a"}},
        PINK | {"time": {"start": "a", "stop": "a + 3*b"}},
        SLOW | {"time": {"start": "a", "stop": 9}, "g": "a/10"},
        WHITE | {"time": None, "sequence": [{"angle": 1, "duration": "b"}, {"wait": "3*a"}]},
    ],
)
def test_noise_and_times_that_follow_scanned_parameters(keys):
    keys = TONES | {"time": TIME, "S1": "b"} | keys
    axes = {"b": [1, 1.5], "a": [0.5, 1, 2]}
    result = scan(Case(**keys, parameters={"a": 1, "b": 1}, scan=axes))
    for i, j in np.ndindex(2, 3):
        point = Case(**keys, parameters={"b": axes["b"][i], "a": axes["a"][j]})
        assert_equals_trace(result, (i, j), point)


def test_only_some_axes_change_the_frequencies_of_the_noise():
    keys = {"parameters": {"a": 1, "b": 1}, "time": {"stop": "4*a"}, "g": "b"}
    case = Case(**keys | WHITE, scan={"a": [1, 2], "b": [1, 2]})
    assert [reshapes_noise(case, axis) for axis in "ab"] == [True, False]
