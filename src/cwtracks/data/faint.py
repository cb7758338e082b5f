"""Which of a detector's SFTs are too faint to be true, judged by their noise levels in order of time.

A fault begins and ends abruptly, whereas noise drifts and an improvement of the detector lasts.
"""

import math
from collections.abc import Iterator

import numpy as np

from cwtracks.data.segments import segments_where
from cwtracks.units import DAY

BEST_ASD = 2e-24  # per √Hz; no detector has yet had less noise at any frequency

# These are ratios of power.
FAINT = 3
DEAD = 30
IMPROVED = 1.5

SCATTERS = 4  # of the level from one SFT to the next, by which a faint one must also lie below the others
EDGE = 2 / 3  # a faint stretch extends over the SFTs that reach this share of the fall, in the logarithm
NEIGHBOURS = 5  # SFTs on either side of a stretch
UPGRADE_DAYS = 7  # the shortest break after which a detector may be better by more than DEAD


def too_faint(psd: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A mask of the SFTs, which have these PSDs and these rising GPS starts."""
    faint = (psd == 0) | ((psd < BEST_ASD**2) & (DEAD * psd < np.quantile(psd, 0.9)))
    live = np.flatnonzero(~faint)
    if len(live) > 1:
        for rows in _between_improvements(np.log(psd[live]), start[live], live):
            faint[rows] = _dips(np.log(psd[rows]))
    return np.asarray(faint)


def _dips(level: np.ndarray) -> np.ndarray:
    """Where the logarithm of the PSD falls far below both its lower quartile and its neighbours."""
    # A quarter of the differences of unit Gaussians are under 0.451. Glitches would spoil a higher quantile.
    scatter = np.quantile(np.abs(np.diff(level)), 0.25) / 0.451
    fall, usual = max(math.log(FAINT), SCATTERS * scatter), np.quantile(level, 0.25)
    low = level < usual - EDGE * fall
    others, faint = np.flatnonzero(~low), np.zeros_like(low)
    for first, stop in segments_where(low):
        k, own = int(np.searchsorted(others, first)), level[first:stop]
        sides = others[max(k - NEIGHBOURS, 0) : k], others[k : k + NEIGHBOURS]
        around = min(usual, *(np.median(level[side]) for side in sides if len(side)))
        if own.min() < around - fall:
            faint[first:stop] = own < around - EDGE * fall
    return np.asarray(faint)


def _between_improvements(level: np.ndarray, start: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
    """`rows`, cut wherever the noise falls for good."""
    if cut := _improvement(level, start):
        for part in np.s_[:cut], np.s_[cut:]:
            yield from _between_improvements(level[part], start[part], rows[part])
    else:
        yield rows


def _improvement(level: np.ndarray, start: np.ndarray) -> int:
    """The first SFT after the clearest lasting fall of the level, or 0 if there is none."""
    n, per_day = len(level), max(2 * NEIGHBOURS, round(DAY / np.median(np.diff(start))))
    # This is the Mann-Whitney statistic of each cut. It takes ranks, so a few wild SFTs do not decide it.
    k, rank = np.arange(1, n), np.argsort(np.argsort(level))
    cut = k[np.argmax(np.cumsum(rank - rank.mean())[:-1] / np.sqrt(k * (n - k)))]
    before = np.quantile(level[:cut], 0.25)
    after = max(np.quantile(level[cut:], 0.75), np.median(level[-max(per_day // 4, NEIGHBOURS) :]))
    # Ranks can miss by a few SFTs, so the cut moves to where the fewest lie on the wrong side of the step.
    cut = k[np.argmax(np.cumsum(np.sign(level - (before + after) / 2))[:-1])]
    most = math.inf if start[cut] - start[cut - 1] >= UPGRADE_DAYS * DAY else math.log(DEAD)
    return int(cut) if math.log(IMPROVED) < before - after < most and min(cut, n - cut) > per_day else 0
