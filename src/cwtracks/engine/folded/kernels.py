"""The folded statistic: every frequency and orbital phase of one sky point, amplitude and period at once.

With y_s(k) the weighted excess of segment s, a track x0 + D_s - A cos(Ω t_s - φ) collects

    Σ_κ e^{iκ x0} Σ_h e^{-ihφ} E_h(κA) Σ_s Y_s(κ) e^{iκ D_s} e^{ihΩ t_s},

where Y is the transform of y along the frequency and E_h the h-th harmonic of e^{-iκA cos θ}. The last sum is
the h-th harmonic of the data folded at Ω. One transform in time gives it for every period, and the other two
sums are one two-dimensional transform.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import fft

from cwtracks.kernels.trig import fast_numpy
from cwtracks.statistic.table import Excess

PADDING = 4  # of the transform in time; reading its nearest sample then loses under 1 %
Z_BITS = 8  # a plane's z is kept to 1/256, beside the index of its phase
Z_LIMIT = 1 << 10  # and saturates here, so that the two fit in 32 bits
PHASE_BITS = 12
NOTHING = np.iinfo(np.int32).min


@partial(jax.jit, static_argnames=("n_bins", "kinds", "excess"))
def segment_spectra(
    power: jax.Array,
    mean: jax.Array,
    weights: jax.Array,
    members: jax.Array,
    present: jax.Array,
    first_column: int,
    n_bins: int,
    kinds: int,
    excess: Excess,
) -> jax.Array:
    """Once per patch of sky: Y as [detector, kind, κ, segment], the kinds being power and number count.

    `members[slot, detector, segment]` lists the rows of each segment, and `present` which slots are filled.
    """
    rows, mean = (lax.dynamic_slice_in_dim(x, first_column, n_bins, axis=1) for x in (power, mean))

    def spectrum(count: bool) -> jax.Array:
        def add(total: jax.Array, slot: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            index, filled = (x.ravel() for x in slot)
            chosen, w = (
                x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False) for x in (rows, weights)
            )
            return total + (w * filled)[:, None] * excess(chosen, mean, count), None

        total = lax.scan(add, jnp.zeros((members[0].size, n_bins), jnp.float32), (members, present))[0]
        return jnp.fft.rfft(total)[:, : (n_bins + 1) // 2].reshape(*members.shape[1:], -1)

    return jnp.stack([spectrum(count) for count in (False, True)[:kinds]], axis=1).swapaxes(2, 3)


def harmonics(spectra: jax.Array, turns: jax.Array) -> jax.Array:
    """Once per sky point: undo the Doppler shift and transform in time, giving [kind, frequency, κ].

    `turns[detector, segment]` is the shift as a share of the bins. Time counts from the first segment.
    """
    # Three programs, because XLA would fuse them and work out each sine eight times.
    return jnp.asarray(_transform(_shift(spectra, *_ramp(turns, spectra.shape[2]))))


@partial(jax.jit, static_argnames="count")
def _ramp(turns: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    angle = 2 * np.pi * turns[:, None] * jnp.arange(count, dtype=jnp.float32)[None, :, None]
    return fast_numpy.cos(angle), fast_numpy.sin(angle)


@jax.jit
def _shift(spectra: jax.Array, cos: jax.Array, sin: jax.Array) -> jax.Array:
    return jnp.asarray(sum(spectra[k] * lax.complex(cos[k], sin[k])[None] for k in range(len(spectra))))


@jax.jit
def _transform(series: jax.Array) -> jax.Array:
    """Padding with zeros is the same as several short transforms, each offset in frequency; those fit the cache."""
    length = PADDING * series.shape[-1]
    turns = np.arange(PADDING)[:, None] * np.arange(series.shape[-1]) / length
    table = jnp.fft.fft(series[:, :, None] * np.exp(-2j * np.pi * turns).astype(np.complex64)[None, None])
    return table.transpose(0, 3, 2, 1).reshape(len(table), length, -1)


def orbit_kernel(amplitude: float, n_phases: int, phase: float, origin: float, n_bins: int) -> np.ndarray:
    """E_h(κA) for a plane whose first row is at φ = -`phase` and first column at `origin`: [h, κ]."""
    wavenumber = 2 * np.pi * np.arange((n_bins + 1) // 2) / n_bins
    theta = 2 * np.pi * np.arange(2 * n_phases) / (2 * n_phases) + phase
    angle = ((origin - amplitude * np.cos(theta))[:, None] * wavenumber).astype(np.float32)
    series = fft.fft(np.cos(angle) + 1j * np.sin(angle), axis=0, norm="forward")
    # The sinc is the average over a bin, which is what reading the nearest bin amounts to.
    return np.asarray(series[harmonic_numbers(n_phases)] * np.sinc(wavenumber / (2 * np.pi)), np.complex64)


def harmonic_numbers(n_phases: int) -> np.ndarray:
    return np.rint(np.fft.fftfreq(n_phases, 1 / n_phases)).astype(np.int64)


@partial(jax.jit, static_argnames=("n_out", "width", "z_cap_from_count"))
def best_phases(
    table: jax.Array,
    kernel: jax.Array,
    rows: jax.Array,
    groups: int,
    gate: float,
    count_scale: float,
    n_out: int,
    width: int,
    z_cap_from_count: Callable[[jax.Array], jax.Array],
) -> jax.Array:
    """For each period and frequency, the loudest phase whose number count reaches `gate`.

    `rows[group, period, h]` points into `table`, and the first `groups` groups are worked. The result
    [group, period, frequency] packs z and the phase into one integer, since XLA has no quick argmax.
    """
    n_phases = kernel.shape[0]
    phase = jnp.arange(n_phases, dtype=jnp.int32)[None, :, None]

    def work(group: jax.Array, out: jax.Array) -> jax.Array:
        folded = table.at[:, rows[group]].get(mode="promise_in_bounds")
        planes = jnp.fft.irfft2(folded * kernel[None, None], (n_phases, n_out))[..., :width]
        z, z_count = planes[0], planes[-1] * count_scale
        if len(planes) > 1:
            z = jnp.minimum(z, z_cap_from_count(z_count))
        packed = ((jnp.clip(z, -Z_LIMIT, Z_LIMIT) * 2**Z_BITS).astype(jnp.int32) << PHASE_BITS) | phase
        if len(planes) > 1:
            packed = jnp.where(z_count >= gate, packed, NOTHING)
        return out.at[group].set(packed.max(axis=1))

    return jnp.asarray(lax.fori_loop(0, groups, work, jnp.full((*rows.shape[:2], width), NOTHING, jnp.int32)))


def unpack(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z, and the index of the phase."""
    return (packed >> PHASE_BITS) / 2**Z_BITS, packed & ((1 << PHASE_BITS) - 1)
