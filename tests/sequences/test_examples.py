"""The examples of sequences against their known answers."""

from dataclasses import replace

import numpy as np
import pytest

from qspin_cli import load, scan

from support.data import ROOT


def coherence(noise, T, flips):
    """exp(−χ) under Ornstein–Uhlenbeck noise, where χ is half the variance of the phase."""
    edges = np.array([0, *flips, 1]) * T / noise.tau
    signs, lengths = (-1.0) ** np.arange(len(edges) - 1), np.diff(edges)
    weights, gaps = -signs * np.expm1(-lengths), edges[:-1, None] - edges[1:]
    across = weights @ np.tril(np.exp(-np.abs(gaps)), -1) @ weights
    return np.exp(
        -((noise.sigma * noise.tau) ** 2) * (np.sum(lengths + np.expm1(-lengths)) + across)
    )


def even(n):
    return (np.arange(n) + 0.5) / n


def uhrig(n):
    return np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


@pytest.mark.parametrize(
    ("file", "name", "axis", "known"),
    [
        ("ramsey-echo", "ramsey", {"tau": [10, 21, 42]}, lambda T: (np.cos(0.3 * T), T, [])),
        ("ramsey-echo", "echo", {"tau": [42, 100, 160]}, lambda T: (1, T, [0.5])),
        ("decoupling", "cpmg", {"T": [40, 120]}, lambda T: (1, T, even(8))),
        ("decoupling", "xy8", {"T": [40, 120]}, lambda T: (1, T, even(8))),
        ("decoupling", "uhrig", {"T": [40, 120]}, lambda T: (1, T, uhrig(8))),
        ("decoupling", "cpmg-by-number", {"n": [1, 4, 7]}, lambda n: (1, 60, even(n))),
        ("decoupling", "xy8-by-number", {"n": [8, 16]}, lambda n: (1, 60, even(n))),
        ("decoupling", "uhrig-by-number", {"n": [3, 6]}, lambda n: (1, 60, uhrig(n))),
    ],
)
def test_coherence_is_that_of_a_gaussian_phase(file, name, axis, known):
    case = load(ROOT / "examples" / f"{file}.yaml")[name]
    result = scan(replace(case, scan=axis))
    assert not result.warnings
    for x, P in zip(*axis.values(), result.final_P, strict=True):
        fringe, T, flips = known(x)
        W = coherence(case.noise, T, flips)
        variance = (1 + (2 * fringe**2 - 1) * W**4) / 2 - (fringe * W) ** 2
        error = np.sqrt(variance / case.noise.realizations) / 2
        assert pytest.approx((1 + fringe * W) / 2, abs=4 * error + 1e-3) == P


def test_bb1_cancels_an_amplitude_error_to_the_sixth_order():
    plain, bb1 = (scan(case) for case in load(ROOT / "examples/bb1.yaml").values())
    c = np.cos(np.pi / 2 * plain.axes["gain"])
    assert plain.final_P == pytest.approx(1 - c**2, abs=1e-13)
    near = np.abs(c) < 0.05
    assert 1 - bb1.final_P[near] == pytest.approx(5 / 8 * c[near] ** 6, rel=0.01, abs=1e-14)


def test_check_prints_the_timeline(qspin):
    path = ROOT / "examples/decoupling.yaml"
    lines = [" ".join(x.split()) for x in qspin("check", path, "--case", "cpmg").stdout.split("\n")]
    assert "0 to 60 repeat × 8; the first:" in lines
    assert "3.75 to 3.75 ideal pulse, angle 3.14159, axis y" in lines
