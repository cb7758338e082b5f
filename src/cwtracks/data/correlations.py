"""The correlations in noise that a window causes between neighbouring bins, and between SFTs that overlap."""

from functools import cache

import numpy as np

from cwtracks.arrays import Float
from cwtracks.data.sfts import Window

# An integral over an SFT is taken as a mean over these fractions of its length.
WINDOW_SAMPLES = 1024
SFT_FRACTIONS = (np.arange(WINDOW_SAMPLES) + 0.5) / WINDOW_SAMPLES


def amplitude_correlation(window: Window, delay: np.ndarray, bins: np.ndarray) -> Float[np.ndarray, "delay bin"]:
    """Return |correlation| of the complex noise in two cells that lie `delay` SFT lengths and `bins` bins apart."""
    # The correlation is ∫ w(x) w(x - delay) exp(-2πi bins x) dx, for the window w at the fraction x of an SFT.
    overlap = window(SFT_FRACTIONS) * window(SFT_FRACTIONS - delay[:, None])
    return np.abs(np.fft.fft(overlap)[:, bins]) / WINDOW_SAMPLES


@cache
def bin_correlations(window: Window) -> np.ndarray:
    """Return the correlation in power between two bins of one SFT that lie -8, -7, ..., 8 bins apart."""
    return amplitude_correlation(window, np.zeros(1), np.arange(-8, 9))[0] ** 2


@cache
def overlap_inflation(window: Window, overlap: float) -> float:
    """Return the factor by which the variance of power summed over SFTs grows, if they overlap by this share."""
    # The factor is 1 + 2 Σ ρ², for the correlation ρ of a bin with the same bin of each later SFT that overlaps it.
    delays = np.arange(1 - overlap, 1, 1 - overlap)
    return 1 + 2 * float((amplitude_correlation(window, delays, np.zeros(1, int)) ** 2).sum())


@cache
def leakage(window: Window, bins: int) -> np.ndarray:
    """Return a line's power 1, 2, ..., `bins` bins away, over the power in its own bin.

    Both powers are averaged over the line's position within its bin. The result is an envelope, which never rises with
    distance.
    """
    # The line is put at 16 evenly spaced offsets, from half a bin below the centre of bin 0 to half a bin above it.
    offsets = (np.arange(16) + 0.5) / 16 - 0.5
    spectra = np.fft.fft(window(SFT_FRACTIONS) * np.exp(2j * np.pi * offsets[:, None] * SFT_FRACTIONS))[:, : bins + 1]
    power = np.mean(np.abs(spectra) ** 2, axis=0)
    # The running maximum goes inwards from the furthest bin to bin 1, and is then turned round.
    return np.maximum.accumulate(power[:0:-1])[::-1] / float(power[0])
