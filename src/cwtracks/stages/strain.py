"""Turn one detector's strain over one stretch of time into SFTs."""

from functools import cache
from pathlib import Path

from cwtracks.errors import InputError
from cwtracks.planning.band import Band
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.costs import Cost
from cwtracks.sources.strain import DATA_CHANGED, make_sfts
from cwtracks.sources.summary import DataSummary
from cwtracks.sources.unmarked import unmarked_name
from cwtracks.stages.base import Files, Job, Stage, Wildcards

SECONDS = 1500  # for a day of strain at 16 kHz, with room
# In float64: copies of an SFT's strain, and the frames that are kept while another is read, as long as GWOSC's.
SFT_COPIES, FRAMES, FRAME_SECONDS = 10, 3, 4096


def strain(job: Job, files: Files) -> None:
    campaign, (low, high) = job.campaign, map(int, job.wildcards["hertz"].split("-"))
    chunk = _chunks(campaign, (low, high)).get(job.wildcards["part"])
    if chunk is None:
        raise InputError(DATA_CHANGED)
    sources = list(map(Path, campaign.strain_chunks[chunk]))
    make_sfts(campaign.config.data, chunk, low, high, files.outputs["strain_sfts"], sources)


def _fan_out(campaign: Campaign, band: Band) -> list[Wildcards]:
    held = campaign.strain_range(band)
    return [{"hertz": f"{held[0]}-{held[1]}", "part": part} for part in _chunks(campaign, held)] if held else []


def _chunks(campaign: Campaign, hertz: tuple[int, int]) -> dict[str, str]:
    """By the names of their files."""
    if is_unmarked(campaign, hertz):
        return {unmarked_name(chunk): chunk for chunk in campaign.strain_chunks}
    return {_marked_name(chunk, STAGE.version): chunk for chunk in campaign.strain_chunks}


def is_unmarked(campaign: Campaign, hertz: tuple[int, int] | None) -> bool:
    """Whether this range keeps files of version 1, which is all that version 2 would give it."""
    return STAGE.version == 2 and hertz in campaign.unmarked_ranges


@cache
def _marked_name(chunk: str, version: int) -> str:
    """SFT files have no place for a digest, so theirs ends their name."""
    times, _, digest = chunk.rpartition("-")
    return f"{times}-{STAGE.versioned(digest)}"


def _cost(job: Job) -> Cost:
    campaign, survey = job.campaign, job.campaign.survey
    bins = survey.tsft * sum(high - low for low, high in campaign.strain_ranges)
    memory = 8 * sample_rate(survey) * (SFT_COPIES * survey.tsft + FRAMES * FRAME_SECONDS)
    jobs = len(campaign.strain_chunks) * len(campaign.strain_ranges)
    return Cost.on_node(SECONDS, memory, jobs, 8 * bins * sum(survey.n_sfts.values()))


def sample_rate(survey: DataSummary) -> float:
    """The highest that the strain can have, judging by the top frequency that may be searched in it."""
    top = survey.bins[-1][1] / survey.tsft if survey.bins else 8192
    if top <= 1024:
        return 2 * top
    # KAGRA's calibration ends at 1,500 Hz, whatever the rate.
    return 4096 if top <= 2048 and "K1" not in survey.n_sfts else max(16384, 2 * top)


STAGE: Stage = Stage(
    name="strain",
    version=2,
    outputs={"strain_sfts": "sfts/{hertz}/{part}.sft"},
    fan_out=_fan_out,
    # For files with no digest in their name, it is what Snakemake has on record.
    digest=lambda job: job.campaign.survey.fingerprint if job.campaign.unmarked_ranges else "in-the-names",
    digest_in_names=True,
    cost=_cost,
    function=strain,
)
