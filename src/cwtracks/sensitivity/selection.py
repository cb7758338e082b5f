"""Which boxes are followed up, and what a signal has to beat in each."""

from dataclasses import dataclass

import numpy as np

from cwtracks.arrays import Float, Integer


@dataclass(frozen=True)
class Ranking:
    """The boxes in which a template passed the filter, loudest first."""

    box: Integer[np.ndarray, " rank"]
    z: Float[np.ndarray, " rank"]
    n_boxes: int  # including those without such a template

    @classmethod
    def of(cls, z: np.ndarray) -> "Ranking":
        """Rank the boxes by their `z`, which is NaN where no template passed the filter."""
        box = np.argsort(-z, kind="stable")[: np.isfinite(z).sum()]  # NaNs sort to the end, and are cut off.
        return cls(box, z[box], len(z))

    def lowest(self, boxes: int) -> float:
        """Return the z needed for a place among this many loudest `boxes`, or -∞ if fewer than that are ranked."""
        return float(self.z[boxes - 1]) if 0 < boxes <= len(self.z) else -np.inf

    def thresholds(self, n_reject: int, n_cand: int) -> Float[np.ndarray, " box"]:
        """Return the z that a signal must exceed in each box: the τ of Eq. (47).

        It is infinite in a rejected box, the box's own z in a selected one, and the last selected z in any other.
        """
        thresholds = np.full(self.n_boxes, self.lowest(n_reject + n_cand))
        thresholds[self.box[: n_reject + n_cand]] = self.z[: n_reject + n_cand]
        thresholds[self.box[:n_reject]] = np.inf
        return thresholds
