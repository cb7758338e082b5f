"""The seeded random bank, and the templates in it that lie near a given track."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwtracks.bank.boxes import Boxes, divide, unravel
from cwtracks.bank.draws import band_key, uniform
from cwtracks.models.base import Templates, take
from cwtracks.models.probes import Probes, ecliptic_image

SHAPES_PER_CELL = 32
NEAR_CELLS = 256


@dataclass(frozen=True)
class RandomBank:
    """Random track shapes, drawn tile by tile.

    In a plain bank a tile is one box and a shape is one template. In a `sliding` bank a tile is one subband of
    boxes along the frequency, and a shape gives a template in every bin of the subband.

    A tile's shapes are dealt evenly into small cells, so that those near a signal can be drawn alone.
    """

    boxes: Boxes
    sliding: bool

    @property
    def tile_size(self) -> int:
        return self.boxes.per_subband if self.sliding else 1

    @property
    def tiles(self) -> tuple[int, ...]:
        return (*self.boxes.shape[:-1], self.boxes.shape[-1] // self.tile_size)

    @cached_property
    def subband_edges(self) -> np.ndarray:
        """The tiles' edges in frequency, in Hz."""
        return self.boxes.region.value(len(self.tiles) - 1, np.linspace(0, 1, self.tiles[-1] + 1))

    @cached_property
    def subband_bins(self) -> np.ndarray:
        """The templates that one shape gives, on average, in each subband."""
        if not self.sliding:
            return np.ones(self.tiles[-1])
        return np.diff(self.subband_edges) * self.boxes.region.model.run.tsft

    def count(self, tile: np.ndarray | int) -> np.ndarray:
        """The number of shapes in each tile."""
        templates = self.boxes.templates / math.prod(self.tiles)
        return np.maximum(1, np.rint(templates / self.subband_bins[tile % self.tiles[-1]])).astype(np.int64)

    def shapes(self, tile: np.ndarray | int, serial: np.ndarray) -> Templates:
        """Shapes by tile and serial number. A sliding shape has the `f0` of its lowest template."""
        region, cells = self.boxes.region, self._cells
        tile = np.broadcast_to(tile, serial.shape)
        cell = ((serial + 1) * math.prod(cells) - 1) // self.count(tile)
        address = (self.boxes.settings.seed, band_key(region.band), tile[:, None], serial[:, None])
        within = uniform(*address, np.arange(len(cells)))
        corner = unravel(tile, self.tiles) * cells + unravel(cell, cells)
        p = region.from_unit((corner + within) / self._grid)
        if self.sliding:
            p["f0"] = self.subband_edges[tile % self.tiles[-1]] + within[:, -1] / region.model.run.tsft
        return p

    def near(self, signal: Templates, probes: Probes, count: int) -> Templates:
        """The `count` templates of the bank whose tracks lie closest to the signal's."""
        model, cells = self.boxes.region.model, self._cells
        corner = self._cells_near(signal, probes)
        tile = np.ravel_multi_index(tuple((corner // cells).T), self.tiles)
        cell = np.ravel_multi_index(tuple((corner % cells).T), cells)
        first, stop = (index * self.count(tile) // math.prod(cells) for index in (cell, cell + 1))
        tile = np.repeat(tile, stop - first)
        p = self.shapes(tile, np.arange(len(tile)) + np.repeat(stop - np.cumsum(stop - first), stop - first))
        residuals = probes.residuals(model, p, signal)
        offset, scatter = residuals.mean(axis=1), residuals.var(axis=1)
        if self.sliding:
            # The two templates of each shape that lie on either side of the signal, or the end of its subband.
            both = np.repeat(np.arange(len(tile)), 2)
            last = np.ceil((self.subband_edges[tile % self.tiles[-1] + 1] - p["f0"]) * model.run.tsft) - 1
            slide = np.clip(np.floor(-offset[both]) + np.arange(len(both)) % 2, 0, last[both])
            distinct = (np.arange(len(both)) % 2 == 0) | (np.diff(slide, prepend=0) != 0)
            both, slide = both[distinct], slide[distinct]
            p, offset, scatter = take(p, both), offset[both] + slide, scatter[both]
            p["f0"] = p["f0"] + slide / model.run.tsft
        return take(p, np.argsort(scatter + offset**2, kind="stable")[:count])

    @cached_property
    def _lengths(self) -> list[float]:
        """The bins rms by which a track's shape changes along the whole of each axis, from its slopes."""
        region, axes = self.boxes.region, len(self.tiles)
        probes, step = Probes.nominal(region.model.run), 1e-7
        u = np.repeat(0.1 + 0.8 * uniform(np.arange(16)[:, None], np.arange(axes)), axes + 1, axis=0)
        p = region.from_unit(u + step * np.tile(np.eye(axes + 1, axes), (16, 1)))
        tracks = probes.offsets(region.model, p).reshape(16, axes + 1, -1)
        slopes = (tracks[:, :-2] - tracks[:, -1:]) / step
        return [*np.sqrt(slopes.var(axis=2).mean(axis=0)), 0 if self.sliding else region.bins]

    @cached_property
    def _jumps(self) -> np.ndarray:
        """The axes along which tracks have no slope but do jump. Cells are not cut along them."""
        resolved = np.array(self.boxes.region.lengths) >= 1
        return np.append(resolved[:-1] & (np.array(self._lengths[:-1]) == 0), False)

    @cached_property
    def _cells(self) -> tuple[int, ...]:
        """Cells per tile along each axis, chosen so that tracks change equally along all of a cell's sides."""
        # Rounded, so that the last digits of a cosine cannot change the bank; scaled, so that `divide` cuts
        # axes that are shorter than a bin too.
        per_tile = [round(1e3 * length / parts) for length, parts in zip(self._lengths, self.tiles, strict=True)]
        shapes = self.count(np.arange(self.tiles[-1])).min()
        return divide(per_tile, max(1.0, shapes / SHAPES_PER_CELL), [1] * len(self.tiles))

    @cached_property
    def _grid(self) -> np.ndarray:
        return np.multiply(self.tiles, self._cells)

    def _cells_near(self, signal: Templates, probes: Probes) -> np.ndarray:
        """Grow the set of closest cells outwards from the signal and from its image in the ecliptic."""
        region, grid = self.boxes.region, self._grid
        seeds = np.concatenate([region.to_unit(signal), region.to_unit(ecliptic_image(signal))])
        fresh = np.clip(np.floor(seeds * grid), 0, grid - 1).astype(np.int64)
        steps = np.concatenate([np.eye(len(grid), dtype=np.int64), -np.eye(len(grid), dtype=np.int64)])
        wraps = np.array([region.wraps(k) for k in range(len(grid))])
        seen, distance = np.empty(0, np.int64), np.empty(0)
        while True:
            flat = np.setdiff1d(np.ravel_multi_index(tuple(fresh.T), tuple(grid)), seen)
            new = np.arange(len(seen) + len(flat)) >= len(seen)
            seen = np.concatenate([seen, flat])
            distance = np.concatenate([distance, self._distance(unravel(flat, grid), signal, probes)])
            best = np.argsort(distance, kind="stable")[:NEAR_CELLS]
            if not new[best].any():
                return unravel(seen[best], grid)
            fresh = (unravel(seen[best[new[best]]], grid)[:, None] + steps).reshape(-1, len(grid))
            fresh = np.where(wraps, fresh % grid, np.clip(fresh, 0, grid - 1))

    def _distance(self, corner: np.ndarray, signal: Templates, probes: Probes) -> np.ndarray:
        """Mean square bins from the signal to the middle of each cell, at the cell's best frequency."""
        region = self.boxes.region
        middle = (corner + 0.5) / self._grid
        if self._jumps.any():  # there a cell is long, and its middle says nothing of its nearest template
            nearest = np.clip(region.to_unit(signal), corner / self._grid, (corner + 1) / self._grid)
            middle = np.where(self._jumps, nearest, middle)
        residuals = probes.residuals(region.model, region.from_unit(middle), signal)
        beyond = np.maximum(np.abs(residuals.mean(axis=1)) - region.bins / self._grid[-1] / 2, 0)
        return np.asarray(residuals.var(axis=1) + beyond**2)
