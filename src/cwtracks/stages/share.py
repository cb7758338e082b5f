"""The stage that shares `selection.budget`, the campaign's total N_cand, among the bands.

Its file says how many of the loudest boxes each band must follow up.
"""

import numpy as np

from cwtracks.digests import digest_of
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.costs import Cost
from cwtracks.results.band import read_choices
from cwtracks.sensitivity.budget import share_budget
from cwtracks.stages import select
from cwtracks.stages.base import Files, Job, Stage
from cwtracks.store import hdf5

BAND_SECONDS, BAND_BYTES = 0.02, 30e3


def share(job: Job, files: Files) -> None:
    """Pick one of each band's choices of N_cand, so that the mean depth is greatest within the budget."""
    choices = [read_choices(files.one("selection", name)) for name in job.campaign.bands]
    boxes = [each.n_followed for each in share_budget(choices, job.campaign.config.selection.budget or 0)]
    with hdf5.create(files.outputs["shares"], "shares", {}, job.digest) as file:
        hdf5.write_table(file, "shares", {"band": np.array(list(job.campaign.bands)), "boxes": np.array(boxes)})


def is_needed(campaign: Campaign) -> bool:
    """Return whether the campaign has this stage's job. It serves only a follow-up with a budget."""
    return bool(campaign.config.follow_up and campaign.config.selection.budget)


def _cost(job: Job) -> Cost:
    bands = len(job.campaign.bands)
    return Cost.on_node(BAND_SECONDS * bands, BAND_BYTES * bands, jobs=int(is_needed(job.campaign)))


STAGE = Stage(
    name="share",
    inputs=(select.STAGE["selection"],),
    outputs={"shares": "work/shares/{part}.h5"},
    # All bands share one job. It has a wildcard because a stage without any would count as final.
    fan_out=lambda campaign, band: [{"part": "all"}] if is_needed(campaign) else [],
    digest=lambda job: digest_of([select.STAGE.of(job.campaign, band).digest for band in job.campaign.bands.values()]),
    cost=_cost,
    function=share,
)
