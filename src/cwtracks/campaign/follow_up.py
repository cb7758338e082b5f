"""From candidates to parameter ranges, in the names that PyFstat and LALSuite use."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cwtracks.atomic import atomic_path, write_text
from cwtracks.bank.draws import band_key
from cwtracks.campaign.campaign import Campaign
from cwtracks.campaign.results import Results
from cwtracks.campaign.templates import Track, parameters, spectrogram_of
from cwtracks.engine.peak import Peak, find_peaks
from cwtracks.engine.statistic import Statistic
from cwtracks.errors import InputError
from cwtracks.models import Model
from cwtracks.models.base import TWO_PI, take

NAMES = {  # in PyFstat, and in lalpulsar_ComputeFstatistic_v2
    "f0": ("F0", "Freq"),
    "f1": ("F1", "f1dot"),
    "f2": ("F2", "f2dot"),
    "alpha": ("Alpha", "Alpha"),
    "delta": ("Delta", "Delta"),
    "asini": ("asini", "orbitasini"),
    "period": ("period", "orbitPeriod"),
    "tp": ("tp", "orbitTp"),
    "ecc": ("ecc", "orbitEcc"),
    "argp": ("argp", "orbitArgp"),
}


def refine(campaign: Campaign, candidates: pd.DataFrame, track: Track = iter) -> pd.DataFrame:
    """A row per peak, loudest first, with `<column>_low` and `<column>_high` for each template column."""
    p, rows = parameters(campaign.model, candidates, "the candidates"), []
    if not {"band", "box"} <= set(candidates):
        raise InputError("The candidates lack the columns band and box. Take rows of candidates.csv or read_boxes.")
    for stray in set(candidates["band"]) - {low for low, _ in campaign.config.bands.ranges}:
        raise InputError(f"A candidate is of the band at {stray} Hz, which this config lacks. Use its own config.")
    for band in campaign.bands.values():
        mine = np.flatnonzero(candidates["band"].to_numpy() == band.region.band[0])
        if not len(mine):
            continue
        statistic = Statistic(spectrogram_of(campaign, band), campaign.model)
        for row in track(mine.tolist()):
            box = int(candidates["box"].iloc[row])
            address = (campaign.config.seed, band_key(band.region.band), box)
            for peak in find_peaks(statistic, band.region, take(p, [row]), band.reach.roemer_error, *address):
                rows.append({"band": band.region.band[0], "box": box, **_describe(statistic, peak)})
    if not rows:
        raise InputError("There is no candidate to refine. Check candidates.csv.")
    return pd.DataFrame(rows).sort_values("z", ascending=False, kind="stable", ignore_index=True)


def export(model: Model, row: dict[str, Any]) -> dict[str, Any]:
    """One row of `refine` as a PyFstat prior and as options of lalpulsar_ComputeFstatistic_v2."""
    ranges = {name: (row[f"{name}_low"], row[f"{name}_high"]) for name in NAMES if f"{name}_low" in row}
    fixed = ("f1", "f2", "ecc", "argp") if "asini" in ranges else ("f1", "f2")
    prior: dict[str, Any] = {}
    options = {"refTime": model.reference_time}
    for name, (low, high) in {**dict.fromkeys(fixed, (0.0, 0.0)), **ranges}.items():
        pyfstat, lalsuite = NAMES[name]
        prior[pyfstat] = {"type": "unif", "lower": low, "upper": high} if high > low else low
        options |= {lalsuite: low, f"{lalsuite}Band": high - low}
    return {
        **{name: row[name] for name in ("band", "box", "z")},
        "pyfstat": {"tref": model.reference_time, "binary": "asini" in ranges, "theta_prior": prior},
        "lalsuite": options,
    }


def write_follow_up(campaign: Campaign, top: int | None, track: Track) -> tuple[Path, Path]:
    """Refine the selected candidates, and the rejected ones that look like a signal."""
    candidates = Results.collect(campaign, partial=True).candidates
    if candidates.empty:
        raise InputError(f"{campaign.layout.root} holds no finished band of this config. Run the campaign first.")
    table = refine(campaign, candidates[(candidates["status"] == "selected") | candidates["signal_like"]][:top], track)
    paths = campaign.layout.root / "refined.csv", campaign.layout.root / "follow_up.json"
    with atomic_path(paths[0]) as temporary:
        table.to_csv(temporary, index=False)
    write_text(paths[1], json.dumps([export(campaign.model, row) for row in table.to_dict("records")], indent=1))
    return paths


def _describe(statistic: Statistic, peak: Peak) -> dict[str, float]:
    model, scores = statistic.model, statistic.score(peak.p)
    row = {name: value[0] for name, value in model.to_columns(peak.p).items()}
    row |= {"power": scores.power[0], "number_count": scores.number_count[0], "z": scores.z[0]}
    cloud = model.to_columns(peak.cloud)
    cloud["alpha"] = row["alpha"] + (cloud["alpha"] - row["alpha"] + math.pi) % TWO_PI - math.pi
    if "tasc" in cloud:
        cloud["tp"] = cloud["tasc"] + cloud.get("argp", 0.0) * cloud["period"] / TWO_PI
    for name, values in cloud.items():
        row |= {f"{name}_low": values.min(), f"{name}_high": values.max()}
    return {name: float(value) for name, value in row.items()}
