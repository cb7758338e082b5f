"""The stage that prepares a band's data, as complex SFTs and as a normalised spectrogram.

It reads the band's bins, and *screens* the SFTs, which leaves out those that are repeated or far too faint. If the
config asks for it, the stage also *cleans* the data of lines and other artefacts.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cwtracks.data.cleaning.clean import LISTED_MARGIN, clean
from cwtracks.data.cleaning.summary import summarise
from cwtracks.data.median import WING
from cwtracks.data.screening import Screening, screen
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import normalise
from cwtracks.digests import digest_of
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.costs import Cost
from cwtracks.sources.load import load_sfts
from cwtracks.stages import strain
from cwtracks.stages.base import Files, Job, Stage
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.store import prepared

log = logging.getLogger(__name__)
CELL_SECONDS, SFT_SECONDS, CELL_BYTES = 2e-7, 5e-5, 40
CLEANED_CELL_SECONDS, CLEANED_CELL_BYTES = 1.2e-6, 80  # from benchmarks/cleaning.py
CLEANING_VERSION = 1  # Raise it like a stage's version. It redoes only the campaigns that clean their data.
STATE_BYTES = 160  # on disk for each SFT: its times, its noise level and its detector's state


def load(campaign: Campaign, bins: tuple[int, int], strain_sfts: Sequence[Path]) -> SFTs:
    """Return the screened SFTs, without the record of the screening.

    `bins` is the first bin and the number of bins. If the data are strain, `strain_sfts` are the files made from it.
    """
    return _screened(campaign, bins, strain_sfts)[0]


def _screened(campaign: Campaign, bins: tuple[int, int], strain_sfts: Sequence[Path]) -> tuple[SFTs, Screening | None]:
    """Load and screen the SFTs. Also return the record of what was left out, or None if they are not screened."""
    config, cache = campaign.config, campaign.layout.existing_cache
    sfts = load_sfts(config.data, *bins, config.seed, strain_sfts, cache, campaign.data_summary)
    return screen(sfts) if config.data.is_screened else (sfts, None)


def cleaned(campaign: Campaign, sfts: SFTs) -> SFTs:
    """Return the SFTs without their artefacts if `data.clean` is set, and otherwise unchanged."""
    if not campaign.config.data.clean:
        return sfts
    sfts = clean(sfts, campaign.lines)
    for k in np.unique(sfts.detector):  # `detector` holds each SFT's index into the names in `detectors`.
        if not sfts.data[sfts.detector == k].any():
            low = sfts.first_bin / sfts.tsft
            log.warning("Cleaning removed all of %s in the bins from %.3f Hz on.", sfts.detectors[k], low)
    return sfts


def prepare(job: Job, files: Files) -> None:
    """Read, screen, clean and normalise the band's SFTs, and write both them and their spectrogram."""
    raw, screening = _screened(job.campaign, job.band.bins, files.all("strain_sfts"))
    sfts = cleaned(job.campaign, raw)
    data = normalise(sfts)
    log.info("%d SFTs of %d bins; sqrt(Sn) = %.3g per root Hz", *sfts.data.shape, data.sqrt_sn)
    summaries = summarise(raw, sfts, data) if sfts.cleaning else {}
    for detector, summary in summaries.items():
        log.info("Cleaning removed %.2f %% of %s", 100 * summary.share, detector)
    prepared.write_sfts(files.outputs["sfts"], sfts, job.band.settings, job.digest)
    prepared.write_spectrogram(files.outputs["spectrogram"], data, summaries, job.band.settings, job.digest, screening)


def read_statistic(job: Job, files: Files) -> DetectionStatistic:
    """Return the band's detection statistic, for a job of a later stage that has STATISTIC_INPUTS among its inputs."""
    sfts = prepared.read_sfts(files.one("sfts")) if reads_sfts(job) else None
    return job.band.statistic(prepared.read_spectrogram(files.one("spectrogram")), sfts)


def reads_sfts(job: Job) -> bool:
    """Return whether the band's statistic needs the complex SFTs as well as the spectrogram, as it uses phases."""
    return job.band.statistic_factory.kind.reads_sfts


def data_digest(job: Job, fingerprint: str) -> str:
    """Return a digest of the band's data with this `fingerprint`, and of how they are screened and cleaned."""
    band, digest = job.band, job.band.data_digest(fingerprint)
    # Simulated SFTs are never screened, so `keep_faint` changes nothing for them.
    if band.config.data.keep_faint and not band.config.data.simulate:
        digest = digest_of(digest, "faint SFTs kept")
    if not band.config.data.clean:
        return digest
    # Only the known lines that touch the band's bins count, so that adding a line redoes no other band. The cleaning
    # widens each line by LISTED_MARGIN bins, so the range in Hz is widened by as many, and by one to spare.
    bins, margin, tsft = band.bins, LISTED_MARGIN + 1, band.data_summary.tsft
    low, high = (bins.first - margin) / tsft, (bins.first + bins.size + margin) / tsft
    lines = {(line.detector, line.low, line.high) for line in job.campaign.lines_between(low, high)}
    return digest_of(digest, "cleaned", CLEANING_VERSION, sorted(lines))


def versioned_fingerprint(job: Job) -> str:
    """Return the band's fingerprint, combined with the version of the stage `strain` if that makes its SFTs."""
    campaign, band = job.campaign, job.band
    # Unmarked SFTs are those kept from release 0.1.0, whose fingerprint did not include that version.
    marked = campaign.config.data.strain and not strain.is_unmarked(campaign, campaign.strain_range(band))
    return strain.STAGE.versioned(band.fingerprint) if marked else band.fingerprint


def _digest(job: Job) -> str:
    """Hash the band's data. A *spoiled* band, which an earlier release got wrong, gets another digest and is redone."""
    digest = data_digest(job, versioned_fingerprint(job))
    return digest_of(digest, "spoiled") if job.band.name in job.campaign.spoiled else digest


def _cost(job: Job) -> Cost:
    band, bins, cleans = job.band, job.band.bins.size, job.band.config.data.clean
    # A cell takes 8 bytes in the complex SFTs and 4 in the spectrogram. The spectrogram lacks the WING bins at each
    # end, which only the running median needs.
    disk = band.n_sfts * (8 * bins + 4 * (bins - 2 * WING) + STATE_BYTES)
    cell_seconds, cell_bytes = (CLEANED_CELL_SECONDS, CLEANED_CELL_BYTES) if cleans else (CELL_SECONDS, CELL_BYTES)
    return Cost.on_node(cell_seconds * band.cells + SFT_SECONDS * band.n_sfts, cell_bytes * band.cells, disk_bytes=disk)


STAGE = Stage(
    name="prepare",
    inputs=(strain.STAGE["strain_sfts"],),
    outputs={"sfts": "bands/{band}/sfts.h5", "spectrogram": "bands/{band}/spectrogram.h5"},
    digest=_digest,
    cost=_cost,
    function=prepare,
)
STATISTIC_INPUTS = (STAGE["spectrogram"], STAGE["sfts"]._replace(wanted=reads_sfts))
