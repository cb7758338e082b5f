"""The list of stages, and what follows from all of them together."""

from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import follow, gather, inject, mismatch, prepare, report, search, select, share, strain, tables
from cwtracks.stages.base import Stage

# Enter a new stage here, after the stages that it reads.
_MODULES = (strain, prepare, search, gather, mismatch, select, share, follow, inject, tables, report)
STAGES: list[Stage] = [module.STAGE for module in _MODULES]
MAX_JOBS = 200_000


def named(name: str) -> Stage:
    return next(stage for stage in STAGES if stage.name == name)


def band_stages() -> list[Stage]:
    """Return the stages whose jobs each belong to one band."""
    return [stage for stage in STAGES if stage.is_per_band]


def other_stages() -> list[Stage]:
    """Return the stages whose jobs do not belong to a single band."""
    return [stage for stage in STAGES if not stage.is_per_band]


def readers(stage: Stage) -> list[Stage]:
    """Return the stages that read a file of this one."""
    return [other for other in STAGES if any(each.stage is stage for each in other.inputs)]


def unread_stages() -> list[Stage]:
    """Return the stages whose files no stage reads. The report waits for them, or Snakemake would never run them."""
    return [stage for stage in STAGES if not (stage.is_final or readers(stage))]


def check(campaign: Campaign) -> None:
    """Refuse what no job could do, and campaigns too large to schedule."""
    jobs = sum(len(stage.jobs(campaign)) for stage in other_stages())
    # The highest band comes first, because it is the largest and so the likeliest to be refused.
    for band in reversed(campaign.bands.values()):
        campaign.check(band)
        jobs += sum(stage.of(campaign, band).cost.jobs for stage in band_stages())
        if jobs > MAX_JOBS:
            raise InputError(
                f"search: this campaign has more than {MAX_JOBS:,} jobs. Raise search.job_minutes or "
                "search.boxes_per_job, or split the bands over several configs, each with its own output."
            )
