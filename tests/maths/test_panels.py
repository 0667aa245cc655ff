import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qspin_cli.maths import angles, chebyshev, extrema, gauss
from qspin_cli.maths import extrema as torus_extrema
from qspin_cli.maths.angles import closest_turns, low_ratios
from qspin_cli.model.noise import QuarterPeriod

from support.results import distance


@pytest.mark.parametrize("size", [20, 33, 48])
def test_rule_analyses_and_interpolates_an_exponential(size):
    rule, x = chebyshev.rule(size), np.array([0, 0.123, 0.5, 1])
    values = np.exp(3j * rule.nodes)
    series = np.polynomial.Chebyshev(chebyshev.transform(rule.analysis, values), domain=[0, 1])
    assert distance(series(x), np.exp(3j * x)) < 2e-15
    assert distance(values @ rule.interpolation(x), np.exp(3j * x)) < 2e-15


@given(st.floats(1e-3, 1e6), st.floats(-1e9, 1e9))
def test_reduced_product_keeps_the_digits_of_a_large_angle(frequency, time):
    with mpmath.workdps(50):
        exact = complex(mpmath.expj(mpmath.mpf(frequency) * time))
    found = angles.phasor(angles.reduced_product(frequency, np.array([time])))[0]
    assert abs(found - exact) < 2e-15 + 2.0**-77 * abs(frequency * time)


@pytest.mark.parametrize("size", [8, 16, 24])
def test_gauss_rule_is_exact_for_its_polynomials(size):
    rule, x = gauss.rule(size), np.array([-1, -0.37, 0.123, 1])
    assert rule.weights @ rule.nodes ** (2 * size - 2) == pytest.approx(
        2 / (2 * size - 1), rel=1e-14
    )
    assert distance(rule.integration @ rule.nodes ** (size - 1), rule.points**size / size) < 1e-16
    assert distance(rule.points ** (size + 1) @ rule.interpolation(x), x ** (size + 1)) < 2e-15
    assert (
        distance(rule.tail @ rule.nodes ** (size - 3), 0)
        < 1e-16
        < abs(rule.tail @ np.cos(40 * rule.nodes)).max() / 1e12
    )


@given(st.floats(0, 1), st.floats(1, 20))
def test_maximum_between_nodes(place, rate):
    x = chebyshev.rule(63).nodes
    value, found = extrema.maxima((np.cos(rate * (x - place)) - (x - place) ** 2)[:, None])
    assert value[0] == pytest.approx(1, abs=1e-12)
    assert found[0] == pytest.approx(place, abs=1e-6)


@pytest.mark.parametrize("height", [-3, 0, 1])
def test_the_highest_hump_need_not_hold_the_highest_sample(height):
    place, rate = np.random.default_rng(0).uniform([0, 10], [1, 40], (300, 2)).T
    x = chebyshev.rule(63).nodes[:, None] - place
    values, found = extrema.maxima(height - 1 + np.cos(rate * x) - 1e-5 * x**2)
    assert distance(values, height) < 1e-10
    assert distance(found, place) < 1e-6


def test_first_of_equal_maxima():
    samples = np.sin(16 * chebyshev.rule(63).nodes)[:, None]
    assert extrema.maxima(samples, tie=1e-10)[1][0] == pytest.approx(np.pi / 32)


def test_torus_maximum_is_above_a_fine_grid_and_close_to_it():
    rng, x = np.random.default_rng(1), np.linspace(0, 2 * np.pi, 700)
    series = rng.normal(size=(8, 7, 5)) * np.exp(-np.abs(np.arange(-3, 4)))[:, None]
    waves = [np.exp(1j * np.outer(x, np.arange(count))) for count in (7, 5)]
    gridded = (np.abs(waves[0] @ series @ waves[1].T) ** 2).max(axis=(1, 2))
    ratio = torus_extrema.highest(series) / gridded
    assert np.all((ratio > 1 - 1e-12) & (ratio < 1 + 1e-4))


def test_long_series_by_fft():
    rng = np.random.default_rng(2)
    series, x = (
        rng.normal(size=(2, 900)) + 1j * rng.normal(size=(2, 900)),
        np.append(rng.random(50), [0, 1]),
    )
    direct = (np.exp(0.5j * np.pi * np.outer(x, np.arange(900))) @ series.T).real
    assert distance(QuarterPeriod(series)(x), direct) < 2e-11


def test_low_ratios():
    p, q = low_ratios(np.array([0.45 / 2, 0.3 / 0.1, 511 / 512, 2**0.5, 1 / 513, 0.5 + 1e-12]), 512)
    assert list(zip(p, q, strict=True)) == [(9, 40), (3, 1), (511, 512), (0, 0), (0, 0), (0, 0)]


@given(st.floats(-7, 7), st.floats(-7, 7), st.integers(1, 3000))
def test_closest_turns_against_trying_them_all(step, offset, count):
    misses = np.abs(np.angle(np.exp(1j * (step * np.arange(count) + offset))))
    assert misses[list(closest_turns(step, offset, count))].min() <= misses.min() + 1e-11


@pytest.mark.parametrize("sign", [1, -1])
def test_torus_extremes_do_not_depend_on_the_grid(sign):
    """Padding refines the grid. The series have many humps, and ridges that are nearly flat."""
    rng = np.random.default_rng(3)
    series = rng.normal(size=(60, 9, 5)) * 10.0 ** -rng.uniform(0, 3, size=(60, 9, 1))
    series[:, 4, 2] += 6
    coarse, fine = (
        torus_extrema.highest(np.pad(series, [(0, 0), (k, k), (k, k)]), sign) for k in (0, 12)
    )
    assert distance(coarse, fine) < 1e-9 * np.abs(fine).max()
