"""Choosing the reader for a file. Its contents decide, since the field's programs agree on no file extensions."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from cwtracks.data.candidates import assignments, fits, tempo
from cwtracks.data.text.decode import read_text
from cwtracks.data.text.tables import read_table


def read_cells(path: Path, known: Callable[[str], object]) -> pd.DataFrame:
    """Return a table of text with a row for each source, in the form that `read_table` gives, whatever the format."""
    if fits.is_fits(path):
        return _as_cells(fits.read_toplists(path, known), path)
    text = read_text(path)
    if tempo.is_par_file(text):
        return _as_cells([tempo.read_par_file(text, path)], path)
    if assignments.has_assignments(text):
        return _as_cells(assignments.read_sources(text, path), path)
    return read_table(path, known)


def _as_cells(rows: list[dict[str, str]], path: Path) -> pd.DataFrame:
    """Return the sources in the form of `read_table`, but numbered from 1. A value that one lacks is empty."""
    table = pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object).fillna("")
    table.attrs.update(path=str(path), notes="", units={}, counted_in="source")
    return table
