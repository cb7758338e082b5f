"""SFTs of white Gaussian noise, made quickly and with the correlations of a window and of overlap."""

import math
from dataclasses import replace

import numpy as np

from cwtracks.data.sfts import SFTs

SAMPLES_AT_ONCE = 2**20
OVERLAP_STEPS = 4  # an SFT's samples are a multiple of this, so that the usual overlaps are whole samples


def white_transforms(offsets: np.ndarray, taper: np.ndarray, n_bins: int, rng: np.random.Generator) -> np.ndarray:
    """[SFT, bin]: transforms of one white complex series, from each of the rising sample `offsets` on.

    `taper` has a value for each sample of an SFT. If its mean square is one, E|x|² = 1.
    """
    from scipy import fft

    samples = len(taper)
    scaled = (taper / np.sqrt(2 * samples)).astype(np.float32)
    data, batch = np.empty((len(offsets), n_bins), np.complex64), max(SAMPLES_AT_ONCE // samples, 1)
    series, origin = np.empty(0, np.complex64), 0  # the part that is held, and the offset at which it begins
    for first in range(0, len(offsets), batch):
        starts = offsets[first : first + batch] - origin
        fresh = rng.standard_normal(2 * (starts[-1] + samples - len(series)), np.float32)
        series = np.concatenate([series, fresh.view(np.complex64)])
        cuts = np.lib.stride_tricks.sliding_window_view(series, samples)[starts]
        data[first : first + batch] = fft.fft(cuts * scaled)[:, :n_bins]
        series, origin = series[starts[-1] :], origin + starts[-1]
    return data


def carrier(first_bin: int, elapsed: np.ndarray, length: int) -> np.ndarray:
    """The phase factor between SFTs cut from a series that stands for the band from `first_bin` up.

    The time `elapsed` before each SFT and an SFT's `length` are whole numbers in one unit.
    """
    return np.asarray(np.exp(2j * np.pi * (first_bin * elapsed % length) / length))


def gaussian_like(sfts: SFTs, psd: np.ndarray, rng: np.random.Generator) -> SFTs:
    """New noise with the timestamps of `sfts` and the one-sided `psd` of each (Eq. (9))."""
    n_bins = sfts.data.shape[1]
    samples = OVERLAP_STEPS * math.ceil(n_bins / OVERLAP_STEPS)
    # Gaps are closed up: nothing is correlated across them.
    apart = (np.diff(sfts.detector) != 0) | (np.diff(sfts.start) >= sfts.tsft)
    hops = np.where(apart, 1.0, np.diff(sfts.start) / sfts.tsft)
    offsets = np.rint(np.concatenate([[0], np.cumsum(hops)]) * samples).astype(np.int64)
    scale = (carrier(sfts.first_bin, offsets, samples) * np.sqrt(sfts.tsft * psd / 2)).astype(np.complex64)
    return replace(sfts, data=white_transforms(offsets, sfts.window.sampled(samples), n_bins, rng) * scale[:, None])
