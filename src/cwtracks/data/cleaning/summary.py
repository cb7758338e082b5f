"""What cleaning removed from each detector in a band, for the tables and the report."""

from dataclasses import dataclass

import numpy as np

from cwtracks.data.median import WING
from cwtracks.data.segments import segments_where
from cwtracks.data.sfts import CellMask, CellValues, PerSFT, SFTs
from cwtracks.data.spectrogram import Spectrogram

LINE_SHARE = 0.05  # An artefact that lasts at least this share of the time is reported as a line.


@dataclass(frozen=True)
class CleaningSummary:
    """What cleaning removed from one detector. Each dictionary is stored as a table, with its keys as the columns."""

    share: float  # the share of the spectrogram's cells that was removed, with the SFTs' noise weights
    whole_sfts: int  # the number of SFTs that were removed whole
    found: dict[str, np.ndarray]  # the other artefacts, from `_artefact_table`
    whole: dict[str, np.ndarray]  # the GPS `start` and `end` of each stretch of SFTs that were removed whole
    picture: dict[str, np.ndarray]  # the thumbnails, from `_thumbnails`


Summaries = dict[str, CleaningSummary]  # by the name of the detector


def summarise(raw: SFTs, cleaned: SFTs, data: Spectrogram) -> Summaries:
    """Return a summary for each detector. `cleaned` comes straight from `clean(raw)`, and `data` is its spectrogram."""
    assert cleaned.cleaning and cleaned.cleaning.power_before is not None and data.removed is not None
    summaries = {}
    for index in np.unique(data.detector):
        rows = data.detector == index
        removed = cleaned.cleaning.removed[rows]
        whole, start = removed.all(axis=1), raw.start[rows]
        first, stop = segments_where(whole).T
        summaries[data.detectors[index]] = CleaningSummary(
            share=float(np.average(data.removed[rows].mean(axis=1), weights=data.noise_weights[rows])),
            whole_sfts=int(whole.sum()),
            found=_artefact_table(removed[~whole], start[~whole], raw),
            whole={"start": start[first], "end": start[stop - 1] + raw.tsft},
            picture=_thumbnails(data, rows, cleaned.cleaning.power_before[rows, WING:-WING]),
        )
    return summaries


def _artefact_table(removed: CellMask, start: PerSFT, sfts: SFTs) -> dict[str, np.ndarray]:
    """Return a table with a row for each run of adjacent bins that lost cells. Lines get rows of their own.

    The columns are `low` and `high` in Hz, the largest `share` of the SFTs that one of the bins lost, and the GPS
    `start` and `end` of the losses.
    """
    share, rows = removed.sum(axis=0) / max(len(removed), 1), []
    # The runs of bins that count as lines come first, and then the runs that lost fewer cells.
    for first, stop in (*segments_where(share >= LINE_SHARE), *segments_where((share > 0) & (share < LINE_SHARE))):
        times = start[removed[:, first:stop].any(axis=1)]
        hertz = (sfts.first_bin + np.array([first, stop - 1])) / sfts.tsft
        rows.append((*hertz, share[first:stop].max(), times[0], times[-1] + sfts.tsft))
    # The rows are sorted by frequency and turned into five columns, which exist even if there are no rows.
    return dict(zip(("low", "high", "share", "start", "end"), np.reshape(sorted(rows), (-1, 5)).T, strict=True))


def _thumbnails(data: Spectrogram, rows: np.ndarray, before: CellValues) -> dict[str, np.ndarray]:
    """Return three small images of the SFTs in the mask `rows`, with the edges `time` and `frequency` of the pixels.

    `before` and `after` are the power above the noise in standard deviations, and `removed` is the share of the cells
    that were removed. A pixel sums over its SFTs and shows the highest of its bins. It is NaN in a gap.
    """
    assert data.removed is not None
    time, frequency, cuts = data.picture_grid()
    # These are the steps in time that hold SFTs, the first SFT of each, and the number of its SFTs.
    step, firsts, counts = np.unique(np.searchsorted(time, data.time[rows]) - 1, return_index=True, return_counts=True)
    # Removed cells hold the mean power, and so add nothing to `after`. One cell's standard deviation is 2.
    images = {
        "before": (before - data.moments.mean, 2 * np.sqrt(counts)),
        "after": (data.power[rows] - data.moments.mean, 2 * np.sqrt(counts)),
        "removed": (data.removed[rows], counts),
    }
    picture = {"time": time, "frequency": frequency}
    for name, (values, scale) in images.items():
        picture[name] = np.full((len(time) - 1, len(cuts)), np.nan, np.float32)
        # Add up the SFTs of each step in time, and then take the highest of the bins in each pixel.
        sums = np.add.reduceat(values, firsts, dtype=np.float32)
        picture[name][step] = np.maximum.reduceat(sums, cuts, axis=1) / scale[:, None]
    return picture
