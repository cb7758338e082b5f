"""What cleaning took from a band: a list for each detector, its share, and pictures before and after."""

from dataclasses import dataclass

import numpy as np

from cwtracks.data.median import WING
from cwtracks.data.segments import segments_where
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram, normalise_around

LINE_SHARE = 0.05  # of the time, from which an artefact is listed as a line


@dataclass(frozen=True)
class Summary:
    """Of one detector."""

    share: float  # of its noise weight, in the bins that tracks can reach
    whole_sfts: int  # that were removed
    found: dict[str, np.ndarray]  # `low` and `high` in Hz, the `share` of the time, and GPS `start` and `end`
    whole: dict[str, np.ndarray]  # the GPS `start` and `end` of each stretch of such SFTs
    picture: dict[str, np.ndarray]  # `before` and `after` in σ and the share `removed`, with `time` and `frequency`


def summarise(raw: SFTs, cleaned: SFTs, data: Spectrogram) -> dict[str, Summary]:
    """By detector. `data` is the spectrogram of the `cleaned` SFTs."""
    assert cleaned.cleaning is not None and data.removed is not None
    before = normalise_around(raw, np.zeros(raw.data.shape, bool))[0][:, WING:-WING]
    summaries = {}
    for index in np.unique(data.detector):
        rows = data.detector == index
        removed = cleaned.cleaning.removed[rows]
        whole, start = removed.all(axis=1), raw.start[rows]
        first, stop = segments_where(whole).T
        summaries[data.detectors[index]] = Summary(
            share=float(np.average(data.removed[rows].mean(axis=1), weights=data.noise_weights[rows])),
            whole_sfts=int(whole.sum()),
            found=_found(removed[~whole], start[~whole], raw),
            whole={"start": start[first], "end": start[stop - 1] + raw.tsft},
            picture=_picture(data, rows, before[rows]),
        )
    return summaries


def _found(removed: np.ndarray, start: np.ndarray, sfts: SFTs) -> dict[str, np.ndarray]:
    share, rows = removed.sum(axis=0) / max(len(removed), 1), []
    for first, stop in (*segments_where(share >= LINE_SHARE), *segments_where((share > 0) & (share < LINE_SHARE))):
        times = start[removed[:, first:stop].any(axis=1)]
        hertz = (sfts.first_bin + np.array([first, stop - 1])) / sfts.tsft
        rows.append((*hertz, share[first:stop].max(), times[0], times[-1] + sfts.tsft))
    return dict(zip(("low", "high", "share", "start", "end"), np.reshape(sorted(rows), (-1, 5)).T, strict=True))


def _picture(data: Spectrogram, rows: np.ndarray, before: np.ndarray) -> dict[str, np.ndarray]:
    assert data.removed is not None
    time, frequency, cuts = data.picture_grid()
    step, firsts, counts = np.unique(np.searchsorted(time, data.time[rows]) - 1, return_index=True, return_counts=True)
    # Removed cells hold the mean, and so add nothing.
    layers = {
        "before": (before - data.moments.mean, 2 * np.sqrt(counts)),
        "after": (data.power[rows] - data.moments.mean, 2 * np.sqrt(counts)),
        "removed": (data.removed[rows], counts),
    }
    picture = {"time": time, "frequency": frequency}
    for name, (values, scale) in layers.items():
        picture[name] = np.full((len(time) - 1, len(cuts)), np.nan, np.float32)
        sums = np.add.reduceat(values, firsts, dtype=np.float32)
        picture[name][step] = np.maximum.reduceat(sums, cuts, axis=1) / scale[:, None]
    return picture
