"""The follow-up's semicoherent statistic: |Fa|² + |Fb|², added up over a window of 2ᵏ blocks in every position.

A *window* here is a run of consecutive blocks that are summed coherently, and not the taper of an SFT. The statistic is
the weak-signal limit of the Bayes factor (Prix, arXiv:2409.13069), except that each sample's product with itself is
left out. What remains has a mean of zero in noise, however badly the noise level is known. z is the statistic over its
standard deviation in Gaussian noise.

Windows may hang over both ends of the data. Arrays of windows are therefore `room` entries longer than arrays of
blocks, where `room` is at least the number of blocks in a window.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from cwtracks.arrays import Array, Bool, Float, Integer
from cwtracks.coherent.samples import Samples
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.physics.antenna import AntennaMatrix
from cwtracks.physics.fstat import FaFb

TINY = 1e-30

Scalar = Float[Array, ""]
ByWindow = Float[Array, "term window"]


class CoherenceWindow(NamedTuple):
    """The length of the windows. The fields are arrays, so that one compiled kernel serves every length."""

    doublings: Integer[Array, ""]  # A window is 2 ** doublings blocks long.
    whole: Bool[Array, ""]  # If true, a single window holds all the data, and `doublings` is zero.
    whitened: Bool[Array, ""]  # If true, both polarisations weigh the same, as in the F-statistic.


class WindowMoments(NamedTuple):
    """The z of some samples, and what sets the distribution of z in noise and with a signal.

    In Gaussian noise z is a weighted sum of independent exponential variables, whose largest weight sets the far tail.
    A signal with real α and β, as in `Samples`, has the mean z = α² r₀ + 2 α β r₁ + β² r₂, where r is the `response`.
    """

    own: Scalar  # the sum of the samples' products with themselves, which the statistic leaves out
    deviation: Scalar  # the standard deviation of the statistic in Gaussian noise
    heaviest: Scalar  # an upper bound on the largest weight
    variance_per_z: Scalar  # With a signal, z has the variance 1 + this × its mean.
    response: Float[Array, " 3"]
    z: Float[Array, " doubling"]  # Entry k is for windows of 2ᵏ blocks. Those beyond the window's `doublings` are zero.


class _Doubling(NamedTuple):
    """What the loop in `moments` carries from one length of window to the next."""

    sums: ByWindow  # A, B and C of the antenna matrix, and the four parts of Fa and Fb
    total: Scalar  # what the lengths so far add to the variance of a longer window
    steady: Scalar  # what `total` would be for each block, if all blocks were alike and of unit weight
    deviation: Scalar
    z: Float[Array, " doubling"]


def weighted(samples: Samples, window: CoherenceWindow) -> Samples:
    """Return the samples with the antenna pattern b replaced as `_whitening` says."""
    slope, scale = _whitening(samples, window)
    return samples._replace(b=scale * (samples.b - slope * samples.a))


def _whitening(samples: Samples, window: CoherenceWindow) -> tuple[Scalar, Scalar]:
    """Return the slope and the scale for which scale × (b - slope × a) is orthogonal to a, and as large, over all data.

    The antenna matrix is then a multiple of the identity. A window that is not `whitened` gets 0 and 1, which leave b
    as it is.
    """

    def of_data() -> tuple[Scalar, Scalar]:
        m = AntennaMatrix.of(samples.a, samples.b, samples.variance).map(jnp.sum)
        floor = 1e-4 * m.trace + TINY  # A few minutes of one detector see only one polarisation, so M is singular.
        slope = m.C / (m.A + floor)
        return slope, jnp.sqrt((m.A + floor) / (m.B + floor - slope * m.C))

    return lax.cond(window.whitened, of_data, lambda: (jnp.float32(0), jnp.float32(1)))


def window_sums(x: Float[Array, "term block"], window: CoherenceWindow, room: int) -> ByWindow:
    """Return the sums of `x` over the window that ends at each block, and at each of `room` blocks after the last.

    If the window is `whole`, the first entry is the sum over all blocks, and the others are zero.
    """
    start = jnp.pad(x, ((0, 0), (0, room)))
    first = (jnp.arange(start.shape[1]) == 0)[None]
    start = lax.cond(window.whole, lambda: jnp.where(first, x.sum(axis=1, keepdims=True), 0.0), lambda: start)
    return lax.fori_loop(0, window.doublings, lambda k, y: y + _shifted(y, 1 << k, room), start)


def spread_back(sums: ByWindow, window: CoherenceWindow, room: int) -> Float[Array, "term block"]:
    """Return, for each block, the total of `sums` over the windows that hold it: the transpose of `window_sums`."""
    totals = lax.fori_loop(0, window.doublings, lambda k, y: y + _shifted(y, -(1 << k), room), sums)[:, :-room]
    return jnp.where(window.whole, sums[:, :1], totals)


def moments(samples: Samples, window: CoherenceWindow, room: int) -> WindowMoments:
    """Return the z of the `samples` for each length of window up to that of `window`, and the moments for that length.

    Two samples u blocks apart share n - u windows of length n, so the variance weights their pair by (n - u)². The
    trace of the squared antenna matrix, summed over the windows of length m, weights the pair by m - u. The square is
    therefore taken as linear in u between powers of two, which makes the variance a combination of those traces for m =
    1, 2, 4, ..., n.
    """
    slope, scale = _whitening(samples, window)
    a, b, variance = samples.a, scale * (samples.b - slope * samples.a), samples.variance
    size = a * a + b * b
    own = fusion_barrier(size * (samples.real**2 + samples.imag**2)).sum()
    # The samples' products with themselves would add `alone` to the squared antenna matrix.
    alone = fusion_barrier(jnp.stack(AntennaMatrix.of(a, b, variance**2 * size))).sum(axis=1)
    terms = jnp.stack([*AntennaMatrix.of(a, b, variance), *FaFb.of(a, b, samples.real, samples.imag)])

    def measure(k: Integer[Array, ""], state: _Doubling) -> _Doubling:
        sums = lax.cond(k > 0, lambda: state.sums + _shifted(state.sums, (1 << k) // 2, room), lambda: state.sums)
        n, squares = (1 << k).astype(jnp.float32), (sums**2).sum(axis=1)
        # This length has the coefficient `last` in its own variance, and `inner` in that of any longer window.
        trace, last, inner = squares[0] + 2 * squares[2] + squares[1], jnp.ceil(n / 2), 2 * n - jnp.floor(n / 2)
        # The variance is scaled to be exact if all blocks are alike: the sum of (n - |u|)² over u is (2n³ + n) / 3.
        total = (state.total + last * trace) * (2 * n**3 + n) / 3 / (state.steady + last * n**2)
        deviation = jnp.sqrt(jnp.maximum(total - n**2 * (alone[0] + alone[1]), 1e-3 * total) + TINY)
        z = state.z.at[k].set((squares[3:].sum() - n * own) / deviation)
        return _Doubling(sums, state.total + inner * trace, state.steady + inner * n**2, deviation, z)

    zero, sums = jnp.float32(0), window_sums(terms, window._replace(doublings=0), room)
    end = lax.fori_loop(0, window.doublings + 1, measure, _Doubling(sums, zero, zero, zero, jnp.zeros(32, jnp.float32)))
    n, deviation, matrix = (1 << window.doublings).astype(jnp.float32), end.deviation, AntennaMatrix(*end.sums[:3])
    largest = fusion_barrier(n * matrix.largest_eigenvalue / deviation)
    aa, bb, ab = (fusion_barrier(jnp.stack(matrix.square)).sum(axis=1) - n * alone) / deviation
    # Undo the whitening, so that the response refers to the true a and b.
    response = jnp.stack([aa, slope * aa + ab / scale, slope**2 * aa + 2 * slope * ab / scale + bb / scale**2])
    variance_per_z = 2 * (largest**3).sum() / ((largest**2).sum() + TINY)
    return WindowMoments(n * own, deviation, largest.max(), variance_per_z, response, end.z)


def _shifted(x: ByWindow, blocks: Integer[Array, ""], room: int) -> ByWindow:
    """Return `x` moved later by so many `blocks`, which may be negative, and filled up with zeros."""
    return lax.dynamic_slice_in_dim(jnp.pad(x, ((0, 0), (room, room))), room - blocks, x.shape[1], axis=1)
