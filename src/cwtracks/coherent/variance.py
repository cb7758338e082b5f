"""The noise in the blocks, precisely enough to take its mean off a sum of tens of thousands of segments."""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import fft, sparse
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from cwtracks.coherent.blocks import LEAST_COVER, Bins, Blocks, noise_shapes, recut
from cwtracks.data.correlations import bin_correlations
from cwtracks.data.median import WING, shares_in_psd
from cwtracks.data.sfts import SFTs, Window
from cwtracks.data.spectrogram import Spectrogram

LOUDEST = 8.0  # times its mean, the most that one cell counts towards the measured levels
ODD_SIGMAS, ODD_REACH = 6.0, 8  # a bin whose mean is so far off is left out of them, with so many on each side
SAMPLES = 256  # of a window
FILTER_BINS, FILTER_STEPS = 24, 16  # to which one bin's gain is followed, and in each of those
POINTS_AT_ONCE = 1 << 21
OWN_BINS = 1.3  # a weak signal adds so many times its peak to the measured level of its bins; from LALSuite's signals
TINY = 1e-12


def calibrated_blocks(sfts: SFTs, data: Spectrogram, step: float, overlap: float) -> Blocks:
    """Response × taper is what a block adds to the mean power of a segment of two.

    Lines keep their weight, since a signal that lingers in a few bins would lose its own.
    """
    kept = np.ones(sfts.data.shape, bool) if sfts.cleaning is None else ~sfts.cleaning.removed
    shapes = noise_shapes(sfts, data, kept)[0]
    blocks = recut(sfts, data, kept, shapes, step, partial(_in_segments, sfts.window, overlap))
    detectors = zip(blocks.cells, blocks.taper, strict=True)
    calibration = np.array([_calibrate(*each, blocks.first_bin, _reach(sfts, step)) for each in detectors])
    # The SFTs' own levels are off by the running median's bias, which the shapes hold.
    level = blocks.level * (1 / shapes[:, WING:-WING]).mean(axis=1, keepdims=True).astype(np.float32)
    blocks = replace(blocks, level=level, calibration=calibration)
    return replace(blocks, deviation=_deviation(blocks, shapes, Bins.of(sfts, step))) if data.floor else blocks


def _deviation(blocks: Blocks, shapes: np.ndarray, bins: Bins) -> np.ndarray:
    """The variance of a sum goes as the squares of the blocks' responses, once those are added over the detectors."""
    assert blocks.calibration is not None
    places = np.arange(blocks.calibration.shape[1]) / bins.per_sft_bin - bins.lead
    weights = [np.interp(places, np.arange(len(x)), 1 / x) / np.mean(1 / x[WING:-WING]) for x in shapes]
    scales, products = blocks.calibration * weights, blocks.level @ blocks.level.T
    return np.asarray(np.sqrt(np.einsum("db,de,eb->b", scales, products, scales) / products.sum()), np.float32)


def left_by_calibration(sfts: SFTs, blocks: Blocks) -> float:
    """The share of a weak signal's power that is not taken for noise. What the detectors share is safe."""
    alone = (blocks.level**2).sum() / (blocks.level.sum(axis=0) ** 2).sum()
    return float(1 - alone * OWN_BINS / (2 * _reach(sfts, blocks.clock.step) + 1))


def left_by_weights(data: Spectrogram) -> float:
    """The share of a weak signal's power that the weights 1 / Sn leave.

    Where the noise adds to the signal, the SFT's level rises and its weight falls. The amplitude thereby loses the
    share that the signal's bins have in that level.
    """
    own = shares_in_psd(data.power.shape[1])[WING:-WING].mean()
    return float(1 - 2 * own * bin_correlations(data.window).sum())


def _reach(sfts: SFTs, step: float) -> int:
    return round(WING * Bins.of(sfts, step).per_sft_bin)


def _in_segments(window: Window, overlap: float, kept: np.ndarray, noise: np.ndarray, bins: Bins) -> np.ndarray:
    """Masking SFTs and adding them up again acts as a filter, whose output a segment sees through its own sinc²."""
    fine = 2 * math.ceil(1 / bins.per_sft_bin)  # points to a bin of the blocks
    (kernel, softness), count, spacing = _filter(window, overlap), 2 * bins.samples * fine, 1 / fine / bins.per_sft_bin
    side, own = math.ceil(FILTER_BINS / spacing), (np.arange(len(noise)) + bins.lead) / spacing
    points = np.rint(own).astype(np.int64)[:, None] + np.arange(-side, side + 1)
    gains = np.interp(np.abs(points - own[:, None]) * spacing * FILTER_STEPS, np.arange(len(kernel)), kernel)
    # The series repeats in frequency.
    places = np.repeat(np.arange(len(noise)), 2 * side + 1), points.ravel() % count
    passing = sparse.csr_array(
        ((gains / (spacing * gains.sum(axis=1, keepdims=True))).ravel(), places), (len(noise), count)
    )
    level = np.interp(np.arange(count), own, noise)
    lags = np.maximum(1 - np.arange(count // 2 + 1) / (2 * bins.samples), 0)
    found = []
    for part in np.array_split(kept, len(kept) * count // POINTS_AT_ONCE + 1):
        gain = part.astype(float) @ passing
        seen = fft.irfft(fft.rfft((gain - softness * gain * (1 - gain)) / level) * lags, count)
        found.append(np.maximum(seen[:, ::fine][:, : bins.count], 0).astype(np.float32))
    return np.concatenate(found)


@cache
def _filter(window: Window, overlap: float) -> tuple[np.ndarray, float]:
    """The gain that one bin gives in FILTER_STEPS a bin, and how the power follows a gain g.

    The power is g for SFTs that share nothing, and g² where they overlap so much that the filter is steady. Between
    those it is made exact for a single bin.
    """
    x, hop = (np.arange(SAMPLES) + 0.5) / SAMPLES, max(1, round((1 - overlap) * SAMPLES))
    into = window(x)
    back = into / np.maximum(np.bincount(np.arange(SAMPLES) % hop, into**2)[np.arange(SAMPLES) % hop], LEAST_COVER)
    first, second = (np.fft.rfft(each, FILTER_STEPS * SAMPLES) for each in (into, back))
    kernel = (first * second.conj()).real / (SAMPLES * (into @ back))
    lags = np.arange(2 * SAMPLES - 1) % hop == (SAMPLES - 1) % hop
    alone = np.correlate(into, into, "full")[lags] @ np.correlate(back, back, "full")[lags] / (SAMPLES * (into @ back))
    spread = 1 - (2 * kernel @ kernel - kernel[0] ** 2) / FILTER_STEPS
    return kernel, float(np.clip((1 - alone) / spread, -1, 1))


def _calibrate(cells: np.ndarray, taper: np.ndarray, first_bin: int, reach: int) -> np.ndarray:
    """Scale one detector's expected power to the data: in each block, and then over `reach` bins on each side.

    The weights came from few bins, so they scatter, and they follow the noise of those very bins. It returns the
    factor on each bin.
    """
    real, imag, response = np.moveaxis(cells, 2, 0)
    expected = response * taper[:, None]
    power = _capped(real**2 + imag**2, expected)
    used = _usual_bins(power, expected).astype(np.float32)
    taper *= (power @ used + TINY) / (expected @ used + TINY)

    expected = response[:-1] * taper[:-1, None] + response[1:] * taper[1:, None]
    sign = (1 - 2 * ((first_bin + np.arange(real.shape[1])) % 2)).astype(np.float32)
    power = _capped((real[:-1] + sign * real[1:]) ** 2 + (imag[:-1] + sign * imag[1:]) ** 2, expected)
    used = _usual_bins(power, expected)
    totals = (used * x.sum(axis=0, dtype=float) + 1e-6 for x in (power, expected))
    factor = np.divide(*(uniform_filter1d(x, 2 * reach + 1, mode="constant") for x in totals)).astype(np.float32)
    response *= factor
    return np.asarray(factor)


def _capped(power: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """With the same mean in Gaussian noise."""
    return np.asarray(np.minimum(power, LOUDEST * expected.max(axis=1, keepdims=True)) / (1 - math.exp(-LOUDEST)))


def _usual_bins(power: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Those that hold neither a line nor a loud signal, if that leaves enough."""
    total, usual = (x.sum(axis=0, dtype=float) for x in (power, expected))
    level = np.median(total[usual > 0] / usual[usual > 0]) if usual.any() else 1
    deviation = np.sqrt(np.einsum("kb,kb->b", expected, expected))
    is_odd = maximum_filter1d(np.abs(total - level * usual) > ODD_SIGMAS * deviation, 2 * ODD_REACH + 1)
    return np.asarray((usual > 0) & (~is_odd | (is_odd.mean() > 0.5)))
