"""The stretches of data that were too faint to be true, or repeated."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from cwtracks.atomic import atomic_path
from cwtracks.results.band import BandResult

NAME = "left-out.csv"


def left_out(bands: Iterable[BandResult]) -> pd.DataFrame | None:
    """A row for each stretch in each band, or None if nothing was left out."""
    tables = [
        pd.DataFrame({"band": each.band.region.band[0], **each.arrays("screening")}) for each in bands if each.left_out
    ]
    return pd.concat(tables, ignore_index=True) if tables else None


def write_left_out(bands: Iterable[BandResult], folder: Path) -> None:
    table = left_out(bands)
    if table is None:
        (folder / NAME).unlink(missing_ok=True)
        return
    with atomic_path(folder / NAME) as temporary:
        table.to_csv(temporary, index=False)
