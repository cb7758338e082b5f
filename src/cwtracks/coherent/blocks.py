"""SFTs of any window and overlap, recut into blocks of any length on one clock for all detectors."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse
from scipy.ndimage import median_filter, uniform_filter1d

from cwtracks.data.median import MEDIAN_BINS, WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import ROWS_AT_ONCE, Spectrogram, raw_power

LEAST_COVER = 0.1  # of the squared windows; the ends of a stretch, which have less, stay tapered
SPARE_BLOCKS = 2  # empty ones at each end, for interpolating in time
WIDTH_STEP = 32  # bins; tables are padded to a multiple, so that neighbouring bands share compiled kernels
REACH, FINEST = 1.5, 0.8  # of a block's response: in its own bins, and the most SFT lengths that it resolves
LINE_EXCESS, LINE_SIGMAS = 0.2, 5.0  # a bin's mean power beyond both counts as noise


@dataclass(frozen=True)
class Clock:
    start: float  # GPS, of the first block
    step: float
    count: int

    @classmethod
    def of(cls, sfts: SFTs, step: float) -> "Clock":
        count = math.ceil((np.ptp(sfts.start) + sfts.tsft) / step) + 2 * SPARE_BLOCKS
        return cls(float(sfts.start.min()) - SPARE_BLOCKS * step, step, count)

    @property
    def middles(self) -> np.ndarray:
        return self.start + self.step * (np.arange(self.count) + 0.5)


@dataclass(frozen=True)
class Blocks:
    """The transform of each block, weighted by 1 / Sn, with its phase from the block's middle.

    Its bins are those of a transform twice as long. A strain Re(H exp(iΦ)) at the frequency of a bin adds
    the response × H exp(iΦ) / `unit` there. The noise has the variance response × `taper`.
    Detectors without SFTs are left out.
    """

    clock: Clock
    first_bin: int
    unit: float
    cells: np.ndarray  # float32 [detector, block, bin, 3]: the real part, the imaginary part and the response
    taper: np.ndarray  # [detector, block]: one, but where a stretch of data begins or ends
    level: np.ndarray  # [detector, block]: the response, were there no line and nothing removed
    calibration: np.ndarray | None = None  # [detector, bin]: by which the response was scaled to fit the noise
    deviation: np.ndarray | None = None  # [bin]: on an uneven floor, of the noise in a sum, over that at the `level`


def noise_shapes(sfts: SFTs, data: Spectrogram, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each detector and bin, the noise over each SFT's level, and the factor by which steady lines raise it."""
    shapes, lines = [], []
    for detector in np.unique(sfts.detector):
        total, count = np.zeros((2, sfts.data.shape[1]))
        own = np.flatnonzero(sfts.detector == detector)
        for rows in np.array_split(own, len(own) // ROWS_AT_ONCE + 1):
            total += (raw_power(sfts.data[rows]) * kept[rows] / data.psd[rows, None]).sum(axis=0) * (2 / sfts.tsft)
            count += kept[rows].sum(axis=0)
        seen, mean, shape = count > 0, total / np.maximum(count, 1), np.ones(len(count))
        if seen.any():
            # On a slope the median of a window is its middle bin, with any signal that this holds.
            trend = _trend(mean[seen]) if data.floor else 1
            smooth = trend * median_filter(mean[seen] / trend, MEDIAN_BINS, mode="reflect")
            # Few SFTs give a skewed mean, whose median lies lower.
            smooth = smooth / (1 - 1 / (3 * np.median(count[seen])))
            shape = np.interp(np.arange(len(count)), np.flatnonzero(seen), smooth)
        scatter = 1 / np.sqrt(np.maximum(count, 1))
        allowed = np.maximum(LINE_EXCESS, LINE_SIGMAS * scatter + (LINE_SIGMAS * scatter) ** 2 / 3)
        shapes.append(shape)
        lines.append(np.maximum(mean / shape - allowed, 1))
    return np.array(shapes), np.array(lines)


def _trend(power: np.ndarray) -> np.ndarray:
    """A running median, averaged in its logarithm over one more window. The slope carries on to both ends."""
    logarithm = np.log(median_filter(power, MEDIAN_BINS, mode="nearest"))
    longer = np.pad(logarithm, WING, "reflect", reflect_type="odd")
    return np.asarray(np.exp(uniform_filter1d(longer, MEDIAN_BINS)[WING:-WING]))


@dataclass(frozen=True)
class Bins:
    """Of the blocks, which cover those of the SFTs."""

    first: int
    count: int
    per_sft_bin: float
    lead: float  # SFT bins from the first of them to the SFTs' first

    @classmethod
    def of(cls, sfts: SFTs, step: float) -> "Bins":
        ratio = 2 * step / sfts.tsft
        first, stop = math.floor(sfts.first_bin * ratio), math.ceil((sfts.first_bin + sfts.data.shape[1]) * ratio)
        return cls(first, stop - first, ratio, sfts.first_bin - first / ratio)

    @property
    def samples(self) -> int:
        """In a block."""
        return int(fft.next_fast_len(-(-self.count // 2)))

    @property
    def in_sfts(self) -> np.ndarray:
        """Where each lies, in bins from the SFTs' first."""
        return np.arange(self.count) / self.per_sft_bin - self.lead


Spread = Callable[[np.ndarray, np.ndarray, Bins], np.ndarray]
"""From SFTs' kept cells [pattern, SFT bin] and the noise in each bin, to their blocks' response [pattern, bin]."""


def averaged(kept: np.ndarray, noise: np.ndarray, bins: Bins) -> np.ndarray:
    """A block feels the weights of the bins beside it."""
    scale = min(bins.per_sft_bin / 2, FINEST)
    side = math.ceil(REACH / scale)
    near = np.rint(bins.in_sfts).astype(np.int64)[:, None] + np.arange(-side, side + 1)
    apart = (near - bins.in_sfts[:, None]) * scale
    reach = np.sinc(apart) ** 2 * (np.abs(apart) <= REACH)
    places = np.clip(near, 0, len(noise) - 1).ravel(), np.repeat(np.arange(len(near)), 2 * side + 1)
    weights = sparse.csr_array(((reach / reach.sum(axis=1, keepdims=True)).ravel(), places), (len(noise), len(near)))
    return np.asarray((kept / noise) @ weights, np.float32)


def recut(
    sfts: SFTs, data: Spectrogram, kept: np.ndarray, noise: np.ndarray, step: float, spread: Spread = averaged
) -> Blocks:
    """Blocks of `step` seconds, from the `kept` cells. `noise` is [detector, bin], over each SFT's own level."""
    clock, bins, present = Clock.of(sfts, step), Bins.of(sfts, step), np.unique(sfts.detector)
    shape = (len(present), clock.count, WIDTH_STEP * math.ceil(bins.count / WIDTH_STEP))
    cells = np.zeros((*shape, 3), np.float32)
    taper, level = np.empty((2, *shape[:2]), np.float32)
    unit = data.sqrt_sn / math.sqrt(clock.step / 2)
    for k, detector in enumerate(present):
        rows = np.flatnonzero((sfts.detector == detector) & kept.any(axis=1))
        weights = kept[rows] * (data.noise_weights[rows, None] / noise[k]).astype(np.float32)
        series, shares, taper[k] = _overlap_add(sfts, rows, weights, unit, clock, bins)
        spectra = _transform(series, bins.first).view(np.float32).reshape(clock.count, -1, 2)
        cells[k, :, : bins.count, :2] = spectra[:, : bins.count]
        # Most SFTs have lost the same cells as many others.
        packed = np.packbits(kept[rows], axis=1)
        _, firsts, pattern = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], True, True)
        uses = (data.noise_weights[rows].astype(np.float32), (np.arange(len(rows)), pattern))
        patterns = shares @ sparse.csr_array(uses, (len(rows), len(firsts)))
        cells[k, :, : bins.count, 2] = patterns @ spread(kept[rows[firsts]], noise[k], bins)
        level[k] = patterns.sum(axis=1)
    return Blocks(clock, bins.first, unit, cells, taper, level)


def _overlap_add(
    sfts: SFTs, rows: np.ndarray, weights: np.ndarray, unit: float, clock: Clock, bins: Bins
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """One series that fits all the SFTs best, as [block, sample]; each SFT's share of each block; and the taper."""
    half, since = bins.samples, (sfts.start[rows] - clock.start) / sfts.tsft
    samples = half * sfts.tsft / clock.step  # in an SFT; it need not be whole
    first = np.ceil(since * samples - 0.5).astype(np.int64)
    late = (first + 0.5) / samples - since  # the first sample within each SFT, in SFT lengths from its start
    turns = bins.first * since / bins.per_sft_bin % 1
    carrier, within = (np.exp(-2j * np.pi * turns) * (2 / sfts.tsft / unit)).astype(np.complex64), np.arange(samples)
    synthesis = _synthesis(sfts.data.shape[1], samples)

    def pieces() -> Iterator[tuple[np.ndarray, ...]]:
        for part in np.array_split(np.arange(len(rows)), len(rows) // ROWS_AT_ONCE + 1) if len(rows) else ():
            # SFTs of one stretch often share their offset from the clock.
            offsets, which = np.unique(late[part].round(9), return_inverse=True)
            window = sfts.window(offsets[:, None] + within / samples).astype(np.float32)[which]
            yield part, offsets, which, window, first[part, None] + np.arange(len(within))

    series, cover = np.zeros(clock.count * half, np.complex64), np.zeros(clock.count * half, np.float32)
    for part, offsets, which, window, place in pieces():
        ramps = _phasors(offsets[:, None] * (bins.lead + np.arange(sfts.data.shape[1])))
        waves = synthesis(sfts.data[rows[part]] * carrier[part, None] * weights[part] * ramps[which])
        np.add.at(series, place.ravel(), (waves * _phasors(bins.lead * within / samples) * window).ravel())
        np.add.at(cover, place.ravel(), (window**2).ravel())
    floor, reached = np.maximum(cover, LEAST_COVER), -(-len(within) // half) + 1
    shares = np.zeros((len(rows), reached))
    for part, _, _, window, place in pieces():
        block = place // half - place[:, :1] // half + reached * np.arange(len(part))[:, None]
        owned = np.bincount(block.ravel(), (window**2 / floor[place]).ravel(), reached * len(part))
        shares[part] = owned.reshape(-1, reached) / half
    blocks, columns = first[:, None] // half + np.arange(reached), np.repeat(np.arange(len(rows)), reached)
    matrix = sparse.csr_array((shares.ravel(), (blocks.ravel(), columns)), (clock.count, len(rows)), np.float32)
    gain = (cover / floor).reshape(-1, half)
    taper = (gain**2).sum(axis=1) / np.maximum(gain.sum(axis=1), 1e-20)
    return (series / floor).reshape(-1, half), matrix, taper


def _phasors(turns: np.ndarray) -> np.ndarray:
    angle = (2 * np.pi * (turns % 1)).astype(np.float32)
    return np.asarray(np.cos(angle) + np.complex64(1j) * np.sin(angle))


def _synthesis(n_bins: int, samples: float) -> Callable[[np.ndarray], np.ndarray]:
    """From an SFT's bins to so many samples of its length."""
    if samples == int(samples):
        return lambda spectra: fft.ifft(spectra, int(samples), norm="forward")
    from scipy.signal import CZT  # here, because it is slow to import

    transform = CZT(n_bins, math.ceil(samples), np.exp(2j * np.pi / samples))
    return lambda spectra: transform(spectra).astype(np.complex64)


def _transform(series: np.ndarray, first_bin: int) -> np.ndarray:
    count, half = series.shape
    from_middle = np.exp(1j * np.pi * np.arange(2 * half) * (half - 1) / (2 * half)) / half
    carrier = np.exp(2j * np.pi * (first_bin * (2 * np.arange(count) + 1) % 4) / 4)
    spectra = fft.fft(series, 2 * half)
    spectra *= from_middle.astype(np.complex64)
    spectra *= carrier.astype(np.complex64)[:, None]
    return np.asarray(spectra)
