"""One complex sample per block and detector, read along a template's track and turned back by its phase."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.coherent.blocks import Blocks
from cwtracks.coherent.sites import Sites
from cwtracks.coherent.timing import Timing
from cwtracks.kernels.calls import upload
from cwtracks.kernels.fence import fence
from cwtracks.kernels.trig import fast_numpy, phasor, polynomial

TAPS, FRACTIONS = 4, 64  # bins that are read, and the steps between two bins for which weights are tabulated
SUN_SECONDS, AU_SECONDS = 9.852e-6, 499.004786  # 2GM/c³, and the astronomical unit
GRAZING_SECONDS = 0.005  # the least argument of the Shapiro delay's logarithm: at the Sun's limb


class Stream(NamedTuple):
    """`Blocks` and `Sites` on the device."""

    cells: Any
    taper: Any
    first_bin: Any
    sites: Sites

    @classmethod
    def of(cls, blocks: Blocks, sites: Sites) -> "Stream":
        return upload(cls(blocks.cells, blocks.taper, np.float64(blocks.first_bin), sites))


class Arrival(NamedTuple):
    """A wave at the Earth's centre, block by block."""

    tau: jax.Array  # when it passes the barycentre, in seconds from the middle of the data
    cycles: jax.Array
    frequency: jax.Array  # at the barycentre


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


def sky_frame(alpha: jax.Array, delta: jax.Array) -> jax.Array:
    """The rows point at the source, east and north."""
    cos_a, sin_a, cos_d, sin_d = jnp.cos(alpha), jnp.sin(alpha), jnp.cos(delta), jnp.sin(delta)
    return jnp.array(
        [[cos_d * cos_a, cos_d * sin_a, sin_d], [-sin_a, cos_a, 0 * cos_a], [-sin_d * cos_a, -sin_d * sin_a, cos_d]]
    )


def along(direction: jax.Array, vectors: Any) -> jax.Array:
    """For [..., component, block]."""
    direction = direction.astype(vectors.dtype)
    return jnp.asarray(sum(direction[k] * vectors[..., k, :] for k in range(len(direction))))


def arrival(timing: Timing, sites: Sites, source: jax.Array) -> Arrival:
    n, sun = sky_frame(source[1], source[2])[0], sites.from_sun
    passing = jnp.sqrt(sun[0] ** 2 + sun[1] ** 2 + sun[2] ** 2) + along(n, sun)
    shapiro = SUN_SECONDS * jnp.log(AU_SECONDS / jnp.maximum(passing, GRAZING_SECONDS))
    tau = fence(sites.t + along(n, sites.position) + sites.einstein - shapiro.astype(jnp.float64))
    cycles, change = timing.cycles_and_frequency(timing.named(source), tau, fast_numpy)
    return Arrival(tau, *fence((source[0] * tau + cycles, source[0] + change)))


def at_detectors(timing: Timing, stream: Stream, source: jax.Array, wave: Arrival) -> tuple[jax.Array, jax.Array]:
    """The phase in turns, less whole ones, and the column: [detector, block]."""
    sites, n, tsft = stream.sites, sky_frame(source[1], source[2])[0], timing.model.run.tsft
    column = wave.frequency * (1 + along(n, sites.velocity)) * tsft - stream.first_bin
    turns, column, frequency = fence(
        tuple(x.astype(jnp.float32)[None] for x in (wave.cycles - jnp.rint(wave.cycles), column, wave.frequency))
    )
    return turns + frequency * along(n, sites.arm), column + frequency * tsft * along(n, sites.arm_velocity)


def read(timing: Timing, stream: Stream, source: jax.Array, wave: Arrival, added: Added, side: int = 0) -> Samples:
    """With `side`, also so many bins below and above the track, along a new first axis of the real and imaginary parts.

    Where those leave the band's bins, the samples are empty.
    """
    turns, column = fence(at_detectors(timing, stream, source, wave))
    detectors, count, n_bins, _ = stream.cells.shape
    below = jnp.clip(jnp.floor(column), 1 + side, n_bins - TAPS + 1 - side)
    inside = (column >= below) & (column < below + 1)
    rows = jnp.arange(detectors * count, dtype=jnp.int64).reshape(detectors, count)
    place = rows * n_bins + jnp.where(inside, below, 1.0 + side).astype(jnp.int64)
    fraction = jnp.where(inside, column - below, 0.0)
    near = _slices(stream.cells.ravel(), 3 * (place - 1 - side), 3 * (TAPS + 2 * side))
    taps = _slices(jnp.asarray(_taps()).ravel(), TAPS * jnp.rint(fraction * FRACTIONS).astype(jnp.int32), TAPS)
    pair = near[2::3][side + 1 : side + 3]
    offsets = np.arange(-side, side + 1, dtype=np.float32)[:, None, None]
    spread, (cos, sin) = fence((spread_to(column[None] + offsets, added.column[None]), phasor(turns)))

    def interpolated(part: int) -> jax.Array:
        total = sum(taps[k][None] * near[3 * k + part :: 3][: len(offsets)] for k in range(TAPS))
        return jnp.where(inside[None], total + spread * added[part][None], 0.0)

    real, imag = fence((interpolated(0), interpolated(1)))
    real, imag = real * cos[None] + imag * sin[None], imag * cos[None] - real * sin[None]
    real, imag = (real, imag) if side else (real[0], imag[0])
    response = jnp.where(inside, pair[0] + fraction * (pair[1] - pair[0]), 0.0)
    a, b = antenna_patterns(stream.sites, source)
    return fence(Samples(real, imag, a, b, response, response * stream.taper, column))


def antenna_patterns(sites: Sites, source: jax.Array) -> tuple[jax.Array, jax.Array]:
    _, east, north = sky_frame(source[1], source[2])
    i, j, twice = np.array([0, 1, 2, 0, 0, 1]), np.array([0, 1, 2, 1, 2, 2]), np.array([1.0, 1, 1, 2, 2, 2])
    plus, cross = east[i] * east[j] - north[i] * north[j], -east[i] * north[j] - north[i] * east[j]
    return along(twice * plus, sites.tensor), along(twice * cross, sites.tensor)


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


def spread_to(column: jax.Array, own: jax.Array) -> jax.Array:
    """The share of its amplitude that a signal in its `own` column has in another."""
    apart = jnp.abs(column - own) / 2 + 1e-4  # in bins of a block
    return jnp.asarray(phasor(apart / 2)[1] / (np.pi * apart))


def tap_weights(fraction: Any) -> list[Any]:
    """The same as `_taps`, from polynomials, which are quicker than a table where every sample has its own."""
    return [polynomial(each, fraction) for each in _tap_polynomials()]


def _slices(flat: jax.Array, starts: jax.Array, length: int) -> jax.Array:
    """[place in the slice, ...]"""
    layout = lax.GatherDimensionNumbers(offset_dims=(starts.ndim,), collapsed_slice_dims=(), start_index_map=(0,))
    slices = fence(lax.gather(flat, starts[..., None], layout, (length,), mode="promise_in_bounds"))
    return fence(jnp.moveaxis(slices, -1, 0))


@cache
def _taps() -> np.ndarray:
    """[fraction, tap]: the least-squares way from four bins to a frequency between the middle two.

    It keeps the noise's variance, and all but 1e-4 of a signal's power.
    """
    bins, fractions = np.arange(TAPS) - 1, np.arange(FRACTIONS + 1) / FRACTIONS
    wanted = np.sinc((bins[:, None] - fractions) / 2)
    taps = np.linalg.solve(np.sinc((bins[:, None] - bins) / 2), wanted)
    return np.asarray((taps / np.sqrt((taps * wanted).sum(axis=0))).T, np.float32)


@cache
def _tap_polynomials() -> list[list[float]]:
    polynomials: list[list[float]] = np.polyfit(np.arange(FRACTIONS + 1) / FRACTIONS, _taps(), 4).T.tolist()
    return polynomials
