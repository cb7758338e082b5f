"""The normalised spectrogram, with all that a search needs to know of each SFT."""

from dataclasses import dataclass

import numpy as np

from cwtracks.arrays import Integer
from cwtracks.data.floor import Floor, FloorSums
from cwtracks.data.median import WING, PowerMoments, mean_power_around, noise_moments, running_mean_power
from cwtracks.data.sfts import CellMask, CellValues, PerSFT, SFTs, Window
from cwtracks.errors import InputError
from cwtracks.physics.detectors import DetectorStates

ROWS_AT_ONCE = 4096  # SFTs are handled in batches of this size, to bound the memory.
PICTURE_STEPS, PICTURE_ROWS = 240, 512  # the most pixels of a thumbnail, in time and in frequency


@dataclass(frozen=True)
class Spectrogram:
    """The normalised power of a band. It has the rows of its `SFTs`, and their bins without the wings."""

    power: CellValues  # float32, Eq. (6). In noise it is about χ² with two degrees of freedom, Eq. (11).
    first_bin: int  # Column 0 is at first_bin / tsft Hz.
    tsft: float  # seconds
    time: PerSFT  # the middle of each SFT, in GPS seconds
    detector: Integer[np.ndarray, " sft"]  # an index into `detectors`
    detectors: tuple[str, ...]
    window: Window
    psd: PerSFT  # the one-sided Sn, from the mean of the running median over the bins
    states: DetectorStates
    moments: PowerMoments
    removed: CellMask | None = None  # the cells that cleaning removed, in which `power` is `moments.mean`
    floor: Floor | None = None  # None if the noise floor is flat

    @property
    def sqrt_sn(self) -> float:
        """The root of the harmonic mean PSD of all SFTs, to which depths refer (Eq. (37))."""
        return float(np.mean(1 / self.psd) ** -0.5)

    @property
    def noise_weights(self) -> np.ndarray:
        """1 / Sn of each SFT, scaled to a mean of one."""
        return self.sqrt_sn**2 / self.psd

    def picture_grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the grid of a thumbnail of the band.

        The three arrays are the edges of its pixels in GPS seconds, their edges in Hz, and the column of `power` at
        which each row of pixels begins.
        """
        steps, bins = min(PICTURE_STEPS, max(1, int(np.ptp(self.time) / self.tsft))), self.power.shape[1]
        time = np.linspace(self.time.min() - self.tsft / 2, self.time.max() + self.tsft / 2, steps + 1)
        cuts = np.arange(0, bins, -(-bins // PICTURE_ROWS))  # The step is bins / PICTURE_ROWS, rounded up.
        # A pixel's lower edge lies half a bin below the centre of its first bin.
        return time, (self.first_bin - 0.5 + np.append(cuts, bins)) / self.tsft, cuts

    def kept(self, columns: np.ndarray) -> np.ndarray:
        """Return whether cleaning kept each cell of a track, which lies in bin `columns[k]` of SFT k."""
        rows = np.arange(len(columns))
        return np.ones(len(rows), bool) if self.removed is None else ~self.removed[rows, columns]

    def weights(self, alpha: float, sin_delta: float) -> PerSFT:
        """Return the weights (a² + b²) / Sn for one sky position (Eq. (4)), scaled to sum to one (Eq. (5))."""
        weights = self.noise_weights * (self.states.patterns(alpha, sin_delta) ** 2).sum(axis=0)
        return weights / weights.sum()


def raw_power(data: np.ndarray) -> np.ndarray:
    """Return |x|² in float64, since a squared strain underflows float32."""
    return data.real.astype(np.float64) ** 2 + data.imag.astype(np.float64) ** 2


def normalise_around(sfts: SFTs, removed: CellMask, sums: FloorSums | None = None) -> tuple[CellValues, PerSFT]:
    """Return the normalised power (Eq. (6)) of every cell, wings included, and the PSD of each SFT.

    The running median skips the `removed` cells. If `sums` is given, the running medians are added to it.
    """
    power, psd = np.zeros(sfts.data.shape, np.float32), np.empty(len(removed))
    gone = removed.all(axis=1)  # the SFTs that were removed whole
    if gone.all():
        raise InputError(
            f"data.clean: artefacts fill the band at {(sfts.first_bin + WING) / sfts.tsft:.3f} Hz in every SFT. "
            "Widen the bands, or leave this one out."
        )
    for rows in np.array_split(np.flatnonzero(~gone), len(removed) // ROWS_AT_ONCE + 1):
        raw = raw_power(sfts.data[rows])
        floor = mean_power_around(raw, ~removed[rows])
        _require_noise(sfts, rows, floor, first_column=0)
        # The floor estimates E|x|² = tsft Sn / 2, so that s = 2 |x|² / floor and Sn = 2 floor / tsft.
        power[rows], psd[rows] = 2 * raw / floor, 2 * floor[:, WING:-WING].mean(axis=1) / sfts.tsft
        if sums and len(rows):
            sums.add(rows, floor[:, WING:-WING])
    for detector in np.unique(sfts.detector[gone]):
        # An SFT that was removed whole gets its detector's median PSD, so that it counts as ordinary data lost.
        own = sfts.detector == detector
        psd[gone & own] = np.median(psd[~gone & own] if (~gone & own).any() else psd[~gone])
    return power, psd


def _require_noise(sfts: SFTs, rows: np.ndarray, floor: np.ndarray, first_column: int) -> None:
    """Refuse SFTs whose running median is zero. `floor` has these `rows`, and the bins from `first_column` on."""
    if not floor.all():
        row, column = np.argwhere(floor == 0)[0]
        raise InputError(
            f"data: the {sfts.detectors[sfts.detector[rows[row]]]} SFT at GPS {sfts.start[rows[row]]:.0f} is zero "
            f"around {(sfts.first_bin + first_column + column) / sfts.tsft:.3f} Hz, so it has no noise level. Use SFTs "
            "that hold noise across the band."
        )


def _normalise_whole(sfts: SFTs, sums: FloorSums) -> tuple[CellValues, PerSFT]:
    """Return the normalised power without the wings, and the PSDs, of SFTs that were not cleaned."""
    n_sfts, n_bins = sfts.data.shape
    power, psd = np.empty((n_sfts, n_bins - 2 * WING), np.float32), np.empty(n_sfts)
    for first in range(0, n_sfts, ROWS_AT_ONCE):
        rows = np.arange(first, min(first + ROWS_AT_ONCE, n_sfts))
        raw = raw_power(sfts.data[rows])
        floor = running_mean_power(raw)
        _require_noise(sfts, rows, floor, first_column=WING)
        # The floor estimates E|x|² = tsft Sn / 2, so that s = 2 |x|² / floor and Sn = 2 floor / tsft.
        power[rows], psd[rows] = 2 * raw[:, WING:-WING] / floor, 2 * floor.mean(axis=1) / sfts.tsft
        sums.add(rows, floor)
    return power, psd


def _normalised(sfts: SFTs) -> tuple[np.ndarray, np.ndarray, Floor | None]:
    """Return the `power`, the `psd` and the `floor` of the SFTs' spectrogram."""
    sums = FloorSums(sfts.detector, sfts.data.shape[1] - 2 * WING)
    if sfts.cleaning:
        power, psd = normalise_around(sfts, sfts.cleaning.removed, sums)
        return power[:, WING:-WING], psd, sums.uneven_floor()
    return *_normalise_whole(sfts, sums), sums.uneven_floor()


def floor_of(sfts: SFTs) -> Floor | None:
    """Return the noise floor of the SFTs, or None if it is flat."""
    _, _, floor = _normalised(sfts)
    return floor


def normalise(sfts: SFTs, states: DetectorStates | None = None, moments: PowerMoments | None = None) -> Spectrogram:
    """Return the spectrogram of the SFTs: Eq. (6), with Sn from the running median of each SFT.

    `states` and `moments` are computed unless they are given.
    """
    moments, removed = moments or noise_moments(sfts.window), None
    power, psd, floor = _normalised(sfts)
    if sfts.cleaning:
        removed = sfts.cleaning.removed[:, WING:-WING]
        power = np.where(removed, np.float32(moments.mean), power)
    states = states or DetectorStates.at(sfts.start, sfts.detector, sfts.detectors, sfts.tsft)
    first_bin, tsft, time = sfts.first_bin + WING, sfts.tsft, sfts.start + sfts.tsft / 2
    return Spectrogram(
        power, first_bin, tsft, time, sfts.detector, sfts.detectors, sfts.window, psd, states, moments, removed, floor
    )
