"""What the window and the overlap of SFTs do to a signal's weighted power."""

import math
from functools import cache

import numpy as np

from cwtracks.data.correlations import bin_correlations, overlap_inflation
from cwtracks.data.median import MEDIAN_BINS
from cwtracks.data.sfts import Window
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.statistic.detection import ExpectedSensitivity
from cwtracks.statistic.power.noise import captured_power, extra_skew, overlaps
from cwtracks.statistic.tail import GaussianNoise

# Over the sky and a day, for an L-shaped detector: the rms of a² + b², and that over its mean of 2/5.
RESPONSE, UNEVENNESS = 0.478, 1.195
BIN_VARIANCE = 4.16  # of the power with a running median, as `noise_moments` gives it
STEPS_PER_BIN = 50


@cache
def efficiency(window: Window) -> float:
    """η, which stands for the 0.7737 of Eq. (17), less what the signal adds to its own running median."""
    return captured_power(window) - 1 / MEDIAN_BINS


def signal_inflation(data: Spectrogram) -> float:
    """The signal beats with the same noise in overlapping SFTs, at a phase set by its offset in the bin."""
    inflation = 1.0
    for lag, shared in enumerate(overlaps(data)[:, 0], start=1):
        delay = (data.time[lag:] - data.time[:-lag]) / data.tsft
        inflation += 2 * float((shared[:-lag] * np.sinc(delay)).sum()) / len(shared)
    return inflation


def steady_outlook(n_sfts: float, tsft: float, window: Window, overlap: float) -> ExpectedSensitivity:
    inflation = overlap_inflation(window, overlap)
    deviation = math.sqrt(BIN_VARIANCE * inflation / n_sfts)
    return ExpectedSensitivity(
        GaussianNoise(n_sfts / (UNEVENNESS**3 * inflation)),
        extra_skew(window, overlap),
        efficiency(window) * tsft * RESPONSE / deviation,
        # A signal beats with the noise, which gives a power of mean 2 + ρ² the variance 4 + 4ρ².
        deviation * UNEVENNESS**2,
        *_against_offset(window),
    )


@cache
def _against_offset(window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    x, offset = (np.arange(128) + 0.5) / 128, np.arange(-9 * STEPS_PER_BIN, 9 * STEPS_PER_BIN + 1) / STEPS_PER_BIN
    leaked = np.abs((window(x) * np.exp(2j * np.pi * offset[:, None] * x)).mean(axis=1)) ** 2
    # The signal lies anywhere in its bin.
    kept = np.convolve(leaked, [0.5, *np.ones(STEPS_PER_BIN - 1), 0.5], "same")
    shared = np.interp(offset, np.arange(-8, 9), bin_correlations(window))
    return offset, kept / kept.max(), shared / shared.max()
