"""Amplitude spectral densities, read from `frequency asd` files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cwtracks.data.rows import read_rows
from cwtracks.errors import InputError


@dataclass(frozen=True)
class ASD:
    frequency: np.ndarray
    value: np.ndarray
    source: str

    @classmethod
    def flat(cls, sqrt_sn: float) -> "ASD":
        return cls(np.array([0, np.inf]), np.full(2, sqrt_sn), "sqrt_sn")

    def __call__(self, frequency: np.ndarray | float) -> np.ndarray:
        if np.min(frequency) < self.frequency[0] or np.max(frequency) > self.frequency[-1]:
            raise InputError(
                f"{self.source}: covers {self.frequency[0]:g} to {self.frequency[-1]:g} Hz, but "
                f"{np.min(frequency):g} to {np.max(frequency):g} Hz is needed. Use a file that covers it."
            )
        return np.asarray(np.exp(np.interp(frequency, self.frequency, np.log(self.value))))


def read_asd(path: str | Path) -> ASD:
    values: dict[float, float] = {}
    for row in read_rows(path):
        row.require_columns((2,), "'frequency asd'")
        frequency, value = row.number(0), row.number(1)
        if frequency < 0 or value <= 0:
            raise row.error(f"{' '.join(row.cells)!r} is not a frequency and a positive ASD. Remove the row.")
        if values.setdefault(frequency, value) != value:
            raise row.error(f"{row.cells[0]} Hz already has another value. Remove one of the rows.")
    table = np.array(sorted(values.items()))
    if np.median(table[:, 1]) < 1e-32:
        raise InputError(f"{path}: values near {np.median(table[:, 1]):.0e} are a PSD. Give their square roots.")
    if table[-1, 0] < 1e-9:
        raise InputError(f"{path}: the first column holds no frequencies. Write each row as 'frequency asd'.")
    return ASD(table[:, 0], table[:, 1], str(path))
