"""The results of all bands together."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from cwtracks.planning.campaign import Campaign
from cwtracks.results.band import BandResult
from cwtracks.sensitivity.budget import share_budget


@dataclass(frozen=True)
class Results:
    campaign: Campaign
    bands: dict[str, BandResult]
    unfinished: dict[str, str]  # the other bands, each with what it lacks

    @classmethod
    def of(cls, campaign: Campaign, bands: dict[str, BandResult], unfinished: dict[str, str]) -> "Results":
        """Shares the budget of candidates, if there is one, among the finished bands."""
        budget = campaign.config.selection.budget
        if budget:
            shares = share_budget([result.choices for result in bands.values()], budget)
            for result, choice in zip(bands.values(), shares, strict=True):
                result.chosen = choice
        return cls(campaign, bands, unfinished)

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """The selected and the rejected boxes of all bands, loudest first."""
        tables = [result.candidates(len(self.campaign.bands)) for result in self.bands.values()]
        if not tables:
            return pd.DataFrame(columns=["band", "box", "z", "status", "signal_like"])
        return pd.concat(tables).sort_values("z", ascending=False, kind="stable", ignore_index=True)

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        rows = [row for result in self.bands.values() for row in result.sensitivity()]
        if not rows:
            return pd.DataFrame(columns=["band", "n_cand", "n_reject", "depth95", "h0_95", "chosen", "note"])
        return pd.DataFrame(rows).astype({"n_cand_economical": "Int64"})
