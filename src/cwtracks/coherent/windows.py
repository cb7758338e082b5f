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
    total: Scalar  # Σ c_m T_m over the lengths m so far, which is what they add to the variance of a longer window
    if_alike: Scalar  # the same for each block, if all blocks were alike and of unit weight, so that T_m = m²
    deviation: Scalar  # of the statistic, for the latest length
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
    # Each pass adds the sum that ends 2ᵏ blocks earlier, which doubles the length of the windows.
    return lax.fori_loop(0, window.doublings, lambda k, y: y + _shifted(y, 1 << k, room), start)


def spread_back(sums: ByWindow, window: CoherenceWindow, room: int) -> Float[Array, "term block"]:
    """Return, for each block, the total of `sums` over the windows that hold it: the transpose of `window_sums`."""
    totals = lax.fori_loop(0, window.doublings, lambda k, y: y + _shifted(y, -(1 << k), room), sums)[:, :-room]
    return jnp.where(window.whole, sums[:, :1], totals)


def moments(samples: Samples, window: CoherenceWindow, room: int) -> WindowMoments:
    """Return the z of the `samples` for each length of window up to that of `window`, and the moments for that length.

    Two samples u blocks apart share n - u windows of length n, so the variance weights their pair by (n - u)². Let T_m
    be the trace of the squared antenna matrix, summed over the windows of length m. It weights the pair by
    max(m - u, 0). Joining the values of (n - u)² at u = 0, 1, 2, 4, ..., n by straight lines gives

        (n - u)² ≈ Σ c_m max(m - u, 0),    m = 1, 2, 4, ..., n,

    where c_m is the change of slope at m: 2m - ⌊m/2⌋ for m < n, and ⌈n/2⌉ for m = n. So the variance is Σ c_m T_m.
    """
    slope, scale = _whitening(samples, window)
    a, b, variance = samples.a, scale * (samples.b - slope * samples.a), samples.variance
    size = a * a + b * b
    own = fusion_barrier(size * (samples.real**2 + samples.imag**2)).sum()
    # The samples' products with themselves would add `alone` to A, B and C of the squared antenna matrix. A sample lies
    # in n windows, so the statistic and its mean hold that product n times, and the variance n² times.
    alone = fusion_barrier(jnp.stack(AntennaMatrix.of(a, b, variance**2 * size))).sum(axis=1)
    terms = jnp.stack([*AntennaMatrix.of(a, b, variance), *FaFb.of(a, b, samples.real, samples.imag)])

    def measure(k: Integer[Array, ""], state: _Doubling) -> _Doubling:
        """Make the sums over windows of n = 2ᵏ blocks from two of half that length, and enter their z."""
        sums = lax.cond(k > 0, lambda: state.sums + _shifted(state.sums, (1 << k) // 2, room), lambda: state.sums)
        n, squares = (1 << k).astype(jnp.float32), (sums**2).sum(axis=1)
        # `trace` is T_n = Σ (A² + 2C² + B²). Its coefficient is `last` in this variance, and `inner` in a longer one's.
        trace, last, inner = squares[0] + 2 * squares[2] + squares[1], jnp.ceil(n / 2), 2 * n - jnp.floor(n / 2)
        # The variance is scaled to be exact if all blocks are alike: the sum of (n - |u|)² over u is (2n³ + n) / 3.
        total = (state.total + last * trace) * (2 * n**3 + n) / 3 / (state.if_alike + last * n**2)
        # If no window holds two samples, nothing is left. The floor keeps the variance positive against rounding.
        deviation = jnp.sqrt(jnp.maximum(total - n**2 * (alone[0] + alone[1]), 1e-3 * total) + TINY)
        z = state.z.at[k].set((squares[3:].sum() - n * own) / deviation)  # `squares[3:]` add up to Σ (|Fa|² + |Fb|²).
        return _Doubling(sums, state.total + inner * trace, state.if_alike + inner * n**2, deviation, z)

    zero, sums = jnp.float32(0), window_sums(terms, window._replace(doublings=0), room)
    # The number of doublings is not known when the kernel is compiled, so z has 32 entries, more than are ever used.
    end = lax.fori_loop(0, window.doublings + 1, measure, _Doubling(sums, zero, zero, zero, jnp.zeros(32, jnp.float32)))
    n, deviation, matrix = (1 << window.doublings).astype(jnp.float32), end.deviation, AntennaMatrix(*end.sums[:3])
    # These bound the weights of the exponential variables in z, around each window.
    largest = fusion_barrier(n * matrix.largest_eigenvalue / deviation)
    # A signal gives (Fa, Fb) = M (α, β), so its z is a quadratic form in α and β whose matrix is Σ M² / deviation.
    aa, bb, ab = (fusion_barrier(jnp.stack(matrix.square)).sum(axis=1) - n * alone) / deviation
    # Undo the whitening. With b' the whitened pattern, α a + β b = (α + slope β) a + (β / scale) b'.
    response = jnp.stack([aa, slope * aa + ab / scale, slope**2 * aa + 2 * slope * ab / scale + bb / scale**2])
    # A signal of power s in a variable of weight w adds w s to the mean of z, and 2 w² s to its variance. The power is
    # taken to go as the weight.
    variance_per_z = 2 * (largest**3).sum() / ((largest**2).sum() + TINY)
    return WindowMoments(n * own, deviation, largest.max(), variance_per_z, response, end.z)


def _shifted(x: ByWindow, blocks: Integer[Array, ""], room: int) -> ByWindow:
    """Return `x` moved later by so many `blocks`, which may be negative, and filled up with zeros."""
    return lax.dynamic_slice_in_dim(jnp.pad(x, ((0, 0), (room, room))), room - blocks, x.shape[1], axis=1)
