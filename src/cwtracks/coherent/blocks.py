"""SFTs of any window and overlap, recut into blocks of half an SFT on one clock for all detectors."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse
from scipy.ndimage import convolve1d, median_filter

from cwtracks.data.median import MEDIAN_BINS
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import ROWS_AT_ONCE, Spectrogram, raw_power

LEAST_COVER = 0.1  # of the squared windows; the ends of a stretch, which have less, stay tapered
SPARE_BLOCKS = 2  # empty ones at each end, for interpolating in time
WIDTH_STEP = 32  # bins; tables are padded to a multiple, so that neighbouring bands share compiled kernels
LINE_EXCESS, LINE_SIGMAS = 0.2, 5.0  # a bin's mean power beyond both counts as noise


@dataclass(frozen=True)
class Clock:
    start: float  # GPS, of the first block
    step: float
    count: int

    @classmethod
    def of(cls, sfts: SFTs) -> "Clock":
        step = sfts.tsft / 2
        count = math.ceil((np.ptp(sfts.start) + sfts.tsft) / step) + 2 * SPARE_BLOCKS
        return cls(float(sfts.start.min()) - SPARE_BLOCKS * step, step, count)

    @property
    def middles(self) -> np.ndarray:
        return self.start + self.step * (np.arange(self.count) + 0.5)


@dataclass(frozen=True)
class Blocks:
    """The transform of each block at the SFTs' frequencies, weighted by 1 / Sn, with its phase from the block's middle.

    A strain Re(H exp(iΦ)) at the frequency of a bin adds the response × H exp(iΦ) / `unit` there. The noise has the
    variance response × `taper`. Detectors without SFTs are left out.
    """

    clock: Clock
    first_bin: int
    unit: float
    cells: np.ndarray  # float32 [detector, block, bin, 3]: the real part, the imaginary part and the response
    taper: np.ndarray  # [detector, block]: one, but where a stretch of data begins or ends
    level: np.ndarray  # [detector, block]: the response, were there no line and nothing removed


def noise_shapes(sfts: SFTs, psd: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each detector and bin, the noise over each SFT's level, and the factor by which steady lines raise it."""
    shapes, lines = [], []
    for detector in np.unique(sfts.detector):
        total, count = np.zeros((2, sfts.data.shape[1]))
        own = np.flatnonzero(sfts.detector == detector)
        for rows in np.array_split(own, len(own) // ROWS_AT_ONCE + 1):
            total += (raw_power(sfts.data[rows]) * kept[rows] / psd[rows, None]).sum(axis=0) * (2 / sfts.tsft)
            count += kept[rows].sum(axis=0)
        seen, mean, shape = count > 0, total / np.maximum(count, 1), np.ones(len(count))
        if seen.any():
            smooth = median_filter(mean[seen], MEDIAN_BINS, mode="reflect")
            # Few SFTs give a skewed mean, whose median lies lower.
            smooth = smooth / (1 - 1 / (3 * np.median(count[seen])))
            shape = np.interp(np.arange(len(count)), np.flatnonzero(seen), smooth)
        scatter = 1 / np.sqrt(np.maximum(count, 1))
        allowed = np.maximum(LINE_EXCESS, LINE_SIGMAS * scatter + (LINE_SIGMAS * scatter) ** 2 / 3)
        shapes.append(shape)
        lines.append(np.maximum(mean / shape - allowed, 1))
    return np.array(shapes), np.array(lines)


def recut(sfts: SFTs, data: Spectrogram, kept: np.ndarray, noise: np.ndarray) -> Blocks:
    """From the `kept` cells. `noise` is [detector, bin], over each SFT's own level."""
    clock, present = Clock.of(sfts), np.unique(sfts.detector)
    n_bins = sfts.data.shape[1]
    shape = (len(present), clock.count, WIDTH_STEP * math.ceil(n_bins / WIDTH_STEP))
    cells = np.zeros((*shape, 3), np.float32)
    taper, level = np.empty((2, *shape[:2]), np.float32)
    unit = data.sqrt_sn / math.sqrt(clock.step / 2)
    for k, detector in enumerate(present):
        rows = np.flatnonzero((sfts.detector == detector) & kept.any(axis=1))
        weights = kept[rows] * (data.noise_weights[rows, None] / noise[k]).astype(np.float32)
        series, shares, taper[k] = _overlap_add(sfts, rows, weights, unit, clock)
        cells[k, :, :n_bins, :2] = (
            _transform(series, sfts.first_bin).view(np.float32).reshape(clock.count, -1, 2)[:, :n_bins]
        )
        # A block is half an SFT long, so it feels the weights of the bins beside it.
        reach = np.sinc(np.arange(-3, 4) / 2) ** 2
        cells[k, :, :n_bins, 2] = convolve1d(shares @ weights, reach / reach.sum(), mode="nearest")
        level[k] = shares @ data.noise_weights[rows]
    return Blocks(clock, sfts.first_bin, unit, cells, taper, level)


def _overlap_add(
    sfts: SFTs, rows: np.ndarray, weights: np.ndarray, unit: float, clock: Clock
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """One series that fits all the SFTs best, as [block, sample]; each SFT's share of each block; and the taper."""
    n_bins, half = sfts.data.shape[1], fft.next_fast_len(-(-sfts.data.shape[1] // 2))
    samples, since = 2 * half, (sfts.start[rows] - clock.start) / sfts.tsft
    first = np.ceil(since * samples - 0.5).astype(np.int64)
    late = (first + 0.5) / samples - since  # the first sample within each SFT, in SFT lengths from its start
    # SFTs of one stretch share their offset from the clock.
    offsets, which = np.unique(late.round(9), return_inverse=True)
    windows = sfts.window(offsets[:, None] + np.arange(samples) / samples).astype(np.float32)
    ramps = np.exp(2j * np.pi * offsets[:, None] * np.arange(n_bins)).astype(np.complex64)
    carrier = (np.exp(-2j * np.pi * (sfts.first_bin * since % 1)) * (2 / sfts.tsft / unit)).astype(np.complex64)
    series, cover = np.zeros(clock.count * half, np.complex64), np.zeros(clock.count * half, np.float32)
    for part in np.array_split(np.arange(len(rows)), len(rows) // ROWS_AT_ONCE + 1):
        spectra = sfts.data[rows[part]] * carrier[part, None] * weights[part] * ramps[which[part]]
        window, place = windows[which[part]], (first[part, None] + np.arange(samples)).ravel()
        np.add.at(series, place, (fft.ifft(spectra, samples, norm="forward") * window).ravel())
        np.add.at(cover, place, (window**2).ravel())
    floor = np.maximum(cover, LEAST_COVER)
    shares = np.zeros((len(rows), 3))  # an SFT reaches into three blocks at most
    for part in np.array_split(np.arange(len(rows)), len(rows) // ROWS_AT_ONCE + 1):
        place = first[part, None] + np.arange(samples)
        owned, block = windows[which[part]] ** 2 / floor[place], place // half - first[part, None] // half
        shares[part] = np.stack([(owned * (block == k)).sum(axis=1) for k in range(3)], axis=1) / half
    blocks, columns = first[:, None] // half + np.arange(3), np.repeat(np.arange(len(rows)), 3)
    matrix = sparse.csr_array((shares.ravel(), (blocks.ravel(), columns)), (clock.count, len(rows)), np.float32)
    gain = (cover / floor).reshape(-1, half)
    taper = (gain**2).sum(axis=1) / np.maximum(gain.sum(axis=1), 1e-20)
    return (series / floor).reshape(-1, half), matrix, taper


def _transform(series: np.ndarray, first_bin: int) -> np.ndarray:
    count, half = series.shape
    from_middle = np.exp(1j * np.pi * np.arange(2 * half) * (half - 1) / (2 * half)) / half
    carrier = np.exp(2j * np.pi * (first_bin * (2 * np.arange(count) + 1) % 4) / 4)
    spectra = fft.fft(series, 2 * half)
    spectra *= from_middle.astype(np.complex64)
    spectra *= carrier.astype(np.complex64)[:, None]
    return np.asarray(spectra)
