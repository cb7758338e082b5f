"""The weighted power, the weighted number count and z of templates in one spectrogram."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.data.correlations import bin_correlations
from cwtracks.data.detectors import antenna_patterns, polarisations
from cwtracks.data.median import COUNT_THRESHOLD
from cwtracks.data.sfts import SFTs, Window
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.errors import InputError
from cwtracks.kernels.device import batch_size
from cwtracks.kernels.tracks import BLOCK, EXACT_BATCH, Orbit, Tracks
from cwtracks.models.base import Model, Templates, take
from cwtracks.statistic.base import TINY, Injector, Outlook, PartScores, Response, Scores, Settings, Statistic
from cwtracks.statistic.power import sums
from cwtracks.statistic.power.noise import captured_power, noise_model, z_cap_from_count
from cwtracks.statistic.power.response import efficiency, signal_inflation, steady_outlook
from cwtracks.statistic.power.strips import REMOVED, CleanedStrips, Strips
from cwtracks.statistic.power.sums import Sums
from cwtracks.statistic.signal import STRIP, Signal, Waveform
from cwtracks.statistic.table import PAD, Rows, Table
from cwtracks.statistic.tail import GaussianNoise

KEPT_WEIGHTS = 256  # patches of sky


class WeightedPower(Statistic):
    """Eq. (3), with the weights of Eq. (4). Each detector's rows are padded to whole blocks with weightless ones."""

    name = "power"

    def __init__(self, spectrogram: Spectrogram, model: Model, settings: Settings, sfts: SFTs | None) -> None:
        super().__init__(spectrogram, model, settings, sfts)
        self._noise = noise_model(spectrogram)
        counts = np.bincount(spectrogram.detector)
        padded = -(-counts // BLOCK) * BLOCK
        ends = np.cumsum(counts)
        source = np.concatenate([np.arange(n) + start for n, start in zip(padded, ends - counts, strict=True)])
        self._real = source < np.repeat(ends, padded)
        self._source = np.minimum(source, np.repeat(ends - 1, padded))  # the SFT behind each row

        self._first_bin = spectrogram.first_bin - PAD
        self._mean = jnp.asarray(np.pad(self._noise.mean, ((0, 0), (PAD, PAD)), "edge"), jnp.float32)
        table = np.full((len(source), spectrogram.power.shape[1] + 2 * PAD), 2, np.float32)
        self._cleaned = spectrogram.removed is not None
        power = spectrogram.power
        table[self._real, PAD:-PAD] = (
            power if spectrogram.removed is None else np.where(spectrogram.removed, REMOVED, power)
        )
        self._power = jnp.asarray(table)

        states, lags = spectrogram.states, self._noise.covariance.shape[1]
        orbit = Orbit(spectrogram.time - model.run.middle, states.velocity.T, states.position.T)
        self._rows = Rows(
            orbit=jax.tree.map(lambda x: jnp.asarray(x[self._source], jnp.float32), orbit),
            filled=np.flatnonzero(self._real),
            time=spectrogram.time,
            detector=spectrogram.detector,
            velocity=states.velocity,
            n_detectors=len(spectrogram.detectors),
        )
        spare = np.pad(self._source, (0, lags), "edge")
        tensor = (states.tensor * np.sqrt(spectrogram.noise_weights)).T[spare] * np.pad(self._real, (0, lags))[:, None]
        self._tensor = jnp.asarray(tensor, jnp.float32)
        self._spread = [
            jnp.asarray(x, jnp.float32) for x in (self._noise.variance, self._noise.covariance[..., self._source])
        ]
        with jax.enable_x64():
            self._exact_orbit = jax.tree.map(lambda x: jnp.asarray(x[spare]), orbit)
        self._bin_correlations = bin_correlations(spectrogram.window)
        # Shared with the copies that hold injections, which change the power alone.
        self._patch_weights: dict[tuple[float, ...], tuple[jax.Array, float]] = {}

    @classmethod
    def settings_in(cls, search: Settings) -> Settings:
        return {}

    def table(self, centre: Templates) -> Table:
        key = tuple(value.item() for value in centre.values())
        if key not in self._patch_weights:
            if len(self._patch_weights) >= KEPT_WEIGHTS:
                self._patch_weights.clear()
            total = self._totals(centre)
            values = self._weights(centre)[self._source] * self._real * (total.weight / np.sqrt(total.noise_variance))
            count_scale = float(np.sqrt(total.noise_variance / total.above_variance))
            self._patch_weights[key] = jnp.asarray(values, jnp.float32), count_scale
        weights, count_scale = self._patch_weights[key]
        return Table(
            model=self.model,
            rows=self._rows,
            first_bin=self._first_bin,
            values=self._power,
            mean=self._mean,
            weights=weights,
            count_scale=count_scale,
            bin_correlations=self._bin_correlations,
            excess=_cleaned_excess if self._cleaned else _excess,
            z_cap_from_count=z_cap_from_count,
        )

    def score(self, p: Templates) -> Scores:
        return self._sums(p, _over_all, self._cleaned).scores

    def score_parts(self, p: Templates, stretches: int) -> PartScores:
        # Parts are made of whole blocks, each of which is of one detector.
        data, middles = self.spectrogram, self._source[BLOCK // 2 :: BLOCK]
        order = np.argsort(data.time[middles], kind="stable")
        weight = np.add.reduceat(data.noise_weights, self._source[::BLOCK])[order]
        stretch = np.empty(len(middles), np.int64)
        stretch[order] = (np.cumsum(weight) - weight / 2) / weight.sum() * stretches
        times, detectors = ([label == k for k in np.unique(label)] for label in (stretch, data.detector[middles]))
        parts = self._sums(p, lambda x: np.stack([_over_all(x[part]) for part in times + detectors]), self._cleaned)
        in_time, by_detector = Sums(*(x[: len(times)] for x in parts)), Sums(*(x[len(times) :] for x in parts))
        total = Sums(*(x.sum(axis=0) for x in by_detector))
        due = total.z * np.sqrt(by_detector.noise_variance / np.maximum(total.noise_variance, TINY))
        return PartScores(in_time.z, by_detector.z, due)

    def z_by_sft(self, one: Templates) -> np.ndarray:
        data, total = self.spectrogram, self._totals(one, self._cleaned)
        column = self.columns(one)
        excess = data.power[np.arange(len(column)), column] - self._noise.mean[0][column]
        weights = self._weights(one) * self.kept(one)
        scale = self._totals(one).weight  # `weights` sum to one over all SFTs, removed or not
        return np.asarray(weights * excess * scale / np.sqrt(max(total.noise_variance, TINY)))

    def noise(self, one: Templates) -> GaussianNoise:
        return GaussianNoise.of(self._weights(one), self.deviation(one) ** 2)

    def response(self, one: Templates) -> Response:
        data, weights, deviation = self.spectrogram, self._weights(one), self.deviation(one)
        a, b = antenna_patterns(data.states.tensor, one["alpha"][0], one["sin_delta"][0])
        products = np.stack([a * a, b * b, a * b]) * (weights * data.noise_weights)
        # Eq. (23), but a non-central χ² with two degrees of freedom has the variance 4 + 4ρ².
        variance_per_z = 4 * (products[:2] * weights).sum() / products[:2].sum() / deviation
        return Response(
            z_per_pattern=efficiency(data.window) * data.tsft * products.sum(axis=1) / deviation,  # Eq. (22)
            variance_per_z=float(variance_per_z) * self._overlap_inflation,
        )

    def mean_z_at_unit_depth(self, signal: Signal) -> float:
        data = self.spectrogram
        # Eq. (25), with the polarisations in quadrature.
        rho_squared = efficiency(data.window) * data.tsft * data.noise_weights * np.abs(signal.response(data)) ** 2
        return float((self._weights(signal.p) * rho_squared).sum() / self.deviation(signal.p))

    def injector(self, sfts: SFTs) -> Injector:
        strips = (CleanedStrips if sfts.cleaning else Strips)(sfts, self.spectrogram)
        return lambda wave, h0: self._with_strips(self._power, wave, strips.normalised(wave, h0))

    def without_noise(self, wave: Waveform, h0_squared: float) -> "WeightedPower":
        data = self.spectrogram
        # No running median acts here, so take off what it would.
        h0_squared *= efficiency(data.window) / captured_power(data.window)
        power = np.abs(wave.strips) ** 2 * (4 * h0_squared / (data.tsft * data.psd))[:, None]  # Eq. (6)
        columns = np.clip(wave.first_bins[:, None] + np.arange(STRIP) - data.first_bin, 0, data.power.shape[1] - 1)
        level = jnp.broadcast_to(self._mean[0], self._power.shape)
        return self._with_strips(level, wave, self._noise.mean[0][columns] + power)

    @classmethod
    def outlook(cls, settings: Settings, n_sfts: float, tsft: float, window: Window, overlap: float) -> Outlook:
        return steady_outlook(n_sfts, tsft, window, overlap)

    def deviation(self, one: Templates) -> float:
        """The paper's σ_G, Eq. (14), for one template."""
        total = self._totals(one)
        return float(math.sqrt(total.noise_variance) / total.weight)

    @cached_property
    def _overlap_inflation(self) -> float:
        return signal_inflation(self.spectrogram)

    def _weights(self, one: Templates) -> np.ndarray:
        return self.spectrogram.weights(one["alpha"][0], one["sin_delta"][0])

    def _with_strips(self, power: jax.Array, wave: Waveform, strips: np.ndarray) -> "WeightedPower":
        """A copy that holds `power`, with each SFT's row of `strips` in the place of the waveform's."""
        other = copy.copy(self)
        columns = (wave.first_bins[self._source] - self._first_bin).astype(np.int32)
        other._power = _paste(power, columns, strips[self._source].astype(np.float32))
        return other

    def _totals(self, one: Templates, cleaned: bool = False) -> Sums:
        """By default as if nothing had been removed, which is what a whole patch of sky is scaled by."""
        return Sums(*(x[0] for x in self._sums(one, _over_all, cleaned)))

    def _sums(self, p: Templates, combine: Callable[[np.ndarray], np.ndarray], cleaned: bool) -> Sums:
        """`combine` maps the sums of each block, as [block, template], to [..., template]."""
        found = [[combine(np.empty((len(self._source) // BLOCK, 0)))] * len(Sums._fields)]
        total, size = len(p["f0"]), batch_size(8 * len(self._source), EXACT_BATCH)
        for first in range(0, total, size):
            part = take(p, np.minimum(first + np.arange(size), total - 1))
            basis = polarisations(part["alpha"], part["sin_delta"]).astype(np.float32)
            with jax.enable_x64():
                tracks = Tracks.of(self.model, part, self._first_bin, np.float64)
                followed = sums.follow(self.model, tracks, basis, self._exact_orbit, self._tensor)
            blocks, lowest, highest = sums.block_sums(*followed, self._power, self._mean, *self._spread, cleaned)
            outside = (np.asarray(lowest) < PAD) | (np.asarray(highest) >= self._power.shape[1] - PAD)
            if outside.any():
                raise InputError(
                    f"model: the track at {part['f0'][outside.argmax()]:.6f} Hz leaves the bins that were read. "
                    "A model's tracks must reach furthest at the ends of its ranges."
                )
            found.append([combine(np.asarray(x))[..., : total - first] for x in blocks])
        return Sums(*(np.concatenate(batches, axis=-1) for batches in zip(*found, strict=True)))


def _over_all(blocks: np.ndarray) -> np.ndarray:
    return np.asarray(blocks.sum(axis=0, dtype=np.float64))


def _excess(power: jax.Array, mean: jax.Array, count: Any) -> jax.Array:
    above = (power > COUNT_THRESHOLD).astype(power.dtype)
    return jnp.where(count, above - mean[1][None], power - mean[0][None])


def _cleaned_excess(power: jax.Array, mean: jax.Array, count: Any) -> jax.Array:
    return jnp.where(power < 0, 0, _excess(power, mean, count))


@jax.jit
def _paste(table: jax.Array, columns: jax.Array, strips: jax.Array) -> jax.Array:
    return jax.vmap(lambda row, column, strip: jax.lax.dynamic_update_slice(row, strip, (column,)))(
        table, columns, strips
    )
