"""The kernels of the exact statistic: float64 tracks, and each template's own weights."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.data.median import COUNT_THRESHOLD
from cwtracks.kernels.calls import Kernel, quick_to_compile
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import BLOCK, each_of, in_order, in_steps, over_stripes, read, sliced, stripes_of
from cwtracks.kernels.tally import note_work
from cwtracks.kernels.tracks import EXACT_BATCH, DetectorMotion, columns
from cwtracks.kernels.unit_cube import FIXED
from cwtracks.models.base import Model
from cwtracks.physics.antenna import antenna_patterns
from cwtracks.statistic.base import Scores
from cwtracks.statistic.batches import Batch
from cwtracks.statistic.table import PAD, InjectionStrips

LOOK_UP_BYTES = 32  # the column, the weight, the power and their products


class PowerSums(NamedTuple):
    """Weighted sums along tracks. The weights are those of Eq. (4), and `weight` is what makes them sum to one."""

    weight: Any
    power: Any
    noise_mean: Any  # Eq. (13), with the running median's bias
    noise_variance: Any  # Eq. (14), with the running median and the covariance of overlapping SFTs
    above: Any  # the number count, Eq. (7)
    above_mean: Any
    above_variance: Any

    @property
    def z(self) -> np.ndarray:
        return _ratio(self.power - self.noise_mean, np.sqrt(self.noise_variance), 0)

    @property
    def scores(self) -> Scores:
        z_count = _ratio(self.above - self.above_mean, np.sqrt(self.above_variance), 0)
        power, count = (_ratio(x, self.weight, np.nan) for x in (self.power, self.above))
        return Scores(self.z, rank=self.z, veto=z_count, columns={"power": power, "number_count": count})


def _ratio(top: np.ndarray, bottom: np.ndarray, empty: float) -> np.ndarray:
    """Cleaning can leave nothing of a track."""
    return np.asarray(np.divide(top, bottom, out=np.full(np.shape(top), float(empty)), where=bottom > 0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PowerData:
    """On the device. `orbit` and `tensor` have a spare row for each lag of the `covariance`."""

    model: Model = field(metadata=FIXED)
    orbit: DetectorMotion  # float64
    tensor: Any  # [row, 6], times the root of the noise weight
    power: Any  # [row, column]; negative where cleaning has removed it
    n_columns: Any  # as in Table
    injection_strips: InjectionStrips | None
    mean: Any  # these three are those of NoiseModel
    variance: Any
    covariance: Any


@Kernel
def totals(band: PowerData, batch: Batch, count: Any, *, cleaned: bool) -> tuple[PowerSums, Any]:
    """The sums of the first `count` templates, and whether each leaves the table."""
    return _totals(band, batch, count, cleaned, len(batch.injection_index) // 2)


def _totals(band: PowerData, batch: Batch, count: jax.Array, cleaned: bool, widest: int) -> tuple[PowerSums, jax.Array]:
    n_rows, step = len(band.power), step_size(LOOK_UP_BYTES * len(band.power), widest, EXACT_BATCH)

    def stripe(start: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Every template in turn, while its rows are in the cache."""

        def some(part: Batch) -> tuple[jax.Array, jax.Array]:
            blocks, outside = _stripe(band, part, start, cleaned)
            return in_order(fusion_barrier(jnp.stack(blocks, axis=1)).astype(jnp.float64)).T, outside

        return in_steps(some, batch, count, step)

    steps = -(-count // step)
    note_work(count, steps * min(step, len(batch.injection_index)))
    sums, outside = over_stripes(stripe, n_rows, LOOK_UP_BYTES * stripes_of(n_rows)[1] * step, steps)
    return PowerSums(*sums.T), outside


@Kernel
def by_block(band: PowerData, batch: Batch, _count: Any, *, cleaned: bool) -> tuple[PowerSums, Any]:
    """The same over each BLOCK of rows: [template, block]."""
    stripes, length = stripes_of(len(band.power))
    starts = length * jnp.arange(stripes, dtype=jnp.int32)
    sums, outside = lax.map(lambda start: _stripe(band, batch, start, cleaned), starts)
    return PowerSums(*(x.reshape(-1, x.shape[2]).T for x in sums)), outside.sum(axis=0)


@quick_to_compile
def view_weights(band: PowerData, batch: Batch, count: Any) -> tuple[jax.Array, jax.Array]:
    """The `weights` and the `count_scale` of a Table. They are scaled as if cleaning had removed nothing."""
    total = _totals(band, batch, count, False, len(batch.injection_index) // 8)[0]

    def weighted(view: tuple[jax.Array, jax.Array]) -> jax.Array:
        return _weights(tensor, view[0][None])[:, 0] * view[1]

    tensor, scale = band.tensor[: len(band.power)], (total.noise_variance**-0.5).astype(jnp.float32)
    weights = each_of(
        weighted, (batch.polarisations, scale), count, step_size(LOOK_UP_BYTES * len(tensor), len(scale)), None
    )
    return weights, jnp.sqrt(total.noise_variance / total.above_variance).astype(jnp.float32)


def _weights(tensor: jax.Array, polarisations: jax.Array) -> jax.Array:
    """a² + b² over the noise: [row, template]."""
    a, b = antenna_patterns(fusion_barrier(jnp.moveaxis(polarisations, 0, 2))[:, :, None], tensor[..., None])
    return jnp.asarray(a * a + b * b)


def _stripe(band: PowerData, batch: Batch, start: jax.Array, cleaned: bool) -> tuple[PowerSums, jax.Array]:
    (n_rows, n_columns), lags = band.power.shape, band.covariance.shape[1]
    length = stripes_of(n_rows)[1]
    orbit, tensor = sliced((band.orbit, band.tensor), start, length + lags)
    passed, weights = fusion_barrier((columns(band.model, batch.tracks, orbit), _weights(tensor, batch.polarisations)))
    rows = jnp.minimum(start + jnp.arange(length + lags, dtype=jnp.int32), n_rows - 1)[:, None]
    place = passed
    if layers := band.injection_strips:
        first = read(layers.first.ravel(), rows + n_rows * batch.injection_index[None])
        place = layers.place(passed, batch.injection_index[None], first, n_columns)
    here = passed[:length]
    s, *means = fusion_barrier(
        (read(band.power.ravel(), rows * n_columns + place), *(read(x, here) for x in band.mean))
    )
    if cleaned:
        weights = jnp.where(s < 0, 0, weights)
    w, s, covariance = weights[:length], s[:length], sliced(band.covariance, start, length, axis=3)

    def with_moments(value: jax.Array, kind: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        spread = band.variance[kind] * w
        for lag, (same, next_bin, further) in enumerate(covariance[kind][..., None], start=1):
            step = jnp.abs(passed[lag : lag + length] - here)
            spread += (
                2 * weights[lag : lag + length] * jnp.where(step == 0, same, jnp.where(step == 1, next_bin, further))
            )
        return w * value, w * means[kind], w * spread

    terms = fusion_barrier(PowerSums(w, *with_moments(s, 0), *with_moments((s > COUNT_THRESHOLD).astype(s.dtype), 1)))
    sums = PowerSums(*(in_order(term.reshape(-1, BLOCK, term.shape[1]).swapaxes(0, 1)) for term in terms))
    return sums, ((here.min(axis=0) < PAD) | (here.max(axis=0) >= band.n_columns - PAD)).astype(jnp.int32)
