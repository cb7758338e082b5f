"""The kernels of the exact semicoherent statistic, with each template's own track, antenna patterns and phases."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Float
from cwtracks.coherent.demodulation import TAPS, demodulate, leaked, tap_weights
from cwtracks.kernels.calls import Kernel
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import ROW_BLOCK, each_of, ordered_sum, over_stripes, read, stripes_of
from cwtracks.kernels.tally import note_work
from cwtracks.kernels.trig import fast_numpy, phasor
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.fstat import FaFb
from cwtracks.statistic.base import Scores
from cwtracks.statistic.batches import Batch, Sum
from cwtracks.statistic.detection import TINY
from cwtracks.statistic.semicoherent import soft_clip
from cwtracks.statistic.semicoherent.data import IMAG, N_PARTS, REAL, RESPONSE, ProjectedBlocks, SemicoherentData
from cwtracks.statistic.semicoherent.moments import pair_sums, variance_by_row
from cwtracks.statistic.table import Count

SAMPLE_BYTES = 64  # working memory for one template in one block of one detector
FEWEST_TEMPLATES = 4  # in one step of the loop over templates

Terms = tuple[Float[Array, " segment"], ...]


class SegmentSums(NamedTuple):
    """Sums over the segments along tracks."""

    mean: Sum  # the mean of s in noise
    excess: Sum  # s less that mean
    clipped_excess: Sum  # the excess after the soft clip
    variance: Sum  # the variance of s in noise

    @property
    def z(self) -> np.ndarray:
        """The excess of s in standard deviations of noise, without the soft clip."""
        return np.asarray(self.excess / np.sqrt(self.variance + TINY))

    @property
    def scores(self) -> Scores:
        """The scores, with powers that are scaled like the paper's, to a mean of 2 in noise."""
        mean = np.where(self.mean > 0, self.mean, np.nan)
        power, clipped_power = (2 + 2 * x / mean for x in (self.excess, self.clipped_excess))
        clipped_z = self.clipped_excess / np.sqrt(self.variance + TINY)
        # The clipped z measures a weak signal as well as z does, and lets the signal win its hyperbox over an artefact.
        # Users' tables have the paper's columns, so the clipped power is reported in the place of the number count.
        return Scores(self.z, rank=clipped_z, veto=clipped_z, columns={"power": power, "number_count": clipped_power})


@Kernel
def totals(band: SemicoherentData, ends: Array, batch: Batch, count: Count) -> tuple[SegmentSums, jax.Array]:
    """Return the sums of the first `count` templates, and whether each leaves the columns between the two `ends`."""
    (_, length), all_detectors = stripes_of(band.n_rows), jnp.ones(len(band.variance), jnp.float32)
    template_bytes = SAMPLE_BYTES * band.variance.size
    step = step_size(template_bytes, len(batch.injection_index) // 2, FEWEST_TEMPLATES)

    def stripe(start: jax.Array) -> jax.Array:
        """Sum one stripe for all templates, while its rows are in the cache."""

        def total(one: Batch) -> jax.Array:
            terms = fusion_barrier(jnp.stack(fusion_barrier(_rows(band, one, start, length, all_detectors, ends))))
            # Add every ROW_BLOCK-th segment in single precision, and then the ROW_BLOCK results in double precision.
            partial_sums = ordered_sum(terms.reshape(len(terms), -1, ROW_BLOCK).swapaxes(0, 1))
            return ordered_sum(fusion_barrier(partial_sums).astype(float).T)

        return each_of(total, batch, count, step, work=None)

    steps = -(-count // step)  # for the tally, which compares the templates asked for with those worked on
    note_work(count, steps * min(step, len(batch.injection_index)))
    *sums, outside = over_stripes(stripe, band.n_rows, template_bytes * step * length / band.n_rows, steps).T
    return SegmentSums(*sums), outside


@Kernel
def by_row(band: SemicoherentData, ends: Array, detectors: Array, batch: Batch, _: Count) -> tuple[SegmentSums, Array]:
    """Return what `totals` does, but with a separate term for each segment, along the second axis.

    `detectors` holds 1 for each detector that is to be included, and 0 for the others.
    """
    n_stripes, length = stripes_of(band.n_rows)

    def stripe(start: jax.Array) -> tuple[jax.Array, ...]:
        return jax.vmap(lambda one: _rows(band, one, start, length, detectors, ends))(batch)

    rows = lax.map(stripe, length * jnp.arange(n_stripes, dtype=jnp.int32))
    # Each array has the axes stripe, template and segment. Put the templates first, and join the other two.
    *sums, outside = (x.swapaxes(0, 1).reshape(len(batch.injection_index), -1) for x in rows)
    return SegmentSums(*sums), outside.sum(axis=1)


def _rows(band: SemicoherentData, one: Batch, start: Count, length: int, detectors: Array, ends: Array) -> Terms:
    """Return one template's terms of the SegmentSums in each of `length` segments from `start` on.

    A last array is 1 in the segments where the track lies outside the `ends`, which are two columns of the blocks.
    `detectors` holds 1 for each detector that is included, and 0 for the others.
    """
    (p, n, origin), t_coh = one.tracks, band.model.run.t_coh
    seen = ProjectedBlocks.of(band, start, length + 1, jnp.stack(n), one.polarisations, one.injection_index)
    earth = seen.states
    # This is the track at the Earth's centre less f0, in bins. Adding 0 × t broadcasts a track that is constant.
    offset = band.model.observed(p, n, earth.t, earth.velocity, earth.position, fast_numpy)
    offset = fusion_barrier(offset + 0 * earth.t)
    # From the middle of one block to the next, the phase advances by half a cycle for each bin of the frequency.
    turns = p["f0"] * t_coh / 2 + pair_sums(offset) / 4
    # These are the track's column, that phase less whole turns, and the frequency in Hz. `origin` is the column of f0
    # plus a half.
    at_centre = origin - 0.5 + offset, turns - jnp.rint(turns), p["f0"] + offset / t_coh
    centre, turns, frequency = fusion_barrier([x.astype(jnp.float32) for x in at_centre])
    # Each detector has its own Doppler shift and delay relative to the Earth's centre.
    column = centre[None] + frequency[None] * t_coh * seen.doppler
    a, b = (x * detectors[:, None] for x in (seen.a, seen.b))
    column, a, b, (cos, sin) = fusion_barrier((column, a, b, phasor(frequency[None] * seen.delay)))
    # The clip keeps the reads within the array. A track that it changes is flagged as `outside` below.
    below = jnp.clip(jnp.floor(column), 1, band.stream.cells.shape[2] - TAPS + 1)
    # `place` is the index of the first tap, one bin under `below`, in the flattened cells.
    place, fraction = seen.starts + N_PARTS * (below - 1).astype(seen.starts.dtype), column - below
    place, fraction, weights = fusion_barrier((place, fraction, tap_weights(fraction)))
    cells = band.stream.cells.ravel()
    near = [[read(cells, place + N_PARTS * k + part) for k in range(TAPS)] for part in range(N_PARTS)]
    low, high = near[RESPONSE][1:3]  # in the two bins between which the track runs
    injection = leaked(column, *seen.added) if seen.added else None
    real, imag = demodulate((near[REAL], near[IMAG]), weights, (cos, sin), injection, band.noise_scale)
    real, imag, variance = fusion_barrier((real, imag, (low + fraction * (high - low)) * seen.taper))
    # Add the detectors in each block, and then each block to the next with the phase between them.
    sums, of_blocks = fusion_barrier((FaFb.of(a, b, real, imag), AntennaMatrix.of(a, b, variance)))
    power = FaFb(*(x[:-1] for x in sums)).joined(FaFb(*(x[1:] for x in sums)), *phasor(turns)).power
    outside = (centre[1:] < ends[0]) | (centre[1:] > ends[1])
    return *segment_terms(band, power, of_blocks, goes_on=True), outside.astype(jnp.float32)


def segment_terms(band: SemicoherentData, power: Array, of_halves: AntennaMatrix, goes_on: bool = False) -> Terms:
    """Return the terms of the SegmentSums, from each segment's `power` and the antenna matrices of their halves."""
    matrix = of_halves.map(pair_sums)
    noise = band.noise_scale * matrix.trace
    clipped = soft_clip.clipped_excess(power, noise, soft_clip.clipped_share(matrix), band.is_clipped)
    return matrix.trace, power - noise, clipped, variance_by_row(of_halves, goes_on)
