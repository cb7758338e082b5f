"""The kernel that sweeps a random bank: it draws shapes, sums the table along them, and updates the toplists.

A template enters a toplist only if both its power and its number count are high enough. So a first pass, the
*prefilter*, sums one of the two for all shapes, and a second pass sums the other only for the shapes that could still
enter. In large boxes the prefilter is the power, since few templates are loud enough. In small boxes it is the number
count.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.arrays import Array, Float, Integer
from cwtracks.engine.device_toplists import DeviceToplists
from cwtracks.engine.lookup.bank import DeviceBank
from cwtracks.engine.slide import sum_tracks
from cwtracks.kernels.calls import quick_to_run
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import in_steps, ordered_sum, read, sliced
from cwtracks.kernels.tally import note_work
from cwtracks.kernels.tracks import Tracks
from cwtracks.statistic.table import COUNT, Table

FIELDS = ("f0", "serial", "lane")  # what the toplists store of a template; the host draws the rest again
ADMITTED = 64  # the most templates that are inserted at once, since sorting is slow
FEW_BOXES = 16  # With no more boxes in a tile, comparing f0 with every edge replaces a binary search.

Pending = tuple[DeviceToplists, Array]  # the toplists, and a value for each item that still waits, or else -inf


@dataclass(frozen=True)
class PassPlan:
    """The order and the sizes of the two passes, which are compiled in."""

    width: int  # the number of lanes of a shape
    prefilter: int  # the kind that the first pass sums: POWER or COUNT
    filters: bool  # whether the filter is on; without it there is no second pass
    first: int  # shapes in one step of the first pass
    second: int  # shapes in one step of the second pass
    chunk: int  # shapes that go through the first pass before the second begins


class ShapeRange(NamedTuple):
    """The shapes of one tile whose serial numbers run from `first` up to `stop`."""

    # The tile's view of the table, which is also its position among the tiles of the toplists.
    view: Integer[Array, "*batch"]
    tile: Integer[Array, "*batch"]
    first: Integer[Array, "*batch"]
    stop: Integer[Array, "*batch"]
    edges: Float[Array, "*batch box"]  # the upper edge of each box, in Hz
    thresholds: Float[Array, "*batch box"]  # from a checkpoint, or else -inf; inf for the boxes of other jobs


@quick_to_run
def sweep(
    table: Table,
    bank: DeviceBank,
    kept: DeviceToplists,
    spans: ShapeRange,
    count: int,
    count_sigmas: Float[Array, ""],
    *,
    passes: PassPlan,
) -> DeviceToplists:
    """Return the toplists `kept`, updated with the shapes of the first `count` of the `spans`."""

    def through(k: jax.Array, kept: DeviceToplists) -> DeviceToplists:
        """Take the toplists of span k's tile out of `kept`, update them chunk by chunk, and put them back."""
        span = jax.tree.map(lambda x: x[k], spans)
        # The tile has `size` boxes. The number of chunks is rounded up.
        size, chunks = len(span.thresholds), -((span.first - span.stop) // passes.chunk)

        def add(chunk: jax.Array, own: DeviceToplists) -> DeviceToplists:
            return _admit(table, bank, own, span, chunk, count_sigmas, passes)

        own = lax.fori_loop(0, chunks, add, sliced(kept, span.view * size, size))
        return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, span.view * size, 0), kept, own)

    return lax.fori_loop(0, count, through, kept)


def _admit(
    table: Table, bank: DeviceBank, kept: DeviceToplists, span: ShapeRange, chunk: Array, sigmas: Array, plan: PassPlan
) -> DeviceToplists:
    """Take one `chunk` of a span's shapes through both passes, and return the tile's updated toplists.

    `sigmas` is the number count that the filter demands.
    """
    serial = span.first + chunk * plan.chunk + jnp.arange(plan.chunk)
    t_coh, width = table.model.run.t_coh, plan.width
    p, middle = bank.shapes(jnp.full_like(serial, span.tile), jnp.minimum(serial, span.stop - 1)), (width - 1) / 2
    # All lanes take the track shape of the middle lane, which halves the largest error.
    centred = {**p, "f0": p["f0"] + middle / t_coh}
    tracks = fusion_barrier(Tracks.of(table.model, centred, table.first_bin + middle, jnp.float32))
    f0, is_drawn = p["f0"][:, None] + jnp.arange(width, dtype=float)[None] / t_coh, serial < span.stop
    box = _boxes(span.edges, f0) if bank.sliding else jnp.zeros(f0.shape, jnp.int32)

    def first_pass(part: Tracks) -> jax.Array:
        return sum_tracks(table, span.view, part, width, plan.prefilter)

    first_z = in_steps(first_pass, tracks, is_drawn.sum(), plan.first, work=1)  # [shape, lane], as are `f0` and `box`

    def needed_z(kept: DeviceToplists, box: jax.Array) -> jax.Array:
        """Return the z needed to enter each `box`. The toplists' z came from float32, so the cast is exact."""
        # The appended inf shuts out the lanes that lie above the tile's last box.
        return read(jnp.append(jnp.maximum(span.thresholds, kept.z[:, -1]), jnp.inf).astype(jnp.float32), box)

    def priority(might: jax.Array, waiting: jax.Array) -> jax.Array:
        """Return the highest `first_z` of each `waiting` shape among its lanes that `might` enter, or else -inf."""
        return jnp.where(waiting, jnp.where(might, first_z, -jnp.inf).max(axis=1), -jnp.inf)

    def score(state: Pending) -> Pending:
        """Take the waiting shapes of highest priority through the second pass, and insert the lanes that qualify."""
        kept, priorities = state
        best, shape = lax.top_k(priorities, plan.second)
        z, enters = first_z[shape], (best > -jnp.inf)[:, None]
        if plan.filters:
            # POWER and COUNT are 0 and 1, so this sums the kind that the first pass did not.
            other = sum_tracks(table, span.view, jax.tree.map(lambda x: x[shape], tracks), width, 1 - plan.prefilter)
            note_work(useful=enters.sum(), done=plan.second)
            z, z_count = (other, z) if plan.prefilter == COUNT else (z, other)
            enters &= z_count >= least_count
        lane_box = box[shape].ravel()

        def admit_loudest(state: Pending) -> Pending:
            """Insert the loudest waiting lanes, and drop those that the raised thresholds now shut out."""
            kept, z = state
            loudest, index = lax.top_k(z, min(ADMITTED, len(z)))
            which, lane = shape[index // width], index % width
            named = dict(zip(FIELDS, (f0[which, lane], serial[which].astype(float), lane.astype(float)), strict=True))
            kept = kept.inserted(lane_box[index], loudest, named, ties=["f0"])
            return kept, jnp.where(z >= needed_z(kept, lane_box), z.at[index].set(-jnp.inf), -jnp.inf)

        z = jnp.where(enters & (z >= needed_z(kept, box[shape])), z, -jnp.inf).ravel()
        kept, priorities = _until_none(admit_loudest, kept, z), priorities.at[shape].set(-jnp.inf)
        if plan.prefilter != COUNT:  # The thresholds have risen, so some waiting shapes can no longer enter.
            priorities = priority(first_z >= needed_z(kept, box), priorities > -jnp.inf)
        return kept, priorities

    least_count, needed = sigmas.astype(jnp.float32), needed_z(kept, box)
    # A lane might enter if it passes the test of the first pass, and lies in a box that is wanted.
    might = (first_z >= least_count) & (needed < jnp.inf) if plan.prefilter == COUNT else first_z >= needed
    return _until_none(score, kept, priority(might, is_drawn))


def _until_none(step: Callable[[Pending], Pending], kept: DeviceToplists, waiting: Array) -> DeviceToplists:
    """Repeat a `step`, which updates the toplists and sets some of `waiting` to -inf, until all of it is -inf."""
    return lax.while_loop(lambda state: state[1].max() > -jnp.inf, step, (kept, waiting))[0]


def _boxes(edges: Float[Array, " box"], f0: Float[Array, "shape lane"]) -> Integer[Array, "shape lane"]:
    """Return the index of each frequency's box, from the boxes' upper `edges`. Above the last it is `len(edges)`."""
    if len(edges) > FEW_BOXES:
        return jnp.searchsorted(edges, f0, side="right")
    return fusion_barrier(jnp.asarray(ordered_sum([(f0 >= edge).astype(jnp.int32) for edge in edges])))
