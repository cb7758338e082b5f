"""The table of `search.coarse_pass`, in which consecutive SFTs are weighted and added up beforehand.

No track moves by more than a step of the grid during a segment, and most move far less. So the SFTs of one detector and
segment can be *merged* into one row, which the sweep and the local search then read in their place.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Float, Integer
from cwtracks.engine.folded.fold import FoldSizes, segments_of
from cwtracks.kernels.calls import Kernel, quick_to_compile, upload
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import cpu_barrier, fusion_barrier
from cwtracks.kernels.loops import each_of, in_steps, ordered_sum, read, stripes_of
from cwtracks.kernels.tracks import DetectorMotion, Tracks
from cwtracks.models.base import Run, Templates
from cwtracks.statistic.table import COUNT, PAD, POWER, Count, InjectionStrips, Rows, Table, TableLayout

CLIPPED, KINDS = 2, 3  # the index of the clipped power after POWER and COUNT, and the number of kinds
# The clipped power counts no cell as more than this above the mean of noise, which is 2. That keeps 98 % of a weak
# signal's z. A line then gives a track that crosses it about as little z as it would in the number count.
CLIP = 6.0
# This is the standard deviation of min(x, t) for an exponential x of mean 1. Dividing by it gives z a variance of 1.
_T = 1 + CLIP / 2
CLIPPED_DEVIATION = math.sqrt(1 - 2 * _T * math.exp(-_T) - math.exp(-2 * _T))
MOST_MERGED = 8  # SFTs in one row
NEAR_BINS = 12  # the width of the table around a signal's track
RUN = 16  # So many cells of an SFT are read for that, since they fill whole vectors of a CPU.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MergedTable(Table):
    """A table whose values hold the weights already. Their first axis runs over the views, and within each the kinds.

    Around signals, each view holds only a strip of NEAR_BINS along its signal's track, with zeros at both ends.
    """

    layout: ClassVar[TableLayout] = TableLayout(per_patch=True)

    def place(self, point: Array, injection_index: Array | None = None, first: Array | None = None) -> Array:
        """Return the index of a `point` in its row. Beyond a strip, this is a bin at the strip's end, which is zero."""
        return point if first is None else jnp.clip(point - first, 0, self.values.shape[2] - 1)

    def values_index(self, kind: int, injection_index: Array) -> Array:
        """Return the index of this `kind` in a view, whose number is also its `injection_index`."""
        return KINDS * injection_index + kind


class Members(NamedTuple):
    """The rows of the statistic's table that make up each merged row. The padding has no members."""

    row: Integer[Array, "row slot"]
    present: Float[Array, "row slot"]  # 1 where a slot holds a row, and otherwise 0


def merged_rows(rows: Rows, run: Run, sizes: FoldSizes) -> tuple[Rows, Members]:
    """Return the merged rows, and their members on the device. The segments are centred, as in `FoldSegments.of`."""
    _, slot = segments_of(rows, run.middle, sizes)
    # A segment of more than MOST_MERGED SFTs is cut into parts, of which none has more than `most`.
    most = -(-(slot.max() + 1) // (slot.max() // MOST_MERGED + 1))
    slot = slot % most
    first, merged = np.flatnonzero(slot == 0), np.cumsum(slot == 0) - 1
    shape = np.prod(stripes_of(len(first))), most
    members = Members(np.zeros(shape, np.int32), np.zeros(shape, np.float32))
    members.row[merged, slot], members.present[merged, slot] = rows.table_row, 1
    time, velocity = (np.add.reduceat(x, first, axis=-1) / np.bincount(merged) for x in (rows.time, rows.velocity))
    found = replace(rows, table_row=np.arange(len(first)), time=time, detector=rows.detector[first], velocity=velocity)
    return found, upload(members)


@quick_to_compile
def clipped_mean(table: Table) -> Float[Array, ""]:
    """Return the mean in noise of the clipped power, before that mean is taken off.

    It is measured, since the window changes it through the running median. The median over columns ignores lines.
    """
    values = table.values[POWER]
    kept = (values != 0).sum(axis=0)  # Cells that cleaning has removed hold zero.
    means = jnp.minimum(values, CLIP).sum(axis=0) / kept.astype(jnp.float32)
    column = jnp.arange(len(means), dtype=jnp.int32)
    return jnp.nan_to_num(jnp.nanmedian(jnp.where((column >= PAD) & (column < table.n_columns - PAD), means, jnp.nan)))


def merged(
    table: Table, members: Members, count: int, mean: Array | None, signals: Templates | None = None
) -> MergedTable:
    """Return the first `count` views of the `table` with their rows merged.

    `mean` is the `clipped_mean`. With None nothing is clipped. `signals` has a template for each view, around whose
    track a strip is made. Without it each view has all columns.
    """
    clip = (np.inf, np.float32(0), 1.0) if mean is None else (CLIP, mean, CLIPPED_DEVIATION)
    motion, values, weights, first = _merged(table, members, np.int32(count), clip, signals)
    strips = None if first is None else InjectionStrips(first, NEAR_BINS)
    own = {"motion": motion, "values": values, "weights": weights, "injection_strips": strips}
    return MergedTable(**vars(table) | own | {"injection_index": np.arange(len(weights), dtype=np.int32)})


@Kernel
def _merged(
    table: Table, members: Members, count: Count, clip: tuple[Array, ...], signals: dict[str, Array] | None
) -> tuple[DetectorMotion, Array, Array, Array | None]:
    """Return a MergedTable's `motion`, `values` and `weights`, and the first column of each strip."""
    (n_rows, slots), (room, n_sfts) = members.row.shape, table.weights.shape
    ceiling, mean, deviation = (x.astype(jnp.float32) for x in clip)
    # Each merged row has the mean time and motion of its members. A row of the padding has zeros.
    shares = members.present / jnp.maximum(members.present.sum(axis=1, keepdims=True), 1)
    motion = DetectorMotion(*(jnp.einsum("rs,rs...->r...", shares, x[members.row]) for x in table.motion))
    first, width = None, NEAR_BINS if signals else table.values.shape[2]
    if signals:
        track = table.track_points(Tracks.of(table.model, signals, table.first_bin, jnp.float32), motion)
        first = fusion_barrier(jnp.clip(track - width // 2, 0, table.n_columns - width).T)  # [view, row]

    def of_view(view: jax.Array) -> Float[Array, "kind row column"]:
        def some_rows(part: tuple[Members, Array | None]) -> list[Float[Array, "row column"]]:
            (source, present), start = jax.tree.map(jnp.transpose, part)  # [slot, row], and [row]
            weights = fusion_barrier(present * read(table.weights.ravel(), view * n_sfts + source))[..., None]
            if start is None:
                cells = [read(table.values.reshape(-1, width), kind * n_sfts + source) for kind in (POWER, COUNT)]
            else:
                cells, inside = _strips(table, table.injection_index[view], source, start)
                weights = jnp.where(inside, weights, 0)
            power, number = cpu_barrier(cells)
            # Cells that cleaning has removed hold zero, and keep it.
            clipped = jnp.where(power == 0, 0, (jnp.minimum(power, ceiling) - mean) * (1 / deviation))
            return [x[:, :width] for x in cpu_barrier([ordered_sum(weights * x) for x in (power, number, clipped)])]

        if first is not None:
            return jnp.stack(some_rows((members, first[view])))
        return jnp.stack(in_steps(some_rows, (members, None), n_rows, step_size(row_bytes, 2 * n_rows)))

    row_bytes, views = 8 * slots * width, jnp.arange(room, dtype=jnp.int32)
    values = each_of(of_view, views, count, step_size(row_bytes * n_rows, room / 4), work=None)
    return motion, values.reshape(-1, n_rows, width), jnp.ones((room, n_rows), jnp.float32), first


def _strips(table: Table, injection: Array, source: Array, first: Array) -> tuple[list[Array], Array]:
    """Return the power and the number count in the rows `source`, and which of these cells belong to the strip.

    The arrays are [slot, row, column], with RUN columns from `first` on. With injections only the strip of this
    `injection` is read, so the few columns beyond it do not belong.
    """
    (_, n_rows, n_columns), bins = table.values.shape, jnp.arange(RUN, dtype=jnp.int32)[None, None]
    # The table's last row is left out, because a run from there may pass the end of the values.
    start, inside = first[None], (bins > 0) & (bins < NEAR_BINS - 1) & (source < n_rows - 1)[..., None]
    if strips := table.injection_strips:
        own = read(strips.first.ravel(), injection * n_rows + source)
        offset, start = fusion_barrier((start - own, start - own + table.place(own, injection, own)))
        inside &= (offset[..., None] + bins >= 0) & (offset[..., None] + bins < strips.width)
    run = jnp.vectorize(lambda place: lax.dynamic_slice(table.values.ravel(), (place,), (RUN,)), signature="()->(n)")
    return [run((kind * n_rows + source) * n_columns + start) for kind in (POWER, COUNT)], inside
