"""SFTs of white Gaussian noise, made quickly and with the correlations of a window and of overlap."""

import math
from dataclasses import replace

import numpy as np

from cwtracks.data.sfts import PerSFT, SFTData, SFTs

SAMPLES_AT_ONCE = 2**20
OVERLAP_STEPS = 4  # The samples in an SFT are a multiple of this, so that the usual overlaps are whole samples.


def white_transforms(offsets: PerSFT, taper: np.ndarray, n_bins: int, rng: np.random.Generator) -> SFTData:
    """Draw one series of complex white noise, and return the first `n_bins` bins of SFTs that are cut from it.

    SFT k begins at sample `offsets[k]`, and the offsets must be sorted. `taper` is the window, with a value for each
    sample of an SFT. If its mean square is one, then E|x|² = 1.
    """
    from scipy import fft

    samples = len(taper)
    # A sample has a variance of 2, from its two unit Gaussians, and the transform adds up `samples` of them.
    scaled = (taper / np.sqrt(2 * samples)).astype(np.float32)
    data, batch = np.empty((len(offsets), n_bins), np.complex64), max(SAMPLES_AT_ONCE // samples, 1)
    # Only a part of the series is held in memory, and `origin` is the sample at which that part begins.
    series, origin = np.empty(0, np.complex64), 0
    for first in range(0, len(offsets), batch):
        starts = offsets[first : first + batch] - origin
        # Extend the series to the end of the batch's last SFT. Each pair of real numbers is one complex sample.
        fresh = rng.standard_normal(2 * (starts[-1] + samples - len(series)), np.float32)
        series = np.concatenate([series, fresh.view(np.complex64)])
        cuts = np.lib.stride_tricks.sliding_window_view(series, samples)[starts]
        data[first : first + batch] = fft.fft(cuts * scaled)[:, :n_bins]
        # The next batch may overlap the last SFT, so the series is kept from that SFT's start.
        series, origin = series[starts[-1] :], origin + starts[-1]
    return data


def heterodyne_phase(first_bin: int, elapsed: np.ndarray, length: int) -> np.ndarray:
    """Return exp(2πi f t), for the frequency f of `first_bin` and the time t that has `elapsed` before each SFT.

    SFTs that are cut from a series heterodyned by f need this factor to get the phases of the original data. `elapsed`
    and an SFT's `length` are whole numbers in the same unit, so that whole cycles drop out exactly.
    """
    return np.exp(2j * np.pi * (first_bin * elapsed % length) / length)


def gaussian_like(sfts: SFTs, psd: PerSFT, rng: np.random.Generator) -> SFTs:
    """Return SFTs of new Gaussian noise (Eq. (9)), with the times of `sfts` and the one-sided `psd` of each."""
    n_bins = sfts.data.shape[1]
    samples = OVERLAP_STEPS * math.ceil(n_bins / OVERLAP_STEPS)
    # The series skips the gaps, since no noise is correlated across them.
    apart = (np.diff(sfts.detector) != 0) | (np.diff(sfts.start) >= sfts.tsft)
    hops = np.where(apart, 1.0, np.diff(sfts.start) / sfts.tsft)  # from each SFT to the next, in SFT lengths
    offsets = np.rint(np.concatenate([[0], np.cumsum(hops)]) * samples).astype(np.int64)
    # `white_transforms` gives E|x|² = 1, and SFTs must have E|x|² = tsft Sn / 2.
    scale = (heterodyne_phase(sfts.first_bin, offsets, samples) * np.sqrt(sfts.tsft * psd / 2)).astype(np.complex64)
    return replace(sfts, data=white_transforms(offsets, sfts.window.sampled(samples), n_bins, rng) * scale[:, None])
