"""Make an output folder ready for a run."""

import json
import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path

from cwtracks.atomic import write_text
from cwtracks.campaign import sources, store
from cwtracks.campaign.band import Band
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.layout import Layout, span_name
from cwtracks.campaign.lock import Lock
from cwtracks.data.catalogue import CHUNK_FILE
from cwtracks.errors import InputError

log = logging.getLogger(__name__)
TEMPORARY = re.compile(r"\.[0-9a-f]{8}\..+")  # as `atomic_path` names them
# The stages with one output for a band, and the kind of that file.
BAND_FILES = {"prepare": "spectrogram", "gather": "boxes", "mismatch": "mismatch", "select": "selection"}


def begin(campaign: Campaign, in_storage: bool) -> None:
    """Lock the output for as long as this process lives, and make the checks that a dry run can do without."""
    layout = campaign.layout
    if not campaign.survey.on_disk:
        raise InputError("data: no file matches, and `expect` serves only for planning. Fetch the data, then run.")
    try:
        layout.cache.mkdir(parents=True, exist_ok=True)
        Lock(layout.root).acquire()
        remove_temporaries(layout)
        remove_stale_sfts(campaign)
        sources.verify(campaign.config.data, layout.cache)
        write_text(layout.campaign, json.dumps(campaign.frozen, indent=1))
        # By these folders a later run knows to keep the grouping of boxes, though the files are in a bucket.
        for name in campaign.bands if in_storage else ():
            layout.part(name, "search", "").parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"output: {layout.root} cannot be written ({error.strerror}). Make room, or choose another folder."
        ) from None


def remove_temporaries(layout: Layout) -> None:
    """What killed jobs were writing. The output folder may be shared, so only the campaign's own are searched."""
    paths = [
        Path(folder, name) for top in ("bands", "sfts", "work") for folder, name in _temporaries(layout.root / top)
    ]
    for final in (layout.candidates, layout.sensitivity, layout.report):
        paths += [path for path in layout.root.glob(f".*.{final.name}") if TEMPORARY.fullmatch(path.name)]
    for path in paths:
        path.unlink(missing_ok=True)
    if paths:
        log.warning("Removed %d half-written files of an earlier run.", len(paths))


def _temporaries(top: Path) -> Iterator[tuple[str, str]]:
    return ((folder, name) for folder, _, names in os.walk(top) for name in names if TEMPORARY.fullmatch(name))


def remove_stale_sfts(campaign: Campaign) -> None:
    """No job would read them, but they are large, and a user's pattern would take them for the campaign's SFTs."""
    folder = campaign.layout.root / "sfts"
    made = [path for path in folder.glob("[0-9]*-[0-9]*/*.sft") if CHUNK_FILE.fullmatch(path.name)]
    # A campaign without strain may have these very files as its data.
    stale = [path for path in made if campaign.strain_chunks and path.stem not in campaign.strain_chunks]
    for path in stale:
        path.unlink()
    if stale:
        log.warning("Removed %d files from %s that are not of the present strain and settings.", len(stale), folder)


def is_done(band: Band, layout: Layout, stage: str) -> bool:
    kind = BAND_FILES[stage]
    return store.is_current(layout.band_file(band.name, kind), kind, band.digests[stage])


def stale_files(campaign: Campaign) -> Iterator[Path]:
    """Outputs that are cut short or from other settings. Snakemake knows only of runs from this working directory."""
    layout = campaign.layout
    for name, band in campaign.bands.items():
        if not layout.band_file(name, "boxes").parent.is_dir():
            continue
        done = {stage: is_done(band, layout, stage) for stage in BAND_FILES}
        paths = [layout.band_file(name, kind) for stage, kind in BAND_FILES.items() if not done[stage]]
        yield from filter(Path.exists, paths)
        searches = [] if done["gather"] else band.search_jobs
        for stage, kind, spans in (("search", "search", searches), ("inject", "injections", band.inject_jobs)):
            for path in (layout.part(name, stage, span_name(span)) for span in spans):
                if path.exists() and not store.is_current(path, kind, band.digests[stage]):
                    yield path
