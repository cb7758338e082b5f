"""What cleaning takes out, and that z keeps its distribution in what is left."""

import numpy as np
import pytest
from scenes import DAY, START, Scene, makefakedata, stretches

from cwtracks.data.median import MEDIAN_OF_EXPONENTIALS, WING, mean_power_around
from cwtracks.errors import InputError
from cwtracks.statistic.signal import frequencies

HOUR = 3600
SHORT_ORBITS = {"name": "binary", "asini": [1, 3], "period_days": [1, 2]}
WHEN = {"detector": "H1", "start": START + 5 * DAY}
BURST = {"frequency": 110.5, "width": 2, "duration": 600, "factor": 30, **WHEN}
ARTEFACTS = {
    "steady": {"lines": [{"frequency": 110.5313, "depth": 3, "detector": "H1"}]},
    "faint": {"lines": [{"frequency": 110.5313, "depth": 30, "detector": "H1"}]},
    "huge": {"lines": [{"frequency": 110.5313, "depth": 0.2, "detector": "H1"}]},
    "in both detectors": {"lines": [{"frequency": 110.5313, "depth": 3}]},
    "wandering": {"lines": [{"frequency": 110.565, "depth": 8, "detector": "H1", "wander": 0.003, "wander_days": 7}]},
    "intermittent": {"lines": [{"frequency": 110.59, "depth": 4, "detector": "H1", "on_days": 2, "every_days": 9}]},
    "comb": {
        "combs": [{"frequency": 110.54, "spacing": 0.0025, "teeth": 16, "depth": 1, "end": START + 5.1 * DAY, **WHEN}]
    },
    "bumps": {
        "bumps": [{"frequency": 110.56, "width": 0.02, "spacing": 0.1, "factor": 8, "end": START + 5.2 * DAY, **WHEN}]
    },
    "burst": {"bursts": [{**BURST, "frequency": 110.56, "width": 0.02}]},
}


def scene_of(folder, clean=True, listed=None, **simulate):
    simulate = {"start": START, "duration_days": 15, "sqrt_sn": 1e-23, **simulate}
    return Scene(folder, {"simulate": simulate, "clean": clean, "lines": listed}, SHORT_ORBITS)


def random_z(scene):
    return scene.statistic.score(scene.random_templates(4000)).z


@pytest.mark.long_except("tukey 0.5")
@pytest.mark.parametrize("window", ["tukey 0.5", "rectangular", "hann"])
def test_gaussian_noise_is_left_alone(tmp_path, window):
    files = makefakedata(tmp_path, stretches(12, 100, 15), 110.3, 110.8, window=window)
    plain, cleaned = (Scene(tmp_path, {"sfts": files, "clean": clean}, SHORT_ORBITS) for clean in (False, True))
    assert cleaned.data.removed.mean() < 1e-4
    np.testing.assert_allclose(random_z(cleaned), random_z(plain), atol=0.02)


@pytest.mark.long_except("steady")
@pytest.mark.parametrize("name", ARTEFACTS)
def test_z_is_that_of_noise_again(tmp_path, name):
    noise, raw = random_z(scene_of(tmp_path, False)), random_z(scene_of(tmp_path, False, **ARTEFACTS[name]))
    scene = scene_of(tmp_path, **ARTEFACTS[name])
    z, removed = random_z(scene), scene.data.removed
    assert np.abs(raw - noise).max() > 0.8
    # The same noise without the artefact, since one band's own mean z scatters by 0.1.
    assert z.mean() == pytest.approx(noise.mean(), abs=0.1) and z.std() == pytest.approx(noise.std(), abs=0.03)
    assert z.max() < 4.8
    assert removed.mean() < (0.1 if name in ("huge", "in both detectors") else 0.025)
    assert name == "in both detectors" or removed[scene.data.detector == 1].mean() < 1e-4
    assert not scene.sfts.data[scene.sfts.cleaning.removed].any()


@pytest.mark.long
def test_an_sft_that_is_loud_throughout_does_no_harm(tmp_path):
    noise, z = (random_z(scene_of(tmp_path, bursts=bursts)) for bursts in ([], [BURST]))
    assert np.abs(z - noise).max() < 0.4


def test_a_listed_line_goes_although_it_could_be_a_signal(tmp_path):
    (tmp_path / "lines.txt").write_text("110.564,110.566,in both\n110.600,110.602,quiet\n")
    line = {"lines": [{"frequency": 110.565, "depth": 25}]}
    assert random_z(scene_of(tmp_path, **line)).max() > 5.5
    scene = scene_of(tmp_path, listed=str(tmp_path / "lines.txt"), **line)
    at = {f: scene.data.removed[:, round(f * 1024) - scene.data.first_bin].mean() for f in (110.565, 110.601)}
    assert random_z(scene).max() < 4.8 and at[110.565] > 0.8 and at[110.601] == 0


def test_scores_are_the_weighted_means_of_what_is_left(tmp_path):
    scene = scene_of(tmp_path, **ARTEFACTS["huge"])
    row = {"f0": 110.5313, "alpha": 1.0, "delta": 0.4, "asini": 1, "period": 1.9 * DAY, "tasc": START}
    one, data = scene.template(row), scene.data
    column = np.rint(frequencies(scene.model, data, one) * 1024).astype(int) - data.first_bin
    power, removed = (x[np.arange(len(column)), column] for x in (data.power, data.removed))
    weights, scores = data.weights(1.0, np.sin(0.4)) * ~removed, scene.statistic.score(one)
    assert 0.1 < removed.mean() < 0.9
    assert scores.columns["power"][0] == pytest.approx(np.average(power, weights=weights), rel=1e-3)
    assert scores.columns["number_count"][0] == pytest.approx(np.average(power > 3.2, weights=weights), abs=1e-3)
    assert scene.statistic.z_by_sft(one).sum() == pytest.approx(scores.z[0], abs=0.02)


def test_the_median_is_that_of_the_nearest_kept_bins():
    rng = np.random.default_rng(5)
    power, kept = rng.exponential(size=(4, 260)), rng.random((4, 260)) < 0.7
    floor = mean_power_around(power, kept) * MEDIAN_OF_EXPONENTIALS
    for row, column in np.argwhere(kept)[::7]:
        left, place = power[row, kept[row]], kept[row, :column].sum()
        first = min(max(place - WING, 0), len(left) - 2 * WING - 1)
        assert floor[row, column] == pytest.approx(np.median(left[first : first + 2 * WING + 1]))


def test_a_band_with_nothing_left_is_refused(tmp_path):
    (tmp_path / "lines.txt").write_text("110,111,all\n")
    comb = {"frequency": 110.25, "spacing": 4 / 1024, "teeth": 150, "depth": 3}
    with pytest.raises(InputError, match=r"data\.clean: artefacts fill the band at 110\.4"):
        scene_of(tmp_path, listed=str(tmp_path / "lines.txt"), duration_days=2, window="rectangular", combs=[comb])


def test_floors_that_slope_in_opposite_ways_are_no_artefact(tmp_path):
    """Beyond the band there is no whole window for a running median, so a rising floor looks loud there."""
    curves = {name: str(tmp_path / name) for name in ("H1", "L1")}
    np.savetxt(curves["H1"], [[110.3, 5e-23], [110.8, 4e-24]])
    np.savetxt(curves["L1"], [[110.3, 4e-24], [110.8, 5e-23]])
    scene = scene_of(tmp_path, sqrt_sn=None, asd=curves, duration_days=5)
    assert scene.data.floor is not None and not scene.sfts.cleaning.removed.any()
