"""The toplists of lalpulsar_Weave, and other FITS tables of templates."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cwtracks.data.text.decode import FITS_SIGNATURE
from cwtracks.errors import InputError, warn_once

REFERENCE_TIME = "DATE-OBS GPS"  # Weave's name for the time at which its frequencies hold


def is_fits(path: Path) -> bool:
    """Return whether the file begins as a FITS file does. One that cannot be read does not."""
    with suppress(OSError), path.expanduser().open("rb") as file:
        return file.read(len(FITS_SIGNATURE)) == FITS_SIGNATURE
    return False


def read_toplists(path: Path, known: Callable[[str], object]) -> list[dict[str, str]]:
    """Return the rows of all tables that have a frequency. Weave writes one for each statistic by which it ranks."""
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyUserWarning

    try:
        with warnings.catch_warnings():
            # Astropy only warns of a file that is cut short, and gives the tables before the cut.
            warnings.filterwarnings("error", "File may have been truncated|Error validating header", AstropyUserWarning)
            with fits.open(path.expanduser(), memmap=False) as file:
                epoch = file[0].header.get(REFERENCE_TIME)
                tables = [x for x in file if isinstance(x, fits.BinTableHDU | fits.TableHDU)]
                rows = [row for x in tables if _is_toplist(x) for row in _rows(x, path, known)]
    except (OSError, ValueError, TypeError, AstropyUserWarning) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{path}: is a damaged FITS file ({cause}). Copy or write it again.") from None
    if not rows:
        raise InputError(
            f"{path}: is a FITS file with no rows of templates. Give the file that lalpulsar_Weave wrote to "
            "--output-file."
        )
    return rows if epoch is None else [{"ref_time": str(epoch)} | row for row in rows]


def _is_toplist(table: Any) -> bool:
    """Return whether a FITS table has a column of frequencies."""
    return any(name.lower() in ("freq", "frequency", "f0") for name in table.columns.names)


def _rows(table: Any, path: Path, known: Callable[[str], object]) -> list[dict[str, str]]:
    """Return a FITS table's rows as text, with the table's name under `toplist`. Known columns carry their unit."""
    columns, left_out = {}, []
    for column in table.columns:
        values, unit = table.data[column.name], f" [{column.unit}]" if column.unit and known(column.name) else ""
        if values.ndim == 1:
            columns[column.name.lower() + unit] = list(map(str, values))
        else:
            left_out.append(column.name)
    if left_out:
        warn_once(f"{path}: left out {', '.join(left_out)}, which hold several values in each row.")
    toplist = {"toplist": table.name} if table.name else {}
    return [dict(zip(columns, cells, strict=True)) | toplist for cells in zip(*columns.values(), strict=True)]
