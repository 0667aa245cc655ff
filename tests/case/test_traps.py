"""Cases that do what the manual says, and not what their author meant."""

from dataclasses import replace
from pathlib import Path

import pytest

from qspin_cli import Case, load, solve
from qspin_cli.case.files import CaseFile
from qspin_cli.jobs.advice import case_warnings
from qspin_cli.noise.realizations import with_seed_and_modes

from support.data import ROOT

PEAK = "shape: table, samples: [[0, 0], [1, 0.4], [2, 0]]"
IQ = "shape: table, samples: [[0, 0, 0], [1, 0.5, 0.8], [2, 0, 0]]"
STEPS = "shape: table, interpolation: step, samples: "
SQUARE = "shape: square, area: pi/2, start: 0, stop: 1"
POLAR = "shape: table, columns: {amplitude: 2, phase: 3}, samples: [[0, 1, 0], [1, 1, 90]]"


def warnings(term, more=""):
    text = f"S1: 0\ntime: {{stop: 10}}\ncoupling: [{{{term}}}]\n{more}"
    return case_warnings(CaseFile.parse(text, "c", Path(), "c").build()["c"])


@pytest.mark.parametrize(
    ("term", "more", "named"),
    [
        (f"{SQUARE}, phase: pi/2", "", ["rotating"]),
        (f"{SQUARE}, phase: -90, rotating: true", "", ["radians", "'-90*pi/180'"]),
        (SQUARE, "scan: {coupling.0.phase: 0:2*pi:9}", ["rotating"]),
        (SQUARE, "level: [{amplitude: 1, phase: 1}]", ["level.0", "frequency"]),
        (STEPS + "[[0, 0.2], [1, 0.3], [2, 0.4]]", "", ["'dt'"]),
        (f"{PEAK}, center: 5", "", ["'delay'"]),
        (PEAK, "scan: {coupling.0.center: 0:5:3}", ["'delay'"]),
        (f"{SQUARE}, center: 5", "", ["'start'"]),
        (f"{PEAK}, delay: -1", "", ["50 %", "'time.start'", "'delay'"]),
        (f"{PEAK}, delay: 9.5", "", ["88 %", "'time.stop'"]),
        (f"{PEAK}, delay: 10", "", ["wholly outside"]),
        (PEAK, "scan: {coupling.0.delay: 0:9:3}", ["at an end of the scan, 50 %"]),
        (PEAK, "scan: {S1: [0, 1], t_max: 1}", ["'scan.t_max'"]),
        (f"{PEAK}, time_scale: 1e-9", "", ["'time_scale'"]),
        (f"{IQ}, frequency: 20", "", ["mixer"]),
        (f"{IQ}, mixer: true", "", ["'frequency'"]),
        (POLAR, "", ["degrees: true"]),
        (f"{PEAK}, dt: 1", "", ["columns: {value: 2}"]),
        ("shape: gaussian, area: 1, sigma: 1", "", ["50 %", "'center'"]),
        ("shape: sech, area: 1, width: 1, center: 9", "", ["22 %", "'time.stop'"]),
        ("shape: square, area: 1, start: 7, stop: 11", "", ["25 %", "'time.stop'"]),
        (SQUARE, "pulse: {center: 1, sigma: 1}", ["pulse: 16 %", "'time.start'"]),
    ],
)
def test_a_trap_gets_one_warning_that_names_the_key(term, more, named):
    (warning,) = warnings(term, more)
    assert [word for word in named if word not in warning] == []


@pytest.mark.parametrize(
    ("term", "more"),
    [
        (f"{SQUARE}, phase: pi/2, rotating: true", ""),
        (f"{SQUARE}, phase: pi", ""),
        (f"{PEAK}, frequency: 30, delay: 3, phase: -90", ""),
        (f"{SQUARE}, phase: 1", "scan: {coupling.0.frequency: 0:2:3}"),
        (f"{PEAK}, center: 1, chirp: 1", ""),
        (STEPS + "[[0, 0.2], [1, 0.3], [2, 0]]", ""),
        (STEPS + "[[0, 0.2], [1, 0.3], [2, 0.3]]", ""),
        (STEPS + "[0.2, 0.3, 0.4], dt: 1", ""),
        ("shape: table, samples: [[-5, 0], [0, 0], [1, 1], [2, 0], [50, 0]]", ""),
        (IQ, ""),
        (f"{IQ}, frequency: 20, mixer: true", ""),
        (f"{IQ}, frequency: 20, rotating: true", ""),
        (f"{POLAR}, degrees: false", ""),
        ("shape: gaussian, area: 1, sigma: 2.5, center: 5", ""),
        (PEAK, "scan: {time.stop: 0:5:11}"),
    ],
)
def test_an_ordinary_case_stays_quiet(term, more):
    assert warnings(term, more) == []


def test_the_examples_stay_quiet():
    cases = [c for path in ROOT.glob("examples/*.yaml") for c in load(path).values()]
    assert len(cases) > 5
    assert [w for case in cases for w in case_warnings(with_seed_and_modes(case))] == []


def test_a_train_of_traps_does_not_fill_the_screen():
    assert len(warnings("}, {".join([f"{SQUARE}, phase: 1"] * 50))) == 4


@pytest.mark.parametrize(
    ("keys", "warned"), [({}, False), ({"tolerance": 1e-12}, False), ({"tolerance": 1e-13}, True)]
)
def test_a_microsecond_at_five_gigahertz_misses_only_a_tolerance_below_the_default(keys, warned):
    result = solve(Case(S1="10*pi", omega="10*pi", g="pi/50", time={"stop": 1000}, **keys))
    assert 1e-12 < result.error_estimate < 1e-9
    assert ["was missed" in warning for warning in result.warnings] == [True] * warned


WARM = {"relaxation": {"T1": 1, "temperature": 0.5}}
TRACE = {"g": 0.1, "time": {"stop": 50}}
UPSIDE_DOWN = TRACE | {"S0": 0.5, "S1": -0.5, "initial": [0, 1]}
SLOTS = {"shape": "gaussian", "amplitude": 0.2, "center": 25, "sigma": 2, "slots": 20}
SWITCH = {"shape": "square", "amplitude": 1, "start": 5, "stop": 1000}


def search(goal):
    return {"optimize": {"vary": {"g": [0, 1]}, "maximize": goal}}


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        (UPSIDE_DOWN | search("energy"), "'ergotropy'"),
        (UPSIDE_DOWN | search("power"), "'ergotropy'"),
        (UPSIDE_DOWN | {"observe": {"charge": "2*delta_E"}}, "'ergotropy'"),
        (TRACE | {"S0": -0.5, "decay": 0.1} | search("energy"), "'ergotropy'"),
        (UPSIDE_DOWN | search("ergotropy"), None),
        (UPSIDE_DOWN, None),
        (WARM | {"sequence": [{"wait": 50, "detuning": 1}]}, "about 0.1;"),
        (WARM | {"sequence": [{"repeat": 10**7, "steps": [{"wait": 1, "detuning": 1}]}]}, "'down'"),
        (WARM | TRACE | {"level": [{"amplitude": -1}]}, "into S1"),
        (WARM | TRACE | {"e0": 1, "omega0": 0}, "into S1"),
        (WARM | TRACE | {"level": [{"shape": "ramp", "amplitude": 0.1, "center": 25}]}, "'down'"),
        (
            WARM | {"g": 0.1, "level": [{"amplitude": 0}], "scan": {"level.0.amplitude": [0, 1]}},
            "S1",
        ),
        (WARM | TRACE | {"e0": 1, "omega0": 3}, None),
        (
            WARM
            | TRACE
            | {"level": [{"shape": "formula", "expression": "sin(t)", "period": "2*pi"}]},
            None,
        ),
        (WARM | {"sequence": [{"wait": 50, "detuning": 1e-3}]}, None),
        (WARM | {"sequence": [{"wait": 1e-3, "detuning": 1}]}, None),
        ({"g": 1, "relaxation": {"up": 0.5}, "emission": [0]}, "'relaxation.down'"),
        ({"g": 1, "relaxation": {"T2": 2}, "g2": [0]}, "'relaxation.down'"),
        ({"g": 1, "relaxation": {"jumps": [{"operator": "raise", "rate": 1}]}, "g2": [0]}, "down'"),
        ({"g": 1, "relaxation": {"jumps": [{"operator": "x", "rate": 1}]}, "emission": [0]}, None),
        (TRACE | {"parameters": {"s": 2}, "coupling": [SLOTS | {"sigma": "s"}]}, None),
        (TRACE | {"parameters": {"n": 9}, "coupling": [SLOTS | {"slots": "n"}]}, None),
        (
            TRACE
            | {
                "parameters": {"top": 1},
                "optimize": {"vary": {"g": [0, "top"]}, "maximize": "energy"},
            },
            None,
        ),
        (TRACE | {"parameters": {"s": 2}, "coupling": [SLOTS]}, "parameter s;"),
        (TRACE | {"parameters": {"purity": 1}, "observe": ["purity"]}, "rename the parameter"),
        (TRACE | {"decay": [SWITCH]}, None),
        (TRACE | {"decay": [SWITCH | {"start": 60}]}, "wholly outside"),
    ],
)
def test_numbers_that_would_mislead_get_a_warning_and_their_neighbours_none(keys, named):
    case = Case(**keys)
    for same in (case, replace(case)):
        assert [named in warning for warning in case_warnings(same)] == [True] * bool(named)


def test_a_steps_table_gets_the_warnings_of_its_reading(folder):
    (folder / "p.csv").write_text("0,0,1\n0.5,0.3,1\n1,0,0\n")
    (warning,) = case_warnings(Case(sequence=[{"shape": "table", "file": "p.csv", "duration": 1}]))
    assert warning.startswith("sequence.0: column 3 has no heading")


def test_the_tails_of_a_smoothed_pulse_can_be_cut():
    term = {"shape": "square", "amplitude": 0.1, "start": 0, "stop": 10, "smooth": 1}
    (warning,) = solve(Case(coupling=[term], time={"stop": 20})).warnings
    assert "4 % of its area lies before the time span" in warning  # σ/(10·√2π)
    assert not solve(Case(coupling=[term], time={"start": -4, "stop": 14})).warnings
