"""Filter functions, and the infidelity that they predict."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

from qspin_cli import Case, InputError, solve
from qspin_cli.jobs.filter_function import filter_function_of, filter_function_seconds
from qspin_cli.noise.filters import Piecewise, nodes_of
from qspin_cli.noise.realizations import Realizations, with_seed_and_modes

from support.trains import cpmg, echoes, train

OMEGA = np.array([-3.0, 0.01, 0.7, 2.5, 5.1, 31.0, 1234.5, 1e9])


def integral(omega, start, stop):
    """Of exp(iωt)."""
    width = stop - start
    return width * np.sinc(omega * width / 2 / np.pi) * np.exp(0.5j * omega * (start + stop))


def half_turns(count, width, span):
    return [(span * centre - width / 2, width, np.pi, 0) for centre in cpmg(count)]


def exact_for_half_turns(omega, pulses, span):
    """R is ±z between the pulses, and goes round a half circle during each."""
    z, y, now, sign = 0j, 0j, 0.0, 1
    for start, width, _, _ in pulses:
        up, down = (
            np.exp(1j * omega * start) * integral(omega + side * np.pi / width, 0, width)
            for side in (1, -1)
        )
        z = z + sign * (integral(omega, now, start) + (up + down) / 2)
        y = y + sign * (up - down) / 2j
        now, sign = start + width, -sign
    return abs(z + sign * integral(omega, now, span)) ** 2 + abs(y) ** 2


def test_free_decay():
    found = filter_function_of(Case(g=0, time={"start": 2, "stop": 9}, filter_function=OMEGA))
    assert found.level == pytest.approx(4 * np.sin(3.5 * OMEGA) ** 2 / OMEGA**2, rel=1e-10, abs=0)
    assert found.infidelity is None
    assert filter_function_of(Case(g=0, time=[1])) is None


def test_hahn_echo_with_an_instant_pulse():
    omega = OMEGA[:6]
    case = train(half_turns(1, 1e-8, 10), time=[10], filter_function=omega)
    expected = 16 * np.sin(omega * 10 / 4) ** 4 / omega**2
    assert filter_function_of(case).level == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-12])
@pytest.mark.parametrize(("count", "width"), [(1, 3.0), (16, 0.1), (101, 1e-4)])
def test_cpmg_with_real_pulses_is_within_its_estimate(count, width, tolerance):
    pulses = half_turns(count, width, 10)
    found = filter_function_of(train(pulses, time=[10], filter_function=OMEGA, tolerance=tolerance))
    exact = exact_for_half_turns(OMEGA, pulses, 10)
    assert abs(found.level - exact).max() / 100 <= found.error_estimate < max(30 * tolerance, 1e-9)
    if tolerance == 1e-12:  # far above the motion, the tiny values keep their digits
        assert found.level[-2] == pytest.approx(exact[-2], rel=1e-6, abs=0)


def test_a_modulated_pulse_in_the_lab_frame_against_an_ode():
    omega = OMEGA[:6]

    def slope(t, y):
        c = (0.8 + 0.3j) * np.exp(-((t - 5) ** 2) / 4.5) * np.cos(2 * t)
        U, H = y[:4].reshape(2, 2), np.array([[0.6 * np.cos(0.7 * t), c], [np.conj(c), 2]])
        seen = U.conj().T @ np.diag([1, -1]) @ U
        return np.append(-1j * H @ U, np.outer(np.exp(1j * omega * t), seen))

    first = np.append(np.eye(2, dtype=complex), np.zeros(24))
    last = solve_ivp(slope, (1, 10), first, "DOP853", rtol=1e-12, atol=1e-13).y[4:, -1]
    case = Case(
        **{"S1": 2, "g": "0.8+0.3j", "omega": 2, "e0": 0.6, "omega0": 0.7},
        pulse={"center": 5, "sigma": 1.5},
        time={"start": 1, "stop": 10},
        filter_function=omega,
    )
    expected = (abs(last.reshape(6, 4)) ** 2).sum(axis=1) / 2
    for keys in ({}, {"decay": 0.2}, {"relaxation": {"T1": 3}}):
        assert filter_function_of(replace(case, **keys)).level == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("tau", [1e-7, 0.003, 0.4, 50])
def test_infidelity_of_a_rabi_oscillation_under_ornstein_uhlenbeck_noise(tau):
    """R(t)·R(s) = cos 2g(t − s)."""
    rate, noise = 1 / tau - 3j, {"spectrum": "ou", "sigma": 0.01, "tau": tau}
    variance = 2e-4 * (40 / rate + np.expm1(-40 * rate) / rate**2).real
    case = Case(g=1.5, S1=0, time=[40], noise=noise, filter_function=[0])
    assert filter_function_of(case).infidelity == pytest.approx(variance / 6, rel=1e-9, abs=0)


@pytest.mark.parametrize("high", [2, 60])
def test_infidelity_under_one_over_f_noise_and_that_its_modes_never_fall_short(high):
    pulses, noise = half_turns(16, 0.1, 10), {"spectrum": "1/f", "sigma": 0.1}
    case = train(pulses, time=[10], filter_function=[0], noise=noise | {"low": 1e-4, "high": high})
    band = quad(
        lambda omega: exact_for_half_turns(omega, pulses, 10) / omega, 1e-4, high, limit=2000
    )
    variance = 0.01 * band[0] / np.log(high / 1e-4)
    assert filter_function_of(case).infidelity == pytest.approx(variance / 6, rel=1e-7, abs=0)
    modes = Realizations(with_seed_and_modes(case)).spectra[0]
    captured = modes.weights**2 @ exact_for_half_turns(modes.frequencies, pulses, 10) / 2
    assert captured == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize(
    "noise",
    [
        {"gamma": 0.01, "modes": 300},
        {"spectrum": "ou", "sigma": 0.02, "tau": 0.5, "modes": 100},
        {"spectrum": "1/f", "sigma": 0.02, "low": 0.01, "high": 10},
        {"spectrum": "quasi-static", "sigma": 0.02},
    ],
)
def test_infidelity_is_that_of_a_weak_ensemble(noise):
    noise = noise | {"realizations": 4000, "seed": 1}
    case = train(echoes([0.2, 0.5, 0.7], 0.5, 8), S1=0.3, noise=noise, filter_function=[1])
    # The sample's relative error is at most √(2/4000) = 2.2 %.
    assert 1 - solve(case).fidelity_mean[-1] == pytest.approx(
        filter_function_of(case).infidelity, rel=0.06
    )


def test_harmonics_agree_with_the_closed_form():
    edges = np.array([0.5, 0.501, 2, 2.3, 7])
    for size in (8, 16, 24):
        line = Piecewise(edges, nodes_of(edges, size)[None])
        omega = np.arange(1, 901) * (2 * np.pi / 28)
        ends = [np.exp(1j * omega * t) * (t / (1j * omega) + 1 / omega**2) for t in (0.5, 7)]
        assert abs(line.harmonics(28, 900)[1:, 0] - (ends[1] - ends[0])).max() < 2e-7


def test_no_time_and_too_much():
    found = filter_function_of(Case(g=1, time=[0], noise={"gamma": 1}, filter_function=[0, 1]))
    assert (*found.level, found.infidelity) == (0, 0, 0)
    # The panels of so long a time fit in no memory, so it must be refused before they are listed.
    for call in (filter_function_seconds, filter_function_of):
        with pytest.raises(InputError, match=r"filter_function: .* shorten the time"):
            call(Case(g=1, omega=1, time=[1e13], filter_function=[1]))
