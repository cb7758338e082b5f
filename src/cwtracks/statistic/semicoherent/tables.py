"""The kernel that makes a patch's table: the in-phase power of every segment, with the phases of the patch's middle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.coherent.demodulation import TAPS, demodulate, leaked, tap_weights
from cwtracks.kernels.calls import Kernel
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import each_of, in_order, read, sliced, stripes_of
from cwtracks.kernels.trig import phasor
from cwtracks.physics.antenna import AntennaMatrix, antenna_patterns
from cwtracks.physics.fstat import FaFb
from cwtracks.physics.sky import dot
from cwtracks.statistic.detection import TINY
from cwtracks.statistic.semicoherent import soft_clip
from cwtracks.statistic.semicoherent.band import (
    IMAG,
    REAL,
    RESPONSE,
    SemicoherentData,
    Stretch,
    cell,
    in_segments,
    variance_by_row,
)
from cwtracks.statistic.table import PatchTable

ROWS = 64  # of a whole band, that are made at once; a table has a multiple
BIN_BYTES = 200  # of the work on one bin of a row


class Views(NamedTuple):
    towards: Any  # [view, 3]
    polarisations: Any  # [view, 2, 6]
    signal: Any


@Kernel
def made(
    band: SemicoherentData, views: Views, count: Any, first: Any, *, width: int
) -> tuple[jax.Array, jax.Array, Any]:
    """The `values` and the `weights` of the first `count` views, for `width` of the blocks' bins from the `first` on.

    With injections a view has a strip around its own signal, whose first columns are given too.
    """
    room, length = len(views.signal), stripes_of(band.n_rows)[1] if band.signals else ROWS
    parts = band.n_rows // length
    lowest = band.signals.column[views.signal] - width // 2 if band.signals else jnp.full((1, band.n_rows + 1), first)

    def part(item: jax.Array) -> jax.Array:
        view, start = item // parts, item % parts * length
        own = jax.tree.map(lambda x: x[view], views)
        seen = Stretch.of(band, start, length + 1, own.towards, own.polarisations, own.signal)
        columns = lax.dynamic_slice(lowest, (view, start), (1, length + 1))[0]
        return _rows(band, seen, sliced(band.level, start, length + 1, axis=1), columns, width)

    def weights(basis: jax.Array) -> jax.Array:
        a, b = fusion_barrier(antenna_patterns(basis, band.stream.sites.tensor))
        of_blocks = AntennaMatrix.of(a, b, band.level)
        return jnp.full(band.n_rows, lax.rsqrt(fusion_barrier(variance_by_row(fusion_barrier(of_blocks))).sum() + TINY))

    step = step_size(BIN_BYTES * width * length, room * parts / 8)
    values = each_of(part, jnp.arange(room * parts, dtype=jnp.int32), count * parts, step)
    scales = each_of(weights, views.polarisations, count, step_size(BIN_BYTES * band.n_rows, room / 4), None)
    return values.reshape(room, band.n_rows, -1), scales, lowest[:, :-1] - first


def _rows(band: SemicoherentData, seen: Stretch, level: jax.Array, lowest: jax.Array, width: int) -> jax.Array:
    """[row, point]. On the way, arrays are [bin, block]."""
    sums, mean = _blocks(band, seen, lowest, width)
    taken = fusion_barrier(soft_clip.shortfall(AntennaMatrix.of(seen.a, seen.b, level).map(in_segments)))[None]
    bins = jnp.arange(width, dtype=jnp.int32)[:, None]
    # A block lasts half a cycle for each bin of the frequency.
    odd = (band.stream.first_bin.astype(jnp.int64) % 2).astype(jnp.int32) + lowest[None, :-1] + bins
    sign, moved = fusion_barrier(((1 - 2 * (odd & 1)).astype(jnp.float32), jnp.diff(lowest)[None]))

    def in_pairs(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each block and the next, in the first one's bins."""
        if not band.signals:
            return x[:, :-1], x[:, 1:]
        later = jnp.pad(x[:, 1:], ((1, 1), (0, 0)))
        return x[:, :-1], jnp.where(moved == 0, later[1:-1], jnp.where(moved > 0, later[:-2], later[2:]))

    values = []
    for fraction in np.linspace(0, 1, PatchTable.layout.points_per_bin, endpoint=False):
        taps = [float(x) for x in tap_weights(fraction)]
        fine = [dot(taps, [x[k : k + width] for k in range(TAPS)]) for x in sums]
        fine, noise = fusion_barrier((fine, mean[:-1] + float(fraction) * (mean[1:] - mean[:-1])))
        earlier, later = (FaFb(*parts) for parts in zip(*map(in_pairs, fine), strict=True))
        power = earlier.joined(later, *(sign * float(f(np.pi * fraction)) for f in (np.cos, np.sin))).power
        excess = soft_clip.guarded_excess(power, band.noise * in_order(in_pairs(noise)), taken, band.is_guarded)
        if band.deviation is not None:
            # Or the noise of the quietest bins would take every place in a box.
            excess /= read(band.deviation, jnp.clip(lowest[None, :-1] + bins, 0, len(band.deviation) - 1))
        values.append(jnp.where((bins > 0) & (bins < width - 1), excess, 0) if band.signals else excess)
    return jnp.concatenate(fusion_barrier(values)).T


def _blocks(band: SemicoherentData, seen: Stretch, lowest: jax.Array, width: int) -> tuple[FaFb, jax.Array]:
    """Fa and Fb from one bin below the `lowest` on, and the mean of their power from the `lowest` itself."""
    bins = band.stream.first_bin.astype(jnp.float32) + (lowest + width // 2).astype(jnp.float32)[None]
    shift, (cos, sin) = bins * seen.doppler, phasor(bins / band.model.run.t_coh * seen.delay)
    fraction, size = shift - jnp.floor(shift), (seen.a**2 + seen.b**2) * seen.taper
    below, fraction, taps, a, b, cos, sin, size = jax.tree.map(
        lambda x: x[:, None],
        fusion_barrier(
            (
                lowest[None] + jnp.floor(shift).astype(jnp.int32),
                fraction,
                tap_weights(fraction),
                seen.a,
                seen.b,
                cos,
                sin,
                size,
            )
        ),
    )
    count = width + TAPS - 1

    def runs(first: int, length: int, part: int) -> jax.Array:
        columns = below + jnp.arange(first, first + length, dtype=jnp.int32)[None, :, None]
        return cell(band, seen.starts[:, None], columns, part)

    *near, response = fusion_barrier(
        [*(runs(-2, count + TAPS - 1, part) for part in (REAL, IMAG)), runs(0, width + 2, RESPONSE)]
    )
    column = below.astype(jnp.float32) + fraction + jnp.arange(-1, count - 1, dtype=jnp.float32)[None, :, None]
    injection = leaked(column, *(x[:, None] for x in seen.added)) if seen.added else None
    taken = [[x[:, k : k + count] for k in range(TAPS)] for x in near]
    turned = fusion_barrier(demodulate(taken, taps, (cos, sin), injection, band.noise))
    mean = in_order(size * (response[:, :-1] + fraction * (response[:, 1:] - response[:, :-1])))
    return fusion_barrier((FaFb.of(a, b, *turned), mean))
