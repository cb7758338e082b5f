"""The sizes of the folded engine's transforms, and the segments of time into which it adds the table's rows."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from cwtracks.arrays import Array, Complex, Float, Integer
from cwtracks.bank.extent import MAX_ACCELERATION, MAX_SPEED
from cwtracks.bank.lattice import ASINI, OMEGA, Resolution
from cwtracks.bank.region import Region
from cwtracks.engine.folded import kernels
from cwtracks.engine.toplist import rank_in_box
from cwtracks.kernels.calls import upload
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import ordered_sum
from cwtracks.models.base import TWO_PI, Model, Run
from cwtracks.models.epochs import LIGHT_TIME
from cwtracks.models.spindown import SpinningDown
from cwtracks.physics.sky import direction, dot, project
from cwtracks.statistic.table import Rows, Table

SEGMENT_DRIFT = 1.0  # the most that a track moves during a segment, in steps of the grid
SEGMENTS_PER_PERIOD = 20  # the fewest; this limit decides where the amplitude is under a bin
GUARD = 3  # bins between the furthest track and the place where the frequency axis wraps round
PLANE_BYTES = 32  # for each template of a plane: two kinds, each gathered, multiplied, transformed and packed


@dataclass(frozen=True)
class FoldSizes:
    """The lengths of the transforms for one subband. One set of sizes serves all subbands of a band."""

    resolution: Resolution
    segment: float  # the duration of a segment, in seconds
    n_segments: int
    wing: float  # the most bins by which the orbit and the Doppler shift move a track from its f0
    spin_down: float  # the most bins by which the spin-down lowers a track
    n_phases: int  # the orbital phases that the largest amplitude needs
    n_bins: int  # the length of the transform along the frequency: a subband, its wings and the guards
    n_out: int  # the length of the inverse transform; the grid's step in f0 is n_bins / n_out bins
    width: int  # how many of those `n_out` frequencies cover a subband

    @classmethod
    def of(cls, region: Region, subband_bins: float, resolution: Resolution, barycentric: bool = False) -> "FoldSizes":
        """Return the sizes for a grid of this `resolution`. A `barycentric` table needs room for the Rømer delay."""
        run, scale, step = region.model.run, region.band[1] * region.model.run.t_coh, resolution.step
        omega = region.axes[OMEGA].bounds[1]
        speed = region.axes[ASINI].bounds[1] * omega  # the largest v/c of an orbit; `scale` turns v/c into bins
        ecc = region.axes[region.names.index("ecc")].bounds[1] if "ecc" in region.names else 0
        lowest, highest, slope = _spin_down(region)
        # A track moves by at most `drift` bins per second: from the orbit, the detector's motion and the spin-down.
        drift = scale * (speed * omega * (1 + 2 * ecc) + MAX_ACCELERATION) + slope
        segment = min(SEGMENT_DRIFT * step / drift, TWO_PI / omega / SEGMENTS_PER_PERIOD, run.duration)
        span = run.duration + 2 * (run.t_coh + LIGHT_TIME) * barycentric
        n_segments = next_fast_len(math.floor(span / segment) + 2, real=True)
        wing = scale * (speed * (1 + ecc) + MAX_SPEED)
        n_bins = math.ceil(subband_bins + 2 * (wing + GUARD) + highest - lowest)
        # The step in f0 may be 2 % above `step`, if that allows a shorter transform. It must resolve every term.
        n_out = next_fast_len(max(math.ceil(resolution.bandwidth * n_bins), round(n_bins / step / 1.02)), real=True)
        width = math.ceil(subband_bins * n_out / n_bins)
        n_phases = int(resolution.phase_count(np.array(scale * speed)))
        return cls(resolution, segment, n_segments, wing, -lowest, n_phases, n_bins, n_out, width)

    @property
    def n_terms(self) -> int:
        """The number of wavenumbers that are kept, from 0 up to the bandwidth."""
        return math.ceil(self.resolution.bandwidth * self.n_bins / 2)

    @property
    def length(self) -> int:
        """The length of the padded transform in time."""
        return kernels.PADDING * self.n_segments

    @property
    def table_bytes(self) -> int:
        """The size of one point's data after the transform in time: complex64, for two kinds of n_bins / 2 terms."""
        return 8 * self.length * self.n_bins

    @property
    def workspace_bytes(self) -> int:
        """The memory for the transformed data with their temporary copies, and for the largest plane."""
        return 3 * self.table_bytes + PLANE_BYTES * self.n_phases * self.n_out


def _spin_down(region: Region) -> tuple[float, float, float]:
    """Return the least and the most bins that the spin-down adds to a track, and its steepest slope in bins/s."""
    model, axes = region.model, [axis for axis in region.axes if axis.name in ("f1", "f2")]
    if not (axes and isinstance(model, SpinningDown)):
        return 0.0, 0.0, 0.0
    t = np.linspace(-0.5, 0.5, 65) * model.run.duration
    # The spin-down is linear in f1 and f2, so its extremes lie at the combinations of their ranges' ends.
    ends = (dict(zip((axis.name for axis in axes), x, strict=True)) for x in product(*(axis.bounds for axis in axes)))
    bins = np.array([model.spin_down(p, t) for p in ends]) * model.run.t_coh
    return float(bins.min()), float(bins.max()), float(np.abs(np.diff(bins)).max() / (t[1] - t[0]))


class FoldSegments(NamedTuple):
    """Which rows of a table fall in each segment of each detector. The arrays are on the device."""

    members: Integer[Array, "slot detector segment"]  # the rows; every segment has the same number of slots for them
    present: Float[Array, "slot detector segment"] | None  # 1 where a slot holds a row, and otherwise 0
    velocity: Float[Array, "3 detector segment"] | None  # the mean v/c of the segment's rows
    seconds: Float[Array, ""]  # the duration of a segment
    gain: Float[Array, ""]  # restores z to unit variance, since the filter along the frequency lowers the noise
    lead: Float[Array, ""]  # seconds from segment 0 to the middle of the data
    number: Float[Array, " segment"]  # the time of each segment, in units of `seconds`
    twiddles: Complex[Array, "offset segment"]  # from `kernels.twiddles`

    @classmethod
    def of(cls, rows: Rows, run: Run, sizes: FoldSizes, centred: bool = False) -> "FoldSegments":
        """Put each row into the segment that is nearest in detector time.

        Segment 0 is at the start of the data, or at their middle if `centred`. Rounding a harmonic's frequency errs
        least near time 0, so the middle loses 1 % of a signal where the start loses 3 %.
        """
        segment, slot = segments_of(rows, run.middle if centred else run.start, sizes)
        shape = (slot.max() + 1, rows.n_detectors, sizes.n_segments)
        which, present = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
        which[slot, rows.detector, segment] = np.arange(len(slot))
        present[slot, rows.detector, segment] = 1
        velocity = (rows.velocity[:, which] * present).sum(axis=1) / np.maximum(present.sum(axis=0), 1)
        members = rows.table_row[which].astype(np.int32)
        if centred:  # The segments before the middle have negative numbers, and so are at the end of the arrays.
            return cls._with(members, present, velocity, rows, sizes, 0.0, kernels.signed_numbers(sizes.n_segments))
        return cls._with(members, present, velocity, rows, sizes, run.duration / 2, np.arange(sizes.n_segments))

    @classmethod
    def unfilled(cls, rows: Rows, run: Run, sizes: FoldSizes) -> "FoldSegments":
        """Return segments for a barycentric table, which have no rows until `for_view` fills them. They are centred."""
        # Rows start half a coherence time apart, or very slightly less at the barycentre. The detectors are combined.
        shape = math.floor(2.001 * sizes.segment / run.t_coh) + 1, 1, sizes.n_segments
        members, number = np.zeros(shape, np.int32), kernels.signed_numbers(sizes.n_segments)
        return cls._with(members, present=None, velocity=None, rows=rows, sizes=sizes, lead=0.0, number=number)

    @classmethod
    def _with(
        cls, members: Any, present: Any, velocity: Any, rows: Rows, sizes: FoldSizes, lead: float, number: np.ndarray
    ) -> "FoldSegments":
        """Work out the remaining fields, which both constructors share, and upload the segments to the device."""
        deviation = _smoothed_deviation(rows.bin_correlations, sizes.resolution)
        seconds, gain, lead = np.array([sizes.segment, 1 / deviation, lead])
        twiddles = kernels.twiddles(number)
        return upload(cls(members, present, velocity, seconds, gain, lead, number.astype(float), twiddles))

    def for_view(self, table: Table, view: Integer[Array, ""] | int) -> "FoldSegments":
        """Return the segments for one view of a table. They depend on the view only if the table is barycentric.

        The rows of such a table are assigned to segments by `tau`. For a wave from the middle of the view's patch that
        passes the Earth's centre at a row's time, `tau` is the time at which it passes the barycentre.
        """
        if not table.layout.barycentric:
            return self
        t, velocity, position = table.motion
        # `tau` and `ends` are in seconds from the middle of the data. `ends` is [2, segment]: each start, and each end.
        tau = fusion_barrier(t + project(table.direction[view], position.T))
        ends = (self.number[None] + np.array([[-0.5], [0.5]])) * self.seconds
        # A segment takes the rows from `first` up to `stop`, which lie between its ends. Both are [1, 1, segment].
        first, stop = jnp.searchsorted(tau, ends.astype(jnp.float32)).astype(jnp.int32)[:, None, None]
        # Slot k holds the row `first` + k, unless that reaches `stop`. `rows` is [slot, 1, segment], with a single
        # entry for the detectors because this table has combined them.
        rows = first + jnp.arange(len(self.members), dtype=jnp.int32)[:, None, None]
        members, present = fusion_barrier((jnp.minimum(rows, len(t) - 1), (rows < stop).astype(jnp.float32)))
        # This is the mean velocity over each segment's filled slots, as [1, segment, 3].
        mean = ordered_sum(velocity[members] * present[..., None]) / jnp.maximum(ordered_sum(present), 1)[..., None]
        return self._replace(members=members, present=present, velocity=jnp.moveaxis(mean, 2, 0).astype(float))

    def shift(self, model: Model, point: dict[str, Array], scale: Float[Array, ""]) -> Float[Array, "detector segment"]:
        """Return the bins by which the Doppler shift and the spin-down move a `point`. `scale` is f0 × t_coh."""
        assert isinstance(model, SpinningDown)
        spin_down = model.spin_down(point, self.number[None] * self.seconds - self.lead)
        return scale * self.doppler(direction(point, jnp)) + spin_down * model.run.t_coh

    def doppler(self, n: Array) -> Float[Array, "detector segment"]:
        """Return the relative Doppler shift v · n / c for the unit vector `n`."""
        return dot(n, self.velocity)


def segments_of(rows: Rows, origin: float, sizes: FoldSizes) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of each row's segment, and its slot there. Segment 0 is at the GPS time `origin`."""
    segment = np.rint((rows.time - origin) / sizes.segment).astype(np.int64)
    # The rows are sorted by detector and then by time, so the rows of one segment take its slots in turn.
    return segment, rank_in_box(rows.detector.astype(np.int64) * sizes.n_segments + segment)


def _smoothed_deviation(correlations: Float[np.ndarray, "17"], resolution: Resolution) -> float:
    """Return the standard deviation of unit noise after the filter of this `resolution`.

    `correlations` are those of the noise between columns -8 to 8 apart.
    """
    # The noise's spectrum is the cosine transform of its correlations. The filter multiplies it by the square of its
    # response, and the variance is the mean of that over the wavenumbers from 0 to π.
    wavenumber = resolution.bandwidth * np.pi * (np.arange(64) + 0.5) / 64
    spectrum = (correlations * np.cos(wavenumber[:, None] * np.arange(-8, 9))).sum(axis=1)
    return math.sqrt(resolution.bandwidth * np.mean(spectrum * resolution.response(wavenumber) ** 2))
