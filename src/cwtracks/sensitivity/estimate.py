"""The detection probability and the depth for every choice of N_reject and N_cand."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cwtracks.bank.hyperboxes import Hyperboxes
from cwtracks.errors import InputError
from cwtracks.sensitivity.mismatch import Mismatch
from cwtracks.sensitivity.population import Population, isotropic_population
from cwtracks.sensitivity.recovery import Recovery
from cwtracks.sensitivity.selection import Ranking
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.statistic.tail import GaussianNoise

STEP = 0.0125  # in the logarithm of the depth, of a source's mean z and of a threshold
SHALLOWEST, DEEPEST = 0.1, 8.0  # of the depth in Gaussian noise; below the first a band is too disturbed
LOWEST_THRESHOLD = 0.5
MOST_REJECTED = 0.1  # share of the population


@dataclass(frozen=True)
class Choice:
    """Depths are NaN where the band is too disturbed to reach the level."""

    n_cand: int
    n_reject: int
    depth: float
    depth_without_rejection: float


class Estimate:
    """All sums are over fixed tables, so neighbouring choices differ by their thresholds alone.

    `z` is that of each box's loudest template, or NaN. The loudest of `templates` in Gaussian `noise` sets the
    range of depths.
    """

    def __init__(
        self,
        population: Population,
        mismatch: Mismatch,
        z: np.ndarray,
        noise: GaussianNoise,
        templates: float,
    ) -> None:
        self.population, self.ranking, self.noise = population, Ranking.of(z), noise
        gaussian_z = noise.loudest(templates)
        usual = math.sqrt(np.quantile(population.mean_z_at_unit_depth, 0.05) / gaussian_z)
        self.depths = usual * np.exp(np.arange(math.log(SHALLOWEST), math.log(DEEPEST), STEP))
        self._chance = _chance_table(population, mismatch, self.depths, 3 * gaussian_z / SHALLOWEST**2)
        # What the boxes without a candidate detect when any template that passes the filter is selected.
        empty = np.bincount(population.zone, population.share * np.isnan(z), len(population.mean_z_at_unit_depth))
        self._in_empty = empty @ self._chance[0]
        self._own: np.ndarray = np.empty((0, len(self.depths)))
        self._rest: np.ndarray = self._own

    @classmethod
    def of(cls, statistic: DetectionStatistic, boxes: Hyperboxes, mismatch: Mismatch, z: np.ndarray) -> "Estimate":
        noise = statistic.noise(boxes.centre(boxes.count // 2))
        return cls(isotropic_population(statistic, boxes), mismatch, z, noise, boxes.templates)

    def probability(self, n_reject: int, n_cand: int) -> np.ndarray:
        """The share of the population that is detected at each of `depths`: Eq. (39), with the rule of Eq. (47)."""
        return np.asarray(self._probabilities(np.array([n_reject]), n_cand)[0])

    def depth(self, n_reject: int, n_cand: int, level: float = 0.95) -> float:
        """Where that share falls to `level`, Eq. (40). NaN if it never reaches it."""
        return float(self._solve(self._probabilities(np.array([n_reject]), n_cand), level)[0])

    def depth_by_rejection(self, n_cand: int, level: float = 0.95) -> np.ndarray:
        """The depth for N_reject = 0, 1, 2 and so on, as far as `level` can still be reached."""
        lost = np.cumsum(self.population.share[self.ranking.box])
        most = min(int(np.searchsorted(lost, min(1 - level, MOST_REJECTED))), max(0, len(lost) - n_cand))
        self._extend(most + n_cand)
        parts = np.array_split(np.arange(most + 1), most // 2048 + 1)
        return np.concatenate([self._solve(self._probabilities(part, n_cand), level) for part in parts])

    def optimise(self, n_cand: int, level: float = 0.95) -> Choice:
        """The N_reject that gives the greatest depth with `n_cand` candidates."""
        depths = self.depth_by_rejection(n_cand, level)
        best = int(np.nan_to_num(depths).argmax())
        return Choice(n_cand, best, float(depths[best]), float(depths[0]))

    def _probabilities(self, n_reject: np.ndarray, n_cand: int) -> np.ndarray:
        if n_cand < 1 or n_reject.min() < 0:
            raise InputError("n_cand must be at least 1, and n_reject at least 0.")
        has_room = (n_reject + n_cand > len(self.ranking.z))[:, None]
        n_reject, last = (np.minimum(n, len(self.ranking.z)) for n in (n_reject, n_reject + n_cand))
        self._extend(int(last.max()))
        return np.asarray(self._own[last] - self._own[n_reject] + np.where(has_room, self._in_empty, self._rest[last]))

    def _extend(self, ranks: int) -> None:
        """Tabulate, for each count of loudest boxes, what they detect and what the other boxes do."""
        ranks = min(ranks, len(self.ranking.z))
        if ranks < len(self._own):
            return
        ranks = min(ranks + 1000, len(self.ranking.z))
        population, chance = self.population, self._chance
        box = self.ranking.box[:ranks]
        zone, share = population.zone[box], population.share[box]
        place = np.log(np.maximum(self.ranking.z[:ranks], LOWEST_THRESHOLD) / LOWEST_THRESHOLD) / STEP
        cell = np.minimum(place.astype(np.int64), len(chance) - 2)
        part = np.minimum(place - cell, 1)[:, None]
        left = np.bincount(population.zone, population.share, chance.shape[1])
        self._own = own = np.zeros((ranks + 1, len(self.depths)))
        self._rest = rest = np.zeros(own.shape, np.float32)
        # Boxes are sorted by z, so those in one cell of the threshold table are consecutive.
        cuts = np.union1d(np.flatnonzero(np.diff(cell)) + 1, [*range(0, ranks, 4096), ranks]).astype(int)
        for first, stop in pairwise(cuts):
            rows, (below, above) = slice(first, stop), chance[cell[first] : cell[first] + 2]
            detected = share[rows, None] * (below[zone[rows]] + part[rows] * (above - below)[zone[rows]])
            own[first + 1 : stop + 1] = own[first] + np.cumsum(detected, axis=0)
            others = left - np.cumsum(share[rows, None] * np.eye(len(left))[zone[rows]], axis=0)
            rest[first + 1 : stop + 1] = others @ below + part[rows] * (others @ (above - below))
            left = others[-1]

    def _solve(self, probability: np.ndarray, level: float) -> np.ndarray:
        if not 0 < level < 1:
            raise InputError(f"The detection probability {level} must lie between 0 and 1, as in 0.95.")
        rows, first_below = np.arange(len(probability)), (probability < level).argmax(axis=1)
        high, low = probability[rows, first_below - 1], probability[rows, first_below]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            depth = self.depths[first_below - 1] * np.exp(STEP * (high - level) / (high - low))
        return np.where(first_below > 0, depth, np.nan)


def _chance_table(population: Population, mismatch: Mismatch, depths: np.ndarray, highest: float) -> np.ndarray:
    """The chance that a source beats a threshold: [threshold, zone, depth]."""
    place = np.log(population.mean_z_at_unit_depth / population.mean_z_at_unit_depth.min()) / STEP
    cell, size = place.astype(np.int64), int(place.max()) + 2
    histogram = np.array(
        [np.bincount(c, 1 - f, size) + np.bincount(c + 1, f, size) for c, f in zip(cell, place - cell, strict=True)]
    )
    histogram *= population.visible / place.shape[1]
    # One step in depth is two in z, so one table of z against threshold serves every depth.
    shifts = 2 * np.arange(len(depths))[::-1]
    z = population.mean_z_at_unit_depth.min() / depths[-1] ** 2 * np.exp(STEP * np.arange(size + shifts[0]))
    thresholds = np.exp(np.arange(math.log(LOWEST_THRESHOLD), math.log(highest), STEP))
    exceeds = Recovery.of(mismatch).exceeds(z, thresholds - population.noise_z, population.variance_per_z)
    exceeds[:, -1] = 0  # a box louder than the table detects nothing at these depths
    table = np.empty((len(thresholds), len(histogram), len(depths)), np.float32)
    for k, shift in enumerate(shifts):
        table[..., k] = (histogram @ exceeds[shift : shift + size]).T
    return table
