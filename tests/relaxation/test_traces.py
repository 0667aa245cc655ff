"""Traces under relaxation."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from qspin_cli import Case, InputError, solve
from qspin_cli.engine import kernels
from qspin_cli.evolution import Periods, Walk
from qspin_cli.jobs.prepare import prepare

from support.data import ROOT
from support.lindblad import PAULI, generators, true_channel
from support.oracles import needs_long_double
from support.results import distance
from support.strategies import solved_by

REFERENCE = json.loads((ROOT / "tests/data/open.json").read_text())["entries"]
TWO_TONES = {"g": 0.3 + 0.1j, "e0": 0.9, "omega0": 0.5, "omega": 1.5}


@pytest.mark.parametrize("name", [name for name in REFERENCE if name.startswith("trace")])
def test_reference_traces(kernel, name):
    result = solve(Case(**REFERENCE[name]["case"]))
    assert distance(result.battery.bloch, REFERENCE[name]["bloch"]) < 1e-12
    assert result.U is None
    assert result.error_estimate < 1e-12


def random_keys(rng):
    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    keys = {
        "S0": rng.normal(),
        "S1": 2 * rng.normal(),
        "g": spread(1e-3, 3) * np.exp(6j * rng.random()),
    }
    keys["relaxation"] = {
        name: spread(1e-4, 20) for name in ("down", "up", "dephasing") if rng.random() < 0.7
    } or {"down": 0.1}
    for chance, more in (
        (0.5, {"e0": spread(0.1, 5), "omega0": spread(0.1, 3)}),
        (0.6, {"omega": spread(0.1, 3)}),
        (0.3, {"decay": spread(1e-3, 2)}),
        (0.3, {"pulse": {"center": 3.0, "sigma": spread(0.3, 2)}}),
    ):
        keys |= more if rng.random() < chance else {}
    return keys | {"time": {"stop": spread(1, 10), "points": 4}}


@needs_long_double
@pytest.mark.parametrize("seed", range(12))
def test_the_estimate_bounds_the_error_and_the_channel_is_physical(seed, monkeypatch):
    keys = random_keys(np.random.default_rng(seed))
    exact = true_channel(keys, Case(**keys).time.values())
    for name in kernels.available():
        monkeypatch.setenv("QSPIN_KERNEL", name)
        for tolerance in (1e-6, 1e-9, 1e-12, 1e-15):
            result = solve(Case(**keys, tolerance=tolerance))
            assert distance(result.channel, exact) <= result.error_estimate < max(tolerance, 1e-12)
    choi = np.einsum("tij,iab,jdc->tacbd", result.channel, PAULI, PAULI).reshape(-1, 4, 4)
    assert np.linalg.eigvalsh(choi).min() > -1e-12
    if "decay" not in keys:
        assert distance(result.channel[:, 0], [1, 0, 0, 0]) < 1e-13


@given(st.floats(-2, 2), st.floats(0, 1), st.sampled_from([0, 0.1]))
@settings(max_examples=10)
def test_zero_rates_give_the_closed_result(S1, share, decay):
    keys = TWO_TONES | {"S0": 0.3, "S1": round(S1, 6), "decay": decay, "time": {"stop": 30}}
    keys["initial"] = [np.sqrt(round(share, 6)), 1j * np.sqrt(1 - round(share, 6))]
    closed, zero = solve(Case(**keys)), solve(Case(**keys, relaxation={"down": 0}))
    for name in ("P", "delta_E"):
        assert distance(getattr(zero, name), getattr(closed, name)) < 1e-11
    assert distance(zero.battery.bloch, closed.battery.bloch) < 1e-11
    assert zero.battery.peak_energy == pytest.approx(closed.battery.peak_energy, abs=1e-11)


def test_torreys_damped_rabi_oscillation_and_its_peak():
    rabi, T1, T2 = 0.8, 12.0, 9.0
    result = solve(Case(S1=0, g=rabi / 2, relaxation={"T1": T1, "T2": T2}, time={"stop": 80}))
    rate, t = (1 / T1 + 1 / T2) / 2, result.t
    ringing = np.sqrt(rabi**2 - (1 / T1 - 1 / T2) ** 2 / 4)
    final = rabi**2 * T1 * T2 / (1 + rabi**2 * T1 * T2) / 2
    swing = np.cos(ringing * t) + rate / ringing * np.sin(ringing * t)
    assert distance(result.P, final * (1 - np.exp(-rate * t) * swing)) < 1e-12
    assert pytest.approx(final, abs=1e-12) == result.steady.P

    drive = [{"amplitude": rabi / 2, "frequency": 2, "rotating": True}]
    for stop in (80, 1e9):
        keys = {"S1": 2, "coupling": drive, "relaxation": {"T1": T1, "T2": T2}, "time": [stop]}
        battery = solve(Case(**keys)).battery
        peak = 2 * final * (1 + np.exp(-rate * np.pi / ringing))
        assert battery.peak_energy == pytest.approx(peak, abs=1e-11)
        assert battery.peak_time == pytest.approx(np.pi / ringing, rel=1e-6)


@pytest.mark.parametrize("rates", [{"T1": 2}, {"down": 0.4}])
def test_a_battery_discharges_to_the_thermal_state_which_holds_no_work(rates):
    keys = {"S0": 1, "S1": 3, "g": 0, "initial": [0, 1], "time": [0, 1, 200]}
    result = solve(Case(**keys, relaxation=rates | {"temperature": 1.5}))
    thermal = 1 / (1 + np.exp(2 / 1.5))
    rate = 0.5 if "T1" in rates else 0.4 / (1 - thermal)
    excited = thermal + (1 - thermal) * np.exp(-rate * result.t)
    assert distance(result.delta_E, 2 * excited) < 1e-14
    assert distance(result.battery.ergotropy, 2 * np.maximum(2 * excited - 1, 0)) < 1e-14
    assert distance(result.P, thermal * -np.expm1(-rate * result.t)) < 1e-14
    assert (result.battery.peak_energy, result.battery.peak_time) == (2, 0)


@pytest.mark.parametrize(("down", "up", "decay"), [(0.1, 0.3, 0.2), (0, 0.4, 0.2)])
def test_populations_that_rise_and_fall_without_a_drive_have_their_peak_found(
    kernel, down, up, decay
):
    """The second has a defective flow."""
    result = solve(Case(g=0, decay=decay, relaxation={"down": down, "up": up}, time=[500]))
    flow, t = np.array([[-up, down], [up, -down - 2 * decay]]), result.battery.peak_time
    populations = expm(flow * t)[:, 0]
    assert result.battery.peak_energy == pytest.approx(populations[1], abs=1e-12)
    assert abs(flow @ populations)[1] < 1e-8


def test_a_mixed_state_is_the_mixture_of_its_pure_ones():
    keys = TWO_TONES | {"time": {"stop": 20, "points": 9}}
    mixed = solve(Case(**keys, initial={"bloch": [0.3, 0, -0.4]}))
    one, other = (solve(Case(**keys, initial={"bloch": [0.6 * s, 0, -0.8 * s]})) for s in (1, -1))
    assert one.U is not None
    assert one.battery.bloch[0] == pytest.approx([0.6, 0, -0.8])
    assert distance(mixed.delta_E, 0.75 * one.delta_E + 0.25 * other.delta_E) < 1e-12
    assert distance(mixed.P, one.P) < 1e-12
    assert distance(np.einsum("iab,tba->ti", PAULI[1:], mixed.rho), mixed.battery.bloch) < 1e-15


@pytest.mark.parametrize(
    "more",
    [
        {"relaxation": {"T1": 3000, "T2": 2000}},
        {"relaxation": {"T1": 3000}, "g": 0.002, "omega": 1.0},
        {"relaxation": {"up": 1e-4, "dephasing": 0.3}, "g": 0.01},
        {"relaxation": {"down": 1e-3, "up": 2e-3}, "decay": 1e-4, "S0": 0.2},
        {"relaxation": {"dephasing": 1e-3}, "initial": {"bloch": [0.1, 0.5, -0.3]}},
    ],
)
def test_powers_of_a_period_equal_the_walk(more):
    case = Case(**TWO_TONES | more, time={"start": 3, "stop": 2e4, "points": 7})
    powers, walk = solved_by(Periods, case), solved_by(Walk, case)
    assert len(powers.notes) == 1
    assert not walk.notes
    assert (
        distance(powers.channel, walk.channel) < powers.error_estimate + walk.error_estimate < 1e-9
    )
    assert powers.battery.peak_energy == pytest.approx(walk.battery.peak_energy, abs=1e-10)


def test_a_late_time_is_the_steady_state_and_costs_no_more():
    keys = {"g": 0.1, "omega": 2 * np.pi, "S1": 6.2, "relaxation": {"T1": 50}}
    case = Case(**keys, time=[1e5])
    result = solve(case)
    assert distance(result.battery.bloch[0], result.steady.state) < result.error_estimate < 1e-9
    assert prepare(Case(**keys, time=[1e12])).forecast.seconds < 2 * prepare(case).forecast.seconds


def test_strong_damping_never_overflows():
    keys = {"g": 30.0, "relaxation": {"dephasing": 1e6}, "time": {"stop": 100, "points": 3}}
    result = solve(Case(**keys))
    # The coherence follows the populations, which then even out at the rate 4g²·T2.
    assert distance(result.P, -np.expm1(-4 * 30**2 * 1e-6 * result.t) / 2) < 1e-8
    short = solve(Case(**keys | {"time": [1e-3]}))
    exact = expm(generators(keys, np.zeros(1))[0].astype(float) * 1e-3)
    assert distance(short.channel[0], exact) < 1e-12


def test_noise_and_relaxation_combine():
    keys = {"g": 0.2, "omega": 1.0, "relaxation": {"down": 0.05, "dephasing": 0.01}}
    keys["time"] = {"stop": 12, "points": 3}
    Z = np.random.default_rng(1).normal(size=(2, 5))
    result = solve(Case(**keys, initial=[0.6, 0.8], noise={"gamma": 0.3, "Z": Z}))
    exact = np.array(
        [true_channel(keys | {"noise": {"gamma": 0.3, "Z": [row]}}, result.t) for row in Z], float
    )
    assert distance(result.channel, exact) < result.error_estimate
    assert distance(result.rho.mean(axis=0), result.rho_mean) < 1e-15
    ideal = true_channel(keys | {"relaxation": {}}, result.t)
    overlap = (ideal[:, 1:, 1:] * exact[:, :, 1:, 1:]).sum(axis=(2, 3)).mean(axis=0)
    assert distance(result.fidelity_mean, (1 + overlap / 3) / 2) < 1e-12
    limit = solve(Case(**keys | {"relaxation": {"down": 0.05, "dephasing": 0.01 + 0.3**2 / 2}}))
    assert distance(result.white_noise.P, limit.P) < 1e-12


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"relaxation": {"T1": 10, "T2": 21}}, "relaxation.T2: .* 2·T1 = 20"),
        ({"relaxation": {"down": -1}}, "relaxation.down: must be 0 or more"),
        ({"relaxation": {"T1": 10, "dephasing": 1}}, "relaxation.dephasing: is a rate"),
        ({"relaxation": {"down": 1, "up": 1, "temperature": 1}}, "temperature: and 'up'"),
        ({"relaxation": {"T2": 1, "temperature": 1}}, "needs 'T1' or 'down'"),
        ({"relaxation": {}}, "relaxation: is empty"),
        ({"initial": {"bloch": [1, 0, 0.1]}}, "initial.bloch: has the length 1.00"),
        ({"initial": [0, 0, 1]}, "a Bloch vector is written"),
        ({"T1": 10}, "T1: unknown key; this goes under 'relaxation'"),
        ({"emission": "0:1:5"}, "emission: .* needs relaxation"),
        ({"g2": [1], "relaxation": {"T1": 1}, "pulse": {"center": 1, "sigma": 1}}, "g2: .* pulse"),
        ({"g2": [1], "relaxation": {"T1": 1}, "decay": 1}, "g2: .* 'decay'"),
        ({"g2": [1], "relaxation": {"T1": 1}, "g": 0}, "never emits"),
        ({"emission": [1], "relaxation": {"down": 0}}, "no unique one"),
        ({"emission": [1e9], "relaxation": {"down": 1}}, "check the units"),
        ({"approximations": ["rabi"], "relaxation": {"T1": 1}}, "know no relaxation"),
        ({"series": {"order": 2, "sidebands": 2}, "relaxation": {"T1": 1}}, "know no relaxation"),
    ],
)
def test_bad_input_gets_one_message(keys, message):
    with pytest.raises(InputError, match=message) as error:
        solve(Case.read({"g": 0.1, "time": [1]} | keys))
    assert len(error.value.problems) == 1


def test_a_temperature_in_a_rotating_frame_is_warned_of():
    (warning,) = solve(Case(S1=0, g=1, relaxation={"T1": 1, "temperature": 1}, time=[1])).warnings
    assert "give 'down' and 'up'" in warning


def test_a_temperature_that_would_overflow_is_refused():
    with pytest.raises(InputError, match=r"relaxation\.temperature: .* give 'down' and 'up'"):
        Case(g=0.1, S1=-1, time=[5], relaxation={"down": 0.1, "temperature": 1e-3})
