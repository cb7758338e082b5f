import json
from dataclasses import replace
from pathlib import Path

import pytest
import yaml
from command import cwtracks as command
from scenes import START, config_of, makefakedata, stretches

import cwtracks
from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline

CONFIGS = Path(__file__).parents[2] / "config"


@pytest.fixture(autouse=True)
def default_rates(tmp_path, monkeypatch):
    monkeypatch.setenv("CWTRACKS_RATES", str(tmp_path / "rates.json"))


def paper(**search):
    return yaml.safe_load((CONFIGS / "o3a-binary.yaml").read_text(encoding="utf-8")) | {"search": search}


def test_the_papers_bands_are_planned_without_data(tmp_path):
    plan = json.loads(command("plan", CONFIGS / "o3a-binary.yaml", "--json", cwd=tmp_path).stdout)
    first = plan["bands"][0]
    assert (first["volume"], first["templates"]) == pytest.approx((8.93e10, 3.07e11), rel=2e-3)
    assert len(plan["bands"]) == 8 and not plan["data_on_disk"] and plan["n_sfts"] == first["n_sfts"] > 60_000
    for key in ("templates", "boxes", "jobs", "device_hours"):
        assert plan[key] == pytest.approx(sum(band[key] for band in plan["bands"]))
    assert not list(tmp_path.iterdir())


@pytest.mark.long
def test_the_whole_range_has_the_size_that_the_papers_density_gives():
    plan = cwtracks.plan(CONFIGS / "o3a-100-300.yaml")
    assert len(plan["bands"]) == 1600
    assert plan["volume"] == pytest.approx(5.25e15, rel=2e-3) and plan["boxes"] == pytest.approx(2e8, rel=0.1)


@pytest.mark.parametrize("minutes", [30, 300])
def test_jobs_aim_at_the_stated_length(minutes):
    band = cwtracks.plan(paper(job_minutes=minutes))["bands"][-1]
    assert 0.5 * minutes < 60 * band["search_hours"] / band["jobs"] < 1.05 * minutes


def test_stored_rates_change_the_hours_and_not_the_bank(tmp_path):
    before = cwtracks.plan(paper())
    (tmp_path / "rates.json").write_text(json.dumps({"direct": 9e10, "exact": 9e9, "folded": 1.7e10, "device": "GPU"}))
    after = cwtracks.plan(paper())
    assert after["boxes"] == before["boxes"] and after["search_hours"] < before["search_hours"] / 20


def test_a_spin_down_that_leaves_the_data_is_refused(tmp_path):
    pattern = makefakedata(tmp_path, stretches(4, 2, 100), 99.9, 100.25)
    model = {"name": "isolated", "f1": [-1e-9, 0], "ref_time": START}
    assert cwtracks.plan(config_of(tmp_path, pattern, model, 100))["n_sfts"] == 16
    with pytest.raises(cwtracks.InputError, match=r"99\.87\d+ to 100\.18\d+ Hz.*99\.89\d+ to 100\.2"):
        cwtracks.plan(config_of(tmp_path, pattern, {**model, "f1": [-1e-8, 0]}, 100))


def test_one_sky_point_is_still_cut_into_jobs_and_pieces():
    config = paper(job_minutes=2) | {"bands": {"starts": 300, "width": 1}}
    config["model"] |= {"alpha": 4.276, "delta": -0.273}
    (band,) = Campaign.of(parse_config(config)).bands.values()
    assert band.engine.name == "folded" and band.engine.tile_size == band.engine.boxes.count > 10_000
    assert 60 < band.search_seconds / band.n_search_jobs < 130
    pieces = list(band.engine.tiles(range(5, 3000), band.n_sfts))
    assert [box for piece in pieces for box in piece] == list(range(5, 3000)) and max(map(len, pieces)) < 1100


def test_a_named_card_gives_hours_that_are_marked_as_a_model(tmp_path):
    config = CONFIGS / "o3a-binary.yaml"
    on_core, h100, a100 = (cwtracks.plan(config, gpu) for gpu in (None, "H100", "a100"))
    assert not on_core["modelled"] and on_core["gpu_hours"] == 0
    assert h100["modelled"] and "H100" in h100["device"] and a100["modelled"] and "A100" in a100["device"]
    assert h100["search_hours"] < h100["gpu_hours"] < h100["device_hours"] < a100["device_hours"]
    assert a100["device_hours"] < on_core["device_hours"] / 5
    assert all(h100[key] == on_core[key] for key in ("templates", "boxes", "depth"))
    assert json.loads(command("plan", config, "--gpu", "h100", "--json", cwd=tmp_path).stdout) == h100
    printed = " ".join(command("plan", config, "--gpu", "h100", cwd=tmp_path).stdout.split())
    assert "These hours are a model, and not a measurement" in printed
    assert not list(tmp_path.iterdir())


def test_measured_rates_win_only_for_their_own_card(tmp_path):
    (tmp_path / "rates.json").write_text(json.dumps({"folded": 3e9, "device": "NVIDIA A100-SXM4-40GB"}))
    assert cwtracks.plan(paper(), "a100") == cwtracks.plan(paper()) and not cwtracks.plan(paper())["modelled"]
    assert cwtracks.plan(paper(), "h100")["modelled"]


def test_a_named_card_changes_no_digest_and_no_stored_grouping():
    campaign = Campaign.of(parse_config(paper()))
    begun = replace(campaign, stored_groupings={name: band.grouping for name, band in campaign.bands.items()})
    for stage in pipeline.STAGES:
        before, after = ([(x.wildcards, x.digest) for x in stage.jobs(each)] for each in (begun, begun.on_gpu("h100")))
        assert before == after


def test_a_card_without_a_model_is_refused():
    with pytest.raises(cwtracks.InputError, match=r"gpu: .*'v100'\. Choose h100 or a100, or run `cwtracks bench`"):
        cwtracks.plan(paper(), gpu="v100")
