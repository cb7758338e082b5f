"""The list of stages, and what follows from all of them together."""

from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.stages import follow, gather, inject, mismatch, prepare, report, search, select, share, strain, tables
from cwtracks.stages.base import Stage

# The one place where a stage is entered. Each comes after those that it reads.
STAGES = [
    strain.STAGE,
    prepare.STAGE,
    search.STAGE,
    gather.STAGE,
    mismatch.STAGE,
    select.STAGE,
    share.STAGE,
    follow.STAGE,
    inject.STAGE,
    tables.STAGE,
    report.STAGE,
]
MAX_JOBS = 200_000


def named(name: str) -> Stage:
    return next(stage for stage in STAGES if stage.name == name)


def band_stages() -> list[Stage]:
    return [stage for stage in STAGES if stage.is_per_band]


def other_stages() -> list[Stage]:
    return [stage for stage in STAGES if not stage.is_per_band]


def readers(stage: Stage) -> list[Stage]:
    return [other for other in STAGES if any(each.stage is stage for each in other.inputs)]


def unread_stages() -> list[Stage]:
    """Those that no other needs. The report waits for them, so that a finished campaign has done them."""
    return [stage for stage in STAGES if not (stage.is_final or readers(stage))]


def check(campaign: Campaign) -> None:
    """Refuse what no job could do, and campaigns too large to schedule."""
    jobs = sum(len(stage.jobs(campaign)) for stage in other_stages())
    # From the top, where a band is largest and a refusal comes soonest.
    for band in reversed(campaign.bands.values()):
        campaign.check(band)
        jobs += sum(stage.of(campaign, band).cost.jobs for stage in band_stages())
        if jobs > MAX_JOBS:
            raise InputError(
                f"search: this campaign has more than {MAX_JOBS:,} jobs. Raise search.job_minutes or "
                "search.boxes_per_job, or split the bands over several configs, each with its own output."
            )
