"""The folded engine's grid: points in the sky and the spin-down, each with a ladder of orbital amplitudes and periods.

Steps are equal in the rms distance between tracks, measured in bins.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from cwtracks.bank.draws import band_key, uniform
from cwtracks.bank.hyperboxes import PAPER_OVERSAMPLING, Hyperboxes
from cwtracks.bank.region import Region
from cwtracks.models.base import Templates, take
from cwtracks.models.epochs import SampleEpochs
from cwtracks.physics.sky import direction

STEP = 0.68  # bins rms between neighbouring points at the default oversampling
DIMENSIONS = 6
ASINI, OMEGA = 2, 3  # axes of a binary's region
TIMES = 96  # at which tracks are compared
CIRCULAR = 0.6  # spacings of the grid; an eccentricity that moves no track by more needs no ring of its own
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
    variances, axes = np.linalg.eigh(np.cov(SampleEpochs.nominal(run, TIMES).velocity))
    return np.asarray((axes * np.sqrt(np.maximum(variances, 0))).T * region.band[1] * run.t_coh)


class PeriodRows(NamedTuple):
    """A rung is the planes of one point and one amplitude and shape of the orbit. All arrays have one shape."""

    amplitude: np.ndarray  # f0 × asini × omega, in bins
    low: np.ndarray  # of omega
    high: np.ndarray
    planes: np.ndarray  # their number: one for each period
    n_phases: np.ndarray
    orbit: Templates  # `ecc` and `argp`, if the model has them
    omega_dither: np.ndarray
    phase_offset: np.ndarray  # the dither, in steps
    frequency_offset: np.ndarray

    def at(self, index: Any) -> "PeriodRows":
        parts: list[Any] = [take(x, index) if isinstance(x, dict) else x[index] for x in self]
        return PeriodRows(*parts)

    def omega(self, plane: np.ndarray) -> np.ndarray:
        return _step(self.low, self.high, self.planes, self.omega_dither, plane)


@dataclass(frozen=True)
class Lattice:
    boxes: Hyperboxes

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

    @cached_property
    def all_sky_counts(self) -> np.ndarray:
        return self.sky_counts(np.arange(self.patches))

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

    @cached_property
    def spin_terms(self) -> dict[str, np.ndarray]:
        """The bins by which a unit of each spin-down moves a track, at the times of `SampleEpochs.nominal`."""
        model = self.boxes.region.model
        age = SampleEpochs.nominal(model.run, TIMES).t + model.run.middle - model.reference_time
        terms = {"f1": age, "f2": age**2 / 2}
        return {name: x * model.run.t_coh for name, x in terms.items() if name in self.boxes.region.names}

    @cached_property
    def joint_metric(self) -> np.ndarray:
        """As `metric`, for a direction followed by its spin-downs. Over months the two can stand in for each other."""
        region = self.boxes.region
        doppler = SampleEpochs.nominal(region.model.run, TIMES).velocity * region.band[1] * region.model.run.t_coh
        terms = np.array([*doppler, *self.spin_terms.values()])
        return np.asarray(np.linalg.qr((terms - terms.mean(axis=1, keepdims=True)).T).R / math.sqrt(TIMES - 1))

    @cached_property
    def spins(self) -> Templates:
        """The spin-downs that every sky point has. Empty for a model without."""
        region, axes = self.boxes.region, []
        for name, term in self.spin_terms.items():
            low, high = region.axes[region.names.index(name)].bounds
            count = max(1, round((high - low) * term.std() / self.step + 0.2))
            axes.append(_step(low, high, count, 0.5, np.arange(count)))
        return {name: x.ravel() for name, x in zip(self.spin_terms, np.meshgrid(*axes), strict=True)}

    @property
    def n_spins(self) -> int:
        return max(map(len, self.spins.values()), default=1)

    def points(self, patch: int) -> Templates:
        """Each sky point with each spin-down."""
        sky = self.sky_points(patch)
        spins = {name: np.tile(x, len(sky["alpha"])) for name, x in self.spins.items()}
        return {name: np.repeat(x, self.n_spins) for name, x in sky.items()} | spins

    def centres(self, patch: np.ndarray) -> Templates:
        """The middle of each patch, and of all other axes."""
        middle = np.full((len(patch), len(self.boxes.shape)), 0.5)
        middle[:, :2] = (np.stack(np.divmod(patch, self.boxes.shape[1]), axis=1) + 0.5) / self.boxes.shape[:2]
        return self.boxes.region.from_unit(middle)

    def asini(self, subband: int, amplitude: np.ndarray, omega: np.ndarray) -> np.ndarray:
        return np.asarray(
            np.clip(amplitude / (self.bins_per_velocity(subband) * omega), *self.boxes.region.axes[ASINI].bounds)
        )

    def first_boxes(self, patch: np.ndarray | int, subband: int, asini: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """For each plane, the lowest in frequency of the boxes that it covers."""
        boxes, box = self.boxes, patch
        for axis, values in ((ASINI, asini), (OMEGA, omega)):
            parts = boxes.shape[axis]
            box = box * parts + np.clip(np.floor(boxes.region.fraction(axis, values) * parts), 0, parts - 1).astype(
                np.int64
            )
        return np.asarray(box * boxes.shape[-1] + subband * boxes.per_subband)

    def bins_per_velocity(self, subband: int) -> float:
        """f0 × Tsft in the middle of a subband, whose track shapes stand for the whole subband's."""
        edges = self.boxes.frequency_edges(subband)
        return float((edges[0] + edges[-1]) / 2 * self.boxes.region.model.run.t_coh)

    def ladders(self, patch: np.ndarray, subband: int, point: np.ndarray) -> PeriodRows:
        """[point, rung]. Each sky point and amplitude has its own dither, so that no signal falls between all."""
        address = (self.boxes.settings.seed, band_key(self.boxes.region.band), patch[:, None], subband, point[:, None])
        rungs = self._rungs(subband, uniform(*address))
        dither = uniform(*address, np.arange(rungs[0].shape[1]), np.arange(3)[:, None, None])
        return PeriodRows(*rungs, *dither)

    def rows_per_point(self, subband: int) -> tuple[int, int]:
        """The rungs of one sky point, and its (amplitude, period, phase) triples."""
        _, _, _, counts, n_phases, _ = self._rungs(subband, 0.5)
        return len(counts), int((counts * n_phases).sum())

    @cached_property
    def extremes(self) -> PeriodRows:
        """[ladder, rung], of the last subband: ladders with the lowest, the middle and the highest dither."""
        rungs = self._rungs(self.boxes.subbands - 1, np.linspace(0, 1, 3)[:, None])
        return PeriodRows(*rungs, *np.zeros((3, *rungs[0].shape)))

    @cached_property
    def phase_counts(self) -> tuple[int, ...]:
        """All that a rung may have."""
        ends = [self._rungs(subband, np.array([[0.0], [1.0]]))[4] for subband in range(self.boxes.subbands)]
        return tuple(int(n) for n in _PHASES if min(map(np.min, ends)) <= n <= max(map(np.max, ends)))

    def _rungs(
        self, subband: int, dither: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, Templates]:
        region, scale = self.boxes.region, self.bins_per_velocity(subband)
        (a_low, a_high), (o_low, o_high) = (region.axes[k].bounds for k in (ASINI, OMEGA))
        least, most = scale * a_low * o_low, scale * a_high * o_high
        spacing = math.sqrt(2) * self.step  # a sinusoid's rms is its amplitude over √2
        count = max(1, round((most - least) / spacing + 0.2))
        index, orbit = np.arange(count), {}
        if "ecc" in region.names:
            bounds = region.axes[region.names.index("ecc")].bounds
            shapes = [_orbits(*bounds, x / spacing) for x in _step(least, most, count, 0.5, index).tolist()]
            index = np.repeat(index, [each.shape[1] for each in shapes])
            orbit = dict(zip(("ecc", "argp"), np.concatenate(shapes, axis=1), strict=True))
        amplitudes, half = _step(least, most, count, dither, index), (most - least) / count / 2
        # Each amplitude takes the periods at which it is the nearest rung to some asini in range.
        tiny = 1e-30
        lows = np.clip((amplitudes - half) / (scale * a_high + tiny), o_low, o_high)
        highs = np.clip((amplitudes + half + tiny) / (scale * a_low + tiny), o_low, o_high)
        lengths = (highs - lows) * amplitudes * region.model.run.duration / math.sqrt(24)
        counts = np.maximum(1, np.rint(lengths / self.step + 0.2)).astype(np.int64)
        return (
            amplitudes,
            lows,
            highs,
            counts,
            phase_count(amplitudes, self.step),
            {name: np.broadcast_to(x, amplitudes.shape) for name, x in orbit.items()},
        )


@lru_cache(maxsize=4096)
def _orbits(low: float, high: float, per_ecc: float) -> np.ndarray:
    """[ecc and argp, point]: rings that cover the eccentricities, where a unit of them is so many spacings long."""
    if high * per_ecc < CIRCULAR:
        return np.array([[low], [0.0]])
    count = max(1, round((high - low) * per_ecc + 0.2))
    rings = []
    for k, ecc in enumerate(_step(low, high, count, 0.5, np.arange(count))):
        points = max(2, round(2 * math.pi * ecc * per_ecc + 0.2))
        rings.append([np.full(points, ecc), 2 * math.pi * (np.arange(points) + 0.25 + k % 2 / 2) / points])
    return np.concatenate(rings, axis=1)


def _step(low: Any, high: Any, count: Any, dither: Any, index: np.ndarray) -> np.ndarray:
    # A short ladder is dithered less, since its ends have no neighbours beyond them.
    offset = 0.5 + (dither - 0.5) * np.minimum(1.0, (count - 1) / 8)
    return np.asarray(low + (index + offset) * (high - low) / count)
