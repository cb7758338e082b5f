"""`cwtracks refine`: find the peak of z near each candidate, and the parameter ranges for other programs to search."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from cwtracks.atomic import atomic_path, write_text
from cwtracks.bank.draws import band_key
from cwtracks.candidates.peak import RefinedPeak, find_peaks
from cwtracks.commands.export import export, periapsis_times
from cwtracks.commands.score import ProgressBar, statistic_of
from cwtracks.commands.template_tables import parameters
from cwtracks.errors import InputError
from cwtracks.models.base import take
from cwtracks.models.ref_time import with_ref_time
from cwtracks.planning.campaign import Campaign
from cwtracks.stages.tables import finished_results
from cwtracks.statistic.detection import DetectionStatistic


def refine_candidates(campaign: Campaign, candidates: pd.DataFrame, progress: ProgressBar = iter) -> pd.DataFrame:
    """Return a row for each peak, loudest first, with `<column>_low` and `<column>_high` for each parameter.

    A candidate gives two peaks if its mirror image in the ecliptic is nearly as loud.
    """
    p, rows = parameters(campaign.model, candidates, "the candidates"), []
    if not {"band", "box"} <= set(candidates):
        raise InputError("The candidates lack the columns band and box. Take rows of candidates.csv or read_boxes.")
    for stray in set(candidates["band"]) - {low for low, _ in campaign.config.bands.ranges}:
        raise InputError(f"A candidate is of the band at {stray} Hz, which this config lacks. Use its own config.")
    for band in campaign.bands.values():
        in_band = np.flatnonzero(candidates["band"].to_numpy() == band.region.band[0])
        if not len(in_band):
            continue
        statistic = statistic_of(campaign, band)
        for row in progress(in_band.tolist()):
            box = int(candidates["box"].iloc[row])
            address = (campaign.config.seed, band_key(band.region.band), box)  # It seeds the random numbers.
            for peak in find_peaks(statistic, band.region, take(p, [row]), band.extent.roemer_error, *address):
                rows.append({"band": band.region.band[0], "box": box, **_describe(statistic, peak)})
    if not rows:
        raise InputError("There is no candidate to refine. Check candidates.csv.")
    table = pd.DataFrame(rows).sort_values("z", ascending=False, kind="stable", ignore_index=True)
    return with_ref_time(table, campaign.model.reference_time)


def write_follow_up(campaign: Campaign, top: int | None, progress: ProgressBar) -> tuple[Path, Path]:
    """Refine the `top` loudest candidates, or all. Write refined.csv and follow_up.json, and return their paths.

    The candidates are the rejected boxes as well as the selected ones. The paper ignores rejected boxes, and the depth
    here also counts their sources as missed. But a loud signal is rejected as readily as a line, so they are examined.
    """
    candidates = finished_results(campaign).candidates
    if candidates.empty:
        raise InputError(f"{campaign.layout.root} holds no finished band of this config. Run the campaign first.")
    table = refine_candidates(campaign, candidates[:top], progress)
    paths = campaign.layout.root / "refined.csv", campaign.layout.root / "follow_up.json"
    with atomic_path(paths[0]) as temporary:
        table.to_csv(temporary, index=False)
    write_text(paths[1], json.dumps([export(campaign.model, row) for row in table.to_dict("records")], indent=1))
    return paths


def _describe(statistic: DetectionStatistic, peak: RefinedPeak) -> dict[str, float]:
    """Return a peak's parameters and scores, and the ranges of the templates that the data cannot tell from it."""
    model, scores = statistic.model, statistic.score(peak.p)
    row = {name: values[0] for name, values in {**model.to_columns(peak.p), **scores.columns, "z": scores.z}.items()}
    # The cloud is a sample of the templates that fit the data about as well as the peak does.
    cloud = model.to_columns(peak.cloud)
    # `to_columns` wraps α at 2π, which would tear a range apart, so α is taken relative to the peak.
    cloud["alpha"] = row["alpha"] + (peak.cloud["alpha"] - peak.p["alpha"])
    ranges = {name: (values.min(), values.max()) for name, values in cloud.items()}
    if {"tasc", "period"} <= set(ranges):
        ranges["tp"] = periapsis_times(ranges["tasc"], ranges.get("argp", (0.0, 0.0)), ranges["period"])
    for name, (low, high) in ranges.items():
        row |= {f"{name}_low": low, f"{name}_high": high}
    return {name: float(value) for name, value in row.items()}
