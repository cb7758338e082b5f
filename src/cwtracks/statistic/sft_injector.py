"""Injections for the paper's statistic: a signal is added to the complex SFTs, and its strips are normalised again.

The normalisation is Eq. (6), with a running median of MEDIAN_BINS bins that now includes the signal.
"""

from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cwtracks.arrays import Array, Complex, Float, Integer, Shaped
from cwtracks.data.median import MEDIAN_BINS, MEDIAN_OF_EXPONENTIALS, WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.kernels.calls import download, padded, quick_to_run, upload
from cwtracks.kernels.device import gpu_bytes, step_size
from cwtracks.kernels.fusion import fusion_barrier
from cwtracks.kernels.loops import in_steps, widened
from cwtracks.statistic.recleaning import Recleaning, StripPower
from cwtracks.statistic.signal import SIDE, STRIP, SFTWaveforms
from cwtracks.statistic.table import Count

SPAN = MEDIAN_BINS + 2 * SIDE  # the bins that the median windows of one strip cover together
LARGEST = np.iinfo(np.int32).max

ByRow = Float[Array, "_ row"]  # a few neighbouring bins along the first axis, for each of many SFTs


class ScaledSFTs(NamedTuple):
    """The SFTs on the device, each scaled to a mean noise power of one. A squared strain would underflow float32."""

    first_bin: Count
    scale: Float[Array, " sft"]  # the factor from LALSuite's normalisation to this one
    data: Complex[Array, "sft bin"]
    power: Float[Array, "sft _"]  # With cleaning, each row holds its kept cells only, moved together.
    rank: Integer[Array, "sft _"] = None  # Only with cleaning: the number of kept cells below each bin.


class SFTInjector:
    """Adds signals to one band's SFTs.

    If the SFTs were cleaned, the running median skips the removed cells, and a signal must survive the cleaning too.
    """

    def __init__(self, sfts: SFTs, spectrogram: Spectrogram) -> None:
        self._recleaning = Recleaning(sfts, spectrogram) if sfts.cleaning else None
        # In LALSuite's normalisation the mean of |data|² in noise is T_SFT Sn / 2.
        scale = np.sqrt(2 / (sfts.tsft * spectrogram.psd))
        data, first_bin, rank = sfts.data * scale.astype(np.float32)[:, None], sfts.first_bin, None
        if sfts.cleaning is None:
            # A signal at the very edge of the region has side bins whose median windows run past the data.
            # Cleaned SFTs need no padding, because `_strip_medians` shifts their windows inwards instead.
            data, first_bin = np.pad(data, ((0, 0), (2 * SIDE, 2 * SIDE)), "reflect"), first_bin - 2 * SIDE
        power = data.real**2 + data.imag**2
        if sfts.cleaning:
            kept = ~sfts.cleaning.removed
            # `rank` begins with a column of zeros and ends with each row's total, which `widened` only repeats.
            rank = widened(np.pad(np.cumsum(kept, axis=1, dtype=np.int32), ((0, 0), (1, 0))))
            n_kept = rank[:, -1:]
            # Each row of `power` is refilled with its kept cells, in order, and then with the same cells over again, so
            # that even a few fill a strip's windows. Column j takes the kept cell whose rank is j modulo `n_kept`.
            wanted_rank = np.arange(max(kept.shape[1], SPAN)) % np.maximum(n_kept, 1)
            # The stable sort lists the columns of the kept cells first, by rank.
            columns = np.take_along_axis(np.argsort(~kept, axis=1, kind="stable"), wanted_rank, axis=1)
            # A row with no kept cell gets the mean power of noise, which is 1.
            power = np.where(n_kept > 0, np.take_along_axis(power, columns, axis=1), np.float32(1))
        self._sfts = upload(ScaledSFTs(np.int32(first_bin), scale, widened(data), widened(power), rank))

    def normalised(self, waves: SFTWaveforms, h0: np.ndarray) -> StripPower:
        """Return the normalised power of data plus signal in each strip. Cells that cleaning removes hold REMOVED."""
        power, added = _normalised(self._sfts, waves, padded(h0, len(waves.strips)))
        return self._recleaning(waves, power, added) if self._recleaning else power

    def losses(self, waves: SFTWaveforms, h0: np.ndarray) -> dict[int, Float[np.ndarray, " sft"]]:
        """Return the share of a signal's power that is lost in each SFT, because the cleaning takes it for an artefact.

        The keys are indices in the batch. Signals that cause no further cleaning are left out.
        """
        assert self._recleaning is not None
        _, removed = self._recleaning.losses(waves, *_normalised(self._sfts, waves, padded(h0, len(waves.strips))))
        powers = {k: np.abs(download(waves.strips[k])) ** 2 for k in removed}
        return {k: (power * removed[k]).sum(axis=1) / (power.sum(axis=1) + 1e-30) for k, power in powers.items()}


@quick_to_run
def _normalised(sfts: ScaledSFTs, waves: SFTWaveforms, h0: Array) -> tuple[StripPower, Float[Array, " signal"]]:
    """Return the normalised power in the strips, and each signal's greatest power in a cell, in units of the noise."""
    room, n_sfts = waves.first_bins.shape

    def normalise(part: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        """Normalise some strips, each of which belongs to one signal and one SFT."""
        index, first_bins, waveforms = part
        signal, row = jnp.divmod(index, n_sfts)
        column = first_bins - sfts.first_bin
        added = waveforms * (h0[signal] * sfts.scale[row]).astype(jnp.complex64)[:, None]
        data = _runs(sfts.data, row, column, STRIP) + added.T
        strip = fusion_barrier(data.real**2 + data.imag**2)
        medians = _strip_medians(sfts, row, column, strip)
        # Eq. (6): the median over MEDIAN_OF_EXPONENTIALS estimates the mean power of noise, which is scaled to 2.
        return (strip * np.float32(2 * MEDIAN_OF_EXPONENTIALS) / medians).T, (added.real**2 + added.imag**2).max(axis=1)

    # Each pair of a signal and an SFT is one item, with the index signal × n_sfts + SFT.
    items = jnp.arange(room * n_sfts, dtype=jnp.int32), waves.first_bins.ravel(), waves.strips.reshape(-1, STRIP)
    power, added = in_steps(normalise, items, waves.n_signals * n_sfts, step_size(8 * SPAN, room * n_sfts / 4), work=1)
    return power.reshape(room, n_sfts, STRIP), added.reshape(room, n_sfts).max(axis=1)


def _runs(values: jax.Array, row: jax.Array, column: jax.Array, length: int) -> Shaped[Array, "length row"]:
    """Return `values[row, column : column + length]` for each pair of a `row` and a `column`, transposed."""
    return fusion_barrier(jax.vmap(lambda *corner: lax.dynamic_slice(values, corner, (1, length))[0])(row, column)).T


def _strip_medians(sfts: ScaledSFTs, row: jax.Array, column: jax.Array, strip: ByRow) -> ByRow:
    """Return the running median at each bin of a `strip`, whose power replaces the data's from `column` on.

    If the SFTs were cleaned, the windows hold only the cells that were kept.
    """
    if sfts.rank is None:
        return _medians(_runs(sfts.power, row, column - WING, SPAN).at[WING : WING + STRIP].set(strip))
    # A cell's rank is its place among the kept cells, so a cell was kept if the next one has a higher rank.
    ranks = _runs(sfts.rank, row, column, STRIP + 1)
    rank, kept = ranks[:-1], ranks[1:] > ranks[:-1]
    # The windows begin WING kept cells below the strip, but must stay within the row's kept cells.
    first = jnp.clip(rank[0] - WING, 0, jnp.maximum(sfts.rank[row, -1] - SPAN, 0))
    power, bins = _runs(sfts.power, row, first, SPAN), jnp.arange(SPAN, dtype=jnp.int32)[:, None]
    # Each kept cell of the strip overwrites its place among the kept cells. A removed cell has no place.
    place = fusion_barrier(jnp.where(kept, jnp.minimum(rank - first[None], SPAN - 1), -1))
    for k in range(STRIP):
        power = jnp.where(bins == place[k, None], strip[k, None], power)
    # The medians are in the order of the kept cells, so a cell's rank selects its window.
    return jnp.take_along_axis(_medians(power), rank - rank[:1], axis=0)


def _medians(power: ByRow) -> ByRow:
    """Return the medians of the STRIP windows of MEDIAN_BINS bins that fit into the SPAN bins of `power`.

    XLA's sort is slow on a CPU, so nothing is sorted. Each window has STRIP - 1 bins beyond those that all windows
    share. So its median is one of these, or one of the middle STRIP values of the shared bins. The middle values are
    found once, by counting. Each window's other bins are then merged in, one at a time.
    """
    # Positive floats have the same order as their bit patterns.
    bits = fusion_barrier(lax.bitcast_convert_type(power, jnp.int32))
    # A median has the rank WING in its window. Among the shared bins, its rank is at least `lowest`.
    shared, lowest = [bits[k] for k in range(2 * SIDE, MEDIAN_BINS)], WING - 2 * SIDE

    def over_shared(combine: Any, term: Callable[[jax.Array], jax.Array]) -> jax.Array:
        """Combine a `term` of each shared value by a ufunc."""
        if gpu_bytes():  # A GPU is quicker with a reduction, and a CPU with one long expression.
            return combine.reduce(jax.vmap(term)(bits[2 * SIDE : MEDIAN_BINS]), dtype=jnp.int32)
        return reduce(combine, map(term, shared))

    def below(limit: jax.Array) -> jax.Array:
        """Count the shared values below `limit`."""
        return over_shared(jnp.add, lambda x: (x < limit).astype(jnp.int32))

    def with_bit(found: jax.Array, bit: jax.Array) -> tuple[jax.Array, None]:
        """Take one step of a binary search for the shared value whose rank is `lowest`."""
        return jnp.where(below(found | bit) <= lowest, found | bit, found), None

    def following(found: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the shared value of this `rank`, given the one `found` for the rank below. The two may be equal."""
        above = over_shared(jnp.minimum, lambda x: jnp.where(x > found, x, LARGEST))
        found = jnp.where(below(found + 1) > rank, found, above)
        return found, found

    # The lowest middle value is built from its 31 bits, highest first, and the others follow from it in turn.
    first = lax.scan(with_bit, jnp.zeros_like(shared[0]), 1 << jnp.arange(30, -1, -1, dtype=jnp.int32))[0]
    others = lax.scan(following, first, jnp.arange(lowest + 1, WING + 1, dtype=jnp.int32))[1]
    middle = list(jnp.concatenate([first[None], others])[:, None])
    # These are the bins that are not shared. Window w holds ends[w : w + 2 × SIDE].
    ends = fusion_barrier(jnp.concatenate([bits[: 2 * SIDE], bits[MEDIAN_BINS:]]))
    for k in range(2 * SIDE):
        # Merging one more bin into each window leaves one value fewer that can be its median.
        middle = [jnp.clip(ends[k : k + STRIP], low, high) for low, high in pairwise(middle)]
    return lax.bitcast_convert_type(fusion_barrier(middle[0]), jnp.float32)
