"""The normalised spectrogram, with all that a search needs to know of each SFT."""

from dataclasses import dataclass

import numpy as np

from cwtracks.data.floor import Floor, FloorSums
from cwtracks.data.median import WING, Moments, mean_power_around, noise_moments, running_mean_power
from cwtracks.data.sfts import SFTs, Window
from cwtracks.errors import InputError
from cwtracks.physics.detectors import DetectorStates

ROWS_AT_ONCE = 4096
PICTURE_STEPS, PICTURE_ROWS = 240, 512  # at most, in time and in frequency


@dataclass(frozen=True)
class Spectrogram:
    """Rows are those of the SFTs it was made from. It lacks half a median window at each end."""

    power: np.ndarray  # float32 [SFT, bin], Eq. (6); about χ² with two degrees of freedom in noise (Eq. (11))
    first_bin: int
    tsft: float
    time: np.ndarray  # GPS middle of each SFT
    detector: np.ndarray
    detectors: tuple[str, ...]
    window: Window
    psd: np.ndarray  # one-sided, of each SFT: the running median's mean over the bins
    states: DetectorStates
    moments: Moments
    removed: np.ndarray | None = None  # [SFT, bin], by cleaning; `power` holds its mean in noise there
    floor: Floor | None = None  # if the noise is not the same in all bins

    @property
    def sqrt_sn(self) -> float:
        """The root of the harmonic mean PSD of all SFTs, to which depths refer (Eq. (37))."""
        return float(np.mean(1 / self.psd) ** -0.5)

    @property
    def noise_weights(self) -> np.ndarray:
        return self.sqrt_sn**2 / self.psd

    def picture_grid(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a small picture: the edges of its cells in time and in frequency, and the first bin of each row."""
        steps, bins = min(PICTURE_STEPS, max(1, int(np.ptp(self.time) / self.tsft))), self.power.shape[1]
        time = np.linspace(self.time.min() - self.tsft / 2, self.time.max() + self.tsft / 2, steps + 1)
        cuts = np.arange(0, bins, -(-bins // PICTURE_ROWS))
        return time, (self.first_bin - 0.5 + np.append(cuts, bins)) / self.tsft, cuts

    def kept(self, columns: np.ndarray) -> np.ndarray:
        """Whether cleaning has left the cell in one column of each SFT."""
        rows = np.arange(len(columns))
        return np.ones(len(rows), bool) if self.removed is None else np.asarray(~self.removed[rows, columns])

    def weights(self, alpha: float, sin_delta: float) -> np.ndarray:
        """(a² + b²) / Sn for one sky position (Eq. (4)), summing to one (Eq. (5))."""
        weights = self.noise_weights * (self.states.patterns(alpha, sin_delta) ** 2).sum(axis=0)
        return np.asarray(weights / weights.sum())


def raw_power(data: np.ndarray) -> np.ndarray:
    """|x|² in float64, since a squared strain underflows float32."""
    return np.asarray(data.real.astype(np.float64) ** 2 + data.imag.astype(np.float64) ** 2)


def normalise_around(sfts: SFTs, removed: np.ndarray, sums: FloorSums | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Eq. (6) for every bin, and each SFT's PSD, with a running median that passes over the `removed` cells."""
    power, psd = np.zeros(sfts.data.shape, np.float32), np.empty(len(removed))
    gone = removed.all(axis=1)
    if gone.all():
        raise InputError(
            f"data.clean: artefacts fill the band at {(sfts.first_bin + WING) / sfts.tsft:.3f} Hz in every SFT. "
            "Widen the bands, or leave this one out."
        )
    for rows in np.array_split(np.flatnonzero(~gone), len(removed) // ROWS_AT_ONCE + 1):
        raw = raw_power(sfts.data[rows])
        floor = mean_power_around(raw, ~removed[rows])
        _require_noise(sfts, rows, floor, 0)
        power[rows], psd[rows] = 2 * raw / floor, 2 * floor[:, WING:-WING].mean(axis=1) / sfts.tsft
        if sums and len(rows):
            sums.add(rows, floor[:, WING:-WING])
    for detector in np.unique(sfts.detector[gone]):
        # What is gone counts as lost at the usual noise level.
        own = sfts.detector == detector
        psd[gone & own] = np.median(psd[~gone & own] if (~gone & own).any() else psd[~gone])
    return power, psd


def _require_noise(sfts: SFTs, rows: np.ndarray, floor: np.ndarray, first_column: int) -> None:
    if not floor.all():
        row, column = np.argwhere(floor == 0)[0]
        raise InputError(
            f"data: the {sfts.detectors[sfts.detector[rows[row]]]} SFT at GPS {sfts.start[rows[row]]:.0f} is zero "
            f"around {(sfts.first_bin + first_column + column) / sfts.tsft:.3f} Hz, so it has no noise level. Use SFTs "
            "that hold noise across the band."
        )


def _normalise_whole(sfts: SFTs, sums: FloorSums) -> tuple[np.ndarray, np.ndarray]:
    n_sfts, n_bins = sfts.data.shape
    power, psd = np.empty((n_sfts, n_bins - 2 * WING), np.float32), np.empty(n_sfts)
    for first in range(0, n_sfts, ROWS_AT_ONCE):
        rows = np.arange(first, min(first + ROWS_AT_ONCE, n_sfts))
        raw = raw_power(sfts.data[rows])
        floor = running_mean_power(raw)
        _require_noise(sfts, rows, floor, WING)
        power[rows], psd[rows] = 2 * raw[:, WING:-WING] / floor, 2 * floor.mean(axis=1) / sfts.tsft
        sums.add(rows, floor)
    return power, psd


def _normalised(sfts: SFTs) -> tuple[np.ndarray, np.ndarray, Floor | None]:
    sums = FloorSums(sfts.detector, sfts.data.shape[1] - 2 * WING)
    if sfts.cleaning:
        power, psd = normalise_around(sfts, sfts.cleaning.removed, sums)
        return power[:, WING:-WING], psd, sums.uneven_floor()
    return *_normalise_whole(sfts, sums), sums.uneven_floor()


def floor_of(sfts: SFTs) -> Floor | None:
    """That of their spectrogram."""
    return _normalised(sfts)[2]


def normalise(sfts: SFTs, states: DetectorStates | None = None, moments: Moments | None = None) -> Spectrogram:
    """Eq. (6), with Sn from the running median of each SFT. The last two save time, if they are known."""
    moments, removed = moments or noise_moments(sfts.window), None
    power, psd, floor = _normalised(sfts)
    if sfts.cleaning:
        removed = sfts.cleaning.removed[:, WING:-WING]
        power = np.where(removed, np.float32(moments.mean), power)
    return Spectrogram(
        power=power,
        first_bin=sfts.first_bin + WING,
        tsft=sfts.tsft,
        time=sfts.start + sfts.tsft / 2,
        detector=sfts.detector,
        detectors=sfts.detectors,
        window=sfts.window,
        psd=psd,
        states=states or DetectorStates.at(sfts.start, sfts.detector, sfts.detectors, sfts.tsft),
        moments=moments,
        removed=removed,
        floor=floor,
    )
