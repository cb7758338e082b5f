"""The weighted power, the weighted number count and z of templates in one spectrogram."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from cwtracks.data.correlations import bin_correlations
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.kernels.calls import padded, upload
from cwtracks.kernels.loops import BLOCK, stripes_of, widened
from cwtracks.kernels.tracks import EXACT_BATCH, DetectorMotion
from cwtracks.models.base import Model, Templates
from cwtracks.physics.antenna import AntennaMatrix, polarisations
from cwtracks.statistic.base import Scores
from cwtracks.statistic.batches import Batch, in_batches
from cwtracks.statistic.detection import (
    TINY,
    DetectionStatistic,
    ExpectedSensitivity,
    Exposure,
    Injector,
    PartScores,
    Response,
    Settings,
)
from cwtracks.statistic.power import layers, sums
from cwtracks.statistic.power.noise import captured_power, noise_model, z_cap_from_count
from cwtracks.statistic.power.response import efficiency, signal_inflation, steady_outlook
from cwtracks.statistic.power.sums import PowerSums
from cwtracks.statistic.recleaning import REMOVED
from cwtracks.statistic.sft_injector import SFTInjector
from cwtracks.statistic.signal import Signal, Waveforms, amplitudes_of, templates_of
from cwtracks.statistic.table import PAD, Rows, Table
from cwtracks.statistic.tail import GaussianNoise


class WeightedPower(DetectionStatistic):
    """Eq. (3), with the weights of Eq. (4). Weightless rows fill up each detector's last block, and the last stripe."""

    name = "power"

    def __init__(self, spectrogram: Spectrogram, model: Model, settings: Settings, sfts: SFTs | None) -> None:
        super().__init__(spectrogram, model, settings, sfts)
        self._noise = noise_model(spectrogram)
        counts = np.bincount(spectrogram.detector)
        rows = -(-counts // BLOCK) * BLOCK
        self._n_blocks = rows.sum() // BLOCK  # that hold data
        rows[-1] += np.prod(stripes_of(int(rows.sum()))) - rows.sum()
        ends = np.cumsum(counts)
        source = np.concatenate([np.arange(n) + start for n, start in zip(rows, ends - counts, strict=True)])
        real = source < np.repeat(ends, rows)
        self._source = np.minimum(source, np.repeat(ends - 1, rows))  # the SFT behind each row

        self._first_bin, self._cleaned = spectrogram.first_bin - PAD, spectrogram.removed is not None
        power = np.full((len(source), spectrogram.power.shape[1] + 2 * PAD), 2, np.float32)
        removed = spectrogram.removed
        power[real, PAD:-PAD] = spectrogram.power if removed is None else np.where(removed, REMOVED, spectrogram.power)
        states, lags = spectrogram.states, self._noise.covariance.shape[1]
        spare = np.pad(self._source, (0, lags), "edge")
        orbit = DetectorMotion(spectrogram.time - model.run.middle, states.velocity.T, states.position.T)
        tensor = (states.tensor * np.sqrt(spectrogram.noise_weights)).T[spare] * np.pad(real, (0, lags))[:, None]
        mean, covariance = np.pad(self._noise.mean, ((0, 0), (PAD, PAD)), "edge"), self._noise.covariance
        moments = [x.astype(np.float32) for x in (widened(mean), self._noise.variance, covariance[..., self._source])]
        self._n_columns = np.int32(power.shape[1])
        exact_orbit = DetectorMotion(*(x[spare] for x in orbit))
        self._band = upload(
            sums.PowerData(
                model, exact_orbit, tensor.astype(np.float32), widened(power), self._n_columns, None, *moments
            )
        )
        self._orbit = upload(DetectorMotion(*(x[self._source].astype(np.float32) for x in orbit)))
        self._values: jax.Array | None = None
        # The last that were asked for, shared with the copies that hold injections.
        self._views: dict[bytes, tuple[jax.Array, jax.Array]] = {}
        self.rows = Rows(
            filled=np.flatnonzero(real),
            time=spectrogram.time,
            detector=spectrogram.detector,
            velocity=states.velocity,
            n_detectors=len(spectrogram.detectors),
            bin_correlations=bin_correlations(spectrogram.window),
        )

    @classmethod
    def settings_in(cls, search: Settings) -> Settings:
        return {}

    def table(self, centres: Templates, room: int = 1, injection_index: np.ndarray | None = None) -> Table:
        count, key = len(centres["f0"]), np.concatenate([[room], *centres.values()]).tobytes()
        if key not in self._views:
            self._views.clear()
            plain = replace(self._band, injection_strips=None)
            self._views[key] = sums.view_weights(
                plain, Batch.of(self.model, self._first_bin, centres, None, room), count
            )
        if self._values is None:
            self._values = layers.values_of(self._band)
        injection_index = padded(
            np.zeros(count, np.int32) if injection_index is None else injection_index.astype(np.int32), room
        )
        views = *self._views[key], injection_index, self._band.injection_strips
        return Table(
            self._orbit, float(self._first_bin), self._n_columns, self._values, *views, self.model, z_cap_from_count
        )

    def score(self, p: Templates, injection_index: np.ndarray | None = None) -> Scores:
        return self._sums(p, self._cleaned, injection_index).scores

    def score_parts(self, p: Templates, stretches: int) -> PartScores:
        # Parts are made of whole blocks, each of which is of one detector.
        data, middles = self.spectrogram, self._source[BLOCK // 2 :: BLOCK][: self._n_blocks]
        order = np.argsort(data.time[middles], kind="stable")
        weight = np.add.reduceat(data.noise_weights, self._source[::BLOCK][: self._n_blocks])[order]
        stretch = np.empty(len(middles), np.int64)
        stretch[order] = (np.cumsum(weight) - weight / 2) / weight.sum() * stretches
        times, detectors = ([label == k for k in np.unique(label)] for label in (stretch, data.detector[middles]))
        parts = self._part_sums(p, times + detectors)
        in_time, by_detector = (
            PowerSums(*(x[: len(times)] for x in parts)),
            PowerSums(*(x[len(times) :] for x in parts)),
        )
        total = PowerSums(*(x.sum(axis=0) for x in by_detector))
        due = total.z * np.sqrt(by_detector.noise_variance / np.maximum(total.noise_variance, TINY))
        return PartScores(in_time.z, by_detector.z, due)

    def z_by_sft(self, one: Templates) -> np.ndarray:
        data, total = self.spectrogram, self._totals(one, self._cleaned)
        column = self.columns(one)
        excess = data.power[np.arange(len(column)), column] - self._noise.mean[0][column]
        weights = self._weights(one) * data.kept(column)
        scale = self._totals(one).weight  # `weights` sum to one over all SFTs, removed or not
        return np.asarray(weights * excess * scale / np.sqrt(max(total.noise_variance, TINY)))

    def noise(self, one: Templates) -> GaussianNoise:
        return GaussianNoise.of(self._weights(one), self.deviation(one)[0] ** 2)

    def response(self, one: Templates) -> Response:
        data, weights, deviation = self.spectrogram, self._weights(one), self.deviation(one)[0]
        a, b = data.states.patterns(one["alpha"][0], one["sin_delta"][0])
        products = np.stack(AntennaMatrix.of(a[None], b[None], weights * data.noise_weights))
        # Eq. (23), but a non-central χ² with two degrees of freedom has the variance 4 + 4ρ².
        variance_per_z = 4 * (products[:2] * weights).sum() / products[:2].sum() / deviation
        return Response(
            z_per_pattern=efficiency(data.window) * data.tsft * products.sum(axis=1) / deviation,  # Eq. (22)
            variance_per_z=float(variance_per_z) * self._overlap_inflation,
        )

    def mean_z_at_unit_depth(self, signals: Sequence[Signal]) -> np.ndarray:
        """Eq. (25). The weights and the signal's power are each quadratic in the detector's tensor."""
        data, p = self.spectrogram, templates_of(signals)
        basis = polarisations(p["alpha"], p["sin_delta"])
        seen = np.einsum("np,pcn->nc", amplitudes_of(signals), basis)
        weights, power = np.einsum("pcn,pdn->ncd", basis, basis), np.einsum("nc,nd->ncd", seen, seen.conj()).real
        total = self._sums(p, False)
        weighted = np.einsum("nab,ncd,abcd->n", weights, power, self._tensor_products)
        return np.asarray(efficiency(data.window) * data.tsft * weighted / np.sqrt(total.noise_variance))

    def injector(self, sfts: SFTs) -> Injector:
        strips = SFTInjector(sfts, self.spectrogram)
        return lambda waves, h0: self._with_strips(waves, strips.normalised(waves, h0), noiseless=False)

    def without_noise(self, waves: Waveforms, h0_squared: np.ndarray) -> "WeightedPower":
        data = self.spectrogram
        # No running median acts here, so take off what it would.
        h0_squared = padded(h0_squared * efficiency(data.window) / captured_power(data.window), len(waves.strips))
        power = layers.noise_free_power(waves, h0_squared, 4 / (data.tsft * data.psd))
        return self._with_strips(waves, power, noiseless=True)

    @classmethod
    def expected_sensitivity(cls, settings: Settings, exposure: Exposure) -> ExpectedSensitivity:
        # With noise weights, an SFT counts as the square of its weight.
        n_sfts = sum(count * exposure.weights[name] ** 2 for name, count in exposure.n_sfts.items())
        return steady_outlook(n_sfts, exposure.tsft, exposure.window, exposure.overlap)

    def deviation(self, p: Templates) -> np.ndarray:
        """The paper's σ_G, Eq. (14), for each template."""
        total = self._sums(p, False)
        return np.asarray(np.sqrt(total.noise_variance) / total.weight)

    @cached_property
    def _tensor_products(self) -> np.ndarray:
        """Of four of the tensor's components, summed over the SFTs with the squares of their noise weights."""
        tensor = self.spectrogram.states.tensor * np.sqrt(self.spectrogram.noise_weights)
        pairs = (tensor[:, None] * tensor).reshape(36, -1)
        return np.asarray(np.einsum("is,js->ij", pairs, pairs).reshape(6, 6, 6, 6))

    @cached_property
    def _overlap_inflation(self) -> float:
        return signal_inflation(self.spectrogram)

    def _weights(self, one: Templates) -> np.ndarray:
        return self.spectrogram.weights(one["alpha"][0], one["sin_delta"][0])

    def _with_strips(self, waves: Waveforms, strips: Any, noiseless: bool) -> "WeightedPower":
        other, first_bin = copy.copy(self), np.int32(self._first_bin)
        source = self._device_source
        power, own, other._values = layers.layered(self._band, source, first_bin, waves.first_bins, strips, noiseless)
        other._band = replace(self._band, power=power, injection_strips=own)
        return other

    @cached_property
    def _device_source(self) -> np.ndarray:
        return upload(self._source.astype(np.int32))

    def _totals(self, one: Templates, cleaned: bool = False) -> PowerSums:
        """By default as if nothing had been removed, which is what a whole patch of sky is scaled by."""
        return PowerSums(*(x[0] for x in self._sums(one, cleaned)))

    def _sums(self, p: Templates, cleaned: bool, injection_index: np.ndarray | None = None) -> PowerSums:
        found = in_batches(
            partial(sums.totals, self._band, cleaned=cleaned), self.model, self._first_bin, p, injection_index
        )
        return PowerSums(*np.concatenate([np.empty((len(PowerSums._fields), 0)), *found], axis=1))

    def _part_sums(self, p: Templates, parts: Sequence[np.ndarray]) -> PowerSums:
        """[part, template], for parts that are masks of the blocks."""
        kernel = partial(sums.by_block, self._band, cleaned=self._cleaned)
        found = [np.empty((len(PowerSums._fields), len(parts), 0))]
        for blocks in in_batches(kernel, self.model, self._first_bin, p, most=EXACT_BATCH):
            held = blocks[..., : self._n_blocks]
            found.append(np.stack([held[..., part].sum(axis=2, dtype=np.float64) for part in parts], axis=1))
        return PowerSums(*np.concatenate(found, axis=2))
