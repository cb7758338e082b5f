"""Sums along tracks: a fast float32 kernel for searching and a float64 one for reported numbers."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.data.median import COUNT_THRESHOLD
from cwtracks.engine.trig import fast_numpy
from cwtracks.models.base import Model

BLOCK = 16  # SFTs per pass over the running sums; 8 is five times slower on a CPU
_RUNS = lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))


class Tracks(NamedTuple):
    """A batch of templates as the kernels take them."""

    p: dict[str, Any]
    n: Any  # [3, template]
    origin: Any  # the column of `f0`, plus a half so that rounding down finds the nearest bin


class Orbit(NamedTuple):
    """The detectors at each SFT."""

    t: Any
    velocity: Any  # [SFT, 3]
    position: Any  # [SFT, 3]


def _columns(model: Model, tracks: Tracks, orbit: Orbit) -> jax.Array:
    """The column that each track passes at each SFT: [SFT, template]."""

    def at(state: Orbit) -> jax.Array:
        return jnp.asarray(tracks.origin + model.observed(tracks.p, tracks.n, *state, fast_numpy))

    # Without the barrier XLA works the track out again for every use.
    return jnp.asarray(lax.optimization_barrier(jax.vmap(at)(orbit).astype(jnp.int32)))


def excess(power: jax.Array, mean: jax.Array, count: Any) -> jax.Array:
    """Rows of the power, or if `count` of the number count, less their mean in noise."""
    above = (power > COUNT_THRESHOLD).astype(power.dtype)
    return jnp.where(count, above - mean[1][None], power - mean[0][None])


@partial(jax.jit, static_argnames=("model", "width"))
def slide(
    model: Model,
    width: int,
    tracks: Tracks,
    orbit: Orbit,
    power: jax.Array,
    mean: jax.Array,
    weights: jax.Array,
    count: bool,
) -> jax.Array:
    """The weighted excess along each track and the `width - 1` tracks above it: [template, width]."""

    def add_block(total: jax.Array, block: tuple[Orbit, jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        states, rows, row_weights = block
        columns = _columns(model, tracks, states)
        rows = lax.optimization_barrier(row_weights[:, None] * excess(rows, mean, count))
        for i in range(BLOCK):
            total += lax.gather(rows[i], columns[i][:, None], _RUNS, (width,), mode="promise_in_bounds")
        return total, None

    blocks = jax.tree.map(lambda x: x.reshape(-1, BLOCK, *x.shape[1:]), (orbit, power, weights))
    return lax.scan(add_block, jnp.zeros((tracks.origin.shape[0], width), jnp.float32), blocks)[0]


@partial(jax.jit, static_argnames="model")
def follow(
    model: Model, tracks: Tracks, polarisations: jax.Array, orbit: Orbit, tensor: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each template's column and its own weight in each SFT: [SFT, template].

    `tensor[SFT, 6]` includes the root of the noise weight. This is compiled apart from `block_sums`, since
    XLA would otherwise work out the tracks again for every sum.
    """
    a, b = (sum(tensor[:, c, None] * basis[c][None] for c in range(6)) for basis in polarisations)
    return _columns(model, tracks, orbit), jnp.asarray(a * a + b * b)


@jax.jit
def block_sums(
    columns: jax.Array,
    weights: jax.Array,
    power: jax.Array,
    mean: jax.Array,
    variance: jax.Array,
    covariance: jax.Array,
) -> tuple[list[jax.Array], jax.Array, jax.Array]:
    """Weighted sums over each BLOCK of rows, as [block, template], and the lowest and highest column.

    The sums are: the weight; the power, its mean and its variance in noise; and the same three for the
    number count. `covariance` is that of NoiseModel, and `columns` and `weights` have a spare row per lag.
    """
    n_rows, n_bins = power.shape
    here, w = columns[:n_rows], weights[:n_rows]
    read: dict[str, Any] = {"mode": "clip", "wrap_negative_indices": False}
    s = power.ravel().at[here + n_bins * jnp.arange(n_rows, dtype=jnp.int32)[:, None]].get(**read)
    terms = [w]
    for k, value in enumerate((s, (s > COUNT_THRESHOLD).astype(s.dtype))):
        spread = variance[k] * w
        for lag, (same, next_bin, further) in enumerate(covariance[k][..., None], start=1):
            step = jnp.abs(columns[lag : lag + n_rows] - here)
            spread += (
                2 * weights[lag : lag + n_rows] * jnp.where(step == 0, same, jnp.where(step == 1, next_bin, further))
            )
        terms += [w * value, w * mean[k].at[here].get(**read), w * spread]
    # Written out in a fixed order, so that no batch size or thread count changes the last digit.
    blocks = [term.reshape(-1, BLOCK, term.shape[1]) for term in terms]
    return (
        [sum((x[:, i] for i in range(1, BLOCK)), x[:, 0]) for x in blocks],
        here.min(axis=0),
        here.max(axis=0),
    )
