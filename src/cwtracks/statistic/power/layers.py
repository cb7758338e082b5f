"""The kernels that make the engines' table from the normalised power, with injections or without."""

from typing import Any

import jax
import jax.numpy as jnp

from cwtracks.data.median import COUNT_THRESHOLD
from cwtracks.kernels.calls import quick_to_compile
from cwtracks.kernels.loops import read
from cwtracks.statistic.power.sums import PowerData
from cwtracks.statistic.signal import STRIP, Waveforms
from cwtracks.statistic.table import InjectionStrips


def _excess(power: jax.Array, mean: jax.Array) -> jax.Array:
    return jnp.where(power[None] < 0, 0, jnp.stack([power, (power > COUNT_THRESHOLD).astype(power.dtype)]) - mean)


@quick_to_compile
def values_of(band: PowerData) -> jax.Array:
    return _excess(band.power, band.mean[:, None])


@quick_to_compile
def layered(
    band: PowerData, source: Any, first_bin: Any, first_bins: Any, strips: Any, noiseless: Any
) -> tuple[Any, InjectionStrips, jax.Array]:
    """The power, the layers and the table's values, with `strips[signal, SFT, STRIP]` in the place of the data.

    If `noiseless`, the strips are added to the mean of the noise instead. `source` is the SFT behind each row.
    """
    first = jnp.take(first_bins, source, axis=1) - first_bin
    columns = (first.T[..., None] + jnp.arange(STRIP, dtype=jnp.int32)[None, None]).reshape(len(source), -1)
    mean = jnp.stack([read(x, columns) for x in band.mean])
    own = read(strips.swapaxes(0, 1), source).reshape(columns.shape) + jnp.where(noiseless, mean[0], 0)
    rest = jnp.where(noiseless, band.mean[0][None], band.power)
    values = jnp.concatenate([_excess(rest, band.mean[:, None]), _excess(own, mean)], axis=2)
    return jnp.concatenate([rest, own], axis=1), InjectionStrips(first, STRIP), values


@quick_to_compile
def noise_free_power(waves: Waveforms, h0_squared: Any, per_h0_squared: Any) -> jax.Array:
    """Eq. (6), with `per_h0_squared[SFT]` in the place of the running median."""
    scale = (h0_squared[:, None] * per_h0_squared[None]).astype(jnp.float32)
    return jnp.asarray((waves.strips.real**2 + waves.strips.imag**2) * scale[..., None])
