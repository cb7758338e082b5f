"""`direct` and `sliding` against the exact statistic of every template in their banks."""

import gc
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from scenes import START, Scene, simulated, stretches

from cwtracks.engine.lookup import sweep
from cwtracks.kernels import tally

MODEL = {"name": "binary", "asini": [9, 11], "period_days": [9, 9.01], "alpha": 2.0, "delta": 0.3}
BURST = {"frequency": 110.52, "width": 0.003, "start": START + 600, "duration": 1500, "factor": 300}


def scene_of(folder, engine, bursts=(), **search):
    data = simulated(folder, stretches(40, 5, 180), bursts=list(bursts))
    return Scene(folder, data, MODEL, width=0.0625, search={"engine": engine, "min_boxes": 8, **search})


def whole_bank(scene):
    bank, tables = scene.engine.bank, []
    for tile in range(np.prod(bank.tiles)):
        shapes = bank.shapes(tile, np.arange(bank.count(tile)))
        for lane in range(64 if bank.sliding else 1):
            p = {**shapes, "f0": shapes["f0"] + lane / 1024}
            scores = scene.statistic.score(p)
            tables.append(pd.DataFrame({"box": bank.boxes.containing(p), "z": scores.z, "z_count": scores.veto}))
    return pd.concat(tables)


@pytest.mark.long_except("2.5-False-direct", "2.5-False-sliding")
@pytest.mark.parametrize("engine", ["direct", "sliding"])
@pytest.mark.parametrize(("sigmas", "counts_first"), [(None, False), (2.5, False), (2.5, True)])
def test_each_box_reports_its_loudest_template_that_passes(engine, sigmas, counts_first, tmp_path, monkeypatch):
    monkeypatch.setattr(sweep, "COUNT_FIRST_GAIN", -1 if counts_first else 1)
    scene = scene_of(tmp_path, engine, [BURST], number_count_sigmas=sigmas)
    bank = whole_bank(scene)
    assert len(bank) == pytest.approx(scene.engine.boxes.templates, rel=0.01)
    loudest = bank.groupby("box")["z"].max()
    passing = bank[bank["z_count"] >= (sigmas or -np.inf)].groupby("box")["z"].max()
    assert sigmas is None or (passing < loudest - 1).any(), "the burst must give the filter something to do"
    # Sliding ranks with a shared track shape, so a template at the filter's very edge can slip.
    same = np.isclose(scene.boxes["z"], passing, rtol=0, atol=1e-4)
    assert same.mean() >= (1 if engine == "direct" or sigmas is None else 0.75)
    assert (scene.boxes["z"] <= passing + 1e-4).all()


@pytest.mark.long_except("direct", "sliding")
@pytest.mark.parametrize("engine", ["direct", "sliding", "folded"])
def test_reported_rows_are_exact_and_in_their_boxes_whatever_the_grouping(engine, tmp_path):
    scene = scene_of(tmp_path, engine, number_count_sigmas=2, oversampling=400 if engine == "folded" else 3.44)
    boxes = scene.boxes
    p = scene.model.from_columns({name: boxes[name].to_numpy() for name in scene.model.columns})
    scores = scene.statistic.score(p)
    assert len(boxes) >= 4 and (scores.z == boxes["z"]).all() and (scores.columns["power"] == boxes["power"]).all()
    assert (scores.veto >= 2).all() and (scene.engine.boxes.containing(p) == boxes["box"]).all()
    one_by_one = [scene.engine.search(scene.statistic, range(box, box + 1)) for box in boxes["box"]]
    pd.testing.assert_frame_equal(pd.concat(one_by_one, ignore_index=True), boxes, check_exact=True)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["direct", "sliding", "folded"])
def test_a_box_where_nothing_passes_keeps_its_row(engine, tmp_path):
    scene = scene_of(tmp_path, engine, number_count_sigmas=9)
    assert list(scene.boxes["box"]) == list(range(scene.engine.boxes.count))
    assert scene.boxes[["f0", "power", "z"]].isna().all(axis=None)


@pytest.mark.long
def test_memory_does_not_grow_with_the_templates_of_a_box(tmp_path):
    """tracemalloc sees the host's arrays alone. The tally has JAX's, with the workspace that XLA gives each call."""
    peaks = []
    for oversampling in (100, 1000):
        scene = scene_of(tmp_path, "sliding", oversampling=oversampling, min_boxes=1)
        gc.collect()
        others = sum(array.nbytes for array in jax.live_arrays())
        with tally.counting() as counts:
            scene.engine.search(scene.statistic, range(1))
        scene.engine.search(scene.statistic, range(1))  # compiles
        tracemalloc.start()
        scene.engine.search(scene.statistic, range(1))
        sweeps = [call.device_bytes - others for call in counts.calls if call.kernel.name == "sweep"]
        peaks.append((tracemalloc.get_traced_memory()[1], max(sweeps), scene.engine.boxes.templates))
        tracemalloc.stop()
    host, device, templates = np.divide(peaks[1], peaks[0])
    assert host < 1.2 and device < 1.2 and templates > 9
