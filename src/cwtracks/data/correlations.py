"""What a window makes neighbouring bins and overlapping SFTs share."""

from functools import cache

import numpy as np

from cwtracks.data.sfts import Window

_SAMPLES = 1024
_X = (np.arange(_SAMPLES) + 0.5) / _SAMPLES


def coherence(window: Window, delay: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """|correlation| of the noise amplitudes in SFTs `delay` SFT lengths and `bins` apart: [delay, bins]."""
    overlap = window(_X) * window(_X - delay[:, None])
    return np.abs(np.fft.fft(overlap)[:, bins]) / _SAMPLES


@cache
def bin_correlations(window: Window) -> np.ndarray:
    """The correlation in power between bins -8 to 8 apart in one SFT."""
    return coherence(window, np.zeros(1), np.arange(-8, 9))[0] ** 2


@cache
def overlap_inflation(window: Window, overlap: float) -> float:
    """Of the variance, by SFTs that share noise."""
    delays = np.arange(1 - overlap, 1, 1 - overlap)
    return 1 + 2 * float((coherence(window, delays, np.zeros(1, int)) ** 2).sum())


@cache
def leakage(window: Window, bins: int) -> np.ndarray:
    """A line's mean power 1 to `bins` bins away, over that in its own bin. It is made to fall steadily."""
    offsets = (np.arange(16) + 0.5) / 16 - 0.5
    spectra = np.fft.fft(window(_X) * np.exp(2j * np.pi * offsets[:, None] * _X))[:, : bins + 1]
    power = np.mean(np.abs(spectra) ** 2, axis=0)
    return np.maximum.accumulate(power[:0:-1])[::-1] / float(power[0])
