"""Turn SFTs of any window and overlap into blocks of any length, which begin at the same times in all detectors.

Each detector's SFTs are weighted by 1 / Sn, transformed back to time, and joined into one narrow-band complex series.
The series is cut into blocks, and each block is Fourier transformed. The *cover* at a point of the series is the sum of
the squared windows of all SFTs that hold the point.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse
from scipy.ndimage import median_filter, uniform_filter1d

from cwtracks.arrays import Array, Bool, Complex, Float
from cwtracks.data.median import MEDIAN_BINS, WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import ROWS_AT_ONCE, Spectrogram, raw_power

LEAST_COVER = 0.1  # The series is never divided by a smaller cover, which would blow up the ends of a stretch of data.
SPARE_BLOCKS = 2  # So many empty blocks stand at each end, for interpolating in time.
WIDTH_STEP = 32  # The bins are padded to a multiple of this, so that neighbouring bands share compiled kernels.
# `averaged_response` cuts its sinc²(x) off at |x| = SINC_CUTOFF, and takes a block as at most LONGEST_BLOCK SFTs long.
# The weights are known only for whole SFT bins, so a longer block resolves them no better.
SINC_CUTOFF, LONGEST_BLOCK = 1.5, 0.8
LEAST_KEPT = 0.1  # of a cell's response. Leakage from distant bins can give a cell nearly this share of the noise.
# A bin holds a line if its mean power exceeds the floor both by this share and by so many standard deviations.
LINE_EXCESS, LINE_SIGMAS = 0.2, 5.0

Kept = Bool[np.ndarray, "sft sft_bin"]  # true for the cells of the SFTs that are used
NoiseShape = Float[np.ndarray, "*detector sft_bin"]  # the noise power in each bin, over the PSD of the whole SFT


@dataclass(frozen=True)
class Clock:
    """The times of the blocks, which follow each other without a break through the gaps in the data."""

    start: float  # of the first block, in GPS seconds
    step: float  # the length of a block, in seconds
    count: int

    @classmethod
    def of(cls, sfts: SFTs, step: float) -> "Clock":
        """Return the clock that spans all the SFTs, with SPARE_BLOCKS more at each end."""
        count = math.ceil((np.ptp(sfts.start) + sfts.tsft) / step) + 2 * SPARE_BLOCKS
        return cls(float(sfts.start.min()) - SPARE_BLOCKS * step, step, count)

    @property
    def middles(self) -> Float[np.ndarray, " block"]:
        return self.start + self.step * (np.arange(self.count) + 0.5)


@dataclass(frozen=True)
class Blocks:
    """The Fourier transform of each block, weighted by 1 / Sn, with its phase taken at the block's middle.

    Each block is zero-padded to twice its length, so a bin is 1 / (2 `clock.step`) wide. A strain Re(H exp(iΦ)) at the
    frequency of a bin adds response × H exp(iΦ) / `unit` to that cell. The noise in a cell has the variance response ×
    `taper`. Detectors without SFTs are left out.
    """

    clock: Clock
    first_bin: int
    unit: float  # the strain amplitude that gives a cell the value one, at a response of one
    cells: Float[np.ndarray, "detector block bin 3"]  # the real part, the imaginary part and the response
    taper: Float[np.ndarray, "detector block"]  # less than one where a stretch of data begins or ends
    level: Float[np.ndarray, "detector block"]  # the response that a block would have with no line and no cell removed
    calibration: Float[np.ndarray, "detector bin"] | None = None  # the factor that fitted the response to the noise
    deviation: Float[np.ndarray, " bin"] | None = None  # only on an uneven noise floor: see `variance._deviation`


def noise_shapes(sfts: SFTs, data: Spectrogram, kept: Kept) -> tuple[NoiseShape, NoiseShape]:
    """Return the smooth shape of each detector's noise floor, and the factor by which steady lines raise that floor.

    Both come from the mean over the SFTs of the power in the `kept` cells, over each SFT's PSD. The shape is a running
    median of that mean. The factor is one in a bin without a line.
    """
    present, n_bins = np.unique(sfts.detector), sfts.data.shape[1]
    shapes, lines = np.ones((2, len(present), n_bins))
    for k, detector in enumerate(present):
        total, count = np.zeros((2, n_bins))
        own = np.flatnonzero(sfts.detector == detector)
        for rows in np.array_split(own, len(own) // ROWS_AT_ONCE + 1):
            # In noise the mean of |x|² is tsft Sn / 2, so each kept cell adds about one.
            total += (raw_power(sfts.data[rows]) * kept[rows] / data.psd[rows, None]).sum(axis=0) * (2 / sfts.tsft)
            count += kept[rows].sum(axis=0)
        seen, mean = count > 0, total / np.maximum(count, 1)
        if seen.any():
            # On a slope a running median returns the middle bin, with any signal in it, so the slope is taken out.
            trend = _trend(mean[seen]) if data.floor else 1
            smooth = trend * median_filter(mean[seen] / trend, MEDIAN_BINS, mode="reflect")
            # The mean power of n SFTs has a skewed distribution, whose median is 1 - 1 / 3n of its expectation.
            smooth = smooth / (1 - 1 / (3 * np.median(count[seen])))
            shapes[k] = np.interp(np.arange(n_bins), np.flatnonzero(seen), smooth)
        # The mean of n powers scatters by 1 / √n. The squared term allows for the skew of its distribution.
        scatter = 1 / np.sqrt(np.maximum(count, 1))
        allowed = np.maximum(LINE_EXCESS, LINE_SIGMAS * scatter + (LINE_SIGMAS * scatter) ** 2 / 3)
        lines[k] = np.maximum(mean / shapes[k] - allowed, 1)
    return shapes, lines


def _trend(power: Float[np.ndarray, " sft_bin"]) -> Float[np.ndarray, " sft_bin"]:
    """Return the slow trend of `power`: a running median, whose logarithm is then smoothed by a running mean.

    The odd reflection continues the slope beyond both ends.
    """
    logarithm = np.log(median_filter(power, MEDIAN_BINS, mode="nearest"))
    longer = np.pad(logarithm, WING, "reflect", reflect_type="odd")
    return np.exp(uniform_filter1d(longer, MEDIAN_BINS)[WING:-WING])


@dataclass(frozen=True)
class BlockBins:
    """The frequency bins of the blocks, which cover the same band as the SFTs."""

    first: int  # the first bin's frequency, over the width of a bin
    count: int
    per_sft_bin: float  # the number of these bins in one SFT bin
    lead: float  # how far the first bin lies below the SFTs' first, in SFT bins

    @classmethod
    def of(cls, sfts: SFTs, step: float) -> "BlockBins":
        """Return the bins of blocks of `step` seconds, which are 1 / (2 `step`) Hz wide."""
        ratio = 2 * step / sfts.tsft
        first, stop = math.floor(sfts.first_bin * ratio), math.ceil((sfts.first_bin + sfts.data.shape[1]) * ratio)
        return cls(first, stop - first, ratio, sfts.first_bin - first / ratio)

    @property
    def points(self) -> int:
        """The number of points in time in a block: at least half as many as bins, and quick to transform."""
        return int(fft.next_fast_len(math.ceil(self.count / 2)))

    def in_sft_bins(self, columns: Array) -> np.ndarray:
        """Return where these `columns` of the blocks lie, in SFT bins from the SFTs' first."""
        return np.asarray(columns) / self.per_sft_bin - self.lead


Masks = Bool[np.ndarray, "mask sft_bin"]  # the distinct rows of `Kept`


def averaged_response(masks: Masks, noise: NoiseShape, bins: BlockBins) -> Float[np.ndarray, "mask bin"]:
    """Return the response in each bin, for SFTs of unit weight whose kept cells are given by each of the `masks`.

    A block resolves frequencies only to one over its length. So its response is the mean of the weights 1 / `noise` of
    the SFT bins nearby, over a sinc² of that width. A removed cell has the weight zero.
    """
    block_in_sfts = min(bins.per_sft_bin / 2, LONGEST_BLOCK)  # the length of a block, in SFT lengths
    places, side = bins.in_sft_bins(np.arange(bins.count))[:, None], math.ceil(SINC_CUTOFF / block_in_sfts)
    # `near` has a row for each bin, which lists the SFT bins up to `side` away from it.
    near = np.rint(places).astype(np.int64) + np.arange(-side, side + 1)
    apart = (near - places) * block_in_sfts
    sinc2 = np.sinc(apart) ** 2 * (np.abs(apart) <= SINC_CUTOFF)
    # `weights` is the matrix from SFT bins to bins that takes the mean. Beyond the band, the end bins are repeated.
    entries = np.clip(near, 0, len(noise) - 1).ravel(), np.repeat(np.arange(len(near)), 2 * side + 1)
    weights = sparse.csr_array(((sinc2 / sinc2.sum(axis=1, keepdims=True)).ravel(), entries), (len(noise), len(near)))
    return np.asarray((masks / noise) @ weights, np.float32)


def blocks_from_sfts(
    sfts: SFTs, data: Spectrogram, kept: Kept, noise: NoiseShape, step: float, response: Callable = averaged_response
) -> Blocks:
    """Return blocks of `step` seconds, made from the `kept` cells of the SFTs.

    A cell is weighted by its SFT's `noise_weights`, over the `noise` of its bin. `response` is a function like
    `averaged_response`, which says how those weights carry over to the bins of the blocks.
    """
    clock, bins, present = Clock.of(sfts, step), BlockBins.of(sfts, step), np.unique(sfts.detector)
    shape = (len(present), clock.count, WIDTH_STEP * math.ceil(bins.count / WIDTH_STEP))
    cells = np.zeros((*shape, 3), np.float32)
    taper, level = np.empty((2, *shape[:2]), np.float32)
    # With this unit, noise whose PSD is `data.sqrt_sn`² gives a cell the variance one.
    unit = data.sqrt_sn / math.sqrt(clock.step / 2)
    for k, detector in enumerate(present):
        rows = np.flatnonzero((sfts.detector == detector) & kept.any(axis=1))
        weights = kept[rows] * (data.noise_weights[rows, None] / noise[k]).astype(np.float32)
        # `shares[block, sft]` is the share of a block that comes from an SFT.
        series, shares, taper[k] = _overlap_add(sfts, rows, weights, unit, clock, bins)
        # The view turns each complex number into a last axis of its real and its imaginary part.
        spectra = _transform(series, bins.first).view(np.float32).reshape(clock.count, -1, 2)
        cells[k, :, : bins.count, :2] = spectra[:, : bins.count]
        # Many SFTs have lost the same cells, so the response is worked out once for each distinct mask.
        # The view makes each mask's `bits` a single string of bytes, which `np.unique` compares quickly. `firsts` has
        # the first SFT with each distinct mask, and `mask_index` says which of those masks each SFT has.
        bits = np.packbits(kept[rows], axis=1)
        _, firsts, mask_index = np.unique(bits.view(f"V{bits.shape[1]}")[:, 0], return_index=True, return_inverse=True)
        # The `entries`, as (values, (rows, columns)), make a sparse matrix [sft, mask] with each SFT's weight in the
        # column of its mask. So `mask_weights[block, mask]` is the weight that a block gets from SFTs with that mask.
        entries = (data.noise_weights[rows].astype(np.float32), (np.arange(len(rows)), mask_index))
        mask_weights = shares @ sparse.csr_array(entries, (len(rows), len(firsts)))
        cells[k, :, : bins.count, 2] = mask_weights @ response(kept[rows[firsts]], noise[k], bins)
        level[k] = mask_weights.sum(axis=1)
    return Blocks(clock, bins.first, unit, cells, taper, level)


def empty_removed(blocks: Blocks, noise: NoiseShape, bins: BlockBins) -> None:
    """Set to zero each cell whose `averaged_response` is under LEAST_KEPT of what it would be with nothing removed.

    Such a cell holds mostly leakage from distant bins, which its response does not count. A track that stays among them
    would seem far louder than its noise.
    """
    for cells, level, shape in zip(blocks.cells[:, :, : bins.count], blocks.level, noise, strict=True):
        whole = level[:, None] * averaged_response(np.ones((1, len(shape)), bool), shape, bins)
        cells[cells[..., 2] < LEAST_KEPT * whole] = 0


def _overlap_add(
    sfts: SFTs, rows: np.ndarray, weights: Float[np.ndarray, "row sft_bin"], unit: float, clock: Clock, bins: BlockBins
) -> tuple[Complex[np.ndarray, "block time"], sparse.csr_array, Float[np.ndarray, " block"]]:
    """Join the SFTs `rows` of one detector, with their cells multiplied by `weights`, into one time series.

    With w the window of an SFT and y its inverse transform, the series is Σ w y / Σ w², which fits overlapping SFTs
    best in the sense of least squares. It is heterodyned so that the blocks' first bin lies at zero frequency.

    Return the series, a sparse matrix of the share of each block (row) that comes from each SFT (column), and the
    `Blocks.taper`.
    """
    # Times are in SFT lengths from the clock's start. Point j of the series lies at the time (j + 1/2) / `per_sft`.
    per_block, starts = bins.points, (sfts.start[rows] - clock.start) / sfts.tsft
    per_sft = per_block * sfts.tsft / clock.step  # The number of points in an SFT need not be whole.
    first = np.ceil(starts * per_sft - 0.5).astype(np.int64)  # the first point of the series within each SFT
    late = (first + 0.5) / per_sft - starts  # that point's time from the start of the SFT, in SFT lengths
    turns = bins.first * starts / bins.per_sft_bin % 1  # the heterodyne's phase at the start of each SFT
    # `factor` takes that phase out. It also turns an SFT's value, tsft / 2 times the amplitude, into one in `unit`s.
    factor = (np.exp(-2j * np.pi * turns) * (2 / sfts.tsft / unit)).astype(np.complex64)
    within, synthesis = np.arange(per_sft), _synthesis(sfts.data.shape[1], per_sft)  # `within` counts an SFT's points.

    def pieces() -> Iterator[tuple[np.ndarray, ...]]:
        """Yield the SFTs in groups that fit the memory.

        With each group come its distinct values of `late`, and for each of its SFTs the index among those values, the
        window, and the places of the SFT's points in the series.
        """
        for part in np.array_split(np.arange(len(rows)), len(rows) // ROWS_AT_ONCE + 1) if len(rows) else ():
            # SFTs of one stretch often have the same offset from the points, and then share their window and ramp.
            offsets, which = np.unique(late[part].round(9), return_inverse=True)
            window = sfts.window(offsets[:, None] + within / per_sft).astype(np.float32)[which]
            yield part, offsets, which, window, first[part, None] + np.arange(len(within))

    series, cover = (np.zeros(clock.count * per_block, dtype) for dtype in (np.complex64, np.float32))
    for part, offsets, which, window, place in pieces():
        # SFT bin k has the heterodyned frequency k + lead, so at its point j it needs the phase (k + lead) × (late + j
        # / per_sft). The `ramps` give the part with `late`, `synthesis` k j / per_sft, and the last phasor the rest.
        ramps = _phasors(offsets[:, None] * (bins.lead + np.arange(sfts.data.shape[1])))
        waves = synthesis(sfts.data[rows[part]] * factor[part, None] * weights[part] * ramps[which])
        np.add.at(series, place.ravel(), (waves * _phasors(bins.lead * within / per_sft) * window).ravel())
        np.add.at(cover, place.ravel(), (window**2).ravel())

    # An SFT's share of a block is the mean over the block of w² / `divisor`. An SFT overlaps at most `reached` blocks,
    # and `shares` has a column for each, from the block in which the SFT begins.
    divisor, reached = np.maximum(cover, LEAST_COVER), math.ceil(len(within) / per_block) + 1
    shares = np.zeros((len(rows), reached))
    for part, _, _, window, place in pieces():
        # `entry` is the index into the flattened `shares[part]` to which each point adds.
        entry = place // per_block - place[:, :1] // per_block + reached * np.arange(len(part))[:, None]
        owned = np.bincount(entry.ravel(), (window**2 / divisor[place]).ravel(), minlength=reached * len(part))
        shares[part] = owned.reshape(-1, reached) / per_block
    blocks, columns = first[:, None] // per_block + np.arange(reached), np.repeat(np.arange(len(rows)), reached)
    matrix = sparse.csr_array((shares.ravel(), (blocks.ravel(), columns)), (clock.count, len(rows)), np.float32)

    # The `gain` is one, except where the cover is below LEAST_COVER. A block's response goes as its sum, and the
    # variance of the noise as the sum of its square. The taper is their ratio.
    gain = (cover / divisor).reshape(-1, per_block)
    taper = (gain**2).sum(axis=1) / np.maximum(gain.sum(axis=1), 1e-20)
    return (series / divisor).reshape(-1, per_block), matrix, taper


def _phasors(turns: Float[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
    """Return exp(2πi `turns`) in single precision."""
    angle = (2 * np.pi * (turns % 1)).astype(np.float32)
    return np.cos(angle) + np.complex64(1j) * np.sin(angle)


def _synthesis(n_bins: int, points: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the inverse Fourier transform from an SFT's bins to so many `points` in time, which need not be whole."""
    if points == int(points):
        return lambda spectra: fft.ifft(spectra, int(points), norm="forward")
    # An FFT needs a whole number of points. The chirp z-transform takes the same sum for any number.
    from scipy.signal import CZT  # It is slow to import, and seldom needed.

    transform = CZT(n_bins, math.ceil(points), np.exp(2j * np.pi / points))
    return lambda spectra: transform(spectra).astype(np.complex64)


def _transform(series: Complex[np.ndarray, "block time"], first_bin: int) -> Complex[np.ndarray, "block bin"]:
    """Return the Fourier transform of each block, zero-padded to twice its length, with the phase at its middle.

    The `series` was heterodyned by the frequency of `first_bin`, and `carrier` puts that phase back.
    """
    count, points = series.shape
    # The FFT takes the phase at a block's first point, which lies (points - 1) / 2 points before the middle.
    from_middle = np.exp(1j * np.pi * np.arange(2 * points) * (points - 1) / (2 * points)) / points
    # By the middle of block m, the frequency of `first_bin` has made first_bin × (2m + 1) / 4 turns.
    carrier = np.exp(2j * np.pi * (first_bin * (2 * np.arange(count) + 1) % 4) / 4)
    spectra = fft.fft(series, 2 * points)
    spectra *= from_middle.astype(np.complex64)
    spectra *= carrier.astype(np.complex64)[:, None]
    return spectra
