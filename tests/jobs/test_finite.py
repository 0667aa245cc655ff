"""Maxima over a finite time, and the figures of a battery."""

import numpy as np
import pytest

from qspin_cli import Case, InputError, scan, solve
from qspin_cli.evolution.strides import plans as stride_plans
from qspin_cli.jobs import noisy_points
from qspin_cli.jobs.prepare import prepare

from support.results import distance
from support.systems import rabi


def densely(keys, stop, quantity=lambda result: result.delta_E):
    """The maximum and its time, from a fine grid and a parabola through its best point."""
    result = solve(Case(**keys, time={"stop": stop, "points": 20001}))
    values = quantity(result)
    best = values.argmax()
    if best in (0, len(values) - 1):
        return values[best], result.t[best]
    left, middle, right = values[best - 1 : best + 2]
    shift = (right - left) / (2 * (2 * middle - left - right))
    return middle + shift * (right - left) / 4, result.t[best] + shift * result.t[1]


DRIVES = [
    {"g": 0.1, "e0": 0.9, "omega0": 0.45},
    {"g": 0.4, "S0": 2, "S1": 1, "initial": [0.8, "0.6j"]},
    {"g": 0.3, "decay": 0.05, "S0": 0.4, "S1": 1.5},
    {"g": 0.3, "decay": 0.05, "S0": -0.4, "S1": 0.5, "initial": [0.6, 0.8]},
    {"pulse": {"center": 20, "sigma": 3, "area": 5}, "decay": 0.01},
]


@pytest.mark.parametrize("keys", DRIVES)
def test_continuous_maximum_and_its_time(keys):
    result = scan(Case(**keys, scan={"omega": [0.7, 1.05], "t_max": 50}), compare="full")
    for index, omega in enumerate(result.omega):
        point = keys | {"omega": omega}
        energy, time = densely(point, 50)
        assert result.max_delta_E[index] == pytest.approx(energy, abs=1e-8)
        assert result.t_at_max[index] == pytest.approx(time, abs=1e-4)
        assert result.max_P[index] == pytest.approx(densely(point, 50, lambda r: r.P)[0], abs=1e-8)
        trace = solve(Case(**point, time=[50]))
        assert result.final_P[index] == pytest.approx(trace.P[0], abs=1e-12)
        assert trace.battery.peak_energy == pytest.approx(energy, abs=1e-8)
    assert result.maximum == "continuous on [0, 50]"
    assert result.ode.agrees


def test_noise_gives_the_maximum_of_the_mean_and_the_mean_of_the_maxima():
    keys = {"g": 0.2, "S1": 2, "noise": {"gamma": 0.4, "modes": 20, "realizations": 7, "seed": 5}}
    result = scan(Case(**keys, time={"stop": 30}, scan={"omega": [1.8, 2]}), compare="auto")
    for index, omega in enumerate(result.omega):
        point = keys | {"omega": omega}
        of_mean = densely(point, 30, lambda r: r.delta_E_mean)[0]
        each = [densely(point, 30, lambda r, i=i: r.delta_E[i])[0] for i in range(7)]
        assert result.max_delta_E[index] == pytest.approx(of_mean, abs=1e-8)
        assert result.mean_max_delta_E[index] == pytest.approx(np.mean(each), abs=1e-8)
        assert solve(Case(**point, time=[30])).battery.peak_energy == pytest.approx(
            of_mean, abs=1e-8
        )
    assert "of the mean" in result.maximum
    assert result.ode.agrees


@pytest.mark.parametrize("duration", ["time.stop", "coupling.0.stop"])
def test_chevron(duration):
    pulse = {"shape": "square", "amplitude": 0.2, "start": 0, "stop": 50}
    result = scan(
        Case(coupling=[pulse], time={"stop": 50}, scan={duration: "1:40:9", "S1": "-1:1:30"})
    )
    assert list(result.axes) == ["S1", duration]
    assert distance(result.final_P, rabi(result.axes[duration], result.S1[:, None], 0.2)) < 1e-12


@pytest.mark.parametrize("duration", ["time.stop", "coupling.0.stop"])
def test_points_that_share_a_run_share_its_error(duration):
    pulse = {"shape": "square", "amplitude": 0.2, "start": 0, "stop": 500}
    keys = {"S1": 0.3, "coupling": [pulse], "time": {"stop": 500}, "tolerance": 1e-6}
    result = scan(Case(**keys, scan={duration: "100:490:9"}))
    errors = abs(result.final_P - rabi(result.axes[duration], 0.3, 0.2))
    assert errors.max() > 1e-11
    assert (errors < result.error).all()


def test_scan_over_a_pulses_area_and_width():
    pulse = {"center": 50, "sigma": 1}
    result = scan(
        Case(S1=0, pulse=pulse, time=[100], scan={"pulse.sigma": [0.5, 3], "pulse.area": "0:pi:7"})
    )
    assert (
        distance(result.final_P, np.sin(result.axes["pulse.area"]) ** 2 * np.ones((2, 1))) < 1e-12
    )


def test_no_all_time_maximum_without_the_structure():
    with pytest.raises(InputError, match=r"with decay there is no maximum over all time.*--t-max"):
        scan(Case(g=0.1, decay=0.1, scan={"omega": "1:2:3"}))


def test_battery_of_a_rabi_oscillation():
    result = solve(Case(S0=1, S1=3, g=0.5, time={"stop": 100, "points": 4}))
    battery, rate, P = result.battery, np.hypot(1, 0.5), result.P
    assert battery.peak_energy == pytest.approx(2 * 0.25 / rate**2, rel=1e-12)
    assert battery.peak_time == pytest.approx(np.pi / 2 / rate, rel=1e-7)
    assert battery.charging_power == pytest.approx(battery.peak_energy / battery.peak_time)
    assert (
        distance(battery.ergotropy, result.delta_E) < 1e-14
    )  # all of a pure state's energy is work
    assert distance(battery.fluctuation, 2 * np.sqrt(P * (1 - P))) < 1e-14
    assert distance(battery.power[1:], result.delta_E[1:] / result.t[1:]) < 1e-16
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    state = result.U[:, :, 0]
    assert distance(battery.bloch, np.einsum("ti,kij,tj->tk", state.conj(), pauli, state)) < 1e-14


@pytest.mark.parametrize("decay", [0, 0.2])
@pytest.mark.parametrize("S1", [1.5, -1.5])
def test_a_pure_state_gives_up_all_that_is_in_the_higher_level(S1, decay):
    result = solve(Case(S1=S1, g=0.7, decay=decay, initial=[0.6, 0.8], time=[0, 2, 9]))
    lower, upper = np.abs(result.U @ [0.6, 0.8]).T ** 2
    passive = min(0, S1) * (lower + upper)
    assert distance(result.battery.ergotropy, S1 * upper - passive) < 1e-14


@pytest.mark.parametrize("S1", [1.5, -1.5])
def test_ergotropy_of_a_mixed_state_is_its_energy_above_the_passive_one(S1):
    noise = {"gamma": 1, "modes": 8, "realizations": 20, "seed": 1}
    result = solve(Case(S1=S1, g=0.7, noise=noise, time={"stop": 9, "points": 5}))
    passive = np.linalg.eigvalsh(result.rho_mean) @ sorted([0, S1], reverse=True)
    assert distance(result.battery.ergotropy, S1 * result.rho_mean[:, 1, 1].real - passive) < 1e-13


def test_a_chevron_may_start_at_no_duration_and_needs_no_time():
    result = scan(Case(S1=0, g=0.3, scan={"time.stop": "0:5:6"}), compare="full")
    assert distance(result.final_P, np.sin(0.3 * np.arange(6)) ** 2) < result.error_estimate < 1e-12
    assert result.ode.agrees


def test_scan_over_the_temperature():
    noise = {"modes": 20, "realizations": 3, "seed": 1}
    hot = scan(
        Case(
            g=0.1,
            noise=noise | {"e0": 1, "friction": 0.1, "temperature": 1},
            time=[9],
            scan={"noise.temperature": [0.4]},
        )
    )
    assert hot.final_P[0] == pytest.approx(
        solve(Case(g=0.1, noise=noise | {"gamma": 0.2}, time=[9])).P_mean[0]
    )


@pytest.mark.parametrize("count", [1, 3, 70])
def test_peak_of_the_mean_for_any_number_of_realizations(count):
    keys = {
        "g": 0.2,
        "omega": 1,
        "noise": {"gamma": 0.3, "modes": 12, "realizations": count, "seed": 2},
    }
    energy, time = densely(keys, 20, lambda result: result.delta_E_mean)
    battery = solve(Case(**keys, time=[20])).battery
    assert battery.peak_energy == pytest.approx(energy, abs=1e-9)
    assert battery.peak_time == pytest.approx(time, abs=1e-4)


@pytest.mark.parametrize("keys", [{}, {"decay": 0.01, "S0": 0.2}, {"observe": ["work"]}])
def test_a_mean_too_long_for_a_curve_is_a_flagged_lower_bound(keys, monkeypatch):
    noise = {"spectrum": "static", "sigma": 0.05, "realizations": 9, "seed": 1}
    case = Case(g=0.1, omega=1, time={"stop": 40}, noise=noise, scan={"S1": [1, 1.1]}, **keys)
    whole = scan(case)
    monkeypatch.setattr(noisy_points, "MOST_CURVE_NODES", 10)
    found = scan(case)
    assert found.status.tolist() == [2, 2] and "lower bound" in found.warnings[-1]
    for name in ("max_P", "max_delta_E"):
        shortfall = getattr(whole, name) - getattr(found, name)
        assert np.all((shortfall > -1e-12) & (shortfall < 3e-3))
    for name in ("final_P", "final_P_sem", "mean_max_P"):
        assert distance(getattr(found, name), getattr(whole, name)) < 1e-12
    assert all(distance(found.observed[k], x) < 1e-11 for k, x in whole.observed.items())


def test_the_lower_bound_of_a_long_mean_sees_an_early_transient(monkeypatch):
    noise = {"spectrum": "static", "sigma": 0.02, "realizations": 4, "seed": 1}
    case = Case(g=0.1, omega=1, decay=0.1, time={"stop": 2e4}, noise=noise, scan={"S1": [1.0]})
    whole = scan(case)
    monkeypatch.setattr(noisy_points, "MOST_CURVE_NODES", 10)
    assert scan(case).max_P == pytest.approx(whole.max_P, rel=0.05)


def test_a_mean_that_starts_at_its_top_peaks_at_the_start():
    pulse = {"shape": "square", "start": 14, "stop": 80, "amplitude": 0.18, "frequency": 1}
    noise = {"spectrum": "static", "sigma": 0.03, "realizations": 4, "seed": 1}
    battery = solve(Case(coupling=[pulse], initial=[0, 1], time=[100], noise=noise)).battery
    assert (battery.peak_energy, battery.peak_time) == (pytest.approx(1, abs=1e-14), 0)


def test_a_scan_under_tones_that_all_but_lock_is_forecast_as_the_walk_that_it_takes(monkeypatch):
    request = {"omega0": [0.6363961], "t_max": 1e9, "resonances": False}
    case = Case(g=0.1, e0=0.9, omega=2, scan=request)
    assert prepare(case).forecast.seconds < 1
    monkeypatch.setattr(stride_plans, "_HARMONICS", ())
    assert prepare(case).forecast.seconds > 60
