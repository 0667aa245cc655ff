"""The examples with relaxation, against the known answers that their comments give."""

import numpy as np
import pytest
from scipy.special import jv

from qspin_cli import load, scan, solve

from support.data import ROOT
from support.results import distance


def example(name):
    return load(ROOT / "examples" / f"{name}.yaml")[name]


def test_damped_rabi_is_torreys_solution():
    trace, W, T1, T2 = solve(example("damped-rabi")), 0.2, 50, 40
    damping, beat = (1 / T1 + 1 / T2) / 2, np.sqrt(W**2 - (1 / T1 - 1 / T2) ** 2 / 4)
    ringing = np.cos(beat * trace.t) + damping / beat * np.sin(beat * trace.t)
    assert distance(trace.P, 40 / 81 * (1 - np.exp(-damping * trace.t) * ringing)) < 1e-11
    assert pytest.approx(0.49383, abs=5e-6) == trace.steady.P


def test_the_interferogram_has_bessel_weighted_lines():
    """The sum of the lines' rates holds to about (g/omega0)² where they overlap little."""
    result, T1, T2 = scan(example("interferogram")), 400, 30
    n, e0, S1 = np.ix_(np.arange(-30, 31), result.e0, result.S1)
    saturation = ((0.04 * jv(n, e0)) ** 2 * T1 * T2 / (1 + ((S1 - n) * T2) ** 2)).sum(axis=0)
    expected = saturation / 2 / (1 + saturation)
    assert expected.max() > 0.45
    assert distance(result.steady_P, expected) < 0.01


def test_mollows_triplet_and_antibunching():
    """The limit of a strong drive, whose corrections are of the order of 1/(g·T1) = 0.05."""
    trace, rate = solve(example("mollow")), 1 / 20
    detuning = trace.emission.frequency - 100
    lines = [(1 / 4, rate / 2, 0), (1 / 8, 3 * rate / 4, -1), (1 / 8, 3 * rate / 4, 1)]
    triplet = sum(a * w / np.pi / (w**2 + (detuning - center) ** 2) for a, w, center in lines)
    assert distance(trace.emission.spectrum, triplet) < 0.03 * triplet.max()
    side, middle = trace.emission.spectrum[[200, 400]]
    assert side / middle == pytest.approx(1 / 3, rel=0.01)
    tau, beat = trace.g2.tau, np.sqrt(1 - rate**2 / 16)
    ringing = np.cos(beat * tau) + 0.75 * rate / beat * np.sin(beat * tau)
    assert distance(trace.g2.value, 1 - np.exp(-0.75 * rate * tau) * ringing) < 1e-3
