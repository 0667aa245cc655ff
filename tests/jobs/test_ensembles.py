import re

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qspin_cli import Case, solve
from qspin_cli.jobs import ensemble as trajectories

from support.data import TRACES
from support.results import distance

TIME = {"stop": 40, "points": 9}


def noisy(keys=None, **noise):
    return solve(
        Case(**({"g": 0.1, "time": TIME} | (keys or {})), noise={"gamma": 0.1, "seed": 1} | noise)
    )


@pytest.mark.parametrize("name", [name for name in TRACES if "white_noise_P" in TRACES[name]])
def test_reference_white_noise(name):
    assert (
        distance(solve(Case(**TRACES[name]["case"])).white_noise.P, TRACES[name]["white_noise_P"])
        < 1e-12
    )


def test_white_noise_with_decay_a_sweep_and_a_late_start():
    state, gamma = np.array([0.6, 0.8j]), 0.7

    def slope(t, flat):
        c = (0.3 + 0.2j) * np.exp(-((t - 6) ** 2) / 0.18)
        H, rho = np.array([[0.3 + 0.2 * t, c], [np.conj(c), 1 - 0.05j]]), flat.reshape(2, 2)
        return (-1j * (H @ rho - rho @ H.conj().T) - gamma**2 / 2 * rho * (1 - np.eye(2))).ravel()

    keys = {
        "S0": 0.3,
        "g": "0.3+0.2j",
        "decay": 0.05,
        "initial": state,
        "pulse": {"center": 6, "sigma": 0.3},
    }
    result = noisy(
        keys
        | {
            "level": [{"shape": "ramp", "amplitude": 0.2}],
            "time": {"start": 2, "stop": 12, "points": 11},
        },
        gamma=gamma,
        modes=4,
    )
    rho = solve_ivp(
        slope,
        (2, 12),
        np.outer(state, state.conj()).ravel(),
        "DOP853",
        result.t,
        rtol=1e-12,
        atol=1e-13,
        max_step=0.1,
    ).y.real
    assert distance(result.white_noise.delta_E, np.abs(0.3 * rho[0] + rho[3] - 0.3)) < 1e-10


@pytest.mark.parametrize("decay", [0, 0.05])
def test_statistics_over_several_chunks_equal_those_of_the_trajectories(decay):
    keys = {"omega": 1, "S1": 1.1, "decay": decay, "initial": [0.6, "0.8j"]}
    result, ideal = (
        noisy(keys, realizations=1300, modes=9),
        solve(Case(g=0.1, **keys | {"decay": 0}, time=TIME)).U,
    )
    for name in ("P", "delta_E"):
        values = np.asfortranarray(getattr(result, name))  # which NumPy sums pairwise
        assert distance(getattr(result, f"{name}_mean"), values.mean(axis=0)) < 1e-14
        assert distance(getattr(result, f"{name}_std"), values.std(axis=0, ddof=1)) < 1e-13
        assert (
            distance(getattr(result, f"{name}_sem"), values.std(axis=0, ddof=1) / 1300**0.5) < 1e-14
        )
    states = result.U @ [0.6, 0.8j]
    rho = np.einsum("rti,rtj->tij", states, states.conj()) / 1300
    assert distance(result.rho_mean, rho) < 1e-13
    assert distance(result.purity, np.einsum("tij,tji->t", rho, rho)) < 1e-13
    # The six poles of the Bloch sphere average a fidelity exactly.
    poles = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]).T / 2**0.5
    overlaps = ((ideal @ poles).conj() * (result.U @ poles)).sum(axis=2)
    assert distance(result.fidelity_mean, (np.abs(overlaps) ** 2).mean(axis=(0, 2))) < 1e-13


def test_a_realization_depends_on_the_seed_and_its_index_alone():
    few, many, one = (
        noisy(modes=11, **more)
        for more in ({"realizations": 3}, {"realizations": 700}, {"first": 650})
    )
    assert np.array_equal(few.Z, many.Z[:3])
    assert distance(few.U, many.U[:3]) < 1e-12
    assert distance(one.U, many.U[650]) < 1e-12
    assert np.array_equal(noisy(modes=30).Z[:, :11], few.Z[:1])


def test_shapes_for_one_realization_and_a_drawn_seed():
    case = Case(g=0.1, time=TIME, noise={"e0": 0.5, "friction": 0.1, "temperature": 0.4})
    result = solve(case)
    assert (result.P.shape, result.U.shape, result.P_sem.shape) == ((1, 9), (1, 9, 2, 2), (9,))
    assert distance(noisy(seed=result.seed).P, result.P) < 1e-14
    assert solve(case).seed != result.seed


@pytest.mark.parametrize("name", ["case3", "case3-modulated", "case4"])
def test_automatic_modes_reach_the_white_noise_limit(name):
    keys = {key: value for key, value in TRACES[name]["case"].items() if key != "noise"}
    result = solve(
        Case(
            **keys,
            noise={"gamma": 0.1, "realizations": 20_000 if name == "case3" else 4000, "seed": 2},
        )
    )
    assert abs(result.P_mean[-1] - TRACES[name]["white_noise_P"][-1]) < 4 * result.P_sem[-1]
    assert result.white_noise.standard_errors < 4
    assert not result.warnings


def test_too_few_modes_are_reported_with_a_number_that_would_do():
    result = noisy(modes=11, realizations=5000)
    assert result.P_mean[-1] == pytest.approx(0.0354, abs=4e-4)
    assert "standard errors from the white-noise limit" in result.warnings[1]
    enough = int(re.search(r"'modes: (\d+)' would do", result.warnings[0])[1])
    assert not noisy(modes=enough, realizations=5000).warnings
    assert not noisy(modes=26).warnings


def test_thousands_of_modes_pass_the_ode_check():
    result = solve(
        Case(g=0.3, time={"stop": 10}, noise={"gamma": 0.3, "modes": 3000, "seed": 1}),
        compare="auto",
    )
    assert result.ode.agrees
    assert len(result.ode.t) > 10


def test_automatic_realizations_stop_at_the_target_or_say_so():
    result = noisy(realizations="auto", target_sem=3e-4)
    assert 2e-4 < result.P_sem.max() <= 3e-4
    fixed = noisy(realizations=result.realizations)  # whose chunks add up in another order
    assert result.P_mean == pytest.approx(fixed.P_mean, rel=1e-14)
    capped = noisy(realizations="auto", target_sem=1e-6, max_realizations=200)
    assert capped.realizations == 200
    assert "target standard error" in capped.warnings[0]


def test_past_the_size_only_the_first_trajectories_are_stored(monkeypatch):
    everything = noisy(modes=30, realizations=600)
    monkeypatch.setattr(trajectories, "ALL_TRAJECTORIES", 10_000)
    result = noisy(modes=30, realizations=600)
    assert np.array_equal(result.P, everything.P[:100])
    assert np.array_equal(result.P_mean, everything.P_mean)
    assert "first 100 trajectories" in result.notes[0]
    assert len(noisy(modes=30, realizations=600, keep="all").P) == 600
    assert len(noisy(modes=30, realizations=600, keep=520).Z) == 520


def sequence(noise, *pulses):
    """Short square pulses as (time, angle on the Bloch sphere), in the rotating frame."""
    coupling = [
        {"shape": "square", "area": angle / 2, "start": t, "stop": t + 1e-4} for t, angle in pulses
    ]
    return solve(
        Case(
            S1=0, coupling=coupling, noise=noise | {"realizations": 4000, "seed": 3}, time=[20.001]
        )
    )


@pytest.mark.parametrize(
    ("noise", "variance"),
    [
        ({"spectrum": "quasi-static", "sigma": 0.06}, (0.06 * 20) ** 2),
        (
            {"spectrum": "ornstein-uhlenbeck", "sigma": 0.1, "tau": 5},
            2 * (0.1 * 5) ** 2 * (4 - 1 + np.exp(-4)),
        ),
    ],
)
def test_ramsey_decay(noise, variance):
    result = sequence(noise, (0, np.pi / 2), (20, np.pi / 2))
    assert abs(result.P_mean[0] - (1 + np.exp(-variance / 2)) / 2) < 4 * result.P_sem[0]
    assert not result.warnings


def test_echo_undoes_quasi_static_noise():
    result = sequence(
        {"spectrum": "quasi-static", "sigma": 0.3}, (0, np.pi / 2), (10, np.pi), (20, np.pi / 2)
    )
    assert result.P.max() < 1e-7
