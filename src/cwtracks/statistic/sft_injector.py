"""How injections enter the normalised power: each is added to the complex SFTs, and normalised afresh around it."""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.data.median import MEDIAN_BINS, MEDIAN_OF_EXPONENTIALS, WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.kernels.calls import download, padded, tuned, upload
from cwtracks.kernels.device import step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import in_steps, widened
from cwtracks.statistic.recleaning import Recleaning
from cwtracks.statistic.signal import SIDE, STRIP, Waveforms

SPAN = MEDIAN_BINS + 2 * SIDE  # the bins that a strip's windows cover
LARGEST = np.iinfo(np.int32).max


class Noise(NamedTuple):
    """On the device, in units of each SFT's noise, in which float32 holds the power."""

    first_bin: Any
    scale: Any  # [SFT]: from LALSuite's units to those
    data: Any  # [SFT, bin]
    power: Any  # after cleaning, with each row's kept cells closed up
    rank: Any = None  # after cleaning, [SFT, bin + 1]: the cells that are kept before each


class SFTInjector:
    """For cleaned SFTs the medians pass over removed cells, and a signal must get past the cleaning too."""

    def __init__(self, sfts: SFTs, spectrogram: Spectrogram) -> None:
        self._recleaning = Recleaning(sfts, spectrogram) if sfts.cleaning else None
        scale = np.sqrt(2 / (sfts.tsft * spectrogram.psd))
        data, first_bin, rank = sfts.data * scale.astype(np.float32)[:, None], sfts.first_bin, None
        if sfts.cleaning is None:
            # A signal at the very edge of the region has side bins whose median windows run past the data.
            data, first_bin = np.pad(data, ((0, 0), (2 * SIDE, 2 * SIDE)), "reflect"), first_bin - 2 * SIDE
        power = data.real**2 + data.imag**2
        if sfts.cleaning:
            kept = ~sfts.cleaning.removed
            rank = widened(np.pad(np.cumsum(kept, axis=1, dtype=np.int32), ((0, 0), (1, 0))))
            # A row with too few cells for all of a strip's windows repeats them.
            places = np.arange(max(kept.shape[1], SPAN)) % np.maximum(rank[:, -1:], 1)
            order = np.take_along_axis(np.argsort(~kept, axis=1, kind="stable"), places, axis=1)
            power = np.where(rank[:, -1:] > 0, np.take_along_axis(power, order, axis=1), np.float32(1))
        self._noise = upload(Noise(np.int32(first_bin), scale, widened(data), widened(power), rank))

    def normalised(self, waves: Waveforms, h0: np.ndarray) -> Any:
        """The normalised power in each waveform's strips, with REMOVED in the cells that are: [signal, SFT, STRIP]."""
        power, added = _normalised(self._noise, waves, padded(h0, len(waves.strips)))
        return self._recleaning(waves, power, added) if self._recleaning else power

    def losses(self, waves: Waveforms, h0: np.ndarray) -> dict[int, np.ndarray]:
        """For each signal that makes the cleaning remove more, the share of its power that goes in each SFT."""
        assert self._recleaning is not None
        lost = self._recleaning.losses(waves, *_normalised(self._noise, waves, padded(h0, len(waves.strips))))[1]
        powers = {k: np.abs(download(waves.strips[k])) ** 2 for k in lost}
        return {k: (x * lost[k]).sum(axis=1) / (x.sum(axis=1) + 1e-30) for k, x in powers.items()}


@tuned
def _normalised(noise: Noise, waves: Waveforms, h0: Any) -> tuple[jax.Array, jax.Array]:
    """And the most that each signal adds to a cell, in units of the noise."""
    room, n_sfts = waves.first_bins.shape

    def normalise(part: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        index, first_bins, shapes = part
        signal, row = jnp.divmod(index, n_sfts)
        column = first_bins - noise.first_bin
        added = shapes * (h0[signal] * noise.scale[row]).astype(jnp.complex64)[:, None]
        data = _runs(noise.data, row, column, STRIP) + added.T
        strip = fusion_barrier(data.real**2 + data.imag**2)
        floors = (
            _floors(noise, row, column, strip) if noise.rank is None else _cleaned_floors(noise, row, column, strip)
        )
        return (strip * np.float32(2 * MEDIAN_OF_EXPONENTIALS) / floors).T, (added.real**2 + added.imag**2).max(axis=1)

    items = jnp.arange(room * n_sfts, dtype=jnp.int32), waves.first_bins.ravel(), waves.strips.reshape(-1, STRIP)
    power, added = in_steps(normalise, items, waves.n_signals * n_sfts, step_size(8 * SPAN, room * n_sfts / 4), work=1)
    return power.reshape(room, n_sfts, STRIP), added.reshape(room, n_sfts).max(axis=1)


def _runs(values: jax.Array, row: jax.Array, column: jax.Array, length: int) -> jax.Array:
    """[bin, row]"""
    return fusion_barrier(jax.vmap(lambda *corner: lax.dynamic_slice(values, corner, (1, length))[0])(row, column)).T


def _floors(noise: Noise, row: jax.Array, column: jax.Array, strip: jax.Array) -> jax.Array:
    return _medians(_runs(noise.power, row, column - WING, SPAN).at[WING : WING + STRIP].set(strip))


def _cleaned_floors(noise: Noise, row: jax.Array, column: jax.Array, strip: jax.Array) -> jax.Array:
    ranks = _runs(noise.rank, row, column, STRIP + 1)
    rank, kept = ranks[:-1], ranks[1:] > ranks[:-1]
    first = jnp.clip(rank[0] - WING, 0, jnp.maximum(noise.rank[row, -1] - SPAN, 0))
    power, bins = _runs(noise.power, row, first, SPAN), jnp.arange(SPAN, dtype=jnp.int32)[:, None]
    place = fusion_barrier(jnp.where(kept, jnp.minimum(rank - first[None], SPAN - 1), -1))
    for k in range(STRIP):
        power = jnp.where(bins == place[k, None], strip[k, None], power)
    # A cell takes the window of its place among those that are kept.
    return jnp.take_along_axis(_medians(power), rank - rank[:1], axis=0)


def _medians(power: jax.Array) -> jax.Array:
    """Of the STRIP windows in `power[SPAN, row]`. It sorts nothing, because XLA's sort is slow on a CPU."""
    bits = fusion_barrier(lax.bitcast_convert_type(power, jnp.int32))  # positive floats are in the order of their bits
    # The windows share all but 2·SIDE bins, and only the middle few of those can be a median.
    shared, lowest = [bits[k] for k in range(2 * SIDE, MEDIAN_BINS)], WING - 2 * SIDE

    def below(limit: jax.Array) -> jax.Array:
        return jnp.asarray(sum((x < limit).astype(jnp.int32) for x in shared))

    def with_bit(found: jax.Array, bit: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(below(found | bit) <= lowest, found | bit, found), None

    def following(found: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
        above = jnp.full_like(found, LARGEST)
        for x in shared:
            above = jnp.minimum(above, jnp.where(x > found, x, LARGEST))
        found = jnp.where(below(found + 1) > rank, found, above)
        return found, found

    first = lax.scan(with_bit, jnp.zeros_like(shared[0]), 1 << jnp.arange(30, -1, -1, dtype=jnp.int32))[0]
    others = lax.scan(following, first, jnp.arange(lowest + 1, WING + 1, dtype=jnp.int32))[1]
    middle = list(jnp.concatenate([first[None], others])[:, None])
    ends = fusion_barrier(jnp.concatenate([bits[: 2 * SIDE], bits[MEDIAN_BINS:]]))
    for k in range(2 * SIDE):
        # One more bin in each window leaves one contender fewer.
        middle = [jnp.clip(ends[k : k + STRIP], low, high) for low, high in pairwise(middle)]
    return lax.bitcast_convert_type(fusion_barrier(middle[0]), jnp.float32)
