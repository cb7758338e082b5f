"""A campaign with `data.clean`, and one that needs it."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scenes import START, config_of, run_stages

import cwtracks
from cwtracks.config.schema import parse_config
from cwtracks.data.text.lines import read_lines
from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.results.found_lines import write_found_lines
from cwtracks.stages import pipeline

MODEL = {"name": "binary", "asini": [1, 2], "period_days": 2, "alpha": 2.0, "delta": 0.3}
LINES = [
    {"frequency": 110.5313, "depth": 3, "detector": "H1"},
    {"frequency": 110.5852, "depth": 6, "detector": "H1", "wander": 0.003, "wander_days": 3},
]
BURST = {"frequency": 110.56, "width": 0.004, "start": START + 9000, "duration": 900, "factor": 20, "detector": "L1"}


def config_in(folder, disturbed=True, engine="sliding", **data):
    simulate = {"start": START, "duration_days": 8, "overlap": 0, "sqrt_sn": 1e-23}
    simulate |= (
        {"lines": LINES, "bursts": [BURST, {**BURST, "width": 0.04, "start": START + 102400}]} if disturbed else {}
    )
    search = {"engine": engine, "min_boxes": 64, "oversampling": "auto"}
    sections = {"search": search, "selection": {"n_cand": [3], "mismatch_trials": 30}, "injections": {"per_depth": 0}}
    return config_of(folder, {"simulate": simulate, **data}, MODEL, **sections)


def finish(config):
    run_stages(Campaign.of(parse_config(config)), *(stage.name for stage in pipeline.STAGES))
    return pd.read_csv(f"{config['output']}/sensitivity.csv", keep_default_na=False).iloc[0]


@pytest.fixture(scope="module")
def cleaned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cleaned")
    return folder, finish(config_in(folder, clean=True))


@pytest.mark.long
def test_the_band_keeps_its_depth(cleaned, tmp_path):
    gaussian, (_, row) = finish(config_in(tmp_path, disturbed=False)), cleaned
    assert 0.9 < row["depth95"] / gaussian["depth95"] < 1.01
    assert row["note"] == gaussian["note"] == ""
    assert 0.03 < row["removed_H1"] < 0.15 and 0 < row["removed_L1"] < 2 / 675


@pytest.mark.long
def test_without_cleaning_the_note_names_the_key(tmp_path):
    assert "data.clean: true" in finish(config_in(tmp_path))["note"]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "data.clean: true" in page and 'id="cleaning"' not in page


@pytest.mark.long
def test_the_report_shows_each_detector_before_and_after(cleaned):
    page = (cleaned[0] / "out" / "report.html").read_text(encoding="utf-8")
    assert all(f'alt="{name} {when} cleaning' in page for name in ("H1", "L1") for when in ("before", "after"))


@pytest.mark.long
def test_what_was_found_is_a_list_of_lines(cleaned):
    steady, wandering = read_lines(cleaned[0] / "out" / "found-lines-H1.csv", "H1")
    assert steady.low < 110.5313 < steady.high < steady.low + 0.01
    assert 110.578 < wandering.low < 110.583 and 110.588 < wandering.high < 110.593
    brief = cleaned[0] / "out" / "found-lines-L1.csv"
    assert read_lines(brief, "L1") == [] and "# brief: 110.55" in brief.read_text()
    assert f"# whole SFTs from GPS {START + 102400} to {START + 103424}" in brief.read_text()


@pytest.mark.long
def test_lists_of_earlier_settings_go_unless_they_are_in_use(cleaned, tmp_path):
    shutil.copytree(cleaned[0] / "out", tmp_path / "out")
    used = tmp_path / "out" / "found-lines-H1.csv"
    write_found_lines([], tmp_path / "out", parse_config(config_in(tmp_path, lines=str(used))).data.line_files)
    assert list(used.parent.glob("found-lines-*")) == [used]


@pytest.mark.long
def test_a_quiet_band_in_a_poor_part_of_the_sky_is_not_called_disturbed(tmp_path):
    config = config_in(tmp_path, disturbed=False)
    config["data"]["simulate"]["detectors"], config["model"] = ["H1"], {**MODEL, "delta": 0.0}
    config["selection"]["n_cand"] = [1]
    assert "disturbed" not in finish(config)["note"]


@pytest.mark.long
def test_a_row_outside_the_bands_is_cleaned_like_one_inside(tmp_path):
    row = pd.DataFrame([{"f0": 110.54, "alpha": 2.0, "delta": 0.3, "asini": 1, "period": 172800, "tasc": START}])
    inside = config_in(tmp_path, clean=True)
    outside = inside | {"bands": {"starts": [110.25]}}
    assert cwtracks.score(outside, row)["z"][0] == cwtracks.score(inside, row)["z"][0]


@pytest.mark.long
def test_a_campaign_refuses_the_list_that_it_writes(cleaned):
    config = config_in(cleaned[0], clean=True, lines=str(cleaned[0] / "out" / "found-lines-H1.csv"))
    with pytest.raises(InputError, match="Copy it elsewhere"):
        Campaign.of(parse_config(config))


@pytest.mark.long
def test_score_cleans_too(cleaned, tmp_path):
    candidates = pd.read_csv(cleaned[0] / "out" / "candidates.csv")
    for folder in (cleaned[0], tmp_path):  # from the stored spectrogram, and afresh
        scored = cwtracks.score(config_in(folder, clean=True), candidates.drop(columns="z"))
        np.testing.assert_allclose(scored["z"], candidates["z"], rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["direct", "folded"])
def test_every_engine_passes_over_what_was_removed(tmp_path, engine):
    config = config_in(tmp_path, engine=engine, clean=True)
    config["model"] = {**MODEL, "asini": [5, 6], "period_days": 7}
    source = {"f0": 110.534, "alpha": 2.0, "delta": 0.3, "asini": 5.5, "period": 7 * 86400, "tasc": START}
    config["data"]["simulate"]["signals"] = [{**source, "depth": 20}]
    boxes = cwtracks.search(config, band=110.5)
    true = cwtracks.score(config, pd.DataFrame([source]))["z"][0]
    assert boxes["z"].max() > 0.8 * true > 7 and abs(boxes["f0"][boxes["z"].idxmax()] - 110.534) < 0.002
    plain = cwtracks.search(config | {"data": config["data"] | {"clean": False}}, band=110.5)
    assert plain["z"].max() > 3 * boxes["z"].max()


def test_a_listed_line_redoes_only_the_band_that_it_is_in(tmp_path):
    def digest(text, clean=True):
        (tmp_path / "lines.txt").write_text(text)
        campaign = Campaign.of(parse_config(config_in(tmp_path, clean=clean, lines=str(tmp_path / "lines.txt"))))
        return pipeline.named("prepare").jobs(campaign)[0].digest

    assert digest("60,61,a\n") == digest("70,71,a\n") != digest("110.55,110.56,a\n")
    assert digest("60,61,a\n") != digest("60,61,a\n", False) == digest("110.55,110.56,a\n", False)
