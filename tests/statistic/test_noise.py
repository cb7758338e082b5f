"""z and the number count must be unit Gaussians in LALSuite's Gaussian noise."""

import numpy as np
import pytest
from scenes import PAPER_MODEL, WINDOWS, Scene, makefakedata, stretches
from scipy import integrate, stats

from cwtracks.data.correlations import amplitude_correlation
from cwtracks.data.median import MEDIAN_OF_EXPONENTIALS, noise_moments
from cwtracks.data.sfts import Window
from cwtracks.statistic.power.noise import captured_power
from cwtracks.statistic.tail import GaussianNoise

# Short orbits give many different tracks in a few days of data.
MODEL = {**PAPER_MODEL, "asini": [2, 5], "period_days": [3, 6]}
NOISES = [{"H1": 1e-23}, {"H1": 1e-23, "L1": 2e-23}, {"H1": 1e-23, "L1": 1.5e-23, "V1": 3e-23}]


def assert_unit_gaussian(scene, count=8000):
    scores = scene.statistic.score(scene.random_templates(count))
    for z in (scores.z, scores.veto):
        assert z.mean() == pytest.approx(0, abs=0.1)
        assert z.std() == pytest.approx(1, abs=0.03)
    return scores


@pytest.mark.parametrize("noise", NOISES, ids=len)
@pytest.mark.parametrize("overlap", [0, 0.5])
@pytest.mark.parametrize("window", WINDOWS)
def test_z_is_a_unit_gaussian(window, overlap, noise, tmp_path):
    pattern = makefakedata(tmp_path, stretches(15, 32, 8, overlap=overlap), 109.8, 112.2, noise, window)
    assert_unit_gaussian(Scene(tmp_path, pattern, MODEL, 110, 2))


@pytest.mark.long
def test_z_is_calibrated_for_deep_overlap_and_fast_tracks(tmp_path):
    pattern = makefakedata(tmp_path, stretches(20, 40, 8, overlap=0.75), 559.6, 562.4, window="rectangular")
    model = {"name": "binary", "asini": [14, 15], "period_days": [7, 7.1]}
    assert_unit_gaussian(Scene(tmp_path, pattern, model, band=560, width=2))


@pytest.mark.long
def test_the_mean_allows_for_noise_weights_that_come_from_the_same_bins(tmp_path):
    """In a narrow band the weights raise the mean by a third of a σ even for these few SFTs."""
    pattern = makefakedata(tmp_path, stretches(30, 100, 20), 109.8, 112.2)
    scenes = [Scene(tmp_path, pattern, MODEL, band) for band in np.arange(110, 112, 0.25)]
    scores = [scene.statistic.score(scene.random_templates(400)) for scene in scenes]
    assert np.mean([each.z for each in scores]) == pytest.approx(0, abs=0.1)
    assert np.mean([each.veto for each in scores]) == pytest.approx(0, abs=0.1)
    deviation = np.mean([scene.statistic.deviation(scene.random_templates(1)) for scene in scenes])
    assert (np.mean([each.columns["power"] for each in scores]) - scenes[0].data.moments.mean) / deviation > 0.2


def test_rectangular_moments_have_a_closed_form():
    """A bin's rank among 101 independent exponentials is uniform, and their spacings are independent."""
    median = np.arange(51, 102)  # the 51st smallest is a sum of exponentials of these rates
    inverse = integrate.quad(lambda s: np.prod(median / (median + s)), 0, np.inf)[0]
    # Below the median, E[P / M] follows from the density of M; above it, P - M is a fresh exponential.
    density = lambda m: stats.beta.pdf(1 - np.exp(-m), 51, 51) * np.exp(-m)  # noqa: E731
    below = integrate.quad(lambda m: density(m) * (1 / m - 1 / np.expm1(m)), 0.1, 3)[0]
    mean = 2 * MEDIAN_OF_EXPONENTIALS * (50 * below + 1 + 50 * (1 + inverse)) / 101
    count = 50 / 101 * np.prod(median / (median + 1.6 / MEDIAN_OF_EXPONENTIALS - 1))
    moments = noise_moments(Window(0))
    assert moments.mean == pytest.approx(mean, abs=5e-4)
    assert moments.count == pytest.approx(count, abs=2.5e-4)


@pytest.mark.parametrize(("beta", "eta", "correlation"), [(0, 0.7737, 0.25), (0.5, 0.70, 0.13), (1, 0.60, 1 / 36)])
def test_window_constants(beta, eta, correlation):
    assert captured_power(Window(beta)) == pytest.approx(eta, abs=0.003)
    assert amplitude_correlation(Window(beta), np.array([0.5]), np.array([0]))[0, 0] ** 2 == pytest.approx(
        correlation, abs=0.003
    )


def test_the_tail_of_equal_weights_is_that_of_chi_square():
    noise = GaussianNoise.of(np.full(200, 1 / 200), 4 / 200)
    assert noise.tail(np.array(6.0)) == pytest.approx(stats.chi2.sf(400 + 6 * np.sqrt(800), 400))
    assert noise.tail(np.array(noise.loudest(1e9))) == pytest.approx(1e-9)
