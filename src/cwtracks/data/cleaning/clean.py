"""From SFTs to the same SFTs without their artefacts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from cwtracks.data.cleaning.cells import Cells
from cwtracks.data.cleaning.finder import MARGIN, WIDTHS, find_artefacts
from cwtracks.data.cleaning.steady import steady_lines
from cwtracks.data.floor import FloorSums
from cwtracks.data.median import MEDIAN_BINS, WING, noise_moments
from cwtracks.data.sfts import Cleaning, SFTs
from cwtracks.data.spectrogram import normalise_around
from cwtracks.data.text.lines import Line

FIRST_SFTS = 32  # the longest patches of the first pass, in SFT lengths
LATER_PASSES = 2
BROAD_SHARE, BRIEF_SHARE = 0.1, 0.15  # of the bins and of the time
LISTED_MARGIN = 2  # bins beside a known line, for its leakage


def clean(sfts: SFTs, lines: Sequence[Line] = ()) -> SFTs:
    """With zeros in the cells that are removed, and a `cleaning` that says which those are."""
    removed = np.zeros(sfts.data.shape, bool)
    floor = FloorSums(sfts.detector, sfts.data.shape[1] - 2 * WING)
    cells = _cells(sfts, removed, floor)
    slopes = _slopes_in_wings(cells) if floor.uneven_floor() else None
    cells = _levelled(cells, slopes)
    listed = _listed(sfts, lines) | steady_lines(cells)
    # Loud artefacts raise the running median, which long patches would notice. So they go first.
    removed = _with_spoiled_sfts(sfts, find_artefacts(cells, listed, longest=FIRST_SFTS * sfts.tsft))
    shortest, changed = 0 if removed.any() else 2 * FIRST_SFTS * sfts.tsft, removed.any()
    # A line that has gone no longer passes for a signal, so fainter artefacts can follow it.
    for _ in range(LATER_PASSES):
        cells = _levelled(_cells(sfts, removed), slopes) if changed else cells
        found = find_artefacts(cells, listed, shortest)
        shortest, changed = 0, (found & ~removed).any()
        removed = _with_spoiled_sfts(sfts, removed | found)
        if not changed:
            break
    return replace(sfts, data=np.where(removed, 0, sfts.data), cleaning=Cleaning(removed, listed))


def _cells(sfts: SFTs, removed: np.ndarray, floor: FloorSums | None = None) -> Cells:
    power, psd = normalise_around(sfts, removed, floor)
    return Cells(sfts, power, ~removed, psd)


def _levelled(cells: Cells, slopes: np.ndarray | None) -> Cells:
    return cells if slopes is None else replace(cells, power=cells.power / slopes[cells.sfts.detector])


def _slopes_in_wings(cells: Cells) -> np.ndarray:
    """The noise over its running median, where that has no whole window around a bin: [detector, bin].

    A floor that rises there is no artefact. Removing it would bias the next bins' medians, and so eat into the band.
    """
    sfts, power = cells.sfts, cells.power
    slopes = np.ones((len(sfts.detectors), power.shape[1]), np.float32)
    for k in np.unique(sfts.detector):
        mean = power[sfts.detector == k].mean(axis=0, dtype=float) / noise_moments(sfts.window).mean
        slopes[k] = np.maximum(median_filter(mean, WING + 1, mode="nearest"), 1)
    slopes[:, WING:-WING] = 1
    return slopes


def _with_spoiled_sfts(sfts: SFTs, removed: np.ndarray) -> np.ndarray:
    """An SFT goes whole if it has too few bins left for a running median, or a broad disturbance that soon passes.

    Such a disturbance has skirts that are too faint to find, and its SFTs are few.
    """
    spoiled = (~removed).sum(axis=1) < MEDIAN_BINS
    broad = max(BROAD_SHARE * removed.shape[1], max(WIDTHS) + 2 * MARGIN)
    for rows in (sfts.detector == k for k in np.unique(sfts.detector)):
        own = removed[rows]
        spoiled[rows] |= own[:, own.mean(axis=0) < BRIEF_SHARE].sum(axis=1) > broad
    return np.asarray(removed | spoiled[:, None])


def _listed(sfts: SFTs, lines: Sequence[Line]) -> np.ndarray:
    listed = np.zeros((len(sfts.detectors), sfts.data.shape[1]), bool)
    for line in (line for line in lines if line.detector in sfts.detectors):
        low, high = (round(edge * sfts.tsft) - sfts.first_bin for edge in (line.low, line.high))
        columns = slice(max(low - LISTED_MARGIN, 0), max(high + LISTED_MARGIN + 1, 0))
        listed[sfts.detectors.index(line.detector), columns] = True
    return listed
