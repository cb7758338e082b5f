"""Join a band's groups of boxes into one table."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cwtracks.errors import InputError
from cwtracks.planning.band import Band
from cwtracks.planning.costs import BOX_BYTES, Cost
from cwtracks.stages import search
from cwtracks.stages.base import Files, Job, Stage
from cwtracks.store import hdf5
from cwtracks.store.layout import checkpoint_of

PART_SECONDS, BOX_SECONDS, BOX_COPIES = 0.01, 1e-6, 3


def gather(job: Job, files: Files) -> None:
    join(job.band, files.all("search"), files.outputs["boxes"], job.digest)


def join(band: Band, parts: Sequence[Path], output: Path, digest: str) -> None:
    count = band.engine.boxes.count
    columns: dict[str, np.ndarray] = {}
    source, seconds = np.full(count, -1), 0.0
    for number, path in enumerate(parts):
        with hdf5.read(path, "search") as file:
            rows = hdf5.read_arrays(file["boxes"])
            seconds += file.attrs["seconds"]
        box = rows["box"]
        # Earlier releases stored fewer of the engine's columns.
        rows = dict.fromkeys(band.engine.state_columns, np.full(len(box), np.nan)) | rows
        columns = columns or {name: np.zeros(count, values.dtype) for name, values in rows.items()}
        ragged = set(rows) != set(columns) or any(len(values) != len(box) for values in rows.values())
        if ragged or (box < 0).any() or (box >= count).any():
            raise InputError(f"{path} is truncated or holds boxes of another bank. Delete it and run again.")
        unique, repeats = np.unique(box, return_counts=True)
        doubled = unique[(repeats > 1) | (source[unique] >= 0)]
        if len(doubled):
            raise InputError(f"{path} doubles box {doubled[0]} of the band at {band.name} Hz. Delete it and run again.")
        source[box] = number
        for name, values in rows.items():
            columns[name][box] = values
    missing = np.flatnonzero(source < 0)
    if len(missing):
        raise InputError(
            f"The band at {band.name} Hz is missing {len(missing):,} of its {count:,} boxes, from box {missing[0]} on. "
            "Delete the file in its `search` folder whose name covers that box, and run again."
        )
    with hdf5.create(output, "boxes", band.settings, digest) as file:
        file.attrs["seconds"] = seconds
        file.update({name: columns.pop(name) for name in band.engine.state_columns})
        hdf5.write_table(file, "boxes", columns)
    for path in parts:
        checkpoint_of(path).unlink(missing_ok=True)


def _cost(job: Job) -> Cost:
    boxes = job.band.engine.boxes.count
    seconds = PART_SECONDS * job.band.n_search_jobs + BOX_SECONDS * boxes
    return Cost.on_node(seconds, BOX_COPIES * BOX_BYTES * boxes, 1, BOX_BYTES * boxes)


STAGE = Stage(
    name="gather",
    inputs=(search.STAGE["search"],),
    outputs={"boxes": "bands/{band}/boxes.h5"},
    digest=lambda job: job.digest_of(search.STAGE),
    cost=_cost,
    function=gather,
)
