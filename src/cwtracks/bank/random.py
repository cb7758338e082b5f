"""The random template bank of the engines `direct` and `sliding`. It is drawn from a seed and never stored."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cwtracks.arrays import Bool, Float, Integer
from cwtracks.bank.draws import uniform
from cwtracks.bank.hyperboxes import Hyperboxes, divide, unravel
from cwtracks.bank.region import F0_AXIS
from cwtracks.models.base import Templates
from cwtracks.models.epochs import SampleEpochs

SHAPES_PER_CELL = 32  # few, so that little is drawn in vain near a signal


@dataclass(frozen=True)
class RandomBank:
    """Random track shapes, which are drawn tile by tile and have a serial number within their tile.

    In a plain bank a *tile* is one box and a shape is one template. In a `sliding` bank a tile is the boxes along the
    frequency axis of one subband, and a shape gives a template in every bin of the subband. Those templates are the
    shape's *lanes*.

    Each tile is a grid of small *cells*, which take its shapes in equal runs of serial numbers. So the shapes near a
    signal can be drawn without the others.
    """

    boxes: Hyperboxes
    sliding: bool

    @property
    def tile_size(self) -> int:
        """The number of boxes in a tile."""
        return self.boxes.per_subband if self.sliding else 1

    @property
    def tiles(self) -> tuple[int, ...]:
        """The number of tiles along each axis. Tiles are numbered with f0 fastest.

        So `tile % tiles[-1]` is a tile's place in frequency. It is called its subband here, even in a plain bank.
        """
        return (*self.boxes.shape[:-1], self.boxes.shape[-1] // self.tile_size)

    @cached_property
    def subband_edges(self) -> Float[np.ndarray, " edge"]:
        """The tiles' edges in frequency, in Hz."""
        return self.boxes.region.value(F0_AXIS, np.linspace(0, 1, self.tiles[-1] + 1))

    @cached_property
    def subband_bins(self) -> Float[np.ndarray, " subband"]:
        """The mean number of templates that one shape gives, in each subband."""
        if not self.sliding:
            return np.ones(self.tiles[-1])
        return np.diff(self.subband_edges) * self.boxes.region.model.run.t_coh

    def count(self, tile: np.ndarray | int) -> np.ndarray:
        """Return the number of shapes in each `tile`."""
        templates = self.boxes.templates / math.prod(self.tiles)
        return np.maximum(1, np.rint(templates / self.subband_bins[tile % self.tiles[-1]])).astype(np.int64)

    @cached_property
    def most_shapes(self) -> int:
        """The number of shapes in the fullest tile. Tiles differ only by subband."""
        return int(self.count(np.arange(self.tiles[-1])).max())

    def shapes(self, tile: np.ndarray | int, serial: Integer[np.ndarray, " shape"]) -> Templates:
        """Draw the shapes with these serial numbers. A sliding shape has the `f0` of its lowest template."""
        region, cells = self.boxes.region, self.cells
        tile = np.broadcast_to(tile, serial.shape)
        # Of C cells that share n shapes, cell c has the serial numbers from ⌊c n / C⌋ up to ⌊(c + 1) n / C⌋.
        cell = ((serial + 1) * math.prod(cells) - 1) // self.count(tile)
        # A shape lies at a random place `within` its cell, whose `corner` is counted in cells across the whole region.
        within = uniform(*self.boxes.address, tile[:, None], serial[:, None], np.arange(len(cells)))
        corner = unravel(tile, self.tiles) * cells + unravel(cell, cells)
        p = region.from_unit((corner + within) / np.multiply(self.tiles, cells))
        if self.sliding:  # The lowest template lies anywhere in the first bin of the subband.
            p["f0"] = self.subband_edges[tile % self.tiles[-1]] + within[:, -1] / region.model.run.t_coh
        return p

    def templates(self, tile: np.ndarray, serial: np.ndarray, lane: np.ndarray) -> Templates:
        """Draw the templates that lie `lane` bins above the lowest template of each shape."""
        p = self.shapes(tile.astype(np.int64), serial.astype(np.int64))
        return {**p, "f0": p["f0"] + lane / self.boxes.region.model.run.t_coh}

    @cached_property
    def _lengths(self) -> list[float]:
        """The length of each axis in bins rms, from the slopes of the tracks at 16 random points.

        A track's mean is left out, since a change of f0 makes up for it. A sliding bank's frequency axis has length 0,
        because every shape covers its whole subband. Unlike `Region.lengths`, which are the model's formulae for the
        resolutions, these are measured on the tracks.
        """
        region, axes = self.boxes.region, len(self.tiles)
        epochs, step = SampleEpochs.nominal(region.model.run), 1e-7
        u = 0.1 + 0.8 * uniform(np.arange(16)[:, None], np.arange(axes))  # away from the region's edges
        # Each point gives a template that is stepped along each axis, and last of all one that is not stepped.
        p = region.from_unit((u[:, None] + step * np.eye(axes + 1, axes)).reshape(-1, axes))
        tracks = epochs.offsets(region.model, p).reshape(len(u), axes + 1, -1)  # in bins, as [point, template, epoch]
        slopes = (tracks[:, : axes - 1] - tracks[:, -1:]) / step  # along every axis but f0
        return [*np.sqrt(slopes.var(axis=2).mean(axis=0)), 0 if self.sliding else region.bins]

    @cached_property
    def jumps(self) -> Bool[np.ndarray, " axis"]:
        """Whether tracks change along each axis only by jumps, as with a glitch's time. No cell cuts such an axis."""
        # Such an axis is at least one resolution step long, and yet has no slope. The last axis, f0, never jumps.
        resolved = np.array(self.boxes.region.lengths) >= 1
        return np.append(resolved[:-1] & (np.array(self._lengths[:-1]) == 0), False)

    @cached_property
    def cells(self) -> tuple[int, ...]:
        """Cells per tile along each axis, chosen so that tracks change equally along all of a cell's sides."""
        # The lengths are rounded so that the last digits of a cosine cannot change the bank. They are scaled up so that
        # `divide` also cuts axes that are shorter than a bin.
        per_tile = [round(1e3 * length / parts) for length, parts in zip(self._lengths, self.tiles, strict=True)]
        fewest_shapes = self.count(np.arange(self.tiles[-1])).min()
        return divide(per_tile, target=max(1.0, fewest_shapes / SHAPES_PER_CELL), least=[1] * len(self.tiles))
