"""Scores of users' own templates, and the data that they need."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from cwtracks.bank.extent import MAX_SPEED
from cwtracks.commands.column_names import meaning_of
from cwtracks.commands.template_tables import parameters
from cwtracks.data.median import WING
from cwtracks.data.sfts import SFTs
from cwtracks.data.spectrogram import Spectrogram, normalise
from cwtracks.errors import InputError
from cwtracks.models import Model, Templates
from cwtracks.models.base import take
from cwtracks.models.epochs import spread
from cwtracks.models.ref_time import has_spin_down
from cwtracks.planning.band import Band
from cwtracks.planning.campaign import MAX_BAND_BYTES, Campaign
from cwtracks.sources.load import verify
from cwtracks.sources.summary import require_bins
from cwtracks.stages import prepare, strain
from cwtracks.statistic.detection import DetectionStatistic
from cwtracks.store import prepared

ROWS_AT_ONCE = 1024

Track = Callable[[Sequence[Any]], Iterable[Any]]


def statistic_of(campaign: Campaign, band: Band, bins: tuple[int, int] | None = None) -> DetectionStatistic:
    return band.statistic(*data_of(campaign, band, bins or band.bins, band.statistic_factory.kind.reads_sfts))


def data_of(campaign: Campaign, band: Band, bins: tuple[int, int], with_sfts: bool) -> tuple[Spectrogram, SFTs | None]:
    """From the band's prepared files where they are current, and otherwise from the data."""
    job, kinds = prepare.STAGE.of(campaign, band), ("spectrogram", "sfts") if with_sfts else ("spectrogram",)
    if bins == band.bins and band.name in campaign.bands and all(map(job.is_current, kinds)):
        stored = prepared.read_sfts(job.path("sfts")) if "sfts" in kinds else None
        return prepared.read_spectrogram(job.path("spectrogram")), stored
    data, strain_sfts = campaign.config.data, [each.path("strain_sfts") for each in strain.STAGE.jobs(campaign, band)]
    if not campaign.survey.on_disk or (data.strain and not (strain_sfts and all(map(Path.exists, strain_sfts)))):
        raise InputError(
            f"data: there are no current SFTs at {band.name} Hz. Fetch the data. With strain, run that band first, "
            "and again after changing the strain or its settings."
        )
    if bins[0] < 0 or 8 * band.n_sfts * bins[1] > MAX_BAND_BYTES:
        raise InputError(f"The tracks at {band.name} Hz cover {bins[1]:,} bins, too many to read. Check the units.")
    require_bins(data, campaign.survey, *bins)
    with TemporaryDirectory() as scratch:
        verify(data, campaign.layout.existing_cache or Path(scratch))
    sfts = prepare.cleaned(campaign, prepare.load(campaign, bins, strain_sfts))
    return normalise(sfts), sfts


def by_band(campaign: Campaign, model: Model, p: Templates) -> Iterator[tuple[Band, tuple[int, int], np.ndarray]]:
    """Groups of rows, each with the bins that serve it.

    A row of one of the config's bands gets that band's own bins, and so the noise weights of the search. Other
    rows get the bins that their tracks need.
    """
    width, starts = campaign.config.bands.width, np.array([low for low, _ in campaign.config.bands.ranges])
    below = starts[np.maximum(np.searchsorted(starts, p["f0"], side="right") - 1, 0)]
    start = np.round(below + np.floor((p["f0"] - below) / width) * width, 9)
    for low in np.unique(start):
        band, rows = campaign.band((float(low), round(float(low) + width, 9))), np.flatnonzero(start == low)
        lowest, highest = _extremes(model, take(p, rows), campaign.survey.tsft)
        within = (lowest >= band.sft_bins.start) & (highest < band.sft_bins.stop) & (band.name in campaign.bands)
        if within.any():
            yield band, band.bins, rows[within]
        if not within.all():
            first, last = lowest[~within].min() - 1, highest[~within].max() + 1
            bins = int(first) - WING, int(last - first) + 1 + 2 * WING
            yield band, _with_room_to_clean(campaign, band, bins), rows[~within]


def _with_room_to_clean(campaign: Campaign, band: Band, bins: tuple[int, int]) -> tuple[int, int]:
    """In few bins one line would leave too little for a running median, so the whole band's are taken if they exist."""
    first = min(bins[0], band.bins[0])
    wider = first, max(sum(bins), sum(band.bins)) - first
    with suppress(InputError):
        require_bins(campaign.config.data, campaign.survey, *wider)
        return wider if campaign.config.data.clean else bins
    return bins


def score_table(
    campaign: Campaign, table: pd.DataFrame, source: str = "the table", track: Track = iter
) -> pd.DataFrame:
    """The columns `power`, `number_count` and `z` for the rows of `table`, and the `ref_time` if one was assumed."""
    p, out = parameters(campaign.model, table, source), np.empty((len(table), 3))
    for band, bins, rows in by_band(campaign, campaign.model, p):
        statistic = statistic_of(campaign, band, bins)
        for part in track(np.array_split(rows, len(rows) // ROWS_AT_ONCE + 1)):
            found = statistic.score(take(p, part))
            out[part] = np.stack([*found.columns.values(), found.z], axis=1)
    scores, model = pd.DataFrame(out, table.index, ["power", "number_count", "z"]), campaign.model
    given = {meaning.quantity for name in (*table, *table.index.names) if (meaning := meaning_of(name, model.columns))}
    is_assumed = "ref_time" not in given and has_spin_down(model.columns)
    return scores.assign(ref_time=model.reference_time) if is_assumed else scores


def _extremes(model: Model, p: Templates, tsft: float) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest bin that each template could touch, wherever it lay on the sky."""
    t = (np.concatenate([[0, 1], spread(510)]) - 0.5) * model.run.duration
    ends = np.empty((2, len(p["f0"])))
    for first in range(0, ends.shape[1], ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        part = {name: value[rows, None] for name, value in p.items()}
        low, high = (part["f0"] + model.track(part, t, sign * MAX_SPEED + 0 * t, np) for sign in (-1, 1))
        ends[:, rows] = low.min(axis=1), high.max(axis=1)
    lowest, highest = np.floor(ends * tsft + 0.5)
    return lowest, highest
