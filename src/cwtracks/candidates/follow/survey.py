"""The first rungs, on the device: the best track within about a bin of a candidate's.

The search's track can be that far from a signal's, with lesser peaks between. But the two differ only slowly. So the
in-phase power is tabulated once, for chunks of some hours and for every offset from the track, and then a template
costs one look-up a chunk. That pays for a thousand starts, of which the best climb on ever longer windows.
"""

from dataclasses import dataclass
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.candidates.follow.coordinates import Limits, carried_back, combined, moved, unit_steps
from cwtracks.coherent.samples import Added, Samples, Stream, read
from cwtracks.coherent.timing import Timing, arrival
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.trig import fast_numpy
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.fstat import FaFb

SIDE = 2  # bins that are read on each side of the track
REACH, POINTS_PER_BIN = SIDE + 0.5, 32
TRIES, SPREAD = 512, 0.7  # the random starts, and their distance in bins rms
CHAINS, STEPS = (64, 24, 8), 4  # that climb on each window, the longest last
WIDTH_BINS = 0.5  # what a step across a parameter's width counts as
LOWEST_Z, LONGEST_STEP = 4.0, 0.5  # as in `climb`
FLAT = 0.01  # added to each chunk's weight, in units of the mean


@dataclass(frozen=True)
class Plan:
    """What is fixed when the kernel is compiled."""

    timing: Timing
    moving: tuple[int, ...]
    chunk: int  # blocks

    @property
    def windows(self) -> list[int]:
        return [max(2, self.chunk // divisor) for divisor in (8, 4, 2)]


def survey(
    stream: Stream, added: Added, source: jax.Array, limits: Limits, tries: jax.Array, *, plan: Plan
) -> tuple[jax.Array, jax.Array]:
    timing = plan.timing
    lags, weight = _lag_products(read(timing, stream, source, arrival(timing, stream.sites, source), added, SIDE), plan)
    middles = np.minimum(np.arange(len(weight)) * plan.chunk + plan.chunk // 2, len(stream.sites.t) - 1)
    t, position, velocity = (x[..., middles] for x in stream.sites[:3])
    share = jnp.sqrt(weight / weight.sum() + FLAT / len(weight)).astype(jnp.float64)

    def curve(vector: jax.Array) -> jax.Array:
        return jnp.asarray(share * timing.track(vector, t, position, velocity, fast_numpy))

    # Longer nudges than for the phase, which is so much more sensitive.
    nudge = limits.nudge * (10 if timing.is_standard else 1)
    steps = jnp.concatenate([0 * nudge[None], jnp.diag(nudge)])
    unbounded = limits._replace(low=limits.low - np.inf, high=limits.high + np.inf)
    curves = lax.map(lambda step: curve(moved(plan.moving, source, step, unbounded)), steps)
    slopes = (curves[1:] - curves[:1]) / nudge[:, None]
    unit = unit_steps(slopes, limits, WIDTH_BINS**2)
    basis = fusion_barrier((combined(unit, slopes) / share[None]).astype(jnp.float32))

    offsets = SPREAD * tries
    z = _look_up(_table(lags, weight, plan, (2, plan.windows[0])), offsets, basis)[0]
    for window, chains in zip(plan.windows, CHAINS, strict=True):
        offsets = offsets[lax.top_k(z, chains)[1]]
        offsets, z = _climbed(_table(lags, weight, plan, (window,)), offsets, basis, window)
    return carried_back(plan.moving, curve, source, offsets[z.argmax()], limits, slopes, unit), z.max()


def _lag_products(samples: Samples, plan: Plan) -> tuple[jax.Array, jax.Array]:
    """Summed in each chunk, as [chunk, bin, lag]; and the chunk's share in the statistic's variance."""

    def chunked(x: jax.Array) -> jax.Array:
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -x.shape[-1] % plan.chunk)])
        return x.reshape(*x.shape[:-1], -1, plan.chunk)

    matrix = AntennaMatrix.of(samples.a, samples.b, samples.variance).map(lambda x: chunked(x).sum(axis=1))
    real, imag = ([x[:, k] for k in range(len(samples.a))] for x in (samples.real, samples.imag))
    sums, power = FaFb.of(samples.a[:, None], samples.b[:, None], real, imag), jnp.float32(0)
    for parts in (sums[:2], sums[2:]):
        spectrum = jnp.fft.fft(chunked(lax.complex(*parts)), 3 * plan.chunk // 2)
        power += spectrum.real**2 + spectrum.imag**2
    # The mean is flat in frequency, so it belongs to the lag of zero alone.
    lags = fusion_barrier(power - matrix.trace[None, :, None]) @ _to_lags(plan.chunk)
    return jnp.swapaxes(lags, 0, 1), matrix.trace_of_square + 1e-20


def _table(lags: jax.Array, weight: jax.Array, plan: Plan, windows: tuple[int, ...]) -> jax.Array:
    """What each chunk adds to z at each offset: [chunk, point]."""
    matrix = _to_offsets(plan.chunk, windows)
    used = lags[..., : matrix.shape[1]].reshape(len(lags), -1)
    return fusion_barrier(used @ matrix.reshape(-1, matrix.shape[2]) / jnp.sqrt(weight.sum()))


def _look_up(table: jax.Array, offsets: jax.Array, basis: jax.Array) -> tuple[jax.Array, jax.Array]:
    """z of each template, and the place of its track in each row of the table: [chunk, template]."""
    bins = fusion_barrier(basis.T @ offsets.T)
    column = jnp.clip((bins + REACH) * POINTS_PER_BIN + 0.5, 1, table.shape[1] - 2).astype(jnp.int32)
    place = fusion_barrier(column + table.shape[1] * jnp.arange(len(table), dtype=jnp.int32)[:, None])
    return _take(table, place).sum(axis=0), place


def _climbed(table: jax.Array, offsets: jax.Array, basis: jax.Array, window: int) -> tuple[jax.Array, jax.Array]:
    curvature = (np.pi * window) ** 2 / 12  # of the mismatch, in bins
    slopes = fusion_barrier((jnp.roll(table, -1, axis=1) - jnp.roll(table, 1, axis=1)) * (POINTS_PER_BIN / 2))

    def step(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        offsets = state[0]
        z, place = _look_up(table, offsets, basis)
        leap = (basis @ _take(slopes, place)).T / (2 * curvature**0.5 * jnp.maximum(z, LOWEST_Z)[:, None])
        leap *= LONGEST_STEP / jnp.maximum(jnp.linalg.norm(leap, axis=1, keepdims=True), LONGEST_STEP)
        return offsets + leap / curvature**0.5, z

    offsets, z = lax.fori_loop(0, STEPS, step, (offsets, offsets[:, 0]))
    return offsets, z


def _take(table: jax.Array, place: jax.Array) -> jax.Array:
    return fusion_barrier(table.ravel().at[place].get(mode="promise_in_bounds", wrap_negative_indices=False))


@cache
def _to_lags(chunk: int) -> np.ndarray:
    """From a chunk's power spectrum to its lag products: the real part of lag 0, then both parts of each other."""
    size, lag = 3 * chunk // 2, (np.arange(chunk - 1) + 1) // 2
    angle = 2 * np.pi * np.arange(size)[:, None] * lag / size
    return (np.where(_is_real(chunk - 1), np.cos(angle), np.sin(angle)) / size).astype(np.float32)


@cache
def _to_offsets(chunk: int, windows: tuple[int, ...]) -> np.ndarray:
    """[bin, lag product, point]: each offset is blended from the two bins beside it, and has unit variance."""
    count = 2 * max(windows) - 1
    lag, bins = (np.arange(count) + 1) // 2, np.arange(-SIDE, SIDE + 1)
    offsets = np.arange(2 * REACH * POINTS_PER_BIN + 1) / POINTS_PER_BIN - REACH
    shared = sum(np.maximum(window - lag, 0) / window**1.5 for window in windows)
    shared = shared * np.where(lag, 2, 1) / np.sqrt((shared**2 * (chunk - lag)).sum() / chunk**2)
    angle = np.pi * lag[:, None] * offsets  # an offset of one bin turns half a cycle in a block
    waves = shared[:, None] * np.where(_is_real(count)[:, None], np.cos(angle), np.sin(angle))
    return np.array([np.interp(offsets, bins, bins == k) * waves for k in bins], np.float32)


def _is_real(count: int) -> np.ndarray:
    return (np.arange(count) % 2 == 1) | (np.arange(count) == 0)
