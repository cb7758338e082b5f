"""The normalised power in which cleaning looks for artefacts, and its weighted sums over groups of SFTs."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cwtracks.arrays import Float, Integer, Real
from cwtracks.data.correlations import bin_correlations, overlap_inflation
from cwtracks.data.median import noise_moments
from cwtracks.data.sfts import CellMask, CellValues, PerSFT, SFTs, Window
from cwtracks.units import DAY

SAME_LEVEL = 1.3  # Two noise levels count as the same up to this ratio.
NO_DATA = 1e-6  # A sum of squared weights below this counts as no data. It also guards divisions by zero.


class CellSums(NamedTuple):
    """Sums over the kept cells of each rectangle, with the `Cells.weights` w.

    The axes are the detector, the group of SFTs and the bin, unless single rectangles have been picked out.
    """

    excess: Float[np.ndarray, "*rectangle"]  # Σ w × the cell's excess
    weight: Float[np.ndarray, "*rectangle"]  # Σ w
    square: Float[np.ndarray, "*rectangle"]  # Σ w², the variance of `excess` in noise but for `Cells.inflation`
    response: Float[np.ndarray, "*rectangle"]  # Σ w × `Cells.responses`, the `excess` that a unit of power gives

    @property
    def power(self) -> np.ndarray:
        """The power above the noise, in units of the band's typical noise power. It is zero where there are no data."""
        return self.excess / np.maximum(self.response, NO_DATA)


class TimeSlots(NamedTuple):
    """The slots of one length that hold SFTs."""

    seconds: float  # the length of a slot
    numbers: Real[np.ndarray, " slot"]  # counted from the start of the data, and so with jumps at gaps
    of_sft: Integer[np.ndarray, " sft"]  # the slot in which each SFT starts, as an index into `numbers`

    @classmethod
    def of(cls, sfts: SFTs, seconds: float) -> "TimeSlots":
        """Return the slots that last `seconds`, counted from the start of the first SFT."""
        return cls(seconds, *np.unique((sfts.start - sfts.start.min()) // seconds, return_inverse=True))


@dataclass(frozen=True)
class Cells:
    """The cells of a band, or of some of its bins."""

    sfts: SFTs  # for the times, the detectors and the window; its `data` are not read
    power: CellValues  # the normalised power, Eq. (6)
    kept: CellMask  # False where a cell has been removed
    psd: PerSFT

    @cached_property
    def overlap(self) -> float:
        """The median share of an SFT that the next one covers again."""
        hops = np.diff(self.sfts.start)[np.diff(self.sfts.detector) == 0]
        return max(0.0, 1 - float(np.median(hops)) / self.sfts.tsft) if len(hops) else 0.0

    @cached_property
    def weights(self) -> PerSFT:
        """The weight of each SFT in the sums: the noise weight of an earlier SFT that does not overlap it.

        An SFT's own weight would bias the sums, since a running median that comes out low raises both the weight and
        the normalised power.
        """
        # Each detector's weights are moved on by the fewest SFTs that span an SFT's length. Its first SFTs get the
        # weights of its last ones.
        parts = np.split(self._own_weights, np.flatnonzero(np.diff(self.sfts.detector)) + 1)
        return np.concatenate([np.roll(part, math.ceil(1 / (1 - self.overlap))) for part in parts])

    @cached_property
    def _own_weights(self) -> PerSFT:
        """The noise weight 1 / Sn of each SFT, scaled to a mean of one."""
        return np.asarray(1 / self.psd / np.mean(1 / self.psd), np.float32)

    @cached_property
    def responses(self) -> PerSFT:
        """The excess that a signal of unit power gives in each SFT, which is the SFT's own noise weight.

        Where that is close to `weights`, the latter is used instead, because its scatter then cancels from the sums.
        """
        own = self._own_weights
        return np.where(np.abs(np.log(own / self.weights)) > math.log(SAME_LEVEL), own, self.weights)

    @cached_property
    def imbalance(self) -> float:
        """An extra factor, at least 1, by which a signal's power in a long rectangle may differ between detectors.

        When noise levels change, the same day counts for more in one detector than in another, and a signal may be in
        the rectangle's bins on that day alone. The factor is the upper decile, over the days, of the ratio between two
        detectors' relative weights, divided by SAME_LEVEL.
        """
        day, ratios = TimeSlots.of(self.sfts, DAY).of_sft, [SAME_LEVEL]
        # For each detector, this gets the mean of w × response on each day, over its mean on all days. A day without
        # data has zero.
        shares = []
        for own in (self.sfts.detector == k for k in np.unique(self.sfts.detector)):
            squares = (self.weights * self.responses)[own].astype(float)
            total = np.bincount(day[own], weights=squares / squares.mean(), minlength=day.max() + 1)
            shares.append(total / np.maximum(np.bincount(day[own], minlength=len(total)), 1))
        for one, other in permutations(shares, 2):
            if (both := (one > 0) & (other > 0)).any():
                ratios.append(np.quantile(one[both] / other[both], 0.9))
        return max(ratios) / SAME_LEVEL

    def inflation(self, width: int) -> float:
        """Return the factor on Σ w² that gives the variance in noise of the excess, summed over `width` bins.

        It allows for the running median's scatter, and for the correlations between bins and between overlapping SFTs.
        """
        return _inflation(self.sfts.window, self.overlap, width)

    def sums(self, group: Integer[np.ndarray, " sft"], n_groups: int) -> CellSums:
        """Return the sums for each detector, group and bin. SFT k belongs to the group `group[k]`."""
        shape = (len(self.sfts.detectors), n_groups, self.power.shape[1])
        # `weights` is a sparse matrix with a row for each pair of a detector and a group, and a column for each SFT.
        # Multiplying by it adds up the SFTs of each pair, with their weights.
        places = (self.sfts.detector.astype(np.int64) * n_groups + group, np.arange(len(group)))
        weights = csr_array((self.weights, places), shape=(shape[0] * n_groups, len(group)))
        kept = self.kept.astype(np.float32)
        excess = (self.power * np.float32(1 / noise_moments(self.sfts.window).mean) - 1) * kept
        sums = weights @ excess, weights @ kept, weights.power(2) @ kept, (weights * self.responses).tocsr() @ kept
        return CellSums(*(x.reshape(shape) for x in sums))


@cache
def _inflation(window: Window, overlap: float, width: int) -> float:
    """Return `Cells.inflation`: a cell's relative variance, times a factor for time and one for frequency."""
    # Among `width` adjacent bins, the share 1 - |d| / width have a partner d bins away. The correlations reach d = ±8.
    moments, shared = noise_moments(window), bin_correlations(window) * np.maximum(1 - abs(np.arange(-8, 9)) / width, 0)
    return moments.variance / moments.mean**2 * overlap_inflation(window, overlap) * float(shared.sum())
