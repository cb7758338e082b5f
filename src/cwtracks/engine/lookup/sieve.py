"""The kernel that takes a random bank's shapes through the table, and keeps each box's best.

One pass over all shapes is a sieve, and a second pass scores those that it leaves. Where boxes are large, the sieve
is the power, since few templates are loud enough to enter a list. Where they are small, it is the number count.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.engine.lists import Lists
from cwtracks.engine.lookup.bank import Bank
from cwtracks.engine.slide import slid
from cwtracks.kernels.calls import tuned
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import in_order, in_steps, read, sliced
from cwtracks.kernels.tally import note_work
from cwtracks.kernels.tracks import Tracks
from cwtracks.statistic.table import COUNT, Table

FIELDS = ("f0", "serial", "lane")  # that name a template in the lists
ADMITTED = 64  # at once, since sorting is slow
FEW_BOXES = 16  # in a tile, up to which a frequency is compared with every edge


@dataclass(frozen=True)
class Passes:
    width: int  # lanes of a shape
    sieve: int  # the kind of the first pass
    filters: bool  # without the number count there is no second
    first: int  # shapes in a step of each pass
    second: int
    chunk: int  # shapes that are sieved before any is scored


class Span(NamedTuple):
    """Some shapes of one tile. As an argument of `sweep`, each field has one more axis in front."""

    view: Any  # also the tile's place among the lists
    tile: Any
    first: Any
    stop: Any
    edges: Any  # the upper one of each box, in Hz
    floors: Any  # the z that each box asks already; inf for those of other jobs


@tuned
def sweep(
    table: Table, bank: Bank, kept: Lists, spans: Span, count: Any, count_sigmas: Any, *, passes: Passes
) -> Lists:
    def through(k: jax.Array, kept: Lists) -> Lists:
        span = jax.tree.map(lambda x: x[k], spans)
        size, chunks = len(span.floors), -((span.first - span.stop) // passes.chunk)

        def add(chunk: jax.Array, own: Lists) -> Lists:
            serial = span.first + chunk * passes.chunk + jnp.arange(passes.chunk)
            return _admit(table, bank, own, span, serial, count_sigmas, passes)

        own = lax.fori_loop(0, chunks, add, sliced(kept, span.view * size, size))
        placed: Lists = jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, span.view * size, 0), kept, own)
        return placed

    swept: Lists = lax.fori_loop(0, count, through, kept)
    return swept


def _admit(
    table: Table, bank: Bank, kept: Lists, span: Span, serial: jax.Array, count_sigmas: jax.Array, passes: Passes
) -> Lists:
    tsft, width = table.model.run.t_coh, passes.width
    p, middle = bank.shapes(jnp.full_like(serial, span.tile), jnp.minimum(serial, span.stop - 1)), (width - 1) / 2
    # All lanes take the shape of the middle one.
    tracks = fusion_barrier(
        Tracks.of(table.model, {**p, "f0": p["f0"] + middle / tsft}, table.first_bin + middle, jnp.float32)
    )
    f0, is_drawn = p["f0"][:, None] + jnp.arange(width, dtype=float)[None] / tsft, serial < span.stop
    box = _boxes(span.edges, f0) if bank.sliding else jnp.zeros(f0.shape, jnp.int32)
    sieved = in_steps(
        lambda part: slid(table, span.view, part, width, passes.sieve), tracks, is_drawn.sum(), passes.first, 1
    )

    def bars(kept: Lists, box: jax.Array) -> jax.Array:
        """The lists hold what was float32, so nothing is rounded."""
        return read(jnp.append(jnp.maximum(span.floors, kept.z[:, -1]), jnp.inf).astype(jnp.float32), box)

    def promise(might: jax.Array, waiting: jax.Array) -> jax.Array:
        """The loudest lane of each waiting shape that `might` enter a list, or -inf."""
        return jnp.where(waiting, jnp.where(might, sieved, -jnp.inf).max(axis=1), -jnp.inf)

    def score(state: tuple[Lists, jax.Array]) -> tuple[Lists, jax.Array]:
        kept, promised = state
        best, shape = lax.top_k(promised, passes.second)
        z, enters = sieved[shape], (best > -jnp.inf)[:, None]
        if passes.filters:
            other = slid(table, span.view, jax.tree.map(lambda x: x[shape], tracks), width, 1 - passes.sieve)
            note_work(enters.sum(), passes.second)
            z, z_count = (other, z) if passes.sieve == COUNT else (z, other)
            enters &= z_count >= least_count
        own = box[shape].ravel()

        def admit_loudest(state: tuple[Lists, jax.Array]) -> tuple[Lists, jax.Array]:
            kept, z = state
            loudest, index = lax.top_k(z, min(ADMITTED, len(z)))
            which, lane = shape[index // width], index % width
            named = dict(zip(FIELDS, (f0[which, lane], serial[which].astype(float), lane.astype(float)), strict=True))
            kept = kept.admitting(own[index], loudest, named, ["f0"])
            return kept, jnp.where(z >= bars(kept, own), z.at[index].set(-jnp.inf), -jnp.inf)

        z = jnp.where(enters & (z >= bars(kept, box[shape])), z, -jnp.inf).ravel()
        kept, promised = _until_none(admit_loudest, kept, z), promised.at[shape].set(-jnp.inf)
        return kept, promised if passes.sieve == COUNT else promise(sieved >= bars(kept, box), promised > -jnp.inf)

    least_count, bar = count_sigmas.astype(jnp.float32), bars(kept, box)
    might = (sieved >= least_count) & (bar < jnp.inf) if passes.sieve == COUNT else sieved >= bar
    return _until_none(score, kept, promise(might, is_drawn))


def _until_none(step: Callable[[Any], tuple[Lists, jax.Array]], kept: Lists, waiting: jax.Array) -> Lists:
    """Each `step` sets some of the `waiting` to -inf."""
    return lax.while_loop(lambda state: state[1].max() > -jnp.inf, step, (kept, waiting))[0]


def _boxes(edges: jax.Array, f0: jax.Array) -> jax.Array:
    if len(edges) > FEW_BOXES:
        return jnp.searchsorted(edges, f0, side="right")
    return fusion_barrier(jnp.asarray(in_order([(f0 >= edge).astype(jnp.int32) for edge in edges])))
