"""The estimate follows the noise at each source's own frequency and time."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from scenes import DAY, START, Scene, config_of, run_stages

from cwtracks.atomic import write_text
from cwtracks.config.schema import parse_config
from cwtracks.data.floor import FloorSums
from cwtracks.engine.slide import slide
from cwtracks.models.base import take
from cwtracks.planning.campaign import Campaign
from cwtracks.runner.housekeeping import stale_files
from cwtracks.sensitivity.population import isotropic_population
from cwtracks.stages.tables import finished_results
from cwtracks.statistic.signal import Signal
from cwtracks.store import hdf5

MODEL, BAND = {"name": "isolated"}, 100.125
SEARCHES = {"power": {"min_boxes": 60}, "semicoherent": {"min_boxes": 60, "coherence": 2048}}


def data_with(floor, folder, days=4):
    """Across the band the slope's ASD falls 3.6-fold. The bump covers its upper half for most of the time."""
    (folder / "slope.txt").write_text("99 1e-20\n99.9 3e-22\n100.35 3e-24\n101 3e-24\n")
    bump = {"frequency": 100.27, "width": 0.15, "factor": 3, "end": START + 0.85 * days * DAY}
    noise = {"flat": {"sqrt_sn": 1e-23}, "slope": {"asd": str(folder / "slope.txt")}}
    noise["bump"] = noise["flat"] | {"bumps": [bump]}
    return {"simulate": {"start": START, "duration_days": days, **noise[floor]}}


@pytest.mark.parametrize(
    ("statistic", "floor"),
    [
        ("power", "slope"),
        pytest.param("power", "bump", marks=pytest.mark.long),
        pytest.param("semicoherent", "slope", marks=pytest.mark.long),
        pytest.param("semicoherent", "bump", marks=pytest.mark.long),
    ],
)
def test_lalsuites_signals_are_as_loud_as_the_estimate_takes_them(statistic, floor, tmp_path):
    """Each is set against the same source on a flat floor, since z also depends on its place within a bin."""
    uneven, flat = (
        Scene(tmp_path, data_with(each, tmp_path), MODEL, BAND, search=SEARCHES[statistic]) for each in (floor, "flat")
    )
    rows = [{"f0": f0, "alpha": 2.0, "delta": 0.4, "f1": 0.0} for f0 in (100.135, 100.19, 100.24)]
    factors = [uneven.statistic.relative_z(uneven.template(row))[0] for row in rows]
    ratios = [z_of(uneven, row, 4 / x) / z_of(flat, row, 4) for row, x in zip(rows, factors, strict=True)]
    assert max(factors) > 1.3 * min(factors) and ratios == pytest.approx([1, 1, 1], abs=0.1)


@pytest.mark.long
def test_semicoherently_a_signal_that_sweeps_a_slope_is_as_loud_as_the_estimate_takes_it(tmp_path):
    """On a slope, a plain running median of the mean power would take the signal for noise."""
    model, search = {"name": "isolated", "f1": [-5e-8, 0]}, SEARCHES["semicoherent"]
    scene = Scene(tmp_path, data_with("slope", tmp_path), model, BAND, search=search)
    rows = [{"f0": f0, "alpha": 2.0, "delta": 0.4, "f1": -3e-8} for f0 in np.linspace(100.135, 100.24, 6)]
    z = [z_of(scene, row, 6 / scene.statistic.relative_z(scene.template(row))[0]) for row in rows]
    assert np.mean(z) == pytest.approx(6, rel=0.03)


@pytest.mark.long
def test_semicoherently_the_engines_rank_by_z_wherever_on_a_slope(tmp_path):
    scene = Scene(tmp_path, data_with("slope", tmp_path), MODEL, BAND, search=SEARCHES["semicoherent"])
    p = scene.random_templates(512) | {"alpha": np.full(512, 2.2), "sin_delta": np.full(512, -0.39)}
    fast, exact = slide(scene.statistic.table(take(p, [0])), p)[:, 0], scene.statistic.score(p).veto
    for part in np.array_split(np.argsort(p["f0"]), 4):
        assert fast[part].std() / exact[part].std() == pytest.approx(1, abs=0.1)


def z_of(scene, row, z_on_a_flat_floor):
    p = scene.template(row)
    added = scene.lal_signal(**row, h0=scene.h0_for(Signal(p, 0.3, 0.4), z_on_a_flat_floor))
    # The signal's beat with the noise cancels between its two signs.
    z = [scene.statistic_with(sign * added).score(p).z[0] for sign in (1, -1, 0)]
    return np.mean(z[:2]) - z[2]


@pytest.mark.parametrize("window", ["rectangular", "hann"])
@pytest.mark.parametrize("days", [0.05, 2, 20])
def test_flat_noise_of_changing_level_has_no_floor(window, days, tmp_path):
    data = data_with("flat", tmp_path, days)
    data["simulate"] |= {"window": window, "drift": 0.5}
    assert Scene(tmp_path, data, MODEL, BAND).data.floor is None


def test_the_floor_weighs_each_sft_as_its_z_does():
    """In units where the first SFT has the level 1, the second has 2 and so a quarter of the weight."""
    sums = FloorSums(np.zeros(2000, int), 2)
    sums.add(np.arange(2000), 1e-46 * np.tile([[0.5, 1.5], [2, 2]], (1000, 1)))
    np.testing.assert_allclose(sums.uneven_floor().shape.mean(axis=0), [0.6, 1.4], rtol=1e-4)


def test_sources_of_which_nothing_is_left_are_lost_however_loud(tmp_path, monkeypatch):
    scene = Scene(tmp_path, data_with("slope", tmp_path), MODEL, BAND, search=SEARCHES["power"])
    monkeypatch.setattr(scene.statistic, "relative_z", lambda p: 1.0 * (p["f0"] > np.quantile(p["f0"], 0.1)))
    assert isotropic_population(scene.statistic, scene.engine.boxes).visible == pytest.approx(0.9)


def campaign_of(folder, data, statistic, per_depth):
    sections = {"selection": {"n_cand": [10], "mismatch_trials": 60}, "injections": {"per_depth": per_depth}}
    config = config_of(folder, data, MODEL, BAND, search=SEARCHES[statistic], **sections)
    return Campaign.of(parse_config(config))


@pytest.mark.long
@pytest.mark.parametrize(
    ("statistic", "floor"), [("power", "slope"), ("semicoherent", "slope"), ("semicoherent", "bump")]
)
def test_the_estimate_agrees_with_injections(statistic, floor, tmp_path):
    run_stages(campaign := campaign_of(tmp_path, data_with(floor, tmp_path), statistic, 150))
    row = finished_results(campaign).sensitivity.iloc[0]
    assert row["depth95_injected"] / row["depth95"] == pytest.approx(1, abs=0.1)


@pytest.mark.long
def test_a_line_that_hides_many_sources_gives_no_limit_and_says_so(tmp_path):
    (tmp_path / "lines.csv").write_text("low,high\n100.17,100.19\n")
    data = data_with("flat", tmp_path) | {"clean": True, "lines": str(tmp_path / "lines.csv")}
    data["simulate"]["combs"] = [{"frequency": 100.17, "spacing": 0.002, "teeth": 11, "depth": 3}]
    run_stages(campaign := campaign_of(tmp_path, data, "power", 0))
    row = finished_results(campaign).sensitivity.iloc[0]
    assert np.isnan(row["h0_95"]) and "sources lie in bins that cleaning removed" in row["note"]


@pytest.mark.long
@pytest.mark.parametrize("floor", ["flat", "slope"])
def test_an_earlier_version_keeps_its_search_and_loses_only_a_limit_on_an_uneven_floor(floor, tmp_path, monkeypatch):
    data = data_with(floor, tmp_path)
    run_stages(old := campaign_of(tmp_path, data, "power", 0), "prepare", "search", "gather")
    (band,) = old.bands
    before = hdf5.read_boxes(old.layout.boxes(band))
    with h5py.File(old.layout.band(band) / "spectrogram.h5", "r+") as file:
        del file.attrs["floor_is_even"]
    write_text(old.layout.campaign, json.dumps({key: x for key, x in old.frozen.items() if key != "spoiled"}))

    campaign = campaign_of(tmp_path, data, "power", 0)
    assert bool(list(stale_files(campaign))) == (floor == "slope")
    monkeypatch.setattr(type(campaign.bands[band].engine), "sweep", None)
    run_stages(campaign, "prepare", "search", "gather")
    pd.testing.assert_frame_equal(hdf5.read_boxes(old.layout.boxes(band)), before)
