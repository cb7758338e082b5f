"""The tail of z in noise, and a coarse check of what benchmarks/false_alarm.py measures."""

import numpy as np
import pytest
from scenes import PAPER_MODEL, Scene, makefakedata, simulated, stretches
from scipy import stats

from cwtracks.models.base import take

MODEL = {**PAPER_MODEL, "alpha": 2.2, "delta": -0.4, "period_days": [9, 9.03]}


@pytest.mark.long
@pytest.mark.parametrize(("engine", "oversampling"), [("sliding", 3.44), ("folded", 3.44), ("folded", 0.001)])
def test_noise_is_about_as_loud_as_its_false_alarm_says(engine, oversampling, tmp_path):
    data, expected = simulated(tmp_path, stretches(100, 4, 180)), []
    for seed in range(30):
        search = {"engine": engine, "oversampling": oversampling, "min_boxes": 1}
        scene = Scene(tmp_path, data, MODEL, search=search, seed=seed)
        noise = scene.band.far_tail(scene.statistic.noise(scene.engine.boxes.centre(0)))
        expected.append(scene.engine.trials * noise.tail(scene.boxes["z"].max()))
    false_alarm = -np.expm1(-np.array(expected))
    # A tenth of the bands should fall below 0.1: of 30, at most 7. It may err on the side of caution, but not wildly.
    assert (false_alarm < 0.1).sum() <= 7 and (false_alarm < 0.95).sum() >= 3


@pytest.mark.parametrize(("window", "overlap"), [("tukey 0.5", 0.5), ("rectangular", 0.75), ("hann", 0)])
def test_the_tail_has_the_skewness_of_lalsuites_noise(window, overlap, tmp_path):
    starts = stretches(1, 40, 1, overlap=overlap)
    pattern = makefakedata(tmp_path, starts, 19.8, 270.2, {"H1": 1e-23}, window)
    # At the pole the weights are steady, and in hours a track keeps to its bin.
    scene = Scene(tmp_path, pattern, {"name": "isolated", "alpha": 0, "delta": np.pi / 2}, 20, 250)
    p = scene.region.from_unit(np.linspace(0, 1, 250 * 1024)[:, None] * np.ones(4))
    shape = scene.band.far_tail(scene.statistic.noise(take(p, [0]))).shape
    assert stats.skew(scene.statistic.score(p).z) == pytest.approx(2 / np.sqrt(shape), rel=0.06)
