"""Amplitude spectral densities (ASDs) in 1/√Hz, read from files whose rows are `frequency asd`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cwtracks.arrays import Float
from cwtracks.data.text.cells import split_unit
from cwtracks.data.text.rows import MAX_FREQUENCY, Sheet, read_rows
from cwtracks.errors import InputError

# Simulated SFTs are float32, which cannot hold levels far beyond these limits. The lower limit also catches a PSD that
# was given in place of an ASD, because a detector's PSD is about 1e-46 per Hz.
LOWEST_ASD, HIGHEST_ASD = 1e-32, 1e30
LOWEST_TOP = 1e-9  # Hz. A first column that never exceeds this holds noise levels, and not frequencies.


@dataclass(frozen=True)
class ASD:
    frequency: Float[np.ndarray, " point"]  # Hz, rising
    value: Float[np.ndarray, " point"]  # 1/√Hz
    source: str  # the file or the key that errors name

    @classmethod
    def flat(cls, sqrt_sn: float) -> "ASD":
        """Return the ASD that is `sqrt_sn` at every frequency."""
        return cls(np.array([0, np.inf]), np.full(2, sqrt_sn), "sqrt_sn")

    def __call__(self, frequency: np.ndarray | float) -> Float[np.ndarray, "..."]:
        """Return the ASD at each `frequency`. Its logarithm is interpolated linearly between the points."""
        if np.min(frequency) < self.frequency[0] or np.max(frequency) > self.frequency[-1]:
            raise InputError(
                f"{self.source}: covers {self.frequency[0]:g} to {self.frequency[-1]:g} Hz, but "
                f"{np.min(frequency):g} to {np.max(frequency):g} Hz is needed. Use a file that covers it."
            )
        level = np.asarray(np.exp(np.interp(frequency, self.frequency, np.log(self.value))))
        # The factor 2 keeps rounding from refusing a curve that lies at the limit.
        if level.min() < LOWEST_ASD / 2:
            raise InputError(
                f"{self.source}: falls to {level.min():.0e} near {np.mean(frequency):g} Hz, too low for an ASD. "
                "Give the square roots of a PSD."
            )
        return level


def read_asd(path: str | Path, column: str | int | None = None) -> ASD:
    """Read one curve. If the file has several, `column` is its name in the header, or its number counted from 1."""
    sheet = read_rows(path)
    width, index = len(sheet.rows[0].cells), _column_index(sheet, column)
    values: dict[float, float] = {}
    for row in sheet.rows:
        row.require_columns((width,), f"line {sheet.rows[0].line} is written")
        frequency, value = row.number(0), row.number(index)
        if not 0 <= frequency <= MAX_FREQUENCY or not 0 < value <= HIGHEST_ASD:
            raise row.error(f"{' '.join(row.cells)[:80]!r} is not a frequency and a positive ASD. Remove the row.")
        # A frequency may repeat, but only with the same value.
        if values.setdefault(frequency, value) != value:
            raise row.error(f"{row.cells[0]} Hz already has another value. Remove one of the rows.")
    frequencies, levels = np.array(sorted(values.items())).T
    if np.median(levels) < LOWEST_ASD:
        raise InputError(f"{path}: values near {np.median(levels):.0e} are a PSD. Give their square roots.")
    if frequencies[-1] < LOWEST_TOP:
        raise InputError(f"{path}: the first column holds no frequencies. Write each row as 'frequency asd'.")
    # A second column that is never below the first holds the upper ends of ranges of frequency.
    if (levels >= frequencies).all():
        raise InputError(f"{path}: holds ranges, as a notch list does. Write each row as 'frequency asd'.")
    return ASD(frequencies, levels, str(path))


def _column_index(sheet: Sheet, column: str | int | None) -> int:
    """Return the index, counted from 0, of the column that holds the chosen curve."""
    first, names = sheet.rows[0], sheet.names()
    width = len(first.cells)
    # A file of two columns needs no choice, and one with a single column is refused here.
    if width == 1 or (column is None and width == 2):
        first.require_columns((2,), "'frequency asd'")
        return 1
    if isinstance(column, int) and 2 <= column <= width:
        return column - 1
    wanted = str(column).strip().lower()
    # A name matches with or without its unit. Column 0 holds the frequencies, and cannot be chosen.
    found = [index for index, name in enumerate(names) if index and wanted in (name, split_unit(name)[0])]
    if column is not None and len(found) == 1:
        return found[0]
    cause = f"has {width} columns" if column is None else f"has no single curve {column!r}"
    named = f", or to one of {', '.join(names[1:])}" if names else ""
    raise InputError(f"{first.path}: {cause}. Set data.simulate.asd_column to a number from 2 to {width}{named}.")
