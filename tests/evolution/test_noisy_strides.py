"""Noise by strides against the walk of the same realizations, on seeded random cases."""

import math
import os

import numpy as np
import pytest

from qspin_cli import Case, scan, solve
from qspin_cli.evolution.strides import means as stride_means
from qspin_cli.evolution.strides import slopes as stride_slopes
from qspin_cli.jobs.prepare import prepare

from support.strategies import eager_strides, walked

SEEDS = range(int(os.environ.get("QSPIN_STRIDE_SEEDS", "5")))
SPAN = 2e4


@pytest.fixture(autouse=True)
def short_runs_stride():
    with eager_strides():
        yield


def noisy_drive(seed, span=SPAN):
    """Each drive, noise and loss turns up within five seeds."""
    random = np.random.default_rng(seed)
    size, rate = random.uniform(2, 9) / span, random.uniform(0.2, 2) / span
    carrier = {"amplitude": size, "frequency": 1 + random.choice([0, 4 / span]), "phase": 0.3}
    pulse = {"angle": random.uniform(1, 6), "duration": 0.45 * span, "frequency": 1}
    hump = {"shape": "formula", "expression": f"sin(pi*t/{span})^2"}
    drive = [
        {"coupling": [carrier]},
        {"coupling": [carrier | {"shape": "gaussian", "center": span / 2, "sigma": span / 5}]},
        {"sequence": [pulse, {"wait": 77.7}, {"angle": 1, "duration": 0}, pulse]},
        {"coupling": [carrier | hump]},
        {"coupling": [carrier | {"rotating": True, "chirp": 3 / span**2}]},
    ][seed % 5]
    slow = {"spectrum": "ou", "tau": span / 3, "modes": 5}
    noises = [
        [{"spectrum": "quasi-static", "sigma": 2 / span}],
        [slow | {"sigma": 3 / span}],
        [slow | {"acts_on": "amplitude", "sigma": 0.1}, {"spectrum": "static", "sigma": 1 / span}],
        [slow | {"acts_on": "phase", "sigma": 0.2}],
        [{"spectrum": "1/f", "sigma": 1 / span, "low": 2 / span, "high": 4 / span}],
        [{"gamma": 1 / math.sqrt(span), "modes": 3}],
    ][(seed + seed // 5) % 6]
    loss = [
        {},
        {"S0": -0.2, "S1": 0.8, "decay": rate},
        {"relaxation": {"down": rate, "dephasing": rate / 3}},
    ][seed % 3]
    noises[0] |= {"realizations": 3, "seed": seed}
    state = {"initial": [0.6, 0.8j]} if random.integers(2) else {}
    return drive | loss | state | {"noise": noises, "time": {"stop": span, "points": 5}}


@pytest.mark.parametrize("seed", SEEDS)
def test_an_ensemble_agrees_with_the_walk(seed):
    case = Case(**noisy_drive(seed))
    found, exact = solve(case), walked(solve, case)
    assert ["strides" in note for note in found.notes] == [True] and not exact.notes
    assert found.warnings == exact.warnings and np.array_equal(found.Z, exact.Z)
    assert (error := found.error_estimate) < 1e-9
    maps = "channel" if case.is_mixed else "U"
    for name in (maps, "P", "delta_E_mean", "P_std", "rho_mean", "fidelity_mean"):
        assert np.abs(getattr(found, name) - getattr(exact, name)).max() <= error, name
    assert found.battery.peak_energy == pytest.approx(exact.battery.peak_energy, abs=error + 1e-10)


@pytest.mark.parametrize("seed", SEEDS[1::2])
def test_a_noisy_scan_agrees_with_the_walk(seed):
    case = Case(
        **noisy_drive(seed),
        scan={"noise.0.sigma": [1e-5, 1e-4]} if seed % 2 and seed < 5 else {"S1": [1, 1.0001]},
    )
    found, exact = scan(case), walked(scan, case)
    assert (seed > 4 or "strides" in found.notes[0]) and not found.status.any()
    for name in (
        "max_P",
        "max_delta_E",
        "mean_max_P",
        "mean_max_delta_E",
        "final_P",
        "final_P_sem",
    ):
        assert np.all(np.abs(getattr(found, name) - getattr(exact, name)) <= found.error + 1e-10)


@pytest.mark.parametrize("acts_on", ["level", "phase"])
def test_derivatives_agree_with_the_walks(acts_on, monkeypatch):
    size = {"level": 2 / SPAN, "phase": 0.2}[acts_on]
    noise = {"acts_on": acts_on, "spectrum": "ou", "sigma": size, "tau": SPAN, "modes": 3}
    keys = {"g": 4 / SPAN, "omega": 1, "time": [SPAN / 4], "derivatives": ["noise.sigma"]}
    case = Case(**keys, noise=noise | {"realizations": 2, "seed": 1})
    taken, by_strides = [], stride_slopes.derivative_by_strides
    monkeypatch.setattr(
        stride_slopes, "derivative_by_strides", lambda *x: taken.append(by_strides(*x)) or taken[-1]
    )
    found, exact = (x.derivatives["noise.sigma"] for x in (solve(case), walked(solve, case)))
    assert taken[0] and not taken[1]
    assert abs(found.P - exact.P) <= found.error_estimate < 1e-6 * abs(exact.P)


def test_the_mean_of_a_hundred_million_cycles_has_the_peak_of_rabis_formula():
    stop, g, Z = 6e8, 1e-8, np.array([[0.3], [-1.2], [2.0]])
    noise = {"spectrum": "quasi-static", "sigma": g, "Z": Z.tolist()}
    drive = {"amplitude": g, "frequency": 1, "rotating": True}
    found = solve(Case(coupling=[drive], noise=noise, time=[stop], tolerance=1e-6))
    t, rabi = np.linspace(0, stop, 100_001), np.hypot(g, g * Z / 2)
    P = ((g / rabi * np.sin(rabi * t)) ** 2).mean(axis=0)
    assert found.P_mean[0] == pytest.approx(P[-1], abs=found.error_estimate)
    assert found.battery.peak_energy == pytest.approx(P.max(), abs=1e-8)
    assert found.battery.peak_time == pytest.approx(t[P.argmax()], rel=1e-4)
    assert not found.warnings


def test_a_peak_that_the_sampled_periods_do_not_resolve_is_a_lower_bound(monkeypatch):
    case = Case(**noisy_drive(0) | {"g": 20 / SPAN, "omega": 1})
    exact = solve(case).battery.peak_energy
    monkeypatch.setattr(stride_means, "_RADIANS", 40.0)
    found = solve(case)
    assert "lower bound" in found.notes[-1]
    assert exact - 0.1 < found.battery.peak_energy < exact


def test_parts_that_were_walked_are_still_gathered():
    """Such are the shards of earlier releases. Mixed with others, they give no continuous peak."""
    case = Case(**noisy_drive(0))
    job, exact = prepare(case), walked(solve, case)
    old = walked(prepare, case).compute(0, lambda _: None)
    assert job.gather([old]).battery.peak_energy == exact.battery.peak_energy
    mixed = job.gather([old, job.compute(0, lambda _: None)])
    assert mixed.battery.peak_energy == mixed.delta_E_mean.max() and mixed.warnings


def test_auto_stops_where_the_walk_does():
    keys = noisy_drive(0)
    keys["noise"][0] |= {"realizations": "auto", "target_sem": 0.1}
    case = Case(**keys)
    assert prepare(case).chunks == walked(prepare, case).chunks
