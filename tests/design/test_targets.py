"""`target` and `slots`, against their definitions."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.case.files import from_yaml, to_yaml

X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SIX = [np.linalg.eigh(sigma)[1][:, k] for sigma in (X, Y, Z) for k in (0, 1)]
ANGLES = st.floats(-3, 3).map(lambda x: round(x, 3))


@settings(max_examples=12)
@given(
    ANGLES,
    ANGLES,
    st.sampled_from([{}, {"decay": 0.1}, {"relaxation": {"T1": 5, "T2": 3}}]),
    st.booleans(),
)
def test_the_infidelity_of_a_gate_is_the_mean_over_states(angle, phi, loss, lab):
    keys = {"g": 0.3, "omega": 1.1, "S0": 0.2, "time": {"start": 1, "stop": 4, "points": 3}} | loss
    frame = {"frame": "lab"} if lab else {}
    V = expm(-0.5j * angle * (math.cos(phi) * X + math.sin(phi) * Y))
    each = []
    for state in SIX:
        trace = solve(Case(**keys, initial=state, target={"state": V @ state} | frame))
        ideal = np.exp(-1j * np.outer(trace.t - 1, [0, 0] if lab else [0.2, 1])) * (V @ state)
        rho = trace.rho
        if rho is None:
            rho = np.einsum("ti,tj->tij", trace.U @ state, (trace.U @ state).conj())
        each.append(1 - np.einsum("ti,tij,tj->t", ideal.conj(), rho, ideal).real)
        assert trace.infidelity == pytest.approx(each[-1], abs=1e-12)
    for gate in ({"angle": angle, "axis": phi}, (1j * V).tolist()):
        found = solve(Case(**keys, target={"gate": gate} | frame)).infidelity
        assert found == pytest.approx(np.mean(each, axis=0), abs=1e-12)


@pytest.mark.parametrize(
    ("name", "angle", "axis"),
    [
        ("X", "pi", "x"),
        ("y", "pi", "-y"),
        ("Z", "pi", "z"),
        ("H", "pi", [1, 0, 1]),
        ("S", "pi/2", "z"),
        ("T", "pi/4", "z"),
        ("SX", "pi/2", "x"),
        ("I", 0, "x"),
    ],
)
def test_named_gates(name, angle, axis):
    def infidelity(gate):
        return solve(Case(g="0.3+0.2j", time=[2], target={"gate": gate})).infidelity

    assert infidelity(name) == pytest.approx(infidelity({"angle": angle, "axis": axis}), abs=1e-14)


def test_a_map_keeps_the_nominal_frame_and_a_scanned_target_follows():
    angles, splittings = np.array([1, 2.5]), np.array([0.8, 1, 1.3])
    keys = {"coupling": [{"amplitude": 0.2, "frequency": 1, "rotating": True}], "time": {"stop": 5}}
    result = scan(
        Case(
            **keys,
            parameters={"a": 1},
            target={"gate": {"angle": "a"}},
            scan={"S1": splittings, "a": angles},
        )
    )
    for (i, k), found in np.ndenumerate(result.final_infidelity):
        U = expm(-5j * (0.2 * X - (splittings[i] - 1) / 2 * Z))
        overlap = abs(np.trace(expm(0.5j * angles[k] * X) @ U)) / 2
        assert found == pytest.approx(2 / 3 * (1 - overlap**2), abs=1e-12)


@pytest.mark.parametrize(
    ("keys", "axis"),
    [
        ({"g": 0.3, "time": {"stop": 3}}, "time.stop"),
        (
            {
                "coupling": [{"shape": "square", "amplitude": 0.4, "start": 0, "stop": 1}],
                "time": [3],
            },
            "coupling.0.stop",
        ),
        (
            {
                "g": 0.3,
                "time": [3],
                "noise": {"gamma": 0.3, "modes": 4, "realizations": 5, "seed": 1, "keep": 1},
            },
            "g",
        ),
        (
            {"sequence": [{"repeat": 3000, "steps": [{"angle": 1, "duration": 0.1}]}]},
            "sequence.0.steps.0.angle",
        ),
    ],
)
def test_every_kind_of_finite_scan_agrees_with_traces(keys, axis):
    case = Case(**keys, target={"gate": "H"})
    result = scan(Case(**keys, target={"gate": "H"}, scan={axis: [0.5, 2]}))
    expected = [solve(case.at(**{axis: x})).infidelity[-1] for x in (0.5, 2.0)]
    assert result.final_infidelity == pytest.approx(expected, abs=1e-9)


def test_under_noise_it_is_the_mean():
    noise = {"gamma": 0.3, "modes": 4, "realizations": 5, "seed": 1}
    trace = solve(Case(g=0.3, time=[3, 1], noise=noise, target={"state": [0, 1]}))
    assert trace.infidelity == pytest.approx(1 - trace.P_mean, abs=1e-13)


@pytest.mark.parametrize(
    "keys",
    [
        {
            "coupling": [
                {
                    "shape": "gaussian",
                    "area": 2,
                    "center": 4,
                    "sigma": 1,
                    "frequency": 2,
                    "drag": 0.3,
                    "chirp": 0.1,
                }
            ]
        },
        {
            "coupling": [
                {
                    "shape": "formula",
                    "expression": "exp(i*t)/5",
                    "start": 1,
                    "stop": 6,
                    "phase": 1,
                    "rotating": True,
                }
            ]
        },
        {"g": 0.2, "level": [{"shape": "ramp", "amplitude": 0.1, "center": 4}]},
        {
            "sequence": [
                {"wait": 1},
                {
                    "angle": 2,
                    "axis": "y",
                    "duration": 3,
                    "shape": "sech",
                    "width": 1,
                    "frequency": 1,
                },
            ]
        },
    ],
)
def test_slots_approach_their_shape(keys):
    name = next(name for name in ("sequence", "coupling", "level") if name in keys)
    exact, errors = solve(Case(**keys, time=[8])).U, []
    for count in (100, 200):
        case = Case(
            **keys | {name: [*keys[name][:-1], keys[name][-1] | {"slots": count}]}, time=[8]
        )
        assert len(getattr(case, name)[-1].samples) == count
        assert from_yaml([to_yaml(case)], "").build()["case"] == case
        errors.append(np.abs(solve(case).U - exact).max())
    assert errors[0] < 2e-3 and errors[0] / errors[1] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"target": {"gate": [[1, 1], [0, 1]]}}, "target.gate: is not unitary"),
        ({"target": {"gate": [[0.707, 0.707], [0.707, -0.707]]}}, "exact values"),
        ({"target": {"gate": "CNOT"}}, "is not known"),
        ({"target": {"gate": "X", "state": [0, 1]}}, "either a 'gate' or a 'state'"),
        ({"target": {"state": {"bloch": [0, 0, 0.5]}}}, "must be pure"),
        ({"target": {"gate": "X"}, "time": None, "scan": {"omega": [1, 2]}}, "needs a time"),
        (
            {
                "parameters": {"a": 1},
                "scan": {"a": [1, 2]},
                "level": [{"amplitude": "a", "slots": 4}],
            },
            "cannot follow 'a'",
        ),
        (
            {"level": [{"shape": "square", "amplitude": 1, "start": 4, "stop": 5, "slots": 4}]},
            "no time to fill",
        ),
        (
            {"level": [{"shape": "formula", "expression": "log(t - 1)", "slots": 4}]},
            "level.0.expression",
        ),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(InputError, match=message):
        Case(**{"g": 0.1, "time": {"stop": 3}} | keys)
