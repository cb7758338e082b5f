"""What a stage's version redoes, and that stored results stay current."""

import os

import numpy as np
import pytest
from gwosc_files import START, write_hdf5

from cwtracks.config.schema import parse_config
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import pipeline

ORDER = ("prepare", "search", "mismatch", "select", "inject", "tables")
# As cwtracks 1bcb877 gives them, in that order.
STORED = {
    "simulate": "bb4213182c3b78c2 4b8355f7ef8d69ce e8b839d0e9653613 688d89c6e65f1f62 e0df6d045dcaaadb 2550f5f6504c47b7",
    "strain": "c80451e5f87b4302 1767d7b167281fad 78ea1c8a78f4e5ac e1d99afcf4b40dab f6cb0991220bde9c 7352d9d76689db59",
}


def campaign_of(source, folder, **sections):
    if source == "strain":
        path = write_hdf5(folder, "H1", START, np.ones(512 * 256))
        # The digest holds the file's size and time, and the size varies with the version of HDF5.
        os.truncate(path, 2**21)
        os.utime(path, (START, START))
        data = {"strain": {"files": str(path), "tsft": 64}}
    else:
        data = {"simulate": {"start": START, "duration_days": 2, "sqrt_sn": 1e-23}}
    config = {"output": str(folder / "out"), "data": data, "bands": {"starts": [60], "width": 0.5}, **sections}
    return Campaign.of(parse_config(config | {"model": {"name": "isolated"}, "search": {"engine": "sliding"}}))


def digests_of(campaign):
    band = campaign.bands["60.000"]
    found = {stage.name: stage.of(campaign, band).digest for stage in pipeline.STAGES[:-1]}
    return found | {"strain": [job.wildcards for job in pipeline.named("strain").jobs(campaign)]}


def raise_version(monkeypatch, name):
    stage = pipeline.named(name)
    monkeypatch.setitem(vars(stage), "version", stage.version + 1)


@pytest.mark.parametrize("source", ["simulate", "strain"])
def test_version_1_gives_the_stored_digests(source, tmp_path, monkeypatch):
    for stage in pipeline.STAGES:
        monkeypatch.setitem(vars(stage), "version", 1)
    found = digests_of(campaign_of(source, tmp_path))
    assert [found[stage] for stage in ORDER] == STORED[source].split()
    assert found["gather"] == found["search"]


@pytest.mark.parametrize(
    "redone",
    [
        "strain prepare search gather mismatch select share follow inject tables",
        "prepare search gather mismatch select share follow inject tables",
        "search gather mismatch select share follow inject tables",
        "gather select share follow inject tables",
        "mismatch select share follow inject tables",
        "select share follow inject tables",
        "follow inject tables",
        "inject tables",
        "tables",
    ],
)
def test_a_new_version_redoes_its_stage_and_what_follows(redone, tmp_path, monkeypatch):
    before, stage = digests_of(campaign_of("strain", tmp_path, follow_up=True)), redone.split()[0]
    raise_version(monkeypatch, stage)
    after = digests_of(campaign_of("strain", tmp_path, follow_up=True))
    assert {name for name in before if before[name] != after[name]} == set(redone.split())


def test_the_version_of_strain_leaves_other_data_alone(tmp_path, monkeypatch):
    before = digests_of(campaign_of("simulate", tmp_path))
    raise_version(monkeypatch, "strain")
    assert digests_of(campaign_of("simulate", tmp_path)) == before
