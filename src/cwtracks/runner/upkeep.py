"""Make an output folder ready for a launch."""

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
from cwtracks.stages.base import Stage
from cwtracks.store.layout import Layout

log = logging.getLogger(__name__)
TEMPORARY = re.compile(r"\.[0-9a-f]{8}\..+")  # as `atomic_path` names them


def begin(campaign: Campaign, in_storage: bool) -> None:
    """Lock the output for as long as this process lives, and make the checks that a dry run can do without."""
    layout = campaign.layout
    if not campaign.survey.on_disk:
        raise InputError("data: no file matches, and `expect` serves only for planning. Fetch the data, then run.")
    try:
        layout.cache.mkdir(parents=True, exist_ok=True)
        Lock(layout.root).acquire()
        remove_temporaries(layout)
        check_data(campaign.config.data, *next(iter(campaign.bands.values())).bins, layout.cache)
        write_text(layout.campaign, json.dumps(campaign.frozen, indent=1))
        # By these folders a later launch knows to keep the grouping of boxes, though the files are in a bucket.
        for name in campaign.bands if in_storage else ():
            layout.search_folder(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"output: {layout.root} cannot be written ({error.strerror}). Make room, or choose another folder."
        ) from None


def remove_temporaries(layout: Layout) -> None:
    """What killed jobs were writing. The output folder may be shared, so only the campaign's own are searched."""
    outputs = [pattern.partition("/") for stage in pipeline.STAGES for pattern in stage.outputs.values()]
    folders = {top for top, slash, _ in outputs if slash}
    paths = [Path(folder, name) for top in folders for folder, name in _temporaries(layout.root / top)]
    for name in (name for name, slash, _ in outputs if not slash):
        paths += [path for path in layout.root.glob(f".*.{name}") if TEMPORARY.fullmatch(path.name)]
    for path in paths:
        path.unlink(missing_ok=True)
    if paths:
        log.warning("Removed %d half-written files of an earlier run.", len(paths))


def _temporaries(top: Path) -> Iterator[tuple[str, str]]:
    return ((folder, name) for folder, _, names in os.walk(top) for name in names if TEMPORARY.fullmatch(name))


def remove_stale_sfts(campaign: Campaign) -> None:
    """No job would read them, but they are large, and a user's pattern would take them for the campaign's SFTs."""
    folder = campaign.layout.strain_sfts
    made = [path for path in folder.glob("[0-9]*-[0-9]*/*.sft") if CHUNK_FILE.fullmatch(path.name)]
    current = {job.wildcards["part"] for job in strain.STAGE.jobs(campaign)}
    # A campaign without strain may have these very files as its data.
    stale = [path for path in made if current and path.stem not in current]
    for path in stale:
        path.unlink()
    if stale:
        log.warning("Removed %d files from %s that are not of the present strain and settings.", len(stale), folder)


def is_spent(stage: Stage, campaign: Campaign, band: Band) -> bool:
    """Whether the stage's files no longer matter to the band, because they have been gathered."""
    readers = (job for reader in pipeline.readers(stage) for job in reader.jobs(campaign, band))
    return stage.gathered and all(job.is_done for job in readers)


def stale_files(campaign: Campaign) -> Iterator[Path]:
    """Outputs that are cut short or from other settings. Snakemake knows only what it did from this directory."""
    unread = pipeline.unread_stages()
    for band in (band for name, band in campaign.bands.items() if campaign.layout.band(name).is_dir()):
        for stage in (stage for stage in pipeline.band_stages() if not is_spent(stage, campaign, band)):
            for job in stage.jobs(campaign, band):
                # Snakemake makes no missing file for a report that is up to date.
                yield from job.files().outputs.values() if stage in unread and not job.is_done else job.stale_files()
    for job in share.STAGE.jobs(campaign):
        yield from job.stale_files()
    for job in (stage.of(campaign) for stage in pipeline.STAGES if stage.is_final):
        if all(map(Path.exists, (job.path(kind) for kind in job.kinds))):
            yield from job.stale_files()
