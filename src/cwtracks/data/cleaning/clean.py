"""Clean a band: find its artefacts in up to three passes, and set their cells to zero."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from cwtracks.arrays import Float
from cwtracks.data.cleaning.cells import Cells
from cwtracks.data.cleaning.finder import MARGIN, WIDTHS, find_artefacts
from cwtracks.data.cleaning.steady import steady_lines
from cwtracks.data.floor import FloorSums
from cwtracks.data.median import MEDIAN_BINS, WING, noise_moments
from cwtracks.data.sfts import BinMask, CellMask, Cleaning, SFTs
from cwtracks.data.spectrogram import normalise_around
from cwtracks.data.text.lines import Line

FIRST_SFTS = 32  # the longest rectangles of the first pass, in SFT lengths
LATER_PASSES = 2
# A disturbance is broad if it covers over BROAD_SHARE of the bins, and brief if it lasts under BRIEF_SHARE of the time.
BROAD_SHARE, BRIEF_SHARE = 0.1, 0.15
LISTED_MARGIN = 2  # So many bins on each side of a line in `data.lines` count as listed too, for its leakage.


def clean(sfts: SFTs, lines: Sequence[Line] = ()) -> SFTs:
    """Return the SFTs with zeros in the cells of artefacts, and with a `cleaning` that says which those are.

    `lines` are the known lines, from `data.lines`.
    """
    removed = np.zeros(sfts.data.shape, bool)
    floor = FloorSums(sfts.detector, sfts.data.shape[1] - 2 * WING)
    cells = _cells(sfts, removed, floor)
    slopes = _slopes_in_wings(cells) if floor.uneven_floor() else None
    power_before, cells = cells.power, _levelled(cells, slopes)
    listed = _listed(sfts, lines) | steady_lines(cells)
    # Loud artefacts bias the running median, and long rectangles are sensitive to that. So the first pass tries only
    # short rectangles, and the later ones normalise again without what has been removed.
    removed = _with_spoiled_sfts(sfts, find_artefacts(cells, listed, longest=FIRST_SFTS * sfts.tsft))
    changed = removed.any()
    # If the first pass removed nothing, its rectangles need not be tried again.
    shortest = 0 if changed else 2 * FIRST_SFTS * sfts.tsft
    # A loud line raises the power that a signal is allowed. Once it has gone, a further pass can find fainter ones.
    for _ in range(LATER_PASSES):
        cells = _levelled(_cells(sfts, removed), slopes) if changed else cells
        found = find_artefacts(cells, listed, shortest)
        shortest, changed = 0, (found & ~removed).any()
        removed = _with_spoiled_sfts(sfts, removed | found)
        if not changed:
            break
    return replace(sfts, data=np.where(removed, 0, sfts.data), cleaning=Cleaning(removed, listed, power_before))


def _cells(sfts: SFTs, removed: CellMask, floor: FloorSums | None = None) -> Cells:
    """Return the cells, normalised without the `removed` ones. The running medians are added to any `floor`."""
    power, psd = normalise_around(sfts, removed, floor)
    return Cells(sfts, power, ~removed, psd)


def _levelled(cells: Cells, slopes: np.ndarray | None) -> Cells:
    """Return the cells with the `_slopes_in_wings` divided out of their power."""
    return cells if slopes is None else replace(cells, power=cells.power / slopes[cells.sfts.detector])


def _slopes_in_wings(cells: Cells) -> Float[np.ndarray, "detector bin"]:
    """Return the factor by which the noise floor exceeds the running median in the wings. Elsewhere it is 1.

    The bins of a wing all share one median, so a floor that rises there looks like an artefact. Removing those bins
    would bias the medians of the next ones, and the removal would spread into the band.
    """
    sfts, power = cells.sfts, cells.power
    slopes = np.ones((len(sfts.detectors), power.shape[1]), np.float32)
    for k in np.unique(sfts.detector):
        # This is the detector's mean spectrum, which is 1 where the running median is right. The median over bins keeps
        # its slope and drops its lines.
        mean = power[sfts.detector == k].mean(axis=0, dtype=float) / noise_moments(sfts.window).mean
        slopes[k] = np.maximum(median_filter(mean, WING + 1, mode="nearest"), 1)
    slopes[:, WING:-WING] = 1
    return slopes


def _with_spoiled_sfts(sfts: SFTs, removed: CellMask) -> CellMask:
    """Return `removed` with the whole of each spoiled SFT added.

    An SFT is spoiled if it has too few bins left for a running median, or if it holds a broad and brief disturbance.
    Such a disturbance has tails in frequency that are too faint to find, and it costs only a few SFTs.
    """
    spoiled = (~removed).sum(axis=1) < MEDIAN_BINS
    # A broad disturbance must also be wider than the widest single rectangle with its margins.
    broad = max(BROAD_SHARE * removed.shape[1], max(WIDTHS) + 2 * MARGIN)
    for rows in (sfts.detector == k for k in np.unique(sfts.detector)):
        own = removed[rows]
        # Count the removed cells of each SFT, but only in the bins that are seldom removed, so that lines do not count.
        spoiled[rows] |= own[:, own.mean(axis=0) < BRIEF_SHARE].sum(axis=1) > broad
    return removed | spoiled[:, None]


def _listed(sfts: SFTs, lines: Sequence[Line]) -> BinMask:
    """Return the bins that the `lines` cover in each detector, with LISTED_MARGIN."""
    listed = np.zeros((len(sfts.detectors), sfts.data.shape[1]), bool)
    for line in (line for line in lines if line.detector in sfts.detectors):
        low, high = (round(edge * sfts.tsft) - sfts.first_bin for edge in (line.low, line.high))
        # Neither end may be negative, since it would then count from the top of the band.
        columns = slice(max(low - LISTED_MARGIN, 0), max(high + LISTED_MARGIN + 1, 0))
        listed[sfts.detectors.index(line.detector), columns] = True
    return listed
