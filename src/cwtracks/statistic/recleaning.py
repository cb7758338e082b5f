"""Repeats the cleaning around an injection's track, since a real signal would have had to survive it too.

The cleaning removes rectangles in time and frequency that hold too much power, and its full search is slow. A weak
signal can only push rectangles of a day or more over the threshold. So the device sums what the signal adds in *slots*
of a day or a little more, and the host runs the full search only if a quick test of these sums asks for it.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cwtracks.arrays import Array, Bool, Float, Integer
from cwtracks.data.cleaning.cells import Cells, TimeSlots
from cwtracks.data.cleaning.finder import HIDDEN_SIGMAS, PEAK_RATIO, find_artefacts
from cwtracks.data.cleaning.precheck import ArtefactPrecheck
from cwtracks.data.median import WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.kernels.calls import download, padded, quick_to_compile, upload
from cwtracks.kernels.device import step_size
from cwtracks.kernels.loops import each_of, read, widened
from cwtracks.statistic.signal import STRIP, SFTWaveforms
from cwtracks.statistic.table import Count
from cwtracks.units import DAY

REMOVED = np.float32(-1)  # stands for the power of a cell that cleaning has removed
# A signal cannot get a rectangle removed if it adds fewer σ than this. The first value holds on a known line, and the
# second elsewhere, for rectangles shorter than a day.
HARMLESS_ON_LINES, HARMLESS_SIGMAS = 1.5, PEAK_RATIO * HIDDEN_SIGMAS
# The power that a signal adds is summed in this unit, and cut off far above any threshold so that the sum fits int64.
GAIN_UNIT, MOST_GAIN = 2.0**-20, 2.0**24


StripPower = Float[Array, "signal sft strip"]
PerSignal = Float[Array, " signal"]
Masks = dict[int, Bool[np.ndarray, "sft strip"]]  # by a signal's index in its batch


class CleanedPower(NamedTuple):
    """The cleaned spectrogram before any injection, on the device."""

    first_bin: Count
    n_columns: Count  # without the padding
    power: Float[Array, "sft column"]  # Removed cells hold REMOVED.
    weights: Float[Array, " sft"]  # the cleaning's weights, divided by the mean power in noise
    group: Integer[Array, " sft"]  # one index for each pair of a detector and a slot


class Recleaning:
    """Finds the cells that the cleaning would have removed, had an injection been in the data."""

    def __init__(self, sfts: SFTs, data: Spectrogram) -> None:
        assert sfts.cleaning is not None and data.removed is not None
        self._cells, self._first_bin = Cells(sfts, data.power, ~data.removed, data.psd), data.first_bin
        # `listed` marks each detector's bins that lie on a known line. It is cut to the spectrogram's bins.
        self._listed, self._span = sfts.cleaning.listed[:, WING:-WING], float(np.ptp(sfts.start))
        # A slot lasts the fewest SFT lengths that are a power of two and fill a day.
        self._slots = TimeSlots.of(sfts, sfts.tsft * 2 ** max(0, math.ceil(math.log2(DAY / sfts.tsft))))
        self._precheck = ArtefactPrecheck(self._cells, self._slots, self._listed)
        group = sfts.detector.astype(np.int32) * len(self._slots.numbers) + self._slots.of_sft.astype(np.int32)
        power, weights = np.where(data.removed, REMOVED, data.power), self._cells.weights / data.moments.mean
        sizes = np.int32(data.first_bin), np.int32(power.shape[1])
        self._cleaned = upload(CleanedPower(*sizes, widened(power), weights.astype(np.float32), group))

    def __call__(self, waves: SFTWaveforms, power: StripPower, added: PerSignal) -> StripPower:
        """Return the injections' normalised `power`, with REMOVED in every cell that the cleaning removes.

        `added` is each signal's greatest power in one cell, in units of the noise.
        """
        kept, lost = self.losses(waves, power, added)
        if not lost:
            return kept
        masks = np.array([lost.get(k, np.zeros(power.shape[1:], bool)) for k in range(waves.n_signals)])
        return jnp.where(padded(masks, len(power)), REMOVED, kept)

    def losses(self, waves: SFTWaveforms, power: StripPower, added: PerSignal) -> tuple[StripPower, Masks]:
        """Return `power` with REMOVED where the data were cleaned, and masks of what the cleaning takes of each signal.

        The arguments are those of `__call__`. A signal that causes no further cleaning has no mask.
        """
        count, groups = waves.n_signals, len(self._listed) * len(self._slots.numbers)
        kept, *summary = _changes(self._cleaned, waves, power, groups=groups)
        changes, ends, added = download((*summary, added), used=count / len(power))
        lost = {}
        for k, (lowest, highest) in enumerate(ends[:count]):
            columns = slice(lowest, highest + 1)
            harmless = HARMLESS_ON_LINES if self._precheck.on_lines[columns].any() else HARMLESS_SIGMAS
            # In n SFTs a signal adds at most `added` × √n σ, so rectangles under `shortest` seconds need no search.
            hop = (1 - self._cells.overlap) * self._cells.sfts.tsft  # seconds from one SFT to the next
            shortest = min((harmless / max(float(added[k]), 1e-9)) ** 2 * hop, self._span)
            # The quick test sees only whole slots, so the search must run if a shorter rectangle is at risk.
            if shortest < self._slots.seconds or self._precheck.creates_artefact(changes[k], columns):
                lost[k] = self._removed(*download((waves.first_bins[k], power[k])), columns, shortest)
        return kept, {k: mask for k, mask in lost.items() if mask.any()}

    def _removed(self, first_bins: np.ndarray, power: np.ndarray, columns: slice, shortest: float) -> np.ndarray:
        """Return which cells of one signal's strips the cleaning removes, if their `power` is put into the data.

        The strips begin at `first_bins`. Only the spectrogram's `columns` are searched. Rectangles that are shorter
        than both a slot and `shortest` seconds are skipped.
        """
        injected = self._cells.power[:, columns].copy()
        # These are the columns of the strips within `injected`.
        places = first_bins[:, None] - self._first_bin - columns.start + np.arange(STRIP)
        places = np.clip(places, 0, injected.shape[1] - 1)
        np.put_along_axis(injected, places, power, axis=1)
        cells = replace(self._cells, power=injected, kept=self._cells.kept[:, columns])
        found = find_artefacts(cells, self._listed[:, columns], min(shortest, self._slots.seconds))
        return np.take_along_axis(found, places, axis=1)


@quick_to_compile
def _changes(
    cleaned: CleanedPower, waves: SFTWaveforms, power: StripPower, *, groups: int
) -> tuple[StripPower, Float[Array, "signal group column"], Integer[Array, "signal 2"]]:
    """Return three arrays that describe each signal's effect on the cleaned data.

    They are its `power` with REMOVED where the data were cleaned, the weighted power that it adds to each group and
    column, and the lowest and the highest column of its strips.
    """
    n_sfts, width = cleaned.power.shape

    def change(signal: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        first_bins, after = signal
        columns = (first_bins - cleaned.first_bin)[:, None] + jnp.arange(STRIP, dtype=jnp.int32)[None]
        within = jnp.clip(columns, 0, cleaned.n_columns - 1)
        before = read(cleaned.power.ravel(), width * jnp.arange(n_sfts, dtype=jnp.int32)[:, None] + within)
        # A cell counts only if cleaning has kept it, so that its power is not negative, and if it lies in the band.
        gains = jnp.where((before >= 0) & (within == columns), (after - before) * cleaned.weights[:, None], 0)
        # Add each cell's gain to the entry [its SFT's group, its column] of a flattened array. A GPU adds them in any
        # order, so they are added as integers, whose sum does not depend on it.
        units = jnp.rint(jnp.clip(gains, -MOST_GAIN, MOST_GAIN) / GAIN_UNIT).astype(jnp.int64)
        sums = jnp.zeros(groups * width, jnp.int64).at[width * cleaned.group[:, None] + within].add(units)
        sums = sums.astype(jnp.float32) * GAIN_UNIT
        ends = jnp.stack([within[:, 0].min(), within[:, -1].max()])
        return jnp.where(before < 0, REMOVED, after), sums.reshape(groups, width), ends

    step = step_size(16 * n_sfts * STRIP, len(power) / 4)
    return each_of(change, (waves.first_bins, power), waves.n_signals, step)
