"""The peak of ΔE over many periods, against walking through all of them."""

import numpy as np
import pytest

from qspin_cli import Case, solve
from qspin_cli.evolution import Periods, Walk, repetition

from support.strategies import solved_by


@pytest.mark.parametrize("omega", ["3*0.329", 0.987])
def test_the_highest_of_several_humps_is_found_whatever_the_output_times(omega):
    """1.300524 is from a walk through all 12,724 periods. A lower hump has 1.300158."""
    keys = {"S0": 0.111, "S1": 1.58, "g": 0.111, "e0": 0.995, "omega0": 0.329, "omega": omega}
    keys |= {"initial": [0.6, 0.8j], "tolerance": 1e-4}
    few, many = (solve(Case(**keys, time={"stop": 243000, "points": n})) for n in (2, 50001))
    assert few.battery.peak_energy == pytest.approx(1.300524, abs=5e-6)
    assert few.battery.peak_energy >= many.delta_E.max() > 1.3004


@pytest.mark.parametrize("loss", ["none", "decay", "relaxation"])
@pytest.mark.parametrize("seed", range(8))
def test_random_drives(monkeypatch, seed, loss):
    rng = np.random.default_rng(seed)
    omega0, angle = rng.uniform(0.2, 1.2), rng.uniform(0, np.pi / 2)
    stop = rng.uniform(400, 1000) * 2 * np.pi / omega0
    rate = 10 ** rng.uniform(-4, 0) / stop
    case = Case(
        **{"S0": 0.1, "S1": rng.uniform(0.3, 2), "g": rng.uniform(0.02, 0.5)},
        **{"e0": rng.uniform(0, 1.5), "omega0": omega0, "omega": omega0 * 2 ** rng.integers(2)},
        **{"decay": {"decay": rate}, "relaxation": {"relaxation": {"down": rate}}}.get(loss, {}),
        initial=[np.cos(angle), np.sin(angle) * np.exp(1j * rng.uniform(0, 6))],
        time=[stop],
    )
    monkeypatch.setattr(repetition, "_MOST_NODES", 0)  # so that loss does not take every period
    searched, walked = solved_by(Periods, case), solved_by(Walk, case)
    assert searched.notes
    assert searched.battery.peak_energy == pytest.approx(walked.battery.peak_energy, abs=1e-9)
