"""The kernels of the exact statistic: float64 tracks, and each template's own antenna patterns and phases."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.coherent.demodulation import TAPS, demodulate, leaked, tap_weights
from cwtracks.kernels.calls import Kernel
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import each_of, in_order, over_stripes, read, stripes_of
from cwtracks.kernels.tally import note_work
from cwtracks.kernels.trig import fast_numpy, phasor
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.fstat import FaFb
from cwtracks.statistic.base import Scores
from cwtracks.statistic.batches import Batch
from cwtracks.statistic.detection import TINY
from cwtracks.statistic.semicoherent import soft_clip
from cwtracks.statistic.semicoherent.band import (
    IMAG,
    REAL,
    RESPONSE,
    SemicoherentData,
    Stretch,
    in_segments,
    variance_by_row,
)

SAMPLE_BYTES, FEWEST_TEMPLATES = 64, 4  # in a step


class SegmentSums(NamedTuple):
    """Over the segments along tracks."""

    mean: Any  # of |Fa|² + |Fb|² in noise
    excess: Any
    guarded: Any  # the same, as the guard leaves it
    variance: Any

    @property
    def z(self) -> np.ndarray:
        return np.asarray(self.excess / np.sqrt(self.variance + TINY))

    @property
    def scores(self) -> Scores:
        """The powers are scaled like the paper's, to 2 in noise."""
        mean = np.where(self.mean > 0, self.mean, np.nan)
        power, clipped_power = (2 + 2 * x / mean for x in (self.excess, self.guarded))
        clipped_z = self.guarded / np.sqrt(self.variance + TINY)
        # The clipped z measures a weak signal as well as z does, and leaves a box to it rather than to an artefact.
        # Users' tables have the paper's columns, so the clipped power is reported in the place of the number count.
        return Scores(self.z, rank=clipped_z, veto=clipped_z, columns={"power": power, "number_count": clipped_power})


@Kernel
def totals(band: SemicoherentData, ends: Any, batch: Batch, count: Any) -> tuple[SegmentSums, jax.Array]:
    """Return the sums of the first `count` templates, and whether each leaves the columns between the two `ends`."""
    (_, length), every = stripes_of(band.n_rows), jnp.ones(len(band.level), jnp.float32)
    each = SAMPLE_BYTES * band.level.size
    step = step_size(each, len(batch.injection_index) // 2, FEWEST_TEMPLATES)

    def stripe(start: jax.Array) -> jax.Array:
        """Every template in turn, while its rows are in the cache."""

        def total(one: Batch) -> jax.Array:
            terms = fusion_barrier(jnp.stack(fusion_barrier(_rows(band, one, start, length, every, ends))))
            return in_order(fusion_barrier(in_order(terms.reshape(len(terms), -1, 16).swapaxes(0, 1))).astype(float).T)

        return each_of(total, batch, count, step, None)

    steps = -(-count // step)
    note_work(count, steps * min(step, len(batch.injection_index)))
    *sums, outside = over_stripes(stripe, band.n_rows, each * step * length / band.n_rows, steps).T
    return SegmentSums(*sums), outside


@Kernel
def by_row(
    band: SemicoherentData, ends: Any, detectors: Any, batch: Batch, _count: Any
) -> tuple[SegmentSums, jax.Array]:
    """[template, row], from the `detectors` that have a one."""
    count, length = stripes_of(band.n_rows)

    def stripe(start: jax.Array) -> tuple[jax.Array, ...]:
        return jax.vmap(lambda one: _rows(band, one, start, length, detectors, ends))(batch)

    rows = lax.map(stripe, length * jnp.arange(count, dtype=jnp.int32))
    *sums, outside = (x.swapaxes(0, 1).reshape(len(batch.injection_index), -1) for x in rows)
    return SegmentSums(*sums), outside.sum(axis=1)


def _rows(
    band: SemicoherentData, one: Batch, start: jax.Array, length: int, detectors: jax.Array, ends: jax.Array
) -> tuple[jax.Array, ...]:
    """Return each segment's terms of the SegmentSums, and then whether the track lies outside the `ends` there."""
    (p, n, origin), seconds = one.tracks, band.model.run.t_coh
    seen = Stretch.of(band, start, length + 1, jnp.stack(n), one.polarisations, one.injection_index)
    sites = seen.sites
    offset = fusion_barrier(
        band.model.observed(p, n, sites.t, sites.velocity, sites.position, fast_numpy) + 0 * sites.t
    )
    # A block lasts half a cycle for each bin of the frequency.
    turns = p["f0"] * seconds / 2 + in_segments(offset) / 4
    centre, turns, frequency = fusion_barrier(
        [x.astype(jnp.float32) for x in (origin - 0.5 + offset, turns - jnp.rint(turns), p["f0"] + offset / seconds)]
    )
    column = centre[None] + frequency[None] * seconds * seen.doppler
    a, b = (x * detectors[:, None] for x in (seen.a, seen.b))
    column, a, b, (cos, sin) = fusion_barrier((column, a, b, phasor(frequency[None] * seen.delay)))
    # A track that is held within the cells here is `outside`.
    below = jnp.clip(jnp.floor(column), 1, band.stream.cells.shape[2] - TAPS + 1)
    place, fraction = seen.starts + 3 * (below - 1).astype(seen.starts.dtype), column - below
    place, fraction, weights = fusion_barrier((place, fraction, tap_weights(fraction)))
    near = [[read(band.stream.cells.ravel(), place + 3 * k + part) for k in range(TAPS)] for part in range(3)]
    low, high = near[RESPONSE][1:3]
    injection = leaked(column, *seen.added) if seen.added else None
    real, imag = demodulate((near[REAL], near[IMAG]), weights, (cos, sin), injection, band.noise)
    real, imag, variance = fusion_barrier((real, imag, (low + fraction * (high - low)) * seen.taper))
    sums, of_blocks = fusion_barrier((FaFb.of(a, b, real, imag), AntennaMatrix.of(a, b, variance)))
    power = FaFb(*(x[:-1] for x in sums)).joined(FaFb(*(x[1:] for x in sums)), *phasor(turns)).power
    matrix = of_blocks.map(in_segments)
    noise, outside = band.noise * matrix.trace, (centre[1:] < ends[0]) | (centre[1:] > ends[1])
    guarded = soft_clip.guarded_excess(power, noise, soft_clip.shortfall(matrix), band.is_guarded)
    return matrix.trace, power - noise, guarded, variance_by_row(of_blocks), outside.astype(jnp.float32)
