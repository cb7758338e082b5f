"""One complex sample per block and detector, read along a template's track and turned back by its phase."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.coherent.blocks import Blocks
from cwtracks.coherent.demodulation import FRACTIONS, TAPS, demodulate, leaked, tap_table
from cwtracks.coherent.timing import Arrival, Timing, arrival
from cwtracks.kernels.calls import upload
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.trig import phasor
from cwtracks.physics.antenna import antenna_patterns, polarisation_tensors
from cwtracks.physics.detectors import BarycentricStates
from cwtracks.physics.sky import project, sky_frame


class Stream(NamedTuple):
    """`Blocks` and `BarycentricStates` on the device."""

    cells: Any
    taper: Any
    first_bin: Any
    sites: BarycentricStates

    @classmethod
    def of(cls, blocks: Blocks, sites: BarycentricStates) -> "Stream":
        return upload(cls(blocks.cells, blocks.taper, np.float64(blocks.first_bin), sites))


class Samples(NamedTuple):
    """Each is [detector, block]. A signal on the template gives `response` × (α a + β b), for constant α and β."""

    real: Any
    imag: Any
    a: Any
    b: Any
    response: Any
    variance: Any
    column: Any  # of the track, in bins from the first


class Added(NamedTuple):
    """An injected signal: what it gives on its own track, with its phase, and where that track runs."""

    real: Any
    imag: Any
    column: Any


def at_detectors(timing: Timing, stream: Stream, source: jax.Array, wave: Arrival) -> tuple[jax.Array, jax.Array]:
    """The phase in turns, less whole ones, and the column: [detector, block]."""
    sites, n, tsft = stream.sites, sky_frame(source[1], source[2], jnp)[0], timing.model.run.t_coh
    column = wave.bins - stream.first_bin
    turns, column, frequency = fusion_barrier(
        tuple(x.astype(jnp.float32)[None] for x in (wave.cycles - jnp.rint(wave.cycles), column, wave.frequency))
    )
    return turns + frequency * project(n, sites.geocentric_position), column + frequency * tsft * project(
        n, sites.geocentric_velocity
    )


def read(timing: Timing, stream: Stream, source: jax.Array, wave: Arrival, added: Added, side: int = 0) -> Samples:
    """With `side`, also so many bins below and above the track, along a new first axis of the real and imaginary parts.

    Where those leave the band's bins, the samples are empty.
    """
    turns, column = fusion_barrier(at_detectors(timing, stream, source, wave))
    detectors, count, n_bins, _ = stream.cells.shape
    below = jnp.clip(jnp.floor(column), 1 + side, n_bins - TAPS + 1 - side)
    inside = (column >= below) & (column < below + 1)
    rows = jnp.arange(detectors * count, dtype=jnp.int64).reshape(detectors, count)
    place = rows * n_bins + jnp.where(inside, below, 1.0 + side).astype(jnp.int64)
    fraction = jnp.where(inside, column - below, 0.0)
    near = _slices(stream.cells.ravel(), 3 * (place - 1 - side), 3 * (TAPS + 2 * side))
    taps = _slices(jnp.asarray(tap_table()).ravel(), TAPS * jnp.rint(fraction * FRACTIONS).astype(jnp.int32), TAPS)
    pair = near[2::3][side + 1 : side + 3]
    offsets = np.arange(-side, side + 1, dtype=np.float32)[:, None, None]
    cos, sin = (jnp.where(inside, x, 0.0)[None] for x in phasor(turns))
    injection, rotation = fusion_barrier((leaked(column[None] + offsets, *(x[None] for x in added)), (cos, sin)))
    bins = [[near[3 * k + part :: 3][: len(offsets)] for k in range(TAPS)] for part in range(2)]
    real, imag = demodulate(bins, [x[None] for x in taps], rotation, injection)
    real, imag = (real, imag) if side else (real[0], imag[0])
    response = jnp.where(inside, pair[0] + fraction * (pair[1] - pair[0]), 0.0)
    _, east, north = sky_frame(source[1], source[2], jnp)
    a, b = antenna_patterns(polarisation_tensors(east, north, jnp), stream.sites.tensor)
    return fusion_barrier(Samples(real, imag, a, b, response, response * stream.taper, column))


def samples_of(timing: Timing, stream: Stream, source: jax.Array, added: Added) -> tuple[Samples, jax.Array, Arrival]:
    """With the phase at the detectors, in turns, and the wave at the Earth's centre."""
    wave = arrival(timing, stream.sites, source)
    return read(timing, stream, source, wave, added), at_detectors(timing, stream, source, wave)[0], wave


def injected(timing: Timing, stream: Stream, source: jax.Array, amplitudes: jax.Array) -> tuple[Added, Arrival]:
    """A signal with the complex `amplitudes` of a and b, in the blocks' unit."""
    samples, turns, wave = samples_of(timing, stream, source, Added(*jnp.zeros((3, *stream.taper.shape), jnp.float32)))
    a, b = ((x * samples.response).astype(jnp.complex64) for x in (samples.a, samples.b))
    strain = (amplitudes[0] * a + amplitudes[1] * b) * lax.complex(*phasor(turns))
    return Added(strain.real, strain.imag, samples.column), wave


def _slices(flat: jax.Array, starts: jax.Array, length: int) -> jax.Array:
    """[place in the slice, ...]"""
    layout = lax.GatherDimensionNumbers(offset_dims=(starts.ndim,), collapsed_slice_dims=(), start_index_map=(0,))
    slices = fusion_barrier(lax.gather(flat, starts[..., None], layout, (length,), mode="promise_in_bounds"))
    return fusion_barrier(jnp.moveaxis(slices, -1, 0))
