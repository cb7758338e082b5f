"""The guard against artefacts: a segment's power counts in full up to KNEE times its mean, and then as its logarithm.

A weak signal and Gaussian noise hardly feel that. A burst of a thousand times the noise counts as twenty.
"""

from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import exp1

from cwtracks.kernels.trig import polynomial
from cwtracks.physics.antenna import AntennaMatrix

KNEE = 3.0
SLOPE = 0.96  # what is left of a weak signal, and of the noise's deviation
TINY = 1e-20


def shortfall(matrix: AntennaMatrix) -> jax.Array:
    """The share of the mean power that the guard takes, in Gaussian noise with this covariance of Fa and Fb."""
    evenness = 4 * matrix.determinant / (matrix.trace**2 + TINY)
    return jnp.asarray(polynomial(_shortfall_polynomial(), evenness))


def guarded_excess(power: jax.Array, mean: jax.Array, taken: jax.Array, is_on: Any) -> jax.Array:
    """Over the mean in noise. `taken` is the `shortfall`."""
    knee = KNEE * mean + TINY
    limited = jnp.minimum(power, knee) + knee * jnp.log(jnp.maximum(power / knee, 1))
    return jnp.where(is_on, (limited - mean * (1 - taken)) / SLOPE, power - mean)


@cache
def _shortfall_polynomial() -> list[float]:
    """The power is the sum of two exponentials, whose means are the covariance's eigenvalues."""
    larger = np.linspace(0.501, 0.999, 50)
    first, second = (x * (x * np.exp(-KNEE / x) - KNEE * exp1(KNEE / x)) for x in (larger, 1 - larger))
    fit: list[float] = np.polyfit(4 * larger * (1 - larger), (first - second) / (2 * larger - 1), 3).tolist()
    return fit
