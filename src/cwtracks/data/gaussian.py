"""SFTs of white Gaussian noise, made quickly and with the correlations of a window and of overlap."""

from dataclasses import replace

import numpy as np
from scipy import fft

from cwtracks.data.sfts import SFTs, Window


def white_transforms(offsets: np.ndarray, n_bins: int, window: Window, rng: np.random.Generator) -> np.ndarray:
    """Transforms of one white series from the sample `offsets` on, with E|x|² = 1."""
    series = rng.standard_normal(2 * (offsets[-1] + n_bins), np.float32).view(np.complex64)
    taper = (window((np.arange(n_bins) + 0.5) / n_bins) / np.sqrt(2 * n_bins)).astype(np.float32)
    return np.asarray(fft.fft(np.lib.stride_tricks.sliding_window_view(series, n_bins)[offsets] * taper))


def gaussian_like(sfts: SFTs, psd: np.ndarray, rng: np.random.Generator) -> SFTs:
    """New noise with the timestamps of `sfts` and the one-sided `psd` of each."""
    n_bins = sfts.data.shape[1]
    samples = 4 * -(-n_bins // 4)  # so that the usual overlaps are whole samples
    # Gaps are closed up: nothing is correlated across them.
    apart = (np.diff(sfts.detector) != 0) | (np.diff(sfts.start) >= sfts.tsft)
    hops = np.where(apart, 1.0, np.diff(sfts.start) / sfts.tsft)
    offsets = np.rint(np.concatenate([[0], np.cumsum(hops)]) * samples).astype(np.int64)
    # The series stands for a band that starts at `first_bin`, whose carrier turns between SFTs.
    carrier = np.exp(2j * np.pi * (sfts.first_bin * offsets % samples) / samples)
    scale = (carrier * np.sqrt(sfts.tsft * psd / 2)).astype(np.complex64)
    return replace(sfts, data=white_transforms(offsets, samples, sfts.window, rng)[:, :n_bins] * scale[:, None])
