"""`cwtracks plan --coherences`: depth against cost, for the paper's statistic and for a range of coherences."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cwtracks.arrays import Integer
from cwtracks.bank.extent import SHORTEST_COHERENCE
from cwtracks.commands.plan import band_plan, stated_noise
from cwtracks.config.schema import LONGEST_COHERENCE
from cwtracks.errors import InputError
from cwtracks.planning.campaign import Campaign
from cwtracks.planning.modelled_rates import is_modelled

# In seconds, with three to each doubling. For binaries each costs about four times as much as the one before.
COHERENCES = [n * 2**doublings for doublings in range(10) for n in (16, 20, 25)]
SAMPLED_BANDS = 6  # A campaign of many bands is planned in only so many, to save time.
MOST_ROWS = 12  # Only the longest coherences are shown, besides the best and the config's own.
ROUNDING = 8  # A coherence that is fitted to the budget is a multiple of so many seconds.

Row = dict[str, Any]


def compare_coherences(campaign: Campaign, hours: float | None = None) -> dict[str, Any]:
    """Plan the campaign for each coherence, and return a dict with these keys.

    - `rows`: the cost and the depth of each coherence. The row of the paper's statistic has the coherence None.
    - `best`: the deepest row that fits in the budget of `hours`, or None.
    - `hours`: that budget.
    - `limit`: the reason why longer coherences are not listed, if they are refused.
    - `device` and `modelled`: whose rates give the hours, and whether those are a model's.
    """
    if hours is not None and not 0 < hours < math.inf:
        raise InputError(f"--hours: {hours:g} is no budget. Give a number of device hours above 0.")
    own, shortest = campaign.config.search.coherence, SHORTEST_COHERENCE * campaign.data_summary.tsft
    rows, limit = list[Row](), ""
    # Coherences that are refused before any is accepted are skipped. The first refusal after that ends the list.
    for coherence in sorted({x for x in (*COHERENCES, own or 0) if shortest <= x <= LONGEST_COHERENCE}):
        try:
            rows, limit = [*rows, _row(campaign, coherence)], ""
        except InputError as error:
            limit = f"{coherence:g} s is refused. {error}"
            if rows:
                break
    if not rows:
        raise InputError(f"No coherence serves this config. {limit}")
    rows += _fitted_to_budget(campaign, rows, hours) if hours else []
    rows.sort(key=lambda row: row["coherence"])
    with suppress(InputError):  # the SFTs may be too long for the paper's statistic
        rows.insert(0, _row(campaign, None))
    best = max((row for row in rows if row["hours"] <= (hours or 0)), key=lambda row: row["depth"], default=None)
    # Show the last MOST_ROWS rows, and also the best, the paper's and that of the config's `own` coherence.
    first = len(rows) - MOST_ROWS
    shown = [row for k, row in enumerate(rows) if k >= first or row is best or row["coherence"] in (None, own)]
    rates = {"device": campaign.rates.device, "modelled": is_modelled(campaign.rates)}
    return {"rows": shown, "best": best, "hours": hours, "limit": limit, **rates}


def _row(campaign: Campaign, coherence: float | None) -> Row:
    """Return the device hours and the mean depth that the campaign would have with this coherence."""
    search = campaign.config.search.model_copy(update={"coherence": coherence})
    # The division of boxes into jobs that an earlier run has stored does not hold for another coherence.
    other = replace(campaign, config=campaign.config.model_copy(update={"search": search}), stored_groupings={})
    ranges = campaign.config.bands.ranges
    bands = [other.band(ranges[k]) for k in _sampled_indices(len(ranges))]
    for band in bands:
        other.check(band)
    curves = stated_noise(campaign)
    plans, count = [band_plan(other, band, curves) for band in bands], campaign.config.bands.count
    hours, search_hours = (_total([plan[key] for plan in plans], count) for key in ("device_hours", "search_hours"))
    # The engine that is named is that of the highest band.
    engine, depth = plans[-1]["engine"], float(np.mean([plan["depth"] for plan in plans]))
    return {"coherence": coherence, "engine": engine, "hours": hours, "search_hours": search_hours, "depth": depth}


def _fitted_to_budget(campaign: Campaign, rows: list[Row], hours: float) -> list[Row]:
    """Bisect for the longest coherence that fits in `hours`, between the two rows on either side of that budget.

    Return its row in a list, which is empty if none is found that is longer than those of the `rows` that fit.
    """
    # `low` is the last row that fits. If none does, or all do, there is nothing to bisect.
    low = max((k for k, row in enumerate(rows) if row["hours"] <= hours), default=len(rows))
    if low + 1 >= len(rows):
        return []
    fitting, too_long, found = rows[low]["coherence"], rows[low + 1]["coherence"], []
    # Make three steps of bisection. Each tries the geometric mean of the two ends, rounded to ROUNDING.
    for _ in range(3):
        row = _row(campaign, ROUNDING * round(math.sqrt(fitting * too_long) / ROUNDING))
        if row["hours"] > hours:
            too_long = row["coherence"]
        elif row["coherence"] > fitting:
            fitting, found = row["coherence"], [row]
    return found


def _sampled_indices(count: int) -> Integer[np.ndarray, " sampled"]:
    """Return the indices of the bands to plan, out of `count`: all of a few, or else an even spread."""
    if count <= 2 * SAMPLED_BANDS:
        return np.arange(count)
    return np.unique(np.rint(np.linspace(0, count - 1, SAMPLED_BANDS)).astype(int))


def _total(sampled: list[float], count: int) -> float:
    """Return the sum over all `count` bands of a cost that is known for the sampled ones.

    The cost grows as a power of the frequency, so its logarithm is interpolated.
    """
    return float(np.exp(np.interp(np.arange(count), _sampled_indices(count), np.log(sampled))).sum())
