"""The kernel of the folded sweep: many sky points and rungs of one patch, and each box's best points of them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.engine.folded import kernels
from cwtracks.engine.folded.fold import Segments
from cwtracks.engine.lists import Lists
from cwtracks.kernels.calls import quick_to_compile
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.tally import note_work
from cwtracks.models.base import TWO_PI
from cwtracks.statistic.table import Table

Z_BITS = 8  # a plane's z is kept to 1/256, beside the index of its phase
Z_LIMIT = 1 << 10  # and saturates here, so that the two fit in 32 bits
PHASE_BITS = 12
NOTHING = -(1 << 31)


@dataclass(frozen=True)
class Layout:
    kinds: int
    n_bins: int  # these three as in FoldSizes
    n_out: int
    width: int
    steps: tuple[tuple[int, int], ...]  # each number of phases that a rung may have, and its planes in a step


class Subband(NamedTuple):
    scale: Any  # f0 × Tsft
    edges: Any  # of its boxes, in Hz
    column: Any  # the first that is transformed
    origin: Any  # its lowest frequency, in bins above that column
    gate: Any
    asini: Any  # the range


class PeriodRow(NamedTuple):
    point: Any
    amplitude: Any
    orbit: dict[str, Any]
    n_phases: Any
    phase_offset: Any
    frequency_offset: Any
    first: Any  # of its planes
    stop: Any


class Sweep(NamedTuple):
    """One call's work. Its rungs go by sky point and then by amplitude."""

    n_points: Any
    sky: dict[str, Any]  # and the spin-down
    bounds: Any  # [point, entry of Layout.steps and one more]: the first rung of each
    rungs: PeriodRow
    n_planes: Any
    omega: Any  # [plane]
    first_list: Any  # [plane]: that of the lowest box that it covers, which may lie outside the lists


@quick_to_compile
def sweep(
    table: Table,
    segments: Segments,
    subband: Subband,
    spectra: Any,
    is_new: Any,
    work: Sweep,
    kept: Lists,
    wanted: Any,
    *,
    layout: Layout,
) -> tuple[Any, Lists]:
    """Fills the first `wanted` lists. The `spectra` are made if the subband `is_new`, and go on to the next call."""
    segments = segments.seen_from(table, 0)
    spectra = lax.cond(is_new, lambda: _spectra(table, segments, subband, layout), lambda: spectra)
    spare = max(step for _, step in layout.steps)
    omega = jnp.pad(work.omega, (0, spare))

    def at_point(point: jax.Array, peaks: jax.Array) -> jax.Array:
        shift = segments.shift(table.model, {name: x[point] for name, x in work.sky.items()}, subband.scale)
        found = kernels.harmonics(spectra, shift / layout.n_bins, segments.twiddles)
        found = fusion_barrier(found.transpose(0, 3, 2, 1).reshape(layout.kinds, -1, found.shape[1]))
        for k, (n_phases, step) in enumerate(layout.steps):

            def at_rung(index: jax.Array, peaks: jax.Array, n_phases: int = n_phases, step: int = step) -> jax.Array:
                rung = jax.tree.map(lambda x: x[index], work.rungs)
                return _planes(table, segments, subband, layout, found, rung, omega, peaks, n_phases, step)

            peaks = lax.fori_loop(work.bounds[point, k], work.bounds[point, k + 1], at_rung, peaks)
        return peaks

    peaks = lax.fori_loop(0, work.n_points, at_point, jnp.zeros((len(omega), len(subband.edges) - 1), int))
    return spectra, _admitted(table, segments, subband, layout, work, peaks[:-spare], kept, wanted)


def _spectra(table: Table, segments: Segments, subband: Subband, layout: Layout) -> jax.Array:
    def run(kind: jax.Array, row: jax.Array) -> jax.Array:
        corner = (kind, row, subband.column)
        if table.points > 1:
            corner = (0 * kind, row, table.place(table.points * subband.column + kind))
        return lax.dynamic_slice(table.values, corner, (1, 1, layout.n_bins))[0, 0]

    def values(slot: jax.Array) -> jax.Array:
        return jnp.asarray(
            jnp.vectorize(run, signature="(),()->(n)")(
                jnp.arange(layout.kinds * table.points, dtype=jnp.int32)[:, None, None], segments.members[slot][None]
            )
        )

    return kernels.segment_spectra(
        values, table.weights[0], segments.members, segments.present, (layout.n_bins + 1) // 2, table.points
    )


def _frequency(table: Table, subband: Subband, layout: Layout, steps: jax.Array) -> jax.Array:
    return jnp.asarray(subband.edges[0] + steps * layout.n_bins / layout.n_out / table.model.run.t_coh)


def _planes(
    table: Table,
    segments: Segments,
    subband: Subband,
    layout: Layout,
    harmonics: jax.Array,
    rung: PeriodRow,
    omega: jax.Array,
    peaks: jax.Array,
    n_phases: int,
    step: int,
) -> jax.Array:
    """`peaks[plane, box]` with those of one rung. Each packs z, the phase and the frequency: XLA has no quick argmax.

    A step that runs past the rung's end writes where later rungs then do.
    """
    origin = subband.origin + rung.frequency_offset * layout.n_bins / layout.n_out
    phase = TWO_PI * rung.phase_offset / n_phases
    kernel = kernels.orbit_kernel(
        rung.amplitude, rung.orbit, n_phases, phase, origin, layout.n_bins, harmonics.shape[2]
    )
    kernel = fusion_barrier(kernel * (segments.gain * n_phases * layout.n_out / layout.n_bins).astype(jnp.complex64))
    f0 = _frequency(table, subband, layout, jnp.arange(layout.width, dtype=float) + rung.frequency_offset)[None]
    in_box = (f0 >= subband.edges[:-1, None]) & (f0 < subband.edges[1:, None])
    # Of equal points, the lowest frequency wins.
    tags = fusion_barrier(jnp.where(in_box, layout.width - jnp.arange(layout.width)[None], 0))

    def advance(k: jax.Array, peaks: jax.Array) -> jax.Array:
        first = rung.first + k * step
        rows = kernels.harmonic_rows(
            lax.dynamic_slice_in_dim(omega, first, step), n_phases, segments.seconds, segments.members.shape[2]
        )
        folded = harmonics.at[:, lax.optimization_barrier(rows)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        sums = jnp.fft.irfft2(fusion_barrier(folded) * kernel[None, None], (n_phases, layout.n_out))[
            ..., : layout.width
        ]
        z, passes = kernels.gated(table, sums, table.count_scale[0], subband.gate)
        packed = (jnp.clip(z, -Z_LIMIT, Z_LIMIT) * 2**Z_BITS).astype(jnp.int32) << PHASE_BITS
        best = jnp.where(passes, packed | jnp.arange(n_phases, dtype=jnp.int32)[None, :, None], NOTHING).max(axis=1)
        tagged = (jnp.where(tags[None] > 0, best[:, None], NOTHING).astype(int) << 32) | tags[None]
        return lax.dynamic_update_slice_in_dim(peaks, tagged.max(axis=2), first, 0)

    steps = -((rung.first - rung.stop) // step)
    note_work((rung.stop - rung.first) * n_phases, steps * step * n_phases, steps)
    return jnp.asarray(lax.fori_loop(0, steps, advance, peaks))


def _admitted(
    table: Table,
    segments: Segments,
    subband: Subband,
    layout: Layout,
    work: Sweep,
    peaks: jax.Array,
    kept: Lists,
    wanted: jax.Array,
) -> Lists:
    plane, packed, omega = jnp.arange(len(peaks)), peaks >> 32, work.omega[:, None]
    index = jnp.minimum(jnp.searchsorted(work.rungs.stop, plane, side="right"), len(work.rungs.stop) - 1)
    rung = jax.tree.map(lambda x: x[index][:, None], work.rungs)
    which = work.first_list[:, None] + jnp.arange(peaks.shape[1], dtype=jnp.int32)[None]
    exists = (plane < work.n_planes)[:, None] & (packed != NOTHING) & (which >= 0) & (which < wanted)
    angle = (
        -TWO_PI * ((packed & ((1 << PHASE_BITS) - 1)).astype(float) + rung.phase_offset) / rung.n_phases.astype(float)
    )
    steps = (layout.width - (peaks & 0xFFFFFFFF)).astype(float) + rung.frequency_offset
    p = {
        **{name: x[rung.point] for name, x in work.sky.items()},
        "asini": jnp.clip(rung.amplitude / (subband.scale * omega), *subband.asini),
        "omega": omega,
        "phase": (angle - omega * segments.lead) % TWO_PI,
        **rung.orbit,
        "f0": _frequency(table, subband, layout, steps),
    }
    z = jnp.where(exists, (packed >> PHASE_BITS).astype(float) / 2**Z_BITS, -jnp.inf)
    return kept.admitting(which, z, {name: jnp.broadcast_to(x, z.shape) for name, x in p.items()}, ["f0", "phase"])
