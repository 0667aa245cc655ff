"""`qspin export --table drive`: the samples, and the case that plays them again."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from qspin_cli import Case, optimize, solve

from support.results import distance

GAUSSIAN = {"shape": "gaussian", "center": 5, "sigma": 1.5, "amplitude": 0.3}
SAMPLES = {"shape": "table", "samples": [0, 0.2 + 0.1j, -0.3j, 0], "dt": 3}
SPAN = {"S1": 4, "time": {"start": 1, "stop": 9, "points": 3}}


def played_again(qspin, result, dt, **keys):
    """The case with the keys that `export` prints."""
    result.save("r.h5")
    said = qspin("export", "r.h5", "--table", "drive", "--dt", dt, "-o", "a: b.csv").stdout
    return Case(**keys, **yaml.safe_load(said.split("drives:\n")[1]))


def test_the_samples_are_those_in_the_middle_of_each_interval():
    case = Case(e0=2, omega0=3, coupling=[GAUSSIAN | {"frequency": 4, "phase": 0.5}], **SPAN)
    with pytest.warns(UserWarning, match="dt is too long"):
        table = solve(case).to_pandas("drive", dt=3)
    assert list(table) == ["t", "level", "I", "Q"] and table.t.tolist() == [2.5, 5.5, 8.5]
    assert distance(table.level, 2 * np.cos(3 * table.t)) < 1e-14
    envelope = 0.3 * np.exp(-((table.t - 5) ** 2) / 4.5 + 0.5j)
    assert distance(table.I + 1j * table.Q, envelope) < 1e-14


@pytest.mark.parametrize(
    ("term", "dt", "warning"),
    [
        (GAUSSIAN, 50, "coupling are off by 100% of its area"),
        ({"shape": "square", "amplitude": 1, "start": 4.1, "stop": 4.2}, 1, "off by 100%"),
        ({"shape": "square", "amplitude": 1, "start": 4, "stop": 5, "frequency": 90}, 1, ""),
        (GAUSSIAN, 1, ""),
        ({"amplitude": 1}, 50, ""),
    ],
)
def test_samples_that_miss_the_drive_get_a_warning(qspin, term, dt, warning):
    solve(Case(coupling=[term], **SPAN)).save("r.h5")
    said = qspin("export", "r.h5", "--table", "drive", "--dt", dt).stderr
    assert warning in said and bool(said) == bool(warning)


@pytest.mark.parametrize(
    "drives",
    [
        {"g": 0.1, "omega": 4, "e0": 0.3, "omega0": 1},
        {"g": 0.1 + 0.2j, "omega": 4},
        {"coupling": [GAUSSIAN | {"frequency": 4, "drag": 0.4, "chirp": 0.1, "phase": 1}]},
        {"coupling": [GAUSSIAN | {"frequency": 4}, SAMPLES | {"frequency": 4, "mixer": True}]},
        {"coupling": [SAMPLES | {"frequency": 4, "rotating": True, "phase": 2}]},
        {"coupling": [SAMPLES, GAUSSIAN | {"phase": 1}]},
        {"sequence": [{"angle": 2, "duration": 3, "axis": "y", "frequency": 4}, {"wait": 5}]},
    ],
)
def test_the_file_plays_the_same_drive_to_second_order_in_dt(qspin, drives):
    trace = solve(Case(**drives, **SPAN))
    coarse, fine = (
        distance(solve(played_again(qspin, trace, dt, **SPAN)).U, trace.U) for dt in (0.1, 0.01)
    )
    assert fine < max(1e-11, coarse / 90) and fine < 1e-4


@pytest.mark.parametrize(
    ("smooth", "dt", "cost"), [({}, 0.25, 1e-13), ({"smooth": 0.3}, 0.02, 1e-8)]
)
def test_an_optimised_pulse_keeps_its_infidelity(qspin, smooth, dt, cost):
    table = {"shape": "table", "interpolation": "step", "dt": 1, "samples": [0.2 + 0.01j] * 8}
    keys = {"S1": 4, "time": {"stop": 8}, "target": {"state": [0, 1]}}
    best = optimize(
        Case(
            coupling=[table | smooth | {"frequency": 4, "mixer": True}],
            optimize={"vary": {"coupling.0.samples": [-1, 1]}},
            **keys,
        )
    )
    assert best.infidelity < 1e-9
    again = solve(played_again(qspin, best, dt, **keys))
    assert again.infidelity[-1] == pytest.approx(best.infidelity, abs=cost)


@pytest.mark.parametrize(
    ("case", "flags", "message"),
    [
        (
            "g: 1\nomega: 2\ncoupling: [{amplitude: 1}]",
            "--dt 1",
            "g has the carrier 2, and coupling.0 has no carrier",
        ),
        ("sequence: [{angle: 1, duration: 0}, {wait: 1}]", "--dt 1", "has an ideal pulse"),
        ("g: 1\nscan: {S1: [1, 2]}", "--dt 1", "has no one drive in time"),
        ("g: 1", "", "--dt: is missing"),
        ("g: 1", "--dt 0", "--dt: must be greater than 0"),
        ("g: 1", "--dt 1e-12", "--dt: 1e-12 gives 1e+12 rows"),
        ("g: 1", "--dt 1 --table main", "add --table drive"),
    ],
)
def test_what_no_samples_can_hold_is_refused(qspin, case, flags, message):
    Path("c.yaml").write_text(case + "\ntime: [1]")
    qspin("solve", "c.yaml", "--compare", "none")
    run = qspin("export", "outputs/c.h5", "--table", "drive", *flags.split(), status=2)
    assert message in run.stderr and not run.stdout
