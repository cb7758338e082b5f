"""One patch of sky and one subband of frequencies, made ready for folding."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from cwtracks.bank.lattice import ASINI, OMEGA, Lattice, Rung, phase_count
from cwtracks.bank.reach import MAX_ACCELERATION, MAX_SPEED
from cwtracks.bank.region import Region
from cwtracks.engine.folded import kernels
from cwtracks.engine.shortlist import Shortlist
from cwtracks.kernels.device import batch_size
from cwtracks.models.base import TWO_PI, Run, Templates, direction
from cwtracks.statistic.table import Rows, Table

SEGMENT_DRIFT = 1.0  # the most that a track moves during a segment, in steps of the grid
SEGMENTS_PER_PERIOD = 20  # at least, which matters where the amplitude is under a bin
GUARD = 3  # bins between the furthest track and the place where the frequency axis wraps round
PLANE_BYTES = 32  # per point: two kinds, each gathered, multiplied, transformed and packed
GROUPS = 128  # groups of periods per call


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


@dataclass(frozen=True)
class Segments:
    """Which rows of a table fall in each segment of each detector."""

    rows: Rows
    members: np.ndarray  # [slot, detector, segment]
    present: np.ndarray
    velocity: np.ndarray  # [3, detector, segment]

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
        return cls(rows, rows.filled[which].astype(np.int32), present, velocity)


class Fold:
    def __init__(
        self,
        table: Table,
        lattice: Lattice,
        sizes: FoldSizes,
        segments: Segments,
        subband: int,
        gate: float | None,
    ) -> None:
        self.lattice, self.sizes, self.segments = lattice, sizes, segments
        self.region, self.subband = lattice.boxes.region, subband
        self.scale = lattice.bins_per_velocity(subband)
        self.edges = lattice.boxes.frequency_edges(subband)
        lowest = self.edges[0] * self.region.model.run.tsft - table.first_bin
        spare = table.values.shape[1] - sizes.n_bins
        column = min(max(round(lowest - sizes.wing - GUARD), 0), spare)
        self.origin = lowest - column
        # Smoothing over a bin lowers the noise, and z is to stay of unit variance.
        self.gain = 1 / _smoothed_deviation(table.bin_correlations)
        self.gate, self.count_scale = -np.inf if gate is None else gate, table.count_scale
        self.z_cap_from_count = table.z_cap_from_count
        self.spectra = kernels.segment_spectra(
            table.values,
            table.mean,
            table.weights,
            segments.members,
            segments.present,
            column,
            sizes.n_bins,
            1 if gate is None else 2,
            table.excess,
        )

    def demodulate(self, sky: Templates) -> jax.Array:
        """The harmonics from which `planes` folds any period, for the one sky point in `sky`."""
        shift = self.scale * np.einsum("c,cds->ds", direction(sky)[:, 0], self.segments.velocity)
        turns = (shift / self.sizes.n_bins).astype(np.float32)
        return kernels.harmonics(self.spectra, jnp.asarray(turns))

    def planes(self, harmonics: jax.Array, rung: Rung, omega: np.ndarray) -> np.ndarray:
        """The packed result of `kernels.best_phases`: [period, frequency]."""
        sizes, n_phases = self.sizes, rung.n_phases
        phase = TWO_PI * rung.phase_offset / n_phases
        origin = self.origin + rung.frequency_offset * sizes.n_bins / sizes.n_out
        kernel = kernels.orbit_kernel(rung.amplitude, n_phases, phase, origin, sizes.n_bins)
        kernel *= self.gain * n_phases * sizes.n_out / sizes.n_bins
        harmonic = kernels.harmonic_numbers(n_phases)
        rows = np.rint(-omega[:, None] * harmonic * sizes.segment * sizes.length / TWO_PI).astype(np.int64)
        group = batch_size(16 * n_phases * sizes.n_out)
        out = []
        for first in range(0, len(omega), GROUPS * group):
            part = rows[first : first + GROUPS * group] % sizes.length
            padded = np.zeros((GROUPS * group, n_phases), np.int32)
            padded[: len(part)] = part
            packed = kernels.best_phases(
                harmonics,
                kernel,
                padded.reshape(GROUPS, group, n_phases),
                -(-len(part) // group),
                self.gate,
                self.count_scale,
                sizes.n_out,
                sizes.width,
                self.z_cap_from_count,
            )
            out.append(np.asarray(packed).reshape(-1, sizes.width)[: len(part)])
        return np.concatenate(out)

    def row_boxes(self, patch: int, rung: Rung) -> np.ndarray:
        """For each period of a rung, the lowest box in frequency of the subband that its plane covers."""
        boxes, p = self.lattice.boxes, self._orbit(rung, rung.omega)
        p.update({name: np.full(len(rung.omega), self.edges[0]) for name in ("alpha", "sin_delta", "phase", "f0")})
        within = boxes.containing(p) % boxes.per_patch
        return np.asarray(
            patch * boxes.per_patch + within - within % boxes.shape[-1] + self.subband * boxes.per_subband
        )

    def peaks(
        self,
        packed: np.ndarray,
        sky: Templates,
        rung: Rung,
        omega: np.ndarray,
        box: np.ndarray,
        floors: np.ndarray,
    ) -> Shortlist:
        """The loudest point of each plane in each box, where it reaches `floors[period, box along the subband]`."""
        sizes = self.sizes
        steps = np.arange(sizes.width) + rung.frequency_offset
        f0 = self.edges[0] + steps * sizes.n_bins / sizes.n_out / self.region.model.run.tsft
        cuts = np.searchsorted(f0, self.edges)
        found = Shortlist.empty(self.region.names)
        for k in np.flatnonzero(np.diff(cuts)):
            part = packed[:, cuts[k] : cuts[k + 1]]
            best = part.max(axis=1)
            z, phase = kernels.unpack(best)
            row = np.flatnonzero((z >= floors[:, k]) & (best != kernels.NOTHING))
            if not len(row):
                continue
            # The planes count time from the start of the data, and the model from its middle.
            angle = -TWO_PI * (phase[row] + rung.phase_offset) / rung.n_phases
            p = {
                **{name: np.repeat(value, len(row)) for name, value in sky.items()},
                **self._orbit(rung, omega[row]),
                "phase": (angle - omega[row] * self.region.model.run.duration / 2) % TWO_PI,
                "f0": f0[cuts[k] + part[row].argmax(axis=1)],
            }
            found += Shortlist(box[row] + k, z[row], p)
        return found

    def _orbit(self, rung: Rung, omega: np.ndarray) -> Templates:
        asini = np.clip(rung.amplitude / (self.scale * omega), *self.region.axes[ASINI].bounds)
        return {"asini": asini, "omega": omega}


def _smoothed_deviation(correlations: np.ndarray) -> float:
    wavenumber = np.pi * (np.arange(64) + 0.5) / 64
    spectrum = (correlations * np.cos(wavenumber[:, None] * np.arange(-8, 9))).sum(axis=1)
    return math.sqrt(np.mean(spectrum * np.sinc(wavenumber / TWO_PI) ** 2))
