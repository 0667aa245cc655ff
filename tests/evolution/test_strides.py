"""Strides against the walk through every cycle, on seeded random cases."""

import math
import os

import numpy as np
import pytest

from qspin_cli import Case, scan, solve
from qspin_cli.engine.sweep import Probe
from qspin_cli.evolution import Strides, Walk, evolve, strides
from qspin_cli.evolution.strides import torus_peaks
from qspin_cli.evolution.strides.slopes import derivative_by_strides
from qspin_cli.jobs.motions import walked
from qspin_cli.jobs.observer import Observer
from qspin_cli.jobs.variation import Variable
from qspin_cli.observe.observables import energy_probe

from support import strategies
from support.strategies import solved_by

SEEDS = range(int(os.environ.get("QSPIN_STRIDE_SEEDS", "4")))


def _between(random, low, high):
    return float(np.exp(random.uniform(math.log(low), math.log(high))))


def _surroundings(random, span):
    """A loss of any kind or none, a start, and a state."""
    rate = _between(random, 0.1, 10) / span
    loss = [
        {},
        {},
        {"decay": rate},
        {"relaxation": {"down": rate, "dephasing": rate / 3}},
        {"relaxation": {"jumps": [{"operator": "x", "rate": rate}], "down": rate}},
    ][random.integers(5)]
    return loss | [{}, {"initial": [0.6, 0.8j]}][random.integers(2)]


def two_tones(random):
    span = _between(random, 1e4, 3e4)
    omega0 = [
        random.uniform(0.3, 1.5),
        random.choice([1 / 2, 2 / 3, 1.5]) + _between(random, 1e-8, 1e-3),
    ][random.integers(2)]
    # Off resonance, or near one of a few photons.
    S1 = [random.uniform(0.3, 2), abs(1 + random.integers(-1, 2) * omega0) + 1e-4][
        random.integers(2)
    ]
    start = float(random.choice([0.0, -17.3, 1e4 / 3]))
    return _surroundings(random, span) | {
        "S0": 0.3,
        "S1": 0.3 + float(S1),
        "level": [{"amplitude": _between(random, 0.01, 2), "frequency": float(omega0)}],
        "coupling": [{"amplitude": _between(random, 1e-4, 0.4), "frequency": 1, "phase": 0.7}],
        "time": {"start": start, "stop": start + span, "points": 37},
    }


def slow_drive(random):
    span = _between(random, 5e4, 1.2e5)
    start = float(random.choice([0.0, -span / 3, 1e6 / 7]))
    middle, size = start + span / 2, _between(random, 1, 60) / span
    detuning = float(random.choice([0, 5 / span, 100 / span, 0.37]))
    carrier = {"amplitude": size, "frequency": 1 + detuning}
    gaussian = carrier | {"shape": "gaussian", "center": middle, "sigma": span / 9}
    knots = np.sort(np.append(random.uniform(start, start + span, 4), middle + np.array([0, 40])))
    samples = [[float(t), random.uniform(-1, 1)] for t in knots]
    hump = {"shape": "formula", "expression": f"sin(pi*(t - {start})/{span})^2"}
    sweep = {"shape": "formula", "expression": f"40*(t - {middle})/{span}^2"}
    drive = [
        {"coupling": [gaussian | {"drag": 0.5}]},
        {"coupling": [gaussian | {"amplitude": _between(random, 1e-3, 3e-3), "rotating": True}]},
        {"coupling": [carrier | {"shape": "sech", "center": middle, "width": span / 12}]},
        {"coupling": [gaussian | {"chirp": 60 / span**2}]},
        {"coupling": [gaussian, carrier | {"frequency": 1.5 * (1 + detuning) + 3 / span}]},
        {"coupling": [carrier | {"shape": "table", "samples": samples}]},
        {"coupling": [carrier | hump]},
        {"coupling": [carrier], "level": [sweep]},
        # A feature that is far shorter than a stride.
        {"coupling": [gaussian, {"shape": "gaussian", "area": 1, "center": middle, "sigma": 0.3}]},
    ][random.integers(9)]
    time = {"start": start, "stop": start + span, "points": 37}
    return _surroundings(random, span) | drive | {"S0": -0.2, "S1": 0.8, "time": time}


def long_steps(random):
    length = _between(random, 1e4, 4e4)
    pulse = {"angle": random.uniform(1, 9), "duration": length, "frequency": 1}
    strong = {"amplitude": _between(random, 1e-3, 0.5), "duration": length / 2, "frequency": 0.97}
    steps = [pulse, {"wait": 77.7}, {"angle": 1, "duration": 0}, pulse | {"detuning": 3 / length}]
    return _surroundings(random, length) | {"sequence": [*steps, strong], "time": {"points": 37}}


def agrees(generator, case, times):
    """Holds strides to the walk. Returns whether any were taken."""
    span, probes = (case.start, case.stop, case.tolerance), [energy_probe(generator, case.state)]
    evolution = evolve(generator, *span, Strides)
    found, exact = evolution.at(times, probes), Walk(generator, *span[:2], 1e-13).at(times, probes)
    errors = np.abs(found.values - exact.values).max(axis=(0, 1, 2))
    assert np.all(errors <= found.error)
    assert found.error.max() < max(2e-9, case.tolerance)
    assert not found.peaks.sampled
    assert np.all(np.abs(found.peaks.height - exact.peaks.height) <= 4 * found.error + 1e-10)
    return bool(evolution.notes)


@pytest.mark.parametrize("tolerance", [1e-12, 1e-6])
@pytest.mark.parametrize("kind", [two_tones, slow_drive, long_steps])
def test_strides_agree_with_the_walk_within_their_estimate(kind, tolerance):
    taken = 0
    for seed in SEEDS:
        case = Case(**kind(np.random.default_rng([seed, tolerance > 1e-9])), tolerance=tolerance)
        print(seed, case)
        taken += agrees(case.generator(), case, case.time.values()[::-1])
    assert taken >= 0.6 * len(SEEDS)


@pytest.mark.parametrize("loss", [{}, {"relaxation": {"T1": 3e4, "T2": 2e4}}])
@pytest.mark.parametrize("shape", ["gaussian", "square", "formula"])
def test_a_batch_whose_members_differ_in_everything(shape, loss):
    """One is far off resonance, one has no drive, and one is too short for a stride."""
    envelope = {
        "gaussian": {"shape": "gaussian", "center": 1e4, "sigma": "w/4"},
        "square": {"shape": "square", "start": 0.1, "stop": "w"},
        "formula": {"shape": "formula", "expression": "sin(pi*t/w)^2", "start": 0, "stop": "w"},
    }[shape]
    drive = envelope | {"amplitude": "a", "frequency": "f"}
    parameters = {"a": 1e-3, "f": 1, "w": 1e4}
    case = Case(parameters=parameters, coupling=[drive], time={"stop": 2e4}, **loss).at(
        a=np.array([3e-4, 1e-3, 0, 2e-3, 1e-3, 1e-7]),
        f=np.array([1, 1.001, 1, 0.7, 1, 1.0002]),
        w=np.array([2e4, 1.5e4, 1e4, 1.8e4, 90, 1.9e4]),
    )
    assert agrees(case.generator(), case, np.array([0, 50, 7777.7, 2e4]))


def test_the_first_of_equal_peaks_counts_after_a_hundred_million_cycles():
    """A resonant carrier that rotates has P = sin²(g·t)."""
    stop = 6e8
    drive = {"shape": "square", "start": 0, "stop": stop, "frequency": 1, "rotating": True}
    generator = Case(coupling=[drive | {"amplitude": 20 / stop}], time={"stop": stop}).generator()
    times = np.linspace(0, stop, 11)
    maps = evolve(generator, 0.0, stop, 1e-6, outputs=11).at(times, [Probe([1 + 0j, 0j])])
    P = np.abs(maps.values[1, 0, :, 0]) ** 2
    assert np.abs(P - np.sin(20 * times / stop) ** 2).max() < maps.error[0] < 1e-6
    assert maps.peaks.height.item() == pytest.approx(1, abs=2e-10)
    assert maps.peaks.time.item() == pytest.approx(math.pi / 40 * stop, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_sampled_peak_is_flagged_and_is_close(seed, monkeypatch):
    monkeypatch.setattr(strides, "_AFFORDABLE", 0)
    monkeypatch.setattr(torus_peaks, "_MOST_BOXES", 0)
    case = Case(**two_tones(np.random.default_rng([seed, 7])))
    generator, span = case.generator(), (case.start, case.stop, 1e-12)
    probe = energy_probe(generator, case.state)
    found, exact = Strides(generator, *span).peak(probe), Walk(generator, *span).peak(probe)
    assert found.sampled
    assert -1e-9 < exact.height.item() - found.height.item() < 1e-4


def test_what_does_not_converge_or_pay_is_walked():
    def chosen(outputs=11, **keys):
        return type(
            evolve(Case(**keys, time={"stop": 2e7}).generator(), 0, 2e7, 1e-7, None, outputs)
        )

    tones = [{"amplitude": 0.05, "frequency": math.sqrt(k)} for k in (1, 2, 3)]
    assert chosen(coupling=tones[:2]) is Strides
    assert chosen(10**7, coupling=tones[:2]) is Walk
    assert chosen(coupling=tones) is Walk


LINE = {"amplitude": "a", "frequency": "f"}
FITTED = {
    "a line": {"coupling": [LINE], "relaxation": {"T1": 9e4, "T2": 5e4}},
    "a pulse": {"coupling": [LINE | {"shape": "gaussian", "center": 4e4, "sigma": "2/a"}]},
    "steps": {
        "sequence": [
            LINE | {"duration": 5e4, "detuning": "a/7"},
            {"angle": 1, "duration": 0},
            {"wait": 100.5},
            LINE | {"duration": 4e4},
        ]
    },
}


@pytest.mark.parametrize("keys", FITTED.values(), ids=FITTED)
def test_derivatives_agree_with_the_walks(keys, monkeypatch):
    monkeypatch.setattr(
        Strides, "if_faster", lambda walk, *_, **__: Strides(walk.generator, 0.0, 9e4, 1e-9)
    )
    case = Case(parameters={"a": 2e-4, "f": 1.0}, **keys, time={"stop": 9e4}, tolerance=1e-9)
    observer = Observer(case, {"f": np.array([1, 1.0003])}, [*map(Variable, ("a", "f", "S1"))])
    times = np.array([[0], [1234.5], [6e4], [9e4]])
    motions, _ = observer.motions(lambda _: times, None)
    walk = Walk(walked(observer.case), 0.0, 9e4, case.tolerance)
    found, exact = derivative_by_strides(walk, times, motions), walk.derivative(times, motions)
    errors = np.abs(found.maps.slope - exact.maps.slope).max(axis=(1, 2, 3, 4))
    assert np.all(errors <= found.error) and np.all(found.error < 1e-7 * exact.scale)
    assert np.abs(found.maps.value - exact.maps.value).max() < 1e-9


def test_a_key_that_moves_an_edge_is_left_to_the_walk():
    pulse = {"shape": "square", "amplitude": 1e-6, "frequency": 1, "start": 0, "stop": 5e6}
    observer = Observer(Case(coupling=[pulse], time=[6e6]), None, [Variable("coupling.0.stop")])
    times = np.array([[6e6]])
    walk, (motions, _) = (
        Walk(observer.generator, 0.0, 6e6, 1e-7),
        observer.motions(lambda _: times, None),
    )
    assert Strides.if_faster(walk, 1, True) and derivative_by_strides(walk, times, motions) is None


def test_a_trace_and_a_scan_say_that_they_went_by_strides():
    keys = {"g": 5e-6, "omega": 1, "pulse": {"center": 5e5, "sigma": 1e5}, "tolerance": 1e-8}
    case = Case(**keys, time={"stop": 1e6, "points": 11})
    trace, exact = solve(case), solved_by(Walk, case)
    assert np.abs(trace.U - exact.U).max() < trace.error_estimate
    points = scan(Case(**keys, time={"stop": 1e6}, scan={"g": [5e-6, 2e-5]}))
    assert points.max_P[0] == pytest.approx(exact.battery.peak_energy, abs=1e-9)
    for result in (trace, points):
        assert "strides" in result.notes[0] and not result.warnings


@pytest.mark.parametrize(
    ("keys", "axes"),
    [
        ({"relaxation": {"T1": 3e4}}, {"time.stop": [0, 9e3, 9.1e3, 2e4], "S1": [1, 1.0002]}),
        ({"initial": [0.6, 0.8j]}, {"coupling.0.stop": [50, 9e3, 15e3, 3e4]}),
    ],
)
def test_points_that_share_a_run_agree_with_the_walk(keys, axes):
    pulse = {"shape": "square", "amplitude": 4e-4, "frequency": 1, "start": 7, "stop": 2e4}
    case = Case(coupling=[pulse], time={"stop": 2e4}, **keys, scan=axes)
    with strategies.eager_strides():
        found, exact = scan(case), strategies.walked(scan, case)
    assert found.notes and not exact.notes
    for name in ("max_P", "max_delta_E", "final_P"):
        assert np.all(np.abs(getattr(found, name) - getattr(exact, name)) <= found.error), name
    assert found.t_at_max == pytest.approx(exact.t_at_max, abs=1e-3)


def test_the_peak_of_a_very_long_average_is_sampled_and_says_so():
    """Each member of a rotating drive follows Rabi's formula."""
    stop, g, drive = 6e7, 4e-8, {"frequency": 1, "rotating": True}
    spread = {"coupling.0.amplitude": {"offsets": [-g / 5, g / 5]}}
    drives = [drive | {"amplitude": g}, {"amplitude": 1e-15, "frequency": 1}]
    found = solve(Case(coupling=drives, average=spread, time=[stop], tolerance=1e-6))
    P = np.mean(np.sin(np.outer([0.8 * g, 1.2 * g], np.linspace(0, stop, 100_001))) ** 2, axis=0)
    assert found.battery.peak_energy == pytest.approx(P.max(), abs=1e-6)
    assert "sample" in found.notes[-1]
