"""A model of the z that an engine reports for a signal in noise, fitted to the trials.

An argument `z` is always the signal's mean z at its own parameters. The trials are made at a few such values, the
*levels*. docs/sensitivity.md, "The reported z", gives each function here as a formula.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cwtracks.arrays import Float
from cwtracks.sensitivity.mismatch import Mismatch
from cwtracks.statistic.tail import skewed_tail, skewness_with_signal

NEGLIGIBLE = 1e-4  # It replaces a share of zero, which has no logarithm.
FEWEST_FOUND = 5  # A fit needs this many trials in which the signal was found.


class LevelFit(NamedTuple):
    """A straight line through the trials at one of the levels:

    reported z = mean(kept) × z + gain + slope × (the noise on the signal's own track) + scatter.

    The first three fields describe only the signals that are found, so they include the luck that it took to be found.
    """

    gain: float  # the mean of reported z - mean(kept) × z
    coupling: float  # the variance that the track's noise adds to the reported z, per unit of that noise's variance
    scatter: float  # the variance of the scatter
    found: float  # the share of trials in which the search kept a template near the signal

    @classmethod
    def of(cls, noise: Float[np.ndarray, " trial"], excess: Float[np.ndarray, " trial"]) -> "LevelFit":
        """Fit each trial's `excess`, reported z - mean(kept) × z, against the `noise` in z on its own track.

        The excess is NaN if the signal was lost. With too few found, the reported z just follows the noise.
        """
        found = np.isfinite(excess)
        if found.sum() < FEWEST_FOUND:
            return cls(gain=0.0, coupling=1.0, scatter=0.0, found=found.mean())
        slope, intercept = np.polyfit(noise[found], excess[found], deg=1)
        # If some signals are lost, the noise of the others was lucky: it has a higher mean and a smaller spread.
        # Both are built into the result, since `Recovery` applies it to found signals only.
        lucky, narrowing = noise[found].mean() - noise.mean(), noise[found].var() / noise.var()
        scatter = np.var(excess[found] - slope * noise[found], ddof=2)
        return cls(gain=intercept + slope * lucky, coupling=slope**2 * narrowing, scatter=scatter, found=found.mean())


@dataclass(frozen=True)
class Recovery:
    """The distribution of the reported z: a Gaussian, times the probability that the signal is found at all."""

    kept: Float[np.ndarray, " trial"]  # the share of z that the bank keeps without noise, about 1 - m of Eq. (24)
    levels: Float[np.ndarray, " level"]
    fits: list[LevelFit]  # one for each level

    @classmethod
    def of(cls, trials: Mismatch) -> "Recovery":
        """Fit the model to the trials, at each of the levels."""
        # `trials.exact` is a ratio near 1: the noise-free z at the true parameters, over the predicted mean z.
        kept, levels = trials.exact * (1 - trials.mismatch), trials.levels
        # These have the axes trial and level. The noise is what the true track has beyond its noise-free z. The excess
        # is measured from the mean that is kept, so that the spread of the mismatch becomes part of the scatter.
        noise, excess = trials.z_true - levels * trials.exact[:, None], trials.z_found - levels * kept.mean()
        return cls(kept, levels, [LevelFit.of(noise[:, level], excess[:, level]) for level in range(len(levels))])

    def exceeds(
        self, z: np.ndarray, threshold: np.ndarray, variance_per_z: float, is_skewed: bool = False
    ) -> Float[np.ndarray, "z threshold"]:
        """Return the probability that the engine reports more than each `threshold`, for each mean `z`.

        The reported z `is_skewed` if the segments are long, and so may be few.
        """
        x = (threshold - self.mean(z)[:, None]) / np.sqrt(self.variance(z, variance_per_z))[:, None]
        beats = skewed_tail(x, skewness_with_signal(z, variance_per_z)[:, None]) if is_skewed else ndtr(-x)
        return np.asarray(self.found(z)[:, None] * beats)

    def mean(self, z: np.ndarray) -> np.ndarray:
        """Return the mean reported z.

        In noise, the loudest of many nearby templates is louder than the nearest one. Weaker signals gain more by this.
        """
        gains = [fit.gain for fit in self.fits]
        # Above the levels the gain falls as 1 / z. Below them it keeps the slope between the lowest two.
        fading = np.interp(z, self.levels, gains) * self.levels[-1] / np.maximum(z, self.levels[-1])
        rising = np.maximum(self.levels[0] - z, 0) * max(gains[0] - gains[1], 0) / (self.levels[1] - self.levels[0])
        return np.asarray(self.kept.mean() * z + fading + rising)

    def variance(self, z: np.ndarray, variance_per_z: float) -> np.ndarray:
        """Return the variance of the reported z. On the signal's own track the variance is 1 + `variance_per_z` × z."""
        coupling = np.interp(z, self.levels, [fit.coupling for fit in self.fits])
        scatter = np.interp(z, self.levels, [fit.scatter for fit in self.fits])
        # The fitted scatter includes the spread of the mismatch, which goes on growing as z² above the highest level.
        beyond = self.kept.var() * (np.maximum(z, self.levels[-1]) ** 2 - self.levels[-1] ** 2)
        return np.asarray(coupling * (1 + variance_per_z * z) + scatter + beyond)

    def found(self, z: np.ndarray) -> np.ndarray:
        """Return the probability that a template near the signal passes the filter and outranks its box's noise."""
        lost = [1 - fit.found for fit in self.fits]
        # If many trials are lost at the second highest level, losing none at the highest is luck and no steep fall.
        # So the highest level loses at least the square of that share, or one trial's share if that is less.
        lost[-1] = max(lost[-1], min(lost[-2] ** 2, 1 / len(self.kept)))
        # The losses are a tail, so their logarithm is interpolated. They reach zero at twice the highest level. They
        # are total at z = 0, unless no trial was lost at the lowest level.
        log_lost = np.log(np.maximum([lost[0] > 0, *lost, 0], NEGLIGIBLE))
        return np.asarray(1 + NEGLIGIBLE - np.exp(np.interp(z, [0, *self.levels, 2 * self.levels[-1]], log_lost)))
