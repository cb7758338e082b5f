"""The distribution of z in Gaussian noise."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc, gammainccinv


@dataclass(frozen=True)
class GaussianNoise:
    """The far tail of z, where a sum of finitely many powers is skewed: a gamma distribution of this `shape`."""

    shape: float

    @classmethod
    def of(cls, weights: np.ndarray, variance: float) -> "GaussianNoise":
        """For weights that sum to one, and the variance of the weighted power."""
        squares = float((weights**2).sum())
        # Correlated SFTs count as fewer, in the proportion by which they raise the variance.
        return cls(squares**3 / float((weights**3).sum()) ** 2 * 4 * squares / variance)

    def skewed(self, factor: float) -> "GaussianNoise":
        return GaussianNoise(self.shape / factor**2)

    def tail(self, z: np.ndarray) -> np.ndarray:
        """The chance that one template exceeds `z`."""
        return np.asarray(gammaincc(self.shape, np.maximum(self.shape + z * math.sqrt(self.shape), 0)))

    def loudest(self, templates: float) -> float:
        """The z that one of so many independent templates is expected to exceed."""
        return float((gammainccinv(self.shape, 1 / max(templates, 10)) - self.shape) / math.sqrt(self.shape))
