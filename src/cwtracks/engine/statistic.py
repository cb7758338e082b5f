"""The weighted power, the weighted number count and z of templates in one spectrogram."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.data.detectors import polarisations
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.engine import kernels
from cwtracks.engine.device import batch_size
from cwtracks.engine.noise import noise_model
from cwtracks.errors import InputError
from cwtracks.models.base import Model, Templates, direction, take
from cwtracks.models.probes import Probes, spread

PAD = 10  # empty columns at each end, for the lanes of a run that lie past its last template
EXACT_BATCH = 16


@dataclass(frozen=True)
class Scores:
    """Made from the sums of `kernels.block_sums`, with the kind of sum on the first axis."""

    sums: np.ndarray

    @property
    def power(self) -> np.ndarray:
        return np.asarray(self.sums[1] / self.sums[0])

    @property
    def number_count(self) -> np.ndarray:
        return np.asarray(self.sums[4] / self.sums[0])

    @property
    def z(self) -> np.ndarray:
        return np.asarray((self.sums[1] - self.sums[2]) / np.sqrt(self.sums[3]))

    @property
    def z_count(self) -> np.ndarray:
        """The number count in standard deviations above its mean in Gaussian noise."""
        return np.asarray((self.sums[4] - self.sums[5]) / np.sqrt(self.sums[6]))


@dataclass(frozen=True)
class Weights:
    """One set of weights for a patch of sky, scaled so that the weighted excess of power is z."""

    values: jax.Array
    count_scale: float  # turns the weighted excess of number count into standard deviations


class Statistic:
    """A spectrogram on the device. Each detector's rows are padded to whole blocks with weightless ones."""

    def __init__(self, spectrogram: Spectrogram, model: Model) -> None:
        self.spectrogram, self.model, self.noise = spectrogram, model, noise_model(spectrogram)
        counts = np.bincount(spectrogram.detector)
        padded = -(-counts // kernels.BLOCK) * kernels.BLOCK
        ends = np.cumsum(counts)
        source = np.concatenate([np.arange(n) + start for n, start in zip(padded, ends - counts, strict=True)])
        self._real = source < np.repeat(ends, padded)
        self.source = np.minimum(source, np.repeat(ends - 1, padded))
        """The SFT behind each row."""

        self.first_bin = spectrogram.first_bin - PAD
        self.mean = jnp.asarray(np.pad(self.noise.mean, ((0, 0), (PAD, PAD)), "edge"), jnp.float32)
        table = np.full((len(source), spectrogram.power.shape[1] + 2 * PAD), 2, np.float32)
        table[self._real, PAD:-PAD] = spectrogram.power
        self.power = jnp.asarray(table)

        states, lags = spectrogram.states, self.noise.covariance.shape[1]
        orbit = kernels.Orbit(spectrogram.time - model.run.middle, states.velocity.T, states.position.T)
        self._orbit = jax.tree.map(lambda x: jnp.asarray(x[self.source], jnp.float32), orbit)
        spare = np.pad(self.source, (0, lags), "edge")
        tensor = (states.tensor * np.sqrt(spectrogram.noise_weights)).T[spare] * np.pad(self._real, (0, lags))[:, None]
        self._tensor = jnp.asarray(tensor, jnp.float32)
        self._spread = [
            jnp.asarray(x, jnp.float32) for x in (self.noise.variance, self.noise.covariance[..., self.source])
        ]
        with jax.enable_x64():
            self._exact_orbit = jax.tree.map(lambda x: jnp.asarray(x[spare]), orbit)

    @cached_property
    def probes(self) -> Probes:
        """SFTs spread evenly in noise weight."""
        data = self.spectrogram
        order = np.argsort(data.time, kind="stable")
        cumulative = np.cumsum(data.noise_weights[order])
        rows = order[np.searchsorted(cumulative, spread(48) * cumulative[-1])]
        t = data.time[rows] - self.model.run.middle
        return Probes(t, data.states.velocity[:, rows], data.states.position[:, rows])

    def with_power(self, first_bins: np.ndarray, strips: np.ndarray) -> "Statistic":
        """A copy in which each SFT's power from its `first_bins` on is its row of `strips`."""
        other = copy.copy(self)
        columns = (first_bins[self.source] - self.first_bin).astype(np.int32)
        other.power = _paste(self.power, columns, strips[self.source].astype(np.float32))
        return other

    def without_noise(self) -> "Statistic":
        """A copy in which every bin holds its mean power."""
        other = copy.copy(self)
        other.power = jnp.broadcast_to(self.mean[0], self.power.shape)
        return other

    def score(self, p: Templates) -> Scores:
        """The paper's statistic: tracks in float64, and each template's own weights."""
        return self.score_parts(p, lambda blocks: blocks.sum(axis=0, dtype=np.float64))

    def score_parts(self, p: Templates, combine: Callable[[np.ndarray], np.ndarray]) -> Scores:
        """Scores of parts of the data. `combine` maps sums as [block, template] to [..., template].

        Block k holds the SFTs `source[k * BLOCK : (k + 1) * BLOCK]`, all of one detector.
        """
        found = [np.array([combine(np.empty((len(self.source) // kernels.BLOCK, 0)))] * 7)]
        total, size = len(p["f0"]), batch_size(8 * len(self.source), EXACT_BATCH)
        for first in range(0, total, size):
            part = take(p, np.minimum(first + np.arange(size), total - 1))
            basis = polarisations(part["alpha"], part["sin_delta"]).astype(np.float32)
            with jax.enable_x64():
                followed = kernels.follow(
                    self.model, self._tracks(part, np.float64), basis, self._exact_orbit, self._tensor
                )
            sums, lowest, highest = kernels.block_sums(*followed, self.power, self.mean, *self._spread)
            outside = (np.asarray(lowest) < PAD) | (np.asarray(highest) >= self.power.shape[1] - PAD)
            if outside.any():
                raise InputError(
                    f"model: the track at {part['f0'][outside.argmax()]:.6f} Hz leaves the bins that were read. "
                    "A model's tracks must reach furthest at the ends of its ranges."
                )
            found.append(np.array([combine(np.asarray(blocks)) for blocks in sums])[..., : total - first])
        return Scores(np.concatenate(found, axis=-1))

    def weights(self, centre: Templates) -> Weights:
        """The weights of the one template in `centre`."""
        sums = self.score(centre).sums[:, 0]
        weights = self.spectrogram.weights(centre["alpha"][0], centre["sin_delta"][0])
        values = weights[self.source] * self._real * (sums[0] / np.sqrt(sums[3]))
        return Weights(jnp.asarray(values, jnp.float32), float(np.sqrt(sums[3] / sums[6])))

    def slide(
        self, p: Templates, weights: Weights, width: int = 1, slides: float = 0, count: bool = False
    ) -> np.ndarray:
        """z, or if `count` the number count's z, of each template and of those above it: [template, width].

        All take the shape of the track `slides` bins above the template.
        """
        total, done = len(p["f0"]), 0
        out = np.empty((total, width), np.float32)
        shaped = {**p, "f0": p["f0"] + slides / self.model.run.tsft}
        sizes = self.batches(width)
        while done < total:
            # The largest batch that is at least three quarters full.
            size = next((n for n in sizes if 4 * (total - done) >= 3 * n), sizes[-1])
            tracks = self._tracks(take(shaped, np.minimum(done + np.arange(size), total - 1)), np.float32, slides)
            sums = kernels.slide(self.model, width, tracks, self._orbit, self.power, self.mean, weights.values, count)
            out[done : done + size] = np.asarray(sums)[: total - done]
            done += size
        return out * np.float32(weights.count_scale) if count else out

    @staticmethod
    def batches(width: int) -> tuple[int, ...]:
        """A few sizes of batch, largest first: more would mean more compilation, and fewer more padding."""
        large = batch_size(4 * max(width, kernels.BLOCK), 64)
        return (large, large // 4) if width > 1 else (large, large // 4, large // 32)

    def _tracks(self, p: Templates, dtype: type, slides: float = 0) -> kernels.Tracks:
        origin = p["f0"] * self.model.run.tsft - self.first_bin - slides + 0.5
        tracks = kernels.Tracks(p, direction(p), origin)
        return kernels.Tracks(*jax.tree.map(lambda x: x.astype(dtype), tracks))


@jax.jit
def _paste(table: jax.Array, columns: jax.Array, strips: jax.Array) -> jax.Array:
    return jax.vmap(lambda row, column, strip: jax.lax.dynamic_update_slice(row, strip, (column,)))(
        table, columns, strips
    )
