"""A user's subclass of Binary is folded, unless an earlier release began its campaign."""

import json
import sys
from dataclasses import replace

import pytest
from scenes import START, config_of

from cwtracks.atomic import write_text
from cwtracks.coherent.timing import TimingModel
from cwtracks.config.model import model_class
from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline

DATA = {"simulate": {"start": START, "duration_days": 183, "sqrt_sn": 1e-23}}
NAME = "trivial_binary:Trivial"


@pytest.fixture(autouse=True)
def model_file(tmp_path, monkeypatch):
    write_text(tmp_path / "trivial_binary.py", "from cwtracks import Binary\nclass Trivial(Binary): ...\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("trivial_binary", None)
    model_class.cache_clear()


def campaign_of(folder, name=NAME):
    config = config_of(folder, DATA, follow_up=True)
    return Campaign.of(parse_config(config | {"model": config["model"] | {"name": name}}))


def described(campaign):
    (band,) = campaign.bands.values()
    digests = [stage.of(campaign, band).digest for stage in pipeline.STAGES]
    return band.engine.name, TimingModel(campaign.model).names, band.search_jobs, digests


def launch(campaign, as_release=False, begins=True):
    frozen = {key: x for key, x in campaign.frozen.items() if not (as_release and key == "generic_model")}
    write_text(campaign.layout.campaign, json.dumps(frozen))
    for name in campaign.bands if begins else ():
        campaign.layout.search_folder(name).mkdir(parents=True, exist_ok=True)


def test_a_new_campaign_is_folded_at_every_launch(tmp_path):
    launch(first := campaign_of(tmp_path))
    assert described(first)[0] == "folded" and described(campaign_of(tmp_path)) == described(first)


def test_a_campaign_that_a_release_began_keeps_its_engine_and_digests(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:  # The releases gave a subclass neither property.
        for name in ("has_standard_track", "can_be_folded"):
            patch.setattr(model_class(NAME), name, False)
        launch(old := campaign_of(tmp_path), as_release=True)
        before = described(old)
    assert before[0] != "folded" and "kappa" not in before[1]
    for _ in range(2):
        campaign = campaign_of(tmp_path)
        thawed = Campaign.thaw(json.loads(json.dumps(campaign.frozen)))
        assert described(campaign) == described(thawed) == before
        launch(campaign)
    # JAX tells static arguments apart by their hash and by equality.
    assert len({campaign.model, thawed.model, replace(campaign.model), old.model}) == 2
    assert not replace(campaign.model, roemer_delay=True).has_standard_track


@pytest.mark.parametrize(
    ("before", "now", "begun"),
    [(NAME, NAME, False), ("binary", NAME, True), (NAME, "binary", True), ("cwtracks:Binary", "cwtracks:Binary", True)],
)
def test_other_campaigns_in_a_folder_of_a_release_are_folded(tmp_path, before, now, begun):
    launch(campaign_of(tmp_path, before), as_release=True, begins=begun)
    assert described(campaign_of(tmp_path, now))[0] == "folded"
