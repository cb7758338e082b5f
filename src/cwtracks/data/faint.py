"""Find the SFTs of one detector whose noise is too low to be true, as when the detector was dead or mis-scaled.

The *level* of an SFT is the logarithm of its PSD. A fault lowers the level abruptly and then ends, whereas ordinary
noise drifts slowly and an improvement of the detector lasts. docs/data.md states the rules, and
tests/data/test_screening.py tries them on each of these cases.
"""

import math
from collections.abc import Iterator

import numpy as np

from cwtracks.arrays import Bool
from cwtracks.data.segments import segments_where
from cwtracks.data.sfts import PerSFT
from cwtracks.units import DAY

BEST_ASD = 2e-24  # per √Hz; no detector has yet had less noise at any frequency

# These three are ratios of PSDs.
FAINT = 3  # A faint stretch lies at least so far below the SFTs around it.
DEAD = 30  # An SFT below BEST_ASD is dead if it lies so far below the detector's upper decile.
IMPROVED = 1.5  # A lasting fall by more than this factor is an improvement of the detector.

SCATTERS = 4  # A faint stretch must also lie so many standard deviations of the level below the others.
EDGE = 2 / 3  # A faint stretch extends over the SFTs whose level falls by this share of the required fall.
NEIGHBOURS = 5  # A stretch is compared with so many SFTs on either side.
UPGRADE_DAYS = 7  # Only after so long a break can a detector have improved by more than DEAD.


def too_faint(psd: PerSFT, start: PerSFT) -> Bool[np.ndarray, " sft"]:
    """Return which of one detector's SFTs are too faint. `start` is in GPS seconds, and must be sorted."""
    # The dead SFTs go first, so that they do not lower the levels with which the rest are compared.
    faint = (psd == 0) | ((psd < BEST_ASD**2) & (DEAD * psd < np.quantile(psd, 0.9)))
    live = np.flatnonzero(~faint)
    if len(live) > 1:
        for rows in _between_improvements(np.log(psd[live]), start[live], live):
            faint[rows] = _dips(np.log(psd[rows]))
    return faint


def _dips(level: np.ndarray) -> np.ndarray:
    """Return where the level falls far below both its lower quartile and the SFTs on either side."""
    # This estimates the level's standard deviation: a quarter of the differences between two unit Gaussians are smaller
    # than 0.451. Glitches would spoil a higher quantile.
    scatter = np.quantile(np.abs(np.diff(level)), 0.25) / 0.451
    fall, usual = max(math.log(FAINT), SCATTERS * scatter), np.quantile(level, 0.25)
    # Each run of `low` SFTs is a suspect, and is compared with the nearest of the `others` before and after it.
    low = level < usual - EDGE * fall
    others, faint = np.flatnonzero(~low), np.zeros_like(low)
    for first, stop in segments_where(low):
        n_before, own = int(np.searchsorted(others, first)), level[first:stop]
        sides = others[max(n_before - NEIGHBOURS, 0) : n_before], others[n_before : n_before + NEIGHBOURS]
        around = min(usual, *(np.median(level[side]) for side in sides if len(side)))
        if own.min() < around - fall:
            faint[first:stop] = own < around - EDGE * fall
    return faint


def _between_improvements(level: np.ndarray, start: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """Yield `rows` in parts, cut at each lasting improvement, so that each part is judged by its own level."""
    if cut := _improvement(level, start):
        for part in np.s_[:cut], np.s_[cut:]:
            yield from _between_improvements(level[part], start[part], rows[part])
    else:
        yield rows


def _improvement(level: np.ndarray, start: np.ndarray) -> int:
    """Return the index of the first SFT after the clearest lasting fall of the level, or 0 if there is none.

    The fall must have more than a day of data on each side.
    """
    n, per_day = len(level), max(2 * NEIGHBOURS, round(DAY / np.median(np.diff(start))))
    # The cut with the highest Mann-Whitney statistic is taken. That uses ranks, so a few outliers do not decide it.
    # For a cut after k SFTs, the statistic goes as Σ (rank - mean rank) over those k, divided by √(k (n - k)).
    k, rank = np.arange(1, n), np.argsort(np.argsort(level))
    cut = k[np.argmax(np.cumsum(rank - rank.mean())[:-1] / np.sqrt(k * (n - k)))]
    # The fall is measured cautiously, from a low level before the cut to a high one after it. It has not lasted if the
    # level is high again in the last quarter of a day.
    before = np.quantile(level[:cut], 0.25)
    after = max(np.quantile(level[cut:], 0.75), np.median(level[-max(per_day // 4, NEIGHBOURS) :]))
    # That cut can be a few SFTs off, so it moves to where the fewest SFTs lie on the wrong side of the step.
    cut = k[np.argmax(np.cumsum(np.sign(level - (before + after) / 2))[:-1])]
    largest_fall = math.inf if start[cut] - start[cut - 1] >= UPGRADE_DAYS * DAY else math.log(DEAD)
    return int(cut) if math.log(IMPROVED) < before - after < largest_fall and min(cut, n - cut) > per_day else 0
