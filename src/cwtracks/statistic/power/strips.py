"""How an injection enters the normalised power."""

import numpy as np

from cwtracks.data.median import MEDIAN_BINS, MEDIAN_OF_EXPONENTIALS, WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.statistic.signal import SIDE, STRIP, Waveform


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
        power = view(self._power, MEDIAN_BINS + 2 * SIDE, axis=1)[rows, columns - WING]
        power[:, WING : WING + STRIP] = strip = data.real**2 + data.imag**2
        # The strip's windows share all but 2·SIDE bins, and only the middle few of those can be a median.
        shared = np.sort(power[:, 2 * SIDE : MEDIAN_BINS])[:, WING - 2 * SIDE : WING + 1]
        ends = np.concatenate([power[:, : 2 * SIDE], power[:, MEDIAN_BINS:]], axis=1)
        contenders = np.empty((len(rows), STRIP, STRIP + 2 * SIDE), np.float32)
        contenders[..., :STRIP], contenders[..., STRIP:] = shared[:, None], view(ends, 2 * SIDE, axis=1)
        contenders.sort()
        return np.asarray(strip * np.float32(2 * MEDIAN_OF_EXPONENTIALS) / contenders[..., 2 * SIDE])
