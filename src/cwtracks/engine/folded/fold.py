"""The sizes of the folded transforms, and the segments into which they add up the rows."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from cwtracks.bank.lattice import ASINI, OMEGA, phase_count
from cwtracks.bank.reach import MAX_ACCELERATION, MAX_SPEED
from cwtracks.bank.region import Region
from cwtracks.engine.folded import kernels
from cwtracks.kernels.calls import upload
from cwtracks.models.base import TWO_PI, Run
from cwtracks.statistic.table import Rows

SEGMENT_DRIFT = 1.0  # the most that a track moves during a segment, in steps of the grid
SEGMENTS_PER_PERIOD = 20  # at least, which matters where the amplitude is under a bin
GUARD = 3  # bins between the furthest track and the place where the frequency axis wraps round
PLANE_BYTES = 32  # per point: two kinds, each gathered, multiplied, transformed and packed


@dataclass(frozen=True)
class FoldSizes:
    segment: float  # seconds
    n_segments: int
    wing: float  # bins that a track reaches beyond its f0
    n_phases: int  # of the widest orbit
    n_bins: int  # of the transform in frequency
    n_out: int  # of the transform back, which sets the step in frequency
    width: int  # the part of it that covers a subband

    @classmethod
    def of(cls, region: Region, subband_bins: float, step: float) -> "FoldSizes":
        run, scale = region.model.run, region.band[1] * region.model.run.tsft
        omega = region.axes[OMEGA].bounds[1]
        speed = region.axes[ASINI].bounds[1] * omega
        drift = scale * (speed * omega + MAX_ACCELERATION)
        segment = min(SEGMENT_DRIFT * step / drift, TWO_PI / omega / SEGMENTS_PER_PERIOD, run.duration)
        n_segments = next_fast_len(math.floor(run.duration / segment) + 2, real=True)
        wing = scale * (speed + MAX_SPEED)
        n_bins = math.ceil(subband_bins + 2 * (wing + GUARD))
        n_out = next_fast_len(max(n_bins, round(n_bins / step / 1.02)), real=True)
        width = math.ceil(subband_bins * n_out / n_bins)
        return cls(segment, n_segments, wing, int(phase_count(np.array(scale * speed), step)), n_bins, n_out, width)

    @property
    def length(self) -> int:
        """Of the transform in time."""
        return kernels.PADDING * self.n_segments

    @property
    def table_bytes(self) -> int:
        return 8 * self.length * self.n_bins

    @property
    def workspace_bytes(self) -> int:
        """The table, of both kinds and with a copy in the making, and the transforms of the largest plane."""
        return 3 * self.table_bytes + PLANE_BYTES * self.n_phases * self.n_out


class Segments(NamedTuple):
    """On the device: which rows of a table fall in each segment of each detector."""

    members: Any  # [slot, detector, segment]
    present: Any
    velocity: Any  # [3, detector, segment]
    seconds: Any
    gain: Any  # smoothing over a bin lowers the noise, and z is to stay of unit variance

    @classmethod
    def of(cls, rows: Rows, run: Run, sizes: FoldSizes) -> "Segments":
        segment = np.rint((rows.time - run.start) / sizes.segment).astype(np.int64)
        key = rows.detector.astype(np.int64) * sizes.n_segments + segment
        slot = np.arange(len(key)) - np.searchsorted(key, key)
        shape = (slot.max() + 1, rows.n_detectors, sizes.n_segments)
        which, present = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
        which[slot, rows.detector, segment] = np.arange(len(key))
        present[slot, rows.detector, segment] = 1
        velocity = (rows.velocity[:, which] * present).sum(axis=1) / np.maximum(present.sum(axis=0), 1)
        gain = 1 / _smoothed_deviation(rows.bin_correlations)
        return upload(
            cls(rows.filled[which].astype(np.int32), present, velocity, np.float64(sizes.segment), np.float64(gain))
        )

    def doppler(self, n: Any) -> Any:
        """v · n: [detector, segment]."""
        return n[0] * self.velocity[0] + n[1] * self.velocity[1] + n[2] * self.velocity[2]


def _smoothed_deviation(correlations: np.ndarray) -> float:
    wavenumber = np.pi * (np.arange(64) + 0.5) / 64
    spectrum = (correlations * np.cos(wavenumber[:, None] * np.arange(-8, 9))).sum(axis=1)
    return math.sqrt(np.mean(spectrum * np.sinc(wavenumber / TWO_PI) ** 2))
