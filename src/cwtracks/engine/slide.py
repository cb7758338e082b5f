"""The fast float32 sums along tracks, which rank templates."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.kernels.device import batch_size
from cwtracks.kernels.tracks import BLOCK, Orbit, Tracks, columns
from cwtracks.models.base import Model, Templates, take
from cwtracks.statistic.table import Excess, Table

_LANES = lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))


def slide(table: Table, p: Templates, width: int = 1, slides: float = 0, count: bool = False) -> np.ndarray:
    """z, or if `count` the number count's z, of each template and of those above it: [template, width].

    All take the shape of the track `slides` bins above the template.
    """
    model, total, done = table.model, len(p["f0"]), 0
    out = np.empty((total, width), np.float32)
    shaped, sizes = {**p, "f0": p["f0"] + slides / model.run.tsft}, batches(width)
    while done < total:
        # The largest batch that is at least three quarters full.
        size = next((n for n in sizes if 4 * (total - done) >= 3 * n), sizes[-1])
        part = take(shaped, np.minimum(done + np.arange(size), total - 1))
        tracks = Tracks.of(model, part, table.first_bin, np.float32, slides)
        sums = _slide(
            model, width, table.excess, tracks, table.rows.orbit, table.values, table.mean, table.weights, count
        )
        out[done : done + size] = np.asarray(sums)[: total - done]
        done += size
    return out * np.float32(table.count_scale) if count else out


def batches(width: int) -> tuple[int, ...]:
    """A few sizes of batch, largest first: more would mean more compilation, and fewer more padding."""
    large = batch_size(4 * max(width, BLOCK), 64)
    return (large, large // 4) if width > 1 else (large, large // 4, large // 32)


@partial(jax.jit, static_argnames=("model", "width", "excess"))
def _slide(
    model: Model,
    width: int,
    excess: Excess,
    tracks: Tracks,
    orbit: Orbit,
    values: jax.Array,
    mean: jax.Array,
    weights: jax.Array,
    count: bool,
) -> jax.Array:
    def add_block(total: jax.Array, block: tuple[Orbit, jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        states, rows, row_weights = block
        passed = columns(model, tracks, states)
        rows = lax.optimization_barrier(row_weights[:, None] * excess(rows, mean, count))
        for i in range(BLOCK):
            total += lax.gather(rows[i], passed[i][:, None], _LANES, (width,), mode="promise_in_bounds")
        return total, None

    blocks = jax.tree.map(lambda x: x.reshape(-1, BLOCK, *x.shape[1:]), (orbit, values, weights))
    return lax.scan(add_block, jnp.zeros((tracks.origin.shape[0], width), jnp.float32), blocks)[0]
