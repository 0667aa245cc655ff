"""`modes: auto`, and the warning of too few modes."""

import re
from dataclasses import replace

import numpy as np
import pytest

from qspin_cli import Case, load, solve
from qspin_cli.case.files import to_yaml
from qspin_cli.case.paths import with_value
from qspin_cli.noise import modes as chooser
from qspin_cli.noise.modes import automatic_modes, mode_warnings
from qspin_cli.noise.realizations import with_seed_and_modes

from support.data import ROOT
from support.trains import cpmg, echoes, left_out, limit, random_train, train

FAST = {"spectrum": "ou", "sigma": 0.06, "tau": 0.1, "seed": 1}
DECOUPLING = echoes(cpmg(32), 0.01, 32)


def test_a_train_under_fast_noise_loses_the_coherence_that_it_should():
    case = train(DECOUPLING, noise=FAST | {"realizations": 1000})
    result, exact = solve(case), (1 - limit(DECOUPLING, case, depth=8)[2]) / 2
    assert exact == pytest.approx(0.9954, abs=2e-4)
    assert abs(result.P_mean[0] - exact) < 3 * result.P_sem[0] < 7e-4
    assert not result.warnings


@pytest.mark.parametrize("seed", [0, 9, 12, 14, 15, 23, 37, 42])
def test_automatic_modes_keep_their_promise_on_random_trains(seed):
    pulses, case = random_train(seed)
    modes, exact = automatic_modes(case), limit(pulses, case, depth=16)
    bias, _ = left_out(case, modes, 500, 128)
    assert abs(bias[2]) / 2 < 1e-3
    assert np.linalg.norm(exact + bias) - np.linalg.norm(exact) < 0.05 * (1 - np.linalg.norm(exact))
    assert not mode_warnings(with_seed_and_modes(case))


def test_a_long_rabi_oscillation_is_not_slowed_by_the_modes_left_out():
    case = Case(g=0.5, S1=0, time=[20.5 * np.pi], noise={"gamma": 0.05, "seed": 1})
    bias, _ = left_out(case, automatic_modes(case), 4000, 32)
    assert abs(bias[2]) / 2 < 1.1e-3


@pytest.mark.parametrize(
    "noise", [FAST, {"gamma": 0.03}, {"spectrum": "ou", "sigma": 0.1, "tau": 30}]
)
def test_too_few_modes_for_a_train_are_warned_of_with_a_number_that_would_do(noise):
    case = train(DECOUPLING, noise=noise | {"modes": 30})
    (warning,) = mode_warnings(case)
    enough = int(re.search(r"'modes: (\d+)' would do", warning)[1])
    assert enough == automatic_modes(case) > 64
    assert not mode_warnings(with_value(case, "noise.modes", enough))


def test_the_warning_states_the_true_share():
    case = train(DECOUPLING, noise=FAST | {"modes": 100})
    stated = int(re.search(r"(\d+) % of the decoherence", mode_warnings(case)[0])[1])
    bias, error = left_out(case, 100, 1500, 400)
    loss = 1 + limit(DECOUPLING, case, depth=8)[2]
    assert stated / 100 == pytest.approx(-bias[2] / loss, abs=0.005 + 3 * error[2] / loss)


def test_an_error_of_P_is_warned_of_once_the_statistics_could_show_it():
    case = Case(g=0.1, omega=1, time={"stop": 200}, noise={"gamma": 0.1, "modes": 51})
    assert not mode_warnings(with_value(case, "noise.realizations", 1000))
    assert (
        "would move the mean P" in mode_warnings(with_value(case, "noise.realizations", 10**5))[0]
    )


def test_the_released_number_stays_where_it_was_enough():
    """The numbers are those of the release."""
    cases = load(ROOT / "cases.yaml")
    for name, modes in {"fig6": 53, "fig7": 478, "fig8": 670}.items():
        assert automatic_modes(cases[name]) == modes
    slow = {"spectrum": "ou", "sigma": 0.1, "tau": 2}
    assert automatic_modes(Case(g=0.1, time={"stop": 40}, noise=slow)) == 108


def test_a_scan_takes_its_worst_point():
    case = train(DECOUPLING, noise=FAST)
    scanned = replace(case, scan={"noise.sigma": [0.001, 0.06, 0]})
    assert automatic_modes(with_value(case, "noise.sigma", 0.001)) < automatic_modes(case)
    assert automatic_modes(scanned) == automatic_modes(case)
    assert mode_warnings(with_value(scanned, "noise.modes", 50))


def test_loss_and_relaxation_are_left_out():
    case = train(DECOUPLING, noise=FAST)
    for keys in ({"decay": 0.1}, {"relaxation": {"T1": 50}}, {"initial": {"bloch": [0, 0, 0]}}):
        assert automatic_modes(replace(case, **keys)) == automatic_modes(case)


def test_a_superposition_needs_no_quarter_turn_to_count():
    case = train(DECOUPLING[1:-1], noise=FAST, initial=[1, "1j"], time=[32.02])
    assert automatic_modes(case) > 150


def test_what_cannot_be_judged_or_reached_is_said(monkeypatch):
    case = train(DECOUPLING, noise=FAST)
    monkeypatch.setattr(chooser.limits, "MODES", 100)
    assert "more than the limit of 100" in mode_warnings(with_seed_and_modes(case))[0]
    monkeypatch.setattr(chooser, "_MOST_NODES", 100)
    assert "too long to tell" in mode_warnings(with_seed_and_modes(case))[0]


def test_a_stored_result_replays_with_its_own_modes(qspin, folder):
    (folder / "train.yaml").write_text(to_yaml(train(DECOUPLING, noise=FAST)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("qspin_cli.noise.realizations.automatic_modes", lambda case, path: 50)
        qspin("solve", "train.yaml", "-o", "first.h5")
    again = qspin("solve", "first.h5", "-o", "again.h5")
    assert "in 50 modes" in again.stdout
    assert "would do" in again.stderr


def test_instant_turns_count_like_short_pulses():
    echo = [{"wait": 0.5}, {"angle": "pi", "axis": "y", "duration": 0}, {"wait": 0.5}]
    quarter = {"angle": "pi/2", "duration": 0}
    case = Case(S1=0, sequence=[quarter, {"repeat": 32, "steps": echo}, quarter], noise=FAST)
    short = automatic_modes(train(DECOUPLING, noise=FAST))
    assert automatic_modes(case) == pytest.approx(short, rel=0.2)
