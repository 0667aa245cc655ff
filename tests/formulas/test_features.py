"""Formulas with the rest of qspin: scans, periods, noise, sequences, shards and new shapes."""

import math
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.linalg import expm

from qspin_cli import Case, InputError, load, scan, solve
from qspin_cli.case.drives import SHAPES, ShapeKeys

from support.formulas import term
from support.results import distance

PULSE = {
    "parameters": {"w": 2, "c": 5, "a": 0.4},
    "level": [term("0.3*abs(t - c)^a")],
    "coupling": [term("a*sech((t - c)/w)*(2 + sign(t - 2*w))", frequency=1, stop="4*w")],
    "time": {"stop": 12, "points": 2},
}


@pytest.mark.parametrize(
    "axes",
    [
        {"w": [0.5, 1.7, 2.9], "c": [0, 3.3, 14]},
        {"a": [0, 0.5, 1, 2]},
        {"coupling.0.delay": [-1, 0, 0.1, 20]},
        {"coupling.0.start": [-1, 4, 8], "S1": [0.5, 1]},
        {"time.stop": [0.5, 4, 11], "w": [1, 2]},
    ],
    ids=str,
)
def test_a_batch_is_its_points(axes):
    case = Case(**PULSE, scan=axes)
    result = scan(case, compare="full")
    for index in np.ndindex(result.final_P.shape):
        named = zip(case.scan.names, index, strict=True)
        point = case.at(**{name: float(axes[name][k]) for name, k in named})
        single = solve(Case.read(point.plain() | {"scan": None}))
        assert result.final_P[index] == pytest.approx(single.P[-1], abs=1e-11)
    assert result.ode.agrees


def test_a_scanned_area_takes_the_place_of_the_default_amplitude():
    pulse = term("t*(2 - t)", start=0, stop=2)
    result = scan(Case(S1=0, coupling=[pulse], time=[3], scan={"coupling.0.area": [0.5, 1, 2]}))
    assert distance(result.final_P, np.sin([0.5, 1, 2]) ** 2) < 1e-12


def with_tone(is_formula, **keys):
    """The same H, by a periodic formula or by tones."""
    level = term("0.4*cos(w*t) + 0.2*cos(2*w*t)", period="2*pi/w")
    tones = [{"amplitude": 0.4, "frequency": "w"}, {"amplitude": 0.2, "frequency": "2*w"}]
    return Case(parameters={"w": 0.6}, g=0.1, level=[level] if is_formula else tones, **keys)


@pytest.mark.parametrize("others", [{}, {"relaxation": {"T1": 30}}])
def test_a_period_gives_scans_over_all_time_and_steady_states(others):
    ours = scan(with_tone(True, scan={"w": "0.3:1.2:7"}, **others), compare="full")
    theirs = scan(with_tone(False, scan={"w": "0.3:1.2:7"}, **others))
    assert distance(ours.max_P, theirs.max_P) < 1e-10
    assert not others or distance(ours.steady_P, theirs.steady_P) < 1e-10
    assert ours.ode.agrees


def test_a_period_gives_the_emission_spectrum():
    keys = {"relaxation": {"T1": 5}, "emission": "0.5:1.5:5", "g2": "0:4:3"}
    ours, theirs = (solve(with_tone(is_formula, **keys)) for is_formula in (True, False))
    assert distance(ours.emission.spectrum, theirs.emission.spectrum) < 1e-9


def test_a_period_gives_long_times():
    up, down = (expm(-1j * np.array([[0.7 * s, 0.2], [0.2, 1]])) for s in (1, -1))
    wave = term("0.7*sign(1 - mod(t, 2))", period=2)
    result = solve(Case(g=0.2, level=[wave], time=[4e6 + 1], tolerance=1e-7))
    exact = up @ np.linalg.matrix_power(down @ up, 2_000_000)
    assert distance(result.U[0], exact) <= result.error_estimate < 1e-7


def test_the_steady_state_of_a_square_wave():
    wave = term("0.7*sign(sin(pi*t))", period=2)
    keys = {"g": 0.2, "level": [wave], "relaxation": {"T1": 4}}
    steady = scan(Case(**keys, scan={"S1": [0.5, 1]}), compare="full")
    late = scan(Case(**keys, scan={"S1": [0.5, 1], "t_max": 300}))
    assert distance(steady.steady_bloch, late.final_bloch) < 1e-10
    assert steady.ode.agrees


@pytest.mark.parametrize("scanned", [False, True])
def test_noise_acts_as_with_the_built_in_shape(scanned):
    def P(shape):
        noise = {"gamma": 0.1, "modes": 8, "seed": 1, "realizations": 4}
        keys = {"parameters": {"w": 2}, "coupling": [shape], "noise": noise, "time": {"stop": 12}}
        if scanned:
            return scan(Case(**keys, scan={"w": [1, 2, 3]})).max_P
        result = solve(Case(**keys), compare="full")
        assert result.ode.agrees
        return result.P

    built_in = {"shape": "sech", "center": 6, "width": "w", "amplitude": 0.3}
    assert distance(P(term("0.3*sech((t - 6)/w)")), P(built_in)) < 1e-11


def test_a_step_counts_t_from_its_start():
    step = term("sqrt(t)*(d - t)", duration="d", angle="pi/9")
    sequence = [{"wait": 1e3}, {"repeat": 3, "steps": [{"wait": 0.1}, step]}]
    keys = {"parameters": {"d": 0.7}, "S1": 0, "sequence": sequence}
    assert solve(Case(**keys)).P[-1] == pytest.approx(0.25, abs=1e-11)
    assert distance(scan(Case(**keys, scan={"d": [0.1, 0.7, 3]})).final_P, 0.25) < 1e-11
    with pytest.raises(InputError, match=r"sequence\.1\.expression: is infinite at t = 0\.5"):
        Case(sequence=[{"wait": 3}, term("1/(t - 0.5)", duration=1)])


def test_shards_merge_and_the_stored_spec_replays(qspin):
    Path("a.yaml").write_text(
        "parameters: {w: 1}\n"
        'coupling: [{shape: formula, expression: "max(0, 1 - abs(t - 5)/w)", frequency: 1}]\n'
        'scan: {w: "0.5:3:40", t_max: 10}\n'
    )
    whole = scan(*load("a.yaml").values())
    for k in range(2):
        qspin("solve", "a.yaml", "--shard", f"{k}/2", "-o", f"part{k}.h5", "--workers", 1)
    qspin("merge", "part0.h5", "part1.h5", "-o", "all.h5")
    with h5py.File("all.h5") as file:
        group = next(iter(file.values()))
        assert distance(group["final_P"][:], whole.final_P) < 1e-13
        Path("again.yaml").write_text(group.attrs["spec"])
    assert "abs(t - 5)/w" in " ".join(Path("again.yaml").read_text().split())
    assert np.array_equal(scan(*load("again.yaml").values()).final_P, whole.final_P)


@pytest.fixture
def lorentzian(monkeypatch):
    entry = ShapeKeys(("width",), ("area",), "1/(1 + ((t - center)/width)^2)", "pi*width")
    monkeypatch.setitem(SHAPES, "lorentzian", entry)


def test_a_new_shape_is_one_entry(lorentzian):
    pulse = {"shape": "lorentzian", "center": 50, "width": 0.1, "area": 1}
    keys = {"S1": 0, "coupling": [pulse], "time": [100]}
    widths = np.array([0.1, 1, 3])
    exact = np.sin(2 / math.pi * np.arctan(50 / widths)) ** 2
    result = solve(Case(**keys), compare="full")
    assert result.P[0] == pytest.approx(exact[0], abs=1e-12)
    assert result.ode.agrees
    assert not result.warnings
    assert distance(scan(Case(**keys, scan={"coupling.0.width": widths})).final_P, exact) < 1e-12
    step = {"shape": "lorentzian", "width": 0.1, "duration": 2, "angle": "pi/2"}
    result = solve(Case(S1=0, sequence=[{"wait": 5}, step]), compare="full")
    assert result.P[-1] == pytest.approx(0.5, abs=1e-12)
    assert result.ode.agrees


def test_a_new_shape_has_derivatives(lorentzian):
    """With S1 = 0, P = sin²θ, where θ is the integral of the pulse from 0 to t."""
    area, width, center, t = 1.1, 0.7, 3.0, np.array([2.5, 4.0, 9.0])
    pulse = {"shape": "lorentzian", "center": center, "width": width, "area": area}
    ends = np.array([t - center, 0 * t - center])
    theta = area / math.pi * np.subtract(*np.arctan(ends / width))
    slopes = {
        "coupling.0.area": theta / area,
        "coupling.0.width": -area / math.pi * np.subtract(*(ends / (width**2 + ends**2))),
        "coupling.0.center": -area / math.pi * np.subtract(*(width / (width**2 + ends**2))),
    }
    result = solve(Case(S1=0, coupling=[pulse], time=t, derivatives=list(slopes)))
    assert not result.warnings
    for name, slope in slopes.items():
        assert distance(result.derivatives[name].P, np.sin(2 * theta) * slope) < 1e-10, name

    # A step of a sequence that lasts 2 holds the pulse from −1 to 1.
    step = {"shape": "lorentzian", "width": width, "area": area, "duration": 2}
    result = solve(Case(S1=0, sequence=[{"wait": 5}, step], derivatives="sequence.1.width"))
    theta, slope = 2 * area / math.pi * math.atan(1 / width), -2 * area / math.pi / (1 + width**2)
    found = result.derivatives["sequence.1.width"].P[-1]
    assert found == pytest.approx(math.sin(2 * theta) * slope, abs=1e-10)
