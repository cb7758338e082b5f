"""The fast float32 sums of a table along tracks, by which the engines rank templates.

`sum_tracks` serves many tracks in one view, and can slide each over several bins. `sum_lists` serves short lists of
templates, each list in a view of its own.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Float, Integer
from cwtracks.kernels.calls import Kernel, download
from cwtracks.kernels.device import gpu_bytes, step_size
from cwtracks.kernels.fusion import cpu_barrier, fusion_barrier
from cwtracks.kernels.loops import (
    ROW_BLOCK,
    in_steps,
    ordered_sum,
    over_stripes,
    read,
    sliced,
    stripes_at_once,
    stripes_of,
)
from cwtracks.kernels.tally import note_work
from cwtracks.kernels.tracks import Tracks
from cwtracks.models.base import Templates
from cwtracks.statistic.table import COUNT, POWER, Table

CELL = 8  # A cell is this many consecutive slots of a list, which are looked up as one vector.
USUAL_CELLS = 128  # cells in one step of the loop, if the memory allows
# This makes `lax.gather` read a run of consecutive values from each starting index.
_LANES = lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))

PerList = Integer[Array, " list"]
PerSlot = Float[Array, "list slot"]


def slide(table: Table, p: Templates, width: int = 1) -> Float[np.ndarray, "template lane"]:
    """Return the `sum_tracks` of the power in the table's first view. Tests and self-checks call this from the host."""
    return np.asarray(download(_slide(table, p, width=width)))


@Kernel
def _slide(table: Table, p: Templates, *, width: int) -> jax.Array:
    """The kernel of `slide`, which sums in view 0."""
    return sum_tracks(table, jnp.int32(0), Tracks.of(table.model, p, table.first_bin, jnp.float32), width, POWER)


def sum_tracks(
    table: Table, view: Integer[Array, ""], tracks: Tracks, width: int, kind: int
) -> Float[Array, "track lane"]:
    """Return the power or the number count (the `kind`) along each track, in standard deviations.

    Lane k of the result is for the same track moved up by k bins, and there are `width` lanes.
    """
    _, n_rows, n_columns = table.values.shape

    def lanes(values: jax.Array, first: jax.Array) -> jax.Array:
        return lax.gather(values, first[:, None], _LANES, (width,), mode="promise_in_bounds")

    def add_block(total: jax.Array, row: jax.Array) -> jax.Array:
        """Add the ROW_BLOCK rows from `row` on."""
        columns = table.place(table.track_points(tracks, sliced(table.motion, row, ROW_BLOCK)))  # [row, track]
        weights = _block_of(table.weights, view, row)[:, None]
        if gpu_bytes():  # A GPU reads the table where it lies. The barrier spares it working out a track for each lane.
            rows = kind * n_rows + row + jnp.arange(ROW_BLOCK, dtype=jnp.int32)
            place = rows[:, None] * n_columns + columns
            place = lax.optimization_barrier(place) if width > 1 else place
            terms = [weights[i, None] * lanes(table.values.ravel(), place[i]) for i in range(ROW_BLOCK)]
            return total + ordered_sum(terms)
        # A CPU weights each row once, which also brings it into the cache for all tracks.
        corner = jnp.int32(kind), row, 0 * row  # All indices must have the same type.
        values = lax.dynamic_slice(table.values, corner, (1, ROW_BLOCK, n_columns))[0]
        columns, rows = lax.optimization_barrier((columns, weights * values))
        for i in range(ROW_BLOCK):
            total += lanes(rows[i], columns[i])
        return total

    total = _over_blocks(table, add_block, (len(tracks.origin), width))
    return total * jnp.where(kind == COUNT, table.count_scale[view], 1)


def sum_lists(table: Table, view: PerList, p: dict[str, PerSlot], used: PerList, kind: int) -> PerSlot:
    """Return the power or the number count, in standard deviations, of the first `used` templates of each list.

    Each list is read in its own `view`, and its other slots get -inf. The cells that hold templates are first moved to
    the front, so that short lists cost little.
    """
    (lists, slots), n_rows = p["f0"].shape, table.values.shape[1]
    filled = jnp.arange(slots)[None] < used[:, None]
    wanted = filled[:, ::CELL].ravel()  # A cell holds templates if its first slot does.
    order = jnp.argsort(~wanted, stable=True)
    in_cells = {name: x.reshape(-1, CELL)[order] for name, x in p.items()}
    tracks = Tracks.of(table.model, in_cells, table.first_bin, jnp.float32)
    # A step never takes over a quarter of the cells, so that the loop can stop short of the empty ones. A CPU takes
    # USUAL_CELLS, or a sixteenth of all cells if that is more.
    most = len(order) / 4 if gpu_bytes() else min(max(USUAL_CELLS, len(order) / 16), len(order) / 4)
    step = step_size(4 * ROW_BLOCK * CELL * stripes_at_once(n_rows), most)
    cells = tracks, view[order // (slots // CELL)]  # Each cell takes the view of its list.
    z = in_steps(lambda part: _cells(table, part[0], part[1], kind), cells, wanted.sum(), step, work=CELL)
    note_work(useful=used.sum() - CELL * wanted.sum(), done=0)  # The empty slots of a wanted cell are padding too.
    z = z[jnp.cumsum(wanted) - 1].reshape(lists, slots)  # The cells go back to their places.
    return jnp.where(filled, z * table.count_scale[view][:, None] if kind == COUNT else z, -jnp.inf).astype(float)


def _cells(table: Table, tracks: Tracks, view: Integer[Array, " cell"], kind: int) -> Float[Array, "cell track"]:
    """Return the weighted sum along each track of some cells.

    Unlike `sum_tracks`, this weights each value as it is read, so that every cell can have its own view.
    """
    (_, n_rows, n_columns), injection_index = table.values.shape, table.injection_index[view]
    strips = table.injection_strips
    # The cells become the last axis, so the arrays of a block are [row, track, cell], or [row, cell] from `blocks`.
    blocks = jax.vmap(_block_of, in_axes=(None, 0, None), out_axes=1)
    tracks = fusion_barrier(jax.tree.map(jnp.transpose, tracks))

    def add_block(total: jax.Array, row: jax.Array) -> jax.Array:
        point = table.track_points(tracks, sliced(table.motion, row, ROW_BLOCK))
        # `first` is the column at which the strip of each cell's injection starts in each row.
        first = cpu_barrier(blocks(strips.first, injection_index, row))[:, None] if strips else None
        # `place` becomes an index into the flattened values, whose axes are [sheet, row, column].
        sheet = table.values_index(kind, injection_index[None, None])
        rows = sheet * n_rows + row + jnp.arange(ROW_BLOCK, dtype=jnp.int32)[:, None, None]
        place = table.place(point, injection_index[None, None], first) + n_columns * rows
        weights = cpu_barrier(blocks(table.weights, view, row))
        for i in range(ROW_BLOCK):
            total += weights[i][None] * read(table.values.ravel(), place[i])
        return total

    return _over_blocks(table, add_block, tracks.origin.shape).T


def _block_of(values: jax.Array, which: jax.Array, row: jax.Array) -> jax.Array:
    """Return the ROW_BLOCK entries of `values[which]` that start at `row`."""
    return lax.dynamic_slice(values, (which, row), (1, ROW_BLOCK))[0]


def _over_blocks(table: Table, add_block: Callable[..., jax.Array], shape: tuple[int, ...]) -> jax.Array:
    """Return the sum over all rows of a table, where `add_block(total, row)` adds ROW_BLOCK rows from `row` on.

    The rows are summed in *stripes* of consecutive blocks, so that a GPU can work on many stripes at once.
    """
    (_, length), zeros = stripes_of(table.values.shape[1]), jnp.zeros(shape, jnp.float32)

    def stripe(start: jax.Array) -> jax.Array:
        rows = start + jnp.arange(0, length, ROW_BLOCK, dtype=jnp.int32)
        if gpu_bytes():  # All blocks at once become one launch, whose running sums never leave the registers.
            return jax.vmap(partial(add_block, zeros))(rows).sum(axis=0)
        return lax.scan(lambda total, row: (add_block(total, row), None), zeros, rows)[0]

    # Each block needs memory for its sums or for its columns, whichever is larger. A CPU takes one stripe at a time.
    blocks = length // ROW_BLOCK
    bytes_each = 4 * blocks * max(math.prod(shape), ROW_BLOCK * shape[0]) if gpu_bytes() else math.inf
    return over_stripes(stripe, table.values.shape[1], bytes_each, inner_steps=1 if gpu_bytes() else blocks)
