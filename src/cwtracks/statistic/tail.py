"""The distribution of z in Gaussian noise."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincc, gammainccinv, ndtr

MATCHED_TAIL = 1e-11  # about the chance that one template of a long search becomes a candidate


def skewness_with_signal(z: np.ndarray, variance_per_z: float) -> np.ndarray:
    """Return the skewness of z for a signal of this mean, as a non-central χ² of variance 1 + `variance_per_z` z."""
    return np.asarray(variance_per_z * (1 + 1.5 * variance_per_z * z) / (1 + variance_per_z * z) ** 1.5)


def skewed_tail(x: np.ndarray, skewness: np.ndarray) -> np.ndarray:
    """Return the probability that a variable of mean 0, variance 1 and this `skewness` exceeds `x`.

    It is taken as a gamma variable, whose cube root is nearly Gaussian (Wilson and Hilferty, 1931).
    """
    return np.asarray(ndtr(6 / skewness * (1 - np.cbrt(1 + skewness * x / 2)) - skewness / 6))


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

    @classmethod
    def with_tail_of(cls, weights: np.ndarray, repeats: float = 1.0) -> "GaussianNoise":
        """Match the far tail of Σ w x, for `weights` w and independent exponential variables x of mean one.

        With few variables the skewness does not give that tail, which the largest weights set. So the two distributions
        are made to agree at the probability MATCHED_TAIL. The sum's tail is the saddle-point formula of Lugannani and
        Rice, from its cumulant generating function K(t) = -Σ ln(1 - w t). Each weight occurs `repeats` times.
        """
        from scipy.optimize import brentq

        w = np.maximum(weights, 0) / np.max(weights)

        def tail_at(t: float) -> float:
            tilted = w / (1 - w * t)  # K′ is the sum of these, and K″ that of their squares.
            r, u = (
                math.sqrt(2 * repeats * (t * tilted + np.log1p(-w * t)).sum()),
                t * math.sqrt(repeats * tilted @ tilted),
            )
            return float(ndtr(-r) + math.exp(-r * r / 2) / math.sqrt(2 * math.pi) * (1 / u - 1 / r))

        t = brentq(lambda t: tail_at(t) - MATCHED_TAIL, 1e-3, 1 - 1e-3)
        z = ((w / (1 - w * t)).sum() - w.sum()) * math.sqrt(repeats / (w @ w))
        return cls(math.exp(brentq(lambda x: cls(math.exp(x)).loudest(1 / MATCHED_TAIL) - z, -1, 20)))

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
