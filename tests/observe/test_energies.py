"""Energy, heat and work, against the reference values and the laws of thermodynamics."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qspin_cli import Case, scan, solve
from qspin_cli.evolution import Periods, Walk

from support.data import ROOT
from support.strategies import solved_by

ENTRIES = json.loads((ROOT / "tests/data/baths.json").read_text(encoding="utf-8"))["entries"]
BATH = {"operator": "x", "strength": 0.01, "temperature": 0.6}


@pytest.mark.parametrize("name", [name for name, entry in ENTRIES.items() if "trace" in entry])
def test_reference_traces(name):
    expected = ENTRIES[name]["trace"]
    trace = solve(Case(**ENTRIES[name]["case"], observe=list(expected)))
    for key, values in expected.items():
        assert trace.observed[key] == pytest.approx(values, abs=1e-9), key
    assert not trace.warnings


def test_reference_currents():
    case, expected = ENTRIES["fridge"]["case"], ENTRIES["fridge"]["steady"]
    observe = [*expected, "work", "heat", "entropy_production"]
    found = scan(Case(**case, observe=observe, scan={"S1": [1.0, 1.2]})).observed
    for key, value in expected.items():
        assert found[key][0] == pytest.approx(value, abs=1e-9), key
    assert found["work"] == pytest.approx(found["work.level.0"], abs=1e-12)
    assert found["work"] == pytest.approx(-found["heat"], abs=1e-15)
    assert found["entropy_production"] == pytest.approx(
        -found["heat.hot"] - found["heat.cold"] / 0.4
    )


def test_jumps_of_H_and_ideal_pulses_do_work():
    """A π pulse lifts the qubit by S1. Then a detuning of 0.5 comes and goes, and a level rises."""
    case = Case(
        level=[{"shape": "square", "amplitude": 0.3, "start": 5, "stop": 9}],
        sequence=[
            {"angle": "pi", "duration": 0},
            {"wait": 1},
            {"wait": 1, "detuning": 0.5},
            {"wait": 1},
            {"angle": "pi", "duration": 0},
        ],
        time=[0, 0.5, 1, 2, 3, 5],
        observe=["work", "work.sequence", "work.level.0", "heat"],
    )
    found = solve(case).observed
    assert found["work.sequence"] == pytest.approx([0, 1, 1.5, 1, 0, 0], abs=1e-12)
    assert found["work.level.0"] == pytest.approx([0, 0, 0, 0, 0, 0.3], abs=1e-12)
    assert found["work"] == pytest.approx([0, 1, 1.5, 1, 0, 0.3], abs=1e-12)
    assert not found["heat"].any()


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_the_first_and_the_second_law(seed):
    """The works of the terms are integrated apart from the heat, so their sum tests both."""
    e0, g, omega0, omega, hot, cold = np.random.default_rng(seed).uniform(0.05, 0.4, 6)
    baths = {
        "h": BATH | {"temperature": 5 * hot},
        "c": BATH | {"operator": "z", "temperature": cold},
    }
    observe = ["internal_energy", "heat.h", "heat.c", "work.e0", "work.g", "entropy_production"]
    case = Case(
        e0=e0,
        g=g,
        omega0=omega0,
        omega=omega,
        baths=baths,
        observe=observe,
        time={"stop": 60, "points": 31},
        initial={"temperature": 1},
    )
    trace = solve(case)
    energy, *flows, entropy = trace.observed.values()
    assert energy - energy[0] == pytest.approx(sum(flows), abs=10 * trace.error_estimate)
    assert np.diff(entropy).min() > -1e-12


def test_powers_of_a_period_carry_the_flows():
    keys = {"g": 0.1, "omega": 0.8, "relaxation": {"T1": 300}, "observe": ["heat", "work.g"]}
    case = Case(**keys, time={"start": 3, "stop": 3000, "points": 5})
    powers, walk = (solved_by(strategy, case).observed for strategy in (Periods, Walk))
    for name in walk:
        assert powers[name] == pytest.approx(walk[name], abs=1e-9)


@pytest.mark.parametrize(
    "keys",
    [
        {
            "baths": {"b": BATH},
            "initial": {"temperature": 0.4},
            "observe": ["work.g", "heat.b", "excited", "entropy_production"],
        },
        {
            "initial": "ground",
            "target": {"state": "excited"},
            "observe": ["infidelity", "gap", "work.e0", "work"],
        },
        {
            "relaxation": {"T1": 9},
            "noise": {"gamma": 0.1, "modes": 12, "seed": 1, "realizations": 5},
            "observe": ["heat", "work", "entropy"],
        },
        {
            "relaxation": {"T1": 9},
            "average": {"S1": {"gaussian": 0.05}},
            "observe": ["heat", "work", "excited"],
        },
    ],
)
def test_a_point_of_a_scan_is_the_trace_and_a_derivative_the_difference(keys):
    case = Case(g=0.2, omega=0.3, e0=0.2, omega0=0.2, time=[7], **keys)
    with_slopes = replace(case, derivatives=["g", "omega0"])
    trace, result = (
        solve(with_slopes),
        scan(replace(with_slopes, scan={"g": [0.1, 0.2], "t_max": 7})),
    )
    for key in with_slopes.derivatives:
        above, below = (solve(replace(case, **{key: 0.2 + x})).observed for x in (1e-5, -1e-5))
        for name, values in trace.observed.items():
            slope = trace.derivatives[key].observed[name]
            assert result.observed[name][1] == pytest.approx(values[0], abs=1e-9), name
            assert slope == pytest.approx((above[name] - below[name]) / 2e-5, abs=1e-6), name
            assert result.derivatives[key].observed[name][1] == pytest.approx(slope[0], abs=1e-7)


def test_samples_move_the_eigenbasis():
    def case(samples, **more):
        table = {"shape": "table", "dt": 1, "samples": list(samples)}
        observe = ["excited", "work.coupling.0", "internal_energy"]
        return Case(coupling=[table], initial="ground", time=[0, 1.5], observe=observe, **more)

    samples = np.array([0.2, 0.5, 0.1])
    found = solve(case(samples, derivatives=["coupling.0.samples"])).derivatives
    for index, step in enumerate(1e-5 * np.eye(3)):
        above, below = (solve(case(samples + x)).observed for x in (step, -step))
        for name, slopes in found["coupling.0.samples"].observed.items():
            assert slopes[:, index] == pytest.approx((above[name] - below[name]) / 2e-5, abs=1e-7)


@pytest.mark.parametrize("end", [{}, {"t_max": 3}])
def test_one_point_without_a_gap_is_flagged(end):
    keys = {"coupling": [{"amplitude": 0.1, "frequency": 1, "phase": "pi/2"}], "initial": "ground"}
    result = scan(Case(S0=1, **keys, scan={"S1": [0.5, 1, 1.5], "resonances": False, **end}))
    assert result.status.tolist() == [0, 3, 0]
    assert "no gap at the start" in result.warnings[0]
    assert result.max_delta_E[2] == scan(Case(S0=1, **keys, scan={"S1": [1.5], **end})).max_delta_E


def test_an_observable_that_vanishes_by_symmetry_is_no_fault():
    jumps = {"jumps": [{"operator": "x", "rate": 0.08}]}
    result = scan(Case(relaxation=jumps, observe=["y", "ergotropy"], scan={"g": [0.2, 0.18]}))
    assert result.error.max() < 1e-9


def test_heat_along_the_end_time():
    case = Case(g=0.2, relaxation={"T1": 5}, observe=["heat"], derivatives=["g"], time=[2, 6])
    trace, result = solve(case), scan(replace(case, time=None, scan={"time.stop": [2, 6]}))
    assert result.observed["heat"] == pytest.approx(trace.observed["heat"], abs=1e-12)


def test_each_point_of_a_noisy_scan_starts_from_its_own_ground_state():
    noise = {"gamma": 0.1, "modes": 6, "realizations": 3, "seed": 1}
    case = Case(g=0.1, time={"stop": 8}, initial="ground", noise=noise)
    result = scan(replace(case, g=0.2, scan={"g": [0.2, 0.1]}))
    assert result.max_delta_E[1] == pytest.approx(solve(case).battery.peak_energy, abs=1e-10)


def test_the_entropy_of_a_state_that_begins_to_mix_has_no_derivative():
    case = Case(g=0.1, relaxation={"down": 0}, time=[0, 3], observe=["entropy"])
    (warning,) = solve(replace(case, derivatives=["relaxation.down"])).warnings
    assert "entropy by relaxation.down is not finite" in warning
    unitary = solve(replace(case, derivatives=["g"]))
    assert unitary.derivatives["g"].observed["entropy"] == pytest.approx([0, 0], abs=1e-12)
    assert not unitary.warnings


def test_a_scan_over_a_long_repeat_takes_a_bath():
    steps = [{"repeat": "n", "steps": [{"angle": 1.1, "duration": 0}, {"wait": 1.5}]}]
    case = Case(g=0.1, parameters={"n": 10**6}, baths={"b": BATH}, sequence=steps)
    result = scan(replace(case, scan={"n": [1, 10**6]}))
    assert result.final_P[1] == pytest.approx(solve(case).P[-1], abs=1e-9)
