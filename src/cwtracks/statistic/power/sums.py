"""The kernels of the paper's exact statistic, with tracks in double precision and each template's own weights.

A *block* is ROW_BLOCK consecutive rows, which are summed in single precision. Blocks are added in double precision.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Float
from cwtracks.data.median import COUNT_THRESHOLD
from cwtracks.kernels.calls import Kernel, quick_to_compile
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import cpu_barrier, fusion_barrier
from cwtracks.kernels.loops import ROW_BLOCK, each_of, in_steps, ordered_sum, over_stripes, read, sliced, stripes_of
from cwtracks.kernels.tally import note_work
from cwtracks.kernels.tracks import EXACT_BATCH, DetectorMotion, columns
from cwtracks.kernels.unit_cube import STATIC
from cwtracks.models.base import Model
from cwtracks.physics.antenna import antenna_patterns
from cwtracks.statistic.base import Scores
from cwtracks.statistic.batches import Batch, Sum
from cwtracks.statistic.table import COUNT, PAD, POWER, Count, InjectionStrips

LOOK_UP_BYTES = 32  # working memory for one template and row: the column, the weight, the power and their products


class PowerSums(NamedTuple):
    """Weighted sums along tracks. The weights are those of Eq. (4), before they are divided by their sum, `weight`."""

    weight: Sum
    power: Sum  # Eq. (3)
    noise_mean: Sum  # Eq. (13), with the running median's bias
    noise_variance: Sum  # Eq. (14), with the running median and the covariance of overlapping SFTs
    number_count: Sum  # the weighted sum of Eq. (7)
    count_mean: Sum  # in noise
    count_variance: Sum  # in noise

    @property
    def z(self) -> np.ndarray:
        """Eq. (36), or 0 if cleaning has removed the whole track."""
        return _ratio(self.power - self.noise_mean, np.sqrt(self.noise_variance), empty=0)

    @property
    def scores(self) -> Scores:
        """The scores, with the weighted means of the power and of the number count as columns for users' tables."""
        z_count = _ratio(self.number_count - self.count_mean, np.sqrt(self.count_variance), empty=0)
        power, count = (_ratio(x, self.weight, empty=np.nan) for x in (self.power, self.number_count))
        return Scores(self.z, rank=self.z, veto=z_count, columns={"power": power, "number_count": count})


def _ratio(top: np.ndarray, bottom: np.ndarray, empty: float) -> np.ndarray:
    """Return top / bottom, or `empty` where `bottom` is zero because cleaning has removed the whole track."""
    return np.asarray(np.divide(top, bottom, out=np.full(np.shape(top), float(empty)), where=bottom > 0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PowerData:
    """One band's spectrogram on the device.

    `motion` and `tensor` have one extra row for each lag of the `covariance`, so that a stripe can read ahead.
    """

    model: Model = field(metadata=STATIC)
    motion: DetectorMotion  # in double precision
    tensor: Float[Array, "extended_row 6"]  # the detector's tensor, times the square root of the noise weight
    power: Float[Array, "row column"]  # negative in the cells that cleaning has removed
    n_columns: Count  # as in Table
    injection_strips: InjectionStrips | None
    # The remaining fields are those of NoiseModel, arranged in the table's rows and columns.
    mean: Float[Array, "2 bin"]
    variance: Float[Array, "2"]
    covariance: Float[Array, "2 lag 3 row"]


@Kernel
def totals(band: PowerData, batch: Batch, count: Count, *, cleaned: bool) -> tuple[PowerSums, jax.Array]:
    """Return the sums of the first `count` templates, and whether each one's track leaves the data.

    If `cleaned`, removed cells get no weight. Otherwise the weights and the moments in noise ignore the cleaning.
    """
    return _totals(band, batch, count, cleaned, widest=len(batch.injection_index) // 2)


def _totals(band: PowerData, batch: Batch, count: Count, cleaned: bool, widest: int) -> tuple[PowerSums, jax.Array]:
    """Return the `totals`, working on at most `widest` templates in one step."""
    n_rows, step = len(band.power), step_size(LOOK_UP_BYTES * len(band.power), widest, EXACT_BATCH)

    def stripe(start: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Sum one stripe for all templates, while its rows are in the cache."""

        def some(part: Batch) -> tuple[jax.Array, jax.Array]:
            blocks, outside = _stripe(band, part, start, cleaned)
            # Add the blocks in double precision. The result has the axes of the template and the kind of sum.
            return ordered_sum(cpu_barrier(jnp.stack(blocks, axis=1)).astype(jnp.float64)).T, outside

        return in_steps(some, batch, count, step)

    steps = -(-count // step)  # for the tally, which compares the templates asked for with those worked on
    note_work(count, steps * min(step, len(batch.injection_index)))
    sums, outside = over_stripes(stripe, n_rows, LOOK_UP_BYTES * stripes_of(n_rows)[1] * step, steps)
    return PowerSums(*sums.T), outside


@Kernel
def by_block(band: PowerData, batch: Batch, _count: Count, *, cleaned: bool) -> tuple[PowerSums, jax.Array]:
    """Return what `totals` does, but with a separate sum for each block, along the second axis."""
    stripes, length = stripes_of(len(band.power))
    starts = length * jnp.arange(stripes, dtype=jnp.int32)
    sums, outside = lax.map(lambda start: _stripe(band, batch, start, cleaned), starts)
    # Each sum has the axes stripe, block and template. Join the first two, and put the templates first.
    return PowerSums(*(x.reshape(-1, x.shape[2]).T for x in sums)), outside.sum(axis=0)


@quick_to_compile
def view_weights(band: PowerData, batch: Batch, count: Count) -> tuple[Float[Array, "view row"], Float[Array, " view"]]:
    """Return a Table's `weights` and `count_scale`, for sky patches centred on the first `count` templates.

    The weights are divided by σ_G, so that the table sums to z. This σ_G ignores the cleaning, which differs from track
    to track.
    """
    total, _ = _totals(band, batch, count, cleaned=False, widest=len(batch.injection_index) // 8)

    def weighted(view: tuple[jax.Array, jax.Array]) -> jax.Array:
        basis, inverse_deviation = view
        return _weights(tensor, basis[None])[:, 0] * inverse_deviation

    tensor, scale = band.tensor[: len(band.power)], (total.noise_variance**-0.5).astype(jnp.float32)
    step = step_size(LOOK_UP_BYTES * len(tensor), len(scale))
    weights = each_of(weighted, (batch.polarisations, scale), count, step, work=None)
    # The weights hold 1 / σ of the power, so the count needs the ratio of the two σ to be in units of its own.
    return weights, jnp.sqrt(total.noise_variance / total.count_variance).astype(jnp.float32)


def _weights(tensor: Float[Array, "row 6"], polarisations: Float[Array, "track 2 6"]) -> Float[Array, "row track"]:
    """Return the weights of Eq. (4), which are proportional to (a² + b²) / Sn."""
    a, b = antenna_patterns(fusion_barrier(jnp.moveaxis(polarisations, 0, 2))[:, :, None], tensor[..., None])
    return jnp.asarray(a * a + b * b)


def _stripe(band: PowerData, batch: Batch, start: jax.Array, cleaned: bool) -> tuple[PowerSums, jax.Array]:
    """Return the sums over each block of the stripe from row `start`, and whether each track leaves the data there."""
    (n_rows, n_columns), lags = band.power.shape, band.covariance.shape[1]
    length = stripes_of(n_rows)[1]
    # Arrays have the axes row and template. They run `lags` rows past the stripe, for the covariance of overlapping
    # SFTs.
    motion, tensor = sliced((band.motion, band.tensor), start, length + lags)
    track, weights = fusion_barrier((columns(band.model, batch.tracks, motion), _weights(tensor, batch.polarisations)))
    rows = jnp.minimum(start + jnp.arange(length + lags, dtype=jnp.int32), n_rows - 1)[:, None]
    # `place` is where the track's cell is stored: in its own column, or in the strip of the template's injection.
    place = track
    if strips := band.injection_strips:
        first = read(strips.first.ravel(), rows + n_rows * batch.injection_index[None])
        place = strips.place(track, batch.injection_index[None], first, n_columns)
    here = track[:length]
    cells = rows * n_columns + place
    # s is the normalised power, and `means` are the means in noise of the power and of the number count.
    s, *means = cpu_barrier((read(band.power.ravel(), cells), *(read(x, here) for x in band.mean)))
    if cleaned:
        # A negative power marks a cell that cleaning has removed.
        weights = jnp.where(s < 0, 0, weights)
    w, s, covariance = weights[:length], s[:length], sliced(band.covariance, start, length, axis=3)

    def with_moments(value: jax.Array, kind: int) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return each row's term in the weighted sum of `value`, in that sum's mean in noise, and in its variance."""
        spread = band.variance[kind] * w
        for lag, (same, next_bin, further) in enumerate(covariance[kind][..., None], start=1):
            # The covariance with a later, overlapping SFT depends on how many bins the track has moved by then.
            moved, later = jnp.abs(track[lag : lag + length] - here), weights[lag : lag + length]
            spread += 2 * later * jnp.where(moved == 0, same, jnp.where(moved == 1, next_bin, further))
        return w * value, w * means[kind], w * spread

    counted = (s > COUNT_THRESHOLD).astype(s.dtype)  # Eq. (7)
    terms = cpu_barrier(PowerSums(w, *with_moments(s, POWER), *with_moments(counted, COUNT)))
    # Add the ROW_BLOCK rows of each block.
    sums = PowerSums(*(ordered_sum(term.reshape(-1, ROW_BLOCK, term.shape[1]).swapaxes(0, 1)) for term in terms))
    return sums, ((here.min(axis=0) < PAD) | (here.max(axis=0) >= band.n_columns - PAD)).astype(jnp.int32)
