"""The functions for notebooks. Each takes the path of a config, or the same keys as a mapping."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cwtracks.campaign import follow_up, store
from cwtracks.campaign.band import Band
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.config import parse_config
from cwtracks.campaign.plan import make_plan
from cwtracks.campaign.stages.mismatch import read_mismatch
from cwtracks.campaign.templates import score_table, spectrogram_of
from cwtracks.engine.statistic import Statistic
from cwtracks.errors import InputError
from cwtracks.report.terminal import progress
from cwtracks.sensitivity import mismatch
from cwtracks.sensitivity.estimate import Estimate

ConfigLike = str | Path | Mapping[str, Any]


def plan(config: ConfigLike) -> dict[str, Any]:
    """What `cwtracks plan --json` prints."""
    return make_plan(_campaign(config))


def score(config: ConfigLike, templates: pd.DataFrame) -> pd.DataFrame:
    """`templates` with `power`, `number_count` and `z` added, each row weighted for its own sky position."""
    return templates.assign(**score_table(_campaign(config), templates, track=progress("Scoring")))


def search(config: ConfigLike, band: float, boxes: range | None = None) -> pd.DataFrame:
    """The loudest template of each box of the band that starts at `band` Hz, found in this process."""
    campaign = _campaign(config)
    chosen = _band(campaign, band)
    engine, every = chosen.engine, range(chosen.engine.boxes.count)
    boxes = every if boxes is None else boxes
    if not boxes or boxes.step != 1 or boxes[0] not in every or boxes[-1] not in every:
        raise InputError(f"boxes: give a range of consecutive boxes within {every}.")
    statistic = Statistic(spectrogram_of(campaign, chosen), campaign.model)
    tables = [engine.search(statistic, tile) for tile in progress("Searching")(list(engine.tiles(boxes)))]
    table = pd.concat(tables, ignore_index=True).drop(columns="floor", errors="ignore")
    table.insert(0, "band", chosen.region.band[0])
    return table


def measure_mismatch(config: ConfigLike, band: float) -> mismatch.Mismatch:
    """The mismatch of the band's engine and bank. It needs no search, so it can guide the oversampling."""
    campaign = _campaign(config)
    chosen, trials = _band(campaign, band), campaign.config.selection.mismatch_trials
    return mismatch.measure_mismatch(chosen.engine, spectrogram_of(campaign, chosen), trials, progress("Measuring"))


def estimate(config: ConfigLike, band: float) -> Estimate:
    """The sensitivity of a band that has been searched, for any selection and any level."""
    campaign = _campaign(config)
    chosen, layout = _band(campaign, band), campaign.layout
    with store.read(layout.band_file(chosen.name, "boxes"), "boxes", chosen.digests["gather"]) as file:
        z = file["boxes/z"][()]
    trials = read_mismatch(layout.band_file(chosen.name, "mismatch"), chosen.digests["mismatch"])
    return Estimate.of(Statistic(spectrogram_of(campaign, chosen), campaign.model), chosen.engine.boxes, trials, z)


def refine(config: ConfigLike, candidates: pd.DataFrame) -> pd.DataFrame:
    """The local peak of each row of `candidates.csv` or `read_boxes`, with ranges for a follow-up."""
    return follow_up.refine(_campaign(config), candidates, progress("Refining"))


def _campaign(config: ConfigLike) -> Campaign:
    return Campaign.of(parse_config(dict(config))) if isinstance(config, Mapping) else Campaign.load(config)


def _band(campaign: Campaign, start: float) -> Band:
    for band in campaign.bands.values():
        if abs(band.region.band[0] - start) < 1e-6:
            return band
    raise InputError(
        f"No band of the config starts at {start} Hz. Give one of its `bands`, such as {next(iter(campaign.bands))}."
    )
