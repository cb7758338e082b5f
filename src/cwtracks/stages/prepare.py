"""Read a band's part of the SFTs, and normalise it."""

import logging
from collections.abc import Sequence
from pathlib import Path

from cwtracks.data.median import WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import normalise
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.costs import Cost
from cwtracks.sources.load import load_sfts
from cwtracks.stages import strain
from cwtracks.stages.base import Files, Job, Stage
from cwtracks.statistic.base import Statistic
from cwtracks.store import prepared

log = logging.getLogger(__name__)
CELL_SECONDS, SFT_SECONDS, CELL_BYTES = 2e-7, 5e-5, 40
STATE_BYTES = 160  # on disk for each SFT: its times, its noise level and its detector's state


def load(campaign: Campaign, bins: tuple[int, int], strain_sfts: Sequence[Path]) -> SFTs:
    config = campaign.config
    return load_sfts(config.data, *bins, config.seed, strain_sfts, campaign.layout.existing_cache, campaign.survey)


def prepare(job: Job, files: Files) -> None:
    sfts = load(job.campaign, job.band.bins, files.all("strain_sfts"))
    data = normalise(sfts)
    log.info("%d SFTs of %d bins; sqrt(Sn) = %.3g per root Hz", *sfts.data.shape, data.sqrt_sn)
    prepared.write_sfts(files.outputs["sfts"], sfts, job.band.settings, job.digest)
    prepared.write_spectrogram(files.outputs["spectrogram"], data, job.band.settings, job.digest)


def read_statistic(job: Job, files: Files) -> Statistic:
    """For a later stage that has STATISTIC_INPUTS."""
    sfts = prepared.read_sfts(files.one("sfts")) if _reads_sfts(job) else None
    return job.band.statistic(prepared.read_spectrogram(files.one("spectrogram")), sfts)


def _reads_sfts(job: Job) -> bool:
    return job.band.recipe.kind.reads_sfts


def _digest(job: Job) -> str:
    campaign, band = job.campaign, job.band
    marked = campaign.config.data.strain and not strain.is_unmarked(campaign, campaign.strain_range(band))
    return band.data_digest(strain.STAGE.versioned(band.fingerprint) if marked else band.fingerprint)


def _cost(job: Job) -> Cost:
    band, bins = job.band, job.band.bins[1]
    disk = band.n_sfts * (8 * bins + 4 * (bins - 2 * WING) + STATE_BYTES)
    return Cost.on_node(CELL_SECONDS * band.cells + SFT_SECONDS * band.n_sfts, CELL_BYTES * band.cells, 1, disk)


STAGE = Stage(
    name="prepare",
    summary=__doc__,
    inputs=(strain.STAGE["strain_sfts"],),
    outputs={"sfts": "bands/{band}/sfts.h5", "spectrogram": "bands/{band}/spectrogram.h5"},
    digest=_digest,
    cost=_cost,
    function=prepare,
    reads_data=True,
    priority=0,
)
STATISTIC_INPUTS = (STAGE["spectrogram"], STAGE["sfts"]._replace(wanted=_reads_sfts))
