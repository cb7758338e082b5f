"""The detection probability and the depth for every choice of N_reject and N_cand."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cwtracks.arrays import Float
from cwtracks.bank.hyperboxes import Hyperboxes
from cwtracks.errors import InputError
from cwtracks.sensitivity.mismatch import Mismatch
from cwtracks.sensitivity.population import Population, isotropic_population
from cwtracks.sensitivity.recovery import Recovery
from cwtracks.sensitivity.selection import Ranking
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.statistic.tail import GaussianNoise

STEP = 0.0125  # the spacing of the grids in the logarithms of the depth, of a source's mean z and of a threshold
# The grid of depths spans these multiples of the depth in Gaussian noise. A band below the first is too disturbed.
SHALLOWEST, DEEPEST = 0.1, 8.0
LOWEST_THRESHOLD = 0.5  # the z at which the grid of thresholds begins
MOST_REJECTED = 0.1  # the greatest share of the population that rejected boxes may hold


@dataclass(frozen=True)
class Choice:
    """A number of candidates, with the N_reject that gives it the greatest depth.

    A depth is NaN if the band is too disturbed to reach the detection probability that was asked for.
    """

    n_cand: int
    n_reject: int
    depth: float
    depth_without_rejection: float

    @property
    def n_followed(self) -> int:
        """The number of loudest boxes that are followed up: the rejected ones and the selected ones."""
        return self.n_reject + self.n_cand


class Estimate:
    """The sensitivity of one band's search, for any N_reject and N_cand.

    It sums over fixed grids where the paper draws random numbers, so that even close choices can be compared.

    `z` holds the z of each box's loudest template, or NaN if none passed the filter. `noise` and the number of
    `templates` only set the range of the grid `depths`.
    """

    def __init__(
        self, population: Population, mismatch: Mismatch, z: np.ndarray, noise: GaussianNoise, templates: float
    ) -> None:
        self.population, self.ranking, self.noise = population, Ranking.of(z), noise
        gaussian_z = noise.loudest(templates)
        # At this depth, 95 % of the sources have a mean z above the loudest z of Gaussian noise.
        usual = math.sqrt(np.quantile(population.mean_z_at_unit_depth, 0.05) / gaussian_z)
        self.depths = usual * np.exp(np.arange(math.log(SHALLOWEST), math.log(DEEPEST), STEP))
        # The thresholds reach three times the z that the weakest of those sources have at the shallowest depth.
        self._chance = _chance_table(population, mismatch, self.depths, highest=3 * gaussian_z / SHALLOWEST**2)
        # If the list of candidates is not full, a source in a box without a template only has to pass the filter.
        # `empty` is the share of the population in such boxes, by zone, and it meets the lowest threshold.
        empty = np.bincount(population.zone, population.share * np.isnan(z), len(population.mean_z_at_unit_depth))
        self._in_empty = empty @ self._chance[0]
        # These two tables hold detection probabilities against depth. Row k sums over the k loudest boxes in the first,
        # and over all other boxes in the second. `_extend` fills them when they are needed.
        self._in_loudest: np.ndarray = np.empty((0, len(self.depths)))
        self._in_others: np.ndarray = self._in_loudest

    @classmethod
    def of(cls, statistic: DetectionStatistic, boxes: Hyperboxes, mismatch: Mismatch, z: np.ndarray) -> "Estimate":
        """Make the estimate for an isotropic population. The noise's distribution is taken from the middle box."""
        noise = statistic.noise(boxes.centre(boxes.count // 2))
        return cls(isotropic_population(statistic, boxes), mismatch, z, noise, boxes.templates)

    def probability(self, n_reject: int, n_cand: int) -> Float[np.ndarray, " depth"]:
        """Return the share of the population that is detected at each of `depths`: Eq. (39), with Eq. (47)."""
        return np.asarray(self._probabilities(np.array([n_reject]), n_cand)[0])

    def depth(self, n_reject: int, n_cand: int, level: float = 0.95) -> float:
        """Return the depth at which the detection probability is `level`, Eq. (40), or NaN if it never is."""
        return float(self._solve(self._probabilities(np.array([n_reject]), n_cand), level)[0])

    def depth_by_rejection(self, n_cand: int, level: float = 0.95) -> np.ndarray:
        """Return the depth for N_reject = 0, 1, 2 and so on, until the rejected boxes hold too many sources."""
        # Sources in rejected boxes are lost, so these may hold no more than 1 - `level` of the population. Enough boxes
        # must also remain for the candidates.
        lost = np.cumsum(self.population.share[self.ranking.box])
        most = min(int(np.searchsorted(lost, min(1 - level, MOST_REJECTED))), max(0, len(lost) - n_cand))
        self._extend(most + n_cand)
        parts = np.array_split(np.arange(most + 1), most // 2048 + 1)  # to bound the memory
        return np.concatenate([self._solve(self._probabilities(part, n_cand), level) for part in parts])

    def optimise(self, n_cand: int, level: float = 0.95) -> Choice:
        """Return the choice of N_reject that gives the greatest depth with `n_cand` candidates."""
        depths = self.depth_by_rejection(n_cand, level)
        best = int(np.nan_to_num(depths).argmax())
        return Choice(n_cand, best, float(depths[best]), float(depths[0]))

    def _probabilities(self, n_reject: np.ndarray, n_cand: int) -> Float[np.ndarray, "n_reject depth"]:
        """Return the detection probability: what the selected boxes detect, plus what all quieter boxes detect."""
        if n_cand < 1 or n_reject.min() < 0:
            raise InputError("n_cand must be at least 1, and n_reject at least 0.")
        # If fewer boxes have a template than are asked for, the list of candidates is not full. A source in a box
        # without a template is then selected as soon as it passes the filter, which `_in_empty` accounts for.
        list_not_full = (n_reject + n_cand > len(self.ranking.z))[:, None]
        n_reject, last = (np.minimum(n, len(self.ranking.z)) for n in (n_reject, n_reject + n_cand))
        self._extend(int(last.max()))
        others = np.where(list_not_full, self._in_empty, self._in_others[last])
        # `_in_loudest` is cumulative, so the difference of two rows is what the selected boxes detect.
        return np.asarray(self._in_loudest[last] - self._in_loudest[n_reject] + others)

    def _extend(self, ranks: int) -> None:
        """Extend two tables of detection probabilities against depth, so that they reach row `ranks`.

        Row k of `_in_loudest` is what the k loudest boxes detect, each with its own z as the threshold. Row k of
        `_in_others` is what all other boxes detect, with the k-th loudest z as their threshold.
        """
        ranks = min(ranks, len(self.ranking.z))
        if ranks < len(self._in_loudest):
            return
        ranks = min(ranks + 1000, len(self.ranking.z))  # Work ahead, since each extension starts again from row 0.
        box = self.ranking.box[:ranks]
        zone, share = self.population.zone[box], self.population.share[box]
        # Each box's z lies a fraction `part` of the way from the threshold with the index `cell` to the next.
        place = np.log(np.maximum(self.ranking.z[:ranks], LOWEST_THRESHOLD) / LOWEST_THRESHOLD) / STEP
        cell = np.minimum(place.astype(np.int64), len(self._chance) - 2)
        part = np.minimum(place - cell, 1)[:, None]
        # This is the share of the population in each zone that the boxes so far do not hold.
        left = np.bincount(self.population.zone, self.population.share, self._chance.shape[1])
        self._in_loudest = in_loudest = np.zeros((ranks + 1, len(self.depths)))
        self._in_others = in_others = np.zeros(in_loudest.shape, np.float32)
        # Boxes are sorted by z, so those in one cell of the threshold table are consecutive. They are taken
        # together, in runs of at most 4096 to bound the memory.
        cuts = np.union1d(np.flatnonzero(np.diff(cell)) + 1, [*range(0, ranks, 4096), ranks]).astype(int)
        for first, stop in pairwise(cuts):
            rows, (below, above) = slice(first, stop), self._chance[cell[first] : cell[first] + 2]
            # Interpolate between the chances to beat the thresholds `below` and `above`, by zone and depth.
            detected = share[rows, None] * (below[zone[rows]] + part[rows] * (above - below)[zone[rows]])
            in_loudest[first + 1 : stop + 1] = in_loudest[first] + np.cumsum(detected, axis=0)
            # Row k is each zone's share outside all boxes up to the k-th of this run. `eye` puts a box in its zone.
            others = left - np.cumsum(share[rows, None] * np.eye(len(left))[zone[rows]], axis=0)
            in_others[first + 1 : stop + 1] = others @ below + part[rows] * (others @ (above - below))
            left = others[-1]

    def _solve(self, probability: Float[np.ndarray, "row depth"], level: float) -> Float[np.ndarray, " row"]:
        """Return the depth at which each row first falls below `level`, or NaN if it starts below or never does."""
        if not 0 < level < 1:
            raise InputError(f"The detection probability {level} must lie between 0 and 1, as in 0.95.")
        # `argmax` finds the first depth below the level, or 0 if there is none. Interpolate in ln(depth) before it.
        rows, first_below = np.arange(len(probability)), (probability < level).argmax(axis=1)
        high, low = probability[rows, first_below - 1], probability[rows, first_below]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            depth = self.depths[first_below - 1] * np.exp(STEP * (high - level) / (high - low))
        return np.where(first_below > 0, depth, np.nan)


def _chance_table(population: Population, mismatch: Mismatch, depths: np.ndarray, highest: float) -> np.ndarray:
    """Return the probability that a source's reported z beats a threshold, with the axes threshold, zone and depth.

    The thresholds run from LOWEST_THRESHOLD to `highest`, in steps of STEP in their logarithm.
    """
    # Make a histogram of ln z for each zone, with each source split between the two nearest grid points.
    place = np.log(population.mean_z_at_unit_depth / population.mean_z_at_unit_depth.min()) / STEP
    cell, size = place.astype(np.int64), int(place.max()) + 2
    by_zone = zip(cell, place - cell, strict=True)
    histogram = np.array([np.bincount(low, 1 - part, size) + np.bincount(low + 1, part, size) for low, part in by_zone])
    histogram *= population.visible / place.shape[1]  # Each zone's histogram now sums to the visible share.
    # z goes as 1 / depth², so one step in depth shifts the histogram by two, and one table serves every depth.
    shifts = 2 * np.arange(len(depths))[::-1]
    # This grid of mean z begins with the weakest source at the greatest depth, whose shift is zero.
    z = population.mean_z_at_unit_depth.min() / depths[-1] ** 2 * np.exp(STEP * np.arange(size + shifts[0]))
    thresholds = np.exp(np.arange(math.log(LOWEST_THRESHOLD), math.log(highest), STEP))
    exceeds = Recovery.of(mismatch).exceeds(
        z, thresholds - population.noise_z, population.variance_per_z, population.is_skewed
    )
    exceeds[:, -1] = 0  # A box that is louder than the highest threshold detects nothing at these depths.
    table = np.empty((len(thresholds), len(histogram), len(depths)), np.float32)
    for k, shift in enumerate(shifts):
        table[..., k] = (histogram @ exceeds[shift : shift + size]).T
    return table
