"""Which boxes are followed up, and what a signal has to beat in each."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Ranking:
    """The boxes that have a candidate, loudest first."""

    box: np.ndarray
    z: np.ndarray
    n_boxes: int

    @classmethod
    def of(cls, z: np.ndarray) -> "Ranking":
        """From each box's z, which is NaN where no template passed the filter."""
        box = np.argsort(-z, kind="stable")[: np.isfinite(z).sum()]
        return cls(box, z[box], len(z))

    def lowest(self, boxes: int) -> float:
        """The z to beat for a place among so many. While there is room, all that pass the filter get in."""
        return float(self.z[boxes - 1]) if 0 < boxes <= len(self.z) else -np.inf

    def thresholds(self, n_reject: int, n_cand: int) -> np.ndarray:
        """The z that a signal must exceed in each box."""
        last = min(n_reject + n_cand, len(self.z))
        thresholds = np.full(self.n_boxes, self.lowest(n_reject + n_cand))
        thresholds[self.box[:last]] = self.z[:last]
        thresholds[self.box[:n_reject]] = np.inf
        return thresholds
