"""The paper's statistic for one spectrogram: the weighted power, the weighted number count and z."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import jax
import numpy as np

from cwtracks.arrays import Float
from cwtracks.data.correlations import bin_correlations
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.kernels.calls import padded, upload
from cwtracks.kernels.loops import ROW_BLOCK, stripes_of, widened
from cwtracks.kernels.tracks import EXACT_BATCH, DetectorMotion
from cwtracks.models.base import Model, Templates
from cwtracks.physics.antenna import AntennaMatrix, polarisations
from cwtracks.statistic.base import PartScores, Scores
from cwtracks.statistic.batches import Batch, in_batches
from cwtracks.statistic.detection import TINY, DetectionStatistic, ExpectedSensitivity, Exposure, Injector, Settings
from cwtracks.statistic.power import sums, tables
from cwtracks.statistic.power.noise import captured_power, noise_model, z_cap_from_count
from cwtracks.statistic.power.response import efficiency, expected_in_steady_noise, signal_inflation
from cwtracks.statistic.power.sums import PowerSums
from cwtracks.statistic.recleaning import REMOVED, StripPower
from cwtracks.statistic.sft_injector import SFTInjector
from cwtracks.statistic.signal import Response, SFTWaveforms, Signal, amplitudes_of, templates_of
from cwtracks.statistic.table import PAD, POWER, Rows, Table
from cwtracks.statistic.tail import GaussianNoise


class WeightedPower(DetectionStatistic):
    """The weighted sum of normalised power along a track: Eq. (3), with the weights of Eq. (4).

    The table has a row for each SFT. Rows of zero weight pad each detector to whole blocks of ROW_BLOCK rows, and the
    whole table to whole stripes.
    """

    name = "power"

    def __init__(self, spectrogram: Spectrogram, model: Model, settings: Settings, sfts: SFTs | None) -> None:
        super().__init__(spectrogram, model, settings, sfts)
        self._noise = noise_model(spectrogram)
        counts = np.bincount(spectrogram.detector)
        rows = -(-counts // ROW_BLOCK) * ROW_BLOCK  # each detector's SFTs, rounded up to whole blocks
        self._n_blocks = rows.sum() // ROW_BLOCK  # the blocks that hold data
        rows[-1] += np.prod(stripes_of(int(rows.sum()))) - rows.sum()  # The last detector fills up the stripes.
        # The SFTs are sorted by detector. `source` counts on from each detector's first SFT, in its padding past its
        # last.
        ends = np.cumsum(counts)
        source = np.concatenate([np.arange(n) + start for n, start in zip(rows, ends - counts, strict=True)])
        has_data = source < np.repeat(ends, rows)
        self._row_sft = np.minimum(source, np.repeat(ends - 1, rows))  # A padding row repeats its detector's last SFT.

        self._first_bin, self._cleaned = spectrogram.first_bin - PAD, spectrogram.removed is not None
        removed = spectrogram.removed
        cells = spectrogram.power if removed is None else np.where(removed, REMOVED, spectrogram.power)
        # The padding holds 2, the mean of the normalised power in noise.
        power = np.full((len(source), cells.shape[1] + 2 * PAD), 2, np.float32)
        power[has_data, PAD:-PAD] = cells
        states, lags = spectrogram.states, self._noise.covariance.shape[1]
        extended = np.pad(self._row_sft, (0, lags), "edge")  # with the extra rows that PowerData needs
        motion = DetectorMotion(spectrogram.time - model.run.middle, states.velocity.T, states.position.T)
        # The weights are quadratic in this tensor, so a zero tensor gives a padding row no weight.
        tensor = (states.tensor * np.sqrt(spectrogram.noise_weights)).T[extended] * np.pad(has_data, (0, lags))[:, None]
        # The moments in noise get the same padding as the power: the mean in its columns, the covariance in its rows.
        mean, covariance = np.pad(self._noise.mean, ((0, 0), (PAD, PAD)), "edge"), self._noise.covariance
        moments = [x.astype(np.float32) for x in (widened(mean), self._noise.variance, covariance[..., self._row_sft])]
        self._n_columns = np.int32(power.shape[1])
        arrays = DetectorMotion(*(x[extended] for x in motion)), tensor.astype(np.float32), widened(power)
        self._band = upload(sums.PowerData(model, *arrays, self._n_columns, None, *moments))  # None: no injections
        self._motion = upload(DetectorMotion(*(x[self._row_sft].astype(np.float32) for x in motion)))
        self._values: jax.Array | None = None  # the table's values, which are made when they are first needed
        # This caches the weights of the latest table. Copies of this statistic that hold injections share the cache.
        self._views: dict[bytes, tuple[jax.Array, jax.Array]] = {}
        self.rows = Rows(
            table_row=np.flatnonzero(has_data),
            time=spectrogram.time,
            detector=spectrogram.detector,
            velocity=states.velocity,
            n_detectors=len(spectrogram.detectors),
            bin_correlations=bin_correlations(spectrogram.window),
        )

    @classmethod
    def settings_in(cls, search: Settings) -> Settings:
        """Accept any config. This statistic has no settings of its own."""
        return {}

    def table(self, centres: Templates, room: int = 1, injection_index: np.ndarray | None = None) -> Table:
        # The values serve every sky patch. Only the weights and the count's scale depend on the `centres`, so these are
        # cached under a key made of the centres' parameters.
        count, key = len(centres["f0"]), np.concatenate([[room], *centres.values()]).tobytes()
        if key not in self._views:
            self._views.clear()
            batch = Batch.of(self.model, self._first_bin, centres, injection_index=None, room=room)
            self._views[key] = sums.view_weights(replace(self._band, injection_strips=None), batch, count)
        if self._values is None:
            self._values = tables.table_values(self._band)
        index = np.zeros(count, np.int32) if injection_index is None else injection_index.astype(np.int32)
        by_view, strips = (*self._views[key], padded(index, room)), self._band.injection_strips
        first_bin, motion, model = float(self._first_bin), self._motion, self.model
        return Table(motion, first_bin, self._n_columns, self._values, *by_view, strips, model, z_cap_from_count)

    def score(self, p: Templates, injection_index: np.ndarray | None = None) -> Scores:
        return self._sums(p, self._cleaned, injection_index).scores

    def score_parts(self, p: Templates, stretches: int) -> PartScores:
        # Parts are made of whole blocks. A block holds SFTs of one detector, and its middle SFT gives its time.
        data, middles = self.spectrogram, self._row_sft[ROW_BLOCK // 2 :: ROW_BLOCK][: self._n_blocks]
        order = np.argsort(data.time[middles], kind="stable")
        # This is each block's noise weight, in order of time. Its place in the cumulative weight picks its stretch.
        weight = np.add.reduceat(data.noise_weights, self._row_sft[::ROW_BLOCK][: self._n_blocks])[order]
        stretch = np.empty(len(middles), np.int64)
        stretch[order] = (np.cumsum(weight) - weight / 2) / weight.sum() * stretches
        # Make a mask of the blocks for each stretch and for each detector, and sum over all masks in one pass.
        times, detectors = ([label == k for k in np.unique(label)] for label in (stretch, data.detector[middles]))
        parts = self._part_sums(p, times + detectors)
        in_time, by_detector = (PowerSums(*x) for x in np.split(parts, [len(times)], axis=1))
        total = PowerSums(*(x.sum(axis=0) for x in by_detector))
        # A steady signal's z in a part of the data goes as the root of that part's share of the variance.
        expected = total.z * np.sqrt(by_detector.noise_variance / np.maximum(total.noise_variance, TINY))
        return PartScores(in_time.z, by_detector.z, expected)

    def z_by_sft(self, one: Templates) -> np.ndarray:
        data, column = self.spectrogram, self.columns(one)
        excess = data.power[np.arange(len(column)), column] - self._noise.mean[POWER, column]
        weights = self._weights(one) * data.kept(column)
        # `weights` were divided by their sum over all SFTs, `scale`, but the weights in the `variance` were not.
        variance, scale = self._sums(one, self._cleaned).noise_variance[0], self._sums(one, cleaned=False).weight[0]
        return np.asarray(weights * excess * scale / np.sqrt(max(variance, TINY)))

    def noise(self, one: Templates) -> GaussianNoise:
        return GaussianNoise.of(self._weights(one), self.deviation(one)[0] ** 2)

    def response(self, one: Templates) -> Response:
        data, weights, deviation = self.spectrogram, self._weights(one), self.deviation(one)[0]
        a, b = data.states.patterns(one["alpha"][0], one["sin_delta"][0])
        # The three rows are a², b² and ab in each SFT, times its weight and its 1 / Sn. The first two add up to a value
        # proportional to the signal's weighted power, averaged over orientations.
        products = np.stack(AntennaMatrix.of(a[None], b[None], weights * data.noise_weights))
        # This is Eq. (23) with a factor of 4, because a non-central χ² with two degrees of freedom has the variance
        # 4 + 4ρ².
        variance_per_z = 4 * (products[:2] * weights).sum() / products[:2].sum() / deviation
        return Response(
            z_per_pattern=efficiency(data.window) * data.tsft * products.sum(axis=1) / deviation,  # Eq. (22)
            variance_per_z=float(variance_per_z) * self._overlap_inflation,
        )

    def mean_z_at_unit_depth(self, signals: Sequence[Signal]) -> np.ndarray:
        """Return Σ w ρ̂² / σ_G for each signal, with the ρ̂² of Eq. (25).

        The weight and the signal's power are each quadratic in the detector's tensor. So the sum over the SFTs is done
        once, in `_tensor_products`, which is quicker than a `response` for each signal.
        """
        data, p = self.spectrogram, templates_of(signals)
        basis = polarisations(p["alpha"], p["sin_delta"])
        # The index n runs over the signals, p over the two polarisations, and a to d over a tensor's components. For a
        # detector's tensor D, the signal's amplitude is `seen` · D, a² + b² is D · `weights` · D, and the signal's
        # power is D · `power` · D.
        seen = np.einsum("np,pcn->nc", amplitudes_of(signals), basis)
        weights, power = np.einsum("pcn,pdn->ncd", basis, basis), np.einsum("nc,nd->ncd", seen, seen.conj()).real
        total = self._sums(p, cleaned=False)
        weighted = np.einsum("nab,ncd,abcd->n", weights, power, self._tensor_products)
        return np.asarray(efficiency(data.window) * data.tsft * weighted / np.sqrt(total.noise_variance))

    def injector(self, sfts: SFTs) -> Injector:
        injector = SFTInjector(sfts, self.spectrogram)
        return lambda waves, h0: self._with_strips(waves, injector.normalised(waves, h0), noiseless=False)

    def without_noise(self, waves: SFTWaveforms, h0_squared: np.ndarray) -> "WeightedPower":
        data = self.spectrogram
        # There is no running median without noise, so h0² is lowered by the loss that the median would cause.
        h0_squared = padded(h0_squared * efficiency(data.window) / captured_power(data.window), len(waves.strips))
        power = tables.noise_free_power(waves, h0_squared, 4 / (data.tsft * data.psd))
        return self._with_strips(waves, power, noiseless=True)

    @classmethod
    def expected_sensitivity(cls, settings: Settings, exposure: Exposure) -> ExpectedSensitivity:
        # With noise weights, an SFT counts as the square of its weight.
        n_sfts = sum(count * exposure.weights[name] ** 2 for name, count in exposure.n_sfts.items())
        return expected_in_steady_noise(n_sfts, exposure.tsft, exposure.window, exposure.overlap)

    def deviation(self, p: Templates) -> Float[np.ndarray, " template"]:
        """Return the paper's σ_G, Eq. (14), for each template, ignoring the cleaning."""
        total = self._sums(p, cleaned=False)
        return np.asarray(np.sqrt(total.noise_variance) / total.weight)

    @cached_property
    def _tensor_products(self) -> Float[np.ndarray, "6 6 6 6"]:
        """The sum over the SFTs of four components of the detector's tensor, times the squared noise weight."""
        tensor = self.spectrogram.states.tensor * np.sqrt(self.spectrogram.noise_weights)
        pairs = (tensor[:, None] * tensor).reshape(36, -1)
        return np.asarray(np.einsum("is,js->ij", pairs, pairs).reshape(6, 6, 6, 6))

    @cached_property
    def _overlap_inflation(self) -> float:
        """The factor by which overlapping SFTs raise the variance that a signal adds to z."""
        return signal_inflation(self.spectrogram)

    def _weights(self, one: Templates) -> np.ndarray:
        """Return each SFT's weight for this template's sky position, Eq. (4), scaled to sum to one."""
        return self.spectrogram.weights(one["alpha"][0], one["sin_delta"][0])

    def _with_strips(self, waves: SFTWaveforms, strips: StripPower, noiseless: bool) -> "WeightedPower":
        """Return a copy of this statistic in which each injection sees its own `strips` of power.

        If `noiseless`, the strips hold the signal alone, and the noise is replaced by its mean everywhere.
        """
        other, places = copy.copy(self), (self._uploaded_row_sft, np.int32(self._first_bin), waves.first_bins)
        power, injection_strips, other._values = tables.with_injections(self._band, *places, strips, noiseless)
        other._band = replace(self._band, power=power, injection_strips=injection_strips)
        return other

    @cached_property
    def _uploaded_row_sft(self) -> np.ndarray:
        """The index of the SFT in each row of the table, on the device."""
        return upload(self._row_sft.astype(np.int32))

    def _sums(self, p: Templates, cleaned: bool, injection_index: np.ndarray | None = None) -> PowerSums:
        """Return the sums along each template's track. If `cleaned`, the cells that cleaning removed get no weight."""
        kernel = partial(sums.totals, self._band, cleaned=cleaned)
        found = in_batches(kernel, self.model, self._first_bin, p, injection_index)
        # The empty array gives the result its shape if there are no templates.
        return PowerSums(*np.concatenate([np.empty((len(PowerSums._fields), 0)), *found], axis=1))

    def _part_sums(self, p: Templates, parts: Sequence[np.ndarray]) -> Float[np.ndarray, "sum part template"]:
        """Return the fields of PowerSums over each of the `parts`, which are boolean masks of the blocks."""
        kernel = partial(sums.by_block, self._band, cleaned=self._cleaned)
        # The empty array gives the result its shape if there are no templates.
        found = [np.empty((len(PowerSums._fields), len(parts), 0))]
        for blocks in in_batches(kernel, self.model, self._first_bin, p, most=EXACT_BATCH):
            held = blocks[..., : self._n_blocks]  # with the axes sum, template and block, without the blocks of padding
            found.append(np.stack([held[..., part].sum(axis=2, dtype=np.float64) for part in parts], axis=1))
        return np.concatenate(found, axis=2)
