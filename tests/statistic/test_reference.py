"""The statistic against one built in float64 from LALSuite's own pieces."""

import lal
import lalpulsar
import numpy as np
import pandas as pd
import pytest
from scenes import PAPER_MODEL, START, Scene, makefakedata, stretches

import cwtracks
from cwtracks.engine.slide import slide
from cwtracks.models.base import take
from cwtracks.physics.detectors import ephemeris

NOISE = {"H1": 1e-23, "L1": 1.4e-23, "V1": 3e-23}
MODELS = {
    110.5: PAPER_MODEL,
    1999.875: {"name": "binary", "asini": [5, 15], "period_days": [20, 30]},
    1999.75: {"name": "isolated", "f1": [-1e-8, 1e-9], "ref_time": START - 3e6},
}


def lalsuite_statistic(pattern, bins, tsft, columns, ref_time):
    """Rows of the weighted power, the weighted number count and the root of Σw²."""
    sfts = lalpulsar.LoadMultiSFTs(lalpulsar.SFTdataFind(pattern, None), bins[0] / tsft, sum(bins) / tsft)
    floors = lalpulsar.NormalizeMultiSFTVect(sfts, 101, None)
    noise_weights = lalpulsar.ComputeMultiNoiseWeights(floors, 101, 0)
    states = lalpulsar.GetMultiDetectorStatesFromMultiSFTs(sfts, ephemeris(), tsft / 2)
    power = np.array([2 * np.abs(sft.data.data.astype(complex)) ** 2 for each in sfts.data for sft in each.data])
    t = np.array([float(state.tGPS) for each in states.data for state in each.data])
    velocity = np.array([state.vDetector.copy() for each in states.data for state in each.data])
    rows = []
    for k in range(len(columns["f0"])):
        c, sky = take(columns, k), lal.SkyPosition()
        sky.longitude, sky.latitude, sky.system = c["alpha"], c["delta"], lal.COORDINATESYSTEM_EQUATORIAL
        patterns = lalpulsar.ComputeMultiAMCoeffs(states, noise_weights, sky)
        w = np.concatenate([each.a.data.astype(float) ** 2 + each.b.data.astype(float) ** 2 for each in patterns.data])
        n = [np.cos(c["delta"]) * np.cos(c["alpha"]), np.cos(c["delta"]) * np.sin(c["alpha"]), np.sin(c["delta"])]
        if "asini" in c:
            omega = 2 * np.pi / c["period"]
            f = c["f0"] * (1 + velocity @ n - c["asini"] * omega * np.cos(omega * (t - c["tasc"])))
        else:
            f = (c["f0"] + c["f1"] * (t - ref_time)) * (1 + velocity @ n)
        s, w = power[np.arange(len(t)), np.rint(f * tsft).astype(int) - bins[0]], w / w.sum()
        rows.append((w @ s, w @ (s > 3.2), np.sqrt(w @ w)))
    return np.array(rows).T


@pytest.mark.parametrize("band", MODELS)
def test_power_and_number_count_agree_with_lalsuite(band, tmp_path):
    # In pieces, because Makefakedata simulates the gaps too.
    for seed, starts in enumerate(stretches(3, 200, 270).reshape(3, -1), start=1):
        pattern = makefakedata(tmp_path, starts, band - 0.6, band + 0.6, NOISE, seed=seed)
    scene = Scene(tmp_path, pattern, MODELS[band], band)
    p = scene.random_templates(60)
    columns = scene.model.to_columns(p)
    power, count, root = lalsuite_statistic(pattern, scene.band.bins, 1024, columns, MODELS[band].get("ref_time"))
    scores = scene.statistic.score(scene.model.from_columns(columns))
    assert np.sqrt(np.mean(((scores.columns["power"] - power) / (2 * root)) ** 2)) < 0.002
    assert np.sqrt(np.mean(((scores.columns["number_count"] - count) / (0.4 * root)) ** 2)) < 0.002

    # The float32 kernel only ranks templates. Given each one's own weights, it must come close too.
    fast = [slide(scene.statistic.table(take(p, [k])), take(p, [k]))[0, 0] for k in range(60)]
    assert np.sqrt(np.mean((fast - scores.z) ** 2)) < 0.02


def test_the_hardware_injection_in_o1_comes_first(shared_data, tmp_path):
    data = {"sfts": str(shared_data / "o1-pulsar03" / "*.sft"), "window": "rectangular"}
    scene = Scene(tmp_path, data, {"name": "isolated"}, 108.8)
    true = {"f0": 108.8571594, "f1": 0, "alpha": 3.113188712, "delta": -0.583578803}
    scores = scene.statistic.score(scene.template(true))
    assert (scores.columns["power"][0], scores.columns["number_count"][0]) == pytest.approx((3.95, 0.436), abs=0.01)
    # Just outside the band, where the files still cover a track but not a whole neighbouring band.
    assert abs(cwtracks.score(scene.config, pd.DataFrame([{**true, "f0": 108.799}]))["z"][0]) < 4
    best = scene.boxes.loc[scene.boxes["z"].idxmax()]
    assert best["z"] > 40 and scene.bins_apart(best, true) < 0.5
