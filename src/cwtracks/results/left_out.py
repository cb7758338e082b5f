"""The table of the stretches of SFTs that screening left out, because they were too faint or repeated."""

from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from cwtracks.atomic import write_text
from cwtracks.results.band import BandResult


def left_out(bands: Iterable[BandResult]) -> pd.DataFrame | None:
    """Return a row for each stretch in each band, or None if nothing was left out."""
    columns = [{"band": each.band.region.band[0], **each.arrays("screening")} for each in bands if each.left_out]
    return pd.concat(map(pd.DataFrame, columns), ignore_index=True) if columns else None


def write_left_out(bands: Iterable[BandResult], folder: Path) -> None:
    """Write the table. If nothing was left out, delete any table that earlier settings gave."""
    table, path = left_out(bands), folder / "left-out.csv"
    if table is None:
        path.unlink(missing_ok=True)
    else:
        write_text(path, table.to_csv(index=False))
