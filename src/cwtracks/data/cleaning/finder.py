"""Patches of time and frequency whose power is too high for noise, and which no signal could explain."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.sparse import csr_array
from scipy.special import ndtri

from cwtracks.data.cleaning.cells import NO_DATA, STEADY, Cells, Slots, Sums
from cwtracks.data.correlations import leakage
from cwtracks.data.sfts import Window
from cwtracks.units import DAY

# benchmarks/cleaning.py checks these against the depth, and against signals of every loudness.
WIDTHS = (1, 3, 9, 27)  # bins; narrow ones go first, so that no more is taken than must be
MARGIN = 1  # bins on each side of a patch
FAINTEST_SKIRT, LEAKAGE_BINS = 0.02, 16  # in units of the noise, and the furthest that a line's leakage is removed
FALSE_PATCHES = 4e-6  # per column and shape, in Gaussian noise
LEAST_SIGMAS, LISTED_SIGMAS = 5.0, 4.5  # to count as loud; the second where a line is known
VISIBLE_SIGMAS = 4.0  # to count as a glimpse of a signal
WITNESS_SIGMAS = 3.0  # by which the other detectors confirm a patch, or bound its power
# By how much a signal's power usually differs between detectors. Over a day the antenna patterns average out.
SHORT_RATIO, DAILY_RATIO = 8.0, 2.0
# Linear polarisation reaches 3.2 over a day, so power that the others do see counts that many times more.
SEEN_SIGMAS, SEEN_RATIO = 1.5, 2.0
# The antenna pattern takes a signal's power to at most 6.5 times its upper quartile, and far less when averaged.
PEAK_RATIO, AVERAGED_PEAK_RATIO, AVERAGED_DAYS = 8.0, 1.5, 6
LEAST_FILLED = 0.5  # of those days, or of all the data if that is less, that a patch must hold to count as averaged
HIDDEN_SIGMAS = 2.5  # which that quartile may have although the signal is seldom glimpsed
LONG_SHARE = 1 / 16  # of the span; a longer patch could hold most of a faint signal
FEWEST_QUIET = 8  # blocks, for a quartile of their own


@dataclass(frozen=True)
class Shape:
    """Of the patches that are being looked at."""

    inflation: float  # of their variance
    sigmas: float  # from which they are loud
    imbalance: float  # as in Cells
    filled: float  # the cells of equal weight that they need to be averaged
    daily: bool  # whether they last a day,
    averaged: bool  # AVERAGED_DAYS,
    long: bool  # or LONG_SHARE of the span

    @classmethod
    def of(cls, cells: Cells, width: int, seconds: float, n_slots: int) -> "Shape":
        span = np.ptp(cells.sfts.start) + cells.sfts.tsft
        lasts = [seconds >= least for least in (DAY, min(AVERAGED_DAYS * DAY, span), LONG_SHARE * span)]
        sfts = AVERAGED_DAYS * DAY / cells.sfts.tsft / (1 - cells.overlap)
        filled = LEAST_FILLED * width * min(sfts, len(cells.psd) / len(cells.sfts.detectors))
        sigmas = max(LEAST_SIGMAS, -ndtri(FALSE_PATCHES / n_slots))
        return cls(cells.inflation(width), sigmas, cells.imbalance, filled, *lasts)


def find_artefacts(cells: Cells, listed: np.ndarray, shortest: float = 0, longest: float = np.inf) -> np.ndarray:
    """The cells to remove: [SFT, column]. Patches last from `shortest` to `longest` seconds, doubling each time.

    `listed[detector, column]` marks known lines, where any excess is an artefact.
    """
    sfts = cells.sfts
    seconds, slots, block = Slots.of(sfts, sfts.tsft * 2 ** int(np.log2(max(shortest / sfts.tsft, 1))))
    sums, found = cells.sums(block, len(slots)), np.zeros(cells.power.shape, bool)
    while seconds <= longest:
        for width in WIDTHS:
            wide, shape = Sums(*(across(x, width) for x in sums)), Shape.of(cells, width, seconds, len(slots))
            centres = artefacts_in(wide, shape, listed & (width == 1))
            if centres.any():
                patches = _covered(centres, wide, width) if width > 1 else _with_leakage(centres, sums, sfts.window)
                found |= patches[sfts.detector, block]
                for x in sums:
                    x[patches] = 0
        if len(slots) == 1:
            break
        slots, pair = np.unique(slots // 2, return_inverse=True)
        join = csr_array((np.ones(len(pair), np.float32), (pair, np.arange(len(pair)))))
        sums, block, seconds = Sums(*(np.stack([join @ x for x in each]) for each in sums)), pair[block], 2 * seconds
    return found


def across(sums: np.ndarray, width: int) -> np.ndarray:
    """Over so many columns around each."""
    return np.asarray(width * uniform_filter1d(sums, width, mode="constant")) if width > 1 else sums


def _with_leakage(centres: np.ndarray, sums: Sums, window: Window) -> np.ndarray:
    """Skirts too faint to be found along with a line would later cost whole weeks of their bins."""
    at = detector, block, column = np.nonzero(centres)
    power = sums.excess[at] / sums.square[at]
    reach = np.maximum(np.searchsorted(-leakage(window, LEAKAGE_BINS), -FAINTEST_SKIRT / power), MARGIN)
    patches = np.zeros_like(centres)
    for step in range(-reach.max(), reach.max() + 1):
        near = (reach >= abs(step)) & (column + step >= 0) & (column + step < centres.shape[2])
        patches[detector[near], block[near], column[near] + step] = True
    return patches


def _covered(centres: np.ndarray, sums: Sums, width: int) -> np.ndarray:
    """The columns to remove. A narrow artefact is in many wide patches, so only the loudest of those counts whole."""
    patches, rows = np.zeros_like(centres), centres.any(axis=2)
    loudness = np.where(centres[rows], sums.excess[rows] / np.sqrt(np.maximum(sums.square[rows], NO_DATA)), 0)
    loudest = centres[rows] & (loudness == maximum_filter1d(loudness, width, mode="constant"))
    whole = maximum_filter1d(loudest, width, mode="constant")
    patches[rows] = maximum_filter1d(whole | centres[rows], 1 + 2 * MARGIN, mode="constant")
    return patches


def artefacts_in(sums: Sums, shape: Shape, listed: np.ndarray) -> np.ndarray:
    """The centres of the patches of one shape that are artefacts: [detector, block, column]."""
    centres = np.zeros(sums.excess.shape, bool)
    # Few patches pass this Gaussian bound, and only those get the true tail.
    bound = (VISIBLE_SIGMAS**2 * shape.inflation) * sums.square
    at = np.nonzero((sums.excess * np.abs(sums.excess) > bound) & (sums.square > NO_DATA))
    detector, block, column = at
    if not len(detector):
        return centres
    own = Sums(*(x[at].astype(float) for x in sums))
    others = Sums(*(x[:, block, column].sum(axis=0, dtype=float) - mine for x, mine in zip(sums, own, strict=True)))
    sigmas, power = _significance(own, shape.inflation), own.power

    witnessed, error = others.square > NO_DATA, np.sqrt(shape.inflation * np.maximum(others.square, NO_DATA))
    seen = np.maximum(others.excess - SEEN_SIGMAS * error, 0)
    ratio = DAILY_RATIO * shape.imbalance if shape.daily else SHORT_RATIO
    allowed = ratio * (np.maximum(others.excess, 0) + WITNESS_SIGMAS * error + SEEN_RATIO * seen)
    ruled_out = witnessed & (power * others.response > allowed)
    confirmed = witnessed & ~ruled_out & (others.excess > WITNESS_SIGMAS * error)

    # A signal is somewhere in the band at all times, so how loud it is in a fair share of the blocks bounds its peaks.
    glimpses = np.zeros(sums.excess.shape[:2])
    possible = (sigmas > VISIBLE_SIGMAS) & ~ruled_out & ~listed[detector, column]
    np.maximum.at(glimpses, (detector[possible], block[possible]), power[possible])
    typical, usual = np.transpose([_usual(*each) for each in zip(glimpses, sums.square, sums.response, strict=True)])
    # Unless the other detectors deny it, a signal may also lie just short of being glimpsed.
    # It is the usual noise that hides it, though it may stand out in a quiet spell.
    noise = np.sqrt(shape.inflation * own.square) / own.response
    hiding = np.maximum(noise, np.sqrt(shape.inflation) * typical[detector] / STEADY)
    hidden = hiding * _deviations(own, shape.inflation, HIDDEN_SIGMAS)
    peak = np.maximum(usual.max(), np.where(ruled_out & shape.daily, 0, hidden))
    is_averaged = shape.averaged & (own.weight**2 / own.square >= shape.filled)
    peak *= np.where(ruled_out & is_averaged, AVERAGED_PEAK_RATIO, PEAK_RATIO)
    beat = np.sqrt(2 * peak * own.response / own.weight) * noise  # of that signal with the noise
    too_loud = power > peak + WITNESS_SIGMAS * beat
    # Power that lasts is spared if the others confirm it, and over long times unless they deny it.
    spared = ~ruled_out if shape.long else confirmed & shape.daily
    centres[at] = (sigmas > shape.sigmas) & too_loud & ~spared | listed[detector, column] & (sigmas > LISTED_SIGMAS)
    return centres


def _usual(glimpses: np.ndarray, square: np.ndarray, response: np.ndarray) -> tuple[float, float]:
    """One detector's median error on the power of a patch, and the upper quartile of its blocks' `glimpses`.

    A signal that shows only where the noise is low is judged by those blocks.
    """
    square, response = square.max(axis=1), response.max(axis=1)
    has_data = square > NO_DATA
    if not has_data.any():
        return 0.0, 0.0
    glimpses, noise = glimpses[has_data], np.sqrt(square[has_data]) / response[has_data]
    typical = float(np.median(noise))
    quiet = (glimpses[noise * STEADY**k < typical] for k in (1, 3))
    return typical, max(map(_upper_quartile, [glimpses, *(each for each in quiet if len(each) >= FEWEST_QUIET)]))


def _significance(sums: Sums, inflation: float) -> np.ndarray:
    """In Gaussian σ. The mean power has a gamma distribution, whose cube root is nearly Gaussian (Wilson-Hilferty)."""
    variance = _cube_root_variance(sums, inflation)
    return np.asarray((np.cbrt(1 + sums.excess / sums.weight) - 1 + variance) / np.sqrt(variance))


def _deviations(sums: Sums, inflation: float, sigmas: float) -> np.ndarray:
    """The excess, in standard deviations, whose `_significance` is so many `sigmas`. Few cells have a long tail."""
    variance = _cube_root_variance(sums, inflation)
    return np.asarray(((1 - variance + sigmas * np.sqrt(variance)) ** 3 - 1) / np.sqrt(9 * variance))


def _cube_root_variance(sums: Sums, inflation: float) -> np.ndarray:
    """The variance in noise of the cube root of a patch's mean power: a ninth of that of the mean itself."""
    return np.asarray(inflation * sums.square / sums.weight**2 / 9)


def _upper_quartile(values: np.ndarray) -> float:
    return float(np.sort(values)[3 * len(values) // 4])
