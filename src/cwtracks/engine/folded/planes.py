"""The kernel of the folded sweep. It works out many planes of one patch, and updates the boxes' toplists.

A *peak* is the loudest template of one plane in one box. XLA has no quick argmax, so each template is packed into an
integer whose maximum gives the peak together with its place. The upper 32 bits hold z and then the index of the orbital
phase. The lower 32 hold the index of the frequency, counted down from `PlaneSizes.width`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.arrays import Array, Float, Integer
from cwtracks.engine.device_toplists import DeviceToplists
from cwtracks.engine.folded import kernels
from cwtracks.engine.folded.fold import FoldSegments
from cwtracks.kernels.calls import quick_to_compile
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.tally import note_work
from cwtracks.models.base import TWO_PI
from cwtracks.statistic.table import Table

Z_BITS = 8  # z is packed in steps of 1/256
Z_LIMIT = 1 << 10  # z saturates here, so that it fits into 32 bits with the phase
PHASE_BITS = 12
NOTHING = -(1 << 31)  # takes the place of z and the phase where no template qualifies

Peaks = Integer[Array, "plane box"]


@dataclass(frozen=True)
class PlaneSizes:
    """The sizes of a sweep, which are compiled in. `n_bins`, `n_out` and `width` are those of FoldSizes."""

    kinds: int
    n_bins: int
    n_out: int
    width: int
    steps: tuple[tuple[int, int], ...]  # each possible number of phases, with how many such planes are done at once


class Subband(NamedTuple):
    """The subband that one call sweeps."""

    scale: Float[Array, ""]  # f0 × t_coh at its middle
    edges: Float[Array, " edge"]  # of its boxes, in Hz
    column: Integer[Array, ""]  # the first column of the table that is transformed
    origin: Float[Array, ""]  # the subband's lowest frequency, in bins above that column
    min_count: Float[Array, ""]  # the number count, in σ, that a template needs to enter a toplist
    asini: Float[Array, "2"]  # the region's range


class DevicePeriodRow(NamedTuple):
    """A period row as the kernel takes it. The fields without a comment are those of `bank.lattice.PeriodRows`."""

    point: Integer[Array, "*row"]  # an index into `SweepWork.sky`
    amplitude: Float[Array, "*row"]
    orbit: dict[str, Float[Array, "*row"]]
    n_phases: Integer[Array, "*row"]
    phase_offset: Float[Array, "*row"]
    frequency_offset: Float[Array, "*row"]
    first: Integer[Array, "*row"]  # The row's planes are `SweepWork.omega[first:stop]`.
    stop: Integer[Array, "*row"]


class SweepWork(NamedTuple):
    """The planes of one call. The arrays are padded beyond `n_points` and `n_planes`."""

    n_points: int
    sky: dict[str, Float[Array, " point"]]  # the sky positions and spin-downs
    # The rows of a point that have the k-th number of phases in `PlaneSizes.steps` run from edge k to edge k + 1.
    bounds: Integer[Array, "point edge"]
    rows: DevicePeriodRow  # in order of point, and then of amplitude
    n_planes: int
    omega: Float[Array, " plane"]
    first_list: Integer[Array, " plane"]  # the toplist of the first box that each plane covers; it may be out of range


class _Shared(NamedTuple):
    """What all planes of one call have in common."""

    table: Table
    segments: FoldSegments
    subband: Subband
    sizes: PlaneSizes

    def frequency(self, steps: jax.Array) -> jax.Array:
        """Return the f0 in Hz that lies so many `steps` of the grid above the subband's lower edge."""
        return self.subband.edges[0] + steps * self.sizes.n_bins / self.sizes.n_out / self.table.model.run.t_coh


@quick_to_compile
def sweep(
    table: Table,
    segments: FoldSegments,
    subband: Subband,
    spectra: kernels.Spectra,
    is_new: bool,
    work: SweepWork,
    kept: DeviceToplists,
    wanted: Integer[Array, ""],
    *,
    sizes: PlaneSizes,
) -> tuple[kernels.Spectra, DeviceToplists]:
    """Return the subband's spectra, and the toplists `kept` with the peaks of the planes in `work` inserted.

    Only the first `wanted` lists are filled. The spectra are computed if the subband `is_new`. Otherwise they are those
    that the last call returned.
    """
    segments = segments.for_view(table, view=0)
    spectra = lax.cond(is_new, lambda: _spectra(table, segments, subband, sizes), lambda: spectra)
    # The last step of a row may run past its end, so `omega` and the peaks get `spare` entries for the longest step.
    shared, spare = _Shared(table, segments, subband, sizes), max(step for _, step in sizes.steps)
    omega = jnp.pad(work.omega, (0, spare))

    def at_point(point: jax.Array, peaks: jax.Array) -> jax.Array:
        """Transform the data in time for one point, and write the peaks of all its planes into `peaks`."""
        shift = segments.shift(table.model, {name: x[point] for name, x in work.sky.items()}, subband.scale)
        found = kernels.harmonics(spectra, shift / sizes.n_bins, segments.twiddles)
        # The short transforms are interleaved into the padded one, as [kind, sample, term].
        found = fusion_barrier(found.transpose(0, 3, 2, 1).reshape(sizes.kinds, -1, found.shape[1]))
        # The number of phases is compiled in, so each has a loop of its own over the rows that have it.
        for k, (n_phases, step) in enumerate(sizes.steps):

            def at_row(index: jax.Array, peaks: jax.Array, n_phases: int = n_phases, step: int = step) -> jax.Array:
                row = jax.tree.map(lambda x: x[index], work.rows)
                return _planes(shared, found, row, omega, peaks, n_phases, step)

            peaks = lax.fori_loop(work.bounds[point, k], work.bounds[point, k + 1], at_row, peaks)
        return peaks

    peaks = lax.fori_loop(0, work.n_points, at_point, jnp.zeros((len(omega), len(subband.edges) - 1), int))
    return spectra, _insert_peaks(shared, work, peaks[:-spare], kept, wanted)


def _spectra(table: Table, segments: FoldSegments, subband: Subband, sizes: PlaneSizes) -> kernels.Spectra:
    """Return the `kernels.segment_spectra` of the table's columns that a subband's tracks can reach."""

    def bins_of(kind: jax.Array, row: jax.Array) -> jax.Array:
        """Return the subband's `n_bins` of one row. With several points to a bin, `kind` says which point."""
        corner = (kind, row, subband.column)
        if table.points > 1:
            corner = (0 * kind, row, table.place(table.points * subband.column + kind))
        return lax.dynamic_slice(table.values, corner, (1, 1, sizes.n_bins))[0, 0]

    def values(slot: jax.Array) -> jax.Array:
        """Return the rows in one `slot` of every segment, as [kind, detector, segment, bin]."""
        kinds = jnp.arange(sizes.kinds * table.points, dtype=jnp.int32)[:, None, None]
        return jnp.vectorize(bins_of, signature="(),()->(n)")(kinds, segments.members[slot][None])

    n_terms = (sizes.n_bins + 1) // 2
    return kernels.segment_spectra(values, table.weights[0], segments.members, segments.present, n_terms, table.points)


def _planes(
    shared: _Shared, harmonics: Array, row: DevicePeriodRow, omega: Array, peaks: Peaks, n_phases: int, step: int
) -> Peaks:
    """Return `peaks` with those of one period row written in, `step` planes at a time.

    `harmonics` is the transform in time of the row's point, as [kind, sample, term], and `omega` is that of all planes.
    The last step may run past the row's end. It then writes into the places of later rows, which overwrite them.
    """
    table, segments, subband, sizes = shared
    # The row's dithers move its first frequency, `origin` in bins, and its first orbital phase.
    origin = subband.origin + row.frequency_offset * sizes.n_bins / sizes.n_out
    phase = TWO_PI * row.phase_offset / n_phases
    kernel = kernels.orbit_kernel(row.amplitude, row.orbit, n_phases, phase, origin, sizes.n_bins, harmonics.shape[2])
    # `irfft2` will divide by n_phases × n_out, whereas inverting the transform along the frequency needs 1 / n_bins.
    kernel = fusion_barrier(kernel * (segments.gain * n_phases * sizes.n_out / sizes.n_bins).astype(jnp.complex64))
    f0 = shared.frequency(jnp.arange(sizes.width, dtype=float) + row.frequency_offset)[None]
    in_box = (f0 >= subband.edges[:-1, None]) & (f0 < subband.edges[1:, None])
    # The tag of a frequency is 0 outside a box. It counts down, so that the lowest frequency wins a tie.
    tags = fusion_barrier(jnp.where(in_box, sizes.width - jnp.arange(sizes.width)[None], 0))

    def advance(k: jax.Array, peaks: jax.Array) -> jax.Array:
        """Work out the planes of step k, which are [plane, phase, frequency], and write in their peaks."""
        first = row.first + k * step
        omegas = lax.dynamic_slice_in_dim(omega, first, step)
        samples = kernels.harmonic_rows(omegas, n_phases, segments.seconds, segments.members.shape[2])
        samples = lax.optimization_barrier(samples)
        folded = harmonics.at[:, samples].get(mode="promise_in_bounds", wrap_negative_indices=False)
        sums = jnp.fft.irfft2(fusion_barrier(folded) * kernel[None, None], (n_phases, sizes.n_out))[..., : sizes.width]
        z, passes = kernels.filtered_z(table, sums, table.count_scale[0], subband.min_count)
        # With z and the phase packed together, one maximum finds each frequency's best phase. With the tag appended,
        # another finds each box's best frequency.
        packed = (jnp.clip(z, -Z_LIMIT, Z_LIMIT) * 2**Z_BITS).astype(jnp.int32) << PHASE_BITS
        best = jnp.where(passes, packed | jnp.arange(n_phases, dtype=jnp.int32)[None, :, None], NOTHING).max(axis=1)
        tagged = (jnp.where(tags[None] > 0, best[:, None], NOTHING).astype(int) << 32) | tags[None]
        return lax.dynamic_update_slice_in_dim(peaks, tagged.max(axis=2), first, 0)

    steps = -((row.first - row.stop) // step)  # rounded up
    note_work(useful=(row.stop - row.first) * n_phases, done=steps * step * n_phases, steps=steps)
    return lax.fori_loop(0, steps, advance, peaks)


def _insert_peaks(
    shared: _Shared, work: SweepWork, peaks: Peaks, kept: DeviceToplists, wanted: Array
) -> DeviceToplists:
    """Unpack each peak into z and parameters, and return the toplists `kept` with the peaks inserted."""
    _, segments, subband, sizes = shared
    plane, packed, omega = jnp.arange(len(peaks)), peaks >> 32, work.omega[:, None]
    # Each plane finds its period `row`, and each of its peaks the toplist, `which`, of its box.
    index = jnp.minimum(jnp.searchsorted(work.rows.stop, plane, side="right"), len(work.rows.stop) - 1)
    row = jax.tree.map(lambda x: x[index][:, None], work.rows)
    which = work.first_list[:, None] + jnp.arange(peaks.shape[1], dtype=jnp.int32)[None]
    exists = (plane < work.n_planes)[:, None] & (packed != NOTHING) & (which >= 0) & (which < wanted)
    # The lowest bits of `packed` give the orbital phase at the time of segment 0, which is `lead` seconds before the
    # middle of the data. The lower 32 bits of a peak give its frequency, in `steps` of the grid.
    angle = -TWO_PI * ((packed & ((1 << PHASE_BITS) - 1)).astype(float) + row.phase_offset) / row.n_phases.astype(float)
    steps = (sizes.width - (peaks & 0xFFFFFFFF)).astype(float) + row.frequency_offset
    p = {
        **{name: x[row.point] for name, x in work.sky.items()},
        "asini": jnp.clip(row.amplitude / (subband.scale * omega), *subband.asini),
        "omega": omega,
        "phase": (angle - omega * segments.lead) % TWO_PI,
        **row.orbit,
        "f0": shared.frequency(steps),
    }
    z = jnp.where(exists, (packed >> PHASE_BITS).astype(float) / 2**Z_BITS, -jnp.inf)
    return kept.inserted(which, z, {name: jnp.broadcast_to(x, z.shape) for name, x in p.items()}, ties=["f0", "phase"])
