"""The filter functions of the amplitude and the phase, and the modes that they choose."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qspin_cli import Case, load, solve
from qspin_cli.jobs.filter_function import filter_function_of
from qspin_cli.noise.modes import mode_warnings
from qspin_cli.noise.realizations import with_seed_and_modes

from support.data import ROOT
from support.noisy import BB1, left_out, ou, rabi_case, random_drive, static, turns
from support.results import distance

OMEGA = np.array([0, 0.3, 2, 7.5, 40, 1e3])


def window(omega, T):
    """|∫exp(iωt) dt|² over a span T."""
    return (T * np.sinc(omega * T / 2 / np.pi)) ** 2


@pytest.mark.parametrize("unit", [1, 1e9, 1e-12])
def test_a_rabi_oscillation_feels_its_amplitude_at_zero_and_its_phase_at_its_own_frequency(unit):
    found = filter_function_of(rabi_case(2 * unit, 7 / unit, filter_function=OMEGA * unit))
    assert distance(found.amplitude, 4 * window(OMEGA, 7)) < found.amplitude_error < 1e-8
    phase = 2 * (window(OMEGA - 2, 7) + window(OMEGA + 2, 7))
    assert distance(found.phase, phase) < found.phase_error < 1e-8


@pytest.mark.parametrize("duration", [0, 1e-9])
def test_short_pulses_are_equally_sensitive_at_all_frequencies(duration):
    """A turn by θ is off by θ·ξ, or tilted so that it is off by 2·sin(θ/2)·ξ."""
    pulse = {"angle": 2.5, "duration": duration}
    steps = [{"wait": 10}, pulse, {"wait": 3}]
    found = filter_function_of(Case(S1=0, sequence=steps, filter_function=OMEGA))
    limit = 1e-3 if duration else 1e-8
    assert distance(found.amplitude, 2.5**2) < found.amplitude_error < limit
    assert distance(found.phase, 4 * np.sin(1.25) ** 2) < min(found.phase_error, 1e-10)
    two = filter_function_of(Case(S1=0, sequence=[*steps, pulse], filter_function=OMEGA))
    assert distance(two.amplitude, 25 * np.cos(OMEGA * (3 + duration) / 2) ** 2) < 1e-9


@pytest.mark.parametrize("rabi", [np.pi, np.inf])
def test_bb1_does_not_feel_a_constant_amplitude(rabi):
    found = filter_function_of(Case(S1=0, sequence=turns(BB1, rabi), filter_function=[0, 1]))
    assert found.amplitude[0] < 1e-25
    assert (found.amplitude[1] > 1) == (rabi < np.inf)


def test_each_curve_is_the_response_to_one_tone():
    """ξ = a·cos ωt and a·sin ωt turn the state by angles whose squares add up to a²·F(ω)."""
    pulse = {"shape": "gaussian", "amplitude": 0.8, "center": 4, "sigma": 1.5, "drag": 0.2}
    case = Case(coupling=[pulse | {"frequency": 1.2}], e0=0.3, omega0=0.5, time=[8])
    found = filter_function_of(replace(case, filter_function=[3 * np.pi / 8]))
    Z = np.zeros((4, 7))
    Z[[0, 1], 5], Z[[2, 3], 6] = (1, -1), (1, -1)
    x = 3 * np.pi / 8
    a = 1e-5 * np.sqrt(2 * (1 + np.exp(-8)) / (1 + x * x) / 8)
    for name in ("level", "amplitude", "phase"):
        U = solve(replace(case, noise=ou(name, 1e-5, 1, Z=Z))).U[:, 0]
        turned = U[::2] @ U[1::2].conj().swapaxes(1, 2)
        squares = abs(turned[:, 0, 1]) ** 2 + abs(turned[:, 0, 0] - turned[:, 1, 1]) ** 2 / 4
        assert squares.sum() / a**2 == pytest.approx(getattr(found, name)[0], rel=1e-7)


def test_the_infidelity_adds_up_over_the_sources():
    sources = [
        ou("phase", 0.02, 0.5, realizations=2000, seed=1),
        {"acts_on": "amplitude", "gamma": 0.01},
        static("level", 0.01),
    ]
    case = Case(S1=0.2, sequence=turns(BB1), time=[5], filter_function=[0])
    parts = [filter_function_of(replace(case, noise=s)).infidelity for s in sources]
    assert parts[1] == pytest.approx(0.01**2 * np.pi**2 * 5 / 6, rel=1e-12)
    trace = solve(replace(case, noise=sources))
    assert trace.filter_function.infidelity == pytest.approx(sum(parts), rel=1e-12)
    assert 1 - trace.fidelity_mean[0] == pytest.approx(sum(parts), rel=0.08)


def test_the_example():
    plain, bb1 = (solve(case) for case in load(ROOT / "examples/noisy-pulses.yaml").values())
    assert not plain.warnings and not bb1.warnings
    assert 1 - plain.fidelity_mean[-1] == pytest.approx((0.05 * np.pi) ** 2 / 6, rel=0.15)
    assert bb1.filter_function.infidelity < plain.filter_function.infidelity / 20


def test_white_noise_on_the_amplitude_is_a_lindblad_equation_with_the_coupling_as_its_jump():
    """The carrier's other half answers at twice its frequency, which the modes must reach."""
    noise = {"acts_on": "amplitude", "gamma": 0.5, "realizations": 1000, "seed": 1}
    trace = solve(Case(g=0.4, omega=1, time={"stop": 20, "points": 11}, noise=noise))

    def slope(t, flat):
        rho, V = flat.reshape(2, 2), 0.4 * np.cos(t) * np.array([[0, 1], [1, 0]])
        H = V + np.diag([0, 1])
        return (-1j * (H @ rho - rho @ H) + 0.25 * (V @ rho @ V - V @ V @ rho)).ravel()

    rho = solve_ivp(slope, (0, 20), [1 + 0j, 0, 0, 0], "DOP853", trace.t, rtol=1e-8).y
    assert (abs(trace.P_mean - rho[3].real) < 4 * trace.P_sem + 1e-3).all()
    assert not trace.warnings


@pytest.mark.parametrize("seed", [0, 2, 3, 6, 7, 8])
def test_automatic_modes_keep_the_mean_within_its_promise(seed):
    case = with_seed_and_modes(random_drive(seed))
    change, error = left_out(case, 4, 60)
    assert (abs(change) < 1e-3 + 3 * error).all()
    assert not mode_warnings(case)


def test_a_large_slow_phase_does_not_hide_the_fast_noise():
    case = with_seed_and_modes(rabi_case(1, 40, noise=ou("phase", 2, 3000, seed=1)))
    change, error = left_out(case, 4, 40)
    assert (abs(change) < 1e-3 + 3 * error).all()


def test_too_few_modes_are_warned_of_by_their_source():
    sources = [static("level", 0.01, realizations=100), ou("phase", 0.1, 0.2, modes=8)]
    case = with_seed_and_modes(rabi_case(6, 10, noise=sources))
    (warning,) = mode_warnings(case)
    assert warning.startswith("noise.1: 8 modes reach the frequency 1.26, but faster noise causes")
    enough = with_seed_and_modes(case.at(**{"noise.1.modes": "auto"})).noise[1].modes
    assert enough * np.pi / 20 > 6 and f"'modes: {enough}' would do" in warning
