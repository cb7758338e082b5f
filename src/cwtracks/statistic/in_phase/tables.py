"""The kernel that makes a patch's table: the in-phase power of every segment, with the phases of the patch's middle."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.coherent.samples import TAPS, along, spread_to, tap_weights
from cwtracks.kernels.calls import Kernel
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fence import fence
from cwtracks.kernels.loops import each_of, in_order, read, sliced, stripes_of
from cwtracks.kernels.trig import phasor
from cwtracks.statistic.base import TINY
from cwtracks.statistic.in_phase import guard
from cwtracks.statistic.in_phase.band import (
    IMAG,
    REAL,
    RESPONSE,
    Band,
    Stretch,
    cell,
    covariance,
    in_segments,
    turned_back,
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
def made(band: Band, views: Views, count: Any, first: Any, *, width: int) -> tuple[jax.Array, jax.Array, Any]:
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
        a, b = fence([along(x, band.stream.sites.tensor) for x in basis])
        of_blocks = covariance(a, b, band.level)
        return jnp.full(band.n_rows, lax.rsqrt(fence(variance_by_row(fence(of_blocks))).sum() + TINY))

    step = step_size(BIN_BYTES * width * length, room * parts / 8)
    values = each_of(part, jnp.arange(room * parts, dtype=jnp.int32), count * parts, step)
    scales = each_of(weights, views.polarisations, count, step_size(BIN_BYTES * band.n_rows, room / 4), None)
    return values.reshape(room, band.n_rows, -1), scales, lowest[:, :-1] - first


def _rows(band: Band, seen: Stretch, level: jax.Array, lowest: jax.Array, width: int) -> jax.Array:
    """[row, point]. On the way, arrays are [bin, block]."""
    sums, mean = _blocks(band, seen, lowest, width)
    taken = fence(guard.shortfall(*map(in_segments, covariance(seen.a, seen.b, level))))[None]
    bins = jnp.arange(width, dtype=jnp.int32)[:, None]
    # A block lasts half a cycle for each bin of the frequency.
    odd = (band.stream.first_bin.astype(jnp.int64) % 2).astype(jnp.int32) + lowest[None, :-1] + bins
    sign, moved = fence(((1 - 2 * (odd & 1)).astype(jnp.float32), jnp.diff(lowest)[None]))

    def in_pairs(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each block and the next, in the first one's bins."""
        if not band.signals:
            return x[:, :-1], x[:, 1:]
        later = jnp.pad(x[:, 1:], ((1, 1), (0, 0)))
        return x[:, :-1], jnp.where(moved == 0, later[1:-1], jnp.where(moved > 0, later[:-2], later[2:]))

    values = []
    for fraction in np.arange(PatchTable.points) / PatchTable.points:
        taps = [float(x) for x in tap_weights(fraction)]
        fine = [[in_order([w * x[k : k + width] for k, w in enumerate(taps)]) for x in pair] for pair in sums]
        fine, noise = fence((fine, mean[:-1] + float(fraction) * (mean[1:] - mean[:-1])))
        power = 0 * sign
        for (real, next_real), (imag, next_imag) in (map(in_pairs, pair) for pair in fine):
            later = turned_back(next_real, next_imag, float(np.cos(np.pi * fraction)), float(np.sin(np.pi * fraction)))
            power += (real + sign * later[0]) ** 2 + (imag + sign * later[1]) ** 2
        excess = guard.guarded_excess(power, band.noise * in_order(in_pairs(noise)), taken, band.is_guarded)
        if band.deviation is not None:
            # Or the noise of the quietest bins would take every place in a box.
            excess /= read(band.deviation, jnp.clip(lowest[None, :-1] + bins, 0, len(band.deviation) - 1))
        values.append(jnp.where((bins > 0) & (bins < width - 1), excess, 0) if band.signals else excess)
    return jnp.concatenate(fence(values)).T


def _blocks(band: Band, seen: Stretch, lowest: jax.Array, width: int) -> tuple[list[list[jax.Array]], jax.Array]:
    """Fa and Fb from one bin below the `lowest` on, and the mean of their power from the `lowest` itself."""
    bins = band.stream.first_bin.astype(jnp.float32) + (lowest + width // 2).astype(jnp.float32)[None]
    shift, (cos, sin) = bins * seen.doppler, phasor(bins / band.model.run.tsft * seen.delay)
    fraction, size = shift - jnp.floor(shift), (seen.a**2 + seen.b**2) * seen.taper
    below, fraction, taps, a, b, cos, sin, size = jax.tree.map(
        lambda x: x[:, None],
        fence(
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

    *near, response = fence(
        [*(runs(-2, count + TAPS - 1, part) for part in (REAL, IMAG)), runs(0, width + 2, RESPONSE)]
    )
    real, imag = (band.noise * in_order([w * x[:, k : k + count] for k, w in enumerate(taps)]) for x in near)
    if seen.added:
        column = below.astype(jnp.float32) + fraction + jnp.arange(-1, count - 1, dtype=jnp.float32)[None, :, None]
        spread = spread_to(column, seen.added.column[:, None])
        real, imag = real + spread * seen.added.real[:, None], imag + spread * seen.added.imag[:, None]
    turned = fence(turned_back(real, imag, cos, sin))
    mean = in_order(size * (response[:, :-1] + fraction * (response[:, 1:] - response[:, :-1])))
    return fence(([[in_order(pattern * x) for x in turned] for pattern in (a, b)], mean))
