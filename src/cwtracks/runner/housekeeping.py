"""Look after the output folder: lock it, delete leftovers, and find the files that must be made again."""

import json
import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path

from cwtracks.atomic import write_text
from cwtracks.data.sft.catalogue import CHUNK_FILE
from cwtracks.errors import InputError
from cwtracks.planning.band import Band
from cwtracks.planning.campaign import Campaign
from cwtracks.runner.lock import Lock
from cwtracks.sources.levels import check_data
from cwtracks.stages import pipeline, share, strain
from cwtracks.stages.base import Job, Stage
from cwtracks.store.layout import Layout

log = logging.getLogger(__name__)
TEMPORARY = re.compile(r"\.[0-9a-f]{8}\..+")  # the names that `atomic_path` gives to half-written files


def prepare_output_folder(campaign: Campaign, in_storage: bool) -> None:
    """Lock the output folder until this process ends, tidy it, and check the data. A dry run skips all this."""
    layout = campaign.layout
    if not campaign.data_summary.on_disk:
        raise InputError("data: no file matches, and `expect` serves only for planning. Fetch the data, then run.")
    try:
        layout.cache.mkdir(parents=True, exist_ok=True)
        Lock(layout.root).acquire()
        remove_temporaries(layout)
        # The data are checked in the bins of the first band.
        check_data(campaign.config.data, *next(iter(campaign.bands.values())).bins, layout.cache)
        write_text(layout.campaign, json.dumps(campaign.frozen, indent=1))
        # A later launch keeps the division of a band's boxes into jobs if it finds the band's search folder.
        # With a bucket no job makes that folder on this machine.
        for name in campaign.bands if in_storage else ():
            layout.search_folder(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        remedy = "Make room, or choose another folder."
        raise InputError(f"output: {layout.root} cannot be written ({error.strerror}). {remedy}") from None


def remove_temporaries(layout: Layout) -> None:
    """Delete the half-written files that killed jobs have left.

    Only the places of the campaign's own outputs are searched, because the folder may hold other files of the user's.
    """
    # An output lies either under a subfolder, which is searched whole, or directly in the output folder. There only
    # the temporaries of that very name are taken.
    outputs = [pattern.partition("/") for stage in pipeline.STAGES for pattern in stage.outputs.values()]
    folders = {top for top, slash, _ in outputs if slash}
    paths = [Path(folder, name) for top in folders for folder, _, names in os.walk(layout.root / top) for name in names]
    paths += [path for name, slash, _ in outputs if not slash for path in layout.root.glob(f".*.{name}")]
    paths = [path for path in paths if TEMPORARY.fullmatch(path.name)]
    for path in paths:
        path.unlink(missing_ok=True)
    if paths:
        log.warning("Removed %d half-written files of an earlier run.", len(paths))


def remove_stale_sfts(campaign: Campaign) -> None:
    """Delete the SFTs that were made from other strain, or with other settings.

    No job would read them, but they are large, and a user's file pattern would take them for the campaign's SFTs.
    """
    folder = campaign.layout.strain_sfts
    # The wildcard `part` of a job of the stage `strain` is its file's name, which holds the digest of the settings.
    made = [path for path in folder.glob("[0-9]*-[0-9]*/*.sft") if CHUNK_FILE.fullmatch(path.name)]
    current = {job.wildcards["part"] for job in strain.STAGE.jobs(campaign)}
    # A campaign that makes no SFTs deletes none, since these very files may be its data.
    stale = [path for path in made if current and path.stem not in current]
    for path in stale:
        path.unlink()
    if stale:
        log.warning("Removed %d files from %s that are not of the present strain and settings.", len(stale), folder)


def is_gathered(stage: Stage, campaign: Campaign, band: Band) -> bool:
    """Return whether a later stage has gathered this stage's files for the band, so that they are no longer needed."""
    readers = (job for reader in pipeline.readers(stage) for job in reader.jobs(campaign, band))
    return stage.gathered and all(job.is_done for job in readers)


def final_jobs(campaign: Campaign) -> list[Job]:
    """Return the job of the tables and that of the report."""
    return [stage.of(campaign) for stage in pipeline.STAGES if stage.is_final]


def stale_files(campaign: Campaign) -> Iterator[Path]:
    """Yield the outputs that Snakemake must be forced to make again: those that are damaged or from other settings.

    Snakemake itself notices changed settings only for jobs that it ran from this working directory.
    """
    unread = pipeline.unread_stages()  # No stage reads their files.
    for band in (band for name, band in campaign.bands.items() if campaign.layout.band(name).is_dir()):
        for stage in (stage for stage in pipeline.band_stages() if not is_gathered(stage, campaign, band)):
            for job in stage.jobs(campaign, band):
                # Snakemake would not make a missing file that only an up-to-date report waits for, so it is forced.
                yield from job.files().outputs.values() if stage in unread and not job.is_done else job.stale_files()
    for job in share.STAGE.jobs(campaign):
        yield from job.stale_files()
    # If an output of a final job is missing, Snakemake runs that job without being forced.
    for job in final_jobs(campaign):
        if all(map(Path.exists, (job.path(kind) for kind in job.kinds))):
            yield from job.stale_files()
