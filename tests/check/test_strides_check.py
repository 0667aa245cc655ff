"""The check of runs with too many periods, and faults that are planted in the solver's strides."""

import math

import numpy as np
import pytest

from qspin_cli import Case, scan, solve
from qspin_cli.check.integrator import integrate
from qspin_cli.check.strides import by_strides
from qspin_cli.check.system import CheckedSystem
from qspin_cli.check.windows import WindowPlan
from qspin_cli.engine.sweep import unreported
from qspin_cli.evolution.strides import doubling, torus_maps
from qspin_cli.jobs.prepare import prepare

STOP = 4e6
TIME = {"time": {"stop": STOP, "points": 21}, "tolerance": 1e-8}
PULSE = {"g": 4 / STOP, "omega": 1, "pulse": {"center": STOP / 2, "sigma": STOP / 5}} | TIME
TONES = {"g": 0.1, "e0": 0.9, "omega0": 0.45 * math.sqrt(2), "omega": 2, "tolerance": 1e-7}
TONES |= {"time": {"stop": 5 * STOP, "points": 21}}
NOISY = PULSE | {"noise": {"spectrum": "ou", "sigma": 1 / STOP, "tau": STOP, "modes": 3, "seed": 1}}

STEP = {"angle": 2, "duration": 1500, "frequency": 1, "detuning": 1e-3}
SHORT = {
    "tones": TONES | {"S0": 0.3, "time": {"start": -17.3, "stop": 5000, "points": 7}},
    "a chirp with loss": {
        "coupling": [{"amplitude": 1e-3, "frequency": 1, "chirp": 1e-6, "center": 1e3}],
        "relaxation": {"down": 1e-4},
        "time": {"start": 1 / 3, "stop": 2000, "points": 7},
    },
    "steps": {"sequence": [STEP, {"angle": 1, "duration": 0}, STEP], "time": {"points": 7}},
}


@pytest.mark.parametrize("keys", SHORT.values(), ids=SHORT)
def test_the_checks_strides_agree_with_its_integration(keys, monkeypatch):
    monkeypatch.setattr("qspin_cli.check.strides._MULTIPLIED", 20)
    case = Case(**keys)
    plan = WindowPlan(CheckedSystem(case), case.time.values())
    found, exact = by_strides(plan, 0.8 * plan.work), integrate(plan)
    assert np.all(np.abs(found.U - exact.U).max(axis=(0, 1, 3)) <= found.error + exact.error)
    assert np.array_equal(found.t, exact.t) and found.error.max() < 1e-9


def wrong_high_level(monkeypatch):
    right = doubling.SlowMaps.maps

    def maps(self, level, rows, n):
        high = level == self.stretches.levels[rows] - 1
        return (
            right(self, level, rows, n)
            * np.where(high, 1 + 1e-5j * np.array([[1], [-1]]), 1)[:, None, :, None]
        )

    monkeypatch.setattr(doubling.SlowMaps, "maps", maps)


def period_lost_at_a_joint(monkeypatch):
    right = doubling.Doubled.after

    def after(self, rows, n):
        return right(self, rows, n - ((rows == 0) & (n == self.stretches.count[rows])))

    monkeypatch.setattr(doubling.Doubled, "after", after)


def wrong_phase_step(monkeypatch):
    right = torus_maps.TorusMaps.after

    def after(self, rows, n):
        return right(self, rows, n + n // 2**18)  # each late phase is one step ahead

    monkeypatch.setattr(torus_maps.TorusMaps, "after", after)


@pytest.mark.parametrize(
    ("run", "keys", "fault"),
    [
        (solve, PULSE, wrong_high_level),
        (solve, PULSE, period_lost_at_a_joint),
        (solve, TONES, wrong_phase_step),
        (solve, NOISY, wrong_high_level),
        (scan, PULSE | {"scan": {"omega": [1, 1 + 1 / STOP]}}, wrong_high_level),
    ],
)
def test_a_fault_in_the_solvers_strides_is_caught(run, keys, fault, monkeypatch):
    right = run(Case(**keys), compare="auto")
    assert "strides" in right.notes[0] and right.ode.agrees and not right.ode.partly
    assert run is solve or "a sample of other times" in right.ode.coverage
    fault(monkeypatch)
    assert not run(Case(**keys), compare="auto").ode.agrees


@pytest.mark.parametrize("name", ["U", "derivatives"])
def test_one_wrong_late_value_is_caught(name):
    job = prepare(Case(**PULSE, derivatives=["g"] if name != "U" else None))
    result = job.gather(job.compute(chunk, unreported) for chunk in range(job.chunks))
    check = job.check(result, False, unreported).ode
    assert check.agrees and check.coverage.startswith("all 21 times, through strides")
    if name == "U":
        result.U[-3] *= np.exp(1e-6j)
    else:
        result.derivatives["g"].P[-3] *= 1.01
    assert not job.check(result, False, unreported).ode.agrees
