"""The kernels that make the values of the engines' table from the normalised power, with or without injections."""

import jax
import jax.numpy as jnp

from cwtracks.arrays import Array, Float
from cwtracks.data.median import COUNT_THRESHOLD
from cwtracks.kernels.calls import quick_to_compile
from cwtracks.kernels.loops import read
from cwtracks.statistic.power.sums import PowerData
from cwtracks.statistic.recleaning import PerSignal, StripPower
from cwtracks.statistic.signal import STRIP, SFTWaveforms
from cwtracks.statistic.table import POWER, Count, InjectionStrips


def _excess(power: Float[Array, "row column"], mean: Float[Array, "2 #row column"]) -> Float[Array, "2 row column"]:
    """Return the power and the number count, Eq. (7), less their `mean` in noise. Removed cells give zero."""
    return jnp.where(power[None] < 0, 0, jnp.stack([power, (power > COUNT_THRESHOLD).astype(power.dtype)]) - mean)


@quick_to_compile
def table_values(band: PowerData) -> jax.Array:
    """Return the `values` of a Table without injections."""
    return _excess(band.power, band.mean[:, None])


@quick_to_compile
def with_injections(
    band: PowerData, sft_of_row: Array, first_bin: Count, first_bins: Array, strips: StripPower, noiseless: bool
) -> tuple[Float[Array, "row column"], InjectionStrips, Float[Array, "2 row column"]]:
    """Append the injections' `strips` to the data. Return the power, where the strips lie, and the table's values.

    `first_bin` is the frequency bin of column 0, and `first_bins` are those at which the strips begin. Normally the
    strips hold data plus signal. If `noiseless` they hold the signal alone, and all noise is replaced by its mean.
    """
    first = jnp.take(first_bins, sft_of_row, axis=1) - first_bin
    # In each row the strips are laid side by side. These are the data's columns that their cells stand for.
    columns = (first.T[..., None] + jnp.arange(STRIP, dtype=jnp.int32)[None, None]).reshape(len(sft_of_row), -1)
    mean = jnp.stack([read(x, columns) for x in band.mean])
    injected = read(strips.swapaxes(0, 1), sft_of_row).reshape(columns.shape) + jnp.where(noiseless, mean[POWER], 0)
    rest = jnp.where(noiseless, band.mean[POWER][None], band.power)
    values = jnp.concatenate([_excess(rest, band.mean[:, None]), _excess(injected, mean)], axis=2)
    return jnp.concatenate([rest, injected], axis=1), InjectionStrips(first, STRIP), values


@quick_to_compile
def noise_free_power(waves: SFTWaveforms, h0_squared: PerSignal, norm: Float[Array, " sft"]) -> StripPower:
    """Return the normalised power of the signals alone, Eq. (6), where `norm` is 4 / (T_SFT Sn)."""
    scale = (h0_squared[:, None] * norm[None]).astype(jnp.float32)
    return jnp.asarray((waves.strips.real**2 + waves.strips.imag**2) * scale[..., None])
