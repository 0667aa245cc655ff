"""The peak under two tones, and the lattice that its search rests on, against brute force."""

import math

import numpy as np
import pytest

from qspin_cli import Case, scan
from qspin_cli.evolution import Strides, Walk, strides
from qspin_cli.evolution.strides import plans as stride_plans
from qspin_cli.maths.orbits import Orbit
from qspin_cli.observe.observables import energy_probe

TONES = {"g": 0.1, "e0": 0.9, "omega0": 0.45 * math.sqrt(2), "omega": 2.0}
CASES = {
    "weak": TONES,
    "strong": {"g": 0.5, "e0": 2, "omega0": math.sqrt(0.5), "omega": 1.5},
    "still rising on a line": TONES | {"g": 1e-6, "S1": 2 - TONES["omega0"]},
    "near a low ratio": TONES | {"omega0": 0.8 + 1e-4},
    "a mixed state": TONES | {"initial": {"bloch": [0.3, 0, 0.2]}},
    "modes that coincide": {
        "e0": 0.3,
        "omega0": math.sqrt(0.5),
        "coupling": [{"amplitude": 0.05, "frequency": 1, "rotating": True}],
    },
    "weak loss": TONES | {"relaxation": {"T1": 1e5, "T2": 3e4}},
    "a steady state": TONES | {"relaxation": {"down": 0.001, "up": 0.003}},
    "decay": TONES | {"S0": 0.3, "S1": 1.3, "decay": 1e-6},
}


@pytest.mark.parametrize("keys", CASES.values(), ids=CASES)
def test_the_peak_is_the_walks(keys, monkeypatch):
    monkeypatch.setattr(strides, "_AFFORDABLE", 0)  # a search that gives up then samples
    case = Case(**keys, time=[2e5])
    generator, span = case.generator(), (0.0, 2e5, 1e-10)
    probe, evolution = energy_probe(generator, case.state), Strides(generator, *span)
    found, exact = evolution.at(None, [probe]), Walk(generator, *span).peak(probe)
    assert "two tones" in evolution.notes[0]
    assert not found.peaks.sampled
    assert abs(found.peaks.height - exact.height) < found.error < 2e-9


def test_a_finite_scan_takes_strides(monkeypatch):
    case = Case(**TONES, scan={"omega0": [0.61, math.sqrt(0.5)], "t_max": 2e5, "resonances": False})
    walked = scan(case)
    monkeypatch.setattr(stride_plans, "_WORTH_A_TORUS", 0)
    strided = scan(case)
    assert "two tones" in strided.notes[0]
    assert not strided.status.any()
    for name in ("max_P", "final_P"):
        assert np.all(abs(getattr(strided, name) - getattr(walked, name)) < strided.error)


@pytest.mark.parametrize(
    "steps", [(1.1, math.e), (math.e, 1e-5), (math.pi / 2 + 1e-6, 2e-6), (math.e, 0.0)]
)
@pytest.mark.parametrize("width", [1.0, 0.05, 0.01])
def test_an_orbit_misses_no_visit(steps, width):
    n, sides = np.arange(40_000), np.array([9000, width, width])
    points = np.column_stack([n, np.outer(n, steps) % math.tau])
    random, orbit = np.random.default_rng(0), Orbit(*steps)
    for corner in points[random.integers(15_000, 25_000, 12)] - sides * random.uniform(
        0, 1.5, (12, 3)
    ):
        offsets = (points - corner) % [np.inf, math.tau, math.tau]
        inside = set(n[(offsets <= sides).all(axis=1)].tolist())
        found, (crowded,) = orbit.visits(corner[None], sides, 8)
        assert set(found.tolist()) <= inside if crowded else set(found.tolist()) == inside
