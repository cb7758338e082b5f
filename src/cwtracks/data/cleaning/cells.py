"""Normalised power as the search for artefacts takes it, and its sums over groups of SFTs."""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cwtracks.data.correlations import bin_correlations, overlap_inflation
from cwtracks.data.median import noise_moments
from cwtracks.data.sfts import SFTs, Window
from cwtracks.units import DAY

STEADY = 1.3  # the ratio of two noise levels, up to which they count as the same
NO_DATA = 1e-6  # a sum of squared weights


class Sums(NamedTuple):
    """Over the cells that are left in each group, with their weights w: [detector, group, column]."""

    excess: np.ndarray  # Σ w (power − 1)
    weight: np.ndarray  # Σ w
    square: np.ndarray  # Σ w²
    response: np.ndarray  # Σ w × the SFT's own noise weight

    @property
    def power(self) -> np.ndarray:
        """What is added to the noise, in units of the band's typical noise. It is zero where there are no data."""
        return np.asarray(self.excess / np.maximum(self.response, NO_DATA))


class Slots(NamedTuple):
    """The steps of time that hold SFTs."""

    seconds: float
    numbers: np.ndarray
    of_sft: np.ndarray  # an index into `numbers`

    @classmethod
    def of(cls, sfts: SFTs, seconds: float) -> "Slots":
        return cls(seconds, *np.unique((sfts.start - sfts.start.min()) // seconds, return_inverse=True))


@dataclass(frozen=True)
class Cells:
    """Some or all columns of a band. `sfts` gives only the times, the detectors and the window."""

    sfts: SFTs
    power: np.ndarray  # Eq. (6): [SFT, column]
    kept: np.ndarray
    psd: np.ndarray  # of each SFT

    @cached_property
    def overlap(self) -> float:
        hops = np.diff(self.sfts.start)[np.diff(self.sfts.detector) == 0]
        return max(0.0, 1 - float(np.median(hops)) / self.sfts.tsft) if len(hops) else 0.0

    @cached_property
    def weights(self) -> np.ndarray:
        """Noise weights, each taken from an earlier SFT that shares no noise. An SFT's own would bias the sums."""
        parts = np.split(self._own_weights, np.flatnonzero(np.diff(self.sfts.detector)) + 1)
        return np.concatenate([np.roll(part, math.ceil(1 / (1 - self.overlap))) for part in parts])

    @cached_property
    def _own_weights(self) -> np.ndarray:
        return np.asarray(1 / self.psd / np.mean(1 / self.psd), np.float32)

    @cached_property
    def responses(self) -> np.ndarray:
        """What a signal of unit power adds to each SFT's normalised power: the SFT's own noise weight.

        Where the level is steady, `weights` serve as well, and their scatter cancels from the sums.
        """
        own = self._own_weights
        return np.where(np.abs(np.log(own / self.weights)) > math.log(STEADY), own, self.weights)

    @cached_property
    def imbalance(self) -> float:
        """By how much more a day may count in one detector than in another, because their levels change.

        A signal that is in a bin for only part of a long patch differs that much more between the detectors.
        """
        day, ratios = Slots.of(self.sfts, DAY).of_sft, [STEADY]
        shares = []
        for own in (self.sfts.detector == k for k in np.unique(self.sfts.detector)):
            squares = (self.weights * self.responses)[own].astype(float)
            total, count = (np.bincount(day[own], x, day.max() + 1) for x in (squares / squares.mean(), None))
            shares.append(total / np.maximum(count, 1))
        for one, other in permutations(shares, 2):
            if (both := (one > 0) & (other > 0)).any():
                ratios.append(np.quantile(one[both] / other[both], 0.9))
        return max(ratios) / STEADY

    def inflation(self, width: int) -> float:
        """The variance of a sum over SFTs and so many bins, over what independent cells of a known noise would give."""
        return _inflation(self.sfts.window, self.overlap, width)

    def sums(self, group: np.ndarray, n_groups: int) -> Sums:
        """`group` numbers the group of each SFT."""
        shape = (len(self.sfts.detectors), n_groups, self.power.shape[1])
        places = (self.sfts.detector.astype(np.int64) * n_groups + group, np.arange(len(group)))
        weights = csr_array((self.weights, places), shape=(shape[0] * n_groups, len(group)))
        kept = self.kept.astype(np.float32)
        excess = (self.power * np.float32(1 / noise_moments(self.sfts.window).mean) - 1) * kept
        sums = weights @ excess, weights @ kept, weights.power(2) @ kept, (weights * self.responses).tocsr() @ kept
        return Sums(*(x.reshape(shape) for x in sums))


@cache
def _inflation(window: Window, overlap: float, width: int) -> float:
    moments, shared = noise_moments(window), bin_correlations(window) * np.maximum(1 - abs(np.arange(-8, 9)) / width, 0)
    return moments.variance / moments.mean**2 * overlap_inflation(window, overlap) * float(shared.sum())
