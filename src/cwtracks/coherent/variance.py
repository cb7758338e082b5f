"""The variance of the noise in the blocks, for the semicoherent search.

The search subtracts the noise's mean power from a sum over tens of thousands of segments, which a signal raises by only
a few per cent. So the variance is first predicted from the weights, and then *calibrated*: scaled to fit the power that
the data really have.
"""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import fft, sparse
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from cwtracks.arrays import Bool, Float
from cwtracks.coherent.blocks import LEAST_COVER, BlockBins, Blocks, Masks, NoiseShape, blocks_from_sfts, noise_shapes
from cwtracks.data.correlations import bin_correlations
from cwtracks.data.median import WING, shares_in_psd
from cwtracks.data.sfts import SFTs, Window
from cwtracks.data.spectrogram import Spectrogram

LOUDEST = 8.0  # The calibration clips a cell at so many times the largest expected power of its block or segment.
# The calibration leaves out a bin whose mean power is off by so many standard deviations, and so many bins each side.
OUTLIER_SIGMAS, OUTLIER_WING = 6.0, 8
WINDOW_POINTS = 256  # the number of points at which the SFTs' window is sampled
FILTER_BINS, FILTER_STEPS = 24, 16  # The filter of one SFT bin is followed so many bins out, in so many steps a bin.
POINTS_AT_ONCE = 1 << 21  # This limits the memory that `_segment_response` takes.
OWN_BINS = 1.3  # A weak signal's power in all bins is so many times its peak, as measured with LALSuite's signals.
PATTERN_RATIO = 2.0  # A signal seldom has more than this times the power in one detector that it has in another.
TINY = 1e-12

Power = Float[np.ndarray, "time bin"]  # of one detector's blocks, or of its segments
ByBin = Float[np.ndarray, " bin"]


def calibrated_blocks(
    sfts: SFTs, data: Spectrogram, step: float, overlap: float, against_lines: bool = False
) -> Blocks:
    """Return blocks of `step` seconds, in which response × taper is what a block adds to a segment's mean noise power.

    `overlap` is the share of an SFT that the next one usually overlaps. Bins with a line keep their full weight, since
    otherwise a signal that stays in a few bins would be weighted down as a line. With `against_lines`, a line that
    the other detectors do not have counts as noise, and so lowers the weight of its bins.
    """
    kept = np.ones(sfts.data.shape, bool) if sfts.cleaning is None else ~sfts.cleaning.removed
    shapes, lines = noise_shapes(sfts, data, kept)
    noise = shapes * _unshared(lines, data) if against_lines else shapes
    blocks = blocks_from_sfts(sfts, data, kept, noise, step, partial(_segment_response, sfts.window, overlap))
    # `_calibrate` changes each detector's response and taper in place.
    detectors = zip(blocks.cells, blocks.taper, strict=True)
    calibration = np.array([_calibrate(*each, blocks.first_bin, _wing(sfts, step)) for each in detectors])
    # Each SFT's PSD has the bias of a running median. The shapes have measured that bias, and take it out.
    level = blocks.level * (1 / shapes[:, WING:-WING]).mean(axis=1, keepdims=True).astype(np.float32)
    deviation = _deviation(level, calibration, shapes, BlockBins.of(sfts, step)) if data.floor else None
    return replace(blocks, level=level, calibration=calibration, deviation=deviation)


def _unshared(lines: NoiseShape, data: Spectrogram) -> NoiseShape:
    """Return the part of each detector's `lines` that no signal could give, by what the other detectors have.

    A signal's excess of power goes as a detector's 1 / Sn, times its antenna pattern. With one detector nothing can be
    told, and the result is one.
    """
    weights = np.array([data.noise_weights[data.detector == k].mean() for k in np.unique(data.detector)])[:, None]
    if len(weights) == 1:
        return np.ones_like(lines)
    elsewhere = np.array([np.delete((lines - 1) / weights, k, axis=0).max(axis=0) for k in range(len(weights))])
    return np.asarray(np.maximum(lines / (1 + PATTERN_RATIO * weights * elsewhere), 1))


def _deviation(level: np.ndarray, calibration: np.ndarray, shapes: NoiseShape, bins: BlockBins) -> ByBin:
    """Return the factor by which an uneven noise floor changes the statistic's standard deviation, in each bin.

    For detector d, response[d, block, bin] ≈ level[d, block] × scales[d, bin]. The scales are the `calibration` times
    the weight 1 / shape, over the mean of that weight, which `level` already holds as a factor. The statistic's
    variance goes as Σ_block (Σ_d response)², and the result is the root of that, over the same with all scales one.
    """
    places = bins.in_sft_bins(np.arange(calibration.shape[1]))
    weights = [np.interp(places, np.arange(len(x)), 1 / x) / np.mean(1 / x[WING:-WING]) for x in shapes]
    # products[d, e] is Σ_block level[d] × level[e], for two detectors d and e.
    scales, products = calibration * weights, level @ level.T
    return np.asarray(np.sqrt(np.einsum("db,de,eb->b", scales, products, scales) / products.sum()), np.float32)


def left_by_calibration(sfts: SFTs, blocks: Blocks) -> float:
    """Return the share of a weak signal's power that is left after the calibration has taken some of it for noise.

    Each detector is calibrated on its own, so the products between different detectors lose nothing.
    """
    # This is the share of the signal's power that comes from the product of each detector with itself.
    same_detector = (blocks.level**2).sum() / (blocks.level.sum(axis=0) ** 2).sum()
    # The calibration takes a mean over 2 × wing + 1 bins, to which the signal adds OWN_BINS times its peak power.
    return float(1 - same_detector * OWN_BINS / (2 * _wing(sfts, blocks.clock.step) + 1))


def left_by_weights(data: Spectrogram) -> float:
    """Return the share of a weak signal's power that is left after the weighting by 1 / Sn.

    In an SFT where the noise happens to add to the signal, the estimate of Sn rises and the weight falls. The amplitude
    thereby loses the share that the signal's bins have in that estimate, and the power loses twice as much.
    """
    share_of_bin = shares_in_psd(data.power.shape[1])[WING:-WING].mean()
    # The sum of the correlations is the number of bins over which the SFTs' window spreads a signal.
    return float(1 - 2 * share_of_bin * bin_correlations(data.window).sum())


def _wing(sfts: SFTs, step: float) -> int:
    """Return half the width of the SFTs' running median, in the bins of blocks of `step` seconds."""
    return round(WING * BlockBins.of(sfts, step).per_sft_bin)


def _segment_response(window: Window, overlap: float, masks: Masks, noise: NoiseShape, bins: BlockBins) -> np.ndarray:
    """Return the response for each mask and bin, as `averaged_response` does, but precisely for a segment's power.

    Removing cells from SFTs and joining the SFTs again acts as a `_filter` on the data. A segment sees the power
    spectrum that passes the filter, convolved with the sinc² of the segment's own length.
    """
    kernel, steadiness = _filter(window, overlap)
    # The work is done on a grid in frequency of `count` points, `fine` to a bin, which lie `spacing` SFT bins apart.
    fine = 2 * math.ceil(1 / bins.per_sft_bin)
    count, spacing = 2 * bins.points * fine, 1 / fine / bins.per_sft_bin
    # Each SFT bin lies at one of the `centres` on that grid, and lets through the `points` up to `side` away.
    side, centres = math.ceil(FILTER_BINS / spacing), (np.arange(len(noise)) + bins.lead) / spacing
    points = np.rint(centres).astype(np.int64)[:, None] + np.arange(-side, side + 1)
    gains = np.interp(np.abs(points - centres[:, None]) * spacing * FILTER_STEPS, np.arange(len(kernel)), kernel)
    # The spectrum of a sampled series is periodic, so points beyond its ends wrap round.
    places = np.repeat(np.arange(len(noise)), 2 * side + 1), points.ravel() % count
    gains /= spacing * gains.sum(axis=1, keepdims=True)  # With every SFT bin kept, the gains then add up to one.
    passing = sparse.csr_array((gains.ravel(), places), (len(noise), count))
    floor = np.interp(np.arange(count), centres, noise)
    # A triangle in the time lag, as long as a segment, is a convolution with the segment's sinc² in frequency.
    triangle = np.maximum(1 - np.arange(count // 2 + 1) / (2 * bins.points), 0)
    found = []
    for part in np.array_split(masks, len(masks) * count // POINTS_AT_ONCE + 1):
        gain = part.astype(float) @ passing  # in amplitude; `_filter` gives the formula for the gain in power
        seen = fft.irfft(fft.rfft((gain - steadiness * gain * (1 - gain)) / floor) * triangle, count)
        found.append(np.maximum(seen[:, ::fine][:, : bins.count], 0).astype(np.float32))
    return np.concatenate(found)


@cache
def _filter(window: Window, overlap: float) -> tuple[Float[np.ndarray, " offset"], float]:
    """Return the filter that keeping a single SFT bin amounts to, and its steadiness s.

    The filter is the mean gain g in amplitude, at offsets from the bin in steps of 1 / FILTER_STEPS of a bin. The gain
    in power is taken as g - s g (1 - g). That is g for SFTs that do not overlap (s = 0), and g² where they overlap so
    much that the filter does not change with time (s = 1). In between, s is chosen to be exact for a single bin.
    """
    n, hop = WINDOW_POINTS, max(1, round((1 - overlap) * WINDOW_POINTS))  # SFTs of n points begin `hop` points apart.
    # The strain is multiplied by the window `into` on its way into an SFT, and by `back`, which is that over the cover,
    # when the SFTs are joined. Points at the same `place` within a hop fall on each other, so their squares add up.
    into, place = window.sampled(n), np.arange(n) % hop
    back = into / np.maximum(np.bincount(place, weights=into**2)[place], LEAST_COVER)
    first, second = (np.fft.rfft(each, FILTER_STEPS * n) for each in (into, back))
    kernel = (first * second.conj()).real / (n * (into @ back))
    # Over all offsets, g integrates to one and g (1 - g) to `spread`. The exact gain in power integrates to `power`,
    # which comes from the windows' correlations at the `lags` of whole hops. So power = 1 - s × spread.
    lags = np.arange(2 * n - 1) % hop == (n - 1) % hop
    power = np.correlate(into, into, "full")[lags] @ np.correlate(back, back, "full")[lags] / (n * (into @ back))
    spread = 1 - (2 * kernel @ kernel - kernel[0] ** 2) / FILTER_STEPS
    return kernel, float(np.clip((1 - power) / spread, -1, 1))


def _calibrate(cells: Float[np.ndarray, "block bin 3"], taper: np.ndarray, first_bin: int, wing: int) -> ByBin:
    """Fit one detector's expected noise power to its data, in place, and return the factor on each bin.

    First each block's `taper` is scaled to that block's power. Then each bin's response is scaled to the segments'
    power within `wing` bins of it. This is needed because the weights were estimated from few bins, so they scatter,
    and they are correlated with the noise in those very bins.
    """
    real, imag, response = np.moveaxis(cells, 2, 0)
    expected = response * taper[:, None]
    power = _capped(real**2 + imag**2, expected)
    used = _usual_bins(power, expected).astype(np.float32)
    taper *= (power @ used + TINY) / (expected @ used + TINY)

    expected = response[:-1] * taper[:-1, None] + response[1:] * taper[1:, None]
    # From one block to the next, a wave in bin k gains k half turns. So a segment adds its blocks with the sign (-1)ᵏ.
    sign = (1 - 2 * ((first_bin + np.arange(real.shape[1])) % 2)).astype(np.float32)
    power = _capped((real[:-1] + sign * real[1:]) ** 2 + (imag[:-1] + sign * imag[1:]) ** 2, expected)
    used = _usual_bins(power, expected)
    # The factor is the running mean of the power over that of its expectation. The 1e-6 makes it one where no bin
    # nearby is used.
    totals = (used * x.sum(axis=0, dtype=float) + 1e-6 for x in (power, expected))
    factor = np.divide(*(uniform_filter1d(x, 2 * wing + 1, mode="constant") for x in totals)).astype(np.float32)
    response *= factor
    return factor


def _capped(power: Power, expected: Power) -> Power:
    """Return the `power` with loud cells clipped, and scaled so that its mean in Gaussian noise stays the same."""
    # All bins of a block or segment share one limit, set by its largest expectation. So a cell that is expected to hold
    # almost nothing, as beside a cleaned line, still counts with the power that it really has.
    # An exponential variable of mean one that is clipped at L has the mean 1 - exp(-L). A cell with a lower expectation
    # loses less than that, so the division makes it too loud, but by no more than exp(-LOUDEST) = 0.03 %.
    return np.minimum(power, LOUDEST * expected.max(axis=1, keepdims=True)) / (1 - math.exp(-LOUDEST))


def _usual_bins(power: Power, expected: Power) -> Bool[np.ndarray, " bin"]:
    """Return which bins have data and lie near no line or loud signal. If most lie near one, none is left out."""
    total, usual = (x.sum(axis=0, dtype=float) for x in (power, expected))
    # The expectation is not calibrated yet, so it is scaled by the median ratio, which a few lines do not move.
    level = np.median(total[usual > 0] / usual[usual > 0]) if usual.any() else 1
    # A cell's power is exponential, so its variance is its expectation squared. This is the deviation of `total`.
    deviation = np.sqrt(np.einsum("kb,kb->b", expected, expected))
    near_outlier = maximum_filter1d(np.abs(total - level * usual) > OUTLIER_SIGMAS * deviation, 2 * OUTLIER_WING + 1)
    return (usual > 0) & (~near_outlier | (near_outlier.mean() > 0.5))
