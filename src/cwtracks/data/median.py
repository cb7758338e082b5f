"""Normalisation by a running median, and what it does to the power in Gaussian noise."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import median_filter

from cwtracks.data.gaussian import white_transforms
from cwtracks.data.sfts import CellMask, CellValues, Window

MEDIAN_BINS = 101  # as in the paper, below Eq. (15)
WING = MEDIAN_BINS // 2  # the bins at each end of an SFT that lack a whole median window
# The expected median of MEDIAN_BINS exponential variables of mean one. It is a little over ln 2.
MEDIAN_OF_EXPONENTIALS = sum((-1) ** k / (k + 1) for k in range(MEDIAN_BINS))
COUNT_THRESHOLD = 3.2  # A cell adds to the number count if its normalised power exceeds this, Eq. (7).


@dataclass(frozen=True)
class PowerMoments:
    """The moments of one cell's normalised power in Gaussian noise.

    With a known PSD, Eq. (11) would give a mean of 2 and a variance of 4. The scatter of the running median raises
    both.
    """

    mean: float
    variance: float
    count: float  # the probability that the power exceeds COUNT_THRESHOLD


def running_mean_power(power: np.ndarray) -> np.ndarray:
    """Return the noise floor as LALSuite estimates it: the running median over each row's bins, less its bias.

    The result lacks WING bins at each end.
    """
    # SciPy's fast median is one-dimensional. Windows that straddle two rows are cut off below.
    median = median_filter(power.ravel(), MEDIAN_BINS).reshape(power.shape)
    return median[:, WING:-WING] / MEDIAN_OF_EXPONENTIALS


def mean_power_around(power: CellValues, kept: CellMask) -> CellValues:
    """Return the noise floor in every cell, from the median of the MEDIAN_BINS `kept` cells around it in its SFT.

    The median always takes that many cells, so `noise_moments` holds after cleaning too. Each SFT must therefore keep
    at least that many. The bins near either end share the last whole window, as in LALSuite.
    """
    counts = kept.sum(axis=1, keepdims=True)
    # `power[kept]` joins the kept cells of all SFTs in one row. `middle` is the centre of each cell's window in it:
    # the number of kept cells before it in its own SFT, held WING from either end, plus that of all earlier SFTs.
    middle = np.clip(np.cumsum(kept, axis=1) - kept, WING, counts - WING - 1) + np.cumsum(counts, axis=0) - counts
    return median_filter(power[kept], MEDIAN_BINS)[middle] / MEDIAN_OF_EXPONENTIALS


def shares_in_psd(n_bins: int) -> np.ndarray:
    """Return each bin's share in an SFT's PSD, which is the mean of `n_bins` running medians.

    The result includes the wings, and so has n_bins + 2 WING values.
    """
    return np.convolve(np.full(n_bins, 1 / n_bins), np.full(MEDIAN_BINS, 1 / MEDIAN_BINS))


@cache
def noise_moments(window: Window) -> PowerMoments:
    """Return the moments of the normalised power in Gaussian noise, from a simulation with a fixed seed.

    A window correlates neighbouring bins, so there is no closed form. Functions of the raw power, whose means are
    known, serve as control variates. The sampling error that is left is about 1e-4 standard deviations.
    """
    rng, rows, n_bins, batches = np.random.default_rng(0), 64, 4096, 32
    cut, wanted, control_errors = COUNT_THRESHOLD / 2, [], []  # `cut` is the threshold on the raw power.
    for _ in range(batches):
        power = np.abs(white_transforms(np.arange(rows) * n_bins, window.sampled(n_bins), n_bins, rng)) ** 2
        # The transform is periodic, so every bin gets a whole window.
        s = 2 * power / running_mean_power(np.pad(power, ((0, 0), (WING, WING)), "wrap"))
        wanted.append(_row_means(s, s * s, s > COUNT_THRESHOLD))
        # The raw power is exponential with a mean of one, so these four have the expected values that are subtracted.
        controls = _row_means(power, power * power, power > math.log(2), power > cut)
        control_errors.append(controls - [1, 2, 0.5, math.exp(-cut)])
    # The intercepts of a fit against the controls' errors are the means with those errors taken out.
    design = np.column_stack([np.ones(rows * batches), np.concatenate(control_errors)])
    intercepts, *_ = np.linalg.lstsq(design, np.concatenate(wanted))[0]
    # Rounding keeps the last digits of the linear algebra library out of the results.
    mean, square, count = intercepts.round(6)
    return PowerMoments(float(mean), float(square - mean**2), float(count))


def _row_means(*terms: np.ndarray) -> np.ndarray:
    """Return the mean of each row of each term, with a column for each term."""
    return np.stack([term.mean(axis=1, dtype=np.float64) for term in terms], axis=1)
