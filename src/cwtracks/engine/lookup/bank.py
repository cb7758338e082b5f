"""The random bank on the device, which draws its own templates."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.bank.draws import state_of
from cwtracks.bank.random import RandomBank
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.unit_cube import FIXED, UnitCubeMap, uniform, unravel


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bank:
    """It only ranks templates. Those that are reported are drawn again by RandomBank, to the same digits anywhere."""

    cube: UnitCubeMap
    state: Any  # of the random numbers
    tiles: Any  # these two along each axis
    cells: Any
    counts: Any  # the shapes in a tile of each subband
    edges: Any  # of the subbands, in Hz
    jumps: Any
    sliding: bool = field(metadata=FIXED)

    @classmethod
    def of(cls, bank: RandomBank) -> "Bank":
        layout = np.array(bank.tiles), np.array(bank.cells), bank.count(np.arange(bank.tiles[-1])), bank.subband_edges
        return cls(UnitCubeMap.of(bank.boxes.region), state_of(*bank.address)[0], *layout, bank.jumps, bank.sliding)

    def count(self, tile: jax.Array) -> jax.Array:
        return jnp.asarray(self.counts[tile % self.tiles[-1]])

    def shapes(self, tile: jax.Array, serial: jax.Array) -> dict[str, jax.Array]:
        """As in RandomBank, for two arrays of one length."""
        cell = ((serial + 1) * self.cells.prod() - 1) // self.count(tile)
        within = uniform(self.state, tile[:, None], serial[:, None], jnp.arange(len(self.cells))[None])
        corner = unravel(tile, self.tiles) * self.cells[None] + unravel(cell, self.cells)
        p = self.cube.from_unit(
            fusion_barrier((corner.astype(float) + within) / (self.tiles * self.cells).astype(float)[None])
        )
        if self.sliding:
            p["f0"] = self.edges[tile % self.tiles[-1]] + within[:, -1] / self.cube.model.run.t_coh
        return fusion_barrier(p)
