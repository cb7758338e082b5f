"""Nothing that was made from other data, settings or code is taken for current."""

import json
import os
import sys
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from gwosc_files import START, simulate_strain, write_hdf5
from tools.campaigns import FIRST, assert_same, campaign_in, searched

import cwtracks
from cwtracks.atomic import write_text
from cwtracks.campaign import digests, sources
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.stages import prepare, tables
from cwtracks.campaign.upkeep import remove_stale_sfts, stale_files
from cwtracks.data.sft_files import write_sfts
from cwtracks.errors import InputError

TEMPLATE = pd.DataFrame({"f0": [100.25], "alpha": 2.05, "delta": 0.35, "f1": 0.0})
SEARCH = {"oversampling": 100, "min_boxes": 4, "number_count_sigmas": None, "checkpoint_minutes": 10}


def write_strain(folder, start=START, seed=0):
    return write_hdf5(folder, "H1", start, simulate_strain("H1", start, 512, seed=seed))


def strain_campaign(folder, **settings):
    data = {"strain": {"files": str(folder / "*.hdf5"), "tsft": 64} | settings}
    return campaign_in(folder / "out", data=data, search=SEARCH, bands={"width": 1})


def convert(campaign):
    paths = campaign.strain_sfts(campaign.bands[FIRST], campaign.layout)
    for path in paths:
        sources.make_sfts(campaign.config.data, path.stem, *campaign.strain_ranges[0], path)
    return paths


def prepare_from(campaign, paths):
    outputs = (campaign.layout.band_file(FIRST, kind) for kind in ("sfts", "spectrogram"))
    prepare.prepare(campaign, campaign.bands[FIRST], paths, *outputs)
    return campaign


def score(campaign):
    return cwtracks.score(campaign.frozen["config"], TEMPLATE)["z"][0]


def note_run(campaign):
    campaign.layout.cache.mkdir(parents=True, exist_ok=True)
    write_text(campaign.layout.campaign, json.dumps(campaign.frozen))


@contextmanager
def time_kept(path):
    before = path.stat()
    yield
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size


@pytest.mark.parametrize("change", [{"window": "hann"}, {"highpass": 20}, {"gate": 5}, {"max_zero_seconds": 2}, {}])
def test_score_takes_no_sfts_of_other_settings_or_strain(tmp_path, change):
    write_strain(tmp_path)
    first = strain_campaign(tmp_path)
    prepare_from(first, old := convert(first))
    assert np.isfinite(score(first))
    if not change:
        write_strain(tmp_path, seed=1)
    second = strain_campaign(tmp_path, **change)
    with pytest.raises(InputError, match="no current SFTs"):
        score(second)
    new, theirs = convert(second), old[0].with_name("mine.sft")
    theirs.touch()
    remove_stale_sfts(second)
    assert set(old[0].parent.iterdir()) == {*new, theirs} and new != old


def test_later_strain_leaves_the_sfts_of_earlier_days(tmp_path):
    write_strain(tmp_path)
    before = strain_campaign(tmp_path).strain_chunks
    later = write_strain(tmp_path, START + 2 * 86400)
    after = strain_campaign(tmp_path).strain_chunks
    assert [files for name, files in after.items() if name not in before] == [[str(later)]]


@pytest.mark.parametrize("window", ["tukey 0.5", "tukey 0.4998"])
def test_a_search_on_sfts_without_a_digest_is_kept_only_if_they_were_right(tmp_path, monkeypatch, caplog, window):
    write_strain(tmp_path)
    used = convert(strain_campaign(tmp_path, window=window))
    with monkeypatch.context() as patch:
        patch.setitem(digests.VERSIONS, "strain", 1)
        stored = searched(prepare_from(strain_campaign(tmp_path), used))
    assert stored["z"].notna().any()
    campaign = strain_campaign(tmp_path)
    assert {path.name for path in stale_files(campaign)} >= {"spectrogram.h5", "boxes.h5"}
    with pytest.raises(InputError, match="before a correction"):
        cwtracks.estimate(campaign.frozen["config"], 100)

    engine, sweeps = type(campaign.bands[FIRST].engine), []
    sweep = engine.sweep
    monkeypatch.setattr(engine, "sweep", lambda *arguments: sweeps.append(1) or sweep(*arguments))
    table, sound = searched(prepare_from(campaign, convert(campaign))), window == "tukey 0.5"
    assert bool(sweeps) == ("searched again" in caplog.text) == (not table.equals(stored)) == (not sound)
    assert_same(table, cwtracks.search(campaign.frozen["config"], 100))


def test_other_strain_under_the_same_name_size_and_time(tmp_path):
    path = write_strain(tmp_path)
    note_run(first := strain_campaign(tmp_path))
    assert strain_campaign(tmp_path).digest == first.digest
    with time_kept(path):
        write_strain(tmp_path, seed=1)
    second = strain_campaign(tmp_path)
    assert second.digest != first.digest and not set(second.strain_chunks) & set(first.strain_chunks)
    with pytest.raises(InputError, match="changed since this job was queued"):
        convert(first)


def test_other_sfts_under_the_same_name_size_and_time(tmp_path):
    def write(seed):
        data = {"simulate": {"start": START, "duration_days": 0.1, "sqrt_sn": 1e-23, "detectors": ["H1"]}}
        return write_sfts(sources.load_sfts(campaign_in(tmp_path, data=data).config.data, 102200, 1000, seed), tmp_path)

    def campaign():
        return campaign_in(tmp_path / "out", data={"sfts": str(path)})

    (path,) = write(0)
    note_run(first := prepare_from(campaign(), []))
    z = score(first)
    sources.verify(first.config.data, first.layout.cache)
    with time_kept(path):
        write(1)
    note_run(second := campaign())
    assert campaign().digest == second.digest != first.digest and score(second) != z
    with pytest.raises(InputError, match="changed since this job was queued"):
        prepare_from(first, [])
    with time_kept(path):
        write(0)
    assert campaign().digest == first.digest and score(first) == z

    with time_kept(path):
        path.write_bytes(path.read_bytes()[:-4] + bytes(4))
    with pytest.raises(InputError, match="fails its CRC"):
        sources.verify(first.config.data, first.layout.cache)


def test_a_job_refuses_segments_that_changed_while_it_waited(tmp_path):
    segments = tmp_path / "segments"
    segments.write_text(f"{START} {START + 9000}")
    campaign = campaign_in(tmp_path, data={"simulate": {"segments": str(segments), "sqrt_sn": 1e-23}})
    segments.write_text(f"{START} {START + 8000}")
    with pytest.raises(InputError, match="changed since this job was queued"):
        prepare_from(campaign, [])


def test_a_module_that_the_model_imports_is_part_of_it(tmp_path, monkeypatch):
    files = {
        "star_model.py": "from cwtracks.models import MODELS\nimport star_parts.near\n"
        "class Star(MODELS['isolated']): ...\n",
        "star_parts/near.py": "def later():\n    from .far import K\n",
        "star_parts/far.py": "import numpy\nK = 1\n",
        "star_parts/unused.py": "K = 1\n",
    }
    for name, text in files.items():
        write_text(tmp_path / name, text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in files.items():
        before = campaign_in(tmp_path, model={"name": "star_model:Star"}).digest
        write_text(tmp_path / name, text + "K = 2\n")
        assert (campaign_in(tmp_path, model={"name": "star_model:Star"}).digest == before) == ("unused" in name)


def test_tables_that_are_cut_short_keep_no_stamp_of_other_settings(tmp_path):
    class HalfDone:
        candidates, sensitivity = TEMPLATE, None

    layout = campaign_in(tmp_path).layout
    write_text(layout.stamp("other"), "")
    with pytest.raises(AttributeError):
        tables.tables(HalfDone, layout)
    assert layout.candidates.exists() and not layout.stamp("other").exists()


def test_a_job_takes_its_frozen_simulation_for_unchanged(tmp_path):
    simulate = {
        "start": "2019-04-02",
        "duration_days": 0.1,
        "window": "Tukey(0.25)",
        "sqrt_sn": {"l1": 2e-23, "H1": 1e-23},
        "drift": 0,
        "signals": [{"f0": 100, "alpha": 2, "delta": 0, "depth": 5, "asini": 1, "period": 1e5, "tasc": "2019-04-02"}],
        "lines": [{"frequency": 100, "depth": 1, "detector": "h1"}],
    }
    campaign = campaign_in(tmp_path, data={"simulate": simulate})
    thawed, bins = Campaign.thaw(json.loads(json.dumps(campaign.frozen))), campaign.bands[FIRST].bins
    assert np.array_equal(prepare.load(thawed, bins, ()).data, prepare.load(campaign, bins, ()).data)
