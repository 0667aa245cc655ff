"""Baths in the Floquet basis."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qspin_cli import Case, InputError, scan, solve

from support.results import distance

ENTRIES = json.loads((Path(__file__).parents[1] / "data/baths.json").read_text())["entries"]
REFERENCE = {name: entry for name, entry in ENTRIES.items() if "floquet" in entry}


def bath(operator="z", strength=1e-3, basis="floquet", **keys):
    return {"operator": operator, "strength": strength, "basis": basis, **keys}


def traced(**keys):
    return solve(Case(**keys), compare="none")


def scanned(axes, **keys):
    return scan(Case(**keys, scan={**axes, "resonances": False}), compare="none")


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_values(name):
    keys, true = REFERENCE[name].values()
    trace = traced(**keys, floquet=True)
    found = vars(trace.floquet) | {"P": trace.P}
    if "baths" in keys:
        heats = [f"heat.{bath}" for bath in keys["baths"]]
        steady = scanned({"S0": [0]}, **keys | {"time": None}, observe=heats)
        found |= {"steady_P": steady.steady_P, **steady.observed}
        assert pytest.approx(true["steady_P"], abs=1e-9) == trace.steady.P
    for quantity, value in true.items():
        assert distance(found[quantity], value) < 1e-11, quantity
    assert not trace.warnings


def test_a_constant_hamiltonian_gives_the_same_in_both_bases():
    keys = {"S0": 3, "S1": 2.2, "g": "0.3+0.2j", "initial": {"bloch": [0.3, 0.5, -0.6]}}
    keys |= {"time": {"start": -4, "stop": 300, "points": 7}, "observe": ["heat.a", "heat", "work"]}
    first, second = (
        traced(
            **keys,
            baths={
                "a": bath("z", 0.01, basis, temperature=0.7, cutoff=5),
                "b": bath([[0.2, "1j"], ["-1j", 1]], 0.004, basis),
            },
        )
        for basis in ("floquet", "instantaneous")
    )
    assert distance(first.channel, second.channel) <= first.error_estimate + second.error_estimate
    assert first.error_estimate < 1e-9
    for name, values in first.observed.items():
        assert distance(values, second.observed[name]) < 1e-10
    assert first.battery.peak_energy == pytest.approx(second.battery.peak_energy, abs=1e-10)
    assert distance(first.steady.state, second.steady.state) < 1e-9


def test_a_bath_of_no_strength_leaves_the_motion_as_it_is():
    keys = {"g": 0.2, "omega": 0.8, "e0": 1.5, "omega0": 0.4, "initial": [0.6, "0.8j"]}
    keys |= {"time": {"start": 7, "stop": 900, "points": 9}}
    free, found = traced(**keys), traced(**keys, baths={"b": bath(strength=0)})
    assert distance(found.battery.bloch, free.battery.bloch) < 1e-10
    assert found.battery.peak_energy == pytest.approx(free.battery.peak_energy, abs=1e-10)
    assert found.battery.peak_time == pytest.approx(free.battery.peak_time, abs=1e-4)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_peak_is_attained_and_never_beaten(seed):
    random = np.random.default_rng(seed)
    g, strength, stop = 10 ** random.uniform([-2.5, -4, 0], [0, -1.5, 3.3])
    keys = {"g": g, "S1": random.uniform(0.5, 2.5), "e0": random.uniform(0, 3), "omega0": 1}
    keys["baths"] = {"b": bath(random.choice(["x", "z"]), strength, temperature=random.random())}
    keys["initial"] = {"bloch": random.uniform(-0.5, 0.5, 3)}
    trace = traced(**keys, time={"start": -1, "stop": stop, "points": 20_000})
    peak = trace.battery
    assert trace.delta_E.max() <= peak.peak_energy + 1e-11
    there = traced(**keys, time={"start": -1, "stop": max(peak.peak_time, -1 + 1e-12), "points": 2})
    assert there.delta_E[-1] == pytest.approx(peak.peak_energy, abs=1e-9)


def test_late_times_cost_nothing_and_reach_the_steady_state():
    keys = {"g": 1e-5, "omega": 1, "baths": {"b": bath("x", 1e-9)}}
    trace = traced(**keys, time=[2 * np.pi * 1e10])
    assert distance(trace.battery.bloch[0], trace.steady.state) <= trace.error_estimate < 1e-3
    assert trace.battery.peak_time == pytest.approx(np.pi / 1e-5, rel=1e-3)
    assert 0.999 < trace.battery.peak_energy < 1 and not any("sample" in x for x in trace.notes)


def test_a_common_offset_of_the_levels_costs_no_digits():
    keys = {"g": 0.1, "omega": 0.9, "baths": {"b": bath("x", 1e-4)}, "time": [2000]}
    plain, shifted = traced(**keys), traced(**keys, S0=1e6, S1=1e6 + 1)
    assert distance(plain.channel, shifted.channel) <= shifted.error_estimate < 1e-9


def test_scans_agree_with_traces():
    keys = {"g": 0.2, "e0": 2, "S1": 0.6, "observe": ["heat", "work", "internal_energy"]}
    axes = {"omega0": [0.05, 1.3], "baths.b.temperature": [0, 0.5]}
    finite = scanned(axes, **keys, baths={"b": bath(strength=1e-4)}, time={"start": 1, "stop": 700})
    steady = scanned(axes, **keys, baths={"b": bath(strength=1e-4)})
    for row, omega0 in enumerate(axes["omega0"]):
        own = keys | {"omega0": omega0, "baths": {"b": bath(strength=1e-4, temperature=0.5)}}
        trace = traced(**own, time={"start": 1, "stop": 700, "points": 2})
        assert finite.max_delta_E[row, 1] == pytest.approx(trace.battery.peak_energy, abs=1e-10)
        assert finite.observed["heat"][row, 1] == pytest.approx(
            trace.observed["heat"][1], abs=1e-10
        )
        late = traced(**own, time=2 * np.pi / omega0 * (1e6 + np.arange(4096) / 4096))
        assert steady.steady_P[row, 1] == pytest.approx(late.P.mean(), abs=1e-8)
        assert steady.max_P[row, 1] == pytest.approx(late.P.max(), abs=1e-4)
        current = late.observed["heat"][0] / late.t[0]
        assert steady.observed["heat"][row, 1] == pytest.approx(current, rel=0.1)
        energy = late.observed["internal_energy"].mean()
        assert steady.observed["internal_energy"][row, 1] == pytest.approx(energy, abs=1e-8)
    assert distance(steady.observed["work"], -steady.observed["heat"]) < 1e-14
    assert (steady.observed["heat"] < 0).all()  # no work comes out of a single bath


def test_the_harmonics_of_a_jump_are_followed_or_warned_of():
    square = {"shape": "formula", "expression": "2*sign(sin(t + 0.3))", "period": "2*pi"}
    keys = {"S1": 0.7, "g": 0.4, "level": [square], "floquet": True}
    fine = traced(**keys, baths={"b": bath("x", cutoff=10)})
    rough = traced(**keys, baths={"b": bath("x", cutoff=10)}, tolerance=1e-4)
    assert 0 < abs(rough.floquet.down - fine.floquet.down) < rough.floquet.rate_error < 1e-6
    assert not fine.warnings and fine.floquet.rate_error < 1e-12
    assert "harmonics leave an error" in traced(**keys, baths={"b": bath("x")}).warnings[-1]


def test_points_outside_the_range_are_flagged():
    keys = {"g": 0, "e0": 1, "omega0": 1, "baths": {"b": bath("x", 0.01)}}
    steady = scanned({"S1": [0.6, 1, 1.01]}, **keys)
    assert steady.status.tolist() == [0, 3, 4] and len(steady.warnings) == 2
    assert np.isnan(steady.steady_P).tolist() == [False, True, False]
    assert scanned({"S1": [0.6, 1, 1.01]}, **keys, time=[50]).status.tolist() == [0, 4, 4]
    assert "not small against the quasi-energy gap" in traced(**keys, S1=1.01, time=[5]).warnings[0]
    assert any("coincide" in text for text in traced(**keys, time=[5]).warnings)


@pytest.mark.parametrize(
    "keys",
    [
        {"derivatives": ["g"]},
        {"emission": [1]},
        {"absorption": [1]},
        {"g2": [1]},
        {"optimize": {"vary": {"g": [0, 1]}, "maximize": "energy"}},
    ],
)
def test_what_cannot_go_with_them_is_refused_by_name(keys):
    with pytest.raises(InputError, match=f"{next(iter(keys))}: does not go with the Floquet bath"):
        Case(g=0.1, omega=1, time=[1], baths={"b": bath()}, **keys)
