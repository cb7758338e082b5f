"""The distribution of z in Gaussian noise."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc, gammainccinv


@dataclass(frozen=True)
class GaussianNoise:
    """The distribution of one template's z in Gaussian noise.

    A sum of finitely many powers is skewed, which matters in the far tail. So z is modelled as a gamma variable of this
    `shape`, standardised to a mean of 0 and a variance of 1. Its skewness is 2 / √shape.
    """

    shape: float

    @classmethod
    def of(cls, weights: np.ndarray, variance: float) -> "GaussianNoise":
        """Match the skewness of Σ w s, for `weights` w that sum to one. `variance` is that of the sum, σ_G²."""
        squares = float((weights**2).sum())
        # Independent SFTs have the shape (Σ w²)³ / (Σ w³)² and the variance 4 Σ w². Correlated SFTs count as fewer, by
        # the factor by which they raise the variance.
        return cls(squares**3 / float((weights**3).sum()) ** 2 * 4 * squares / variance)

    def skewed(self, factor: float) -> "GaussianNoise":
        """Return the distribution whose skewness is `factor` times as large."""
        return GaussianNoise(self.shape / factor**2)

    def tail(self, z: np.ndarray) -> np.ndarray:
        """Return the probability that one template exceeds `z`."""
        # The gamma variable is shape + z √shape, which cannot be negative.
        return np.asarray(gammaincc(self.shape, np.maximum(self.shape + z * math.sqrt(self.shape), 0)))

    def loudest(self, templates: float) -> float:
        """Return the z that is exceeded, on average, by one of this many independent `templates`, at least ten."""
        return float((gammainccinv(self.shape, 1 / max(templates, 10)) - self.shape) / math.sqrt(self.shape))
