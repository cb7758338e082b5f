"""How the window and the overlap of the SFTs change the z that a signal gives."""

import math
from functools import cache
from typing import Any

import numpy as np

from cwtracks.data.correlations import bin_correlations, overlap_inflation
from cwtracks.data.median import MEDIAN_BINS
from cwtracks.data.sfts import Window
from cwtracks.data.spectrogram import Spectrogram
from cwtracks.statistic.detection import ExpectedSensitivity
from cwtracks.statistic.power.noise import captured_power, extra_skew, overlaps
from cwtracks.statistic.tail import GaussianNoise

# RMS_PATTERN is the rms of a² + b² over the sky and a day, for an L-shaped detector. UNEVENNESS is that rms divided by
# the mean, which is 2/5.
RMS_PATTERN, UNEVENNESS = 0.478, 1.195
BIN_VARIANCE = 4.16  # of the normalised power in one bin, as `noise_moments` gives it; 4 for a known Sn
STEPS_PER_BIN = 50  # at which the loss of z is tabulated against the offset from a signal's track


@cache
def efficiency(window: Window) -> float:
    """Return the share of a signal's power that counts towards z. It takes the place of the 0.7737 in Eq. (17).

    This is the power in the nearest bin, less the loss from the signal raising its own running median.
    """
    return captured_power(window) - 1 / MEDIAN_BINS


def signal_inflation(data: Spectrogram) -> float:
    """Return the factor by which overlapping SFTs raise the variance that a signal adds to z.

    That variance comes from the cross term of signal and noise, and overlapping SFTs share noise. The phase between
    their cross terms depends on the signal's offset within its bin, and the average over that offset gives a sinc.
    """
    inflation = 1.0
    # `shared` is the correlation of each SFT's noise with that `lag` SFTs later, in the same bin.
    for lag, shared in enumerate(overlaps(data)[:, 0], start=1):
        delay = (data.time[lag:] - data.time[:-lag]) / data.tsft
        inflation += 2 * float((shared[:-lag] * np.sinc(delay)).sum()) / len(shared)
    return inflation


def expected_in_steady_noise(n_sfts: float, tsft: float, window: Window, overlap: float) -> ExpectedSensitivity:
    """Return the sky-averaged behaviour of the statistic, for `n_sfts` SFTs that all have the same Sn."""
    inflation = overlap_inflation(window, overlap)  # the factor by which the overlap raises the variance in noise
    deviation = math.sqrt(BIN_VARIANCE * inflation / n_sfts)  # σ_G for equal weights
    return ExpectedSensitivity(
        noise=GaussianNoise(n_sfts / (UNEVENNESS**3 * inflation)),
        extra_skew=extra_skew(window, overlap),
        mean_z_at_unit_depth=efficiency(window) * tsft * RMS_PATTERN / deviation,
        # With a signal, a power of mean 2 + ρ² has the variance 4 + 4ρ².
        variance_per_z=deviation * UNEVENNESS**2,
        **_against_offset(window),
    )


@cache
def _against_offset(window: Window) -> dict[str, Any]:
    """Return the `offsets`, `z_kept` and `correlation` of ExpectedSensitivity for this window."""
    # `x` is the time as a fraction of the SFT, and `leaked` is the power in a bin that is `offset` bins from a signal.
    x, offset = (np.arange(128) + 0.5) / 128, np.arange(-9 * STEPS_PER_BIN, 9 * STEPS_PER_BIN + 1) / STEPS_PER_BIN
    leaked = np.abs((window(x) * np.exp(2j * np.pi * offset[:, None] * x)).mean(axis=1)) ** 2
    # Average the leakage over the signal's position within its bin, by the trapezoidal rule.
    kept = np.convolve(leaked, [0.5, *np.ones(STEPS_PER_BIN - 1), 0.5], "same")
    # The noise's correlations are given for bins that are -8 to 8 apart.
    shared = np.interp(offset, np.arange(-8, 9), bin_correlations(window))
    return {"offsets": offset, "z_kept": kept / kept.max(), "correlation": shared / shared.max()}
