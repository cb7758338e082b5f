"""A campaign on LALSuite's noise, of which a tenth of one detector's is dead."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
from scenes import START, Scene, config_of, makefakedata, run_stages

from cwtracks.atomic import write_text
from cwtracks.commands.inspect import inspect
from cwtracks.config.schema import parse_config
from cwtracks.data.sft.catalogue import open_catalogue
from cwtracks.data.sft.files import write_sfts
from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.runner import completion, housekeeping
from cwtracks.stages import pipeline, prepare

MODEL = {"name": "isolated", "f1": [-1e-9, 0]}
SECTIONS = {
    "search": {"min_boxes": 200},
    "selection": {"n_cand": [10], "mismatch_trials": 10},
    "injections": {"per_depth": 0},
}
DEAD = np.r_[20:26, 100:112, 200:206]  # of 240 in H1


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    makefakedata(folder, START + 1800 * np.arange(240), 59.8, 60.4, window="rectangular", tsft=1800)
    return open_catalogue(sorted(folder.glob("*.sft"))).load(107640, 1080)


def with_dead(sfts):
    data = sfts.data.copy()
    data[DEAD] *= np.repeat([0.3, 1e-2, 1e-7], [6, 12, 6])[:, None]
    return replace(sfts, data=data)


def without_dead(sfts):
    kept = np.delete(np.arange(len(sfts.start)), DEAD)
    return replace(sfts, data=sfts.data[kept], start=sfts.start[kept], detector=sfts.detector[kept])


def saved(sfts, folder, **keys):
    folder.mkdir(exist_ok=True)
    write_sfts(sfts, folder)
    return {"sfts": str(folder / "*.sft"), **keys}


def campaign_of(folder, data):
    return Campaign.of(parse_config(config_of(folder, data, MODEL, 60.0, **SECTIONS)))


@pytest.mark.parametrize("clean", [False, True])
def test_z_is_a_unit_gaussian(sound, tmp_path, clean):
    scene = Scene(tmp_path, saved(with_dead(sound), tmp_path, clean=clean), MODEL, 60.0)
    z = scene.statistic.score(scene.random_templates(4000)).z
    assert len(scene.data.time) == 480 - len(DEAD) and abs(z.mean()) < 0.1 and z.std() == pytest.approx(1, abs=0.05)


def test_keep_faint_keeps_them_under_another_digest(sound, tmp_path):
    data = saved(with_dead(sound), tmp_path)
    plain, kept = campaign_of(tmp_path, data), campaign_of(tmp_path, data | {"keep_faint": True})
    band = kept.bands["60.000"]
    assert len(prepare.load(kept, band.bins, ()).start) == 480
    assert prepare.STAGE.of(kept, band).digest != prepare.STAGE.of(plain, band).digest


def test_inspect_counts_them(sound, tmp_path):
    text = inspect([saved(with_dead(sound), tmp_path)["sfts"]], tmp_path / "plot.png")
    assert f"H1        too faint in 24 of the 240 transforms read, between GPS {START + 20 * 1800} and" in text
    assert text.count("too faint") == 1 and "repeated" not in text


def test_a_mis_scaled_detector_is_refused_before_any_job(sound, tmp_path):
    scaled = replace(sound, data=sound.data * np.float32([1, 0.05])[sound.detector, None])
    with pytest.raises(InputError, match=r"the noise of L1 at 60\.1 Hz is .* less than any detector"):
        housekeeping.prepare_output_folder(campaign_of(tmp_path, saved(scaled, tmp_path)), in_storage=False)


@pytest.mark.parametrize("is_spoiled", [False, True])
def test_only_spoiled_bands_of_an_earlier_version_are_redone(sound, tmp_path, monkeypatch, is_spoiled):
    data = saved(with_dead(sound) if is_spoiled else sound, tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(prepare, "screen", lambda sfts: (sfts, None))
        run_stages(old := campaign_of(tmp_path, data), "prepare")
    with h5py.File(old.layout.band("60.000") / "spectrogram.h5", "r+") as file:
        del file.attrs["floor_is_even"]
    write_text(old.layout.campaign, json.dumps({key: x for key, x in old.frozen.items() if key != "spoiled"}))

    campaign = campaign_of(tmp_path, data)
    assert bool(list(housekeeping.stale_files(campaign))) == is_spoiled
    search = pipeline.named("search")
    assert (search.jobs(campaign)[0].digest != search.jobs(old)[0].digest) == is_spoiled
    write_text(campaign.layout.campaign, json.dumps(campaign.frozen))
    run_stages(Campaign.thaw(json.loads(json.dumps(campaign.frozen))), "prepare")
    assert not list(housekeeping.stale_files(campaign_of(tmp_path, data)))


@pytest.mark.long
def test_the_limit_is_that_of_the_other_sfts_and_all_outputs_say_so(sound, tmp_path):
    limits, endings, reports = {}, {}, {}
    for name, sfts in {"dead": with_dead(sound), "deleted": without_dead(sound)}.items():
        campaign = campaign_of(tmp_path / name, saved(sfts, tmp_path / name))
        run_stages(campaign, *(stage.name for stage in pipeline.STAGES))
        (limits[name],) = pd.read_csv(campaign.layout.root / "sensitivity.csv").to_dict("records")
        endings[name], reports[name] = (
            completion.conclude(campaign),
            completion.report_path(campaign).read_text("utf-8"),
        )
    assert limits["dead"]["h0_95"] / limits["deleted"]["h0_95"] == pytest.approx(1, abs=1e-6)
    assert (limits["dead"]["sfts_left_out"], limits["deleted"]["sfts_left_out"]) == (24, 0)
    assert "Left out up to 24 faint or repeated SFTs" in endings["dead"] and "Left out" not in endings["deleted"]
    assert f"H1, GPS {START + 100 * 1800} to {START + 112 * 1800}" in reports["dead"]
    assert 'id="left-out"' not in reports["deleted"] and "NaN or only zeros" not in reports["dead"]
    assert pd.read_csv(tmp_path / "dead/out/left-out.csv")["n_sfts"].tolist() == [6, 12, 6]
    assert not (tmp_path / "deleted/out/left-out.csv").exists()
