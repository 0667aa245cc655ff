import numpy as np
import pytest
from scipy.special import sici

from qspin_cli.maths.angles import Instants
from qspin_cli.model import spectra
from qspin_cli.model.noise import Noise

from support.results import distance

TIMES = np.linspace(0, 50, 21)


def covariance(spectrum, of):
    """Row k of the identity is mode k alone."""
    modes = of(Noise(spectrum, np.eye(spectrum.modes)), Instants.at(TIMES))
    return modes @ modes.T


def test_erratum_brownian_covariance_is_the_lesser_time():
    found = covariance(spectra.white(1.0, 50, 400), Noise.primitive)
    assert distance(found, np.minimum.outer(TIMES, TIMES)) < 0.03


def test_erratum_noise_fundamental_is_a_quarter_wave():
    assert spectra.white(1.0, 40, 11).frequencies[0] == np.pi / 80


def test_ornstein_uhlenbeck_covariance():
    found = covariance(spectra.ornstein_uhlenbeck(2.0, 7.0, 50, 1001), Noise.sample)
    assert distance(found, 4 * np.exp(-np.abs(TIMES[:, None] - TIMES) / 7)) < 0.02


@pytest.mark.parametrize(("low", "high"), [(1e-4, 3), (0.5, 2), (1e-3, 1e-2)])
def test_one_over_f_covariance(low, high):
    lags = np.abs(TIMES[:, None] - TIMES) + 1e-12
    exact = (sici(high * lags)[1] - sici(low * lags)[1]) / np.log(high / low)
    assert distance(covariance(spectra.one_over_f(1.0, low, high, 50), Noise.sample), exact) < 1e-4


@pytest.mark.parametrize(
    "spectrum", [spectra.white(0.3, 50, 2000), spectra.ornstein_uhlenbeck(1.0, 2.0, 50, 1500)]
)
def test_fast_transform_equals_the_sum_of_the_modes(spectrum):
    Z, shifts = spectra.draw_coefficients(3, range(2), spectrum.modes), spectrum.odd * np.pi / 2
    half = np.outer(TIMES, spectrum.frequencies) / 2
    integrals = TIMES[:, None] * np.sinc(half / np.pi) * np.cos(half - shifts)
    assert (
        distance(
            Noise(spectrum, Z).primitive(Instants.at(TIMES)), integrals @ (spectrum.weights * Z).T
        )
        < 1e-12
    )


def test_a_coefficient_depends_on_seed_realization_and_mode_alone():
    everything = spectra.draw_coefficients(7, range(200), 30)
    assert np.array_equal(spectra.draw_coefficients(7, range(63, 130), 11), everything[63:130, :11])
    assert not np.any(spectra.draw_coefficients(8, range(200), 30) == everything)
    assert len(np.unique(everything)) == everything.size
    assert abs(everything.mean()) < 0.05
    assert abs(everything.std() - 1) < 0.05


def test_a_seed_keeps_its_meaning():
    """Result files store the seed in place of the realizations that they leave out."""
    stream = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(1,)))
    assert (
        spectra.draw_coefficients(1, range(66, 67), 3)[0].tolist()
        == stream.standard_normal((3, 64))[:, 2].tolist()
    )
