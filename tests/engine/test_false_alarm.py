"""The tail of z in noise, and the number of peaks that whole searches of noise give."""

from itertools import product

import false_alarm
import numpy as np
import pytest
from scenes import PAPER_MODEL, START, Scene, config_of, makefakedata, stretches
from scipy import stats

from cwtracks.config.schema import parse_config
from cwtracks.models.base import take
from cwtracks.planning.campaign import Campaign
from cwtracks.statistic.tail import GaussianNoise


@pytest.mark.long
@pytest.mark.parametrize(
    ("engine", "case"), [*product(["sliding", "folded"], ["paper", "in-phase"]), ("folded", "coarse")]
)
def test_noise_is_as_loud_as_its_false_alarm_says(engine, case, tmp_path):
    """The regions served neither the fit nor the benchmark. Each alone gives only a few dozen peaks."""
    ratios = [false_alarm.check(false_alarm.draw(engine, case, seed, tmp_path), 16)[1] for seed in (101, 102)]
    assert 0.5 < np.mean(ratios) < 2


def peaks_of(folder, **search):
    data = {"simulate": {"start": START, "duration_days": 183, "sqrt_sn": 1e-23}}
    (band,) = Campaign.of(parse_config(config_of(folder, data, PAPER_MODEL, search=search))).bands.values()
    return band.engine, band.noise_peaks(GaussianNoise(1e4))


def test_templates_far_apart_are_independent_trials_and_close_ones_are_not(tmp_path):
    z, per_template = np.array([7.0, 8.0, 15.0]), []
    for oversampling in (1e-4, 1e4):
        engine, peaks = peaks_of(tmp_path, engine="sliding", oversampling=oversampling, number_count_sigmas=None)
        per_template.append(peaks.above(z) / (engine.trials * peaks.noise.tail(z)))
    assert per_template[0] == pytest.approx(1, rel=1e-3) and (per_template[1][:2] < 0.5).all()


@pytest.mark.parametrize("engine", ["sliding", "folded"])
def test_fewer_peaks_are_louder_and_the_thresholds_are_their_inverse(engine, tmp_path):
    peaks = peaks_of(tmp_path, engine=engine)[1]
    assert (np.diff(np.log(peaks.above(np.arange(0, 20, 0.1)))) < 1e-9).all()
    for count in (1e-30, 1e-5, 1, 1e3):
        assert peaks.above(peaks.z_exceeded_by(count)) / count == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(("window", "overlap"), [("tukey 0.5", 0.5), ("rectangular", 0.75), ("hann", 0)])
def test_the_tail_has_the_skewness_of_lalsuites_noise(window, overlap, tmp_path):
    starts = stretches(1, 40, 1, overlap=overlap)
    pattern = makefakedata(tmp_path, starts, 19.8, 270.2, {"H1": 1e-23}, window)
    # At the pole the weights are steady, and in hours a track keeps to its bin.
    scene = Scene(tmp_path, pattern, {"name": "isolated", "alpha": 0, "delta": np.pi / 2}, 20, 250)
    p = scene.region.from_unit(np.linspace(0, 1, 250 * 1024)[:, None] * np.ones(4))
    shape = scene.band.noise_peaks(scene.statistic.noise(take(p, [0]))).noise.shape
    assert stats.skew(scene.statistic.score(p).z) == pytest.approx(2 / np.sqrt(shape), rel=0.06)
