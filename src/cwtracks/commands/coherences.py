"""Depth against cost, for the paper's statistic and for a range of coherences."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cwtracks.bank.extent import SHORTEST_COHERENCE
from cwtracks.commands.plan import band_plan, stated_noise
from cwtracks.config.schema import LONGEST_COHERENCE
from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign

# Three to a doubling. For binaries each costs about four times the one before.
COHERENCES = [n << shift for shift in range(10) for n in (16, 20, 25)]
SAMPLED_BANDS, MOST_ROWS, ROUNDING = 6, 12, 8

Row = dict[str, Any]


def compare_coherences(campaign: Campaign, hours: float | None = None) -> dict[str, Any]:
    """`rows` have no `coherence` for the paper's statistic. `best` is the deepest within the `hours`, if any is.

    `limit` says why longer coherences are not listed.
    """
    if hours is not None and not 0 < hours < math.inf:
        raise InputError(f"--hours: {hours:g} is no budget. Give a number of device hours above 0.")
    own, shortest = campaign.config.search.coherence, SHORTEST_COHERENCE * campaign.survey.tsft
    rows, limit = list[Row](), ""
    for coherence in sorted({x for x in (*COHERENCES, own or 0) if shortest <= x <= LONGEST_COHERENCE}):
        try:
            rows, limit = [*rows, _row(campaign, coherence)], ""
        except InputError as error:
            limit = f"{coherence:g} s is refused. {error}"
            if rows:
                break
    if not rows:
        raise InputError(f"No coherence serves this config. {limit}")
    rows += _between(campaign, rows, hours) if hours else []
    rows.sort(key=lambda row: row["coherence"])
    with suppress(InputError):  # the SFTs may be too long for the paper's statistic
        rows.insert(0, _row(campaign, None))
    best = max((row for row in rows if row["hours"] <= (hours or 0)), key=lambda row: row["depth"], default=None)
    shown = [
        row
        for k, row in enumerate(rows)
        if k >= len(rows) - MOST_ROWS or row is best or row["coherence"] in (None, own)
    ]
    return {"rows": shown, "best": best, "hours": hours, "limit": limit}


def _row(campaign: Campaign, coherence: float | None) -> Row:
    search = campaign.config.search.model_copy(update={"coherence": coherence})
    other = replace(campaign, config=campaign.config.model_copy(update={"search": search}), earlier={})
    bands = [other.band(edges) for edges in _sample(campaign)]
    for band in bands:
        other.check(band)
    curves = stated_noise(campaign)
    plans, count = [band_plan(other, band, curves) for band in bands], campaign.config.bands.count
    hours, search_hours = (_total([plan[key] for plan in plans], count) for key in ("device_hours", "search_hours"))
    return {
        "coherence": coherence,
        "engine": plans[-1]["engine"],
        "hours": hours,
        "search_hours": search_hours,
        "depth": float(np.mean([plan["depth"] for plan in plans])),
    }


def _between(campaign: Campaign, rows: list[Row], hours: float) -> list[Row]:
    """The coherence that just fills the `hours`, if it lies between two rows."""
    low = max((k for k, row in enumerate(rows) if row["hours"] <= hours), default=len(rows))
    if low + 1 >= len(rows):
        return []
    fitting, too_long, found = rows[low]["coherence"], rows[low + 1]["coherence"], []
    for _ in range(3):
        row = _row(campaign, ROUNDING * round(math.sqrt(fitting * too_long) / ROUNDING))
        if row["hours"] > hours:
            too_long = row["coherence"]
        elif row["coherence"] > fitting:
            fitting, found = row["coherence"], [row]
    return found


def _sample(campaign: Campaign) -> list[tuple[float, float]]:
    ranges = campaign.config.bands.ranges
    return [ranges[k] for k in _places(len(ranges))]


def _places(count: int) -> np.ndarray:
    return (
        np.unique(np.rint(np.linspace(0, count - 1, SAMPLED_BANDS)).astype(int))
        if count > 2 * SAMPLED_BANDS
        else np.arange(count)
    )


def _total(sampled: list[float], count: int) -> float:
    """Over all bands. The cost grows as a power of the frequency, so its logarithm is interpolated."""
    return float(np.exp(np.interp(np.arange(count), _places(count), np.log(sampled))).sum())
