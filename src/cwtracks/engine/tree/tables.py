"""The tables of the segments: |Fa|² + |Fb|² against frequency, for each shape, by FFT.

A block's spectrum is read around the reference's track, and the reference's phase is taken out. A short inverse FFT
turns that into a stretch of a time series, and a segment's stretches are joined. The series has `Sizes.samples` in each
block, and runs in the barycentre's time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Float
from cwtracks.coherent.demodulation import TAPS, tap_weights
from cwtracks.coherent.samples import at_detectors
from cwtracks.coherent.timing import Source, TimingModel, arrival
from cwtracks.engine.tree.inputs import Tree
from cwtracks.engine.tree.layout import Sizes
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import cpu_barrier, fusion_barrier
from cwtracks.kernels.loops import each_of, in_steps, runs, sliced
from cwtracks.kernels.trig import phasor
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.fstat import FaFb, rotated_back
from cwtracks.physics.sky import dot
from cwtracks.statistic.semicoherent import soft_clip
from cwtracks.statistic.semicoherent.data import IMAG, N_PARTS, REAL, RESPONSE, SemicoherentData
from cwtracks.statistic.semicoherent.long_sums import patterns_of

POINT_BYTES = 64  # working memory for one point of a table
LEAST_SHAPES = 8  # An FFT is quicker for several series at once.


def segment_tables(
    band: SemicoherentData, tree: Tree, reference: Source, sizes: Sizes
) -> Float[Array, "segment row point"]:
    """Return each segment's clipped power, less its mean in noise. The middle point is at the reference's frequency."""
    timing, stream, level, half = TimingModel(band.model), band.stream, tree.levels[0], sizes.phase.blocks_per_half
    wave = arrival(timing, stream.sites, reference)
    delay = ((wave.tau - stream.sites.t) / band.model.run.t_coh).astype(jnp.float32)
    along = fusion_barrier((*at_detectors(timing, stream, reference, wave), *patterns_of(band, reference), delay))
    n_rows = level.size.rows
    step = step_size(POINT_BYTES * sizes.width, 2 * n_rows, LEAST_SHAPES)
    step = -(-n_rows // -(-n_rows // step))  # The rows are shared out evenly over the steps.

    def table(segment: jax.Array) -> jax.Array:
        first, rows = segment * half, jnp.arange(n_rows, dtype=jnp.int32)
        turns, column, a, b, delay = sliced(along, first, 2 * half, axis=-1)
        taper, variance, terms = sliced((stream.taper, band.variance, tree.terms), first, 2 * half, axis=-1)
        real, imag, response = _spectra(band, first, column, sizes.samples)
        series = _series(real, imag, turns, delay - delay[half], a, b)
        noise = _finer(((a * a + b * b) * taper)[..., None] * response, sizes.width)
        share = soft_clip.clipped_share(AntennaMatrix.of(a, b, variance).map(jnp.sum))
        cycles = (level.template(segment + 0 * rows, rows, 0)[..., None] * (terms - terms[:, half, None])[None]).sum(
            axis=1
        )

        def powers(cycles: jax.Array) -> jax.Array:
            power = _power(series, cycles, sizes.width)
            return soft_clip.clipped_excess(power, noise[None], share, band.is_clipped)

        return in_steps(powers, fusion_barrier(cycles.astype(jnp.float32)), n_rows, step)

    segments = jnp.arange(level.size.nodes, dtype=jnp.int32)
    at_once = step_size(POINT_BYTES * sizes.width * step, 2 * len(segments))
    return each_of(table, segments, len(segments), at_once, work=None)


def _spectra(
    band: SemicoherentData, first: jax.Array, column: Float[Array, "detector block"], samples: int
) -> tuple[Float[Array, "detector block bin"], ...]:
    """Return the real part, the imaginary part and the response, in 2 × `samples` bins around each block's `column`.

    The blocks begin with number `first`. Bins outside the band are zero.
    """
    cells, below, length = band.stream.cells, jnp.floor(column), 2 * samples + TAPS - 1
    detectors, blocks, n_bins, _ = cells.shape
    lowest = below.astype(jnp.int64) - samples - 1
    rows = np.add.outer(np.arange(detectors) * blocks, np.arange(column.shape[1])) + first.astype(jnp.int64)
    start = rows * n_bins + lowest
    near = cpu_barrier(runs(cells.ravel(), N_PARTS * start, N_PARTS * length)).reshape(*column.shape, length, N_PARTS)
    # A run that would leave the whole array has been moved, and is left out too.
    bins, in_place = (
        lowest[..., None] + np.arange(length)[None, None],
        (start >= 0) & (start + length <= cells.size // N_PARTS),
    )
    inside = (bins >= 0) & (bins < n_bins) & in_place[..., None]
    parts = cpu_barrier([jnp.where(inside, near[..., k], 0) for k in (REAL, IMAG, RESPONSE)])
    real, imag, response = ([x[..., k : k + 2 * samples] for k in range(TAPS)] for x in parts)
    fraction = (column - below)[..., None]
    taps = fusion_barrier(tap_weights(fraction))
    return dot(taps, real), dot(taps, imag), response[1] + fraction * (response[2] - response[1])


def _series(
    real: Array, imag: Array, turns: Array, delay: Array, a: Array, b: Array
) -> Float[Array, "2 2 stretch sample"]:
    """Return the real and the imaginary part of a segment's two series, for a and b, from its blocks' spectra.

    `turns` is the reference's phase. `delay` is the light time to the barycentre, in units of `run.t_coh`. Each stretch
    runs from the middle of one block to that of the next, and there is one more at each end.
    """
    samples = real.shape[-1] // 2
    bins = np.arange(-samples, samples, dtype=np.float32)[None, None]
    # A phase in proportion to frequency is a shift in time. The half turns put a block in the middle of its transform.
    rotation = cpu_barrier(phasor(turns[..., None] + bins * delay[None, :, None] + bins % 2 / 2))
    sums = cpu_barrier(FaFb.of(a[..., None], b[..., None], *cpu_barrier(rotated_back(real, imag, *rotation))))
    stretches = jnp.fft.ifft(jnp.stack([lax.complex(*sums[:2]), lax.complex(*sums[2:])]))
    parts = cpu_barrier(jnp.stack([stretches.real, stretches.imag]))
    early, late = parts[..., :samples], parts[..., samples:]
    return fusion_barrier(
        jnp.pad(early, [(0, 0), (0, 0), (0, 1), (0, 0)]) + jnp.pad(late, [(0, 0), (0, 0), (1, 0), (0, 0)])
    )


def _power(series: Array, cycles: Float[Array, "shape block"], width: int) -> Float[Array, "shape point"]:
    """Return the power of the `series`, after each shape's phase is taken out. It is linear between the blocks."""
    ends, samples = jnp.pad(cycles, [(0, 0), (1, 1)], "reflect", reflect_type="odd")[..., None], series.shape[-1]
    start, gain = cpu_barrier((ends[:, :-1], ends[:, 1:] - ends[:, :-1]))
    turns = start + gain * (np.arange(samples, dtype=np.float32) / samples)[None, None]
    cos, sin = (x.reshape(len(cycles), 1, -1) for x in cpu_barrier(phasor(cpu_barrier(turns))))
    real, imag = series.reshape(2, 1, 2, -1)
    values = lax.complex(*cpu_barrier(rotated_back(real, imag, cos, sin)))
    spectra = jnp.fft.fft(cpu_barrier(values), width)
    power = spectra.real**2 + spectra.imag**2
    return cpu_barrier(power[:, 0] + power[:, 1])


def _finer(terms: Float[Array, "detector block bin"], width: int) -> Float[Array, " point"]:
    """Return the sum over the detectors and the blocks, interpolated from the bins to `width` points."""
    total, points = fusion_barrier(cpu_barrier(terms).sum(axis=(0, 1))), width // terms.shape[-1]
    rise = jnp.diff(total, append=total[-1:])
    return fusion_barrier(
        (total[:, None] + rise[:, None] * (np.arange(points, dtype=np.float32) / points)[None]).ravel()
    )
