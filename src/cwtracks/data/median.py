"""Normalisation by a running median, and what it does to the power in Gaussian noise."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import median_filter

from cwtracks.data.gaussian import white_transforms
from cwtracks.data.sfts import Window

MEDIAN_BINS = 101  # as in the paper, below Eq. (15)
WING = MEDIAN_BINS // 2
# The expected median of that many exponential variables of mean one, which is a little over ln 2.
MEDIAN_OF_EXPONENTIALS = sum((-1) ** k / (k + 1) for k in range(MEDIAN_BINS))
COUNT_THRESHOLD = 3.2  # on the normalised power, Eq. (7)


@dataclass(frozen=True)
class Moments:
    """Of the normalised power in one bin of Gaussian noise. With a known PSD, Eq. (11) would give 2 and 4."""

    mean: float
    variance: float
    count: float  # the chance that it exceeds COUNT_THRESHOLD


def running_mean_power(power: np.ndarray) -> np.ndarray:
    """LALSuite's estimate of the mean power, for the bins that have a whole window around them."""
    # SciPy's fast median is one-dimensional. Windows that straddle two rows are cut off below.
    median = median_filter(power.ravel(), MEDIAN_BINS).reshape(power.shape)
    return np.asarray(median[:, WING:-WING] / MEDIAN_OF_EXPONENTIALS)


def mean_power_around(power: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The same for every bin, from the nearest that are `kept`. A window stays full, so the noise's moments hold.

    Each row must keep a whole window. Towards its ends the last window serves, as in LALSuite.
    """
    counts = kept.sum(axis=1, keepdims=True)
    middle = np.clip(np.cumsum(kept, axis=1) - kept, WING, counts - WING - 1) + np.cumsum(counts, axis=0) - counts
    return np.asarray(median_filter(power[kept], MEDIAN_BINS)[middle] / MEDIAN_OF_EXPONENTIALS)


def shares_in_psd(n_bins: int) -> np.ndarray:
    """The share of each bin, wings included, in an SFT's PSD, which is the mean of `n_bins` running medians."""
    return np.convolve(np.full(n_bins, 1 / n_bins), np.full(MEDIAN_BINS, 1 / MEDIAN_BINS))


@cache
def noise_moments(window: Window) -> Moments:
    """By seeded simulation: a window correlates neighbouring bins, and then there is no closed form.

    Quantities of known mean take out most of the sampling error, which leaves about 1e-4 in each moment's
    share of a standard deviation.
    """
    rng, rows, n_bins, batches = np.random.default_rng(0), 64, 4096, 32
    cut, wanted, known = COUNT_THRESHOLD / 2, [], []
    for _ in range(batches):
        power = np.abs(white_transforms(np.arange(rows) * n_bins, window.sampled(n_bins), n_bins, rng)) ** 2
        # The transform is periodic, so every bin gets a whole window.
        s = 2 * power / running_mean_power(np.pad(power, ((0, 0), (WING, WING)), "wrap"))
        wanted.append(_row_means(s, s * s, s > COUNT_THRESHOLD))
        # The raw power is exponential with a mean of one.
        controls = _row_means(power, power * power, power > math.log(2), power > cut)
        known.append(controls - [1, 2, 0.5, math.exp(-cut)])
    design = np.column_stack([np.ones(rows * batches), np.concatenate(known)])
    intercepts, *_ = np.linalg.lstsq(design, np.concatenate(wanted))[0]
    # Rounded, so that the linear algebra library's last digits do not reach the results.
    mean, square, count = intercepts.round(6)
    return Moments(float(mean), float(square - mean**2), float(count))


def _row_means(*terms: np.ndarray) -> np.ndarray:
    """[row, term]"""
    return np.stack([term.mean(axis=1, dtype=np.float64) for term in terms], axis=1)
