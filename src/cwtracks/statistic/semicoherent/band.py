"""A band's blocks on the device, and the steps that the exact statistic and the tables share."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from cwtracks.coherent.samples import Added, Stream
from cwtracks.kernels.loops import read, sliced
from cwtracks.kernels.unit_cube import FIXED
from cwtracks.models.base import Model
from cwtracks.physics.antenna import AntennaMatrix, antenna_patterns
from cwtracks.physics.detectors import BarycentricStates
from cwtracks.physics.sky import project

REAL, IMAG, RESPONSE = range(3)


class Signals(NamedTuple):
    """A batch of injections: [signal, ...]."""

    added: Added  # for h0 = 1 in the blocks' unit
    column: Any  # [block]: the nearest to its track at the Earth's centre
    gain: Any  # [detector, block], or of length one along those: its h0, less what the cleaning took


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SemicoherentData:
    """Row k of a table is the segment of the blocks k and k + 1. Gaps are closed up to two empty blocks."""

    model: Model = field(metadata=FIXED)
    stream: Stream
    level: Any  # [detector, block]: the variance, were nothing removed
    is_guarded: Any
    noise: Any  # one, or zero for signals alone
    deviation: Any  # as in Blocks
    signals: Signals | None

    @property
    def n_rows(self) -> int:
        return int(self.level.shape[1]) - 1


class Stretch(NamedTuple):
    """Some blocks as seen from one direction. All but the `sites` are [detector, block]."""

    sites: BarycentricStates
    a: Any
    b: Any
    delay: Any  # from the Earth's centre, in seconds
    doppler: Any  # of the Earth's rotation
    taper: Any
    added: Added | None
    starts: Any  # of each block among the cells

    @classmethod
    def of(
        cls,
        band: SemicoherentData,
        start: jax.Array,
        length: int,
        n: jax.Array,
        basis: jax.Array,
        injection_index: jax.Array,
    ) -> "Stretch":
        """`basis` is the direction's `polarisations`."""
        sites, taper = sliced((band.stream.sites, band.stream.taper), start, length, axis=-1)
        detectors, count, n_bins, _ = band.stream.cells.shape
        kind = jnp.int32 if band.stream.cells.size < 2**31 else jnp.int64
        blocks = start.astype(kind) + jnp.arange(length, dtype=kind)[None]
        starts, added = 3 * n_bins * (count * jnp.arange(detectors, dtype=kind)[:, None] + blocks), None
        if band.signals:
            real, imag, column, gain = (
                lax.dynamic_slice(x, (injection_index, 0 * start, start), (1, x.shape[1], min(length, x.shape[2])))[0]
                for x in (*band.signals.added, band.signals.gain)
            )
            added = Added(gain * real, gain * imag, column)
        a, b = antenna_patterns(basis, sites.tensor)
        return cls(
            sites,
            a,
            b,
            project(n, sites.geocentric_position),
            project(n, sites.geocentric_velocity),
            taper,
            added,
            starts,
        )


def cell(band: SemicoherentData, starts: jax.Array, column: jax.Array, part: int) -> jax.Array:
    """Zero beyond the band's bins."""
    within = jnp.clip(column, 0, band.stream.cells.shape[2] - 1)
    value = read(band.stream.cells.ravel(), starts + (3 * within + part).astype(starts.dtype))
    return jnp.where(within == column, value, 0)


def in_segments(blocks: Any) -> Any:
    return blocks[..., :-1] + blocks[..., 1:]


def variance_by_row(of_blocks: AntennaMatrix) -> Any:
    """Of the statistic: each segment's own, and twice what it shares with the next."""
    return of_blocks.map(in_segments).trace_of_square + 2 * of_blocks.map(lambda x: x[..., 1:]).trace_of_square
