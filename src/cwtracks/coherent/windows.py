"""The in-phase statistic: |Fa|² + |Fb|², summed over a window of 2ᵏ blocks in every position.

It is the weak-signal limit of the Bayes factor (Prix, arXiv:2409.13069). Each sample's product with itself is left
out. What remains depends on phases alone, so its mean in noise is zero however badly the noise level is known.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.coherent.samples import Samples
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.fstat import FaFb

TINY = 1e-30


class CoherenceWindow(NamedTuple):
    doublings: Any  # it is 2 ** doublings blocks long
    whole: Any  # one window holds all the data; `doublings` is then zero
    whitened: Any  # both polarisations weigh the same, as in the F-statistic


class WindowMoments(NamedTuple):
    own: Any  # the samples' products with themselves, which the statistic leaves out
    deviation: Any  # of the statistic in Gaussian noise
    heaviest: Any  # a bound on the weight of any one of its terms, over the deviation: it sets the far tail
    variance_per_z: Any  # with a signal, z has the variance 1 + this × its mean
    response: Any  # a signal α a + β b has the mean z α² [0] + 2 α β [1] + β² [2]
    z: Any  # of these samples, for each number of doublings up to the window's


class _Level(NamedTuple):
    sums: jax.Array  # in the windows: of the covariance's three terms, and of Fa and Fb
    total: jax.Array  # what the shorter windows add to the variance
    steady: jax.Array  # the same in steady noise
    deviation: jax.Array
    z: jax.Array


def weighted(samples: Samples, window: CoherenceWindow) -> Samples:
    """With the antenna patterns that the window uses."""
    slope, scale = _whitening(samples, window)
    return samples._replace(b=scale * (samples.b - slope * samples.a))


def _whitening(samples: Samples, window: CoherenceWindow) -> tuple[jax.Array, jax.Array]:
    def of_data() -> tuple[jax.Array, jax.Array]:
        m = AntennaMatrix.of(samples.a, samples.b, samples.variance).map(jnp.sum)
        floor = 1e-4 * m.trace + TINY  # minutes of one detector see one polarisation alone
        slope = m.C / (m.A + floor)
        return slope, jnp.sqrt((m.A + floor) / (m.B + floor - slope * m.C))

    slope, scale = lax.cond(window.whitened, of_data, lambda: (jnp.float32(0), jnp.float32(1)))
    return slope, scale


def window_sums(x: jax.Array, window: CoherenceWindow, room: int) -> jax.Array:
    """From [row, block] to the sums in the windows that end at each block, and up to `room` blocks after the last."""
    start = jnp.pad(x, ((0, 0), (0, room)))
    first = (jnp.arange(start.shape[1]) == 0)[None]
    start = lax.cond(window.whole, lambda: jnp.where(first, x.sum(axis=1, keepdims=True), 0.0), lambda: start)
    return jnp.asarray(lax.fori_loop(0, window.doublings, lambda k, y: y + _shifted(y, 1 << k, room), start))


def spread_back(sums: jax.Array, window: CoherenceWindow, room: int) -> jax.Array:
    """The transpose of `window_sums`: for each block, the total of the windows that hold it."""
    totals = lax.fori_loop(0, window.doublings, lambda k, y: y + _shifted(y, -(1 << k), room), sums)[:, :-room]
    return jnp.where(window.whole, sums[:, :1], totals)


def moments(samples: Samples, window: CoherenceWindow, room: int) -> WindowMoments:
    """Samples u blocks apart share n - u windows, and the variance needs the square of that.

    Between powers of two the square is taken as linear, so the windows of each length on the way give it.
    """
    slope, scale = _whitening(samples, window)
    a, b, variance = samples.a, scale * (samples.b - slope * samples.a), samples.variance
    size = a * a + b * b
    own = fusion_barrier(size * (samples.real**2 + samples.imag**2)).sum()
    alone = fusion_barrier(jnp.stack(AntennaMatrix.of(a, b, variance**2 * size))).sum(axis=1)
    terms = jnp.stack([*AntennaMatrix.of(a, b, variance), *FaFb.of(a, b, samples.real, samples.imag)])

    def measure(k: jax.Array, state: _Level) -> _Level:
        sums = lax.cond(k > 0, lambda: state.sums + _shifted(state.sums, (1 << k) // 2, room), lambda: state.sums)
        n, squares = (1 << k).astype(jnp.float32), (sums**2).sum(axis=1)
        trace, last, inner = squares[0] + 2 * squares[2] + squares[1], jnp.ceil(n / 2), 2 * n - jnp.floor(n / 2)
        # Scaled so that it is exact in steady noise.
        total = (state.total + last * trace) * (2 * n**3 + n) / 3 / (state.steady + last * n**2)
        deviation = jnp.sqrt(jnp.maximum(total - n**2 * (alone[0] + alone[1]), 1e-3 * total) + TINY)
        z = state.z.at[k].set((squares[3:].sum() - n * own) / deviation)
        return _Level(sums, state.total + inner * trace, state.steady + inner * n**2, deviation, z)

    zero, sums = jnp.float32(0), window_sums(terms, window._replace(doublings=0), room)
    level = lax.fori_loop(0, window.doublings + 1, measure, _Level(sums, zero, zero, zero, jnp.zeros(32, jnp.float32)))
    n, deviation, matrix = (1 << window.doublings).astype(jnp.float32), level.deviation, AntennaMatrix(*level.sums[:3])
    largest = fusion_barrier(n * matrix.largest_eigenvalue / deviation)
    aa, bb, ab = (fusion_barrier(jnp.stack(matrix.square)).sum(axis=1) - n * alone) / deviation
    response = jnp.stack([aa, slope * aa + ab / scale, slope**2 * aa + 2 * slope * ab / scale + bb / scale**2])
    variance_per_z = 2 * (largest**3).sum() / ((largest**2).sum() + TINY)
    return WindowMoments(n * own, deviation, largest.max(), variance_per_z, response, level.z)


def _shifted(x: jax.Array, blocks: jax.Array, room: int) -> jax.Array:
    """Later by so many blocks, with zeros coming in."""
    return lax.dynamic_slice_in_dim(jnp.pad(x, ((0, 0), (room, room))), room - blocks, x.shape[1], axis=1)
