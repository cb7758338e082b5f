"""Limits on the calls, padding and transfers of a GPU's layout, in the paper's band, with a tenth of the SFTs."""

import tracemalloc
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scenes import Scene, simulated, stretches

from cwtracks.engine.base import Rates
from cwtracks.engine.choice import ENGINES
from cwtracks.engine.folded.near import NEAR_BOXES
from cwtracks.kernels import device, tally
from cwtracks.sensitivity.injections import inject
from cwtracks.statistic.signal import signals_at_once

SMALL, LARGE = 12 * 10**9, 60 * 10**9  # what JAX takes of 16 and 80 GB
O3A_SFTS = 43_801


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    return Scene(folder, simulated(folder, stretches(220, 10, 180)))


def engine_of(scene, name, **settings):
    return ENGINES[name](scene.region, scene.band.extent, replace(scene.engine.boxes.settings, **settings), 3.0)


@contextmanager
def within_limits(most_calls):
    with device.sized_for(SMALL), tally.counting() as counts:
        yield counts
    assert 0 < len(counts.calls) <= most_calls
    assert max(call.padding for call in counts.calls) <= 2
    assert counts.bytes_per_used <= 2
    assert max(call.device_bytes for call in counts.calls) < SMALL / 4


def searched_at_once(scene):
    """The tiles of `folded` that a small card takes together, from tile 10 on, and their number."""
    engine = scene.engine
    with device.sized_for(SMALL):
        boxes = next(engine.tiles(range(10 * engine.tile_size, engine.boxes.count), scene.band.n_rows))
    return boxes, len(boxes) // engine.tile_size


@pytest.mark.long
def test_folded_tiles_share_a_few_calls_and_move_little(scene):
    engine, (tile, n_tiles) = scene.engine, searched_at_once(scene)
    assert engine.name == "folded" and engine.lattice.all_sky_counts[10] >= 4 and n_tiles > 1
    engine._tables.segments(scene.statistic)
    with within_limits(most_calls=n_tiles) as counts:
        whole = engine.search(scene.statistic, tile)
    assert counts.moved < 0.6e6 * n_tiles
    sweep = next(call for call in counts.calls if call.kernel.name == "sweep")
    assert sweep.useful * engine.sizes.n_out / sweep.steps > 1e6, "points in a step"
    with device.sized_for(SMALL), tally.counting():
        part = engine.search(scene.statistic, tile[13:18])
    pd.testing.assert_frame_equal(part, whole[13:18].reset_index(drop=True), check_exact=True)


@pytest.mark.long
@pytest.mark.parametrize(("name", "oversampling"), [("direct", 1.5e-4), ("sliding", 3e-4)])
def test_small_tiles_share_a_call_and_give_the_cpus_rows(scene, name, oversampling):
    engine = engine_of(scene, name, oversampling=oversampling)
    with device.sized_for(SMALL):
        boxes = next(engine.tiles(range(engine.boxes.count), scene.band.n_sfts))
    assert len(boxes) >= 16 * engine.tile_size
    with within_limits(most_calls=4) as counts:
        rows = engine.search(scene.statistic, boxes)
    assert max(call.steps for call in counts.calls) < 200 * len(boxes) / engine.tile_size
    assert rows["z"].notna().mean() > 0.5
    pd.testing.assert_frame_equal(rows, engine.search(scene.statistic, boxes), check_exact=True)


@pytest.mark.parametrize("memory", [SMALL, LARGE])
@pytest.mark.parametrize("name", ["direct", "sliding"])
def test_a_call_of_the_papers_bank_is_sized_by_its_work(scene, name, memory):
    engine = engine_of(scene, name)
    with device.sized_for(memory):
        seconds = engine.sweeper(O3A_SFTS).shapes_at_once * O3A_SFTS * engine._per_shape(Rates())
        assert 20 < seconds < 120 and signals_at_once(O3A_SFTS) == 32


@pytest.mark.long
@pytest.mark.parametrize("name", ["sliding", "folded"])
def test_a_batch_of_injections_takes_a_few_calls_and_little_of_the_host(scene, name):
    rows = inject(engine_of(scene, name), scene.statistic, scene.sfts, [10, 14], range(64))
    with device.sized_for(SMALL), tally.counting():
        found = [next(rows) for _ in range(32)]  # these compile, and upload the band
    tracemalloc.start()
    with within_limits(most_calls=7) as counts:
        found += rows
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts.moved < 32 * 20e3 and peak < 20e6
    assert np.mean([row["z"][0] > 6 for row in found]) > 0.9


@pytest.mark.long
def test_the_semicoherent_search_keeps_the_same_limits(tmp_path):
    scene = Scene(tmp_path, simulated(tmp_path, stretches(220, 10, 180)), search={"coherence": 1024})
    engine, statistic, (boxes, n_tiles) = scene.engine, scene.statistic, searched_at_once(scene)
    engine._tables.segments(statistic)
    with within_limits(most_calls=n_tiles) as counts:
        rows = engine.search(statistic, boxes)
    assert counts.moved < 0.6e6 * n_tiles
    # Near the pole the exact z of noise can fall below the guard, and leave a box empty.
    assert rows["floor_4"].min() > 3 and rows["z"].notna().mean() > 0.9
    injected = inject(engine, statistic, scene.sfts, [10, 14], range(64))
    with device.sized_for(SMALL), tally.counting():
        found = [next(injected) for _ in range(32)]
    with within_limits(most_calls=7) as counts:
        found += injected
    assert counts.moved < 32 * NEAR_BOXES * 16 * 300 and np.mean([row["z"][0] > 6 for row in found]) > 0.9
