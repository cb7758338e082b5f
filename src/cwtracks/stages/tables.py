"""List the candidates, the verdicts and the depths of all bands."""

from pathlib import Path

from cwtracks.atomic import atomic_path, write_text
from cwtracks.digests import digest_of
from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.costs import BASE_BYTES, MEMORY_MARGIN, Cost, most_candidates
from cwtracks.results.band import BandResult
from cwtracks.results.campaign import Results
from cwtracks.results.found_lines import write_found_lines
from cwtracks.results.injected import write_judged
from cwtracks.results.left_out import write_left_out
from cwtracks.stages import follow, inject, mismatch, select
from cwtracks.stages.base import Files, Job, Stage, once

BAND_SECONDS = 0.6
CANDIDATE_BYTES = 1000  # for a row of the campaign's table, with its copies
FOLLOWED_COPIES = 2  # a verdict takes as much as a candidate
REPORT_BYTES = 200e6  # for the plots, and the programs that the report starts


def tables(job: Job, files: Files) -> None:
    write_tables(results_of(job.campaign, files), job, files)


def write_tables(results: Results, job: Job, files: Files) -> None:
    """Only the tables of a whole campaign get a stamp, whose name shows their settings without Snakemake's records."""
    stamp = files.outputs["stamp"]
    # First, so that a job that dies here leaves no stamp of other settings on its tables.
    for old in stamp.parent.glob("*.stamp"):
        old.unlink()
    for kind in ("candidates", "sensitivity", "verdicts"):
        if kind in files.outputs:
            with atomic_path(files.outputs[kind]) as temporary:
                getattr(results, kind).to_csv(temporary, index=False)
        else:  # of a follow-up that is now turned off, and so of candidates that may have changed
            job.path(kind).unlink(missing_ok=True)
    write_found_lines(results.bands.values(), files.outputs["candidates"].parent, job.campaign.config.data.line_files)
    write_left_out(results.bands.values(), files.outputs["candidates"].parent)
    if not results.unfinished:
        write_judged(files.outputs["judged"], {name: each.judged for name, each in results.bands.items()}, job.digest)
        write_text(stamp, "")


def results_of(campaign: Campaign, files: Files, unfinished: dict[str, str] | None = None) -> Results:
    bands = {
        name: BandResult(
            band,
            files.one("selection", name),
            files.one("mismatch", name),
            files.all("injections", name),
            files.all("outcomes", name),
        )
        for name, band in campaign.bands.items()
        if name not in (unfinished or {})
    }
    return Results.of(campaign, bands, unfinished or {})


def finished_results(campaign: Campaign, root: Path | None = None, strict: bool = False) -> Results:
    """Of the bands whose files are current. The others are listed as unfinished, each with what it lacks.

    Unless it is `strict`, files that lack only a slight correction count as current.
    """
    job, lacking = STAGE.of(campaign), dict[str, str]()
    files = job.files(root)
    for source, kind, path in files.inputs:
        try:
            if source.band.name not in lacking:
                (source.require_current if strict else source.require_readable)(kind, path)
        except InputError as error:
            lacking[source.band.name] = str(error)
    return results_of(campaign, files, {name: lacking[name] for name in campaign.bands if name in lacking})


def _digest(job: Job) -> str:
    stages = (inject.STAGE, follow.STAGE) if job.campaign.config.follow_up else (inject.STAGE,)
    return digest_of([stage.of(job.campaign, band).digest for stage in stages for band in job.campaign.bands.values()])


def _cost(job: Job) -> Cost:
    """It runs on the controller, under the Snakemake that is there already."""
    bands = job.campaign.bands.values()
    # As many boxes again may be rejected, and those have rows too.
    rows = sum(min(band.engine.boxes.count, 2 * most_candidates(band)) for band in bands)
    rows *= FOLLOWED_COPIES if job.campaign.config.follow_up else 1
    return Cost(BAND_SECONDS * len(bands), MEMORY_MARGIN * (BASE_BYTES + REPORT_BYTES + CANDIDATE_BYTES * rows))


STAGE = Stage(
    name="tables",
    version=4,  # it stands for the report too, which has no stamp of its own
    inputs=(
        select.STAGE["selection"],
        mismatch.STAGE["mismatch"],
        follow.STAGE["outcomes"],
        inject.STAGE["injections"],
    ),
    outputs={
        "candidates": "candidates.csv",
        "sensitivity": "sensitivity.csv",
        "verdicts": "verdicts.csv",
        "judged": "work/judged.h5",
        "stamp": "work/{digest}.stamp",
    },
    optional={"verdicts": lambda campaign: bool(campaign.config.follow_up)},
    fan_out=once,
    digest=_digest,
    cost=_cost,
    function=tables,
)
