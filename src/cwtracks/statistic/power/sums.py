"""The kernels of the exact statistic: float64 tracks, and each template's own weights."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.data.median import COUNT_THRESHOLD
from cwtracks.kernels.tracks import BLOCK, Orbit, Tracks, columns
from cwtracks.models.base import Model
from cwtracks.statistic.base import Scores


class Sums(NamedTuple):
    """Weighted sums along tracks. The weights are those of Eq. (4), and `weight` is what makes them sum to one."""

    weight: Any
    power: Any
    noise_mean: Any  # Eq. (13), with the running median's bias
    noise_variance: Any  # Eq. (14), with the running median and the covariance of overlapping SFTs
    above: Any  # the number count, Eq. (7)
    above_mean: Any
    above_variance: Any

    @property
    def z(self) -> np.ndarray:
        return _ratio(self.power - self.noise_mean, np.sqrt(self.noise_variance), 0)

    @property
    def scores(self) -> Scores:
        z_count = _ratio(self.above - self.above_mean, np.sqrt(self.above_variance), 0)
        return Scores(_ratio(self.power, self.weight, np.nan), _ratio(self.above, self.weight, np.nan), self.z, z_count)


def _ratio(top: np.ndarray, bottom: np.ndarray, empty: float) -> np.ndarray:
    """Cleaning can leave nothing of a track."""
    return np.asarray(np.divide(top, bottom, out=np.full(np.shape(top), float(empty)), where=bottom > 0))


@partial(jax.jit, static_argnames="model")
def follow(
    model: Model, tracks: Tracks, polarisations: jax.Array, orbit: Orbit, tensor: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each template's column and its own weight in each SFT: [SFT, template].

    `tensor[SFT, 6]` includes the root of the noise weight. This is compiled apart from `block_sums`, since
    XLA would otherwise work out the tracks again for every sum.
    """
    a, b = (sum(tensor[:, c, None] * basis[c][None] for c in range(6)) for basis in polarisations)
    return columns(model, tracks, orbit), jnp.asarray(a * a + b * b)


@partial(jax.jit, static_argnames="cleaned")
def block_sums(
    passed: jax.Array,
    weights: jax.Array,
    power: jax.Array,
    mean: jax.Array,
    variance: jax.Array,
    covariance: jax.Array,
    cleaned: bool,
) -> tuple[Sums, jax.Array, jax.Array]:
    """The sums over each BLOCK of rows, as [block, template], and the lowest and highest column `passed`.

    `covariance` is that of NoiseModel, and `passed` and `weights` have a spare row per lag. With `cleaned`, cells
    of negative power have been removed and get no weight.
    """
    n_rows, n_bins = power.shape
    here = passed[:n_rows]
    read: dict[str, Any] = {"mode": "clip", "wrap_negative_indices": False}
    s = power.ravel().at[here + n_bins * jnp.arange(n_rows, dtype=jnp.int32)[:, None]].get(**read)
    if cleaned:
        weights = jnp.where(jnp.pad(s < 0, ((0, len(weights) - n_rows), (0, 0))), 0, weights)
    w = weights[:n_rows]

    def with_moments(value: jax.Array, kind: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        spread = variance[kind] * w
        for lag, (same, next_bin, further) in enumerate(covariance[kind][..., None], start=1):
            step = jnp.abs(passed[lag : lag + n_rows] - here)
            spread += (
                2 * weights[lag : lag + n_rows] * jnp.where(step == 0, same, jnp.where(step == 1, next_bin, further))
            )
        return w * value, w * mean[kind].at[here].get(**read), w * spread

    terms = Sums(w, *with_moments(s, 0), *with_moments((s > COUNT_THRESHOLD).astype(s.dtype), 1))
    # Written out in a fixed order, so that no batch size or thread count changes the last digit.
    blocks = [term.reshape(-1, BLOCK, term.shape[1]) for term in terms]
    sums = Sums(*(sum((x[:, i] for i in range(1, BLOCK)), x[:, 0]) for x in blocks))
    return sums, here.min(axis=0), here.max(axis=0)
