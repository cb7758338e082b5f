"""The stage that turns strain into SFTs.

A job handles one *chunk*, which is a stretch of one detector's time, and keeps the bins in one of the campaign's
`strain_ranges`. The wildcard `hertz` names that range, and `part` is the name of the chunk's SFT file.

A chunk is named `detector-start-duration-digest`. The digest covers its strain files and the settings of the SFTs.
"""

from functools import cache
from pathlib import Path

from cwtracks.earlier_releases.unmarked_sfts import unmarked_name
from cwtracks.errors import InputError
from cwtracks.planning.band import Band
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.costs import Cost
from cwtracks.sources.base import DataSummary
from cwtracks.sources.strain import DATA_CHANGED, make_sfts
from cwtracks.stages.base import Files, Job, Stage, Wildcards

SECONDS = 1500  # a generous time for a day of strain at 16 kHz
# A job holds several float64 copies of one SFT's strain, and a few whole frame files of the length that GWOSC uses.
SFT_COPIES, FRAMES, FRAME_SECONDS = 10, 3, 4096


def strain(job: Job, files: Files) -> None:
    """Make the SFT file of one chunk in one range of frequency."""
    campaign, (low, high) = job.campaign, map(int, job.wildcards["hertz"].split("-"))
    # `part` is the name of the SFT file. It ends in a digest of the chunk's data, so it fits no chunk if they changed.
    chunk = _chunks(campaign, (low, high)).get(job.wildcards["part"])
    if chunk is None:
        raise InputError(DATA_CHANGED)
    sources = list(map(Path, campaign.strain_chunks[chunk]))
    make_sfts(campaign.config.data, chunk, low, high, files.outputs["strain_sfts"], sources)


def _fan_out(campaign: Campaign, band: Band) -> list[Wildcards]:
    """A band needs a job for each chunk, in the range that holds its bins. It needs none if the data are not strain."""
    hertz = campaign.strain_range(band)
    return [{"hertz": "{}-{}".format(*hertz), "part": part} for part in _chunks(campaign, hertz)] if hertz else []


def _chunks(campaign: Campaign, hertz: tuple[int, int]) -> dict[str, str]:
    """Return the name of each chunk, keyed by the name of its SFT file in the range `hertz`."""
    if is_unmarked(campaign, hertz):
        return {unmarked_name(chunk): chunk for chunk in campaign.strain_chunks}
    return {_marked_name(chunk, STAGE.version): chunk for chunk in campaign.strain_chunks}


def is_unmarked(campaign: Campaign, hertz: tuple[int, int] | None) -> bool:
    """Return whether this range keeps the SFT files of release 0.1.0, which have no digest in their names.

    The files were found to equal what version 2 of this stage makes, so a later version must not keep them.
    """
    return STAGE.version == 2 and hertz in campaign.unmarked_ranges


@cache
def _marked_name(chunk: str, version: int) -> str:
    """Return the name of a chunk's SFT file: the chunk's own name, with the stage's version mixed into its digest.

    `version` is that version. It is an argument only so that the cache tells versions apart.
    """
    times, _, digest = chunk.rpartition("-")
    return f"{times}-{STAGE.versioned(digest)}"


def _cost(job: Job) -> Cost:
    """There is a job for each chunk in each range. A sample of strain and a complex bin of an SFT each take 8 bytes."""
    campaign, data = job.campaign, job.campaign.data_summary
    bins = data.tsft * sum(high - low for low, high in campaign.strain_ranges)
    memory = 8 * sample_rate(data) * (SFT_COPIES * data.tsft + FRAMES * FRAME_SECONDS)
    jobs = len(campaign.strain_chunks) * len(campaign.strain_ranges)
    return Cost.on_node(SECONDS, memory, jobs, 8 * bins * sum(data.n_sfts.values()))


def sample_rate(data: DataSummary) -> float:
    """Return the highest sample rate that the strain can have, in Hz, judged by the highest searchable frequency."""
    # This is where the last range of valid bins ends, in Hz. If there is no limit, the strain is taken to be at 16 kHz.
    top = data.bins[-1][1] / data.tsft if data.bins else 8192
    if top <= 1024:  # So low a limit is the Nyquist frequency, which is half the rate.
        return 2 * top
    # GWOSC's strain, at 4,096 or 16,384 Hz, stops being valid below its Nyquist frequency, so the rate is rounded up.
    # KAGRA's calibration ends at 1,500 Hz, so its highest frequency says nothing of its rate.
    return 4096 if top <= 2048 and "K1" not in data.n_sfts else max(16384, 2 * top)


STAGE: Stage = Stage(
    name="strain",
    version=2,
    outputs={"strain_sfts": "sfts/{hertz}/{part}.sft"},
    fan_out=_fan_out,
    # The real digest is in the files' names. But the files of release 0.1.0 need the digest that Snakemake recorded
    # for them, or it would make them again.
    digest=lambda job: job.campaign.data_summary.fingerprint if job.campaign.unmarked_ranges else "in-the-names",
    digest_in_names=True,
    cost=_cost,
    function=strain,
)
