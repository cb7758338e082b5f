"""The fast float32 sums along tracks, which rank templates."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.kernels.calls import Kernel, download
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import BLOCK, in_steps, over_stripes, read, sliced, stripes_at_once, stripes_of
from cwtracks.kernels.tally import note_work
from cwtracks.kernels.tracks import Tracks
from cwtracks.models.base import Templates
from cwtracks.statistic.table import COUNT, POWER, Table

CELL = 8  # templates of one view that are looked up as one vector
USUAL_CELLS = 128  # in a step, memory allowing
_LANES = lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))


def slide(table: Table, p: Templates, width: int = 1) -> np.ndarray:
    """The power that `slid` gives in the first view, for checks from the host."""
    return np.asarray(download(_slide(table, p, width=width)))


@Kernel
def _slide(table: Table, p: Templates, *, width: int) -> jax.Array:
    return slid(table, jnp.int32(0), Tracks.of(table.model, p, table.first_bin, jnp.float32), width, POWER)


def slid(table: Table, view: jax.Array, tracks: Tracks, width: int, kind: Any) -> jax.Array:
    """z of one `kind`, for each track and for the same shape up to `width` bins higher: [track, width]."""

    def add_block(total: jax.Array, row: jax.Array) -> jax.Array:
        passed = table.place(table.passed(tracks, sliced(table.orbit, row, BLOCK)))
        values = lax.dynamic_slice(table.values, (jnp.int32(kind), row, 0 * row), (1, BLOCK, table.values.shape[2]))[0]
        passed, rows = lax.optimization_barrier((passed, _run(table.weights, view, row)[:, None] * values))
        for i in range(BLOCK):
            total += lax.gather(rows[i], passed[i][:, None], _LANES, (width,), mode="promise_in_bounds")
        return total

    total = _over_blocks(table, add_block, (len(tracks.origin), width))
    return total * jnp.where(kind == COUNT, table.count_scale[view], 1)


def looked_up(table: Table, view: jax.Array, p: dict[str, jax.Array], used: jax.Array, kind: int) -> jax.Array:
    """z of the first `used` templates in each list `p[list, slot]`, in that list's view. The others get -inf.

    The cells that hold any are closed up first, so that short lists cost little.
    """
    (lists, slots), n_rows = p["f0"].shape, table.values.shape[1]
    filled = jnp.arange(slots)[None] < used[:, None]
    wanted = filled[:, ::CELL].ravel()
    order = jnp.argsort(~wanted, stable=True)
    tracks = Tracks.of(
        table.model, {name: x.reshape(-1, CELL)[order] for name, x in p.items()}, table.first_bin, jnp.float32
    )
    most = min(max(USUAL_CELLS, len(order) / 16), len(order) / 4)
    step = step_size(4 * BLOCK * CELL * stripes_at_once(n_rows), most)
    cells = tracks, view[order // (slots // CELL)]
    z = in_steps(lambda part: _cells(table, part[0], part[1], kind), cells, wanted.sum(), step, work=CELL)
    note_work(used.sum() - CELL * wanted.sum(), 0)
    z = z[jnp.cumsum(wanted) - 1].reshape(lists, slots)
    return jnp.where(filled, z * table.count_scale[view][:, None] if kind == COUNT else z, -jnp.inf).astype(float)


def _cells(table: Table, tracks: Tracks, view: jax.Array, kind: int) -> jax.Array:
    """[cell, CELL]. Unlike `slid` it weights each value as it is read, so that every cell can have its own view."""
    (_, n_rows, n_columns), injection_index = table.values.shape, table.injection_index[view]
    runs, tracks = jax.vmap(_run, (None, 0, None), 1), fusion_barrier(jax.tree.map(jnp.transpose, tracks))

    def add_block(total: jax.Array, row: jax.Array) -> jax.Array:
        point = table.passed(tracks, sliced(table.orbit, row, BLOCK))
        first = (
            fusion_barrier(runs(table.injection_strips.first, injection_index, row))[:, None]
            if table.injection_strips
            else None
        )
        rows = (
            table.sheet(kind, injection_index[None, None]) * n_rows
            + row
            + jnp.arange(BLOCK, dtype=jnp.int32)[:, None, None]
        )
        place = table.place(point, injection_index[None, None], first) + n_columns * rows
        place, weights = lax.optimization_barrier((place, fusion_barrier(runs(table.weights, view, row))))
        for i in range(BLOCK):
            total += weights[i][None] * read(table.values.ravel(), place[i])
        return total

    return _over_blocks(table, add_block, tracks.origin.shape).T


def _run(values: jax.Array, which: jax.Array, row: jax.Array) -> jax.Array:
    return lax.dynamic_slice(values, (which, row), (1, BLOCK))[0]


def _over_blocks(
    table: Table, add_block: Callable[[jax.Array, jax.Array], jax.Array], shape: tuple[int, ...]
) -> jax.Array:
    _, n_rows, n_columns = table.values.shape
    length = stripes_of(n_rows)[1]

    def stripe(start: jax.Array) -> jax.Array:
        rows = start + jnp.arange(0, length, BLOCK, dtype=jnp.int32)
        return lax.scan(lambda total, row: (add_block(total, row), None), jnp.zeros(shape, jnp.float32), rows)[0]

    sums = max(math.prod(shape), BLOCK * shape[0])
    return over_stripes(stripe, n_rows, 4 * (sums + length * n_columns), length // BLOCK)
