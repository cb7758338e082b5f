"""The mean and the variance of the statistic in Gaussian noise, from the window and the timestamps."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy.special import eval_laguerre

from cwtracks.data.correlations import bin_correlations, coherence
from cwtracks.data.median import COUNT_THRESHOLD, MEDIAN_BINS, WING, shares_in_psd
from cwtracks.data.sfts import Window
from cwtracks.data.spectrogram import Spectrogram

# The power and the number count of one bin correlate by 0.8. The margin is twice the scatter of z at a given count.
Z_PER_COUNT, CAP_MARGIN = 1.25, 1.5

_SAMPLES = 1024
_X = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
_MEDIAN, _CUT = math.log(2), COUNT_THRESHOLD / 2  # in units of the mean power


@dataclass(frozen=True)
class NoiseModel:
    """Index 0 of the first axis is the power and index 1 the number count."""

    mean: np.ndarray  # [2, bin]
    variance: np.ndarray  # [2], of one bin
    covariance: np.ndarray  # [2, lag, step, SFT]: with the SFT `lag + 1` rows on, 0, 1 or more bins away


def z_cap_from_count(z_count: Any) -> Any:
    """The most z that Gaussian noise or a steady signal gives with this number count, but for one case in 100.

    Ranking by no more than this keeps templates that cross an artefact, and barely pass the filter, from
    crowding a signal off a shortlist.
    """
    return Z_PER_COUNT * z_count + CAP_MARGIN


def captured_power(window: Window) -> float:
    """η: the mean share of a steady signal's power that falls in its nearest bin."""
    offsets = (np.arange(64) + 0.5) / 128
    return float(np.mean(np.abs((window(_X) * np.exp(2j * np.pi * offsets[:, None] * _X)).mean(axis=1)) ** 2))


@cache
def extra_skew(window: Window, overlap: float) -> float:
    """The skewness of z over that which `GaussianNoise.of` infers from its variance. It matters only far out.

    Overlapping SFTs and the scatter of the running median each raise the third cumulant by more than the second.
    """
    lags = np.arange(1, math.ceil(1 / (1 - overlap)))
    shared = coherence(window, lags * (1 - overlap), np.zeros(1, int))[:, 0]
    # The eigenvalues of the SFTs' covariance, whose n-th powers sum to the n-th cumulant.
    spectrum = 1 + 2 * np.cos(np.pi * _X[:, None] * lags) @ shared
    median = _joint_excess(_MEDIAN, _MEDIAN, bin_correlations(window)).sum() / (_MEDIAN / 2) ** 2 / MEDIAN_BINS
    return float(np.mean(spectrum**3) / np.mean(spectrum**2) ** 2 * (1 + 6 * median) / (1 + 2 * median) ** 2)


def overlaps(spectrogram: Spectrogram) -> np.ndarray:
    """`coherence` of each SFT with those that follow and overlap it: [lag, step, SFT]."""
    time, detector, found = spectrogram.time, spectrogram.detector, []
    for lag in range(1, len(time)):
        delay = np.where(detector[lag:] == detector[:-lag], (time[lag:] - time[:-lag]) / spectrogram.tsft, 1)
        if delay.min() >= 1:
            break
        distinct, which = np.unique(np.rint(np.minimum(delay, 1) * _SAMPLES), return_inverse=True)
        table = coherence(spectrogram.window, distinct / _SAMPLES, np.arange(3))
        found.append(np.pad(table[which].T, ((0, 0), (0, lag))))
    return np.array(found).reshape(len(found), 3, len(time))


def noise_model(spectrogram: Spectrogram) -> NoiseModel:
    moments = spectrogram.moments
    distinct, which = np.unique(overlaps(spectrogram) ** 2, return_inverse=True)
    covariance = np.stack([moments.mean**2 * distinct[which], _joint_excess(_CUT, _CUT, distinct)[which]])
    return NoiseModel(
        mean=np.array([[moments.mean], [moments.count]]) + _weighting_bias(spectrogram),
        variance=np.array([moments.variance, moments.count * (1 - moments.count)]),
        covariance=covariance,
    )


def _joint_excess(x: float, y: float, correlation: np.ndarray) -> np.ndarray:
    """The covariance of [P > x] and [Q > y], for exponential P and Q, by the Hille-Hardy series."""
    n = np.arange(1, 400)
    first, second = (math.exp(-c) * (eval_laguerre(n, c) - eval_laguerre(n - 1, c)) for c in (x, y))
    series = (correlation[:, None] ** n * first * second).sum(axis=1)
    return np.where(correlation > 1 - 1e-6, math.exp(-max(x, y)) - math.exp(-x - y), series)


def _weighting_bias(spectrogram: Spectrogram) -> np.ndarray:
    """What noise weights add to the mean, to first order in the scatter of the running median: [2, bin].

    An SFT whose medians come out low gets both a high weight and a high normalised power. The effect is
    about 1/bins of the mean, which over months of data is most of a standard deviation.
    """
    n_bins, correlation = spectrogram.power.shape[1], bin_correlations(spectrogram.window)
    slope = _MEDIAN / 2  # of the distribution function against log power, at the median
    box = np.full(MEDIAN_BINS, 1 / MEDIAN_BINS)
    # The share of each bin in the mean of the medians, and the same averaged over a bin's own window.
    own = shares_in_psd(n_bins)
    shared, own = np.convolve(own, box, "valid"), own[WING:-WING]
    median_with_median = _joint_excess(_MEDIAN, _MEDIAN, correlation).sum() / slope**2
    count_with_median = _joint_excess(_CUT, _MEDIAN, correlation).sum() / slope
    return np.stack(
        [
            2 * (median_with_median * shared - correlation.sum() * own),
            _CUT * math.exp(-_CUT) * median_with_median * shared - count_with_median * own,
        ]
    )
