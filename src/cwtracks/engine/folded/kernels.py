"""The folded statistic: every frequency and orbital phase of one sky point, amplitude and period at once.

With y_s(k) the weighted excess of segment s, a track x0 + D_s - A cos(Ω t_s - φ) collects

    Σ_κ e^{iκ x0} Σ_h e^{-ihφ} E_h(κA) Σ_s Y_s(κ) e^{iκ D_s} e^{ihΩ t_s},

where Y is the transform of y along the frequency and E_h the h-th harmonic of e^{-iκA cos θ}. The last sum is
the h-th harmonic of the data folded at Ω. One transform in time gives it for every period, and the other two
sums are one two-dimensional transform. A spin-down adds to D, and an eccentricity changes E alone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import in_order
from cwtracks.kernels.trig import fast_numpy
from cwtracks.statistic.table import Table

PADDING = 4  # of the transform in time; reading its nearest sample then loses up to 3 % of a signal


def segment_spectra(
    values: Any, weights: jax.Array, members: jax.Array, present: jax.Array, n_terms: int, points: int
) -> jax.Array:
    """Once per patch of sky: the first `n_terms` of Y, as [detector, kind, κ, segment].

    `members[slot, detector, segment]` lists the rows of each segment, and `present` which slots are filled.
    `values(slot)` gives those rows of the table: [kind, detector, segment, bin]. With several `points` to a bin,
    those take the place of the kinds.
    """

    def add(total: jax.Array, slot: jax.Array) -> tuple[jax.Array, None]:
        return total + fusion_barrier(weights[members[slot]] * present[slot])[None, :, :, None] * values(slot), None

    shape = jax.eval_shape(values, 0).shape
    total = lax.scan(add, jnp.zeros(shape, jnp.float32), jnp.arange(len(members)))[0]
    spectra = jnp.fft.rfft(total)[..., :n_terms]
    if points > 1:
        ramps = np.exp(-2j * np.pi * np.outer(np.arange(points), np.arange(n_terms)) / (points * shape[-1])) / points
        spectra = in_order(spectra * ramps.astype(np.complex64)[:, None, None])[None]
    return spectra.transpose(1, 0, 3, 2)


def twiddles(number: np.ndarray) -> np.ndarray:
    """[offset, segment], for segments with these numbers."""
    return np.exp(-2j * np.pi * np.arange(PADDING)[:, None] * number / (PADDING * len(number))).astype(np.complex64)


def harmonics(spectra: jax.Array, turns: jax.Array, twiddles: jax.Array) -> jax.Array:
    """Once per sky point: undo the Doppler shift and transform in time, from segment 0 on.

    `turns[detector, segment]` is the shift as a share of the bins. Padding with zeros is the same as several short
    transforms, each offset in frequency, and those fit the cache. So the result is [kind, κ, offset, frequency].
    """
    n_terms = spectra.shape[2]
    angle = (
        2
        * np.pi
        * fusion_barrier(turns.astype(jnp.float32))[:, None]
        * jnp.arange(n_terms, dtype=jnp.float32)[None, :, None]
    )
    cos, sin = fusion_barrier((fast_numpy.cos(angle), fast_numpy.sin(angle)))
    series = fusion_barrier(in_order([spectra[k] * lax.complex(cos[k], sin[k])[None] for k in range(len(spectra))]))
    return jnp.fft.fft(series[:, :, None] * twiddles[None, None])


def harmonic_numbers(n_phases: int) -> np.ndarray:
    return np.rint(np.fft.fftfreq(n_phases, 1 / n_phases)).astype(np.int64)


def harmonic_rows(omega: jax.Array, n_phases: int, segment: jax.Array, n_segments: int) -> jax.Array:
    """[..., h]: the frequency of the padded transform that is nearest to each harmonic."""
    length = PADDING * n_segments
    harmonic = jnp.expand_dims(harmonic_numbers(n_phases).astype(float), range(omega.ndim))
    return jnp.rint(-omega[..., None] * harmonic * segment * length / (2 * np.pi)).astype(jnp.int32) % length


def orbit_kernel(
    amplitude: jax.Array, orbit: dict[str, jax.Array], n_phases: int, phase: Any, origin: Any, n_bins: int, n_terms: int
) -> jax.Array:
    """E_h(κA) for a plane whose first row is at φ = -`phase` and first column at `origin`: [h, κ]."""
    wavenumber = 2 * np.pi * np.arange(n_terms) / n_bins
    theta = 2 * np.pi * np.arange(2 * n_phases) / (2 * n_phases) + phase
    recession = jnp.cos(theta) + orbit["ecc"] * jnp.cos(2 * theta - orbit["argp"]) if orbit else jnp.cos(theta)
    angle = (fusion_barrier(origin - amplitude * recession)[:, None] * wavenumber[None]).astype(jnp.float32)
    cos, sin = fusion_barrier(
        (
            fast_numpy.cos(angle.astype(float)).astype(jnp.float32),
            fast_numpy.sin(angle.astype(float)).astype(jnp.float32),
        )
    )
    series = jnp.fft.fft(lax.complex(cos, sin), axis=0)[harmonic_numbers(n_phases)]
    # The sinc is the average over a bin, which is what reading the nearest bin amounts to.
    return series * (np.sinc(wavenumber / (2 * np.pi)) / (2 * n_phases)).astype(np.complex64)[None]


def gated(table: Table, sums: jax.Array, count_scale: jax.Array, gate: jax.Array) -> tuple[jax.Array, jax.Array]:
    """From `sums[kind, ...]`: z, and whether the number count reaches the `gate`, which may be -inf."""
    if len(sums) == 1:
        return sums[0], jnp.ones(sums[0].shape, bool)
    z_count, gate = sums[1] * count_scale, gate.astype(jnp.float32)
    return jnp.where(gate > -jnp.inf, jnp.minimum(sums[0], table.z_cap_from_count(z_count)), sums[0]), z_count >= gate
