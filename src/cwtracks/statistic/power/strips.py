"""How an injection enters the normalised power."""

import numpy as np

from cwtracks.data.cleaning.clean import removed_with
from cwtracks.data.median import MEDIAN_BINS, MEDIAN_OF_EXPONENTIALS, WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.statistic.signal import SIDE, STRIP, Waveform

SPAN = MEDIAN_BINS + 2 * SIDE
REMOVED = np.float32(-1)  # stands for the power of a cell that cleaning has removed


class Strips:
    """Adds signals to complex SFTs, and normalises the bins around them afresh."""

    def __init__(self, sfts: SFTs, spectrogram: Spectrogram) -> None:
        # In units of each SFT's noise, in which float32 holds the power.
        self._scale = np.sqrt(2 / (sfts.tsft * spectrogram.psd))
        # A signal at the very edge of the region has side bins whose median windows run past the data.
        pad = 2 * SIDE
        self._data = np.pad(sfts.data * self._scale.astype(np.float32)[:, None], ((0, 0), (pad, pad)), "reflect")
        self._power = self._data.real**2 + self._data.imag**2
        self._first_bin = sfts.first_bin - pad

    def normalised(self, wave: Waveform, h0: float) -> np.ndarray:
        """The normalised power in the waveform's strips."""
        rows, columns = np.arange(len(self._data)), wave.first_bins - self._first_bin
        view = np.lib.stride_tricks.sliding_window_view
        data = (
            view(self._data, STRIP, axis=1)[rows, columns]
            + wave.strips * (h0 * self._scale).astype(np.float32)[:, None]
        )
        power = view(self._power, SPAN, axis=1)[rows, columns - WING]
        power[:, WING : WING + STRIP] = strip = data.real**2 + data.imag**2
        return _over_medians(strip, power)


class CleanedStrips:
    """The same for cleaned SFTs. The medians pass over removed cells, and the signal must get past the cleaning too."""

    def __init__(self, sfts: SFTs, spectrogram: Spectrogram) -> None:
        assert sfts.cleaning is not None
        self._sfts, self._spectrogram = sfts, spectrogram
        self._scale = np.sqrt(2 / (sfts.tsft * spectrogram.psd)).astype(np.float32)[:, None]
        self._kept = kept = ~sfts.cleaning.removed
        self._rank, self._counts = (np.cumsum(kept, axis=1) - kept).astype(np.int32), kept.sum(axis=1, keepdims=True)
        # Each row's power with its kept cells closed up. One with too few for all of a strip's windows repeats them.
        order = np.argsort(~kept, axis=1, kind="stable")
        order = np.take_along_axis(order, np.arange(max(kept.shape[1], SPAN)) % np.maximum(self._counts, 1), axis=1)
        self._closed = np.abs(np.take_along_axis(sfts.data, order, axis=1) * self._scale) ** 2
        self._closed[self._counts[:, 0] == 0] = 1

    def normalised(self, wave: Waveform, h0: float) -> np.ndarray:
        """As in `Strips`, with REMOVED in the cells that are."""
        columns = wave.first_bins[:, None] - self._sfts.first_bin + np.arange(STRIP)
        data, kept, rank = (np.take_along_axis(x, columns, axis=1) for x in (self._sfts.data, self._kept, self._rank))
        signal = wave.strips * (np.float32(h0) * self._scale)
        strip = np.abs(data * self._scale + signal) ** 2
        first = np.clip(rank[:, :1] - WING, 0, np.maximum(self._counts - SPAN, 0))
        power = np.lib.stride_tricks.sliding_window_view(self._closed, SPAN, axis=1)[np.arange(len(first)), first[:, 0]]
        row, place = np.nonzero(kept)
        power[row, np.minimum((rank - first)[row, place], SPAN - 1)] = strip[row, place]
        # A cell takes the window of its place among those that are kept.
        floors = np.take_along_axis(_over_medians(np.ones_like(strip), power), rank - rank[:, :1], axis=1)
        added = float(np.abs(signal).max()) ** 2
        normalised = strip * floors
        return np.where(
            removed_with(self._sfts, self._spectrogram, wave.first_bins, normalised, added), REMOVED, normalised
        )


def _over_medians(strip: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Eq. (6) for each row's `strip`, from the SPAN bins of `power` that its windows cover."""
    # The strip's windows share all but 2·SIDE bins, and only the middle few of those can be a median.
    shared = np.sort(power[:, 2 * SIDE : MEDIAN_BINS])[:, WING - 2 * SIDE : WING + 1]
    ends = np.concatenate([power[:, : 2 * SIDE], power[:, MEDIAN_BINS:]], axis=1)
    contenders = np.empty((len(strip), STRIP, STRIP + 2 * SIDE), np.float32)
    contenders[..., :STRIP] = shared[:, None]
    contenders[..., STRIP:] = np.lib.stride_tricks.sliding_window_view(ends, 2 * SIDE, axis=1)
    contenders.sort()
    return np.asarray(strip * np.float32(2 * MEDIAN_OF_EXPONENTIALS) / contenders[..., 2 * SIDE])
