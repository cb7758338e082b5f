"""The kernels of the exact statistic: float64 tracks, and each template's own antenna patterns and phases."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.coherent.samples import TAPS, spread_to, tap_weights
from cwtracks.kernels.calls import Kernel
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fence import fence
from cwtracks.kernels.loops import each_of, in_order, over_stripes, read, stripes_of
from cwtracks.kernels.tally import note_work
from cwtracks.kernels.tracks import Tracks
from cwtracks.kernels.trig import fast_numpy, phasor
from cwtracks.statistic.base import TINY, Scores
from cwtracks.statistic.in_phase import guard
from cwtracks.statistic.in_phase.band import (
    IMAG,
    REAL,
    RESPONSE,
    Band,
    Stretch,
    covariance,
    in_segments,
    turned_back,
    variance_by_row,
)

SAMPLE_BYTES, FEWEST_TEMPLATES = 64, 4  # in a step


class Sums(NamedTuple):
    """Over the segments along tracks."""

    mean: Any  # of |Fa|² + |Fb|² in noise
    excess: Any
    guarded: Any  # the same, as the guard leaves it
    variance: Any
    outside: Any  # the segments in which the track is beyond the `ends`

    @property
    def z(self) -> np.ndarray:
        return np.asarray(self.excess / np.sqrt(self.variance + TINY))

    @property
    def scores(self) -> Scores:
        """The powers are scaled like the paper's, to 2 in noise."""
        mean = np.where(self.mean > 0, self.mean, np.nan)
        power, limited = (2 + 2 * x / mean for x in (self.excess, self.guarded))
        return Scores(power, limited, self.z, self.guarded / np.sqrt(self.variance + TINY))


class Batch(NamedTuple):
    tracks: Tracks  # with the origin at the blocks' first bin
    polarisations: Any  # [template, 2, 6]
    layer: Any


@Kernel
def totals(band: Band, batch: Batch, count: Any, ends: Any) -> Sums:
    """Of the first `count` templates. `ends` are the lowest and the highest column that tracks may have."""
    (_, length), every = stripes_of(band.n_rows), jnp.ones(len(band.level), jnp.float32)
    each = SAMPLE_BYTES * band.level.size
    step = step_size(each, len(batch.layer) // 2, FEWEST_TEMPLATES)

    def stripe(start: jax.Array) -> jax.Array:
        """Every template in turn, while its rows are in the cache."""

        def total(one: Batch) -> jax.Array:
            terms = fence(jnp.stack(fence(_rows(band, one, start, length, every, ends))))
            return in_order(fence(in_order(terms.reshape(len(terms), -1, 16).swapaxes(0, 1))).astype(float).T)

        return each_of(total, batch, count, step, None)

    steps = -(-count // step)
    note_work(count, steps * min(step, len(batch.layer)))
    return Sums(*over_stripes(stripe, band.n_rows, each * step * length / band.n_rows, steps).T)


@Kernel
def by_row(band: Band, batch: Batch, detectors: Any, ends: Any) -> Sums:
    """[template, row], from the `detectors` that have a one."""
    count, length = stripes_of(band.n_rows)

    def stripe(start: jax.Array) -> Sums:
        return jax.vmap(lambda one: _rows(band, one, start, length, detectors, ends))(batch)

    rows = lax.map(stripe, length * jnp.arange(count, dtype=jnp.int32))
    return Sums(*(x.swapaxes(0, 1).reshape(len(batch.layer), -1) for x in rows))


def _rows(band: Band, one: Batch, start: jax.Array, length: int, detectors: jax.Array, ends: jax.Array) -> Sums:
    (p, n, origin), seconds = one.tracks, band.model.run.tsft
    seen = Stretch.of(band, start, length + 1, jnp.stack(n), one.polarisations, one.layer)
    sites = seen.sites
    offset = fence(band.model.observed(p, n, sites.t, sites.velocity, sites.position, fast_numpy) + 0 * sites.t)
    # A block lasts half a cycle for each bin of the frequency.
    turns = p["f0"] * seconds / 2 + in_segments(offset) / 4
    centre, turns, frequency = fence(
        [x.astype(jnp.float32) for x in (origin - 0.5 + offset, turns - jnp.rint(turns), p["f0"] + offset / seconds)]
    )
    column = centre[None] + frequency[None] * seconds * seen.doppler
    a, b = (x * detectors[:, None] for x in (seen.a, seen.b))
    column, a, b, (cos, sin) = fence((column, a, b, phasor(frequency[None] * seen.delay)))
    # A track that is held within the cells here is `outside`.
    below = jnp.clip(jnp.floor(column), 1, band.stream.cells.shape[2] - TAPS + 1)
    place, fraction = seen.starts + 3 * (below - 1).astype(seen.starts.dtype), column - below
    place, fraction, weights = fence((place, fraction, tap_weights(fraction)))
    near = [[read(band.stream.cells.ravel(), place + 3 * k + part) for k in range(TAPS)] for part in range(3)]
    low, high = near[RESPONSE][1:3]
    real, imag = (in_order([w * x for w, x in zip(weights, near[k], strict=True)]) for k in (REAL, IMAG))
    real, imag, response = fence((band.noise * real, band.noise * imag, low + fraction * (high - low)))
    if seen.added:
        spread = spread_to(column, seen.added.column)
        real, imag = real + spread * seen.added.real, imag + spread * seen.added.imag
    real, imag, variance = fence((*turned_back(real, imag, cos, sin), response * seen.taper))
    sums, of_blocks = fence(([[in_order(x * y) for y in (real, imag)] for x in (a, b)], covariance(a, b, variance)))
    cos, sin = phasor(turns)
    power = 0 * cos
    for real, imag in sums:
        later = turned_back(real[1:], imag[1:], cos, sin)
        power += (real[:-1] + later[0]) ** 2 + (imag[:-1] + later[1]) ** 2
    aa, ab, bb = map(in_segments, of_blocks)
    noise, outside = band.noise * (aa + bb), (centre[1:] < ends[0]) | (centre[1:] > ends[1])
    guarded = guard.guarded_excess(power, noise, guard.shortfall(aa, ab, bb), band.is_guarded)
    return Sums(aa + bb, power - noise, guarded, variance_by_row(of_blocks), outside.astype(jnp.float32))
