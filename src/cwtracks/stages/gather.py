"""The stage that joins the files of a band's search jobs into one table, with a row for each box."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cwtracks.earlier_releases.searches import read_state
from cwtracks.errors import InputError
from cwtracks.planning.band import Band
from cwtracks.planning.costs import BOX_BYTES, Cost
from cwtracks.stages import search
from cwtracks.stages.base import Files, Job, Stage
from cwtracks.store import hdf5
from cwtracks.store.layout import checkpoint_of

PART_SECONDS, BOX_SECONDS = 0.01, 1e-6  # to read the file of one search job, and to copy one box
BOX_COPIES = 3  # the copies of the table that are in memory at once


def gather(job: Job, files: Files) -> None:
    join(job.band, files.all("search"), files.outputs["boxes"], job.digest)


def join(band: Band, parts: Sequence[Path], output: Path, digest: str) -> None:
    """Write the rows of all `parts` to `output`, and delete the parts' checkpoints. Each box must occur just once."""
    count = band.engine.boxes.count
    columns: dict[str, np.ndarray] = {}
    seen, seconds = np.zeros(count, bool), 0.0
    for path in parts:
        with hdf5.read(path, "search") as file:
            rows = hdf5.read_arrays(file["boxes"])
            seconds += file.attrs["seconds"]
        box = rows["box"]  # the number of each row's box, which is its place in the joined table
        rows |= read_state(rows, band.engine, len(box))  # This adds, as NaN, any state columns that the file lacks.
        # The first part decides the names and the types of the columns.
        columns = columns or {name: np.zeros(count, values.dtype) for name, values in rows.items()}
        ragged = set(rows) != set(columns) or any(len(values) != len(box) for values in rows.values())
        if ragged or (box < 0).any() or (box >= count).any():
            raise InputError(f"{path} is truncated or holds boxes of another bank. Delete it and run again.")
        unique, repeats = np.unique(box, return_counts=True)
        # A box is doubled if it occurs twice in this part, or if an earlier part had it.
        doubled = unique[(repeats > 1) | seen[unique]]
        if len(doubled):
            raise InputError(f"{path} doubles box {doubled[0]} of the band at {band.name} Hz. Delete it and run again.")
        seen[box] = True
        for name, values in rows.items():
            columns[name][box] = values
    missing = np.flatnonzero(~seen)
    if len(missing):
        raise InputError(
            f"The band at {band.name} Hz is missing {len(missing):,} of its {count:,} boxes, from box {missing[0]} on. "
            "Delete the file in its `search` folder whose name covers that box, and run again."
        )
    with hdf5.create(output, "boxes", band.settings, digest) as file:
        file.attrs["seconds"] = seconds
        # The engine's own state is stored beside the table, so that users do not see it among the columns.
        file.update({name: columns.pop(name) for name in band.engine.state_columns})
        hdf5.write_table(file, "boxes", columns)
    for path in parts:
        checkpoint_of(path).unlink(missing_ok=True)


def _cost(job: Job) -> Cost:
    """One job reads the file of each search job, and copies all boxes."""
    boxes = job.band.engine.boxes.count
    seconds = PART_SECONDS * job.band.n_search_jobs + BOX_SECONDS * boxes
    return Cost.on_node(seconds, BOX_COPIES * BOX_BYTES * boxes, disk_bytes=BOX_BYTES * boxes)


STAGE = Stage(
    name="gather",
    version=search.GATHER_VERSION,
    inputs=(search.STAGE["search"],),
    outputs={"boxes": "bands/{band}/boxes.h5"},
    digest=lambda job: job.digest_of(search.STAGE),
    cost=_cost,
    function=gather,
)
