"""The folded engine's grid: sky points, and for each a ladder of orbital amplitudes and periods.

Steps are equal in the rms distance between tracks, measured in bins.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwtracks.bank.boxes import PAPER_OVERSAMPLING, Boxes
from cwtracks.bank.draws import band_key, uniform
from cwtracks.bank.region import Region
from cwtracks.models.base import Templates, direction, take
from cwtracks.models.probes import Probes

STEP = 0.68  # bins rms between neighbouring points at the default oversampling
DIMENSIONS = 6
ASINI, OMEGA = 2, 3  # axes of a circular binary's region
_PHASES = np.array(sorted(n << shift for n in (8, 10, 12) for shift in range(12)))  # few, and quick to transform


def grid_step(oversampling: float) -> float:
    return min(0.95, STEP * (PAPER_OVERSAMPLING / oversampling) ** (1 / DIMENSIONS))


def phase_count(amplitude: np.ndarray, step: float) -> np.ndarray:
    """The number of orbital phases for a track that swings by `amplitude` bins."""
    needed = 2 * math.pi * amplitude * max(1 / (math.sqrt(2) * step), 0.9)
    return np.asarray(_PHASES[np.minimum(np.searchsorted(_PHASES, 0.95 * needed), len(_PHASES) - 1)])


def sky_metric(region: Region) -> np.ndarray:
    """The matrix that maps directions to where distance is the rms difference of Doppler shifts in bins."""
    run = region.model.run
    variances, axes = np.linalg.eigh(np.cov(Probes.nominal(run, 96).velocity))
    return np.asarray((axes * np.sqrt(np.maximum(variances, 0))).T * region.band[1] * run.tsft)


@dataclass(frozen=True)
class Rung:
    """The planes of one sky point and one orbital amplitude."""

    amplitude: float  # f0 × asini × omega, in bins
    omega: np.ndarray
    n_phases: int
    phase_offset: float  # the dither, in steps
    frequency_offset: float


@dataclass(frozen=True)
class Lattice:
    boxes: Boxes

    @property
    def step(self) -> float:
        return grid_step(self.boxes.settings.oversampling)

    @property
    def patches(self) -> int:
        return self.boxes.shape[0] * self.boxes.shape[1]

    @cached_property
    def metric(self) -> np.ndarray:
        return sky_metric(self.boxes.region)

    def patch_samples(self, patch: np.ndarray, side: int) -> Templates:
        """Positions that fill each patch evenly: [patch, side²]."""
        within = (np.indices((side, side)).reshape(2, 1, -1) + 0.5) / side
        region, shape = self.boxes.region, self.boxes.shape
        corner = np.divmod(patch, shape[1])
        return {region.names[k]: region.value(k, (corner[k][:, None] + within[k]) / shape[k]) for k in (0, 1)}

    def sky_counts(self, patch: np.ndarray) -> np.ndarray:
        """The number of sky points in each patch, from its extent along its principal axes."""
        x = np.einsum("ij,jps->pis", self.metric, direction(self.patch_samples(patch, 4)))
        x -= x.mean(axis=2, keepdims=True)
        variances = np.linalg.eigvalsh(np.einsum("pis,pjs->pij", x, x) / 15)[:, 1:]
        extents = np.sqrt(12 * np.maximum(variances, 0))
        return np.ceil(np.maximum(1, extents / self.step).prod(axis=1) - 0.3).astype(np.int64)

    def sky_points(self, patch: int) -> Templates:
        """Points that cover a patch evenly under the metric, by Lloyd's algorithm."""
        count = int(self.sky_counts(np.array([patch]))[0])
        samples = take(self.patch_samples(np.array([patch]), max(15, 4 * math.isqrt(count) + 3)), 0)
        x = np.einsum("ij,js->si", self.metric, direction(samples))
        if count == 1:
            return take(samples, [len(x) // 2])

        def squares(centres: np.ndarray) -> np.ndarray:
            return np.asarray(((x[:, None] - centres) ** 2).sum(axis=2))

        centres, gap = np.empty((count, 3)), squares(x.mean(axis=0))[:, 0]
        for k in range(count):
            centres[k] = x[gap.argmax()]
            gap = np.minimum(gap if k else np.inf, squares(centres[k])[:, 0])
        for _ in range(12):
            nearest = squares(centres).argmin(axis=1)
            sums = np.stack([np.bincount(nearest, column, count) for column in x.T], axis=1)
            members = np.bincount(nearest, minlength=count)[:, None]
            centres = np.where(members > 0, sums / np.maximum(members, 1), centres)
        return take(samples, np.unique(squares(centres).round(9).argmin(axis=0)))

    def bins_per_velocity(self, subband: int) -> float:
        """f0 × Tsft in the middle of a subband, whose track shapes stand for the whole subband's."""
        edges = self.boxes.frequency_edges(subband)
        return float((edges[0] + edges[-1]) / 2 * self.boxes.region.model.run.tsft)

    def ladder(self, patch: int, subband: int, point: int) -> list[Rung]:
        """Each sky point and amplitude has its own dither, so that no signal falls between all of them."""
        region = self.boxes.region
        address = (self.boxes.settings.seed, band_key(region.band), patch, subband, point)
        amplitudes, lows, highs, counts, n_phases = self._rungs(subband, float(uniform(*address)[0]))
        dither = uniform(*address, np.arange(len(amplitudes))[:, None], np.arange(3))
        return [
            Rung(float(amplitude), _ladder(low, high, int(count), u[0]), int(phases), u[1], u[2])
            for amplitude, low, high, count, phases, u in zip(
                amplitudes, lows, highs, counts, n_phases, dither, strict=True
            )
        ]

    def rows_per_point(self, subband: int) -> tuple[int, int]:
        """The rungs of one sky point, and its (amplitude, period, phase) triples."""
        _, _, _, counts, n_phases = self._rungs(subband, 0.5)
        return len(counts), int((counts * n_phases).sum())

    def _rungs(self, subband: int, dither: float) -> tuple[np.ndarray, ...]:
        region, scale = self.boxes.region, self.bins_per_velocity(subband)
        (a_low, a_high), (o_low, o_high) = (region.axes[k].bounds for k in (ASINI, OMEGA))
        least, most = scale * a_low * o_low, scale * a_high * o_high
        spacing = math.sqrt(2) * self.step  # a sinusoid's rms is its amplitude over √2
        count = max(1, round((most - least) / spacing + 0.2))
        amplitudes, half = _ladder(least, most, count, dither), (most - least) / count / 2
        # Each amplitude takes the periods at which it is the nearest rung to some asini in range.
        tiny = 1e-30
        lows = np.clip((amplitudes - half) / (scale * a_high + tiny), o_low, o_high)
        highs = np.clip((amplitudes + half + tiny) / (scale * a_low + tiny), o_low, o_high)
        lengths = (highs - lows) * amplitudes * region.model.run.duration / math.sqrt(24)
        counts = np.maximum(1, np.rint(lengths / self.step + 0.2)).astype(np.int64)
        return amplitudes, lows, highs, counts, phase_count(amplitudes, self.step)


def _ladder(low: float, high: float, count: int, dither: float) -> np.ndarray:
    # A short ladder is dithered less, since its ends have no neighbours beyond them.
    offset = 0.5 + (dither - 0.5) * min(1.0, (count - 1) / 8)
    return np.asarray(low + (np.arange(count) + offset) * (high - low) / count)
