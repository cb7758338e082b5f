"""The column that says when a table's frequencies hold."""

from collections.abc import Container

import pandas as pd

from cwtracks.models.base import SPIN_DOWNS


def has_spin_down(columns: Container[str]) -> bool:
    return any(name in columns for name in SPIN_DOWNS)


def with_ref_time(table: pd.DataFrame, ref_time: float) -> pd.DataFrame:
    """A table that has a spin-down gains `ref_time` as its last column, so that the others keep their places."""
    return table.assign(ref_time=float(ref_time)) if has_spin_down(table) and "ref_time" not in table else table
