"""How a band's boxes are cut into cells, and the positions on the sky that the grid has in each."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from cwtracks.arrays import Float, Integer
from cwtracks.bank.hyperboxes import SKY_PATCH
from cwtracks.bank.region import F0_AXIS, Region
from cwtracks.models.epochs import ECLIPTIC_PLANE
from cwtracks.physics.sky import sky_frame

SPINS = ("f1", "f2")
SAMPLES_PER_STEP = 2  # A cell is sampled so finely, in steps of the lattice, to find the grid's positions in it.
SAMPLED_CELLS = 17  # The plan looks at so many cells along f1.

Bounds = Float[np.ndarray, "*cell 2 2"]  # the lower and the upper end, of two parameters


@dataclass(frozen=True)
class SkyCells:
    """Cells of about `side` radians. A box's patch of sky is cut into rings of declination, and each ring in alpha."""

    region: Region
    side: float

    @cached_property
    def patches(self) -> tuple[int, int]:
        """The number of boxes along alpha and along sin(delta)."""
        widths = (high - low for low, high in (axis.bounds for axis in self.region.axes[:2]))
        alpha, delta = (max(1, math.ceil(x / most - 1e-9)) for x, most in zip(widths, SKY_PATCH, strict=True))
        return alpha, delta

    @cached_property
    def counts(self) -> Integer[np.ndarray, " row"]:
        """The number of cells in a patch, for each row of patches along sin(delta)."""
        return np.array([parts.sum() for _, parts in self._rings])

    @cached_property
    def sides(self) -> Float[np.ndarray, "row 2"]:
        """The mean sides of each row's cells, in radians to the east and to the north."""
        sides = [(self._width * np.cos((x[1:] + x[:-1]) / 2).sum() / n.sum(), x[1] - x[0]) for x, n in self._rings]
        return np.array(sides)

    @cached_property
    def radius(self) -> float:
        """The greatest distance of a position from the middle of its cell, in radians."""
        return max(np.hypot(self._width * _widest(x) / n, x[1] - x[0]).max() for x, n in self._rings) / 2

    @property
    def mean_square_distance(self) -> float:
        return float((self.sides**2).sum(axis=1).mean() / 12)

    def bounds(self, column: int, row: int, cell: int) -> Bounds:
        """Return the ends in alpha and delta of one `cell` of the patch in this `column` and `row`."""
        edges, parts = self._rings[row]
        ring = int(np.searchsorted(np.cumsum(parts), cell, "right"))
        part = (cell - parts[:ring].sum() + np.arange(2)) / parts[ring]
        return np.stack([self.region.axes[0].bounds[0] + (column + part) * self._width, edges[ring : ring + 2]], axis=1)

    def containing(self, row: int, along: float, delta: float) -> int:
        """Return the cell at the declination `delta`, and at the fraction `along` of its patch's range of alpha."""
        edges, parts = self._rings[row]
        ring = int(np.searchsorted(edges[1:-1], delta))
        return int(parts[:ring].sum() + np.clip(int(along * parts[ring]), 0, parts[ring] - 1))

    def mean_positions(self, steps: Float[np.ndarray, "2 2"]) -> Float[np.ndarray, "column row"]:
        """Return about how many `positions` a cell of each patch has.

        A parallelogram at a random place meets as many squares of a lattice as its area, plus its two widths, plus one.
        """
        east, north = np.einsum("ij,sj...->si...", steps, self.edges)
        return np.asarray(
            np.abs(east[0] * north[1] - east[1] * north[0]) + (np.abs(east) + np.abs(north)).sum(axis=0) + 1
        )

    def most_positions(self, steps: Float[np.ndarray, "2 2"]) -> int:
        return math.prod(2 * round(x * self.radius) + 1 for x in np.linalg.norm(steps, axis=1))

    @cached_property
    def edges(self) -> Float[np.ndarray, "side 2 column row"]:
        """The two sides of a cell at the middle of each patch, as vectors in the ecliptic."""
        alpha, sin_delta = (self.region.value(k, (np.arange(n) + 0.5) / n) for k, n in enumerate(self.patches))
        frame = sky_frame(*np.meshgrid(alpha, np.arcsin(sin_delta), indexing="ij"))
        return np.asarray(np.einsum("ki,skcr,rs->sicr", ECLIPTIC_PLANE, frame[1:], self.sides))

    @property
    def _width(self) -> float:
        low, high = self.region.axes[0].bounds
        return (high - low) / self.patches[0]

    @cached_property
    def _rings(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each row of patches, the declinations of the rings' edges and the number of cells in each ring."""
        ends = np.arcsin(np.clip(self.region.value(1, np.linspace(0, 1, self.patches[1] + 1)), -1, 1))
        rings = [np.linspace(low, high, int(self._parts(high - low)) + 1) for low, high in pairwise(ends)]
        return [(edges, self._parts(self._width * _widest(edges))) for edges in rings]

    def _parts(self, length: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(np.ceil(length / self.side - 0.2), 1), np.int64)


def _widest(edges: np.ndarray) -> np.ndarray:
    """Return the greatest cos(delta) in each ring."""
    return np.asarray(np.cos(np.clip(0, edges[:-1], edges[1:])))


def positions(bounds: Bounds, steps: Float[np.ndarray, "2 2"]) -> Float[np.ndarray, "position 2"]:
    """Return alpha and delta of the grid's positions in a cell. `steps` turns δn in the ecliptic into lattice steps.

    The lattice lies in the plane of the ecliptic, and the sky is a sphere. So the cell is sampled finely, and each
    square of the lattice that it meets gets the sample nearest to the square's middle.
    """
    middle, (low, high) = bounds.mean(axis=0), bounds
    sides = (high - low) * [_widest(bounds[:, 1])[0], 1]
    counts = 2 * np.floor(SAMPLES_PER_STEP * np.linalg.norm(steps, 2) * sides / 2).astype(int) + 1
    alpha, delta = (x + (y - x) * (np.arange(n) + 0.5) / n for x, y, n in zip(low, high, counts, strict=True))
    matrix = steps @ ECLIPTIC_PLANE.T
    around = matrix[:, :2] @ np.stack([np.cos(alpha), np.sin(alpha)])
    place = around[:, :, None] * np.cos(delta) + matrix[:, 2, None, None] * np.sin(delta)
    place = place.reshape(2, -1) - (matrix @ sky_frame(*middle)[0])[:, None]
    square = np.rint(place)
    # The whole part of this key numbers the squares, and the rest is the distance from a square's middle.
    number = square[1] * (np.ptp(square[0]) + 1) + square[0]
    order = np.argsort(number + ((place - square) ** 2).sum(axis=0).round(6), kind="stable")
    first = order[np.diff(number[order], prepend=-np.inf) > 0]
    return np.stack([alpha[first // len(delta)], delta[first % len(delta)]], axis=1)


def spin_bounds(region: Region, index: Integer[np.ndarray, "cell 2"], counts: tuple[int, int]) -> Bounds:
    """Return the ends in f1 and f2 of cells, if their unit coordinates are cut into `counts` parts.

    Where the range of f2 depends on f1, the ends are those of all the cell's templates. A missing parameter is zero.
    """
    # The axes of `u` are the cell, f1, f2, f0 and the region's axes. f1 is taken at its ends and nearest to 0.
    u, ends = np.zeros((len(index), 3, 2, 2, len(region.names))), (index[:, None] + np.arange(2)[:, None]) / counts
    u[..., F0_AXIS] = np.arange(2)
    if "f1" in region.names:
        axis = region.names.index("f1")
        slowest = np.clip(region.fraction(axis, np.zeros(1)), ends[:, 0, 0], ends[:, 1, 0])
        u[..., axis] = np.column_stack([ends[..., 0], slowest])[:, :, None, None]
    if "f2" in region.names:
        u[..., region.names.index("f2")] = ends[:, None, :, None, 1]
    p = region.from_unit(u.reshape(len(index), -1, len(region.names)))
    values = np.stack([p.get(name, 0 * p["f0"]) for name in SPINS], axis=-1)
    return np.stack([values.min(axis=1), values.max(axis=1)], axis=1)


def sampled_half_widths(region: Region, counts: tuple[int, int]) -> Float[np.ndarray, "cell 2"]:
    """Return half the ranges of f1 and f2 in some cells, which spread over f1 and include the widest."""
    along = np.unique(np.rint(np.linspace(0, counts[0] - 1, SAMPLED_CELLS)).astype(np.int64))
    bounds = spin_bounds(region, np.stack([along, 0 * along + counts[1] - 1], axis=1), counts)
    return np.asarray((bounds[:, 1] - bounds[:, 0]) / 2)
