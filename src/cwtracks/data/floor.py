"""How the noise floor varies across a band. An SFT's weight knows only its mean over the band."""

from dataclasses import dataclass

import numpy as np

MOST_STRETCHES, FEWEST_SFTS = 16, 30  # of one detector, and in each of them
EVEN = 0.05  # a floor that stays so close to its mean changes a limit by under 1 %
SIGMAS, SCATTER = 5, 0.25  # the second is that of one running median, with room for any window and overlap


@dataclass(frozen=True)
class Floor:
    stretch: np.ndarray  # of each SFT; a stretch is a run of one detector's SFTs
    shape: np.ndarray  # [stretch, bin]: the PSD over its mean in the band

    def along(self, columns: np.ndarray) -> np.ndarray:
        """The shape in one bin of each SFT."""
        return np.asarray(self.shape[self.stretch, columns])


class FloorSums:
    """Averages the SFTs' running medians. Each counts as 1 / Sn², which is how it counts towards a signal's z."""

    def __init__(self, detector: np.ndarray, n_bins: int) -> None:
        runs = []
        for own in (np.flatnonzero(detector == k) for k in np.unique(detector)):
            runs += np.array_split(own, np.clip(len(own) // FEWEST_SFTS, 1, MOST_STRETCHES))
        self._stretch = np.repeat(np.arange(len(runs)), [len(run) for run in runs])
        self._detector = detector[[run[0] for run in runs]]
        self._shapes, self._weights, self._squares = np.zeros((len(runs), n_bins)), *np.zeros((2, len(runs)))
        self._unit = 0.0

    def add(self, rows: np.ndarray, floor: np.ndarray) -> None:
        """`floor` is [row, bin], in any unit of power."""
        level = floor.mean(axis=1)
        self._unit = self._unit or float(np.median(level))  # so that powers of a strain do not underflow
        weights = (self._stretch[rows] == np.arange(len(self._weights))[:, None]) * (self._unit / level) ** 2
        self._shapes += weights / level @ floor
        self._weights += weights.sum(axis=1)
        self._squares += (weights**2).sum(axis=1)

    def uneven_floor(self) -> Floor | None:
        """None if the floor is flat within its errors, in every stretch and in every detector as a whole."""
        parts = np.vstack([np.eye(len(self._weights)), self._detector == np.unique(self._detector)[:, None]])
        parts = parts[parts @ self._weights > 0]
        weight = parts @ self._weights
        error = SCATTER * np.sqrt(parts @ self._squares) / weight
        if (np.abs(parts @ self._shapes / weight[:, None] - 1).max(axis=1) < EVEN + SIGMAS * error).all():
            return None
        shape, weight = np.ones(self._shapes.shape, np.float32), self._weights[:, None]
        return Floor(self._stretch, np.divide(self._shapes, weight, out=shape, where=weight > 0, casting="same_kind"))
