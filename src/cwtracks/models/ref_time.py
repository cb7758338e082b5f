"""The column `ref_time` of a table of results: the GPS time at which the table's `f0` and `f1` hold."""

from collections.abc import Container

import pandas as pd

from cwtracks.models.base import SPIN_DOWNS


def has_spin_down(columns: Container[str]) -> bool:
    return any(name in columns for name in SPIN_DOWNS)


def with_ref_time(table: pd.DataFrame, ref_time: float) -> pd.DataFrame:
    """Return the table with a column `ref_time`, if it has a spin-down and no such column yet.

    The column comes last, so that the others keep their places.
    """
    return table.assign(ref_time=float(ref_time)) if has_spin_down(table) and "ref_time" not in table else table
