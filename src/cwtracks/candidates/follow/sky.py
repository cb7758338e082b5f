"""Where on the sky to start.

The search fixes a track, which many sky positions can give: the mirror image in the ecliptic, and with weeks of data
a whole ring. The detectors' difference in phase tells them apart. That repeats every sidereal day, so the products of
the samples are folded once, and then give z at any position, as in a radiometer (Ain, Dalvi and Mitra, 2015).
"""

import math
from itertools import combinations_with_replacement

import numpy as np

from cwtracks.candidates.follow.ground import Ground, Reading
from cwtracks.coherent.sites import direction_of
from cwtracks.data.detectors import polarisations
from cwtracks.models.probes import SIDEREAL_DAY

LEAST_PHASES, PHASES_PER_RADIAN = 48, 12  # of the day, and per radian of the detectors' difference in phase
SPACING, WIDEST_SPACING = 0.6, 0.15  # between positions: in radians of that difference, and of the sky
FURTHEST_BINS, USUAL_BINS = 0.9, 0.25  # rms, of a position's best track from the candidate's
EVIDENCE_PER_Z = 3.0  # the logarithm of the odds: the z of a weak signal here
LEAST_EVIDENCE, FEWEST_STARTS, MOST_STARTS = -7.0, 2, 12  # relative to the best start
SAMPLES_OF_STARTS = 160_000  # short data leave more of the sky open, and their starts cost less
EXTRA_STARTS = 5  # for a thorough look
APART = 3.5  # spacings between starts
MOST_POSITIONS = 1500
PROBES, BLOCKS = 128, 3  # times at which tracks are compared; the window of the map


class SkyMap:
    def __init__(self, ground: Ground) -> None:
        self._space, sites, model = ground.space, ground.sites, ground.space.region.model
        baseline = np.linalg.norm(sites.arm[:, None, :, 0] - sites.arm[None, :, :, 0], axis=2).max()
        radians = 2 * np.pi * ground.space.region.band[1] * float(baseline)
        self._spacing = min(WIDEST_SPACING, SPACING / max(radians, 1e-9))
        count = max(LEAST_PHASES, math.ceil(PHASES_PER_RADIAN * radians))
        _, self._phase = np.unique(np.floor(sites.t / SIDEREAL_DAY % 1 * count), return_inverse=True)
        visits = np.bincount(self._phase)
        self._arm, self._tensor = (np.apply_along_axis(self._fold, 2, x) / visits for x in (sites.arm, sites.tensor))
        weight = np.cumsum(ground.level.sum(axis=0))
        probes = np.searchsorted(weight, (np.arange(PROBES) + 0.5) / PROBES * weight[-1])
        self._t, self._velocity = sites.t[probes], sites.velocity[:, probes]
        self._positions = _positions(model.alpha, model.delta, self._spacing)

    def starts(self, reading: Reading, thorough: bool) -> list[np.ndarray]:
        """The likeliest first. Each has the other parameters that bring its track closest to the one that was read."""
        source = reading.source
        own = direction_of(source[1:2], source[2:3])
        positions = np.concatenate([own, self._positions])
        form, amends = self._refit(source)
        shift = positions - own
        squares = ((shift @ form) * shift).sum(axis=1)
        near = np.flatnonzero(squares < FURTHEST_BINS**2)
        near = near[np.argsort(squares[near], kind="stable")[:MOST_POSITIONS]]
        if len(near) == 1:
            return [source]
        evidence = EVIDENCE_PER_Z * self._z(reading, positions[near]) - squares[near] / (2 * USUAL_BINS**2)
        starts, lowest = list[np.ndarray](), evidence.max() + LEAST_EVIDENCE
        most = min(max(SAMPLES_OF_STARTS // reading.turns.size, FEWEST_STARTS), MOST_STARTS)
        most, lowest = (most + EXTRA_STARTS, -np.inf) if thorough else (most, lowest)
        while len(starts) < most and evidence.max() > lowest:
            best = near[evidence.argmax()]
            x, y, z = positions[best]
            start = source + amends @ shift[best]
            if best:
                sky, free = (math.atan2(y, x), math.asin(z)), [self._space.ranges[k] > 0 for k in ("alpha", "delta")]
                start[1:3] = np.where(free, sky, source[1:3])
            starts.append(self._space.within_bounds(start))
            evidence[positions[near] @ positions[best] > math.cos(APART * self._spacing)] = -np.inf
        return starts

    def _refit(self, source: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a shift of the unit vector: the form that gives the bins² left over, and the parameters' change."""
        space, tsft = self._space, self._space.region.model.run.tsft
        others = tuple(k for k in space.moving(False) if k not in (1, 2))
        limits, steps = space.limits(source, others, ()), np.eye(len(source))[list(others)]
        nudged = source + np.concatenate([0 * steps[:1], steps * limits.nudge[:, None]])
        tracks = [vector[0] + space.timing.frequency(space.timing.named(vector), self._t, np) for vector in nudged]
        slopes = (np.array(tracks[1:]) - tracks[0]) * (tsft * limits.width / limits.nudge)[:, None]
        doppler = tracks[0] * tsft * self._velocity
        shared = slopes @ doppler.T / PROBES
        fit = np.linalg.solve(slopes @ slopes.T / PROBES + USUAL_BINS**2 * np.eye(len(others)), shared)
        return doppler @ doppler.T / PROBES - shared.T @ fit, -(steps.T * limits.width) @ fit

    def _z(self, reading: Reading, positions: np.ndarray) -> np.ndarray:
        source, data, variance = reading.source, reading.data, reading.samples.variance
        alpha, shift = np.arctan2(positions[:, 1], positions[:, 0]), positions - direction_of(source[1:2], source[2:3])
        patterns = np.einsum("pcn,dcs->dpns", polarisations(alpha, positions[:, 2]), self._tensor, optimize=True)
        patterns = patterns.astype(np.float32)
        beside, spread = _beside(data, 1), _beside(variance, 2)
        total, noise = np.zeros((2, len(positions)))
        for i, j in combinations_with_replacement(range(len(data)), 2):
            alike, same = (patterns[i] * patterns[j]).sum(axis=0), 0 if i == j else BLOCKS
            product = data[i] * (beside[j] + same * data[j]).conj()
            angle = (2 * np.pi * source[0] * shift @ (self._arm[i] - self._arm[j])).astype(np.float32)
            total += (2 if same else 1) * (alike * np.cos(angle)) @ self._fold(product.real).astype(np.float32)
            if same:
                total += 2 * (alike * np.sin(angle)) @ self._fold(product.imag).astype(np.float32)
            noise += (2 if same else 1) * alike**2 @ self._fold(variance[i] * (spread[j] + same**2 * variance[j]))
        return np.asarray(total / np.sqrt(noise + 1e-30))

    def _fold(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._phase, values)


def _beside(values: np.ndarray, power: int) -> np.ndarray:
    """Each block's neighbours, weighted by that power of the number of windows that they share with it."""
    total = np.zeros_like(values)
    for lag in range(1, BLOCKS):
        total[:, lag:] += (BLOCKS - lag) ** power * values[:, :-lag]
        total[:, :-lag] += (BLOCKS - lag) ** power * values[:, lag:]
    return total


def _positions(alpha: tuple[float, float], delta: tuple[float, float], spacing: float) -> np.ndarray:
    """Unit vectors over the search's part of the sky."""

    def middles(ends: tuple[float, float], scale: float) -> np.ndarray:
        count = max(1, round((ends[1] - ends[0]) * scale / spacing))
        return ends[0] + (np.arange(count) + 0.5) / count * (ends[1] - ends[0])

    rings = ((middles(alpha, math.cos(height)), height) for height in middles(delta, 1.0))
    return np.concatenate([direction_of(ring, np.full(len(ring), height)) for ring, height in rings])
