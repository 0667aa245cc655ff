import numpy as np
import pytest
from scipy.special import sici

from qspin_cli.model import spectra
from qspin_cli.model.noise import NoiseRealizations

from support.results import distance

TIMES = np.linspace(0, 50, 21)


def primitive(noise):
    return noise.integral(TIMES[:, None])


def sample(noise, step=1e-5):
    return (
        (noise.integral(TIMES[:, None] + step) - noise.integral(TIMES[:, None] - step)) / 2 / step
    )


def covariance(spectrum, of):
    """Row k of the identity is mode k alone."""
    modes = of(NoiseRealizations(spectrum, np.eye(spectrum.modes)))
    return modes @ modes.T


def test_erratum_brownian_covariance_is_the_lesser_time():
    found = covariance(spectra.White(1.0).expansion(50, 400), primitive)
    assert distance(found, np.minimum.outer(TIMES, TIMES)) < 0.03


def test_erratum_noise_fundamental_is_a_quarter_wave():
    assert spectra.White(1.0).expansion(40, 11).frequencies[0] == np.pi / 80


def test_ornstein_uhlenbeck_covariance():
    found = covariance(spectra.OrnsteinUhlenbeck(2.0, 7.0).expansion(50, 1001), sample)
    assert distance(found, 4 * np.exp(-np.abs(TIMES[:, None] - TIMES) / 7)) < 0.02


@pytest.mark.parametrize(("low", "high"), [(1e-4, 3), (0.5, 2), (1e-3, 1e-2)])
def test_one_over_f_covariance(low, high):
    lags = np.abs(TIMES[:, None] - TIMES) + 1e-12
    exact = (sici(high * lags)[1] - sici(low * lags)[1]) / np.log(high / low)
    assert (
        distance(covariance(spectra.OneOverF(1.0, low, high).expansion(50, 0), sample), exact)
        < 1e-4
    )


@pytest.mark.parametrize(
    "spectrum",
    [
        spectra.White(0.3).expansion(50, 2000),
        spectra.OrnsteinUhlenbeck(1.0, 2.0).expansion(50, 1500),
    ],
)
def test_fast_transform_equals_the_sum_of_the_modes(spectrum):
    Z, shifts = spectra.draw_coefficients(3, range(2), spectrum.modes), spectrum.odd * np.pi / 2
    half = np.outer(TIMES, spectrum.frequencies) / 2
    integrals = TIMES[:, None] * np.sinc(half / np.pi) * np.cos(half - shifts)
    assert (
        distance(primitive(NoiseRealizations(spectrum, Z)), integrals @ (spectrum.weights * Z).T)
        < 1e-12
    )


def test_a_coefficient_depends_on_seed_realization_and_mode_alone():
    everything = spectra.draw_coefficients(7, range(200), 30)
    assert np.array_equal(spectra.draw_coefficients(7, range(63, 130), 11), everything[63:130, :11])
    assert not np.any(spectra.draw_coefficients(8, range(200), 30) == everything)
    assert len(np.unique(everything)) == everything.size
    assert abs(everything.mean()) < 0.05
    assert abs(everything.std() - 1) < 0.05


@pytest.mark.parametrize(
    ("seed", "realization", "mode", "Z"),
    [
        (0, 0, 0, 1.4436909546981256),
        (1, 66, 2, -0.24464701503529673),
        (2**32 - 1, 10**6, 2, -0.8430371929329799),
        (7, 127, 2999, -0.3581642133443505),
        # Beyond 3.654, the sampler takes another branch, with a logarithm.
        (7, 2, 2496, pytest.approx(-4.714044678051199, abs=1e-14)),
        (7, 95, 475, pytest.approx(4.625647578714271, abs=1e-14)),
    ],
)
def test_a_seed_keeps_its_meaning(seed, realization, mode, Z):
    """Result files store the seed in place of what they leave out. These are qspin 0.1.0's."""
    drawn = spectra.draw_coefficients(seed, range(realization, realization + 1), mode + 1)
    assert drawn[0, mode] == Z


@pytest.mark.parametrize(
    "sampler",
    [
        lambda draw, shape: draw(shape[::-1]).T,
        lambda draw, shape: np.where(abs(Z := draw(shape)) > 3.654, Z * (1 + 1e-9), Z),
    ],
)
def test_a_numpy_with_another_stream_is_refused(qspin, monkeypatch, sampler):
    class Other(np.random.Generator):
        def standard_normal(self, shape):
            return sampler(super().standard_normal, shape)

    qspin("init", "case3")
    monkeypatch.setattr(np.random, "Generator", Other)
    spectra._check_stream.cache_clear()
    assert qspin("solve", "case3.yaml", status=1).stderr.startswith("error: noise.seed: NumPy")
