"""The semicoherent statistic for one band: it prepares the blocks, and calls the kernels in `sums` and `tables`."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from scipy.ndimage import binary_dilation

from cwtracks.arrays import Float, Integer
from cwtracks.coherent.blocks import Blocks
from cwtracks.coherent.samples import BlockStream
from cwtracks.coherent.variance import calibrated_blocks, left_by_calibration, left_by_weights
from cwtracks.data.segments import typical_overlap
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.kernels.calls import padded, upload
from cwtracks.kernels.loops import COLUMNS, ROW_BLOCK, STRIPE_BLOCKS
from cwtracks.kernels.tracks import EXACT_BATCH, DetectorMotion
from cwtracks.models.base import Model, Templates, take
from cwtracks.physics.antenna import antenna_patterns
from cwtracks.physics.detectors import BarycentricStates
from cwtracks.physics.sky import direction
from cwtracks.statistic.base import PartScores, Scores
from cwtracks.statistic.batches import in_batches, polarisations_of
from cwtracks.statistic.detection import TINY, DetectionStatistic, ExpectedSensitivity, Exposure, Injector, Settings
from cwtracks.statistic.semicoherent import sums, tables
from cwtracks.statistic.semicoherent.data import BlockInjections, SemicoherentData
from cwtracks.statistic.semicoherent.expected import correlations, expected_in_steady_noise, table_spec_of
from cwtracks.statistic.semicoherent.moments import SegmentMoments, group_sums, pair_sums
from cwtracks.statistic.semicoherent.sums import SegmentSums
from cwtracks.statistic.semicoherent.waveforms import BlockWaveforms, CleaningLosses, block_waveforms
from cwtracks.statistic.signal import Response, Signal, frequencies
from cwtracks.statistic.table import PAD, STRIP_BINS, InjectionStrips, PatchTable, Rows, TableSpec
from cwtracks.statistic.tail import GaussianNoise

SLACK = 2  # bins by which a track may pass the ends of the spectrogram


class Semicoherent(DetectionStatistic):
    """The sum of |Fa|² + |Fb|² over half-overlapping segments, each as long as `search.coherence`."""

    name, reads_sfts = "in phase", True
    weights_lines_down: ClassVar[bool] = False
    _kernels: ClassVar[Any] = sums  # the module that has `totals` and `by_row`

    def __init__(self, spectrogram: Spectrogram, model: Model, settings: Settings, sfts: SFTs | None) -> None:
        super().__init__(spectrogram, model, settings, sfts)
        self.blocks_per_half = round(settings["coherence"] / model.run.t_coh)
        assert sfts is not None and math.isclose(self.blocks_per_half * model.run.t_coh, settings["coherence"])
        self._detectors = np.unique(sfts.detector)
        starts = {sfts.detectors[k]: sfts.start[sfts.detector == k] for k in self._detectors}
        overlap, against_lines = typical_overlap(starts, sfts.tsft), self.weights_lines_down and settings["guarded"]
        blocks = calibrated_blocks(sfts, spectrogram, model.run.t_coh / 2, overlap, against_lines)
        (used, self._times, n_rows), self.clock = self._blocks_in_use(blocks), blocks.clock
        # A real signal loses a little power by changing the noise weights and the calibration of the noise. Injections
        # are added after both, so the unit of h0 is adjusted to make them lose as much.
        left = left_by_weights(spectrogram) * left_by_calibration(sfts, blocks)
        self._unit = blocks.unit / math.sqrt(left)
        self._level, self._taper = (x[:, used].astype(float) for x in (blocks.level, blocks.taper))
        self._calibration = blocks.calibration
        sites = BarycentricStates.at(self._times, list(starts), model.run.middle)
        self._tensor, self._first_bin = sites.tensor, blocks.first_bin
        stream = BlockStream(blocks.cells.take(used, axis=1), blocks.taper[:, used], np.float64(self._first_bin), sites)
        variance, is_clipped = (self._level * self._taper).astype(np.float32), np.bool_(settings["guarded"])
        band = SemicoherentData(model, stream, variance, is_clipped, np.float32(1), blocks.deviation, injections=None)
        self._band = upload(band)

        # A table covers the spectrogram's range of frequencies, and exact tracks must stay within that range too.
        sft_bins = spectrogram.first_bin + np.array([-0.5, spectrogram.power.shape[1] - 0.5])
        ends = sft_bins * model.run.t_coh / sfts.tsft
        # Both of these count in the blocks' columns: the columns of a table, and the limits of an exact track.
        self._columns = range(math.floor(ends[0]) - PAD - blocks.first_bin, math.ceil(ends[1]) + PAD - blocks.first_bin)
        self._ends = (ends + np.array([-SLACK, SLACK]) - blocks.first_bin).astype(np.float32)
        # A row's time and motion are the means over its two blocks, for the Earth's centre.
        t, velocity, position = (pair_sums(x) / 2 for x in (sites.t, sites.velocity, sites.position))
        self._motion = upload(DetectorMotion(*(x.T.astype(np.float32) for x in (t, velocity, position))))
        self._tables: dict[bytes, PatchTable] = {}  # a cache of the latest table without injections
        self.rows = Rows(
            table_row=np.arange(n_rows),
            time=t[:n_rows] + model.run.middle,
            detector=np.zeros(n_rows, np.int64),
            velocity=velocity[:, :n_rows],
            n_detectors=1,
            bin_correlations=correlations(np.arange(-8, 9), longest=1.0),
        )

    @classmethod
    def settings_in(cls, search: Settings) -> Settings | None:
        # "guarded" switches the soft clip on. These keys enter digests, so they must keep their names.
        own = {"coherence": search["coherence"], "guarded": search["number_count_sigmas"] is not None}
        return own if search["coherence"] else None

    def table(self, centres: Templates, room: int = 1, injection_index: np.ndarray | None = None) -> PatchTable:
        """Return the engines' table. Without injections, `centres` that all have one sky position share a view."""
        if self._band.injections:
            assert injection_index is not None
            return self._table(centres, room, injection_index, width=STRIP_BINS)
        sky = direction(centres).T
        if (sky == sky[0]).all():
            centres, sky, room = take(centres, [0]), sky[:1], 1
        if sky.tobytes() not in self._tables:
            self._tables.clear()
            width = COLUMNS * math.ceil(len(self._columns) / COLUMNS)  # rounded up, so that bands share their kernels
            self._tables[sky.tobytes()] = self._table(centres, room, index=np.zeros(len(sky)), width=width)
        return self._tables[sky.tobytes()]

    def score(self, p: Templates, injection_index: np.ndarray | None = None) -> Scores:
        return self._sums(p, injection_index).scores

    def score_parts(self, p: Templates, stretches: int) -> PartScores:
        weight = pair_sums(group_sums(self._level.sum(axis=0), self.blocks_per_half))
        # Each segment goes to one of the stretches, which have equal shares of the weight.
        stretch = np.minimum((np.cumsum(weight) - weight / 2) / weight.sum() * stretches, stretches - 1).astype(int)
        parts = (stretch[:, None] == np.unique(stretch[weight > 0])).astype(np.float32)
        # Sum all detectors in each stretch, and then each detector alone in one part that joins all stretches.
        in_time = self._in_parts(p, np.ones(len(self._level)), parts)
        alone = [self._in_parts(p, only, parts.sum(axis=1, keepdims=True)) for only in np.eye(len(self._level))]
        by_detector, total = SegmentSums(*np.concatenate(alone, axis=1)), SegmentSums(*(x.sum(axis=0) for x in in_time))
        # A steady signal's z in a part of the data goes as the root of that part's share of the variance.
        return PartScores(in_time.z, by_detector.z, total.z * np.sqrt(by_detector.variance / (total.variance + TINY)))

    def z_by_sft(self, one: Templates) -> np.ndarray:
        """Share z out among the SFTs, although the statistic is no sum over them.

        In each segment a detector gets its own excess power, and a share by weight of the cross terms between
        detectors. Half of that goes to each of the segment's blocks, and from there to the nearest SFT.
        """
        # Take each segment's terms with all detectors, and then with each alone. One template is a single batch.
        whole, *alone = (next(self._by_row(one, x)) for x in (np.ones(len(self._level)), *np.eye(len(self._level))))
        own, weight = np.concatenate([x.excess for x in alone]), np.concatenate([x.mean for x in alone])
        rows = own + (whole.excess - own.sum(axis=0)) * weight / (weight.sum(axis=0) + TINY)
        # A block lies in two segments, or in one at either end. Dividing by the standard deviation of s gives z.
        blocks = pair_sums(np.pad(rows, ((0, 0), (1, 1)))) / (2 * np.sqrt(whole.variance.sum() + TINY))
        return np.bincount(self._nearest_sfts.ravel(), blocks.ravel(), len(self.spectrogram.time))

    def noise(self, one: Templates) -> GaussianNoise:
        return self._moments(one).noise

    def response(self, one: Templates) -> Response:
        return self._moments(one).response((self.spectrogram.sqrt_sn / self._unit) ** 2)

    def relative_z(self, p: Templates) -> np.ndarray:
        """Return the factor by which an uneven noise floor and the cleaning change a source's z on each track.

        Both are contained in the blocks' response, so the factor follows from the standard deviation of s along the
        track. On a flat floor, a factor above 1 can only be the scatter of the calibration, and is cut off.
        """
        each = [take(p, [k]) for k in range(len(p["f0"]))]
        factors = np.sqrt(self._sums(p).variance) / [self._moments(one).deviation for one in each]
        if self.spectrogram.floor is None:
            return np.asarray(np.minimum(factors, 1))
        # z goes as the square of the amplitude, which is averaged over the detectors and the blocks.
        return np.asarray(factors * [np.average(self._true_response(one), weights=self._level) ** 2 for one in each])

    def waveforms(self, signals: Sequence[Signal]) -> BlockWaveforms:
        return block_waveforms(self.model, self._band.stream, signals, self.signals_at_once)

    def injector(self, sfts: SFTs) -> Injector:
        losses = CleaningLosses(self.model, sfts, self.spectrogram, self._nearest_sfts) if sfts.cleaning else None

        def add(waves: BlockWaveforms, h0: np.ndarray) -> "Semicoherent":
            # `left` is the factor on each signal's amplitude, by detector and block, from the cleaning and an uneven
            # floor.
            left = losses.amplitude_left(waves.signals, h0) if losses else np.ones(1)
            if self.spectrogram.floor:
                left = left * np.array([self._true_response(signal.p) for signal in waves.signals])
            return self._with_injections(waves, left * (h0 / self._unit)[:, None, None], self._band)

        return add

    def without_noise(self, waves: BlockWaveforms, h0_squared: np.ndarray) -> "Semicoherent":
        silent = replace(self._band, is_clipped=np.False_, noise_scale=np.float32(0))
        return self._with_injections(waves, (np.sqrt(h0_squared) / self._unit)[:, None, None], silent)

    @classmethod
    def expected_sensitivity(cls, settings: Settings, exposure: Exposure) -> ExpectedSensitivity:
        return expected_in_steady_noise(settings["coherence"], exposure)

    @classmethod
    def table_spec(cls, settings: Settings, exposure: Exposure, bins: range) -> TableSpec:
        return table_spec_of(settings["coherence"], exposure, bins)

    @property
    def _fixed(self) -> dict[str, int]:
        """The static arguments of the `_kernels`."""
        return {}

    def _blocks_in_use(self, blocks: Blocks) -> tuple[Integer[np.ndarray, " used"], np.ndarray, int]:
        """Return the indices and the times of the blocks that are kept, and the number of rows of a table.

        They are those that hold data or lie next to one that does. The last is repeated, to fill whole stripes.
        """
        used = np.flatnonzero(binary_dilation(blocks.level.any(axis=0)))
        n_rows, stripe = len(used) - 1, ROW_BLOCK * STRIPE_BLOCKS
        # Data that are shorter than a full stripe are only padded to a multiple of the rows that a table is made in.
        used = np.pad(used, (0, -n_rows % (stripe if n_rows > stripe else tables.ROWS)), "edge")
        return used, blocks.clock.middles[used], n_rows

    def _with_injections(self, waves: BlockWaveforms, gain: np.ndarray, band: SemicoherentData) -> "Semicoherent":
        """Return a copy of this statistic that reads `band`, with the waveforms times their `gain` injected."""
        other, gain = copy.copy(self), upload(padded(gain.astype(np.float32), len(waves.column)))
        other._band = replace(band, injections=BlockInjections(waves.added, waves.column, gain))
        return other

    def _table(self, centres: Templates, room: int, index: np.ndarray, width: int) -> PatchTable:
        """Return a table of `width` bins with a view for each centre, which sees the injection of that `index`."""
        views = tables.Views(direction(centres).T.astype(np.float32), polarisations_of(centres), index.astype(np.int32))
        views, first = padded(views, room), self._columns.start
        # `lowest` is the column of the table at which each row of a view begins.
        values, weights, lowest = tables.patch_tables(self._band, views, len(index), np.int32(first), width=width)
        strips = InjectionStrips(lowest, width) if self._band.injections else None
        columns = float(self._first_bin + first), np.int32(len(self._columns))  # the `first_bin` and `n_columns`
        # These are the `weights`, `count_scale` and `injection_index`. There is no number count to scale, and view k
        # finds its values at index k.
        by_view = weights, np.ones(room, np.float32), np.arange(room, dtype=np.int32)
        return PatchTable(self._motion, *columns, values, *by_view, strips, self.model, _no_cap, views.direction)

    def _true_response(self, one: Templates) -> Float[np.ndarray, "detector block"]:
        """Return a real signal's response divided by the calibrated response, along one template's track.

        The weights assume that the shape of the noise floor is constant in time. Where it is not, the calibration
        rescales the response to fit the noise. A real signal is not rescaled, so that factor is taken out again.
        """
        assert self._calibration is not None
        bins = frequencies(self.model, self.spectrogram, one)[self._nearest_sfts] * self.model.run.t_coh
        columns = np.clip(np.rint(bins).astype(np.int64) - self._first_bin, 0, self._calibration.shape[1] - 1)
        return np.asarray(1 / np.take_along_axis(self._calibration, columns, axis=1))

    def _moments(self, one: Templates) -> SegmentMoments:
        """Return the moments of s for this template's sky position, ignoring the cleaning."""
        a, b = antenna_patterns(polarisations_of(one)[0], self._tensor)
        return SegmentMoments(a, b, self._level, self._taper, self.blocks_per_half)

    @cached_property
    def _nearest_sfts(self) -> Integer[np.ndarray, "detector block"]:
        """The index of each detector's SFT that is nearest in time to each block."""
        data = self.spectrogram
        rows = (np.flatnonzero(data.detector == k) for k in self._detectors)
        # Interpolating the index against time and rounding it finds the nearest SFT.
        return np.rint([np.interp(self._times, data.time[own], own) for own in rows]).astype(np.int64)

    def _sums(self, p: Templates, injection_index: np.ndarray | None = None) -> SegmentSums:
        """Return the sums over all segments and detectors along each template's track."""
        kernel = partial(self._kernels.totals, self._band, self._ends, **self._fixed)
        found = in_batches(kernel, self.model, self._first_bin, p, injection_index)
        # The empty array gives the result its shape if there are no templates.
        return SegmentSums(*np.concatenate([np.empty((len(SegmentSums._fields), 0)), *found], axis=1))

    def _by_row(self, p: Templates, detectors: np.ndarray) -> Iterator[SegmentSums]:
        """Yield each segment's terms for one batch of templates after another, from the `detectors` marked with 1."""
        kernel = partial(self._kernels.by_row, self._band, self._ends, detectors.astype(np.float32), **self._fixed)
        return (SegmentSums(*x) for x in in_batches(kernel, self.model, self._first_bin, p, most=EXACT_BATCH))

    def _in_parts(self, p: Templates, detectors: np.ndarray, parts: Float[np.ndarray, "row part"]) -> SegmentSums:
        """Return sums with a row for each part and a column for each template. `parts` marks each part's segments."""
        # Each batch gives an array with the axes sum, template and part. The empty one serves if there are no batches.
        found = [np.array([x @ parts for x in rows], float) for rows in self._by_row(p, detectors)]
        empty = np.empty((len(SegmentSums._fields), 0, parts.shape[1]))
        return SegmentSums(*np.concatenate([empty, *found], axis=1).swapaxes(1, 2))


def _no_cap(z_count: jnp.ndarray) -> jnp.ndarray:
    """Put no cap on z, since the soft clip already limits artefacts."""
    return jnp.full_like(z_count, jnp.inf)
