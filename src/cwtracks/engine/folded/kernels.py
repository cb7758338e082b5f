"""The Fourier transforms that give z for a whole plane. The sweep and the near search share them.

Let y_s(x) be the weighted sum of the table's rows in segment s, at time t_s and bin x. A binary's track is x0 + D_s - A
cos(Ω t_s - φ), where D_s is the Doppler shift and A the amplitude, in bins. The sum of y along it is

    Σ_κ e^{iκ x0} Σ_h e^{-ihφ} E_h(κA) Σ_s Y_s(κ) e^{iκ D_s} e^{ihΩ t_s},

where Y is the transform of y along the frequency and E_h is the h-th harmonic of e^{-iκA cos θ}. The last sum is the
h-th harmonic of the data folded at Ω, and one transform in time gives it for every period. The other two sums are one
two-dimensional transform. A spin-down adds to D, and an eccentricity changes only E.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Complex, Float, Integer, Shaped
from cwtracks.bank.lattice import Resolution
from cwtracks.kernels.device import gpu_bytes
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import ordered_sum
from cwtracks.kernels.trig import fast_numpy
from cwtracks.statistic.table import COUNT, POWER, Table

# The transform in time is padded to this many times its length. Reading its nearest sample then loses at most 3 %.
PADDING = 4

Spectra = Complex[Array, "detector kind term segment"]
Twiddles = Complex[Array, "offset segment"]
Scalar = Float[Array, ""]


def segment_spectra(
    values: Callable[..., Array], weights: Array, members: Array, present: Array, n_terms: int, points: int
) -> Spectra:
    """Return the first `n_terms` of Y for each segment. They serve all points of a patch.

    `members` and `present` are those of FoldSegments. `values(slot)` returns the table's rows in one slot of every
    segment, as [kind, detector, segment, bin]. If the table has several `points` to a bin, they take the place of the
    kinds, and are averaged into one kind after a shift for their place within the bin.
    """

    def add(total: jax.Array, slot: jax.Array) -> tuple[jax.Array, None]:
        return total + fusion_barrier(weights[members[slot]] * present[slot])[None, :, :, None] * values(slot), None

    shape = jax.eval_shape(values, 0).shape
    total, _ = lax.scan(add, jnp.zeros(shape, jnp.float32), jnp.arange(len(members)))  # y, summed slot by slot
    spectra = jnp.fft.rfft(total)[..., :n_terms]
    if points > 1:
        # Point j lies j / `points` of a bin above the bin's first, and a shift in frequency is a ramp in phase.
        ramps = np.exp(-2j * np.pi * np.outer(np.arange(points), np.arange(n_terms)) / (points * shape[-1])) / points
        spectra = ordered_sum(spectra * ramps.astype(np.complex64)[:, None, None])[None]
    return spectra.transpose(1, 0, 3, 2)


def twiddles(number: Shaped[np.ndarray, " segment"]) -> Twiddles:
    """Return the phase factors that offset each of the PADDING short transforms in `harmonics`.

    For the segment with the `number` s, of n segments, the factor of offset j is exp(-2πi j s / (PADDING n)).
    """
    return np.exp(-2j * np.pi * np.arange(PADDING)[:, None] * number / (PADDING * len(number))).astype(np.complex64)


def harmonics(
    spectra: Spectra, turns: Float[Array, "detector segment"], twiddles: Twiddles
) -> Complex[Array, "kind term offset frequency"]:
    """Undo one point's Doppler shift, and transform in time. This gives the sum over s for every Ω and h.

    `turns` is the shift D as a fraction of the bins that were transformed. A transform padded with zeros equals PADDING
    short ones that are offset in frequency, and those fit the cache. So sample k of the padded transform is at the
    offset k % PADDING and the frequency k // PADDING.
    """
    term = jnp.arange(spectra.shape[2], dtype=jnp.float32)[None, :, None]
    angle = 2 * np.pi * fusion_barrier(turns.astype(jnp.float32))[:, None] * term
    cos, sin = fusion_barrier((fast_numpy.cos(angle), fast_numpy.sin(angle)))
    # This is Y_s(κ) e^{iκ D_s}, summed over the detectors k.
    series = fusion_barrier(ordered_sum([spectra[k] * lax.complex(cos[k], sin[k])[None] for k in range(len(spectra))]))
    return jnp.fft.fft(series[:, :, None] * twiddles[None, None])


def signed_numbers(count: int) -> Integer[np.ndarray, " number"]:
    """Return the numbers of so many harmonics or segments, in the order of a Fourier transform: 0, 1, ..., -2, -1."""
    return np.rint(np.fft.fftfreq(count, 1 / count)).astype(np.int64)


def harmonic_rows(omega: Array, n_phases: int, segment: Scalar, n_segments: int) -> Integer[Array, "... harmonic"]:
    """Return the sample of the padded transform in time that is nearest to each harmonic of each `omega`.

    `segment` is the duration of a segment, in seconds.
    """
    length = PADDING * n_segments
    # Sample k of the transform is the sum with exp(-2πi k s / length), which must equal exp(i h Ω s × segment).
    harmonic = jnp.expand_dims(signed_numbers(n_phases).astype(float), range(omega.ndim))
    return jnp.rint(-omega[..., None] * harmonic * segment * length / (2 * np.pi)).astype(jnp.int32) % length


def orbit_kernel(
    amplitude: Scalar,
    orbit: dict[str, Scalar],
    phase: Scalar,
    origin: Scalar,
    n_phases: int,
    wavenumber: Float[np.ndarray, " term"],
    resolution: Resolution,
) -> Complex[Array, "harmonic term"]:
    """Return E_h(κA) times the filter's response, for a plane that starts at φ = -`phase` and at x0 = `origin`."""
    # The harmonics come from transforming one orbit. It is sampled at twice `n_phases` angles, to limit aliasing.
    theta = 2 * np.pi * np.arange(2 * n_phases) / (2 * n_phases) + phase
    # The source's velocity along the line of sight, in units of its amplitude and to first order in the eccentricity.
    recession = jnp.cos(theta) + orbit["ecc"] * jnp.cos(2 * theta - orbit["argp"]) if orbit else jnp.cos(theta)
    angle = (fusion_barrier(origin - amplitude * recession)[:, None] * wavenumber[None]).astype(jnp.float32)
    cos, sin = fusion_barrier([f(angle.astype(float)).astype(jnp.float32) for f in (fast_numpy.cos, fast_numpy.sin)])
    series = jnp.fft.fft(lax.complex(cos, sin), axis=0)[signed_numbers(n_phases)]
    return series * (resolution.response(wavenumber) / (2 * n_phases)).astype(np.complex64)[None]


def inverse_transform(terms: Complex[Array, "... harmonic term"], n_out: int) -> Float[Array, "... phase frequency"]:
    """Return the sums over h and κ at every orbital phase and at `n_out` frequencies, divided by their number."""
    if gpu_bytes():  # Padding with zeros only after the first transform saves a GPU traffic. A CPU is quicker with one.
        return jnp.fft.irfft(jnp.fft.ifft(terms, axis=-2), n_out)
    return jnp.fft.irfft2(terms, (terms.shape[-2], n_out))


def filtered_z(
    table: Table, sums: Float[Array, "kind ..."], count_scale: Float[Array, "..."], min_count: Scalar
) -> tuple[Array, Array]:
    """Return the z to rank by, and whether the number count reaches `min_count`.

    Unless `min_count` is -inf, z is capped by the number count, so that an artefact cannot crowd out a signal.
    """
    if len(sums) == 1:  # There is no number count.
        return sums[POWER], jnp.ones(sums[POWER].shape, bool)
    z_count, min_count = sums[COUNT] * count_scale, min_count.astype(jnp.float32)
    z = jnp.where(min_count > -jnp.inf, jnp.minimum(sums[POWER], table.z_cap_from_count(z_count)), sums[POWER])
    return z, z_count >= min_count
