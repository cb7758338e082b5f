"""The status of jobs that have a checkpoint and no output."""

import pytest
from tools.campaigns import campaign_in

from cwtracks.runner.status import BandStatus, describe
from cwtracks.stages import pipeline
from cwtracks.store import hdf5
from cwtracks.store.layout import checkpoint_of


@pytest.mark.parametrize("name", ["search", "follow", "inject"])
def test_a_full_checkpoint_without_its_output_is_not_finished(tmp_path, name):
    campaign, stage = campaign_in(tmp_path / "out", follow_up=True, injections={"per_depth": 4}), pipeline.named(name)
    band, kind = next(iter(campaign.bands.values())), next(iter(stage.outputs))

    def write(job, path, kind):
        with hdf5.create(path, kind, {}, job.digest) as file:
            file.attrs.update(seconds=1.0, boxes_done=len(job.span))

    for job in stage.jobs(campaign, band):
        write(job, checkpoint_of(job.path(kind)), "checkpoint")
    assert 0.9 < BandStatus(campaign, band).done[stage] < 1
    (row,) = (line.split() for line in describe(campaign).splitlines() if line.split()[:1] == [band.name])
    assert "done" not in row and row[-1] == "begun"

    for job in stage.jobs(campaign, band):
        write(job, job.path(kind), kind)
    assert BandStatus(campaign, band).done[stage] == 1
