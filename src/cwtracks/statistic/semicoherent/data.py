"""One band's blocks on the device, and how the exact statistic and the tables read them."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.arrays import Array, Bool, Float, Integer
from cwtracks.coherent.samples import AddedSignal, BlockStream, ByBlock
from cwtracks.kernels.loops import sliced
from cwtracks.kernels.unit_cube import STATIC
from cwtracks.models.base import Model
from cwtracks.physics.antenna import antenna_patterns
from cwtracks.physics.detectors import BarycentricStates
from cwtracks.physics.sky import project
from cwtracks.statistic.table import Count

REAL, IMAG, RESPONSE = range(3)  # the indices along the last axis of the blocks' `cells`
N_PARTS = 3


class BlockInjections(NamedTuple):
    """A batch of injections. The signals run along the first axis of every array, also in `added`."""

    added: AddedSignal  # each signal's amplitude in the blocks, for an h0 of 1 in the blocks' unit
    column: Integer[Array, "signal block"]  # the column nearest to the signal's track at the Earth's centre
    gain: Float[Array, " signal #detector #block"]  # h0 in the blocks' unit, less what the cleaning would take

    def excerpt(self, injection: Count, start: Count, length: int) -> AddedSignal:
        """Return the signal with the index `injection`, times its gain, in `length` blocks from `start` on."""

        def cut(x: jax.Array) -> jax.Array:
            # This is x[injection, :, start : start + length]. A gain that is the same in all blocks has a last axis of
            # length one, which is kept whole. All indices must have one integer type, so zero is written 0 × start.
            return lax.dynamic_slice(x, (injection, 0 * start, start), (1, x.shape[1], min(length, x.shape[2])))[0]

        real, imag, column, gain = map(cut, (*self.added, self.gain))
        return AddedSignal(gain * real, gain * imag, column)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SemicoherentData:
    """One band's blocks. Each gap in the data is shortened to at most two empty blocks."""

    model: Model = field(metadata=STATIC)
    stream: BlockStream
    variance: ByBlock  # of the noise, ignoring lines and the cleaning: level × taper
    is_clipped: Bool[Array, ""]  # whether the soft clip is applied
    noise_scale: Float[Array, ""]  # 1, or 0 to see the injections without noise
    deviation: Float[Array, " bin"] | None  # on an uneven floor, the relative standard deviation of s in each bin
    injections: BlockInjections | None

    @property
    def n_rows(self) -> int:
        """The number of segments, which is one fewer than that of the blocks."""
        return int(self.variance.shape[1]) - 1


class ProjectedBlocks(NamedTuple):
    """A run of consecutive blocks, with the detectors' geometry projected onto one sky direction."""

    states: BarycentricStates
    a: ByBlock
    b: ByBlock
    delay: ByBlock  # the light travel time from the detector to the Earth's centre, in seconds
    doppler: ByBlock  # the relative Doppler shift from the Earth's rotation
    taper: ByBlock
    added: AddedSignal | None  # the injection, at its full amplitude
    starts: Integer[Array, "detector block"]  # the index at which each block begins in the flattened `cells`

    @classmethod
    def of(cls, band: SemicoherentData, start: Count, length: int, n: Array, basis: Array, injection: Count) -> Self:
        """Take `length` blocks from `start` on, with the injection whose index is `injection`, if there are any.

        The direction has the unit vector `n` and the polarisation tensors `basis`.
        """
        states, taper = sliced((band.stream.sites, band.stream.taper), start, length, axis=-1)
        n_detectors, n_blocks, n_bins, _ = band.stream.cells.shape
        index_type = jnp.int32 if band.stream.cells.size < 2**31 else jnp.int64
        blocks = start.astype(index_type) + jnp.arange(length, dtype=index_type)[None]
        # This is the index of cells[detector, block, 0, 0] once the cells are flattened.
        starts = N_PARTS * n_bins * (n_blocks * jnp.arange(n_detectors, dtype=index_type)[:, None] + blocks)
        added = band.injections.excerpt(injection, start, length) if band.injections else None
        a, b = antenna_patterns(basis, states.tensor)
        delay, doppler = project(n, states.geocentric_position), project(n, states.geocentric_velocity)
        return cls(states, a, b, delay, doppler, taper, added, starts)
