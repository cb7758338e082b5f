from itertools import product

import numpy as np
import pandas as pd
import pytest
from scenes import DAY, PAPER_MODEL, START, Scene, config_of, simulated, stretches

import cwtracks
from cwtracks.config.schema import parse_config
from cwtracks.engine.base import NEAR_BINS, Progress
from cwtracks.engine.folded import engine as folded
from cwtracks.engine.folded.planes import PHASE_BITS
from cwtracks.kernels.device import sized_for
from cwtracks.planning.campaign import Campaign
from cwtracks.statistic.signal import frequencies

PATCH = {"alpha": [2.15, 2.3], "delta": [-0.45, -0.35]}
SIGNAL = {"alpha": 2.2, "delta": -0.4, "asini": 11.0, "period": 8.2e5, "tasc": START + 3e5}
MODEL = {"name": "binary", "asini": [8, 14], "period_days": [9.4, 9.6], **PATCH}
BOTH_GRIDS = pytest.mark.parametrize("coarse", [False, True])


def test_a_plane_holds_the_statistic_of_the_templates_it_names(tmp_path):
    scene = Scene(tmp_path, simulated(tmp_path, stretches(100, 6, 180)), MODEL, search={"engine": "folded"})
    engine, peaks = scene.engine, scene.engine.start().toplist
    for tile in engine.tiles(range(engine.boxes.count), len(scene.data.time)):
        *_, (_, progress) = engine.sweep(scene.statistic, tile, engine.start())
        peaks += progress.toplist.to_host()
    exact = scene.statistic.score(peaks.p).z
    assert len(peaks) > 100 and (engine.boxes.containing(peaks.p) == peaks.box).mean() > 0.95
    # The folded sum is the exact one smoothed over a bin, with which it correlates by about 0.87.
    assert exact.mean() / peaks.z.mean() == pytest.approx(0.87, abs=0.07)


@pytest.mark.long
@BOTH_GRIDS
def test_the_grid_near_a_signal_has_the_sweeps_values(coarse, tmp_path, monkeypatch):
    """So an injection meets the toplists' thresholds as a signal in the data does."""
    signal = {"f0": 110.53, **SIGNAL, "depth": 12}
    data = simulated(tmp_path, stretches(100, 6, 180), signals=[signal])
    scene, near = Scene(tmp_path, data, MODEL, search={"engine": "folded", "coarse_pass": coarse}), []
    engine, original = scene.engine, folded.local_search
    monkeypatch.setattr(folded, "local_search", lambda *args: near.append(args[4]) or original(*args))
    engine.around(scene.template(signal), scene.statistic)(scene.statistic)
    near, swept = near[0].entries(scene.region.names), engine.start().toplist
    for tile in engine.tiles(range(engine.boxes.count), len(scene.data.time)):
        swept += list(engine.sweep(scene.statistic, tile, engine.start()))[-1][1].toplist.to_host()
    same = np.all([np.isclose(near.p[name][:, None], swept.p[name], rtol=1e-10, atol=0) for name in near.p], axis=0)
    ours, theirs = np.nonzero(same)
    assert len(ours) >= 0.8 * len(near) >= 4 and swept.z.argmax() in theirs
    assert near.z[ours] == pytest.approx(swept.z[theirs], abs=0.3)
    assert np.mean(near.z[ours] / swept.z[theirs]) == pytest.approx(1, abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize(("band", "tsft"), [(20.0, 1024), (1000.0, 700)])
@BOTH_GRIDS
def test_the_grid_follows_the_band(band, tsft, coarse, tmp_path):
    signal = {"f0": band + 0.03, **SIGNAL, "depth": 12}
    data = simulated(tmp_path, stretches(60, 8, 40, tsft), tsft=tsft, signals=[signal])
    model = MODEL if band < 100 else {**MODEL, "asini": [10.7, 11.2], "period_days": [9.48, 9.5], "alpha": 2.2}
    scene = Scene(
        tmp_path, data, model, band, 0.0625, search={"engine": "folded", "min_boxes": 8, "coarse_pass": coarse}
    )
    best = scene.boxes.loc[scene.boxes["z"].idxmax()]
    assert best["z"] > 0.88 * scene.statistic.score(scene.template(signal)).z[0] > 10
    assert scene.bins_apart(best, signal) < 0.4


def signal_beside_an_artefact(folder):
    signal, starts = {"f0": 110.51, **SIGNAL, "depth": 17}, stretches(100, 6, 180)
    # A line that is on for an hour, where many of the box's tracks cross it but none close to the signal's.
    quiet = Scene(folder, simulated(folder, starts), MODEL, width=0.02)
    beside = float(frequencies(quiet.model, quiet.data, quiet.template(signal))[300] + 9 / 1024)
    line = {"frequency": beside, "depth": 0.7, "start": float(starts[300]), "end": float(starts[300] + 3500)}
    return signal, simulated(folder, starts, signals=[signal], lines=[line])


@pytest.mark.long
def test_an_artefact_cannot_crowd_a_signal_out_of_its_box(tmp_path):
    (signal, data), apart = signal_beside_an_artefact(tmp_path), {}
    for sigmas in (None, 5):
        search = {"engine": "folded", "min_boxes": 1, "number_count_sigmas": sigmas}
        scene = Scene(tmp_path, data, MODEL, width=0.02, search=search)
        assert len(scene.boxes) == 1
        apart[sigmas] = scene.bins_apart(scene.boxes.iloc[0], signal)
    assert apart[None] > 1 and apart[5] < 0.5


@pytest.mark.long
def test_the_clipped_power_keeps_an_artefact_out_as_well_as_the_number_count(tmp_path):
    (signal, data), found = signal_beside_an_artefact(tmp_path), {False: 0, True: 0}
    for coarse, seed in product(found, range(12)):
        search = {"engine": "folded", "min_boxes": 1, "number_count_sigmas": 5, "coarse_pass": coarse}
        scene = Scene(tmp_path, data, MODEL, width=0.02, search=search, seed=seed)
        found[coarse] += scene.bins_apart(scene.boxes.iloc[0], signal) < NEAR_BINS
    assert found[True] >= found[False] > 6


@pytest.mark.long
@pytest.mark.parametrize("search", [{}, {"coarse_pass": True}, {"coherence": 1024}])
def test_a_gpu_joins_tiles_and_either_device_resumes_the_others_checkpoint(search, tmp_path):
    model = MODEL | {"alpha": [1, 2.1], "delta": [0, 0.3]}
    data = simulated(tmp_path, stretches(40, 10, 180))
    scene = Scene(tmp_path, data, model, width=0.375, search={"engine": "folded", "min_boxes": 100} | search)
    engine, boxes, card = scene.engine, range(scene.engine.boxes.count), 12 * 10**9
    with sized_for(card):
        assert len(next(engine.tiles(boxes, scene.band.n_rows))) >= 4 * engine.tile_size and engine.boxes.subbands > 1
    for first, second in ((None, card), (card, None)):
        with sized_for(first):
            reached, progress = next(engine.searching(scene.statistic, boxes))
        assert reached > 0 and progress.position > 0
        with sized_for(second):
            steps = engine.searching(scene.statistic, boxes, Progress(progress.position, progress.toplist.to_host()))
            rows = pd.concat([x for _, x in steps if isinstance(x, pd.DataFrame)], ignore_index=True)
        # The devices round the thresholds differently, and a shortfall in the number count magnifies that 100 times.
        pd.testing.assert_frame_equal(rows, scene.boxes, rtol=0, atol=1e-3)
        pd.testing.assert_frame_equal(engine.split(rows)[0], engine.split(scene.boxes)[0], rtol=1e-6)


def plan_of(folder, model, engine="auto", width=0.125):
    data = {"simulate": {"start": START, "end": START + 100 * DAY, "sqrt_sn": 1e-23}}
    return cwtracks.plan(config_of(folder, data, model, width=width, search={"engine": engine}))["bands"][0]


def test_auto_takes_the_cheapest_valid_engine_and_says_why(tmp_path):
    binary, isolated = plan_of(tmp_path, PAPER_MODEL), plan_of(tmp_path, {"name": "isolated", "f1": [-1e-8, 0]})
    assert binary["engine"] == "folded" and "sliding would take" in binary["reason"]
    assert binary["search_hours"] < plan_of(tmp_path, PAPER_MODEL, "sliding")["search_hours"] / 100
    assert isolated["engine"] == "sliding" and "folded is not valid" in isolated["reason"]
    assert plan_of(tmp_path, {**PAPER_MODEL, "ecc": 0, "f1": 0}) == binary
    assert plan_of(tmp_path, {"name": "isolated"}, width=0.002)["engine"] == "direct"


def test_the_limits_of_the_grid_hold_at_the_oversampling_asked_for(tmp_path):
    data = {"simulate": {"start": START, "end": START + 28 * DAY, "sqrt_sn": 1e-23}}
    model = {"name": "binary", "asini": [115, 120], "period_days": 28, "alpha": 2.2, "delta": -0.4}

    def band(engine, oversampling):
        config = config_of(tmp_path, data, model, 850, search={"engine": engine, "oversampling": oversampling})
        return Campaign.of(parse_config(config)).bands["850.000"]

    with pytest.raises(cwtracks.InputError, match=r"oversampling 1000 .* 5,120 orbital phases"):
        band("folded", 1000).engine.start()
    assert band("auto", 1000).engine.name == "sliding"
    finest = band("folded", 300).engine
    assert max(finest.lattice.phase_counts) == 2**PHASE_BITS


@pytest.mark.parametrize("extra", [{"ecc": [0, 0.05]}, {"f1": [-1e-10, 0]}, {"roemer_delay": True}])
def test_folded_is_refused_where_it_is_not_valid(extra, tmp_path):
    with pytest.raises(cwtracks.InputError, match=r"search.engine: `folded` cannot .* because .* auto"):
        plan_of(tmp_path, {**PAPER_MODEL, **extra}, "folded")
