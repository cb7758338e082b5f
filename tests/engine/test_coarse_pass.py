"""`search.coarse_pass`. The tests of test_folded.py that concern a grid run with it too."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import DAY, PAPER_MODEL, START, Scene, config_of, simulated, stretches

from cwtracks.config.schema import parse_config
from cwtracks.data.sfts import Cleaning
from cwtracks.data.spectrogram import normalise
from cwtracks.engine.folded import merged
from cwtracks.engine.slide import slide
from cwtracks.kernels.calls import download
from cwtracks.models.base import take
from cwtracks.planning.campaign import Campaign
from cwtracks.statistic.signal import frequencies

MODEL = {"name": "binary", "asini": [8, 14], "period_days": [9.4, 9.6], "alpha": [2.15, 2.3], "delta": [-0.45, -0.35]}
SEARCH = {"engine": "folded", "coarse_pass": True}


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("coarse")
    return Scene(folder, simulated(folder, stretches(50, 12, 180)), MODEL, search=SEARCH)


def swept(engine, statistic):
    *_, (_, progress) = engine.sweep(statistic, range(engine.tile_size), engine.start())
    return progress.toplist


def test_the_grid_holds_the_sum_of_the_smoothed_clipped_power(scene):
    """Against NumPy in float64, on each template's exact track in every SFT."""
    data, resolution, peaks = (
        scene.data,
        scene.engine.lattice.resolution,
        swept(scene.engine, scene.statistic).to_host(),
    )
    centre, bins = scene.engine.lattice.centres(np.array([0])), data.power.shape[1]
    clipped = np.minimum(data.power, 2 + merged.CLIP)
    spectra = np.fft.rfft(clipped - clipped.mean()) * data.weights(centre["alpha"][0], centre["sin_delta"][0])[:, None]
    kappa = 2 * np.pi * np.arange(spectra.shape[1]) / bins
    spectra *= np.sinc(kappa / 2 / np.pi) * np.exp(-((resolution.blur * kappa) ** 2) / 2) * np.where(kappa, 2, 1)
    spectra *= kappa <= resolution.bandwidth * np.pi

    def terms(one):
        column = frequencies(scene.model, data, one) * data.tsft - data.first_bin
        return (spectra * np.exp(1j * np.outer(column, kappa))).sum(axis=0)

    # By Parseval's theorem this is the spread of the sum as a track is moved through all bins.
    noise = scene.random_templates(100)
    deviation = np.sqrt(np.mean([(np.abs(terms(take(noise, [k]))) ** 2).sum() / 2 for k in range(100)]))
    expected = np.array([terms(take(peaks.p, [k])).real.sum() for k in range(0, len(peaks), 4)]) / deviation
    # Selecting the loudest of the grid also selects its own errors, so it is a little louder than the reference.
    assert expected.mean() / peaks.z[::4].mean() == pytest.approx(0.97, abs=0.04)
    assert np.std(expected - peaks.z[::4]) < 0.3 and len(peaks) > 100


def test_a_merged_table_gives_nearly_the_z_of_the_whole_one(scene):
    table, p = swept(scene.engine, scene.statistic).table, scene.random_templates(400)
    z, exact = slide(table, p)[:, 0], scene.statistic.score(p).z
    assert (download(table.values)[0] != 0).any(axis=1).sum() < len(scene.data.time) / 3
    assert np.corrcoef(z, exact)[0, 1] > 0.93 and z.std() / exact.std() == pytest.approx(1, abs=0.05)


def test_removed_cells_and_a_line_leave_the_clipped_power_with_a_mean_of_zero(scene):
    sfts = scene.sfts
    removed = np.zeros(sfts.data.shape, bool)
    removed[: len(removed) // 2, 100:150] = True
    line = np.where(np.arange(removed.shape[1]) == 200, 30, 1).astype(np.float32)
    cleaning = Cleaning(removed, listed=np.zeros((2, removed.shape[1]), bool))
    sfts = replace(sfts, data=np.where(removed, 0, sfts.data * line), cleaning=cleaning)
    table = swept(scene.engine, scene.band.statistic(normalise(sfts))).table
    # The sum down a column is the z of a track that stays in it, and `first` is the column of the SFTs' first bin.
    z, first = download(table.values).sum(axis=1), round(sfts.first_bin - table.first_bin)
    power, _, clipped = z[:, first + 200]
    assert power > 100 * clipped > 0
    assert np.abs([z[merged.CLIPPED, first + low : first + low + 40].mean() for low in (105, 155)]).max() < 0.5


@pytest.mark.parametrize(
    ("search", "changes"), [({}, True), ({"engine": "sliding"}, False), ({"coherence": 1280}, False)]
)
def test_the_key_makes_stale_only_the_searches_that_it_changes(search, changes, tmp_path):
    data = {"simulate": {"start": START, "end": START + 100 * DAY, "sqrt_sn": 1e-23}}
    absent, off, on = (
        Campaign.of(parse_config(config_of(tmp_path, data, PAPER_MODEL, search=search | key))).bands["110.500"]
        for key in ({}, {"coarse_pass": False}, {"coarse_pass": True})
    )
    assert absent.identity == off.identity and (on.identity != off.identity) == changes
    assert (on.search_seconds < off.search_seconds / 2) == changes
