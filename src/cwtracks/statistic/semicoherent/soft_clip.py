"""The soft clip, which limits what a brief artefact adds to the statistic. It takes the number count's place.

A segment's power P counts in full up to K = KNEE × its mean in noise, and as K (1 + ln(P / K)) above that. This hardly
changes a weak signal or Gaussian noise, but a burst of a thousand times the noise counts as twenty.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import exp1

from cwtracks.arrays import Array, Bool
from cwtracks.kernels.trig import polynomial
from cwtracks.physics.antenna import AntennaMatrix

KNEE = 3.0  # With this value, the clipped z and z have a correlation of 0.998 in Gaussian noise.
SLOPE = 0.96  # the share that the clip leaves of a weak signal, and of the noise's standard deviation
TINY = 1e-20


def clipped_share(matrix: AntennaMatrix) -> jax.Array:
    """Return the share of the mean power that the clip removes, in Gaussian noise with this covariance of Fa and Fb."""
    # The evenness is 1 if the two eigenvalues are equal, and 0 if one of them vanishes.
    evenness = 4 * matrix.determinant / (matrix.trace**2 + TINY)
    return jnp.asarray(polynomial(_share_polynomial(), evenness))


def clipped_excess(power: jax.Array, mean: jax.Array, share: jax.Array, is_on: Bool[Array, ""]) -> jax.Array:
    """Return the clipped power less its mean in noise, rescaled to the units of the unclipped power.

    `mean` is the unclipped power's mean in noise, and `share` is the `clipped_share`. Unless `is_on`, nothing is
    clipped.
    """
    knee = KNEE * mean + TINY
    limited = jnp.minimum(power, knee) + knee * jnp.log(jnp.maximum(power / knee, 1))
    return jnp.where(is_on, (limited - mean * (1 - share)) / SLOPE, power - mean)


@cache
def _share_polynomial() -> list[float]:
    """Return a cubic fit of the `clipped_share` against the evenness 4 det M / (tr M)² of the covariance M.

    In noise the power is the sum of two exponential variables, whose means are the eigenvalues of M. For eigenvalues
    `larger` and 1 - `larger`, the share has a closed form.
    """
    larger = np.linspace(0.501, 0.999, 50)
    # From one exponential variable of mean x, the clip removes x exp(-K / x) - K E₁(K / x) on average, with K = KNEE.
    # The sum's density is the difference of the two densities, each times its x, over the difference of the two x.
    first, second = (x * (x * np.exp(-KNEE / x) - KNEE * exp1(KNEE / x)) for x in (larger, 1 - larger))
    return np.polyfit(4 * larger * (1 - larger), (first - second) / (2 * larger - 1), deg=3).tolist()
