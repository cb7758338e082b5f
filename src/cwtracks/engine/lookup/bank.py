"""The random bank on the device, so that a kernel can draw its own templates and none need uploading."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.arrays import Array, Bool, Float, Integer
from cwtracks.bank.draws import state_of
from cwtracks.bank.random import RandomBank
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.unit_cube import STATIC, UnitCubeMap, uniform, unravel


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DeviceBank:
    """A RandomBank for kernels, whose templates serve only for ranking.

    The host draws the templates that are reported again, so that their digits do not depend on the device.
    """

    cube: UnitCubeMap
    state: Integer[Array, ""]  # of the random numbers, from `bank.draws.state_of`
    tiles: Integer[Array, " axis"]  # the number of tiles along each axis
    cells: Integer[Array, " axis"]  # the number of cells along each axis of a tile
    counts: Integer[Array, " subband"]  # the number of shapes in a tile
    edges: Float[Array, " edge"]  # of the subbands, in Hz
    jumps: Bool[Array, " axis"]  # as in RandomBank
    sliding: bool = field(metadata=STATIC)

    @classmethod
    def of(cls, bank: RandomBank) -> "DeviceBank":
        """Return the bank's layout as arrays that a kernel can take."""
        cube, state = UnitCubeMap.of(bank.boxes.region), state_of(*bank.boxes.address)[0]
        tiles, cells, counts = np.array(bank.tiles), np.array(bank.cells), bank.count(np.arange(bank.tiles[-1]))
        return cls(cube, state, tiles, cells, counts, bank.subband_edges, bank.jumps, bank.sliding)

    def count(self, tile: jax.Array) -> jax.Array:
        """Return the number of shapes in each `tile`."""
        return jnp.asarray(self.counts[tile % self.tiles[-1]])

    def shapes(self, tile: Integer[Array, " shape"], serial: Integer[Array, " shape"]) -> dict[str, jax.Array]:
        """Draw the same shapes as `RandomBank.shapes`."""
        # Of C cells that share n shapes, cell c has the serial numbers from ⌊c n / C⌋ up to ⌊(c + 1) n / C⌋.
        cell = ((serial + 1) * self.cells.prod() - 1) // self.count(tile)
        # A shape lies at a random place `within` its cell, whose `corner` is counted in cells across the whole region.
        within = uniform(self.state, tile[:, None], serial[:, None], jnp.arange(len(self.cells))[None])
        corner = unravel(tile, self.tiles) * self.cells[None] + unravel(cell, self.cells)
        u = (corner.astype(float) + within) / (self.tiles * self.cells).astype(float)[None]
        p = self.cube.from_unit(fusion_barrier(u))
        if self.sliding:  # The lowest template lies anywhere in the first bin of the subband.
            p["f0"] = self.edges[tile % self.tiles[-1]] + within[:, -1] / self.cube.model.run.t_coh
        return fusion_barrier(p)
