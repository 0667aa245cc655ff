"""Lines under a deep modulation, and scans of two tones whose levels coincide."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import find_peaks
from scipy.special import jv

from qspin_cli import Case, scan, solve

from support.results import distance

UNSPLIT = {"S1": 0, "g": 0.1, "e0": 0.5}


def tone(amplitude, frequency, phase=0.0, **more):
    return {"amplitude": amplitude, "frequency": frequency, "phase": phase, **more}


def highest_within(keys, length, points):
    """The largest P and ΔE of a trace."""
    trace = solve(Case(**keys, time={"stop": length, "points": points}, tolerance=1e-9))
    return trace.P.max(), trace.delta_E.max()


def test_deep_modulation():
    result = scan(Case(g=0.145, e0=26.7, omega0=0.1, scan={"S1": "0.59:0.99:101"}))
    lines = result.resonances
    assert lines.n_omega0.tolist() == [6, 7, 8, 9]
    assert distance(lines.center, [0.6, 0.7, 0.8, 0.9]) < 1e-4
    assert distance(lines.rabi_frequency / np.abs(0.145 * jv([6, 7, 8, 9], 267)), 1) < 0.1
    assert not result.warnings


def test_deep_modulation_along_its_frequency():
    result = scan(Case(g=0.01, e0=40, scan={"omega0": [0.105, 0.19]}))
    assert result.resonances.n_omega0.tolist() == [9, 8, 7, 6]
    assert distance(result.resonances.center, 1 / np.arange(9, 5, -1)) < 1e-4
    assert not result.warnings


@pytest.mark.parametrize(
    ("fixed", "request_", "orders"),
    [
        ({"omega": 2**0.5}, {"omega0": "0.6:0.8:41"}, [2]),
        ({"omega0": 0.7}, {"omega": "0.5:1.6:111"}, [1, 2]),
    ],
)
def test_without_a_splitting_the_lines_are_double(fixed, request_, orders):
    result = scan(Case(**UNSPLIT, **fixed, scan=request_))
    lines, at = result.resonances, fixed | dict.fromkeys(request_, result.resonances.center)
    assert lines.n_omega0.tolist() == orders
    assert distance(lines.n_omega0 * at["omega0"], at["omega"]) < 1e-15
    assert set(lines.status) == {"double"}
    assert np.isnan(lines.width).all()
    assert result.refined.max_P.max() > 0.999
    assert not result.status.any()
    assert not result.warnings


@pytest.mark.parametrize("omega", [0.5, 0.51, 0.52, 0.7, 0.9, 1.13])
def test_a_degenerate_period_has_the_maximum_of_that_period(omega):
    keys = UNSPLIT | {"omega0": 0.7, "omega": omega}
    result = scan(Case(**keys, scan={"g": [0.1]}))
    assert result.max_P[0] == pytest.approx(highest_within(keys, 200 * math.pi, 80001)[0], abs=1e-6)
    assert result.error[0] < 1e-10


@pytest.mark.parametrize(
    "keys",
    [
        UNSPLIT | {"omega0": 0.6, "omega": 2**0.5},
        {"S1": 0, "g": 0.25, "e0": -2.7, "omega0": 0.83, "omega": 0.9**0.5},
        {
            "S1": 0.5,
            "level": [tone(0.5, 0), tone(0.9, 0.6, 1)],
            "coupling": [tone(0.1 + 0.2j, 2**0.5, 2)],
            "initial": [0.6, 0.48 + 0.64j],
        },
    ],
)
def test_without_a_splitting_the_modes_keep_their_relative_phase(keys):
    result = scan(Case(**keys, scan={"S0": [0]}))
    found = np.array([result.max_P[0], result.max_delta_E[0]])
    met = highest_within(keys, 2e4, 200003)
    assert np.all(found >= np.subtract(met, 1e-6))
    assert found == pytest.approx(met, rel=5e-4)


@pytest.mark.parametrize("carrier", [1.0, 2**0.5])
def test_two_rotating_carriers_on_either_side_of_the_resonance(carrier):
    coupling = [tone(0.03, carrier + side, 3 * side, rotating=True) for side in (-0.2, 0.2)]
    keys = {"S1": carrier, "coupling": coupling, "initial": [0.6, 0.48 + 0.64j]}
    result = scan(Case(**keys, scan={"S0": [0]}))
    met = highest_within(keys, 20 * math.pi, 8001)
    assert (result.max_P[0], result.max_delta_E[0]) == pytest.approx(met, abs=1e-6)
    assert not result.warnings


def test_a_line_of_three_carrier_photons_is_warned_of():
    result = scan(Case(S1=0, g=0.077, e0=0.8, omega0=0.5, scan={"omega": "0.8001:0.86:61"}))
    assert not len(result.resonances.center)
    assert "one carrier photon" in result.resonances.cut_off
    assert any("omega = 0.833" in text and "several carrier" in text for text in result.warnings)


@st.composite
def dense_scans(draw):
    def between(low, high):
        return low * (high / low) ** (draw(st.integers(0, 997)) / 997)

    g, low, one_tone = between(0.01, 0.2), between(0.15, 0.6), 1200
    kind = draw(st.sampled_from(["S1", "omega0", "omega", "two tones", "unsplit"]))
    if kind == "S1":
        keys = {"g": g, "e0": between(0.3, 30), "omega0": low}
        return keys, "S1", np.linspace(-low / 2, 4.4 * low, one_tone)
    if kind == "omega0":
        keys = {"g": g, "e0": between(0.3, 12), "S1": between(0.3, 2)}
        return keys, "omega0", np.linspace(low, 2.5 * low, one_tone)
    if kind == "omega":
        return {"g": 5 * g}, "omega", np.linspace(low, 3 * low, one_tone)
    keys = {"g": g / 3, "e0": between(0.2, 1), "omega": between(1, 1.9) * math.pi / 3}
    keys["S1"] = float(kind == "two tones")
    return keys, "omega0", np.linspace(low + 0.3, low + 0.6, 150)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(dense_scans())
def test_every_peak_is_a_line_or_is_warned_of(drawn):
    keys, name, x = drawn
    result = scan(Case(**keys, scan={name: x}))
    lines, known = result.resonances, np.isfinite(result.mean_P)
    peaks = x[known][find_peaks(result.mean_P[known], height=0.2, prominence=0.05)[0]]
    # A double line has fringes out to a few times its rate. One that overlaps has no width.
    rate = np.fmax(lines.rabi_frequency, lines.leading_rate)
    reach = np.where(np.isnan(lines.width), 4 * rate, lines.width) + 2 * (x[1] - x[0])
    explained = (np.abs(peaks[:, None] - lines.center) <= np.nan_to_num(reach)).any(axis=1)
    crowded = len(peaks) > len(lines.center) and "double" not in lines.status
    if crowded or not explained.all():
        assert any("line" in text and "status" not in text for text in result.warnings)
    elif len(peaks) == len(lines.center):
        assert not any("not in the list" in text for text in result.warnings)
