"""How the noise floor varies with frequency across a band.

An SFT's weight uses only the floor's mean over the band, so the estimate of the depth needs the floor's shape as well.
The shape is averaged over *stretches*, each of which is a run of one detector's SFTs.
"""

from dataclasses import dataclass

import numpy as np

from cwtracks.arrays import Float, Integer

MOST_STRETCHES, FEWEST_SFTS = 16, 30  # stretches in one detector, and SFTs in one stretch
# A floor is flat if it stays within EVEN of its mean, plus SIGMAS standard errors. EVEN changes a limit by under 1 %.
EVEN, SIGMAS = 0.05, 5
SCATTER = 0.25  # the relative standard deviation of one running median, with room for any window and overlap


@dataclass(frozen=True)
class Floor:
    """A noise floor that is not flat. The names of the fields are also those of its datasets in HDF5."""

    stretch: Integer[np.ndarray, " sft"]  # the stretch to which each SFT belongs
    shape: Float[np.ndarray, "stretch bin"]  # the PSD over its mean in the band

    def along(self, columns: np.ndarray) -> np.ndarray:
        """Return the shape along a track, which lies in bin `columns[k]` of SFT k."""
        return self.shape[self.stretch, columns]


class FloorSums:
    """Accumulates the mean shape of the running medians in each stretch, a batch of SFTs at a time.

    Each SFT has the weight 1 / Sn², which is how it counts towards a signal's z.
    """

    def __init__(self, detector: np.ndarray, n_bins: int) -> None:
        runs = []
        for own in (np.flatnonzero(detector == k) for k in np.unique(detector)):
            runs += np.array_split(own, np.clip(len(own) // FEWEST_SFTS, 1, MOST_STRETCHES))
        self._stretch = np.repeat(np.arange(len(runs)), [len(run) for run in runs])  # of each SFT
        self._detector = detector[[run[0] for run in runs]]  # of each stretch
        # These are sums over the SFTs of each stretch, which have the weights w.
        self._sum_w_shape = np.zeros((len(runs), n_bins))  # Σ w × the running median over its mean in the band
        self._sum_w, self._sum_w2 = np.zeros((2, len(runs)))  # Σ w and Σ w²
        self._unit = 0.0  # the level at which w = 1, which the first batch sets

    def add(self, rows: Integer[np.ndarray, " row"], floor: Float[np.ndarray, "row bin"]) -> None:
        """Add the running medians `floor` of the SFTs with the indices `rows`. Any unit of power will do."""
        level = floor.mean(axis=1)
        # The levels are taken relative to a typical one, so that powers of a strain neither underflow nor overflow.
        self._unit = self._unit or float(np.median(level))
        # `weights` has a row for each stretch and a column for each SFT. It is zero where the SFT is not in the
        # stretch.
        weights = (self._stretch[rows] == np.arange(len(self._sum_w))[:, None]) * (self._unit / level) ** 2
        self._sum_w_shape += weights / level @ floor
        self._sum_w += weights.sum(axis=1)
        self._sum_w2 += (weights**2).sum(axis=1)

    def uneven_floor(self) -> Floor | None:
        """Return the floor, or None if it is flat within its errors in every stretch and every whole detector."""
        # Each row of `parts` picks the stretches to average: a single one, or all those of one detector.
        parts = np.vstack([np.eye(len(self._sum_w)), self._detector == np.unique(self._detector)[:, None]])
        parts = parts[parts @ self._sum_w > 0]
        weight = parts @ self._sum_w
        mean_shape = parts @ self._sum_w_shape / weight[:, None]
        error = SCATTER * np.sqrt(parts @ self._sum_w2) / weight  # the standard error of a weighted mean
        if (np.abs(mean_shape - 1).max(axis=1) < EVEN + SIGMAS * error).all():
            return None
        # The shape of a stretch is its weighted mean. A stretch that has no weight stays flat.
        shape, weight = np.ones(self._sum_w_shape.shape, np.float32), self._sum_w[:, None]
        return Floor(self._stretch, np.divide(self._sum_w_shape, weight, out=shape, where=weight > 0))
