"""|Fa|² + |Fb|², summed over half-overlapping segments as long as `search.coherence`.

It is the weak-signal limit of the Bayes factor (Prix, arXiv:2409.13069). The model's bins are those of a segment.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np
from scipy.ndimage import binary_dilation

from cwtracks.coherent.samples import Stream
from cwtracks.coherent.variance import calibrated_blocks, left_by_calibration, left_by_weights
from cwtracks.data.segments import typical_overlap
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.kernels.calls import padded, upload
from cwtracks.kernels.loops import BLOCK, COLUMNS, STRIPE_BLOCKS
from cwtracks.kernels.tracks import EXACT_BATCH, DetectorMotion
from cwtracks.models.base import Model, Templates, take
from cwtracks.physics.antenna import antenna_patterns
from cwtracks.physics.detectors import BarycentricStates
from cwtracks.physics.sky import direction
from cwtracks.statistic.base import Scores
from cwtracks.statistic.batches import in_batches, polarisations_of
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
from cwtracks.statistic.semicoherent import sums, tables
from cwtracks.statistic.semicoherent.band import SemicoherentData, Signals, in_segments
from cwtracks.statistic.semicoherent.expected import correlations, form_of, steady_outlook
from cwtracks.statistic.semicoherent.response import SegmentMoments
from cwtracks.statistic.semicoherent.signals import Survival, Waves, waves_of
from cwtracks.statistic.semicoherent.sums import SegmentSums
from cwtracks.statistic.signal import Signal, amplitudes_of, frequencies
from cwtracks.statistic.table import PAD, STRIP_BINS, InjectionStrips, PatchTable, Rows, TableSpec
from cwtracks.statistic.tail import GaussianNoise

SLACK = 2  # bins by which a track may pass the ends of the spectrogram


class Semicoherent(DetectionStatistic):
    name, reads_sfts = "in phase", True

    def __init__(self, spectrogram: Spectrogram, model: Model, settings: Settings, sfts: SFTs | None) -> None:
        super().__init__(spectrogram, model, settings, sfts)
        assert sfts is not None and model.run.t_coh == settings["coherence"]
        self._detectors = np.unique(sfts.detector)
        starts = {sfts.detectors[k]: sfts.start[sfts.detector == k] for k in self._detectors}
        blocks = calibrated_blocks(sfts, spectrogram, model.run.t_coh / 2, typical_overlap(starts, sfts.tsft))
        used, n_rows = _closed_up(blocks.level)
        # Injections come after the weights and the calibration, so they are made as much weaker as a real signal is.
        left = left_by_weights(spectrogram) * left_by_calibration(sfts, blocks)
        self._times, self._unit = blocks.clock.middles[used], blocks.unit / math.sqrt(left)
        self._level, self._taper = (x[:, used].astype(float) for x in (blocks.level, blocks.taper))
        self._calibration = blocks.calibration
        sites = BarycentricStates.at(self._times, list(starts), model.run.middle)
        self._tensor, self._first_bin = sites.tensor, blocks.first_bin
        stream = Stream(blocks.cells.take(used, axis=1), blocks.taper[:, used], np.float64(blocks.first_bin), sites)
        level = (self._level * self._taper).astype(np.float32)
        self._band = upload(
            SemicoherentData(model, stream, level, np.bool_(settings["guarded"]), np.float32(1), blocks.deviation, None)
        )

        ends = (
            (spectrogram.first_bin + np.array([-0.5, spectrogram.power.shape[1] - 0.5])) * model.run.t_coh / sfts.tsft
        )
        self._columns = range(math.floor(ends[0]) - PAD - blocks.first_bin, math.ceil(ends[1]) + PAD - blocks.first_bin)
        self._ends = (ends + np.array([-SLACK, SLACK]) - blocks.first_bin).astype(np.float32)
        t, velocity, position = (in_segments(x) / 2 for x in (sites.t, sites.velocity, sites.position))
        self._orbit = upload(DetectorMotion(*(x.T.astype(np.float32) for x in (t, velocity, position))))
        self._tables: dict[bytes, PatchTable] = {}  # the last of a whole band
        self.rows = Rows(
            filled=np.arange(n_rows),
            time=t[:n_rows] + model.run.middle,
            detector=np.zeros(n_rows, np.int64),
            velocity=velocity[:, :n_rows],
            n_detectors=1,
            bin_correlations=correlations(np.arange(-8, 9), longest=1.0),
        )

    @classmethod
    def settings_in(cls, search: Settings) -> Settings | None:
        own = {"coherence": search["coherence"], "guarded": search["number_count_sigmas"] is not None}
        return own if search["coherence"] else None

    def table(self, centres: Templates, room: int = 1, injection_index: np.ndarray | None = None) -> PatchTable:
        """Without injections, all `centres` must be in one patch of sky."""
        if self._band.signals:
            assert injection_index is not None
            return self._table(centres, room, injection_index, STRIP_BINS)
        (sky,) = np.unique(direction(centres).T, axis=0)
        if sky.tobytes() not in self._tables:
            self._tables.clear()
            width = COLUMNS * math.ceil(len(self._columns) / COLUMNS)
            self._tables[sky.tobytes()] = self._table(take(centres, [0]), 1, np.zeros(1), width)
        return self._tables[sky.tobytes()]

    def score(self, p: Templates, injection_index: np.ndarray | None = None) -> Scores:
        return self._sums(p, injection_index).scores

    def score_parts(self, p: Templates, stretches: int) -> PartScores:
        weight = in_segments(self._level.sum(axis=0))
        stretch = np.minimum((np.cumsum(weight) - weight / 2) / weight.sum() * stretches, stretches - 1).astype(int)
        parts = (stretch[:, None] == np.unique(stretch[weight > 0])).astype(np.float32)
        in_time = self._in_parts(p, np.ones(len(self._level)), parts)
        alone = [self._in_parts(p, one, parts.sum(axis=1, keepdims=True)) for one in np.eye(len(self._level))]
        by_detector, total = SegmentSums(*np.concatenate(alone, axis=1)), SegmentSums(*(x.sum(axis=0) for x in in_time))
        return PartScores(in_time.z, by_detector.z, total.z * np.sqrt(by_detector.variance / (total.variance + TINY)))

    def z_by_sft(self, one: Templates) -> np.ndarray:
        """Each detector has its own power, and a share by weight of what the detectors give together."""
        whole, *alone = (next(self._by_row(one, x)) for x in (np.ones(len(self._level)), *np.eye(len(self._level))))
        own, weight = (np.concatenate(x) for x in zip(*((x.excess, x.mean) for x in alone), strict=True))
        rows = own + (whole.excess - own.sum(axis=0)) * weight / (weight.sum(axis=0) + TINY)
        blocks = in_segments(np.pad(rows, ((0, 0), (1, 1)))) / (2 * np.sqrt(whole.variance.sum() + TINY))
        return np.bincount(self._nearest_sfts.ravel(), blocks.ravel(), len(self.spectrogram.time))

    def noise(self, one: Templates) -> GaussianNoise:
        return self._moments(one).noise

    def response(self, one: Templates) -> Response:
        return self._moments(one).response((self.spectrogram.sqrt_sn / self._unit) ** 2)

    def mean_z_at_unit_depth(self, signals: Sequence[Signal]) -> np.ndarray:
        first, second = amplitudes_of(signals).T
        mix = np.stack([np.abs(first) ** 2, np.abs(second) ** 2, 2 * (first * second.conj()).real], axis=1)
        z = (mix * [self._moments(signal.p).z_per_pattern for signal in signals]).sum(axis=1)
        return np.asarray(z * (self.spectrogram.sqrt_sn / self._unit) ** 2)

    def relative_z(self, p: Templates) -> np.ndarray:
        """The blocks' response holds both the floor and the cleaning. On a flat floor, an excess is only scatter."""
        each = [take(p, [k]) for k in range(len(p["f0"]))]
        factors = np.sqrt(self._sums(p).variance) / [self._moments(one).deviation for one in each]
        if self.spectrogram.floor is None:
            return np.asarray(np.minimum(factors, 1))
        return np.asarray(factors * [np.average(self._true_response(one), weights=self._level) ** 2 for one in each])

    def waveforms(self, signals: Sequence[Signal]) -> Waves:
        return waves_of(self.model, self._band.stream, signals, self.signals_at_once)

    def injector(self, sfts: SFTs) -> Injector:
        survival = Survival(self.model, sfts, self.spectrogram, self._nearest_sfts) if sfts.cleaning else None

        def add(waves: Waves, h0: np.ndarray) -> "Semicoherent":
            left = survival(waves.signals, h0) if survival else np.ones(1)
            if self.spectrogram.floor:
                left = left * np.array([self._true_response(signal.p) for signal in waves.signals])
            return self._with(waves, left * (h0 / self._unit)[:, None, None], self._band)

        return add

    def without_noise(self, waves: Waves, h0_squared: np.ndarray) -> "Semicoherent":
        silent = replace(self._band, is_guarded=np.False_, noise=np.float32(0))
        return self._with(waves, (np.sqrt(h0_squared) / self._unit)[:, None, None], silent)

    @classmethod
    def expected_sensitivity(cls, settings: Settings, exposure: Exposure) -> ExpectedSensitivity:
        return steady_outlook(settings["coherence"], exposure)

    @classmethod
    def table_spec(cls, settings: Settings, exposure: Exposure, bins: range) -> TableSpec:
        return form_of(settings["coherence"], exposure, bins)

    def _with(self, waves: Waves, gain: np.ndarray, band: SemicoherentData) -> "Semicoherent":
        other, gain = copy.copy(self), upload(padded(gain.astype(np.float32), len(waves.column)))
        other._band = replace(band, signals=Signals(waves.added, waves.column, gain))
        return other

    def _table(self, centres: Templates, room: int, signal: np.ndarray, width: int) -> PatchTable:
        views = tables.Views(
            direction(centres).T.astype(np.float32), polarisations_of(centres), signal.astype(np.int32)
        )
        views, first = padded(views, room), self._columns.start
        values, weights, lowest = tables.made(self._band, views, len(signal), np.int32(first), width=width)
        layers, own = InjectionStrips(lowest, width) if self._band.signals else None, np.arange(room, dtype=np.int32)
        sizes = float(self._first_bin + first), np.int32(len(self._columns))
        scales = np.ones(room, np.float32)
        return PatchTable(self._orbit, *sizes, values, weights, scales, own, layers, self.model, _no_cap, views.towards)

    def _true_response(self, one: Templates) -> np.ndarray:
        """A signal's response over the calibrated one, along a track: [detector, block].

        The weights take the floor's shape as steady. Where it is not, the noise is stronger or weaker than they imply,
        and the calibration follows that. A signal does not.
        """
        assert self._calibration is not None
        bins = frequencies(self.model, self.spectrogram, one)[self._nearest_sfts] * self.model.run.t_coh
        columns = np.clip(np.rint(bins).astype(np.int64) - self._first_bin, 0, self._calibration.shape[1] - 1)
        return np.asarray(1 / np.take_along_axis(self._calibration, columns, axis=1))

    def _moments(self, one: Templates) -> SegmentMoments:
        a, b = antenna_patterns(polarisations_of(one)[0], self._tensor)
        return SegmentMoments(a, b, self._level, self._taper)

    @cached_property
    def _nearest_sfts(self) -> np.ndarray:
        """[detector, block]"""
        data = self.spectrogram
        rows = (np.flatnonzero(data.detector == k) for k in self._detectors)
        return np.rint([np.interp(self._times, data.time[own], own) for own in rows]).astype(np.int64)

    def _sums(self, p: Templates, injection_index: np.ndarray | None = None) -> SegmentSums:
        found = in_batches(
            partial(sums.totals, self._band, self._ends), self.model, self._first_bin, p, injection_index
        )
        return SegmentSums(*np.concatenate([np.empty((len(SegmentSums._fields), 0)), *found], axis=1))

    def _by_row(self, p: Templates, detectors: np.ndarray) -> Iterator[SegmentSums]:
        kernel = partial(sums.by_row, self._band, self._ends, detectors.astype(np.float32))
        return (SegmentSums(*x) for x in in_batches(kernel, self.model, self._first_bin, p, most=EXACT_BATCH))

    def _in_parts(self, p: Templates, detectors: np.ndarray, parts: np.ndarray) -> SegmentSums:
        """[part, template], for `parts[row, part]`."""
        found = [np.array([x @ parts for x in rows], float) for rows in self._by_row(p, detectors)]
        return SegmentSums(
            *np.concatenate([np.empty((len(SegmentSums._fields), 0, parts.shape[1])), *found], axis=1).swapaxes(1, 2)
        )


def _no_cap(z_count: jnp.ndarray) -> jnp.ndarray:
    return jnp.full_like(z_count, jnp.inf)


def _closed_up(level: np.ndarray) -> tuple[np.ndarray, int]:
    """The blocks with data or next to any, with repeats of the last to fill the stripes; and their segments."""
    used = np.flatnonzero(binary_dilation(level.any(axis=0)))
    n_rows, stripe = len(used) - 1, BLOCK * STRIPE_BLOCKS
    return np.pad(used, (0, -n_rows % (stripe if n_rows > stripe else tables.ROWS)), "edge"), n_rows
