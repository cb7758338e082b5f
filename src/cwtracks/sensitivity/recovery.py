"""The z that an engine reports for a signal in noise, modelled from trial signals.

docs/sensitivity.md, "The reported z", has each function here as a formula. `z` is always the signal's mean z at its
own parameters.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cwtracks.sensitivity.mismatch import LEVELS, Mismatch

NEGLIGIBLE = 1e-4  # stands for a share that no trial showed
FEWEST_FOUND = 5  # trials that a fit needs


class Fit(NamedTuple):
    """At one level: reported z = kept × z + gain + slope × noise + scatter, with the noise of the true track."""

    gain: float
    coupling: float  # the slope squared
    scatter: float  # its variance
    found: float  # the share of trials in which the search kept a template near the signal

    @classmethod
    def of(cls, noise: np.ndarray, gain: np.ndarray) -> "Fit":
        """From each trial's `noise` on the true track, and its `gain`, which is NaN where nothing was kept."""
        found = np.isfinite(gain)
        if found.sum() < FEWEST_FOUND:
            return cls(0.0, 1.0, 0.0, found.mean())
        slope, intercept = np.polyfit(noise[found], gain[found], 1)
        # Where some are lost, those found had lucky noise, with a higher mean and a smaller spread.
        lucky, narrowing = noise[found].mean() - noise.mean(), noise[found].var() / noise.var()
        scatter = np.var(gain[found] - slope * noise[found], ddof=2)
        return cls(intercept + slope * lucky, slope**2 * narrowing, scatter, found.mean())


@dataclass(frozen=True)
class Recovery:
    kept: np.ndarray  # the share of each trial's z that the bank keeps without noise: 1 - m of Eq. (24)
    fits: list[Fit]  # at each of LEVELS

    @classmethod
    def of(cls, trials: Mismatch) -> "Recovery":
        kept = trials.exact * (1 - trials.mismatch)
        levels = zip(LEVELS, trials.z_true.T, trials.z_found.T, strict=True)
        return cls(kept, [Fit.of(true - z * trials.exact, found - z * kept.mean()) for z, true, found in levels])

    def exceeds(self, z: np.ndarray, threshold: np.ndarray, variance_per_z: float) -> np.ndarray:
        """The chance that the engine reports more than `threshold`: [z, threshold]."""
        mean, deviation = self.mean(z)[:, None], np.sqrt(self.variance(z, variance_per_z))[:, None]
        return np.asarray(self.found(z)[:, None] * ndtr((mean - threshold) / deviation))

    def mean(self, z: np.ndarray) -> np.ndarray:
        """In noise the loudest of many close templates gains on the nearest one, by more the weaker the signal."""
        gains = [fit.gain for fit in self.fits]
        # Above the levels the gain falls as 1 / z. Below them it keeps the slope between the lowest two.
        fading = np.interp(z, LEVELS, gains) * LEVELS[-1] / np.maximum(z, LEVELS[-1])
        rising = np.maximum(LEVELS[0] - z, 0) * max(gains[0] - gains[1], 0) / (LEVELS[1] - LEVELS[0])
        return np.asarray(self.kept.mean() * z + fading + rising)

    def variance(self, z: np.ndarray, variance_per_z: float) -> np.ndarray:
        coupling = np.interp(z, LEVELS, [fit.coupling for fit in self.fits])
        scatter = np.interp(z, LEVELS, [fit.scatter for fit in self.fits])
        # The scatter holds the spread of the mismatch up to the highest level, beyond which that goes on growing.
        beyond = self.kept.var() * (np.maximum(z, LEVELS[-1]) ** 2 - LEVELS[-1] ** 2)
        return np.asarray(coupling * (1 + variance_per_z * z) + scatter + beyond)

    def found(self, z: np.ndarray) -> np.ndarray:
        """The chance that any template outlasts the number-count filter and the noise of its box."""
        lost = [1 - fit.found for fit in self.fits]
        # If many are lost at the last level but one, none at the last is luck, and no sign of so steep a fall.
        lost[-1] = max(lost[-1], min(lost[-2] ** 2, 1 / len(self.kept)))
        # It is a tail, so its logarithm is interpolated: from all at z = 0, if any are lost, to none at twice the top.
        log_lost = np.log(np.maximum([lost[0] > 0, *lost, 0], NEGLIGIBLE))
        return np.asarray(1 + NEGLIGIBLE - np.exp(np.interp(z, [0, *LEVELS, 2 * LEVELS[-1]], log_lost)))
