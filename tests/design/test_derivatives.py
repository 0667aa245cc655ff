"""Every kind of key, against differences of whole solves and against closed forms."""

import copy
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qspin_cli import Case, InputError, solve
from qspin_cli.case.files import Override
from qspin_cli.case.variables import value_at

# Of eighth order: on both sides, and for a growing key alone.
CENTRAL = {
    k: s * w
    for i, w in enumerate((4 / 5, -1 / 5, 4 / 105, -1 / 280), 1)
    for s in (1, -1)
    for k in [s * i]
}
FORWARD = {0: -761 / 280, **{k: (-1) ** (k + 1) * math.comb(8, k) / k for k in range(1, 9)}}


def arrays(trace):
    if trace.realizations:
        found = {"P": trace.P_mean, "delta_E": trace.delta_E_mean}
    else:
        found = {name: getattr(trace, name) for name in ("P", "delta_E", "U", "channel")}
    return {n: x for n, x in (found | {"infidelity": trace.infidelity}).items() if x is not None}


def differences(keys, name, change, stencil, step):
    total = {}
    for k, weight in stencil.items():
        tree = Override(tuple(name.split(".")), change(k * step), "").apply(copy.deepcopy(keys))
        for field, x in arrays(solve(Case.read(tree | {"tolerance": 1e-14}))).items():
            total[field] = total.get(field, 0) + weight / step * x
    return total


def check(keys, names, stencil=CENTRAL, step=2e-3):
    """The one test of all derivatives. Samples are moved along a random direction."""
    case = Case.read(keys | {"derivatives": names})
    trace = solve(case)
    assert not [warning for warning in trace.warnings if "derivative" in warning]
    for name in names:
        value, found, direction = value_at(case, name), trace.derivatives[name], None
        if name.endswith("samples"):
            direction = np.random.default_rng(1).normal(size=len(value))
            timed = value_at(case, name.replace("samples", "dt")) is None
            rows = value.array.reshape(len(value), -1)
            shift = direction[:, None] * (np.arange(rows.shape[1]) == timed)

            def change(h, rows=rows, shift=shift):
                return (rows + h * shift).squeeze().tolist()
        else:

            def change(h, value=value):
                return +value + h

        expected = differences(keys, name, change, stencil, step)
        assert max(np.abs(x).max() for x in expected.values()) > 1e-6, name
        for field, x in expected.items():
            ours = getattr(found, field) if direction is None else getattr(found, field) @ direction
            assert np.abs(ours - x).max() < 1e-8 * max(1, np.abs(x).max()), (name, field)
        assert 0 < found.error_estimate < 1e-6


def pulsed(amplitude, start, stop):
    return {"shape": "square", "amplitude": amplitude, "start": start, "stop": stop}


SURROUNDINGS = {
    "closed": {},
    "lossy": {"decay": 0.04, "S0": 0.2},
    "open": {"relaxation": {"T1": 9, "T2": 7, "temperature": 0.8}, "initial": [0.6, "0.8j"]},
    "damped": {
        "relaxation": {"T1": 3, "T2": 0.5},
        "initial": [0.6, "0.8j"],
        "time": {"stop": 100, "points": 38, "start": 0.13},
    },
    "jumping": {
        "relaxation": {
            "down": [{"amplitude": 0.1}, {"amplitude": 0.05, "frequency": 0.8}],
            "jumps": [
                {"operator": [[0.3, "0.2+0.5j"], [0.7, "-0.1j"]], "rate": 0.2},
                {"operator": "x", "rate": [pulsed(0.3, 2.07, 4.77)]},
            ],
        },
        "decay": [{"shape": "gaussian", "amplitude": 0.1, "center": 3, "sigma": 1}],
        "initial": {"bloch": [0.3, -0.2, 0.5]},
    },
    "leaking": {
        "relaxation": {"down": 0.1, "up": 0.03, "dephasing": 0.2},
        "decay": 0.05,
        "S0": -0.3,
    },
}
TIME = {"time": {"start": 0.1, "stop": 8, "points": 6}}
SAMPLES = [0.1, 0.5, -0.3, 0.2, 0.4]


def terms(*entries, role="coupling", **more):
    paths = [f"{role}.{i}.{name}" for i, (_, names) in enumerate(entries) for name in names.split()]
    return {role: [term for term, _ in entries], **more}, paths


KINDS = {
    "paper": (
        {"g": "0.3+0.1j", "e0": 0.5, "omega0": 0.7, "omega": 1.1},
        ["g", "e0", "omega0", "omega", "S0", "S1", "time.start", "time.stop"],
    ),
    "pulse": (
        {"pulse": {"center": 4, "sigma": 1.2, "area": 2}},
        ["pulse.center", "pulse.sigma", "pulse.area"],
    ),
    "shapes": terms(
        (
            {
                "shape": "gaussian",
                "area": 1,
                "center": 3,
                "sigma": 1,
                "frequency": 1,
                "drag": 0.4,
                "chirp": 0.1,
            },
            "sigma center drag chirp",
        ),
        (
            {
                "shape": "sech",
                "amplitude": "0.2j",
                "center": 5,
                "width": 0.7,
                "frequency": 2,
                "mixer": True,
                "drag": 0.2,
            },
            "width amplitude phase",
        ),
        (
            {
                "shape": "square",
                "area": 0.8,
                "start": 1,
                "stop": 5.5,
                "frequency": 1,
                "rotating": True,
            },
            "start stop frequency",
        ),
    ),
    "level": terms(
        ({"shape": "ramp", "amplitude": 0.2, "center": 4}, "amplitude center"),
        ({"shape": "square", "amplitude": 0.5, "start": 2, "stop": 6}, "stop"),
        ({"shape": "table", "dt": 1.5, "samples": SAMPLES}, "samples dt"),
        role="level",
        g=0.3,
    ),
    "zero": terms(
        ({"amplitude": 0, "frequency": 9}, "amplitude"),
        ({"shape": "gaussian", "amplitude": 0, "center": 2.9, "sigma": 0.01}, "amplitude"),
        ({"shape": "table", "interpolation": "step", "dt": 1.3, "samples": [0, 0, 0]}, "samples"),
        (
            {"shape": "sech", "amplitude": 0.3, "center": 7, "width": 0.03, "rotating": True},
            "drag frequency",
        ),
        initial=[1, 1],
    ),
    "tables": terms(
        (
            {"shape": "table", "interpolation": "step", "dt": 1.3, "samples": SAMPLES, "area": 1},
            "samples dt delay",
        ),
        (
            {
                "shape": "table",
                "samples": [[1, 0.2, 0.1], [2.2, -0.3, 0.2], [6, 0.1, 0]],
                "area": 1,
                "frequency": 1,
                "mixer": True,
            },
            "samples time_scale",
        ),
        (
            {
                "shape": "table",
                "interpolation": "cubic",
                "dt": 1.5,
                "samples": SAMPLES,
                "area": 1,
                "delay": 0.4,
            },
            "samples delay",
        ),
    ),
    "parameters": (
        {
            "parameters": {"a": 0.3, "b": "2*a", "c": 2.1, "d": 0.6},
            "coupling": [
                {"shape": "table", "area": 1, "samples": [[0.5, "a"], ["c", "-b^2"], [7, "0.1"]]},
                {
                    "shape": "table",
                    "interpolation": "step",
                    "samples": [[0, "b"], ["2*c", "0.2"], [7, 0]],
                },
            ],
            "S1": "1 + sin(b)",
            "initial": ["cos(d)", "sin(d)*exp(i*a)"],
            "time": ["3*c", "d", 8, "d"],
            "target": {"gate": {"angle": "4*d", "axis": "a"}},
        },
        ["a", "b", "c", "d"],
    ),
    "formulas": (
        {
            "parameters": {"a": 0.3, "w": 1.7, "s": 3.1, "q": 0},
            "level": [
                {
                    "shape": "formula",
                    "expression": "a*sign(mod(t, 2*w) - w) + q*exp(-((t - 5)/0.01)^2)",
                    "stop": 9,
                }
            ],
            "coupling": [
                {
                    "shape": "formula",
                    "expression": "abs(sin(t/w))*exp(i*a*t) + (t - s)*erf(t - s)",
                    "start": 0.5,
                    "stop": "2*s",
                    "area": 2,
                },
                {
                    "shape": "formula",
                    "expression": "0.1*sign(t - s) + min(a, sech(t - s))",
                    "delay": 0.7,
                },
            ],
        },
        ["a", "w", "s", "q", "coupling.1.delay", "coupling.0.start"],
    ),
    "sequence": (
        {
            "parameters": {"tau": 0.9, "w": 0.4, "angle": 1.3, "phi": 0.3},
            "sequence": [
                {"angle": "angle", "duration": 0, "axis": "phi"},
                {
                    "repeat": 2,
                    "index": "k",
                    "steps": [
                        {"wait": "tau*(1 + k/2)", "detuning": "phi"},
                        {"angle": "pi", "duration": 0, "frequency": 1.2, "axis": "y"},
                        {
                            "angle": "angle",
                            "duration": "w",
                            "shape": "gaussian",
                            "sigma": 0.2,
                            "frequency": 3,
                        },
                        {
                            "angle": 1,
                            "duration": "2*w",
                            "shape": "table",
                            "dt": 0.23,
                            "samples": SAMPLES,
                        },
                    ],
                },
                {"angle": 2, "duration": "w", "shape": "formula", "expression": "sin(t/w)^2 + phi"},
                {"angle": "angle", "duration": 0},
            ],
            "level": [{"amplitude": 0.3, "frequency": 0.8}],
            "time": {"points": 4},
            "target": {"state": [1, "1j"]},
        },
        [
            *("tau", "w", "angle", "phi", "time.start", "sequence.1.steps.1.frequency"),
            *("sequence.1.steps.1.axis", "sequence.1.steps.3.samples"),
        ],
    ),
}


@pytest.mark.parametrize("surroundings", ["closed", "open", "damped", "jumping"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_key(kind, surroundings):
    keys, names = KINDS[kind]
    check(
        TIME | SURROUNDINGS[surroundings] | keys,
        names,
        step=4e-4 if surroundings == "damped" else 2e-3,
    )


@pytest.mark.parametrize(
    ("surroundings", "names"),
    [
        ("lossy", ["decay", "S0", "S1", "g", "time.stop"]),
        ("open", ["relaxation.T1", "relaxation.T2", "relaxation.temperature"]),
        (
            "leaking",
            ["relaxation.down", "relaxation.up", "relaxation.dephasing", "decay", "S0", "g"],
        ),
    ],
)
def test_rates(surroundings, names, kernel):
    check(
        TIME | SURROUNDINGS[surroundings] | {"g": 0.3, "omega": 1, "target": {"gate": "H"}}, names
    )


RATES = [
    (
        {"shape": "sech", "amplitude": 0.2, "center": 4, "width": 0.8},
        "amplitude center width",
    ),
    ({"shape": "square", "area": 0.5, "start": 1, "stop": 5.5}, "area start stop"),
    ({"amplitude": 0.1}, "amplitude"),
    ({"amplitude": 0.04, "frequency": 1.3, "phase": 0.2, "chirp": 0.1}, "frequency phase chirp"),
    (
        {"shape": "table", "samples": [0.1, 0.3, 0.2], "dt": 1.3, "interpolation": "step"},
        "samples dt",
    ),
    (
        {"shape": "table", "samples": [0.1, 0.3, 0.2, 0.2], "dt": 1.1, "delay": 0.7, "area": 0.4},
        "samples delay",
    ),
    ({"shape": "formula", "expression": "0.1*(1 + sign(t - a))*sin(a*t)^2"}, ""),
]
DRIVEN = TIME | {"g": 0.3, "omega": 1.1, "parameters": {"a": 2.3}}


@pytest.mark.parametrize("place", ["decay", "mixed decay", "jump", "thermal"])
def test_every_key_of_a_rate(place):
    rate = [term for term, _ in RATES]
    path, keys = {
        "decay": ("decay", {"decay": rate}),
        "mixed decay": ("decay", {"decay": rate, "initial": {"bloch": [0.3, -0.2, 0.5]}}),
        "jump": ("relaxation.jumps.0.rate", {"relaxation": jump([[0.3, 1], ["0.4j", 0]], rate)}),
        "thermal": ("relaxation.down", {"relaxation": {"down": rate, "temperature": 1.5}}),
    }[place]
    names = ["a", *terms(*RATES, role=path)[1]]
    if place == "thermal":
        names = ["S1", "relaxation.temperature", f"{path}.1.stop", f"{path}.4.samples"]
    check(DRIVEN | keys, names[::3] if place == "mixed decay" else names, step=1e-3)


def jump(operator, rate):
    return {"jumps": [{"operator": operator, "rate": rate}]}


@pytest.mark.parametrize("rate", ["0.1*r", [pulsed("0.4*r", "2*r", 5.2)]])
def test_the_entries_of_an_operator(rate):
    operator = [["0.2*r", "cosh(r)"], ["sinh(r)*exp(i*b)", 0]]
    keys = {"parameters": {"r": 0.6, "b": 0.4}, "relaxation": jump(operator, rate)}
    check(DRIVEN | keys, ["r", "b", "relaxation.jumps.0.operator.1.1", "time.stop", "time.start"])


def test_a_rate_that_is_zero():
    table = {"shape": "table", "samples": [0.1, 0.3, 0.2], "dt": 1.3, "amplitude": 0}
    names = ["relaxation.jumps.0.rate", "relaxation.jumps.1.rate.0.amplitude"]
    jumps = [{"operator": "x", "rate": 0}, {"operator": "y", "rate": [table]}]
    check(DRIVEN | {"relaxation": {"jumps": jumps}}, names, FORWARD)


def test_rates_that_share_their_samples_are_told_apart():
    table = {"shape": "table", "samples": [0.1, 0.3, 0.2], "dt": 1.3}
    term = Case(g=0, level=[table], time=[1]).level[0]
    keys = DRIVEN | {"derivatives": ["relaxation.up.0.samples"]}
    shared, apart = (
        solve(Case(**keys, relaxation={"down": [x], "up": [x]})).derivatives for x in (term, table)
    )
    for name in keys["derivatives"]:
        assert pytest.approx(apart[name].P, abs=1e-13) == shared[name].P


def test_a_short_strong_reset():
    """Over the pulse Y shrinks by exp(−60), far beyond what Y⁻¹ could undo."""
    keys = DRIVEN | {"relaxation": jump("lower", [pulsed(200, 3.0, 3.3)])}
    check(keys, ["g", "relaxation.jumps.0.rate.0.stop"], step=1e-3)


def test_jumps_under_noise():
    noise = [
        {"spectrum": "ou", "sigma": 0.2, "tau": 2, "modes": 8, "realizations": 3, "seed": 1},
        {"spectrum": "ou", "sigma": 0.1, "tau": 3, "modes": 8, "acts_on": "phase"},
    ]
    keys = {"noise": noise, "relaxation": jump([[0, 1], ["a/4", 0]], [pulsed(0.3, 2.07, "2*a")])}
    check(DRIVEN | keys, ["a", "g", "noise.0.sigma", "relaxation.jumps.0.rate.0.amplitude"])


def test_a_sequence_of_ideal_pulses_alone():
    steps = [{"angle": "a", "duration": 0}, {"angle": "2*a", "axis": "a", "duration": 0}]
    check({"parameters": {"a": 0.7}, "sequence": steps, "time": {"points": 2}}, ["a"])


def test_strong_damping():
    """Y⁻¹ would reach exp(200) over this run."""
    keys = {
        "parameters": {"w": 1.0},
        "relaxation": {"T1": 3, "T2": 0.5},
        "g": 0.8,
        "omega": 1,
        "level": [{"shape": "formula", "expression": "0.5*sin(t/8/w)"}],
        "coupling": [
            {"shape": "square", "amplitude": 0.4, "start": 48, "stop": 99},
            {"shape": "gaussian", "amplitude": 0.4, "center": 72, "sigma": 3},
            {"shape": "table", "dt": 24.7, "samples": SAMPLES, "interpolation": "step"},
        ],
        "time": {"stop": 100, "points": 5},
    }
    names = [
        "g",
        "omega",
        "S1",
        "w",
        "relaxation.T1",
        "relaxation.T2",
        "time.stop",
        "coupling.0.stop",
    ]
    check(keys, [*names, "coupling.1.sigma", "coupling.2.samples", "coupling.2.dt"], step=5e-4)


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        ({"g": 0.3, "S0": -0.4, **TIME}, ["decay"]),
        ({"g": 0.3, "S1": 0, "target": {"gate": "H"}, **TIME}, ["S1"]),
        (
            {"g": 0.3, "relaxation": {"dephasing": 0}, **TIME},
            ["relaxation.down", "relaxation.up", "relaxation.dephasing"],
        ),
        ({"g": 0.3, "relaxation": {"T1": 3, "T2": 6}, **TIME}, ["relaxation.T1"]),
        (  # edges on the start, on an output time and on each other
            {
                "g": 0.1,
                "coupling": [
                    {"shape": "square", "amplitude": 0.4, "start": 0, "stop": 4},
                    {"shape": "square", "amplitude": 0.7, "start": 2, "stop": 2},
                ],
                "time": {"stop": 4, "points": 3},
            },
            ["coupling.0.start", "time.stop", "time.start", "coupling.1.stop"],
        ),
        (  # boxes back to back, and a jump that moves with an output time
            {
                "parameters": {"s": 2, "T": 6},
                "coupling": [
                    {
                        "shape": "formula",
                        "expression": "0.2*sign(t - s)*(2 + sign(t - 2)) + 0.1*sign(t - T/2)",
                    }
                ],
                "time": {"stop": "T", "points": 3},
            },
            ["s", "T"],
        ),
        (  # waits of no length, between pulses of both kinds
            {
                "parameters": {"tau": 0},
                "sequence": [
                    {"wait": "tau"},
                    {"angle": 1, "duration": 0},
                    {"angle": 1, "duration": 0.7, "axis": "y"},
                    {"wait": "tau", "detuning": 0.6},
                    {"angle": 2, "duration": 0},
                    {"wait": "2*tau", "detuning": -0.4},
                    {"angle": 0, "duration": 0},
                    {"amplitude": 0.5, "duration": "tau"},
                    {"angle": 1, "duration": 0.1},
                    {"wait": "tau"},
                ],
                "time": {"points": 2},
            },
            ["tau", "sequence.6.angle"],
        ),
    ],
)
def test_at_a_limit_or_a_kink_it_is_that_for_a_growing_key(keys, names):
    check(keys, names, FORWARD, 3e-3)


@pytest.mark.parametrize(
    ("noise", "names"),
    [
        ({"gamma": 0.2, "modes": 6}, ["g", "noise.gamma", "time.stop"]),
        (
            {"spectrum": "ou", "sigma": 0.3, "tau": 2, "modes": 7},
            ["noise.sigma", "noise.tau", "time.stop"],
        ),
        ({"spectrum": "1/f", "sigma": 0.3, "low": 0.1, "high": 1}, ["noise.sigma"]),
    ],
)
def test_the_mean_over_a_noise(noise, names):
    noise = noise | {"realizations": 3, "seed": 1}
    check({"g": 0.3, "noise": noise, "target": {"gate": "X"}, **TIME}, names)


def test_noise_on_the_amplitude_and_the_phase():
    source = {"spectrum": "ou", "sigma": 0.3, "tau": 2, "modes": 4}
    keys = {
        "parameters": {"tau": 1.1},
        "noise": [
            source | {"acts_on": "amplitude", "realizations": 2, "seed": 1},
            source | {"acts_on": "phase"},
        ],
        "coupling": [
            {
                "shape": "table",
                "dt": 0.43,
                "samples": SAMPLES,
                "interpolation": "step",
                "delay": 0.1,
            }
        ],
        "sequence": [
            {"wait": "tau"},
            {"angle": 1, "duration": 0},
            {"angle": 2, "duration": "tau", "frequency": 2},
            {"angle": 1, "duration": 0, "axis": "y"},
        ],
        "time": {"points": 4},
        "target": {"gate": "X"},
    }
    check(
        keys,
        [
            "tau",
            "noise.0.sigma",
            "noise.1.tau",
            "coupling.0.samples",
            "coupling.0.dt",
            "sequence.1.angle",
        ],
    )


@settings(max_examples=15)
@given(st.floats(0.01, 3), st.floats(-3, 3).map(lambda x: round(x, 6)), st.floats(0.1, 300))
def test_rabi_formula_within_the_error_estimate(g, splitting, stop):
    trace = solve(Case(g=g, S1=splitting, time={"stop": stop, "points": 4}, derivatives=["g"]))
    t, rate = trace.t.astype(np.longdouble), np.hypot(np.longdouble(g), splitting / 2)
    sine, cosine = np.sin(rate * t), np.cos(rate * t)
    exact = 2 * g / rate * sine * (sine / rate + (g / rate) ** 2 * (t * cosine - sine / rate))
    found = trace.derivatives["g"]
    assert np.abs(found.P - exact).max() <= 2 * found.error_estimate < 1e-9 * max(stop, 1)


def test_each_sample_has_its_own_derivative():
    """On resonance P = sin²(Σ sample·dt), so far as the table has come."""
    table = {"shape": "table", "interpolation": "step", "dt": 2, "samples": [0.1, 0.2, 0.15]}
    found = solve(Case(S1=0, coupling=[table], time=[3, 6], derivatives="coupling.0.samples"))
    expected = [np.sin(0.8) * np.array([2, 1, 0]), np.sin(1.8) * np.array([2, 2, 2])]
    assert pytest.approx(np.array(expected), abs=1e-13) == found.derivatives["coupling.0.samples"].P
    assert found.derivatives["coupling.0.samples"].U.shape == (2, 2, 2, 3)


def test_an_infinite_derivative_is_warned_of():
    trace = solve(Case(parameters={"a": 0}, g="0.1 + sqrt(a)", time=[1], derivatives=["a"]))
    assert "the derivative by a is not finite" in trace.warnings[0]


@pytest.mark.parametrize(
    ("keys", "name", "message"),
    [
        ({}, "gg", "did you mean 'g'"),
        ({}, "time.points", "whole number"),
        ({}, "omega", "has no value in this case"),
        ({}, "relaxation.T2", "needs a 'relaxation' block"),
        (
            {"parameters": {"n": 2}, "sequence": [{"repeat": "n", "steps": [{"wait": 1}]}]},
            "n",
            "whole number",
        ),
        (
            {"sequence": [{"repeat": 2, "steps": [{"wait": 1}]}]},
            "sequence.0.repeat",
            "whole number",
        ),
        ({"sequence": [{"repeat": 1e7, "steps": [{"wait": 1}]}]}, "g", "needs every step"),
        ({"sequence": [{"angle": 1, "duration": 0}]}, "sequence.0.duration", "an ideal pulse"),
        (
            {"sequence": [{"angle": 1, "duration": 1}]},
            "sequence.0.frequency",
            "carrier away from 0",
        ),
        ({"sequence": [{"angle": 1, "duration": 1, "axis": "y"}]}, "sequence.0.phase", "'axis'"),
        ({"noise": {"e0": 1, "friction": 1, "temperature": 0.1}}, "noise.friction", "noise.gamma"),
        (
            {"noise": {"spectrum": "1/f", "sigma": 1, "low": 0.1, "high": 1}},
            "noise.low",
            "no derivative",
        ),
        (
            {
                "parameters": {"s": 1},
                "level": [{"shape": "formula", "expression": "atan(1/(t - s))"}],
            },
            "s",
            "not written with sign or mod",
        ),
    ],
)
def test_refusals(keys, name, message):
    with pytest.raises(InputError, match=message):
        solve(Case(g=0.1, time={"stop": 3}, derivatives=[name], **keys))
