"""The moments of the paper's statistic in Gaussian noise, worked out from the window and the timestamps.

They extend Eqs. (13) and (14) to overlapping SFTs, and to weights and powers that share one estimate of Sn.
SFT_FRACTIONS are evenly spaced times within an SFT, from 0 to 1, at which the window is sampled.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import eval_laguerre

from cwtracks.arrays import Array, Float
from cwtracks.data.correlations import SFT_FRACTIONS, WINDOW_SAMPLES, amplitude_correlation, bin_correlations
from cwtracks.data.median import COUNT_THRESHOLD, MEDIAN_BINS, WING, shares_in_psd
from cwtracks.data.sfts import Window
from cwtracks.data.spectrogram import Spectrogram

# In one bin, the power and the number count have a correlation of 0.8, and Z_PER_COUNT is its inverse. CAP_MARGIN is
# twice the scatter of z at a given number count.
Z_PER_COUNT, CAP_MARGIN = 1.25, 1.5

_MEDIAN, _CUT = math.log(2), COUNT_THRESHOLD / 2  # the median and the number count's threshold, for a mean power of 1


@dataclass(frozen=True)
class NoiseModel:
    """The moments of one cell in noise. Index 0 of each first axis is the power, and index 1 the number count."""

    mean: Float[np.ndarray, "2 bin"]
    variance: Float[np.ndarray, "2"]
    # The covariance with the cell `lag + 1` SFTs later, if that cell is 0, 1 or more bins away in frequency.
    covariance: Float[np.ndarray, "2 lag 3 sft"]


def z_cap_from_count(z_count: Float[Array, "*template"]) -> Float[Array, "*template"]:
    """Return the z that noise or a steady signal exceeds about once in 100 times, at a number count of `z_count` σ.

    The engines cap z at this value when they rank templates. Otherwise templates that cross an artefact, and barely
    pass the number-count filter, would push a signal off the toplist.
    """
    return Z_PER_COUNT * z_count + CAP_MARGIN


def captured_power(window: Window) -> float:
    """Return the mean share of a monochromatic signal's power that falls into its nearest bin."""
    offsets = (np.arange(64) + 0.5) / 128  # of the signal from the bin's centre, from 0 to half a bin
    amplitudes = (window(SFT_FRACTIONS) * np.exp(2j * np.pi * offsets[:, None] * SFT_FRACTIONS)).mean(axis=1)
    return float(np.mean(np.abs(amplitudes) ** 2))


@cache
def extra_skew(window: Window, overlap: float) -> float:
    """Return the true skewness of z, divided by the one that `GaussianNoise.of` infers from the variance.

    Overlapping SFTs and the scatter of the running median each raise the third cumulant by more than the second. This
    matters only in the far tail.
    """
    # `shared` is the correlation of an SFT's noise with that of each later SFT that overlaps it, in the same bin.
    lags = np.arange(1, math.ceil(1 / (1 - overlap)))
    shared = amplitude_correlation(window, lags * (1 - overlap), np.zeros(1, int))[:, 0]
    # These are the eigenvalues of the SFTs' covariance matrix. The n-th cumulant is proportional to Σ eigenvalueⁿ.
    spectrum = 1 + 2 * np.cos(np.pi * SFT_FRACTIONS[:, None] * lags) @ shared
    # This is the relative variance of the running median. It multiplies the variance of the normalised power by
    # 1 + 2 × itself, and the third cumulant by 1 + 6 × itself. The result is the third cumulant's factor over the
    # square of the variance's.
    median = _joint_excess(_MEDIAN, _MEDIAN, bin_correlations(window)).sum() / (_MEDIAN / 2) ** 2 / MEDIAN_BINS
    return float(np.mean(spectrum**3) / np.mean(spectrum**2) ** 2 * (1 + 6 * median) / (1 + 2 * median) ** 2)


def overlaps(spectrogram: Spectrogram) -> Float[np.ndarray, "lag 3 sft"]:
    """Return the correlation of each SFT's noise amplitude with that `lag + 1` SFTs later and 0, 1 or 2 bins away.

    There are as many lags as have any overlap, which may be none.
    """
    time, detector, found = spectrogram.time, spectrogram.detector, []
    for lag in range(1, len(time)):
        # The delay is in SFT lengths. SFTs of different detectors get 1, which means no overlap.
        delay = np.where(detector[lag:] == detector[:-lag], (time[lag:] - time[:-lag]) / spectrogram.tsft, 1)
        if delay.min() >= 1:
            break
        # Round the delays to the window's samples, so that few correlations have to be worked out.
        distinct, which = np.unique(np.rint(np.minimum(delay, 1) * WINDOW_SAMPLES), return_inverse=True)
        table = amplitude_correlation(spectrogram.window, distinct / WINDOW_SAMPLES, np.arange(3))
        # The last `lag` SFTs have no partner, and get zeros.
        found.append(np.pad(table[which].T, ((0, 0), (0, lag))))
    return np.array(found).reshape(len(found), 3, len(time))


def noise_model(spectrogram: Spectrogram) -> NoiseModel:
    """Return the moments in noise. Two powers correlate as the square of their amplitudes' correlation."""
    moments = spectrogram.moments
    # The series for the number count is slow, so it is summed only once for each distinct correlation.
    correlations, which = np.unique(overlaps(spectrogram) ** 2, return_inverse=True)
    # An exponential power has the variance mean². The running median's scatter adds to that in `moments.variance`, but
    # the covariance between two SFTs leaves this addition out.
    power_covariance = moments.mean**2 * correlations[which]
    covariance = np.stack([power_covariance, _joint_excess(_CUT, _CUT, correlations)[which]])
    mean = np.array([[moments.mean], [moments.count]]) + _weighting_bias(spectrogram)
    # A cell's number count is 1 with the probability `moments.count`, and otherwise 0.
    variance = np.array([moments.variance, moments.count * (1 - moments.count)])
    return NoiseModel(mean, variance, covariance)


def _joint_excess(x: float, y: float, correlation: np.ndarray) -> np.ndarray:
    """Return the covariance of the events P > x and Q > y, for exponential P and Q of mean 1 and this `correlation`.

    It sums the Hille-Hardy series of Laguerre polynomials, except at full correlation, where that converges too slowly.
    """
    n = np.arange(1, 400)
    first, second = (math.exp(-c) * (eval_laguerre(n, c) - eval_laguerre(n - 1, c)) for c in (x, y))
    series = (correlation[:, None] ** n * first * second).sum(axis=1)
    return np.where(correlation > 1 - 1e-6, math.exp(-max(x, y)) - math.exp(-x - y), series)


def _weighting_bias(spectrogram: Spectrogram) -> Float[np.ndarray, "2 bin"]:
    """Return the shift that the weights 1 / Sn cause in the mean power and in the mean number count.

    An SFT whose running medians come out low gets both a high weight and a high normalised power. This is worked out to
    first order in the scatter of the median. The shift is about the mean divided by the number of bins, which over
    months of data amounts to most of a standard deviation of z.
    """
    n_bins, correlation = spectrogram.power.shape[1], bin_correlations(spectrogram.window)
    slope = _MEDIAN / 2  # the derivative of the cumulative distribution by the logarithm of the power, at the median
    boxcar = np.full(MEDIAN_BINS, 1 / MEDIAN_BINS)
    # `own` is each bin's share in the SFT's Sn, and `shared` is the mean of that share over the bin's median window.
    own = shares_in_psd(n_bins)
    shared, own = np.convolve(own, boxcar, "valid"), own[WING:-WING]
    # In units of 1 / MEDIAN_BINS, these are the variance of ln(median) and its covariance with a cell's count.
    median_with_median = _joint_excess(_MEDIAN, _MEDIAN, correlation).sum() / slope**2
    count_with_median = _joint_excess(_CUT, _MEDIAN, correlation).sum() / slope
    power = 2 * (median_with_median * shared - correlation.sum() * own)
    count = _CUT * math.exp(-_CUT) * median_with_median * shared - count_with_median * own
    return np.stack([power, count])
