"""Join the search jobs' rows into one table per band."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cwtracks.campaign import store
from cwtracks.campaign.band import Band
from cwtracks.errors import InputError


def gather(band: Band, parts: Sequence[Path], output: Path) -> None:
    count, digest = band.engine.boxes.count, band.digests["search"]
    columns: dict[str, np.ndarray] = {}
    source, seconds = np.full(count, -1), 0.0
    for number, path in enumerate(parts):
        with store.read(path, "search", digest) as file:
            rows = store.read_arrays(file["boxes"])
            seconds += file.attrs["seconds"]
        box = rows["box"]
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
    with store.create(output, "boxes", band.settings, band.digests["gather"]) as file:
        file.attrs["seconds"] = seconds
        floor = columns.pop("floor", None)
        store.write_table(file, "boxes", columns)
        if floor is not None:
            file["floor"] = floor
    for path in parts:
        path.with_suffix(".checkpoint").unlink(missing_ok=True)
